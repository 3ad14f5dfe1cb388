"""What one vehicle's track amounts to: its rests, its totals, and modes that last. Metres and seconds throughout."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from smc.tracking.gps.chart import Anchor, in_space
from smc.tracking.gps.filtering import CREEP
from smc.tracking.gps.legs import SHORTEST_STEP, SPARSE, running_median, usual_intervals
from smc.tracking.gps.model import KINDS

_SWITCH_SECONDS, _SWITCH_STEPS = 4.0, 1.25  # a change of mode must put right more than both of these
_SHORTEST_STOP = 30.0
_PLACE = 50.0  # how far apart two fixes of one resting place may lie, besides their noise
_SILENT_STEPS, _SILENT_PACE = 3.0, 0.4  # a silent rest lasts so many usual steps, at under this share of the pace
_LINGER_SECONDS, _LINGER_METRES = 60.0, 10.0  # so long within so little is a rest, however the fixes wander
_WANDER = 0.75  # m/s: the fastest that they do
_LEAST_CLIMB, _HEIGHT_SECONDS = 3.0, 20.0  # the smallest hill that counts, and the time over which heights are averaged


class Stop(NamedTuple):
    """The rows at which a rest starts and ends, and the one that best stands for its place."""

    first: int
    last: int
    middle: int
    duration: float


class Totals(NamedTuple):
    distance: float
    duration: float
    moving_time: float
    mean_speed: float
    top_speed: float
    climb: float
    descent: float
    stops: int


class Itinerary(NamedTuple):
    modes: np.ndarray
    stops: list[Stop]
    totals: Totals


def itinerary(seconds: np.ndarray, track: Mapping[str, np.ndarray], elevation: np.ndarray, noise: float) -> Itinerary:
    """`track` has the tracker's columns. A step leads from one fix to the next; one between segments is not travel."""
    latitude, longitude = track["latitude"], track["longitude"]
    dt, joined, points = np.diff(seconds), np.diff(track["segment"]) == 0, in_space(latitude, longitude)
    metres = abs(Anchor(latitude[:-1], longitude[:-1], 0.0).reach(latitude[1:], longitude[1:])[0]) if len(dt) else dt
    usual, radius = usual_intervals(dt), _PLACE + 4 * noise
    kinds = lasting_modes(np.column_stack([track[f"p_{kind}"] for kind in KINDS]), usual)

    speeds = metres / np.maximum(dt, SHORTEST_STEP)
    still = (kinds[:-1] == 0) & (kinds[1:] == 0) | (dt >= _SHORTEST_STOP) & (speeds < CREEP / 2)
    still = (still | _lingers(seconds, points) & (speeds < _WANDER)) & (metres < radius)
    silent = _is_silent_rest(dt, metres, usual, radius)
    resting = _bridged(still | silent, seconds, points)
    stops = _stops(resting, seconds, points)
    # Sparse fixes show no speed, but a step that leaves the place was no rest.
    kinds[1:][(kinds[1:] == 0) & joined & (dt >= SPARSE) & (metres >= radius)] = KINDS.index("manoeuvring")
    for stop in stops:
        kinds[stop.first + 1 : stop.last + 1] = 0

    moving = joined & ~resting
    distance, moving_time = float(metres[moving | joined & silent & ~still].sum()), float(dt[moving].sum())
    mean_speed = float(metres[moving].sum()) / moving_time if moving_time else 0.0
    # A speed counts once two sound fixes in a row have it, so that no single jump can set it.
    sound = np.where(track["outlier"], 0.0, track["speed"])
    top_speed = float(np.minimum(sound[:-1], sound[1:])[moving].max(initial=mean_speed))
    heights = _climb_and_descent(seconds, np.where(track["outlier"], np.nan, elevation), track["segment"])
    totals = Totals(distance, float(seconds[-1] - seconds[0]), moving_time, mean_speed, top_speed, *heights, len(stops))
    return Itinerary(np.array(KINDS, object)[kinds], stops, totals)


def lasting_modes(probabilities: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """The modes, `(T,)`, with the least expected time in a wrong one plus a price for each change (Viterbi, 1967).

    `probabilities` is `(T, K)`, and `usual`, `(T - 1,)`, holds the usual time between fixes.
    """
    prices = np.maximum(_SWITCH_SECONDS / np.where(usual > 0, usual, np.inf), _SWITCH_STEPS).tolist()
    scores, *rows = probabilities.tolist()
    choices = []
    for row, price in zip(rows, prices, strict=True):
        changed = max(scores) - price
        choices.append((scores.index(max(scores)), [score < changed for score in scores]))
        scores = [max(score, changed) + p for score, p in zip(scores, row, strict=True)]
    modes = [scores.index(max(scores))]
    for leader, changes in reversed(choices):
        modes.append(leader if changes[modes[-1]] else modes[-1])
    return np.array(modes[::-1])


def _is_silent_rest(dt: np.ndarray, metres: np.ndarray, usual: np.ndarray, radius: float) -> np.ndarray:
    """Flags for long steps that go no further than a usual one, as when a device logs only while it moves."""
    if not len(dt):
        return np.zeros(0, bool)
    stride = running_median(metres, 7)
    slow = metres * usual <= np.maximum(_SILENT_PACE * stride, CREEP * usual) * dt
    return (dt > _SILENT_STEPS * usual) & (usual > 0) & slow & (metres < np.maximum(radius, 2 * stride))  # type: ignore[no-any-return]


def _lingers(seconds: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Flags for the steps within any minute that is spent in one small place."""
    ends = np.searchsorted(seconds, seconds + _LINGER_SECONDS)
    starts = np.flatnonzero(ends < len(seconds))
    ends = ends[starts]
    between = (starts + np.outer([0.25, 0.5, 0.75, 1.0], ends - starts)).astype(int)
    near = np.linalg.norm(points[between] - points[starts], axis=2).max(axis=0) < _LINGER_METRES
    opened, closed = (np.bincount(rows[near], minlength=len(seconds)) for rows in (starts, ends))
    return np.cumsum(opened - closed)[:-1] > 0


def _runs(steps: np.ndarray) -> np.ndarray:
    """The first and the last row, `(n, 2)`, of each run of flagged steps."""
    return np.flatnonzero(np.diff(steps, prepend=False, append=False)).reshape(-1, 2)


def _bridged(resting: np.ndarray, seconds: np.ndarray, points: np.ndarray) -> np.ndarray:
    """A brief stir that goes nowhere does not end a rest."""
    resting = resting.copy()
    for first, last in _runs(resting).ravel()[1:-1].reshape(-1, 2):
        reach = np.linalg.norm(points[first : last + 1] - points[first], axis=1).max()
        resting[first:last] = seconds[last] - seconds[first] < _SHORTEST_STOP and reach < _LINGER_METRES
    return resting


def _stops(resting: np.ndarray, seconds: np.ndarray, points: np.ndarray) -> list[Stop]:
    stops = []
    for first, last in _runs(resting).tolist():
        if (duration := float(seconds[last] - seconds[first])) >= _SHORTEST_STOP:
            place = points[first : last + 1]
            middle = np.linalg.norm(place - np.median(place, axis=0), axis=1).round(3).argmin()
            stops.append(Stop(first, last, first + int(middle), duration))
    return stops


def _climb_and_descent(seconds: np.ndarray, elevation: np.ndarray, segments: np.ndarray) -> tuple[float, float]:
    """Summed over the segments, from heights freed of spikes and averaged; NaN if there are none."""
    known = np.isfinite(elevation)
    if not known.any():
        return math.nan, math.nan
    changes = [0.0]
    for rows in pd.Series(segments[known]).groupby(segments[known]).indices.values():
        if len(rows) > 1:
            changes += _rises(elevation[known][rows], float(np.median(np.diff(seconds[known][rows]))))
    return sum(max(change, 0.0) for change in changes), sum(max(-change, 0.0) for change in changes)


def _rises(heights: np.ndarray, interval: float) -> list[float]:
    """The rises and falls between those peaks and troughs that stand out from the noise."""
    reach = min(int(_HEIGHT_SECONDS / 2 / max(interval, 0.1)), (len(heights) - 1) // 4)
    noise = float(np.median(abs(np.diff(heights, 2)))) / 1.65 if len(heights) > 10 else 0.0  # its sd, if it is white
    least = max(_LEAST_CLIMB, 6 * noise / math.sqrt(2 * reach + 1))
    padded = np.pad(running_median(heights, min(reach, 2), "edge"), reach, "reflect", reflect_type="odd")
    averaged = np.convolve(padded, np.full(2 * reach + 1, 1 / (2 * reach + 1)), "valid").tolist()
    low = high = averaged[0]
    turns: list[float] = []
    rising = None
    for height in averaged:
        low, high = min(low, height), max(high, height)
        if rising is not True and height - low > least:
            turns.append(low)
            rising, high = True, height
        elif rising is not False and high - height > least:
            turns.append(high)
            rising, low = False, height
    return np.diff([*turns, high if rising else low]).tolist()
