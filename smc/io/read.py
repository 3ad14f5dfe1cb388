"""Reading a whole file or DataFrame: as a record for a filter, or as GPS fixes."""

from __future__ import annotations

import contextlib
import itertools
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from smc.data import Data
from smc.errors import DataError, DataWarning, counted
from smc.io.gps.fixes import HELD_STEP, FixReader, Repeats
from smc.io.gps.journeys import check_one_vehicle, seconds_of, spread_cut_times, without_placeholders
from smc.io.opening import Opened, Source, open_source
from smc.io.options import ReadOptions, flag
from smc.io.records import FileError, Fix, LineError, Problem, Row, Time, quote
from smc.io.table import sources
from smc.io.table.carried import other_columns
from smc.io.table.rows import RowReader, is_blank
from smc.io.table.sheet import Cells, Sheet
from smc.timeline.clock import is_late

__all__ = ["Fixes", "Table", "read_fixes", "read_table"]

_Item = TypeVar("_Item", Row, Fix)
_DROPPED = {"no time": "without a time", "no position": "without a valid position", "bad": "that cannot be read"}


@dataclass(frozen=True, eq=False)
class Table:
    """A record, the columns that its `y`, `u` and `truth` came from (without "true_"), and what was done to it."""

    data: Data
    observed: list[str]
    inputs: list[str]
    truth: list[str]
    notes: list[str]


@dataclass(frozen=True, eq=False)
class Fixes:
    """GPS fixes in time order, and what was done to them.

    `frame` has `time` (UTC datetimes, or seconds), `latitude` and `longitude`; then, where the source has them,
    `accuracy` and `elevation` in metres, `group`, and `segment`. `group_name` names the groups' column.
    `others` has the source's other columns, for the same rows; it is None for NMEA.
    """

    frame: pd.DataFrame
    notes: list[str]
    group_name: str | None = None
    others: pd.DataFrame | None = None


def read_table(
    source: Source, options: ReadOptions | None = None, *, size: int | None = None, warn: bool = True
) -> Table:
    """Read a file or a DataFrame as a record for a filter.

    `size`, the number of values that the model observes, lets that many numeric columns be taken without `observe`.
    With `warn`, each note is also a `DataWarning`. A GPS log gives latitude and longitude.
    """
    options, notes = options or ReadOptions(), list[str]()
    with _naming(source):
        opened = open_source(source, options, notes)
        if opened.sheet is None or opened.is_gps:
            frame = _fixes(opened, options, notes).frame
            opened = Opened(sources.frame_sheet(frame if options.observe else frame.iloc[:, :3]))
            size = 2
        name = Path(source).stem if isinstance(source, str | os.PathLike) else None
        table = _table(opened, options, size, notes, name)
    _warn(notes, warn)
    return table


def read_fixes(source: Source, options: ReadOptions | None = None, *, warn: bool = True) -> Fixes:
    """Read GPS fixes from a log, a table or a DataFrame; the content tells the format.

    Fixes without a time or a position are dropped, repeats are merged and the rest are sorted, each with a note. With
    `warn`, each note is also a `DataWarning`.
    """
    options, notes = options or ReadOptions(), list[str]()
    with _naming(source):
        fixes = _fixes(open_source(source, options, notes), options, notes)
    _warn(notes, warn)
    return fixes


def _table(opened: Opened, options: ReadOptions, size: int | None, notes: list[str], name: str | None) -> Table:
    sheet = _with_rows(opened.sheet)
    reader = RowReader(sheet, options, size)
    notes += reader.notes
    rows, problems = _read_rows(sheet, reader, skip_blank=reader.clock is not None)
    # Dropping a row would shift a series or lose an input, so anything but a missing time stops the reading.
    for problem in sorted(item for item in (*opened.items, *problems) if isinstance(item, Problem)):
        if problem.kind != "no time":
            raise DataError(f"On {sheet.place} {problem.line}, {problem.message}.")
    _note_dropped(problems, len(rows), sheet.place, notes)
    times = None
    if reader.clock:
        rows = _in_time_order(rows, notes)
        times = _time_array([row.time for row in rows])  # type: ignore[misc]
    _, y, _, u, sensors, groups, truth, _ = zip(*rows, strict=True)
    _note_similar(sensors, notes)
    data = Data(
        _stack(y),
        times,
        _stack(u) if reader.inputs else None,
        None if reader.sensor is None else list(sensors),
        _stack(truth) if reader.truth else None,
        groups=None if reader.group is None else np.array(groups, dtype=object),
        name=name,
    )
    observed, inputs = ([sheet.names[k] for k in ks] for ks in (reader.observed, reader.inputs))
    return Table(data, observed, inputs, list(reader.truth_names), notes)


def _fixes(opened: Opened, options: ReadOptions, notes: list[str]) -> Fixes:
    fixes = [item for item in opened.items if isinstance(item, Fix)]
    problems = [item for item in opened.items if isinstance(item, Problem)]
    reader = None if opened.sheet is None else FixReader(_with_rows(opened.sheet), opened.settled(options))
    if reader is not None:
        notes += reader.notes
        fixes, more = _read_rows(reader.sheet, reader, skip_blank=True)
        problems += more
    elif options.group not in (None, "none"):
        raise DataError(f"NMEA has no columns to group by. Leave out {flag('group')}.")
    _note_dropped(problems, len(fixes), reader.sheet.place if reader else "line", notes)
    frame = _as_frame(_merge_repeats(_in_time_order(fixes, notes), notes, may_be_held=not opened.is_gps), notes)
    seconds = seconds_of(frame["time"])
    if len(frame) > 2 and ("group" not in frame or frame["group"].nunique() == 1):
        hints = reader.doubts if reader else []
        check_one_vehicle(frame, seconds, vouched=options.group is not None, hints=hints)
    frame = spread_cut_times(frame, seconds, notes)
    lines = frame.pop("line").tolist()
    return Fixes(frame, notes) if reader is None else _with_others(frame, lines, reader, opened, options, notes)


def _as_frame(fixes: list[Fix], notes: list[str]) -> pd.DataFrame:
    lines, times, *columns = zip(*fixes, strict=True)
    frame = pd.DataFrame(dict(zip(Fix._fields[2:], columns, strict=True)))
    frame["elevation"] = without_placeholders(frame["elevation"], notes)
    moments = _time_array(times)
    frame.insert(0, "time", pd.DatetimeIndex(moments, tz="UTC") if moments.dtype.kind == "M" else moments)
    return frame.dropna(axis=1, how="all").assign(line=lines)


def _with_others(frame: pd.DataFrame, lines: list[int], reader: FixReader, opened: Opened, options: ReadOptions,
                 notes: list[str]) -> Fixes:  # fmt: skip
    """The fixes, with what else their `lines` hold."""
    sheet, group_name = reader.sheet, None
    others = other_columns(sheet, reader.used, lines, options)
    if reader.group is not None:
        group_name = sheet.names[reader.group]
        if sheet.frame is not None and (own := sheet.frame.iloc[:, reader.group]).dtype.kind in "iu":
            frame["group"] = frame["group"].map({str(value): value for value in own.unique()})
        if options.group is None and (count := frame["group"].nunique()) > 1:
            notes.append(
                f"Found {count:,} tracks by the column {quote(group_name)}. To choose otherwise, give {flag('group')}."
            )
    if opened.fixed_roles and "segment" in others:
        frame["segment"] = others.pop("segment").astype(str)
        frame["segment"] = _joined_segments(frame)
    if opened.fixed_roles and "track" in others and others["track"].nunique() == 1:
        del others["track"]
    return Fixes(frame, notes, group_name, others)


def _with_rows(sheet: Sheet | None) -> Sheet:
    if sheet is None or not sheet.rows or not sheet.names:
        raise DataError("It has no rows of data.")
    return sheet


def _read_rows(
    sheet: Sheet, read: Callable[[int, Cells], _Item], *, skip_blank: bool
) -> tuple[list[_Item], list[Problem]]:
    items, problems = [], []
    for line, cells in sheet.rows:
        try:
            items.append(read(line, cells))
        except LineError as error:
            if not skip_blank or "".join(cells).strip():
                problems.append(error.at(line))
    return items, problems


def _note_dropped(problems: list[Problem], n_kept: int, place: str, notes: list[str]) -> None:
    if not n_kept:
        cause = f": on {place} {problems[0].line}, {problems[0].message}" if problems else ""
        raise DataError(f"No {place} has both a time and data that can be used{cause}.")
    for kind, what in _DROPPED.items():
        if some := [problem for problem in problems if problem.kind == kind]:
            first = f"{'first ' * (len(some) > 1)}on {place} {some[0].line}: {some[0].message}"
            notes.append(f"Dropped {counted(len(some), place)} {what} ({first}).")


def _in_time_order(items: list[_Item], notes: list[str]) -> list[_Item]:
    last: dict[str | None, Time | None] = {}
    late = 0
    for item in items:
        late += is_late(last.get(item.group, item.time), item.time)  # type: ignore[arg-type]
        last[item.group] = item.time
    if late:
        notes.append(f"Sorted the rows by time: {counted(late, 'row')} came earlier than the one before.")
    return sorted(items, key=lambda item: item.time)  # type: ignore[arg-type, return-value]


def _merge_repeats(fixes: list[Fix], notes: list[str], *, may_be_held: bool) -> list[Fix]:
    kept = list(itertools.filterfalse(Repeats(HELD_STEP), fixes)) if may_be_held else fixes
    # Held fixes fill most of a file. A few quick repeats are only a fast receiver at rest.
    if not may_be_held or len(fixes) > len(kept) > 0.55 * len(fixes):
        kept = list(itertools.filterfalse(Repeats(0.0), fixes))
    if merged := len(fixes) - len(kept):
        notes.append(f"Merged {counted(merged, 'row')} that only repeated the fix before, leaving {len(kept):,}.")
    return kept


def _joined_segments(frame: pd.DataFrame) -> pd.Series:
    """Segments numbered in time order within each group. Those that overlap in time, as copies do, become one."""
    groups = frame["group"] if "group" in frame else np.zeros(len(frame))
    position = pd.Series(np.arange(len(frame)))
    ends = position.groupby(frame["segment"]).transform("max")
    return (ends.groupby(groups).cummax().groupby(groups).shift() < position).groupby(groups).cumsum()


def _note_similar(sensors: Sequence[Any], notes: list[str]) -> None:
    """A model compares names exactly, so "GPS" and "gps" are two sensors."""
    spellings: dict[str, list[str]] = {}
    for name in dict.fromkeys(sensor for sensor in sensors if isinstance(sensor, str)):
        spellings.setdefault(name.casefold().rstrip("."), []).append(quote(name))
    if alike := next((names for names in spellings.values() if len(names) > 1), None):
        notes.append(f"The sensors {' and '.join(alike)} count as different ones. If they are one, spell it one way.")


def _time_array(times: Sequence[Time]) -> np.ndarray:
    if isinstance(times[0], datetime):
        return pd.DatetimeIndex(list(times)).tz_convert(None).to_numpy("datetime64[us]")
    return np.array(times, dtype=float)


def _stack(values: Sequence[Any]) -> Any:
    """An array where the rows have one size; else a list, with None for a missing row."""
    try:
        return np.array(values, dtype=float)
    except ValueError:
        return [None if is_blank(value) else value for value in values]


@contextlib.contextmanager
def _naming(source: Source) -> Iterator[None]:
    """Put the file's name before any complaint about it."""
    try:
        yield
    except (DataError, LineError) as error:
        cause = error if isinstance(error, DataError) else DataError(f"{str(error)[:1].upper()}{str(error)[1:]}.")
        if isinstance(source, str | os.PathLike):
            raise FileError(source, cause) from None
        raise cause from None


def _warn(notes: list[str], warn: bool) -> None:
    for note in notes if warn else ():
        warnings.warn(note, DataWarning, stacklevel=3)
