"""The fixed-lag smoother: p(x_t-L | y_0:t) at each row t, by a backward pass over the latest L rows' clouds.

For particles, that is backward simulation within a window, in place of the lines of ancestors that Kitagawa and Sato
(2001) follow. For a Kalman filter it is exact.
"""

from __future__ import annotations

import functools
import os
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from smc import arguments
from smc.checkpoint import protocol
from smc.engine import registers as at
from smc.engine.recipe import Columns
from smc.engine.runner import PastRow, Record, Runner
from smc.errors import CheckpointError
from smc.filters import checkpoints
from smc.filters.base import Filter, checked_filter, fresh
from smc.filters.internals import FilterInternals, read_step
from smc.filters.results import Estimate
from smc.model.base import BaseModel
from smc.smoothing import collapse
from smc.smoothing.passes import PASSES
from smc.smoothing.replay import Bookmark, bookmark, return_to
from smc.timeline import Position, Rows, Situation

_SHORTER = "use a shorter lag, or fewer particles"


class _Waiting(NamedTuple):
    """A row that has been filtered and not yet estimated."""

    position: Position
    row: PastRow
    increment: float
    ess: float
    resampled: float

    def packed(self) -> protocol.Content:
        row = checkpoints.pack_row(self.row)
        return self._asdict() | {"position": checkpoints.pack_position(self.position), "row": row}

    @classmethod
    def unpacked(cls, content: protocol.Content) -> _Waiting:
        numbers = (float(content[name]) for name in cls._fields[2:])
        return cls(checkpoints.unpack_position(content["position"]), checkpoints.unpack_row(content["row"]), *numbers)


class _Memory(NamedTuple):
    """All that a smoother has learnt, but for the clouds of the rows that are waiting."""

    mark: Bookmark
    waiting: tuple[_Waiting, ...]
    warned: bool


class FixedLagSmoother:
    """Estimates each row's state once `lag` more rows have come, in memory that does not grow with time.

    `pf` is the recipe, and is left as it was. A step costs about `lag` steps of `smooth`, whose backward pass it
    uses; where the transition has no density, it follows the ancestors. A step that fails changes nothing.
    """

    def __init__(self, pf: Filter, lag: int = 10, *, seed: Any = None) -> None:
        self._filter = fresh(checked_filter(pf, "FixedLagSmoother"), seed=seed)
        self.internals = LagWindow(self._filter.internals, arguments.whole(lag, "lag", 0))

    def step(self, y: ArrayLike | None, *, time: Any = None, u: Any = None, sensor: Any = None) -> Estimate | None:
        """Take in a row. Gives None until `lag` more are in hand, and then the estimate of the row `lag` back."""
        with self.internals.core.lock:
            return self.internals.step(*read_step(self.internals.core.position, y, time, u, sensor))

    def flush(self) -> list[Estimate]:
        """The estimates of the rows that are still waiting, in order, from what has come. Steps may go on after it."""
        with self.internals.core.lock:
            return self.internals.release(len(self.internals.waiting))

    @property
    def lag(self) -> int:
        return self.internals.lag

    @property
    def model(self) -> BaseModel:
        return self.internals.core.recipe.model

    @property
    def n_steps(self) -> int:
        """The number of rows so far."""
        return self._filter.n_steps

    @property
    def log_likelihood(self) -> float:
        """The log density of all observations so far."""
        return self._filter.log_likelihood

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all state to an `.npz` checkpoint, atomically."""
        protocol.save(self.internals, path)

    def restore(self, path: str | os.PathLike[str]) -> None:
        """Replace all state with that of a checkpoint of the same filter, model and lag."""
        protocol.restore(self.internals, path)

    def __repr__(self) -> str:
        return f"<FixedLagSmoother(lag={self.lag}) on {self._filter!r}>"

    def __reduce__(self) -> tuple[object, ...]:
        with self.internals.core.lock:
            return type(self), (fresh(self._filter), self.lag), (self.internals.memory(), self.internals.held())

    def __setstate__(self, state: tuple[_Memory, Record | None]) -> None:
        self.internals.load(*state)


class LagWindow:
    """A filter, and the rows that are waiting. Their clouds lie in a ring, where row t has slot `t % (lag + 1)`."""

    kind = "FixedLagSmoother"

    def __init__(self, core: FilterInternals, lag: int) -> None:
        arguments.require_memory(20 * (lag + 1) * (core.recipe.n_particles + 40), f"A lag of {lag:,}", _SHORTER)
        self.core = core
        self.lag = lag
        self.waiting: tuple[_Waiting, ...] = ()
        self._warned = False

    def step(self, position: Position, row: PastRow) -> Estimate | None:
        before = self.memory()
        try:
            report = self._filter_row(position, row)
            if self.lag:
                return self.release(1)[0] if len(self.waiting) > self.lag else None
            self.waiting = ()
            return Estimate(report, position, self._layout.size, self.core.describe)
        except BaseException:
            self._recall(before)
            raise

    def release(self, count: int) -> list[Estimate]:
        """The estimates of the first `count` rows that are waiting, which then wait no more."""
        if not count:
            return []
        rows = _as_rows([(one.position, one.row) for one in self.waiting])
        columns, found = self._backward.window(rows, self._ring, self._slots(), count), []
        for k, one in enumerate(self.waiting[:count]):
            own = {name: values[k : k + 1].copy() for name, values in columns.items()}
            ess = own.pop("ess")[0]
            report = np.concatenate([np.zeros(at.MEANS), own["mean"][0]])
            report[[at.INCREMENT, at.ESS, at.RESAMPLED]] = one.increment, ess, one.resampled
            found.append(Estimate(report, one.position, self._layout.size, functools.partial(_known, own)))
            recipe = self.core.recipe
            if recipe.can_collapse and not self._warned and collapse.too_few(ess, one.ess, recipe.n_particles):
                collapse.note_coalescence([one.position.index], [ess], "a shorter lag, or more particles")
                self._warned = True
        self.waiting = self.waiting[count:]
        return found

    def _prepare(self, runner: Runner) -> None:
        """Make the ring, and the pass that goes back over it."""
        arguments.require_memory(runner.record_bytes(self.lag + 1), f"A lag of {self.lag:,}", _SHORTER)
        self._backward = PASSES[self.core.recipe.backward_pass].lagged(self.core, runner.layout)
        self._ring = runner.new_record(self.lag + 1)
        self._layout = runner.layout

    def _filter_row(self, position: Position, row: PastRow) -> np.ndarray:
        core, slot = self.core, position.index % (self.lag + 1)
        runner = core.start(row)
        if position.index == 0:
            self._prepare(runner)
        reports = np.empty((1, runner.report_width))
        core.advance(_as_rows([(position, row)]), reports, Record(*(part[slot:] for part in self._ring)))
        increment, ess, resampled = reports[0, [at.INCREMENT, at.ESS, at.RESAMPLED]].tolist()
        if ess < core.collapse_ess:
            core.note_collapse(ess, position.index)
        self.waiting += (_Waiting(position, row, increment, ess, resampled),)
        return reports[0]

    def _slots(self) -> list[int]:
        return [one.position.index % (self.lag + 1) for one in self.waiting]

    def memory(self) -> _Memory:
        return _Memory(bookmark(self.core), self.waiting, self._warned)

    def held(self) -> Record | None:
        """A copy of the waiting rows' clouds."""
        if self.core.position.index < 0:
            return None
        return Record(*(part[self._slots(), ..., : self._layout.capacity] for part in self._ring))

    def _recall(self, memory: _Memory) -> None:
        mark, self.waiting, self._warned = memory
        return_to(self.core, mark)

    def load(self, memory: _Memory, held: Record | None) -> None:
        self._recall(memory)
        if held is not None and self.core.runner is not None:
            self._prepare(self.core.runner)
            for ring, part in zip(self._ring, held, strict=True):
                ring[self._slots(), ..., : self._layout.capacity] = part

    def state_dict(self) -> protocol.Content:
        with self.core.lock:
            held = self.held()
            return {
                "filter": self.core.state_dict(),
                "lag": self.lag,
                "warned": self._warned,
                "parents": bookmark(self.core).parents,
                "waiting": [one.packed() for one in self.waiting],
                "clouds": held and checkpoints.pack_cloud(held.clouds, self._layout),
                "ancestors": held and held.ancestors,
            }

    def load_state(self, content: protocol.Content) -> None:
        if content["lag"] != self.lag:
            raise CheckpointError(f"it was saved with lag={content['lag']}, and this smoother has {self.lag}")
        spare, held = self.core.fresh(quiet=True), None
        spare.load_state(content["filter"])
        waiting = tuple(map(_Waiting.unpacked, content["waiting"]))
        memory = _Memory(Bookmark(spare.state(), content["parents"]), waiting, bool(content["warned"]))
        if spare.runner is not None:
            held = Record(checkpoints.unpack_cloud(content["clouds"], spare.runner.layout), content["ancestors"])
        if len(waiting) > self.lag or not _is_whole(memory, held):
            raise CheckpointError("its content is not a smoother's state: the waiting rows do not fit their clouds")
        with self.core.lock:
            self.load(memory, held)


def _is_whole(memory: _Memory, held: Record | None) -> bool:
    """Compiled code follows these positions without looking, so those from a file are checked."""
    if held is None:
        return not memory.waiting
    count, n = len(memory.waiting), held.clouds.shape[-1]
    last, parents = memory.mark.state.position.index, memory.mark.parents
    numbers = [(one.position.index, one.row[1][0]) for one in memory.waiting]
    return (
        numbers == [(t, t) for t in range(last + 1 - count, last + 1)]
        and held.clouds.shape[:-2] == (count,)
        and bool(np.isfinite(held.clouds[:, -1].max(-1)).all())
        and _are_places(held.ancestors, (count, n))
        and (parents is None or _are_places(parents, (n,)))
    )


def _are_places(array: np.ndarray, shape: tuple[int, ...]) -> bool:
    return np.shape(array) == shape and bool(np.isin(array, np.arange(shape[-1])).all())


def _known(columns: Columns, _: np.ndarray) -> Columns:
    return columns


def _as_rows(rows: list[tuple[Position, PastRow]]) -> Rows:
    table = np.zeros((len(rows), max(len(row[1]) for _, row in rows)))
    situations: dict[Any, int] = {}
    for k, (_, (_, values)) in enumerate(rows):
        table[k, : len(values)] = values
    kinds = np.array([situations.setdefault(row[0], len(situations)) for _, row in rows])
    stamps = np.array([position.stamp for position, _ in rows], object)
    return Rows(table, kinds, [Situation(*fields) for fields in situations], stamps, rows[0][0].dated)
