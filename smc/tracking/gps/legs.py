"""Fixes as the model takes them."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from smc.tracking.gps.chart import Anchor, segment_ends, unroll
from smc.tracking.gps.model import FixInputs

SHORTEST_STEP = 1e-3  # seconds; fixes at one instant count as this far apart
_GAP_SECONDS, _GAP_STEPS = 600.0, 10.0  # a gap is longer than both
_JUMP_METRES, _JUMP_RATIO = 1000.0, 30.0


class Leg(NamedTuple):
    """`y`, complex and `(T,)`, holds each fix as seen from its row's reference point. `rows` holds columns."""

    y: np.ndarray
    rows: FixInputs

    @property
    def observations(self) -> np.ndarray:
        return np.column_stack([self.y.real, self.y.imag])

    def part(self, picked: np.ndarray) -> Leg:
        """Some of the rows. The track starts afresh wherever rows were passed over."""
        rows = FixInputs(*(column[picked] for column in self.rows))
        fresh = np.maximum(rows.fresh, np.diff(picked, prepend=-2) > 1)
        return Leg(self.y[picked], rows._replace(fresh=fresh, x=rows.x * (1 - fresh), y=rows.y * (1 - fresh)))

    def turned(self, axes: np.ndarray, aligned: np.ndarray) -> Leg:
        """The same fixes, with each row's x axis along the unit vector in `axes`."""
        steps, turn = (self.rows.x + 1j * self.rows.y) / axes, np.angle(axes / np.roll(axes, 1))
        return Leg(self.y / axes, self.rows._replace(x=steps.real, y=steps.imag, turn=turn, aligned=aligned))


def is_gap(dt: Any, usual: Any) -> Any:
    """Whether so long a silence, where fixes usually come `usual` seconds apart, ends a segment."""
    return dt > np.maximum(_GAP_SECONDS, _GAP_STEPS * usual)


def segment_starts(seconds: np.ndarray) -> np.ndarray:
    """Flags for the first fix and each one after a gap. A logger may change its rate, so gaps are judged locally."""
    from scipy.ndimage import median_filter

    dt = np.diff(seconds)
    usual = np.zeros(len(dt))
    if np.count_nonzero(dt) > 1:
        usual[dt > 0] = median_filter(dt[dt > 0], 15, mode="reflect")
    return np.append(True, is_gap(dt, usual))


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
    stray = np.maximum(_strays(seconds, np.cumsum(steps) + y, fresh), abs(y))
    timed = ~fresh & (dt > SHORTEST_STEP)
    pace = 1.0 + (np.quantile(abs(steps[timed]) / dt[timed], 0.95) if timed.any() else 10.0)
    corner = np.where(np.append(fresh[1:], True), 0.0, stray)  # no later fix can bear out a swerve at the last
    rows = FixInputs(dt, steps.real, steps.imag, fresh * 1.0, accuracy, stray, corner, zeros + pace, zeros, zeros)
    return anchors, Leg(y, rows)


def _jumps(seconds: np.ndarray, steps: np.ndarray, fresh: np.ndarray) -> np.ndarray:
    """Flags for where the track goes on from a far place, at a speed that dwarfs all those around it."""
    rows, (first, last) = np.arange(len(steps)), segment_ends(fresh)
    speeds = np.pad(abs(steps) / np.maximum(np.diff(seconds, prepend=seconds[0]), SHORTEST_STEP), 3)
    around = np.max([speeds[k : k + len(steps)] for k in (0, 1, 2, 4, 5, 6)], axis=0)
    far = abs(steps) > max(_JUMP_METRES, _JUMP_RATIO * np.median(abs(steps)))
    return far & (speeds[3:-3] > _JUMP_RATIO * around) & (rows - first > 2) & (last - rows > 1)  # type: ignore[no-any-return]


def _strays(seconds: np.ndarray, path: np.ndarray, fresh: np.ndarray) -> np.ndarray:
    """How far each fix lies from the line through its neighbours: at a segment's end, the two on one side."""
    rows, (first, last) = np.arange(len(path)), segment_ends(fresh)
    a = np.clip(np.where(rows == first, rows + 2, rows - 1), first, last)
    b = np.clip(np.where(rows == last, rows - 2, rows + 1), first, last)
    span = seconds[b] - seconds[a]
    share = np.clip(np.divide(seconds - seconds[a], span, out=np.zeros(len(path)), where=span != 0), -3, 4)
    return np.abs(path[a] + share * (path[b] - path[a]) - path)  # type: ignore[no-any-return]
