import numpy as np
import pytest
from scipy import stats

from smc.tracking import (
    Bearing,
    ConstantVelocity,
    Odometry,
    Position,
    Range,
    RangeBearing,
    compose,
)
from tests.tracking.support import density

pytestmark = pytest.mark.filterwarnings("error::smc.SlowModelWarning")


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
