"""Which columns hold a fix's position, and reading it from a row."""

from __future__ import annotations

import functools
import math
import re
from collections.abc import Callable, Iterator

import numpy as np

from smc.errors import DataError
from smc.io.options import ReadOptions, flag
from smc.io.records import LineError, NoPositionError, quote
from smc.io.table import headers
from smc.io.table.cells import column_mark, is_missing, is_number, read_coordinate, read_number
from smc.io.table.judging import Nominee, elect_column
from smc.io.table.sheet import Cells, Sheet

_DEGREES = r"([+-]?\d{1,3}\.\d+)°?"
_PAIR = re.compile(rf"\s*(?:geo:|\()?{_DEGREES}\s*[,; ]\s*{_DEGREES}\)?\s*")  # the latitude first
_POINT = re.compile(
    r"(?i)\s*(?:SRID=4326;)?POINT ?Z? ?\(\s*([-+\d.e]+) ([-+\d.e]+)[-+\d.e ]*\)\s*"
)  # WKT: it is second
_NOT_POSITIONS = {"acc", "accel", "accuracy", "error", "sd"}
_KEYS = {"latitude": headers.LATITUDE, "longitude": headers.LONGITUDE}
_LIMITS = {"latitude": 90, "longitude": 360}
_FEWEST_GUESSED = 3  # rows, from which values may stand in for names


class PositionReader:
    """Reads positions from rows laid out as those of `sheet`. `guessed` says that no name bears the columns out.

    `mark` is the decimal mark that the positions are written with.
    """

    def __init__(self, sheet: Sheet, options: ReadOptions, notes: list[str]) -> None:
        self._sheet = sheet
        found, self.guessed = list[int](), False
        for role in _KEYS:
            nominees = list(_nominees(sheet, role, found))
            column = elect_column(sheet, options, role, nominees, notes, needed=True)
            if column is None:
                raise no_position(sheet, role)
            self.guessed |= getattr(options, role) is None and all(one.rank >= 3 for one in nominees)
            found.append(column)
        sides = [sheet.named(keys)[:1] for keys in (headers.NORTH_SOUTH, headers.EAST_WEST)]
        self.columns = [*found, *sides[0], *sides[1]]
        self.last = max(found)
        shown = [cell for k in found for cell in sheet.sampled(k, 50) if found[0] != found[1]]
        self.mark = column_mark(shown, None) or ("," if sheet.separator == ";" and "." not in "".join(shown) else ".")
        self._read: Callable[[Cells], tuple[float, float]]
        if found[0] == found[1]:
            self._read = functools.partial(_pair, found[0])
        else:
            latitude, longitude = map(functools.partial(_angle_reader, sheet), found, ("NS", "EW"), sides)
            self._read = lambda cells: (latitude(cells), longitude(cells))
            _refuse_swapped(sheet, *found)

    def __call__(self, cells: Cells) -> tuple[float, float]:
        return checked_position(*self._read(cells))

    @functools.cached_property
    def sampled(self) -> np.ndarray:
        """Latitudes and longitudes, `(n, 2)`, of the sheet's sample; NaN where there is none."""
        places = np.full((len(self._sheet.sample), 2), np.nan)
        for k, cells in enumerate(self._sheet.sample):
            try:
                places[k] = self(cells)
            except (LineError, IndexError):
                continue
        return places


def no_position(sheet: Sheet, role: str = "latitude") -> NoPositionError:
    return NoPositionError(f"No column is named like a {role}. Name it with {flag(role)}; there are {sheet.listing()}.")


def checked_position(latitude: float, longitude: float) -> tuple[float, float]:
    """A position on the globe, with its longitude within 180 degrees of Greenwich."""
    if -90 <= latitude <= 90 and -180 <= longitude <= 360:
        if latitude == 0 and longitude == 0:
            raise LineError("its position is the placeholder 0, 0", "no position")
        return latitude, longitude - 360 if longitude > 180 else longitude
    if math.isnan(latitude) or math.isnan(longitude):
        raise LineError("it has no position", "no position")
    raise LineError(f"latitude {latitude:g}, longitude {longitude:g} is not a position in degrees", "no position")


def _nominees(sheet: Sheet, role: str, taken: list[int]) -> Iterator[Nominee[int]]:
    """By name; by a word of a longer name; as half of a pair in one cell; as GIS's x and y; or with no name at all."""
    keys = _KEYS[role]
    for k, name in enumerate(sheet.names):
        words, label = headers.words(name), sheet.label(k)
        cells = [cell for cell in sheet.sampled(k, 200) if not is_missing(cell)]
        if sheet.keys[k] in keys or (words & set(keys[:3]) and not words & _NOT_POSITIONS):
            paired = bool(cells) and bool(_PAIR.fullmatch(cells[0]))
            rank = 2 if paired else int(sheet.keys[k] not in keys)
            yield Nominee(k, label, rank, "it is empty" if len(sheet.rows) > 1 and not cells else None)
        elif cells and all(_PAIR.fullmatch(cell) or _POINT.fullmatch(cell) for cell in cells):
            if k in taken or not taken:
                yield Nominee(k, label, 2, guess=None if taken else "it holds pairs of degrees")
        elif k not in taken and len(cells) >= _FEWEST_GUESSED and _may_be_degrees(cells, _LIMITS[role]):
            if sheet.keys[k] == ("y" if role == "latitude" else "x"):
                yield Nominee(k, label, 3, guess="its values could be degrees")
            elif (
                not sheet.headed
                and any(abs(value - round(value, 2)) > 1e-9 for value in _degrees(cells))
                and not sheet.is_constant(k)
            ):
                yield Nominee(k, label, 4, guess="its values could be degrees")


def _degrees(cells: list[str]) -> list[float]:
    """Those of the cells that are plain numbers."""
    plain = (cell.replace(",", ".") for cell in cells if "[" not in cell)
    return [read_number(cell, ".") for cell in plain if is_number(cell)]


def _may_be_degrees(cells: list[str], limit: float) -> bool:
    """A few cells may be spoilt."""
    return sum(abs(value) <= limit for value in _degrees(cells)) > 0.75 * len(cells)


def _refuse_swapped(sheet: Sheet, latitude: int, longitude: int) -> None:
    first, second = sheet.sampled(latitude, 200), sheet.sampled(longitude, 200)
    beyond = sum(abs(value) > 90 for value in _degrees(first)) > max(len(first) / 2, _FEWEST_GUESSED - 1)
    if beyond and _may_be_degrees(first, 180) and _may_be_degrees(second, 90):
        north, east = (quote(sheet.label(k)) for k in (longitude, latitude))
        raise DataError(
            f"{first[0]}, in the column {east}, is not a position in degrees north. If the columns are swapped, give "
            f"{flag('latitude', north)} and {flag('longitude', east)}."
        )


def _pair(column: int, cells: Cells) -> tuple[float, float]:
    if match := _PAIR.fullmatch(cells[column]):
        return float(match[1]), float(match[2])
    if match := _POINT.fullmatch(cells[column]):
        return read_coordinate(match[2], "NS"), read_coordinate(match[1], "EW")
    if is_missing(cells[column]):
        return math.nan, math.nan
    raise LineError(f"{quote(cells[column])} is not a latitude and a longitude", "no position")


def _angle_reader(sheet: Sheet, column: int, hemispheres: str, letters: list[int]) -> Callable[[Cells], float]:
    scale = headers.DEGREES.get(sheet.units[column], 1.0)
    side = "s(outh)?" if hemispheres == "NS" else "w(est)?"
    negative = bool(re.fullmatch(rf"(deg(rees)?|°)?[ _]?{side}", sheet.units[column]))  # as in "lon (deg W)"

    def read(cells: Cells) -> float:
        text = cells[column]
        if letters and letters[0] < len(cells) and not is_missing(text):
            text = f"{read_number(text, '.'):.10f}" if "e" in text.lower() and is_number(text) else text  # no exponent
            text += cells[letters[0]].strip()[:1]
        try:
            degrees = read_coordinate(text, hemispheres) * scale
        except LineError as error:
            raise LineError(f"in the column {quote(sheet.names[column])}, {error}", "no position") from None
        return -abs(degrees) if negative and is_number(text) else degrees

    return read
