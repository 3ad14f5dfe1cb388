"""Special functions of the densities, written so that they vectorise."""

from __future__ import annotations

import itertools
import math
import operator
from collections.abc import Sequence

import numpy as np

from smc.compiler import ops
from smc.compiler.ir.operations import VARYING
from smc.compiler.ir.tape import Symbol
from smc.compiler.ops import Value, where

HALF_LOG_TAU = 0.5 * math.log(math.tau)

STIRLING_FROM = 8.0  # where Stirling's series reaches double precision

_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)
_BESSEL_NEAR = [1 / math.factorial(k) ** 2 for k in range(38)]
_BESSEL_FAR = [math.prod((2 * j - 1) ** 2 / (8 * j) for j in range(1, k + 1)) for k in range(22)]
_UNIFORM_BEYOND = 8.5  # the sd at which a wrapped normal is uniform to double precision
_TURNS = 12  # enough either side up to that sd


def polynomial(x: Value, coefficients: Sequence[Value]) -> Value:
    value = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        value = x * value + coefficient
    return value


def stirling_series(inverse: Value) -> Value:
    """`log_gamma(x) - (x - 1/2) log x + x - log sqrt(2 pi)`, given `1 / x`."""
    return inverse * polynomial(inverse * inverse, _STIRLING)


def log_gamma(x: Value) -> Value:
    """For positive `x`. Where it differs between particles, Stirling's series stands in for the C library."""
    if isinstance(x, float):
        return math.lgamma(x) if 0 < x < 1e300 else math.inf
    if type(x) is not Symbol or x.level != VARYING:
        return ops.log_gamma(x)
    small = x < STIRLING_FROM
    product = where(small, math.prod((x + k for k in range(1, 8)), start=x), 1.0)
    z = where(small, x + 8.0, x)
    return (z - 0.5) * np.log(z) - z + HALF_LOG_TAU + stirling_series(1.0 / z) - np.log(product)


def log_rising(x: Value, steps: Value) -> Value:
    """`log_gamma(x + steps) - log_gamma(x)`. For large `x`, where that cancels, by Stirling's series."""
    end = x + steps
    far = (x - 0.5) * np.log1p(steps / x) + steps * (np.log(end) - 1.0) - steps * ops.reciprocal(12.0 * x * end)
    return where(end > steps + 1e4, far, log_gamma(end) - log_gamma(x))


def log_scaled_bessel(x: Value) -> Value:
    """`log(I0(x)) - x` for `x >= 0`."""
    near, far = np.minimum(x, 20.0), np.maximum(x, 20.0)
    by_series = np.log(polynomial(0.25 * near * near, _BESSEL_NEAR)) - near
    return where(x < 20.0, by_series, np.log(polynomial(1.0 / far, _BESSEL_FAR) / np.sqrt(math.tau * far)))


def times_log(count: Value, log: Value) -> Value:
    """`count * log`, and 0 where the count is 0 although the logarithm is infinite."""
    if type(log) is Symbol and type(count) is not Symbol:
        count = log.tape.number(np.float64(count))
    return where(count == 0, 0.0, count * log)


def log_normal_density(value: Value, mean: Value, sd: Value) -> Value:
    z = (value - mean) * (ops.reciprocal(sd) * math.sqrt(0.5))
    return or_point_mass(-HALF_LOG_TAU - np.log(sd) - z * z, sd, value, mean)


def log_wrapped_normal_density(value: Value, mean: Value, sd: Value) -> Value:
    """The nearest image's density, times a series for the images either side of it."""
    gap, held = abs(ops.wrap(value - mean)), np.minimum(sd, _UNIFORM_BEYOND)
    rate = math.tau * ops.reciprocal(held * held)
    ratios = itertools.accumulate([np.exp(rate * -math.tau)] * (_TURNS - 1), operator.mul)
    shares = [1.0, *itertools.accumulate(ratios, operator.mul)]  # exp(-pi k (k - 1) rate)
    sides = [np.exp((side - math.pi) * rate) for side in (gap, -gap)]
    images = ops.total(side * polynomial(side, shares) for side in sides)
    density = np.log(images + 1.0) - gap * gap * (rate / (2 * math.tau)) - (np.log(held) + HALF_LOG_TAU)
    return or_point_mass(density, sd, gap + math.pi, math.pi)


def or_point_mass(density: Value, spread: Value, value: Value, at: Value) -> Value:
    """`density`, or that of a point mass where the spread is 0."""
    if ops.is_exponential(spread) or (isinstance(spread, float) and spread > 0):
        return density
    return where(spread == 0, point_mass(value, at), density)


def point_mass(value: Value, at: Value, scale: Value = 0.0) -> Value:
    """Log mass 0 where `value` is `at`, to within the round-off between two ways of computing it."""
    return where(abs(value - at) <= 1e-11 * (abs(at) + scale) + 1e-14, 0.0, -math.inf)
