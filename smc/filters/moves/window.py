"""The window of a resample-move filter (Gilks and Berzuini, 2001): each particle's latest states.

State 0 is the current one, and state `lag` is the anchor, which a move conditions on and never changes. A row at an
unchanged time opens no state, and adds its observation to state 0.

A move copies the window to scratch rows, the *desk*; replays the rows that bear on it, each with the kernel of its
own situation; and writes back what it accepts.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from smc import mcmc
from smc.compiler.ops import Value, where
from smc.compiler.runtime.kernel import Kernel
from smc.engine.extension import around_report, copying, native_kernel
from smc.engine.recipe import Layout, Recipe
from smc.engine.registers import SCRATCH, TARGET
from smc.engine.stages import Apply, Hook, Plan, Stage
from smc.errors import UnsupportedError
from smc.filters.moves import hooks
from smc.filters.moves.base import Move, bounded, record
from smc.timeline import STAY, Situation

HERE, BEFORE = -1, -2  # in a replay: the state of the row, and the one before it
PROPOSED = 0  # the first field of each state on the desk
SCORE, REACHED, OWN, N_NOTES = 0, 1, 2, 5  # a particle's notes: a log density, whether a replay ran, a move's own

_ROWS_PER_STATE = 4  # on average over the window; states that need more rows than that stay as they are
_MOST_ENTRIES = 4000


class Window(NamedTuple):
    """Where it lies in a layout. A state has `size` rows in the cloud, and `n_fields` times as many on the desk."""

    size: int
    lag: int
    n_fields: int
    angles: tuple[bool, ...]
    first_row: int
    weight_row: int
    outcome: int  # the scratch row to tally; the notes follow it, then the states

    def rows(self, state: int) -> range:
        start = self.first_row + (state - 1) * self.size if state else 0
        return range(start, start + self.size)

    def desk_row(self, state: int) -> int:
        return self.outcome + 1 + N_NOTES + state * self.n_fields * self.size


class Desk:
    """One particle's window, within a kernel. A `private` desk lasts for that kernel only, and needs no memory."""

    def __init__(self, lane: Any, window: Window, *, private: bool = False) -> None:
        self.lane, self.window, self._private = lane, window, private
        self._held: dict[tuple[int, int], Value] = {}

    def _places(self, field: int, state: int) -> list[tuple[int, int]]:
        if state < 0 and not self._private:
            port, start = hooks.HERE if state == HERE else hooks.BEFORE, 0
        else:
            port, start = SCRATCH, self.window.desk_row(state if state >= 0 else int(state == BEFORE))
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
        return self._read((SCRATCH, self.window.outcome + 1 + note))

    def __setitem__(self, note: int, value: Value) -> None:
        self._write((SCRATCH, self.window.outcome + 1 + note), value)

    def current(self, state: int) -> list[Value]:
        """As it is in the cloud."""
        return [self.lane.read(TARGET, row) for row in self.window.rows(state)]

    def clear(self) -> None:
        """Before a replay. A particle of weight zero starts with a score of -inf, which spares it all checks."""
        self[SCORE] = where(self.lane.read(TARGET, self.window.weight_row) > -math.inf, 0.0, -math.inf)
        self[REACHED] = 0.0

    def commit(self, accepted: Value, n_states: int) -> None:
        """Where `accepted`, the latest proposed states become the cloud's."""
        for state in range(n_states):
            chosen = mcmc.select(accepted, self.get(PROPOSED, state), self.current(state))
            for row, value in zip(self.window.rows(state), chosen, strict=True):
                self.lane.write(TARGET, row, value)

    def decide(self, log_ratio: Value, uniform: Value) -> None:
        """The Metropolis-Hastings choice between the whole proposed window and the cloud's."""
        accepted = mcmc.accepts(log_ratio, uniform) & (self[REACHED] > 0.0)
        self.commit(accepted, self.window.lag)
        record(self.lane, self.window.outcome, accepted)


class WindowMove(Move):
    """A move of `steps` steps, each of which leaves the posterior of the last `lag` states as it is."""

    steps: int
    lag: int
    _n_fields = 1

    def __post_init__(self) -> None:
        vars(self).update(steps=bounded(self.steps, "steps", 1000), lag=bounded(self.lag, "lag", 100))

    @property
    def _lag(self) -> int:  # type: ignore[override]
        return _ROWS_PER_STATE * self.lag - 1

    @property
    def _trials(self) -> int:
        return self.steps

    def _widen(self, recipe: Any, layout: Layout) -> Layout:
        size = recipe.state_size
        if (self.lag + 1) * size > _MOST_ENTRIES:
            raise UnsupportedError(f"a move can hold {_MOST_ENTRIES:,} numbers for each particle, and this one needs"
                                   f" {(self.lag + 1) * size:,}; use a shorter lag")  # fmt: skip
        scratch = N_NOTES + (self.lag + 1) * self._n_fields * size
        return super()._widen(recipe, layout).reserve("window", rows=self.lag * size, scratch=scratch)

    def _window(self, recipe: Any, layout: Layout) -> Window:
        size, first, outcome = recipe.state_size, layout.reserved["window"][0], layout.reserved["acceptance"][1]
        angles = (*layout.angles, *[False] * size)[:size]
        return Window(size, self.lag, self._n_fields, angles, first, layout.n_rows, outcome)

    def _revisit(self, recipe: Any, situation: Situation, window: Window) -> Kernel:
        """What a replay runs at a row of this situation."""
        raise NotImplementedError

    def _stages(self, recipe: Any, situation: Situation, layout: Layout, window: Window) -> list[Stage]:
        raise NotImplementedError

    def _replay(self, window: Window, n_states: int) -> Hook:
        return Hook(native_kernel(hooks.replay, window.desk_row(0), window.n_fields * window.size, self._lag), n_states)

    def _extend(self, recipe: Recipe, situation: Situation, layout: Layout, plan: Plan) -> Plan:
        window, opens = self._window(recipe, layout), int(situation.kind != STAY)
        pairs = (
            pair for k in range(1, self.lag + 1) for pair in zip(window.rows(k - opens), window.rows(k), strict=True)
        )
        extra = Apply(self._revisit(recipe, situation, window), fresh=False, purpose=opens)
        plan = replace(around_report(plan, before=[copying(tuple(pairs))]), extras=[extra])
        return self._placed(plan, situation, self._stages(recipe, situation, layout, window))
