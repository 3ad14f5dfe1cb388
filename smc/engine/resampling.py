"""Parents from weights. Arguments that name arrays are addresses.

Weights come in blocks, each with a row of `registers` that holds its TOTAL and SCALE. Whatever the round-off, there are
exactly as many children as asked for, in order of parent, and no parent has weight zero.
"""

from __future__ import annotations

from smc.compiler.runtime import native
from smc.compiler.runtime.frame import BLOCK
from smc.compiler.runtime.native import floats, positions, prefetch
from smc.engine import registers as at

_LINE = 8  # floats in a line of the cache

_inner = native.jit(inner=True, allocates=False)


@_inner
def _points_below(mass: float, uniform: float, strata: int, n_children: int) -> int:
    """How many of the points `k + u[k]` lie below `mass`. Without `strata`, every u is `1 - uniform`."""
    if strata == 0:
        return int(mass + uniform)
    whole = min(int(mass), n_children - 1)
    return whole + (floats(strata)[whole] < mass - whole)


@_inner
def share_out(blocks: int, width: int, n_blocks: int, uniform: float, strata: int, n_children: int) -> None:
    """Sets each block's OFFSET and FIRST_CHILD, in one more row than there are blocks, so that they can work apart."""
    mass, last = 0.0, 0
    for block in range(n_blocks):
        row = floats(blocks + 8 * block * width)
        row[at.OFFSET] = mass
        row[at.FIRST_CHILD] = min(_points_below(mass, uniform, strata, n_children), n_children) if mass > 0 else 0
        mass += row[at.SCALE] * row[at.TOTAL] * n_children
        last = block if row[at.SCALE] * row[at.TOTAL] > 0 else last
    for block in range(last + 1, n_blocks + 1):
        floats(blocks + 8 * block * width)[at.FIRST_CHILD] = n_children


@_inner
def block_parents(weights: int, blocks: int, width: int, block: int, count: int, uniform: float, strata: int,
                  n_children: int, parents: int) -> None:  # fmt: skip
    """Systematic or stratified parents for one block's children, without a branch that depends on the weights."""
    row, w, out = floats(blocks + 8 * block * width), floats(weights + 8 * block * BLOCK), positions(parents)
    first, end = int(row[at.FIRST_CHILD]), int(row[width + at.FIRST_CHILD])
    if first >= end:
        return
    begin = 0
    while w[begin] == 0:
        begin += 1
    while w[count - 1] == 0:
        count -= 1
    for child in range(first, end):
        out[child] = 0
    # Each particle marks its first child's place; one without children is overwritten by the next.
    child, mass, scale = first, row[at.OFFSET], row[at.SCALE] * n_children
    for i in range(begin, count):
        if child >= end:
            break
        out[child] = block * BLOCK + i
        mass += w[i] * scale
        child = _points_below(mass, uniform, strata, n_children)
    parent = out[first]
    for child in range(first, end):
        mark = out[child]  # a running maximum, in a form that LLVM cannot turn into a branch
        parent = out[child] = mark | (parent & ((mark - 1) >> 32))


@_inner
def scattered_parents(weights: int, blocks: int, width: int, count: int, gaps: int, last_gap: float, residual: bool,
                      n_children: int, parents: int) -> None:  # fmt: skip
    """Multinomial or residual parents. Sums of the exponential `gaps` give the sorted uniforms, in linear time."""
    w, gap, out = floats(weights), floats(gaps), positions(parents)
    n_random, mass, last = n_children, 0.0, 0
    for i in range(count):
        expected = w[i] * floats(blocks + 8 * (i // BLOCK) * width)[at.SCALE] * n_children
        sure = min(int(expected + 1e-12), n_random) if residual else 0
        n_random -= sure
        mass += max(expected - sure, 0.0)
        last = i if expected > 0 else last
    span = last_gap
    for k in range(n_random):
        span += gap[k]
    child, drawn, point, reach, stretch = 0, 0, gap[0], 0.0, span / mass if mass > 0 else 0.0
    for i in range(last + 1):
        expected = w[i] * floats(blocks + 8 * (i // BLOCK) * width)[at.SCALE] * n_children
        sure = int(expected + 1e-12) if residual else 0
        reach += max(expected - sure, 0.0) * stretch
        while drawn < n_random and point < reach:
            drawn += 1
            sure += 1
            point += gap[min(drawn, n_children - 1)]
        end = n_children if i == last else min(child + sure, n_children)
        while child < end:
            out[child] = i
            child += 1


@_inner
def copy_children(source: int, target: int, stride: int, n_rows: int, parents: int, start: int, stop: int) -> None:
    """Columns `start` to `stop` of `target` become their parents' in `source`."""
    parent, whole = positions(parents), stop - (stop - start) % _LINE
    for row in range(n_rows):
        old, new = source + 8 * row * stride, target + 8 * row * stride
        for line in range(start, whole, _LINE):
            # A block's part of a row is too short for the processor to learn to fetch it ahead.
            prefetch(old + 8 * (stride + parent[line]))
            prefetch(new + 8 * (stride + line))
            for k in range(_LINE):
                floats(new)[line + k] = floats(old)[parent[line + k]]
        for child in range(whole, stop):
            floats(new)[child] = floats(old)[parent[child]]


@native.jit(allocates=False)
def parents_of(scheme: int, weights: int, count: int, blocks: int, noise: int, extra: float, n_children: int,
               parents: int) -> None:  # fmt: skip
    """A whole resampling in one call. `noise` and `extra` are uniforms, or exponentials where the scheme has gaps."""
    if scheme >= at.RESIDUAL:
        scattered_parents(weights, blocks, at.SUMS, count, noise, extra, scheme == at.RESIDUAL, n_children, parents)
        return
    n_blocks, strata = -(-count // BLOCK), noise if scheme == at.STRATIFIED else 0
    share_out(blocks, at.SUMS, n_blocks, extra, strata, n_children)
    for block in range(n_blocks):
        size = min(BLOCK, count - block * BLOCK)
        block_parents(weights, blocks, at.SUMS, block, size, extra, strata, n_children, parents)
