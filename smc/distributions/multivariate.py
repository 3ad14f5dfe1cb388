"""Distributions of vectors whose components depend on each other: shares of a whole, and the multivariate t."""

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
from smc.distributions.discrete import if_count, probabilities
from smc.distributions.internals import DistributionInternals, Flags, Moments, count
from smc.distributions.normal import NormalInternals, covariance
from smc.distributions.saddle_point import log_binomial
from smc.distributions.samplers import binomial, log_of_gamma
from smc.distributions.special import log_gamma, log_rising, times_log
from smc.errors import ParameterError


def _one_number(value: ArrayLike, owner: Distribution, name: str) -> Value:
    number = parameter(value, owner, name)
    if np.size(number) != 1:
        raise ParameterError(f"{type(owner).__name__}'s {name} must be one number; got {np.size(number)}")
    return components(number)[0]


def _check(ok: Value, value: Value, owner: Distribution, rule: str) -> None:
    ops.require(ok, value, ParameterError, f"{type(owner).__name__}'s {rule}; got {{value}}")


def _trials(n: ArrayLike, owner: Distribution) -> Value:
    n = _one_number(n, owner, "n")
    _check((n >= 0.0) & (n < math.inf) & (np.floor(n) == n), n, owner, "n must be a whole number, not negative")
    return n


class Multinomial(Distribution):
    """How many of `n` trials fall in each category, whose probabilities are `p`."""

    _names = ("n", "p")

    def __init__(self, n: ArrayLike, p: ArrayLike) -> None:
        self.n, self.p = _trials(n, self), parameter(p, self, "p")
        self._internals = _Shares(self.n, probabilities(components(self.p), "Multinomial's p"), None)
        self.size = self.internals.size


class EulerMultinomial(Distribution):
    """How many of `n` individuals leave by each of several competing routes, at these `rates`, in a time `dt`.

    With R the sum of the rates, one leaves by route k with probability (1 - exp(-R dt)) rates[k] / R, and otherwise
    stays (Breto, He, Ionides and King, 2009). So the counts never add up to more than `n`.
    """

    _names = ("n", "rates", "dt")

    def __init__(self, n: ArrayLike, rates: ArrayLike, dt: ArrayLike) -> None:
        self.n, self.rates, self.dt = _trials(n, self), parameter(rates, self, "rates"), _one_number(dt, self, "dt")
        for name, value in (("dt", self.dt), *(("rates", rate) for rate in components(self.rates))):
            _check((value >= 0.0) & (value < math.inf), value, self, f"{name} must be finite and not negative")
        total = ops.total(components(self.rates))
        each = -np.expm1(-total * self.dt) * ops.reciprocal(where(total > 0.0, total, 1.0))
        self._internals = _Shares(self.n, [rate * each for rate in components(self.rates)], np.exp(-total * self.dt))
        self._internals.scalar = not isinstance(self.rates, np.ndarray)
        self.size = self.internals.size


class _Shares(DistributionInternals):
    """Counts as a chain of binomials, each of the trials that are left. `rest` is the chance of no category."""

    def __init__(self, n: Value, shares: list[Value], rest: Value | None) -> None:
        self.n, self.shares, self.rest = n, shares, rest
        self.size = len(shares)

    def _beyond(self, present: Flags = None) -> list[Value]:
        """For each category, the chance of a later one or of none; categories that are not present count as none."""
        seen = self.shares if present is None else list(map(where, present, self.shares, [0.0] * self.size))
        unseen = [] if present is None else list(map(where, present, [0.0] * self.size, self.shares))
        rest = ops.total([0.0 if self.rest is None else self.rest, *unseen])
        return list(itertools.accumulate(seen[:0:-1], initial=rest))[::-1]

    def draw(self, source: Source) -> list[Value]:
        left, counts = self.n, []
        for k, (share, beyond) in enumerate(zip(self.shares, self._beyond(), strict=True)):
            is_last = self.rest is None and k == self.size - 1
            chance = where(share > 0.0, share * ops.reciprocal(share + beyond), 0.0)
            counts.append(left if is_last else binomial(source, left, chance))
            left = left - counts[-1]
        return counts

    def log_density(self, values: Sequence[Value], present: Flags = None, angles: Flags = None) -> Value:
        left, terms = self.n, []
        for k, (value, share, beyond) in enumerate(zip(values, self.shares, self._beyond(present), strict=True)):
            scale = ops.reciprocal(where(share + beyond > 0.0, share + beyond, 1.0))
            p, q = share * scale, where(share > 0.0, beyond * scale, 1.0)
            term = if_count(value, log_binomial(value, left - value, p, np.log(p), q, np.log(q)), left)
            terms.append(term if present is None else where(present[k], term, 0.0))
            left = left - (value if present is None else where(present[k], value, 0.0))
        return ops.total(terms)

    def moments(self) -> Moments:
        cov = [[self.n * p * ((i == j) - q) for j, q in enumerate(self.shares)] for i, p in enumerate(self.shares)]
        return [self.n * p for p in self.shares], cov

    @property
    def discrete(self) -> list[bool]:
        return [True] * self.size

    @property
    def support(self) -> list[tuple[Value, Value]]:
        return [(0.0, self.n)] * self.size


class Dirichlet(Distribution):
    """Shares that sum to 1, with means `alpha / sum(alpha)`. The density is that of all but the last share."""

    _names = ("alpha",)

    def __init__(self, alpha: ArrayLike) -> None:
        self.alpha = parameter(alpha, self, "alpha")
        self.size = np.size(self.alpha)
        if self.size < 2:
            raise ParameterError("Dirichlet's alpha must have two components or more")
        for value in components(self.alpha):
            _check((value > 0.0) & (value < math.inf), value, self, "alpha must be finite and positive")
        self._internals = _DirichletInternals(components(self.alpha))


class _DirichletInternals(DistributionInternals):
    singular = True

    def __init__(self, alpha: list[Value]) -> None:
        self.alpha, self.size = alpha, len(alpha)

    def draw(self, source: Source) -> list[Value]:
        logs = [log_of_gamma(source, shape) for shape in self.alpha]
        whole = ops.log_sum_exp(logs)
        return [np.maximum(np.exp(log - whole), 2.0**-1022) for log in logs]

    def log_density(self, values: Sequence[Value], present: Flags = None, angles: Flags = None) -> Value:
        """The shares that are missing count as one, whose parameter is the sum of theirs."""
        flags = [True] * self.size if present is None else present
        pairs = list(zip(flags, values, self.alpha, strict=True))
        rest = 1.0 - ops.total(where(there, value, 0.0) for there, value, _ in pairs)
        lumped = ops.total(where(there, 0.0, shape) for there, _, shape in pairs)
        last = where(lumped > 0.0, self._term(rest, lumped), where(abs(rest) <= 1e-9, 0.0, -math.inf))
        terms = [where(there, self._term(value, shape), 0.0) for there, value, shape in pairs]
        return ops.total([log_gamma(ops.total(self.alpha)), last, *terms])

    @staticmethod
    def _term(share: Value, shape: Value) -> Value:
        return where(share >= 0.0, times_log(shape - 1.0, np.log(share)) - log_gamma(shape), -math.inf)

    def moments(self) -> Moments:
        whole = ops.total(self.alpha)
        mean = [shape / whole for shape in self.alpha]
        return mean, [[p * ((i == j) - q) / (whole + 1.0) for j, q in enumerate(mean)] for i, p in enumerate(mean)]

    def flat_directions(self, values: Sequence[Value], angles: Flags = None) -> Value:
        return 1.0

    @property
    def support(self) -> list[tuple[Value, Value]]:
        return [(0.0, 1.0)] * self.size


class MultivariateStudentT(Distribution):
    """A vector with heavy tails, whose components are outliers together. `scale` is a `(d, d)` matrix.

    It is `loc + z / sqrt(w)`, for `z ~ MultivariateNormal(0, scale)` and `w ~ Gamma(df / 2, df / 2)`.
    """

    _names = ("df", "loc", "scale")

    def __init__(self, df: ArrayLike, loc: ArrayLike, scale: ArrayLike) -> None:
        self.df, self.loc = _one_number(df, self, "df"), parameter(loc, self, "loc")
        self.scale = covariance(scale, "MultivariateStudentT's scale")
        self.size = len(self.scale)
        _check((self.df > 0.0) & (self.df < math.inf), self.df, self, "df must be finite and positive")
        centre = components(self.loc) if isinstance(self.loc, np.ndarray) else [self.loc] * self.size
        if len(centre) != self.size:
            raise ParameterError(f"MultivariateStudentT's loc has size {len(centre)} but scale is {self.scale.shape}")
        self._internals = _StudentInternals(self.df, centre, NormalInternals([0.0] * self.size, self.scale.tolist()))
        ops.require(np.logical_not(self._internals.noise.singular), 0.0, ParameterError,
                    "MultivariateStudentT's scale must not be singular")  # fmt: skip


class _StudentInternals(DistributionInternals):
    def __init__(self, df: Value, centre: list[Value], noise: NormalInternals) -> None:
        self.df, self.centre, self.noise = df, centre, noise
        self.size = len(centre)

    def draw(self, source: Source) -> list[Value]:
        stretch = np.exp(-0.5 * log_of_gamma(source, 0.5 * self.df)) * np.sqrt(0.5 * self.df)
        return [z * stretch + mean for z, mean in zip(self.noise.draw(source), self.centre, strict=True)]

    def log_density(self, values: Sequence[Value], present: Flags = None, angles: Flags = None) -> Value:
        """An angle counts at its image nearest to `loc`."""
        gaps = [value - mean for value, mean in zip(values, self.centre, strict=True)]
        gaps = [ops.wrap(gap) if angles and angles[k] else gap for k, gap in enumerate(gaps)]
        size = float(self.size) if present is None else count(present)
        peak = self.noise.log_density([0.0] * self.size, present)
        squares = 2.0 * (peak - self.noise.log_density(gaps, present))
        constant = peak + log_rising(0.5 * self.df, 0.5 * size) - 0.5 * size * np.log(0.5 * self.df)
        return constant - 0.5 * (self.df + size) * np.log1p(squares / self.df)

    def moments(self) -> Moments:
        widening = where(self.df > 2.0, self.df * ops.reciprocal(self.df - 2.0), 3.0)
        return list(self.centre), [[entry * widening for entry in row] for row in self.noise.covariance]
