"""Tracks that are mixtures of Gaussians, over the returns that each may have made and over its modes.

All that depends on the model is in two kernels, whose lanes are components: one takes the Kalman step as far as it
goes without a return, and one makes a new target of each return. `mixtures` does the rest.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from smc.compiler import ops
from smc.compiler.ops import Value
from smc.compiler.runtime.frame import FRAME_SIZE, allocate
from smc.compiler.runtime.kernel import Kernel
from smc.compiler.runtime.lanes import Lane
from smc.engine.recipe import triangle
from smc.engine.registers import SOURCE, TARGET
from smc.errors import DataError, ModelError, ParameterError
from smc.filters.kalman import own_methods
from smc.filters.rao_blackwell.switching import mode_shares
from smc.gaussian import factored
from smc.gaussian.approximate import Rule, about, first_map, observation_of, transition_of
from smc.gaussian.entries import ONE, ZERO, plain
from smc.gaussian.factored import Belief, Measurement
from smc.gaussian.linearise import extended
from smc.gaussian.step import NOT_FINITE, singular
from smc.gaussian.unrolled import as_move, first_belief, of_mode
from smc.model.base import BaseModel
from smc.model.building import KernelBuilder
from smc.model.linear import LinearGaussian, SwitchingLinear
from smc.model.linear.affine import FINITE_BELOW, Affine
from smc.model.linear.laws import pick
from smc.model.step import ROW, Step
from smc.timeline import MOVE, Situation
from smc.tracking.targets import mixtures, scanning
from smc.tracking.targets.densities import WEIGHT, Advance, Cloud, Ledger, Look, Moment, too_crowded
from smc.tracking.targets.mixtures import MEAN, MODE, Places
from smc.tracking.targets.scanning import Setting

_POOL, _NEWTON_STEPS = 512, 6
_UNBOUNDED = "a tracker's model cannot have an infinite variance; give a finite one, as wide as the region"


def is_linear(model: BaseModel) -> bool:
    return isinstance(model, SwitchingLinear) or (isinstance(model, LinearGaussian) and not own_methods(model))


def check_width(size: int, situation: Situation) -> None:
    if size != (width := math.prod(situation.y_shape or ())):
        raise DataError(f"region has {width} (low, high) pairs but the model's observation has size {size}")


def _packed(cov: np.ndarray) -> list[Value]:
    return [plain(cov[a, b]) for a in range(len(cov)) for b in range(a + 1)]


def _mode_of(lane: Lane, n_modes: int) -> Value:
    return lane.index - n_modes * np.floor((lane.index + 0.5) / n_modes) if n_modes > 1 else 0.0


class Gaussians:
    """The `Densities` of a Kalman filter of any kind. `rule` serves where the model is not linear."""

    def __init__(self, builder: KernelBuilder, rule: Rule, angles: Sequence[bool]) -> None:
        self.builder = builder
        self.rule = rule
        self.angles = np.array(angles, bool)
        self.size = len(angles)
        self.n_modes = len(builder.model.internals.mode_names) or 1
        self.n_rows = Places.of(self.size, 0).report
        self.is_linear = is_linear(builder.model)
        self.most_components = mixtures.MOST_COMPONENTS * self.n_modes
        self._nobody = np.zeros((self.n_rows, 0))
        self.sensing = functools.lru_cache(64)(functools.partial(Sensing, self))

    def advance(self, cloud: Cloud, ledger: Ledger, row: Moment, look: Look, explain: bool) -> Advance:
        sensing, frame = self.sensing(row.situation), np.zeros(FRAME_SIZE + 2, np.int64)
        born = self._nobody if self.is_linear else sensing.born(row, look)
        order = look.returns[:, 0].argsort() if look.returns.size else cloud.starts[:0]
        setting = sensing.setting(bool(len(ledger.marks)))
        if done := scanning.advance(setting, cloud, ledger, look, row.floats, order, born, explain, frame):
            return done  # type: ignore[no-any-return]
        which, code = frame[-2:].tolist()
        if code == scanning.TOO_CROWDED:
            raise too_crowded()
        raise (sensing.bearing if which == scanning.BEARING else sensing.foreseeing).failure(code, frame)

    def first_beliefs(self, born: np.ndarray, n_returns: int) -> tuple[np.ndarray, np.ndarray]:
        """Those of the first mode."""
        columns = born[:, : n_returns * self.n_modes : self.n_modes].T
        return self.first_means(born, n_returns), columns[:, MEAN + self.size + triangle(self.size)]

    def first_means(self, born: np.ndarray, n_returns: int) -> np.ndarray:
        return born[MEAN : MEAN + self.size, : n_returns * self.n_modes : self.n_modes].T.copy()

    def maps(self, which: str, model: Any, step: Step, belief: Belief) -> list[Affine]:
        """Each mode's "move" or "sensor", about a belief."""
        if self.is_linear:
            return model.internals.maps(which, step, self.size)  # type: ignore[no-any-return]
        law_of = transition_of if which == "move" else observation_of
        return [about(self.rule, lambda x: law_of(model, x, step), belief, step.internals.lane)]

    def starts(self, model: Any, step: Step) -> list[Affine]:
        if self.is_linear:
            return model.internals.maps("start", step, self.size)  # type: ignore[no-any-return]
        return [first_map(model.internals.initial(step))]


class Sensing:
    """The kernels of one situation."""

    def __init__(self, owner: Gaussians, situation: Situation) -> None:
        self.owner = owner
        self.situation = situation
        self.width = situation.y_shape[0] if situation.y_shape else 0
        self.places = Places.of(owner.size, self.width)
        self.circular = np.zeros(self.width, bool)  # the components of a return that are angles, once a kernel has run
        self._settings: dict[bool, Setting] = {}

    def setting(self, has_tracks: bool) -> Setting:
        """Without tracks, as at the first scan, nothing is compiled to move them."""
        if has_tracks not in self._settings:
            owner, kernels = self.owner, np.zeros((2, 2), np.int64)
            if self.width and owner.is_linear:
                kernels[scanning.BEARING] = self.bearing.words[:2]
            if has_tracks:
                kernels[scanning.FORESEEING] = self.foreseeing.words[:2]
            branches = owner.n_modes if self.situation.kind == MOVE else 1
            self._settings[has_tracks] = Setting(
                kernels, self.places, owner.n_modes, branches, self.circular, owner.angles
            )
        return self._settings[has_tracks]

    @functools.cached_property
    def foreseeing(self) -> Kernel:
        return self.owner.builder.build(self._foresee, self.situation)

    @functools.cached_property
    def bearing(self) -> Kernel:
        return self.owner.builder.build(self._bear, self.situation)

    @functools.cached_property
    def _drawing(self) -> Kernel:
        return self.owner.builder.build(self._draw, self.situation)

    def _measurement(self, sensors: Sequence[Affine], mode: Value) -> Measurement:
        check_width(len(sensors[0].offset), self.situation)
        self.circular[:] = np.any([sensor.angles for sensor in sensors], 0)
        return of_mode(mode, [factored.sensor_from(as_move(one), float(self.width)) for one in sensors])  # type: ignore[no-any-return]

    def _foresee(self, lane: Lane, model: Any, step: Step) -> None:
        owner, size = self.owner, self.owner.size
        column = np.array([lane.read(SOURCE, row) for row in range(owner.n_rows)], object)
        weight, mode = column[WEIGHT], column[MODE] if owner.n_modes > 1 else 0.0
        lower, scales, _ = factored.factorise(column[self.places.cov + triangle(size)])
        belief = Belief(column[MEAN : MEAN + size], lower, scales)
        if self.situation.kind == MOVE:
            if owner.n_modes > 1:
                before, mode = mode, _mode_of(lane, owner.n_modes)
                weight = weight * pick(mode, mode_shares(model, step, before))
            moves = [as_move(move) for move in owner.maps("move", model, step, belief)]
            belief = factored.predict(belief, of_mode(mode, moves))
        cov = factored.expand(belief.lower, belief.scales)
        entries = [weight, mode, *belief.mean, *_packed(cov)]
        if self.width:
            entries += self._outlook(lane, belief, cov, owner.maps("sensor", model, step, belief), mode)
        total = ops.total(abs(plain(entry)) for entry in entries)
        lane.require(total < FINITE_BELOW, total, ModelError, NOT_FINITE)
        for row, entry in enumerate(entries):
            lane.write(TARGET, row, plain(entry))

    def _outlook(
        self, lane: Lane, belief: Belief, cov: np.ndarray, sensors: Sequence[Affine], mode: Value
    ) -> list[Value]:
        """The rows from `Places.report` on. The update is linear in the innovation, so unit ones give its matrices."""
        sensor, span = self._measurement(sensors, mode), range(self.width)
        about_zero = belief._replace(mean=np.full(len(cov), ZERO, object))
        units = [np.array([ONE if a == b else ZERO for a in span], object) for b in span]
        answers = [factored.condition(about_zero, sensor, unit, [False] * len(cov)) for unit in units]
        after, variances = answers[0][0], [plain(variance) for variance in answers[0][2]]
        least = functools.reduce(np.minimum, variances)
        lane.require(np.logical_not(least <= 0.0), least, ParameterError, singular(sensors[0].label))
        inverses = [1.0 / np.sqrt(variance) for variance in variances]
        return [
            *factored.mean_of(sensor.error, belief.mean),
            *(row @ cov @ row for row in sensor.error.matrix),
            variances[0],
            math.prod(inverses) * math.tau ** (-self.width / 2),
            *(answers[b][1][a] * inverses[a] for a in span for b in span),
            *(-answers[b][0].mean[a] for a in range(len(cov)) for b in span),
            *_packed(factored.expand(after.lower, after.scales)),
        ]

    def _bear(self, lane: Lane, model: Any, step: Step) -> None:
        """The first law, given a return. A sensor that is not linear is expanded about the point that lies under it."""
        owner, mode = self.owner, _mode_of(lane, self.owner.n_modes)
        prior = first_belief(of_mode(mode, [as_move(start) for start in owner.starts(model, step)]))
        widest = lane.lift(ops.total(plain(scale) for scale in prior.scales))
        lane.require(widest < FINITE_BELOW, widest, ParameterError, _UNBOUNDED)
        seen = np.array([lane.read(SOURCE, row) for row in range(self.width)], object)
        if owner.is_linear:
            sensor = self._measurement(owner.maps("sensor", model, step, prior), mode)
            point = prior.mean
        else:
            point = np.array([lane.read(SOURCE, self.width + k) for k in range(owner.size)], object)
            sensor = self._measurement([extended(lambda x: observation_of(model, x, step), point.tolist(), lane)], mode)
        errors = factored.mean_of(sensor.error._replace(offset=sensor.error.offset - seen), point)
        if not owner.is_linear:
            apart = [plain(a) - b for a, b in zip(prior.mean, point, strict=True)]
            apart = [ops.wrap(value) if angle else value for value, angle in zip(apart, owner.angles, strict=True)]
            errors = errors + sensor.error.matrix @ np.array(apart, object)
        belief = factored.condition(prior, sensor, errors, owner.angles.tolist())[0]
        share = pick(mode, model.internals.first_shares(step).tolist()) if owner.n_modes > 1 else 1.0
        for row, entry in enumerate([share, mode, *belief.mean, *_packed(factored.expand(*belief[1:]))]):
            lane.write(TARGET, row, plain(entry))

    def _draw(self, lane: Lane, model: BaseModel, step: Step) -> None:
        x = model.internals.initial(step).draw()
        law = model.internals.observation(x, step)
        with lane.within(law.context):
            report = law.distribution.moments()[0]
        check_width(len(report), self.situation)
        self.circular[:] = law.circular
        for row, value in enumerate([*report, *x]):
            lane.write(TARGET, row, value)

    def born(self, row: Moment, look: Look) -> np.ndarray:
        """A cloud with a column for each return and mode.

        A prior may be so wide that the sensor is nothing like linear across it. So the posterior's peak is found by
        Gauss-Newton steps, from the one among some draws from the prior whose report is nearest.
        """
        owner, width = self.owner, self.width
        count = len(look.returns) * owner.n_modes
        source, born = allocate(width + owner.size, count), allocate(owner.n_rows, count)
        if not count:
            return born
        source[:width, :count] = look.returns.T if owner.n_modes == 1 else look.returns.T.repeat(owner.n_modes, 1)
        ports = {SOURCE: source, TARGET: born, ROW: row.floats}
        if owner.is_linear:
            self.bearing.run(count, ports)
            return born
        source[width:, :count] = self._nearest_draws(row, look)
        means = born[MEAN : MEAN + owner.size, :count]
        for _ in range(_NEWTON_STEPS):
            self.bearing.run(count, ports)
            failed = ~np.isfinite(born[:, :count].sum(0))
            if np.allclose(means, source[width:, :count], 1e-9, 0.0):
                break
            np.copyto(source[width:, :count], means, where=~failed)
        born[:, np.flatnonzero(failed)] = 0.0
        return born

    def _nearest_draws(self, row: Moment, look: Look) -> np.ndarray:
        pool = allocate(self.width + self.owner.size, _POOL)
        self._drawing.run(_POOL, {TARGET: pool, ROW: row.floats})
        distances = np.zeros((len(look.returns), _POOL))
        for k, (low, high) in enumerate(look.region):
            apart = look.returns[:, k, None] - pool[k, :_POOL]
            distances += ((ops.wrap(apart) if self.circular[k] else apart) / (high - low)) ** 2
        return pool[self.width :, distances.argmin(1)]
