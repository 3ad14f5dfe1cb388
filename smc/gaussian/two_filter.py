"""The compiled loops of the Kalman smoother, over a stretch of rows. `information` has the arithmetic.

Paths come from the simulation smoother (Durbin and Koopman, 2002): a path is the smoothed mean, plus the error that
the smoother would make on a simulated record. Only errors are simulated, never states. With noises `w` and `v`,

    the filter's error is       e <- F e + G w,  then  e <- e - K (H e + v);
    the future's rows err by    n, which is `v` and `A G w` put through the rows' own operations;
    the smoother's error is     e - K* (A e + n),  where K* is the gain of `combine`.

Both recursions are as stable as the filter, whereas drawing each state from its neighbour magnifies round-off when
Q = 0: going backward if F contracts, and going forward if it expands.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from smc.compiler.runtime import native
from smc.gaussian import factored, information
from smc.gaussian.factored import Belief, Measurement, NoisyMap
from smc.gaussian.information import Future
from smc.model.linear.affine import FINITE_BELOW


class Maps(NamedTuple):
    """The moves into `T` rows, or their observations' errors, each with `p` outputs.

    Row `t` has `offsets[t]`, and number `which[t]` of the `k` other parts; -1 if it has no such map.
    """

    which: np.ndarray  # (T,)
    offsets: np.ndarray  # (T, p)
    matrices: np.ndarray  # (k, p, d)
    mixings: np.ndarray  # (k, p, p)
    variances: np.ndarray  # (k, p)
    angles: np.ndarray  # (k, p)


class Beliefs(NamedTuple):
    """One for each of `T` rows: `means`, `(T, d)`, and `factors`, `(T, d (d + 1) / 2)`, packed as in a cloud."""

    means: np.ndarray
    factors: np.ndarray


class Noises(NamedTuple):
    """Standard normals for `n` paths: those of the `moves`, `(T, d, n)`, and of the `sensors`, `(T, p, n)`."""

    moves: np.ndarray
    sensors: np.ndarray


@native.jit
def factorise_each(covs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The `mixings` and `variances` of covariances `(k, p, p)`."""
    mixings, variances = np.zeros(covs.shape), np.zeros(covs.shape[:2])
    for k in range(len(covs)):
        lower, scales, _ = factored.factorise(covs[k])
        for i in range(len(scales)):
            variances[k, i] = scales[i]
            for j in range(i + 1):
                mixings[k, i, j] = lower[i, j]
    return mixings, variances


@native.jit(inner=True)
def _map_at(maps: Maps, t: int) -> NoisyMap:
    k = maps.which[t]
    return NoisyMap(maps.matrices[k], maps.offsets[t], maps.mixings[k], maps.variances[k], maps.angles[k])


@native.jit(inner=True)
def _belief_at(beliefs: Beliefs, t: int) -> Belief:
    size, start = beliefs.means.shape[1], 0
    lower, scales = np.zeros((size, size)), np.zeros(size)
    for i in range(size):
        for j in range(i):
            lower[i, j] = beliefs.factors[t, start + j]
        lower[i, i], scales[i] = 1.0, beliefs.factors[t, start + i]
        start += i + 1
    return Belief(beliefs.means[t], lower, scales)


@native.jit(inner=True)
def _product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    result = np.zeros((len(a), b.shape[1]))
    for i in range(len(a)):
        for j in range(len(b)):
            for k in range(b.shape[1]):
                result[i, k] += a[i, j] * b[j, k]
    return result


@native.jit(inner=True)
def _drawn(mixing: np.ndarray, variances: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """`mixing @ w` for each path. A noise of infinite variance leaves no trace in the smoother's error, so it is 0."""
    root = np.zeros(mixing.shape)
    for j in range(len(variances)):
        for i in range(len(mixing)):
            root[i, j] = mixing[i, j] * np.sqrt(variances[j]) if variances[j] < FINITE_BELOW else 0.0
    return _product(root, normals)


@native.jit(inner=True)
def _correct(errors: np.ndarray, belief: Belief, rows: np.ndarray, variances: np.ndarray, diffuse: bool) -> None:
    """`e <- e - K (A e + n)` in place, for `errors`, `(d, n)`, and `rows`, `[A, b, n]`."""
    size, n_paths = errors.shape
    sensor = information.as_sensor(rows, variances, size)
    gaps = _product(sensor.white, errors)
    for i in range(len(rows)):
        for path in range(n_paths):
            gaps[i, path] += rows[i, size + 1 + path]
    # The update of a zero mean is -K times what it is given: each path's gaps if they are few, or else unit vectors.
    centred, directly = Belief(np.zeros(size), belief.lower, belief.scales), n_paths <= len(rows)
    shifts = np.zeros((size, min(n_paths, len(rows))))
    for k in range(shifts.shape[1]):
        given = np.zeros(len(rows))
        for i in range(len(rows)):
            given[i] = gaps[i, k] if directly else (i == k) * 1.0
        shift = factored.condition(centred, sensor, given, np.zeros(size, np.bool_), diffuse)[0].mean
        for i in range(size):
            shifts[i, k] = shift[i]
    _add(errors, shifts if directly else _product(shifts, gaps), 0)


@native.jit(inner=True)
def _add(target: np.ndarray, more: np.ndarray, first_column: int) -> None:
    for i in range(len(more)):
        for k in range(more.shape[1]):
            target[i, first_column + k] += more[i, k]


@native.jit(inner=True)
def _observed_rows(sensor: Measurement, centre: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """`[H, b, v]`, with a column of `v` for each path."""
    rows = information.sensor_rows(sensor, centre, 1 + normals.shape[1])
    for i in range(len(rows)):
        for path in range(normals.shape[1]):
            rows[i, len(centre) + 1 + path] = np.sqrt(sensor.error.variances[i]) * normals[i, path]
    return rows


@native.jit
def simulate_errors(filtered: Beliefs, moves: Maps, sensors: Maps, noises: Noises, errors: np.ndarray, begins: bool,
                    diffuse: bool) -> None:  # fmt: skip
    """Fill `errors`, `(T, d, n)`, which hold zeros after the first row, with the filter's.

    The first row's are known already, or are standard normals where the record `begins`. The maps and noises are
    those of the other rows.
    """
    if begins:
        first = _belief_at(filtered, 0)
        drawn = _drawn(first.lower, first.scales, errors[0])
        errors[0].fill(0.0)
        _add(errors[0], drawn, 0)
    for t in range(len(moves.which)):
        belief = _belief_at(filtered, t)
        if moves.which[t] < 0:
            _add(errors[t + 1], errors[t], 0)
        else:
            move = _map_at(moves, t)
            belief = factored.predict(belief, move, diffuse)
            _add(errors[t + 1], _product(move.matrix, errors[t]), 0)
            _add(errors[t + 1], _drawn(move.mixing, move.variances, noises.moves[t]), 0)
        if sensors.which[t] >= 0:
            sensor = factored.sensor_from(_map_at(sensors, t), 0.0, diffuse)
            rows = _observed_rows(sensor, belief.mean, noises.sensors[t])
            _correct(errors[t + 1], belief, rows, sensor.error.variances, diffuse)


@native.jit
def smooth_rows(future: Future, filtered: Beliefs, moves: Maps, sensors: Maps, noises: Noises, errors: np.ndarray,
                angles: np.ndarray, means: np.ndarray, covs: np.ndarray, diffuse: bool) -> Future:  # fmt: skip
    """Carry the last row's `future` back to the first, and give it. The maps and noises are as above.

    For all rows but the last, `errors` become the smoother's; and so do `means` and `covs`, as far as they reach.
    """
    size, n_paths = errors.shape[1:]
    for t in range(len(moves.which) - 1, -1, -1):
        belief = _belief_at(filtered, t)
        ahead = belief.mean if moves.which[t] < 0 else factored.mean_of(_map_at(moves, t), belief.mean)
        future = information.recentred(future, ahead, angles)
        if sensors.which[t] >= 0:
            sensor = factored.sensor_from(_map_at(sensors, t), 0.0, diffuse)
            rows = _observed_rows(sensor, ahead, noises.sensors[t])
            future = information.observe(future, rows, sensor.error.variances, diffuse)[0]
        if moves.which[t] >= 0:
            move = _map_at(moves, t)
            if n_paths:
                pushes = _drawn(move.mixing, move.variances, noises.moves[t])
                _add(future.rows, _product(information.corner(future.rows, size, size), pushes), size + 1)
            future = information.move_back(future, move, belief.mean, diffuse)[0]
        if t < len(means):
            mean, lower, scales = information.combine(belief, future, angles, diffuse)[0]
            _add(covs[t], factored.expand(lower, scales), 0)
            for i in range(size):
                means[t, i] = mean[i]
        if n_paths:
            _correct(errors[t], belief, future.rows, future.variances, diffuse)
    return future
