"""Small models with awkward records, their exact answers, and a check of a filter against those."""

import functools
from types import SimpleNamespace

import numpy as np

import smc
from smc.distributions import Bernoulli, Gamma, Independent, Normal, Poisson, StudentT, VonMises, WrappedNormal

TIMES = np.array([0, 0, 1, 1.5, 1.5, 1.5, 3.5, 4, 5, 5, 7, 8])


class Bent(smc.Model):
    """Everything depends on the row: the inputs, the gap in time and the sensor."""

    grid = np.linspace(-8, 8, 321)

    def initial(self, step):
        return Normal(0.5, 1.2)

    def transition(self, x, step):
        return Normal(0.6 * x + np.sin(x) + step.u, 0.7 * np.sqrt(step.dt))

    def observation(self, x, step):
        return Normal(x + 0.1 * x**2 - step.u, 0.7) if step.sensor == "near" else StudentT(4, x, 1.0)

    def proposal(self, x, y, step):
        return StudentT(5, 0.5 * (x + y + step.u), 0.9)

    def initial_proposal(self, y, step):
        return Normal(0.5 * y, 1.3)


class Heading(smc.Model):
    """It hovers about pi, where an angle jumps."""

    states = angles = ("heading",)
    grid = np.linspace(-np.pi, np.pi, 241)[1:]

    def initial(self, step):
        return Normal(3.0, 0.7)

    def transition(self, x, step):
        return VonMises(x + 0.5 * np.sin(x), 4.0)

    def observation(self, x, step):
        return WrappedNormal(x, 0.5)


class Rate(smc.Model):
    """A negative state would be an error in both methods."""

    grid = np.linspace(0, 16, 401)[1:]

    def initial(self, step):
        return Gamma(4, 2)

    def transition(self, x, step):
        return Gamma(4, 4 / (1 + 0.3 * np.sqrt(x)))

    def observation(self, x, step):
        return Poisson(3 * x)


class Switch(smc.Model):
    grid = np.array([0.0, 1.0])

    def initial(self, step):
        return Bernoulli(0.3)

    def transition(self, x, step):
        return Bernoulli(0.15 + 0.6 * x)

    def observation(self, x, step):
        return Normal(x, 0.7)


class Pair(smc.Model):
    """`Switch` and an independent continuous state, whose sum is seen."""

    grid = np.array([(x, k) for k in (0.0, 1.0) for x in np.linspace(-6, 6, 81)])

    def initial(self, step):
        return Independent(Normal(0, 1), Bernoulli(0.3))

    def transition(self, x, step):
        return Independent(Normal(0.7 * x[0], 0.6), Bernoulli(0.15 + 0.6 * x[1]))

    def observation(self, x, step):
        return Normal(x[0] + 2 * x[1], 0.6)


def level(**changes):
    return smc.LinearGaussian(**{"F": 0.8, "Q": 0.5, "H": 1, "R": 0.4, "initial_mean": 1, "initial_cov": 1} | changes)


class Simulated(smc.Model):
    """`level()`, with no densities."""

    def initial(self, step):
        return 1 + step.draw(Normal(0, 1))

    def transition(self, x, step):
        return 0.8 * x + np.sqrt(0.5) * step.draw(Normal(0, 1))

    def observation(self, x, step):
        return Normal(x, np.sqrt(0.4))


class Boxed(smc.BatchModel):
    """`level()`, as black boxes."""

    def sample_initial(self, n, step, rng):
        return rng.normal(1, 1, (n, 1))

    def sample_transition(self, x, step, rng):
        return rng.normal(0.8 * x, np.sqrt(0.5))

    def log_transition(self, new, x, step):
        return Normal(0, np.sqrt(0.5)).logpdf(new - 0.8 * x)

    def log_observation(self, y, x, step):
        return Normal(0, np.sqrt(0.4)).logpdf(y - x)

    def sample_observation(self, x, step, rng):
        return rng.normal(x, np.sqrt(0.4))


def singular():
    """One noise drives both states."""
    noise = 0.3 * np.outer([0.5, 1], [0.5, 1])
    return smc.LinearGaussian([[1, 1], [0, 0.8]], noise, [[1, 0]], 0.5, [0, 1], np.eye(2))


def on_grid(model, data):
    """The filter's moments and log-likelihood, by sums over `model.grid`."""
    grid, found, total = model.grid, [], 0.0
    times = np.arange(len(data)) if data.times is None else data.times
    for t, y in enumerate(data.y):
        row = {name: None if part is None else part[t] for name, part in (("u", data.u), ("sensor", data.sensors))}
        step = SimpleNamespace(dt=times[t] - times[t - 1] if t else 0, **row)
        if t == 0:
            turns = (-1, 0, 1) if model.angles else (0,)
            mass = sum(np.exp(model.initial(step).logpdf(grid + 2 * np.pi * turn)) for turn in turns)
        elif step.dt:
            moves = np.exp([model.transition(x, step).logpdf(grid) for x in grid])
            mass = mass @ (moves / moves.sum(1, keepdims=True))
        mass = mass / mass.sum()
        if not np.isnan(y):
            mass = mass * np.exp([model.observation(x, step).logpdf(y) for x in grid])
            total, mass = total + np.log(mass.sum()), mass / mass.sum()
        mean = np.angle(mass @ np.exp(1j * grid)) if model.angles else mass @ grid
        found.append((mean, np.sqrt(mass @ gaps(grid, mean, model.angles) ** 2)))
    mean, std = np.reshape(found, (len(data), 2, -1)).transpose(1, 0, 2)
    return SimpleNamespace(mean=mean, std=std, log_likelihood=total)


def gaps(a, b, angles):
    return np.angle(np.exp(1j * (a - b))) if angles else a - b


@functools.cache
def problem(name):
    """A model, a record and the exact answer."""
    if name == "bent":
        u, sensors = np.cos(3.0 * np.arange(12)), ["near", "far", "near", "near", "far", "far"] * 2
        y = Bent().simulate(12, times=TIMES, u=u, sensors=sensors, seed=3).observations[:, 0].copy()
        y[7] = np.nan
        data = smc.Data(y, TIMES, u, sensors)
        return Bent(), data, on_grid(Bent(), data)
    gridded = {"heading": Heading, "rate": Rate, "switch": Switch, "pair": Pair}
    if name in gridded:
        data = smc.Data(gridded[name]().simulate(8, seed=4).observations[:, 0])
        return gridded[name](), data, on_grid(gridded[name](), data)
    twin = singular() if name == "singular" else level()
    data = smc.Data(twin.simulate(8, seed=4).observations[:, 0])
    return {"simulated": Simulated(), "boxed": Boxed()}.get(name, twin), data, smc.KalmanFilter(twin).run(data)


def worst_error(name, n=30_000, **options):
    """The largest error of a run, in its own standard errors; and the result.

    A run cannot excuse itself by a wide error bar: none counts as more than that of 1 effective particle in 100.
    """
    model, data, exact = problem(name)
    result = smc.ParticleFilter(model, n, **{"ess_threshold": 1, "seed": 1, "diagnostics": True} | options).run(data)
    se = np.clip(result.mean_se, exact.std / np.sqrt(n), 10 * exact.std / np.sqrt(n))
    variance_se = 3 * se * np.maximum(exact.std, 0.5)  # a rare count's variance errs as much as its mean
    errors = gaps(result.mean, exact.mean, model.angles) / se, (result.std**2 - exact.std**2) / variance_se
    likelihood_se = np.clip(result.log_likelihood_se[-1], 1 / np.sqrt(n), 10 / np.sqrt(n))
    likelihood = (result.log_likelihood - exact.log_likelihood) / likelihood_se
    return max(np.abs(errors).max(), abs(likelihood)), result


def assert_exact(name, **options):
    error, result = worst_error(name, **options)
    assert error < 4.5
    return result
