"""Whether a log's times and positions can be one vehicle's journey."""

from __future__ import annotations

import numpy as np
import pandas as pd

from smc.errors import DataError

_FEWEST_SHARING = 5  # fixes with one time; fewer may come from several receivers
_GROUP = (
    "If the file holds several vehicles, name the column that tells them apart with --group; if not, give --group none."
)


def _metres(frame: pd.DataFrame, lag: int) -> np.ndarray:
    """Roughly, from each fix to the one `lag` later."""
    latitude, longitude = np.radians(frame[["latitude", "longitude"]].to_numpy().T)
    east = (longitude[lag:] - longitude[:-lag] + np.pi) % (2 * np.pi) - np.pi
    return 6.371e6 * np.hypot(latitude[lag:] - latitude[:-lag], east * np.cos(latitude[lag:]))  # type: ignore[no-any-return]


def check_one_vehicle(frame: pd.DataFrame, seconds: np.ndarray, *, vouched: bool) -> None:
    """Refuse times that put one vehicle in many places at once. With `vouched`, the user says it is one."""
    metres, span = _metres(frame, 1), seconds[-1] - seconds[0]
    if span == 0 or (span < 1 and metres.sum() > 1000):
        raise DataError(
            f"All {len(frame):,} fixes have times within one second of {frame['time'].iloc[0]}, though they cover "
            f"{metres.sum():,.0f} m, so the times cannot be real. Export it again with the recorded times."
        )
    if vouched:
        return
    if (clashes := np.sum((np.diff(seconds) == 0) & (metres > 1000))) > max(2, 0.2 * len(frame)):
        raise DataError(f"{clashes:,} fixes lie over a kilometre from another with the same time. {_GROUP}")
    if (n := len(frame) - 8) > 10:
        soon = np.min([_metres(frame, lag)[:n] for lag in range(2, 9)], axis=0)
        leaps = np.sum(metres[:n] > np.maximum(20 * soon, np.maximum(200, 50 * np.diff(seconds)[:n])))
        if leaps > 0.5 * n:
            raise DataError(f"The position leaps far away and back {leaps:,} times in {len(frame):,} fixes. {_GROUP}")


def spread_cut_times(frame: pd.DataFrame, seconds: np.ndarray, notes: list[str]) -> None:
    """Where times were cut to the minute, as by a spreadsheet, or to the second, space their fixes evenly."""
    stamps, first, run, counts = np.unique(seconds, return_index=True, return_inverse=True, return_counts=True)
    if len(stamps) < 2 or (unit := np.median(np.diff(stamps))) not in (1, 60) or (stamps % unit).any():
        return
    if (usual := np.median(counts[1:-1]) if len(counts) > 2 else counts.max()) < _FEWEST_SHARING:
        return
    steps = unit / np.maximum(counts, usual)
    shift = (np.arange(len(seconds)) - first[run]) * steps[run]
    shift[run == 0] += unit - counts[0] * steps[0]  # a log starts part of the way through its first minute
    frame["time"] += pd.to_timedelta(shift, "s").round("us") if frame["time"].dtype.kind == "M" else shift
    word = "minute" if unit == 60 else "second"
    notes.append(f"About {usual:.0f} fixes share each whole {word}, so they were spaced evenly within it.")
