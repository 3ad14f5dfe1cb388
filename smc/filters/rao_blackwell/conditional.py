"""The marginalised particle filter (Schoen, Gustafsson and Nordlund, 2005, algorithm 1).

    z' = f(z) + A(z) x + noise      sampled
    x' = F(z') x + b(z') + noise    linear
    y  = H(z') x' + c(z') + noise

For each particle: draw `z'` with `x` integrated out; condition `x` on that draw, which observes `A x`; take the
Kalman step of `x`; and multiply the weight by that step's density of `y`.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np

from smc.compiler import ops
from smc.compiler.ops import Value
from smc.compiler.runtime.frame import allocate, bind
from smc.compiler.runtime.interpreter import PythonKernel, PythonLane
from smc.compiler.runtime.kernel import Kernel
from smc.compiler.runtime.lanes import Lane
from smc.engine.recipe import Layout
from smc.engine.registers import SCRATCH, SOURCE, TARGET
from smc.engine.stages import Apply, Plan, Resample
from smc.errors import ModelError, UnsupportedError
from smc.filters.rao_blackwell.recipe import KalmanRecipe
from smc.gaussian import factored
from smc.gaussian.entries import plain
from smc.gaussian.factored import Belief
from smc.gaussian.looped import Looped
from smc.gaussian.step import RowMaps, unrolls
from smc.gaussian.storage import Slots
from smc.gaussian.unrolled import Unrolled, as_move, require_finite
from smc.model.laws import STATE_NOT_FINITE
from smc.model.linear.affine import Affine, is_number, weighted_sum
from smc.model.linear.conditional import ConditionalInternals, ConditionallyLinear, Drift, tied_noise
from smc.model.step import Step
from smc.timeline import FIRST, MOVE, Situation

_UNBOUNDED = (
    "z follows a linear state whose variance is infinite, so it has no law to draw from; give that state a finite one"
)


class MarginalisedRecipe(KalmanRecipe):
    """A particle is a draw of `z`, and the Kalman filter of the linear states given the path of `z`."""

    model: ConditionallyLinear
    advice = "more particles, or a wider R"

    def layout(self, situation: Situation, row: Sequence[float]) -> Layout:
        size = self.model.internals.state_size(situation, row)
        sampled, names, angles = self.model.internals.layout
        slots = Slots(size - sampled, sampled, stores_cov=not unrolls(size - sampled))
        return self._layout(slots, names, angles, self.n_particles)

    def plan(self, situation: Situation, layout: Layout) -> Plan:
        if unrolls(self.slots.size, situation, diffuse=self.diffuse):
            kernel = self.builder.build(functools.partial(self._unrolled, layout), situation)
        else:
            kernel = self._looped(situation, layout)
        return Plan([Apply(kernel), *self._weighing(situation, layout), Resample()])

    def _unrolled(self, layout: Layout, lane: Lane, model: ConditionallyLinear, step: Step) -> None:
        internals, slots = model.internals, self.slots
        belief = slots.read(functools.partial(lane.read, SOURCE))
        if not self.diffuse:
            require_finite(lane, belief.scales)
        z, drift = self._uncoupled(internals, step)
        if drift is not None and drift.coupling is not None:
            z, belief = self._draw_coupled(internals, lane, drift, belief)
        kalman = Unrolled(step, self._maps(internals, step, drift, z), slots, self.angles, self.diffuse)
        belief, evidence = kalman.advance(belief)
        for row, value in enumerate(z):
            lane.write(TARGET, row, value)
        self._write(layout, kalman, belief, lane.read(SOURCE, layout.n_rows), evidence)

    def _uncoupled(self, model: ConditionalInternals, step: Step) -> tuple[list[Value], Drift | None]:
        """The row's `z`, unless it follows the linear states and so is still to be drawn; and the law of its move."""
        kind = step.internals.situation.kind
        if kind == FIRST:
            return model.first(step).draw(), None
        z = [step.internals.lane.read(SOURCE, row) for row in range(self.slots.sampled)]
        if kind != MOVE:
            return z, None
        drift = model.drift(z, step, self.slots.size)
        return model.state_law(drift.law, step, drift.context, None).draw() if drift.coupling is None else z, drift

    def _maps(self, model: ConditionalInternals, step: Step, drift: Drift | None, z: list[Value]) -> RowMaps:
        situation, size = step.internals.situation, self.slots.size
        moves = [model.linear(z, step, "start", size)] if situation.kind == FIRST else []
        if drift is not None:
            moves = [model.linear_move(drift, z, step, size)]
        return RowMaps(moves, [] if situation.y_shape is None else [model.linear(z, step, "sensor", size)])

    def _draw_coupled(
        self, model: ConditionalInternals, lane: Lane, drift: Drift, belief: Belief
    ) -> tuple[list[Value], Belief]:
        """A draw of `z` from `N(f + A m, A P A' + Q_z)`, and the belief given that draw."""
        size = self.slots.size
        move = as_move(tied_noise(drift, size)[1])
        mean, lower, scales = factored.predict(belief, move, self.diffuse)
        if self.diffuse:
            lane.require(factored.count_infinite(scales) == 0.0, 0.0, UnsupportedError, _UNBOUNDED)
        noise = lower @ np.array([lane.normal() * np.sqrt(plain(scale)) for scale in scales], object)
        belief = factored.condition(belief, factored.sensor_from(move, 0.0), -noise, [False] * size, self.diffuse)[0]

        tied, z = iter(mean + noise), []
        with lane.within(drift.context):
            for part in drift.law.independent_parts():
                z += [plain(next(tied)) for _ in range(part.size)] if part.is_normal else part.draw(lane)
            total = ops.total(abs(value) for value in z)
            lane.require(total < math.inf, total, ModelError, STATE_NOT_FINITE)
        return _wrapped(z, model), belief

    def _looped(self, situation: Situation, layout: Layout) -> Kernel:
        """A traced kernel draws `z` and writes out each particle's maps; the looped step then reads them."""
        slots = self.slots
        forms: list[Sequence[Affine]] = []  # the maps as they were last written out, for their shapes and labels

        def write_maps(lane: Lane, model: ConditionallyLinear, step: Step) -> None:
            if not self.diffuse:
                require_finite(lane, slots.read(functools.partial(lane.read, SOURCE)).scales)
            z, drift = self._uncoupled(model.internals, step)
            ties = []
            if drift is not None and drift.coupling is not None:
                z, tie = self._draw_through_state(model, step, drift, drift.coupling)
                ties.append(tie)
            forms[:] = ties, *self._maps(model.internals, step, drift, z)
            for row, value in enumerate(z):
                lane.write(TARGET, row, value)
            parts = (part.flat for affine in itertools.chain(*forms) for part in affine[:3])
            for row, value in enumerate(itertools.chain(*parts)):
                lane.write(SCRATCH, row, value)

        writer = self.builder.build(write_maps, situation)
        heights = slots.sampled, slots.size, math.prod(situation.y_shape or ())
        entries = allocate(sum(n * (slots.size + 1 + n) for n in heights), self.n_particles)

        def work(frame: np.ndarray, _: int, count: int) -> None:
            own = frame.copy()
            bind(own, SCRATCH, entries)
            writer.run_frame(own, 0, count)
            ties, moves, sensors = _read_maps(forms, entries[:, :count].T)
            lane = PythonLane(frame, count)
            lane.move_to(slice(0, count))
            kalman = Looped(Step(lane, situation), RowMaps(moves, sensors), slots, self.angles, self.diffuse)
            belief, evidence = kalman.advance(functools.reduce(kalman.condition, ties, kalman.read(SOURCE)))
            self._write(layout, kalman, belief, lane.read(SOURCE, layout.n_rows), evidence)

        return PythonKernel(work)

    def _draw_through_state(
        self, model: ConditionallyLinear, step: Step, drift: Drift, coupling: np.ndarray
    ) -> tuple[list[Value], Affine]:
        """A draw of `z` by way of a draw of `x`; and `f + A x + noise - z`, a map of `x` that came out as 0."""
        lane, slots, internals = step.internals.lane, self.slots, model.internals
        rows = [lane.read(SOURCE, row) for row in range(slots.n_rows)]
        if self.diffuse:  # a draw of x would be infinite
            z = self._draw_coupled(internals, lane, drift, slots.read(rows.__getitem__))[0]
        else:
            z = internals.state_law(drift.law, step, drift.context, None).draw()
            x = self.draw_state(lane, model, rows)[slots.sampled :]
            z = _wrapped([weighted_sum(row, x, v) for row, v in zip(coupling.tolist(), z, strict=True)], internals)
        tied, noise = tied_noise(drift, slots.size)
        errors = np.array([mean - z[k] for k, mean in zip(tied, noise.offset, strict=True)], object)
        # A component that neither the linear states nor any noise can move tells nothing.
        kept = [k for k, row in enumerate(noise.matrix) if not all(is_number(v, 0) for v in (*row, noise.cov[k, k]))]
        angles = tuple(internals.layout.angles[tied[k]] for k in kept)
        return z, Affine(noise.matrix[kept], errors[kept], noise.cov[np.ix_(kept, kept)], noise.label, angles)


def _wrapped(z: list[Value], model: ConditionalInternals) -> list[Value]:
    return [ops.wrap(value) if angle else value for value, angle in zip(z, model.layout.angles, strict=False)]


def _read_maps(forms: Sequence[Sequence[Affine]], entries: np.ndarray) -> list[list[Affine]]:
    """Maps shaped as `forms` but with a first axis of particles, from `entries`, `(N, rows)`."""
    start = 0

    def take(part: np.ndarray) -> np.ndarray:
        nonlocal start
        start += part.size
        return entries[:, start - part.size : start].reshape(len(entries), *part.shape)

    return [[Affine(take(F), take(b), take(cov), label, angles) for F, b, cov, label, angles in one] for one in forms]
