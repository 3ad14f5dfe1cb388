"""Fixes from NMEA 0183 sentences."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime, timedelta
from typing import Any

import pynmea2

from smc.io.gps.fixes import checked_position
from smc.io.records import Fix, LineError, Problem, quote
from smc.io.table import cells
from smc.io.table.clock import EPOCH
from smc.io.table.dates import parse_date

_DAY = 86400
_WANTED = re.compile(r"(\$[A-OQ-Z][A-Z](?:RMC|GGA|GLL|GNS|ZDA),[^*$]*(\*[0-9A-Fa-f]{2})?)(?:,(\d{13})\b)?")
_OTHER = re.compile(r"[$!][A-Z]{2}[A-Z0-9]+[,*]|^\s*(?:#|```|$)")
_JOIN = re.compile(r"(?<=\*[0-9A-Fa-f]{2})\s?(?=\$)")  # of sentences that have lost their line ends


def nmea_fixes(lines: Iterable[tuple[int, str]], *, patience: float) -> Iterator[Fix | Problem]:
    """A fix for each sentence that has a position, so several for one instant.

    Only some sentences carry the date. Fixes are held back for it until more than `patience` instants have gone by;
    after that, times are seconds from the first midnight.
    """
    receiver = _Receiver()
    held: list[Fix] = []
    dated: bool | None = None
    for line, text in ((line, part) for line, whole in lines for part in _JOIN.split(whole)):
        try:
            fix = receiver.read(line, text)
        except LineError as error:
            yield error.at(line)
            continue
        if fix:
            held.append(fix)
        if dated is None:
            if receiver.midnight is None and (len(held) <= patience or held[0].time == held[-1].time):
                continue
            dated = receiver.midnight is not None
        yield from map(receiver.with_date, held) if dated else held
        held.clear()
    yield from held


def merge_instants(items: Iterable[Fix | Problem]) -> list[Fix | Problem]:
    """One fix for each instant: the first sentence's, with the elevation from whichever gives it."""
    merged: list[Fix | Problem] = []
    for item in items:
        last = merged[-1] if merged else None
        if not (isinstance(item, Fix) and isinstance(last, Fix) and item.time == last.time):
            merged.append(item)
        elif math.isnan(last.elevation):
            merged[-1] = last._replace(elevation=item.elevation)
    return merged


class _Receiver:
    """Follows a receiver's clock across midnights. `midnight` is the date from which its seconds count, once known."""

    def __init__(self) -> None:
        self.midnight: datetime | None = None
        self._seconds: float | None = None
        self._checksums = False

    def read(self, line: int, text: str) -> Fix | None:
        match = _WANTED.search(text)
        if match is None:
            if _OTHER.search(text):
                return None
            raise LineError(f"{quote(text)} is not an NMEA sentence")
        if self._checksums and not match[2]:
            raise LineError("the sentence is cut short before its checksum")
        self._checksums = bool(match[2])
        try:
            return self._fix(line, pynmea2.parse(match[1].strip()), match[3])
        except pynmea2.ChecksumError:
            raise LineError("the sentence's checksum does not match") from None
        except LineError:
            raise
        except (ValueError, IndexError, OverflowError):
            raise LineError(f"the sentence {quote(match[1])} is damaged") from None

    def with_date(self, fix: Fix) -> Fix:
        assert self.midnight is not None and isinstance(fix.time, float)
        return fix._replace(time=self.midnight + timedelta(seconds=fix.time))

    def _fix(self, line: int, sentence: Any, logged: str | None) -> Fix | None:
        def field(name: str) -> str:
            position = sentence.name_to_idx.get(name, len(sentence.data))
            return sentence.data[position].strip() if position < len(sentence.data) else ""

        kind, clock = sentence.sentence_type, field("timestamp")
        if (
            field("status") == "V"
            or field("gps_qual") == "0"
            or (kind == "GNS" and not field("mode_indicator").strip("N"))
        ):
            raise LineError("the receiver had no fix", "no position")
        if not clock:
            if kind == "ZDA":
                return None
            raise LineError("it has no time", "no time")
        if not re.fullmatch(r"([01]\d|2[0-3])[0-5]\d[0-6]\d(\.\d*)?", clock):
            raise LineError(f"{quote(clock)} is not a time")
        of_day = int(clock[:2]) * 3600 + int(clock[2:4]) * 60 + float(clock[4:])
        days = 0 if self._seconds is None else round((self._seconds - of_day) / _DAY)
        self._seconds = of_day + days * _DAY
        date = field("datestamp") if kind != "ZDA" else f"{field('day')}.{field('month')}.{field('year')}"
        if date and (day := parse_date(date, "dmy")):
            self.midnight = day.replace(tzinfo=UTC) - timedelta(days=days)
        elif logged and self.midnight is None:  # Android appends the Unix milliseconds at which it logged the sentence
            self.midnight = EPOCH + timedelta(days=round((int(logged) / 1000 - self._seconds) / _DAY))
        if kind == "ZDA":
            return None
        if (
            not field("lat")
            or not field("lon")
            or field("lat_dir") not in ("N", "S")
            or field("lon_dir") not in ("E", "W")
        ):
            raise LineError("it has no position", "no position")
        position = checked_position(sentence.latitude, sentence.longitude)
        return Fix(line, self._seconds, *position, elevation=cells.number(field("altitude")))
