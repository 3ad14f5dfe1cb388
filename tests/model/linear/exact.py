"""Exact answers for linear and switching models, by the textbook formulas and with none of the library's code."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

import smc


class Exact(NamedTuple):
    log_likelihood: float
    mean: np.ndarray
    cov: np.ndarray
    mode_probabilities: np.ndarray


def random_cov(rng, size, rank=None):
    root = rng.normal(size=(size, size + 1 if rank is None else rank))
    return root @ root.T / size


def random_parts(rng, size=3, observed=2, **changes):
    return {
        "F": 0.8 * np.linalg.qr(rng.normal(size=(size, size)))[0],
        "Q": random_cov(rng, size),
        "H": rng.normal(size=(observed, size)),
        "R": random_cov(rng, observed),
        "initial_mean": rng.normal(size=size),
        "initial_cov": random_cov(rng, size),
        "transition_offset": rng.normal(size=size),
        "observation_offset": rng.normal(size=observed),
    } | changes


def switching(modes, switch, start):
    return smc.SwitchingLinear([smc.LinearGaussian(**parts) for parts in modes], switch, start)


def kalman_step(parts, mean, cov, y, moves=True):
    """The next mean and covariance, and y's log density. With no `mean`, it is the first row."""
    if mean is None:
        mean, cov = parts["initial_mean"], parts["initial_cov"]
    elif moves:
        mean = parts["F"] @ mean + parts.get("transition_offset", 0)
        cov = parts["F"] @ cov @ parts["F"].T + parts["Q"]
    seen = ~np.isnan(y)
    H, gap = parts["H"][seen], (y - parts["H"] @ mean - parts.get("observation_offset", 0))[seen]
    spread = H @ cov @ H.T + parts["R"][np.ix_(seen, seen)]
    gain = cov @ H.T @ np.linalg.inv(spread)
    density = -0.5 * (gap @ np.linalg.solve(spread, gap) + np.linalg.slogdet(2 * np.pi * spread)[1])
    return mean + gain @ gap, cov - gain @ spread @ gain.T, density


def over_all_paths(modes, switch, start, y, times=None):
    """`modes` (each a dict of parts) and `switch` may be functions of the row's number and its dt."""
    paths, found = [(0.0, None, None, None)], []
    gaps = np.ones(len(y)) if times is None else np.diff(times, prepend=times[0])
    for t, (row, dt) in enumerate(zip(y, gaps, strict=True)):
        parts, chances = (part(t, dt) if callable(part) else part for part in (modes, switch))
        children = []
        for (weight, before, mean, cov), k in itertools.product(paths, range(len(parts))):
            chance = start[k] if t == 0 else chances[before][k] if dt else float(k == before)
            if chance > 0:
                *moments, density = kalman_step(parts[k], mean, cov, row, dt > 0)
                children.append((weight + np.log(chance) + density, k, *moments))
        paths = children
        logs, ks, means, covs = map(np.array, zip(*paths, strict=True))
        weights = np.exp(logs - logsumexp(logs))
        apart = means - weights @ means
        spread = np.tensordot(weights, covs, 1) + apart.T * weights @ apart
        found.append((weights @ means, spread, np.bincount(ks, weights, len(parts))))
    return Exact(logsumexp(logs), *map(np.array, zip(*found, strict=True)))


def kalman(parts, y, times=None):
    modes = (lambda t, dt: [parts(t, dt)]) if callable(parts) else [parts]
    return over_all_paths(modes, [[1]], [1], y, times)


def assert_exact(result, exact, tolerance=1e-9):
    names = ["log_likelihood", "mean", "cov"] + ["mode_probabilities"] * (result.mode_probabilities is not None)
    for name in names:
        np.testing.assert_allclose(getattr(result, name), getattr(exact, name), tolerance, tolerance, err_msg=name)


def assert_within_error(results, exact, names=("log_likelihood", "mean", "cov", "mode_probabilities")):
    """The mean of independent runs lies within six standard errors of the answer, and those errors are small."""
    for name in names:
        runs, answer = np.array([getattr(result, name) for result in results]), getattr(exact, name)
        error = runs.std(0, ddof=1) / np.sqrt(len(runs))
        assert (abs(runs.mean(0) - answer) <= 6 * error + 1e-4).all(), name
        assert (error < 0.03 * (1 + abs(answer))).all(), name
