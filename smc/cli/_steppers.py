"""What answers the rows of a stream: a filter or a fixed-lag smoother, one for each group."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any, Protocol

import smc
from smc import arguments
from smc.cli import _console, _tables
from smc.errors import ImpossibleObservationError
from smc.filters import checkpoints
from smc.io.options import ReadOptions
from smc.io.stream import Problem, Row, stream_rows

Answer = list[tuple[str, Any]]  # a row of the table: each column's name and value


class Stepper(Protocol):
    options: ReadOptions

    def parse(self, lines: Iterable[str]) -> Iterator[Any]:
        """A row, a fix or a `Problem` for each line of data."""

    def primed(self) -> None:
        """Called before the first line of standard input is parsed, after any lines that a checkpoint remembers."""

    def answer(self, item: Any, line: int) -> list[Answer]:
        """Take a row in. An `SMCError` leaves all as it was."""

    def finish(self) -> list[Answer]:
        """The answers still owed when the input ends."""

    def save(self, path: str, extras: dict[str, Any]) -> None: ...

    def restore(self, path: str) -> dict[str, Any]:
        """Take the state in a checkpoint, and give its extras."""

    def summary(self) -> list[str]: ...


class FilterStepper:
    """Runs `filter` or, with `lag`, a smoother on it. Each group gets the seed that `run_many` would give it."""

    def __init__(self, filter: Any, options: ReadOptions, size: int | None, *, quantiles: Any = None,
                 lag: int | None = None) -> None:  # fmt: skip
        self.options, self._size, self._quantiles, self._lag = options, size, quantiles, lag
        self._filter, self._key = filter, filter._key
        self._grouped = options.group not in (None, "none")
        self._runs = {} if self._grouped else {None: self._start(filter)}

    def parse(self, lines: Iterable[str]) -> Iterator[Row | Problem]:
        return stream_rows(lines, self.options, size=self._size)

    def primed(self) -> None:
        """Reading a row does not depend on the one before."""

    def answer(self, row: Row, line: int) -> list[Answer]:
        if row.group is not None and not self._grouped:
            raise smc.ArgumentError("The stream has a column called group. Give --group group, or --group none.")
        run = self._runs.get(row.group) or self._start(self._member(len(self._runs)))
        try:
            answers = self._step(run, row)
        except ImpossibleObservationError as error:
            answers = self._step(run, row._replace(y=float("nan")))
            _console.say(f"warning: line {line} is taken as missing. {error}")
        self._runs[row.group] = run
        return [self._named(answer, row.group) for answer in answers]

    def finish(self) -> list[Answer]:
        runs = {} if self._lag is None else self._runs
        return [self._named(_row(one, run), group) for group, run in runs.items() for one in run.flush()]

    def save(self, path: str, extras: dict[str, Any]) -> None:
        checkpoints.save(self if self._grouped else self._runs[None], path, extras)

    def restore(self, path: str) -> dict[str, Any]:
        return checkpoints.restore(self if self._grouped else self._runs[None], path)

    def summary(self) -> list[str]:
        runs, title = self._runs.values(), f"{type(self._filter).__name__} on {type(self._filter.model).__name__}"
        groups = f"{_console.count(len(runs), 'group')}, " * self._grouped
        return [
            f"{title}: {groups}{_console.count(sum(run.n_steps for run in runs), 'step')}",
            f"log-likelihood: {sum(run.log_likelihood for run in runs):.4f}",
        ]

    def _member(self, position: int) -> Any:
        return self._filter._like(seed=arguments.key_from(self._key, position))

    def _start(self, filter: Any) -> Any:
        return filter if self._lag is None else smc.FixedLagSmoother(filter, self._lag)

    def _step(self, run: Any, row: Row) -> list[Answer]:
        if self._quantiles:  # `run` takes them before resampling, as it does for a file
            parts = {"times": row.time, "u": row.u, "sensors": row.sensor}
            given = {name: [part] for name, part in parts.items() if part is not None}
            return [_tables.only_row(run.run([row.y], **given, quantiles=self._quantiles))]
        estimate = run.step(row.y, time=row.time, u=row.u, sensor=row.sensor)
        return [] if estimate is None else [_row(estimate, run)]

    def _named(self, answer: Answer, group: Any) -> Answer:
        return [*answer, ("group", group)] if self._grouped else answer

    def _pack(self) -> dict[str, Any]:
        pack = checkpoints.pack if self._lag is None else smc.FixedLagSmoother._pack
        return {"key": self._key, "lag": self._lag, "groups": [(group, pack(run)) for group, run in self._runs.items()]}

    def _unpack(self, content: dict[str, Any]) -> None:
        if content["lag"] != self._lag:
            raise smc.CheckpointError(f"it was saved with the lag {content['lag']}, and this run has {self._lag}")
        runs = {}
        for group, state in content["groups"]:
            run = runs[group] = self._start(self._filter._like())
            if self._lag is None:
                run._set_state(checkpoints.unpack(run, state))
            else:
                run._unpack(state)
        self._key, self._runs = content["key"], runs


def _row(estimate: Any, run: Any) -> Answer:
    return _tables.only_row(_tables.as_result([estimate], run))
