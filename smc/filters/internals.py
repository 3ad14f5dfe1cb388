"""`pf.internals`: all that smoothers, learners and commands may use of a filter beyond its public verbs."""

from __future__ import annotations

import pickle
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from smc import arguments
from smc.checkpoint.protocol import Content
from smc.engine import registers as at
from smc.engine.recipe import Layout, Recipe
from smc.engine.runner import PastRow, Record, Runner
from smc.errors import ArgumentError, CheckpointError, DataError, at_step, spell
from smc.filters import checkpoints
from smc.filters.core import FilterCore, FilterState, past_row
from smc.filters.results import Estimate, History, Result, ResultInternals
from smc.model.base import BaseModel
from smc.progress import Progress
from smc.timeline import FIRST, HEADER, REPEAT, START, STAY, Position, Rows, Situation, read_row

_QUANTILE_BYTES = 2**25  # of clouds held at once while quantiles are taken

Assemble = Callable[[BaseModel, dict[str, Any]], "FilterInternals"]  # from a model and a filter's options


def normalised(log_weights: np.ndarray) -> np.ndarray:
    """Weights that sum to 1 along the last axis."""
    weights = np.exp(log_weights - log_weights.max(-1, keepdims=True))
    return weights / weights.sum(-1, keepdims=True)


class FilterInternals(FilterCore):
    """A core that can give results, and be built again: `assemble(model, options)` gives another like it."""

    def __init__(self, recipe: Recipe, name: str, assemble: Assemble, options: dict[str, Any], **core: Any) -> None:
        super().__init__(recipe, **core)
        self.name = self.kind = name  # of the filter's class, for titles; and of the class that checkpoints store
        self.options = options
        self._assemble = assemble
        self._quiet = False

    def fresh(self, model: BaseModel | None = None, *, seed: Any = None, quiet: bool = False,
              **changes: Any) -> FilterInternals:  # fmt: skip
        """One built as this one was, at the prior. It has this one's seed unless given one; `quiet` mutes it."""
        made = self._assemble(self.recipe.model if model is None else model, self.options | changes)
        made.name, made.kind = self.name, self.kind
        made._quiet = quiet
        made.reset(self.key if seed is None else arguments.key_from(seed))
        return made

    def reset(self, key: int | None = None) -> None:
        """Go back to the prior, keeping the memory and the compiled plans. `key` is from `arguments.key_from`."""
        self.set_state(FilterState(self.key if key is None else key, warned=self._quiet))
        self.recipe.builder.warn = not self._quiet
        if self.runner is not None and self.runner.in_python:  # such kernels may remember earlier rows
            self._rebuild(self.recipe.model, self.is_rebound)

    def rebind(self, model: BaseModel) -> None:
        """Go on from here under another model with the same states."""
        if not self.take_floats(model):
            self._rebuild(model, True)

    def follow(self, state: FilterState, is_rebound: bool) -> None:
        """Stand where another filter does. Parametric plans round differently, so it has them if the other has."""
        if is_rebound:
            self.set_recipe(self.recipe)
        self.set_state(state)

    def _rebuild(self, model: BaseModel, parametric: bool) -> None:
        recipe = self._assemble(model, self.options).recipe
        recipe.builder.warn = self.recipe.builder.warn
        self.set_recipe(recipe, parametric=parametric)

    def state_dict(self) -> Content:
        """What the filter is, and all that it has learnt."""
        with self.lock:
            return {
                "filter": self.kind,
                "n_particles": self.recipe.n_particles,
                "model": checkpoints.description(self.recipe).packed(),
                "state": self.packed(self.state()),
            }

    def load_state(self, content: Content) -> None:
        if content["filter"] != self.kind:
            raise CheckpointError(f"it holds the state of a {content['filter']}, and this is a {self.kind}")
        with self.lock:
            checkpoints.description(self.recipe).check(content["model"])
            if content["n_particles"] != self.recipe.n_particles:
                saved = spell(n_particles=content["n_particles"])
                raise CheckpointError(f"it was saved with {saved}, and this filter has {self.recipe.n_particles}")
            self.set_state(self.unpacked(content["state"]))

    def packed(self, state: FilterState) -> Content:
        """A state as checkpoints hold it. A filter that keeps more than its cloud extends this and `unpacked`."""
        return checkpoints.pack_state(state, self.runner.layout if self.runner else None)

    def unpacked(self, content: Content) -> FilterState:
        return checkpoints.unpack_state(content, self.fresh(quiet=True))

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle

        parts = cloudpickle.dumps((self._assemble, self.options))
        with self.lock:
            return _revived, (parts, self.recipe.model, self.name, self.kind, self.state(), self.is_rebound)

    def predict(self, time: Any, u: Any) -> np.ndarray:
        """Open a row with no observation, and give its report."""
        position, row = read_step(self.position, None, time, u, None)
        before = self.state() if self.recipe.looks_ahead or self.extensions else None
        report = self.advance_one(position, row, 0)
        self.before_predict = before and replace(before, before_predict=None)
        return report

    def update(self, y: Any, sensor: Any) -> np.ndarray:
        position = self.position
        _, ((_, sensor, _, *observed), values) = read_step(
            START._replace(index=position.index - 1), y, None, None, sensor
        )
        opened, row = Situation(*self.recent[-1][0]), self.recent[-1][1]
        row = row[: opened.y_start] + values[HEADER:]
        row[REPEAT] = self.updates
        if (before := self.before_predict) is None:
            return self.advance_one(position, ((STAY, sensor, opened.u_shape, *observed), row), self.updates + 1)
        # This filter's move depends on the observation, so the row is done again, now with it.
        predicted = self.state()
        self.set_state(before)
        try:
            return self.advance_one(position, ((opened.kind, sensor, opened.u_shape, *observed), row), 1)
        except BaseException:
            self.set_state(predicted)
            raise

    def reported(self, report: np.ndarray) -> Estimate:
        runner: Any = self.runner
        if runner.floats[at.LOWEST_ESS] < self.collapse_ess and not self.warned:
            self.note_collapse(report[at.ESS], self.position.index)
        return Estimate(report, self.position, runner.words[at.SIZE], self.describe)

    def run(self, rows: Rows, quantiles: Any = None, history: bool = False, *, resample: bool = True) -> Result:
        levels = checked_levels(() if quantiles is None else quantiles)
        if not len(rows):
            return self.result(rows, None)
        reports, runner = self.new_reports(rows), self.start(past_row(rows, 0))
        length, record, found = len(rows), None, []
        if history:
            what = f"The history of {len(rows):,} steps of {runner.layout.capacity:,} particles"
            arguments.require_memory(
                2 * runner.record_bytes(length), what, "keep quantiles instead, or run it in parts"
            )
            record = runner.new_record(length)
        with Progress(len(rows), "filtering") as progress:
            if not len(levels):
                self.advance(rows, reports, record, resample=resample, progress=progress)
            else:
                length = max(1, _QUANTILE_BYTES // runner.record_bytes(1))
                room = record or runner.new_record(min(length, len(rows)))
                for start in range(0, len(rows), length):
                    part = Record(room.clouds[start:], room.ancestors[start:]) if history else room
                    chunk = rows[start : start + length]
                    self.advance(chunk, reports[start:], part, resample=resample, progress=progress)
                    found += [self._quantiles(runner, cloud, levels) for cloud in part.clouds[: len(chunk)]]
        result = self.result(rows, reports)
        result.history = record and _history(record, runner.layout)
        if len(levels):
            result.quantiles, result.quantile_levels = np.array(found), tuple(levels.tolist())
        return result

    def _quantiles(self, runner: Runner, cloud: np.ndarray, levels: np.ndarray) -> np.ndarray:
        cloud = cloud[:, : runner.layout.capacity]
        return self.recipe.quantiles(cloud, normalised(cloud[-1]), levels, runner.layout)

    def result(self, rows: Rows, reports: np.ndarray | None) -> Result:
        """The result of rows that have been run. It warns if their weights collapsed."""
        source = self.ready()
        runner: Any = source.runner
        reports = np.zeros((0, runner.report_width)) if reports is None else reports
        layout, columns, ess = runner.layout, source.describe(reports), reports[:, at.ESS].copy()
        remarks = [line for extension in self.extensions for line in extension.remarks(columns)] if len(rows) else []
        if len(collapsed := np.flatnonzero(ess < self.collapse_ess)):
            message = self.note_collapse(ess[collapsed[0]], rows.position(collapsed[0]).index)
            remarks.append(message + (f" It happened at {len(collapsed):,} steps." if len(collapsed) > 1 else ""))
        remarks += [self.alarm] if self.alarm and len(rows) else []
        if self.options.get("diagnostics") is False and not (self.options.get("quasi") or layout.fewest):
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
            n_particles=self.recipe.n_particles if "n_particles" in self.options else None,
            mode_probabilities=columns.pop("mode_probabilities", None),
            mode_names=layout.mode_names,
            diagnostics=columns,
            truth=rows.truth,
            internals=ResultInternals(f"{self.name} on {type(self.recipe.model).__name__}", rows.labels, remarks),
        )

    def ready(self) -> FilterInternals:
        """This filter or, before its first row, a copy that has drawn from the prior."""
        if self.position.index >= 0:
            return self
        twin = self.fresh(quiet=True)
        twin.advance_one(Position(0, 0.0, False), (tuple(Situation(FIRST)), [0.0] * HEADER), 0)
        return twin

    def cloud(self) -> tuple[np.ndarray, Layout]:
        """A view of the cloud, `(rows + 1, N)`, and its layout."""
        runner: Any = self.ready().runner
        return runner.cloud, runner.layout


def _revived(
    parts: bytes, model: BaseModel, name: str, kind: str, state: FilterState, is_rebound: bool
) -> FilterInternals:
    assemble, options = pickle.loads(parts)
    made: FilterInternals = assemble(model, options)
    made.name, made.kind = name, kind
    made.follow(state, is_rebound)
    return made


def read_step(last: Position, y: Any, time: Any, u: Any, sensor: Any) -> tuple[Position, PastRow]:
    try:
        position, fields, row = read_row(last, y, time, u, sensor)
    except DataError as error:
        raise at_step(error, last.index + 1) from None
    return position, (fields, row)


def checked_levels(levels: Any) -> np.ndarray:
    if isinstance(levels, bool):
        raise ArgumentError("quantiles takes the levels, as in quantiles=(0.05, 0.5, 0.95).")
    return np.array([arguments.fraction(level, "A quantile's level") for level in np.ravel(levels).tolist()])


def _history(record: Record, layout: Layout) -> History:
    clouds = record.clouds[:, :, : layout.capacity]
    modes = clouds[:, layout.mode_row].astype(np.int32) if layout.mode_names else None
    ancestors = record.ancestors[:, : layout.capacity].view(np.int32)
    return History(clouds[:, : layout.size].transpose(0, 2, 1), normalised(clouds[:, -1]), ancestors, modes)
