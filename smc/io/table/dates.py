"""Dates and times of day, in the spellings that people and devices use."""

from __future__ import annotations

import functools
import re
from collections.abc import Iterable
from datetime import datetime, timedelta

from smc.errors import DataError
from smc.io.options import find_zone, flag
from smc.io.records import LineError, quote
from smc.timeline.clock import ZONE_NAME

_ABBREVIATION = "(?-i:[A-Z]{2,4}T)"
_CLOCK = re.compile(
    r"(?:(?<=\d)[T_]|(?<![\d:+]))(\d{1,2}):(\d\d?)(?::(\d\d?)(?:[.,:](\d+))?)?(?:\s*([ap])\.?m\b\.?)?"
    rf"\s*(?:(?:(?:utc|gmt|{_ABBREVIATION})\s?)?([+-]\d\d?(?::?\d\d)?)(?:{ZONE_NAME})?|(z|utc|gmt|{_ABBREVIATION})\b)?"
    r"(?:\s*\(.*\)|\s*\[.*\])?",
    re.IGNORECASE,
)
_TRIPLE = re.compile(r"(\d{1,4})\s?([-/.: 年])\s?(\d\d?)\s?[-/.: 月]\s?(\d{1,4})[.日]?")
EXCEL_EPOCH = datetime(1899, 12, 30)
SERIAL = re.compile(r"[3-5]\d{4}")  # a spreadsheet's count of days, from 1982 to 2064
_MONTH_NAMES = (
    "jan ene gen,feb fév fev,mar mär mrz,apr avr abr,may mai mag mei,jun juin giu,jul juil lug,aug aoû ago,sep set,"
    "oct okt ott out,nov,dec dez déc dic"
)
_MONTHS = {name: month for month, names in enumerate(_MONTH_NAMES.split(","), 1) for name in names.split()}
# CST, IST and BST each name several zones, so they are left to the `timezone` option.
_ZONES = {"WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3, "JST": 9, "KST": 9, "AEST": 10, "AEDT": 11}
_ZONES |= {"EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "NZST": 12, "NZDT": 13}


def split_clock(text: str) -> tuple[str, float | None, str | None]:
    """The date's text, the seconds since midnight (None if there is no time of day) and the zone's text."""
    match = _CLOCK.search(text, max(text.find(":") - 3, 0))
    if match is None:
        return text.strip(), None, None
    hours, minutes, seconds, fraction, half, offset, zone = match.groups()
    hour = int(hours)
    if half:
        hour = hour % 12 + 12 * (half in "pP")
    date = f"{text[: match.start()]} {text[match.end() :]}".strip(" ,")
    if int(minutes) > 59 or int(seconds or 0) > 60 or (date and hour > 24):
        raise LineError(f"{quote(text)} is not a time", "no time")
    return date, hour * 3600 + int(minutes) * 60 + float(f"{seconds or 0}.{fraction or 0}"), offset or zone


@functools.lru_cache(maxsize=64)
def zone_offset(zone: str) -> timedelta | None:
    """The offset from UTC that a time's own suffix gives; None for an abbreviation that does not settle it."""
    if zone in _ZONES:
        return timedelta(hours=_ZONES[zone])
    try:
        return None if zone.isalpha() and zone.upper() not in ("Z", "UTC", "GMT") else find_zone(zone).utcoffset(None)
    except ValueError:
        return None


@functools.lru_cache(maxsize=4096)
def parse_date(text: str, order: str | None) -> datetime | None:
    """Midnight on a date, or None if it is not one. `order` ("dmy", "mdy" or "ymd") settles all-number dates."""
    if order is None and SERIAL.fullmatch(text):
        return EXCEL_EPOCH + timedelta(days=int(text))
    fields = _fields(text, order) if len(text) < 60 else None
    if fields is None:
        return None
    year, month, day = fields
    try:
        return datetime(int(year) + (0 if len(year) > 2 else 2000 if int(year) < 69 else 1900), int(month), int(day))
    except ValueError:
        return None


def _fields(text: str, order: str | None) -> tuple[str, str, str] | None:
    if match := _TRIPLE.fullmatch(text):
        parts = match[1], match[3], match[4]
    elif re.fullmatch(r"\d{5,6}", text):
        text = text.zfill(6)
        parts = text[:2], text[2:4], text[4:]
    elif re.fullmatch(r"\d{8}", text):
        parts = (text[:2], text[2:4], text[4:]) if order in ("dmy", "mdy") else (text[:4], text[4:6], text[6:])
    elif match := re.fullmatch(r"(\d{4})[-/M](\d\d?)", text):
        return match[1], match[2], "1"
    elif match := re.fullmatch(r"(\d{4})[- ]?[qQ]([1-4])", text):
        return match[1], str(3 * int(match[2]) - 2), "1"
    else:
        return _named_month(text, order)
    order = "ymd" if len(parts[0]) == 4 or order is None else order
    return parts[order.index("y")], parts[order.index("m")], parts[order.index("d")]


def _named_month(text: str, order: str | None) -> tuple[str, str, str] | None:
    words = re.findall(r"[^\W\d]+", text.lower())
    months = [month for word in words if (month := _MONTHS.get(word[:4]) or _MONTHS.get(word[:3]))]
    numbers = re.findall(r"\d+", text)
    if months and len(numbers) == 1 and len(numbers[0]) == 4:
        return numbers[0], str(months[-1]), "1"
    if not months or len(numbers) != 2:
        return None
    year, day = numbers if len(numbers[0]) == 4 or order == "ymd" else numbers[::-1]
    return year, str(months[-1]), day


def choose_order(dates: Iterable[str], notes: list[str], *, timed: bool = False) -> str | None:
    """The order of day, month and year that a column's dates allow. Raises if they allow two.

    `timed` says that they come with various times of day, as a logger's do.
    """
    open_dates = [date for date in dict.fromkeys(dates) if re.fullmatch(r"\d\d?([-/. ]+\d+){2}\.?|\d{5,6}", date)]
    if not open_dates:
        return None
    first = open_dates[0]
    if all(map(SERIAL.fullmatch, open_dates)):
        notes.append(f"Read the date {quote(first)} as a spreadsheet's {parse_date(first, None):%Y-%m-%d}.")
        return None
    readings = {
        order: [day for date in open_dates if (day := parse_date(date, order))] for order in ("ymd", "dmy", "mdy")
    }
    most = max(map(len, readings.values()))
    orders = [order for order, days in readings.items() if len(days) == most]
    if not most:
        return None
    if first.isdigit():
        # Loggers write yymmdd; another order wins only by putting the days closer together.
        orders = [min(orders, key=lambda order: max(readings[order]) - min(readings[order]))]
    elif "." in first and "dmy" in orders:
        spans = {order: max(readings[order]) - min(readings[order]) for order in orders}
        orders = ["ymd" if timed and "ymd" in orders and 10 * spans["ymd"] < spans["dmy"] else "dmy"]
    elif "/" in first and len(orders) > 1 and "ymd" in orders:
        orders.remove("ymd")
    if any(readings[order] != readings[orders[0]] for order in orders):
        choices = flag("date_order", *(f"{order} ({readings[order][0]:%d %B %Y})" for order in orders))
        raise DataError(f"The date {quote(first)} can be read in more than one way. Give {choices}.")
    if first.isdigit() or not re.search(r"\d{4}", first):
        day = readings[orders[0]][0]
        notes.append(f"Read the date {quote(first)} as {day:%Y-%m-%d}. If that is wrong, give {flag('date_order')}.")
    return orders[0]
