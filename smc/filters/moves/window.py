"""The window of a resample-move filter (Gilks and Berzuini, 2001): each particle's latest states.

State 0 is the current one, and state `lag` is the anchor, which a move conditions on and never changes. A row at an
unchanged time opens no state, and adds its observation to state 0.

A move copies the window to scratch rows, the *workspace*; replays the rows that bear on it, each with the kernel of its
own situation; and writes back what it accepts. Its target is the posterior of the window given the anchor, for L = lag:

    p(x_{t-L+1}, ..., x_t | x_{t-L}, y) ~ prod_s f(x_s | x_{s-1}) g(y_s | x_s),   s = t-L+1, ..., t.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from smc import mcmc
from smc.compiler.ops import Value, where
from smc.compiler.runtime.kernel import Kernel
from smc.compiler.runtime.lanes import Lane
from smc.engine import registry
from smc.engine.extension import around_report, copying, native_kernel
from smc.engine.recipe import Layout, Recipe
from smc.engine.registers import SCRATCH, TARGET
from smc.engine.stages import Apply, Hook, Plan, Stage, Tally
from smc.errors import UnsupportedError
from smc.filters.moves import replay
from smc.filters.moves.base import Move, ends_by_resampling, record, tally_of
from smc.timeline import STAY, Situation

HERE, BEFORE = -1, -2  # in a replay: the state of the row, and the one before it
PROPOSED = 0  # the first field of each state in the workspace
SCORE, REACHED, OWN, N_NOTES = 0, 1, 2, 5  # a particle's notes: a log density, whether a replay ran, a move's own

_ROWS_PER_STATE = 4  # on average over the window; states that need more rows than that stay as they are
_MOST_ENTRIES = 4000


class Window(NamedTuple):
    """Where it lies in a layout. A state has `size` rows in the cloud, and `n_fields` times that in the workspace."""

    size: int
    lag: int
    n_fields: int
    angles: tuple[bool, ...]
    first_row: int
    weight_row: int
    tally: Tally  # the notes follow its scratch row, and then the states
    resampled: bool  # whether the move follows a resampling

    def rows(self, state: int) -> range:
        start = self.first_row + (state - 1) * self.size if state else 0
        return range(start, start + self.size)

    def scratch_row(self, state: int) -> int:
        return self.tally.row + 1 + N_NOTES + state * self.n_fields * self.size


class Workspace:
    """One particle's window, within a kernel. A `private` one lasts for that kernel only, and needs no memory."""

    def __init__(self, lane: Lane, window: Window, *, private: bool = False) -> None:
        self.lane = lane
        self.window = window
        self._private = private
        self._held: dict[tuple[int, int], Value] = {}

    def _places(self, field: int, state: int) -> list[tuple[int, int]]:
        if state < 0 and not self._private:
            port, start = registry.HERE if state == HERE else registry.BEFORE, 0
        else:
            port, start = SCRATCH, self.window.scratch_row(state if state >= 0 else int(state == BEFORE))
        return [(port, start + field * self.window.size + k) for k in range(self.window.size)]

    def _read(self, place: tuple[int, int]) -> Value:
        return self._held[place] if place in self._held else self.lane.read(*place)

    def _write(self, place: tuple[int, int], value: Value) -> None:
        self._held[place] = value
        if not self._private:
            self.lane.write(*place, value)

    def get(self, field: int, state: int) -> list[Value]:
        return [self._read(place) for place in self._places(field, state)]

    def put(self, field: int, state: int, values: Sequence[Value], start: int = 0) -> None:
        """Set the components from `start` on, as far as `values` goes."""
        for place, value in zip(self._places(field, state)[start:], values, strict=False):
            self._write(place, value)

    def __getitem__(self, note: int) -> Value:
        return self._read((SCRATCH, self.window.tally.row + 1 + note))

    def __setitem__(self, note: int, value: Value) -> None:
        self._write((SCRATCH, self.window.tally.row + 1 + note), value)

    def current(self, state: int) -> list[Value]:
        """As it is in the cloud."""
        return [self.lane.read(TARGET, row) for row in self.window.rows(state)]

    def clear(self) -> None:
        """Before a replay. A particle of weight zero starts with a score of -inf, which spares it all checks."""
        self[SCORE] = where(self.lane.read(TARGET, self.window.weight_row) > -math.inf, 0.0, -math.inf)
        self[REACHED] = 0.0

    def step(self, log_ratio: Value, uniform: Value, n_states: int, reached: float = 0.0) -> tuple[Value, list[Value]]:
        """The Metropolis-Hastings choice between the latest proposed states and the cloud's, which it overwrites.

        It is a refusal unless REACHED exceeds `reached`. Gives the outcome and the chosen states, latest first.
        """
        states = range(n_states)
        proposed = [value for state in states for value in self.get(PROPOSED, state)]
        current = [value for state in states for value in self.current(state)]
        accepted, chosen = mcmc.metropolis_step(log_ratio, uniform, proposed, current, allowed=self[REACHED] > reached)
        for row, value in zip([row for state in states for row in self.window.rows(state)], chosen, strict=True):
            self.lane.write(TARGET, row, value)
        return accepted, chosen

    def decide(self, log_ratio: Value, uniform: Value) -> None:
        """`step` on the whole window, with the outcome recorded."""
        record(self.lane, self.window.tally, self.step(log_ratio, uniform, self.window.lag)[0])


@dataclass(frozen=True)
class WindowMove(Move, ABC):
    """A move of `steps` steps, each of which leaves the posterior of the last `lag` states as it is."""

    steps: int = 1
    lag: int = 1

    n_fields = 1

    @property
    def rows_back(self) -> int:  # type: ignore[override]
        return _ROWS_PER_STATE * self.lag - 1

    @property
    def trials(self) -> int:
        return self.steps

    def widen(self, recipe: Recipe, layout: Layout) -> Layout:
        size = layout.own_rows
        if (self.lag + 1) * size > _MOST_ENTRIES:
            raise UnsupportedError(f"a move can hold {_MOST_ENTRIES:,} numbers for each particle, and this one needs"
                                   f" {(self.lag + 1) * size:,}; use a shorter lag")  # fmt: skip
        scratch = N_NOTES + (self.lag + 1) * self.n_fields * size
        return super().widen(recipe, layout).reserve("window", rows=self.lag * size, scratch=scratch)

    @abstractmethod
    def revisit(self, recipe: Recipe, situation: Situation, window: Window) -> Kernel:
        """What a replay runs at a row of this situation."""

    @abstractmethod
    def stages(self, recipe: Recipe, situation: Situation, window: Window) -> list[Stage]:
        """All the steps."""

    def replaying(self, window: Window, n_states: int) -> Hook:
        """The stage that revisits each row of the latest `n_states` states, oldest first."""
        constants = window.scratch_row(0), window.n_fields * window.size, self.rows_back
        return Hook(native_kernel(replay.replay, *constants), n_states)

    def extend(self, recipe: Recipe, situation: Situation, layout: Layout, plan: Plan) -> Plan:
        size = layout.own_rows
        angles = (*layout.angles, *[False] * size)[:size]
        places = layout.reserved["window"][0], layout.n_rows, tally_of(layout)
        window = Window(size, self.lag, self.n_fields, angles, *places, ends_by_resampling(plan))
        opens = situation.kind != STAY
        pairs = (
            pair for k in range(1, self.lag + 1) for pair in zip(window.rows(k - opens), window.rows(k), strict=True)
        )
        extra = Apply(self.revisit(recipe, situation, window), fresh=False, opens_state=opens)
        plan = replace(around_report(plan, before=[copying(tuple(pairs))]), extras=[extra])
        return self.placed(plan, situation, self.stages(recipe, situation, window))
