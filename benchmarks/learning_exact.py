"""Iterated filtering, profiles and SMC^2 on the Nile, against the exact likelihood on a fine grid."""

import functools
import itertools

import numpy as np

import smc
from benchmarks import timing
from benchmarks.timing import sized, table, timed
from smc.distributions import LogNormal

NILE = np.ravel(smc.datasets.load("nile").y)
MODEL = smc.models.LocalLevel()
NAMES = "level_variance", "observation_variance"
BOUNDS = dict.fromkeys(NAMES, (0, None))
PRIOR = dict(zip(NAMES, (LogNormal(7, 1), LogNormal(9, 1)), strict=True))


def exact(q, r):
    mean, variance, total = 0.0, 1e7, 0.0
    for flow in NILE:
        spread = variance + r
        total = total - 0.5 * (np.log(2 * np.pi * spread) + (flow - mean) ** 2 / spread)
        mean, variance = mean + variance / spread * (flow - mean), variance * r / spread + q
    return total


@functools.cache
def grid():
    """log q, log r and the log-likelihood."""
    logs = np.meshgrid(*(np.linspace(*ends, sized(1200, 200)) for ends in ((2, 12), (7, 12))), indexing="ij")
    return *logs, exact(*np.exp(logs))


def spread(values, spec):
    return f"{np.mean(values):{spec}} ± {np.std(values, ddof=1):{spec}}"


def iterated():
    rows, top = [], grid()[2].max()
    for factors in itertools.product((0.1, 10), repeat=2):
        start = {name: factor * getattr(MODEL, name) for name, factor in zip(NAMES, factors, strict=True)}
        fit = functools.partial(smc.fit, parameters=BOUNDS, start=start, method="iterated")
        pf = smc.ParticleFilter(MODEL, sized(1000, 200))
        runs = [timed(functools.partial(fit, pf, NILE, seed=seed)) for seed in range(sized(10, 1))]
        gaps = [top - exact(*run.answer.parameters.values()) for run in runs]
        seconds = np.median([run.seconds for run in runs])
        rows.append((f"{factors[0]}, {factors[1]}", f"{np.median(gaps):.3f}", f"{max(gaps):.3f}", f"{seconds:.1f}"))
    table(("start, times the maximum", "median gap", "worst gap", "seconds"), rows)


def profiles():
    rows, pf = [], smc.ParticleFilter(MODEL, sized(1000, 200))
    options = {"parameters": BOUNDS, "n_iterations": sized(None, 5)}
    for k, name in enumerate(NAMES):
        heights, values = grid()[2].max(axis=1 - k), np.exp(grid()[k]).take(0, axis=1 - k)
        low, high = values[heights > heights.max() - 1.92073][[0, -1]]
        ends = np.array([smc.profile(pf, NILE, name, seed=seed, **options).interval for seed in range(sized(8, 2))])
        rows.append(
            (name, f"{low:,.0f} to {high:,.0f}", f"{spread(ends[:, 0], ',.0f')} to {spread(ends[:, 1], ',.0f')}")
        )
    table(("95 % interval", "exact", "found"), rows)


def online():
    log_q, log_r, heights = grid()
    heights = heights - 0.5 * ((log_q - 7) ** 2 + (log_r - 9) ** 2) - np.log(2 * np.pi)
    weights, cell = np.exp(heights - heights.max()), (log_q[1, 0] - log_q[0, 0]) * (log_r[0, 1] - log_r[0, 0])
    means = [f"{np.average(np.exp(logs), weights=weights):,.0f}" for logs in (log_q, log_r)]
    rows = [("quadrature", f"{heights.max() + np.log(weights.sum() * cell):.2f}", *means, "")]
    for name, pf in {"100 particles": smc.ParticleFilter(MODEL, 100), "Kalman": smc.KalmanFilter(MODEL)}.items():
        learners = [smc.SMC2(pf, PRIOR, sized(1000, 10), seed) for seed in range(sized(6, 2))]
        seconds = np.median([timed(functools.partial(one.run, NILE[: sized(None, 3)])).seconds for one in learners])
        means = [spread([one.posterior.mean[key] for one in learners], ",.0f") for key in NAMES]
        rows.append((name, spread([one.log_evidence for one in learners], ".2f"), *means, f"{seconds:.1f}"))
    table(("SMC²", "log evidence", *(f"mean {name}" for name in NAMES), "seconds"), rows)


def main(argv=None):
    timing.parse(__doc__, argv=argv)
    iterated()
    profiles()
    online()


if __name__ == "__main__":
    main()
