from pathlib import Path

import numpy as np
import pytest
from scipy import linalg, stats

import smc
from smc import models


def on_a_grid(grid, first, move, observe, y):
    """The exact log-likelihood of a model with one state, by quadrature."""
    width, density, total = grid[1] - grid[0], first, 0.0
    for t, value in enumerate(y):
        density = (density @ move(t) * width if t else density) * observe(value)
        total += np.log(mass := density.sum() * width)
        density = density / mass
    return total


def assert_agrees(model, y, exact, n=5000, **record):
    runs = [smc.ParticleFilter(model, n, seed=seed).run(y, **record).log_likelihood for seed in range(12)]
    ratios = np.exp(np.array(runs) - exact)
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios) < 0.3


def test_models_are_found_by_their_files():
    files = {path.stem for path in (Path(__file__).parents[2] / "models").glob("[!_]*.py")}
    assert set(models.names()) == files > {"growth", "local_level"}
    for name in files:
        class_name = name.title().replace("_", "")
        assert type(models.load(name)) is getattr(models, class_name)
        assert class_name in dir(models)
    assert "only the state's square is seen" in models.describe("growth")
    assert models.load("growth", process_sd=2).process_sd == 2
    with pytest.raises(smc.ArgumentError, match="Did you mean 'growth'"):
        models.load("growht")


def test_the_local_level_gives_the_published_likelihood_whatever_the_times():
    nile = smc.datasets.load("nile")
    for times in (None, np.arange(100) ** 2):
        result = smc.KalmanFilter(models.LocalLevel()).run(nile, times=times)
        assert result.log_likelihood == pytest.approx(-641.5856, abs=1e-4)


def test_volatility_matches_quadrature():
    y, x = smc.datasets.load("eur_usd").y.to_numpy()[:60], np.linspace(-6, 4, 400)
    move = stats.norm.pdf(x, -1 + 0.97 * (x[:, None] + 1), 0.18)
    first = stats.norm.pdf(x, -1, 0.18 / np.sqrt(1 - 0.97**2))
    exact = on_a_grid(x, first, lambda t: move, lambda value: stats.norm.pdf(value, 0, np.exp(x / 2)), y)
    assert_agrees(models.StochasticVolatility(), y, exact)


def test_growth_matches_quadrature():
    y, x = models.Growth().simulate(12, seed=2).observations[:, 0], np.linspace(-35, 35, 700)

    def move(t):
        return stats.norm.pdf(x, (x / 2 + 25 * x / (1 + x**2) + 8 * np.cos(1.2 * (t - 1)))[:, None], 10**0.5)

    exact = on_a_grid(x, stats.norm.pdf(x, 0, 2**0.5), move, lambda value: stats.norm.pdf(value, x**2 / 20), y)
    assert_agrees(models.Growth(), y, exact)


def test_bearings_are_taken_from_the_sensor_and_wrap():
    model = models.BearingsOnly(start=[0, 0, 0, 0], start_sd=[0, 0, 0, 0])
    increment = smc.ParticleFilter(model, 10).step(-np.pi + 0.01, u=[5.0, 0.0]).log_likelihood_increment
    assert increment == pytest.approx(stats.norm.logpdf(0.01, 0, 0.005))


def test_the_targets_spread_does_not_depend_on_how_time_is_cut():
    model, n = models.BearingsOnly(start_sd=[0, 0, 0, 0], acceleration_sd=1), 20_000
    for times in ([0, 3], [0, 0.5, 1, 3]):
        spread = smc.ParticleFilter(model, n, seed=1).forecast(len(times), times=times).std[-1]
        np.testing.assert_allclose(spread, np.sqrt([9, 9, 3, 3]), rtol=4 / np.sqrt(2 * n))


def test_the_robot_follows_its_odometry_and_ranges_the_named_beacon():
    model = models.RangeRobot(position_sd=0, heading_sd=0, range_sd=0, start_sd=0)
    made = model.simulate(2, u=[[0, 0], [2.0, 0.4]], sensors=["beacon0", "beacon5"], seed=1)
    course = made.states[0, 2] + 0.2
    np.testing.assert_allclose(made.states[1, :2], model.start + 2 * np.array([np.cos(course), np.sin(course)]))
    assert made.observations[1, 0] == pytest.approx(1.07 * np.hypot(*(made.states[1, :2] - [1.709, -5.812])))
    with pytest.raises(smc.SMCError, match="none of the beacons"):
        smc.ParticleFilter(models.RangeRobot()).step(3.0, sensor="beacon9")


def test_the_epidemic_keeps_its_population_and_recovers_at_its_rate():
    states = models.Epidemic().simulate(20, seed=1).states
    assert (states.sum(1) == 763).all()
    assert (states >= 0).all()
    assert states[-1, 2] > 500
    n = 20_000
    ahead = smc.ParticleFilter(models.Epidemic(infection_rate=0, first_cases=100), n, seed=1).forecast(3)
    assert abs(ahead.mean[2, 1] - 100 * np.exp(-2 * 0.5)) < 4 * ahead.std[2, 1] / np.sqrt(n)


@pytest.mark.parametrize(
    ("name", "field", "value"),
    [
        ("local_level", "level_variance", -1),
        ("stochastic_volatility", "rho", 1),
        ("range_robot", "beacons", [[0, 0]]),
        ("epidemic", "first_cases", 0),
        ("epidemic", "recovery_rate", -1),
    ],
)
def test_a_field_out_of_range_is_named(name, field, value):
    with pytest.raises(smc.ParameterError, match=field):
        models.load(name, **{field: value})


@pytest.mark.filterwarnings("error")
def test_a_reaction_network_matches_the_master_equation():
    """Immigration, and pairs that destroy each other."""
    model = models.ReactionNetwork(reactants=[[0], [2]], products=[[1], [0]], rates=[3, 0.4], start=[5], count_sd=1)
    counts, times, y = np.arange(40), [0, 0.5, 2, 2.2], [6.0, 3.5, 1.0, 2.0]
    rates = np.diag(np.full(39, 3.0), 1) + np.diag(0.2 * counts[2:] * (counts[2:] - 1), -2)
    moves = [linalg.expm((rates - np.diag(rates.sum(1))) * dt) for dt in np.diff(times, prepend=0)]
    exact = on_a_grid(counts, stats.poisson.pmf(counts, 5), moves.__getitem__, lambda y: stats.norm.pdf(y, counts), y)
    assert_agrees(model, y, exact, times=times)


@pytest.mark.filterwarnings("error")
def test_measles_recovers_at_its_rate_over_any_sub_steps():
    model, n = models.Measles(latent_days=1e9, step_days=0.3), 20_000
    ahead = smc.ParticleFilter(model, n, seed=1).forecast(2, times=[0, 1.5])
    start = 1e6 * 0.95 / (365 * 50) * 5
    left = start * np.exp(-10.5 / 5) + 52 * 5 * (1 - np.exp(-10.5 / 5))  # the huge exposed class feeds 52 a day
    assert ahead.mean[1, 2] == pytest.approx(left, rel=0.04)  # Euler's error is 0.3 / 5 / 2
    assert np.mean([model.season(day) for day in range(365)]) == pytest.approx(1)
