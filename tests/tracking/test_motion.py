import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import smc
from smc.tracking import (
    ConstantAcceleration,
    ConstantVelocity,
    CoordinatedTurn,
    Odometry,
    Position,
    compose,
)
from tests.tracking.support import van_loan

pytestmark = pytest.mark.filterwarnings("error::smc.SlowModelWarning")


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
