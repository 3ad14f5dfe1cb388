import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import smc
from smc.distributions import LogNormal, Normal, Uniform
from smc.learning.nested import algorithm, population
from tests.exact import assert_close_on_average
from tests.learning import problems
from tests.learning.problems import NILE, NILE_PRIOR, SHIFTED, Level, Shifted

pytestmark = pytest.mark.filterwarnings("error")


def small(seed=0, n_particles=30, prior=NILE_PRIOR, **options):
    return smc.SMC2(smc.ParticleFilter(Level(), n_particles), prior, n_parameters=40, seed=seed, **options)


def assert_same(one, other):
    assert one.log_evidence == other.log_evidence and one.n_steps == other.n_steps
    assert np.array_equal(one.posterior.samples["q"], other.posterior.samples["q"])
    assert np.array_equal(one.posterior.weights, other.posterior.weights)


def assert_matches_quadrature(pf, y, n_parameters, n_runs, **options):
    found = []
    for seed in range(n_runs):
        posterior = (online := smc.SMC2(pf, NILE_PRIOR, n_parameters, seed, **options)).run(y).posterior
        logs = np.log([posterior.samples["q"], posterior.samples["r"]])
        found.append([online.log_evidence, *logs @ posterior.weights, *logs**2 @ posterior.weights])
    (q, q_variance), (r, r_variance) = problems.nile_posterior(y).values()
    assert_close_on_average(found, [problems.nile_log_evidence(y), q, r, q**2 + q_variance, r**2 + r_variance], 4)
    assert (np.std(found, axis=0)[:3] < [0.45, 0.2, 0.08]).all()
    return online


@pytest.mark.slow
def test_the_nile_matches_quadrature_while_the_filters_grow():
    assert assert_matches_quadrature(smc.ParticleFilter(Level(), 8), NILE[:40], 120, 8).n_particles > 32


@pytest.mark.slow
def test_a_kalman_filter_with_build():
    kf = smc.KalmanFilter(problems.linear_level(1, 1))
    assert assert_matches_quadrature(kf, NILE[:20], 60, 6, build=problems.linear_level).n_particles == 1


def assert_shifted(prior_sd):
    """Uneven and equal times, inputs and a gap. The shift, the last state and the observations are jointly normal."""
    pf = smc.ParticleFilter(Shifted(), 50)
    results = [smc.SMC2(pf, {"shift": Normal(0, prior_sd)}, 100, seed).run(SHIFTED) for seed in range(8)]
    mean, cov = problems.shifted_posterior(prior_sd)
    found = [
        [r.posterior.mean["shift"], r.posterior.std["shift"] ** 2, r.mean[-1, 0], r.cov[-1, 0, 0]] for r in results
    ]
    assert_close_on_average(found, [mean[0], cov[0, 0], mean[-1], cov[-1, -1]], 4)
    first = stats.norm.logpdf(1.5, 0, np.sqrt(prior_sd**2 + 1 + 0.49))
    assert_close_on_average([r.log_evidence_increments[0] for r in results], first, 4)
    assert np.std(found, axis=0).max() < 0.4 and abs(results[0].log_evidence_increments[3]) < 1e-12


@pytest.mark.slow
@pytest.mark.parametrize("prior_sd", [1.0, 1000.0])
def test_a_normal_posterior_even_under_a_vague_prior(prior_sd):
    assert_shifted(prior_sd)


@pytest.mark.slow
def test_moves_without_their_correction_are_caught(monkeypatch):
    monkeypatch.setattr(algorithm, "_log_student", lambda points: np.zeros(len(points)))
    with pytest.raises(AssertionError):
        assert_shifted(1000.0)


def test_rows_at_once_one_by_one_and_across_a_checkpoint(tmp_path):
    y = pd.Series(NILE[:35], pd.date_range("1871", periods=35, freq="YS")).mask(lambda y: y > 1300)
    whole, stepped, resumed = small(), small(), small()
    result = whole.run(y)
    estimates = [stepped.step(value, time=time) for time, value in y.items()]
    assert_same(whole, stepped)
    assert np.array_equal(result.mean, [estimate.mean for estimate in estimates])
    assert result.resampled[20:].any() and result.inner_particles[-1] > 30
    for part in (y[:0], y[:1], y[1:20], y[20:]):
        resumed.run(part)
        resumed.save(tmp_path / "state.npz")
        (resumed := small(seed=1)).restore(tmp_path / "state.npz")
        resumed = pickle.loads(pickle.dumps(resumed))
    assert_same(whole, resumed)
    assert result.log_evidence_increments.sum() == pytest.approx(whole.log_evidence)
    assert {"x", "q", "r_sd"} <= set(result.to_dataframe()) and len(result.plot_parameters().axes) == 2
    assert len(whole.posterior.plot().axes) == 2 and "97.5%" in repr(whole.posterior)


def test_a_checkpoint_of_something_else_is_refused(tmp_path):
    (online := small()).run(NILE[:3])
    online.save(path := tmp_path / "state.npz")
    others = {
        "another prior": small(prior=NILE_PRIOR | {"q": LogNormal(6, 1)}),
        "parameters": small(prior={"q": LogNormal(7, 1)}),
        "n_parameters": smc.SMC2(smc.ParticleFilter(Level()), NILE_PRIOR, 50),
        "first_variance": smc.SMC2(smc.ParticleFilter(Level(first_variance=1e6)), NILE_PRIOR, 40),
        "SMC2": smc.ParticleFilter(Level()),
    }
    for cause, other in others.items():
        with pytest.raises(smc.CheckpointError, match=cause):
            other.restore(path)
        assert other.n_steps == 0


@pytest.mark.parametrize("after", [100, 700])
def test_ctrl_c_gives_what_was_reached_and_loses_nothing(monkeypatch, after):
    member, calls = population.Member, itertools.count()

    def failing(*parts):
        if next(calls) == after:
            raise KeyboardInterrupt
        return member(*parts)

    whole, broken = small(), small()
    whole.run(NILE[:30])
    monkeypatch.setattr(population, "Member", failing)
    with pytest.warns(smc.SMCWarning, match="interrupted"):
        result = broken.run(NILE[:30])
    assert result.interrupted and len(result) == broken.n_steps < 30
    broken.run(NILE[len(result) : 30])
    assert_same(whole, broken)


class Boxed(Shifted):
    def observation(self, x, step):
        return Uniform(x - 2, x + 2)


def test_an_impossible_row_changes_nothing():
    online = smc.SMC2(smc.ParticleFilter(Boxed(), 50), {"shift": Uniform(1, 2)}, 30, seed=0)
    online.step(1.0, u=0)
    with pytest.raises(smc.ImpossibleObservationError, match="every set"):
        online.step(50.0, u=0)
    with pytest.raises(smc.DataError, match="size"):
        online.step([1.0, 2.0], u=0)
    assert online.n_steps == 1 and online.step(0.5, u=0).index == 1


def test_a_prior_that_the_model_refuses():
    with pytest.warns(smc.SMCWarning, match="fails at some values"):
        posterior = small(prior={"r": Normal(15000, 10000)}).run(NILE[:5]).posterior
    assert posterior.resample(seed=0)["r"].min() > 0 and posterior.problems()
    with pytest.raises(smc.ModelError, match="under every set"):
        small(prior={"r": Uniform(-2, -1)}).step(1000.0)


def test_filters_that_may_not_grow_are_warned_of():
    with pytest.warns(smc.DegeneracyWarning) as caught:
        (online := small(n_particles=3, max_particles=3)).run(NILE[:4])
    assert online.n_particles == 3 and "max_particles" in str(caught[0].message)


def test_a_switching_model_with_a_vector_of_parameters():
    y = [0.1, 2.2, 1.7, -0.4, 2.5]
    pf = smc.RaoBlackwellFilter(problems.two_means(0, 2), 20)
    online = smc.SMC2(pf, {"means": Normal([0, 2], 0.3)}, 60, seed=0, build=lambda means: problems.two_means(*means))
    result = online.run(y)
    draws = np.random.default_rng(0).normal([0, 2], 0.3, (300, 2))
    exact = np.log(np.mean([np.exp(problems.two_means_log_likelihood(y, *means)) for means in draws]))
    assert abs(online.log_evidence - exact) < 0.25
    assert result.parameter_mean["means"].shape == result.mode_probabilities.shape == (5, 2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_arviz():
    pytest.importorskip("arviz")
    assert small().run(NILE[:3]).posterior.to_arviz().posterior["q"].shape == (1, 40)


def test_a_biased_filter_is_refused():
    with pytest.raises(smc.UnsupportedError, match="unbiased"):
        smc.SMC2(smc.ParticleFilter(Level(), move=smc.Jitter()), NILE_PRIOR)
