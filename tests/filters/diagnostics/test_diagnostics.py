"""Standard errors against the real errors of many runs, and predictive checks against the Kalman filter's."""

import numpy as np
import pytest
from scipy.special import ndtr

import smc
from smc.distributions import Normal
from tests.filters.quadrature import Boxed, Simulated, level, problem

NILE = smc.LinearGaussian(F=1, Q=1469.1, H=1, R=15099, initial_mean=0, initial_cov=1e7)


def diagnosed(model, y, n=1000, seed=0, **options):
    return smc.ParticleFilter(model, n, diagnostics=True, seed=seed, **options).run(y)


@pytest.mark.parametrize("options", [{}, {"auxiliary": True, "ess_threshold": 1}])
def test_intervals_cover_the_exact_answer_on_the_nile(options):
    y = smc.datasets.load("nile")
    exact, runs = smc.KalmanFilter(NILE).run(y), [diagnosed(NILE, y, seed=seed, **options) for seed in range(150)]
    assert 0.9 <= np.mean([abs(run.mean - exact.mean) < 1.96 * run.mean_se for run in runs]) <= 0.98
    inside = [abs(run.log_likelihood - exact.log_likelihood) < 1.96 * run.log_likelihood_se[-1] for run in runs]
    assert 0.9 <= np.mean(inside) <= 0.98


def test_they_only_watch():
    y = problem("level")[1]
    plain, watched = smc.ParticleFilter(level(), seed=0).run(y), diagnosed(level(), y)
    assert np.array_equal(plain.mean, watched.mean) and plain.log_likelihood == watched.log_likelihood
    assert "diagnostics=True" in plain.summary()
    assert all(words in watched.summary() for words in ("standard errors", "distinct ancestors", "predictive checks"))
    assert not watched.to_dataframe().isna().any().any()


def test_ancestors_are_those_of_the_history():
    result = smc.ParticleFilter(level(), 300, diagnostics=True, seed=0).run(problem("level")[1], history=True)
    origins = np.arange(300)
    for parents, count in zip(result.history.ancestors, result.n_ancestors, strict=True):
        origins = origins[parents]
        assert count == len(set(origins))
    assert count < 200


def test_a_long_run_keeps_its_standard_errors_after_its_ancestors_are_gone():
    y = level().simulate(2000, seed=0).observations
    exact, result = smc.KalmanFilter(level()).run(y), diagnosed(level(), y)
    assert result.n_ancestors[-1] < 4 and result.se_reliable.mean() > 0.95
    assert 0.9 < np.mean(abs(result.mean - exact.mean) < 1.96 * result.mean_se) < 0.98


@pytest.mark.filterwarnings("ignore::smc.DegeneracyWarning")
def test_a_thin_genealogy_is_owned_up_to():
    model = smc.LinearGaussian(np.eye(2), np.diag([0, 1]), [[1, 1]], 0.3, [0, 0], np.eye(2))  # one state is constant
    result = diagnosed(model, model.simulate(600, seed=0).observations, 200)
    assert result.se_reliable[0] and not result.se_reliable[100:].any()
    assert "too thin" in result.summary()


@pytest.mark.parametrize("kind", ["plain", "boxed", "rao-blackwell"])
def test_the_predictive_share_is_the_kalman_filters(kind):
    y, n = problem("level")[1].y.copy(), 40_000
    y[3] = np.nan
    exact = smc.KalmanFilter(level()).run(y)
    mean, variance = np.r_[1, 0.8 * exact.mean[:-1, 0]], np.r_[1, 0.64 * exact.cov[:-1, 0, 0] + 0.5] + 0.4
    make = smc.RaoBlackwellFilter if kind == "rao-blackwell" else smc.ParticleFilter
    result = make(Boxed() if kind == "boxed" else level(), n, diagnostics=True, seed=0).run(y)
    np.testing.assert_allclose(result.pit, np.nan_to_num(ndtr((y - mean) / np.sqrt(variance)), nan=0.5), atol=3 / 200)
    assert result.n_checked.tolist() == np.isfinite(y).tolist()


@pytest.mark.filterwarnings("ignore::smc.DegeneracyWarning")
@pytest.mark.parametrize(
    ("changes", "verdict"),
    [({}, "95%"), ({"Q": 0.1, "R": 0.1}, "outliers"), ({"R": 5.0}, "counts)"), ({"observation_offset": -2.0}, "low")],
)
def test_the_summary_says_how_a_model_is_wrong(changes, verdict):
    result = diagnosed(level(**changes), level().simulate(400, seed=0).observations)
    assert next(line for line in result.summary().splitlines() if line.startswith("predictive")).endswith(verdict)


class Twice(Simulated):
    def observation(self, x, step):
        return Normal([0.1 * x, 0, 0], 1)


def test_a_vectors_share_is_uniform_too():
    y = Twice().simulate(1000, seed=0).observations.copy()
    y[::2, 1] = np.nan
    result = diagnosed(Twice(), y, 500)
    assert result.n_checked[:2].tolist() == [2, 3]
    assert abs(np.sort(result.pit) - np.linspace(0, 1, 1000)).max() < 1.95 / np.sqrt(1000)  # Kolmogorov's, at 0.1 %


def test_the_swiss_francs_fall_raises_one_warning_with_advice():
    data = smc.datasets.load("eur_usd", currency="CHF").y["2014-12-15":"2015-02-15"]
    day = data.index.get_loc("2015-01-15")
    pf = smc.ParticleFilter(smc.models.StochasticVolatility(mu=-3.0), 1000, seed=0)
    with pytest.warns(smc.DegeneracyWarning, match=f"At step {day} .* heavier tails") as caught:
        pf.run(data)
    assert len(caught) == 1


def test_scans_have_standard_errors_but_no_predictive_checks():
    parts = smc.tracking
    sensor = parts.Scan(parts.Position(1.0), detection=0.9, clutter=1.0, region=[(-20, 20), (-20, 20)])
    model = parts.compose(parts.ConstantVelocity(0.3), sensor, initial_mean=[0, 0, 0, 0], initial_sd=[1, 1, 1, 1])
    result = diagnosed(model, [np.array([[0.5, 0.2], [9.0, 9.0]]), np.array([[0.8, 0.1]])])
    assert not result.n_checked.any() and result.se_reliable.all()
