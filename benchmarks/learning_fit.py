"""How often `fit`, and other searches on the same filter, reach the maximum from random poor starts.

`python -m benchmarks.learning_fit [STARTS]`. A search's gap is how far the exact log-likelihood at its answer lies
below the maximum. The other searches hold the filter's seed fixed, and work on the same transformed scale.
"""

import sys
import warnings

import numpy as np
from scipy import optimize, stats

import smc
from benchmarks.timing import table
from smc.mcmc.support import Support

N_PARTICLES = 200


def volatility_log_likelihood(model, y):
    """By quadrature."""
    z = np.linspace(-6, 6, 120)
    x = model.mu + model.sigma / np.sqrt(1 - model.rho**2) * z
    moves = np.exp(-0.5 * (z - model.rho * z[:, None]) ** 2 / (1 - model.rho**2))
    moves, shares, total = moves / moves.sum(1, keepdims=True), stats.norm.pdf(z) / stats.norm.pdf(z).sum(), 0.0
    for densities in stats.norm.pdf(np.reshape(y, (-1, 1)), 0, np.exp(x / 2)):
        total += np.log(shares @ densities)
        shares = shares * densities / (shares @ densities) @ moves
    return total


def problems():
    """Each one's name, model, data, bounds, random start and exact log-likelihood."""
    bounds = {"level_variance": (0, np.inf), "observation_variance": (0, np.inf)}
    yield ("Nile", smc.models.LocalLevel(), smc.datasets.load("nile"), bounds, lambda rng: 10 ** rng.uniform(-2, 7, 2),
           lambda model, y: smc.KalmanFilter(model).run(y).log_likelihood)  # fmt: skip
    model, bounds = smc.models.StochasticVolatility(), {"mu": (-np.inf, np.inf), "rho": (-1, 1), "sigma": (0, np.inf)}
    yield ("volatility", model, model.simulate(500, seed=0).observations, bounds,
           lambda rng: [rng.normal(0, 3), rng.uniform(-0.9, 0.99), 10 ** rng.uniform(-2, 0.5)],
           volatility_log_likelihood)  # fmt: skip


def by_scipy(method, log_likelihood, model, bounds):
    """The model at which the search ends, and its number of runs."""
    support = Support(*np.transpose(list(bounds.values())))

    def at(free):
        return model.replace(**dict(zip(bounds, support.from_line(free).tolist(), strict=True)))

    def cost(free):
        try:
            return -log_likelihood(at(free))
        except smc.SMCError:
            return 1e300

    start = support.to_line([getattr(model, name) for name in bounds])
    simplex = {"initial_simplex": start + np.eye(len(start) + 1, len(start))} if method == "Nelder-Mead" else {}
    found = optimize.minimize(cost, start, method=method, options={"maxfev": 1000, **simplex})
    return at(found.x), found.nfev


def search(method, model, y, bounds, seed):
    if method == "fit":
        fitted = smc.fit(smc.ParticleFilter(model, N_PARTICLES, seed=seed), y, parameters=bounds)
        return fitted.model, fitted.n_evaluations
    return by_scipy(
        method, lambda m: smc.ParticleFilter(m, N_PARTICLES, seed=seed).run(y).log_likelihood, model, bounds
    )


def compare(name, model, y, bounds, draw_start, exact, n_starts):
    top = exact(by_scipy("Nelder-Mead", lambda m: exact(m, y), model, bounds)[0], y)
    starts = [dict(zip(bounds, draw_start(np.random.default_rng(k)), strict=True)) for k in range(n_starts)]
    for method in ("fit", "Nelder-Mead", "Powell"):
        ends = [search(method, model.replace(**start), y, bounds, seed) for seed, start in enumerate(starts)]
        gaps, runs = np.array([top - exact(end, y) for end, _ in ends]), np.median([count for _, count in ends])
        yield (
            name,
            method,
            f"{(gaps < 0.5).sum()} of {n_starts}",
            f"{np.median(gaps):.3f}",
            f"{gaps.max():.2f}",
            int(runs),
        )


def main(n_starts=10):
    warnings.simplefilter("ignore")
    rows = [row for problem in problems() for row in compare(*problem, int(n_starts))]
    table(["problem", "search", "within 0.5", "median gap", "worst gap", "median runs"], rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
