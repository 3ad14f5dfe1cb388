"""What a stream remembers of its input, and how it finds its place again in input that it has partly seen."""

from __future__ import annotations

import itertools
import zlib
from collections import Counter, deque
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from smc.errors import CheckpointError, DataError, counted, spell
from smc.io.records import Fix, Problem, Row
from smc.timeline.clock import is_late, to_seconds

OPENING = 64  # rows by which a replay is recognised
RECENT = 2000  # rows by which an overlap is
_TELLING = 8  # changes of value that a run of repeated rows needs before it cannot be chance


def digest(item: Row | Fix) -> int:
    """Of a row's content, whatever line it stood on."""
    return zlib.crc32(repr(item[1:]).encode())


def _chained(chain: int, mark: int) -> int:
    return zlib.crc32(mark.to_bytes(4, "big"), chain)


class Memory:
    """A bounded account of the rows taken: enough to tell them from new ones.

    `head` holds the lines up to the first row. Reading them again settles the columns as they were.
    """

    def __init__(self, saved: dict[str, Any] | None = None) -> None:
        saved = saved or {"count": 0, "chain": 0, "head": [], "opening": [], "recent": [], "latest": []}
        self.count: int = saved["count"]
        self.chain: int = saved["chain"]
        self.head: list[str] = list(saved["head"])
        self.opening: list[int] = [int(mark) for mark in saved["opening"]]
        self.recent = deque((int(mark) for mark in saved["recent"]), RECENT)
        self.latest = {group: (time, deque(marks, RECENT)) for group, time, marks in saved["latest"]}

    def state_dict(self) -> dict[str, Any]:
        opening, recent = np.array(self.opening, np.int64), np.array(self.recent, np.int64)
        latest = [(group, time, list(marks)) for group, (time, marks) in self.latest.items()]
        return {"count": self.count, "chain": self.chain, "head": self.head, "opening": opening, "recent": recent,
                "latest": latest}  # fmt: skip

    def is_late(self, item: Row | Fix) -> bool:
        last = self.latest.get(item.group)
        return last is not None and item.time is not None and is_late(last[0], to_seconds(item.time))

    def note(self, item: Row | Fix) -> None:
        mark, self.count = digest(item), self.count + 1
        if item.time is None:
            self.chain = _chained(self.chain, mark)
            self.recent.append(mark)
            if self.count <= OPENING:
                self.opening.append(mark)
            return
        time = to_seconds(item.time)
        if item.group not in self.latest or self.latest[item.group][0] < time:
            self.latest[item.group] = time, deque(maxlen=RECENT)
        self.latest[item.group][1].append(mark)


class CatchUp:
    """Passes over the rows at the start of `items` that `memory` has taken already, and counts them in `passed`."""

    def __init__(
        self, memory: Memory, items: Iterator[Row | Fix | Problem], first_row: int | None, warn: Callable[[str], None]
    ) -> None:
        self._memory = memory
        self._items = items
        self._first_row = first_row
        self._warn = warn
        self._problems: deque[Problem] = deque(maxlen=RECENT)  # since the last row that was passed over
        self._held: list[Any] = []
        self.passed = 0

    def rest(self) -> Iterator[Row | Fix | Problem]:
        """Read as far as is needed to find the place. Gives all that is new."""
        if self._memory.latest:
            self._by_time()
        elif self._first_row is None:
            self._by_content()
        elif self._first_row > self._memory.count:
            raise CheckpointError(
                f"The checkpoint ends after {counted(self._memory.count, 'row')}, so the input must begin no "
                f"later than {spell(resume_from=self._memory.count)}."
            )
        else:
            self._pass_over(self._first_row)
        return itertools.chain(sorted([*self._problems, *self._held], key=lambda item: item.line), self._items)

    def _rows(self) -> Iterator[Row | Fix]:
        for item in self._items:
            if isinstance(item, Problem):
                self._problems.append(item)
            else:
                yield item

    def _by_time(self) -> None:
        taken = {group: (time, Counter(marks)) for group, (time, marks) in self._memory.latest.items()}
        for row in self._rows():
            time, marks = taken.get(row.group, (None, Counter()))
            seconds = None if row.time is None else to_seconds(row.time)
            if time is None or seconds is None or seconds > time or (seconds == time and not marks[digest(row)]):
                self._held.append(row)
                return
            marks[digest(row)] -= seconds == time
            self.passed += 1
            self._problems.clear()

    def _by_content(self) -> None:
        """Hold rows back for as long as they may be the stream's opening, or a run that ends at its latest row."""
        opening, recent = self._memory.opening, list(self._memory.recent)
        starts, is_opening, overlap = list(range(len(recent))), True, 0
        for k, row in enumerate(self._rows()):
            self._held.append(row)
            mark = digest(row)
            is_opening = is_opening and opening[k] == mark
            if is_opening and k + 1 == len(opening):
                self._pass_over(0)
                return
            starts = [start for start in starts if recent[start + k] == mark]
            if starts and starts[-1] + k + 1 == len(recent):
                overlap = k + 1
                starts.pop()
            if not starts and not is_opening:
                break
        if overlap and self._is_telling(overlap):
            self._pass_over(self._memory.count - overlap)
        elif overlap:
            self._warn(
                f"The input begins as the checkpoint ends, for {counted(overlap, 'row')}. "
                f"That may be chance, so it all counts as new; {spell(resume_from='ROW')} settles it."
            )

    def _is_telling(self, overlap: int) -> bool:
        """Whether so many rows are unlikely to match by chance. Counts and held readings often do."""
        changes = [a != b for a, b in itertools.pairwise(self._memory.recent)]
        fractional = (np.nan_to_num(np.ravel(self._held[0].y)) % 1).any()
        return sum(changes[len(changes) - overlap + 1 :]) >= _TELLING or bool(fractional and all(changes))

    def _pass_over(self, first_row: int) -> None:
        """The input begins at the stream's row `first_row`. A whole replay must be the very rows that were taken."""
        wanted, chain = self._memory.count - first_row, 0
        held, self._held = self._held[:wanted], self._held[wanted:]
        for row in itertools.islice(itertools.chain(held, self._rows()), wanted):
            chain, self.passed = _chained(chain, digest(row)), self.passed + 1
        if wanted:
            self._problems.clear()
        if first_row == 0 and self.passed == wanted and chain != self._memory.chain:
            raise DataError(
                f"The input was read as a replay, but its first {counted(wanted, 'row')} differ from those in "
                f"the checkpoint. If it holds only new rows, give {spell(resume_from=wanted)}; to start afresh, "
                "delete the checkpoint."
            )
