"""The Kalman step as compiled loops over a whole cloud: for large states, and for models that are not traced."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from smc.compiler import ops
from smc.compiler.ops import Value
from smc.compiler.runtime import native
from smc.compiler.runtime.frame import PORTS
from smc.compiler.runtime.interpreter import _memory, naming
from smc.errors import ModelError, ParameterError
from smc.gaussian import factored
from smc.gaussian.factored import Belief, NoisyMap
from smc.gaussian.storage import Slots
from smc.gaussian.unrolled import NOT_FINITE, check_size, indefinite, singular
from smc.model.linear.affine import Affine
from smc.model.linear.filterpy import CalledMode
from smc.model.step import Observation, Step
from smc.timeline import FIRST, MOVE, STAY

_SINGULAR, _NOT_FINITE = 1, 2


@native.jit
def _factorise(cov: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return factored.factorise(cov)  # type: ignore[no-any-return]


@native.jit(inner=True)
def _load(cloud: np.ndarray, column: int, size: int) -> Belief:
    mean, lower, scales = np.zeros(size), np.zeros((size, size)), np.zeros(size)
    row = len(cloud) - size * (size + 1) // 2
    for i in range(size):
        for j in range(i):
            lower[i, j] = cloud[row + j, column]
        mean[i], lower[i, i], scales[i] = cloud[i, column], 1.0, cloud[row + i, column]
        row += i + 1
    return Belief(mean, lower, scales)


@native.jit(inner=True)
def _store(cloud: np.ndarray, column: int, belief: Belief) -> None:
    """The factors come last. Where there are no rows for the covariance, they are written over it."""
    size, cov = len(belief.mean), factored.expand(belief.lower, belief.scales)
    row, packed = size, len(cloud) - size - size * (size + 1) // 2
    for i in range(size):
        cloud[i, column] = belief.mean[i]
        for j in range(i + 1):
            cloud[row + j, column] = cov[i, j]
            cloud[row + packed + j, column] = belief.lower[i, j] if j < i else belief.scales[i]
        row += i + 1


@native.jit
def _advance(source: np.ndarray, parents: np.ndarray, target: np.ndarray, places: np.ndarray, evidence: np.ndarray,
             move: NoisyMap, error: NoisyMap, count: float, angles: np.ndarray) -> int:  # fmt: skip
    """Step the particles at `places`. A map with no rows is passed over, and so is a target with none."""
    sensor, size = factored.sensor_from(error, count), move.matrix.shape[1]
    for place in places:
        belief = _load(source, parents[place], size)
        if len(move.offset):
            belief = factored.predict(belief, move)
        if len(error.offset):
            after, evidence[place], spreads = factored.update(belief, sensor, angles)
            for k in range(len(spreads)):
                if error.variances[k] <= 0.0 and spreads[k] <= factored.round_off(belief, error.matrix[k]):
                    return _SINGULAR
            belief = after
        total = 0.0
        for k in range(len(belief.mean)):
            total += abs(belief.mean[k]) + belief.scales[k]
        if not total < math.inf:
            return _NOT_FINITE
        if len(target):
            _store(target, place, belief)
    return 0


class Columns(NamedTuple):
    """The beliefs at `parents` among the columns of `cloud`, whose rows begin with the mean's."""

    cloud: np.ndarray
    parents: np.ndarray


class Factors:
    """Turns maps into moves, and remembers the factors of the covariances that it has met."""

    def __init__(self) -> None:
        self._known: dict[bytes, tuple[np.ndarray, ...]] = {}

    def move(self, affine: Affine) -> NoisyMap:
        cov = np.array(affine.cov, float, order="C")
        if (found := self._known.get(key := cov.tobytes())) is None:
            if len(self._known) > 64:
                self._known.clear()
            found = _factorise(cov)
            if not (found[2] >= 0).all():
                raise ParameterError(indefinite(affine.label))
            self._known[key] = found
        matrix, offset = np.array(affine.matrix, float, order="C"), np.array(affine.offset, float)
        return NoisyMap(matrix, offset, found[0], found[1], np.array(affine.angles, bool))

    def error(self, affine: Affine, y: Observation) -> NoisyMap:
        """The `error` of a sensor, over the components that were seen."""
        check_size(y, affine)
        values = np.array(y.values)
        if not y.partial:
            return self.move(affine._replace(offset=affine.offset - values))
        seen = np.flatnonzero(values == values)
        parts = affine.matrix[seen], (affine.offset - values)[seen], affine.cov[np.ix_(seen, seen)]
        return self.move(Affine(*parts, affine.label, tuple(affine.angles[k] for k in seen)))


def no_move(size: int) -> NoisyMap:
    return NoisyMap(np.zeros((0, size)), np.zeros(0), np.zeros((0, 0)), np.zeros(0), np.zeros(0, bool))


def step_columns(beliefs: Columns, target: np.ndarray, places: np.ndarray, evidence: np.ndarray, move: NoisyMap,
                 error: NoisyMap, angles: np.ndarray, label: str) -> None:  # fmt: skip
    """Step the beliefs at `places` into `target`, and write their observations' log densities. `label` names R."""
    code = _advance(*beliefs, target, places, evidence, move, error, float(len(error.offset)), angles)
    if code == _SINGULAR:
        raise ParameterError(singular(label))
    if code == _NOT_FINITE:
        raise ModelError(ops.fill(NOT_FINITE, math.nan))


def rows_at(lane: Any, port: int, first: int, stop: int) -> np.ndarray:
    """A view of a port's rows, in a lane that runs in Python."""
    base, stride = lane._frame[PORTS + 2 * port : PORTS + 2 * port + 2]
    return _memory(base, stop * stride).reshape(stop, stride)[first:]


class Looped:
    """As `Unrolled`, in a lane that holds all particles at once. It also runs the modes that must be called."""

    def __init__(self, model: Any, step: Step, slots: Slots, angles: Sequence[bool], factors: Factors) -> None:
        self._step, self._slots, self._angles = step, slots, np.array(angles, bool)
        self._count, kind = len(step.internals.lane.index), step.internals.situation.kind
        self._modes: list[Any] = []
        for k, mode in enumerate(model.internals.modes):
            if isinstance(mode, CalledMode):
                self._modes.append((mode, model.internals.labels[k]))
                continue
            move = error = no_move(slots.size)
            label = ""
            if kind != STAY:
                move = factors.move(model.internals.mode_map(k, "move" if kind == MOVE else "start", step, slots.size))
            if step.internals.situation.y_shape is not None:
                sensor = model.internals.mode_map(k, "sensor", step, slots.size)
                error, label = factors.error(sensor, step.internals.y), sensor.label
            self._modes.append((move, error, self._angles, label))

    def read(self, port: int, parent: Value = None, count: int = 0) -> Columns:
        parents = np.arange(self._count) if parent is None else parent.astype(np.int64)
        return Columns(rows_at(self._step.internals.lane, port, 0, self._slots.mode_row), parents)

    def write(self, port: int, beliefs: Columns) -> None:
        rows_at(self._step.internals.lane, port, 0, self._slots.mode_row)[:, : self._count] = beliefs.cloud

    def foresee(self, beliefs: Columns, k: int, idle: Value) -> Value:
        evidence = np.zeros(self._count)
        self._run(k, beliefs, np.zeros((0, 0)), np.ones(self._count, bool) & np.logical_not(idle), evidence)
        return evidence

    def advance(self, beliefs: Columns, mode: Value, idle: Value = False) -> tuple[Columns, Value]:
        target, evidence = np.zeros((self._slots.mode_row, self._count)), np.zeros(self._count)
        active = np.ones(self._count, bool) & np.logical_not(idle)
        for k in range(len(self._modes)):
            self._run(k, beliefs, target, active & (mode == k), evidence)
        return Columns(target, np.arange(self._count)), evidence

    def _run(self, k: int, beliefs: Columns, target: np.ndarray, chosen: np.ndarray, evidence: np.ndarray) -> None:
        if not isinstance(self._modes[k][0], CalledMode):
            return step_columns(beliefs, target, np.flatnonzero(chosen), evidence, *self._modes[k])
        mode, label = self._modes[k]
        known: dict[bytes, tuple[np.ndarray, float]] = {}  # resampling leaves many particles alike
        with naming(label):
            for place in np.flatnonzero(chosen):
                column = beliefs.cloud[:, beliefs.parents[place]]
                if (key := column.tobytes()) not in known:
                    known[key] = self._call(mode, column)
                entries, evidence[place] = known[key]
                if len(target):
                    target[:, place] = entries

    def _call(self, mode: CalledMode, column: np.ndarray) -> tuple[np.ndarray, float]:
        step, size, evidence = self._step, self._slots.size, 0.0
        below, cov = np.tri(size, dtype=bool), np.zeros((size, size))
        cov[below] = cov.T[below] = column[size : self._slots.factor_row]
        mean, kind = column[:size], step.internals.situation.kind
        if kind != STAY:
            mean, cov = mode.start(step) if kind == FIRST else mode.predict(mean, cov, step)
        if step.internals.situation.y_shape is not None:
            mean, cov, evidence = mode.update(mean, cov, np.array(step.internals.y.values), step)
        lower, scales, margins = _factorise(cov)
        if margins.min() < -1e-9 * cov.max():
            raise ParameterError("P came out not positive semi-definite; check Q, R and the sigma points")
        np.fill_diagonal(lower, scales)
        return np.concatenate([np.where(self._angles, ops.wrap(mean), mean), cov[below], lower[below]]), evidence
