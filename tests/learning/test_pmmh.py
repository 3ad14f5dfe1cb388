import _thread
import itertools
import multiprocessing
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

import smc
from smc.compiler.backend import jit
from smc.distributions import Beta, Dirac, Mixture, Normal, Poisson, Uniform
from tests.learning.problems import (
    NILE,
    NILE_PRIOR,
    SHIFTED,
    Level,
    Shifted,
    assert_mean,
    assert_nile_posterior,
    assert_shifted_posterior,
    linear_level,
    two_means,
)

SHIFT = {"shift": Normal(0, 1)}
pytestmark = pytest.mark.filterwarnings("ignore::smc.errors.ConvergenceWarning")

BRIEF = {"n_draws": 30, "n_warmup": 60, "n_chains": 2}


@pytest.mark.slow
def test_the_nile_posterior_matches_quadrature_from_a_poor_start():
    pf = smc.ParticleFilter(Level(q=1, r=1), 300, seed=0)
    posterior = smc.pmmh(pf, NILE, prior=NILE_PRIOR, n_draws=1500, n_warmup=600, n_chains=2, executor=1)
    assert_nile_posterior(posterior, NILE, 0.1)
    assert posterior.samples["q"].shape == (2, 1500) and posterior.rhat["q"] < 1.05 and not posterior.problems()
    assert pf.n_steps == 0 and 0.3 < posterior.noise < 1.5 and posterior.paths is None


@pytest.mark.slow
def test_a_kalman_filter_with_build_and_a_start_from_the_prior():
    kf = smc.KalmanFilter(linear_level(1, 1))
    posterior = smc.pmmh(kf, NILE, prior=NILE_PRIOR, build=linear_level, n_draws=1200, n_warmup=400, n_chains=1, seed=0)
    assert_nile_posterior(posterior, NILE, 0.14)
    assert posterior.noise == 0


@pytest.mark.slow
def test_few_particles_still_give_the_exact_joint_law_of_parameters_and_paths():
    pf = smc.ParticleFilter(Shifted(), 30, seed=0)
    posterior = smc.pmmh(pf, SHIFTED, prior=SHIFT, n_draws=2000, n_warmup=150, n_chains=1, keep_paths=True)
    assert_shifted_posterior(posterior, 0.1)


@pytest.mark.slow
def test_a_switching_model_keeps_its_modes():
    rb = smc.RaoBlackwellFilter(two_means(-5, 5), 20, seed=0)
    posterior = smc.pmmh(rb, [-5, -5, 5, 5], prior={"means": Normal([-5, 5], 0.3)}, keep_paths=True,
                         build=lambda means: two_means(*means), **BRIEF)  # fmt: skip
    assert posterior.samples["means"].shape == (2, 30, 2) and posterior.paths.shape == (2, 30, 4, 1)
    assert (posterior.modes == [0, 0, 1, 1]).all()


@pytest.mark.slow
def test_where_the_data_say_nothing_the_prior_comes_back_and_no_model_is_built_outside_it():
    seen, prior = [], {"a": Beta(2, 5), "b": Mixture([0.3, 0.7], [Uniform(0, 1), Uniform(1.5, 2.5)])}
    posterior = smc.pmmh(smc.KalmanFilter(model := linear_level(1, 1)), [0.0], prior=prior, n_draws=3000, n_warmup=300,
                         n_chains=1, build=lambda a, b: seen.append((a, b)) or model, seed=0)  # fmt: skip
    assert all(0 < a < 1 and (0 <= b <= 1 or 1.5 <= b <= 2.5) for a, b in seen)
    assert_mean(posterior.samples["a"], 2 / 7, 0.015)
    assert_mean(posterior.samples["b"], 1.55, 0.06)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", [smc.pmmh, smc.particle_gibbs])
def test_chains_differ_but_do_not_depend_on_the_executor_and_nothing_is_recompiled(sampler):
    def run(executor):
        pf = smc.ParticleFilter(Shifted(), 50, seed=3)
        return sampler(pf, SHIFTED, prior=SHIFT, build=lambda shift: Shifted(shift), executor=executor, **BRIEF)

    usual, counts = run(None).samples["shift"], dict(jit.counts)
    assert not np.array_equal(*usual)
    with ThreadPoolExecutor(1) as threads, ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as processes:
        for executor in (threads, processes):
            assert np.array_equal(run(executor).samples["shift"], usual)
    assert dict(jit.counts) == counts


@pytest.mark.parametrize(("sampler", "calls"), [(smc.pmmh, 500), (smc.particle_gibbs, 500), (smc.pmmh, 30)])
@pytest.mark.slow
def test_ctrl_c_gives_the_draws_so_far(sampler, calls):
    def run(n_draws, interrupt_at):
        count = itertools.count()

        def build(shift=0.0):
            if next(count) == interrupt_at:
                assert threading.current_thread() is not threading.main_thread()
                _thread.interrupt_main()
            return Shifted(shift)

        pf = smc.ParticleFilter(Shifted(), 50, seed=0)
        n_warmup = 20 if calls > 100 else 5000
        return sampler(
            pf, SHIFTED, prior=SHIFT, build=build, n_draws=n_draws, n_warmup=n_warmup, n_chains=3, executor=2
        )

    with pytest.warns(smc.SMCWarning, match="interrupted"):
        cut = run(100_000, calls)
    assert cut.interrupted and "interrupted" in repr(cut) and cut.samples["shift"].shape == (3, cut.n_draws)
    assert (cut.n_draws > 0) == (calls > 100)
    if cut.n_draws:
        assert np.array_equal(run(cut.n_draws, None).samples["shift"], cut.samples["shift"])


def test_too_few_particles_bring_advice():
    with pytest.warns(smc.DegeneracyWarning, match="With 5 particles .* use more particles, about"):
        posterior = smc.pmmh(smc.ParticleFilter(Level(), 5, seed=0), NILE, prior=NILE_PRIOR, **BRIEF)
    assert "more particles" in posterior.problems()[0]


def test_values_that_the_model_refuses_are_refused_aloud():
    pf = smc.ParticleFilter(Level(q=1.0, r=1.0, first_variance=1.0), 50, seed=0)
    with pytest.warns(smc.SMCWarning, match=r"model failed at \d+ proposals.*q = -"):
        posterior = smc.pmmh(pf, [0.0, 0.1], prior={"q": Normal(0, 1)}, **BRIEF)
    assert (posterior.samples["q"] > 0).all()


def test_an_error_in_a_chain_comes_out_as_itself():
    count = itertools.count()
    with pytest.raises(KeyError, match="late"):
        smc.pmmh(smc.ParticleFilter(Shifted(), 50), SHIFTED, prior=SHIFT, **BRIEF,
                 build=lambda shift=0.0: Shifted(shift) if next(count) < 20 else {}["late"])  # fmt: skip


def test_a_biased_filter_is_refused():
    with pytest.raises(smc.UnsupportedError, match=r"unbiased.*Jitter"):
        smc.pmmh(smc.ParticleFilter(Level(), move=smc.Jitter()), NILE, prior=NILE_PRIOR)


class Narrow(Level):
    def observation(self, x, step):
        return Uniform(x - 1e-9, x + 1e-9)


@pytest.mark.parametrize("sampler", [smc.pmmh, smc.particle_gibbs])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prior": {"sigma": Uniform(0, 1)}}, "Level has no field 'sigma'"),
        ({"prior": {"q": Uniform(0, 1)}}, "q starts at 1469.1, outside .* zero density"),
        ({"prior": {"q": Mixture([0.5, 0.5], [Uniform(0, 1), Uniform(1e4, 1e5)])}}, "zero density under the prior"),
        ({"pf": smc.ParticleFilter(Narrow(), 10, seed=0)}, "has zero density. At step 0"),
        ({"prior": {"q": (0, 1)}}, "must be a distribution"),
        ({"prior": {"q": Poisson(1469)}}, "continuous"),
        ({"prior": {"q": Dirac(1469.1)}}, "continuous"),
        ({"prior": {}}, "prior must be a dict"),
        ({"n_draws": 0}, "n_draws"),
        ({"n_chains": 1.5}, "n_chains"),
        ({"n_draws": 10**13}, "would need"),
        ({"executor": "many"}, "executor"),
    ],
)
def test_bad_input(sampler, options, message):
    with pytest.raises(smc.SMCError, match=message):
        sampler(**{"pf": smc.ParticleFilter(Level(), 50), "y": NILE, "prior": NILE_PRIOR, **options})
