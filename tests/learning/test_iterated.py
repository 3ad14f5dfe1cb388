import itertools
import math

import numpy as np
import pytest
from scipy import optimize, stats

import smc
from smc.distributions import Normal, Uniform
from smc.learning.iterated import swarm
from tests.batch.test_processes import LOOPBACK
from tests.learning.problems import NILE, Level, level_log_likelihood, linear_level

pytestmark = pytest.mark.filterwarnings("error")

BOUNDS = {"q": (0, None), "r": (0, None)}
BRIEF = {"parameters": BOUNDS, "method": "iterated", "n_iterations": 30, "starts": 2}
TOP = level_log_likelihood(NILE, 1469.1, 15099.0)


def gap(q, r):
    return TOP - level_log_likelihood(NILE, q, r)


def fit(model, n_particles=500, y=NILE, **options):
    return smc.fit(
        smc.ParticleFilter(model, n_particles, seed=0), y, **{"parameters": BOUNDS, "method": "iterated"} | options
    )


@pytest.mark.slow
@pytest.mark.parametrize(("q", "r"), list(itertools.product([146.9, 14691], [1509.9, 150990])))
def test_the_nile_from_ten_times_off(q, r):
    fitted = fit(Level(q=q, r=r))
    assert gap(**fitted.parameters) < 0.15 and fitted.converged and not fitted.problems()
    assert abs(fitted.log_likelihood - (TOP - gap(**fitted.parameters))) < 4 * fitted.log_likelihood_error < 0.6
    assert fitted.traces["q"].shape == (4, 101) and fitted.traces["q"][0, 0] == pytest.approx(q)
    assert fitted.model.q == fitted.parameters["q"] and fitted.initial_values == ()


def test_a_swarm_that_forgets_its_weights_is_caught(monkeypatch):
    run = swarm.Swarm.run
    monkeypatch.setattr(swarm.Swarm, "run", lambda self, rows, free, *rest: (free, run(self, rows, free, *rest)[1]))
    with pytest.warns(smc.SMCWarning):
        assert gap(**fit(Level(q=147, r=1510), n_iterations=30, starts=1, cooling=0.1).parameters) > 3


class Decay(smc.Model):
    """Two levels decay from their first values, with no noise, so that the maximum is that of least squares."""

    first: np.ndarray = (5.0, 5.0)
    rate: float = 0.5

    def initial(self, step):
        return self.first

    def transition(self, x, step):
        return x * np.exp(-self.rate * step.dt)

    def observation(self, x, step):
        return Normal(x, 0.5)


@pytest.mark.slow
def test_initial_values_vectors_gaps_and_equal_times():
    times = np.repeat(np.linspace(0, 10, 15), 2)
    y = np.exp(-0.2 * times)[:, None] * [20, -8] + np.random.default_rng(0).normal(0, 0.5, (30, 2))
    y[0], y[5, 1] = np.nan, np.nan

    def misses(point):
        return np.nan_to_num(y - np.exp(-point[2] * times)[:, None] * point[:2]).ravel() / 0.5

    fitted = fit(Decay(), y=y, times=times, parameters={"first": None, "rate": (0, 2)})
    exact = optimize.least_squares(misses, [20, -8, 0.2])
    assert 0.5 * (misses(np.r_[fitted.parameters["first"], fitted.parameters["rate"]]) ** 2).sum() < exact.cost + 0.1
    assert fitted.initial_values == ("first[0]", "first[1]") and len(fitted.plot().axes) == 4


def test_a_linear_model_with_checks_and_a_saved_fit(tmp_path):
    bounds = {"level_variance": (0, None), "observation_variance": (0, None)}
    fitted = fit(smc.models.LocalLevel(level_variance=100), parameters=bounds)
    assert gap(*fitted.parameters.values()) < 0.15
    fitted.save(tmp_path / "fit.json")
    assert smc.Fit.read_parameters(tmp_path / "fit.json").items() >= fitted.parameters.items()


class Derived(Level):
    def __post_init__(self):
        if self.q <= 0 or self.r <= 0:
            raise smc.ParameterError("variances must be positive")
        self.sd = math.sqrt(self.q)

    def transition(self, x, step):
        return Normal(x, self.sd)


def closure(q=100.0, r=1000.0):
    class Closed(Level):
        def transition(self, x, step):
            return Normal(x, q**0.5)

    return Closed(r=r)


class Boxes(smc.BatchModel):
    q: float = 100.0
    r: float = 1000.0

    def sample_initial(self, n, step, rng):
        return rng.normal(1100, 300, (n, 1))

    def sample_transition(self, x, step, rng):
        return x + np.sqrt(self.q) * rng.normal(size=x.shape)

    def log_observation(self, y, x, step):
        return -0.5 * ((y - x[:, 0]) ** 2 / self.r + np.log(2 * np.pi * self.r))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "options"),
    [
        (Derived(q=100, r=1000), {}),
        (closure(), {"build": closure}),
        (linear_level(1, 1), {"build": linear_level, "start": {"q": 100, "r": 1000}}),
    ],
)
def test_parameters_that_are_not_plain_fields(model, options):
    assert gap(**fit(model, **BRIEF | options).parameters) < 0.5


@pytest.mark.slow
def test_black_boxes_get_arrays_in_the_shapes_that_they_take():
    fitted = fit(Boxes(q=1469.1), starts=1, n_iterations=40, cooling=0.1, step_size={"q": 1e-3}, executor=1)
    assert gap(**fitted.parameters) < 0.5


def test_plain_python_gives_the_compiled_numbers():
    filters = [smc.ParticleFilter(Level(first_variance=1e6), 8, seed=0, compile=on) for on in (True, False)]
    with pytest.warns(smc.SMCWarning):
        one, other = (smc.fit(pf, NILE[:4], **BRIEF | {"n_iterations": 3, "starts": 1}) for pf in filters)
    assert np.allclose(one.traces["q"], other.traces["q"], rtol=1e-8)


class Opaque(Level):
    def transition(self, x, step):
        return Normal(x, optimize.brentq(lambda sd: sd**2 - self.q, 0, 1000))


def test_a_parameter_that_cannot_vary_is_named():
    with pytest.raises(smc.UnsupportedError, match=r"^q cannot vary from particle to particle"):
        fit(Opaque())
    with pytest.raises(smc.SMCError, match="substeps"):
        fit(smc.models.Epidemic(), y=[3, 8], parameters={"substeps": (1, 10)})
    with pytest.raises(smc.UnsupportedError, match="ParticleFilter"):
        smc.fit(smc.KalmanFilter(smc.models.LocalLevel()), NILE, parameters=["level_variance"], method="iterated")


class Bounded(Level):
    def observation(self, x, step):
        return Uniform(x - self.r, x + self.r)


def test_a_start_of_zero_likelihood():
    with pytest.raises(smc.ArgumentError, match=r"start \(q = 1, r = 1\) has zero likelihood"):
        fit(Bounded(), starts=[{"r": 2000}, {"q": 1, "r": 1}])


def test_values_that_the_model_refuses_only_lose_their_weight():
    assert gap(**fit(Level(q=300), parameters=["q", "r"]).parameters) < 0.5


class Mirrored(Level):
    """The sign of `shift` matters a little, so there are two maxima with a deep valley between."""

    shift: float = 1.0

    def observation(self, x, step):
        return Normal(self.shift**2 + 0.02 * self.shift, 1)


def test_two_maxima_are_not_averaged():
    y = stats.norm.ppf(np.linspace(0.02, 0.98, 50), 9)
    with pytest.warns(smc.ConvergenceWarning, match="separate maxima"):
        fitted = fit(Mirrored(), 100, y, parameters=["shift"], starts=[{"shift": 2}, {"shift": -2}], step_size=0.03)
    assert abs(fitted.parameters["shift"]) == pytest.approx(3, abs=0.05) and fitted.ends["shift"].prod() < 0


def test_a_variance_that_lies_on_a_plateau_is_brought_back():
    assert gap(**fit(Level(q=0.05), starts=1).parameters) < 0.3


def test_a_schedule_of_ones_own():
    fitted = fit(Level(q=147), step_size={"q": 0.05, "r": 0.02}, cooling=0.2, initial_values=["r"])
    assert gap(**fitted.parameters) < 0.3 and fitted.initial_values == ("r",)


@pytest.mark.slow
def test_every_executor_gives_the_same_fit():
    distributed = pytest.importorskip("distributed")
    expected = fit(Level(), 100, **BRIEF)
    cluster = distributed.LocalCluster(n_workers=1, processes=False, protocol="tcp", **LOOPBACK)
    with (
        cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        for executor in (1, client):
            found = fit(Level(), 100, executor=executor, **BRIEF)
            assert (found.parameters, found.log_likelihood) == (expected.parameters, expected.log_likelihood)


@pytest.mark.parametrize("after", [1, 40])
def test_ctrl_c_gives_what_was_reached(monkeypatch, after):
    from smc.learning import driving

    each, rounds = driving.each, itertools.count()

    def failing(executor, unit, function, searches):
        if next(rounds) and searches[0].n_done >= after - 1:
            raise KeyboardInterrupt
        return each(executor, unit, function, searches)

    monkeypatch.setattr(driving, "each", failing)
    with pytest.warns(smc.SMCWarning, match="interrupted"):
        fitted = fit(Level(q=147), 200, n_iterations=5000)
    assert fitted.interrupted and not fitted.converged and after < fitted.traces["q"].shape[1] < 5000
    assert fitted.parameters["q"] != 147 and "interrupted" in repr(fitted) and "null" in fitted.to_json()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "iterate"}, "iterated"),
        ({"method": "search", "starts": 3}, "starts is for"),
        ({"max_evaluations": 500}, "n_iterations"),
        ({"starts": 0}, "starts"),
        ({"starts": [{"z": 1}]}, "'z'"),
        ({"starts": [{"q": -1}]}, "outside its range"),
        ({"initial_values": ["first_variance"]}, "not among"),
        ({"step_size": {"q": -1}}, "positive"),
        ({"cooling": 2}, "cooling"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(smc.ArgumentError, match=message):
        fit(Level(), **options)
