"""The verbs that all filters share."""

from __future__ import annotations

import os
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from smc import arguments
from smc.engine import registers as at
from smc.engine.recipe import Layout
from smc.engine.runner import PastRow, Record, Runner
from smc.errors import ArgumentError, DataError, DataWarning, at_step, spell
from smc.filters.core import FilterCore, past_row
from smc.filters.results import Estimate, History, Result
from smc.progress import Progress
from smc.timeline import FIRST, HEADER, REPEAT, START, STAY, Position, Rows, Situation, blank_rows, read_row, read_rows

_QUANTILE_BYTES = 2**25  # of clouds held at once while quantiles are taken
_UNDATED = "The rows so far have dates and the forecast has none, so its rows are one second apart. Give times=."


def normalised(log_weights: np.ndarray) -> np.ndarray:
    """Weights that sum to 1 along the last axis."""
    weights = np.exp(log_weights - log_weights.max(-1, keepdims=True))
    return weights / weights.sum(-1, keepdims=True)


def _option(name: str) -> Any:
    """An argument of the filter, to read. Setting a plain attribute would change nothing, and say nothing."""

    def read(pf: Filter) -> Any:
        if name not in pf._options:
            raise AttributeError(f"A {type(pf).__name__} has no {name}.")
        return pf._options[name]

    def refuse(pf: Filter, _: Any) -> None:
        raise AttributeError(f"A filter's {name} is fixed; build another with {name}=.")

    return property(read, refuse)


class Filter(FilterCore):
    """What every filter can do. A step that fails leaves the filter as it was."""

    resampling, ess_threshold, proposal, auxiliary, move, threads = map(
        _option, ("resampling", "ess_threshold", "proposal", "auxiliary", "move", "threads")
    )

    def step(self, y: Any, *, time: Any = None, u: Any = None, sensor: Any = None) -> Estimate:
        """Move to a new row and weigh its observation, which is None or NaN where missing."""
        with self._lock:
            position, row = _read(self._position, y, time, u, sensor)
            return self._reported(self._advance_one(position, row, 1))

    def predict(self, *, time: Any = None, u: Any = None) -> Estimate:
        """Open a new row, without an observation yet. The first draws from `initial`."""
        with self._lock:
            position, row = _read(self._position, None, time, u, None)
            before = self._state() if self._recipe.looks_ahead or self._extensions else None
            report = self._advance_one(position, row, 0)
            self._before_predict = before and replace(before, before_predict=None)
            return self._reported(report)

    def update(self, y: Any, *, sensor: Any = None) -> Estimate:
        """Weigh an observation within the latest row. It may be called several times, as for several sensors."""
        with self._lock:
            return self.step(y, sensor=sensor) if self._position.index < 0 else self._reported(self._update(y, sensor))

    def _update(self, y: Any, sensor: Any) -> np.ndarray:
        position = self._position
        _, ((_, sensor, _, *observed), values) = _read(START._replace(index=position.index - 1), y, None, None, sensor)
        opened, row = Situation(*self._recent[-1][0]), self._recent[-1][1]
        row = row[: opened.y_start] + values[HEADER:]
        row[REPEAT] = self._updates
        if (before := self._before_predict) is None:
            return self._advance_one(position, ((STAY, sensor, opened.u_shape, *observed), row), self._updates + 1)
        # This filter's move depends on the observation, so the row is done again, now with it.
        predicted = self._state()
        self._set_state(before)
        try:
            return self._advance_one(position, ((opened.kind, sensor, opened.u_shape, *observed), row), 1)
        except BaseException:
            self._set_state(predicted)
            raise

    def _reported(self, report: np.ndarray) -> Estimate:
        runner: Any = self._runner
        if runner.floats[at.LOWEST_ESS] < self._collapse_ess and not self._warned:
            self._note_collapse(report[at.ESS], self._position.index)
        return Estimate(report, self._position, runner.words[at.SIZE], self._describe)

    def run(self, y: Any, *, times: Any = None, u: Any = None, sensors: Any = None, quantiles: Any = None,
            history: bool = False) -> Result:  # fmt: skip
        """Many steps, going on from where the filter stands. If one fails, those before it are kept.

        `quantiles`, such as `(0.05, 0.95)`, adds those of each state. `history` keeps every row's particles.
        """
        with self._lock:
            return self._run(read_rows(y, times, u, sensors, after=self._position), quantiles, history)

    def forecast(self, n_steps: int, *, times: Any = None, u: Any = None, quantiles: Any = None,
                 history: bool = False) -> Result:  # fmt: skip
        """The states at the next rows, with no more observations. The filter is left as it was."""
        with self._lock:
            rows, state = blank_rows(arguments.whole(n_steps, "n_steps"), times, u, after=self._position), self._state()
            if times is None and self._position.dated:
                warnings.warn(_UNDATED, DataWarning, stacklevel=2)
            try:
                self._warned = True
                return self._run(rows, quantiles, history, resample=False)
            finally:
                self._set_state(state)

    def _run(self, rows: Rows, quantiles: Any = None, history: bool = False, *, resample: bool = True) -> Result:
        levels = _levels(() if quantiles is None else quantiles)
        if not len(rows):
            return self._result(rows, None)
        reports, runner = self._new_reports(rows), self._start(past_row(rows, 0))
        length, record, found = len(rows), None, []
        if history:
            what = f"The history of {len(rows):,} steps of {runner.layout.capacity:,} particles"
            arguments.require_memory(
                2 * runner.record_bytes(length), what, "keep quantiles instead, or run it in parts"
            )
            record = runner.new_record(length)
        with Progress(len(rows), "filtering") as progress:
            if not len(levels):
                self._advance(rows, reports, record, resample=resample, progress=progress)
            else:
                length = max(1, _QUANTILE_BYTES // runner.record_bytes(1))
                room = record or runner.new_record(min(length, len(rows)))
                for start in range(0, len(rows), length):
                    part = Record(room.clouds[start:], room.ancestors[start:]) if history else room
                    chunk = rows[start : start + length]
                    self._advance(chunk, reports[start:], part, resample=resample, progress=progress)
                    found += [self._quantiles(runner, cloud, levels) for cloud in part.clouds[: len(chunk)]]
        result = self._result(rows, reports)
        result.history = record and _history(record, runner.layout)
        if len(levels):
            result.quantiles, result.quantile_levels = np.array(found), tuple(levels.tolist())
        return result

    def _quantiles(self, runner: Runner, cloud: np.ndarray, levels: np.ndarray) -> np.ndarray:
        cloud = cloud[:, : runner.layout.capacity]
        return self._recipe.quantiles(cloud, normalised(cloud[-1]), levels, runner.layout)

    def _result(self, rows: Rows, reports: np.ndarray | None) -> Result:
        """The result of rows that have been run. It warns if their weights collapsed."""
        source = self._ready()
        runner: Any = source._runner
        reports = np.zeros((0, runner.report_width)) if reports is None else reports
        layout, columns, ess = runner.layout, source._describe(reports), reports[:, at.ESS].copy()
        remarks = [line for extension in self._extensions for line in extension._remarks(columns)] if len(rows) else []
        if len(collapsed := np.flatnonzero(ess < self._collapse_ess)):
            message = self._note_collapse(ess[collapsed[0]], rows.position(collapsed[0]).index)
            remarks.append(message + (f" It happened at {len(collapsed):,} steps." if len(collapsed) > 1 else ""))
        if self._options.get("diagnostics") is False:
            remarks.append(f"For standard errors and predictive checks, give the filter {spell(diagnostics=True)}.")
        return Result(
            columns.pop("mean"),
            columns.pop("cov"),
            times=rows.times,
            state_names=layout.names,
            angles=tuple(name for name, flag in zip(layout.names, layout.angles, strict=True) if flag),
            ess=ess,
            resampled=reports[:, at.RESAMPLED] > 0,
            log_likelihood=self.log_likelihood,
            log_likelihood_increments=reports[:, at.INCREMENT].copy(),
            n_particles=self._options.get("n_particles"),
            mode_probabilities=columns.pop("mode_probabilities", None),
            mode_names=layout.mode_names,
            diagnostics=columns,
            truth=rows.truth,
            _title=f"{type(self).__name__} on {type(self.model).__name__}",
            _labels=rows.labels,
            _remarks=remarks,
        )

    def _ready(self) -> Filter:
        """This filter or, before its first row, a twin that has drawn from the prior."""
        if self._position.index >= 0:
            return self
        twin = self._like(quiet=True)
        twin._advance_one(Position(0, 0.0, False), (tuple(Situation(FIRST)), [0.0] * HEADER), 0)
        return twin

    def _cloud(self) -> tuple[np.ndarray, Layout]:
        """A view of the cloud, `(rows + 1, N)`, and its layout."""
        runner: Any = self._ready()._runner
        return runner.cloud, runner.layout

    @property
    def model(self) -> Any:
        return self._recipe.model

    @property
    def n_particles(self) -> int:
        return self._recipe.n_particles

    @property
    def n_steps(self) -> int:
        """The number of rows so far."""
        return self._position.index + 1

    @property
    def log_likelihood(self) -> float:
        """The log density of all observations so far."""
        return 0.0 if self._runner is None else float(self._runner.floats[at.LOG_LIKELIHOOD])

    @property
    def particles(self) -> np.ndarray:
        """A copy of the cloud after any resampling, `(N, d)`; before the first row, a draw from the prior."""
        cloud, layout = self._cloud()
        return cloud[: layout.size].T.copy()

    @property
    def weights(self) -> np.ndarray:
        """`(N,)`, summing to 1."""
        return normalised(self._cloud()[0][-1])

    @property
    def modes(self) -> Any:
        """Each particle's mode, `(N,)`, for a switching model; else None."""
        cloud, layout = self._cloud()
        return cloud[layout.mode_row].astype(int) if layout.mode_names else None

    def quantiles(self, levels: Any) -> np.ndarray:
        """The current state's quantiles, `(len(levels), d)`."""
        cloud, layout = self._cloud()
        return self._recipe.quantiles(cloud, normalised(cloud[-1]), _levels(levels), layout)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all state to an `.npz` checkpoint, atomically."""
        from smc.filters import checkpoints

        checkpoints.save(self, path)

    def restore(self, path: str | os.PathLike[str]) -> None:
        """Replace all state, the random state included, with that of a checkpoint of the same filter and model."""
        from smc.filters import checkpoints

        checkpoints.restore(self, path)

    def __repr__(self) -> str:
        size = f", n_particles={self.n_particles}" if "n_particles" in self._options else ""
        return f"<{type(self).__name__}({self.model!r}{size}) after {self.n_steps:,} steps>"


def _read(last: Position, y: Any, time: Any, u: Any, sensor: Any) -> tuple[Position, PastRow]:
    try:
        position, fields, row = read_row(last, y, time, u, sensor)
    except DataError as error:
        raise at_step(error, last.index + 1) from None
    return position, (fields, row)


def _levels(levels: Any) -> np.ndarray:
    if isinstance(levels, bool):
        raise ArgumentError("quantiles takes the levels, as in quantiles=(0.05, 0.5, 0.95).")
    return np.array([arguments.fraction(level, "A quantile's level") for level in np.ravel(levels).tolist()])


def _history(record: Record, layout: Layout) -> History:
    clouds = record.clouds[:, :, : layout.capacity]
    modes = clouds[:, layout.mode_row].astype(np.int32) if layout.mode_names else None
    ancestors = record.ancestors[:, : layout.capacity].view(np.int32)
    return History(clouds[:, : layout.size].transpose(0, 2, 1), normalised(clouds[:, -1]), ancestors, modes)
