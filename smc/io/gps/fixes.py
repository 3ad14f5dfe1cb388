"""Which columns make a GPS fix, and reading one from a row."""

from __future__ import annotations

import math
import re
from collections.abc import Callable

from smc.errors import DataError
from smc.io.options import ReadOptions, flag
from smc.io.records import Fix, LineError, NoPositionError, quote
from smc.io.table import headers
from smc.io.table.cells import column_mark, is_missing, is_number, number_reader, read_coordinate, read_label
from smc.io.table.clock import find_clock
from smc.io.table.rows import check_cells, one_column
from smc.io.table.sheet import Cells, Sheet
from smc.timeline.clock import to_seconds

HELD_STEP = 0.21  # seconds; rows this close with the very same position hold one fix while other sensors are logged
_LONGEST_HOLD = 5.0  # seconds; beyond this the receiver is standing still, which is worth a fix


class FixReader:
    """Reads fixes from rows laid out as those of `sheet`."""

    def __init__(self, sheet: Sheet, options: ReadOptions) -> None:
        self.sheet = sheet
        latitude = _position_column(sheet, options.latitude, "latitude", headers.LATITUDE)
        longitude = _position_column(sheet, options.longitude, "longitude", headers.LONGITUDE)
        clock = find_clock(sheet, options, in_seconds=True)
        if clock is None:
            raise DataError(
                f"A track needs times. Name the time column with {flag('time')}; there are {sheet.listing()}."
            )
        self.clock, self.notes = clock, list(clock.notes)
        self.group = one_column(sheet, options.group, "group", headers.GROUP)
        self._latitude = _angle_reader(sheet, latitude, "NS", headers.NORTH_SOUTH)
        self._longitude = _angle_reader(sheet, longitude, "EW", headers.EAST_WEST)
        self._accuracy = _length_reader(sheet, one_column(sheet, options.accuracy, "accuracy", headers.ACCURACY))
        self._elevation = _length_reader(sheet, one_column(sheet, options.elevation, "elevation", headers.ELEVATION))
        self._last = max(latitude, longitude, self.group or 0, *clock.columns)

    def __call__(self, line: int, cells: Cells) -> Fix:
        check_cells(cells, self._last, len(self.sheet.names))
        latitude, longitude = checked_position(self._latitude(cells), self._longitude(cells))
        accuracy = self._accuracy(cells)
        accuracy = accuracy if accuracy > 0 else math.nan  # phones write 0 or -1 for an unknown accuracy
        group = None if self.group is None else read_label(cells[self.group]) or ""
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


def checked_position(latitude: float, longitude: float) -> tuple[float, float]:
    """A position on the globe, with its longitude within 180 degrees of Greenwich."""
    if -90 <= latitude <= 90 and -180 <= longitude <= 360:
        if latitude == 0 and longitude == 0:
            raise LineError("its position is the placeholder 0, 0", "no position")
        return latitude, longitude - 360 if longitude > 180 else longitude
    if math.isnan(latitude) or math.isnan(longitude):
        raise LineError("it has no position", "no position")
    raise LineError(f"latitude {latitude:g}, longitude {longitude:g} is not a position in degrees", "no position")


def _position_column(sheet: Sheet, wanted: str | None, role: str, keys: tuple[str, ...]) -> int:
    found = sheet.named(keys) if wanted is None else sheet.find(wanted, role)
    if not found and wanted is None:  # a name with more words, such as "Ship Lat"
        words = [set(re.findall("[a-z]+", name.lower())) for name in sheet.names]
        found = [k for k, some in enumerate(words) if some & set(keys[:3]) and not some & {"acc", "accel", "error"}]
    if len(found) > 1:
        raise DataError(
            f"More than one column could be the {role}: {sheet.listing(found)}. Name one with {flag(role)}."
        )
    if not found:
        raise NoPositionError(
            f"No column is named like a {role}. Name it with {flag(role)}; there are {sheet.listing()}."
        )
    return found[0]


def _angle_reader(sheet: Sheet, column: int, hemispheres: str, keys: tuple[str, ...]) -> Callable[[Cells], float]:
    scale = headers.DEGREES.get(sheet.units[column], 1.0)
    letters, side = sheet.named(keys), "s(outh)?" if hemispheres == "NS" else "w(est)?"
    negative = bool(re.fullmatch(rf"(deg(rees)?|°)?[ _]?{side}", sheet.units[column]))  # as in "lon (deg W)"

    def read(cells: Cells) -> float:
        text = cells[column]
        if letters and letters[0] < len(cells) and not is_missing(text):
            text += cells[letters[0]].strip()[:1]
        try:
            degrees = read_coordinate(text, hemispheres) * scale
        except LineError as error:
            raise LineError(f"in the column {quote(sheet.names[column])}, {error}", "no position") from None
        return -abs(degrees) if negative and is_number(text) else degrees

    return read


def _length_reader(sheet: Sheet, column: int | None) -> Callable[[Cells], float]:
    """Metres from an optional column. A fix is still worth having if this cell cannot be read."""
    if column is None:
        return lambda cells: math.nan
    scale = headers.METRES.get(sheet.units[column], 1.0)
    number = number_reader(column_mark(sheet.column(column), sheet.separator))

    def read(cells: Cells) -> float:
        try:
            return number(cells[column].rstrip(" mM")) * scale
        except (LineError, IndexError):
            return math.nan

    return read
