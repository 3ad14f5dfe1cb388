"""Systematic resampling of a cloud that has been put in order. Arguments that name arrays are addresses.

One state is ordered by its value. Several are squeezed into the unit cube and ordered along a Hilbert curve, which
keeps neighbours together. The order bears only on the variance, so a few neighbours may be left unsorted.
"""

from __future__ import annotations

import math

import numpy as np

from smc.compiler.backend import philox
from smc.compiler.runtime import frame, native
from smc.compiler.runtime.frame import BLOCK
from smc.compiler.runtime.native import floats, positions, words
from smc.engine import moments, resampling
from smc.engine import registers as at

# Rows of scratch. Those from _ORDER to _WAITING hold uint32; from _CELLS on, a row for each state on the curve.
_ORDER, _MOVED, _ENDS, _WAITING, _WEIGHTS, _BLOCKS, _KEYS, _CELLS = range(8)

_UNSORTED = 24  # particles that may share a bucket
_MOST_STATES = 32  # on the curve; later ones do not bear on the order
_KEY_BITS = 36  # of a float's 52, which leaves room for the mode above them and the breaking of ties below
_MIXER = 0x2545F4914F6CDD1D

_inner = native.jit(inner=True, allocates=False)


def rows_needed(size: int) -> int:
    return _CELLS + min(size, _MOST_STATES)


@_inner
def _row(machine: int, constants: int, row: int) -> int:
    """The constant is the first of our scratch rows."""
    return words(machine)[at.SCRATCH_AT] + 8 * words(machine)[at.STRIDE] * (int(floats(constants)[0]) + row)


@_inner
def sort(keys: int, order: int, count: int, moved: int, ends: int, waiting: int) -> None:
    """Sort the first `count` of `order` by their keys: into buckets of equal width, and the crowded ones again."""
    key, place, spare, end, stack = (
        floats(keys),
        positions(order),
        positions(moved),
        positions(ends),
        positions(waiting),
    )
    stack[0], stack[1], depth = 0, count, 2
    while depth:
        depth -= 2
        start, stop = int(stack[depth]), int(stack[depth + 1])
        low, high, n_buckets = math.inf, -math.inf, (stop - start) // 2 + 1
        for i in range(start, stop):
            spare[i] = place[i]
            value = key[place[i]]
            low, high = value if value < low else low, value if value > high else high
        scale = (n_buckets - 0.5) / (high - low)
        if not 0 < scale < math.inf:
            continue
        for bucket in range(n_buckets):
            end[bucket] = 0
        for i in range(start, stop):
            end[int((key[spare[i]] - low) * scale)] += 1
        first = start
        for bucket in range(n_buckets):
            size, end[bucket] = end[bucket], first
            if size > _UNSORTED:
                stack[depth], stack[depth + 1], depth = first, first + size, depth + 2
            first += size
        for i in range(start, stop):
            bucket = int((key[spare[i]] - low) * scale)
            place[end[bucket]] = spare[i]
            end[bucket] += 1


@_inner
def _choose(machine: int, constants: int, keys: int, count: int, n_children: int) -> None:
    """Fill PARENTS, in the order of the keys."""
    m, weights, blocks = words(machine), _row(machine, constants, _WEIGHTS), _row(machine, constants, _BLOCKS)
    order, given, alive = positions(_row(machine, constants, _ORDER)), floats(m[at.WEIGHTS_AT]), 0
    for i in range(count):
        order[alive] = i
        alive += given[i] > 0
    sort(keys, _row(machine, constants, _ORDER), alive, _row(machine, constants, _MOVED),
         _row(machine, constants, _ENDS), _row(machine, constants, _WAITING))  # fmt: skip
    n_blocks = -(-alive // BLOCK)
    for block in range(n_blocks):
        row, total = floats(blocks + 8 * at.SUMS * block), 0.0
        for i in range(block * BLOCK, min((block + 1) * BLOCK, alive)):
            weight = floats(weights)[i] = (
                given[order[i]] * floats(moments.block_row(machine, order[i] // BLOCK))[at.SCALE]
            )
            total += weight
        row[at.TOTAL], row[at.SCALE] = total, 1.0
    uniform, parents = philox.uniform_at(m[frame.KEY], m[frame.STEP], 0), positions(m[at.PARENTS])
    resampling.share_out(blocks, at.SUMS, n_blocks, uniform, 0, n_children)
    for block in range(n_blocks):
        size = min(BLOCK, alive - block * BLOCK)
        resampling.block_parents(weights, blocks, at.SUMS, block, size, uniform, 0, n_children, m[at.PARENTS])
    for child in range(n_children):
        parents[child] = order[parents[child]]


def by_value(machine: int, constants: int, count: int, n_children: int) -> int:
    """For `Resample.choose`, with one state."""
    _choose(machine, constants, words(machine)[at.PREVIOUS], count, n_children)
    return 0


@_inner
def hilbert_keys(cells: int, line: int, size: int, n_bits: int, count: int, keys: int) -> None:
    """Each point's place along the Hilbert curve, as an int64 (Skilling, 2004).

    Its coordinates, uint32 below `2 ** n_bits` in `size` rows that are `line` bytes apart, are overwritten.
    """
    first, key = positions(cells), words(keys)
    for level in range(n_bits - 1, 0, -1):  # reflect and turn each sub-cube to the standard position
        bit, below = 1 << level, (1 << level) - 1
        for i in range(count):
            first[i] ^= below if first[i] & bit else 0
        for k in range(1, size):
            other = positions(cells + line * k)
            for i in range(count):
                a, b = first[i], other[i]
                swapped = 0 if b & bit else (a ^ b) & below
                first[i], other[i] = a ^ (below if b & bit else swapped), b ^ swapped
    for i in range(count):
        key[i] = 0
    for level in range(n_bits - 1, -1, -1):  # the bits, interleaved, are the place's Gray code
        for k in range(size):
            other = positions(cells + line * k)
            for i in range(count):
                key[i] = (key[i] << 1) | ((key[i] ^ (other[i] >> level)) & 1)


@_inner
def _squeeze(machine: int, state: int, n_bits: int, start: int, count: int, cells: int) -> None:
    """One state's cell numbers, through a sigmoid that is set by the mean and the variance in the row's report."""
    m = words(machine)
    x, report = floats(m[at.PREVIOUS] + 8 * (state * m[at.STRIDE] + start)), floats(m[at.REPORT_AT] + 8 * at.MEANS)
    variance = report[m[at.N_AVERAGED] + m[at.N_MODES] + state * (state + 3) // 2]
    mean, turn, half = report[state], math.tau * words(m[at.IS_ANGLE])[state], float(1 << (n_bits - 1))
    for i in range(count):
        gap = (x[i] - mean) - turn * np.rint((x[i] - mean) * (1 / math.tau))
        squeezed = gap / math.sqrt(gap * gap + 2 * variance)
        positions(cells)[i] = int((squeezed + 1) * half) if abs(squeezed) < 1 - 1e-9 else 0


def along_curve(machine: int, constants: int, count: int, n_children: int) -> int:
    """For `Resample.choose`, with several states or a mode. Particles in one cell are shuffled."""
    m, keys, cells = words(machine), _row(machine, constants, _KEYS), _row(machine, constants, _CELLS)
    size, line = min(m[at.SIZE], _MOST_STATES), 8 * m[at.STRIDE]
    n_bits = min(int(math.log2(count) / size) + 4, _KEY_BITS // size, 30)
    modes, unit = floats(m[at.PREVIOUS] + line * m[at.MODE_ROW]), float(1 << (size * n_bits)) if m[at.N_MODES] else 0.0
    salt = philox.subkey(m[frame.KEY], 0, m[frame.STEP])
    for start in range(0, count, BLOCK):
        n = min(BLOCK, count - start)
        for k in range(size):
            _squeeze(machine, k, n_bits, start, n, cells + line * k)
        hilbert_keys(cells, line, size, n_bits, n, keys + 8 * start)
        for i in range(start, start + n):
            mixed = (i + salt) * _MIXER
            tie = (((mixed ^ (mixed >> 29)) * _MIXER) >> 40) & 0xFFFFFF
            floats(keys)[i] = modes[i] * unit + words(keys)[i] + tie * 2.0**-24
    _choose(machine, constants, keys, count, n_children)
    return 0
