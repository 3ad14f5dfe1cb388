"""The particle filter: sequential importance sampling, with resampling when the ESS is low."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from smc import arguments
from smc.compiler import ops
from smc.compiler.ops import Value
from smc.compiler.runtime.kernel import Kernel
from smc.engine.recipe import Layout, Recipe, reweighed
from smc.engine.registers import SOURCE, TARGET
from smc.engine.stages import Apply, Plan, Resample, Stage, Weigh
from smc.errors import ArgumentError, SMCError, spell
from smc.filters.base import Filter
from smc.filters.core import checked_count, checked_model
from smc.filters.diagnostics.standard_errors import diagnostics_for
from smc.filters.proposals import auxiliary as proposals_auxiliary
from smc.filters.proposals import base as proposals
from smc.model.base import BaseModel
from smc.model.laws import DirectLane
from smc.model.step import Step
from smc.timeline import MOVE, Situation


class ParticleRecipe(Recipe):
    """A particle is a state: the cloud's first `state_size` rows, a switching model's mode last among them."""

    def __init__(self, model: BaseModel, n_particles: int, proposal: str = "bootstrap", auxiliary: bool = False, *,
                 compile: bool = True) -> None:  # fmt: skip
        super().__init__(model, n_particles, compile=compile)
        proposals.check_proposal(proposal, model)
        self.proposal, self.auxiliary, self.looks_ahead = proposal, auxiliary, auxiliary or proposal != "bootstrap"
        self.is_parametric = proposal in ("bootstrap", "guided") and not auxiliary
        sharp = f", {spell(proposal='extended')} if the sensor is sharp" * (
            proposal == "bootstrap" and not model.internals.batched
        )
        self.advice = f"more particles{sharp}, or heavier tails in the observation (StudentT) if it is an outlier"

    def layout(self, situation: Situation, row: Sequence[float]) -> Layout:
        model, n = self.model, self.n_particles
        self.state_size = size = model.internals.state_size(situation, row, n)
        names = model.internals.state_names(size)
        angles = tuple(model.internals.angle_flags(size)[: len(names)])
        layout = Layout(names, angles, size, len(names), n, size - 1, model.internals.mode_names)
        return layout.reserve("look_ahead", rows=1) if self.auxiliary else layout

    @property
    def n_clouds(self) -> int:  # type: ignore[override]
        return 3 if self.auxiliary else 2

    def plan(self, situation: Situation, layout: Layout) -> Plan:
        evidence = situation.y_shape is not None
        stages: list[Stage] = [Apply(self._advance(situation, layout)), Weigh(evidence)]
        if not self.auxiliary:
            return Plan([*stages, Resample()])
        if not self._scores(situation):
            return Plan(stages)
        defence = Apply(proposals_auxiliary.defence(self.state_size, layout.n_rows), fresh=False)
        scoring, weigh = Apply(self._score(situation, layout), purpose=2), Weigh(report=False)
        return Plan([scoring, weigh, defence, weigh, Resample(), *stages])

    def why_impossible(self, situation: Situation, row: Sequence[float], cloud: np.ndarray) -> str | None:
        """Looks for an observation with no noise, at a child of the heaviest particle."""
        if self.model.internals.batched:
            return None
        step = DirectLane(np.random.default_rng(0), row).step(situation)
        try:
            with np.errstate(all="ignore"):
                law = self.model.internals.observation(
                    self.model.internals.next_state(cloud[: self.state_size, cloud[-1].argmax()], step), step
                )
        except SMCError:
            return None
        if not law.distribution.singular:
            return None
        return (
            f"{law.context} has no noise here (an sd of 0), and no particle gives the observation exactly. Unless the"
            f" state is discrete, none ever will: give it a small sd, with {spell(proposal='extended')}, or use a"
            " KalmanFilter if the model is linear"
        )

    def _scores(self, situation: Situation) -> bool:
        return self.auxiliary and situation.kind == MOVE and situation.y_shape is not None

    def _advance(self, situation: Situation, layout: Layout) -> Kernel:
        evidence, propose = (
            situation.y_shape is not None,
            proposals.proposal_for(self.proposal, self.model, situation, self.state_size),
        )

        def advance(lane: Any, model: BaseModel, step: Step) -> None:
            x, log_weight = [lane.read(SOURCE, k) for k in range(self.state_size)], lane.read(SOURCE, layout.n_rows)

            def move_and_weigh() -> list[Value]:
                if propose is None:
                    new = model.internals.next_state(x, step)
                    return [*new, model.internals.log_likelihood(new, step)]
                new, ratio = propose(model, x, step)
                return [
                    *new,
                    *lane.guard(
                        ratio > -math.inf, lambda: [ratio + model.internals.log_likelihood(new, step)], [ratio]
                    ),
                ]

            *new, log_factor = lane.guard(log_weight > -math.inf, move_and_weigh, [*x, 0.0])
            if self._scores(situation):
                log_factor = log_factor - lane.read(SOURCE, self.state_size)
            for k, value in enumerate([*new, 0.0] if self.auxiliary else new):
                lane.write(TARGET, k, value)
            lane.write(TARGET, layout.n_rows, reweighed(lane, log_weight, log_factor) if evidence else log_weight)

        return self.builder.build(advance, situation)

    def _score(self, situation: Situation, layout: Layout) -> Kernel:
        """Copies the cloud, with each weight multiplied by a score that is kept in the row after the state."""

        def score(lane: Any, model: BaseModel, step: Step) -> None:
            *rows, log_weight = (lane.read(SOURCE, k) for k in range(layout.n_rows + 1))
            x, unscented, lowest = rows[: self.state_size], self.proposal == "unscented", proposals_auxiliary.LOWEST
            (found,) = lane.guard(
                log_weight > -math.inf, lambda: [proposals_auxiliary.score(model, x, step, unscented)], [lowest]
            )
            rows[self.state_size] = found = ops.where((found > lowest) & (found < -lowest), found, lowest)
            for k, value in enumerate([*rows, reweighed(lane, log_weight, found)]):
                lane.write(TARGET, k, value)

        return self.builder.build(score, situation)


class ParticleFilter(Filter):
    """Sequential importance resampling (Gordon, Salmond and Smith, 1993), for any model.

    It resamples, by the scheme `resampling`, when the effective sample size falls below `ess_threshold` times
    `n_particles`: never at 0, and at every step at 1.

    `proposal` says how states are drawn: "bootstrap", from the transition; "guided", from the model's own
    `proposal(self, x, y, step)` and, if it has one, `initial_proposal(self, y, step)`; "extended" or "unscented", from
    a Kalman update of the transition. The weights are exact for each. `auxiliary` resamples once the next observation
    is seen, favouring the particles that foresee it; a model's `look_ahead(self, x, step)` may give the distribution
    to judge them by. `move`, such as `Metropolis()`, spreads the copies that resampling leaves. `diagnostics` adds
    standard errors and predictive checks to the results.

    `threads` is by default as many as repay their cost, and never changes the numbers. `compile=False` runs the model
    in plain Python, for debugging.
    """

    def __init__(self, model: BaseModel, n_particles: int = 1000, *, resampling: str = "systematic",
                 ess_threshold: float = 0.5, proposal: str = "bootstrap", auxiliary: bool = False, move: Any = None,
                 diagnostics: bool = False, seed: Any = None, threads: int | None = None,
                 compile: bool = True) -> None:  # fmt: skip
        n = checked_count(n_particles)
        arguments.choice(proposal, "proposal", proposals.NAMES)
        if auxiliary not in (True, False):
            raise ArgumentError(f"auxiliary must be True or False; got {auxiliary!r:.80}.")
        recipe = ParticleRecipe(checked_model(model), n, proposal, bool(auxiliary), compile=compile)
        shared: dict[str, Any] = {"resampling": resampling, "ess_threshold": ess_threshold, "threads": threads}
        options = {"n_particles": n, "proposal": proposal, "auxiliary": auxiliary, "move": move,
                   "diagnostics": diagnostics, "compile": compile}  # fmt: skip
        super().__init__(recipe, options | shared, seed=seed, extensions=[move, diagnostics_for(diagnostics)], **shared)
