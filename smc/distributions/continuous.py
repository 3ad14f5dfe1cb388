"""Distributions on the line and on parts of it."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from smc.compiler import ops
from smc.compiler.ops import Value, where
from smc.compiler.runtime.lanes import Source
from smc.distributions.elementwise import Elementwise
from smc.distributions.saddle_point import log_binomial, log_poisson, real_remainder
from smc.distributions.samplers import log_of_gamma
from smc.distributions.special import log_gamma, log_normal_density, log_rising, point_mass, times_log

_TINY, _BELOW_ONE = 2.0**-1022, 1 - 2.0**-53  # draws are held within these, where their own density is finite
_WIDEST_T = 5.0  # the scale beyond which a wrapped Student's t counts as no wider; it is all but uniform


class StudentT(Elementwise):
    """Student's t with `df` degrees of freedom: a normal with heavy tails, for sensors with outliers."""

    def __init__(self, df: ArrayLike, loc: ArrayLike, scale: ArrayLike) -> None:
        super().__init__(df=df, loc=loc, scale=scale)

    def _check(self, df: Value, loc: Value, scale: Value) -> None:
        self._positive(df, "df")
        self._finite(loc, "loc")
        self._positive(scale, "scale")

    def _draw_one(self, source: Source, df: Value, loc: Value, scale: Value) -> Value:
        return source.normal() * np.exp(-0.5 * log_of_gamma(source, 0.5 * df)) * (scale * np.sqrt(0.5 * df)) + loc

    def _log_density(self, value: Value, df: Value, loc: Value, scale: Value) -> Value:
        z = (value - loc) * (ops.reciprocal(scale) / np.sqrt(df))
        constant = log_rising(0.5 * df, 0.5) - 0.5 * np.log(math.pi * df) - np.log(scale)
        return np.log1p(z * z) * (-0.5 * df - 0.5) + constant

    def _log_wrapped_density(self, value: Value, df: Value, loc: Value, scale: Value) -> Value:
        """The three nearest images, and the mass beyond them spread evenly."""
        gap, scale = ops.wrap(value - loc), np.minimum(scale, _WIDEST_T)
        terms = [self._log_density(gap + turn * math.tau, df, 0.0, scale) for turn in (-1, 0, 1)]
        edge = 3 * math.pi
        beyond = self._log_density(edge, df, 0.0, scale) + np.log(_mills_ratio(edge / scale, df) * (scale / math.pi))
        return ops.log_sum_exp([*terms, beyond])

    def _mean_and_variance(self, df: Value, loc: Value, scale: Value) -> tuple[Value, Value]:
        return loc, scale * scale * where(df > 2.0, df * ops.reciprocal(df - 2.0), 3.0)


def _mills_ratio(t: Value, df: Value) -> Value:
    """Student's P(T > t) over the density at t, for t above about 2, by Gauss's continued fraction."""
    fraction = 1.0
    for k in range(6, 0, -1):
        fraction = 1.0 + k * (df + (k - 1)) / (df + (2 * k - 2)) * (df / (df + 2 * k)) / (t * t * fraction)
    return (1.0 / t + t / df) / fraction


class Laplace(Elementwise):
    """Density `exp(-|x - loc| / scale) / (2 scale)`."""

    def __init__(self, loc: ArrayLike, scale: ArrayLike) -> None:
        super().__init__(loc=loc, scale=scale)

    def _check(self, loc: Value, scale: Value) -> None:
        self._finite(loc, "loc")
        self._positive(scale, "scale")

    def _draw_one(self, source: Source, loc: Value, scale: Value) -> Value:
        u = source.uniform()
        return np.copysign(np.log(2.0 * np.minimum(u, 1.0 - u)), u - 0.5) * scale + loc

    def _log_density(self, value: Value, loc: Value, scale: Value) -> Value:
        return -abs(value - loc) * ops.reciprocal(scale) - (np.log(scale) + math.log(2))

    def _log_wrapped_density(self, value: Value, loc: Value, scale: Value) -> Value:
        """The images on each side form a geometric series."""
        gap, rate = abs(ops.wrap(value - loc)), ops.reciprocal(scale)
        images = np.log1p(np.exp((2.0 * gap - math.tau) * rate)) - np.log(-np.expm1(-math.tau * rate))
        return self._log_density(gap, 0.0, scale) + images

    def _mean_and_variance(self, loc: Value, scale: Value) -> tuple[Value, Value]:
        return loc, 2.0 * scale * scale


class Uniform(Elementwise):
    """Uniform between `low` and `high`."""

    def __init__(self, low: ArrayLike, high: ArrayLike) -> None:
        super().__init__(low=low, high=high)

    def _check(self, low: Value, high: Value) -> None:
        self._positive(high - low, "high - low")

    def _draw_one(self, source: Source, low: Value, high: Value) -> Value:
        return source.uniform() * (high - low) + low

    def _log_density(self, value: Value, low: Value, high: Value) -> Value:
        return where((value >= low) & (value <= high), -np.log(high - low), -math.inf)

    def _log_wrapped_density(self, value: Value, low: Value, high: Value) -> Value:
        images = np.floor((high - value) / math.tau) + np.floor((value - low) / math.tau) + 1.0
        return np.log(np.maximum(images, 0.0) / (high - low))

    def _mean_and_variance(self, low: Value, high: Value) -> tuple[Value, Value]:
        return 0.5 * (low + high), (high - low) ** 2 / 12

    def _support(self, low: Value, high: Value) -> tuple[Value, Value]:
        return low, high


class _Positive(Elementwise):
    def _support(self, *parameters: Value, **_: Value) -> tuple[Value, Value]:
        return 0.0, math.inf


class LogNormal(_Positive):
    """The exponential of a `Normal(mu, sigma)`."""

    def __init__(self, mu: ArrayLike, sigma: ArrayLike) -> None:
        super().__init__(mu=mu, sigma=sigma)

    def _check(self, mu: Value, sigma: Value) -> None:
        self._finite(mu, "mu")
        self._positive(sigma, "sigma")

    def _draw_one(self, source: Source, mu: Value, sigma: Value) -> Value:
        return np.exp(source.normal() * sigma + mu)

    def _log_density(self, value: Value, mu: Value, sigma: Value) -> Value:
        log = np.log(value)
        return where(value <= 0.0, -math.inf, log_normal_density(log, mu, sigma) - log)

    def _mean_and_variance(self, mu: Value, sigma: Value) -> tuple[Value, Value]:
        mean = np.exp(mu + 0.5 * sigma * sigma)
        return mean, np.expm1(sigma * sigma) * mean * mean


class Exponential(_Positive):
    """Mean `1 / rate`."""

    def __init__(self, rate: ArrayLike) -> None:
        super().__init__(rate=rate)

    def _check(self, rate: Value) -> None:
        self._positive(rate, "rate")

    def _draw_one(self, source: Source, rate: Value) -> Value:
        return np.log(source.uniform()) * -ops.reciprocal(rate)

    def _log_density(self, value: Value, rate: Value) -> Value:
        return where(value < 0.0, -math.inf, np.log(rate) - value * rate)

    def _mean_and_variance(self, rate: Value) -> tuple[Value, Value]:
        return 1.0 / rate, 1.0 / (rate * rate)


def _at_end(shape: Value, log_height: Value) -> Value:
    """The log of `height * x ** (shape - 1)` at x = 0."""
    return times_log(shape - 1.0, -math.inf) + log_height


class Gamma(_Positive):
    """Mean `shape / rate`."""

    def __init__(self, shape: ArrayLike, rate: ArrayLike) -> None:
        super().__init__(shape=shape, rate=rate)

    def _check(self, shape: Value, rate: Value) -> None:
        self._positive(shape, "shape")
        self._positive(rate, "rate")

    def _draw_one(self, source: Source, shape: Value, rate: Value) -> Value:
        return np.maximum(np.exp(log_of_gamma(source, shape) - np.log(rate)), _TINY)

    def _log_density(self, value: Value, shape: Value, rate: Value) -> Value:
        log_value, log_rate = np.log(value), np.log(rate)
        density = log_poisson(shape, value * rate, log_value + log_rate, real_remainder) + np.log(shape) - log_value
        density = where(value == 0.0, _at_end(shape, log_rate), density)
        return where((value < 0.0) | (value == math.inf), -math.inf, density)

    def _mean_and_variance(self, shape: Value, rate: Value) -> tuple[Value, Value]:
        return shape / rate, shape / (rate * rate)


class Weibull(_Positive):
    """Lifetimes with `P(X > x) = exp(-(x / scale) ** shape)`."""

    def __init__(self, shape: ArrayLike, scale: ArrayLike) -> None:
        super().__init__(shape=shape, scale=scale)

    def _check(self, shape: Value, scale: Value) -> None:
        self._positive(shape, "shape")
        self._positive(scale, "scale")

    def _draw_one(self, source: Source, shape: Value, scale: Value) -> Value:
        return np.maximum(np.exp(np.log(-np.log(source.uniform())) / shape) * scale, _TINY)

    def _log_density(self, value: Value, shape: Value, scale: Value) -> Value:
        log = np.log(value / scale)
        density = np.log(shape / scale) + times_log(shape - 1.0, log) - np.exp(shape * log)
        return where((value < 0.0) | (value == math.inf), -math.inf, density)

    def _mean_and_variance(self, shape: Value, scale: Value) -> tuple[Value, Value]:
        first, second = log_gamma(1.0 + 1.0 / shape), log_gamma(1.0 + 2.0 / shape)
        mean = scale * np.exp(first)
        return mean, mean * mean * np.expm1(second - 2.0 * first)


class Beta(Elementwise):
    """On (0, 1), with mean `a / (a + b)`."""

    def __init__(self, a: ArrayLike, b: ArrayLike) -> None:
        super().__init__(a=a, b=b)

    def _check(self, a: Value, b: Value) -> None:
        self._positive(a, "a")
        self._positive(b, "b")

    def _draw_one(self, source: Source, a: Value, b: Value) -> Value:
        share = 1.0 / (1.0 + np.exp(log_of_gamma(source, b) - log_of_gamma(source, a)))
        return np.minimum(np.maximum(share, _TINY), _BELOW_ONE)

    def _log_density(self, value: Value, a: Value, b: Value) -> Value:
        log_value, log_rest = np.log(value), np.log1p(-value)
        density = log_binomial(a, b, value, log_value, 1.0 - value, log_rest, real_remainder) - log_value - log_rest
        density = density + (np.log(a) + np.log(b) - np.log(a + b))
        density = where(value == 0.0, _at_end(a, np.log(b)), where(value == 1.0, _at_end(b, np.log(a)), density))
        return where((value < 0.0) | (value > 1.0), -math.inf, density)

    def _mean_and_variance(self, a: Value, b: Value) -> tuple[Value, Value]:
        return a / (a + b), a * b / ((a + b) ** 2 * (a + b + 1.0))

    def _support(self, a: Value, b: Value) -> tuple[Value, Value]:
        return 0.0, 1.0


class Dirac(Elementwise):
    """Exactly `value`. Its `logpdf` is 0 there and -inf elsewhere."""

    value: Value
    _is_normal = True
    _is_certain = True

    def __init__(self, value: ArrayLike) -> None:
        super().__init__(value=value)

    def _check(self, at: Value) -> None:
        self._finite(at, "value")

    def _draw_one(self, source: Source, at: Value) -> Value:
        return at

    def _log_density(self, value: Value, at: Value) -> Value:
        return point_mass(value, at)

    def _log_wrapped_density(self, value: Value, at: Value) -> Value:
        return point_mass(ops.wrap(value - at), 0.0, math.pi)

    def _mean_and_variance(self, at: Value) -> tuple[Value, Value]:
        return at, 0.0

    def _support(self, at: Value) -> tuple[Value, Value]:
        return at, at

    def _is_point(self, at: Value) -> Value:
        return True
