"""Paths through the clouds of a `RaoBlackwellFilter`, along which the linear states stay integrated out.

A path holds a mode or the sampled states, and the likelihood that its future gives the linear states. Joined with the
Kalman filter of the particle that the path rests on, that likelihood both weighs the particle and smooths the states.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from smc import arguments
from smc.compiler import ops
from smc.compiler.ops import Value
from smc.compiler.runtime.frame import allocate
from smc.compiler.runtime.interpreter import interpret
from smc.compiler.runtime.kernel import Kernel
from smc.distributions.compound import IndependentInternals
from smc.engine import registers as at
from smc.engine.recipe import Columns, Layout, triangle
from smc.engine.registers import ROW, SOURCE, TARGET
from smc.errors import SMCError, UnsupportedError, at_step
from smc.gaussian import factored
from smc.gaussian.entries import plain
from smc.gaussian.factored import Belief, Measurement, NoisyMap
from smc.gaussian.information import Future, combined, future_from, future_size, look_back, no_move, vector
from smc.gaussian.unrolled import Unrolled, as_move, as_sensor, of_mode
from smc.model.laws import Law
from smc.model.linear.affine import Affine, is_number, numbers
from smc.model.linear.conditional import Drift
from smc.model.linear.filterpy import CalledMode
from smc.model.linear.laws import pick
from smc.model.step import Step
from smc.smoothing.densities import backward_weight, no_density
from smc.smoothing.ffbsi.hooks import PAST
from smc.smoothing.ffbsi.paths import Particle, PathRecipe
from smc.timeline import FIRST, MOVE, Rows, Situation

Body = Callable[[Any, Any, Step], None]

_MOST_UNROLLED = 12_000  # operations; more take too long to compile

_NO_NOISE_IN_Y = (
    "H Q H' + R is singular (with Q = 0 where the time has not changed), so the Rao-Blackwellised smoother cannot"
    " carry this observation back in time; give R some variance, however small. smc.KalmanFilter smooths a single"
    " LinearGaussian without that"
)
_NO_NOISE_IN_Z = (
    "a component of z that follows the linear states has no noise of its own, so the Rao-Blackwellised smoother cannot"
    " carry it back in time; give it some in transition, or smooth a plain particle filter by its genealogy"
)


def _refuse(flat: Value, is_tied: bool) -> None:
    ops.require(np.logical_not(flat), 0.0, UnsupportedError, _NO_NOISE_IN_Z if is_tied else _NO_NOISE_IN_Y)


class GaussianPaths(PathRecipe):
    """A path reports the sampled states, then the smoothed mean and covariance of the linear ones."""

    def __init__(self, twin: Any, past: Layout, n_paths: int, steps: int | None, lenient: bool) -> None:
        self.slots = slots = twin.internals.recipe.slots
        super().__init__(twin, past, n_paths, steps, lenient, past.size + slots.packed, future_size(slots.size))
        self.angles = past.angles[slots.sampled :]

    @abstractmethod
    def _step_back(self, lane: Any, model: Any, step: Step) -> None: ...

    @abstractmethod
    def _maps(self, model: Any, step: Step, before: list[Value], z: list[Value], mode: Value) -> tuple[NoisyMap, Any]:
        """The move of the linear states into the step's row, or their first law; and the sensor, or None."""

    def _build(self, body: Body, situation: Situation) -> Kernel:
        return self.builder.build(body, situation)

    def kernel(self, situation: Situation) -> Kernel:
        return self._build({FIRST: self._launch, MOVE: self._step_back}.get(situation.kind, self._stay), situation)

    def describe(self, reports: np.ndarray, layout: Layout) -> Columns:
        found, first = super().describe(reports, layout), self.slots.sampled
        found["cov"][:, first:, first:] += reports[:, at.MEANS + layout.size + triangle(self.slots.size)]
        return found

    def _launch(self, lane: Any, model: Any, step: Step) -> None:
        place, particle = self.origin(lane, step.internals.situation)
        reported = [*map(particle, range(self.slots.sampled)), *_moments(self.slots.read(particle))]
        future = [*self._centre(particle), *[0.0] * (self.n_carried - self.slots.size)]
        self.write(lane, step.internals.situation, reported, particle(self.past.mode_row), place, carried=future)

    def _stay(self, lane: Any, model: Any, step: Step) -> None:
        """The state is that of the later row, whose observation joins the future."""
        reported, mode = [lane.read(SOURCE, row) for row in range(self.moved_row)], lane.read(SOURCE, self.mode_row)
        future = self._future(lane, SOURCE, self.carried_row)
        move, sensor = self._maps(model, step, [], reported[: self.slots.sampled], mode)
        if sensor is not None:
            future = look_back(future, move, sensor, None, future.centre, self.angles, _refuse)[0]
        place = self.origin(lane, step.internals.situation)[0]
        self.write(lane, step.internals.situation, reported, mode, place, carried=future.entries())

    def _future(self, lane: Any, port: int, first: int) -> Future:
        return future_from([lane.read(port, first + k) for k in range(self.n_carried)], self.slots.size)

    def _centre(self, particle: Particle) -> np.ndarray:
        return vector(map(particle, range(self.slots.sampled, self.past.size)))

    def kept_rows(self) -> list[int]:
        return [*range(self.slots.sampled), self.mode_row, *range(self.carried_row, self.carried_row + self.n_carried)]

    def finish(self, kept: np.ndarray, rows: Rows, key: int) -> np.ndarray:
        """Draw the linear states forward in time, each given the one before and the path's future."""
        n, height = self.n_particles, self.past.size + 1
        paths, kernels = allocate(len(rows) * height, n).reshape(len(rows), height, -1), {}
        key = arguments.key_from(key, 0)
        for t, kind in enumerate(rows.kinds.tolist()):
            try:
                if kind not in kernels:
                    kernels[kind] = self._build(self._draw, rows.situations[kind])
                ports = {SOURCE: paths[t - 1], TARGET: paths[t], ROW: rows.table[t], PAST: kept[t]}
                kernels[kind].run(n, ports, key=key, step=t)
            except SMCError as error:
                raise at_step(error, t) from error.__cause__
        return paths

    def _draw(self, lane: Any, model: Any, step: Step) -> None:
        sampled, kind = self.slots.sampled, step.internals.situation.kind
        before = [lane.read(SOURCE, k) for k in range(self.past.size)]
        *z, mode = (lane.read(PAST, k) for k in range(sampled + 1))
        x = before[sampled:]
        if kind in (FIRST, MOVE):
            move, sensor = self._maps(model, step, before[:sampled], z, mode)
            belief = Belief(factored.mean_of(move, vector(x if kind == MOVE else [])), move.mixing, move.variances)
            belief = belief if sensor is None else factored.update(belief, sensor, self.angles)[0]
            mean, lower, scales = combined(belief, self._future(lane, PAST, sampled + 1), self.angles)[0]
            drawn = mean + lower @ vector(lane.normal() * np.sqrt(plain(scale)) for scale in scales)
            x = [ops.wrap(plain(v)) if angle else plain(v) for v, angle in zip(drawn, self.angles, strict=True)]
        for row, value in enumerate([*z, *x, mode]):
            lane.write(TARGET, row, value)


def _moments(belief: Belief) -> list[Value]:
    cov = factored.expand(belief.lower, belief.scales)
    return [plain(entry) for entry in (*belief.mean, *cov[np.tril_indices(len(cov))])]


class SwitchingPaths(GaussianPaths):
    """The future does not depend on the particle that is offered, so it is worked out once."""

    def __init__(self, twin: Any, past: Layout, n_paths: int, steps: int | None, lenient: bool) -> None:
        if any(isinstance(mode, CalledMode) for mode in twin.model.internals.modes):
            raise UnsupportedError(
                "The Rao-Blackwellised smoother needs each mode's matrices, and a filterpy filter with its own predict"
                " or update (extended, unscented or fading) has none; smooth smc.ParticleFilter(model) instead."
            )
        super().__init__(twin, past, n_paths, steps, lenient)

    def _build(self, body: Body, situation: Situation) -> Kernel:
        size, seen = self.slots.size, math.prod(situation.y_shape or ())
        if self.builder.compile and 12 * size**3 + 2 * seen * (seen + 2 * size) ** 2 <= _MOST_UNROLLED:
            return self.builder.build(body, situation)

        def on_arrays(lane: Any) -> None:
            with lane.within(type(self.model).__name__):
                body(lane, self.model, Step(lane, situation))

        return interpret(on_arrays, batch=True)

    def _maps(self, model: Any, step: Step, before: list[Value], z: list[Value], mode: Value) -> tuple[NoisyMap, Any]:
        steps = Unrolled(model, step, self.slots, self.angles)
        move = of_mode(mode, steps.moves) if steps.moves else no_move(self.slots.size)
        return move, of_mode(mode, steps.sensors) if steps.sensors else None

    def _step_back(self, lane: Any, model: Any, step: Step) -> None:
        (place, start), later = self.origin(lane, step.internals.situation), lane.read(SOURCE, self.mode_row)
        move, sensor = self._maps(model, step, [], [], later)
        future = self._future(lane, SOURCE, self.carried_row)
        future = look_back(future, move, sensor, None, self._centre(start), self.angles, _refuse)[0]
        chances = [pick(later, row) for row in model.internals.switch(step).tolist()]

        def score(particle: Particle) -> list[Value]:
            belief, weight = combined(self.slots.read(particle), future, self.angles)
            mode = particle(self.past.mode_row)
            return [weight + np.log(pick(mode, chances)), mode, *_moments(belief)]

        if self.steps == 0:
            moved, (_, mode, *moments) = 0.0, score(start)
        else:
            # Rows that are only conditioned on have no part in the filter's weights, but they do in the future.
            free = step.index >= float(model.given_rows) if model.given_rows else True
            moved, place, mode, *moments = self.chain(lane, step.internals.situation, score, 2 + self.moved_row, free)
        self.write(lane, step.internals.situation, moments, mode, place, moved, carried=future.entries())


class MixedPaths(GaussianPaths):
    """The move of `z` tells of the linear states too, and any matrix may depend on the `z` that is offered."""

    def _maps(self, model: Any, step: Step, before: list[Value], z: list[Value], mode: Value) -> tuple[NoisyMap, Any]:
        size, kind, move = self.slots.size, step.internals.situation.kind, no_move(self.slots.size)
        if kind == FIRST:
            move = as_move(model.internals.linear(z, step, "start", size))
        elif kind == MOVE:
            move = as_move(model.internals.linear_move(model.internals.drift(before, step, size), z, step, size))
        sensor: Measurement | None = None
        if step.internals.situation.y_shape is not None:
            sensor = as_sensor(model.internals.linear(z, step, "sensor", size), step.internals.y)
        return move, sensor

    def _step_back(self, lane: Any, model: Any, step: Step) -> None:
        sampled, (place, start) = self.slots.sampled, self.origin(lane, step.internals.situation)
        later, ahead = [lane.read(SOURCE, k) for k in range(sampled)], self._future(lane, SOURCE, self.carried_row)

        def score(particle: Particle) -> list[Value]:
            z, weight, flat = list(map(particle, range(sampled))), 0.0, 0.0
            tied, law, values = self._split(model.internals.drift(z, step, self.slots.size), later, lane)
            if law is not None and self.steps != 0:
                if not law.has_density and not self.lenient:
                    raise no_density(model)
                weight, flat = backward_weight(law, values) if law.has_density else (-math.inf, 1.0)
            move, sensor = self._maps(model, step, z, later, 0.0)
            future, left_out = look_back(ahead, move, sensor, tied, self._centre(particle), self.angles, _refuse)
            belief, evidence = combined(self.slots.read(particle), future, self.angles)
            return [weight + left_out + evidence, flat, *z, *_moments(belief), *future.entries()]

        if self.steps == 0:
            moved, (_, flat, *found) = 0.0, score(start)
        else:
            moved, place, flat, *found = self.chain(
                lane, step.internals.situation, score, 2 + self.moved_row + self.n_carried
            )
        self.write(
            lane, step.internals.situation, found[: self.moved_row], 0.0, place, moved, flat, found[self.moved_row :]
        )

    def _split(self, drift: Drift, z: list[Value], lane: Any) -> tuple[NoisyMap | None, Law | None, list[Value]]:
        """The components of `z` that follow the linear states, as an error; then the law and values of the others."""
        parts: dict[bool, list[Any]] = {True: [], False: []}
        places: dict[bool, list[int]] = {True: [], False: []}
        start, angles = 0, self.past.angles
        for part in drift.law.independent_parts():
            span, start = range(start, start + part.size), start + part.size
            follows = drift.coupling is not None and not all(is_number(a, 0) for a in drift.coupling[span].flat)
            parts[follows].append(part)
            places[follows] += span
        tied, law = None, None
        if drift.coupling is not None and parts[True]:
            mean, cov = IndependentInternals(parts[True]).moments()
            gaps, label = [m - z[k] for m, k in zip(mean, places[True], strict=True)], "the covariance of z's move"
            flags = tuple(angles[k] for k in places[True])
            tied = as_move(Affine(drift.coupling[places[True]], numbers(gaps, "z"), numbers(cov, label), label, flags))
        if parts[False]:
            rest = IndependentInternals(parts[False]) if len(parts[False]) > 1 else parts[False][0]
            law = Law(rest, lane, drift.context, [angles[k] for k in places[False]])
        return tied, law, [z[k] for k in places[False]]
