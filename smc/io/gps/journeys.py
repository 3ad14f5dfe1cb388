"""Whether a log's times and positions can be one vehicle's journey."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from smc.errors import DataError, counted
from smc.io.options import flag

if TYPE_CHECKING:
    import pandas as pd

_MOST_RECEIVERS = 4  # that one vehicle may carry
_CLIFF = 100.0  # metres


def seconds_of(times: pd.Series) -> np.ndarray:
    """A column of datetimes as Unix seconds, or of numbers as it is."""
    if times.dtype.kind != "M":
        return times.to_numpy(float)
    return (times.dt.tz_convert(None) if times.dt.tz else times).to_numpy("datetime64[us]").astype(np.int64) / 1e6


def metres_between(starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Roughly, between latitudes and longitudes `(n, 2)`: metres east + 1j * metres north."""
    north, east = np.radians(ends - starts).T
    east = ((east + np.pi) % (2 * np.pi) - np.pi) * np.cos(np.radians(ends[:, 0]))
    return 6.371e6 * (east + 1j * north)  # type: ignore[no-any-return]


def _steps(frame: pd.DataFrame, lag: int = 1) -> np.ndarray:
    """From each fix to the one `lag` later."""
    places = frame[["latitude", "longitude"]].to_numpy()
    return metres_between(places[:-lag], places[lag:])


def check_one_vehicle(frame: pd.DataFrame, seconds: np.ndarray, *, vouched: bool, hints: list[str]) -> None:
    """Refuse times that put one vehicle in many places at once. With `vouched`, the user says it is one.

    `hints` are the reader's notes on columns that may tell vehicles apart.
    """
    metres, span = abs(_steps(frame)), seconds[-1] - seconds[0]
    if span == 0 or (span < 1 and metres.sum() > 1000):
        raise DataError(
            f"All {len(frame):,} fixes have times within one second of {frame['time'].iloc[0]}, though they cover "
            f"{metres.sum():,.0f} m, so the times cannot be real. Export it again with the recorded times."
        )
    if vouched:
        return
    mend = f"If it holds several vehicles, name their column with {flag('group')}; if only one, give that as none."
    mend = " ".join([mend, *hints])
    if "accuracy" in frame:  # a poor fix may lie far from a good one
        accuracy = frame["accuracy"].fillna(0.0).to_numpy()
        metres = metres - 2 * (accuracy[:-1] + accuracy[1:])
    if (clashes := np.sum((np.diff(seconds) == 0) & (metres > 1000))) > max(2, 0.2 * len(frame)):
        raise DataError(f"{clashes:,} fixes lie over a kilometre from another with the same time. {mend}")
    if (n := len(frame) - 8) > 10:
        soon = np.min([abs(_steps(frame, lag))[:n] for lag in range(2, 9)], axis=0)
        leaps = np.sum(metres[:n] > np.maximum(20 * soon, np.maximum(200, 50 * np.diff(seconds)[:n])))
        if leaps > 0.5 * n:
            raise DataError(f"The position leaps far away and back {leaps:,} times in {len(frame):,} fixes. {mend}")


def without_placeholders(elevation: pd.Series, notes: list[str]) -> pd.Series:
    """Devices write 0 until they know their height, which shows where no other height is near it."""
    zero = elevation == 0
    if not zero.any() or not elevation[~zero].abs().min() > _CLIFF:
        return elevation
    notes.append(f"Took the elevation 0 as unknown in {counted(int(zero.sum()), 'fix')}, since no other is near it.")
    return elevation.mask(zero)


def spread_cut_times(frame: pd.DataFrame, seconds: np.ndarray, notes: list[str]) -> pd.DataFrame:
    """Where a vehicle's times were cut to the second, or to the minute as by a spreadsheet, space its fixes evenly."""
    shifts, note = np.zeros(len(frame)), None
    for rows in frame.groupby("group").indices.values() if "group" in frame else [np.arange(len(frame))]:
        stamps, first, run, counts = np.unique(seconds[rows], True, True, True)
        if len(stamps) < 2 or (unit := np.median(np.diff(stamps))) not in (1, 60) or (stamps % unit).any():
            continue
        usual = np.median(counts[1:-1]) if len(counts) > 2 else counts.max()
        if usual < 1.5 or (usual <= _MOST_RECEIVERS and _may_be_simultaneous(frame.iloc[rows], run)):
            continue
        steps = unit / np.maximum(counts, usual)
        shifts[rows] = (np.arange(len(rows)) - first[run]) * steps[run]
        shifts[rows[run == 0]] += unit - counts[0] * steps[0]  # a log starts part of the way through its first minute
        note = f"About {usual:.0f} fixes share each whole {'minute' if unit == 60 else 'second'}"
    if note is None:
        return frame
    notes.append(f"{note}, so they were spaced evenly within it.")
    times = frame["time"] + ((shifts * 1e6).round().astype("m8[us]") if frame["time"].dtype.kind == "M" else shifts)
    return frame.assign(time=times).sort_values("time", kind="stable", ignore_index=True)


def _may_be_simultaneous(frame: pd.DataFrame, run: np.ndarray) -> bool:
    """Whether fixes with one time (one value of `run`) may come from several receivers at once.

    If the times were only cut, the vehicle gets as far along its course between such fixes as between any others.
    """
    steps = _steps(frame)
    path = np.append(0, np.cumsum(steps))
    centres = (np.bincount(run, path.real) + 1j * np.bincount(run, path.imag)) / np.bincount(run)
    inner = np.flatnonzero((run[:-1] > 0) & (run[:-1] < len(centres) - 2))
    course = np.angle(centres[run[inner] + 2] - centres[run[inner] - 1])  # from other fixes than the step's own
    progress, shared = (steps[inner] * np.exp(-1j * course)).real, np.diff(run)[inner] == 0
    within, across = progress[shared], progress[~shared]
    if min(len(within), len(across)) < 2:
        return True
    error = np.sqrt(within.var() / len(within) + across.var() / len(across))
    return bool(abs(across.mean() - within.mean()) > max(3 * error, abs(progress.mean())))
