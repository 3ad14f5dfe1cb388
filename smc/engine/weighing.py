"""The kernels that weigh a block of particles, and sum its moments into the block's row."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

from smc.compiler import ops
from smc.compiler.runtime.kernel import Kernel, compile_kernel
from smc.compiler.runtime.lanes import TracedLane
from smc.engine import moments
from smc.engine import registers as at
from smc.engine.extension import native_kernel
from smc.engine.recipe import Derived, Layout

# Within these limits all sums are taken in one pass, in the registers. Beyond them, `moments` loops over each.
_MOST_STATES, _MOST_MEANS, _FEWEST_PARTICLES = 6, 16, 16


class Means(NamedTuple):
    """The weighted sums that are taken with the weights. Each has its place in a report, counted from MEANS."""

    n_rows: int = 0  # the leading rows of the cloud, at the leading places
    derived: Derived | None = None
    derived_place: int = 0
    mode_row: int = 0
    mode_places: range = range(0)
    angle_rows: tuple[int, ...] = ()
    angle_place: int = 0  # of the first one's sine, which its cosine follows


class Weighing(NamedTuple):
    """The kernels for one layout, in the order that they run. There is no `means` if `weights` does its work."""

    top: Kernel
    weights: Kernel
    means: Kernel | None
    spread: Kernel


@functools.cache
def weighing_kernels(n_rows: int, means: Means) -> tuple[Kernel, Kernel]:
    """For one block: its largest log-weight; then its weights relative to that, with their sums."""

    def weights(lane: TracedLane) -> None:
        top = lane.shared(at.BLOCKS, at.TOP, by_block=True)
        gap = lane.read(at.TARGET, n_rows) - ops.where(top > -math.inf, top, 0.0)
        # What is dropped is under 1e-150 of the largest weight, and would only make slow subnormal numbers.
        weight = ops.where(gap < -350.0, 0.0, np.exp(ops.where(gap < -350.0, 0.0, gap)))
        lane.write(at.WEIGHTS, 0, weight)
        lane.total(at.BLOCKS, at.TOTAL, weight)
        lane.total(at.BLOCKS, at.SQUARES, weight * weight)
        for row in range(means.n_rows):
            lane.total(at.BLOCKS, at.SUMS + row, weight * lane.read(at.TARGET, row))
        for place, value in enumerate(means.derived(lane) if means.derived else (), means.derived_place):
            lane.total(at.BLOCKS, at.SUMS + place, weight * value)
        for mode, place in enumerate(means.mode_places):
            lane.total(at.BLOCKS, at.SUMS + place, ops.where(lane.read(at.TARGET, means.mode_row) == mode, weight, 0.0))
        for k, row in enumerate(means.angle_rows):
            for place, side in enumerate((np.sin, np.cos), means.angle_place + 2 * k):
                lane.total(at.BLOCKS, at.SUMS + place, weight * side(lane.read(at.TARGET, row)))

    top = compile_kernel(lambda lane: lane.top(at.BLOCKS, at.TOP, lane.read(at.TARGET, n_rows)))
    return top, compile_kernel(weights)


@functools.cache
def _spread_kernel(angles: tuple[bool, ...], first_place: int) -> Kernel:
    """As `moments.block_spread`."""

    def spread(lane: TracedLane) -> None:
        weight, place, gaps = lane.read(at.WEIGHTS, 0), at.SUMS + first_place, []
        for row, is_angle in enumerate(angles):
            gap = lane.read(at.TARGET, row) - lane.shared(at.BLOCKS, at.SUMS + row, by_block=True)
            gaps.append(ops.wrap(gap) if is_angle else gap)
            weighted = weight * gaps[-1]
            for other in gaps:
                lane.total(at.BLOCKS, place, weighted * other)
                place += 1

    return compile_kernel(spread)


def stored_means(layout: Layout) -> int:
    """How many of the reported means are those of leading rows."""
    return layout.size if layout.derived else layout.n_averaged


def weighing_for(layout: Layout) -> Weighing:
    n_stored, n_modes = stored_means(layout), len(layout.mode_names)
    angle_rows = tuple(row for row, flag in enumerate(layout.angles) if flag)
    means = Means(0, layout.derived, n_stored, angle_rows=angle_rows, angle_place=layout.notes_column - at.MEANS)
    if not 0 < layout.size <= _MOST_STATES or n_stored + n_modes > _MOST_MEANS or layout.capacity < _FEWEST_PARTICLES:
        loops = native_kernel(moments.block_means), native_kernel(moments.block_spread)
        return Weighing(*weighing_kernels(layout.n_rows, means), *loops)
    mode_places = range(layout.n_averaged, layout.n_averaged + n_modes)
    means = means._replace(n_rows=n_stored, mode_row=layout.mode_row if n_modes else 0, mode_places=mode_places)
    return Weighing(*weighing_kernels(layout.n_rows, means), None, _spread_kernel(layout.angles, mode_places.stop))
