"""Backward simulation, as the filter loop run over the rows in reverse with paths for particles.

A path that rests on a particle starts a short Metropolis chain at that particle's ancestor, and is offered others
in proportion to their weights (Bunch and Godsill, 2013; Dau and Chopin, 2023). With no offers it is the genealogy.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence

import numpy as np

from smc import arguments, mcmc
from smc.compiler import ops
from smc.compiler.ops import Value
from smc.compiler.runtime.frame import BLOCK, address, allocate, bind, padded
from smc.compiler.runtime.kernel import Kernel
from smc.compiler.runtime.lanes import Lane
from smc.engine import registers as at
from smc.engine.extension import native_kernel
from smc.engine.recipe import Columns, Layout, Recipe
from smc.engine.registry import GUIDE, LOOK_AHEAD, OFFERS, PACE, PAST, RESAMPLING
from smc.engine.runner import PastRow, Record, Runner
from smc.engine.stages import Apply, Hook, Plan, Weigh
from smc.engine.weighing import Means, weighing_kernels
from smc.errors import UnsupportedError, at_step
from smc.filters.core import FilterCore
from smc.filters.internals import FilterInternals
from smc.progress import Progress
from smc.smoothing.ffbsi import hooks
from smc.timeline import FIRST, MOVE, Rows, Situation

Particle = Callable[[int], Value]  # reads one of its rows
Score = Callable[[Particle], list[Value]]  # its log backward weight, then what a path takes from it

_KEPT_BYTES = 2**24  # of paths recorded at once, on their way to being kept


class PathRecipe(Recipe):
    """Moves paths from the row that a kernel sees to the one before; in a FIRST situation, onto that row itself.

    A path's rows are its `n_reported` moments, the offers that it accepted, whether its move was singular, its mode,
    its place in the recorded cloud, `n_carried` more, and its window. `steps` is the length of the chains, and None
    adapts it. With `lenient`, a path follows its ancestors through a transition that has no density.

    A move rewrites a particle after it was recorded, so that its recorded ancestor is not what it was drawn from.
    The particle then holds its true earlier states, in a window; a path takes them over, and uses them up until it
    changes to another line.
    """

    can_collapse = False

    def __init__(self, core: FilterInternals, past: Layout, n_paths: int, steps: int | None, lenient: bool,
                 n_reported: int, n_carried: int = 0) -> None:  # fmt: skip
        super().__init__(core.recipe.model, n_paths)
        self.builder = core.recipe.builder
        self.past = past
        self.steps = steps
        self.lenient = lenient
        self.n_carried = n_carried
        self._state_size = core.recipe.state_size
        self._window = past.reserved_rows().get("window", range(0))
        self.moved_row, self.singular_row, self.mode_row, self.place_row = range(n_reported, n_reported + 4)
        self.carried_row = self.place_row + 1
        self._window_row = self.carried_row + n_carried
        self.guide, self.pace = np.zeros(hooks.GUIDE_SIZE, np.int64), np.zeros(hooks.PACE_SIZE)
        self._plans: dict[Situation, Plan] = {}

    @abstractmethod
    def kernel(self, situation: Situation) -> Kernel:
        """Writes every row of TARGET but the log-weights, which stay 0."""

    def kept_rows(self) -> list[int]:
        """The rows of the paths from which `finish` makes whole ones."""
        return [*range(self.past.size), self.mode_row]

    def finish(self, kept: np.ndarray, rows: Rows, key: int) -> np.ndarray:
        """From `(T, kept rows, stride)`, the same with each path's state first and its mode last."""
        return kept

    def layout(self, situation: Situation, row: Sequence[float]) -> Layout:
        past, n_rows = self.past, self._window_row + len(self._window)
        return Layout(past.names, past.angles, n_rows, self.mode_row, self.n_particles, self.mode_row, past.mode_names)

    def plan(self, situation: Situation, layout: Layout) -> Plan:
        if situation not in self._plans:
            first, offered = situation.kind == FIRST, situation.kind == MOVE and self.steps != 0
            n_offers = self.n_particles if first else self.past.capacity * offered
            purpose = LOOK_AHEAD if first else RESAMPLING
            self._plans[situation] = Plan([
                Hook(native_kernel(hooks.open_row), int(not first), n_offers, purpose=purpose),
                Apply(self.kernel(situation)),
                Weigh(evidence=False),
                Hook(native_kernel(hooks.close_row), self.place_row, (at.MEANS + self.moved_row) * offered),
            ])  # fmt: skip
        return self._plans[situation]

    def ports(self, layout: Layout) -> dict[int, np.ndarray]:
        g, n, most = self.guide, self.past.capacity, max(self.past.capacity, self.n_particles)
        weighing = {at.WEIGHTS: allocate(1, n), at.BLOCKS: np.zeros((n // BLOCK + 2, at.SUMS))}
        weighing[at.STATE] = np.zeros(at.STATE_SIZE)
        for port, array in weighing.items():
            bind(g, port, array)
        numbers = np.zeros((2, most), np.uint32)
        top, weights = weighing_kernels(self.past.n_rows, Means())
        self._room = weighing, numbers, top, weights  # the guide holds only their addresses
        g[[at.TOP_KERNEL, at.TOP_CONSTANTS, at.WEIGHTS_KERNEL, at.WEIGHTS_CONSTANTS]] = (
            top.words[:2] + weights.words[:2]
        )
        g[[at.COUNT, at.N_ROWS, at.STRIDE]] = n, self.past.n_rows, padded(n)
        g[[at.PARENTS, hooks.TALLIES]] = address(numbers[0]), address(numbers[1])
        return {OFFERS: allocate(1, most), PACE: self.pace, GUIDE: g}

    def origin(self, lane: Lane, situation: Situation) -> tuple[Value, Particle]:
        """The place in PAST at which a path's chain starts, and the particle that it starts from."""
        place = lane.read(OFFERS, 0) if situation.kind == FIRST else lane.read(at.SOURCE, self.place_row)
        if self._window and situation.kind == MOVE:
            return place, lambda row: lane.read(at.SOURCE, self._window_row + row)
        return place, self._recorded(lane, place)

    def _recorded(self, lane: Lane, place: Value) -> Particle:
        count = lane.lift(float(self.past.capacity))
        return lambda row: lane.gather(PAST, row, place, count)

    def chain(self, lane: Lane, situation: Situation, score: Score, known: Sequence[Value] | int,
              free: Value = True) -> list[Value]:  # fmt: skip
        """The number of offers accepted, the place at which the chain ends, and all but the first of its score.

        `known` is the score at the start, or only its length: then a first pass finds it, so that the code of
        `score` is compiled once. No offer is taken unless the path is `free`.
        """
        count, steps, extra = lane.lift(float(self.past.capacity)), lane.shared(PACE, hooks.STEPS), 0.0
        place, start = self.origin(lane, situation)
        if isinstance(known, int):
            known, extra = [-math.inf] + [0.0] * (known - 1), 1.0

        def offer(number: Value, state: list[Value]) -> tuple[Sequence[Value], Value]:
            # The whole part of one uniform picks the offer, and the rest decides on it.
            slot, first = lane.uniform() * count, number == 0 if extra else False
            other = ops.where(first, place, lane.gather(OFFERS, 0, np.floor(slot), count))
            read = self._recorded(lane, other)
            found = score((lambda row: ops.where(first, start(row), read(row))) if extra and self._window else read)
            accepted = (mcmc.accepts(found[0] - state[2], slot - np.floor(slot)) & free) | first
            return mcmc.select(accepted, [state[0] + 1.0, other, *found], state), number + 1.0 < steps + extra

        moved, end, _, *taken = lane.loop(offer, [-extra, place, *known])
        return [moved, end, *taken]

    def write(self, lane: Lane, situation: Situation, reported: Sequence[Value], mode: Value, place: Value,
              moved: Value = 0.0, flat: Value = 0.0, carried: Sequence[Value] = ()) -> None:  # fmt: skip
        """Write a whole path. `flat` counts the directions in which its move had no noise."""
        window = list(map(self._recorded(lane, place), self._window))
        used = {FIRST: len(window), MOVE: self._state_size}.get(situation.kind, 0)
        for k in range(len(window) - used):
            window[k] = ops.where(moved > 0, window[k], lane.read(at.SOURCE, self._window_row + used + k))
        for row, value in enumerate([*reported, moved, ops.where(flat > 0, 1.0, 0.0), mode, place, *carried, *window]):
            lane.write(at.TARGET, row, value)


class Paths(FilterCore):
    """The paths of one backward pass over the clouds of the `forward` filter, with random numbers of their own."""

    recipe: PathRecipe
    runner: Runner

    def __init__(self, recipe: PathRecipe, forward: FilterCore) -> None:
        super().__init__(recipe, seed=arguments.key_from(forward.key, 0), threads=forward.threads)
        super().start((tuple(Situation(FIRST)), []))

    def start(self, first: PastRow) -> Runner:
        return self.runner

    def check(self, rows: Rows) -> None:
        """Refuse a model that does not suit, before the time of a forward pass is spent on it."""
        for kind, first in zip(*np.unique(rows.kinds[1:], return_index=True), strict=True):
            try:
                self.recipe.plan(rows.situations[kind], self.runner.layout)
            except UnsupportedError as error:
                raise at_step(error, first + 1) from None
            except Exception:  # the forward pass meets it too, and names the step
                continue

    def go_back(self, rows: Rows, record: Record, first_index: int, *, launch: bool, kept: np.ndarray | None = None,
                progress: Progress | None = None) -> np.ndarray:  # fmt: skip
        """Move the paths from the last of `rows` to the first, and give a report for each row reached, in time order.

        With `launch` they are first drawn from the last row's cloud. Row number `first_index` is in the record's first
        slot, and the slots wrap round. `kept`, if given, has an entry for each of `rows`.
        """
        recipe, guide = self.recipe, self.recipe.guide
        guide[at.CLOUDS], guide[at.ANCESTORS] = map(address, record)
        guide[hooks.FIRST_INDEX], guide[hooks.N_SLOTS] = first_index, len(record.clouds)
        if launch:
            recipe.pace[:] = 0.0
            recipe.pace[hooks.STEPS], recipe.pace[hooks.ADAPTS] = recipe.steps or 1, recipe.steps is None
        reversed_rows = _reversed(rows, launch)
        count = len(reversed_rows)
        reports = np.empty((count, self.runner.report_width))
        length = count if kept is None else _KEPT_BYTES // self.runner.record_bytes(1)
        length = max(1, min(length, count, self._rows_between_looks()))
        room = None if kept is None else self.runner.new_record(length)
        for done in range(0, count, length):
            part = reversed_rows[done : done + length]
            self.advance(part, reports[done:], room, resample=False, progress=progress)
            if kept is not None and room is not None:
                kept[count - done - len(part) : count - done] = room.clouds[len(part) - 1 :: -1, recipe.kept_rows()]
        return reports[::-1]

    def _rows_between_looks(self) -> int:
        """The chains may lengthen at any row, so Ctrl-C gets its turn as often as the longest would need."""
        steps = hooks.MOST_STEPS if self.recipe.steps is None else max(self.recipe.steps, 1)
        return 200_000_000 // (steps * (self.runner.cloud.size + self.recipe.past.capacity + 200))

    def columns(self, reports: np.ndarray) -> tuple[Columns, np.ndarray]:
        """The moments and `ess`; and the share of paths whose move on had no noise in some direction."""
        singular = reports[:, at.MEANS + self.recipe.singular_row]
        return self.describe(reports) | {"ess": reports[:, at.ESS].copy()}, singular

    def window(self, rows: Rows, ring: Record, slots: list[int], count: int) -> Columns:
        return self.columns(self.go_back(rows, ring, 0, launch=True)[:count])[0]


def _reversed(rows: Rows, launch: bool) -> Rows:
    """The rows that are moved into, the last first; and before them, to `launch`, the last as a FIRST situation."""
    order = np.minimum(np.arange(len(rows) - (not launch), 0, -1), len(rows) - 1)
    kinds = rows.kinds[order]
    if launch:
        kinds[0] = len(rows.situations)
    return Rows(rows.table[order], kinds, [*rows.situations, Situation(FIRST)], rows.stamps[order], rows.dated)
