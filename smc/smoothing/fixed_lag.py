"""Online smoothing: at each row, a backward pass over the latest few."""

from __future__ import annotations

import functools
import os
import threading
from typing import Any, NamedTuple

import numpy as np

from smc import arguments
from smc.engine import registers as at
from smc.engine.recipe import Columns
from smc.engine.runner import PastRow, Record, Runner
from smc.errors import CheckpointError
from smc.filters import checkpoints
from smc.filters.base import Filter, checked_filter, fresh
from smc.filters.internals import read_step
from smc.filters.results import Estimate
from smc.smoothing import collapse
from smc.smoothing.choosing import is_exact, paths_for
from smc.smoothing.replay import Bookmark, bookmark, return_to
from smc.smoothing.rts import KalmanSmoother
from smc.timeline import Position, Rows, Situation

_SHORTER = "use a shorter lag, or fewer particles"


class _Waiting(NamedTuple):
    """A row that has been filtered and not yet estimated."""

    position: Position
    row: PastRow
    increment: float
    ess: float
    resampled: float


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
        self._lag = arguments.whole(lag, "lag", 0)
        arguments.require_memory(20 * (self._lag + 1) * (pf.n_particles + 40), f"A lag of {self._lag:,}", _SHORTER)
        self._waiting: tuple[_Waiting, ...] = ()
        self._warned, self._lock = False, threading.RLock()
        self._runner: Runner | None = None

    def step(self, y: Any, *, time: Any = None, u: Any = None, sensor: Any = None) -> Estimate | None:
        """Take in a row. Gives None until `lag` more are in hand, and then the estimate of the row `lag` back."""
        with self._lock:
            position, row = read_step(self._filter.internals.position, y, time, u, sensor)
            before = self._memory()
            try:
                report = self._filter_row(position, row)
                if len(self._waiting) <= self._lag:
                    return None
                size, describe = self._layout.size, self._filter.internals.describe
                found = self._estimates(1)[0] if self._lag else Estimate(report, position, size, describe)
                self._waiting = self._waiting[1:]
                return found
            except BaseException:
                self._recall(before)
                raise

    def flush(self) -> list[Estimate]:
        """The estimates of the rows that are still waiting, in order, from what has come. Steps may go on after it."""
        with self._lock:
            found, self._waiting = self._estimates(len(self._waiting)) if self._waiting else [], ()
            return found

    @property
    def lag(self) -> int:
        return self._lag

    @property
    def model(self) -> Any:
        return self._filter.model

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
        checkpoints.save(self, path)

    def restore(self, path: str | os.PathLike[str]) -> None:
        """Replace all state with that of a checkpoint of the same filter, model and lag."""
        checkpoints.restore(self, path)

    def __repr__(self) -> str:
        return f"<FixedLagSmoother(lag={self._lag}) on {self._filter!r}>"

    def _prepare(self, runner: Runner) -> None:
        """Make the ring of clouds, in which row t has slot `t % (lag + 1)`, and the pass that goes back over it."""
        twin, layout = self._filter, runner.layout
        arguments.require_memory(runner.record_bytes(self._lag + 1), f"A lag of {self._lag:,}", _SHORTER)
        self._backward = (
            KalmanSmoother(twin.internals.recipe, layout)
            if is_exact(twin)
            else paths_for(twin, layout, twin.n_particles, None, lenient=True)
        )
        self._ring, self._layout, self._runner = runner.new_record(self._lag + 1), layout, runner

    def _filter_row(self, position: Position, row: PastRow) -> np.ndarray:
        twin, slot = self._filter, position.index % (self._lag + 1)
        if (runner := twin.internals.start(row)) is not self._runner:
            self._prepare(runner)
        reports, record = np.empty((1, runner.report_width)), Record(*(part[slot:] for part in self._ring))
        twin.internals.advance(_as_rows([(position, row)]), reports, record)
        increment, ess, resampled = reports[0, [at.INCREMENT, at.ESS, at.RESAMPLED]].tolist()
        if ess < twin.internals.collapse_ess:
            twin.internals.note_collapse(ess, position.index)
        self._waiting = (*self._waiting, _Waiting(position, row, increment, ess, resampled))
        return reports[0]

    def _estimates(self, count: int) -> list[Estimate]:
        """Of the first `count` rows that are waiting."""
        columns, found = self._go_back(_as_rows([waiting[:2] for waiting in self._waiting]), count), []
        for k, waiting in enumerate(self._waiting[:count]):
            own = {name: values[k : k + 1].copy() for name, values in columns.items()}
            report = np.concatenate([np.zeros(at.MEANS), own["mean"][0]])
            report[[at.INCREMENT, at.ESS, at.RESAMPLED]] = waiting.increment, own.pop("ess")[0], waiting.resampled
            found.append(Estimate(report, waiting.position, self._layout.size, functools.partial(_known, own)))
            self._note_coalescence(waiting, found[-1].ess)
        return found

    def _go_back(self, rows: Rows, count: int) -> Columns:
        if isinstance(self._backward, KalmanSmoother):
            clouds = self._ring.clouds[self._slots(), :, 0]
            return self._backward.smooth(rows, clouds, count) | {"ess": np.ones(count)}
        columns = self._backward.columns(self._backward.go_back(rows, self._ring, 0, launch=True)[:count])
        del columns["singular"]
        return columns

    def _note_coalescence(self, waiting: _Waiting, ess: Any) -> None:
        twin = self._filter
        if (
            twin.internals.recipe.can_collapse
            and not self._warned
            and collapse.too_few(ess, waiting.ess, twin.n_particles)
        ):
            collapse.note_coalescence([waiting.position.index], [ess], "a shorter lag, or more particles")
            self._warned = True

    def _slots(self) -> list[int]:
        return [one.position.index % (self._lag + 1) for one in self._waiting]

    def _memory(self) -> _Memory:
        return _Memory(bookmark(self._filter), self._waiting, self._warned)

    def _recall(self, memory: _Memory, held: Record | None = None) -> None:
        """Go back to `memory`; `held`, if given, is the record of its waiting rows."""
        return_to(self._filter, memory.mark)
        self._waiting, self._warned = memory.waiting, memory.warned
        if held is not None and (runner := self._filter.internals.runner) is not None:
            self._prepare(runner)
            for ring, part in zip(self._ring, held, strict=True):
                ring[self._slots(), ..., : runner.layout.capacity] = part

    def _held(self) -> Record | None:
        if not self.n_steps:
            return None
        return Record(*(part[self._slots(), ..., : self._layout.capacity] for part in self._ring))

    def __reduce__(self) -> tuple[Any, ...]:
        with self._lock:
            return type(self), (fresh(self._filter), self._lag), (self._memory(), self._held())

    def __setstate__(self, state: tuple[_Memory, Record | None]) -> None:
        self._recall(*state)

    def _pack(self) -> checkpoints.Content:
        with self._lock:
            memory, held = self._memory(), self._held()
            waiting = [
                one._asdict() | {"position": checkpoints.pack_position(one[0]), "row": checkpoints.pack_row(one[1])}
                for one in memory.waiting
            ]
            return {
                "filter": checkpoints.pack(self._filter),
                "lag": self._lag,
                "warned": memory.warned,
                "parents": memory.mark.parents,
                "waiting": waiting,
                "clouds": held and checkpoints.pack_cloud(held.clouds, self._layout),
                "ancestors": held and held.ancestors,
            }

    def _unpack(self, content: checkpoints.Content) -> None:
        if content["lag"] != self._lag:
            raise CheckpointError(f"it was saved with lag={content['lag']}, and this smoother has {self._lag}")
        state, held = checkpoints.unpack(self._filter, content["filter"]), None
        waiting = tuple(
            _Waiting(checkpoints.unpack_position(one["position"]), checkpoints.unpack_row(one["row"]),
                     *(float(one[name]) for name in _Waiting._fields[2:]))
            for one in content["waiting"]
        )  # fmt: skip
        memory = _Memory(Bookmark(state, content["parents"]), waiting, bool(content["warned"]))
        if state.first is not None:
            layout = fresh(self._filter, quiet=True).internals.start(state.first).layout
            held = Record(checkpoints.unpack_cloud(content["clouds"], layout), content["ancestors"])
        if len(waiting) > self._lag or not _is_whole(memory, held):
            raise CheckpointError("its content is not a smoother's state: the waiting rows do not fit their clouds")
        with self._lock:
            self._runner = None  # the backward pass has the old random key
            self._recall(memory, held)


def _is_whole(memory: _Memory, held: Record | None) -> bool:
    """Compiled code follows these positions without looking, so those from a file are checked."""
    if held is None:
        return not memory.waiting
    count, n, last = len(memory.waiting), held.clouds.shape[-1], memory.mark.state.position.index
    places: list[Any] = [(held.ancestors, (count, n))] + [(memory.mark.parents, (n,))] * (
        memory.mark.parents is not None
    )
    numbers = [(one.position.index, one.row[1][0]) for one in memory.waiting]
    return (
        numbers == [(t, t) for t in range(last + 1 - count, last + 1)]
        and held.clouds.shape[:-2] == (count,)
        and bool(np.isfinite(held.clouds[:, -1].max(-1)).all())
        and all(np.shape(part) == shape and np.isin(part, np.arange(n)).all() for part, shape in places)
    )


def _known(columns: Columns, _: np.ndarray) -> Columns:
    return columns


def _as_rows(rows: list[Any]) -> Rows:
    """From pairs of a position and a past row."""
    table = np.zeros((len(rows), max(len(row[1]) for _, row in rows)))
    situations: dict[Any, int] = {}
    for k, (_, (_, values)) in enumerate(rows):
        table[k, : len(values)] = values
    kinds = np.array([situations.setdefault(row[0], len(situations)) for _, row in rows])
    stamps = np.array([position.stamp for position, _ in rows], object)
    return Rows(table, kinds, [Situation(*fields) for fields in situations], stamps, rows[0][0].dated)
