"""A filter's state, and the two ways of advancing it: one row, or many in chunks. `base.Filter` adds the verbs."""

from __future__ import annotations

import functools
import inspect
import pickle
import threading
import time
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from smc import arguments
from smc.engine import registers as at
from smc.engine.assembly import SCHEMES
from smc.engine.recipe import Columns, Extension, Layout, Recipe
from smc.engine.runner import PastRow, Record, Runner, check_cloud_fits
from smc.engine.stages import Plan
from smc.errors import ArgumentError, DegeneracyWarning, SMCError, UnsupportedError, at_step, spell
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


def checked_model(model: Any) -> BaseModel:
    if isinstance(model, type) and issubclass(model, BaseModel):
        raise UnsupportedError(f"A filter takes a model, not its class; write {model.__name__}().")
    if not isinstance(model, BaseModel):
        raise UnsupportedError(f"A filter takes an smc.Model, a BatchModel or a linear model; got {model!r:.80}.")
    model._check_methods()
    return model


def checked_count(n_particles: Any) -> int:
    n = arguments.whole(n_particles, "n_particles")
    check_cloud_fits(n, 1)
    if n >= 2**31:
        raise ArgumentError(f"{spell('n_particles')} must be below {2**31:,}; got {n:,}.")
    return n


def _describe(recipe: Recipe, extensions: Sequence[Extension], layout: Layout, reports: np.ndarray) -> Columns:
    columns = recipe.describe(reports, layout)
    for extension in extensions:
        columns.update(extension._describe(reports, layout))
    return columns


def _plan(recipe: Recipe, extensions: Sequence[Extension], layout: Layout, situation: Situation) -> Plan:
    plan = recipe.plan(situation, layout)
    for extension in extensions:
        plan = extension._extend(recipe, situation, layout, plan)
    return plan


def _ports(recipe: Recipe, extensions: Sequence[Extension], layout: Layout) -> dict[int, np.ndarray]:
    ports = recipe.ports(layout)
    for extension in extensions:
        ports = ports | extension._ports(recipe, layout)
    return ports


class FilterCore:
    """`options` are the subclass's arguments but for the model and the seed, with which `_like` builds another."""

    def __init__(self, recipe: Recipe, options: dict[str, Any], *, resampling: str = "systematic",
                 ess_threshold: float = 0.5, seed: Any = None, threads: int | None = None,
                 extensions: Sequence[Extension | None] = ()) -> None:  # fmt: skip
        self._recipe, self._options = recipe, options
        self._scheme = SCHEMES[arguments.choice(resampling, "resampling", SCHEMES)]
        share = arguments.fraction(ess_threshold, "ess_threshold")
        self._threshold = np.inf if share == 1 else share * recipe.n_particles
        self._threads = None if threads is None else arguments.whole(threads, "threads")
        self._extensions = [extension for extension in extensions if extension is not None]
        for extension in self._extensions:
            if not isinstance(extension, Extension):
                raise UnsupportedError(f"move must be a move, such as smc.Metropolis(); got {extension!r:.80}.")
            extension._check(recipe)
        self._lag = max([recipe.lag, *(extension._lag for extension in self._extensions)])
        n = recipe.n_particles
        self._collapse_ess = min(max(0.005 * n, 2.0), 5.0) if recipe.can_collapse and n >= 20 else 0.0
        self._runner: Runner | None = None
        self._first: PastRow | None = None
        self._lock = threading.RLock()  # the loop releases the GIL, so two threads could otherwise be in it at once
        self._set_state(FilterState(arguments.key_from(seed)))

    @property
    def _bias(self) -> str | None:
        """Why the likelihood estimate is biased; None if it is not."""
        return next(filter(None, [self._recipe.bias, *(e._bias(self._recipe) for e in self._extensions)]), None)

    def _like(self, model: Any = None, *, seed: Any = None, quiet: bool = False, **changes: Any) -> Self:
        """A filter built as this one was, at the prior. It has this one's seed unless given one; `quiet` mutes it."""
        twin = type(self)(self._recipe.model if model is None else model, **{**self._options, **changes})  # type: ignore[arg-type]
        twin._set_state(FilterState(self._key if seed is None else arguments.key_from(seed), warned=quiet))
        twin._recipe.builder.warn = not quiet
        return twin

    def _state(self) -> FilterState:
        runner = self._runner
        if runner is None or self._position.index < 0:
            return FilterState(self._key, warned=self._warned)
        return FilterState(self._key, self._position, runner.cloud.copy(), runner.floats[at.LEVEL],
                           runner.floats[at.LOG_LIKELIHOOD], self._first, self._recent, self._updates,
                           self._before_predict, self._warned)  # fmt: skip

    def _set_state(self, state: FilterState) -> None:
        """Raises `ArgumentError`, with nothing changed, if the cloud is not of this filter's shape."""
        runner = None
        if state.cloud is not None and state.first is not None:
            runner = self._runner if self._runner and self._first == state.first else self._new_runner(state.first)
            if state.cloud.shape != runner.cloud.shape:
                raise ArgumentError(f"the cloud has shape {state.cloud.shape}, and this filter's {runner.cloud.shape}")
            runner.cloud[:] = state.cloud
            runner.floats[at.LEVEL], runner.floats[at.LOG_LIKELIHOOD] = state.level, state.log_likelihood
            runner.words[at.SEED], runner.words[at.HAS_PARENTS] = state.key, 0
        self._runner, self._key, self._position, self._first = runner, state.key, state.position, state.first
        self._recent, self._updates, self._warned = state.recent, state.updates, state.warned
        self._before_predict = state.before_predict

    def _new_runner(self, first: PastRow) -> Runner:
        recipe, extensions = self._recipe, self._extensions
        layout = recipe.layout(Situation(*first[0]), first[1])
        for extension in extensions:
            layout = extension._widen(recipe, layout)
        planner = functools.partial(_plan, recipe, extensions, layout)
        ports = functools.partial(_ports, recipe, extensions, layout)
        n_clouds = 3 if extensions else recipe.n_clouds
        runner = Runner(layout, recipe.n_particles, n_clouds, self._scheme, self._threads, planner, ports)
        runner.words[at.SEED], runner.floats[at.THRESHOLD] = self._key, self._threshold
        self._describe = functools.partial(_describe, recipe, extensions, layout)
        return runner

    def _start(self, first: PastRow) -> Runner:
        """The runner, made when the first row shows the size of the state."""
        if self._runner is None or (self._position.index < 0 and self._first != first):
            try:
                self._runner, self._first = self._new_runner(first), first
            except SMCError as error:
                raise at_step(error, 0) from error.__cause__
        return self._runner

    def _advance_one(self, position: Position, row: PastRow, updates: int) -> np.ndarray:
        """Run one row and give its report. With no `updates` it is a prediction, which does not resample."""
        runner = self._runner if self._runner and position[0] else self._start(row)
        window = (*self._recent[-self._lag :], row) if self._lag else (row,)
        runner.words[at.N_DONE], runner.floats[at.THRESHOLD] = 0, self._threshold if updates else 0.0
        try:
            report = runner.run_one(window)
        except SMCError as error:
            raise at_step(error, position[0]) from error.__cause__
        finally:
            if runner.words[at.N_DONE]:
                self._position, self._recent, self._updates, self._before_predict = position, window, updates, None
        return report

    def _advance(self, rows: Rows, reports: np.ndarray, record: Record | None = None, *, resample: bool = True,
                 progress: Any = None) -> None:  # fmt: skip
        """Run rows that follow on from this filter's position, filling `reports` and `record` from their starts."""
        runner, earlier = self._start(past_row(rows, 0)), self._recent[-self._lag :] if self._lag else ()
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
            raise at_step(error, rows.position(done).index) from error.__cause__
        finally:
            if done:
                latest = (past_row(rows, k) for k in range(max(done - self._lag - 1, 0), done))
                self._recent = (*earlier, *latest)[-self._lag - 1 :]
                self._position, self._updates, self._before_predict = rows.position(done - 1), 1, None

    def _new_reports(self, rows: Rows) -> np.ndarray:
        width = self._start(past_row(rows, 0)).report_width
        arguments.require_memory(32 * len(rows) * width, f"The estimates of {len(rows):,} steps", "run it in parts")
        return np.empty((len(rows), width))

    def _note_collapse(self, ess: float, index: int) -> str:
        """Warn, if this filter has not yet, and give the message."""
        advice = f"resampling ({spell(ess_threshold=0.5)})" if self._threshold == 0 else self._recipe.advice
        message = (f"At step {index} the weights collapsed, to an ESS of {ess:.1f} among {self._recipe.n_particles:,}"
                   f" particles, so estimates near there are unreliable. Try {advice}.")  # fmt: skip
        if not self._warned:
            self._warned = True
            warnings.warn(message, DegeneracyWarning, stacklevel=_outside())
        return message

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle

        return _revive, (type(self), self._recipe.model, cloudpickle.dumps(self._options), self._state())


def _revive(kind: Any, model: BaseModel, options: bytes, state: FilterState) -> FilterCore:
    made = kind(model, **pickle.loads(options))
    made._set_state(state)
    return made  # type: ignore[no-any-return]


def _outside() -> int:
    """The stack level, for the caller, of the nearest frame that is not ours."""
    level, frame = 0, inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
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
