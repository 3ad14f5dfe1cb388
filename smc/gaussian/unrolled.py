"""The Kalman step within a kernel's body, unrolled for one particle and so vectorised across many."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from smc.compiler import ops
from smc.compiler.ir.tape import Symbol
from smc.compiler.ops import Value
from smc.errors import DataError, ModelError, ParameterError
from smc.gaussian import factored
from smc.gaussian.entries import ONE, ZERO, marked, plain
from smc.gaussian.factored import Belief, Measurement, NoisyMap
from smc.gaussian.storage import Slots
from smc.model.linear.affine import Affine
from smc.model.linear.laws import pick
from smc.model.step import Observation, Step
from smc.timeline import FIRST, MOVE, STAY

Known = dict[Any, Any]

NOTHING = Belief(np.empty(0, object), np.empty((0, 0), object), np.empty(0, object))  # before the first row
NOT_FINITE = "the Kalman mean or covariance came out as {value}; look for NaN in u or the matrices, or an unstable F"


def singular(label: str) -> str:
    return (
        f"the innovation's covariance H P H' + R is singular, so y has no density; {label} must give variance to "
        "what the state leaves certain, or else leave that component of y out"
    )


def indefinite(label: str) -> str:
    return f"{label} is not positive semi-definite, or holds NaN"


def check_size(y: Observation, sensor: Affine) -> None:
    if y.size != len(sensor.cov) or y.size != max(y.shape, default=1):
        given = f"shape {y.shape}" if len(y.shape) > 1 else f"size {y.size}"
        raise DataError(f"y has {given} but the model's observation has size {len(sensor.cov)}")


def as_move(affine: Affine, known: Known | None = None) -> NoisyMap:
    """A first state's or a move's map, with its noise factored and its zeros and ones marked."""
    known = {} if known is None else known
    matrix = _once(known, "matrix", affine.matrix, marked)
    offset = _once(known, "offset", affine.offset, lambda offset: marked(offset, ones=False))
    mixing, variances = _once(known, "cov", affine.cov, lambda cov: _factors(cov, affine.label))
    return NoisyMap(matrix, offset, mixing, variances, affine.angles)


def _once(known: Known, name: str, array: np.ndarray, make: Callable[[np.ndarray], Any]) -> Any:
    """Modes with the same numbers or symbols share one result, which then needs no choosing between."""
    key = name, *[id(entry) if type(entry) is Symbol else (entry,) for entry in array.ravel().tolist()]
    if key not in known:
        known[key] = make(array)
    return known[key]


def _factors(cov: np.ndarray, label: str) -> tuple[np.ndarray, np.ndarray]:
    if cov.dtype != object and np.count_nonzero(cov) == np.count_nonzero(cov.diagonal()):
        return marked(np.eye(len(cov))), marked(np.maximum(cov.diagonal(), 0.0), ones=False)
    lower, scales, margins = factored.factorise(marked(cov, ones=False))
    if cov.dtype == object:  # one of floats was checked when it was read
        ok = functools.reduce(operator.and_, [plain(margin) >= 0.0 for margin in margins])
        ops.require(ok, 0.0, ParameterError, indefinite(label))
    return lower, scales


def as_sensor(affine: Affine, y: Observation, known: Known | None = None) -> Measurement:
    """An observation's map, with the row's `y`. A missing component becomes a standard normal, seen at its mean."""
    check_size(y, affine)
    known, present = {} if known is None else known, y.present
    offset = _once(known, "error", affine.offset, lambda shift: marked(shift, ones=False) - np.array(y.values, object))
    count: Value = float(y.size)
    if present is not None:
        offset, matrix, cov = offset.copy(), affine.matrix.astype(object), affine.cov.astype(object)
        for i, seen in enumerate(present):
            offset[i], matrix[i] = ops.where(seen, offset[i], 0.0), [_if_seen(seen, entry) for entry in matrix[i]]
            cov[i, :i] = cov[:i, i] = [_if_seen(seen & present[j], cov[i, j]) for j in range(i)]
            cov[i, i] = ops.where(seen, cov[i, i], 1.0)
        affine, count = affine._replace(matrix=matrix, cov=cov), ops.total(ops.where(s, 1.0, 0.0) for s in present)
    return factored.sensor_from(as_move(affine, known)._replace(offset=offset), count)


def _if_seen(seen: Value, entry: Value) -> Value:
    return entry if type(entry) is not Symbol and entry == 0 else ops.where(seen, entry, 0.0)


def of_mode(mode: Value, options: Sequence[Any]) -> Any:
    """`options[mode]` for moves, sensors or beliefs. Entries that neighbouring modes share cost nothing."""
    first = options[0]
    if all(option is first for option in options):
        return first
    if type(mode) is not Symbol and np.ndim(mode) == 0:
        return options[int(mode)]
    if isinstance(first, Belief | NoisyMap | Measurement):
        return type(first)(*(of_mode(mode, parts) for parts in zip(*options, strict=True)))
    if isinstance(first, tuple):
        return tuple(map(any, zip(*options, strict=True)))
    if not isinstance(first, np.ndarray):
        return pick(mode, options)
    made = np.empty(first.size, object)
    entries = zip(*(option.ravel().tolist() for option in options), strict=True)
    made[:] = [e[0] if all(a is e[0] for a in e) else pick(mode, [plain(a) for a in e]) for e in entries]
    return made.reshape(first.shape)


def may_be_singular(sensor: Measurement) -> bool:
    return any(v is not ONE and (v is ZERO or type(v) is Symbol or v <= 0) for v in sensor.error.variances)


def weigh(belief: Belief, sensors: Sequence[Measurement], labels: Sequence[str | None], mode: Value,
          angles: Sequence[bool], idle: Value = False) -> tuple[Belief, Value]:  # fmt: skip
    """`kalman.update` by the mode's sensor, checked unless the particle is `idle`. `labels` name each R to check."""
    sensor = of_mode(mode, sensors)
    after, evidence, spreads = factored.update(belief, sensor, angles)
    if doubtful := {k: label for k, label in enumerate(labels) if label and may_be_singular(sensors[k])}:
        rows = zip(sensor.error.matrix, sensor.error.variances, spreads, strict=True)
        flat = [(plain(r) <= 0.0) & (plain(s) <= factored.round_off(belief, h)) for h, r, s in rows]
        fine = ops.where(functools.reduce(operator.or_, flat), idle, True)
        for k, label in doubtful.items():
            ops.require(fine | (mode != k), 0.0, ParameterError, singular(label))
    return after, evidence


def check_finite(belief: Belief, idle: Value = False) -> None:
    size = ops.total([*(abs(plain(entry)) for entry in belief.mean), *map(plain, belief.scales)])
    ops.require((size < math.inf) | idle, size, ModelError, NOT_FINITE)


class Unrolled:
    """One row's Kalman step under each mode of a `LinearGaussian` or a `SwitchingLinear`, for one particle.

    `moves` is empty where the time has not changed, and `sensors` where the observation is missing. `regular` says
    that every R is known to be positive definite.
    """

    def __init__(self, model: Any, step: Step, slots: Slots, angles: Sequence[bool], *, regular: bool = False) -> None:
        self._kind, self._slots, self._angles, self._lane = (
            step.internals.situation.kind,
            slots,
            angles,
            step.internals.lane,
        )
        which = "move" if self._kind == MOVE else "start"
        moves = [] if self._kind == STAY else model.internals.maps(which, step, slots.size)
        sensors = [] if step.internals.situation.y_shape is None else model.internals.maps("sensor", step, slots.size)
        self.moves = _each_once(as_move, moves)
        self.sensors = _each_once(lambda sensor, known: as_sensor(sensor, step.internals.y, known), sensors)
        self._labels = [None if regular else sensor.label for sensor in sensors]

    def read(self, port: int, parent: Value = None, count: int = 0) -> Belief:
        """The particle's own belief, or that of `parent` among `count`."""
        if self._kind == FIRST:
            return NOTHING
        if parent is None:
            return self._slots.read(lambda row: self._lane.read(port, row))
        size = self._lane.lift(float(count))
        return self._slots.read(lambda row: self._lane.gather(port, row, parent, size))

    def write(self, port: int, belief: Belief) -> None:
        self._slots.write(self._lane, port, belief)

    def foresee(self, belief: Belief, k: int, idle: Value) -> Value:
        """The log density of the observation, were the move made in mode `k`."""
        evidence, spreads = factored.foresee(belief, self.moves[k], self.sensors[k])
        if (label := self._labels[k]) and may_be_singular(self.sensors[k]):
            flat = functools.reduce(operator.or_, [plain(spread) <= 0.0 for spread in spreads])
            ops.require(ops.where(flat, idle, True), 0.0, ParameterError, singular(label))
        return evidence

    def advance(self, belief: Belief, mode: Value, idle: Value = False) -> tuple[Belief, Value]:
        """The belief after the row, and the log density of its observation. An `idle` particle cannot fail."""
        evidence: Value = 0.0
        if self._kind == FIRST:
            belief = first_belief(of_mode(mode, self.moves))
        elif self.moves:
            belief = factored.predict(belief, of_mode(mode, self.moves))
        if self.sensors:
            belief, evidence = weigh(belief, self.sensors, self._labels, mode, self._angles, idle)
        check_finite(belief, idle)
        return belief, evidence


def first_belief(start: NoisyMap) -> Belief:
    mean = [ops.wrap(plain(entry)) if angle else entry for entry, angle in zip(start.offset, start.angles, strict=True)]
    return Belief(np.array(mean, object), start.mixing, start.variances)


def _each_once(prepare: Callable[[Affine, Known], Any], maps: Sequence[Affine]) -> list[Any]:
    known: Known = {}
    keys = [(*(part.tobytes() for part in affine[:3]), affine.angles) for affine in maps]
    for key, affine in zip(keys, maps, strict=True):
        if key not in known:
            known[key] = prepare(affine, known)
    return [known[key] for key in keys]
