"""One whole track: fitted, then smoothed."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from smc.tracking.gps.filtering import FixBelief, blended, smoothed
from smc.tracking.gps.fitting import Search
from smc.tracking.gps.legs import Leg, lay_out, relative_accuracy, segment_starts, usual_accuracy
from smc.tracking.gps.model import MODES, Levels

_WINDOW, _WINDOWS = 400, 4  # a long track is fitted on so many stretches of so many fixes
_FEWEST_ALIGNED = 20  # fixes with a clear course, below which there is no second pass
_HOPELESS = 6.0  # of log evidence: a candidate so far behind gets no second pass
_TEMPER = 2.5  # the evidence is noisy, and its models only roughly right
_LEAST_ODDS = 0.15  # against the best, of a candidate that is worth smoothing
_LEAST_MANOEUVRE = 0.05  # m/s in ten seconds or one step; a gentler one is fitted to rounding, and reported as steady
_GLARING = 8.0  # times the usual distance of a fix from the line through its neighbours


class VehicleFixes(NamedTuple):
    """One vehicle's fixes, in time order. `breaks` flags those at which its file starts a segment."""

    seconds: np.ndarray
    latitude: np.ndarray
    longitude: np.ndarray
    accuracy: np.ndarray
    breaks: np.ndarray
    key: int


class VehicleTrack(NamedTuple):
    columns: dict[str, Any]
    levels: Levels


def smooth_track(job: VehicleFixes) -> VehicleTrack:
    fresh = segment_starts(job.seconds) | job.breaks
    accuracy = relative_accuracy(job.accuracy, reported := usual_accuracy(job.accuracy))
    anchors, leg = lay_out(job.seconds, job.latitude, job.longitude, accuracy, fresh)
    belief, levels = _estimate(leg, job.key, reported)
    segments = np.cumsum(leg.rows.fresh > 0) - 1
    return VehicleTrack(belief.columns(anchors.moved(belief.position), leg.y) | {"segment": segments}, levels)


def _estimate(leg: Leg, key: int, reported: float) -> tuple[FixBelief, Levels]:
    """The candidates' beliefs, averaged by their evidence; and the levels of the one that switches.

    The first pass finds the course. The second fits again with the axes along it, as an iterated smoother would.
    """
    sample = _sample(leg)
    first = Search(leg.part(sample), key, reported=reported).candidates()
    best = max(first, key=lambda one: one.evidence)
    beliefs = {k: _smoothed(leg, best.levels, key) for k, one in enumerate(first) if one is best}
    axes, aligned = _courses(*beliefs.values())
    turned = leg.turned(axes, aligned)
    search, hopeful = Search(turned.part(sample), key), aligned.sum() > _FEWEST_ALIGNED
    second = [search.realigned(one) if hopeful and one.evidence > best.evidence - _HOPELESS else None for one in first]
    candidates = {k: one for k, one in enumerate([*first, *second]) if one is not None}

    def belief(k: int) -> FixBelief:
        if k not in beliefs and k < len(first):
            beliefs[k] = _smoothed(leg, candidates[k].levels, key)
        elif k not in beliefs:
            found = _smoothed(turned, candidates[k].levels, key)
            beliefs[k] = found._replace(position=found.position * axes, velocity=found.velocity * axes)
        return beliefs[k]

    top = max(one.evidence for one in candidates.values())
    odds = {k: np.exp((one.evidence - top) / _TEMPER) for k, one in candidates.items()}
    kept = [k for k in odds if odds[k] > _LEAST_ODDS]
    weights = np.array([odds[k] for k in kept])
    # Only the candidates that switch can tell one mode from another.
    switching = max((k for k in (0, len(first)) if k in odds), key=lambda k: candidates[k].evidence)
    mixed = blended([belief(k) for k in kept], weights / weights.sum())
    modes, levels = belief(switching).modes, candidates[switching].levels
    span = max(search.dt, 10.0)
    if np.hypot(levels.acceleration * span, levels.rough * np.sqrt(span)) < _LEAST_MANOEUVRE:
        modes = modes @ np.eye(len(MODES))[[MODES.index(name.replace("manoeuvring", "steady")) for name in MODES]]
    return mixed._replace(modes=modes), levels


def _smoothed(leg: Leg, levels: Levels, key: int) -> FixBelief:
    """The fit also takes sharp corners for wild fixes. Where none is glaring, few are wild, so corners are kept."""
    strays = leg.rows.stray / leg.rows.accuracy
    most = (3 * np.sum(strays > _GLARING * np.quantile(strays, 0.8)) + 0.5) / len(strays)
    return smoothed(leg, levels._replace(outlier_odds=min(levels.outlier_odds, most)), key)


def _sample(leg: Leg) -> np.ndarray:
    """The rows to fit on: all of a short track, or else stretches of it that range from calm to the liveliest."""
    n = len(leg.y)
    if n <= _WINDOW * _WINDOWS:
        return np.arange(n)
    stretches = np.array_split(np.arange(n), n // _WINDOW)
    order = np.argsort([np.quantile(leg.rows.stray[rows], 0.8) for rows in stretches], kind="stable")
    ranks = (np.linspace(0.2, 1, _WINDOWS) * (len(order) - 1)).round().astype(int)
    return np.concatenate([stretches[k] for k in np.unique(order[ranks])])


def _courses(belief: FixBelief) -> tuple[np.ndarray, np.ndarray]:
    """Unit vectors along the course in the middle of each step, and how sure each is. A stop keeps the last course."""
    velocity = (belief.velocity + np.append(belief.velocity[0], belief.velocity[:-1])) / 2
    clarity = abs(velocity) ** 2 / (belief.velocity_variance + 1e-6)
    latest = np.maximum.accumulate(np.where(clarity > 4, np.arange(len(velocity)), 0))
    # An axis serves as well backwards, so a vehicle that reverses does not turn it.
    return np.exp(1j * np.unwrap(np.angle(velocity[latest]), period=np.pi)), (clarity / (clarity + 10)) ** 2
