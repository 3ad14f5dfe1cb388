"""Tail probabilities and quantiles of the built-in families, which truncating and censoring need.

Both tails are kept as logarithms, `log P(X <= x)` and `log P(X > x)`, so that neither loses its digits far out. A
quantile is given both, and works from the smaller.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from smc.compiler import ops
from smc.compiler.ops import Value, where
from smc.compiler.runtime.lanes import Source
from smc.distributions.continuous import Beta, Exponential, Gamma, Laplace, LogNormal, StudentT, Uniform, Weibull
from smc.distributions.discrete import Bernoulli, Binomial, NegativeBinomial, Poisson
from smc.distributions.elementwise import Elementwise
from smc.distributions.normal import Normal
from smc.errors import UnsupportedError

Pair = tuple[Value, Value]


class _Special:
    """`scipy.special`, imported when it is first needed."""

    def __getattr__(self, name: str) -> Any:
        from scipy import special

        return getattr(special, name)


special = _Special()


class Tails(NamedTuple):
    """Both take a family's parameters after their own arguments. Counts have no quantile; it is searched for."""

    at: Callable[..., Pair]  # of a value within the support
    quantile: Callable[..., Value] | None = None  # of the two tails


def log_complement(log_p: Value) -> Value:
    """`log(1 - p)`."""
    return where(log_p > -math.log(2), np.log(-np.expm1(log_p)), np.log1p(-np.exp(log_p)))


def from_upper(log_q: Value) -> Pair:
    return log_complement(log_q), log_q


def _symmetric(log_tail: Callable[..., Value], distance: Callable[..., Value]) -> Tails:
    """For parameters `(*shapes, loc, scale)`, from the standard form's lower tail and its inverse."""

    def at(value: Value, *parameters: Value) -> Pair:
        *shapes, loc, scale = parameters
        z = where(value == loc, where(scale > 0.0, 0.0, math.inf), (value - loc) * ops.reciprocal(scale))
        small = log_tail(*shapes, -abs(z))
        large = np.log1p(-np.exp(small))
        return where(z < 0.0, small, large), where(z < 0.0, large, small)

    def quantile(log_p: Value, log_q: Value, *parameters: Value) -> Value:
        *shapes, loc, scale = parameters
        z = distance(*shapes, np.minimum(log_p, log_q))
        return where(log_p < log_q, z, -z) * scale + loc

    return Tails(at, quantile)


def _beta_tails(x: Value, rest: Value, a: Value, b: Value) -> Pair:
    return np.log(special.betainc(a, b, x)), np.log(special.betainc(b, a, rest))


def gamma_tails(x: Value, shape: Value) -> Pair:
    return np.log(special.gammainc(shape, x)), np.log(special.gammaincc(shape, x))


def gamma_quantile(log_p: Value, log_q: Value, shape: Value) -> Value:
    return where(log_p < log_q, special.gammaincinv(shape, np.exp(log_p)), special.gammainccinv(shape, np.exp(log_q)))


def _beta_quantile(log_p: Value, log_q: Value, a: Value, b: Value) -> Value:
    lower = log_p < log_q
    share = special.betaincinv(where(lower, a, b), where(lower, b, a), np.exp(np.minimum(log_p, log_q)))
    return where(lower, share, 1.0 - share)


_NORMAL = _symmetric(lambda z: special.log_ndtr(z), lambda log_p: special.ndtri_exp(log_p))

TAILS: dict[type, Tails] = {
    Normal: _NORMAL,
    StudentT: _symmetric(
        lambda df, z: np.log(special.stdtr(df, z)), lambda df, log_p: special.stdtrit(df, np.exp(log_p))
    ),
    Laplace: _symmetric(lambda z: z - math.log(2), lambda log_p: log_p + math.log(2)),
    LogNormal: Tails(
        lambda x, mu, sigma: _NORMAL.at(np.log(x), mu, sigma),
        lambda *args: np.exp(_NORMAL.quantile(*args)),  # type: ignore[misc]
    ),
    Uniform: Tails(
        lambda x, low, high: (np.log((x - low) / (high - low)), np.log((high - x) / (high - low))),
        lambda log_p, _, low, high: np.exp(log_p) * (high - low) + low,
    ),
    Exponential: Tails(lambda x, rate: from_upper(-rate * x), lambda _, log_q, rate: -log_q / rate),
    Weibull: Tails(
        lambda x, shape, scale: from_upper(-np.power(x / scale, shape)),
        lambda _, log_q, shape, scale: np.power(-log_q, 1.0 / shape) * scale,
    ),
    Gamma: Tails(
        lambda x, shape, rate: gamma_tails(x * rate, shape),
        lambda log_p, log_q, shape, rate: gamma_quantile(log_p, log_q, shape) / rate,
    ),
    Beta: Tails(lambda x, a, b: _beta_tails(x, 1.0 - x, a, b), _beta_quantile),
    Bernoulli: Tails(lambda _, p: (np.log1p(-p), np.log(p))),
    Poisson: Tails(lambda k, rate: gamma_tails(rate, k + 1.0)[::-1]),
    Binomial: Tails(lambda k, n, p: _beta_tails(1.0 - p, p, n - k, k + 1.0)),
    NegativeBinomial: Tails(lambda k, mean, r: _beta_tails(r / (r + mean), mean / (r + mean), r, k + 1.0)),
}


def tails_of(law: Elementwise) -> Tails:
    found = law._own_tails() or TAILS.get(type(law))
    if found is None:
        names = ", ".join(sorted(kind.__name__ for kind in TAILS))
        raise UnsupportedError(f"{type(law).__name__} has no known tail probabilities; these have: {names}")
    return found


def log_tails(law: Elementwise, value: Value, *parameters: Value) -> Pair:
    """Of one component, at any value."""
    if isinstance(value, float) and math.isinf(value):
        return (0.0, -math.inf) if value > 0 else (-math.inf, 0.0)
    low, high = law._support(*parameters)
    lower, upper = tails_of(law).at(np.floor(value) if law._is_count else value, *parameters)
    below, above = (value < low) | (value == -math.inf), value >= high
    return where(below, -math.inf, where(above, 0.0, lower)), where(below, 0.0, where(above, -math.inf, upper))


def quantile(source: Source | None, law: Elementwise, log_p: Value, log_q: Value, *parameters: Value) -> Value:
    """The least value whose lower tail reaches p, where p + q = 1. For a count, it needs a `source` to loop with."""
    if (exact := tails_of(law).quantile) is not None:
        return exact(log_p, log_q, *parameters)

    def narrow(_: Value, ends: list[Value]) -> tuple[list[Value], Value]:
        """The answer is above `short`, and at most `enough`. Until that is finite, the trial doubles."""
        short, enough = ends
        trial = where(enough < math.inf, np.floor(0.5 * (short + enough)), 2.0 * abs(short) + np.ceil(abs(mean)) + 1.0)
        lower, upper = log_tails(law, trial, *parameters)
        falls_short = where(log_p < log_q, lower < log_p, upper > log_q)
        short, enough = where(falls_short, trial, short), where(falls_short, enough, trial)
        return [short, enough], (enough - short > 1.0) & (short < 2.0**53)

    assert source is not None
    (low, high), (mean, _) = law._support(*parameters), law._mean_and_variance(*parameters)
    return source.loop(narrow, [source.lift(low - 1.0), source.lift(high)], high > low)[1]
