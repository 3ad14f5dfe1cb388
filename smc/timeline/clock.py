"""What a time is, which may follow which, and how times of day run on over midnight.

Filters keep a `Stamp`: a float, or for a date an int of nanoseconds since 1970, so that `dt` is exact. Readers and
trackers hand out a `Time`: a float, or a datetime in UTC.
"""

from __future__ import annotations

import datetime
import math
import numbers
import re
from typing import Any, NamedTuple

import numpy as np

from smc.errors import DataError, TimeOrderError, at_step

Stamp = float | int
Time = float | datetime.datetime

EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
_MICROSECOND = datetime.timedelta(microseconds=1)
DAY = 86400.0  # seconds
_SECOND = 10**9
# A zone's name after its offset says nothing more. Go prints both, and sometimes its monotonic clock too.
ZONE_NAME = r"\s+(?:[A-Za-z][\w/+-]*|[+-]\d{2,4})(?:\s+m=\S+)?(?=(?:\s+\d{4})?\s*$)"
_NAMED_OFFSET = re.compile(rf"(?<=:\d\d)([.,]\d+)?\s*([+-]\d\d(?::?\d\d)?)(?:{ZONE_NAME}|\s*\[.*\]|\s*\(.*\))")


class Position(NamedTuple):
    """The latest row: its number and time. With `dated`, the stamp is in nanoseconds since 1970, UTC."""

    index: int  # type: ignore[assignment]
    stamp: Any
    dated: bool


START = Position(-1, -1.0, False)


class Midnights:
    """Counts the midnights that pass in a sequence of times of day."""

    def __init__(self) -> None:
        self._days = 0
        self._last = 0.0

    def elapsed(self, of_day: float) -> float:
        """Seconds since the first midnight. A leap back of over 12 hours is the next day; a lesser one, a late row."""
        if of_day < self._last - DAY / 2:
            self._days += 1
        elif self._days and of_day > self._last + DAY - 3600:  # a late row from just before midnight
            self._days -= 1
        self._last = of_day
        return of_day + self._days * DAY


def shown(stamp: Any, dated: bool) -> Any:
    """A stamp as users see it: a float, or a `datetime64`."""
    if not dated:
        return stamp
    return np.datetime64(stamp, "ns") if abs(stamp) < 2**63 else np.datetime64(stamp // 1000, "us")


def seconds(stamps: Any) -> Any:
    """Nanoseconds as seconds, rounded alike for one integer and for an array."""
    return stamps // _SECOND + stamps % _SECOND / _SECOND


def read_time(time: Any) -> tuple[Any, bool]:
    """A number, a duration or a date, as a stamp. Dates without a zone count as UTC."""
    if isinstance(time, datetime.timedelta | np.timedelta64):
        time = time.total_seconds() if isinstance(time, datetime.timedelta) else time / np.timedelta64(1, "s")
    if isinstance(time, numbers.Real) and math.isfinite(time):
        return float(time), False
    try:
        if isinstance(time, np.datetime64) and not np.isnat(time):
            whole = time.astype("datetime64[s]")
            return int(whole.astype(np.int64)) * _SECOND + round((time - whole) / np.timedelta64(1, "ns")), True
        date = time
        if isinstance(time, str) and "-" in time:
            date = datetime.datetime.fromisoformat(_NAMED_OFFSET.sub(r"\1\2", time))
        if type(date) is datetime.date:
            date = datetime.datetime.combine(date, datetime.time())
        elapsed = (date if date.tzinfo else date.replace(tzinfo=datetime.UTC)) - EPOCH
        return int(elapsed // _MICROSECOND) * 1000 + getattr(date, "nanosecond", 0), True
    except (AttributeError, TypeError, ValueError, OverflowError):
        raise DataError(f"the time {time!r} is not a finite number or a date") from None


def as_time(time: object) -> Time:
    """Whatever `read_time` reads, as a float or a datetime in UTC."""
    stamp, dated = read_time(time)
    return EPOCH + stamp // 1000 * _MICROSECOND if dated else stamp  # type: ignore[no-any-return]


def to_seconds(time: Time) -> float:
    """Since 1970, for a datetime."""
    return time.timestamp() if isinstance(time, datetime.datetime) else time


def advance(last: Position, time: Any) -> tuple[Position, float, float]:
    """The position of the row after `last`, with its `step.time` and `step.dt`."""
    index, before, dated = last
    if time is None:
        stamp = before + (_SECOND if dated else 1.0)
    else:
        stamp, dated = (time, False) if type(time) is float and math.isfinite(time) else read_time(time)
        if index >= 0 and (dated != last.dated or stamp < before):
            check_order(before, stamp)
    dt = stamp - before if index >= 0 else 0.0
    position = tuple.__new__(Position, (index + 1, stamp, dated))
    return (position, seconds(stamp), dt / _SECOND) if dated else (position, stamp, dt)


def is_late(before: Stamp | Time, now: Stamp | Time) -> bool:
    """Whether `now` is earlier than `before`, which is of the same kind. An equal time is in order."""
    return now < before  # type: ignore[operator]


def check_order(before: Stamp | Time, now: Stamp | Time) -> None:
    """Raise `TimeOrderError` unless `now` may follow `before`."""
    if isinstance(before, float) != isinstance(now, float):
        raise TimeOrderError(
            f"the time is {_text(now)} but the one before was {_text(before)}; use numbers or dates, not both"
        )
    if is_late(before, now):
        error = TimeOrderError(
            f"the time {_text(now)} is earlier than the one before, {_text(before)}; put the rows in time order"
        )
        error.late = True
        raise error


def _text(time: Stamp | Time) -> str:
    return str(shown(time, True)).replace("T", " ").removesuffix(".000000000") if isinstance(time, int) else str(time)


def advance_many(last: Position, times: Any, count: int) -> tuple[np.ndarray, bool, np.ndarray]:
    """The stamps of the next `count` rows, whether they are dates, and each row's `dt`."""
    if times is None:
        stamps, dated = last.stamp + np.arange(1, count + 1) * (_SECOND if last.dated else 1.0), last.dated
    else:
        stamps, dated = _read_times(times, last.index + 1)
    if not count:
        return stamps, dated, np.zeros(0)
    gaps = np.zeros(count)
    gaps[1:] = np.diff(stamps)
    for k in [*([0] if last.index >= 0 else []), *np.flatnonzero(gaps < 0)[:1]]:
        try:
            check_order(stamps.item(k - 1) if k else last.stamp, stamps.item(k))
        except DataError as error:
            raise at_step(error, last.index + 1 + k) from None
    gaps[0] = stamps.item(0) - last.stamp if last.index >= 0 else 0.0
    return stamps, dated, gaps / _SECOND if dated else gaps


def is_periods(times: object) -> bool:
    """Whether these are pandas periods, which count as the numbers of their periods since 1970."""
    return hasattr(getattr(times, "dtype", None), "freq")


def _read_times(times: Any, first: int) -> tuple[np.ndarray, bool]:
    if getattr(getattr(times, "dtype", None), "tz", None) is not None:
        times = getattr(times, "dt", times).tz_convert(None)
    if is_periods(times):
        times = np.where(times.isna(), np.nan, getattr(times, "array", times).asi8)
    array = np.asarray(times)
    array = array[:, 0] if array.shape[1:] == (1,) else array
    if array.ndim == 1 and array.dtype.kind in "iuf" and np.isfinite(array).all():
        return array.astype(float), False
    if array.ndim == 1 and array.dtype.kind == "M" and (abs(array.astype("datetime64[Y]").astype(float)) < 140).all():
        return array.astype("datetime64[ns]").view(np.int64), True
    stamps: list[tuple[Any, bool]] = []
    try:
        for time in array if array.dtype.kind in "mM" else array.tolist():
            stamp = read_time(time)
            if stamps and stamp[1] != stamps[-1][1]:
                check_order(stamps[-1][0], stamp[0])
            stamps.append(stamp)
    except DataError as error:
        raise at_step(error, first + len(stamps)) from None
    dated = bool(stamps) and stamps[0][1]
    return np.array([stamp for stamp, _ in stamps], object if dated else float), dated
