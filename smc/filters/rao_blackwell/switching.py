"""The recipe for linear and switching models: a mode for each particle, and a Kalman filter given its modes."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from smc.compiler import ops
from smc.compiler.ops import Value
from smc.compiler.runtime import native
from smc.compiler.runtime.interpreter import interpret
from smc.compiler.runtime.kernel import Kernel
from smc.engine.recipe import Layout, reweighed
from smc.engine.registers import SOURCE, TARGET
from smc.engine.stages import Apply, Hook, Plan, Resample, Weigh
from smc.errors import ModelError, spell
from smc.filters.rao_blackwell.patterns import Pattern, pattern_of
from smc.filters.rao_blackwell.recipe import KalmanRecipe, is_small
from smc.gaussian.looped import Factors, Looped
from smc.gaussian.storage import Slots
from smc.gaussian.unrolled import NOT_FINITE, Unrolled
from smc.model.linear.laws import pick
from smc.model.step import Step
from smc.timeline import FIRST, STAY, Situation

Steps = Unrolled | Looped
StepsBody = Callable[[Any, Any, Step, Any], None]  # (lane, model, step, steps)

_FEW = 100  # particles, for which loops are quicker than tracing the step again at each row


class SwitchingRecipe(KalmanRecipe):
    """The mixture Kalman filter (Chen and Liu, 2000). A `LinearGaussian` counts as having one mode."""

    @property
    def advice(self) -> str:  # type: ignore[override]
        return f"{spell(proposal='enumerate')}, more particles, or a mode with a wide R to take outliers"

    def __init__(self, model: Any, n_particles: int, proposal: str, *, compile: bool = True) -> None:
        super().__init__(model, n_particles, compile=compile)
        self.n_modes = len(model.internals.mode_names) or 1
        self.proposal = proposal if self.n_modes > 1 else "prior"
        self.looks_ahead, self.can_collapse = self.proposal != "prior", self.proposal != "enumerate"
        self._factors = Factors()

    def layout(self, situation: Situation, row: Sequence[float]) -> Layout:
        model, has_mode = self.model, bool(self.model.internals.mode_names)
        size = model.internals.linear_size(situation, row)  # type: ignore[attr-defined]
        looped = not model.internals.traceable or not self.builder.compile or not is_small(size, 1)
        self.looped, self.angles = looped, model.internals.angle_flags(size + has_mode)[:size]
        capacity = self.n_particles * (self.n_modes if self.proposal == "enumerate" else 1)
        return self._layout(
            Slots(size, 0, has_mode, looped), model.internals.state_names(size + has_mode), self.angles, capacity
        )

    def plan(self, situation: Situation, layout: Layout) -> Plan:
        weigh = Weigh(situation.y_shape is not None)
        if self.proposal == "enumerate":
            children = self._own(self._branch, situation, layout)
            return Plan([Apply(children, count=layout.capacity), weigh, Hook(_pruning(), purpose=1)])
        advance = Apply(self._own(self._advance, situation, layout))
        return Plan([advance, weigh, Resample()] if self.n_modes > 1 else [advance, weigh])

    def _unrolls(self, situation: Situation) -> bool:
        repeats = self.n_modes if self.proposal == "optimal" else 1
        return not self.looped and is_small(self.slots.size, math.prod(situation.y_shape or ()), repeats)

    def _own(self, method: Callable[..., None], situation: Situation, layout: Layout) -> Kernel:
        """As `build`, for the two bodies below, which need not be traced again for new values of constant matrices."""
        pattern = pattern_of(self.model, situation, self.slots.size) if self._unrolls(situation) else None
        if pattern is None:
            return self.build(functools.partial(method, layout), situation)

        def body(lane: Any, model: Pattern, step: Step) -> None:
            method(layout, lane, model, step, Unrolled(model, step, self.slots, self.angles, regular=model.regular))

        count = self.n_particles if self.proposal == "enumerate" else None
        purpose = self.proposal, count, self.n_modes, self.slots, layout.n_rows, layout.angles
        return pattern.kernel(body, situation, purpose)

    def build(self, body: StepsBody, situation: Situation) -> Kernel:
        """The kernel of a body that reaches the Kalman step through `steps`, unrolled or looped as suits the model."""
        if self._unrolls(situation):
            kernel = self.builder.build(
                lambda lane, model, step: body(lane, model, step, Unrolled(model, step, self.slots, self.angles)),
                situation,
            )
            if not kernel.is_python or self.n_particles > _FEW:
                return kernel

        def looped(lane: Any) -> None:
            step = Step(lane, situation)
            with lane.within(type(self.model).__name__):
                body(lane, self.model, step, Looped(self.model, step, self.slots, self.angles, self._factors))

        return interpret(looped, batch=True)

    def _advance(self, layout: Layout, lane: Any, model: Any, step: Step, steps: Any) -> None:
        """Draw the mode, from the switch alone or given the observation too, and take its Kalman step."""
        belief, log_weight = steps.read(SOURCE), lane.read(SOURCE, layout.n_rows)
        mode = lane.read(SOURCE, layout.mode_row) if self.n_modes > 1 else 0.0
        observed, foreseen = step.internals.situation.y_shape is not None, None
        if self.n_modes > 1 and step.internals.situation.kind != STAY:
            shares = mode_shares(model, step, mode)
            if observed and self.proposal == "optimal":
                shares, foreseen = _given_y(model, step, steps, belief, shares)
            mode = draw_mode(lane, shares)
        belief, evidence = steps.advance(belief, mode)
        if observed:
            log_weight = reweighed(lane, log_weight, counted(model, step, evidence) if foreseen is None else foreseen)
        self._write(layout, lane, steps, belief, mode, log_weight)

    def _branch(self, layout: Layout, lane: Any, model: Any, step: Step, steps: Any) -> None:
        """Child c has parent c % N and mode c // N. At the first row there is one parent."""
        n, kind = float(self.n_particles), step.internals.situation.kind
        mode = np.floor((lane.index + 0.5) / n)
        parent = lane.index - mode * n
        before, log_weight = (
            lane.gather(SOURCE, row, parent, lane.lift(n)) for row in (layout.mode_row, layout.n_rows)
        )
        if kind == FIRST:
            log_weight = ops.where(parent == 0, math.log(n), -math.inf)
        share = ops.where(mode == before, 1.0, 0.0) if kind == STAY else pick(mode, mode_shares(model, step, before))
        log_weight = log_weight + np.log(share)
        idle = log_weight == -math.inf
        belief, evidence = steps.advance(steps.read(SOURCE, parent, self.n_particles), mode, idle)
        if step.internals.situation.y_shape is not None:
            log_weight = ops.where(idle, log_weight, reweighed(lane, log_weight, counted(model, step, evidence)))
        self._write(layout, lane, steps, belief, mode, log_weight)

    def _write(self, layout: Layout, lane: Any, steps: Any, belief: Any, mode: Value, log_weight: Value) -> None:
        lane.require(log_weight < math.inf, log_weight, ModelError, NOT_FINITE)
        steps.write(TARGET, belief)
        if self.slots.has_mode:
            lane.write(TARGET, layout.mode_row, mode)
        lane.write(TARGET, layout.n_rows, log_weight)


@functools.cache
def _pruning() -> Kernel:
    from smc.filters.rao_blackwell.pruning import prune

    return Kernel(native.callable_address(prune), np.zeros(1), [])


def mode_shares(model: Any, step: Step, before: Value) -> list[Value]:
    """The probability of each mode at the step's row, given the mode `before` it."""
    if step.internals.situation.kind == FIRST:
        return list(model.internals.first_shares(step).tolist())
    return [pick(before, column) for column in model.internals.switch(step).T.tolist()]


def draw_mode(lane: Any, shares: Sequence[Value]) -> Value:
    """A mode with chances in proportion to `shares`; never one whose share is 0."""
    ends = list(itertools.accumulate(shares))
    u = lane.uniform() * ends[-1]
    mode: Value = 0.0
    for k, end in enumerate(ends[:-1], 1):
        mode = ops.where(u > end, float(k), mode)
    return mode


def counted(model: Any, step: Step, evidence: Value) -> Value:
    """A row's log density, or 0 if the row is only conditioned on."""
    given = getattr(model, "given_rows", 0)
    return ops.where(step.index < float(given), 0.0, evidence) if given else evidence


def _given_y(model: Any, step: Step, steps: Any, belief: Any, shares: list[Value]) -> tuple[list[Value], Value]:
    """The modes' chances given the observation, up to a factor, and the observation's log density."""
    logs = []
    for k, share in enumerate(shares):
        idle = share == 0
        logs.append(ops.where(idle, -math.inf, counted(model, step, steps.foresee(belief, k, idle))))
    top = functools.reduce(lambda a, b: ops.where(a > b, a, b), logs, -1e300)
    # The least chance is held above 0, so that the mode drawn is a possible one even where no mode fits at all.
    chances = [
        share * np.exp(ops.where(log < top - 600.0, -600.0, log - top)) for share, log in zip(shares, logs, strict=True)
    ]
    return chances, ops.where(top > -1e300, top, -math.inf) + np.log(ops.total(chances))
