"""Fixes as the model takes them."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from smc.tracking.gps.chart import Anchor, segment_ends, unroll
from smc.tracking.gps.model import FixInputs, Levels, inputs

SHORTEST_STEP = 1e-3  # seconds; fixes at one instant count as this far apart
_GAP_SECONDS, _GAP_STEPS = 600.0, 10.0  # a gap is longer than both
_JUMP_METRES, _JUMP_RATIO = 1000.0, 30.0
SPARSE = 550.0  # seconds between fixes, from which a real trip there and back looks just like a wild fix
FLIGHT = 40.0  # m/s, which few animals or ships keep up for so long
SURE = 1e12  # odds that leave no doubt
_SLEEP_SECONDS, _SETTLING = 30.0, 5  # after such a silence, so many fixes may come before a receiver has settled
_HARD_BRAKING = 5.0  # m/s^2


class Leg(NamedTuple):
    """`y`, complex and `(T,)`, holds each fix as seen from its row's reference point. `rows` holds columns.

    `doubt` multiplies each fix's odds of being wild.
    """

    y: np.ndarray
    rows: FixInputs
    doubt: np.ndarray

    @classmethod
    def joined(cls, legs: list[Leg]) -> Leg:
        y, rows, doubt = zip(*legs, strict=True)
        return cls(np.concatenate(y), FixInputs(*map(np.concatenate, zip(*rows, strict=True))), np.concatenate(doubt))

    def inputs(self, levels: Levels) -> np.ndarray:
        return inputs(self.rows, levels._replace(outlier_odds=levels.outlier_odds * self.doubt))

    @property
    def timed(self) -> np.ndarray:
        """Flags for the rows that come a known time after the one before."""
        return (self.rows.fresh == 0) & (self.rows.dt > SHORTEST_STEP)  # type: ignore[no-any-return]

    @property
    def interval(self) -> float:
        """The usual time between fixes."""
        return float(np.median(self.rows.dt[self.timed])) if self.timed.any() else 1.0

    @property
    def observations(self) -> np.ndarray:
        return np.column_stack([self.y.real, self.y.imag])

    def part(self, picked: np.ndarray) -> Leg:
        """Some of the rows. The track starts afresh wherever rows were passed over."""
        rows = FixInputs(*(column[picked] for column in self.rows))
        fresh = np.maximum(rows.fresh, np.diff(picked, prepend=-2) > 1)
        rows = rows._replace(fresh=fresh, x=rows.x * (1 - fresh), y=rows.y * (1 - fresh))
        return Leg(self.y[picked], rows, self.doubt[picked])

    def turned(self, axes: np.ndarray, aligned: np.ndarray) -> Leg:
        """The same fixes, with each row's x axis along the unit vector in `axes`."""
        steps, turn = (self.rows.x + 1j * self.rows.y) / axes, np.angle(axes / np.roll(axes, 1))
        rows = self.rows._replace(x=steps.real, y=steps.imag, turn=turn, aligned=aligned)
        return Leg(self.y / axes, rows, self.doubt)


def is_gap(dt: Any, usual: Any) -> Any:
    """Whether so long a silence, where fixes usually come `usual` seconds apart, ends a segment."""
    return dt > np.maximum(_GAP_SECONDS, _GAP_STEPS * usual)


def running_median(values: np.ndarray, reach: int, mode: Literal["symmetric", "edge"] = "symmetric") -> np.ndarray:
    """Of each value and `reach` more on either side. `mode` is how `np.pad` goes on past the ends."""
    return np.median(sliding_window_view(np.pad(values, reach, mode), 2 * reach + 1), axis=1)  # type: ignore[no-any-return]


def usual_intervals(dt: np.ndarray) -> np.ndarray:
    """What each step usually takes, or 0 if that is unknown. A logger may change its rate, so it is judged locally."""
    usual = np.zeros(len(dt))
    if np.count_nonzero(dt) > 1:
        usual[dt > 0] = running_median(dt[dt > 0], 7)
    return usual


def segment_starts(seconds: np.ndarray) -> np.ndarray:
    """Flags for the first fix and each one after a gap."""
    dt = np.diff(seconds)
    return np.append(True, is_gap(dt, usual_intervals(dt)))


def usual_accuracy(accuracy: np.ndarray) -> float:
    """The median of the reported accuracies; NaN if there are none."""
    known = accuracy[np.isfinite(accuracy) & (accuracy > 0)]
    return float(np.median(known)) if len(known) else np.nan


def relative_accuracy(accuracy: Any, usual: float) -> Any:
    """Reported accuracies as multiples of the usual one, which also stands in for those that are unknown."""
    ratio = accuracy / usual
    return np.where(np.isfinite(ratio) & (ratio > 0), np.minimum(np.maximum(ratio, 1e-3), 1e4), 1.0)


def lay_out(seconds: np.ndarray, latitude: np.ndarray, longitude: np.ndarray, accuracy: np.ndarray,
            fresh: np.ndarray) -> tuple[Anchor, Leg]:  # fmt: skip
    """A track's reference points, and its fixes as seen from them. Segments start at `fresh`, and at jumps."""
    anchors, steps = unroll(latitude, longitude, fresh)
    if (jumps := _jumps(seconds, steps, fresh)).any():
        anchors, steps = unroll(latitude, longitude, fresh := fresh | jumps)
    y, zeros = anchors.reach(latitude, longitude)[0], np.zeros(len(seconds))
    dt = np.where(fresh, 1.0, np.maximum(np.diff(seconds, prepend=seconds[0]), SHORTEST_STEP))
    path = np.cumsum(steps) + y
    stray = np.maximum(_strays(seconds, path, fresh), abs(y))
    timed = ~fresh & (dt > SHORTEST_STEP)
    pace = 1.0 + (np.quantile(abs(steps[timed]) / dt[timed], 0.95) if timed.any() else 10.0)
    corner = np.where(np.append(fresh[1:], True), 0.0, stray)  # no later fix can bear out a swerve at the last
    doubt = np.where(_is_trip(seconds, path, fresh, pace), 1 / SURE, 1.0)
    for first, settled in _unsettled(seconds, path, fresh, pace, float(np.median(stray))):
        doubt[first:settled], stray[first:settled] = SURE, abs(path[first:settled] - path[settled])
        corner[max(first - 1, 0) : settled + 2] = 0.0
    rows = FixInputs(dt, steps.real, steps.imag, fresh * 1.0, accuracy, stray, corner, zeros + pace, zeros, zeros)
    return anchors, Leg(y, rows, doubt)


def _is_trip(seconds: np.ndarray, path: np.ndarray, fresh: np.ndarray, pace: float) -> np.ndarray:
    """Flags for fixes so long from their neighbours that the vehicle may well have gone there and back."""
    dt, joined = np.diff(seconds), ~fresh[1:]
    easy = np.pad(~joined | (abs(np.diff(path)) <= max(FLIGHT, 3 * pace) * dt), 1, constant_values=True)
    long, short = (np.pad(joined & flags, 1) for flags in (dt >= SPARSE, dt < SPARSE))
    return (easy[:-1] | easy[1:]) & (long[:-1] | long[1:]) & ~(short[:-1] | short[1:])  # type: ignore[no-any-return]


def _unsettled(seconds: np.ndarray, path: np.ndarray, fresh: np.ndarray, pace: float,
               scatter: float) -> Iterator[tuple[int, int]]:  # fmt: skip
    """Runs of fixes after a silence that end in a leap, as a waking receiver gives before it has found itself.

    With no fix shortly before them, the filter could take them for a burst of speed.
    """
    dt, metres, last = np.maximum(np.diff(seconds), SHORTEST_STEP), abs(np.diff(path)), segment_ends(fresh)[1]
    slept = dt > np.maximum(_SLEEP_SECONDS, _GAP_STEPS * usual_intervals(np.diff(seconds)))
    for first in np.flatnonzero((fresh | np.append(False, slept)) & (last - np.arange(len(path)) >= 2 * _SETTLING)):
        early, later = slice(first, first + _SETTLING), slice(first + _SETTLING, first + 2 * _SETTLING)
        speed = max(pace, np.median(metres[later] / dt[later]))
        reach = 3 * speed * dt[early] + _HARD_BRAKING * dt[early] ** 2 / 2 + 6 * scatter
        if (leaps := np.flatnonzero(metres[early] > reach)).size:
            settled = first + leaps[-1] + 1
            # If the first fix is near where the track settles, it is only those between that are wild.
            if abs(path[first] - path[settled]) > reach[: leaps[-1] + 1].max() + speed * dt[first:settled].sum():
                yield int(first), int(settled)


def _jumps(seconds: np.ndarray, steps: np.ndarray, fresh: np.ndarray) -> np.ndarray:
    """Flags for where the track goes on from a far place, at a speed that dwarfs all those around it."""
    rows, (first, last) = np.arange(len(steps)), segment_ends(fresh)
    dt = np.maximum(np.diff(seconds, prepend=seconds[0]), SHORTEST_STEP)
    speeds = np.pad(abs(steps) / dt, 3)
    around = np.max([speeds[k : k + len(steps)] for k in (0, 1, 2, 4, 5, 6)], axis=0)
    far = abs(steps) > max(_JUMP_METRES, _JUMP_RATIO * np.median(abs(steps)))
    far &= (dt < SPARSE) | (abs(steps) > FLIGHT * dt)
    return far & (speeds[3:-3] > _JUMP_RATIO * around) & (rows - first > 2) & (last - rows > 1)  # type: ignore[no-any-return]


def _strays(seconds: np.ndarray, path: np.ndarray, fresh: np.ndarray) -> np.ndarray:
    """How far each fix lies from the line through its neighbours: at a segment's end, the two on one side."""
    rows, (first, last) = np.arange(len(path)), segment_ends(fresh)
    a = np.clip(np.where(rows == first, rows + 2, rows - 1), first, last)
    b = np.clip(np.where(rows == last, rows - 2, rows + 1), first, last)
    span = seconds[b] - seconds[a]
    share = np.clip(np.divide(seconds - seconds[a], span, out=np.zeros(len(path)), where=span != 0), -3, 4)
    return np.abs(path[a] + share * (path[b] - path[a]) - path)  # type: ignore[no-any-return]
