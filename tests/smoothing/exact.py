"""Exact smoothers for the tests to compare with, which share no code with the package."""

import itertools

import numpy as np
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal


def joint_gaussian(rows, y):
    """The mean `(T, d)`, the covariance `(T, d, T, d)` and the log density of y, by conditioning one large Gaussian.

    A row is a dict of F, c, Q, H and R; the first has F = 0, and its c and Q are the initial law. y may hold NaN.
    """
    steps, d = len(rows), len(rows[0]["Q"])
    moves = np.eye(steps * d)
    for t in range(1, steps):
        moves[t * d : (t + 1) * d, (t - 1) * d : t * d] = -np.asarray(rows[t]["F"])
    spread = np.linalg.inv(moves)
    mean = spread @ np.concatenate([np.broadcast_to(row.get("c", 0.0), d) for row in rows])
    cov = spread @ block_diag(*(row["Q"] for row in rows)) @ spread.T
    seen = ~np.isnan(values := np.ravel(y))
    H, R = block_diag(*(row["H"] for row in rows))[seen], block_diag(*(row["R"] for row in rows))[seen][:, seen]
    S, gap = H @ cov @ H.T + R, values[seen] - H @ mean
    gain = np.linalg.solve(S, H @ cov).T
    evidence = multivariate_normal(cov=S).logpdf(gap)
    return (mean + gain @ gap).reshape(steps, d), (cov - gain @ H @ cov).reshape(steps, d, steps, d), evidence


def marginals(cov):
    return np.einsum("titj->tij", cov)


def enumerated(row_of, switch, first, y, stays=()):
    """A switching model's mean, covariance and mode probabilities, over all paths of `row_of(t, mode)`."""
    found, count = [], len(first)
    for modes in itertools.product(range(count), repeat=len(y)):
        chances = [(a == b) if t in stays else switch[a][b] for t, (a, b) in enumerate(itertools.pairwise(modes), 1)]
        if (prior := first[modes[0]] * np.prod(chances)) > 0:
            mean, cov, evidence = joint_gaussian([row_of(t, mode) for t, mode in enumerate(modes)], y)
            found.append((prior * np.exp(evidence), mean, marginals(cov), np.eye(count)[list(modes)]))
    weights, means, covs, modes = map(np.array, zip(*found, strict=True))
    weights /= weights.sum()
    mean = np.tensordot(weights, means, 1)
    cov = np.tensordot(weights, covs + (means - mean)[..., None] * (means - mean)[..., None, :], 1)
    return mean, cov, np.tensordot(weights, modes, 1)


def on_grid(grid, first, kernel, likelihoods):
    """Means and variances by quadrature. `kernel[i, j]` is the chance of a move from grid point i to j."""
    filtered, ahead, found = [first * likelihoods[0]], np.ones(len(grid)), []
    for likelihood in likelihoods[1:]:
        filtered.append(filtered[-1] / filtered[-1].sum() @ kernel * likelihood)
    for forward, likelihood in zip(filtered[::-1], likelihoods[::-1], strict=True):
        found.append(forward * ahead / (forward @ ahead))
        ahead = kernel @ (ahead * likelihood)
        ahead /= ahead.sum()
    mean = np.array(found[::-1]) @ grid
    return mean, np.array(found[::-1]) @ grid**2 - mean**2


def assert_within_error(draws, truth, errors=4.5, slack=1e-9):
    """The mean of independent estimates lies within so many of its standard errors of the truth, everywhere."""
    draws = np.asarray(draws)
    error = draws.std(0, ddof=1) / np.sqrt(len(draws))
    np.testing.assert_array_less(abs(draws.mean(0) - truth), errors * error + slack)
