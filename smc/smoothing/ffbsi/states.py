"""Paths through the clouds of a `ParticleFilter`."""

from __future__ import annotations

from smc.compiler.ops import Value
from smc.compiler.runtime.kernel import Kernel
from smc.compiler.runtime.lanes import Lane
from smc.engine.recipe import Layout
from smc.engine.registers import SOURCE
from smc.filters.internals import FilterInternals
from smc.model.base import BaseModel
from smc.model.step import Step
from smc.smoothing.densities import backward_weight, no_density
from smc.smoothing.ffbsi.paths import Particle, PathRecipe
from smc.timeline import MOVE, STAY, Situation


class StatePaths(PathRecipe):
    """A path holds a state, and weighs an ancestor by the density of the transition from there."""

    def __init__(self, core: FilterInternals, past: Layout, n_paths: int, steps: int | None, lenient: bool) -> None:
        super().__init__(core, past, n_paths, steps, lenient, past.size)

    def kernel(self, situation: Situation) -> Kernel:
        return self.builder.build(self._step_back, situation)

    def _step_back(self, lane: Lane, model: BaseModel, step: Step) -> None:
        situation, size = step.internals.situation, self._state_size
        place, start = self.origin(lane, situation)
        later, moved, flat = [lane.read(SOURCE, row) for row in self.kept_rows()[:size]], 0.0, 0.0
        x = later if situation.kind == STAY else list(map(start, range(size)))

        def score(particle: Particle) -> list[Value]:
            state = list(map(particle, range(size)))
            return [backward_weight(model.internals.transition(state, step), later)[0], *state]

        if situation.kind == MOVE and self.steps != 0:
            law, flat = model.internals.transition(x, step), 1.0
            if not law.has_density and not self.lenient:
                raise no_density(model)
            if law.has_density and not law.distribution.is_certain:
                weight, flat = backward_weight(law, later)
                moved, place, *x = self.chain(lane, situation, score, [weight, *x])
        self.write(lane, situation, x[: self.past.size], x[-1] if self.past.mode_names else 0.0, place, moved, flat)
