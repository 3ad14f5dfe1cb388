"""The motion and sensor parts, against matrix exponentials, fine simulations, quadrature and the Kalman filter."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, stats

import smc
from smc.compiler.backend import jit
from smc.tracking import (
    Bearing,
    ConstantAcceleration,
    ConstantVelocity,
    CoordinatedTurn,
    Odometry,
    Position,
    Range,
    RangeBearing,
    Reacquire,
    Scan,
    compose,
)

pytestmark = pytest.mark.filterwarnings("error::smc.SlowModelWarning")
BOX = [(-50, 50), (-50, 50)]


def van_loan(A, W, dt):
    """F and Q of dx = A x dt + noise of intensity W."""
    n = len(A)
    whole = linalg.expm(np.block([[-A, W], [0 * A, A.T]]) * dt)
    return whole[n:, n:].T, whole[n:, n:].T @ whole[:n, n:]


def density(sensor, state, y, motion=None):
    """The log density of one report, from a filter whose particles all sit at `state`."""
    model = compose(motion or ConstantVelocity(1), sensor, initial_mean=state, initial_sd=0)
    return smc.ParticleFilter(model, 4, seed=0).run([y]).log_likelihood


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.floats(1e-3, 8), st.floats(-1, 1), st.sampled_from([1, 1e-2, 1e-5, 0]))
def test_linear_motions_are_their_differential_equations(dt, rate, shrink):
    turning = np.eye(4, k=2)
    turning[2, 3], turning[3, 2] = -rate * shrink, rate * shrink
    for motion, A, driven in [
        (ConstantVelocity(0.7, 3), np.eye(6, k=3), 3),
        (ConstantAcceleration(0.7), np.eye(6, k=2), 2),
        (CoordinatedTurn(0.7, rate=rate * shrink), turning, 2),
    ]:
        W = np.diag(0.49 * (np.arange(len(A)) >= len(A) - driven))
        for found, exact in zip(motion.matrices(dt), van_loan(A, W, dt), strict=True):
            np.testing.assert_allclose(found, exact, rtol=1e-8, atol=1e-11 * abs(exact).max())


@pytest.mark.parametrize(
    ("motion", "start", "u"),
    [
        (CoordinatedTurn(0.3, 0.01), [0, 0, 20, 5, 0.03], None),
        (Odometry(0.05, 0.02, 0.02, 0.05), [0, 0, 1.0], (2.0, 0.04)),
    ],
)
def test_one_long_step_is_many_short_ones(motion, start, u):
    def cloud(n_steps):
        pf = smc.ParticleFilter(compose(motion, Position(1), initial_mean=start, initial_sd=0), 20_000, seed=n_steps)
        return pf.forecast(n_steps, times=np.linspace(0, 4, n_steps), u=u and [u] * n_steps)

    long, short = cloud(2), cloud(41)
    sd = short.std[-1]
    assert np.all(abs(long.mean[-1] - short.mean[-1]) < 0.08 * sd)  # the standard error is 0.01 sd
    assert np.all(abs(long.cov[-1] - short.cov[-1]) < 0.08 * np.outer(sd, sd))


def test_odometry_drives_an_exact_arc_by_rates_or_increments():
    for increments, u in ((False, (np.pi / 2, np.pi / 4)), (True, (np.pi, np.pi / 2))):
        model = compose(Odometry(0, 0, increments=increments), Position(1), initial_mean=[0, 0, np.pi], initial_sd=0)
        np.testing.assert_allclose(model.simulate(2, times=[0, 2], u=[u, u]).states[1], [-2, -2, -np.pi / 2])
    with pytest.raises(smc.DataError, match="two inputs"):
        model.simulate(2)


def test_sensors_have_their_textbook_densities():
    state, normal = [4, 6, 0, 1], stats.norm.logpdf
    assert density(Position([1, 2], df=3), state, [5, 9]) == pytest.approx(stats.t.logpdf([1, 3], 3, 0, [1, 2]).sum())
    assert density(Range(2, at=lambda step: (1, 2 + step.time)), state, 6) == pytest.approx(normal(1, 0, 2))
    both = RangeBearing(2, 0.1, at=(1, 2))
    assert density(both, state, [6, 1]) == pytest.approx(normal(1, 0, 2) + normal(1, np.arctan2(4, 3), 0.1))
    assert density(both, state, [6, None]) == pytest.approx(normal(1, 0, 2))
    # Heading north, with the landmark due east, so on the right.
    onboard = Bearing(0.1, at=(9, 6), onboard=True)
    assert density(onboard, state, -np.pi / 2) == pytest.approx(normal(0, 0, 0.1))
    assert density(onboard, [4, 6, np.pi / 2], -np.pi / 2, Odometry(1, 1)) == pytest.approx(normal(0, 0, 0.1))


@pytest.mark.parametrize("df", [None, 4])
def test_a_bearing_is_an_angle(df):
    behind = [-10, 1e-9, 0, 0]
    assert density(Bearing(0.1, df=df), behind, 0.05 - np.pi) == pytest.approx(
        density(Bearing(0.1, df=df), behind, np.pi - 0.05)
    )
    model = compose(ConstantVelocity(0), Bearing(0.1, df=df), initial_mean=behind, initial_sd=0)
    assert abs(model.simulate(50, seed=0).observations).max() <= np.pi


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


@pytest.mark.parametrize("count", [0, 1, 2, 40])
@pytest.mark.parametrize("compile", [True, False])
def test_a_scan_has_the_likelihood_of_data_association(count, compile):
    scan = np.random.default_rng(count).normal(0, 4, (count, 2))
    # A normal prior makes the sum over the target's return exact: each return is N(0, 3^2 + 2^2).
    model = compose(ConstantVelocity(1), Scan(Position(2), 0.8, 3, BOX), initial_mean=0, initial_sd=3 * compile)
    pf = smc.ParticleFilter(model, 100_000 if compile else 2, seed=1, compile=compile)
    false = 3 / 100**2
    reports = stats.norm.pdf(scan, 0, np.hypot(3 * compile, 2)).prod(1).sum()
    exact = -3 + count * np.log(false) + np.log(0.2 + 0.8 * reports / false)
    assert pf.run([scan]).log_likelihood == pytest.approx(exact, abs=0.02 if compile else 1e-9)


def test_an_empty_scan_is_evidence_and_padding_is_not():
    scan, here = Scan(Position(2), 0.8, 3, BOX), [0, 0, 0, 0]
    assert density(scan, here, None) == 0
    assert density(scan, here, []) == pytest.approx(np.log(0.2) - 3)
    assert density(scan, here, [[1, 1], [np.nan, np.nan]]) == pytest.approx(density(scan, here, [[1, 1]]))
    assert density(scan, here, [1, 1]) == pytest.approx(density(scan, here, [[1, 1]]))
    clean = scan.replace(clutter=0)
    assert density(clean, here, [[1, 1]]) == pytest.approx(np.log(0.8) + stats.norm.logpdf([1, 1], 0, 2).sum())
    with pytest.raises(smc.ImpossibleObservationError):
        density(clean, here, [[1, 1], [2, 2]])
    with pytest.raises(smc.DataError, match=r"shape \(m, 2\)"):
        density(scan, here, [[1, 2, 3]])


def test_simulated_scans_have_the_right_number_of_returns():
    model = compose(ConstantVelocity(0), Scan(Range(1), 0.6, 2, [(0, 100)]), initial_mean=[200, 0, 0, 0], initial_sd=0)
    record = model.simulate(1000, seed=0)
    returns = np.concatenate(record.y)
    assert np.sum(returns > 100) == pytest.approx(600, abs=4 * np.sqrt(240))
    assert np.sum(returns < 100) == pytest.approx(2000, abs=4 * np.sqrt(2000))
    assert np.isfinite(smc.ParticleFilter(model, 4).run(record[:20]).log_likelihood)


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


def test_scans_of_any_length_share_one_kernel():
    model = compose(
        ConstantVelocity(1),
        Scan(Position(2), 0.9, 1, BOX),
        initial_mean=0,
        initial_sd=1,
        reacquire=Reacquire(0.1, 0, 9),
    )
    pf = smc.ParticleFilter(model, 10, proposal="guided", seed=1)
    pf.run([np.zeros((2, 2))] * 2)
    before = jit.counts.total()
    pf.run([np.zeros((m, 2)) for m in (1, 3, 17)])
    assert jit.counts.total() == before
