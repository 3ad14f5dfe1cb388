"""The ensemble Kalman filter and smoother, against the Kalman filter and on Lorenz-96."""

import numpy as np
import pytest

import smc
from benchmarks.lorenz import Lorenz96, error_of, ring_taper
from smc.distributions import Normal, VonMises

pytestmark = pytest.mark.slow

PARTS = {"F": [[1, 1], [0, 0.9]], "H": [[1, 0], [1, 1]], "R": [[1, 0.4], [0.4, 2]]}
MODEL = smc.LinearGaussian(**PARTS, Q=0.3 * np.eye(2), initial_mean=[0, 0], initial_cov=np.eye(2))
Y = MODEL.simulate(12, seed=0).observations
Y[3], Y[5, 0] = np.nan, np.nan


def test_with_no_process_noise_it_is_the_kalman_filter_of_its_first_members():
    still = MODEL.replace(Q=np.zeros((2, 2)))
    enkf = smc.EnsembleKalmanFilter(still, 5, seed=0, compile=False)
    first = enkf.clone().predict()
    exact = smc.KalmanFilter(still.replace(initial_mean=first.mean, initial_cov=first.cov), compile=False)
    found, wanted = smc.smooth(enkf, Y), smc.smooth(exact, Y)
    for ours, theirs in ((found, wanted), (found.filtered, wanted.filtered)):
        np.testing.assert_allclose(ours.mean, theirs.mean, atol=1e-9)
        np.testing.assert_allclose(ours.cov, theirs.cov, atol=1e-9)
    assert found.log_likelihood == pytest.approx(wanted.log_likelihood)


def test_a_large_ensemble_nears_the_kalman_smoother():
    found = smc.smooth(smc.EnsembleKalmanFilter(MODEL, 10_000, seed=0), Y, keep_paths=True)
    wanted = smc.smooth(smc.KalmanFilter(MODEL, compile=False), Y)
    assert abs((found.mean - wanted.mean) / wanted.std).max() < 8 / np.sqrt(10_000)
    np.testing.assert_allclose(found.std, wanted.std, rtol=5 / np.sqrt(10_000))
    assert found.paths.shape == (10_000, 12, 2)


def test_lorenz_96():
    assert error_of(smc.EnsembleKalmanFilter(Lorenz96(), 40, inflation=1.01, seed=0), 600) < 0.2


def test_localisation_lets_ten_members_follow_forty_states():
    local = smc.EnsembleKalmanFilter(Lorenz96(), 10, inflation=1.03, localisation=ring_taper(), seed=0)
    assert error_of(local, 300) < 0.3
    assert error_of(smc.EnsembleKalmanFilter(Lorenz96(), 10, inflation=1.03, seed=0), 300) > 1


def test_steps_updates_and_checkpoints_agree_with_a_run(tmp_path):
    def make():
        return smc.EnsembleKalmanFilter(MODEL, 8, inflation=1.1, seed=3, compile=False)

    whole, enkf = make().run(Y), make()
    for t, y in enumerate(Y):
        enkf.predict()
        np.testing.assert_allclose(enkf.update(y).mean, whole.mean[t], atol=1e-12)
        enkf.save(tmp_path / "members.npz")
        enkf = make()
        enkf.restore(tmp_path / "members.npz")
    lagged = smc.FixedLagSmoother(make(), lag=11)
    np.testing.assert_allclose([lagged.step(y) for y in Y][-1].mean, smc.smooth(make(), Y).mean[0])


def test_angles_are_averaged_the_short_way_round():
    class Compass(smc.Model):
        states, angles = ("heading",), ("heading",)

        def initial(self, step):
            return Normal(np.pi, 0.1)

        def transition(self, x, step):
            return x + step.draw(Normal(0, 0.01))

        def observation(self, x, step):
            return VonMises(x, 100.0)

    found = smc.smooth(smc.EnsembleKalmanFilter(Compass(), 30, seed=0, compile=False), [3.1, -3.1, 3.12, -3.12])
    assert (np.pi - abs(found.mean) < 0.05).all() and (found.std < 0.07).all()


@pytest.mark.parametrize("options", [{"n_members": 1}, {"inflation": 0.02}, {"localisation": 3.0}])
def test_bad_options(options):
    with pytest.raises(smc.ArgumentError, match=next(iter(options))):
        smc.EnsembleKalmanFilter(MODEL, **options)


def test_a_failed_update_changes_nothing():
    enkf = smc.EnsembleKalmanFilter(MODEL, 5, localisation=np.ones((2, 2)), compile=False)
    enkf.step([1.0, np.nan])
    before = enkf.particles
    with pytest.raises(smc.UnsupportedError, match="correlated"):
        enkf.step([1.0, 2.0])
    np.testing.assert_array_equal(enkf.particles, before)
