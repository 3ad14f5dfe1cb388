"""A filter's clouds, handed out from the last row to the first within a budget of memory."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from smc import arguments
from smc.engine import registers as at
from smc.engine.runner import Record
from smc.errors import MemoryLimitError, ModelError
from smc.filters.core import FilterState, past_row
from smc.filters.internals import FilterInternals
from smc.filters.results import Result
from smc.progress import Progress
from smc.timeline import Rows

_DEFAULT_BUDGET = 2**29
_STATE_OVERHEAD = 1000  # bytes of Python objects in a checkpoint


class Bookmark(NamedTuple):
    """A filter's state, with the `parents` of its latest row's resampling, which the next row records as ancestors."""

    state: FilterState
    parents: np.ndarray | None


def bookmark(core: FilterInternals) -> Bookmark:
    runner = core.runner
    return Bookmark(core.state(), runner.parents.copy() if runner and runner.words[at.HAS_PARENTS] else None)


def return_to(core: FilterInternals, mark: Bookmark) -> None:
    core.set_state(mark.state)
    if core.runner and mark.parents is not None:
        core.runner.parents[:], core.runner.words[at.HAS_PARENTS] = mark.parents, 1


class Segment(NamedTuple):
    """Rows `start` to `stop - 1` of the data, recorded."""

    start: int
    stop: int
    record: Record


class Replay:
    """Keeps every cloud if they fit in `memory`; else checkpoints, from which segments are run again.

    With `depth` levels of checkpoints, the filter runs `depth + 1` times and holds about `T ** (1 / (depth + 1))`
    clouds at each level.
    """

    def __init__(self, core: FilterInternals, rows: Rows, memory: float | None = None) -> None:
        self.core, self.rows, self._reports = core, rows, core.new_reports(rows)
        self._runner = core.start(past_row(rows, 0))
        self.layout = self._runner.layout
        self.depth, self._fan = _arrangement(len(rows), self._runner.record_bytes(1), memory)
        self._checkpoints: list[tuple[int, Bookmark]] = []

    def forward(self, progress: Progress | None = None) -> Result:
        """Run the filter, which `segments` then goes back over."""
        self._progress = progress
        self._record = self._runner.new_record(self._fan + 1 if self.depth else len(self.rows))
        if self.depth:
            self._checkpoints = self._run(0, len(self.rows), self._fan**self.depth, self._reports)
        else:
            self.core.advance(self.rows, self._reports, self._record, progress=progress)
        return self.core.result(self.rows, self._reports)

    def segments(self) -> Iterator[Segment]:
        """The latest first. Each ends with the row that the one before began with, and reuses its memory."""
        if not self.depth:
            yield Segment(0, len(self.rows), self._record)
            return
        final = self.core.state()
        yield from self._descend(self._checkpoints, self._fan**self.depth)
        self.core.set_state(final)

    def _run(self, start: int, stop: int, span: int, reports: np.ndarray) -> list[tuple[int, Bookmark]]:
        checkpoints = []
        for begin in range(start, stop, span):
            checkpoints.append((begin, bookmark(self.core)))
            part = self.rows[begin : min(begin + span, stop)]
            self.core.advance(part, reports[begin - start :], progress=self._progress)
        return checkpoints

    def _descend(self, checkpoints: list[tuple[int, Bookmark]], span: int) -> Iterator[Segment]:
        for start, mark in reversed(checkpoints):
            return_to(self.core, mark)
            stop = min(start + span + (span == self._fan), len(self.rows))
            reports = np.empty_like(self._reports[start:stop])
            if span > self._fan:
                yield from self._descend(self._run(start, stop, span // self._fan, reports), span // self._fan)
                continue
            self.core.advance(self.rows[start:stop], reports, self._record, progress=self._progress)
            if not np.array_equal(reports[:, at.MEANS], self._reports[start:stop, at.MEANS]):
                raise ModelError(
                    f"{self.core.recipe.model.internals.name} gave other numbers when steps {start} to {stop - 1} were"
                    " run again. Draw only from the rng that it is given and keep nothing between calls, or raise"
                    f" memory= to {self._runner.record_bytes(len(self.rows)):,} bytes so that nothing is run twice."
                )
            yield Segment(start, stop, self._record)


def _arrangement(n_rows: int, row_bytes: int, memory: float | None) -> tuple[int, int]:
    """The fewest levels of checkpoints that fit, and the number of clouds at each."""
    needs = [(n_rows * row_bytes, 0, n_rows)]
    for depth in range(1, n_rows.bit_length()):
        fan = math.ceil(n_rows ** (1 / (depth + 1)))
        needs.append(((fan + 1) * row_bytes + depth * fan * (row_bytes + _STATE_OVERHEAD), depth, fan))
    least = min(needs)[0]
    if memory is None:
        memory = _DEFAULT_BUDGET
        if needs[0][0] > _DEFAULT_BUDGET // 8:
            memory = max(least, min(memory, arguments.available_memory() // 4))
    if least > memory:
        raise MemoryLimitError(
            f"Smoothing {n_rows:,} steps needs at least {least:,} bytes for the clouds, and memory is {memory:,};"
            " raise it, or use fewer particles."
        )
    size, depth, fan = next(need for need in needs if need[0] <= memory)
    arguments.require_memory(size, f"Smoothing {n_rows:,} steps", "lower memory=, or use fewer particles")
    return depth, fan
