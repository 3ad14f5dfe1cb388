"""Text logs that are known by their look, and hold what their header does not say, or have none."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from datetime import datetime, timedelta

from smc.errors import DataError
from smc.io.table.dates import parse_date
from smc.io.table.sheet import Cells, Sheet
from smc.io.table.text import split_lines
from smc.timeline.clock import Midnights

_Lines = list[tuple[int, str]]  # with their numbers
_B_RECORD = re.compile(r"B(\d\d)(\d\d)(\d\d)(\d\d)(\d{5})([NS])(\d{3})(\d{5})([EW])([AV])([-\d]\d{4})([-\d]\d{4})")
_GPS_EPOCH = datetime(1980, 1, 6)
# The months at whose start GPS time drew another second ahead of UTC.
_LEAPS = "1981-07 1982-07 1983-07 1985-07 1988-01 1990-01 1991-01 1992-07 1993-07 1994-07 1996-01 1997-07 1999-01 " \
    "2006-01 2009-01 2012-07 2015-07 2017-01"  # fmt: skip
_LEAP_DATES = [datetime.fromisoformat(f"{month}-01") + timedelta(seconds=k) for k, month in enumerate(_LEAPS.split())]


def logger_name(text: str) -> str | None:
    """The format that `text` starts as, if it is one of these."""
    return next((name for name, (look, _) in _FORMATS.items() if re.search(look, text[:20_000])), None)


def logger_sheet(name: str, text: str, notes: list[str]) -> Sheet:
    lines = [(k, line.strip()) for k, line in enumerate(split_lines(text), 1) if line.strip()]
    return _FORMATS[name][1](lines, notes)


def _igc(lines: _Lines, notes: list[str]) -> Sheet:
    """A glider's flight (FAI, Technical Specification for GNSS Flight Recorders). Its minutes are in thousandths."""
    dates = (re.match(r"H[FO]DTE(?:DATE:)? ?(\d{6})", line) for _, line in lines)
    day, midnights = next((parse_date(date[1], "dmy") for date in dates if date), None), Midnights()

    def rows() -> Iterator[tuple[int, Cells]]:
        for number, line in lines:
            if match := _B_RECORD.match(line):
                h, m, s, north, north_minutes, ns, east, east_minutes, ew, fix, pressure, height = match.groups()
                seconds = midnights.elapsed(3600 * int(h) + 60 * int(m) + int(s))
                time = f"{day + timedelta(seconds=seconds)}Z" if day else str(seconds)
                place = f"{north} {int(north_minutes) / 1000}{ns}", f"{east} {int(east_minutes) / 1000}{ew}"
                yield number, [time, *place, str(int(height)) if fix == "A" else "", str(int(pressure))]
            elif line.startswith("B"):
                yield number, [line]

    return Sheet(["time", "latitude", "longitude", "elevation", "pressure_altitude"], list(rows()))


def _geolife(lines: _Lines, notes: list[str]) -> Sheet:
    """Six lines of details, then a position, 0, feet (-777 if unknown), a serial date, and the UTC date and time."""
    rows: list[tuple[int, Cells]] = []
    for number, line in lines[6:]:
        if len(cells := line.split(",")) == 7:
            cells = [f"{cells[5]} {cells[6]}Z", *cells[:2], "" if cells[3].startswith("-777") else cells[3]]
        rows.append((number, cells))
    return Sheet(["time", "latitude", "longitude", "elevation (ft)"], rows)


def _gnss_logger(lines: _Lines, notes: list[str]) -> Sheet:
    """Android's GnssLogger mixes kinds of rows. Of the `Fix` rows, those of the satellite receiver are the best."""
    header = next(line for _, line in lines if re.match(r"# ?Fix,", line))
    names = header.replace("(UTC)TimeInMs", "UnixTimeMillis").split(",")[1:]
    rows: list[tuple[int, Cells]] = [(k, line.split(",")[1:]) for k, line in lines if line.startswith("Fix,")]
    if not rows:
        raise DataError("This GnssLogger file has raw measurements but no Fix rows. Log again with Location turned on.")
    own = [row for row in rows if row[1][0].upper() == "GPS"]
    if 0 < len(own) < len(rows):
        notes.append(f"Kept the {len(own):,} fixes of the provider GPS, and not the {len(rows) - len(own):,} others.")
    return Sheet(names, own or rows)


def _rtklib(lines: _Lines, notes: list[str]) -> Sheet:
    """A solution file. Its time, in two cells, is a date and a time of day, or a GPS week and its seconds."""
    header = next(line for _, line in lines if re.match(r"%\s+(GPST|UTC|JST)\b", line))
    scale, *names = header.replace(",", " ").split()[1:]
    if names[:1] != ["latitude(deg)"]:
        raise DataError(
            "This RTKLIB solution does not hold latitudes and longitudes in decimal degrees. "
            "Write it again with out-solformat=llh and out-degform=deg."
        )
    if scale == "GPST":
        notes.append("The times are GPS time, so the leap seconds were taken off to give UTC.")
    spreads = [names.index(name) + 2 for name in ("sdn(m)", "sde(m)") if name in names]
    rows: list[tuple[int, Cells]] = []
    for number, cells in ((k, line.replace(",", " ").split()) for k, line in lines if not line.startswith("%")):
        try:
            radius = sum(float(cells[k]) ** 2 for k in spreads) ** 0.5
            rows.append((number, [f"{_utc(cells[0], cells[1], scale)}Z", str(radius), *cells[2:]]))
        except (ValueError, IndexError, OverflowError):
            rows.append((number, cells[:1]))
    return Sheet(["time", "accuracy", *names], rows)


def _utc(first: str, second: str, scale: str) -> datetime:
    if first.isdecimal():
        time = _GPS_EPOCH + timedelta(weeks=int(first), seconds=float(second))
    else:
        time = datetime.fromisoformat(f"{first.replace('/', '-')} {second}")
    ahead = {"GPST": sum(time > date for date in _LEAP_DATES), "JST": 9 * 3600}.get(scale, 0)
    return time - timedelta(seconds=ahead)


_FORMATS: dict[str, tuple[str, Callable[[_Lines, list[str]], Sheet]]] = {
    "IGC": (r"(?m)^H[FO]DTE(?:DATE:)? ?\d{6}|\AA\w{3}.*\n(?:[C-L].*\n)*B\d{13}[NS]", _igc),
    "GeoLife": (r"\A\s*Geolife trajectory", _geolife),
    "GnssLogger": (r"(?m)^# ?Fix,Provider,", _gnss_logger),
    "RTKLIB": (r"(?m)^%\s+(?:GPST|UTC|JST)[\s,]+(?:latitude|x-ecef|e-baseline)", _rtklib),
}
