"""The Kalman filter's arithmetic on a factored covariance, `P = L D L'`.

`L` is unit lower triangular and `D` diagonal, and no entry of `D` is ever found by subtraction. So `P` stays symmetric
and positive semi-definite whatever the round-off. The time update is Thornton's and the measurement update Bierman's,
both from Bierman, Factorization Methods for Discrete Sequential Estimation (1977), whose `U` is upper triangular.

| symbol | here | shape |
|---|---|---|
| m, L, D | `Belief.mean`, `.lower`, `.scales` | (d,), (d, d), (d,) |
| F or H, and the offset b | `NoisyMap.matrix`, `.offset` | (n, d), (n,) |
| Q or R, as G diag(q) G' | `NoisyMap.mixing`, `.variances` | (n, k), (k,) |
| G^-1 H, whose rows h have independent noises | `Measurement.white` | (p, d) |

Each function is written once, as loops that unroll when run on symbols and that numba compiles for large states.
Arrays hold floats under numba, and otherwise symbols, floats and the marks of `entries`.

An infinite variance is held as `kappa = INFINITE`, so large that terms in 1 / kappa vanish in round-off. Then the
results are those of the exact diffuse filter (Durbin and Koopman, Time Series Analysis by State Space Methods,
chapter 5), provided that what should cancel does so exactly, for kappa would magnify any remainder. The argument
`diffuse` sees to that, at about twice the work.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from smc.compiler.frontend.linalg import SINGULAR
from smc.compiler.ops import Value
from smc.gaussian.scalars import (
    _TINY,
    _above,
    _dot,
    _held,
    _if_infinite,
    _inverse,
    _log,
    _loops,
    _minus,
    _new,
    _one,
    _plus,
    _ratio,
    _wrap,
    _zero,
)
from smc.model.linear.affine import FINITE_BELOW, INFINITE

_ROUND_OFF = 1e-26  # of the variance before cancellation: what is left of it where the true value is 0
_LOG_TAU = math.log(math.tau)

Angles = Sequence[bool] | np.ndarray  # flags the components that count modulo 2 pi


class Belief(NamedTuple):
    """The Gaussian `N(mean, lower @ diag(scales) @ lower.T)`."""

    mean: np.ndarray
    lower: np.ndarray
    scales: np.ndarray


class NoisyMap(NamedTuple):
    """`matrix @ x + offset + mixing @ w`, for independent normal noises `w` of those `variances`."""

    matrix: np.ndarray
    offset: np.ndarray
    mixing: np.ndarray
    variances: np.ndarray
    angles: Angles


class Measurement(NamedTuple):
    """`error` takes a state to its observation less the one that was seen.

    `white` is `error.mixing^-1 @ error.matrix`. `count` components were seen; the others have no effect.
    """

    error: NoisyMap
    white: np.ndarray
    count: Value  # type: ignore[assignment]


@_loops
def factorise(cov: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`L` and `D` of a covariance `(d, d)`, which may be singular; then margins, of which none may be negative.

    D[j] = P[j, j] - sum over k < j of L[j, k]^2 D[k]
    L[i, j] = (P[i, j] - sum over k < j of L[i, k] D[k] L[j, k]) / D[j]
    """
    size = len(cov)
    lower, scales, margins = _new((size, size)), _new(size), _new(size)
    for j in range(size):
        pivot = cov[j, j]
        for k in range(j):
            pivot = pivot - lower[j, k] * scales[k] * lower[j, k]
        floor = SINGULAR * cov[j, j] + _TINY
        lower[j, j] = _one()
        scales[j] = _above(pivot, floor)
        margins[j] = pivot + 1e-6 * cov[j, j]
        inverse = _inverse(pivot, floor)
        for i in range(j + 1, size):
            rest = cov[i, j]
            for k in range(j):
                rest = rest - lower[j, k] * scales[k] * lower[i, k]
            lower[i, j] = rest * inverse
    return lower, scales, margins


@_loops
def expand(lower: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """`L D L'`, `(d, d)`."""
    size = len(scales)
    cov, weighted = _new((size, size)), _new(size)
    for j in range(size):
        for k in range(j + 1):
            weighted[k] = lower[j, k] * scales[k]
        for i in range(j, size):
            cov[i, j] = cov[j, i] = _dot(weighted, lower[i], j + 1)
    return cov


def reported(cov: np.ndarray) -> np.ndarray:
    """Covariances of floats as users get them, with `inf` where they are infinite."""
    return np.where(abs(cov) > FINITE_BELOW, np.copysign(np.inf, cov), cov)


@_loops
def mean_of(move: NoisyMap, x: np.ndarray) -> np.ndarray:
    """`F x + b`, with its angles wrapped."""
    result = _new(len(move.offset))
    for i in range(len(result)):
        entry = move.offset[i]
        for k in range(len(x)):
            entry = entry + move.matrix[i, k] * x[k]
        result[i] = _wrap(entry) if move.angles[i] else entry
    return result


@_loops
def whiten(lower: np.ndarray, x: np.ndarray) -> np.ndarray:
    """`L^-1 x`, for a vector."""
    result = _new(len(x))
    for i in range(len(x)):
        result[i] = x[i] - _dot(lower[i], result, i)
    return result


@_loops
def sensor_from(error: NoisyMap, count: Value, diffuse: bool = False) -> Measurement:
    """The measurement, with `G^-1 H` worked out."""
    white = _new(error.matrix.shape)
    for i in range(white.shape[0]):
        for j in range(white.shape[1]):
            white[i, j] = error.matrix[i, j]
            for k in range(i):
                white[i, j] = _minus(white[i, j], error.mixing[i, k] * white[k, j], diffuse)
    return Measurement(error, white, count)


@_loops
def predict(belief: Belief, move: NoisyMap, diffuse: bool = False) -> Belief:
    """The law of the move's outcome, by Thornton's modified weighted Gram-Schmidt. `F` need not be square.

    The new covariance is `W diag(w) W'`, for `W = [F L, G]`, `(n, d + k)`, and the weights `w = [D, q]`. The rows of
    `W` are made orthogonal under those weights, each in turn:

        D[j] = sum(w W[j]^2)
        L[i, j] = sum(w W[j] W[i]) / D[j],  W[i] -= L[i, j] W[j],  for i > j
    """
    size, rows, noises = len(belief.mean), len(move.offset), len(move.variances)
    columns = size + noises
    W, weights, weighted = _new((rows, columns)), _new(columns), _new(columns)
    for k in range(size):
        weights[k] = belief.scales[k]
        for i in range(rows):
            entry = move.matrix[i, k]
            for j in range(k + 1):
                W[i, j] = _plus(W[i, j], entry * belief.lower[k, j], diffuse)
    for k in range(noises):
        weights[size + k] = move.variances[k]
        for i in range(rows):
            W[i, size + k] = move.mixing[i, k]

    lower, scales, entered = _new((rows, rows)), _new(rows), _new(columns)
    for j in range(rows):
        pivot_row = W[j]
        for k in range(columns):
            weighted[k] = pivot_row[k] * weights[k]
        variance = _dot(weighted, pivot_row, columns)
        inverse = _inverse(variance, _TINY)
        lower[j, j] = _one()
        scales[j] = _held(variance) if diffuse else variance
        for i in range(j + 1, rows):
            row = W[i]
            lower[i, j] = slope = _dot(weighted, row, columns, diffuse) * inverse
            for k in range(columns):
                row[k] = _minus(row[k], slope * pivot_row[k], diffuse)
        if diffuse:
            _drop_spent_columns(weights, entered, pivot_row, count_infinite(scales))
    return Belief(mean_of(move, belief.mean), lower, scales)


@_loops
def _drop_spent_columns(weights: np.ndarray, entered: np.ndarray, pivot_row: np.ndarray, n_pivots: Value) -> None:
    """`entered` flags the columns of infinite weight that a pivot row has touched; `n_pivots` were infinite.

    Once the two are as many, the other rows hold only round-off in these columns, which must not pass for infinite.
    """
    spare = -n_pivots
    for k in range(len(weights)):
        entered[k] = _if_infinite(weights[k] * pivot_row[k] * pivot_row[k], 1.0, entered[k])
        spare = spare + entered[k]
    is_spent = 1.0 - np.minimum(_above(spare, 0.0), 1.0)
    for k in range(len(weights)):
        weights[k] = weights[k] * (1.0 - entered[k] * is_spent)


@_loops
def condition(
    belief: Belief, sensor: Measurement, errors: np.ndarray, angles: Angles, diffuse: bool = False
) -> tuple[Belief, np.ndarray, np.ndarray]:
    """Bierman's update: the belief, given that the observation's mean lies `errors`, `(p,)`, above what was seen.

    Then come the independent innovations (predicted less seen) and their variances, each `(p,)`.

    The whitened components are taken one at a time. For one with the row `h` and the noise variance `r`, start from
    `alpha = r` and an unscaled gain `K = 0`, and for each column `j`, from the last to the first:

        f = h L[:, j],  v = D[j] f
        alpha' = alpha + v f
        D'[j] = D[j] alpha / alpha'
        L'[:, j] = L[:, j] - K f / alpha
        K' = K + L[:, j] v

    At the end `alpha = h P h' + r` is the innovation's variance, and `K / alpha` the Kalman gain.
    """
    size = len(belief.mean)
    lower, scales = belief.lower.copy(), belief.scales.copy()
    innovations = whiten(sensor.error.mixing, errors)
    variances, gain, correction = _new(len(errors)), _new(size), _new(size)
    for row in range(len(errors)):
        h = sensor.white[row]
        alpha = sensor.error.variances[row]
        inverse = _inverse(alpha, _TINY)
        for j in range(size - 1, -1, -1):
            f = h[j]
            for i in range(j + 1, size):
                f = _plus(f, h[i] * lower[i, j], diffuse)
            v = scales[j] * f
            f_over_alpha = f * inverse
            alpha_before = alpha
            alpha = alpha + v * f
            inverse = _inverse(alpha, _TINY)
            scales[j] = scales[j] * _ratio(alpha_before, alpha, inverse)
            gain[j] = v
            for i in range(j + 1, size):
                entry = lower[i, j]
                lower[i, j] = _minus(entry, gain[i] * f_over_alpha, diffuse)
                gain[i] = _plus(gain[i], entry * v, diffuse)
        innovations[row] = innovations[row] - _dot(h, correction, size)
        variances[row] = alpha
        standardised = innovations[row] * inverse
        for i in range(size):
            correction[i] = correction[i] + gain[i] * standardised

    mean = _new(size)
    for i in range(size):
        entry = belief.mean[i] - correction[i]
        mean[i] = _wrap(entry) if angles[i] else entry
    return Belief(mean, lower, scales), innovations, variances


@_loops
def update(
    belief: Belief, sensor: Measurement, angles: Angles, diffuse: bool = False
) -> tuple[Belief, Value, np.ndarray]:
    """The belief given the observation, the observation's log density, and its innovations' variances."""
    after, innovations, variances = condition(belief, sensor, mean_of(sensor.error, belief.mean), angles, diffuse)
    return after, log_density(innovations, variances, sensor.count, diffuse), variances


def foresee(belief: Belief, move: NoisyMap, sensor: Measurement) -> tuple[Value, np.ndarray]:
    """The log density and the variances that `update` would give after `predict`, for far less work.

    It factors `H (F P F' + Q) H' + R` directly, as one prediction with `p` rows. Not for numba, nor diffuse beliefs.
    """
    error = sensor.error
    errors = mean_of(error, mean_of(move, belief.mean))
    both = NoisyMap(
        matrix=error.matrix @ move.matrix if len(belief.mean) else move.matrix,
        offset=errors,
        mixing=np.hstack([error.mixing, error.matrix @ move.mixing]),
        variances=np.hstack([error.variances, move.variances]),
        angles=[False] * len(errors),
    )
    _, lower, variances = predict(Belief(_new(len(belief.mean)), belief.lower, belief.scales), both)
    return log_density(whiten(lower, errors), variances, sensor.count), variances


@_loops
def round_off(belief: Belief, h: np.ndarray, diffuse: bool = False) -> Value:
    """A variance of `h @ x` below this cannot be told from 0."""
    total = _zero()
    for j in range(len(h)):
        scale = _if_infinite(belief.scales[j], _zero(), belief.scales[j]) if diffuse else belief.scales[j]
        for i in range(j, len(h)):
            term = h[i] * belief.lower[i, j]
            total = total + term * term * scale
    return total * _ROUND_OFF + _TINY


@_loops
def log_density(innovations: np.ndarray, variances: np.ndarray, count: Value, diffuse: bool = False) -> Value:
    """Of independent normal innovations, of which `count` are real: `-sum(log(2 pi alpha) + e^2 / alpha) / 2`.

    With `diffuse`, the density of each infinite one is multiplied by `sqrt(2 pi kappa)`, which gives it a limit.
    """
    total = count * _LOG_TAU
    for k in range(len(innovations)):
        total = total + innovations[k] * (innovations[k] * _inverse(variances[k], _TINY))
    if diffuse:
        for k in range(len(innovations)):
            total = total + _log(_if_infinite(variances[k], variances[k] * (1 / (math.tau * INFINITE)), variances[k]))
    else:
        for k in range(0, len(innovations), 2):  # two to a logarithm, which is the dearest part
            total = total + _log(variances[k] * variances[k + 1] if k + 1 < len(innovations) else variances[k])
    return total * -0.5


@_loops
def count_infinite(variances: np.ndarray) -> Value:
    total = 0.0
    for k in range(len(variances)):
        total = total + _if_infinite(variances[k], 1.0, 0.0)
    return total
