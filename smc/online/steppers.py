"""What answers the rows of a stream: a filter or a fixed-lag smoother, one for each group."""

from __future__ import annotations

import contextlib
import functools
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Protocol

import smc
from smc import arguments
from smc.checkpoint import protocol
from smc.errors import DataError, ImpossibleObservationError, counted
from smc.filters.base import Filter, fresh
from smc.filters.results import Result, spare_name
from smc.io.gps.fixes import HELD_STEP, Repeats
from smc.io.options import ReadOptions, flag
from smc.io.stream import Fix, Problem, Row, stream_fixes, stream_rows
from smc.model.base import BaseModel
from smc.online.tables import as_result, only_row, plain_time, truth_order

Answer = list[tuple[str, Any]]  # a row of the table: each column's name and value


class Stepper(Protocol):
    options: ReadOptions

    def parse(self, lines: Iterable[str]) -> Iterator[Any]:
        """A row, a fix or a `Problem` for each line of data."""

    def primed(self) -> None:
        """Called before the first line of standard input is parsed, after any lines that a checkpoint remembers."""

    def answer(self, item: Any, warn: Callable[[str], None]) -> list[Answer]:
        """Take a row in. An `SMCError` leaves all as it was. `warn` is told what else there is to say of its line."""

    def finish(self) -> list[Answer]:
        """The answers still owed when the input ends."""

    def save(self, path: str, extras: dict[str, Any]) -> None: ...

    def restore(self, path: str) -> dict[str, Any]:
        """Take the state in a checkpoint, and give its extras."""

    def summary(self) -> list[str]: ...


class FilterStepper:
    """Runs `filter` or, with `lag`, a smoother on it. Each group gets the seed that `run_many` would give it."""

    kind = "FilterStepper"

    def __init__(self, filter: Filter, options: ReadOptions, size: int | None, *, quantiles: Any = None,
                 lag: int | None = None) -> None:  # fmt: skip
        self.options, self._size, self._quantiles, self._lag = options, size, quantiles, lag
        self._filter, self._key = filter, filter.internals.key
        self._grouped = options.group not in (None, "none")
        self._runs: dict[Any, Any] = {} if self._grouped else {None: self._start(filter)}
        self._score = _Score(filter.model)

    def parse(self, lines: Iterable[str]) -> Iterator[Row | Problem]:
        return stream_rows(lines, self.options, size=self._size)

    def primed(self) -> None:
        """Reading a row does not depend on the one before."""

    def answer(self, row: Row, warn: Callable[[str], None]) -> list[Answer]:
        if row.group is not None and not self._grouped:
            raise smc.ArgumentError(f"The stream has a column called group. Give {flag('group', 'group', 'none')}.")
        run = self._runs.get(row.group) or self._start(self._member(len(self._runs)))
        try:
            results = self._step(run, row)
        except ImpossibleObservationError:
            results = self._step(run, row._replace(y=float("nan")))
            warn("is taken as missing: every particle gives it zero density.")
        self._runs[row.group] = run
        self._score.expect(row)
        return [self._answer(result, row.group) for result in results]

    def finish(self) -> list[Answer]:
        runs = {} if self._lag is None else self._runs
        return [self._answer(as_result([one], run), group) for group, run in runs.items() for one in run.flush()]

    def save(self, path: str, extras: dict[str, Any]) -> None:
        protocol.save(self._owner(), path, extras | {"score": self._score.packed()})

    def restore(self, path: str) -> dict[str, Any]:
        extras = protocol.restore(self._owner(), path)
        self._score = _Score(self._filter.model, extras.get("score"))
        return extras

    def summary(self) -> list[str]:
        runs, title = self._runs.values(), f"{type(self._filter).__name__} on {type(self._filter.model).__name__}"
        groups = f"{counted(len(runs), 'group')}, " * self._grouped
        return [
            f"{title}: {groups}{counted(sum(run.n_steps for run in runs), 'step')}",
            f"log-likelihood: {sum(run.log_likelihood for run in runs):.4f}",
            *self._score.summary(),
        ]

    def _member(self, position: int) -> Any:
        return fresh(self._filter, seed=arguments.key_from(self._key, position))

    def _start(self, filter: Any) -> Any:
        return filter if self._lag is None else smc.FixedLagSmoother(filter, self._lag)

    def _step(self, run: Any, row: Row) -> list[Result]:
        if self._quantiles:  # `run` takes them before resampling, as it does for a file
            parts = {"times": row.time, "u": row.u, "sensors": row.sensor}
            given = {name: [part] for name, part in parts.items() if part is not None}
            return [run.run([row.y], **given, quantiles=self._quantiles)]
        estimate = run.step(row.y, time=row.time, u=row.u, sensor=row.sensor)
        return [] if estimate is None else [as_result([estimate], run)]

    def _answer(self, result: Result, group: Any) -> Answer:
        self._score.add(result, group)
        return (
            [*only_row(result), (spare_name("group", result.state_names), group)] if self._grouped else only_row(result)
        )

    def _owner(self) -> protocol.Stateful:
        return self if self._grouped else self._runs[None].internals

    def state_dict(self) -> protocol.Content:
        groups = [(group, run.internals.state_dict()) for group, run in self._runs.items()]
        return {"key": self._key, "lag": self._lag, "groups": groups}

    def load_state(self, content: protocol.Content) -> None:
        if content["lag"] != self._lag:
            raise smc.CheckpointError(f"it was saved with the lag {content['lag']}, and this run has {self._lag}")
        runs = {}
        for group, state in content["groups"]:
            runs[group] = self._start(fresh(self._filter))
            runs[group].internals.load_state(state)
        self._key, self._runs = content["key"], runs


class _Score:
    """The running RMSE of a stream that carries its truth. With a lag, each truth waits for its estimate."""

    def __init__(self, model: BaseModel, saved: dict[str, Any] | None = None) -> None:
        saved = saved or {"squares": 0.0, "count": 0, "waiting": []}
        self._order = functools.lru_cache(1)(functools.partial(truth_order, model=model))
        self._squares, self._count = saved["squares"], saved["count"]
        self._waiting = defaultdict(deque, {group: deque(truths) for group, truths in saved["waiting"]})

    def expect(self, row: Row) -> None:
        self._waiting[row.group].append(row.truth and [row.truth[k] for k in self._order(row.truth_names)])

    def add(self, result: Result, group: Any) -> None:
        if self._waiting[group] and (truth := self._waiting[group].popleft()):
            with contextlib.suppress(DataError):  # the truth is missing in this row
                self._squares, self._count = self._squares + result.rmse([truth]) ** 2, self._count + 1

    def packed(self) -> dict[str, Any]:
        waiting = [(group, list(truths)) for group, truths in self._waiting.items() if truths]
        return {"squares": self._squares, "count": self._count, "waiting": waiting}

    def summary(self) -> list[str]:
        return [f"RMSE against the truth: {(self._squares / self._count) ** 0.5:.4g}"] if self._count else []


class TrackStepper:
    """Answers each fix with the online tracker."""

    def __init__(self, options: ReadOptions, seed: int | None) -> None:
        self.options = options
        self._tracker = smc.tracking.OnlineTracker(seed=seed)
        self._repeats = Repeats(HELD_STEP)
        self._restored_repeats: dict[Any, Any] = {}
        self._left_out: list[str] | None = None  # the group's column, if the first fix has none

    def parse(self, lines: Iterable[str]) -> Iterator[Fix | Problem]:
        return stream_fixes(lines, self.options, repeats=self._repeats)

    def primed(self) -> None:
        self._repeats.last.update(self._restored_repeats)

    def answer(self, fix: Fix, warn: Callable[[str], None]) -> list[Answer]:
        point = self._tracker.step(
            fix.time, fix.latitude, fix.longitude, accuracy=fix.accuracy, elevation=fix.elevation, group=fix.group
        )
        if self._left_out is None:
            self._left_out = ["group"] * (fix.group is None)
        point["time"] = plain_time(point["time"])
        return [[(name, value) for name, value in point.items() if name not in self._left_out]]

    def finish(self) -> list[Answer]:
        return []

    def save(self, path: str, extras: dict[str, Any]) -> None:
        self._tracker.save(path, extras | {"left_out": self._left_out, "repeats": list(self._repeats.last.items())})

    def restore(self, path: str) -> dict[str, Any]:
        extras: dict[str, Any] = self._tracker.restore(path) or {}
        self._left_out, self._restored_repeats = extras.get("left_out"), dict(extras.get("repeats", ()))
        return extras

    def summary(self) -> list[str]:
        return [f"Tracked {counted(self._tracker.n_fixes, 'fix')}"]
