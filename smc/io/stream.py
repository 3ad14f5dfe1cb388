"""Reading CSV, JSON Lines or NMEA a line at a time, with no read-ahead and in constant memory."""

from __future__ import annotations

import io
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import IO, Any, Generic, TypeVar

from smc.errors import DataError, DataWarning, TimeOrderError
from smc.io.gps.fixes import HELD_STEP, FixReader, Repeats
from smc.io.gps.loggers import logger_name
from smc.io.options import MAX_COLUMNS, MAX_LINE, MAX_PREAMBLE, ReadOptions, flag
from smc.io.records import Fix, LineError, NoPositionError, Problem, Row
from smc.io.table.cells import is_missing, is_number, is_value
from smc.io.table.layout import TextLayout, count_known, find_layout, is_comment, split_cells
from smc.io.table.rows import RowReader
from smc.io.table.sheet import Cells, Sheet, json_cells, json_value
from smc.io.table.text import detect_format, marked_encoding, tidy
from smc.timeline.clock import Time, check_order, to_seconds

__all__ = ["Fix", "Problem", "Row", "stream_fixes", "stream_rows"]

Lines = IO[str] | IO[bytes] | Iterable[str]
_Item = TypeVar("_Item", Row, Fix)
_Parsed = TypeVar("_Parsed", bound=Row | Fix | Problem)
_Numbered = tuple[int, str]
_TELLING = 10  # fixes that share a whole second with the one before
_SHARED = (
    "Fixes share each whole second or minute, and a stream takes them as simultaneous. If their times were cut short,"
    " read them as a file, where they are spaced evenly."
)


def stream_rows(
    source: Lines, options: ReadOptions | None = None, *, size: int | None = None
) -> Iterator[Row | Problem]:
    """A `Row` for each line of data as it arrives, or a `Problem` for a bad or late one.

    `source` is a text or binary stream, or any iterable of lines. `size` is as for `read_table`. A `DataError` ends
    the stream only when its columns cannot be settled without an option.
    """
    parser = _RowParser(options or ReadOptions(), size)
    for item in _in_order(parser.parse(source)):
        yield Row(item.line, [item.latitude, item.longitude], item.time) if isinstance(item, Fix) else item


def stream_fixes(
    source: Lines, options: ReadOptions | None = None, *, repeats: Repeats | None = None
) -> Iterator[Fix | Problem]:
    """A `Fix` for each new position as it arrives, or a `Problem`. Lines that only repeat a fix give nothing.

    `repeats` is what spots them, for a caller that carries it over from an earlier stream.
    """
    parser = _FixParser(options or ReadOptions())
    repeats = repeats or Repeats(HELD_STEP)
    latest: dict[str | None, float] = {}
    n_sharing = 0
    for item in _in_order(parser.parse(source)):
        if isinstance(item, Problem):
            yield item
        elif parser.kind == "nmea" or not repeats(item):
            seconds = to_seconds(item.time)
            if latest.get(item.group) == seconds and seconds % 1 == 0 and (n_sharing := n_sharing + 1) == _TELLING:
                warnings.warn(_SHARED, DataWarning, stacklevel=2)
            latest[item.group] = seconds
            yield item


class _Parser(Generic[_Item]):
    """Finds a stream's format from its first lines, and its columns from its first row of data."""

    def __init__(self, options: ReadOptions) -> None:
        self.options = options
        self.kind: str | None = None
        self._read: Callable[[int, Cells], _Item] | None = None
        self._failures = 0
        self._noted: set[str] = set()

    def bind(self, sheet: Sheet) -> Callable[[int, Cells], _Item]:
        """The reader of rows like the one in `sheet`."""
        raise NotImplementedError

    def starts_table(self, layout: TextLayout, cells: Cells) -> bool:
        """Whether the latest line, with these cells, is the first row of data."""
        raise NotImplementedError

    def parse(self, source: Lines) -> Iterator[_Item | Fix | Problem]:
        lines = numbered_lines(source, self.options.encoding)
        head, layout = self._read_head(lines)
        rest = (pair for part in (head[layout.start if layout else 0 :], lines) for pair in part)
        if self.kind == "nmea":
            yield from _nmea(rest)
            return
        names: dict[str, None] = {}
        for line, text in rest:
            try:
                if len(text) > MAX_LINE:
                    raise LineError(f"it is longer than the limit of {MAX_LINE:,} characters")
                if not text[:1].isdigit() and (not text.strip() or is_comment(text)):
                    continue
                item = self._from_table(line, text, layout) if layout else self._from_json(line, text, names)
                if item is not None and "\ufffd" in text and "\ufffd" in str(item):
                    raise LineError(f"a name in it is not in the stream's encoding; give {flag('encoding')}")
            except LineError as error:
                yield error.at(line)
            else:
                if item is not None:
                    yield item

    def _read_head(self, lines: Iterator[_Numbered]) -> tuple[list[_Numbered], TextLayout | None]:
        """Read up to the first line of data."""
        head: list[_Numbered] = []
        layout = None
        for line, text in lines:
            head.append((line, text))
            if len(head) > MAX_PREAMBLE:
                break
            if not text.strip() or is_comment(text) or len(text) > MAX_LINE:
                continue
            if name := logger_name("\n".join(text for _, text in head)):
                raise DataError(f"A log from {name} cannot be read line by line. Give the file's path instead of '-'.")
            self.kind = detect_format(text)
            if self.kind == "xml" or text.strip() == "[":
                raise DataError("XML and JSON lists cannot be read line by line. Give the file's path instead of '-'.")
            if self.kind == "nmea" or (self.kind == "json" and not (layout and count_known(layout.names))):
                return head, None
            self.kind = "table"
            layout = find_layout([text if len(text) <= MAX_LINE else "" for _, text in head], self.options)
            if layout.start < len(head) and self.starts_table(layout, split_cells(text, layout.separator)):
                return head, layout
        if layout and (len(head) > MAX_PREAMBLE or not layout.headed or layout.start < len(head)):
            return head, layout  # reading its rows will say what is wrong with them
        return ([] if layout else head), None

    def _from_table(self, line: int, text: str, layout: TextLayout) -> _Item | None:
        cells = split_cells(text, layout.separator)
        if layout.headed and cells == layout.names:
            return None
        if layout.headed and not text[:1].isdigit() and sorted(cells) == sorted(layout.names):
            raise DataError(
                f"The columns were {', '.join(layout.names)}, and a new header reorders them. Keep one order."
            )
        try:
            read = self._read or self._start(layout.sheet([(line, cells)]))
            return read(line, cells)
        except LineError:
            if "".join(cells).strip():
                raise
            return None

    def _from_json(self, line: int, text: str, names: dict[str, None]) -> _Item:
        record = json_cells(json_value(text))
        if not record.keys() <= names.keys() and len(names) + len(record) < MAX_COLUMNS:
            names.update(dict.fromkeys(record))
            self._read = None  # a field may first appear on any line
        cells = [record.get(name, "") for name in names]
        read = self._read or self._start(Sheet(list(names), [(line, cells)]))
        return read(line, cells)

    def _start(self, sheet: Sheet) -> Callable[[int, Cells], _Item]:
        """Settle the columns on this row or, if it is a bad one, on a later one."""
        try:
            self._read = self.bind(sheet)
        except LineError as error:
            self._failures += 1
            if self._failures > MAX_PREAMBLE:
                raise DataError(f"None of the first {MAX_PREAMBLE} rows can be read: {error}.") from None
            raise
        self._failures = 0
        for note in getattr(self._read, "notes", ()):
            if note not in self._noted:
                self._noted.add(note)
                warnings.warn(note, DataWarning, stacklevel=2)
        return self._read


class _RowParser(_Parser[Row]):
    def __init__(self, options: ReadOptions, size: int | None) -> None:
        super().__init__(options)
        self._size = size
        self._reader: RowReader | None = None

    def bind(self, sheet: Sheet) -> Callable[[int, Cells], Row]:
        options, last = self.options, self._reader
        if last is not None:  # new fields must not change what is observed, nor how time is read
            time = [last.sheet.names[k] for k in last.clock.columns] if last.clock else "none"
            options = replace(options, observe=[last.sheet.names[k] for k in last.observed], time=time)
        try:
            self._reader = RowReader(sheet, options, self._size)
        except LineError:
            if self.kind != "json" or not {"u", "u0", "sensor"} & set(sheet.keys) or "y" in sheet.keys:
                raise
            # The stream opens with a record that only moves the state; its observations come later.
            (line, cells), names = sheet.rows[0], [*sheet.names, "y"]
            blind = RowReader(Sheet(names, [(line, [*cells, ""])]), options, self._size)
            return lambda line, cells: blind(line, [*cells, ""])
        return self._reader

    def starts_table(self, layout: TextLayout, cells: Cells) -> bool:
        known = layout.headed and count_known(layout.names)
        missing = all(map(is_missing, cells)) and bool("".join(cells).strip())  # bare separators follow titles
        # A word and a date alone, as in "Exported,2024-03-14", are details above the table.
        return bool(known) or missing or is_value(cells[0]) or any(map(is_number, cells))


class _FixParser(_Parser[Fix]):
    def bind(self, sheet: Sheet) -> Callable[[int, Cells], Fix]:
        try:
            return FixReader(sheet, self.options)
        except NoPositionError:
            # A JSON feed may open with status records that have no position.
            if self.kind == "json":
                raise LineError("it has no latitude and longitude", "no position") from None
            raise

    def starts_table(self, layout: TextLayout, cells: Cells) -> bool:
        # Fewer than three cells cannot be a fix: this is a title, a count of rows, or the tail of an NMEA sentence.
        named = layout.headed or self.options.latitude is not None
        return len(cells) >= 3 and "*" not in cells[-1] and (named or all(map(is_value, cells)))


def _nmea(lines: Iterator[_Numbered]) -> Iterator[Fix | Problem]:
    """The first position speaks for its time."""
    from smc.io.gps.nmea import stream_nmea

    last = None
    for item in stream_nmea(lines):
        if isinstance(item, Problem):
            yield item
        elif item.time != last:
            last = item.time
            yield item


def _in_order(items: Iterator[_Parsed]) -> Iterator[_Parsed | Problem]:
    latest: dict[str | None, Time] = {}
    for item in items:
        if not isinstance(item, Problem) and item.time is not None:
            try:
                check_order(latest.get(item.group, item.time), item.time)
                latest[item.group] = item.time
            except TimeOrderError as error:
                yield Problem(item.line, str(error), "late" if error.late else "bad")
                continue
        yield item


def numbered_lines(source: Any, encoding: str | None) -> Iterator[_Numbered]:
    """Numbered lines without their ends. Of one that is too long, only enough is kept to show that it is."""
    if isinstance(source, str | bytes):
        raise DataError("A stream must be an open file or an iterable of lines. To read a path, open it first.")
    if not isinstance(source, io.BufferedIOBase):
        pieces = _bounded(source) if hasattr(source, "readline") else source
        yield from ((line, tidy(text).rstrip("\r\n")) for line, text in enumerate(pieces, 1))
        return
    if hasattr(source, "peek"):
        head = source.peek(64)
    else:
        head = source.getvalue()[:64] if isinstance(source, io.BytesIO) else b""
    wrapper = io.TextIOWrapper(source, encoding or marked_encoding(head) or "utf-8", "replace")  # type: ignore[type-var]
    try:
        yield from numbered_lines(wrapper, None)
    finally:
        if not source.closed:
            wrapper.detach()  # the caller's stream stays open


def _bounded(file: IO[str]) -> Iterator[str]:
    try:
        while text := file.readline(MAX_LINE + 2):
            rest = text
            while len(rest) == MAX_LINE + 2 and not rest.endswith("\n"):
                rest = file.readline(MAX_LINE + 2)
            yield text
    except UnicodeError as error:
        raise DataError(f"The stream cannot be decoded ({error}). Give its encoding with {flag('encoding')}.") from None
