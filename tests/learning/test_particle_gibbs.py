import warnings

import numpy as np
import pytest

import smc
from smc.distributions import Dirac, Independent, MultivariateNormal, Normal, Uniform
from tests.learning.problems import (
    NILE,
    NILE_PRIOR,
    SHIFTED,
    Level,
    Shifted,
    assert_nile_posterior,
    assert_shifted_posterior,
    linear_level,
    two_means,
)

pytestmark = pytest.mark.filterwarnings("ignore::smc.errors.ConvergenceWarning")

BRIEF = {"n_draws": 6, "n_warmup": 6, "n_chains": 1}


@pytest.mark.slow
def test_three_particles_give_the_exact_joint_law_of_parameters_and_paths():
    pf = smc.ParticleFilter(Shifted(), 3, seed=0)
    posterior = smc.particle_gibbs(pf, SHIFTED, prior={"shift": Normal(0, 1)}, n_draws=1000, n_warmup=40, n_chains=1,
                                   keep_paths=True)  # fmt: skip
    assert_shifted_posterior(posterior, 0.11)


@pytest.mark.slow
def test_the_nile_posterior_matches_quadrature():
    pf, y = smc.ParticleFilter(Level(), 50, seed=0), NILE[15:40]
    posterior = smc.particle_gibbs(pf, y, prior=NILE_PRIOR, n_draws=1000, n_warmup=90, n_chains=1)
    assert_nile_posterior(posterior, y, 0.27)


def test_ancestor_sampling_renews_the_whole_of_a_long_path():
    y = Level(first_variance=1e3).simulate(500, seed=0).observations
    pf = smc.ParticleFilter(Level(first_variance=1e3), 10, seed=0)
    assert smc.particle_gibbs(pf, y, prior=NILE_PRIOR, **BRIEF).stats["renewed"].mean() > 0.6


class Boxed(smc.BatchModel):
    shift: float = 0.0

    def sample_initial(self, n, step, rng):
        return rng.normal(self.shift, 1, (n, 1))

    def sample_transition(self, x, step, rng):
        return rng.normal(x)

    def log_observation(self, y, x, step):
        return -0.5 * (y - x[:, 0]) ** 2


def test_plain_python_gives_the_same_draws():
    a, b = (smc.particle_gibbs(smc.ParticleFilter(Shifted(), 4, seed=0, compile=compile), SHIFTED, keep_paths=True,
                               prior={"shift": Normal(0, 1)}, **BRIEF) for compile in (True, False))  # fmt: skip
    assert a.paths == pytest.approx(b.paths) and a.samples["shift"] == pytest.approx(b.samples["shift"])


@pytest.mark.slow
def test_a_switching_model_keeps_its_modes():
    pf = smc.ParticleFilter(two_means(-5, 5), 100, seed=0)
    posterior = smc.particle_gibbs(pf, [-5, -5, 5, 5], prior={"low": Normal(-5, 0.3), "high": Normal(5, 0.3)},
                                   build=two_means, keep_paths=True, **BRIEF)  # fmt: skip
    assert posterior.paths.shape == (1, 6, 4, 1) and (posterior.modes == [0, 0, 1, 1]).all()


@pytest.mark.parametrize(
    ("pf", "name", "message"),
    [
        (smc.ParticleFilter(smc.models.Epidemic(substeps=1), 100), "infection_rate", "no density.*use pmmh"),
        (smc.KalmanFilter(linear_level(1, 1)), "Q", "takes a ParticleFilter"),
        (smc.ParticleFilter(Level(), 1), "q", "at least 2 particles"),
    ],
)
def test_what_cannot_work_is_refused(pf, name, message):
    with pytest.raises(smc.SMCError, match=message):
        smc.particle_gibbs(pf, np.array([3.0, 8.0]), prior={name: Normal(1, 1)})


class Raft(smc.Model):
    """`drift` enters as the test's `move` says, and `pull` where there is noise."""

    move: object = None
    drift: float = 0.0
    pull: float = 0.5

    def initial(self, step):
        return Normal([0, 0], [1, 0.5])

    def transition(self, x, step):
        return self.move(x[0] + x[1] + self.drift, self.pull * x[1])

    def observation(self, x, step):
        return Normal(x[0], 1)


class KnownStart(Raft):
    def initial(self, step):
        return Normal([self.drift, 0], [0, 0.5])

    def transition(self, x, step):
        return Normal([x[0] + x[1], self.pull * x[1]], 0.5)


RAFT_PRIOR = {"pull": Normal(0.5, 0.2), "drift": Normal(0, 2)}


@pytest.mark.parametrize(
    "model",
    [
        Raft(lambda a, b: Normal([a, b], [0, 0.5])),
        Raft(lambda a, b: Independent(Dirac(a), Normal(b, 0.5))),
        Raft(lambda a, b: MultivariateNormal([a + b, b], [[0.25, 0.25], [0.25, 0.25]])),
        KnownStart(),
    ],
    ids=["zero sd", "Dirac", "rank one", "first state"],
)
def test_a_parameter_that_a_path_fixes_is_refused_by_name(model):
    with pytest.raises(smc.UnsupportedError, match=r"cannot move drift: .* no noise.* pmmh"):
        smc.particle_gibbs(smc.ParticleFilter(model, 30, seed=0), np.arange(8.0), prior=RAFT_PRIOR, **BRIEF)


@pytest.mark.parametrize(
    ("model", "name"),
    [
        (Raft(lambda a, b: Normal([a, b], [0, 0.5])), "pull"),
        (Raft(lambda a, b: Uniform([a - 0.5, b - 0.5], [a + 0.5, b + 0.5])), "drift"),
    ],
    ids=["the noiseless part is elsewhere", "bounded noise"],
)
def test_a_parameter_that_can_move_is_not_refused(model, name):
    pf, prior = smc.ParticleFilter(model, 30, seed=0), {name: RAFT_PRIOR[name]}
    posterior = smc.particle_gibbs(pf, np.zeros(5), prior=prior, n_draws=20, n_warmup=20, n_chains=1)
    assert posterior.std[name] > 0.01 and "pmmh" not in " ".join(posterior.problems())


def test_a_parameter_that_a_path_all_but_fixes_is_named():
    pf = smc.ParticleFilter(Raft(lambda a, b: Normal([a, b], [1e-6, 0.5])), 30, seed=0)
    with pytest.warns(smc.ConvergenceWarning, match="all but fixes drift, .* use pmmh"):
        posterior = smc.particle_gibbs(pf, np.arange(8.0), prior=RAFT_PRIOR, n_draws=20, n_warmup=20, n_chains=1)
    assert "pmmh" in repr(posterior)


@pytest.mark.parametrize(
    "option",
    [{"proposal": "extended"}, {"auxiliary": True}, {"move": smc.Metropolis()}, {"resampling": "residual"}],
)
def test_options_that_are_not_used_are_named(option):
    def run(**options):
        pf = smc.ParticleFilter(Shifted(), 5, seed=0, **options)
        return smc.particle_gibbs(pf, SHIFTED, prior={"shift": Normal(0, 1)}, **BRIEF).samples["shift"]

    with pytest.warns(smc.SMCWarning, match=f"does not use this filter's {next(iter(option))}=.*pmmh"):
        draws = run(**option)
    with warnings.catch_warnings(record=True, action="always") as heard:
        assert np.array_equal(draws, run())
    assert not [warning for warning in heard if "does not use" in str(warning.message)]


class Conveyor(smc.Model):
    """Its noise is uniform, so a path allows only a window of drifts; or there is none, and a path allows one."""

    noisy: bool = True
    origin: float = 0.0
    scale: float = 1.0
    drift: float = 0.0

    def initial(self, step):
        return Normal(self.origin, self.scale)

    def transition(self, x, step):
        x = x + self.drift
        return Uniform(x - self.scale, x + self.scale) if self.noisy else Dirac(x)

    def observation(self, x, step):
        return Normal(x, self.scale)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(80))
def test_no_noise_is_told_from_bounded_noise_at_any_scale(seed):
    rng = np.random.default_rng(seed)
    scale, length = 10 ** rng.uniform(-6, 6), int(10 ** rng.uniform(0.7, 2.5))
    origin, drift = scale * 10 ** rng.uniform(-2, 5), scale * 10 ** rng.uniform(-3, 3)

    def run(model):
        pf, y = smc.ParticleFilter(model, 20, seed=seed), model.simulate(length, seed=seed).observations
        return smc.particle_gibbs(pf, y, prior={"drift": Normal(drift, scale)}, n_draws=1, n_warmup=0, n_chains=1)

    assert run(Conveyor(True, origin, scale, drift)).n_draws == 1
    with pytest.raises(smc.UnsupportedError, match="cannot move drift"):
        run(Conveyor(False, origin, scale, drift))
