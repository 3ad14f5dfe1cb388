import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import smc
from smc.distributions import Normal, Uniform
from smc.learning.optimise import Climb, Objective
from smc.learning.response_surface import Summit
from tests.learning.problems import (
    NILE,
    Level,
    level_log_likelihood,
    linear_level,
    two_means,
    two_means_log_likelihood,
)

VARIANCES = {"q": (0, None), "r": (0, None)}


@pytest.fixture(scope="module")
def exact():
    return smc.fit(smc.KalmanFilter(linear_level(1, 1)), NILE, parameters=VARIANCES, build=linear_level, seed=0)


def test_the_kalman_maximum_and_its_curvature_are_found_with_no_start(exact):
    assert exact.converged and not exact.problems()
    assert exact.log_likelihood == pytest.approx(-641.5856, abs=1e-4)
    assert exact.parameters == pytest.approx({"q": 1469.1, "r": 15099}, rel=1e-3)
    assert exact.log_likelihood_error == 0 and exact.monte_carlo_errors == {"q": 0, "r": 0}
    top, steps = np.array([1469.1, 15099]), np.diag([5.0, 20.0])
    hessian = [[sum(i * j * level_log_likelihood(NILE, *(top + i * a + j * b)) for i in (1, -1) for j in (1, -1))
                / (4 * a.sum() * b.sum()) for a in steps] for b in steps]  # fmt: skip
    assert list(exact.standard_errors.values()) == pytest.approx(np.diag(-np.linalg.inv(hessian)) ** 0.5, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(("q", "r", "seed"), [(2.0, 5.0, 2), (1e7, 0.1, 0), (0.01, 1e7, 1)])
def test_a_particle_filter_finds_it_from_poor_starts(exact, q, r, seed):
    pf = smc.ParticleFilter(Level(q=q, r=r), seed=seed)
    fitted = smc.fit(pf, NILE, parameters=VARIANCES)
    assert pf.n_steps == 0 and pf.model.q == q
    there = level_log_likelihood(NILE, fitted.model.q, fitted.model.r)
    assert fitted.converged and there > -641.5856 - 0.05
    assert abs(fitted.log_likelihood - there) < 4 * fitted.log_likelihood_error < 0.5
    for name in VARIANCES:
        assert abs(fitted.parameters[name] - exact.parameters[name]) < 4 * fitted.monte_carlo_errors[name]
        assert fitted.standard_errors[name] == pytest.approx(exact.standard_errors[name], rel=0.25)


def grid_log_likelihood(y, mu, rho, sigma):
    x = mu + sigma / np.sqrt(1 - rho**2) * np.linspace(-6, 6, 80)
    moves, shares = stats.norm.pdf(x, mu + rho * (x[:, None] - mu), sigma), stats.norm.pdf(np.linspace(-6, 6, 80))
    moves, shares, total = moves / moves.sum(1, keepdims=True), shares / shares.sum(), 0.0
    for densities in stats.norm.pdf(y[:, None], 0, np.exp(x / 2)):
        total += np.log(shares @ densities)
        shares = shares * densities / (shares @ densities) @ moves
    return total


def test_volatility_against_quadrature():
    y = smc.models.StochasticVolatility(mu=-1, rho=0.95, sigma=0.3).simulate(300, seed=1).observations[:, 0]
    pf = smc.ParticleFilter(smc.models.StochasticVolatility(mu=2, rho=0.1, sigma=0.05), 300, seed=0)
    fitted = smc.fit(pf, y, parameters={"mu": (None, None), "rho": (-1, 1), "sigma": (0, None)})
    top = optimize.minimize(lambda x: -grid_log_likelihood(y, *x), [-1, 0.95, 0.3],
                            bounds=[(-3, 1), (0.5, 0.99), (0.1, 1)])  # fmt: skip
    assert grid_log_likelihood(y, **fitted.parameters) > -top.fun - 0.1


@pytest.mark.slow
def test_simulated_transitions():
    truth = smc.models.Epidemic(substeps=1)
    y = truth.simulate(16, seed=3).observations
    pf = smc.ParticleFilter(truth.replace(infection_rate=0.3, recovery_rate=2.0), 100, seed=0)
    fitted = smc.fit(pf, y, parameters={"infection_rate": (0, None), "recovery_rate": (0, None)})
    for name, value in fitted.parameters.items():
        assert abs(value - getattr(truth, name)) < 3 * fitted.standard_errors[name] < 0.5 * value


@pytest.mark.slow
def test_a_switching_model_with_a_vector_parameter():
    y = np.random.default_rng(0).normal(np.repeat([-1, 2, -1, 2], 12))
    rb = smc.RaoBlackwellFilter(two_means(0, 1), 50, seed=0)
    fitted = smc.fit(rb, y, parameters=["means"], build=lambda means: two_means(*means), start={"means": [0, 0.5]})
    top = optimize.minimize(lambda x: -two_means_log_likelihood(y, *x), [-1, 2])
    assert two_means_log_likelihood(y, *fitted.parameters["means"]) > -top.fun - 0.05
    assert list(fitted.summary().index) == ["means[0]", "means[1]"]


def test_the_monte_carlo_error_is_the_spread_over_seeds():
    def scores(seed):
        rng = np.random.default_rng(seed)
        hill = Objective(lambda x: 9 * x[0] - 9 * np.exp(x[0]) - 2 * (x[1] - x[0]) ** 2 + 0.5 * rng.normal(), 5000)
        summit = Summit(hill, np.array([0.3, 0.5]), np.array([0.3, 0.3]), np.zeros(2, bool), rng)
        summit.run()
        return summit.centre / summit.errors()[1]

    squares = np.square([scores(seed) for seed in range(50)]).mean(0)
    assert (abs(squares - 1) < 4 * np.sqrt(2 / 50)).all()


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.lists(st.floats(-4, 4), min_size=2, max_size=3), st.floats(-0.95, 0.95), st.sampled_from([0.0, 0.5]))
def test_the_search_copes_with_any_scales(exponents, correlation, noise):
    scales, rng = 10.0 ** np.array(exponents), np.random.default_rng(0)

    def hill(x):
        z = x / scales - 30
        return -0.5 * (z @ z - 2 * correlation * z[0] * z[1]) / (1 - correlation**2)

    objective, bounded = Objective(lambda x: hill(x) + noise * rng.normal(), 5000), np.zeros(len(scales), bool)
    climb = Climb(objective, np.zeros(len(scales)), bounded, rng)
    climb.run()
    summit = Summit(objective, climb.point, climb.widths, bounded, rng)
    summit.run()
    assert summit.converged and hill(summit.centre) > -0.05


def test_a_maximum_at_a_bound_is_reported_and_the_bound_never_passed():
    seen = []
    fitted = smc.fit(smc.KalmanFilter(linear_level(1, 1)), NILE, parameters={"q": (0, 500), "r": (0, None)}, seed=0,
                     build=lambda q, r: seen.append(q) or linear_level(q, r))  # fmt: skip
    assert 0 < min(seen) < max(seen) < 500 and fitted.parameters["q"] > 499
    assert np.isnan(fitted.standard_errors["q"]) and fitted.standard_errors["r"] > 0
    assert "no standard error for q:" in str(fitted) and "<table" in fitted._repr_html_()
    assert json.loads(fitted.to_json())["standard_errors"]["q"] is None


class Boxed(smc.Model):
    width: float = 0.5

    def initial(self, step):
        return Normal(0, 0.1)

    def transition(self, x, step):
        return Normal(0, 0.1)

    def observation(self, x, step):
        return Uniform(x - self.width, x + self.width)


def test_impossible_values_are_passed_over_and_an_impossible_start_is_left():
    pf, y = smc.ParticleFilter(Boxed(), 200, seed=0), [0.0, 1.0, -0.5, 0.2]
    assert smc.fit(pf, y, parameters={"width": (0, None)}).model.width == pytest.approx(1.08, abs=0.1)
    with pytest.raises(smc.ArgumentError, match=r"start \(width = 0.5\) has zero density.*At step 1"):
        smc.fit(pf, [0.0, 50.0], parameters={"width": (0, 1)})


def test_a_small_budget_is_kept_to_and_repeatable():
    pf = smc.ParticleFilter(Level(q=1, r=1), 100)
    with pytest.warns(smc.SMCWarning, match="had not settled"):
        a, b = (smc.fit(pf, NILE, parameters=VARIANCES, max_evaluations=100, seed=1) for _ in range(2))
    assert not a.converged and a.n_evaluations <= 100 and a.parameters == b.parameters


def test_saved_values_are_read_back(tmp_path):
    model = smc.models.LocalLevel(first_mean=900)
    fitted = smc.fit(smc.KalmanFilter(model), NILE, parameters={"level_variance": (0, None)})
    fitted.save(path := tmp_path / "fit.json")
    assert smc.models.LocalLevel(**smc.Fit.read_parameters(path, model)).parameters == fitted.model.parameters
    with pytest.raises(smc.DataError, match="holds values for 'LocalLevel', not for Level"):
        smc.Fit.read_parameters(path, Level())
    for text, message in [("q = 1", "not a JSON file"), ("[1]", "no parameters"), ('{"q": NaN}', "q must be a finite")]:
        path.write_text(text)
        with pytest.raises(smc.DataError, match=message):
            smc.Fit.read_parameters(path)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"parameters": {"first_varianse": (0, None)}}, "no field 'first_varianse'. Did you mean 'first_variance'"),
        ({"parameters": {}}, "parameters must be a dict"),
        ({"parameters": {"q": 3}}, "bounds of q must be"),
        ({"parameters": {"q": (2, 1)}}, "lower bound of q"),
        ({"parameters": {"q": (0, 1)}}, "q starts at 1469.1, outside its range from 0 to 1"),
        ({"parameters": ["q"], "start": {"r": 1}}, "start has 'r'"),
        ({"parameters": ["q"], "start": {"q": np.nan}}, "finite"),
        ({"parameters": ["q"], "start": {"q": np.eye(2)}}, "is a matrix"),
        ({"parameters": ["q"], "start": {"q": -1}}, "Level.transition"),
        ({"parameters": ["q"], "build": linear_level}, "build cannot be called with q by name"),
        ({"parameters": ["q"], "build": lambda q: None}, "build must return a model"),
        ({"parameters": ["q"], "max_evaluations": 5}, "at least 100"),
        ({"parameters": ["q"], "start": {"q": np.ones(31)}}, "at most 30"),
        ({"parameters": ["q"], "y": [None, None]}, "no observations"),
        ({"parameters": ["q"], "pf": Level()}, "fit takes a filter"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(smc.SMCError, match=message):
        smc.fit(**{"pf": smc.ParticleFilter(Level(), 50), "y": NILE, **options})
