"""The verbs that all filters share."""

from __future__ import annotations

import copy
import functools
import os
import warnings
from collections.abc import Sequence
from typing import Any, Self, TypeVar

import numpy as np

from smc import arguments
from smc.checkpoint import protocol
from smc.engine.recipe import Extends, Recipe
from smc.errors import DataWarning, UnsupportedError
from smc.filters.adaptive_count import checked_bin_size
from smc.filters.clusters import Cluster, clusters_of
from smc.filters.core import checked_model
from smc.filters.forecasting import draw_ahead
from smc.filters.internals import Assemble, FilterInternals, checked_levels, normalised, read_step
from smc.filters.results import Estimate, Result
from smc.model.base import BaseModel
from smc.timeline import blank_rows, read_rows

AnyFilter = TypeVar("AnyFilter", bound="Filter")

_UNDATED = "The rows so far have dates and the forecast has none, so its rows are one second apart. Give times=."


def _option(name: str) -> Any:
    """An argument of the filter, to read. Setting a plain attribute would change nothing, and say nothing."""

    def read(pf: Filter) -> Any:
        if name not in pf.internals.options:
            raise AttributeError(f"A {type(pf).__name__} has no {name}.")
        return pf.internals.options[name]

    def refuse(pf: Filter, _: Any) -> None:
        raise AttributeError(f"A filter's {name} is fixed; build another with {name}=.")

    return property(read, refuse)


class Filter:
    """What every filter can do. A step that fails leaves the filter as it was.

    A new kind of filter takes `(model, ..., seed=None)`, and passes on its recipe and, as `options`, its arguments but
    for the model and the seed; copies are built from these. A subclass of such a kind may take what it likes.
    """

    resampling, ess_threshold, proposal, auxiliary, quasi, move, threads = map(
        _option, ("resampling", "ess_threshold", "proposal", "auxiliary", "quasi", "move", "threads")
    )

    def __init__(self, recipe: Recipe, options: dict[str, Any], *, resampling: str = "systematic",
                 ess_threshold: float = 0.5, seed: Any = None, threads: int | None = None,
                 extensions: Sequence[Extends | None] = (),
                 internals: type[FilterInternals] = FilterInternals) -> None:  # fmt: skip
        kind: type = type(self)
        self.internals = internals(recipe, kind.__name__, _assembler(kind), options, resampling=resampling,
                                   ess_threshold=ess_threshold, seed=seed, threads=threads,
                                   extensions=extensions)  # fmt: skip
        # A user's subclass keeps the same state as the nearest class that is ours.
        self.internals.kind = next(kind.__name__ for kind in type(self).__mro__ if kind.__module__.startswith("smc."))

    def step(self, y: Any, *, time: Any = None, u: Any = None, sensor: Any = None) -> Estimate:
        """Move to a new row and weigh its observation, which is None or NaN where missing."""
        core = self.internals
        with core.lock:
            position, row = read_step(core.position, y, time, u, sensor)
            return core.reported(core.advance_one(position, row, 1))

    def predict(self, *, time: Any = None, u: Any = None) -> Estimate:
        """Open a new row, without an observation yet. The first draws from `initial`."""
        with self.internals.lock:
            return self.internals.reported(self.internals.predict(time, u))

    def update(self, y: Any, *, sensor: Any = None) -> Estimate:
        """Weigh an observation within the latest row. It may be called several times, as for several sensors."""
        with self.internals.lock:
            return (
                self.step(y, sensor=sensor)
                if self.internals.position.index < 0
                else self.internals.reported(self.internals.update(y, sensor))
            )

    def run(self, y: Any, *, times: Any = None, u: Any = None, sensors: Any = None, quantiles: Any = None,
            history: bool = False) -> Result:  # fmt: skip
        """Many steps, going on from where the filter stands. If one fails, those before it are kept.

        `quantiles`, such as `(0.05, 0.95)`, adds those of each state. `history` keeps every row's particles.
        """
        with self.internals.lock:
            return self.internals.run(
                read_rows(y, times, u, sensors, after=self.internals.position), quantiles, history
            )

    def forecast(self, n_steps: int, *, times: Any = None, u: Any = None, quantiles: Any = None,
                 history: bool = False, observations: bool = False, keep_paths: bool = False,
                 sensors: Any = None) -> Result:  # fmt: skip
        """The states at the next rows, with no more observations. The filter is left as it was.

        `keep_paths` adds `.paths`, `(N, n_steps, d)`, and `observations` adds `.observations`, `(n_steps, N, p)`, along
        those paths. They are equally weighted draws from the predictive law; a Kalman filter makes 1,000.
        """
        with self.internals.lock:
            rows, state = (
                blank_rows(arguments.whole(n_steps, "n_steps"), times, u, sensors, after=self.internals.position),
                self.internals.state(),
            )
            if times is None and self.internals.position.dated:
                warnings.warn(_UNDATED, DataWarning, stacklevel=2)
            try:
                self.internals.warned = True
                result = self.internals.run(rows, quantiles, history, resample=False)
            finally:
                self.internals.set_state(state)
            if observations or keep_paths:
                paths, result.observations = draw_ahead(self.internals, rows, observe=observations)
                result.paths = paths if keep_paths else None
            return result

    def clone(self, *, seed: Any = None) -> Self:
        """A separate filter that stands where this one does. With a `seed`, it goes on with other random numbers."""
        with self.internals.lock:
            made = fresh(self, seed=seed)
            made.internals.follow(self.internals.state().with_key(made.internals.key), self.internals.is_rebound)
        return made

    def reset(self, *, seed: Any = None) -> Self:
        """Forget every row, and give this filter back. Without a new `seed`, it repeats its random numbers."""
        with self.internals.lock:
            self.internals.reset(None if seed is None else arguments.key_from(seed))
        return self

    def rebind(self, model: BaseModel | None = None, /, **parameters: Any) -> Self:
        """Use new parameter values, or another model with the same states, from the next row on. Gives this filter.

        The particles and the likelihood so far are kept, so `pf.reset().rebind(sd=2.0)` starts again at other values.
        """
        with self.internals.lock:
            model = self.model if model is None else model
            self.internals.rebind(checked_model(model).replace(**parameters) if parameters else model)
        return self

    def __copy__(self) -> Self:
        return self.clone()

    @property
    def model(self) -> Any:
        return self.internals.recipe.model

    @property
    def n_particles(self) -> int:
        """How many there are now."""
        core = self.internals
        return core.runner.cloud.shape[1] if core.runner else core.recipe.n_particles

    @property
    def n_steps(self) -> int:
        """The number of rows so far."""
        return self.internals.position.index + 1

    @property
    def log_likelihood(self) -> float:
        """The log density of all observations so far."""
        return self.internals.log_likelihood

    @property
    def particles(self) -> np.ndarray:
        """A copy of the cloud after any resampling, `(N, d)`; before the first row, a draw from the prior."""
        cloud, layout = self.internals.cloud()
        return cloud[: layout.size].T.copy()

    @property
    def weights(self) -> np.ndarray:
        """`(N,)`, summing to 1."""
        return normalised(self.internals.cloud()[0][-1])

    @property
    def modes(self) -> Any:
        """Each particle's mode, `(N,)`, for a switching model; else None."""
        cloud, layout = self.internals.cloud()
        return cloud[layout.mode_row].astype(int) if layout.mode_names else None

    def quantiles(self, levels: Any) -> np.ndarray:
        """The current state's quantiles, `(len(levels), d)`."""
        cloud, layout = self.internals.cloud()
        return self.internals.recipe.quantiles(cloud, normalised(cloud[-1]), checked_levels(levels), layout)

    def clusters(self) -> list[Cluster]:
        """The cloud's separate modes, heaviest first, each with its `weight`, `mean` and `cov`."""
        with self.internals.lock:
            source = self.internals.ready()
            (cloud, layout), widths = source.cloud(), source.options.get("bin_size")
            resolution = None if widths is None else checked_bin_size(widths, layout.size)
            spreads = source.recipe.spreads(cloud)
            return clusters_of(cloud[: layout.size], normalised(cloud[-1]), layout.angles, spreads, resolution)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all state to an `.npz` checkpoint, atomically."""
        protocol.save(self.internals, path)

    def restore(self, path: str | os.PathLike[str]) -> None:
        """Replace all state, the random state included, with that of a checkpoint of the same filter and model."""
        protocol.restore(self.internals, path)

    def __repr__(self) -> str:
        size = f", n_particles={self.n_particles}" if "n_particles" in self.internals.options else ""
        return f"<{type(self).__name__}({self.model!r}{size}) after {self.n_steps:,} steps>"


def checked_filter(pf: object, caller: str) -> Filter:
    if not isinstance(pf, Filter):
        raise UnsupportedError(
            f"{caller} takes a filter first, such as smc.ParticleFilter(model, 1000); got {pf!r:.80}."
        )
    return pf


def fresh(pf: AnyFilter, model: BaseModel | None = None, *, seed: Any = None, quiet: bool = False,
          **changes: Any) -> AnyFilter:  # fmt: skip
    """A filter like `pf`, at the prior; see `FilterInternals.fresh`. A subclass's own attributes are carried over."""
    made = object.__new__(type(pf))
    for name, value in vars(pf).items():
        vars(made)[name] = copy.copy(value) if isinstance(value, list | dict | set | np.ndarray) else value
    made.internals = pf.internals.fresh(model, seed=seed, quiet=quiet, **changes)
    return made


def _assembled(kind: type[Filter], model: BaseModel, options: dict[str, Any]) -> FilterInternals:
    return kind(model, **options).internals  # type: ignore[arg-type]


@functools.cache
def _assembler(kind: type[Filter]) -> Assemble:
    """The constructor whose arguments `options` are: the nearest to `Filter`'s own."""
    own = [parent for parent in kind.__mro__ if issubclass(parent, Filter) and "__init__" in vars(parent)]
    return functools.partial(_assembled, own[-2] if len(own) > 1 else kind)
