"""Optimal resampling (Fearnhead and Clifford, 2003): from many weighted children to N, with none kept twice."""

from __future__ import annotations

import math

from smc.compiler.backend import philox
from smc.compiler.runtime import frame, native
from smc.compiler.runtime.frame import BLOCK
from smc.compiler.runtime.native import floats, positions, words
from smc.engine import loop, moments, resampling
from smc.engine import registers as at

_inner = native.jit(inner=True, allocates=False)


@native.jit(inner=True, allocates=False, fastmath={"reassoc"})
def _threshold(weights: int, count: int, n: int) -> tuple[float, int]:
    """The `t` at which `sum(min(w / t, 1))` is `n`, or 0 if at most `n` are positive; and how many exceed it."""
    w, threshold, kept = floats(weights), math.inf, -1
    while True:
        above, rest = 0, 0.0
        for i in range(count):
            weight = w[i]
            above += weight > threshold
            rest += 0.0 if weight > threshold else weight
        if above <= kept or above >= n or rest == 0.0:
            return (threshold if rest > 0.0 else 0.0), (above if rest > 0.0 else n)
        threshold, kept = min(rest / (n - above), threshold), above


@_inner
def _survivors(weights: int, count: int, n: int, uniform: float, parents: int) -> tuple[float, int]:
    """Write the survivors' positions. Gives the weight of those that survived by chance, and the number of all."""
    w, chosen = floats(weights), positions(parents)
    threshold, certain = _threshold(weights, count, n)
    found, by_chance, mass = 0, n - certain, uniform * threshold
    for i in range(count):
        light = w[i] <= threshold
        mass -= w[i] if light else 0.0
        lucky = light and mass < 0.0 and by_chance > 0
        if found < n:
            chosen[found] = i
            found += lucky or not light
        mass += threshold if lucky else 0.0
        by_chance -= lucky
    return threshold, found


def prune(machine: int, _: int, __: int, ___: int) -> int:
    """A hook, to follow a weighing. Places that are not needed get copies of weight zero."""
    m = words(machine)
    count, n, chosen = m[at.COUNT], m[at.N_PARTICLES], positions(m[at.PARENTS])
    old, w = floats(loop.log_weights_of(machine)), floats(m[at.WEIGHTS_AT])
    found, threshold = 0, 0.0
    for i in range(count):
        chosen[found] = i
        found += old[i] > -math.inf
    if found > n:
        for start in range(0, count, BLOCK):
            scale = floats(moments.block_row(machine, start // BLOCK))[at.SCALE]
            for i in range(start, min(start + BLOCK, count)):
                w[i] *= scale
        uniform = philox.uniform_at(m[frame.KEY], m[frame.STEP], 0)
        threshold, found = _survivors(m[at.WEIGHTS_AT], count, n, uniform, m[at.PARENTS])
        floats(m[at.REPORT_AT])[at.RESAMPLED] = 1.0
    for i in range(found, n):
        chosen[i] = chosen[0]
    loop.take_fresh_cloud(machine)
    resampling.copy_children(m[at.PREVIOUS], m[at.LIVE], m[at.STRIDE], m[at.N_ROWS], m[at.PARENTS], 0, n)
    new, least = floats(loop.log_weights_of(machine)), -math.inf
    if threshold > 0.0:
        least = math.log(threshold) + floats(m[at.STATE_AT])[at.LEVEL]
    for i in range(n):
        new[i] = max(old[chosen[i]], least) if i < found else -math.inf
    m[at.COUNT], m[at.HAS_PARENTS] = n, 1
    return 0
