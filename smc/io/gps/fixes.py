"""Which columns make a GPS fix, and reading one from a row."""

from __future__ import annotations

import functools
import math
import re
import string
from collections.abc import Callable, Iterator

import numpy as np

from smc.errors import DataError
from smc.io.gps.positions import PositionReader, no_position
from smc.io.gps.vehicles import SampledFixes
from smc.io.options import ReadOptions, flag
from smc.io.records import Fix, LineError, quote
from smc.io.table import headers
from smc.io.table.cells import column_mark, is_missing, number_reader, read_label
from smc.io.table.clock import Clock
from smc.io.table.judging import Nominee, by_name, elect_column
from smc.io.table.rows import check_cells
from smc.io.table.sheet import Cells, Sheet
from smc.io.table.timing import find_clock
from smc.timeline.clock import to_seconds

HELD_STEP = 0.21  # seconds; rows this close with the very same position hold one fix while other sensors are logged
_LONGEST_HOLD = 5.0  # seconds; beyond this the receiver is standing still, which is worth a fix
_AIRLINER, _ORBIT = 400.0, 12_000.0  # m/s: a usual speed above the first is suspect, and above the second impossible
_NO_FIX = frozenset({"nofix", "invalid", "void", "notvalid", "estimated", "estimateddeadreckoning"})
_INVALID = _NO_FIX | {"0", "false", "no", "n", "v", "none"}  # in a column that is known to grade fixes
_FLIGHTRADAR = frozenset({"timestamp", "utc", "position", "altitude"})
_REGROUPED = re.compile(r"[1-9]\d{0,2}([, ]\d{3}){2,}")  # a long number, such as an MMSI, as a spreadsheet shows it
_MOST_STATES = 8  # of a receiver


class FixReader:
    """Reads fixes from rows laid out as those of `sheet`. `used` holds the columns that go into them."""

    def __init__(self, sheet: Sheet, options: ReadOptions) -> None:
        self.sheet, self._options = sheet, options
        self.notes: list[str] = []
        self._position = PositionReader(sheet, options, self.notes)
        accuracy, elevation, self._valid = (
            elect_column(sheet, options, role, nominees(sheet), self.notes)
            for role, nominees in (("accuracy", _accuracies), ("elevation", _elevations), ("valid", _validities))
        )
        if elevation is not None and not sheet.units[elevation] and _FLIGHTRADAR.issubset(sheet.keys):
            self.notes.append(f"This is Flightradar24's layout, so {quote(sheet.names[elevation])} was read as feet.")
            sheet.units[elevation] = "ft"
        self._accuracy, self._elevation = (self._length_reader(k) for k in (accuracy, elevation))
        self.used = {k for k in (*self._position.columns, accuracy, elevation) if k is not None}
        self._judged: dict[Clock, tuple[SampledFixes, int | None]] = {}
        clock = find_clock(sheet, options, self.notes, motion=self._objection)
        if self._position.guessed and (sheet.headed if clock is None else self._objection(clock)):
            raise no_position(sheet)  # they are more likely metres
        if clock is None:
            raise DataError(
                f"A track needs times. Name the time column with {flag('time')}; there are {sheet.listing()}."
            )
        self.clock, (paths, self.group) = clock, self._paths(clock)
        self.used |= {*clock.columns, *([] if self.group is None else [self.group])}
        self.doubts = paths.doubts(self.used) if self.group is None and options.group is None else []
        self.notes += self.doubts
        if not clock.dated and options.time is options.time_unit is options.group is None and not self.doubts:
            self._refuse_impossible(paths)
        self._last = max(self._position.last, self.group or 0, *clock.columns)

    def _paths(self, clock: Clock) -> tuple[SampledFixes, int | None]:
        """The sample's fixes by this clock, and the column that parts them."""
        if clock not in self._judged:
            accuracy = np.array([max(self._accuracy(cells), 0.0) for cells in self.sheet.sample])
            paths = SampledFixes(self.sheet, clock.sampled, self._position.sampled, accuracy)
            nominees = paths.nominees({*self.used, *clock.columns}) if self._options.group is None else []
            self._judged[clock] = paths, elect_column(self.sheet, self._options, "group", nominees, [])
        return self._judged[clock]

    def _objection(self, clock: Clock) -> str | None:
        """What the positions have against a clock."""
        paths, group = self._paths(clock)
        if group is None and paths.is_scrambled():
            return "it keeps starting again"
        return f"it gives speeds of {speed:,.0f} m/s" if (speed := paths.speed(group)) > _AIRLINER else None

    def _refuse_impossible(self, paths: SampledFixes) -> None:
        """A count that is no time would give a track that is nonsense throughout."""
        name = quote(self.clock.name)
        if paths.speed(self.group) > _ORBIT:
            mend = f"If it does not count seconds, give its unit, as in {flag('time_unit', 'h', 'd', 'excel')}"
        elif self.group is None and paths.is_scrambled():
            mend = f"Name another column with {flag('time')}, or insist with --time {name}"
        else:
            return
        raise DataError(
            f"{name} cannot be one vehicle's time, since {self._objection(self.clock)}. {mend}. If there are several "
            f"vehicles, name their column with {flag('group')}."
        )

    def _length_reader(self, column: int | None) -> Callable[[Cells], float]:
        """Metres from an optional column. A fix is still worth having if this cell cannot be read."""
        if column is None:
            return lambda cells: math.nan
        sheet = self.sheet
        words = [*sheet.units[column].split(), *headers.words(sheet.names[column])]
        scale = next((headers.METRES[word] for word in words if word in headers.METRES), 1.0)
        # Where the column's own cells leave 1,250 open, the positions show how this file writes decimals.
        mark = self._options.decimal or column_mark(sheet.column(column), None) or self._position.mark
        number = number_reader(mark)

        def read(cells: Cells) -> float:
            try:
                text = cells[column].rstrip(string.ascii_letters + " ")
                unit = cells[column][len(text) :].strip().lower()
                return number(text) * (headers.METRES.get(unit, math.nan) if unit else scale)
            except (LineError, IndexError):
                return math.nan

        return read

    def __call__(self, line: int, cells: Cells) -> Fix:
        check_cells(cells, self._last, len(self.sheet.names))
        if self._valid is not None and self._valid < len(cells) and _state(cells[self._valid]) in _INVALID:
            name, value = quote(self.sheet.names[self._valid]), quote(cells[self._valid])
            raise LineError(f"the receiver had no fix, as {name} is {value}", "no position")
        latitude, longitude = self._position(cells)
        accuracy = self._accuracy(cells)
        accuracy = accuracy if accuracy > 0 else math.nan  # phones write 0 or -1 for an unknown accuracy
        group = None if self.group is None else _vehicle(cells[self.group])
        return Fix(line, self.clock(cells), latitude, longitude, accuracy, self._elevation(cells), group)


class Repeats:
    """Spots a fix that only repeats the last one of its group: at the same time, or within `step` seconds."""

    def __init__(self, step: float) -> None:
        self._step = step
        self.last: dict[str | None, tuple[float, float, float, float]] = {}

    def __call__(self, fix: Fix) -> bool:
        now, last = to_seconds(fix.time), self.last.get(fix.group)
        since = now
        repeated = False
        if last and last[0] == fix.latitude and last[1] == fix.longitude:
            repeated = 0 <= now - last[2] <= self._step and now - last[3] < _LONGEST_HOLD
            since = last[3] if repeated else now
        self.last[fix.group] = fix.latitude, fix.longitude, now, since
        return repeated


@functools.lru_cache(maxsize=4096)
def _vehicle(cell: str) -> str:
    name = read_label(cell) or ""
    return re.sub("[, ]", "", name) if _REGROUPED.fullmatch(name) else name


def _accuracies(sheet: Sheet) -> list[Nominee[int]]:
    def objection(column: int) -> str | None:
        states = _states(sheet, column)
        is_flag = len(sheet.rows) > 1 and states and states <= {"0", "1", "true", "false"}
        return "it holds a flag, not metres" if is_flag else _no_lengths(sheet, column)

    return by_name(sheet, headers.ACCURACY, objection) or _by_word(sheet, {"accuracy"}, objection)


def _elevations(sheet: Sheet) -> list[Nominee[int]]:
    def objection(column: int) -> str | None:
        return _no_lengths(sheet, column)

    return by_name(sheet, headers.ELEVATION, objection) or _by_word(sheet, {"altitude", "elevation", "alt"}, objection)


def _by_word(sheet: Sheet, words: set[str], objection: Callable[[int], str | None]) -> list[Nominee[int]]:
    """Columns with one of `words` in a longer name. The first is taken, since a fix can do without."""
    others = headers.OTHER_QUANTITIES - words
    found = [k for k, name in enumerate(sheet.names) if words & (own := headers.words(name)) and not own & others]
    return [Nominee(k, sheet.label(k), k, objection(k), "no column is named more plainly") for k in found]


def _no_lengths(sheet: Sheet, column: int) -> str | None:
    cells = [cell for cell in sheet.sampled(column, 200) if not is_missing(cell)]
    return "it holds no numbers" if cells and not any(character.isdigit() for character in "".join(cells)) else None


def _validities(sheet: Sheet) -> Iterator[Nominee[int]]:
    """A column that is named for it, or any that says "no fix", or that holds NMEA's A and V."""
    for k, key in enumerate(sheet.keys):
        if key in headers.VALID:
            states = _states(sheet, k)
            if len(states) > _MOST_STATES or ({"0", "1", "2"} <= states and len(states) == len(sheet.rows)):
                continue  # it numbers the fixes
            unset = states and states <= {"0", "false"} and len(sheet.rows) > 1
            yield Nominee(k, sheet.label(k), k, "it would leave no fix" if unset else None)
        elif headers.words(sheet.names[k]) & headers.QUALITY_WORDS:
            states = _states(sheet, k)
            if states & _NO_FIX or states == {"a", "v"}:
                yield Nominee(k, sheet.label(k), len(sheet.keys) + k, guess="it marks rows that have no fix")


def _states(sheet: Sheet, column: int) -> set[str]:
    return set(map(_state, set(sheet.column(column)))) - {""}


@functools.lru_cache(maxsize=64)
def _state(cell: str) -> str:
    return headers.fold(re.sub(r"[.,]0\s*$", "", cell))
