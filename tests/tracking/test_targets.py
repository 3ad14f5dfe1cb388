import pickle

import numpy as np
import pytest
from scipy import stats

import smc
from smc.tracking import (
    ConstantVelocity,
    CoordinatedTurn,
    Position,
    Range,
    RangeBearing,
    Reacquire,
    Scan,
    compose,
)
from tests.tracking.support import BOX, density, van_loan

pytestmark = pytest.mark.filterwarnings("error::smc.SlowModelWarning")


def test_linear_parts_serve_the_kalman_filter_with_sensors_by_name():
    sensors = {"fine": Position(1), "coarse": Position([4, 6])}
    model = compose(ConstantVelocity(0.5), sensors, initial_mean=0, initial_sd=[2, 2, 1, 1])
    times, names = [0, 0.5, 0.5, 2, 2.25, 4], ["fine", "coarse"] * 3
    record = model.simulate(6, times=times, sensors=names, seed=1)
    x, P = np.zeros(4), np.diag([4.0, 4, 1, 1])
    for dt, y, name in zip(np.diff(times, prepend=0), record.y, names, strict=True):
        F, Q = van_loan(np.eye(4, k=2), np.diag([0, 0, 0.25, 0.25]), dt)
        x, P = F @ x, F @ P @ F.T + Q
        gain = P[:, :2] @ np.linalg.inv(P[:2, :2] + np.diag([1, 1] if name == "fine" else [16, 36]))
        x, P = x + gain @ (y - x[:2]), P - gain @ P[:2]
    exact = smc.KalmanFilter(model).run(record)
    np.testing.assert_allclose(exact.mean[-1], x)
    np.testing.assert_allclose(exact.cov[-1], P, atol=1e-12)
    assert exact.state_names == ("x", "y", "vx", "vy")
    with pytest.raises(smc.DataError, match="Did you mean 'fine'"):
        smc.KalmanFilter(model).step([0, 0], sensor="fien")
    with pytest.raises(smc.DataError, match="names no sensor"):
        smc.KalmanFilter(model).step([0, 0])


def test_parts_are_modes_of_a_switching_model():
    motions = {"straight": ConstantVelocity(0.1), "left": CoordinatedTurn(0.1, rate=0.2)}
    modes = {k: compose(m, Position(1), initial_mean=[0, 0, 10, 0], initial_sd=1) for k, m in motions.items()}
    model = smc.SwitchingLinear(modes, [[0.95, 0.05], [0.05, 0.95]])
    record = model.simulate(200, seed=2)
    result = smc.RaoBlackwellFilter(model, 50, seed=1).run(record)
    assert np.mean(result.mode_probabilities.argmax(1) == record.modes) > 0.85


def test_the_search_for_a_lost_target_has_exact_weights():
    scan = Scan(Position(2), 0.9, 1, BOX)
    anywhere = Reacquire(0.1, 0, [20, 20, 1, 1])
    model = compose(ConstantVelocity(0.01), scan, initial_mean=0, initial_sd=0.01, reacquire=anywhere)
    returns = np.array([[30, 10], [-15, 20.0]])
    result = smc.ParticleFilter(model, 50_000, proposal="guided", seed=1).run([None, [*returns, [np.nan] * 2]])
    found = -np.expm1(-0.1) * 0.9 * stats.norm.pdf(returns, 0, np.hypot(20, 2)).prod(1)
    whole = 0.1 * 1e-4 + found.sum()
    assert result.log_likelihood == pytest.approx(np.log(whole * 1e-4) - 1, abs=0.06)  # the standard error is 0.015
    np.testing.assert_allclose(result.mean[1, :2], found @ returns * (400 / 404) / whole, atol=1.0)


@pytest.mark.slow
def test_a_target_that_jumps_is_found_again():
    radar = Scan(RangeBearing(5, 0.005), 0.9, 5, [(0, 3000), (-np.pi, np.pi)])

    def model(x, **options):
        return compose(ConstantVelocity(0.3), radar, initial_mean=[x, 500, 3, 0], initial_sd=[5, 5, 1, 1], **options)

    before, after = model(-1000).simulate(15, seed=1), model(1000).simulate(25, seed=2)
    errors = []
    for options in ({}, {"reacquire": Reacquire(1e-3, 0, [1500, 1500, 4, 4])}):
        result = smc.ParticleFilter(model(-1000, **options), 5000, proposal="guided", seed=3).run([*before.y, *after.y])
        errors.append(np.median(np.hypot(*(result.mean[-15:] - after.states[-15:])[:, :2].T)))
    assert errors[0] > 1000
    assert errors[1] < 15


def test_models_of_parts_pickle_and_checkpoint(tmp_path):
    model = compose(CoordinatedTurn(1, 0.01), {"a": Scan(Position(2), 0.9, 1, BOX)}, initial_mean=0, initial_sd=1)
    pf = smc.ParticleFilter(model, 50, seed=1)
    pf.step([[1, 1]])
    pf.save(tmp_path / "pf.npz")
    twin = smc.ParticleFilter(pickle.loads(pickle.dumps(model)), 50)
    twin.restore(tmp_path / "pf.npz")
    np.testing.assert_array_equal(twin.step([[1, 2]]).mean, pf.step([[1, 2]]).mean)
    with pytest.raises(smc.CheckpointError):
        smc.ParticleFilter(model.replace(motion=CoordinatedTurn(2, 0.01)), 50).restore(tmp_path / "pf.npz")


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ConstantVelocity(-1), "noise must be finite"),
        (lambda: ConstantVelocity(1, 4), "1, 2 or 3"),
        (lambda: CoordinatedTurn(1, 0.1, rate=0.1), "not both"),
        (lambda: Position(0), "sd must be finite and positive"),
        (lambda: Position(1, df=-1), "df must be"),
        (lambda: Scan(Position(1), 1.5, 1, BOX), "probability"),
        (lambda: Scan(Position(1), 0.5, 1, [(1, 0)]), "low, high"),
        (lambda: compose(Position(1), Position(1), initial_mean=0, initial_sd=1), "motion must be"),
        (lambda: compose(ConstantVelocity(1), [Position(1)], initial_mean=0, initial_sd=1), "or a dict"),
        (lambda: compose(ConstantVelocity(1), Range(1), initial_mean=[0, 0], initial_sd=1), "x, y, vx, vy"),
        (lambda: density(Range(1, at=(0, 0, 0)), 0, 1), "3 coordinates"),
    ],
)
def test_bad_parts_are_refused_with_the_cause(build, message):
    with pytest.raises(smc.ParameterError, match=message):
        build()
