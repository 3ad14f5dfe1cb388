"""The particle filter: sequential importance sampling, with resampling when the ESS is low."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from smc import arguments
from smc.compiler.ops import Value
from smc.filters.base import Filter
from smc.filters.core import checked_count, checked_model
from smc.filters.recipe import Layout, Recipe, reweighed
from smc.filters.stages import Apply, Plan, Resample, Weigh
from smc.kernels.places import SOURCE, TARGET
from smc.model.base import BaseModel
from smc.model.step import Step
from smc.rows import Situation


class ParticleRecipe(Recipe):
    """A particle is a state: the cloud's first `state_size` rows, a switching model's mode last among them."""

    advice = "more particles, or heavier tails in the observation"

    def layout(self, situation: Situation, row: Sequence[float]) -> Layout:
        model, n = self.model, self.n_particles
        self.state_size = size = model._state_size(situation, row, n)
        names = model._state_names(size)
        angles = tuple(model._angle_flags(size)[: len(names)])
        return Layout(names, angles, size, len(names), n, size - 1, model._mode_names)

    def plan(self, situation: Situation, layout: Layout) -> Plan:
        evidence = situation.y_shape is not None

        def advance(lane: Any, model: BaseModel, step: Step) -> None:
            x, log_weight = [lane.read(SOURCE, k) for k in range(self.state_size)], lane.read(SOURCE, layout.n_rows)

            def move_and_weigh() -> list[Value]:
                new = model._next_state(x, step)
                return [*new, model._log_likelihood(new, step)]

            *new, log_factor = lane.guard(log_weight > -math.inf, move_and_weigh, [*x, 0.0])
            for k, value in enumerate(new):
                lane.write(TARGET, k, value)
            lane.write(TARGET, layout.n_rows, reweighed(lane, log_weight, log_factor) if evidence else log_weight)

        return Plan([Apply(self.builder.build(advance, situation)), Weigh(evidence), Resample()])


class ParticleFilter(Filter):
    """Sequential importance resampling (Gordon, Salmond and Smith, 1993), for any model.

    It resamples, by the scheme `resampling`, when the effective sample size falls below `ess_threshold` times
    `n_particles`: never at 0, and at every step at 1. `threads` is by default as many as repay their cost, and never
    changes the numbers. `compile=False` runs the model in plain Python, for debugging.
    """

    def __init__(self, model: BaseModel, n_particles: int = 1000, *, resampling: str = "systematic",
                 ess_threshold: float = 0.5, proposal: str = "bootstrap", auxiliary: bool = False, move: Any = None,
                 seed: Any = None, threads: int | None = None, compile: bool = True) -> None:  # fmt: skip
        n = checked_count(n_particles)
        arguments.choice(proposal, "proposal", ["bootstrap"])
        recipe = ParticleRecipe(checked_model(model), n, compile=compile)
        shared: dict[str, Any] = {"resampling": resampling, "ess_threshold": ess_threshold, "threads": threads}
        options = {"n_particles": n, "proposal": proposal, "auxiliary": auxiliary, "move": move, "compile": compile}
        super().__init__(recipe, options | shared, seed=seed, extensions=[move], **shared)
