"""The tables of docs/compatibility.md: each pair gives the exact answer, or refuses with a reason.

Every model here is one Gaussian autoregression in another form, so that one Kalman smoother judges them all.
"""

import re
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import smc
from smc.distributions import Normal, Uniform

pytestmark = pytest.mark.filterwarnings("ignore::smc.ConvergenceWarning", "ignore::smc.DegeneracyWarning")

Y, N = np.array([0.9, 0.2, -0.8, 1.4, 2.2, 0.3]), 1000
PRIOR_COV = 0.6 ** abs(np.subtract.outer(range(6), range(6)))


def exact(r=1.0, rows=6):
    """The log-likelihood of the first rows, and the states' means given them."""
    cov = (PRIOR_COV + r * r * np.eye(6))[:rows, :rows]
    return stats.multivariate_normal.logpdf(Y[:rows], cov=cov), PRIOR_COV[:, :rows] @ np.linalg.solve(cov, Y[:rows])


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
    return smc.SwitchingLinear([linear(r), linear(r)], [[0.7, 0.3], [0.4, 0.6]])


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
    **{name: {name: True} for name in ("auxiliary", "diagnostics")},
    **{name: {"move": getattr(smc, name)()} for name in ("Metropolis", "Hamiltonian", "Gibbs", "Jitter")},
}


def build(row, option=None, n=N):
    kind, model = FILTERS[row]
    if kind is smc.EnsembleKalmanFilter:
        return kind(model(), n, seed=1), model
    if kind.__name__.endswith("KalmanFilter"):
        return kind(model()), model
    return kind(model(), n, seed=1, ess_threshold=0.9, **OPTIONS.get(option, {})), model


def assert_near(found, expected):
    """The posterior's sd is below 1, and at least a fifth of the particles are effective: five standard errors."""
    assert np.abs(found - expected).max() < 5 / np.sqrt(N / 5)


def smoothing(method):
    def check(row, option):
        assert_near(smc.smooth(build(row, option)[0], Y, method=method).mean[:, 0], exact()[1])

    return check


def filtering(row, option):
    result = build(row, option)[0].run(Y)
    assert_near(result.log_likelihood, exact()[0])
    assert_near(result.mean[:, 0], [exact(rows=t + 1)[1][t] for t in range(6)])


def lagged(row, option):
    smoother = smc.FixedLagSmoother(build(row, option)[0], lag=2)
    means = [estimate.mean[0] for y in Y if (estimate := smoother.step(y)) is not None]
    assert_near(np.array(means), [exact(rows=t + 3)[1][t] for t in range(4)])


def fitting(row, option):
    pf, model = build(row, option)
    fitted = smc.fit(pf, Y, parameters={"r": (0.3, 3)}, build=model, start={"r": 2.0}, max_evaluations=100)
    assert exact(fitted.parameters["r"])[0] > max(exact(r)[0] for r in np.linspace(0.3, 3, 28)) - 0.5


def sampling(function):
    def check(row, option):
        """These samplers' exactness has tests of its own; here the chain must move, and stay in the prior."""
        pf, model = build(row, option, 50)
        options = {"n_draws": 12, "n_warmup": 12, "n_chains": 1, "build": model, "start": {"r": 1.0}}
        draws = function(pf, Y, prior={"r": Uniform(0.3, 3)}, **options).samples["r"]
        assert 0.3 < draws.min() < draws.max() < 3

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


@pytest.mark.parametrize(("row", "column", "verdict"), list(cells()))
def test_each_pair_works_or_says_why_not(row, column, verdict):
    if verdict == "yes":
        attempt(row, column)
    else:
        with pytest.raises(smc.SMCError) as refusal:
            attempt(row, column)
        assert refusal.errisinstance(smc.UnsupportedError) or f"proposal cannot be {column!r}" in str(refusal.value)


def test_the_tables_are_complete():
    expected = {(row, column) for row in [*FILTERS, *OPTIONS] for column in USES}
    expected |= {(row, column) for row in FILTERS if row != "Kalman" for column in OPTIONS}
    assert {cell[:2] for cell in cells()} == expected
