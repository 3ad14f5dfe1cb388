"""The Kalman step as compiled loops over a whole cloud: for large states, and for models that are not traced."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from smc.compiler import ops
from smc.compiler.ops import Value
from smc.compiler.runtime import native
from smc.compiler.runtime.interpreter import naming
from smc.errors import ModelError, ParameterError, UnsupportedError
from smc.gaussian import factored
from smc.gaussian.factored import Belief, Measurement, NoisyMap
from smc.gaussian.step import (
    MET_INFINITY,
    NOT_FINITE,
    Evidence,
    InfiniteVarianceError,
    KalmanStep,
    check_size,
    indefinite,
    singular,
)
from smc.model.linear.affine import FINITE_BELOW, INFINITE, Affine
from smc.model.linear.filterpy import CalledMode

_BAD_MOVE, _BAD_SENSOR, _SINGULAR, _NOT_FINITE, _INFINITE = range(1, 6)  # why the loop stopped


class Columns(NamedTuple):
    """The beliefs at `parents` among the columns of `cloud`, whose rows begin with the mean's."""

    cloud: np.ndarray
    parents: np.ndarray


class Stacked(NamedTuple):
    """An `Affine` of floats whose arrays have a first axis: of 1 if all particles share it, and else of particles."""

    matrix: np.ndarray
    offset: np.ndarray
    cov: np.ndarray
    angles: np.ndarray


_ABSENT = Stacked(np.zeros((1, 0, 0)), np.zeros((1, 0)), np.zeros((1, 0, 0)), np.zeros(0, bool))


def _stacked(affine: Affine) -> Stacked:
    parts = affine[:3] if affine.offset.ndim == 2 else [part[None] for part in affine[:3]]
    matrix, offset, cov = (np.array(part, float, order="C") for part in parts)
    return Stacked(matrix, offset, cov, np.array(affine.angles, bool))


@native.jit
def _factorise(cov: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return factored.factorise(cov)  # type: ignore[no-any-return]


@native.jit(inner=True)
def _load(cloud: np.ndarray, column: int, size: int, is_first: bool) -> Belief:
    """Before the first row nothing is known: every variance is infinite."""
    mean, lower, scales = np.zeros(size), np.zeros((size, size)), np.zeros(size)
    row = len(cloud) - size * (size + 1) // 2
    for i in range(size):
        lower[i, i] = 1.0
        scales[i] = INFINITE if is_first else cloud[row + i, column]
        if not is_first:
            mean[i] = cloud[i, column]
            for j in range(i):
                lower[i, j] = cloud[row + j, column]
        row += i + 1
    return Belief(mean, lower, scales)


@native.jit(inner=True)
def _store(cloud: np.ndarray, column: int, belief: Belief) -> None:
    """The factors come last. Where there are no rows for the covariance, they are written over it."""
    size = len(belief.mean)
    cov = factored.expand(belief.lower, belief.scales)
    row, to_factors = size, len(cloud) - size - size * (size + 1) // 2
    for i in range(size):
        cloud[i, column] = belief.mean[i]
        for j in range(i + 1):
            cloud[row + j, column] = cov[i, j]
            cloud[row + to_factors + j, column] = belief.lower[i, j] if j < i else belief.scales[i]
        row += i + 1


@native.jit(inner=True)
def _noisy_map(maps: Stacked, place: int) -> tuple[NoisyMap, bool]:
    """A particle's map, with its noise factored; and whether that noise has a proper covariance."""
    k = place if len(maps.offset) > 1 else 0
    mixing, variances, margins = factored.factorise(maps.cov[k])
    proper = True
    for margin in margins:
        proper &= margin >= 0.0
    return NoisyMap(maps.matrix[k].copy(), maps.offset[k].copy(), mixing, variances, maps.angles), proper


@native.jit(inner=True)
def _measurement(error: NoisyMap, diffuse: bool) -> Measurement:
    """A component with infinite noise becomes a standard normal, seen at its mean. `error` is changed to suit."""
    count = float(len(error.offset))
    for i in range(len(error.offset)):
        if error.variances[i] > FINITE_BELOW:
            error.offset[i] = 0.0
            error.variances[i] = 1.0
            for j in range(error.matrix.shape[1]):
                error.matrix[i, j] = 0.0
            count -= 1.0
    return factored.sensor_from(error, count, diffuse)  # type: ignore[no-any-return]


@native.jit(inner=True)
def _has_zero(variances: np.ndarray) -> bool:
    found = False
    for variance in variances:
        found |= variance <= 0.0
    return found


@native.jit
def _advance(beliefs: Columns, target: np.ndarray, places: np.ndarray, evidence: np.ndarray, moves: Stacked,
             errors: Stacked, angles: np.ndarray, is_first: bool, may_be_diffuse: bool) -> int:  # fmt: skip
    """Step the particles at `places`. A map with no rows is passed over, and so is a target with none."""
    size = moves.matrix.shape[2] if is_first else len(angles)
    for place in places:
        if place == places[0] or len(moves.offset) > 1 or len(errors.offset) > 1:
            move, proper = _noisy_map(moves, place)
            if not proper:
                return _BAD_MOVE
            error, proper = _noisy_map(errors, place)
            if not proper:
                return _BAD_SENSOR
            n_ignored = factored.count_infinite(error.variances)
            sensor = _measurement(error, may_be_diffuse)
        belief = _load(beliefs.cloud, beliefs.parents[place], size, is_first)
        n_infinite = factored.count_infinite(belief.scales) + factored.count_infinite(move.variances)
        if n_infinite + n_ignored > 0.0 and not may_be_diffuse:
            return _INFINITE
        diffuse = may_be_diffuse and (n_infinite > 0.0 or _has_zero(belief.scales) or _has_zero(error.variances))

        if len(move.offset):
            belief = factored.predict(belief, move, diffuse)
        if len(error.offset):
            after, evidence[0, place], variances = factored.update(belief, sensor, angles, diffuse)
            evidence[1, place] = n_ignored + factored.count_infinite(variances)
            for k in range(len(variances)):
                if error.variances[k] <= 0.0 and variances[k] <= factored.round_off(belief, error.matrix[k], diffuse):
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


class Looped(KalmanStep[Columns]):
    """For a lane that holds all particles at once. A map's arrays may have a first axis of particles, and a filterpy
    filter that must be called stands for its own maps.
    """

    def read(self, port: int, parent: Value = None, count: int = 0) -> Columns:
        parents = np.arange(len(self.lane.index)) if parent is None else parent.astype(np.int64)
        return Columns(self._rows(port), parents)

    def write(self, port: int, belief: Columns) -> None:
        self._rows(port)[:, : len(belief.parents)] = belief.cloud

    def _rows(self, port: int) -> np.ndarray:
        return self.lane.rows(port, self.slots.mode_row)[self.slots.sampled :]  # type: ignore[attr-defined,no-any-return]

    def advance(self, belief: Columns, mode: Value = 0.0, idle: Value = False) -> tuple[Columns, Evidence]:
        count = len(belief.parents)
        target, evidence = np.zeros((len(belief.cloud), count)), np.zeros((2, count))
        n_modes = max(map(len, self.maps))
        if not n_modes:  # a row with neither a move nor an observation leaves the beliefs of every mode as they are
            self._run(0, belief, target, _places(count, idle), evidence)
        for k in range(n_modes):
            self._run(k, belief, target, _places(count, (mode != k) | idle), evidence)
        return Columns(target, np.arange(count)), Evidence(*evidence)

    def foresee(self, belief: Columns, mode: int, idle: Value = False) -> Evidence:
        evidence = np.zeros((2, len(belief.parents)))
        self._run(mode, belief, np.zeros((0, 0)), _places(len(belief.parents), idle), evidence)
        return Evidence(*evidence)

    def condition(self, belief: Columns, error: Affine) -> Columns:
        """The belief given that `error`, a map of the state, came out as 0."""
        places = np.arange(len(belief.parents))
        target, evidence = np.zeros((len(belief.cloud), len(places))), np.zeros((2, len(places)))
        self._loop(belief, target, places, evidence, None, error)
        return Columns(target, places)

    def _run(self, k: int, belief: Columns, target: np.ndarray, places: np.ndarray, evidence: np.ndarray) -> None:
        move, sensor = (maps[k] if maps else None for maps in self.maps)
        if isinstance(called := move or sensor, CalledMode):
            self._call(called, belief, target, places, evidence)
        else:
            self._loop(belief, target, places, evidence, move, sensor and self._error(sensor))

    def _error(self, sensor: Affine) -> Affine:
        """The observation less the one that was seen, over the components that were."""
        y = self.step.internals.y
        check_size(y, len(sensor.angles))
        values = np.array(y.values)
        offset = sensor.offset - values
        if not y.partial:
            return sensor._replace(offset=offset)
        seen = np.flatnonzero(values == values)
        cov, angles = sensor.cov[..., seen[:, None], seen], tuple(sensor.angles[k] for k in seen)
        return Affine(sensor.matrix[..., seen, :], offset[..., seen], cov, sensor.label, angles)

    def _loop(self, belief: Columns, target: np.ndarray, places: np.ndarray, evidence: np.ndarray,
              move: Affine | None, error: Affine | None) -> None:  # fmt: skip
        moves, errors = (_stacked(affine) if affine else _ABSENT for affine in (move, error))
        angles = np.array(self.angles, bool)
        code = _advance(belief, target, places, evidence, moves, errors, angles, self.is_first, self.diffuse)
        if code == _INFINITE:
            raise InfiniteVarianceError(MET_INFINITY)
        if code == _NOT_FINITE:
            raise ModelError(ops.fill(NOT_FINITE, math.nan))
        if code and (culprit := move if code == _BAD_MOVE else error):
            raise ParameterError(singular(culprit.label) if code == _SINGULAR else indefinite(culprit.label))

    def _call(self, mode: CalledMode, belief: Columns, target: np.ndarray, places: np.ndarray,
              evidence: np.ndarray) -> None:  # fmt: skip
        known: dict[bytes, tuple[np.ndarray, Evidence]] = {}  # resampling leaves many particles alike
        with naming(mode.label):
            for place in places:
                column = belief.cloud[:, belief.parents[place]]
                key = column.tobytes()
                if key not in known:
                    known[key] = self._called(mode, column)
                entries, evidence[:, place] = known[key]
                if len(target):
                    target[:, place] = entries

    def _called(self, mode: CalledMode, column: np.ndarray) -> tuple[np.ndarray, Evidence]:
        size = self.slots.size
        below, cov = np.tri(size, dtype=bool), np.zeros((size, size))
        cov[below] = cov.T[below] = column[size : self.slots.factor_row]
        if cov.max() > FINITE_BELOW:
            raise UnsupportedError(f"another mode left an infinite variance, which {mode.label} cannot take")
        mean, cov, log_density, n_ignored = mode.advance(column[:size], cov, self.step)
        if n_ignored and not self.diffuse:
            raise InfiniteVarianceError(MET_INFINITY)
        lower, scales, margins = _factorise(cov)
        if margins.min() < -1e-9 * cov.max():
            raise ParameterError("P came out not positive semi-definite; check Q, R and the sigma points")
        np.fill_diagonal(lower, scales)
        entries = np.concatenate([np.where(self.angles, ops.wrap(mean), mean), cov[below], lower[below]])
        return entries, Evidence(log_density, n_ignored)


def _places(count: int, idle: Value) -> np.ndarray:
    return np.flatnonzero(np.ones(count, bool) & np.logical_not(idle))
