import pickle

import numpy as np
import pytest
import scipy.linalg
import scipy.stats
from filterpy.kalman import KalmanFilter as Filterpy

import smc
from smc.compiler.backend import jit
from smc.distributions import StudentT
from tests.model.linear.exact import assert_exact, kalman, random_cov, random_parts

pytestmark = pytest.mark.filterwarnings("error::smc.SlowModelWarning")

BOTH_PATHS = pytest.mark.parametrize("compile", [True, False], ids=["unrolled", "looped"])
LEVEL = {"F": 1, "Q": 1, "H": 1, "R": 1, "initial_mean": 0, "initial_cov": 1}


def level(**changes):
    return smc.LinearGaussian(**LEVEL | changes)


def test_the_nile():
    model = level(Q=1469.1, R=15099, initial_cov=1e7)
    assert smc.KalmanFilter(model).run(smc.datasets.load("nile")).log_likelihood == pytest.approx(-641.5856, abs=1e-4)


@pytest.mark.parametrize(("size", "observed"), [(3, 2), (30, 4), (2, 25)])
def test_equals_filterpy(size, observed):
    rng = np.random.default_rng(size)
    parts = random_parts(rng, size, observed, transition_offset=0, observation_offset=0)
    y, peer, total = rng.normal(size=(20, observed)), Filterpy(size, observed), 0.0
    peer.x, peer.P, peer.F, peer.Q, peer.H, peer.R = (parts[k] for k in ("initial_mean", "initial_cov", *"FQHR"))
    result = smc.KalmanFilter(smc.LinearGaussian(**parts)).run(y)
    for t, row in enumerate(y):
        if t:
            peer.predict()
        peer.update(row)
        total += peer.log_likelihood
        np.testing.assert_allclose(result.mean[t], peer.x, atol=1e-9)
        np.testing.assert_allclose(result.cov[t], peer.P, atol=1e-9)
    assert result.log_likelihood == pytest.approx(total, rel=1e-10)


@BOTH_PATHS
def test_missing_components_with_correlated_noise(compile):
    rng = np.random.default_rng(1)
    parts, y = random_parts(rng, 3, 3), rng.normal(size=(12, 3))
    y[:2] = y[7] = y[3, 0] = y[4, 1] = y[5, 2] = y[6, :2] = np.nan
    rows = [None, [None] * 3, *y[2:].tolist()]
    assert_exact(smc.KalmanFilter(smc.LinearGaussian(**parts), compile=compile).run(rows), kalman(parts, y))


@BOTH_PATHS
@pytest.mark.parametrize("rank", [0, 1], ids=["zero R", "singular R"])
def test_singular_noise(compile, rank):
    rng = np.random.default_rng(2)
    parts = random_parts(rng, Q=random_cov(rng, 3, 2), R=random_cov(rng, 2, rank), initial_cov=random_cov(rng, 3, 2))
    y = rng.normal(size=(8, 2))
    assert_exact(smc.KalmanFilter(smc.LinearGaussian(**parts), compile=compile).run(y), kalman(parts, y), 1e-8)


@BOTH_PATHS
def test_inputs_and_matrices_that_follow_the_step(compile):
    rng = np.random.default_rng(3)
    times, u, y = np.array([0, 0.5, 2, 2, 2.25, 6]), rng.normal(size=(6, 2)), rng.normal(size=(6, 1))
    B, fixed = rng.normal(size=(2, 2)), {"initial_mean": np.ones(2), "initial_cov": np.eye(2), "H": np.eye(1, 2)}

    def moving(dt, noise):
        Q = np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]])
        return {"F": np.array([[1, dt], [0, 1]]), "Q": Q, "R": np.array([[1 + noise**2]])}

    parts = {name: lambda step, name=name: moving(step.dt, step.u[0])[name] for name in "FQR"}
    model = smc.LinearGaussian(**fixed, **parts, B=B, observation_offset=lambda step: step.index)
    exact = kalman(
        lambda t, dt: fixed | moving(dt, u[t, 0]) | {"transition_offset": B @ u[t], "observation_offset": t}, y, times
    )
    assert_exact(smc.KalmanFilter(model, compile=compile).run(y, times=times, u=u), exact)


def test_matrices_that_need_a_plain_dt():
    rng = np.random.default_rng(4)
    parts, A = random_parts(rng), rng.normal(size=(3, 3)) / 3
    times, y = rng.random(6).cumsum(), rng.normal(size=(6, 2))
    model = smc.LinearGaussian(**parts | {"F": lambda step: scipy.linalg.expm(A * step.dt)})
    exact = kalman(lambda t, dt: parts | {"F": scipy.linalg.expm(A * dt)}, y, times)
    assert_exact(smc.KalmanFilter(model).run(y, times=times), exact)


def test_sensors_of_different_sizes_within_one_row():
    parts = random_parts(np.random.default_rng(5), 2, 3, R=np.diag([1.0, 2, 3]), observation_offset=0)
    rows = {"pair": slice(0, 2), "one": slice(2, 3)}
    split = {"H": lambda s: parts["H"][rows[s.sensor]], "R": lambda s: parts["R"][rows[s.sensor], rows[s.sensor]]}
    kf, y = smc.KalmanFilter(smc.LinearGaussian(**parts | split)), np.arange(6.0).reshape(2, 3)
    for row in y:
        kf.predict()
        kf.update(row[:2], sensor="pair")
        estimate = kf.update(row[2], sensor="one")
    exact = kalman(parts, y)
    np.testing.assert_allclose([estimate.mean, kf.mean], exact.mean[[-1, -1]])
    np.testing.assert_allclose(kf.cov, exact.cov[-1])
    assert kf.log_likelihood == pytest.approx(exact.log_likelihood)


@pytest.mark.parametrize("noise", [1.0, 1e-10, 0.0])
def test_covariances_stay_positive_semi_definite(noise):
    F = np.array([[1, 1, 0.5], [0, 1, 1], [0, 0, 1]])
    model = smc.LinearGaussian(F, 1e-12 * np.eye(3), [1, 0.3, 0], noise, np.zeros(3), 1e8 * np.eye(3))
    cov = smc.KalmanFilter(model).run(np.zeros(100_000)).cov
    assert (cov == cov.transpose(0, 2, 1)).all()
    scale = np.sqrt(cov.diagonal(0, 1, 2))
    assert np.linalg.eigvalsh(cov / scale[:, None] / scale[:, :, None]).min() > -1e-14
    h, steady = np.array([1, 0.3, 0]), np.zeros((3, 3))
    for _ in range(3000):  # from below, the textbook recursion is well conditioned
        ahead = F @ steady @ F.T + 1e-12 * np.eye(3)
        steady = ahead - np.outer(ahead @ h, ahead @ h) / (h @ ahead @ h + noise)
        steady = (steady + steady.T) / 2
    np.testing.assert_allclose(cov[-1], steady, rtol=1e-7)


def test_a_sharp_sensor_after_a_vague_prior_loses_no_digits():
    model = smc.LinearGaussian([[1, 1], [0, 1]], np.zeros((2, 2)), [1, 0], 1e-10, [0, 0], 1e8 * np.eye(2))
    np.testing.assert_allclose(smc.KalmanFilter(model).run([0, 1]).cov[1], [[1e-10, 1e-10], [1e-10, 2e-10]], rtol=1e-6)


@BOTH_PATHS
def test_headings_either_side_of_the_cut(compile):
    model = level(initial_mean=np.radians(179), states=["heading"], angles=["heading"], transition_offset=0.1)
    result = smc.KalmanFilter(model, compile=compile).run([np.radians(-179), None], quantiles=[0.5])
    assert abs(result.mean[0, 0]) == pytest.approx(np.pi)
    assert result.mean[1, 0] == result.quantiles[1, 0, 0] == pytest.approx(0.1 - np.pi)
    assert result.log_likelihood == pytest.approx(scipy.stats.norm.logpdf(np.radians(2), 0, np.sqrt(2)))


def test_the_verbs_agree():
    rng = np.random.default_rng(6)
    parts, y = random_parts(rng), rng.normal(size=(6, 2))
    kf, exact = smc.KalmanFilter(smc.LinearGaussian(**parts)), kalman(parts, np.vstack([y, np.full((2, 2), np.nan)]))
    np.testing.assert_allclose(kf.cov, parts["initial_cov"])
    kf.run(y[:3])
    kf.step(y[3].reshape(2, 1))
    kf = pickle.loads(pickle.dumps(kf))
    kf.run(y[4:])
    ahead = kf.forecast(2, quantiles=[0.1])
    np.testing.assert_allclose(ahead.cov, exact.cov[6:])
    np.testing.assert_allclose(ahead.quantiles[:, 0], scipy.stats.norm.ppf(0.1, exact.mean[6:], ahead.std))
    np.testing.assert_allclose(kf.mean, exact.mean[5])


def test_integers_and_new_values():
    result = smc.KalmanFilter(level(Q=2, R=3)).run([1, 2])
    assert result.mean.dtype == np.float64
    assert result.mean[0, 0] == 0.25
    before = jit.counts.total()
    assert smc.KalmanFilter(level(Q=1, R=1)).run([1, 2]).mean[0, 0] == 0.5
    assert jit.counts.total() == before


@BOTH_PATHS
@pytest.mark.parametrize(
    ("changes", "bad", "message"),
    [
        ({}, {"y": [1, 2]}, "y has size 2 but the model's observation has size 1"),
        ({"Q": 0, "R": 0}, {"y": 1}, "singular.*R of LinearGaussian"),
        ({"B": 1}, {"y": 1}, "needs inputs"),
        ({"B": 1}, {"y": 1, "u": [1, 2]}, "u has size 2"),
        ({"B": 1}, {"y": None, "u": np.nan}, "NaN in u"),
        ({"Q": lambda step: 1 - step.dt}, {"y": 1, "time": 5}, "Q of LinearGaussian is not positive semi-definite"),
    ],
)
def test_a_bad_row_is_named_and_changes_nothing(compile, changes, bad, message):
    kf = smc.KalmanFilter(level(**changes), compile=compile)
    first = kf.step(1.0, time=0 if "time" in bad else None)
    with pytest.raises(smc.SMCError, match=f"At step 1.*{message}"):
        kf.step(**bad)
    assert (kf.n_steps, kf.mean) == (1, first.mean)


@BOTH_PATHS
def test_an_innovation_that_is_singular_but_for_round_off(compile):
    H = np.array([[0.3, 0.7], [0.1, 0.7 / 3]])
    model = smc.LinearGaussian(np.eye(2), np.eye(2), H, np.zeros((2, 2)), [0, 0], [[1.1, 0.2], [0.2, 0.9]])
    with pytest.raises(smc.ParameterError, match="singular"):
        smc.KalmanFilter(model, compile=compile).step([3, 1])


def test_other_models_are_refused():
    class Robust(smc.LinearGaussian):
        def observation(self, x, step):
            return StudentT(3, x, 1)

    with pytest.raises(smc.UnsupportedError, match="own observation"):
        smc.KalmanFilter(Robust(**LEVEL))
    with pytest.raises(smc.UnsupportedError, match="RaoBlackwellFilter"):
        smc.KalmanFilter(smc.SwitchingLinear([level()], [[1]]))
