"""A number of particles that adapts: KLD sampling (Fox, 2003).

Cut the states into bins. If n draws fall in k of them, their histogram is within a Kullback-Leibler divergence e of
the true one, with probability 1 - p, once

    n >= (k - 1) / (2 e) * (1 - a + z sqrt(a))^3,      a = 2 / (9 (k - 1)),   z the normal's upper p quantile.

Fox draws until that holds. Here k is its expectation, sum_b 1 - exp(-n W_b) over the bins' weights W_b, so that n is
settled before any parent is drawn. The likelihood's estimate therefore stays unbiased.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from smc.compiler import ops
from smc.compiler.ops import Value
from smc.compiler.runtime import native
from smc.compiler.runtime.frame import BLOCK
from smc.compiler.runtime.lanes import Lane
from smc.compiler.runtime.native import floats, words
from smc.engine import moments
from smc.engine import registers as at
from smc.engine.extension import native_kernel
from smc.engine.recipe import Columns, Extension, Layout, Recipe
from smc.engine.stages import Hook, Plan, Resample, Stage
from smc.errors import ArgumentError, spell
from smc.model.base import BaseModel
from smc.model.laws import wrapped
from smc.model.step import Step
from smc.timeline import MOVE, Situation

_DIVERGENCE, _QUANTILE = 0.05, 2.326  # e, and z for p = 0.01
_SLACK = 2.0  # a count that is out by this factor is mended at once, and any other at the next resampling
_PROBES = 256  # particles that are moved twice, to measure the transition's noise
_TABLE_ROWS = 4  # of scratch: a key and a weight for twice as many bins as there are particles
_MIXER = 0x2545F4914F6CDD1D  # odd, with its bits well spread

_inner = native.jit(inner=True, allocates=False)


def checked_bin_size(bin_size: ArrayLike, size: int | None = None) -> np.ndarray:
    """The bins' widths: `(size,)` once the size of the state is known."""
    try:
        widths = np.array(bin_size, float)
    except (TypeError, ValueError):
        widths = np.array(math.nan)
    if widths.ndim > 1 or not widths.size or not (widths > 0).all():
        raise ArgumentError(
            f"{spell('bin_size')} must be a positive width, or one for each state; got {bin_size!r:.80}."
        )
    if size is not None and widths.size not in (1, size):
        raise ArgumentError(f"{spell('bin_size')} has {widths.size} widths, but the state has size {size}.")
    return widths if size is None else np.broadcast_to(widths, size)


class AdaptiveCount(Extension):
    """Sets the number of children before each resampling, from `fewest` up to the recipe's `n_particles`.

    Without a `bin_size`, a bin of d states is d times as wide as the noise that the transition adds in one row.
    """

    def __init__(self, fewest: int, bin_size: ArrayLike | None) -> None:
        self.fewest, self.bin_size = fewest, bin_size

    def widen(self, recipe: Recipe, layout: Layout) -> Layout:
        if self.bin_size is not None:
            checked_bin_size(self.bin_size, layout.size)
        # After the table come the probes' gaps, whether each probe counts, and the particles' keys.
        return replace(layout.reserve("count", scratch=_TABLE_ROWS + layout.size + 2, notes=1), fewest=self.fewest)

    def extend(self, recipe: Recipe, situation: Situation, layout: Layout, plan: Plan) -> Plan:
        _, scratch, note = layout.reserved["count"]
        choosing: list[Stage] = []
        if self.bin_size is not None or situation.kind == MOVE:
            widths = np.zeros(layout.size) if self.bin_size is None else checked_bin_size(self.bin_size, layout.size)
            choosing = [Hook(native_kernel(choose_count, *widths.tolist()), scratch, self.fewest)]
            if self.bin_size is None:
                choosing.insert(0, self._probing(recipe, situation, layout))
        stages: list[Stage] = []
        for stage in plan.stages:
            stages += [*choosing, stage] if isinstance(stage, Resample) else [stage]
        return replace(plan, stages=[*stages, Hook(native_kernel(note_count), note)])

    def _probing(self, recipe: Recipe, situation: Situation, layout: Layout) -> Hook:
        """Leaves in scratch the gaps between two children of each of the first few particles."""
        first = layout.reserved["count"][1] + _TABLE_ROWS

        def probe(lane: Lane, model: BaseModel, step: Step) -> None:
            x = [lane.read(at.TARGET, k) for k in range(layout.own_rows)]
            none = [0.0] * (layout.size + 1)

            def gaps() -> Sequence[Value]:
                one, other = (model.internals.next_state(x, step)[: layout.size] for _ in range(2))
                return [*wrapped([a - b for a, b in zip(one, other, strict=True)], layout.angles), 1.0]

            alive = lane.read(at.TARGET, layout.n_rows) > -math.inf
            for k, value in enumerate(lane.guard(alive, lambda: lane.attempt(gaps, none), none), first):
                lane.write(at.SCRATCH, k, ops.where(ops.is_finite(value), value, 0.0))

        return Hook(recipe.builder.build(probe, situation), 0, min(_PROBES, self.fewest))

    def describe(self, reports: np.ndarray, layout: Layout) -> Columns:
        return {"particle_count": reports[:, layout.reserved["count"][2]].astype(int)}

    def remarks(self, columns: Columns) -> list[str]:
        counts = columns["particle_count"]
        return [f"particles in use: median {np.median(counts):,.0f}, from {counts.min():,} to {counts.max():,}"]


def note_count(machine: int, _: int, column: int, __: int) -> int:
    """A hook: report the number of particles that the row leaves."""
    floats(words(machine)[at.REPORT_AT])[column] = words(machine)[at.COUNT]
    return 0


@_inner
def _own_width(machine: int, scratch: int, state: int, n_probes: int) -> float:
    """From the probes' gaps. A state that the transition gives no noise is cut at its own standard deviation."""
    m = words(machine)
    size, line = m[at.SIZE], 8 * m[at.STRIDE]
    gaps = floats(m[at.SCRATCH_AT] + line * (scratch + _TABLE_ROWS + state))
    counted = floats(m[at.SCRATCH_AT] + line * (scratch + _TABLE_ROWS + size))
    squares = pairs = 0.0
    for i in range(n_probes):
        squares += gaps[i] * gaps[i]
        pairs += counted[i]
    if squares > 0:
        return size * math.sqrt(squares / (2 * pairs))
    x, mean, variance = floats(m[at.LIVE] + line * state), 0.0, 0.0
    for i in range(m[at.COUNT]):
        mean += x[i] / m[at.COUNT]
    for i in range(m[at.COUNT]):
        variance += (x[i] - mean) * (x[i] - mean) / m[at.COUNT]
    return math.sqrt(variance) if variance > 0 else math.inf


@_inner
def _fold(values: int, keys: int, count: int, width: float, is_angle: bool) -> None:
    """Mix each particle's bin along one state into its key."""
    x, key, turn, scale = floats(values), words(keys), math.tau * is_angle, 1 / width
    for i in range(count):
        place = (x[i] - turn * np.rint(x[i] * (1 / math.tau))) * scale
        whole = int(np.floor(place)) if abs(place) < 1e18 else 0
        mixed = (key[i] + whole) * _MIXER
        key[i] = mixed ^ ((mixed >> 32) & 0xFFFFFFFF)


@_inner
def _weigh_bins(machine: int, keys: int, table: int) -> int:
    """Sum the weights by key, in an open hash table. Gives the number of bins, whose weights then lead the table."""
    m = words(machine)
    count, key, w = m[at.COUNT], words(keys), floats(m[at.WEIGHTS_AT])
    n_slots = 2 * count
    shares, held = floats(table), words(table + 8 * n_slots)
    for slot in range(n_slots):
        shares[slot] = 0.0
    for i in range(count):
        share = w[i] * floats(moments.block_row(machine, i // BLOCK))[at.SCALE]
        slot = (((key[i] >> 32) & 0x7FFFFFFF) * n_slots) >> 31
        while shares[slot] > 0 and held[slot] != key[i]:
            slot = slot + 1 if slot + 1 < n_slots else 0
        held[slot] = key[i]
        shares[slot] += share
    n_bins = 0
    for slot in range(n_slots):
        share = shares[n_bins] = shares[slot]
        n_bins += share > 0
    return n_bins


@_inner
def _enough(table: int, n_bins: int, fewest: int, most: int) -> int:
    """The count that meets Fox's bound for the bins which it is expected to fill, by iterating from above."""
    shares, n, filled = floats(table), math.inf, float(n_bins)
    while True:
        a = 2 / (9 * max(filled - 1, 1e-9))
        root = max(1 - a + _QUANTILE * math.sqrt(a), 0.0)
        wanted = min(max((filled - 1) / (2 * _DIVERGENCE) * root * root * root, float(fewest)), float(most))
        if wanted == fewest or wanted > 0.95 * n:
            return math.ceil(wanted)
        n, filled = wanted, 0.0
        for b in range(n_bins):
            expected = n * shares[b]
            filled += 1.0 if expected > 10 else expected if expected < 1e-3 else 1 - math.exp(-expected)


def choose_count(machine: int, constants: int, scratch: int, fewest: int) -> int:
    """A hook, to follow a weighing. The constants are the bins' widths, with 0 for one that is to be measured."""
    m, state = words(machine), floats(words(machine)[at.STATE_AT])
    if state[at.THRESHOLD] == 0:  # a prediction, which never resamples
        return 0
    count, line = m[at.COUNT], 8 * m[at.STRIDE]
    table = m[at.SCRATCH_AT] + line * scratch
    keys = table + line * (_TABLE_ROWS + m[at.SIZE] + 1)
    for i in range(count):
        words(keys)[i] = 0
    for k in range(m[at.SIZE]):
        given = floats(constants)[k]
        width = given if given > 0 else _own_width(machine, scratch, k, min(_PROBES, fewest))
        _fold(m[at.LIVE] + line * k, keys, count, width, words(m[at.IS_ANGLE])[k] != 0)
    if m[at.N_MODES]:
        _fold(m[at.LIVE] + line * m[at.MODE_ROW], keys, count, 1.0, False)
    wanted = m[at.N_CHILDREN] = _enough(table, _weigh_bins(machine, keys, table), fewest, m[at.N_PARTICLES])
    if wanted >= _SLACK * count or count >= _SLACK * wanted:
        state[at.LAST_ESS] = 0.0  # below any threshold
    return 0
