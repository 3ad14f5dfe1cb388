"""A filter's likelihood of one record, as a function of the parameters."""

from __future__ import annotations

import functools
import math
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from smc import arguments
from smc.engine.runner import Record, Runner
from smc.errors import DataError, FieldError, ImpossibleObservationError, ModelError, UnsupportedError
from smc.filters.base import Filter, fresh
from smc.filters.core import FilterCore
from smc.learning.space import Space
from smc.model.base import BaseModel
from smc.progress import Progress, heed_stop
from smc.timeline import Rows, read_rows

ROUND_OFF = 1e-7  # noise below this, in a log-likelihood, is none
TOO_NOISY = 3.0  # for a maximum
_SHORT_RUN = 0.02  # seconds, within which Ctrl-C need not be looked for


def read_record(y: Any, times: Any, u: Any, sensors: Any) -> Rows:
    rows = read_rows(y, times, u, sensors)
    if all(situation.y_shape is None for situation in rows.situations):
        raise DataError("y holds no observations, so there is nothing to learn from.")
    return rows


def require_unbiased(pf: Filter, caller: str) -> None:
    if bias := pf.internals.bias:
        raise UnsupportedError(
            f"{caller} needs an unbiased estimate of the likelihood, and this filter's is biased: {bias.rstrip('.')}."
            " Give it a filter without that."
        )


def key_of(pf: Filter, seed: Any) -> int:
    return pf.internals.key if seed is None else arguments.key_from(seed)


class _Rerun:
    """A short run that a filter has just made, ready to be made again in one call, with other floats and key."""

    write: Callable[[np.ndarray], None] | None = None  # takes a point, where no model need be built for it

    def __init__(self, runner: Runner, rows: Rows, reports: np.ndarray) -> None:
        programs = {kind: runner.program(rows.situations[kind]) for kind in np.unique(rows.kinds).tolist()}
        plans = np.array([programs[kind].address for kind in rows.kinds.tolist()], np.int64)
        self._runner, self._run = runner, runner.prepared(rows.table, plans, reports, list(programs.values()))

    def __call__(self, key: int) -> None:
        heed_stop()
        self._runner.clear(key)
        self._run()


class Likelihood:
    """Runs filters like `pf` over `rows`, each from the prior. `options` override the filter's own.

    A search wanders to values that the model refuses, or at which it overflows. These count as impossible, and are
    noted in `n_failures` and `failure`.
    """

    def __init__(self, pf: Filter, rows: Rows, space: Space, **options: Any) -> None:
        self.pf = fresh(pf, **{name: value for name, value in options.items() if name in pf.internals.options})
        self.rows, self.space = rows, space
        self.n_failures, self.failure = 0, ""
        self._running: Filter | None = None
        self._point: list[float] | None = None  # that the model of `_running` and its plans are both at
        self._rerun: _Rerun | None = None
        self.reports = np.empty((0, 0))  # of the latest call

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_running": None, "_point": None, "_rerun": None, "reports": np.empty((0, 0))}

    def another(self, *, alone: bool = False) -> Likelihood:
        """For another thread. Unless it runs `alone`, its filter takes no more threads of its own."""
        return Likelihood(self.pf, self.rows, self.space, **({} if alone else {"threads": 1}))

    def follow(self, rows: Rows) -> None:
        """From now on, run over these rows."""
        self.rows, self._rerun = rows, None

    def filter_at(self, point: np.ndarray, seed: int) -> Filter:
        """A filter at the prior. Every call gives the same one, so a `Likelihood` serves one thread."""
        return self._restarted(point, seed, None)

    def _restarted(self, point: np.ndarray, key: int, model: BaseModel | None) -> Filter:
        pf = self._running = self._running or fresh(self.pf, quiet=True)
        self._rerun = None
        pf.internals.reset(key)
        self.rebind(point, model)
        return pf

    def rebind(self, point: np.ndarray, model: BaseModel | None = None) -> None:
        """Let the filter go on at another point, whose `model` may be at hand."""
        if self._running and (values := point.tolist()) != self._point:
            self._running.internals.rebind(model or self.space.model_at(point))
            self._point = values

    def run(self, core: FilterCore, record: Record | None = None) -> float:
        """The log-likelihood from a filter that is at its prior."""
        self.reports = core.new_reports(self.rows)
        with Progress(len(self.rows), "filtering") as progress:  # through which Ctrl-C reaches a thread
            core.advance(self.rows, self.reports, record, progress=progress)
        return core.log_likelihood

    def __call__(self, point: np.ndarray, seed: int) -> float:
        """The log-likelihood's estimate, or -inf. `seed` is from `new_seed`."""
        return self.guarded(functools.partial(self._estimate, point, seed), point)

    def _estimate(self, point: np.ndarray, key: int) -> float:
        model = None
        if self._rerun and self._running:
            core, values = self._running.internals, point.tolist()
            if written := self._rerun.write:
                written(point)
            if written or values == self._point or core.take_floats(model := self.space.model_at(point)):
                self._point, core.key = None if written else values, key
                try:
                    self._rerun(key)
                    return core.log_likelihood
                except ModelError:
                    pass  # the full run names the row
        core, began = self._restarted(point, key, model).internals, time.thread_time()
        found = self.run(core)
        if core.runner and core.has_parametric_plans and time.thread_time() - began < _SHORT_RUN:
            self._rerun = _Rerun(core.runner, self.rows, self.reports)
            self._rerun.write = core.float_writer(list(self.space.shapes)) if self.space.is_plain else None
        return found

    @property
    def latest_model(self) -> BaseModel | None:
        """That of the latest call, if one was built."""
        return None if self._point is None else self.latest.recipe.model

    @property
    def latest(self) -> FilterCore:
        """The filter of the latest call, at the end of its rows."""
        assert self._running is not None
        return self._running.internals

    def guarded(self, compute: Callable[[], float], point: np.ndarray) -> float:
        """`compute()`, or -inf if the model fails at `point`."""
        try:
            with np.errstate(all="ignore"):
                return compute()
        except (ImpossibleObservationError, ModelError, ArithmeticError) as error:
            self.rule_out(error, point)
            return -math.inf

    def rule_out(self, error: Exception, point: np.ndarray) -> None:
        """Note an error that leaves `point` no likelihood, or raise it if it is no fault of these values."""
        if isinstance(error, FieldError):
            raise error
        if not isinstance(error, ImpossibleObservationError):
            self.n_failures += 1
            self.failure = f"{self.space.describe(point)}: {str(error).rstrip('.')}"

    def noise_problems(self, noise: float) -> list[str]:
        """A sentence, if one run's log-likelihood has a standard deviation too large to find a maximum with."""
        if not noise > TOO_NOISY:
            return []
        return [f"One run's log-likelihood has a standard deviation of {noise:.1f}, which biases the maximum;"
                f" use about {self.pf.n_particles * noise**2:,.0f} particles."]  # fmt: skip

    def check(self, point: np.ndarray, seed: int) -> ImpossibleObservationError | None:
        """Run once with the model's errors and warnings let through. Gives the reason if the likelihood is zero."""
        pf = self.filter_at(point, seed)
        pf.internals.recipe.builder.warn = True
        try:
            self.run(pf.internals)
        except ImpossibleObservationError as error:
            return error
        return None


def new_seed(rng: np.random.Generator) -> int:
    return int(rng.integers(2**63))


def averaged(values: Sequence[float] | np.ndarray) -> tuple[float, float]:
    """The log of the mean of repeated estimates of a likelihood, from their logs, and its standard error."""
    if (top := float(np.max(values))) == -math.inf:
        return top, math.nan
    ratios = np.exp(np.subtract(values, top))
    error = ratios.std(ddof=1) / ratios.mean() / math.sqrt(len(ratios)) if noise_of(values) else 0.0
    return top + math.log(ratios.mean()), float(error)


def noise_of(values: Sequence[float] | np.ndarray) -> float:
    """The standard deviation of repeated estimates at one point, among those that are finite."""
    finite = np.asarray(values, float)[np.isfinite(values)]
    if len(finite) < 2:
        return 1.0
    spread = float(finite.std(ddof=1))
    return spread if spread > ROUND_OFF else 0.0
