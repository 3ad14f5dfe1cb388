"""The smoother of Rauch, Tung and Striebel (1965), on factors, so that no covariance is found by subtraction."""

from __future__ import annotations

import math

import numpy as np

from smc.compiler.runtime import native
from smc.gaussian import factored
from smc.gaussian.factored import Belief, NoisyMap

# Variances that round-off can leave: as a share of the variance before cancellation, and of the square of the mean.
_FLAT, _LAST_DIGITS = 1e-22, 1e-28


@native.jit(inner=True)
def _joint(mean: np.ndarray, cov: np.ndarray, affine: np.ndarray) -> Belief:
    """The law of the next state and this one, end to end. `affine` is `[F, Q, offset]` side by side.

    A component of the next state that the others fix has only round-off for spread, which must not be divided by;
    it tells nothing more, and is left out.
    """
    d = len(mean)
    lower, scales, _ = factored.factorise(cov)
    noise = factored.factorise(affine[:, d : 2 * d].copy())
    move = NoisyMap(np.zeros((2 * d, d)), np.zeros(2 * d), np.zeros((2 * d, d)), noise[1], np.zeros(2 * d, np.bool_))
    floors, widest = np.zeros(d), 0.0
    for i in range(d):
        widest = max(widest, cov[i, i])
    for i in range(d):
        move.offset[i], move.matrix[d + i, i] = affine[i, 2 * d], 1.0
        floors[i] = _FLAT * affine[i, d + i] + _LAST_DIGITS * affine[i, 2 * d] ** 2
        for j in range(d):
            move.matrix[i, j], move.mixing[i, j] = affine[i, j], noise[0][i, j]
            floors[i] += affine[i, j] ** 2 * (_FLAT * cov[j, j] + _LAST_DIGITS * (mean[j] ** 2 + widest))
    joint = factored.predict(Belief(mean, lower, scales), move)
    for i in range(d):
        if 0.0 < joint.scales[i] <= floors[i]:
            for j in range(d):
                move.matrix[i, j] = move.mixing[i, j] = 0.0
            joint = factored.predict(Belief(mean, lower, scales), move)
    return joint  # type: ignore[no-any-return]


@native.jit(inner=True)
def _gain(lower: np.ndarray, d: int) -> np.ndarray:
    gain = np.zeros((d, d))
    for i in range(d):
        for j in range(d - 1, -1, -1):
            entry = lower[d + i, j]
            for k in range(j + 1, d):
                entry -= gain[i, k] * lower[k, j]
            gain[i, j] = entry
    return gain


@native.jit(inner=True)
def _wrapped(x: float, is_angle: bool) -> float:
    return x - math.tau * np.ceil(x / math.tau - 0.5) if is_angle else x  # type: ignore[no-any-return]


@native.jit(inner=True)
def _spread_back(covs: np.ndarray, t: int, gain: np.ndarray, joint: Belief) -> None:
    d = len(gain)
    pulled = np.zeros((d, d))
    for i in range(d):
        for k in range(d):
            for j in range(d):
                pulled[i, j] += gain[i, k] * covs[t + 1, k, j]
    for i in range(d):
        for j in range(i + 1):
            entry = 0.0
            for k in range(d):
                entry += pulled[i, k] * gain[j, k]
                entry += joint.lower[d + i, d + k] * joint.scales[d + k] * joint.lower[d + j, d + k]
            covs[t, i, j] = covs[t, j, i] = entry


@native.jit
def smooth_rows(tracks: np.ndarray, covs: np.ndarray, affines: np.ndarray, which: np.ndarray,
                angles: np.ndarray) -> None:  # fmt: skip
    """Smooth all rows but the last, in place. `affines[which[t]]` is the move out of row t, or -1 for none.

    `tracks`, `(T, 1 + n_paths, d)`, holds the filtered means, and beside them standard normals that become paths.
    """
    _, count, d = tracks.shape
    gaps, noise = np.zeros(d), np.zeros(d)
    for t in range(len(which) - 1, -1, -1):
        if which[t] < 0:
            for i in range(d):
                for path in range(count):
                    tracks[t, path, i] = tracks[t + 1, path, i]
                for j in range(d):
                    covs[t, i, j] = covs[t + 1, i, j]
            continue
        joint = _joint(tracks[t, 0], covs[t], affines[which[t]])
        gain = _gain(joint.lower, d)
        _spread_back(covs, t, gain, joint)
        for path in range(count):
            for i in range(d):
                gaps[i] = _wrapped(tracks[t + 1, path, i] - joint.mean[i], angles[i])
                noise[i] = tracks[t, path, i] * math.sqrt(joint.scales[d + i]) if path else 0.0
            for i in range(d):
                entry = joint.mean[d + i]
                for k in range(d):
                    entry += gain[i, k] * gaps[k] + joint.lower[d + i, d + k] * noise[k]
                tracks[t, path, i] = _wrapped(entry, angles[i])
