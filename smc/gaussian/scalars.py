"""The operations on single entries in which `factored` and `information` are written.

Each has two forms: one for symbols, floats and the marks of `entries`, and an overload for numba's floats.
"""

from __future__ import annotations

import math

import numpy as np
from numba.extending import register_jitable

from smc.compiler import ops
from smc.compiler.ops import Value
from smc.compiler.runtime.native import overload
from smc.gaussian.entries import ONE, ZERO, plain
from smc.model.linear.affine import FINITE_BELOW, INFINITE

_TINY = 1e-290  # a variance below this counts as none, so that its reciprocal cannot overflow
_CANCELLED = 1e-11  # a sum this small beside its last term is taken for 0, where there are infinite variances
_LEAST, _MOST = INFINITE / 2**80, INFINITE * 2**80  # an infinite variance is held between these

_loops = register_jitable(error_model="numpy", fastmath={"contract", "reassoc"})


def _inverse(x: Value, floor: Value) -> Value:
    """`1 / x`, or 0 unless `x` is above `floor`."""
    if x is ZERO or x is ONE:
        return x
    return ops.where(x > plain(floor), ops.reciprocal(x), 0.0)


def _above(x: Value, floor: Value) -> Value:
    return x if x is ZERO else ops.where(plain(x) > plain(floor), plain(x), 0.0)


def _ratio(part: Value, whole: Value, inverse: Value) -> Value:
    """`part / whole`, or 1 where both are 0."""
    return ONE if part is whole else ops.where(plain(whole) > _TINY, plain(part * inverse), 1.0)


def _flushed(total: Value, term: Value) -> Value:
    """A sum, or 0 if it is only the round-off left by its last `term`."""
    if total is term or term is ZERO:
        return total
    return ops.where(abs(plain(total)) <= _CANCELLED * abs(plain(term)), 0.0, plain(total))


def _if_infinite(variance: Value, then: Value, otherwise: Value) -> Value:
    if variance is ZERO or variance is ONE:
        return otherwise
    return ops.where(variance > FINITE_BELOW, plain(then), plain(otherwise))


def _held(variance: Value) -> Value:
    """An infinite variance stays infinite, however long it decays, and does not overflow as it grows."""
    return _if_infinite(variance, np.minimum(np.maximum(plain(variance), _LEAST), _MOST), variance)


def _wrap(angle: Value) -> Value:
    return ops.wrap(plain(angle))


def _log(x: Value) -> Value:
    return np.log(plain(x))


def _zero() -> Value:
    return ZERO


def _one() -> Value:
    return ONE


def _new(shape: int | tuple[int, ...]) -> np.ndarray:
    made = np.empty(shape, object)
    made.fill(ZERO)
    return made


# The same, where every entry is a float.
overload(_inverse)(lambda x, floor: lambda x, floor: 1.0 / x if x > floor else 0.0)
overload(_above)(lambda x, floor: lambda x, floor: x if x > floor else 0.0)
overload(_ratio)(lambda part, whole, inverse: lambda part, whole, inverse: part * inverse if whole > _TINY else 1.0)
overload(_flushed)(lambda total, term: lambda total, term: 0.0 if abs(total) <= _CANCELLED * abs(term) else total)
overload(_if_infinite)(
    lambda variance, then, otherwise: lambda variance, then, otherwise: then if variance > FINITE_BELOW else otherwise
)
overload(_held)(
    lambda variance: lambda variance: min(max(variance, _LEAST), _MOST) if variance > FINITE_BELOW else variance
)
overload(_wrap)(lambda angle: lambda angle: angle - math.tau * np.ceil(angle / math.tau - 0.5))
overload(_log)(lambda x: lambda x: np.log(x))
overload(_zero)(lambda: lambda: 0.0)
overload(_one)(lambda: lambda: 1.0)
overload(_new)(lambda shape: lambda shape: np.zeros(shape))


@_loops
def _plus(total: Value, term: Value, diffuse: bool) -> Value:
    return _flushed(total + term, term) if diffuse else total + term


@_loops
def _minus(total: Value, term: Value, diffuse: bool) -> Value:
    return _flushed(total - term, term) if diffuse else total - term


@_loops
def _dot(a: np.ndarray, b: np.ndarray, count: int, diffuse: bool = False) -> Value:
    total = _zero()
    for k in range(count):
        total = _plus(total, a[k] * b[k], diffuse)
    return total
