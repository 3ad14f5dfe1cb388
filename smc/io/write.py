"""Writing results: tables as CSV, and tracks as CSV, GPX or GeoJSON."""

from __future__ import annotations

import contextlib
import csv
import io
import math
import os
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import numpy as np

from smc.errors import ArgumentError, DataError
from smc.io.atomic import atomic_write
from smc.timeline.clock import is_periods, read_time, shown

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["CsvStream", "track_format", "write_csv", "write_track"]

Target = str | os.PathLike[str] | IO[str]
_FORMATS = {".csv": "csv", ".txt": "csv", "": "csv", ".gpx": "gpx", ".geojson": "geojson", ".json": "geojson"}
_CHUNK = 20_000  # rows turned into text at a time


def write_csv(frame: pd.DataFrame, target: Target) -> None:
    """Write a DataFrame's columns, not its index, to a path (atomically) or an open text file.

    Numbers keep every digit, times are ISO 8601 in UTC, and what is missing is left empty.
    """
    columns = [frame.iloc[:, k] for k in range(frame.shape[1])]
    columns_or_times = [iso_times(column) if column.dtype.kind == "M" else column.array for column in columns]
    with _opened(target) as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(_text(str(name)) for name in frame.columns)
        for start in range(0, len(frame), _CHUNK):
            chunk = (_cells(column[start : start + _CHUNK]) for column in columns_or_times)
            writer.writerows(zip(*chunk, strict=True))


def write_track(frame: pd.DataFrame, target: Target, format: str | None = None) -> None:
    """Write a track: `time`, `latitude` and `longitude`, then any other columns.

    `format` is "csv", "gpx" or "geojson", by default from the path's suffix. Each value of a `group` column becomes
    a track of its own, and a line is broken where a `segment` column changes.
    """
    from smc.io.gps import geo

    writers = {"csv": write_csv, "gpx": geo.write_gpx, "geojson": geo.write_geojson}
    if format is None:
        format = track_format(target) if isinstance(target, str | os.PathLike) else "csv"
    if format not in writers:
        raise ArgumentError(f"format must be 'csv', 'gpx' or 'geojson'; got {format!r}.")
    if missing := [name for name in ("time", "latitude", "longitude") if name not in frame]:
        raise ArgumentError(f"A track needs the columns time, latitude and longitude; this lacks {', '.join(missing)}.")
    if format == "gpx" and frame["time"].dtype.kind not in "Miuf":
        frame = frame.assign(time=_checked_times(frame["time"]))
    if frame["time"].dtype.kind == "M":
        frame = frame.assign(time=iso_times(frame["time"]))
    with _opened(target) as file:
        writers[format](frame, file)


def track_format(path: str | os.PathLike[str]) -> str:
    """The format that a path's suffix asks for. Call it early, to refuse a wrong suffix before the work."""
    suffix = Path(path).suffix.lower()
    if suffix not in _FORMATS:
        raise ArgumentError(f"Cannot write a track as {suffix!r}. End the name with .csv, .gpx or .geojson.")
    return _FORMATS[suffix]


class CsvStream:
    """Writes CSV a row at a time, as `write_csv` would, and flushes each. `header=False` continues an earlier file."""

    def __init__(self, file: IO[str], columns: Sequence[str], *, header: bool = True) -> None:
        self._file, self._width = file, len(columns)
        self._writer = csv.writer(file, lineterminator="\n")
        if header:
            self.write(columns)

    def write(self, values: Iterable[Any]) -> None:
        """Write one value for each column."""
        cells = [_cell(value) for value in values]
        if len(cells) != self._width:
            raise ArgumentError(f"The table has {self._width} columns, but the row has {len(cells)} values.")
        self._writer.writerow(cells)
        self._file.flush()


def csv_line(values: Iterable[object]) -> str:
    """One row, as `write_csv` would write it."""
    csv.writer(text := io.StringIO(), lineterminator="\n").writerow(map(_cell, values))
    return text.getvalue()


def iso_times(column: pd.Series) -> np.ndarray:
    """Datetimes as ISO 8601 in UTC, all with the fewest decimals that lose nothing; "" where missing."""
    moments = (column.dt.tz_convert(None) if column.dt.tz else column).to_numpy()
    known = ~np.isnat(moments)
    exact = (unit for unit in ("s", "ms", "us") if np.all(moments[known].astype(f"M8[{unit}]") == moments[known]))
    unit: Any = next(exact, "ns")
    return np.where(known, np.datetime_as_string(moments, unit, "UTC"), "")


def _checked_times(column: pd.Series) -> np.ndarray:
    """Text or objects as `datetime64` or as seconds, since GPX has a place for no other time."""
    known = (column.notna() & column.ne("")).to_numpy(bool, na_value=False)
    column = column.dt.start_time if is_periods(column) else column
    try:
        stamps = [read_time(time) for time in column[known]]
    except DataError as error:
        raise DataError(f"The track cannot be written as GPX: {error}. Give datetimes, ISO 8601 or seconds.") from None
    if len({dated for _, dated in stamps}) > 1:
        raise DataError("The track cannot be written as GPX: its times mix numbers and dates. Give one kind.")
    values = np.array([shown(*stamp) for stamp in stamps])
    times = np.full(len(column), None, values.dtype)
    times[known] = values
    return times


def _opened(target: Target) -> contextlib.AbstractContextManager[IO[str]]:
    return atomic_write(target) if isinstance(target, str | os.PathLike) else contextlib.nullcontext(target)


def _cells(values: np.ndarray | pd.api.extensions.ExtensionArray) -> list[object]:
    """`csv` itself writes floats with every digit, and far sooner."""
    plain = np.asarray(values)
    if values.dtype.kind == plain.dtype.kind == "f" and plain.itemsize == 8 and not np.isnan(plain).any():
        return plain.tolist()  # type: ignore[no-any-return]
    return list(map(_cell, values.tolist()))


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return "" if math.isnan(value) else float.__repr__(value)
    if isinstance(value, str):
        return _text(value)
    if isinstance(value, np.generic):
        return _cell((value.astype("M8[us]") if isinstance(value, np.datetime64) else value).item())
    if isinstance(value, int):
        return str(value)
    if value is None or str(value) in ("NaT", "<NA>"):
        return ""
    if isinstance(value, datetime):
        return (value.astimezone(UTC).replace(tzinfo=None) if value.tzinfo else value).isoformat() + "Z"
    return _text(str(value.tolist() if isinstance(value, np.ndarray) else value))


def _text(text: str) -> str:
    """An apostrophe keeps a spreadsheet from running text as a formula."""
    text = text.replace("\r\n", "\n").replace("\r", "\n")  # csv quotes only the line end that it writes itself
    return "'" + text if text.lstrip()[:1] in ("=", "+", "-", "@") or text[:1] == "\t" else text
