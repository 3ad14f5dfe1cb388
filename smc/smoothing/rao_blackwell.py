"""Paths through the clouds of a `RaoBlackwellFilter`, along which the linear states stay integrated out.

A path holds a mode or the sampled states, and the likelihood that its future gives the linear states. Joined with the
Kalman filter of the particle that the path rests on, that likelihood both weighs the particle and smooths the states.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Iterable
from typing import Any, Generic, TypeVar, cast

import numpy as np

from smc import arguments
from smc.compiler import ops
from smc.compiler.ops import Value
from smc.compiler.runtime.frame import allocate
from smc.compiler.runtime.interpreter import interpret
from smc.compiler.runtime.kernel import Kernel
from smc.compiler.runtime.lanes import Lane
from smc.distributions.compound import IndependentInternals
from smc.engine import registers as at
from smc.engine.recipe import Columns, Layout, triangle
from smc.engine.registers import ROW, SOURCE, TARGET
from smc.errors import SMCError, UnsupportedError, at_step
from smc.filters.internals import FilterInternals
from smc.filters.rao_blackwell.recipe import KalmanRecipe
from smc.gaussian import factored, information
from smc.gaussian.entries import marked, plain
from smc.gaussian.factored import Belief, Measurement, NoisyMap
from smc.gaussian.information import Future
from smc.gaussian.step import row_maps
from smc.gaussian.unrolled import Unrolled, as_move, as_sensor, first_belief, of_mode
from smc.model.laws import Law
from smc.model.linear import ConditionallyLinear, SwitchingLinear
from smc.model.linear.affine import Affine, is_number, numbers
from smc.model.linear.conditional import Drift
from smc.model.linear.filterpy import CalledMode
from smc.model.linear.laws import pick
from smc.model.step import Step
from smc.smoothing.densities import backward_weight, no_density
from smc.smoothing.ffbsi.hooks import PAST
from smc.smoothing.ffbsi.paths import Particle, PathRecipe
from smc.timeline import FIRST, MOVE, Rows, Situation

Modelled = TypeVar("Modelled", bound=SwitchingLinear | ConditionallyLinear)
Body = Callable[[Lane, Any, Step], None]
Maps = tuple[NoisyMap | None, Measurement | None]

_RESOLUTION = 2.0**-46  # of a drawn state, for its size: 64 units in the last place
_MOST_UNROLLED = 20_000  # operations; more take too long to compile

_NO_DENSITY = (
    "given the rows before, z's move or the observation has no noise in some direction, neither its own nor from the"
    " linear states, so the Rao-Blackwellised smoother cannot weigh it; give it some in transition, or smooth a plain"
    " particle filter by its genealogy"
)


def _vector(values: Iterable[Value]) -> np.ndarray:
    return np.fromiter(values, object)


def _entries(future: Future) -> list[Value]:
    """As a path carries them."""
    return [plain(entry) for entry in (*future.centre, *future.variances, *future.rows.flat)]


class GaussianPaths(PathRecipe, Generic[Modelled]):
    """A path reports the sampled states, then the smoothed mean and covariance of the linear ones."""

    def __init__(self, core: FilterInternals, past: Layout, n_paths: int, steps: int | None, lenient: bool) -> None:
        self.forward = cast(KalmanRecipe, core.recipe)
        self.slots = slots = self.forward.slots
        super().__init__(core, past, n_paths, steps, lenient, past.size + slots.packed, slots.size * (slots.size + 3))
        self.angles = past.angles[slots.sampled :]

    @abstractmethod
    def _step_back(self, lane: Lane, model: Modelled, step: Step) -> None: ...

    @abstractmethod
    def _maps(self, model: Modelled, step: Step, before: list[Value], z: list[Value], mode: Value) -> Maps:
        """The move of the linear states into the step's row, or their first law; and the sensor. Either may lack."""

    def _build(self, body: Body, situation: Situation) -> Kernel:
        return self.builder.build(body, situation)

    def kernel(self, situation: Situation) -> Kernel:
        return self._build({FIRST: self._launch, MOVE: self._step_back}.get(situation.kind, self._stay), situation)

    def describe(self, reports: np.ndarray, layout: Layout) -> Columns:
        found, first = super().describe(reports, layout), self.slots.sampled
        found["cov"][:, first:, first:] += reports[:, at.MEANS + layout.size + triangle(self.slots.size)]
        if self.forward.diffuse:
            found["cov"] = factored.reported(found["cov"])
        return found

    def _launch(self, lane: Lane, model: Modelled, step: Step) -> None:
        place, particle = self.origin(lane, step.internals.situation)
        reported = [*map(particle, range(self.slots.sampled)), *_moments(self.slots.read(particle))]
        size = self.slots.size
        future = _entries(Future(self._centre(particle), np.zeros((size, size + 1)), np.ones(size)))
        self.write(lane, step.internals.situation, reported, particle(self.past.mode_row), place, carried=future)

    def _stay(self, lane: Lane, model: Modelled, step: Step) -> None:
        """The state is that of the later row, whose observation joins the future."""
        reported, mode = [lane.read(SOURCE, row) for row in range(self.moved_row)], lane.read(SOURCE, self.mode_row)
        _, sensor = self._maps(model, step, [], reported[: self.slots.sampled], mode)
        future, _ = self._observe(self._future(lane, SOURCE, self.carried_row), sensor)
        place = self.origin(lane, step.internals.situation)[0]
        self.write(lane, step.internals.situation, reported, mode, place, carried=_entries(future))

    def _future(self, lane: Lane, port: int, first: int) -> Future:
        size, entries = self.slots.size, _vector(lane.read(port, first + k) for k in range(self.n_carried))
        return Future(entries[:size], entries[2 * size :].reshape(size, size + 1), entries[size : 2 * size])

    @property
    def _exact_zeros(self) -> bool:
        """Whether sums that cancel must come to exactly 0."""
        return self.forward.diffuse

    def _observe(self, future: Future, sensor: Measurement | None) -> tuple[Future, Value]:
        """The future with an observation of its own state; and the log of the factor that its rows leave out."""
        if sensor is None:
            return future, 0.0
        rows = information.sensor_rows(sensor, future.centre, 1)
        future, residuals, variances = information.observe(future, rows, sensor.error.variances, self._exact_zeros)
        return future, factored.log_density(residuals, variances, 0.0, self.forward.diffuse)

    def _look_back(self, future: Future, maps: Maps, centre: np.ndarray) -> tuple[Future, Value]:
        """Likewise the future of the state before the step's row, about `centre`."""
        move, sensor = maps
        assert move is not None
        future = information.recentred(future, factored.mean_of(move, centre), self.angles)
        future, left_out = self._observe(future, sensor)
        future, factors = information.move_back(future, move, centre, self._exact_zeros)
        return future, left_out + ops.total(np.log(plain(factor)) for factor in factors)

    def _combine(self, particle: Particle, future: Future) -> tuple[Belief, Value]:
        """The particle's belief given the future, and the future's log density, which is NaN if it has none."""
        belief = self.slots.read(particle)
        smoothed, gaps, spreads = information.combine(belief, future, self.angles, self._exact_zeros)
        degenerate = information.is_degenerate(belief, future, spreads, self.forward.diffuse)
        return smoothed, ops.where(degenerate, math.nan, factored.log_density(gaps, spreads, 0.0, self.forward.diffuse))

    def _centre(self, particle: Particle) -> np.ndarray:
        return _vector(map(particle, range(self.slots.sampled, self.past.size)))

    def kept_rows(self) -> list[int]:
        return [*range(self.slots.sampled), self.mode_row, *range(self.carried_row, self.carried_row + self.n_carried)]

    def finish(self, kept: np.ndarray, rows: Rows, key: int) -> np.ndarray:
        """Draw the linear states forward in time, each given those before and the path's future."""
        n, slots, height = self.n_particles, self.slots, self.past.size + 1
        paths, kernels = allocate(len(rows) * height, n).reshape(len(rows), height, -1), {}
        clouds = allocate(2 * (slots.mode_row + height), n).reshape(2, slots.mode_row + height, -1)
        key = arguments.key_from(key, 0)
        for t, kind in enumerate(rows.kinds.tolist()):
            try:
                if kind not in kernels:
                    kernels[kind] = self._build(self._draw, rows.situations[kind])
                ports = {SOURCE: clouds[1 - t % 2], TARGET: clouds[t % 2], ROW: rows.table[t], PAST: kept[t]}
                kernels[kind].run(n, ports, key=key, step=t)
            except SMCError as error:
                raise at_step(error, t) from error.__cause__
            paths[t] = clouds[t % 2, slots.mode_row :]
        return paths

    def _draw(self, lane: Lane, model: Modelled, step: Step) -> None:
        """A path holds a Kalman filter, laid out as a particle's, and then its `z`, linear states and mode."""
        slots, kind = self.slots, step.internals.situation.kind
        before = [lane.read(SOURCE, slots.mode_row + k) for k in range(self.past.size)]
        *z, mode = (lane.read(PAST, k) for k in range(slots.sampled + 1))
        belief, x = slots.read(lambda row: lane.read(SOURCE, row)), before[slots.sampled :]
        move, sensor = self._maps(model, step, before[: slots.sampled], z, mode)
        if move is not None:
            belief = first_belief(move) if kind == FIRST else factored.predict(belief, move, self._exact_zeros)
            if sensor is not None:
                belief = factored.update(belief, sensor, self.angles, self._exact_zeros)[0]
            belief, x = self._draw_state(lane, belief, self._future(lane, PAST, slots.sampled + 1))
        slots.write(lane, TARGET, belief)
        for row, value in enumerate([*z, *x, mode], slots.mode_row):
            lane.write(TARGET, row, value)

    def _draw_state(self, lane: Lane, belief: Belief, future: Future) -> tuple[Belief, list[Value]]:
        """A draw of the smoothed state, and the belief given it.

        A float holds the state only to round-off, which noiseless dynamics may magnify without limit, and which an
        exact constraint would take for news. So the draw is of a reading of the state, with an error in its last few
        digits, and the filter takes it in as such.
        """
        mean, lower, scales = information.combine(belief, future, self.angles, self._exact_zeros)[0]
        sizes = mean * mean + future.centre * future.centre + (lower * lower) @ scales
        blurs = _vector(_RESOLUTION**2 * plain(size) for size in sizes)
        drawn = mean + lower @ _normals(lane, scales) + _normals(lane, blurs)
        x = [ops.wrap(plain(v)) if angle else plain(v) for v, angle in zip(drawn, self.angles, strict=True)]
        reading = Future(_vector(x), marked(np.eye(len(x), len(x) + 1)), blurs)
        return information.combine(belief, reading, self.angles, self._exact_zeros)[0], x


def _normals(lane: Lane, variances: np.ndarray) -> np.ndarray:
    return _vector(lane.normal() * np.sqrt(plain(variance)) for variance in variances)


def _moments(belief: Belief) -> list[Value]:
    cov = factored.expand(belief.lower, belief.scales)
    return [plain(entry) for entry in (*belief.mean, *cov[np.tril_indices(len(cov))])]


class SwitchingPaths(GaussianPaths[SwitchingLinear]):
    """The future does not depend on the particle that is offered, so it is worked out once."""

    def __init__(self, core: FilterInternals, past: Layout, n_paths: int, steps: int | None, lenient: bool) -> None:
        if any(isinstance(mode, CalledMode) for mode in cast(SwitchingLinear, core.recipe.model).internals.modes):
            raise UnsupportedError(
                "The Rao-Blackwellised smoother needs each mode's matrices, and a filterpy filter with its own predict"
                " or update (extended, unscented or fading) has none; smooth smc.ParticleFilter(model) instead."
            )
        super().__init__(core, past, n_paths, steps, lenient)

    def _build(self, body: Body, situation: Situation) -> Kernel:
        size, seen = self.slots.size, math.prod(situation.y_shape or ())
        if self.builder.compile and 20 * size**3 + 14 * seen * size**2 + 2 * seen**3 <= _MOST_UNROLLED:
            return self.builder.build(body, situation)

        def on_arrays(lane: Lane) -> None:
            with lane.within(type(self.model).__name__):
                body(lane, self.model, Step(lane, situation))

        return interpret(on_arrays, batch=True)

    def _maps(self, model: SwitchingLinear, step: Step, before: list[Value], z: list[Value], mode: Value) -> Maps:
        maps = row_maps(model.internals, step, self.slots.size)
        steps = Unrolled(step, maps, self.slots, self.angles, self.forward.diffuse)
        move = of_mode(mode, steps.moves) if steps.moves else None
        return move, of_mode(mode, steps.sensors) if steps.sensors else None

    def _step_back(self, lane: Lane, model: SwitchingLinear, step: Step) -> None:
        (place, start), later = self.origin(lane, step.internals.situation), lane.read(SOURCE, self.mode_row)
        future = self._future(lane, SOURCE, self.carried_row)
        future, _ = self._look_back(future, self._maps(model, step, [], [], later), self._centre(start))
        chances = [pick(later, row) for row in model.internals.switch(step).tolist()]

        def score(particle: Particle) -> list[Value]:
            belief, weight = self._combine(particle, future)
            weight = ops.where(weight == weight, weight, -math.inf)  # what was seen cannot have come from there
            mode = particle(self.past.mode_row)
            return [weight + np.log(pick(mode, chances)), mode, *_moments(belief)]

        if self.steps == 0:
            moved, (_, mode, *moments) = 0.0, score(start)
        else:
            # Rows that are only conditioned on have no part in the filter's weights, but they do in the future.
            free = step.index >= float(model.given_rows) if model.given_rows else True
            moved, place, mode, *moments = self.chain(lane, step.internals.situation, score, 2 + self.moved_row, free)
        self.write(lane, step.internals.situation, moments, mode, place, moved, carried=_entries(future))


class MixedPaths(GaussianPaths[ConditionallyLinear]):
    """The move of `z` tells of the linear states too, and any matrix may depend on the `z` that is offered."""

    _exact_zeros = True  # so that a constraint which repeats another leaves nothing, and is noticed

    def _maps(self, model: ConditionallyLinear, step: Step, before: list[Value], z: list[Value], mode: Value) -> Maps:
        size, kind, move = self.slots.size, step.internals.situation.kind, None
        if kind == FIRST:
            move = as_move(model.internals.linear(z, step, "start", size))
        elif kind == MOVE:
            move = as_move(model.internals.linear_move(model.internals.drift(before, step, size), z, step, size))
        sensor: Measurement | None = None
        if step.internals.situation.y_shape is not None:
            sensor = as_sensor(
                model.internals.linear(z, step, "sensor", size), step.internals.y, diffuse=self.forward.diffuse
            )
        return move, sensor

    def _step_back(self, lane: Lane, model: ConditionallyLinear, step: Step) -> None:
        sampled, (place, start) = self.slots.sampled, self.origin(lane, step.internals.situation)
        later, ahead = [lane.read(SOURCE, k) for k in range(sampled)], self._future(lane, SOURCE, self.carried_row)

        def score(particle: Particle) -> list[Value]:
            z, weight, flat = list(map(particle, range(sampled))), 0.0, 0.0
            tied, law, values = self._split(model.internals.drift(z, step, self.slots.size), later, lane)
            if law is not None and self.steps != 0:
                if not law.has_density and not self.lenient:
                    raise no_density(model)
                weight, flat = backward_weight(law, values) if law.has_density else (-math.inf, 1.0)
            future, left_out = self._look_back(ahead, self._maps(model, step, z, later, 0.0), self._centre(particle))
            future, told = self._observe(future, tied and factored.sensor_from(tied, 0.0, self._exact_zeros))
            belief, evidence = self._combine(particle, future)
            evidence = evidence + left_out + told
            ops.require(evidence < math.inf, 0.0, UnsupportedError, _NO_DENSITY)
            return [weight + evidence, flat, *z, *_moments(belief), *_entries(future)]

        if self.steps == 0:
            moved, (_, flat, *found) = 0.0, score(start)
        else:
            moved, place, flat, *found = self.chain(
                lane, step.internals.situation, score, 2 + self.moved_row + self.n_carried
            )
        self.write(
            lane, step.internals.situation, found[: self.moved_row], 0.0, place, moved, flat, found[self.moved_row :]
        )

    def _split(self, drift: Drift, z: list[Value], lane: Lane) -> tuple[NoisyMap | None, Law | None, list[Value]]:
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
