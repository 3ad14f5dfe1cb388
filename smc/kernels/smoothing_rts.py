"""The smoother of Rauch, Tung and Striebel (1965), on factors, so that no covariance is found by subtraction."""

from __future__ import annotations

import math

import numpy as np

from smc.compiler import native
from smc.kernels import kalman
from smc.kernels.kalman import Belief, Move


@native.jit(inner=True)
def _joint(mean: np.ndarray, cov: np.ndarray, affine: np.ndarray) -> Belief:
    """The law of the next state and this one, end to end. `affine` is `[F, Q, offset]` side by side."""
    d = len(mean)
    lower, scales, _ = kalman.factorise(cov)
    noise = kalman.factorise(affine[:, d : 2 * d].copy())
    matrix, mixing = np.zeros((2 * d, d)), np.zeros((2 * d, 2 * d))
    offset, variances, widest = np.zeros(2 * d), np.zeros(2 * d), 0.0
    for i in range(d):
        widest = max(widest, cov[i, i])
    for i in range(d):
        offset[i], matrix[d + i, i], mixing[i, d + i], variances[i] = affine[i, 2 * d], 1.0, 1.0, noise[1][i]
        # Where the prediction is singular, round-off is all its spread, and would be divided by. A noise just above
        # the round-off in the mean and the covariance makes the gain vanish there.
        floor = 1e-28 * (widest + offset[i] ** 2) + 1e-20 * affine[i, d + i]
        for j in range(d):
            matrix[i, j], mixing[i, j] = affine[i, j], noise[0][i, j]
            floor += affine[i, j] ** 2 * (1e-20 * cov[j, j] + 1e-28 * mean[j] ** 2)
        variances[d + i] = floor
    move = Move(matrix, offset, mixing, variances, np.zeros(2 * d, np.bool_))
    return kalman.predict(Belief(mean, lower, scales), move)  # type: ignore[no-any-return]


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
