"""The two-filter algebra that hindsight's sampler runs some millions of times, in place and without allocating.

A *belief* is `[P | m]`, of shape `(d, d + 1)`: the normal law of a state given the returns up to it. A *message* is
`[J | h]`: the likelihood exp(h'e - e'J e / 2) of the returns from there on, where e is the state less a centre. A
*move* is `[F | Q | b | a]`, of shape `(d, 2d + 2)`, for x' = F (x - a) + b + N(0, Q). P, J and Q may be singular.
"""

from __future__ import annotations

import math

import numpy as np

from smc.compiler.runtime import native
from smc.tracking.targets.densities import wrap

N_SCRATCH = 3  # blocks of shape (d, d + 1)


@native.jit(inner=True, allocates=False)
def _solve(left: np.ndarray, right: np.ndarray, sides: np.ndarray, first: int, matrix: np.ndarray) -> float:
    """Multiply the columns of `sides` from `first` on by the inverse of I + left right. Gives its log determinant."""
    d, determinant = len(matrix), 1.0
    for i in range(d):
        for j in range(d):
            entry = 1.0 if i == j else 0.0
            for k in range(d):
                entry += left[i, k] * right[k, j]
            matrix[i, j] = entry
    for j in range(d):
        pivot = j
        for i in range(j + 1, d):
            pivot = i if abs(matrix[i, j]) > abs(matrix[pivot, j]) else pivot
        if pivot != j:
            for k in range(j, d):
                matrix[j, k], matrix[pivot, k] = matrix[pivot, k], matrix[j, k]
            for k in range(first, d + 1):
                sides[j, k], sides[pivot, k] = sides[pivot, k], sides[j, k]
        determinant *= abs(matrix[j, j])
        matrix[j, j] = inverse = 1.0 / matrix[j, j]
        for i in range(j + 1, d):
            factor = matrix[i, j] * inverse
            if factor != 0.0:
                for k in range(j + 1, d):
                    matrix[i, k] -= factor * matrix[j, k]
                for k in range(first, d + 1):
                    sides[i, k] -= factor * sides[j, k]
    for k in range(first, d + 1):
        for i in range(d - 1, -1, -1):
            entry = sides[i, k]
            for j in range(i + 1, d):
                entry -= matrix[i, j] * sides[j, k]
            sides[i, k] = entry * matrix[i, i]
    return math.log(determinant)


@native.jit(inner=True, allocates=False)
def predict(belief: np.ndarray, move: np.ndarray, angles: np.ndarray, out: np.ndarray, spare: np.ndarray) -> None:
    """out = [F P F' + Q | F (m - a) + b]."""
    d = len(angles)
    for i in range(d):
        out[i, d] = move[i, 2 * d]
        for j in range(d):
            spare[i, j] = 0.0
    for k in range(d):
        apart = belief[k, d] - move[k, 2 * d + 1]
        apart = wrap(apart) if angles[k] else apart
        for i in range(d):
            if move[i, k] != 0.0:
                out[i, d] += move[i, k] * apart
                for j in range(d):
                    spare[i, j] += move[i, k] * belief[k, j]
    for i in range(d):
        for j in range(i + 1):
            entry = move[i, d + j]
            for k in range(d):
                entry += spare[i, k] * move[j, k]
            out[i, j] = out[j, i] = entry


@native.jit(inner=True, allocates=False)
def combine(belief: np.ndarray, message: np.ndarray, centre: np.ndarray, angles: np.ndarray, out: np.ndarray,
            whole: bool, spare: np.ndarray) -> float:  # fmt: skip
    """The log of the message's mean under the belief. If `whole`, `out` becomes their product, a belief:

    P' = (I + P J)^-1 P,   m' = m + P' g,   where g = h - J (m - centre).
    """
    d, errors, slopes = len(angles), spare[0, :, len(angles)], spare[1, :, len(angles)]
    for i in range(d):
        errors[i] = wrap(belief[i, d] - centre[i]) if angles[i] else belief[i, d] - centre[i]
    for i in range(d):
        slopes[i] = message[i, d]
        for k in range(d):
            slopes[i] -= message[i, k] * errors[k]
    for i in range(d):
        out[i, d] = 0.0
        for k in range(d):
            out[i, k] = belief[i, k]
            out[i, d] += belief[i, k] * slopes[k]
    total = -0.5 * _solve(belief, message, out, 0 if whole else d, spare[0])
    # The exponent is taken at the product's mean, where its terms are small.
    for i in range(d):
        errors[i] += out[i, d]
    for i in range(d):
        pull = 0.0
        for k in range(d):
            pull += message[i, k] * errors[k]
        total += (message[i, d] - 0.5 * pull) * errors[i] - 0.5 * (message[i, d] - pull) * out[i, d]
        out[i, d] = centre[i] + errors[i]
    return total  # type: ignore[no-any-return]


@native.jit(inner=True, allocates=False)
def add_later(message: np.ndarray, centre: np.ndarray, move: np.ndarray, later: np.ndarray, its_centre: np.ndarray,
              angles: np.ndarray, spare: np.ndarray) -> float:  # fmt: skip
    """Multiply a message by a `later` one, brought back through a move. Gives the log of the constant left over.

    With e the moved centre less the later one, J += F' (I + J' Q)^-1 J' F and h += F' (I + J' Q)^-1 (h' - J' e).
    """
    d = len(angles)
    errors, slopes, damped, noise = spare[0, :, d], spare[1, :, d], spare[2], move[:, d:]
    for k in range(d):
        slopes[k] = wrap(centre[k] - move[k, 2 * d + 1]) if angles[k] else centre[k] - move[k, 2 * d + 1]
    for i in range(d):
        error = move[i, 2 * d] - its_centre[i]
        for k in range(d):
            error += move[i, k] * slopes[k]
        errors[i] = wrap(error) if angles[i] else error
    total = 0.0
    for i in range(d):
        slopes[i] = later[i, d]
        for k in range(d):
            damped[i, k] = later[i, k]
            slopes[i] -= later[i, k] * errors[k]
        damped[i, d] = slopes[i]
        total += 0.5 * (later[i, d] + slopes[i]) * errors[i]
    total -= 0.5 * _solve(later, noise, damped, 0, spare[0])
    for i in range(d):
        for j in range(d):
            total += 0.5 * slopes[i] * noise[i, j] * damped[j, d]
            entry = 0.0
            for k in range(d):
                entry += damped[i, k] * move[k, j]
            spare[0, i, j] = entry
    for k in range(d):
        for i in range(d):
            if move[k, i] != 0.0:
                message[i, d] += move[k, i] * damped[k, d]
                for j in range(d):
                    message[i, j] += move[k, i] * spare[0, k, j]
    return total
