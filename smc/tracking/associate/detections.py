"""A file of detections, as scans: positions at times, or boxes in frames."""

from __future__ import annotations

import os
from dataclasses import dataclass, replace

import numpy as np

from smc.errors import DataError, counted
from smc.io.opening import open_source
from smc.io.options import ReadOptions, flag
from smc.io.read import Table, read_table
from smc.io.records import FileError, LineError
from smc.io.table import headers
from smc.io.table.sheet import Sheet

MOST_FRAMES = 1_000_000
_FRAME = ("frame", "frameid", "framenumber", "frameno", "scan", "step")
_BOX = (("left", "bbleft", "x"), ("top", "bbtop", "y"), ("width", "bbwidth", "w"), ("height", "bbheight", "h"))
_SCORE = ("score", "conf", "confidence")


@dataclass(frozen=True)
class Detections:
    """Scan k is the rows of `values` from `starts[k]` to `starts[k + 1]`, made at `times[k]`.

    Boxes have the columns left, top, width, height and score, and their times are frame numbers.
    """

    values: np.ndarray
    starts: np.ndarray
    times: np.ndarray
    names: tuple[str, ...]
    kind: str  # "boxes", "points" or "degrees"
    notes: list[str]
    stamps: np.ndarray  # each row's own time
    periods: np.ndarray | None = None  # after `gathered`, the number of each scan's period

    @property
    def elapsed(self) -> np.ndarray:
        """Since the first scan; in seconds, for dates."""
        elapsed = self.times - self.times[0]
        return elapsed / np.timedelta64(1, "s") if self.times.dtype.kind == "M" else elapsed  # type: ignore[no-any-return]

    @property
    def is_staggered(self) -> bool:
        """Whether each target reports by its own clock, so that a "scan" stands for the time since the last."""
        gaps = np.diff(self.elapsed)
        is_sparse = 2 < len(self.times) > len(self.values) / 2
        return self.periods is not None or bool(is_sparse and gaps.std() > 0.5 * gaps.mean())

    def gathered(self, period: float) -> Detections:
        """With the reports of each period as one scan, at their mean time."""
        elapsed = self.elapsed
        periods, firsts, counts = np.unique(elapsed // period, return_index=True, return_counts=True)
        later = np.add.reduceat(elapsed, firsts) / counts - elapsed[firsts]
        times = self.times[firsts] + ((later * 1e6).astype("m8[us]") if self.times.dtype.kind == "M" else later)
        return replace(self, starts=self.starts[np.append(firsts, -1)], times=times, periods=periods)

    def split(self, rows: np.ndarray) -> list[np.ndarray]:
        """Scan by scan, an array that has a row for each detection."""
        return np.split(rows, self.starts[1:-1])


def read_detections(path: str | os.PathLike[str], options: ReadOptions) -> Detections:
    options = replace(options, group="none", sensor="none", input="none")
    try:
        sheet = open_source(path, options, []).sheet
        if sheet is None or not sheet.rows:
            read_table(path, options, warn=False)  # which says what is wrong with an empty one
            raise DataError("It holds one receiver's fixes, which `smc track` takes.")
        if options.observe is None and (columns := _box_columns(sheet, options)):
            return _boxes(read_table(path, replace(options, time="none", observe=columns), warn=False))
        return _points(path, sheet, options)
    except FileError:
        raise
    except (DataError, LineError) as error:
        raise FileError(path, error if isinstance(error, DataError) else DataError(str(error))) from None


def _first(sheet: Sheet, *wanted: tuple[str, ...]) -> list[str]:
    """The column that best answers to each set of keys; none unless all are there."""
    found = [next((sheet.keys.index(key) for key in keys if key in sheet.keys), None) for keys in wanted]
    return [] if None in found else [sheet.label(k) for k in found if k is not None]


def _box_columns(sheet: Sheet, options: ReadOptions) -> list[str]:
    """Those of the frame, the box and any score. MOTChallenge's files have no header, and an id in the second."""
    if not sheet.headed:
        return ["1", "3", "4", "5", "6", "7"][: len(sheet.names) - 1] if 6 <= len(sheet.names) <= 10 else []
    frame = [sheet.label(k) for k in sheet.find(options.time, "time")] or _first(sheet, _FRAME)
    box = _first(sheet, *_BOX)
    return [*frame, *box, *_first(sheet, _SCORE)] if len(frame) == 1 and box else []


def _boxes(table: Table) -> Detections:
    rows = np.asarray(table.data.y, float).reshape(len(table.data), -1)
    rows = np.column_stack([rows, np.ones(len(rows))])[:, :6]
    if len(bad := np.flatnonzero(~np.isfinite(rows).all(1))):
        raise DataError(f"Box {bad[0] + 1:,} lacks its frame, a side or its score.")
    if len(bad := np.flatnonzero(rows[:, 0] % 1)):
        raise DataError(
            f"The rows were taken for boxes, but {rows[bad[0], 0]} is no frame's number. If they are positions, name"
            f" the columns with {flag('time')} and {flag('observe')}."
        )
    frames, notes = rows[:, 0], list(table.notes)
    if np.ptp(frames) >= MOST_FRAMES:
        raise DataError(f"The frames span {np.ptp(frames):,.0f}, and the limit is {MOST_FRAMES:,}.")
    times, sized = np.arange(frames.min(), frames.max() + 1), (rows[:, 3:5] > 0).all(1)
    if not sized.all():
        notes.append(f"Dropped {counted(int((~sized).sum()), 'row')} whose box has no width or no height.")
    return _by_scan(rows[sized, 1:], frames[sized], times, ("left", "top", "width", "height", "score"), "boxes", notes)


def _points(path: str | os.PathLike[str], sheet: Sheet, options: ReadOptions) -> Detections:
    plane, degrees = _first(sheet, ("x",), ("y",)), _first(sheet, headers.LONGITUDE, headers.LATITUDE)
    columns = options.observe or (plane and plane + _first(sheet, ("z",))) or degrees or None
    clocks = sheet.named({*headers.TIME, *headers.DATE, *headers.COUNTED_TIME})
    time = options.time or (None if clocks else _first(sheet, _FRAME) if sheet.headed else "1") or None
    size = 2 if sheet.headed else len(sheet.names) - 1
    table = read_table(path, replace(options, observe=columns, time=time), size=size, warn=False)
    if table.data.times is None:
        raise DataError(f"It has no column of times or frames that is known by its name; give {flag('time')}.")
    values, times = np.asarray(table.data.y, float).reshape(len(table.data), -1), np.asarray(table.data.times)
    if values.shape[1] > 3:
        raise DataError(f"A position has at most 3 coordinates, and {flag('observe')} names {values.shape[1]}.")
    names, kind = tuple(table.observed) if sheet.headed else ("x", "y", "z")[: values.shape[1]], "points"
    if degrees and sorted(names) == sorted(geographic := [sheet.names[k] for k in sheet.find(degrees, "observe")]):
        values, names, kind = values[:, [names.index(name) for name in geographic]], tuple(geographic), "degrees"
        if (abs(values) > [360, 90]).any():
            raise DataError(f"The columns {names[0]} and {names[1]} must be in degrees, and some values are too large.")
    whole, blank = np.isfinite(values).all(1), np.isnan(values).all(1)  # a blank row marks a scan with no return
    if len(bad := np.flatnonzero(~whole & ~blank)):
        raise DataError(f"A detection at time {times[bad[0]]} is {values[bad[0]].tolist()}; complete it or drop it.")
    notes = [note for note in table.notes if not note.startswith("Times recur")]
    return _by_scan(values[whole], times[whole], _with_empty_scans(np.unique(times)), names, kind, notes)


def _with_empty_scans(times: np.ndarray) -> np.ndarray:
    """If the times keep to a regular clock and fill most of it, those that are missing were scans with no return."""
    if len(times) < 3:
        return times
    gaps = np.diff(times)
    steps = gaps / gaps.min()
    counts = np.rint(steps).astype(np.int64)
    if steps.sum() > 2 * len(times) or abs(steps - counts).max() > 0.01:
        return times
    within = np.arange(counts.sum()) - (counts.cumsum() - counts).repeat(counts)
    return np.append(times[:-1].repeat(counts) + within * (gaps / counts).repeat(counts), times[-1])


def _by_scan(values: np.ndarray, stamps: np.ndarray, times: np.ndarray, names: tuple[str, ...], kind: str,
             notes: list[str]) -> Detections:  # fmt: skip
    """The order within a scan is fixed too, so that the order of a file's rows changes nothing."""
    if not len(values):
        raise DataError("It holds no detections.")
    order = np.lexsort((*values.T, stamps))
    starts = np.append(stamps[order].searchsorted(times), len(order))
    return Detections(values[order], starts, times, names, kind, notes, stamps[order])
