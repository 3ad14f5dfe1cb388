"""The Kalman step within a kernel's body, unrolled for one particle and so vectorised across many."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from smc.compiler import ops
from smc.compiler.ops import Value
from smc.compiler.tape import Symbol
from smc.errors import DataError, ModelError, ParameterError
from smc.kernels import kalman
from smc.kernels.kalman import Belief, Move, Sensor
from smc.kernels.kalman_entries import ONE, ZERO, marked, plain
from smc.kernels.kalman_rows import Slots
from smc.linear.affine import Affine
from smc.model.step import Observation, Step
from smc.rows import FIRST, MOVE, STAY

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


def as_move(affine: Affine) -> Move:
    """A first state's or a move's map, with its noise factored and its zeros and ones marked."""
    lower, scales, margins = kalman.factorise(marked(affine.cov, ones=False))
    if affine.cov.dtype == object:  # one of floats was checked when it was read
        ok = functools.reduce(operator.and_, [plain(margin) >= 0.0 for margin in margins])
        ops.require(ok, 0.0, ParameterError, indefinite(affine.label))
    return Move(marked(affine.matrix), marked(affine.offset, ones=False), lower, scales, affine.angles)


def as_sensor(affine: Affine, y: Observation) -> Sensor:
    """An observation's map, with the row's `y`. A missing component becomes a standard normal, seen at its mean."""
    check_size(y, affine)
    offset, present = marked(affine.offset, ones=False) - np.array(y.values, object), y.present
    if present is None:
        return kalman.sensor_from(as_move(affine)._replace(offset=offset), float(y.size))
    matrix, cov = affine.matrix.astype(object), affine.cov.astype(object)
    for i, seen in enumerate(present):
        offset[i], matrix[i] = ops.where(seen, offset[i], 0.0), [_if_seen(seen, entry) for entry in matrix[i]]
        cov[i, :i] = cov[:i, i] = [_if_seen(seen & present[j], cov[i, j]) for j in range(i)]
        cov[i, i] = ops.where(seen, cov[i, i], 1.0)
    error = as_move(affine._replace(matrix=matrix, cov=cov))._replace(offset=offset)
    return kalman.sensor_from(error, ops.total(ops.where(seen, 1.0, 0.0) for seen in present))


def _if_seen(seen: Value, entry: Value) -> Value:
    return entry if type(entry) is not Symbol and entry == 0 else ops.where(seen, entry, 0.0)


def of_mode(mode: Value, options: Sequence[Any]) -> Any:
    """`options[mode]` for moves, sensors or beliefs. Entries that neighbouring modes share cost nothing."""
    if type(mode) is not Symbol or len(options) == 1:
        return options[int(mode) if len(options) > 1 else 0]
    return _merged([mode <= k for k in range(len(options) - 1)], options)


def _merged(tests: list[Value], options: Sequence[Any]) -> Any:
    first = options[0]
    if isinstance(first, Belief | Move | Sensor):
        return type(first)(*(_merged(tests, parts) for parts in zip(*options, strict=True)))
    if isinstance(first, tuple):
        return tuple(map(any, zip(*options, strict=True)))
    if not isinstance(first, np.ndarray):
        return _entry(tests, options)
    made = np.empty(first.size, object)
    made[:] = [_entry(tests, parts) for parts in zip(*(option.ravel().tolist() for option in options), strict=True)]
    return made.reshape(first.shape)


def _entry(tests: list[Value], options: Sequence[Any]) -> Any:
    chosen = options[-1]
    for k in range(len(options) - 2, -1, -1):
        a, b = options[k], options[k + 1]
        if not (a is b or (isinstance(a, float) and isinstance(b, float) and a == b)):
            chosen = ops.where(tests[k], plain(a), plain(chosen))
    return chosen


def may_be_singular(sensor: Sensor) -> bool:
    return any(v is not ONE and (v is ZERO or type(v) is Symbol or v <= 0) for v in sensor.error.variances)


def weigh(belief: Belief, sensors: Sequence[Sensor], labels: Sequence[str], mode: Value, angles: Sequence[bool],
          idle: Value = False) -> tuple[Belief, Value]:  # fmt: skip
    """`kalman.update` by the mode's sensor, checked unless the particle is `idle`. `labels` name each mode's R."""
    sensor = of_mode(mode, sensors)
    after, evidence, spreads = kalman.update(belief, sensor, angles)
    if doubtful := [k for k, one in enumerate(sensors) if may_be_singular(one)]:
        rows = zip(sensor.error.matrix, sensor.error.variances, spreads, strict=True)
        flat = [(plain(r) <= 0.0) & (plain(s) <= kalman.round_off(belief, h)) for h, r, s in rows]
        fine = np.logical_not(functools.reduce(operator.or_, flat)) | idle
        for k in doubtful:
            ops.require(fine | (mode != k), 0.0, ParameterError, singular(labels[k]))
    return after, evidence


def check_finite(belief: Belief, idle: Value = False) -> None:
    size = ops.total([*(abs(plain(entry)) for entry in belief.mean), *map(plain, belief.scales)])
    ops.require((size < math.inf) | idle, size, ModelError, NOT_FINITE)


class Unrolled:
    """One row's Kalman step under each mode of a `LinearGaussian` or a `SwitchingLinear`, for one particle.

    `moves` is empty where the time has not changed, and `sensors` where the observation is missing.
    """

    def __init__(self, model: Any, step: Step, slots: Slots, angles: Sequence[bool]) -> None:
        self._kind, self._slots, self._angles, self._lane = step._situation.kind, slots, angles, step._lane
        which = "move" if self._kind == MOVE else "start"
        moves = [] if self._kind == STAY else model._maps(which, step, slots.size)
        sensors = [] if step._situation.y_shape is None else model._maps("sensor", step, slots.size)
        self.moves, self.sensors = _each_once(as_move, moves), _each_once(lambda s: as_sensor(s, step._y), sensors)
        self._labels = [sensor.label for sensor in sensors]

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
        evidence, spreads = kalman.foresee(belief, self.moves[k], self.sensors[k])
        if may_be_singular(self.sensors[k]):
            flat = functools.reduce(operator.or_, [plain(spread) <= 0.0 for spread in spreads])
            ops.require(np.logical_not(flat) | idle, 0.0, ParameterError, singular(self._labels[k]))
        return evidence

    def advance(self, belief: Belief, mode: Value, idle: Value = False) -> tuple[Belief, Value]:
        """The belief after the row, and the log density of its observation. An `idle` particle cannot fail."""
        evidence: Value = 0.0
        if self._kind == FIRST:
            belief = of_mode(mode, [first_belief(move) for move in self.moves])
        elif self.moves:
            belief = kalman.predict(belief, of_mode(mode, self.moves))
        if self.sensors:
            belief, evidence = weigh(belief, self.sensors, self._labels, mode, self._angles, idle)
        check_finite(belief, idle)
        return belief, evidence


def first_belief(start: Move) -> Belief:
    mean = [ops.wrap(plain(entry)) if angle else entry for entry, angle in zip(start.offset, start.angles, strict=True)]
    return Belief(np.array(mean, object), start.mixing, start.variances)


def _each_once(prepare: Callable[[Affine], Any], maps: Sequence[Affine]) -> list[Any]:
    """Modes whose maps are the same numbers share one result, which then needs no choosing between."""
    known: dict[Any, Any] = {}
    keys = [(*(part.tobytes() for part in affine[:3]), affine.angles) for affine in maps]
    return [known.get(key) or known.setdefault(key, prepare(one)) for key, one in zip(keys, maps, strict=True)]
