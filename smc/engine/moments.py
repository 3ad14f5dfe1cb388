"""Weighted moments of a cloud: summed block by block while each is in the cache, then merged in a fixed order.

The sums here are loops, for any number of states. `weighing` has quicker ones for a few.
"""

from __future__ import annotations

import math

import numpy as np

from smc.compiler.runtime import native
from smc.compiler.runtime.frame import BLOCK
from smc.compiler.runtime.native import floats, words
from smc.engine import registers as at

_inner = native.jit(inner=True, allocates=False)
_summing = native.jit(inner=True, allocates=False, fastmath={"reassoc", "contract"})


@_inner
def block_row(machine: int, block: int) -> int:
    return words(machine)[at.BLOCKS_AT] + 8 * block * words(machine)[at.BLOCK_WIDTH]


@_summing
def _sum_means(machine: int, block: int, count: int) -> None:
    m, out = words(machine), floats(block_row(machine, block))
    w, first = floats(m[at.WEIGHTS_AT] + 8 * block * BLOCK), m[at.LIVE] + 8 * block * BLOCK
    for row in range(m[at.N_STORED]):
        x, total = floats(first + 8 * row * m[at.STRIDE]), 0.0
        for i in range(count):
            total += w[i] * x[i]
        out[at.SUMS + row] = total
    x = floats(first + 8 * m[at.MODE_ROW] * m[at.STRIDE])
    for mode in range(m[at.N_MODES]):
        total, value = 0.0, float(mode)
        for i in range(count):
            weight = w[i]
            total += weight if x[i] == value else 0.0
        out[at.SUMS + m[at.N_AVERAGED] + mode] = total


def block_means(machine: int, _: int, start: int, stop: int) -> int:
    """A kernel: one block's weighted sums of the stored rows, and its weight in each mode."""
    _sum_means(machine, start // BLOCK, stop - start)
    return 0


@_inner
def _gap(x: float, centre: float) -> float:
    """A subtraction that the freedom to reorder sums does not reach."""
    return x - centre


@_inner
def _angle_gap(x: float, centre: float, turn: float) -> float:
    return (x - centre) - turn * np.rint((x - centre) * (1 / math.tau))


@_summing
def _sum_spread(machine: int, block: int, count: int) -> None:
    m, out = words(machine), floats(block_row(machine, block))
    w, first = floats(m[at.WEIGHTS_AT] + 8 * block * BLOCK), m[at.LIVE] + 8 * block * BLOCK
    place, is_angle = at.SUMS + m[at.N_AVERAGED] + m[at.N_MODES], words(m[at.IS_ANGLE])
    for j in range(m[at.SIZE]):
        for k in range(j + 1):
            x, y = floats(first + 8 * j * m[at.STRIDE]), floats(first + 8 * k * m[at.STRIDE])
            a, b, total = out[at.SUMS + j], out[at.SUMS + k], 0.0
            if is_angle[j] + is_angle[k]:
                turn_a, turn_b = math.tau * is_angle[j], math.tau * is_angle[k]
                for i in range(count):
                    total += w[i] * _angle_gap(x[i], a, turn_a) * _angle_gap(y[i], b, turn_b)
            else:
                for i in range(count):
                    total += w[i] * _gap(x[i], a) * _gap(y[i], b)
            out[place] = total
            place += 1


def block_spread(machine: int, _: int, start: int, stop: int) -> int:
    """A kernel: one block's weighted sums of products of deviations from the centre that its row holds."""
    _sum_spread(machine, start // BLOCK, stop - start)
    return 0


@_inner
def merge_weights(machine: int, n_blocks: int) -> float:
    """Sets each block's SCALE and the ESS, and gives the log of the sum of the weights."""
    top = -math.inf
    for block in range(n_blocks):
        top = max(top, floats(block_row(machine, block))[at.TOP])
    total = squares = 0.0
    for block in range(n_blocks):
        row = floats(block_row(machine, block))
        scale = row[at.SCALE] = 1.0 if row[at.TOP] == top else math.exp(row[at.TOP] - top)
        total += scale * row[at.TOTAL]
        squares += scale * scale * row[at.SQUARES]
    for block in range(n_blocks):
        floats(block_row(machine, block))[at.SCALE] /= total
    floats(words(machine)[at.STATE_AT])[at.LAST_ESS] = total * total / squares
    return top + np.log(total)


@_inner
def merge_means(machine: int, n_blocks: int) -> None:
    m = words(machine)
    out = floats(m[at.REPORT_AT] + 8 * at.MEANS)
    for block in range(n_blocks):
        row = floats(block_row(machine, block))
        for k in range(m[at.N_AVERAGED] + m[at.N_MODES]):
            out[k] += row[at.SCALE] * row[at.TOTAL] * row[at.SUMS + k]


def merge_angles(machine: int, n_blocks: int, _: int, __: int) -> int:
    """An angle's mean is the direction of the mean of its unit vectors; all blocks then take the means as centre."""
    m = words(machine)
    out = floats(m[at.REPORT_AT] + 8 * at.MEANS)
    place = at.SUMS + m[at.N_AVERAGED] + m[at.N_MODES] + m[at.SIZE] * (m[at.SIZE] + 1) // 2
    for k in range(m[at.SIZE]):
        if words(m[at.IS_ANGLE])[k]:
            sine = cosine = 0.0
            for block in range(n_blocks):
                row = floats(block_row(machine, block))
                sine += row[at.SCALE] * row[place]
                cosine += row[at.SCALE] * row[place + 1]
            angle = math.atan2(sine, cosine)
            out[k] = angle if angle != -math.pi else math.pi
            place += 2
        for block in range(n_blocks):
            floats(block_row(machine, block))[at.SUMS + k] = out[k]
    return 0


@_inner
def merge_spread(machine: int, n_blocks: int) -> bool:
    """The covariance, as within blocks plus between them (Chan, Golub and LeVeque). Says whether it is finite."""
    m = words(machine)
    out, whole = floats(m[at.REPORT_AT] + 8 * at.MEANS), 0.0
    for block in range(n_blocks):
        row, place = floats(block_row(machine, block)), m[at.N_AVERAGED] + m[at.N_MODES]
        for j in range(m[at.SIZE] if row[at.SCALE] * row[at.TOTAL] > 0 else 0):
            for k in range(j + 1):
                between = row[at.TOTAL] * (row[at.SUMS + j] - out[j]) * (row[at.SUMS + k] - out[k])
                out[place] += row[at.SCALE] * (row[at.SUMS + place] + between)
                whole += abs(out[place])
                place += 1
    return whole < math.inf
