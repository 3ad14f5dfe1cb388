"""Which columns are a filter's observations, inputs and sensors, and reading them from one row."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Callable

from smc.errors import DataError, counted
from smc.io.options import ReadOptions, flag
from smc.io.records import LineError, Row, Value, quote
from smc.io.table import headers
from smc.io.table.cells import (
    column_mark,
    is_missing,
    is_number,
    may_group_thousands,
    number_reader,
    read_label,
    read_number,
)
from smc.io.table.judging import by_name, elect_column
from smc.io.table.sheet import Cells, Sheet, json_cells, json_value
from smc.io.table.timing import find_clock


class RowReader:
    """Reads rows laid out as those of `sheet`. `size` is how many values the model observes, if that is known."""

    def __init__(self, sheet: Sheet, options: ReadOptions, size: int | None = None) -> None:
        self.sheet = sheet
        lone = len(sheet.names) == 1 and not sheet.headed and options.time is None
        self.notes: list[str] = []
        self.clock = None if lone else find_clock(sheet, options, self.notes)
        self.sensor, self.group = (
            elect_column(sheet, options, role, by_name(sheet, [role]), self.notes) for role in ("sensor", "group")
        )
        self.observed = sheet.find(options.observe, "observe")
        self.truth = [k for k, name in enumerate(sheet.names) if name.lower().startswith("true_")]
        self.truth_names = tuple(sheet.names[k][len("true_") :] for k in self.truth)
        self.inputs = sheet.find(options.input, "input")
        if options.input is None:
            self.inputs = [k for k in _family(sheet, "u") if k not in self.observed]
        used = {*self.inputs, *self.truth, self.sensor, self.group, *(self.clock.columns if self.clock else ())}
        if not self.observed:
            self.observed = [0] if lone else self._find_observed(used, size)
        if self.sensor is self.group is options.group is options.sensor is None:
            self._note_series({*used, *self.observed})
        self._last = max(k for k in (*used, *self.observed) if k is not None)
        self._y, self._u = self._reader(self.observed, options), self._reader(self.inputs, options)
        self._truth = self._reader(self.truth, options)

    def __call__(self, line: int, cells: Cells) -> Row:
        check_cells(cells, self._last, len(self.sheet.names))
        time = self.clock(cells) if self.clock else None
        u = self._u(cells) if self.inputs else None
        sensor = None if self.sensor is None else _sensor(cells[self.sensor])
        group = None if self.group is None else read_label(cells[self.group]) or ""
        truth = self._truth(cells) if self.truth else None
        truth = [truth] if isinstance(truth, float) else truth
        return Row(line, self._y(cells), time, u, sensor, group, truth, self.truth_names)

    def _note_series(self, used: set[int | None]) -> None:
        """Say if times recur, once for each value of some column: the table then holds several series."""
        times = self.clock.sampled.tolist() if self.clock else []
        for k in range(len(self.sheet.names) if len(set(times)) < 0.7 * len(times) else 0):
            labels = self.sheet.sampled(k)
            recur = k not in used and 1 < len(set(labels)) <= len(labels) / 2
            if recur and len(set(zip(times, labels, strict=True))) == len(times):
                name = quote(self.sheet.label(k))
                self.notes.append(
                    f"Times recur for each value of {name}, but all rows were read as one series. If they are several, "
                    f"give {flag('group', name)}; if several sensors see one thing, {flag('sensor', name)}."
                )
                return

    def _mark(self, column: int, options: ReadOptions) -> str | None:
        """1.250 may be a thousand and more. The separator, the other columns, or a 987 beside it can tell."""
        sheet, mark = self.sheet, self.sheet.mark(column, options)
        if mark or not sheet.separator or len(sheet.rows) == 1 or not may_group_thousands(sheet.column(column)):
            return mark
        numeric = [k for k in range(len(sheet.names)) if _is_numeric(sheet, k)]
        proved = {column_mark(sheet.sampled(k), None) for k in numeric} - {None}
        cells = [cell.strip() for cell in sheet.column(column)]
        hinted = proved == {","} or any(re.fullmatch(r"-?\d{3}", cell) for cell in cells)
        if proved == {"."} or not (hinted or sheet.separator == ";"):
            return "."
        grouped = hinted and sheet.separator in ";\t"
        example, name = next(cell for cell in cells if "." in cell), quote(sheet.names[column])
        self.notes.append(
            f"Read the point in {example}, in {name}, as marking {'thousands' if grouped else 'decimals'}. "
            f"If that is wrong, give {flag('decimal', repr('.' if grouped else ','))}."
        )
        return "," if grouped else "."

    def _reader(self, columns: list[int], options: ReadOptions) -> Callable[[Cells], Value]:
        readers = [(k, number_reader(self._mark(k, options))) for k in columns]

        def read(cells: Cells) -> Value:
            values = []
            for k, number in readers:
                try:
                    values.append(number(cells[k]))
                except LineError as error:
                    if len(readers) == 1 and cells[k].lstrip().startswith("["):
                        return _vector(json_value(cells[k]))
                    raise LineError(f"in the column {quote(self.sheet.names[k])}, {error}") from None
            return values[0] if len(values) == 1 else values

        return read

    def _find_observed(self, used: set[int | None], size: int | None) -> list[int]:
        sheet = self.sheet
        free = [k for k in range(len(sheet.names)) if k not in used]
        named = [k for k in _family(sheet, "y") if k in free]
        # Beside x, a column called y is more likely half of a position than the whole observation.
        if named and (size == len(named) or not set(sheet.named({"x"})) & set(free)):
            return named
        numeric = [k for k in free if _is_numeric(sheet, k)]
        counters = [
            k
            for k in numeric
            if sheet.keys[k] in headers.COUNTER or sheet.names[k] == "#" or (k == 0 and not sheet.names[k])
        ]
        if len(numeric) - len(counters) > (size or 1):
            counters += [k for k in numeric[:1] if k not in counters and _counts_rows(sheet, k)]
        candidates = [k for k in numeric if k not in counters]
        if not numeric and len(free) == 1 and not all(map(is_missing, sheet.column(free[0]))):
            return free  # reading it will say which cell is not a number
        if not candidates:
            if sheet.separator and len(free) == len(counters):  # no later row of a stream can change this
                raise DataError(f"No column holds observations. Name one of {sheet.listing()} with {flag('observe')}.")
            raise LineError(f"no column holds observations; name one of {sheet.listing()} with {flag('observe')}")
        if len(candidates) not in (1, size):
            more = "" if self.clock else f", and the time, if there is one, with {flag('time')}"
            raise DataError(
                f"More than one column could be the observation: {sheet.listing(candidates)}. Name the ones to use "
                f"with {flag('observe')}{more}."
            )
        # A stream's first row cannot tell a column of words from one whose first number is spoilt.
        doubtful = [k for k in free if k not in numeric and (len(sheet.rows) == 1 or _has_units(sheet, k))]
        if counters or doubtful:
            why = f"{sheet.listing(counters)} only counts rows" if counters else f"{sheet.listing(doubtful)} is text"
            self.notes.append(
                f"Observing {sheet.listing(candidates)}; {why}. To choose otherwise, give {flag('observe')}."
            )
        axes = {sheet.keys[k] for k in candidates} <= {"x", "y", "z"}
        return sorted(candidates, key=sheet.keys.__getitem__) if axes else candidates


def check_cells(cells: Cells, last: int, width: int) -> None:
    """Refuse a row that stops before column `last`, or that has values past the `width` of the header."""
    if len(cells) <= last or (len(cells) > width and "".join(cells[width:]).strip()):
        raise LineError(f"it has {counted(len(cells), 'cell')} where the table has {width}")


def _family(sheet: Sheet, letter: str) -> list[int]:
    """The column `y`, or else the columns `y0, y1, ..` or `y1, y2, ..` in order."""
    if plain := sheet.named({letter}):
        if len(plain) > 1:
            sheet.find(letter, "observe" if letter == "y" else "input")
        return plain[:1]
    numbered = {int(key[1:]): k for k, key in enumerate(sheet.keys) if re.fullmatch(letter + r"\d{1,4}", key)}
    return [numbered[n] for n in sorted(numbered)] if 0 in numbered or 1 in numbered else []


def _is_numeric(sheet: Sheet, column: int) -> bool:
    cells = list(itertools.islice((cell for cell in sheet.column(column) if not is_missing(cell)), 50))
    if not cells:  # the first row of a stream may well be missing; a whole column of blanks is no observation
        return len(sheet.rows) == 1 and bool(sheet.names[column])
    return 2 * sum(map(is_number, cells)) >= len(cells)


def _has_units(sheet: Sheet, column: int) -> bool:
    return all(re.fullmatch(r"\s*-?\d[\d.,]*\s?\D{1,5}", cell) for cell in itertools.islice(sheet.column(column), 3))


def _counts_rows(sheet: Sheet, column: int) -> bool:
    cells = [cell.strip() for cell in sheet.column(column)]
    if len(cells) < 3 or not all(cell.isdecimal() and len(cell) < 10 for cell in cells):
        return False
    return all(int(b) - int(a) == 1 for a, b in itertools.pairwise(cells))


def _vector(items: list, depth: int = 0) -> list:
    """A JSON list of numbers, or of lists of numbers as in a scan."""
    return [
        _vector(item, 1) if isinstance(item, list) and not depth else read_number(json_cells([item])["y"][1:-1])
        for item in items
    ]


def _sensor(cell: str) -> str | int | None:
    name = read_label(cell)
    return int(name) if name and re.fullmatch(r"0|[1-9][0-9]{0,8}", name) else name


def is_blank(value: Value) -> bool:
    return isinstance(value, float) and math.isnan(value)
