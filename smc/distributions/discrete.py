"""Distributions of counts and categories. Their values are whole floats."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from smc.compiler import ops
from smc.compiler.ops import Value, where
from smc.compiler.runtime.lanes import Source
from smc.distributions.base import Distribution, components, parameter
from smc.distributions.elementwise import Elementwise
from smc.distributions.internals import DistributionInternals, Flags, Moments
from smc.distributions.saddle_point import log_binomial, log_poisson, real_remainder
from smc.distributions.samplers import binomial, log_of_gamma, poisson
from smc.errors import ParameterError


def if_count(value: Value, density: Value, most: Value = 1e300) -> Value:
    return where((value >= 0.0) & (value <= most) & (np.floor(value) == value), density, -math.inf)


class _Count(Elementwise):
    _is_count = True

    def _trials(self, n: Value) -> None:
        self._require((n >= 0.0) & (n < math.inf) & (np.floor(n) == n), n, "n must be a whole number, not negative")

    def _probability(self, p: Value) -> None:
        self._require((p >= 0.0) & (p <= 1.0), p, "p must lie between 0 and 1")

    def _support(self, *parameters: Value, **_: Value) -> tuple[Value, Value]:
        return 0.0, math.inf


class Bernoulli(_Count):
    """1 with probability `p`, else 0."""

    def __init__(self, p: ArrayLike) -> None:
        super().__init__(p=p)

    def _check(self, p: Value) -> None:
        self._probability(p)

    def _draw_one(self, source: Source, p: Value) -> Value:
        return where(source.uniform() < p, 1.0, 0.0)

    def _log_density(self, value: Value, p: Value) -> Value:
        return where(value == 1.0, np.log(p), where(value == 0.0, np.log1p(-p), -math.inf))

    def _mean_and_variance(self, p: Value) -> tuple[Value, Value]:
        return p, p * (1.0 - p)

    def _support(self, p: Value) -> tuple[Value, Value]:
        return 0.0, 1.0


class Binomial(_Count):
    """The successes in `n` trials of probability `p`."""

    def __init__(self, n: ArrayLike, p: ArrayLike) -> None:
        super().__init__(n=n, p=p)

    def _check(self, n: Value, p: Value) -> None:
        self._trials(n)
        self._probability(p)

    def _draw_one(self, source: Source, n: Value, p: Value) -> Value:
        return binomial(source, n, p)

    def _log_density(self, value: Value, n: Value, p: Value) -> Value:
        return if_count(value, log_binomial(value, n - value, p, np.log(p), 1.0 - p, np.log1p(-p)), n)

    def _mean_and_variance(self, n: Value, p: Value) -> tuple[Value, Value]:
        return n * p, n * p * (1.0 - p)

    def _support(self, n: Value, p: Value) -> tuple[Value, Value]:
        return 0.0, n


class Poisson(_Count):
    """Counts with mean `rate`."""

    def __init__(self, rate: ArrayLike) -> None:
        super().__init__(rate=rate)

    def _check(self, rate: Value) -> None:
        self._positive(rate, "rate", or_zero=True)

    def _draw_one(self, source: Source, rate: Value) -> Value:
        return poisson(source, rate)

    def _log_density(self, value: Value, rate: Value) -> Value:
        return if_count(value, log_poisson(value, rate, np.log(rate)))

    def _mean_and_variance(self, rate: Value) -> tuple[Value, Value]:
        return rate, rate


class NegativeBinomial(_Count):
    """Counts with variance `mean + mean ** 2 / dispersion`; a large dispersion comes near to a Poisson."""

    def __init__(self, mean: ArrayLike, dispersion: ArrayLike) -> None:
        super().__init__(mean=mean, dispersion=dispersion)

    def _check(self, mean: Value, dispersion: Value) -> None:
        self._positive(mean, "mean", or_zero=True)
        self._positive(dispersion, "dispersion")

    def _draw_one(self, source: Source, mean: Value, dispersion: Value) -> Value:
        return poisson(source, np.exp(log_of_gamma(source, dispersion)) * (mean / dispersion))

    def _log_density(self, value: Value, mean: Value, dispersion: Value) -> Value:
        """The chance of `dispersion` misses beside `value` hits, and that the last trial is a miss."""
        whole = mean + dispersion
        p, log_p = mean * ops.reciprocal(whole), np.log(mean) - np.log(whole)
        q, log_q = dispersion * ops.reciprocal(whole), np.log(dispersion) - np.log(whole)
        last = np.log(dispersion) - np.log(value + dispersion)
        return if_count(value, log_binomial(value, dispersion, p, log_p, q, log_q, real_remainder) + last)

    def _mean_and_variance(self, mean: Value, dispersion: Value) -> tuple[Value, Value]:
        return mean, mean + mean * mean / dispersion


class BetaBinomial(_Count):
    """The successes in `n` trials whose common probability is drawn from `Beta(a, b)`."""

    def __init__(self, n: ArrayLike, a: ArrayLike, b: ArrayLike) -> None:
        super().__init__(n=n, a=a, b=b)

    def _check(self, n: Value, a: Value, b: Value) -> None:
        self._trials(n)
        self._positive(a, "a")
        self._positive(b, "b")

    def _draw_one(self, source: Source, n: Value, a: Value, b: Value) -> Value:
        return binomial(source, n, 1.0 / (1.0 + np.exp(log_of_gamma(source, b) - log_of_gamma(source, a))))

    def _log_density(self, value: Value, n: Value, a: Value, b: Value) -> Value:
        """Likelihood times prior over posterior, at the posterior's mean, where none of the three is far out."""
        hits, misses = value + a, (n - value) + b
        p, q = hits / (hits + misses), misses / (hits + misses)
        chances = p, np.log(p), q, np.log(q)
        prior, posterior = (
            log_binomial(s, t, *chances, real_remainder) + np.log(s * t / (s + t)) for s, t in ((a, b), (hits, misses))
        )
        return if_count(value, log_binomial(value, n - value, *chances) + prior - posterior, n)

    def _mean_and_variance(self, n: Value, a: Value, b: Value) -> tuple[Value, Value]:
        return n * a / (a + b), n * a * b * (a + b + n) / ((a + b) ** 2 * (a + b + 1.0))

    def _support(self, n: Value, a: Value, b: Value) -> tuple[Value, Value]:
        return 0.0, n


class Categorical(Distribution):
    """The number `k`, from 0, with probability `p[k]`."""

    size = 1
    _names = ("p",)

    def __init__(self, p: ArrayLike) -> None:
        self.p = parameter(p, self, "p")
        self._internals = _CategoricalInternals(probabilities(components(self.p), "Categorical's p"))


class _CategoricalInternals(DistributionInternals):
    size = 1
    scalar = True

    def __init__(self, shares: list[Value]) -> None:
        self.shares = shares

    def draw(self, source: Source) -> list[Value]:
        ends = list(itertools.accumulate(self.shares))
        u = source.uniform() * ends[-1]  # so that round-off in the sum never picks a share of zero
        return [ops.total(where(u > end, 1.0, 0.0) for end in ends[:-1])]

    def log_density(self, values: Sequence[Value], present: Flags = None, angles: Flags = None) -> Value:
        density = if_count(values[0], np.log(ops.choose(values[0], self.shares)), len(self.shares) - 1.0)
        return density if present is None else where(present[0], density, 0.0)

    def moments(self) -> Moments:
        mean = ops.total(p * k for k, p in enumerate(self.shares))
        return [mean], [[ops.total(p * (k - mean) ** 2 for k, p in enumerate(self.shares))]]

    @property
    def discrete(self) -> list[bool]:
        return [True]

    @property
    def support(self) -> list[tuple[Value, Value]]:
        return [(0.0, len(self.shares) - 1.0)]


def probabilities(shares: list[Value], name: str) -> list[Value]:
    """`shares`, checked to be probabilities that sum to 1."""
    for share in shares:
        ops.require(share >= 0.0, share, ParameterError, f"{name} must not be negative; got {{value}}")
    whole = ops.total(shares)
    ops.require(abs(whole - 1.0) <= 1e-6, whole, ParameterError, f"{name} must sum to 1; the sum is {{value}}")
    return shares
