"""Whole rows: one at a time for online use, or a record at once."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from smc import arguments
from smc.data import Data
from smc.errors import ArgumentError, DataError, DataWarning, at_step
from smc.timeline import clock
from smc.timeline.clock import START, Position
from smc.timeline.layout import DT, FIRST, HEADER, INDEX, MOVE, STAY, TIME, Situation
from smc.timeline.values import is_pandas, read_column, read_sensor, read_value

if TYPE_CHECKING:
    import pandas as pd

_INFINITE = "y is infinite; give None or NaN for a missing observation"
_UNEVEN = (
    "The index only labels the rows, so each has dt = 1, though they are not one period or one second apart. To count"
    " the time between them, give times=y.index; to make each row one step, give times=range(len(y))."
)


def read_row(last: Position, y: Any, time: Any, u: Any, sensor: Any) -> tuple[Position, tuple[Any, ...], list[float]]:
    """The row after `last`: its position, the fields of its `Situation`, and its floats."""
    position, seconds, dt = clock.advance(last, time)
    row = [position[0], seconds, dt, 0.0]
    u_shape, y_shape, partial = None, None, False
    if u is not None and (u := read_value(u, "u")) is not None:
        u_shape = u.shape
        row += u.ravel().tolist()
    if isinstance(y, float) and math.isfinite(y):
        y_shape = ()
        row.append(y)
    elif (y := y if type(y) is np.ndarray and y.dtype.char == "d" else read_value(y, "y")) is not None:
        y_shape, values = y.shape, y.ravel().tolist()
        row += values
        if not math.isfinite(sum(values)):
            if np.isinf(y).any():
                raise DataError(_INFINITE)
            gone = np.isnan(y)
            y_shape, partial = (None, False) if gone.all() else (y_shape, bool(gone.any()))
    kind = MOVE if dt else STAY if position[0] else FIRST
    return position, (kind, None if sensor is None else read_sensor(sensor), u_shape, y_shape, partial), row


@dataclass(frozen=True)
class Rows:
    """A record, read. Row t is `table[t]`, in the situation `situations[kinds[t]]`."""

    table: np.ndarray
    kinds: np.ndarray
    situations: list[Situation]
    stamps: np.ndarray
    dated: bool
    labels: Any = None  # the pandas index that came with y, unless other times were given
    truth: Any = None

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, rows: slice) -> Rows:
        parts = {name: getattr(self, name) for name in ("table", "kinds", "stamps", "labels", "truth")}
        return replace(self, **{name: part[rows] for name, part in parts.items() if part is not None})

    def situation(self, row: int) -> Situation:
        return self.situations[self.kinds[row]]

    def position(self, row: int) -> Position:
        return Position(int(self.table[row, INDEX]), self.stamps.item(row), self.dated)

    @property
    def times(self) -> np.ndarray:
        """Floats, or `datetime64` in UTC."""
        if self.stamps.dtype == object:
            return np.array([stamp // 1000 for stamp in self.stamps], "datetime64[us]")
        return self.stamps.view("datetime64[ns]") if self.dated else self.stamps


def read_rows(y: Any, times: Any = None, u: Any = None, sensors: Any = None, *, after: Position = START) -> Rows:
    """Read a record in any of the forms that `run` takes, as the rows that follow `after`."""
    data, first = _bundle(y, times, u, sensors), after.index + 1
    labels = data.y.index if is_pandas(data.y) and data.times is None else None
    times = labels if labels is not None and labels.dtype.kind == "M" else data.times
    if times is None and labels is not None and _hides_time(labels):
        warnings.warn(_UNEVEN, DataWarning, stacklevel=3)
    stamps, dated, dt = clock.advance_many(after, times, len(data))
    ys, us = read_column(data.y, "y", first), None if data.u is None else read_column(data.u, "u", first)
    widths = [0 if part is None else _widest(part) for part in (us, ys)]
    arguments.require_memory(8 * len(data) * (HEADER + sum(widths)), "The record", "run it in parts")
    table = np.zeros((len(data), HEADER + sum(widths)))
    table[:, INDEX], table[:, DT] = np.arange(first, first + len(data)), dt
    table[:, TIME] = clock.seconds(stamps) if dated else stamps
    kinds = np.where(dt > 0, MOVE, STAY)
    kinds[: first == 0] = FIRST
    names = [None] * len(data) if data.sensors is None else _sensors(data.sensors)
    if isinstance(ys, list) or isinstance(us, list):
        found = _fill_ragged(table, kinds, names, us, ys)
    else:
        found = _fill_block(table, kinds, names, us, ys)
    situations: dict[Any, int] = {}
    codes = np.array([situations.setdefault(fields, len(situations)) for fields in found[0]], np.int64)[found[1]]
    truth = None if data.truth is None else np.asarray(data.truth, float).reshape(len(data), -1 if len(data) else 0)
    return Rows(table, codes, [Situation(*fields) for fields in situations], stamps, dated, labels, truth)


def blank_rows(n_steps: int, times: Any, u: Any, sensors: Any = None, *, after: Position = START) -> Rows:
    """Rows with no observations, for simulating and forecasting."""
    n_steps = arguments.whole(n_steps, "n_steps", 0)
    arguments.require_memory(128 * n_steps, f"{n_steps:,} steps", "ask for fewer")
    for name, part in (("times", times), ("u", u), ("sensors", sensors)):
        if hasattr(part, "__len__") and not isinstance(part, str) and len(part) != n_steps:
            raise ArgumentError(f"n_steps is {n_steps} but {name} has {len(part)} entries; give one for each step.")
    return read_rows(np.full(n_steps, np.nan), times, u, sensors, after=after)


def _hides_time(labels: pd.Index) -> bool:
    """Whether an index of periods or durations disagrees with a `dt` of 1. Trading days count as evenly spaced."""
    if labels.dtype.kind != "m" and not clock.is_periods(labels):
        return False
    if labels.dtype.kind == "m":
        return bool((np.diff(labels.total_seconds()) != 1).any())
    steps = np.diff(labels.asi8)
    if labels.freqstr == "D" and (labels.day_of_week < 5).all() and ((steps > 0) & (steps <= 5)).all():
        return False
    return bool((steps != labels.freq.n).any())


def _bundle(y: Any, times: Any, u: Any, sensors: Any) -> Data:
    y, times, u, sensors = (list(part) if isinstance(part, Iterator) else part for part in (y, times, u, sensors))
    if isinstance(y, Mapping | set):
        raise DataError(f"y must be rows in time order, such as a list or an array; got a {type(y).__name__}.")
    data = y if isinstance(y, Data) else Data(y)
    if data.groups is not None and len(groups := set(np.asarray(data.groups).tolist())) > 1:
        raise DataError(f"This record holds {len(groups)} tracks; take one from data.split(), or use smc.run_many.")
    given = {"times": times, "u": u, "sensors": [sensors] * len(data) if isinstance(sensors, str) else sensors}
    given = {name: part for name, part in given.items() if part is not None}
    return replace(data, **given) if given else data


def _sensors(sensors: Any) -> list[Any]:
    return [read_sensor(sensor) for sensor in (sensors.tolist() if hasattr(sensors, "tolist") else sensors)]


def _widest(column: Any) -> int:
    if isinstance(column, list):
        return max((part.size for part in column if part is not None), default=0)
    return math.prod(column.shape[1:])


def _fill_block(table: np.ndarray, kinds: np.ndarray, names: list[Any], us: Any, ys: Any) -> tuple[Any, Any]:
    """Write rows of one shape into the table. Gives the situations that occur, and which of them each row has."""
    start, u_shape = table.shape[1] - _widest(ys), None if us is None else us.shape[1:]
    if us is not None:
        table[:, HEADER:start] = us.reshape(len(table), start - HEADER)
    flat = table[:, start:] = ys.reshape(len(table), _widest(ys))
    codes = kinds
    if not np.isfinite(flat).all():
        if len(infinite := np.flatnonzero(np.isinf(flat).any(1))):
            raise at_step(DataError(_INFINITE), int(table[infinite[0], INDEX]))
        codes = codes + 3 * np.isnan(flat).any(1) + 3 * np.isnan(flat).all(1)
    sensors = {name: k for k, name in enumerate(dict.fromkeys(names))}
    if len(sensors) > 1:
        codes = codes + 9 * np.array([sensors[name] for name in names])
    used = np.bincount(codes) > 0
    listed, shapes = list(sensors), [(ys.shape[1:], False), (ys.shape[1:], True), (None, False)]
    found = [(code % 3, listed[code // 9], u_shape, *shapes[code // 3 % 3]) for code in np.flatnonzero(used).tolist()]
    return found, (np.cumsum(used) - 1)[codes]


def _fill_ragged(table: np.ndarray, kinds: np.ndarray, names: list[Any], us: Any, ys: Any) -> tuple[Any, Any]:
    found = []
    for k, (kind, name) in enumerate(zip(kinds.tolist(), names, strict=True)):
        try:
            _, fields, row = read_row(START, ys[k], None, None if us is None else us[k], name)
        except DataError as error:
            raise at_step(error, int(table[k, INDEX])) from None
        table[k, HEADER : len(row)] = row[HEADER:]
        found.append((kind, *fields[1:]))
    return found, slice(None)
