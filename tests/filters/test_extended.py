"""The extended and unscented Kalman filters, against filterpy, the Kalman filter and closed forms."""

import pickle

import numpy as np
import pytest
from filterpy.kalman import ExtendedKalmanFilter as Reference

import smc
from smc.distributions import MultivariateNormal, Normal
from smc.tracking import ConstantVelocity, Position, RangeBearing, compose

pytestmark = pytest.mark.slow
BOTH = pytest.mark.parametrize("kind", [smc.ExtendedKalmanFilter, smc.UnscentedKalmanFilter])


class Linear(smc.Model):
    """A linear model that does not say so."""

    F: np.ndarray
    Q: np.ndarray
    H: np.ndarray
    R: np.ndarray

    def initial(self, step):
        return Normal(np.ones(len(self.F)), 2.0)

    def transition(self, x, step):
        return MultivariateNormal(self.F @ x, self.Q)

    def observation(self, x, step):
        return MultivariateNormal(self.H @ x, self.R)


def linear_pair(size, rank=None):
    rng = np.random.default_rng(size)
    root = rng.normal(size=(size, rank or size))
    parts = {"F": 0.7 * np.eye(size) + 0.2 * np.eye(size, k=1), "Q": root @ root.T, "H": rng.normal(size=(2, size))}
    parts["R"] = np.array([[1.0, 0.3], [0.3, 0.5]])
    return Linear(**parts), smc.LinearGaussian(**parts, initial_mean=np.ones(size), initial_cov=4 * np.eye(size))


class Pendulum(smc.Model):
    sd: float = 0.1

    def initial(self, step):
        return Normal([1.2, 0.0], 0.3)

    def transition(self, x, step):
        return Normal([x[0] + 0.1 * x[1], x[1] - 0.98 * np.sin(x[0])], [0.01, 0.05])

    def observation(self, x, step):
        return Normal(np.sin(x[0]), self.sd)


@BOTH
@pytest.mark.parametrize(("size", "rank", "compile"), [(3, 1, True), (3, 3, False), (14, 14, False)])
def test_exact_on_linear_models_with_gaps_and_equal_times(kind, size, rank, compile):
    hidden, exact = linear_pair(size, rank)
    y, times = exact.simulate(8, seed=0).observations, [0, 1, 2, 2, 3, 4, 5, 6]
    if not compile:
        y[4], y[6, 0] = np.nan, np.nan
    found = smc.smooth(kind(hidden, compile=compile), y, times=times)
    wanted = smc.smooth(smc.KalmanFilter(exact, compile=False), y, times=times)
    for ours, theirs in ((found, wanted), (found.filtered, wanted.filtered)):
        np.testing.assert_allclose(ours.mean, theirs.mean, atol=1e-8)
        np.testing.assert_allclose(ours.cov, theirs.cov, atol=1e-8)
    assert found.log_likelihood == pytest.approx(wanted.log_likelihood, abs=1e-7)


def test_the_extended_filter_equals_filterpys():
    y = Pendulum().simulate(60, seed=0).observations.ravel()
    found = smc.ExtendedKalmanFilter(Pendulum()).run(y)
    ekf = Reference(2, 1)
    ekf.x, ekf.P, ekf.Q, ekf.R = np.array([1.2, 0.0]), 0.09 * np.eye(2), np.diag([1e-4, 25e-4]), np.array([[0.01]])
    for t, value in enumerate(y):
        if t:
            angle, speed = ekf.x
            ekf.F = np.array([[1, 0.1], [-0.98 * np.cos(angle), 1]])
            ekf.predict()
            ekf.x = np.array([angle + 0.1 * speed, speed - 0.98 * np.sin(angle)])
        ekf.update(np.array([value]), lambda x: np.array([[np.cos(x[0]), 0]]), lambda x: np.sin(x[:1]))
        np.testing.assert_allclose(found.mean[t], ekf.x, atol=1e-10)
        np.testing.assert_allclose(found.cov[t], ekf.P, atol=1e-10)


def test_the_unscented_filter_has_the_moments_of_a_square():
    class Square(smc.Model):
        def initial(self, step):
            return Normal(2.0, 0.5)

        def transition(self, x, step):
            return x**2

        def observation(self, x, step):
            return Normal(x, 1)

    ahead = smc.UnscentedKalmanFilter(Square(), compile=False).run([None, None])
    assert (ahead.mean[1, 0], ahead.cov[1, 0, 0]) == pytest.approx((4.25, 4 * 4 * 0.25 + 2 * 0.25**2))


@BOTH
def test_angles_pass_through_pi(kind):
    class Spinning(smc.Model):
        start: float
        states, angles = ("heading",), ("heading",)

        def initial(self, step):
            return Normal(self.start, 0.2)

        def transition(self, x, step):
            return Normal(x + 0.01, 0.1)

        def observation(self, x, step):
            return Normal([np.cos(x - self.start), np.sin(x - self.start)], 0.2)

    y = Spinning(0.0).simulate(15, seed=1).observations
    plain, turned = (smc.smooth(kind(Spinning(start), compile=False), y) for start in (0.0, np.pi))
    assert turned.mean.min() < -3 and turned.mean.max() > 3
    np.testing.assert_allclose(np.exp(1j * turned.mean), -np.exp(1j * plain.mean), atol=1e-7)
    np.testing.assert_allclose(turned.cov, plain.cov, atol=1e-7)


@BOTH
def test_several_sensors_and_a_bearing_behind(kind):
    sensors = {"radar": RangeBearing(2.0, 0.01), "gps": Position(8.0)}
    model = compose(ConstantVelocity(0.2), sensors, initial_mean=[-500, 30, 0, -2], initial_sd=[10, 10, 1, 1])
    record = {"sensors": ["radar", "gps"] * 15}
    run = model.simulate(30, seed=0, **record)
    found = smc.smooth(kind(model, compile=False), run.observations, **record)
    assert abs((found.mean - run.states) / found.std).max() < 4
    assert found.rmse(run.states) < found.filtered.rmse(run.states)


def test_the_other_verbs(tmp_path):
    y = Pendulum().simulate(200, seed=1).observations.ravel()
    ekf = smc.ExtendedKalmanFilter(Pendulum())
    whole = ekf.clone().run(y)
    ekf.run(y[:50])
    ekf.save(tmp_path / "ekf.npz")
    again = smc.ExtendedKalmanFilter(Pendulum())
    again.restore(tmp_path / "ekf.npz")
    for pf in (again, pickle.loads(pickle.dumps(ekf))):
        pf.run(y[50:])
        np.testing.assert_array_equal(pf.mean, whole.mean[-1])
    lagged = smc.FixedLagSmoother(smc.ExtendedKalmanFilter(Pendulum()), lag=14)
    first = [lagged.step(value) for value in y[:15]][-1]
    np.testing.assert_allclose(first.mean, smc.smooth(ekf, y[:15]).mean[0], atol=1e-9)
    fitted = smc.fit(ekf, y, parameters={"sd": (0, None)}, max_evaluations=150, seed=0)
    assert abs(fitted.parameters["sd"] - 0.1) < 3 * fitted.standard_errors["sd"]


def test_what_has_no_moments_is_refused():
    class Simulating(Pendulum):
        def transition(self, x, step):
            return x + step.draw(Normal(0, 1))

    with pytest.raises(smc.UnsupportedError, match=r"step\.draw"):
        smc.ExtendedKalmanFilter(Simulating(), compile=False).run([0.1, 0.2])
    with pytest.raises(smc.UnsupportedError, match="RaoBlackwellFilter"):
        smc.UnscentedKalmanFilter(smc.models.ManeuveringTarget())
    with pytest.raises(smc.DataError, match="size"):
        smc.UnscentedKalmanFilter(Pendulum()).step([1.0, 2.0])
