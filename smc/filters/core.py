"""A filter's state, and the two ways of advancing it: one row, or many in chunks. `internals` builds on it."""

from __future__ import annotations

import functools
import inspect
import threading
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from smc import arguments
from smc.engine import registers as at
from smc.engine import registry
from smc.engine.assembly import SCHEMES
from smc.engine.parametric import ParametricPlanner
from smc.engine.recipe import Columns, Extends, Extension, Layout, Recipe, Watch
from smc.engine.runner import PastRow, Record, Runner, check_cloud_fits
from smc.engine.stages import Plan
from smc.errors import (
    ArgumentError,
    DegeneracyWarning,
    ImpossibleObservationError,
    SMCError,
    UnsupportedError,
    at_step,
    spell,
)
from smc.model.base import BaseModel
from smc.timeline import START, Position, Rows, Situation

_CHUNK_SECONDS = 0.15  # Ctrl-C and the progress bar get their turn this often
_PACKAGE = str(Path(__file__).parents[1])


@dataclass(frozen=True)
class FilterState:
    """All that a filter has learnt. Before the first row, `cloud` is None."""

    key: int
    position: Position = START
    cloud: np.ndarray | None = None
    level: float = 0.0
    log_likelihood: float = 0.0
    first: PastRow | None = None  # the row from which the layout is worked out
    recent: tuple[PastRow, ...] = ()  # the latest row, after as many earlier ones as moves may need
    updates: int = 0  # how many observations the latest row has had
    before_predict: FilterState | None = None  # what `update` goes back to, to redo the row
    warned: bool = False

    def with_key(self, key: int) -> FilterState:
        """The same, but to go on with other random numbers."""
        return replace(self, key=key, before_predict=self.before_predict and self.before_predict.with_key(key))


def checked_model(model: Any) -> BaseModel:
    if isinstance(model, type) and issubclass(model, BaseModel):
        raise UnsupportedError(f"A filter takes a model, not its class; write {model.__name__}().")
    if not isinstance(model, BaseModel):
        raise UnsupportedError(f"A filter takes an smc.Model, a BatchModel or a linear model; got {model!r:.80}.")
    model.internals.check_methods()
    return model


def checked_count(n_particles: Any) -> int:
    n = arguments.whole(n_particles, "n_particles")
    check_cloud_fits(n, 1)
    if n >= 2**31:
        raise ArgumentError(f"{spell('n_particles')} must be below {2**31:,}; got {n:,}.")
    return n


def _checked_extension(given: Extends, recipe: Recipe) -> Extension:
    extension = getattr(given, "internals", None)
    if not isinstance(extension, Extension):
        raise UnsupportedError(f"move must be a move, such as smc.Metropolis(); got {given!r:.80}.")
    extension.check(recipe)
    return extension


def _layout(recipe: Recipe, extensions: Sequence[Extension], first: PastRow) -> Layout:
    layout = recipe.layout(Situation(*first[0]), first[1])
    for extension in extensions:
        layout = extension.widen(recipe, layout)
    return layout


def _describe(recipe: Recipe, extensions: Sequence[Extension], layout: Layout, reports: np.ndarray) -> Columns:
    columns = recipe.describe(reports, layout)
    for extension in extensions:
        columns.update(extension.describe(reports, layout))
    return columns


def _plan(recipe: Recipe, extensions: Sequence[Extension], layout: Layout, situation: Situation) -> Plan:
    plan = recipe.plan(situation, layout)
    for extension in extensions:
        plan = extension.extend(recipe, situation, layout, plan)
    return plan


def _ports(recipe: Recipe, extensions: Sequence[Extension], layout: Layout) -> dict[int, np.ndarray]:
    return registry.joined_ports([recipe.ports(layout), *(extension.ports(recipe, layout) for extension in extensions)])


class FilterCore:
    """A recipe with its extensions, and how far they have come. Hold `lock` to use it from several threads."""

    def __init__(self, recipe: Recipe, *, resampling: str = "systematic", ess_threshold: float = 0.5,
                 seed: Any = None, threads: int | None = None,
                 extensions: Sequence[Extends | None] = ()) -> None:  # fmt: skip
        n = recipe.n_particles
        self.recipe = recipe
        self._scheme = SCHEMES[arguments.choice(resampling, "resampling", SCHEMES)]
        share = arguments.fraction(ess_threshold, "ess_threshold")
        self._threshold = np.inf if share == 1 else share * n
        self.threads = None if threads is None else arguments.whole(threads, "threads")
        self.extensions = [_checked_extension(one, recipe) for one in extensions if one is not None]
        self.lag = max([recipe.lag, *(extension.rows_back for extension in self.extensions)])
        self.collapse_ess = min(max(0.005 * n, 2.0), 5.0) if recipe.can_collapse and n >= 20 else 0.0
        self.runner: Runner | None = None
        self.watch: Watch | None = None
        self.alarm: str | None = None  # what `watch` has said of this run
        self.first: PastRow | None = None  # the row that the runner was laid out for
        self.is_rebound = False
        self._parametric: ParametricPlanner | None = None
        self._planned: Recipe | None = None  # the recipe that the runner follows
        self.lock = threading.RLock()  # the loop releases the GIL, so two threads could otherwise be in it at once
        self.set_state(FilterState(arguments.key_from(seed)))

    @property
    def bias(self) -> str | None:
        """Why the likelihood estimate is biased; None if it is not."""
        return next(filter(None, [self.recipe.bias, *(e.bias(self.recipe) for e in self.extensions)]), None)

    @property
    def log_likelihood(self) -> float:
        return 0.0 if self.runner is None else float(self.runner.floats[at.LOG_LIKELIHOOD])

    def state(self) -> FilterState:
        """A copy of all that has been learnt."""
        runner = self.runner
        if runner is None or self.position.index < 0:
            return FilterState(self.key, warned=self.warned)
        return FilterState(self.key, self.position, runner.cloud.copy(), runner.floats[at.LEVEL],
                           runner.floats[at.LOG_LIKELIHOOD], self.first, self.recent, self.updates,
                           self.before_predict, self.warned)  # fmt: skip

    def set_state(self, state: FilterState) -> None:
        """Raises `ArgumentError`, with nothing changed, if the cloud is not of this filter's shape."""
        if state.cloud is not None and state.first is not None:
            runner = self._runner_for(state.first)
            if not runner.fits(state.cloud):
                raise ArgumentError(f"the cloud has shape {state.cloud.shape}, and this filter's {runner.cloud.shape}")
            runner.load(state.key, state.cloud, state.level, state.log_likelihood)
            self._adopt(runner, state.first)
        elif self.runner is not None:
            self.runner.clear(state.key)
        self.key = state.key
        self.position = state.position
        self.recent = state.recent
        self.updates = state.updates
        self.before_predict = state.before_predict
        self.warned = state.warned

    @property
    def has_parametric_plans(self) -> bool:
        """Whether the plans so far would serve for other values of the model's floats."""
        return self._parametric is not None and self._parametric.is_whole

    def float_writer(self, names: Sequence[str]) -> Callable[[np.ndarray], None] | None:
        """What puts new values of these floats straight into the plans. The model is left behind, until a rebind."""
        if self._parametric is None or (places := self._parametric.places(names)) is None:
            return None
        return functools.partial(self._parametric.values.__setitem__, places)

    def take_floats(self, model: BaseModel) -> bool:
        """Go on under `model` with the very same plans, if that can be done. Says whether it was."""
        if self._parametric is None or not self._parametric.take(model):
            return False
        if self._planned is self.recipe:
            self._planned = self._parametric.recipe
        self.recipe = self._parametric.recipe
        return True

    def set_recipe(self, recipe: Recipe, *, parametric: bool = True) -> None:
        """Go on under another recipe of the same kind, in the same memory. If it is refused, nothing changes.

        With `parametric`, its plans are made ready for `take_floats` where the recipe allows.
        """
        for extension in self.extensions:
            extension.check(recipe)
        if self.position.index < 0:
            self.first = None  # so that the next row checks the layout
        elif self.runner and self.first and _layout(recipe, self.extensions, self.first) != self.runner.layout:
            raise ArgumentError("The new model's states differ from those that the particles hold; call reset() first.")
        self.recipe = recipe
        self.is_rebound = parametric
        suits = recipe.is_parametric and recipe.builder.compile and recipe.model.internals.traceable
        wanted = parametric and suits and not self.extensions
        self._parametric = ParametricPlanner(recipe, self._parametric) if wanted else None
        if self.runner is not None and self.first is not None:
            self._adopt(self.runner, self.first)

    def _runner_for(self, first: PastRow) -> Runner:
        """The present runner if its layout suits this first row, and otherwise a new one."""
        if self.runner is not None and self.first == first:
            return self.runner
        layout = _layout(self.recipe, self.extensions, first)
        if self.runner is not None and self.runner.layout == layout:
            return self.runner
        n_clouds = 3 if self.extensions else self.recipe.n_clouds
        runner = Runner(layout, self.recipe.n_particles, n_clouds, self._scheme, self.threads)
        runner.clear(self.key)
        return runner

    def _adopt(self, runner: Runner, first: PastRow) -> None:
        if runner is not self.runner or self._planned is not self.recipe:
            parts = self.recipe, self.extensions, runner.layout
            if self._parametric is None:
                runner.follow(functools.partial(_plan, *parts), _ports(*parts))
            else:
                planner = functools.partial(self._parametric.plan, runner.layout)
                runner.follow(planner, _ports(*parts) | {registry.PARAMETERS: self._parametric.values})
            self.describe = functools.partial(_describe, *parts)
            self._planned = self.recipe
            self.watch = self.recipe.watch(runner.layout)
        self.runner, self.first = runner, first

    def start(self, first: PastRow) -> Runner:
        """The runner, made when the first row shows the size of the state."""
        if self.runner is not None and self.position.index >= 0:
            return self.runner
        try:
            self._adopt(runner := self._runner_for(first), first)
        except SMCError as error:
            raise at_step(error, 0) from error.__cause__
        return runner

    def advance_one(self, position: Position, row: PastRow, updates: int) -> np.ndarray:
        """Run one row and give its report. With no `updates` it is a prediction, which does not resample."""
        runner = self.runner if self.runner and position[0] else self.start(row)
        window = (*self.recent[-self.lag :], row) if self.lag else (row,)
        runner.words[at.N_DONE], runner.floats[at.THRESHOLD] = 0, self._threshold if updates else 0.0
        try:
            report = runner.run_one(window)
        except SMCError as error:
            if not self.recipe.recover(error):
                raise at_step(self._explained(error, row), position[0]) from error.__cause__
            runner.programs.clear()
            return self.advance_one(position, row, updates)
        finally:
            if runner.words[at.N_DONE]:
                self.position, self.recent, self.updates, self.before_predict = position, window, updates, None
        if self.watch:
            self._look(self.watch, report[None], position[0])
        return report

    def advance(self, rows: Rows, reports: np.ndarray, record: Record | None = None, *, resample: bool = True,
                 progress: Any = None) -> None:  # fmt: skip
        """Run rows that follow on from this filter's position, filling `reports` and `record` from their starts."""
        runner, earlier = self.start(past_row(rows, 0)), self.recent[-self.lag :] if self.lag else ()
        runner.refresh()
        table, used = _prefixed(rows.table, earlier), np.flatnonzero(np.bincount(rows.kinds)).tolist()
        programs = [runner.program(rows.situations[kind]) for kind in used] + [runner.program(f) for f, _ in earlier]
        addresses = np.zeros(len(rows.situations), np.int64)
        addresses[used] = [program.address for program in programs[: len(used)]]
        plans = np.concatenate([np.array([p.address for p in programs[len(used) :]], np.int64), addresses[rows.kinds]])
        in_python = any(kernel.is_python for program in programs for kernel in program.kernels)
        done, chunk = 0, 1 if in_python else max(1, 4_000_000 // (runner.cloud.size + 200))
        runner.floats[at.THRESHOLD] = self._threshold if resample else 0.0
        try:
            while done < len(rows):
                began, stop, runner.words[at.N_DONE] = time.perf_counter(), min(done + chunk, len(rows)), 0
                part = record and Record(record.clouds[done:], record.ancestors[done:])
                try:
                    runner.run(table, plans, len(earlier) + done, len(earlier) + stop, reports[done:], part, programs)
                finally:
                    done += runner.words[at.N_DONE]
                if progress is not None:
                    progress.advance(runner.words[at.N_DONE])
                chunk = max(1, min(8 * chunk, int(chunk * _CHUNK_SECONDS / (time.perf_counter() - began + 1e-6))))
        except SMCError as error:
            if not self.recipe.recover(error):
                explained = self._explained(error, past_row(rows, done))
                raise at_step(explained, rows.position(done).index) from error.__cause__
            runner.programs.clear()
        finally:
            if done:
                latest = (past_row(rows, k) for k in range(max(done - self.lag - 1, 0), done))
                self.recent = (*earlier, *latest)[-self.lag - 1 :]
                self.position, self.updates, self.before_predict = rows.position(done - 1), 1, None
        if self.watch and done:
            self._look(self.watch, reports[:done], rows.position(0).index)
        if done < len(rows):  # the recipe has recovered from a failure
            rest = record and Record(record.clouds[done:], record.ancestors[done:])
            self.advance(rows[done:], reports[done:], rest, resample=resample, progress=progress)

    def _look(self, watch: Watch, reports: np.ndarray, first: int) -> None:
        message = watch(reports, first)
        self.alarm = (self.alarm if first else None) or message
        if message and not self.warned:
            self.warned = True
            warnings.warn(message, DegeneracyWarning, stacklevel=outside())

    def _explained(self, error: SMCError, row: PastRow) -> SMCError:
        if isinstance(error, ImpossibleObservationError) and self.runner is not None:
            error.args = (self.recipe.why_impossible(Situation(*row[0]), row[1], self.runner.cloud) or str(error),)
        return error

    def new_reports(self, rows: Rows) -> np.ndarray:
        width = self.start(past_row(rows, 0)).report_width
        arguments.require_memory(32 * len(rows) * width, f"The estimates of {len(rows):,} steps", "run it in parts")
        return np.empty((len(rows), width))

    def note_collapse(self, ess: float, index: int) -> str:
        """Warn, if this filter has not yet, and give the message."""
        advice = f"resampling ({spell(ess_threshold=0.5)})" if self._threshold == 0 else self.recipe.advice
        message = (f"At step {index} the weights collapsed, to an ESS of {ess:.1f} among {self.recipe.n_particles:,}"
                   f" particles, so estimates near there are unreliable. Try {advice}.")  # fmt: skip
        if not self.warned:
            self.warned = True
            warnings.warn(message, DegeneracyWarning, stacklevel=outside())
        return message


def outside() -> int:
    """The stack level, for the caller, of the nearest frame that is neither ours nor a dispatcher's."""
    level, frame = 0, inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith((_PACKAGE, functools.__file__)):
        level, frame = level + 1, frame.f_back
    return level


def past_row(rows: Rows, k: int) -> PastRow:
    return tuple(rows.situation(k)), rows.table[k].tolist()


def _prefixed(table: np.ndarray, earlier: Sequence[PastRow]) -> np.ndarray:
    if not earlier:
        return table
    joined = np.zeros((len(earlier) + len(table), max(table.shape[1], *(len(row) for _, row in earlier))))
    joined[len(earlier) :, : table.shape[1]] = table
    for k, (_, row) in enumerate(earlier):
        joined[k, : len(row)] = row
    return joined
