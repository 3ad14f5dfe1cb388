"""Paths through the clouds of a `ParticleFilter`."""

from __future__ import annotations

from typing import Any

from smc.compiler import ops
from smc.compiler.kernel import Kernel
from smc.compiler.ops import Value
from smc.filters.base import Filter
from smc.filters.recipe import Layout
from smc.kernels.places import SOURCE, TARGET
from smc.model.base import BaseModel
from smc.model.step import Step
from smc.rows import FIRST, MOVE, Situation
from smc.smoothing.densities import backward_weight, is_certain, no_density
from smc.smoothing.paths import PathRecipe


class StatePaths(PathRecipe):
    """A path holds a state. With `lenient`, it follows its ancestors through a transition that has no density.

    A move rewrites a particle after it was recorded, so that its recorded ancestor is not what it was drawn from.
    The particle then holds its true earlier states, in `window`; a path carries them, and uses them up until it
    changes to another line.
    """

    def __init__(self, twin: Filter, past: Layout, n_paths: int, steps: int | None, *, lenient: bool = False) -> None:
        super().__init__(twin._recipe, past, n_paths, steps, past.size)
        self.rows = [*range(past.size), *[past.mode_row] * bool(past.mode_names)]
        self.window, self.lenient = rewritten_rows(twin, past), lenient
        self.n_carried = len(self.window) * len(self.rows)

    def kernel(self, situation: Situation) -> Kernel:
        size, own = len(self.rows), self.kept_rows()[: len(self.rows)]

        def step_back(lane: Any, model: BaseModel, step: Step) -> None:
            place, later = self.place(lane, situation), [lane.read(SOURCE, row) for row in own]
            read, moved, flat = self.recorded(lane, place), 0.0, 0.0
            held = [lane.read(SOURCE, self.carried_row + k) for k in range(self.n_carried * (situation.kind != FIRST))]
            if situation.kind == FIRST:
                x = [read(row) for row in self.rows]
            elif situation.kind != MOVE:
                x = later
            else:
                x = held[:size] or [read(row) for row in self.rows]
                moved, flat, place, *x = self._choose(lane, model, step, place, x, later)
            window = [self.recorded(lane, place)(row) for rows in self.window for row in rows]
            for k, value in enumerate(held[size:]):
                window[k] = ops.where(moved > 0, window[k], value)
            notes = {self.moved_row: moved, self.singular_row: ops.where(flat > 0, 1.0, 0.0), self.place_row: place}
            for row, value in [*zip(own, x, strict=True), *notes.items(), *enumerate(window, self.carried_row)]:
                lane.write(TARGET, row, value)

        return self.builder.build(step_back, situation)

    def _choose(self, lane: Any, model: BaseModel, step: Step, place: Value, x: list[Value],
                later: list[Value]) -> list[Value]:  # fmt: skip
        """The offers accepted, the transition's flat directions, then the place and state that the path moves to."""
        if self.steps == 0:
            return [0.0, 0.0, place, *x]
        law = model._transition(x, step)
        if not law.has_density and not self.lenient:
            raise no_density(model)
        if not law.has_density or is_certain(law.distribution):
            return [0.0, 1.0, place, *x]

        def score(other: Value) -> list[Value]:
            state = list(map(self.recorded(lane, other), self.rows))
            return [backward_weight(model._transition(state, step), later)[0], *state]

        weight, flat = backward_weight(law, later)
        moved, *found = self.chain(lane, place, score, [weight, *x])
        return [moved, flat, *found]


def rewritten_rows(twin: Filter, past: Layout) -> list[list[int]]:
    """The rows of a recorded cloud that hold a particle's true states at the rows before, the latest first."""
    found = [e._past_rows(twin._recipe, past) for e in twin._extensions if hasattr(e, "_past_rows")]
    return max(found, key=len, default=[])
