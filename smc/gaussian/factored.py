"""The Kalman step, written once, as loops that unroll when run on symbols and that numba compiles for large states.

A covariance is held as `lower @ diag(scales) @ lower.T`, with `lower` unit lower triangular, and no scale is ever
found by subtraction. So it stays symmetric and positive semi-definite whatever the round-off. The move is
Thornton's weighted Gram-Schmidt and the update is Bierman's (Factorization Methods for Discrete Sequential
Estimation, 1977). Arrays hold floats under numba, and otherwise symbols, floats and the marks of `kalman_entries`.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numba.extending import overload, register_jitable

from smc.compiler import ops
from smc.compiler.frontend.linalg import SINGULAR
from smc.compiler.ops import Value
from smc.gaussian.entries import ONE, ZERO, plain

_TINY = 1e-290  # a variance below this counts as none, so that its reciprocal cannot overflow
_ROUND_OFF = 1e-26  # of the variance before cancellation: what is left of it where the true value is 0
_LOG_TAU = math.log(math.tau)

_loops = register_jitable(error_model="numpy", fastmath={"contract", "reassoc"})


class Belief(NamedTuple):
    """A Gaussian: `mean`, `(d,)`, and the factors of its covariance, `(d, d)` and `(d,)`."""

    mean: Any
    lower: Any
    scales: Any


class Move(NamedTuple):
    """`matrix @ x + offset + mixing @ w`, for independent noises `w` of those `variances`."""

    matrix: Any
    offset: Any
    mixing: Any
    variances: Any
    angles: Any


class Sensor(NamedTuple):
    """An observation: `error` takes a state to its observation less the one that was seen.

    `white` is `error.mixing^-1 @ error.matrix`. `count` components were seen; the others have no effect.
    """

    error: Move
    white: Any
    count: Value  # type: ignore[assignment]


def _inverse(x: Value, floor: Value) -> Value:
    """`1 / x`, or 0 unless `x` is above `floor`."""
    if x is ZERO or x is ONE:
        return x
    return ops.where(x > plain(floor), ops.reciprocal(x), 0.0)


def _above(x: Value, floor: Value) -> Value:
    return x if x is ZERO else ops.where(plain(x) > plain(floor), plain(x), 0.0)


def _share(part: Value, whole: Value, inverse: Value) -> Value:
    """`part / whole`, or 1 where both are 0."""
    return ONE if part is whole else ops.where(plain(whole) > _TINY, plain(part * inverse), 1.0)


def _wrap(angle: Value) -> Value:
    return ops.wrap(plain(angle))


def _log(x: Value) -> Value:
    return np.log(plain(x))


def _zero() -> Value:
    return ZERO


def _one() -> Value:
    return ONE


def _new(shape: Any) -> np.ndarray:
    made = np.empty(shape, object)
    made.fill(ZERO)
    return made


# The same, where every entry is a float.
overload(_inverse)(lambda x, floor: lambda x, floor: 1.0 / x if x > floor else 0.0)
overload(_above)(lambda x, floor: lambda x, floor: x if x > floor else 0.0)
overload(_share)(lambda part, whole, inverse: lambda part, whole, inverse: part * inverse if whole > _TINY else 1.0)
overload(_wrap)(lambda angle: lambda angle: angle - math.tau * np.ceil(angle / math.tau - 0.5))
overload(_log)(lambda x: lambda x: np.log(x))
overload(_zero)(lambda: lambda: 0.0)
overload(_one)(lambda: lambda: 1.0)
overload(_new)(lambda shape: lambda shape: np.zeros(shape))


@_loops
def factorise(cov: Any) -> tuple[Any, Any, Any]:
    """`lower` and `scales` of a covariance, which may be singular; then margins, of which none may be negative."""
    size = len(cov)
    lower, scales, margins = _new((size, size)), _new(size), _new(size)
    for j in range(size):
        pivot = cov[j, j]
        for k in range(j):
            pivot = pivot - lower[j, k] * scales[k] * lower[j, k]
        floor = SINGULAR * cov[j, j] + _TINY
        lower[j, j], scales[j], margins[j] = _one(), _above(pivot, floor), pivot + 1e-6 * cov[j, j]
        inverse = _inverse(pivot, floor)
        for i in range(j + 1, size):
            rest = cov[i, j]
            for k in range(j):
                rest = rest - lower[j, k] * scales[k] * lower[i, k]
            lower[i, j] = rest * inverse
    return lower, scales, margins


@_loops
def expand(lower: Any, scales: Any) -> Any:
    """The covariance that the factors stand for."""
    size = len(scales)
    cov, weighted = _new((size, size)), _new(size)
    for j in range(size):
        for k in range(j + 1):
            weighted[k] = lower[j, k] * scales[k]
        for i in range(j, size):
            cov[i, j] = cov[j, i] = _dot(weighted, lower[i], j + 1)
    return cov


@_loops
def _dot(a: Any, b: Any, count: int) -> Value:
    total = _zero()
    for k in range(count):
        total = total + a[k] * b[k]
    return total


@_loops
def _mapped(move: Move, x: Any) -> Any:
    result = _new(len(move.offset))
    for i in range(len(result)):
        entry = move.offset[i]
        for k in range(len(x)):
            entry = entry + move.matrix[i, k] * x[k]
        result[i] = _wrap(entry) if move.angles[i] else entry
    return result


@_loops
def whiten(lower: Any, x: Any) -> Any:
    """`lower^-1 @ x`, for a vector."""
    result = _new(len(x))
    for i in range(len(x)):
        result[i] = x[i] - _dot(lower[i], result, i)
    return result


@_loops
def sensor_from(error: Move, count: Value) -> Sensor:
    white = _new(error.matrix.shape)
    for i in range(white.shape[0]):
        for j in range(white.shape[1]):
            white[i, j] = error.matrix[i, j]
            for k in range(i):
                white[i, j] = white[i, j] - error.mixing[i, k] * white[k, j]
    return Sensor(error, white, count)


@_loops
def predict(belief: Belief, move: Move) -> Belief:
    """The law of the move's outcome. Its matrix need not be square; a first state's has no columns."""
    size, rows, noises = len(belief.mean), len(move.offset), len(move.variances)
    columns = size + noises
    work, weights, weighted = _new((rows, columns)), _new(columns), _new(columns)
    for k in range(size):
        weights[k] = belief.scales[k]
        for i in range(rows):
            entry = move.matrix[i, k]
            for j in range(k + 1):
                work[i, j] = work[i, j] + entry * belief.lower[k, j]
    for k in range(noises):
        weights[size + k] = move.variances[k]
        for i in range(rows):
            work[i, size + k] = move.mixing[i, k]
    lower, scales = _new((rows, rows)), _new(rows)
    for j in range(rows):
        lead = work[j]
        for k in range(columns):
            weighted[k] = lead[k] * weights[k]
        lower[j, j], scales[j] = _one(), _dot(weighted, lead, columns)
        inverse = _inverse(scales[j], _TINY)
        for i in range(j + 1, rows):
            row = work[i]
            lower[i, j] = share = _dot(weighted, row, columns) * inverse
            for k in range(columns):
                row[k] = row[k] - share * lead[k]
    return Belief(_mapped(move, belief.mean), lower, scales)


@_loops
def condition(belief: Belief, sensor: Sensor, errors: Any, angles: Any) -> tuple[Belief, Any, Any]:
    """The belief, given that the observation's mean lies `errors` above what was seen.

    Then come the independent innovations and their variances. `angles` flags the states to wrap.
    """
    size, gaps = len(belief.mean), whiten(sensor.error.mixing, errors)
    lower, scales = belief.lower.copy(), belief.scales.copy()
    shift, gain, spreads = _new(size), _new(size), _new(len(gaps))
    for row in range(len(gaps)):
        h, spread = sensor.white[row], sensor.error.variances[row]
        inverse = _inverse(spread, _TINY)
        for j in range(size - 1, -1, -1):
            seen = h[j]
            for i in range(j + 1, size):
                seen = seen + h[i] * lower[i, j]
            pull, before, back = scales[j] * seen, spread, seen * inverse
            gain[j], spread = pull, spread + pull * seen
            inverse = _inverse(spread, _TINY)
            scales[j] = scales[j] * _share(before, spread, inverse)
            for i in range(j + 1, size):
                lower[i, j], gain[i] = lower[i, j] - gain[i] * back, gain[i] + lower[i, j] * pull
        gaps[row], spreads[row] = gaps[row] - _dot(h, shift, size), spread
        stride = gaps[row] * inverse
        for i in range(size):
            shift[i] = shift[i] + gain[i] * stride
    mean = _new(size)
    for i in range(size):
        mean[i] = _wrap(belief.mean[i] - shift[i]) if angles[i] else belief.mean[i] - shift[i]
    return Belief(mean, lower, scales), gaps, spreads


@_loops
def update(belief: Belief, sensor: Sensor, angles: Any) -> tuple[Belief, Value, Any]:
    """The belief given the observation, the observation's log density, and its innovations' variances."""
    after, gaps, spreads = condition(belief, sensor, _mapped(sensor.error, belief.mean), angles)
    return after, _log_density(gaps, spreads, sensor.count), spreads


def foresee(belief: Belief, move: Move, sensor: Sensor) -> tuple[Value, Any]:
    """The log density and the variances that `update` would give after `predict`, for far less work. Not for numba."""
    error = sensor.error
    mixing = np.hstack([error.mixing, error.matrix @ move.mixing])
    variances, errors = np.hstack([error.variances, move.variances]), _mapped(error, _mapped(move, belief.mean))
    centred = Belief(_new(len(belief.mean)), belief.lower, belief.scales)
    matrix = error.matrix @ move.matrix if len(belief.mean) else move.matrix
    _, lower, spreads = predict(centred, Move(matrix, errors, mixing, variances, [False] * len(errors)))
    return _log_density(whiten(lower, errors), spreads, sensor.count), spreads


@_loops
def round_off(belief: Belief, h: Any) -> Value:
    """A variance of `h @ x` below this cannot be told from 0."""
    total = _zero()
    for j in range(len(h)):
        for i in range(j, len(h)):
            term = h[i] * belief.lower[i, j]
            total = total + term * term * belief.scales[j]
    return total * _ROUND_OFF + _TINY


@_loops
def _log_density(gaps: Any, spreads: Any, count: Value) -> Value:
    total = count * _LOG_TAU
    for k in range(len(gaps)):
        total = total + gaps[k] * (gaps[k] * _inverse(spreads[k], _TINY))
    for k in range(0, len(gaps), 2):  # two to a logarithm, which is the dearest part
        total = total + _log(spreads[k] * spreads[k + 1] if k + 1 < len(gaps) else spreads[k])
    return total * -0.5
