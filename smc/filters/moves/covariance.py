"""The hook that measures the covariance of the cloud, from which moves take the shape of their steps."""

from __future__ import annotations

import math

import numba
import numpy as np

from smc.compiler.runtime import frame, native
from smc.compiler.runtime.frame import BLOCK
from smc.compiler.runtime.native import floats, words
from smc.engine import moments
from smc.engine import registers as at
from smc.engine.registry import FACTOR
from smc.gaussian import factored


@native.jit(inner=True, allocates=False, fastmath={"reassoc", "contract"})
def _weighted_dot(weights: int, a: int, b: int, count: int) -> float:
    w, x, y, total = floats(weights), floats(a), floats(b), 0.0
    for i in range(count):
        total += w[i] * x[i] * y[i]
    return total


@native.jit(inner=True, allocates=False)
def _centre(values: int, weights: int, gaps: int, count: int, is_angle: bool) -> None:
    """Write the deviations from the weighted mean. An angle's are measured from the heaviest particle's at first."""
    x, w, out, heaviest, mean = floats(values), floats(weights), floats(gaps), 0, 0.0
    for i in range(count):
        heaviest = i if w[i] > w[heaviest] else heaviest
    origin, turn = x[heaviest], math.tau * is_angle
    for i in range(count):
        out[i] = (x[i] - origin) - turn * np.rint((x[i] - origin) * (1 / math.tau))
        mean += w[i] * out[i]
    for i in range(count):
        out[i] -= mean


@native.jit(inner=True, allocates=False)
def _follow(values: int, older: int, older_gaps: int, out: int, count: int) -> None:
    """An angle, as the same angle's deviation in the state before plus the turn since, so that no path is cut."""
    for i in range(count):
        turn = floats(values)[i] - floats(older)[i]
        floats(out)[i] = floats(older_gaps)[i] + turn - math.tau * np.rint(turn * (1 / math.tau))


def measure(machine: int, constants: int, size: int, resampled: int) -> int:
    """Write to FACTOR the lower factor of the covariance of `size` rows of the cloud, as it was last weighed.

    The constants are a free scratch row, the size of a state, then each row's number and whether it holds an angle.
    Every particle counts a little, so that a cloud whose weights have collapsed still has a spread.
    """
    m, c = words(machine), floats(constants)
    count, cloud = (m[at.N_PARENTS], m[at.PREVIOUS]) if resampled else (m[at.COUNT], m[at.LIVE])
    line = 8 * m[at.STRIDE]
    weights = m[at.SCRATCH_AT] + line * int(c[0])
    w, given, log_weights = floats(weights), floats(m[at.WEIGHTS_AT]), floats(cloud + line * m[at.N_ROWS])
    for i in range(count):
        share = given[i] * floats(moments.block_row(machine, i // BLOCK))[at.SCALE]
        w[i] = share * (1 - 1 / count) + (1 / count / count if log_weights[i] > -math.inf else 0.0)
    cov, each = np.zeros((size, size)), int(c[1])
    for j in range(size):
        values, gaps, is_angle = cloud + line * int(c[2 + 2 * j]), weights + line * (1 + j), c[3 + 2 * j] > 0
        if is_angle and j >= each:
            _follow(values, cloud + line * int(c[2 + 2 * (j - each)]), gaps - line * each, gaps, count)
            values, is_angle = gaps, False
        _centre(values, weights, gaps, count, is_angle)
        for k in range(j + 1):
            cov[j, k] = cov[k, j] = _weighted_dot(weights, weights + line * (1 + j), weights + line * (1 + k), count)
        cov[j, j] *= 1 + 1e-9  # keeps round-off in a singular matrix from giving huge entries
    lower, scales, _ = factored.factorise(cov)
    factor = numba.carray(floats(m[frame.PORTS + 2 * FACTOR]), (size, size))
    for j in range(size):
        for k in range(j + 1):
            factor[j, k] = lower[j, k] * math.sqrt(scales[k])
    return 0
