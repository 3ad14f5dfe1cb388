"""Reading a table's times: from one column or several, as numbers or as UTC datetimes."""

from __future__ import annotations

import functools
import itertools
import math
import re
import statistics
from collections.abc import Callable, Sequence
from datetime import UTC, datetime, timedelta, timezone

import numpy as np

from smc.errors import DataError
from smc.io.options import SECONDS, ReadOptions, find_zone, flag
from smc.io.records import LineError, Time, quote
from smc.io.table import headers
from smc.io.table.cells import is_missing, is_value, number_reader
from smc.io.table.dates import EXCEL_EPOCH, SERIAL, choose_order, parse_date, split_clock, zone_offset
from smc.io.table.sheet import Sheet
from smc.timeline.clock import DAY, EPOCH, Midnights, to_seconds

_UNIX = (5e8, 4.2e9)  # 1985 to 2103; smaller numbers count from some start of their own
_ISO = re.compile(r"\d{4}-\d\d-\d\d|\d{8}T")
_GROUPED_YEAR = re.compile(r"(1[,.][6-9]|2[,.]0)\d\d")
_COLONS = re.compile(r"^(\d\d?)(\d\d)(\d\d)\b")
_COMPACT = re.compile(r"((?:19|20)\d\d[01]\d[0-3]\d)[ _-]?(\d\d)(\d\d)(\d\d(?:\.\d+)?)")
_HEADER_ZONE = re.compile(r"(?i:utc|gmt) ?[+-] ?\d\d?(?::?\d\d)?|\b[A-Z]{2,3}T\b")


class Clock:
    """Reads each row's time from `columns`, in the way that the rows of `sheet` show it to be written.

    `dated` says whether it gives datetimes, and `anchored` whether their zone is known rather than assumed. With
    `in_seconds`, numbers are scaled by their header's unit. Raises `LineError` if the columns hold no times.
    """

    def __init__(self, sheet: Sheet, columns: Sequence[int], options: ReadOptions, *, in_seconds: bool) -> None:
        self.columns = list(columns)
        self.name = ",".join(sheet.names[k] for k in columns)
        self.notes: list[str] = []
        self.dated, self.anchored = True, "utc" in self.name.lower()
        self._sheet, self._options, self._order = sheet, options, options.date_order
        self._zone = UTC if self.anchored and len(columns) == 1 else find_zone(options.timezone)
        zone = _HEADER_ZONE.search(" ".join([self.name, *(sheet.units[k].upper() for k in columns)]))
        if zone and (offset := zone_offset(zone[0].replace(" ", "").upper())) is not None:
            self._zone, self.anchored = find_zone(options.timezone) if options.timezone else timezone(offset), True
        self._last: datetime | None = None
        self._midnights = Midnights()
        self._text = _joiner(sheet, self.columns)
        self._parse: Callable[[str], Time] = self._datetime
        last = max(columns)
        texts = [text for _, cells in sheet.rows if last < len(cells) and (text := self._text(cells))]
        sample = [text for text in texts[:: max(1, len(texts) // 200)] if is_value(text) or "Q" in text]
        if not sample:
            raise LineError(f"the column {quote(self.name)} holds no times", "no time")
        if not self._choose_numbers(sheet, sample, in_seconds):
            self._choose_text(texts, sample)

    def __call__(self, cells: Sequence[str]) -> Time:
        text = self._text(cells)
        try:
            return self._parse(text)
        except (ValueError, OverflowError) as error:
            if is_missing(text):
                raise LineError("it has no time", "no time") from None
            if isinstance(error, LineError) and error.option:
                raise
            raise LineError(f"{quote(text)} is not a time") from None

    @functools.cached_property
    def sampled(self) -> np.ndarray:
        """The seconds of the sheet's sample; NaN where there are none."""
        seconds = [_or_nan(lambda cells: to_seconds(self(cells)), cells) for cells in self._sheet.sample]
        self.rewind()
        return np.array(seconds)

    def rewind(self) -> None:
        """Forget the rows read so far, which decide midnights and the hour that repeats in autumn."""
        self._last = None
        self._midnights = Midnights()

    def _choose_numbers(self, sheet: Sheet, sample: list[str], in_seconds: bool) -> bool:
        """If the column holds plain numbers, settle what they count."""
        if len(self.columns) > 1 or _COMPACT.fullmatch(sample[0]):
            return False
        column = self.columns[0]
        unit = self._options.time_unit
        compact = r"(19|20)\d{6}|\d\d[01]\d[0-3]\d|[0-3]\d[01]\d{3}"
        if unit is None and sheet.keys[column] in headers.DATE and re.fullmatch(compact, sample[0]):
            return False
        # Times such as 0,125 and 1,250 are never grouped in thousands.
        read = number_reader(sheet.mark(column, self._options) or ("," if "," in "".join(sample) else None))
        if sheet.keys[column] in headers.YEARS and all(map(_GROUPED_YEAR.fullmatch, sample)):  # but years may be
            read = number_reader("." if "," in sample[0] else ",")
        values = [value for text in sample if not math.isnan(value := _or_nan(read, text))]
        if len(values) <= len(sample) / 2:
            return False
        middle, declared = statistics.median(values), headers.time_unit(sheet.names[column], sheet.units[column])
        if unit is None and sheet.keys[column] in (*headers.DATE, "datetime") and SERIAL.fullmatch(f"{middle:.0f}"):
            self.notes.append(
                f"Read {quote(self.name)} as a spreadsheet's serial dates. If not, give {flag('time_unit')}."
            )
            unit = "excel"
        if unit == "excel":
            self._parse = lambda text: self._localise(EXCEL_EPOCH + timedelta(seconds=round(read(text) * DAY, 3)))
            return True
        for candidate in [unit or declared] if unit or declared else ["s", "ms", "us", "ns"]:
            if _UNIX[0] <= middle * (scale := SECONDS[candidate or "s"]) < _UNIX[1]:
                self._parse = lambda text: EPOCH + timedelta(seconds=read(text) * scale)
                self.anchored = True
                return True
        if in_seconds and not (unit or declared):
            self._refuse_serial_dates(values, len(sheet.rows))
            if _is_hhmmss([value for text in sheet.column(column) if not math.isnan(value := _or_nan(read, text))]):
                self.notes.append(
                    f"Read {quote(self.name)} as hhmmss. If it holds seconds, give {flag('time_unit', 's')}."
                )
                self._parse = lambda text: self._time_of_day(_COLONS.sub(r"\1:\2:\3", text))
                self.dated = self.anchored = False
                return True
        factor = SECONDS[unit or (declared if in_seconds else None) or "s"]
        self._parse = lambda text: _present(read(text)) * factor
        self.dated = self.anchored = False
        return True

    def _refuse_serial_dates(self, values: list[float], n_rows: int) -> None:
        """`values` are spread evenly over the rows. As seconds, they would put the fixes a few milliseconds apart."""
        step = np.median(abs(np.diff(values))) * len(values) / n_rows if len(values) > 1 else math.inf
        if 30_000 < min(values) < max(values) < 60_000 and step < 0.004:
            raise DataError(
                f"Times such as {values[0]} may be a spreadsheet's serial dates. "
                f"Give {flag('time_unit', 'excel if they are,', 's if they are seconds')}."
            )

    def _choose_text(self, texts: list[str], sample: list[str]) -> None:
        parts = [part for text in sample if (part := _split(text))]
        if len(self.columns) == 1 and sum(not date for date, _, _ in parts) > len(parts) / 2:
            self._parse, self.dated, self.anchored = self._time_of_day, False, False
            return
        if self._order is None and not all(_ISO.match(text) for text in sample):
            # Rows of one day start alike, so a few of them stand for all.
            distinct = {text[:11]: text for text in texts}.values()
            dates, timed = (
                (part[0] for text in distinct if (part := _split(text))),
                len({part[1] for part in parts}) > 1,
            )
            self._order = choose_order(dates, self.notes, timed=timed)
        self.anchored = self.anchored or any(zone for _, _, zone in parts)
        failures = []
        for text in sample:
            try:
                self._datetime(text)
            except (ValueError, OverflowError) as error:
                failures.append(error)
        self.rewind()
        if len(failures) > len(sample) / 2:
            if isinstance(failures[0], LineError) and failures[0].option:
                raise DataError(f"In the column {quote(self.name)}, {failures[0]}.")
            raise LineError(f"{quote(sample[0])}, in the column {quote(self.name)}, is not a time")

    def _datetime(self, text: str) -> datetime:
        if _ISO.match(text):
            try:
                moment = datetime.fromisoformat(text)
                return moment.astimezone(UTC) if moment.tzinfo else self._localise(moment)
            except ValueError:
                pass
        elif match := _COMPACT.fullmatch(text):
            text = "{} {}:{}:{}".format(*match.groups())
        date, seconds, zone = split_clock(text)
        day = parse_date(date, self._order)
        if day is None or (seconds is None and len(self.columns) == 2):
            raise LineError(f"{quote(text)} is not a time")
        moment = day + timedelta(seconds=seconds or 0)
        if zone and (offset := zone_offset(zone)) is not None:
            return (moment - offset).replace(tzinfo=UTC)
        if zone and self._options.timezone is None:
            raise LineError(
                f"the zone {quote(zone)} is unknown or ambiguous; give {flag('timezone')}", option="timezone"
            )
        return self._localise(moment)

    def _localise(self, naive: datetime) -> datetime:
        if self._zone is UTC:
            return naive.replace(tzinfo=UTC)
        moment = naive.replace(tzinfo=self._zone).astimezone(UTC)
        if self._last is not None and moment < self._last:  # perhaps the second pass through autumn's repeated hour
            moment = naive.replace(tzinfo=self._zone, fold=1).astimezone(UTC)
        self._last = moment
        return moment

    def _time_of_day(self, text: str) -> float:
        """Seconds since the first midnight."""
        date, seconds, _ = _split(text) or ("", None, None)
        if date or seconds is None:
            raise LineError(f"{quote(text)} is not a time")
        return self._midnights.elapsed(seconds)


def _is_hhmmss(values: list[float]) -> bool:
    """Whether numbers step in seconds but leap from 59 to 100, as a time of day without its colons does."""
    valid = all(1e4 <= value < 24e4 and value % 100 < 60 and value % 1e4 < 6000 for value in values)
    steps = [b - a for a, b in itertools.pairwise(values)]
    return valid and len(values) >= 20 and statistics.median(steps) < 20 and any(40 < step < 60 for step in steps)


def _joiner(sheet: Sheet, columns: list[int]) -> Callable[[Sequence[str]], str]:
    """A function that gives a row's time as one piece of text."""
    first = columns[0]
    if len(columns) == 1:
        return lambda cells: cells[first].strip()
    if len(columns) > 3 or (len(columns) == 3 and sheet.keys[first] in headers.CALENDAR[0]):
        return lambda cells: "{}-{}-{} {}:{}:{}".format(*(cells[k].strip() for k in columns), 0, 0, 0)
    # As numbers, hhmmss and hhmmssmmm lose their leading zeros, so only the longest tells which a column holds.
    longest = max((len(cell.strip()) for cell in sheet.column(columns[1]) if cell.strip().isdigit()), default=0)
    digits = 9 if 6 < longest <= 9 else 6

    def join(cells: Sequence[str]) -> str:
        date, clock, *zone = (cells[k].strip() for k in columns)
        whole, _, fraction = clock.partition(".")
        if whole.isdigit() and len(whole) <= digits and longest not in (1, 2, 3, 4):
            whole = whole.zfill(digits)
            clock = f"{whole[:2]}:{whole[2:4]}:{whole[4:6]}.{whole[6:] or fraction or 0}"
        if not date or not clock:
            return ""
        return f"{date.removesuffix(' 00:00:00').removesuffix('T00:00:00')} {clock}{''.join(zone)}"

    return join


def _split(text: str) -> tuple[str, float | None, str | None] | None:
    """`split_clock`, with a stopwatch's mm:ss.f understood; None for what is not a time."""
    try:
        return split_clock(f"0:{text}" if re.fullmatch(r"\d\d?:\d\d[.,]\d+", text) else text)
    except LineError:
        return None


def _present(value: float) -> float:
    if math.isnan(value):
        raise LineError("it has no time", "no time")
    return value


def _or_nan(read: Callable[..., float], cells: object) -> float:
    try:
        return read(cells)
    except (LineError, IndexError):
        return math.nan
