"""Distributions held between limits: by drawing again (truncated), or by stopping at the limit (censored)."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from smc.compiler import ops
from smc.compiler.ops import Value, where
from smc.compiler.runtime.lanes import Source
from smc.distributions import tails
from smc.distributions.base import Distribution, as_distribution
from smc.distributions.elementwise import Elementwise
from smc.distributions.normal import Normal
from smc.distributions.special import HALF_LOG_TAU
from smc.distributions.tails import Pair, Tails, log_complement, log_tails
from smc.errors import ParameterError


class Derived(Elementwise):
    """A family made from another, `law`, whose parameters follow its own two."""

    def __init__(self, law: Distribution, **own: ArrayLike) -> None:
        inner = as_distribution(law)
        if not isinstance(inner, Elementwise):
            raise ParameterError(f"{type(self).__name__} takes a distribution such as Normal(0, 1); got {law!r:.80}")
        self.law = inner
        self._is_count = inner._is_count
        super().__init__(
            **own, **{f"law's {name}": value for name, value in zip(inner._names, inner._values, strict=True)}
        )

    def _is_like(self, other: Distribution) -> bool:
        return super()._is_like(other) and self.law._is_like(other.law)  # type: ignore[attr-defined]

    def __repr__(self) -> str:
        own = (
            f"{name}={np.asarray(value).tolist()!r}" for name, value in zip(self._names[:2], self._values, strict=False)
        )
        return f"{type(self).__name__}({self.law!r}, {', '.join(own)})"


class _Limited(Derived):
    def __init__(self, law: Distribution, low: ArrayLike | None = None, high: ArrayLike | None = None) -> None:
        super().__init__(law, low=-math.inf if low is None else low, high=math.inf if high is None else high)
        tails.tails_of(self.law)

    def _check(self, low: Value, high: Value, *_: Value) -> None:
        self._require((low <= high) if self._is_count else (low < high), low, "low must be below its high")

    def _before(self, limit: Value, *parameters: Value) -> Pair:
        """The log probabilities of a value below `limit`, and of any other."""
        return log_tails(self.law, np.ceil(limit) - 1.0 if self._is_count else limit, *parameters)

    def _support(self, low: Value, high: Value, *parameters: Value) -> tuple[Value, Value]:
        least, most = self.law._support(*parameters)
        return np.minimum(np.maximum(low, least), high), np.maximum(np.minimum(high, most), low)

    def _roughly(self, low: Value, high: Value, *parameters: Value) -> tuple[Value, Value]:
        """A centre and a squared scale, where the exact moments are not known."""
        mean, variance = self.law._mean_and_variance(*parameters)
        return np.minimum(np.maximum(mean, low), high), np.minimum(variance, 0.25 * (high - low) ** 2)


def _between(start: Pair, end: Pair) -> Value:
    """The log probability between two points, from their tails on the side where those are small."""
    near, far = where(start[0] < start[1], end[0], start[1]), where(start[0] < start[1], start[0], end[1])
    return where(near > far, near + log_complement(far - near), -math.inf)


def _normal_moments(low: Value, high: Value, mean: Value, sd: Value, log_mass: Value) -> tuple[Value, Value]:
    """Of a truncated normal."""
    heights, products = [], []
    for limit in (low, high):
        z = (limit - mean) * ops.reciprocal(sd)
        heights.append(np.exp(-0.5 * z * z - HALF_LOG_TAU - log_mass))
        products.append(where(ops.is_finite(z), z * heights[-1], 0.0))
    shift = heights[0] - heights[1]
    return mean + sd * shift, sd * sd * np.maximum(1.0 + products[0] - products[1] - shift * shift, 0.0)


class Truncated(_Limited):
    """`law`, given that each component lies from `low` to `high`, both included. It is drawn by inversion."""

    def _ends(self, low: Value, high: Value, *parameters: Value) -> tuple[Pair, Pair, Value]:
        start, end = self._before(low, *parameters), log_tails(self.law, high, *parameters)
        log_mass = _between(start, end)
        self._require(log_mass > -math.inf, low, "limits leave its law no probability that a float can hold, from low")
        return start, end, log_mass

    def _draw_one(self, source: Source, *parameters: Value) -> Value:
        u = source.uniform()
        return self._quantile(np.log(u), np.log1p(-u), *parameters, source=source)

    def _quantile(
        self, log_p: Value, log_q: Value, low: Value, high: Value, *parameters: Value, source: Source | None = None
    ) -> Value:
        start, end, log_mass = self._ends(low, high, *parameters)
        lower, upper = np.logaddexp(start[0], log_p + log_mass), np.logaddexp(end[1], log_q + log_mass)
        value = tails.quantile(source, self.law, np.minimum(lower, 0.0), np.minimum(upper, 0.0), *parameters)
        low, high = (np.ceil(low), np.floor(high)) if self._is_count else (low, high)
        return np.minimum(np.maximum(value, low), high)

    def _log_density(self, value: Value, low: Value, high: Value, *parameters: Value) -> Value:
        density = self.law._log_density(value, *parameters) - self._ends(low, high, *parameters)[2]
        return where((value < low) | (value > high), -math.inf, density)

    def _mean_and_variance(self, *parameters: Value) -> tuple[Value, Value]:
        if type(self.law) is Normal:
            return _normal_moments(*parameters, self._ends(*parameters)[2])  # type: ignore[call-arg]
        return self._roughly(*parameters)

    def _own_tails(self) -> Tails:
        def at(value: Value, low: Value, high: Value, *parameters: Value) -> Pair:
            start, end, log_mass = self._ends(low, high, *parameters)
            here = log_tails(self.law, value, *parameters)
            return _between(start, here) - log_mass, _between(here, end) - log_mass

        return Tails(at, None if self._is_count else self._quantile)


class Censored(_Limited):
    """A draw from `law`, moved to `low` if it is below that and to `high` if above, as by a sensor that saturates.

    At a limit, `logpdf` is the log of all the probability that was moved there.
    """

    def _draw_one(self, source: Source, low: Value, high: Value, *parameters: Value) -> Value:
        return np.minimum(np.maximum(self.law._draw_one(source, *parameters), low), high)

    def _log_density(self, value: Value, low: Value, high: Value, *parameters: Value) -> Value:
        density = where(value == high, self._before(high, *parameters)[1], self.law._log_density(value, *parameters))
        density = where(value == low, where(low == high, 0.0, log_tails(self.law, low, *parameters)[0]), density)
        return where((value < low) | (value > high), -math.inf, density)

    def _mean_and_variance(self, low: Value, high: Value, *parameters: Value) -> tuple[Value, Value]:
        if type(self.law) is not Normal:
            return self._roughly(low, high, *parameters)
        start, end = self._before(low, *parameters), log_tails(self.law, high, *parameters)
        inside = _between(start, end)
        centre, spread = _normal_moments(low, high, *parameters, inside)  # type: ignore[call-arg]
        parts = [(np.exp(start[0]), low, 0.0), (np.exp(end[1]), high, 0.0), (np.exp(inside), centre, spread)]
        mean = ops.total(where(share > 0.0, share * at, 0.0) for share, at, _ in parts)
        return mean, ops.total(where(share > 0.0, share * ((at - mean) ** 2 + own), 0.0) for share, at, own in parts)

    def _is_atom(self, value: Value | None, low: Value, high: Value, *_: Value) -> Value:
        return not self._is_count and (True if value is None else (value == low) | (value == high))
