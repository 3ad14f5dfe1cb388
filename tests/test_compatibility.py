"""The tables of docs/compatibility.md: each pair gives the exact answer, or refuses with a reason.

Every model here is one Gaussian autoregression in another form, so that one formula judges them all. The switching
model adds an offset to the readings in one of its modes, and the formula then sums over every sequence of modes.
"""

import functools
import itertools
import re
from pathlib import Path

import numpy as np
import pytest
from scipy import special, stats

import smc
from smc.distributions import Normal, Uniform

pytestmark = pytest.mark.filterwarnings(
    "ignore::smc.ConvergenceWarning", "ignore::smc.DegeneracyWarning", "ignore:particle_gibbs does not use"
)

Y = np.array([0.9, 0.2, -0.8, 1.4, 2.2, 0.3])
N, N_IN_PAIRS = 20_000, 2000  # particles; and for the smoothers that weigh every pair of them
PRIOR_COV = 0.6 ** abs(np.subtract.outer(range(6), range(6)))
OFFSETS, SWITCH, FIRST_MODE = np.array([0.0, 1.5]), np.array([[0.7, 0.3], [0.4, 0.6]]), np.array([0.5, 0.5])


def given_modes(row, r, rows):
    """For each sequence of modes: its log density together with the first rows, and the states' means given both."""
    offsets, log_chances = np.zeros((1, rows)), 0.0
    if FILTERS[row][1] is switching:
        modes = np.array(list(itertools.product(range(2), repeat=rows)))
        offsets = OFFSETS[modes]
        log_chances = np.log(FIRST_MODE[modes[:, 0]] * SWITCH[modes[:, :-1], modes[:, 1:]].prod(1))
    cov, gaps = (PRIOR_COV + r * r * np.eye(6))[:rows, :rows], Y[:rows] - offsets
    logs = log_chances + np.atleast_1d(stats.multivariate_normal(cov=cov).logpdf(gaps))
    return logs, gaps @ np.linalg.solve(cov, PRIOR_COV[:rows])


def exact(row, r=1.0, rows=6):
    """The log-likelihood of the first rows, and the states' means given them."""
    logs, means = given_modes(row, r, rows)
    return special.logsumexp(logs), special.softmax(logs) @ means


class Plain(smc.Model):
    r: float = 1.0

    def initial(self, step):
        return Normal(0, 1)

    def transition(self, x, step):
        return Normal(0.6 * x, 0.8)

    def observation(self, x, step):
        return Normal(x, self.r)

    def proposal(self, x, y, step):
        return Normal(0.3 * x + 0.4 * y, 0.9)


class Simulating(Plain):
    def transition(self, x, step):
        return 0.6 * x + step.draw(Normal(0, 0.8))


class Boxed(smc.BatchModel):
    r: float = 1.0

    def sample_initial(self, n, step, rng):
        return rng.normal(size=n)

    def sample_transition(self, x, step, rng):
        return rng.normal(0.6 * x, 0.8)

    def log_initial(self, x, step):
        return Normal(0, 1).logpdf(x[:, 0])

    def log_transition(self, new, x, step):
        return Normal(0, 0.8).logpdf((new - 0.6 * x)[:, 0])

    def log_observation(self, y, x, step):
        return Normal(y, self.r).logpdf(x[:, 0])


def linear(r=1.0):
    return smc.LinearGaussian(F=0.6, Q=0.64, H=1, R=r * r, initial_mean=0, initial_cov=1)


def switching(r=1.0):
    return smc.SwitchingLinear([linear(r).replace(observation_offset=c) for c in OFFSETS], SWITCH, FIRST_MODE)


class Mixed(smc.ConditionallyLinear):
    """Half of the sensor's noise is a linear state."""

    r: float = 1.0
    initial, transition = Plain.initial, Plain.transition

    def linear(self, z, step):
        half = self.r**2 / 2
        return smc.LinearGaussian(F=0, Q=half, H=1, R=half, observation_offset=z, initial_mean=0, initial_cov=half)


FILTERS = {
    "particles, `Model`": (smc.ParticleFilter, Plain),
    "particles, `step.draw`": (smc.ParticleFilter, Simulating),
    "particles, `BatchModel`": (smc.ParticleFilter, Boxed),
    "particles, linear": (smc.ParticleFilter, linear),
    "particles, switching": (smc.ParticleFilter, switching),
    "particles, conditionally linear": (smc.ParticleFilter, Mixed),
    "Rao-Blackwell, switching": (smc.RaoBlackwellFilter, switching),
    "Rao-Blackwell, conditionally linear": (smc.RaoBlackwellFilter, Mixed),
    "Kalman": (smc.KalmanFilter, linear),
    "extended Kalman": (smc.ExtendedKalmanFilter, Plain),
    "unscented Kalman": (smc.UnscentedKalmanFilter, Plain),
    "ensemble Kalman": (smc.EnsembleKalmanFilter, Simulating),
}
OPTIONS = {
    **{name: {"proposal": name} for name in ("guided", "extended", "unscented", "prior", "enumerate")},
    **{name: {name: True} for name in ("auxiliary", "diagnostics", "quasi")},
    **{name: {"move": getattr(smc, name)()} for name in ("Metropolis", "Hamiltonian", "Gibbs", "Jitter")},
}


def build(row, option=None, n=N):
    kind, model = FILTERS[row]
    if kind is smc.EnsembleKalmanFilter:
        return kind(model(), n, seed=1), model
    if kind.__name__.endswith("KalmanFilter"):
        return kind(model(), seed=1), model
    return kind(model(), n, seed=1, ess_threshold=0.9, **OPTIONS.get(option, {})), model


def assert_near(found, expected, n=N):
    """The posterior's sd is below 1, and at least a fifth of the particles are effective: four standard errors."""
    assert np.abs(found - expected).max() < 4 / np.sqrt(n / 5)


def smoothing(method):
    def check(row, option):
        n = N_IN_PAIRS if method in ("marginal", "map") else N
        logs, means = given_modes(row, 1.0, 6)
        expected = means[logs.argmax()] if method == "map" else exact(row)[1]
        assert_near(smc.smooth(build(row, option, n)[0], Y, method=method).mean[:, 0], expected, n)

    return check


def filtering(row, option):
    result = build(row, option)[0].run(Y)
    assert_near(result.log_likelihood, exact(row)[0])
    assert_near(result.mean[:, 0], [exact(row, rows=t + 1)[1][t] for t in range(6)])


def lagged(row, option):
    smoother = smc.FixedLagSmoother(build(row, option)[0], lag=2)
    means = [estimate.mean[0] for y in Y if (estimate := smoother.step(y)) is not None]
    assert_near(np.array(means), [exact(row, rows=t + 3)[1][t] for t in range(4)])


@functools.cache
def profile(row):
    """The log-likelihood on a grid that is even in log r."""
    log_r = np.linspace(np.log(0.3), np.log(30), 60)
    return log_r, np.array([exact(row, r)[0] for r in np.exp(log_r)])


def fitting(row, option):
    pf, model = build(row, option, 1000)
    fitted = smc.fit(pf, Y, parameters={"r": (0.3, 3)}, build=model, start={"r": 2.0}, max_evaluations=100)
    assert exact(row, fitted.parameters["r"])[0] > profile(row)[1].max() - 0.2


def chain(function, row, option, n_draws):
    pf, model = build(row, option, 50)
    options = {"n_draws": n_draws, "n_warmup": n_draws // 2, "n_chains": 1, "build": model, "start": {"r": 1.0}}
    return function(pf, Y, prior={"r": Uniform(0.3, 30)}, **options).samples["r"]


def sampling(function):
    def check(row, option):
        """At least five draws are effective: three standard errors. The prior's mean of log r is ten away."""
        log_r, log_likelihoods = profile(row)
        weights = special.softmax(log_likelihoods + log_r)
        mean, found = weights @ log_r, np.log(chain(function, row, option, 60))
        sd = np.sqrt(weights @ (log_r - mean) ** 2)
        assert abs(found.mean() - mean) < 3 * sd / np.sqrt(5)
        assert found.std() > sd / 4

    return check


USES = {
    **{name: smoothing(name) for name in ("backward", "marginal", "genealogy", "map")},
    "fixed lag": lagged,
    "fit": fitting,
    "pmmh": sampling(smc.pmmh),
    "particle_gibbs": sampling(smc.particle_gibbs),
}
DEFAULT_ROW = dict.fromkeys(("prior", "enumerate", "Gibbs"), "Rao-Blackwell, switching")


def attempt(row, column):
    if column in OPTIONS:
        filtering(row, column)
    elif row in OPTIONS:
        USES[column](DEFAULT_ROW.get(row, "particles, `Model`"), row)
    else:
        USES[column](row, None)


def cells():
    text = (Path(__file__).parents[1] / "docs/compatibility.md").read_text("utf-8")
    for block in re.findall(r"(?:^\|.*\n)+", text, re.M):
        header, _, *lines = [[cell.strip() for cell in line.split("|")[1:-1]] for line in block.splitlines()]
        for name, *verdicts in lines:
            row = name if name in FILTERS else name.strip("`")
            yield from ((row, column.strip("`"), verdict) for column, verdict in zip(header[1:], verdicts, strict=True))


@pytest.mark.slow
@pytest.mark.parametrize(("row", "column", "verdict"), list(cells()))
def test_each_pair_works_or_says_why_not(row, column, verdict):
    if verdict == "yes":
        attempt(row, column)
    elif verdict == "ignored":
        plain, given = (chain(getattr(smc, column), "particles, `Model`", option, 4) for option in (None, row))
        assert np.array_equal(plain, given)
    else:
        with pytest.raises(smc.SMCError) as refusal:
            attempt(row, column)
        assert refusal.errisinstance(smc.UnsupportedError) or f"proposal cannot be {column!r}" in str(refusal.value)


def test_the_tables_are_complete():
    expected = {(row, column) for row in [*FILTERS, *OPTIONS] for column in USES}
    expected |= {(row, column) for row in FILTERS if not row.endswith("Kalman") for column in OPTIONS}
    assert {cell[:2] for cell in cells()} == expected
