"""One whole track: fitted, then smoothed."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from smc.tracking.gps.filtering import Belief, blended, smoothed
from smc.tracking.gps.fitting import Search
from smc.tracking.gps.legs import Leg, lay_out, relative_accuracy, segment_starts, usual_accuracy
from smc.tracking.gps.model import Levels

_WINDOW, _WINDOWS = 400, 4  # a long track is fitted on so many stretches of so many fixes


class Job(NamedTuple):
    """One vehicle's fixes, in time order. `breaks` flags those at which its file starts a segment."""

    seconds: np.ndarray
    latitude: np.ndarray
    longitude: np.ndarray
    accuracy: np.ndarray
    breaks: np.ndarray
    key: int


class Outcome(NamedTuple):
    columns: dict[str, Any]
    levels: Levels


def smooth_track(job: Job) -> Outcome:
    fresh = segment_starts(job.seconds) | job.breaks
    accuracy = relative_accuracy(job.accuracy, usual_accuracy(job.accuracy))
    anchors, leg = lay_out(job.seconds, job.latitude, job.longitude, accuracy, fresh)
    belief, levels = _estimate(leg, job.key)
    return Outcome(belief.columns(anchors.moved(belief.position)) | {"segment": np.cumsum(fresh) - 1}, levels)


def _estimate(leg: Leg, key: int) -> tuple[Belief, Levels]:
    best = max(Search(leg.part(_sample(leg)), key).candidates(), key=lambda one: one.evidence)
    return blended([smoothed(leg, best.levels, key)], np.ones(1)), best.levels


def _sample(leg: Leg) -> np.ndarray:
    """The rows to fit on: all of a short track, or else stretches of it that range from calm to the liveliest."""
    n = len(leg.y)
    if n <= _WINDOW * _WINDOWS:
        return np.arange(n)
    stretches = np.array_split(np.arange(n), n // _WINDOW)
    order = np.argsort([np.quantile(leg.rows.stray[rows], 0.8) for rows in stretches], kind="stable")
    ranks = (np.linspace(0.2, 1, _WINDOWS) * (len(order) - 1)).round().astype(int)
    return np.concatenate([stretches[k] for k in np.unique(order[ranks])])


def _courses(belief: Belief) -> tuple[np.ndarray, np.ndarray]:
    """Unit vectors along the course in the middle of each step, and how sure each is. A stop keeps the last course."""
    velocity = (belief.velocity + np.append(belief.velocity[0], belief.velocity[:-1])) / 2
    clarity = abs(velocity) ** 2 / (belief.velocity_variance + 1e-6)
    latest = np.maximum.accumulate(np.where(clarity > 4, np.arange(len(velocity)), 0))
    # An axis serves as well backwards, so a vehicle that reverses does not turn it.
    return np.exp(1j * np.unwrap(np.angle(velocity[latest]), period=np.pi)), (clarity / (clarity + 10)) ** 2
