"""One row of FastSLAM 2.0 (Montemerlo, Thrun, Koller and Wegbreit, 2003), particle by particle.

The motion gives the new pose s a Gaussian, N(s, P). A return at range r and bearing b points to z = s_xy + o, with
o = r (cos(heading + b), sin(heading + b)), and has a covariance R that is long or wide as the sensor's errors are.

1. Each return, nearest first, is matched with the landmark N(m, C) that gives it the highest density

       N(m - z; 0, S),      S = J P J' + C + R,      J = dz/ds = [I, (-o_y, o_x)'],

   if it lies within a gate. That density multiplies the weight, and a Kalman step narrows N(s, P). A return with no
   match gets the density at the edge of the gate. The weight's factor is tempered: raised to a `power`.
2. The pose is drawn from what is left of N(s, P).
3. Given that pose, each matched landmark takes a Kalman step, and a return far from all landmarks begins a new one.
   A landmark's support rises when it is seen and falls when it is in plain view but is not; at 0 it is dropped.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from smc.compiler.runtime import native
from smc.tracking.maps import forest
from smc.tracking.maps.forest import SUPPORT, XX, XY, YY, X, Y

ROOT, END, MERIT, N_ROWS = range(3, 7)  # of the cloud, after the pose. MERIT is the log-weight before any resampling.
NOISE, N_SCRATCH = 6, 9  # the scratch has P's lower triangle, then three standard normal draws

_GATE = 14.0  # a squared Mahalanobis distance that one true return in a thousand passes
_NEW = 28.0  # and that beyond which a return is of a new landmark; between the two it is not used
_MISS = 0.2  # the support that a miss takes away; a sighting adds 1
_PLAIN_VIEW = 0.7  # the share of the sensor's range within which a miss counts
_UNMATCHED, _UNKNOWN = -1, -2

_inner = native.jit(inner=True, allocates=False)


class Optics(NamedTuple):
    """The sensor's variances, the range within which it sees all (0 if unknown), and half its field of view."""

    range_variance: float
    bearing_variance: float
    max_range: float
    half_view: float


class Worksheet(NamedTuple):
    """For one particle at a time."""

    stack: np.ndarray
    near: np.ndarray  # the landmarks that a return could be of
    is_taken: np.ndarray  # whether each has been matched
    matches: np.ndarray  # for each return, a place in `near`, or _UNMATCHED, or _UNKNOWN
    pose: np.ndarray  # (3,)
    cov: np.ndarray  # (3, 3)
    gains: np.ndarray  # (3, 2), P J'


def worksheet(size: int) -> Worksheet:
    """For up to `size` returns and as many landmarks nearby."""
    near, is_taken, matches = np.zeros((3, size), np.int64)
    return Worksheet(np.zeros(forest.STACK, np.int64), near, is_taken, matches, np.zeros(3), np.zeros((3, 3)),
                     np.zeros((3, 2)))  # fmt: skip


@_inner
def _sight(optics: Optics, heading: float, distance: float, bearing: float) -> tuple[float, float, float, float, float]:
    """A return's offset o, and R's entries xx, xy and yy."""
    cos, sin = math.cos(heading + bearing), math.sin(heading + bearing)
    across = (distance * distance + optics.range_variance) * optics.bearing_variance
    excess = optics.range_variance - across
    return distance * cos, distance * sin, across + excess * cos * cos, excess * cos * sin, across + excess * sin * sin


@_inner
def _match(nodes: np.ndarray, returns: np.ndarray, optics: Optics, work: Worksheet, n_near: int) -> float:
    """Step 1, on the worksheet's pose. Gives the log of the weight's factor."""
    pose, cov, gains, log_weight = work.pose, work.cov, work.gains, 0.0
    for k in range(len(returns)):
        ox, oy, rxx, rxy, ryy = _sight(optics, pose[2], returns[k, 0], returns[k, 1])
        for i in range(3):
            gains[i, 0], gains[i, 1] = cov[i, 0] - oy * cov[i, 2], cov[i, 1] + ox * cov[i, 2]
        axx, axy = rxx + gains[0, 0] - oy * gains[2, 0], rxy + gains[0, 1] - oy * gains[2, 1]
        ayy = ryy + gains[1, 1] + ox * gains[2, 1]
        best, lowest, is_new = _UNMATCHED, math.inf, True
        for place in range(n_near):
            node = work.near[place]
            vx, vy = nodes[node, X] - pose[0] - ox, nodes[node, Y] - pose[1] - oy
            sxx, sxy, syy = axx + nodes[node, XX], axy + nodes[node, XY], ayy + nodes[node, YY]
            det, scaled = sxx * syy - sxy * sxy, syy * vx * vx - 2 * sxy * vx * vy + sxx * vy * vy
            if scaled < _NEW * det and not work.is_taken[place]:
                is_new, cost = False, scaled / det + math.log(det)
                if scaled < _GATE * det and cost < lowest:
                    best, lowest = place, cost
        work.matches[k] = _UNKNOWN if is_new else best
        if best < 0:
            lowest = _GATE + math.log(rxx * ryy - rxy * rxy)
        else:
            work.is_taken[best], node = True, work.near[best]
            vx, vy = nodes[node, X] - pose[0] - ox, nodes[node, Y] - pose[1] - oy
            sxx, sxy, syy = axx + nodes[node, XX], axy + nodes[node, XY], ayy + nodes[node, YY]
            scale = 1 / (sxx * syy - sxy * sxy)
            for i in range(3):
                kx, ky = (
                    (gains[i, 0] * syy - gains[i, 1] * sxy) * scale,
                    (gains[i, 1] * sxx - gains[i, 0] * sxy) * scale,
                )
                pose[i] += kx * vx + ky * vy
                for j in range(3):
                    cov[i, j] -= kx * gains[j, 0] + ky * gains[j, 1]
        log_weight += math.log(returns[k, 0] / math.tau) - 0.5 * lowest  # as a density of range and bearing
    return log_weight


@_inner
def _draw(pose: np.ndarray, cov: np.ndarray, noise: np.ndarray) -> None:
    """Step 2, by Cholesky's factor, which overwrites `cov`. That may be singular."""
    for j in range(3):
        pivot = cov[j, j]
        for k in range(j):
            pivot -= cov[j, k] * cov[j, k]
        scale = 1 / math.sqrt(pivot) if pivot > 1e-12 * abs(cov[j, j]) else 0.0
        for i in range(j, 3):
            for k in range(j):
                cov[i, j] -= cov[i, k] * cov[j, k]
            cov[i, j] *= scale
            pose[i] += cov[i, j] * noise[j]
    pose[2] -= math.tau * math.ceil(pose[2] / math.tau - 0.5)


@_inner
def _write_landmark(nodes: np.ndarray, new: int, old: int, pose: np.ndarray, optics: Optics, distance: float,
                    bearing: float) -> None:  # fmt: skip
    """The landmark `old` after a Kalman step on a return or, if it is 0, that which the return begins."""
    ox, oy, rxx, rxy, ryy = _sight(optics, pose[2], distance, bearing)
    x, y, xx, xy, yy = pose[0] + ox, pose[1] + oy, rxx, rxy, ryy
    if old:
        cxx, cxy, cyy = nodes[old, XX], nodes[old, XY], nodes[old, YY]
        sxx, sxy, syy = cxx + rxx, cxy + rxy, cyy + ryy
        scale = 1 / (sxx * syy - sxy * sxy)
        kxx, kxy = (cxx * syy - cxy * sxy) * scale, (cxy * sxx - cxx * sxy) * scale
        kyx, kyy = (cxy * syy - cyy * sxy) * scale, (cyy * sxx - cxy * sxy) * scale
        vx, vy = x - nodes[old, X], y - nodes[old, Y]
        x, y = nodes[old, X] + kxx * vx + kxy * vy, nodes[old, Y] + kyx * vx + kyy * vy
        xx, xy, yy = kxx * rxx + kxy * rxy, kxx * rxy + kxy * ryy, kyx * rxy + kyy * ryy  # K R, which is C - K C
    nodes[new, forest.KIND], nodes[new, X], nodes[new, Y] = forest.LANDMARK, x, y
    nodes[new, XX], nodes[new, XY], nodes[new, YY] = xx, xy, yy
    nodes[new, SUPPORT], nodes[new, SUPPORT + 1] = nodes[old, SUPPORT] + 1, 0.0


@_inner
def _remap(nodes: np.ndarray, root: int, used: int, returns: np.ndarray, optics: Optics, view: float, work: Worksheet,
           n_near: int) -> tuple[int, int]:  # fmt: skip
    """Step 3. Misses count within the distance `view`. Gives the new root and `used`."""
    pose, own = work.pose, used
    for k in range(len(returns)):
        if work.matches[k] != _UNMATCHED:
            old = work.near[work.matches[k]] if work.matches[k] >= 0 else 0
            _write_landmark(nodes, used, old, pose, optics, returns[k, 0], returns[k, 1])
            if old:
                root, used = forest.exchange(nodes, root, old, used, own, used + 1)
            else:
                root, used = forest.insert(nodes, root, used, own, used + 1)
    cos, sin, edge = math.cos(pose[2]), math.sin(pose[2]), math.cos(optics.half_view)
    for place in range(n_near):
        old = work.near[place]
        east, north = nodes[old, X] - pose[0], nodes[old, Y] - pose[1]
        distance = math.sqrt(east * east + north * north)
        if not work.is_taken[place] and distance < view and cos * east + sin * north >= edge * distance:
            for column in range(forest.WIDTH):
                nodes[used, column] = nodes[old, column]
            nodes[used, SUPPORT] -= _MISS
            new = used if nodes[used, SUPPORT] > 1e-9 else 0
            root, used = forest.exchange(nodes, root, old, new, own, used + 1)
    return root, used


@native.jit(allocates=False)
def advance(nodes: np.ndarray, used: int, source: np.ndarray, cloud: np.ndarray, scratch: np.ndarray, index: float,
            returns: np.ndarray, is_observed: bool, optics: Optics, power: float, work: Worksheet) -> int:  # fmt: skip
    """Complete `cloud`, which has the poses' means and the old log-weights. `returns` are in order of range.

    Gives the new `used`; or, to be called again from the start, 0 if `nodes` is full and -1 if `work` is too small.
    """
    farthest = returns[-1, 0] if len(returns) else 0.0
    view = _PLAIN_VIEW * (optics.max_range if optics.max_range else farthest) if is_observed else 0.0
    pose, cov = work.pose, work.cov
    for n in range(cloud.shape[1]):
        root, end = int(source[ROOT, n]), int(source[END, n])
        for i in range(3):
            pose[i] = cloud[i, n]
            for j in range(i + 1):
                cov[i, j] = cov[j, i] = scratch[i * (i + 1) // 2 + j, n]
        # No landmark further off than this could be in a gate, unless it is far vaguer than a return.
        doubt = cov[0, 0] + cov[1, 1] + 2 * optics.range_variance
        radius = max(view, farthest + math.sqrt(_NEW * doubt))
        n_near = forest.within(nodes, root, pose[0], pose[1], radius, work.stack, work.near) if is_observed else 0
        if max(n_near, len(returns)) > len(work.near):
            return -1
        if used + (n_near + len(returns) + 1) * forest.NODES_A_CHANGE > len(nodes):
            return 0
        for place in range(n_near):
            work.is_taken[place] = False
        log_weight = cloud[N_ROWS, n] + power * _match(nodes, returns, optics, work, n_near)
        _draw(pose, cov, scratch[NOISE:, n])
        root, used = _remap(nodes, root, used, returns, optics, view, work, n_near)

        if end and nodes[end, forest.INDEX] == index:  # a second scan within one row
            end = int(nodes[end, forest.EARLIER])
        nodes[used, forest.KIND], nodes[used, forest.INDEX], nodes[used, forest.EARLIER] = forest.POSE, index, end
        nodes[used, forest.EARLIER + 1] = nodes[used, forest.EARLIER + 2] = 0.0
        for i in range(3):
            cloud[i, n] = nodes[used, X + i] = pose[i]
        cloud[ROOT, n], cloud[END, n], cloud[N_ROWS, n] = root, used, log_weight
        cloud[MERIT, n] = log_weight if len(returns) else source[MERIT, n]
        used += 1
    return used
