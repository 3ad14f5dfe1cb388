"""Fixes from NMEA 0183 sentences.

A receiver sends several sentences for each instant, in an order of its own. All have the time of day, but only RMC
and ZDA have the date. An instant takes its date from any sentence of its own, or else from the nearer of the dated
instants around it. In a log with no date at all, times are seconds from the first midnight.
"""

from __future__ import annotations

import bisect
import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

import pynmea2

from smc.io.gps.positions import checked_position
from smc.io.records import Fix, LineError, Problem, quote
from smc.io.table.cells import read_number
from smc.io.table.dates import parse_date
from smc.timeline.clock import DAY, EPOCH, Midnights

_WANTED = re.compile(r"(\$[A-OQ-Z][A-Z](?:RMC|GGA|GLL|GNS|ZDA),[^*$]*(\*[0-9A-Fa-f]{2})?)(?:,(\d{13})\b)?")
_OTHER = re.compile(r"[$!][A-Z]{2}[A-Z0-9]+[,*]|^\s*(?:#|```|$)")
_JOIN = re.compile(r"(?<=\*[0-9A-Fa-f]{2})\s?(?=\$)")  # of sentences that have lost their line ends
_MODE_OF_QUALITY = {"": "N", "0": "N", "6": "E", "7": "M", "8": "S"}  # GGA's digit, as the others' letter
_UNMEASURED = {"E": "estimated by dead reckoning", "M": "entered by hand", "S": "simulated"}
_MOST_WAITS = 2  # instants after the last date, for which a stream still expects one


def read_nmea(lines: Iterable[tuple[int, str]]) -> list[Fix | Problem]:
    """A fix for each instant of a whole log, and its bad lines."""
    items = list(dict.fromkeys(_instants(lines)))
    instants = [item for item in items if isinstance(item, _Instant)]
    dated = [instant for instant in instants if instant.midnight]
    fixes: list[Fix] = []
    for instant in instants:
        after = bisect.bisect_left(dated, instant.number, key=lambda other: other.number)
        for fix in instant.fixes(dated[max(after - 1, 0) : after + 1]):
            if not fixes or fix[1:4] != fixes[-1][1:4]:
                fixes.append(fix)
    return [*fixes, *(item for item in items if isinstance(item, Problem))]


def stream_nmea(lines: Iterable[tuple[int, str]]) -> Iterator[Fix | Problem]:
    """A fix as soon as its date is known: from its own instant if dates keep coming, else from the last one seen."""
    dated: list[_Instant] = []  # the latest two
    waiting = answered = None
    in_seconds = False
    for now in _instants(lines):
        if isinstance(now, Problem):
            yield now
            continue
        if now.midnight and not in_seconds and now not in dated:
            dated = [*dated[-1:], now]
        if waiting and waiting is not now:
            in_seconds = not dated
            yield from waiting.fixes(dated)
        waiting = None
        if now.fix is None or now is answered:
            continue
        expected = now.number - dated[-1].number <= _MOST_WAITS if dated else not in_seconds
        if expected and not now.midnight:
            waiting = now
        else:
            answered = now
            yield from now.fixes(dated[-1:])
    if waiting:
        yield from waiting.fixes(dated)


class _Sentence(NamedTuple):
    name: str  # with its talker, as in GPRMC
    of_day: float  # seconds
    date: datetime | None
    logged: float | None  # the Unix time at which Android logged it
    fix: Fix | Problem | None
    measured: bool


@dataclass(eq=False)
class _Instant:
    """What a receiver says of one moment. `seconds` count from the log's first midnight, whose date is `midnight`."""

    number: int
    of_day: float
    seconds: float
    midnight: datetime | None = None
    fix: Fix | None = None
    measured: bool = True
    places: dict[str, object] = field(default_factory=dict)  # by the sentences' names

    def takes(self, sentence: _Sentence) -> bool:
        """The time may be the same a day later, or cut to the second. A sentence that comes again shows that."""
        if sentence.name in self.places and (self.midnight or self.places[sentence.name] != _place(sentence)):
            return False
        return sentence.of_day == self.of_day

    def add(self, sentence: _Sentence) -> None:
        """The first position stands, with the elevation from whichever sentence gives it."""
        self.places[sentence.name] = _place(sentence)
        self.measured &= sentence.measured
        if sentence.date:
            self.midnight = sentence.date - timedelta(days=round((self.seconds - self.of_day) / DAY))
        if isinstance(sentence.fix, Fix):
            self.fix = self.fix or sentence.fix
            if math.isnan(self.fix.elevation):
                self.fix = self.fix._replace(elevation=sentence.fix.elevation)

    def fixes(self, dated: list[_Instant]) -> Iterator[Fix]:
        """Its fix, if it has one, with the date of the nearest of `dated`."""
        nearest = min(dated, key=lambda other: (abs(other.seconds - self.seconds), other is not self), default=None)
        if self.fix and self.measured:
            midnight = nearest and nearest.midnight
            yield self.fix._replace(time=midnight + timedelta(seconds=self.seconds) if midnight else self.seconds)


def _place(sentence: _Sentence) -> tuple[float, float] | None:
    return (sentence.fix.latitude, sentence.fix.longitude) if isinstance(sentence.fix, Fix) else None


def _instants(lines: Iterable[tuple[int, str]]) -> Iterator[_Instant | Problem]:
    """The latest instant, again after each sentence that adds to it."""
    midnights, now, has_dates = Midnights(), None, False
    for sentence in _sentences(lines):
        if isinstance(sentence, Problem):
            yield sentence
            continue
        if now is None or not now.takes(sentence):
            now = _Instant(now.number + 1 if now else 0, sentence.of_day, midnights.elapsed(sentence.of_day))
        has_dates = has_dates or sentence.date is not None
        if sentence.logged and not has_dates:
            now.midnight = EPOCH + timedelta(days=round((sentence.logged - now.seconds) / DAY))
        now.add(sentence)
        if isinstance(sentence.fix, Problem):
            yield sentence.fix
        yield now


def _sentences(lines: Iterable[tuple[int, str]]) -> Iterator[_Sentence | Problem]:
    had_checksum = False
    for line, text in ((line, part) for line, whole in lines for part in _JOIN.split(whole)):
        match = _WANTED.search(text)
        if match is None:
            if not _OTHER.search(text):
                yield Problem(line, f"{quote(text)} is not an NMEA sentence")
            continue
        if had_checksum and not match[2]:
            yield Problem(line, "the sentence is cut short before its checksum")
            continue
        had_checksum = bool(match[2])
        try:
            if sentence := _read(line, pynmea2.parse(match[1].strip()), match[3]):
                yield sentence
        except pynmea2.ChecksumError:
            yield Problem(line, "the sentence's checksum does not match")
        except LineError as error:
            yield error.at(line)
        except (ValueError, IndexError, OverflowError):
            yield Problem(line, f"the sentence {quote(match[1])} is damaged")


def _read(line: int, parsed: pynmea2.TalkerSentence, logged: str | None) -> _Sentence | None:
    values = [value.strip() for value in parsed.data] + [""] * len(parsed.name_to_idx)
    fields = {name: values[position] for name, position in parsed.name_to_idx.items()}
    kind, clock = parsed.sentence_type, fields["timestamp"]
    mode = _mode(kind, fields)
    if mode == "N":  # such a receiver may not know the time either
        raise LineError("the receiver had no fix", "no position")
    if not clock:
        if kind == "ZDA":
            return None
        raise LineError("it has no time", "no time")
    if not re.fullmatch(r"([01]\d|2[0-3])[0-5]\d[0-6]\d(\.\d*)?", clock):
        raise LineError(f"{quote(clock)} is not a time")
    of_day = int(clock[:2]) * 3600 + int(clock[2:4]) * 60 + float(clock[4:])
    day = parse_date("{day}.{month}.{year}".format(**fields) if kind == "ZDA" else fields.get("datestamp", ""), "dmy")
    fix: Fix | Problem | None
    try:
        if mode in _UNMEASURED:
            raise LineError(f"its position was {_UNMEASURED[mode]}, not measured", "no position")
        fix = None if kind == "ZDA" else _fix(line, of_day, fields)
    except LineError as error:
        fix = error.at(line)
    date, unix = day and day.replace(tzinfo=UTC), int(logged) / 1000 if logged else None
    return _Sentence(parsed.talker + kind, of_day, date, unix, fix, mode not in _UNMEASURED)


def _mode(kind: str, fields: dict[str, str]) -> str:
    """The letter that says how the position was found: N for not at all, one of `_UNMEASURED`, or any other."""
    if fields.get("status") == "V":
        return "N"
    if kind == "GGA":
        return _MODE_OF_QUALITY.get(fields["gps_qual"][-1:], "A")
    letters = fields.get("mode_indicator") or fields.get("faa_mode") or ("N" if kind == "GNS" else "A")
    return min(letters, key="EMSN".find)  # GNS has one for each constellation, and the best counts


def _fix(line: int, of_day: float, fields: dict[str, str]) -> Fix:
    if fields["lat_dir"] not in ("N", "S") or fields["lon_dir"] not in ("E", "W"):
        raise LineError("it has no position", "no position")
    position = checked_position(*(_degrees(fields[name], fields[f"{name}_dir"]) for name in ("lat", "lon")))
    try:
        return Fix(line, of_day, *position, elevation=read_number(fields.get("altitude", "")))
    except LineError:  # a fix is worth having without its elevation
        return Fix(line, of_day, *position)


def _degrees(text: str, hemisphere: str) -> float:
    if not text:
        return math.nan
    match = re.fullmatch(r"(\d{1,3})([0-5]\d\.\d+)", text)
    if match is None:
        raise LineError(f"{quote(text)} is not degrees followed by minutes below 60", "no position")
    return (int(match[1]) + float(match[2]) / 60) * (-1 if hemisphere in "SW" else 1)
