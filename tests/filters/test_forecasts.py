"""Forecasts of paths and observations, against the Kalman filter's predictive law."""

import numpy as np
import pytest

import smc
from smc.distributions import Normal

MODEL = smc.LinearGaussian(F=0.9, Q=0.25, H=2, R=1, initial_mean=1, initial_cov=1)
Y = [2.5, 3.0, 4.5]
N = 4000


class Black(smc.BatchModel):
    def sample_initial(self, n, step, rng):
        return rng.normal(1, 1, (n, 1))

    def sample_transition(self, x, step, rng):
        return rng.normal(0.9 * x, 0.5)

    def log_observation(self, y, x, step):
        return Normal(0, 1).logpdf(y - 2 * x[:, 0])

    def sample_observation(self, x, step, rng):
        return rng.normal(2 * x, 1)


@pytest.mark.parametrize("seen", [0, 3])
@pytest.mark.parametrize("make", [
    lambda: smc.ParticleFilter(MODEL, N, seed=0, ess_threshold=0),  # so that the weights are far from equal
    lambda: smc.ParticleFilter(Black(), N, seed=0),
    lambda: smc.KalmanFilter(MODEL),
    lambda: smc.RaoBlackwellFilter(smc.SwitchingLinear([MODEL, MODEL], np.full((2, 2), 0.5)), N, seed=0),
])  # fmt: skip
def test_the_draws_follow_the_predictive_law(make, seen):
    pf, kf = make(), smc.KalmanFilter(MODEL)
    for y in Y[:seen]:
        pf.step(y), kf.step(y)
    exact, ahead = kf.forecast(3), pf.forecast(3, observations=True, keep_paths=True)
    x, y = ahead.paths[..., 0], ahead.observations[..., 0].T
    assert x.shape == y.shape and x.shape[1] == 3
    mean, variance = exact.mean[:, 0], exact.cov[:, 0, 0]
    error = 4 / np.sqrt(len(x) / 5)  # the weights leave about a fifth of the particles
    assert (abs(x.mean(0) - mean) < error * np.sqrt(variance)).all()
    assert (abs(y.mean(0) - 2 * mean) < error * np.sqrt(4 * variance + 1)).all()
    np.testing.assert_allclose(y.var(0), 4 * variance + 1, rtol=error * np.sqrt(2))
    assert np.std(x[:, 2] - 0.9 * x[:, 1]) == pytest.approx(0.5, rel=error)  # they are paths
    assert np.std(y - 2 * x) == pytest.approx(1, rel=error)  # and the observations lie along them


def test_a_forecast_changes_nothing_and_keeps_only_what_is_asked():
    pf, twin = (smc.ParticleFilter(MODEL, 50, seed=0) for _ in range(2))
    pf.run(Y), twin.run(Y)
    first, again = (pf.forecast(2, observations=True) for _ in range(2))
    assert np.array_equal(first.observations, again.observations) and first.paths is None
    assert pf.forecast(2, keep_paths=True).observations is None
    assert pf.step(1.0).mean == twin.step(1.0).mean


def test_a_model_with_only_a_density_says_what_it_lacks():
    class Weighed(smc.models.Growth):
        def log_observation(self, y, x, step):
            return -((y - x) ** 2)

    with pytest.raises(smc.UnsupportedError, match=r"needs observation\(self, x, step\)"):
        smc.ParticleFilter(Weighed(), 10).forecast(1, observations=True)
