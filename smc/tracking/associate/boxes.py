"""Linking boxes in video. Noises and speeds are in units of a box's height, and rates are for a second.

So one setting serves near and far objects, and any frame rate. How briskly things move is learnt, a detection's score
says how likely it is to be false, and a jump that the boxes make together is put down to the camera.
"""

from __future__ import annotations

import bisect
import math
from typing import NamedTuple

import numpy as np

from smc.distributions import Distribution, Normal
from smc.filters.extended import ExtendedKalmanFilter
from smc.model import Model, Step
from smc.progress import Progress
from smc.tracking.associate import tuning
from smc.tracking.associate.detections import Detections
from smc.tracking.targets import hindsight
from smc.tracking.targets.core import TrackerCore
from smc.tracking.targets.records import Arrival, shown
from smc.tracking.targets.results import Targets
from smc.tracking.targets.scene import Scene, Sight, boundless

NOISE = np.array([0.05, 0.05, 0.08, 0.18])  # of a detection's centre, log height and log width
WANDER = np.array([0.015, 0.015, 0.03, 0.08, 0.1, 0.03, 0.03])  # of each state, in a second
SPEEDS = np.array([0.45, 0.07, 0.05])  # of a new target
DETECTION = 0.95  # of a target that is not hidden
HIDING = (0.4, 1.0)  # how many times a second one goes behind something, and comes out
SURVIVAL, BIRTHS, CLUTTER = 0.8, 1.0, 20.0  # for a second; in a second; in a frame
COASTING = 0.075  # seconds for which a target is shown online after its last detection
_VOLUME = 30.0  # of the space of reports, in units of the typical height squared
_FIRST_FIT, _MOST_FITTED, _MOST_COMPARED = 16, 200, 40  # frames, frames, and boxes for the camera's jump


class Briskness(NamedTuple):
    """Factors on the usual noises; the model's first inputs."""

    motion: float = 1.0
    noise: float = 1.0


class Box(Model):
    """Its inputs are a `Briskness`, then the camera's jump in x and y."""

    states = ("x", "y", "log_height", "log_aspect", "vx", "vy", "growth")

    def initial(self, step: Step) -> Distribution:
        return Normal(np.zeros(7), [1e5, 1e5, 30.0, 30.0, *(SPEEDS * step.u[0])])

    def transition(self, x: np.ndarray, step: Step) -> Distribution:
        height, dt = np.exp(x[2]), step.dt
        centre = [x[k] + x[4 + k] * height * dt + step.u[2 + k] for k in range(2)]
        sds = np.array([height, height, 1, 1, 1, 1, 1]) * WANDER * step.u[0] * np.sqrt(dt)
        return Normal([*centre, x[2] + x[6] * dt, x[3], x[4], x[5], x[6]], sds)

    def observation(self, x: np.ndarray, step: Step) -> Distribution:
        height = np.exp(x[2])
        return Normal([x[0], x[1], x[2], x[2] + x[3]], np.array([height, height, 1, 1]) * NOISE * step.u[1])


def as_boxes(states: np.ndarray) -> np.ndarray:
    """Left, top, width and height, `(n, 4)`."""
    sides = np.exp(np.column_stack([states[:, 2] + states[:, 3], states[:, 2]]))
    return np.hstack([states[:, :2] - sides / 2, sides])


def _doubts(scores: np.ndarray) -> np.ndarray:
    """Factors on the clutter. Scores count as probabilities until one is not; then by their rank among those so far."""
    doubts, earlier = np.empty(len(scores)), list[float]()
    for k, score in enumerate(scores.tolist()):
        bisect.insort(earlier, score)
        if earlier[0] == earlier[-1] and not 0 < score < 1:
            doubts[k] = 0.1
        elif earlier[0] >= 0 and earlier[-1] <= 1:
            doubts[k] = 10 * (1.001 - score) / (score + 0.001)
        else:
            rank = (bisect.bisect_left(earlier, score) + bisect.bisect(earlier, score)) / (2 * len(earlier))
            doubts[k] = 10 * math.exp(-7 * rank)
    return doubts


def _camera_jump(before: Targets, reports: np.ndarray, dt: float) -> np.ndarray:
    """The shift that brings the most foreseen boxes onto detections, if it brings clearly more than no shift does."""
    states, sds = before.mean[:_MOST_COMPARED], before.std[:_MOST_COMPARED]
    if len(states) < 2 or not 2 <= len(reports) <= 10 * _MOST_COMPARED:
        return np.zeros(2)
    heights = np.exp(states[:, 2:3])
    errors = reports[:, :2] - (states[:, :2] + states[:, 4:6] * heights * dt)[:, None]
    variances = (sds[:, :2] ** 2 + heights**2 * ((sds[:, 4:6] * dt) ** 2 + 2 * NOISE[:2] ** 2))[:, None]
    likeness = np.exp(-0.5 * ((reports[:, 2] - states[:, 2:3]) / (2 * NOISE[2])) ** 2)

    def fits(shifts: np.ndarray) -> np.ndarray:
        return likeness * np.exp(-0.5 * ((errors - shifts[:, None, None]) ** 2 / variances).sum(3))  # type: ignore[no-any-return]

    def support(fit: np.ndarray) -> np.ndarray:
        return np.minimum(fit.max(2).sum(1), fit.max(1).sum(1))  # type: ignore[no-any-return]

    still = support(fits(np.zeros((1, 2))))[0]
    distances = np.where(likeness > 0.3, np.hypot(*errors.transpose(2, 0, 1)) / heights, np.inf).ravel()
    shifts = errors.reshape(-1, 2)[distances.argsort()[: min(np.count_nonzero(distances < 1.5), 100)]]
    if not len(shifts) or still > 0.7 * min(len(states), len(reports)):
        return np.zeros(2)
    each = fits(shifts)
    weights = each[support(each).argmax(), :, :, None] / variances
    shift = (weights * errors).sum((0, 1)) / weights.sum((0, 1))
    return shift if support(fits(shift[None]))[0] > max(1.3 * still + 0.7, 1.3) else np.zeros(2)


class BoxLinker:
    def __init__(self, detections: Detections, rate: float, key: int) -> None:
        left, top, width, height, scores = detections.values.T
        self._scans = detections.split(
            np.column_stack([left + width / 2, top + height / 2, np.log(height), np.log(width)])
        )
        # Smaller boxes lie closer together, so the background of a box is as dense as its height squared is small.
        self._doubts, self._densities = detections.split(_doubts(scores)), detections.split(height**-2.0)
        self._starts, self._rate, self._key = detections.starts, rate, key
        self._filter = ExtendedKalmanFilter(Box())
        self._scene = Scene(1.0, 0.0, boundless(4), BIRTHS, 5.0, SURVIVAL)
        self._scene.hiding = HIDING
        self._jumps = np.zeros((len(self._scans), 2))
        self._trial = TrackerCore(self._filter, self._scene, key)
        self.settings = Briskness()

    def _arrival(self, k: int, settings: Briskness) -> Arrival:
        volume = _VOLUME / (self._densities[k].mean() if len(self._densities[k]) else 1.0)
        sight = Sight(DETECTION, CLUTTER, boundless(4), volume, 0)
        inputs = np.array([*settings, *self._jumps[k]])
        return Arrival(self._scans[k], k / self._rate, inputs, None, sight, self._doubts[k])

    def _learn(self, end: int, *, latest: bool) -> None:
        """Only upward: a detector's errors last from frame to frame, and so look smaller than they are."""
        scans = tuning.stretch(self._starts, end, latest=latest, most=_MOST_FITTED)

        def height(settings: Briskness) -> float:
            return tuning.likelihood(self._trial, (self._arrival(k, settings) for k in scans))

        starts = dict.fromkeys([self.settings, Briskness(), Briskness(4.0, 1.0)])
        self.settings = tuning.climb(height, starts, {"motion": (1.0, 30.0), "noise": (1.0, 4.0)}, 2)[0]

    def online(self) -> list[Targets]:
        """Each frame's targets rest on the frames up to it."""
        core, found, seen_at = TrackerCore(self._filter, self._scene, self._key), list[Targets](), dict[int, int]()
        now, next_fit = None, _FIRST_FIT
        with Progress(len(self._scans), "tracking", "frame") as progress:
            for k, scan in enumerate(self._scans):
                if k == next_fit:
                    self._learn(k, latest=True)
                    next_fit *= 2
                self._jumps[k] = _camera_jump(now, scan, 1 / self._rate) if now else 0.0
                now = shown(core.advance(*self._arrival(k, self.settings)))
                seen_at.update(dict.fromkeys(now.ids[now.association.sum(1) > 0.5].tolist(), k))
                unseen = np.array([k - seen_at.get(number, -math.inf) for number in now.ids.tolist()])
                found.append(now[unseen <= COASTING * self._rate])
                progress.advance()
        return found

    def with_hindsight(self) -> list[Targets]:
        """A target is shown from its first detection to its last."""
        self.online()  # for the camera's jumps
        self._learn(len(self._scans), latest=False)
        core = TrackerCore(self._filter, self._scene, self._key, is_thorough=True)
        scans = [self._arrival(k, self.settings) for k in range(len(self._scans))]
        return list(hindsight.smooth(core, scans))

    def describe(self) -> str:
        jumps = np.count_nonzero(self._jumps.any(1))
        pace = f"{self.settings.motion:.2g} times as briskly as steady walkers"
        return f"Learnt that things move {pace}; the camera jumped in {jumps:,} frames."
