"""The auxiliary filter (Pitt and Shephard, 1999): resample once y_t is seen, favouring the parents that foresee it.

Each parent has a score s ~ p(y_t | x_{t-1}), of which a share a is replaced by the weighted mean of them all:

    s' = (1 - a) s + a mean(s).

Parents are resampled by weight times s', and each child's weight is divided by its parent's s'. So the score need only
be rough, and the filter's proposal may be any.
"""

from __future__ import annotations

import functools
import math
from dataclasses import replace
from typing import cast

import numpy as np

from smc.compiler import ops
from smc.compiler.ops import Value
from smc.compiler.runtime.kernel import compile_kernel
from smc.compiler.runtime.lanes import Lane
from smc.engine.extension import around_report
from smc.engine.recipe import Extension, Layout, Recipe, reweighed
from smc.engine.registers import LEVEL, SOURCE, STATE, TARGET
from smc.engine.registry import LOOK_AHEAD
from smc.engine.stages import Apply, Plan, Resample, Weigh
from smc.errors import UnsupportedError
from smc.filters.proposals.base import BaseProposal
from smc.filters.proposals.noise import Noise
from smc.gaussian import linearise
from smc.model.base import BaseModel
from smc.model.internals import ParticleInternals, State, as_argument
from smc.model.laws import Law
from smc.model.step import Step
from smc.timeline import MOVE, Situation

_LOWEST = -1e5  # of a log score: finite, so that it can be taken off again, and small enough to leave ten digits
_DEFENSIVE_SHARE = 0.05  # a, which bounds the children's weights
_TAILS = 4.0  # degrees of freedom of the score, for an observation that is not normal
_TRIALS = 3


class Auxiliary(Extension):
    """Moves a plan's resampling to its start. The log score lies in a row of the cloud, which is 0 between rows."""

    def __init__(self, proposal: BaseProposal) -> None:
        self.proposal = proposal

    def widen(self, recipe: Recipe, layout: Layout) -> Layout:
        return layout.reserve("look_ahead", rows=1)

    def extend(self, recipe: Recipe, situation: Situation, layout: Layout, plan: Plan) -> Plan:
        row, weight_row = layout.reserved["look_ahead"][0], layout.n_rows
        scored = situation.kind == MOVE and situation.y_shape is not None
        plan = around_report(plan, before=[_dividing(row, weight_row, scored)])
        stages = [stage for stage in plan.stages if not isinstance(stage, Resample)]
        if not scored:
            return replace(plan, stages=stages)

        def score(lane: Lane, model: BaseModel, step: Step) -> None:
            *rows, log_weight = (lane.read(SOURCE, k) for k in range(weight_row + 1))
            x = rows[: layout.own_rows]
            (found,) = lane.guard(log_weight > -math.inf, lambda: [self._log_score(model, x, step)], [_LOWEST])
            rows[row] = ops.where((found > _LOWEST) & (found < -_LOWEST), found, _LOWEST)
            for k, value in enumerate([*rows, reweighed(lane, log_weight, rows[row])]):
                lane.write(TARGET, k, value)

        scoring = Apply(recipe.builder.build(score, situation), purpose=LOOK_AHEAD)
        weigh = Weigh(report=False)
        return replace(plan, stages=[scoring, weigh, _mixing(row, weight_row), weigh, Resample(), *stages])

    def _log_score(self, model: BaseModel, x: State, step: Step) -> Value:
        """Up to a constant: by the model's `look_ahead`, else by a linearised prediction, else by a few simulations."""
        lane, internals = step.internals.lane, model.internals
        if not internals.batched:
            if hasattr(model, "look_ahead"):
                distribution, context = cast("ParticleInternals[BaseModel]", internals).call(
                    "look_ahead", step, as_argument(x)
                )
                return Law(distribution, lane, context).log_likelihood(step.internals.y)
            law = internals.transition(x, step)
            if law.has_density and (found := self._predicted(model, Noise(law), step)) is not None:
                return found
        return ops.log_sum_exp([internals.log_likelihood(internals.next_state(x, step), step) for _ in range(_TRIALS)])

    def _predicted(self, model: BaseModel, noise: Noise, step: Step) -> Value | None:
        """The innovations' log density; None if there is no continuous noise, or the observation has no moments."""
        has_moments, is_normal = bool(noise.size), True

        def observation(z: list[Value]) -> Law:
            return model.internals.observation(noise.state(z), step)

        def examine() -> list[Value]:
            nonlocal has_moments, is_normal
            distribution = observation([0.0] * noise.size).distribution
            is_normal = distribution.is_normal
            try:
                distribution.moments()
            except (UnsupportedError, NotImplementedError):
                has_moments = False
            return []

        def score() -> list[Value]:
            linear = self.proposal.linearised(observation, noise.size, step)
            _, innovations, variances = linearise.condition_noise(linear, step.internals.y)
            distance = ops.total(e * e * ops.reciprocal(v) for e, v in zip(innovations, variances, strict=True))
            if not is_normal:
                distance = np.log1p(distance / _TAILS) * (_TAILS + len(innovations))
            return [-0.5 * (distance + ops.total(map(np.log, variances)))]

        step.internals.lane.attempt(examine, [])
        return step.internals.lane.attempt(score, [_LOWEST])[0] if has_moments else None


@functools.cache
def _mixing(row: int, weight_row: int) -> Apply:
    """From s to s'. A weighing has just left the log of mean(s) as the level."""

    def body(lane: Lane) -> None:
        own, level = lane.read(TARGET, row), lane.shared(STATE, LEVEL)
        mixed = np.logaddexp(own + math.log(1 - _DEFENSIVE_SHARE), level + math.log(_DEFENSIVE_SHARE))
        lane.write(TARGET, weight_row, (lane.read(TARGET, weight_row) - own) + (mixed - level))
        lane.write(TARGET, row, mixed)

    return Apply(compile_kernel(body), fresh=False)


@functools.cache
def _dividing(row: int, weight_row: int, scored: bool) -> Apply:
    """Takes the parent's score off each child's weight."""

    def body(lane: Lane) -> None:
        if scored:
            lane.write(TARGET, weight_row, lane.read(TARGET, weight_row) - lane.read(SOURCE, row))
        lane.write(TARGET, row, 0.0)

    return Apply(compile_kernel(body), fresh=False)
