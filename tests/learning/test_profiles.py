import itertools

import numpy as np
import pytest

import smc
from smc.learning.profiles import points
from smc.learning.profiles.results import Point, Profile
from smc.learning.space import Space
from tests.learning.problems import NILE, Level, level_log_likelihood, linear_level, nile_interval

pytestmark = pytest.mark.filterwarnings("error")
BOUNDS = {"q": (0, None), "r": (0, None)}


@pytest.mark.slow
def test_the_nile_interval_matches_the_exact_one():
    found = smc.profile(smc.ParticleFilter(Level(), 1000, seed=0), NILE, "q", parameters=BOUNDS)
    exact = np.log(nile_interval("q"))
    assert abs(np.log(found.interval) - exact).max() < 0.04 * np.ptp(exact)
    assert abs(found.estimate - Level.q) < 4 * found.monte_carlo_error and 1.92 < found.cutoff < 2.1
    assert list(found.to_dataframe()) == ["q", "r", "log_likelihood", "log_likelihood_error"]
    assert len(found.plot().axes) == 1


@pytest.mark.slow
def test_an_exact_filter_at_given_values():
    values, start = np.geomspace(150, 9000, 9), {"q": 1469.0, "r": 15099.0}
    kf = smc.KalmanFilter(linear_level(**start))
    found = smc.profile(kf, NILE, "q", values, parameters=BOUNDS, build=linear_level, start=start, seed=0)
    exact = level_log_likelihood(NILE, values[:, None], np.geomspace(3000, 50_000, 3000)).max(axis=1)
    assert np.allclose(found.values, values) and np.allclose(found.log_likelihoods, exact, rtol=0, atol=1e-3)
    assert found.interval == pytest.approx(nile_interval("q"), rel=0.02) and found.monte_carlo_error == 0


def test_the_interval_covers_in_spite_of_monte_carlo_error():
    """The maximum is a normal draw about the truth, 0, and the points are so noisy that the cutoff must widen."""
    rng, x = np.random.default_rng(0), np.linspace(-6, 6, 12)
    space, covered, cutoffs = Space({"q": (-np.inf, np.inf)}, Level(), None, None), [], []
    for top in rng.normal(size=100):
        heights = -0.5 * x**2 + rng.normal(0, 2.0, len(x))
        found = Profile(space, 0, [Point(top + x[[k]], heights[k], 2.0) for k in range(len(x))], 0.9, False)
        covered.append(found.interval[0] < 0 < found.interval[1])
        cutoffs.append(found.cutoff)
    assert np.mean(covered) > 0.9 - 3 * 0.03 and np.median(cutoffs) > 1.05 * 1.353


def test_a_side_that_the_data_do_not_bound():
    y = np.random.default_rng(1).normal(0, 1, 30)
    pf = smc.ParticleFilter(Level(q=0.01, r=1.0, first_variance=1.0), 300, seed=0)
    with pytest.warns(smc.ConvergenceWarning, match="left open to 0"):
        found = smc.profile(pf, y, "q", parameters={"q": (0, None)})
    assert found.interval[0] == 0 and 0.01 < found.interval[1] < 1


@pytest.mark.parametrize("after", [0, 2])
def test_ctrl_c_gives_the_points_that_were_finished(monkeypatch, after):
    each, waves = points.each, itertools.count()

    def failing(*parts):
        if next(waves) == after:
            raise KeyboardInterrupt
        return each(*parts)

    monkeypatch.setattr(points, "each", failing)
    monkeypatch.setattr(smc.arguments, "cores", lambda: 2)
    with pytest.warns(smc.SMCWarning, match="interrupted"):
        found = smc.profile(smc.ParticleFilter(Level(), 100), NILE, "q", np.geomspace(200, 9000, 12), parameters=["q"])
    assert found.interrupted and len(found.values) == 4 * after == len(found.to_dataframe())


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [("z", {}, "among parameters"), ("q", {"values": [1, 2]}, "5 or more"), ("q", {"values": range(9)}, "strictly"),
     ("q", {"level": 95}, "level"), ("q", {"method": "search", "cooling": 0.5}, "cooling is for")],
)  # fmt: skip
def test_bad_options(name, options, message):
    with pytest.raises(smc.ArgumentError, match=message):
        smc.profile(smc.ParticleFilter(Level()), NILE, name, parameters=BOUNDS, **options)
