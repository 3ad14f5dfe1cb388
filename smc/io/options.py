"""What a user can say about a file, and how large a file may be."""

from __future__ import annotations

import codecs
import re
import zoneinfo
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, timedelta, timezone, tzinfo

from smc.errors import ArgumentError, spell

__all__ = ["HELP", "MAX_BYTES", "MAX_COLUMNS", "MAX_LINE", "MAX_PREAMBLE", "MAX_ROWS", "ReadOptions"]

MAX_BYTES = 128 * 2**20
MAX_ROWS = 2_000_000
MAX_COLUMNS = 2_000
MAX_LINE = 2**17  # characters in a line of a table or a stream
MAX_PREAMBLE = 200  # lines above the first row of data

SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_CHOICES = {"date_order": ("dmy", "mdy", "ymd"), "time_unit": (*SECONDS, "excel"), "decimal": (".", ",")}
_SPELLED = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";", "point": "."}

HELP = {
    "time": "The time column; DATE,TIME for two; 'none' to make each row one step.",
    "observe": "The observed columns, separated by commas.",
    "input": "The input columns, separated by commas.",
    "sensor": "The column that names each row's sensor.",
    "group": "The column that tells tracks apart; 'none' for a single track.",
    "latitude": "The latitude column.",
    "longitude": "The longitude column.",
    "accuracy": "The column of horizontal accuracies; 'none' to ignore them.",
    "elevation": "The elevation column; 'none' to ignore it.",
    "valid": "The column that says whether a row has a fix; 'none' to keep every row.",
    "sheet": "The sheet of a workbook, by name or position. Default: the one with the most rows.",
    "date_order": "How to read a date such as 01/02/2024: dmy, mdy or ymd.",
    "time_unit": "The unit of numeric times: ns, us, ms, s, min, h, d, or excel for a spreadsheet's serial dates.",
    "timezone": "The zone of times that name none, such as Europe/Oslo or +05:30. Default: UTC.",
    "decimal": "The decimal mark: '.' or ','.",
    "separator": "The character between columns, or 'tab' or 'space'.",
    "encoding": "The file's encoding, such as cp1252.",
}


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """Settles what a file leaves open. Each field is a flag: `date_order` is `--date-order`. `HELP` explains them.

    A column is given by its name, in any letter case and with or without its unit, or by its position from 1.
    """

    time: str | Sequence[str] | None = None
    observe: str | Sequence[str] | None = None
    input: str | Sequence[str] | None = None
    sensor: str | None = None
    group: str | None = None
    latitude: str | None = None
    longitude: str | None = None
    accuracy: str | None = None
    elevation: str | None = None
    valid: str | None = None
    sheet: str | int | None = None
    date_order: str | None = None
    time_unit: str | None = None
    timezone: str | None = None
    decimal: str | None = None
    separator: str | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        for field in ("sensor", "group", "latitude", "longitude", "accuracy", "elevation", "valid"):
            if not isinstance(value := getattr(self, field), str | int | None):
                raise ArgumentError(f"{field} must name one column; got {value!r:.80}.")
        for field in ("separator", *_CHOICES):
            if (value := getattr(self, field)) is not None:
                object.__setattr__(self, field, _SPELLED.get(str(value).lower(), str(value).lower()))
        for field, choices in _CHOICES.items():
            if (value := getattr(self, field)) not in (None, *choices):
                raise ArgumentError(f"{flag(field)} must be one of {', '.join(map(repr, choices))}; got {value!r}.")
        if self.separator is not None and (len(self.separator) != 1 or self.separator in '"\r\n'):
            raise ArgumentError(f"{flag('separator')} must be one character, 'tab' or 'space'; got {self.separator!r}.")
        if self.encoding is not None:
            try:
                "".encode(codecs.lookup(self.encoding).name)
            except LookupError:
                raise ArgumentError(
                    f"{flag('encoding', repr(self.encoding))} is unknown; try utf-8 or cp1252."
                ) from None
        find_zone(self.timezone)


def flag(field: str, *values: object) -> str:
    """How a message names a field of `ReadOptions`, with the values to choose from. Python's users get both names."""
    name, spelled = f"--{field.replace('_', '-')}", spell(**{field: ...})
    choices = " or ".join(f"{name} {value}" for value in values) or name
    return choices if spelled == name else f"{choices} (in Python, {spelled})"


def find_zone(name: str | None) -> tzinfo:
    """The zone with an IANA name or an offset such as +05:30; UTC for None."""
    if name is None or name.upper() in ("UTC", "GMT", "Z"):
        return UTC
    if match := re.fullmatch(r"(?:UTC|GMT)?([+-])([01]?\d):?([0-5]\d)?", name, re.IGNORECASE):
        offset = timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
        return timezone(-offset if match[1] == "-" else offset)
    try:
        return zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        raise ArgumentError(f"{flag('timezone', repr(name))} is unknown; try Europe/Oslo, or +05:30.") from None
