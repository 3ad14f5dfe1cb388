"""A cloud's separate modes, found by cutting it in two at a valley of its density, again and again.

Valleys are sought in histograms along each state and each principal axis. A single mode has none in which the density
is below that on both sides. So with n particles in a window of width w on one side, and m in a valley of width v, the
evidence for the valley is the log-likelihood ratio of two densities against one,

    n log(n / w) + m log(m / v) - (n + m) log((n + m) / (w + v)),

taken on the weaker side. Weighted particles count by the window's effective sample size.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from smc.compiler import ops
from smc.compiler.runtime import native

_BINS = 64
_EVIDENCE = 12.0  # beyond what chance gives, among the few thousand valleys that are tried
_DEPTH = 0.5  # the most that a valley's density may be, over that of the lower peak
_ARCS = 32  # of the circle, among which an angle is cut open at the emptiest
_DRAWS = 2000  # the fewest from a cloud of Gaussians


@dataclass(frozen=True, eq=False)
class Cluster:
    """One mode of a cloud: its share of the `weight`, its `mean`, `(d,)`, and its `cov`, `(d, d)`."""

    weight: float
    mean: np.ndarray
    cov: np.ndarray

    @property
    def std(self) -> np.ndarray:
        return np.sqrt(np.maximum(self.cov.diagonal(), 0.0))


def clusters_of(x: np.ndarray, weights: np.ndarray, angles: Sequence[bool], covs: np.ndarray | None = None,
                resolution: np.ndarray | None = None) -> list[Cluster]:  # fmt: skip
    """The modes of particles `x`, `(d, N)`, heaviest first. With `covs`, `(N, d, d)`, each particle is a Gaussian.

    Particles within `resolution`, `(d,)`, of each other are not told apart, nor are neighbouring whole numbers.
    """
    kept = np.flatnonzero(weights > 1e-100)
    x, weights = x[:, kept], weights[kept] / weights.sum()
    whole = (x == np.rint(x)).all(1) & (x != x[:, :1]).any(1)
    blur = np.maximum(whole, 0.0 if resolution is None else np.where(resolution < math.inf, resolution, 0.0))
    noise = np.random.default_rng(0)  # fixed, so that a cloud always has the same clusters
    if covs is not None:
        copies = np.ceil(weights * _DRAWS).astype(int)
        x, weights, covs = x.repeat(copies, 1), (weights / copies).repeat(copies), covs[kept].repeat(copies, 0)
        variances, axes = np.linalg.eigh(np.where(np.isfinite(covs), covs, 0.0))
        points = x + np.einsum("nij,nj->in", axes, np.sqrt(abs(variances)) * noise.normal(size=variances.shape))
    elif not blur.all():  # the copies that resampling leaves are no evidence of a peak
        firsts = np.flatnonzero(np.append(True, (x[:, 1:] != x[:, :-1]).any(0)))
        points = x = x[:, firsts]
        weights = np.add.reduceat(weights, firsts)
    else:
        points = x
    if blur.any():
        points = points + blur[:, None] * (noise.random(points.shape) - 0.5)

    found, waiting = [], [np.arange(len(weights))]
    while waiting:
        members = waiting.pop()
        own = weights[members]
        if (side := _side(points[:, members], own / own.sum(), angles)) is None:
            found.append(_summary(x[:, members], own, angles, None if covs is None else covs[members]))
        else:
            waiting += [members[side], members[~side]]
    return sorted(found, key=lambda cluster: -cluster.weight)


def _summary(x: np.ndarray, weights: np.ndarray, angles: Sequence[bool], covs: np.ndarray | None) -> Cluster:
    shares = weights / weights.sum()
    mean = x @ shares
    gaps = x - mean[:, None]
    for k in np.flatnonzero(angles):
        mean[k] = math.atan2(np.sin(x[k]) @ shares, np.cos(x[k]) @ shares)
        gaps[k] = ops.wrap(x[k] - mean[k])
    within = 0.0 if covs is None else np.tensordot(shares, covs, 1)
    return Cluster(float(weights.sum()), mean, (gaps * shares) @ gaps.T + within)


def _side(points: np.ndarray, weights: np.ndarray, angles: Sequence[bool]) -> np.ndarray | None:
    """Which points lie below the plainest valley; None if there is none. It overwrites `points`."""
    for k in np.flatnonzero(angles):
        points[k] = _opened(points[k], weights)
    points -= (points @ weights)[:, None]
    cov = (points * weights) @ points.T
    if not len(varied := np.flatnonzero(cov.diagonal() > 0)):
        return None
    sds = np.sqrt(cov.diagonal()[varied])
    lines = points[varied] / sds[:, None]
    if len(varied) > 1:
        variances, axes = np.linalg.eigh(cov[np.ix_(varied, varied)] / np.outer(sds, sds))
        real = variances > 1e-12
        lines = np.concatenate([lines, (axes[:, real] / np.sqrt(variances[real])).T @ lines])
    line, cut = _best_cut(np.ascontiguousarray(lines), weights, np.empty((2, _BINS + 1)), np.empty((2, _BINS + 1), int))
    side = lines[line] < cut
    return side if line >= 0 and 0 < side.sum() < len(side) else None


def _opened(angles: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Angles as points on a line, with the circle cut where the least weight is near."""
    turns = angles * (1 / math.tau)
    arcs = np.bincount(np.floor(turns * _ARCS).astype(int) % _ARCS, weights, _ARCS)
    apart = np.subtract.outer(np.arange(_ARCS), np.arange(_ARCS)) % _ARCS
    turns -= (np.argmin(0.25 ** np.minimum(apart, _ARCS - apart) @ arcs) + 0.5) / _ARCS
    return turns - np.floor(turns)


@native.jit(allocates=False)
def _best_cut(lines: np.ndarray, weights: np.ndarray, sums: np.ndarray, peaks: np.ndarray) -> tuple[int, float]:
    """The line with the plainest valley, or -1, and the place to cut. Each line has mean 0 and variance 1.

    It is looked at whole, and then within three standard deviations, lest a few strays squeeze the rest into one bin.
    """
    best, best_line, best_cut = _EVIDENCE, -1, 0.0
    for line in range(lines.shape[0]):
        low = high = 0.0
        for i in range(lines.shape[1]):
            low, high = min(low, lines[line, i]), max(high, lines[line, i])
        for _ in range(2 if high - low > 10 else 1):
            scale = _BINS / (high - low) * (1 - 1e-9)
            for b in range(_BINS + 1):
                sums[0, b] = sums[1, b] = 0.0
            for i in range(lines.shape[1]):
                place = (lines[line, i] - low) * scale
                if 0 <= place < _BINS:
                    sums[0, int(place) + 1] += weights[i]
                    sums[1, int(place) + 1] += weights[i] * weights[i]
            evidence, place = _valley(sums, peaks)
            if evidence > best:
                best, best_line, best_cut = evidence, line, low + place / scale
            low, high = max(low, -3.0), min(high, 3.0)
    return best_line, best_cut


@native.jit(inner=True, allocates=False)
def _valley(sums: np.ndarray, peaks: np.ndarray) -> tuple[float, float]:
    """The evidence for a histogram's plainest valley, and its lowest place.

    From column 1 on, `sums` holds the bins' weights and squared weights. It is left with the running totals of both.
    """
    for b in range(_BINS):
        sums[0, b + 1] += sums[0, b]
        sums[1, b + 1] += sums[1, b]
    best, best_start, best_stop = 0.0, 0, 0
    for window in (1, 2, 4, 8, 16):
        # The starts of the heaviest window that ends by each edge, and of the heaviest that begins at it or later.
        left, right = 0, _BINS - window
        for b in range(_BINS - window + 1):
            mirror = _BINS - window - b
            left = b if _held(sums, 0, b, window) > _held(sums, 0, left, window) else left
            right = mirror if _held(sums, 0, mirror, window) > _held(sums, 0, right, window) else right
            peaks[0, b + window], peaks[1, mirror] = left, right
        for width in (1, 2, 4, 8, 16, 32, 48):
            for start in range(window, _BINS - window - width + 1):
                evidence = _dip(sums, peaks[0, start], window, start, width)
                if evidence > best:
                    evidence = min(evidence, _dip(sums, peaks[1, start + width], window, start, width))
                    if evidence > best:
                        best, best_start, best_stop = evidence, start, start + width
    lowest, middle = best_start, (best_start + best_stop - 1) / 2
    for b in range(best_start, best_stop):
        excess = _held(sums, 0, b, 1) - _held(sums, 0, lowest, 1)
        if excess < 0 or (excess == 0 and abs(b - middle) < abs(lowest - middle)):
            lowest = b
    return best, lowest + 0.5


@native.jit(inner=True, allocates=False)
def _held(sums: np.ndarray, power: int, start: int, width: int) -> float:
    return sums[power, start + width] - sums[power, start]


@native.jit(inner=True, allocates=False)
def _dip(sums: np.ndarray, peak: int, window: int, start: int, width: int) -> float:
    """The evidence that the valley of `width` bins from `start` is lower than the `window` bins from `peak`."""
    mass, squares, inside = _held(sums, 0, peak, window), _held(sums, 1, peak, window), _held(sums, 0, start, width)
    if inside * window >= _DEPTH * mass * width or squares <= 1e-13 * sums[1, _BINS]:  # smaller ones are round-off
        return 0.0
    n, m = mass * mass / squares, inside * mass / squares
    pooled = (n + m) * math.log((n + m) / (window + width))
    return n * math.log(n / window) + (m * math.log(m / width) if m > 0 else 0.0) - pooled
