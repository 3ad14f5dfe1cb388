"""The mixture Kalman filter (Chen and Liu, 2000): a mode for each particle, and a Kalman filter given its modes.

With `l(k)` the density of `y` under a particle's Kalman step in mode `k`, and `p(k)` the chance of switching to `k`:

| proposal | the new mode | the factor on the weight |
|---|---|---|
| prior | drawn from `p` | `l(k)` |
| optimal | drawn in proportion to `p l` | `sum(p l)` |
| enumerate | every one, in a child of its own; then the children are pruned | `p(k) l(k)` |
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, cast

import numpy as np

from smc.compiler import ops
from smc.compiler.ops import Value
from smc.compiler.runtime.interpreter import interpret
from smc.compiler.runtime.kernel import Kernel
from smc.compiler.runtime.lanes import Lane
from smc.engine.extension import native_kernel
from smc.engine.recipe import Layout, Watch
from smc.engine.registers import LEVEL, SCRATCH, SOURCE, STATE, TARGET
from smc.engine.registry import RESAMPLING
from smc.engine.stages import Apply, Hook, Plan, Resample, Stage, Tally
from smc.errors import spell
from smc.filters.rao_blackwell.lost_modes import LostModes, losable_modes
from smc.filters.rao_blackwell.patterns import Pattern, pattern_of
from smc.filters.rao_blackwell.pruning import prune
from smc.filters.rao_blackwell.recipe import KalmanRecipe
from smc.gaussian.looped import Looped
from smc.gaussian.step import Beliefs, Evidence, KalmanStep, row_maps, unrolls
from smc.gaussian.storage import Slots
from smc.gaussian.unrolled import Unrolled
from smc.model.linear import LinearGaussian, SwitchingLinear
from smc.model.linear.laws import pick
from smc.model.step import Step
from smc.timeline import FIRST, MOVE, STAY, Situation

Switching = LinearGaussian | SwitchingLinear | Pattern
KalmanBody = Callable[[Lane, Switching, Step, KalmanStep[Any]], None]

_FEW = 100  # particles, for which loops are quicker than tracing the step again at each row


class SwitchingRecipe(KalmanRecipe):
    """A `LinearGaussian` counts as having one mode."""

    model: LinearGaussian | SwitchingLinear

    def __init__(self, model: LinearGaussian | SwitchingLinear, n_particles: int, proposal: str, *,
                 compile: bool = True) -> None:  # fmt: skip
        super().__init__(model, n_particles, compile=compile)
        self.n_modes = len(model.internals.mode_names) or 1
        self.proposal = proposal if self.n_modes > 1 else "prior"
        # A filterpy filter's update may use what its predict left behind, so the two are never parted.
        self.looks_ahead = self.proposal != "prior" or not model.internals.traceable
        self.can_collapse = self.proposal != "enumerate"
        self.diffuse = model.internals.is_degenerate

    @property
    def advice(self) -> str:  # type: ignore[override]
        return f"{spell(proposal='enumerate')}, more particles, or a mode with a wide R to take outliers"

    def layout(self, situation: Situation, row: Sequence[float]) -> Layout:
        model = self.model.internals
        size, has_mode = model.linear_size(situation, row), bool(model.mode_names)
        always_looped = not model.traceable or not self.builder.compile or not unrolls(size)
        slots = Slots(size, 0, has_mode, stores_cov=always_looped)
        capacity = self.n_particles * (self.n_modes if self.proposal == "enumerate" else 1)
        names, angles = model.state_names(size + has_mode), model.angle_flags(size + has_mode)[:size]
        self._losable = (
            losable_modes(self.model.internals, situation, row) if isinstance(self.model, SwitchingLinear) else {}
        )
        return self._layout(slots, names, angles, capacity, len(self._losable))

    def plan(self, situation: Situation, layout: Layout) -> Plan:
        then = [*self._trying_lost_modes(situation, layout), *self._weighing(situation, layout)]
        if self.proposal == "enumerate":
            children = Apply(self._own(self._branch, situation, layout), count=layout.capacity)
            return Plan([children, *then, Hook(native_kernel(prune), purpose=RESAMPLING)])
        stages = [Apply(self._own(self._advance, situation, layout)), *then]
        return Plan([*stages, Resample()] if self.n_modes > 1 else stages)

    def watch(self, layout: Layout) -> Watch | None:
        names = [self.model.internals.mode_names[k] for k in self._losable]
        return LostModes(names, layout.notes_column) if names else None

    def _unrolls(self, situation: Situation) -> bool:
        repeats = self.n_modes if self.proposal == "optimal" else 1
        return not self.slots.stores_cov and unrolls(self.slots.size, situation, repeats, diffuse=self.diffuse)

    def _kalman(self, kind: Callable[..., KalmanStep[Beliefs]], model: Switching, step: Step) -> KalmanStep[Beliefs]:
        return kind(step, row_maps(model.internals, step, self.slots.size), self.slots, self.angles, self.diffuse)

    def _own(self, method: Callable[..., None], situation: Situation, layout: Layout) -> Kernel:
        """As `build`, for the bodies below, which need not be traced again for new values of constant matrices."""
        pattern = pattern_of(self.model, situation, self.slots.size) if self._unrolls(situation) else None
        if pattern is None:
            return self.build(functools.partial(method, layout), situation)

        def body(lane: Lane, model: Pattern, step: Step) -> None:
            method(
                layout, lane, model, step, self._kalman(functools.partial(Unrolled, regular=model.regular), model, step)
            )

        count = self.n_particles if self.proposal == "enumerate" or self._losable else None
        purpose = method.__name__, self.proposal, count, self.n_modes, self.diffuse, tuple(self._losable.items())
        return pattern.kernel(body, situation, (purpose, self.slots, layout.n_rows, layout.angles))

    def build(self, body: KalmanBody, situation: Situation) -> Kernel:
        """The kernel of a body that is handed the row's Kalman step, unrolled or looped as suits the model."""

        def unrolled(lane: Lane, model: Switching, step: Step) -> None:
            body(lane, model, step, self._kalman(Unrolled, model, step))

        def looped(lane: Lane) -> None:
            step = Step(lane, situation)
            with lane.within(type(self.model).__name__):
                body(lane, self.model, step, self._kalman(Looped, self.model, step))

        if self._unrolls(situation):
            kernel = self.builder.build(unrolled, situation)
            if not kernel.is_python or self.n_particles > _FEW:
                return kernel
        return interpret(looped, batch=True)

    def _advance(self, layout: Layout, lane: Lane, model: Switching, step: Step, kalman: KalmanStep[Beliefs]) -> None:
        """Draw the mode, from the switch alone or given the observation too, and take its Kalman step."""
        belief = kalman.read(SOURCE)
        mode = lane.read(SOURCE, layout.mode_row) if self.n_modes > 1 else 0.0
        foreseen = None
        if self.n_modes > 1 and kalman.maps.moves:
            shares = mode_shares(model, step, mode)
            if kalman.maps.sensors and self.proposal == "optimal":
                shares, foreseen = _given_y(model, kalman, belief, shares)
            mode = draw_mode(lane, shares)
        belief, evidence = kalman.advance(belief, mode)
        self._write(
            layout, kalman, belief, lane.read(SOURCE, layout.n_rows), foreseen or counted(model, step, evidence)
        )
        if self.slots.has_mode:
            lane.write(TARGET, layout.mode_row, mode)

    def _branch(self, layout: Layout, lane: Lane, model: Switching, step: Step, kalman: KalmanStep[Beliefs]) -> None:
        """Child c has parent c % N and mode c // N. At the first row there is one parent."""
        kind = step.internals.situation.kind
        mode, parent, before, log_weight = self._descent(layout, lane)
        if kind == FIRST:
            log_weight = ops.where(parent == 0, math.log(self.n_particles), -math.inf)
        share = ops.where(mode == before, 1.0, 0.0) if kind == STAY else pick(mode, mode_shares(model, step, before))
        log_weight = log_weight + np.log(share)
        idle = log_weight == -math.inf
        belief, evidence = kalman.advance(kalman.read(SOURCE, parent, self.n_particles), mode, idle)
        self._write(layout, kalman, belief, log_weight, counted(model, step, evidence), idle)
        lane.write(TARGET, layout.mode_row, mode)

    def _descent(self, layout: Layout, lane: Lane) -> tuple[Value, Value, Value, Value]:
        """Which of its parent's children a particle is; the parent's place; and the parent's mode and log-weight."""
        n = float(self.n_particles)
        child = np.floor((lane.index + 0.5) / n)
        parent = lane.index - child * n
        mode, log_weight = (lane.gather(SOURCE, row, parent, lane.lift(n)) for row in (layout.mode_row, layout.n_rows))
        return child, parent, mode, log_weight

    def _trying_lost_modes(self, situation: Situation, layout: Layout) -> list[Stage]:
        if not self._losable or situation.kind != MOVE or situation.y_shape is None:
            return []
        trying = Apply(self._own(self._try_lost_modes, situation, layout), fresh=False)
        return [trying, *(Tally(1 + k, layout.notes_column + k) for k in range(len(self._losable)))]

    def _try_lost_modes(
        self, layout: Layout, lane: Lane, model: Switching, step: Step, kalman: KalmanStep[Beliefs]
    ) -> None:
        """The terms of the notes that `LostModes` reads."""
        _, parent, before, log_weight = self._descent(layout, lane)
        belief = kalman.read(SOURCE, parent, self.n_particles)
        weight = np.exp(log_weight - lane.shared(STATE, LEVEL)) * float(self.n_particles)
        dead = log_weight == -math.inf
        for row, (mode, reached_from) in enumerate(self._losable.items(), 1):
            held = pick(before, [float(flag) for flag in reached_from]) > 0.0

            def fit(mode: int = mode, held: Value = held) -> list[Value]:
                evidence = counted(model, step, kalman.foresee(belief, mode, dead | held))
                return [ops.where(held | (evidence.n_infinite > 0.0), -math.inf, weight * evidence.log_density)]

            lane.write(SCRATCH, row, ops.where(dead, 0.0, lane.attempt(fit, [-math.inf])[0]))


def mode_shares(model: Switching, step: Step, before: Value) -> list[Value]:
    """The probability of each mode at the step's row, given the mode `before` it."""
    chain = cast(SwitchingLinear | Pattern, model).internals
    if step.internals.situation.kind == FIRST:
        return list(chain.first_shares(step).tolist())
    return [pick(before, column) for column in chain.switch(step).T.tolist()]


def draw_mode(lane: Lane, shares: Sequence[Value]) -> Value:
    """A mode with chances in proportion to `shares`; never one whose share is 0."""
    ends = list(itertools.accumulate(shares))
    u = lane.uniform() * ends[-1]
    mode: Value = 0.0
    for k, end in enumerate(ends[:-1], 1):
        mode = ops.where(u > end, float(k), mode)
    return mode


def counted(model: Switching, step: Step, evidence: Evidence) -> Evidence:
    """A row's evidence, or none if the row is only conditioned on."""
    given = model.internals.given_rows
    return Evidence(*(ops.where(step.index < float(given), 0.0, part) for part in evidence)) if given else evidence


def _given_y(
    model: Switching, kalman: KalmanStep[Beliefs], belief: Beliefs, shares: list[Value]
) -> tuple[list[Value], Evidence]:
    """The modes' chances given the observation, up to a factor, and the observation's density."""
    excluded = [share == 0 for share in shares]
    evidence = [counted(model, kalman.step, kalman.foresee(belief, k, idle)) for k, idle in enumerate(excluded)]
    least: Value = 0.0
    if kalman.diffuse:  # only the modes with the fewest infinite innovations have any chance
        counts = [ops.where(idle, math.inf, one.n_infinite) for idle, one in zip(excluded, evidence, strict=True)]
        least = functools.reduce(np.minimum, counts)
        excluded = [count > least for count in counts]
        shares = [ops.where(out, 0.0, share) for out, share in zip(excluded, shares, strict=True)]
    logs = [ops.where(out, -math.inf, one.log_density) for out, one in zip(excluded, evidence, strict=True)]
    top = functools.reduce(lambda a, b: ops.where(a > b, a, b), logs, -1e300)
    # The least chance is held above 0, so that the mode drawn is a possible one even where no mode fits at all.
    chances = [
        share * np.exp(ops.where(log < top - 600.0, -600.0, log - top)) for share, log in zip(shares, logs, strict=True)
    ]
    return chances, Evidence(ops.where(top > -1e300, top, -math.inf) + np.log(ops.total(chances)), least)
