"""Poisson and binomial log masses that keep their digits at any size.

The textbook forms subtract terms of the size of k log k, and so are off by whole units at k = 1e15. Loader (2000,
Fast and accurate computation of binomial probabilities) cancels those terms on paper. With

    g(k) = log k! - k log k + k          what Stirling's formula leaves, near log sqrt(2 pi k)
    D(k, m) = k log(k / m) + m - k       half the Poisson deviance, near (m - k)^2 / 2k

    log Poisson(k; m) = -g(k) - D(k, m)
    log Binomial(k; n, p) = g(n) - g(k) - g(n - k) - D(k, n p) - D(n - k, n (1 - p))

The counts need not be whole, so the gamma, beta and negative binomial densities follow from these two.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from smc.compiler import ops
from smc.compiler.ops import Value, where
from smc.distributions.special import HALF_LOG_TAU, STIRLING_FROM, log_gamma, polynomial, stirling_series, times_log

_NEAR = 0.03  # |m / k - 1| below which D is a series; either way it is then right to about eleven digits
_DEVIANCE = [(-1) ** j / (j + 2) for j in range(7)]  # of (d - log(1 + d)) / d^2
_SMALL = [0.0, *(math.lgamma(k + 1) - k * math.log(k) + k for k in range(1, int(STIRLING_FROM)))]

Remainder = Callable[[Value], Value]


def _large_remainder(k: Value) -> Value:
    return 0.5 * np.log(k) + HALF_LOG_TAU + stirling_series(ops.reciprocal(k))


def whole_remainder(k: Value) -> Value:
    """g(k) for a whole k, from a table where it is small."""
    return where(k < STIRLING_FROM, ops.choose(k, _SMALL), _large_remainder(k))


def real_remainder(k: Value) -> Value:
    """g(k) for any k >= 0."""
    return where(k < STIRLING_FROM, log_gamma(k + 1.0) - times_log(k, np.log(k)) + k, _large_remainder(k))


def _deviance(k: Value, gap: Value, log_mean: Value) -> Value:
    """D(k, m), given `gap = m - k` and `log m`."""
    d = gap * ops.reciprocal(k)
    return where(abs(d) < _NEAR, gap * d * polynomial(d, _DEVIANCE), gap - times_log(k, log_mean - np.log(k)))


def log_poisson(k: Value, mean: Value, log_mean: Value, g: Remainder = whole_remainder) -> Value:
    """`log(mean^k exp(-mean) / k!)`."""
    return -g(k) - _deviance(k, mean - k, log_mean)


def log_binomial(hits: Value, misses: Value, p: Value, log_p: Value, q: Value, log_q: Value,
                 g: Remainder = whole_remainder) -> Value:  # fmt: skip
    """`log(C(hits + misses, hits) p^hits q^misses)`. `q = 1 - p` is given, as it may be too small to work out."""
    n = hits + misses
    gap = misses * p - hits * q  # n p - hits, without the round-off of n p
    deviance = _deviance(hits, gap, np.log(n) + log_p) + _deviance(misses, -gap, np.log(n) + log_q)
    return g(n) - g(hits) - g(misses) - deviance
