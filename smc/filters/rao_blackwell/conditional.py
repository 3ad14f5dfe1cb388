"""The recipe of the marginalised particle filter (Schoen, Gustafsson and Nordlund, 2005)."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from smc.compiler import ops
from smc.compiler.ops import Value
from smc.engine.recipe import Layout, reweighed
from smc.engine.registers import SOURCE, TARGET
from smc.engine.stages import Apply, Plan, Resample, Weigh
from smc.errors import ModelError
from smc.filters.rao_blackwell.large import looped_kernel
from smc.filters.rao_blackwell.recipe import KalmanRecipe, is_small
from smc.gaussian import factored
from smc.gaussian.entries import plain
from smc.gaussian.factored import Belief
from smc.gaussian.storage import Slots
from smc.gaussian.unrolled import NOT_FINITE, as_move, as_sensor, check_finite, first_belief, weigh
from smc.model.laws import STATE_NOT_FINITE
from smc.model.linear.conditional import ConditionallyLinear, Drift, tied_noise
from smc.model.step import Step
from smc.timeline import FIRST, MOVE, Situation


class MixedRecipe(KalmanRecipe):
    """A particle is a draw of `z`, and the Kalman filter of the linear states given the path of `z`."""

    advice = "more particles, or a wider R"

    def layout(self, situation: Situation, row: Sequence[float]) -> Layout:
        size = self.model.internals.state_size(situation, row)
        sampled, names, angles = self.model.internals.layout  # type: ignore[attr-defined]
        slots = Slots(size - sampled, sampled, stores_cov=not is_small(size - sampled, 1))
        return self._layout(slots, names, angles, self.n_particles)

    def plan(self, situation: Situation, layout: Layout) -> Plan:
        slots, observed = self.slots, situation.y_shape is not None

        def advance(lane: Any, model: ConditionallyLinear, step: Step) -> None:
            z, log_weight = [lane.read(SOURCE, k) for k in range(slots.sampled)], lane.read(SOURCE, layout.n_rows)
            z, belief, evidence = mixed_step(model, step, z, slots.read(lambda row: lane.read(SOURCE, row)))
            lane.require(evidence < math.inf, evidence, ModelError, NOT_FINITE)
            for row, value in enumerate(z):
                lane.write(TARGET, row, value)
            slots.write(lane, TARGET, belief)
            lane.write(TARGET, layout.n_rows, reweighed(lane, log_weight, evidence) if observed else log_weight)

        small = is_small(slots.size, math.prod(situation.y_shape or ()))
        kernel = self.builder.build(advance, situation) if small else looped_kernel(self, situation, layout)
        return Plan([Apply(kernel), Weigh(observed), Resample()])


def mixed_step(model: ConditionallyLinear, step: Step, z: list[Value], belief: Belief) -> tuple[Any, Belief, Value]:
    """One row for one particle: the new `z`, the new belief, and the log density of the observation."""
    kind, size, evidence = step.internals.situation.kind, len(belief.mean), 0.0
    if kind == FIRST:
        z = model.internals.first(step).draw()
        belief = first_belief(as_move(model.internals.linear(z, step, "start", size)))
    elif kind == MOVE:
        drift = model.internals.drift(z, step, size)
        z, belief = _draw_sampled(model, step, drift, belief)
        belief = factored.predict(belief, as_move(model.internals.linear_move(drift, z, step, size)))
    if step.internals.situation.y_shape is not None:
        sensor = model.internals.linear(z, step, "sensor", size)
        belief, evidence = weigh(
            belief, [as_sensor(sensor, step.internals.y)], [sensor.label], 0, model.internals.layout.angles[len(z) :]
        )
    check_finite(belief)
    return z, belief, evidence


def _draw_sampled(model: ConditionallyLinear, step: Step, drift: Drift, belief: Belief) -> tuple[list[Value], Belief]:
    """The new `z`, with the linear states integrated out; and the belief in them, of which `z`'s move tells."""
    lane, size = step.internals.lane, len(belief.mean)
    if drift.coupling is None:
        return model.internals.state_law(drift.law, step, drift.context, None).draw(), belief
    move = as_move(tied_noise(drift, size)[1])
    mean, lower, scales = factored.predict(belief, move)
    noise = lower @ np.array([lane.normal() * np.sqrt(plain(scale)) for scale in scales], object)
    belief = factored.condition(belief, factored.sensor_from(move, 0.0), -noise, [False] * size)[0]
    tied, z = iter(mean + noise), []
    with lane.within(drift.context):
        for part in drift.law.independent_parts():
            z += [plain(next(tied)) for _ in range(part.size)] if part.is_normal else part.draw(lane)
        total = ops.total(abs(value) for value in z)
        lane.require(total < math.inf, total, ModelError, STATE_NOT_FINITE)
    return [
        ops.wrap(value) if angle else value for value, angle in zip(z, model.internals.layout.angles, strict=False)
    ], belief
