"""The Kalman step within a kernel's body, unrolled for one particle and so vectorised across many."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, TypeVar

import numpy as np

from smc.compiler import ops
from smc.compiler.ir.tape import Symbol
from smc.compiler.ops import Value
from smc.compiler.runtime.lanes import Lane
from smc.errors import ModelError, ParameterError
from smc.gaussian import factored
from smc.gaussian.entries import ONE, ZERO, marked, plain
from smc.gaussian.factored import Belief, Measurement, NoisyMap
from smc.gaussian.step import (
    MET_INFINITY,
    NOT_FINITE,
    Evidence,
    InfiniteVarianceError,
    KalmanStep,
    RowMaps,
    check_size,
    indefinite,
    singular,
)
from smc.gaussian.storage import Slots
from smc.model.linear.affine import FINITE_BELOW, INFINITE, Affine, is_number
from smc.model.linear.laws import pick
from smc.model.step import Observation, Step

Known = dict[Hashable, Any]  # what has been worked out for earlier modes
Prepared = TypeVar("Prepared")

NOTHING = Belief(np.empty(0, object), np.empty((0, 0), object), np.empty(0, object))  # before the first row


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


def as_start(affine: Affine, known: Known | None = None) -> NoisyMap:
    """A first state's map, with no columns. Any that it had, along which its variance is infinite, join its noise."""
    start = as_move(affine, known)
    if not (size := start.matrix.shape[1]):
        return start
    flat = Belief(np.full(size, ZERO, object), marked(np.eye(size)), np.full(size, INFINITE, object))
    _, lower, scales = factored.predict(flat, start, True)
    return NoisyMap(start.matrix[:, :0], start.offset, lower, scales, start.angles)


def first_belief(start: NoisyMap) -> Belief:
    return Belief(factored.mean_of(start, NOTHING.mean), start.mixing, start.variances)


def as_sensor(affine: Affine, y: Observation, known: Known | None = None, *, diffuse: bool = False) -> Measurement:
    """An observation's map, with the row's `y`. A missing component becomes a standard normal, seen at its mean.

    With `diffuse`, so does one whose noise is infinite.
    """
    check_size(y, len(affine.cov))
    known = {} if known is None else known
    offset = _once(known, "error", affine.offset, lambda shift: marked(shift, ones=False) - np.array(y.values, object))
    present = y.present
    if diffuse:
        finite = [np.logical_not(variance > FINITE_BELOW) for variance in affine.cov.diagonal()]
        present = finite if present is None else [a & b for a, b in zip(present, finite, strict=True)]
    if present is None:
        return factored.sensor_from(as_move(affine, known)._replace(offset=offset), float(y.size))

    offset, matrix, cov = offset.copy(), affine.matrix.astype(object), affine.cov.astype(object)
    for i, seen in enumerate(present):
        offset[i] = ops.where(seen, offset[i], 0.0)
        matrix[i] = [_if_seen(seen, entry) for entry in matrix[i]]
        cov[i, :i] = cov[:i, i] = [_if_seen(seen & present[j], cov[i, j]) for j in range(i)]
        cov[i, i] = ops.where(seen, cov[i, i], 1.0)
    error = as_move(affine._replace(matrix=matrix, cov=cov), known)._replace(offset=offset)
    return factored.sensor_from(error, _count(present), diffuse)


def _count(flags: Iterable[Value]) -> Value:
    return ops.total(ops.where(flag, 1.0, 0.0) for flag in flags)


def _if_seen(seen: Value, entry: Value) -> Value:
    return entry if is_number(entry, 0) else ops.where(seen, entry, 0.0)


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


def require_finite(lane: Lane, variances: Iterable[Value]) -> None:
    """The check by which a step that is not diffuse hands the row over to one that is."""
    total = lane.lift(ops.total(map(plain, variances)))
    lane.require(np.logical_not(total > FINITE_BELOW), 0.0, InfiniteVarianceError, MET_INFINITY)


class Unrolled(KalmanStep[Belief]):
    """For one particle, in straight-line code. `regular` says that every R is known to be positive definite.

    `moves` and `sensors` hold each mode's maps, with their noises factored.
    """

    def __init__(self, step: Step, maps: RowMaps, slots: Slots, angles: Sequence[bool], diffuse: bool = False, *,
                 regular: bool = False) -> None:  # fmt: skip
        super().__init__(step, maps, slots, angles, diffuse)
        y = step.internals.y
        self.moves = _each_once(as_start if self.is_first else as_move, maps.moves)
        self.sensors = _each_once(lambda sensor, known: as_sensor(sensor, y, known, diffuse=diffuse), maps.sensors)
        self._doubtful = [k for k, sensor in enumerate(self.sensors) if not regular and may_be_singular(sensor)]
        if not diffuse:
            noises = [*self.moves, *(sensor.error for sensor in self.sensors)]
            require_finite(self.lane, (variance for noise in noises for variance in noise.variances))

    def read(self, port: int, parent: Value = None, count: int = 0) -> Belief:
        if self.is_first:
            return NOTHING
        if parent is None:
            belief = self.slots.read(functools.partial(self.lane.read, port))
        else:
            size = self.lane.lift(float(count))
            belief = self.slots.read(lambda row: self.lane.gather(port, row, parent, size))
        if not self.diffuse:
            require_finite(self.lane, belief.scales)
        return belief

    def write(self, port: int, belief: Belief) -> None:
        self.slots.write(self.lane, port, belief)

    def advance(self, belief: Belief, mode: Value = 0.0, idle: Value = False) -> tuple[Belief, Evidence]:
        evidence = Evidence()
        if self.is_first:
            belief = first_belief(of_mode(mode, self.moves))
        elif self.moves:
            belief = factored.predict(belief, of_mode(mode, self.moves), self.diffuse)
        if self.sensors:
            belief, evidence = self._update(belief, mode, idle)
        size = ops.total([*(abs(plain(entry)) for entry in belief.mean), *map(plain, belief.scales)])
        ops.require((size < math.inf) | idle, size, ModelError, NOT_FINITE)
        return belief, evidence

    def _update(self, belief: Belief, mode: Value, idle: Value) -> tuple[Belief, Evidence]:
        sensor = of_mode(mode, self.sensors)
        after, log_density, variances = factored.update(belief, sensor, self.angles, self.diffuse)
        if self._doubtful:
            rows = zip(sensor.error.matrix, sensor.error.variances, variances, strict=True)
            flat = [(plain(r) <= 0.0) & (plain(s) <= factored.round_off(belief, h, self.diffuse)) for h, r, s in rows]
            for k in self._doubtful:
                self._refuse_singular(flat, k, idle | (mode != k))
        if not self.diffuse:
            return after, Evidence(log_density)
        y = self.step.internals.y
        n_ignored = _count(y.present or [True] * y.size) - sensor.count
        return after, Evidence(log_density, n_ignored + factored.count_infinite(variances))

    def foresee(self, belief: Belief, mode: int, idle: Value = False) -> Evidence:
        if self.diffuse:
            return super().foresee(belief, mode, idle)
        log_density, variances = factored.foresee(belief, self.moves[mode], self.sensors[mode])
        if mode in self._doubtful:
            self._refuse_singular([plain(variance) <= 0.0 for variance in variances], mode, idle)
        return Evidence(log_density)

    def _refuse_singular(self, flat: Sequence[Value], mode: int, excused: Value) -> None:
        fine = ops.where(functools.reduce(operator.or_, flat), excused, True)
        ops.require(fine, 0.0, ParameterError, singular(self.maps.sensors[mode].label))


def _each_once(prepare: Callable[[Affine, Known], Prepared], maps: Sequence[Affine]) -> list[Prepared]:
    known: Known = {}
    keys = [(*(part.tobytes() for part in affine[:3]), affine.angles) for affine in maps]
    for key, affine in zip(keys, maps, strict=True):
        if key not in known:
            known[key] = prepare(affine, known)
    return [known[key] for key in keys]
