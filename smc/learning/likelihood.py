"""A filter's likelihood of one record, as a function of the parameters."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from smc import arguments
from smc.engine.runner import Record
from smc.errors import DataError, FieldError, ImpossibleObservationError, ModelError
from smc.filters.base import Filter, fresh
from smc.filters.core import FilterCore
from smc.learning.space import Space
from smc.progress import Progress
from smc.timeline import Rows, read_rows

ROUND_OFF = 1e-7  # noise below this, in a log-likelihood, is none


def read_record(y: Any, times: Any, u: Any, sensors: Any) -> Rows:
    rows = read_rows(y, times, u, sensors)
    if all(situation.y_shape is None for situation in rows.situations):
        raise DataError("y holds no observations, so there is nothing to learn from.")
    return rows


def key_of(pf: Filter, seed: Any) -> int:
    return pf.internals.key if seed is None else arguments.key_from(seed)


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

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_running": None}

    def filter_at(self, point: np.ndarray, seed: int) -> Filter:
        """A filter at the prior. Every call gives the same one, so a `Likelihood` serves one thread."""
        self._running = self._running or fresh(self.pf, quiet=True)
        self._running.internals.reset(arguments.key_from(seed))
        self._running.internals.rebind(self.space.model_at(point))
        return self._running

    def run(self, core: FilterCore, record: Record | None = None) -> float:
        """The log-likelihood from a filter that is at its prior."""
        with Progress(len(self.rows), "filtering") as progress:  # through which Ctrl-C reaches a thread
            core.advance(self.rows, core.new_reports(self.rows), record, progress=progress)
        return core.log_likelihood

    def __call__(self, point: np.ndarray, seed: int) -> float:
        """The log-likelihood's estimate, or -inf."""
        return self.guarded(lambda: self.run(self.filter_at(point, seed).internals), point)

    def guarded(self, compute: Callable[[], float], point: np.ndarray) -> float:
        """`compute()`, or -inf if the model fails at `point`."""
        try:
            with np.errstate(all="ignore"):
                return compute()
        except ImpossibleObservationError:
            return -math.inf
        except FieldError:
            raise
        except (ModelError, ArithmeticError) as error:
            self.n_failures += 1
            self.failure = f"{self.space.describe(point)}: {str(error).rstrip('.')}"
            return -math.inf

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


def noise_of(values: Sequence[float] | np.ndarray) -> float:
    """The standard deviation of repeated estimates at one point, among those that are finite."""
    finite = np.asarray(values, float)[np.isfinite(values)]
    if len(finite) < 2:
        return 1.0
    spread = float(finite.std(ddof=1))
    return spread if spread > ROUND_OFF else 0.0
