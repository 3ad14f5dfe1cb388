"""How far Markov chains can be trusted (Vehtari, Gelman, Simpson, Carpenter and Buerkner, 2021).

Each function takes the draws of one quantity, `(chains, draws)`, and gives a float. A flat array is one chain, and
further axes hold further quantities, for which it gives an array.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from smc.errors import ArgumentError

FEWEST_DRAWS = 4


def rhat(draws: ArrayLike) -> Any:
    """Rank-normalised split R-hat of `(chains, draws)`. It is near 1 if the chains agree in location and spread.

    The paper asks for 1.01 or less in a final answer; the samplers here warn above 1.05.
    """

    def single(chains: np.ndarray) -> float:
        halves = _split(chains)
        return max(_scale_reduction(_normal_scores(part)) for part in (halves, abs(halves - np.median(halves))))

    return _for_each_quantity(single, draws)


def effective_sample_size(draws: ArrayLike) -> Any:
    """The number of independent draws that `(chains, draws)` are worth in the bulk of the distribution."""
    return _for_each_quantity(lambda chains: _effective_size(_normal_scores(_split(chains))), draws)


def standard_error(draws: ArrayLike) -> Any:
    """The Monte Carlo standard error of the mean of `(chains, draws)`, allowing for autocorrelation."""
    return _for_each_quantity(lambda chains: chains.std(ddof=1) / math.sqrt(_effective_size(_split(chains))), draws)


def _for_each_quantity(statistic: Callable[[np.ndarray], float], draws: ArrayLike) -> Any:
    try:
        values = np.atleast_2d(np.asarray(draws, float))
    except (TypeError, ValueError):
        raise ArgumentError("draws must be numbers of shape (chains, draws), with chains of one length.") from None
    if values.shape[1] < FEWEST_DRAWS or not len(values):
        raise ArgumentError(
            f"draws must have shape (chains, draws), with at least {FEWEST_DRAWS} draws; got shape {values.shape}."
        )
    if not np.isfinite(values).all():
        raise ArgumentError("draws holds NaN or infinity; every draw must be a finite number.")
    results = [statistic(values[:, :, *index]) for index in np.ndindex(values.shape[2:])]
    return np.reshape(results, values.shape[2:]) if values.ndim > 2 else float(results[0])


def _split(chains: np.ndarray) -> np.ndarray:
    half = chains.shape[1] // 2
    return np.concatenate([chains[:, :half], chains[:, -half:]])


def _normal_scores(chains: np.ndarray) -> np.ndarray:
    from scipy.special import ndtri

    _, which, ties = np.unique(chains, return_inverse=True, return_counts=True)
    ranks = np.cumsum(ties) - (ties - 1) / 2
    return ndtri((ranks - 3 / 8) / (chains.size + 1 / 4))[which].reshape(chains.shape)


def _scale_reduction(chains: np.ndarray) -> float:
    if not np.ptp(chains, axis=1).any():
        return math.inf if np.ptp(chains) else 1.0
    within, between = chains.var(axis=1, ddof=1).mean(), chains.mean(axis=1).var(ddof=1)
    return math.sqrt(1 - 1 / chains.shape[1] + between / within)


def _effective_size(chains: np.ndarray) -> float:
    """Sums autocorrelations in pairs, for as long as the pairs are positive and falling (Geyer, 1992)."""
    if not np.ptp(chains):
        return float(chains.size)
    n, means = chains.shape[1], chains.mean(axis=1, keepdims=True)
    length = 1 << (2 * n - 1).bit_length()
    power = (abs(np.fft.rfft(chains - means, length)) ** 2).mean(axis=0)
    covariance = np.fft.irfft(power, length)[:n] / n
    correlation = 1 - (covariance[0] * n / (n - 1) - covariance) / (covariance[0] + means.var(ddof=1))
    correlation[0] = 1.0
    pairs = correlation[: 2 * max((n - 1) // 2, 1)].reshape(-1, 2).sum(axis=1)
    last = int(np.argmax(pairs <= 0)) if (pairs <= 0).any() else len(pairs) - 1
    rest = correlation[2 * last] if pairs[last] >= 0 else max(correlation[2 * last], 0.0)
    time = 2 * np.minimum.accumulate(pairs[:last]).sum() - 1 + rest
    return chains.size / max(time, 1 / math.log10(chains.size))
