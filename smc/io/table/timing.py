"""Which columns hold a table's time."""

from __future__ import annotations

import itertools
import re
import statistics
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from smc.errors import DataError
from smc.io.options import ReadOptions, flag
from smc.io.records import LineError
from smc.io.table import headers
from smc.io.table.cells import is_missing
from smc.io.table.clock import Clock
from smc.io.table.judging import Nominee, elect
from smc.io.table.sheet import Sheet

_LOOKS_DATED = re.compile(r"\d:\d\d|\d[-/.]\d+[-/.]\d|^(19|20)\d\d-(0[1-9]|1[0-2])$|^\s*20\d{6}[T_ -]\d{6}")
_YEAR, _UNIX = re.compile(r"(1[6-9]|20)\d\d"), re.compile(r"1\d{9}(\d{3})*(\.\d*)?")
_TIME_WORDS = {"time", "timestamp", "date", "period", "year", "epoch", "utc"}
_CONSTANT = "it never changes"


class _Rank(NamedTuple):
    """Sets of columns that are equally likely to hold the time. If they are `named` so, one must be readable."""

    sets: list[list[int]]
    named: bool = False
    guess: str | None = None


def find_clock(sheet: Sheet, options: ReadOptions, notes: list[str], *,
               motion: Callable[[Clock], str | None] | None = None) -> Clock | None:  # fmt: skip
    """The clock that `options` names, or else the one that the columns' names and values point to.

    `motion` is given for fixes, whose numbers count seconds. It says what their positions have against a clock.
    """
    in_seconds = motion is not None
    if options.time is not None:
        columns = sheet.find(options.time, "time")
        clock = Clock(sheet, columns, options, in_seconds=in_seconds) if columns else None
    else:
        nominees = _nominees(sheet, options, motion)
        # A record for a filter can do without a time, unless a column is called so.
        needed = in_seconds or any(one.rank == 0 for one in nominees)
        clock = elect("time", nominees, notes, needed=needed, settle=lambda clocks: _agreed(clocks, sheet))
    notes += clock.notes if clock else []
    return clock


def _nominees(sheet: Sheet, options: ReadOptions, motion: Callable[[Clock], str | None] | None) -> list[Nominee[Clock]]:
    """The readable clocks, down to the first rank that has one above suspicion."""
    taken = {*sheet.find(options.observe, "observe"), *sheet.find(options.input, "input")}
    found: list[Nominee[Clock]] = []
    for rank, (sets, named, guess) in enumerate(_ranks(sheet, for_fixes=motion is not None)):
        failures: list[ValueError] = []
        for columns in filter(taken.isdisjoint, sets):
            # A date beside a time of day may well stay the same.
            is_day = sheet.keys[columns[-1]] in headers.DATE and bool(sheet.named(headers.TIME))
            constant = all(map(sheet.is_constant, columns)) and not is_day
            try:
                clock = Clock(sheet, columns, options, in_seconds=motion is not None)
            except (LineError, DataError) as error:
                failures += [error] * (named or not constant)
                continue
            taken.update(columns)
            objection = _CONSTANT if constant else motion(clock) if motion else None
            found.append(Nominee(clock, clock.name, rank, objection, guess))
        standing = [one.choice for one in found if one.objection is None]
        doubts = [error for error in failures if isinstance(error, DataError)]
        if doubts and not any(one.choice.anchored or one.rank < rank for one in found if one.objection is None):
            raise doubts[0]
        if failures and named and not found:
            raise LineError(f"{failures[0]}; name the time column with {flag('time')}")
        if any(clock.dated or not _falls(clock) for clock in standing):
            break
    return [_unless_it_wraps(one, found) for one in found]


def _ranks(sheet: Sheet, *, for_fixes: bool) -> Iterator[_Rank]:
    dates, times, offsets = (sheet.named(names) for names in (headers.DATE, headers.TIME, headers.UTC_OFFSET))
    pairs = [[date, time, *offsets[:1]] for date in dates for time in times]
    yield _Rank(pairs + [[k] for k in times + dates], named=True)
    calendar = [found[0] for found in itertools.takewhile(bool, map(sheet.named, headers.CALENDAR))]
    yield _Rank([calendar] * (len(calendar) > 2))
    first = [next(itertools.filterfalse(is_missing, sheet.column(k)), "") for k in range(len(sheet.names))]
    by_look = [k for k, cell in enumerate(first) if _LOOKS_DATED.search(cell)]
    yield _Rank([[a, b] for a, b in itertools.pairwise(by_look) if ":" not in first[a]] + [[k] for k in by_look])
    # A year beside its months, or a day beside its hours, repeats from row to row.
    coarse = sheet.named({"quarter", "month", "week", "hour"})
    for name in headers.COUNTED_TIME:
        yield _Rank([[k] for k in sheet.named({name}) if not (coarse and name in ("year", "yr", "day"))])
    worded = [k for k, name in enumerate(sheet.names) if _TIME_WORDS & headers.words(name)]
    unix = [k for k in (range(len(first)) if for_fixes else worded) if _rises(sheet, k, _UNIX)]
    yield _Rank([[k] for k in unix], guess="it holds Unix times")
    yield _Rank([[k] for k in worded if not coarse and _rises(sheet, k, _YEAR)], guess="it holds years")


def _rises(sheet: Sheet, column: int, pattern: re.Pattern[str]) -> bool:
    """Whether a column's cells all have this form, and mostly go one way."""
    cells = sheet.sampled(column)
    if len(cells) < 3 or not all(map(pattern.fullmatch, cells)):
        return False
    steps = np.sign(np.diff(np.array(cells, float)))
    return bool(abs(steps.sum()) > abs(steps).sum() / 2)


def _falls(clock: Clock) -> int:
    """How often it runs against its main direction."""
    steps = np.diff(clock.sampled)
    return int(min(np.sum(steps < 0), np.sum(steps > 0)))


def _unless_it_wraps(nominee: Nominee[Clock], rivals: list[Nominee[Clock]]) -> Nominee[Clock]:
    """Times also start again with each track, so a count wraps only if a clock as fine as it goes on."""
    clock = nominee.choice
    for rival in (one.choice for one in rivals if one.objection is None and not clock.dated):
        if 2 * _falls(rival) < _falls(clock) and len(np.unique(rival.sampled)) >= len(np.unique(clock.sampled)):
            return Nominee(clock, nominee.name, nominee.rank, "it keeps starting again")
    return nominee


def _agreed(clocks: list[Clock], sheet: Sheet) -> Clock | None:
    """The best of several clocks, if they tell the same time."""

    def is_bare_date(clock: Clock) -> bool:
        return all(sheet.keys[k] in headers.DATE for k in clock.columns)

    ticks = {clock: len(np.unique(clock.sampled)) for clock in clocks}
    best = max(clocks, key=lambda clock: (clock.anchored, clock.dated, ticks[clock]))
    for other in clocks:
        if other is best or (best.dated and is_bare_date(other)):
            continue
        gaps = [gap for gap in (best.sampled - other.sampled).tolist() if gap == gap] or [0.0]
        # A local time, or a count from the start, may differ from the best clock by a constant.
        shift = statistics.median(gaps) if (best.anchored, best.dated) != (other.anchored, other.dated) else 0
        finer = is_bare_date(best) and ticks[other] > ticks[best]
        if finer or statistics.median(abs(gap - shift) for gap in gaps) > (2 if best.dated else 0):
            return None
    return best
