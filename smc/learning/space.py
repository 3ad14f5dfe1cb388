"""The parameters that vary: their names, shapes, bounds and prior, and where a search for them starts."""

from __future__ import annotations

import functools
import inspect
import math
import numbers
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from smc.compiler.frontend.calls import invoke
from smc.compiler.ops import Value
from smc.distributions import Distribution
from smc.distributions.base import as_distribution
from smc.errors import ArgumentError, FieldError, ModelError, UnsupportedError, spell, suggestion
from smc.mcmc.chains import components
from smc.mcmc.support import Support
from smc.model.base import BaseModel
from smc.model.fields import float_replacer

Build = Callable[..., BaseModel]
Values = dict[str, Any]  # by name: a float, or an array


class Space:
    """Named numbers and vectors, laid end to end as points `(d,)` within `support`.

    `ends` holds each name's lower and upper bounds. `start` is NaN where nothing says what to start from.
    """

    def __init__(self, ends: Mapping[str, tuple[Any, Any]], model: BaseModel, build: Build | None, start: Any, *,
                 needs_start: bool = True) -> None:  # fmt: skip
        self.model, self.build = model, build
        values = _starting_values(list(ends), model, build, start)
        parts = {name: _laid_out(name, values.get(name), *ends[name]) for name in ends}
        self.shapes = {name: part[0].shape for name, part in parts.items()}
        given, low, high = (np.concatenate([part[k].ravel() for part in parts.values()]) for k in range(3))
        self.support, self.bounded = Support(low, high), np.isfinite(low) | np.isfinite(high)
        self.labels = list(components({name: part[0] for name, part in parts.items()}))
        edges = np.cumsum([0, *map(math.prod, self.shapes.values())]).tolist()
        self.slices = dict(zip(self.shapes, map(slice, edges, edges[1:]), strict=False))
        self.start = self._inside(given if needs_start else given * math.nan)

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def free_start(self) -> np.ndarray:
        """`start` on the line, and 0 there where it is not known."""
        return np.where(np.isnan(self.start), 0.0, self.support.to_line(self.start))

    def slopes(self, free: np.ndarray) -> np.ndarray:
        """How fast each component moves with its free value."""
        slopes = abs(self.support.from_line(free + 1e-3) - self.support.from_line(free - 1e-3)) / 2e-3
        return np.where(self.bounded, slopes, 1.0)

    def _inside(self, point: np.ndarray) -> np.ndarray:
        low, high = self.support.low, self.support.high
        for k in np.flatnonzero((point < low) | (point > high)):
            raise ArgumentError(
                f"{self.labels[k]} starts at {point[k]:g}, outside its range from {low[k]:g} to {high[k]:g}, where it"
                f" has zero density. Give the model a value within that, or give {spell(start=...)}."
            )
        margin = 0.01 * np.where(np.isfinite(high - low), high - low, np.maximum(abs(point), 1.0))
        return np.where(point == low, point + margin, np.where(point == high, point - margin, point))

    def named(self, points: np.ndarray) -> Values:
        """Points `(..., d)` by name. One point gives floats for its scalars."""
        found = {
            name: points[..., at].reshape(points.shape[:-1] + self.shapes[name]) for name, at in self.slices.items()
        }
        return {name: value.copy() if value.ndim else float(value) for name, value in found.items()}

    def model_at(self, point: np.ndarray) -> BaseModel:
        if self._replaced is not None and not math.isnan(sum(values := point.tolist())):
            return self._replaced(values)
        return self.model_from(self.named(point))

    @property
    def is_plain(self) -> bool:
        """Whether the parameters are float fields that the model neither checks nor derives anything from."""
        return self._replaced is not None and type(self.model).__post_init__ is BaseModel.__post_init__

    @functools.cached_property
    def _replaced(self) -> Callable[[list[float]], BaseModel] | None:
        return None if self.build or any(self.shapes.values()) else float_replacer(self.model, list(self.shapes))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_replaced"}

    def model_from(self, values: Values) -> BaseModel:
        if self.build is None:
            return self.model.replace(**values)
        if not isinstance(made := invoke(self.build, **values), BaseModel):
            raise UnsupportedError(f"build must return a model; got {made!r:.80}.")
        return made

    def describe(self, point: np.ndarray) -> str:
        return ", ".join(f"{label} = {value:.6g}" for label, value in zip(self.labels, point, strict=True))


class Prior:
    """Independent distributions by name. One over a scalar serves each component of a vector."""

    def __init__(self, prior: Mapping[str, Distribution], model: BaseModel, build: Build | None, start: Any, *,
                 needs_start: bool = True) -> None:  # fmt: skip
        if not isinstance(prior, Mapping) or not prior:
            raise ArgumentError(f"prior must be a dict such as {{'rho': Uniform(-1, 1)}}; got {prior!r:.80}.")
        self._parts = {name: as_distribution(part) or part for name, part in prior.items()}
        ends = {name: _ends_of_prior(name, part) for name, part in self._parts.items()}
        self.space = Space(ends, model, build, start, needs_start=needs_start)

    def log_density(self, point: np.ndarray) -> float:
        with np.errstate(all="ignore"):
            total = self.log_density_of(point.tolist())
        if not total < math.inf:
            raise ModelError(f"The prior's log density is {total} at {self.space.describe(point)}.")
        return float(total)

    def log_density_of(self, values: list[Value]) -> Value:
        """At a point given by component, on symbols or floats."""
        total: Value = 0.0
        for name, at in self.space.slices.items():
            part = self._parts[name].internals
            total += sum(part.log_density(values[k : k + part.size]) for k in range(at.start, at.stop, part.size))
        return total

    def sample(self, rng: np.random.Generator) -> np.ndarray:
        shapes = self.space.shapes
        draws = [one.sample(rng, shapes[name] if one.internals.scalar else None) for name, one in self._parts.items()]
        return np.concatenate([np.ravel(draw) for draw in draws])


def read_bounds(parameters: Any) -> dict[str, tuple[Any, Any]]:
    """Each name's bounds, from a dict of `(low, high)` in which None is no bound, or from a list of names."""
    if isinstance(parameters, Iterable) and not isinstance(parameters, Mapping):
        names = [parameters] if isinstance(parameters, str) else list(parameters)
        parameters = dict.fromkeys(names) if all(isinstance(name, str) for name in names) else names
    if not isinstance(parameters, Mapping) or not parameters:
        raise ArgumentError(
            f"parameters must be a dict such as {{'rho': (-1, 1), 'sigma': (0, None)}}; got {parameters!r:.80}."
        )
    return {name: _ends_of_pair(name, pair) for name, pair in parameters.items()}


def _ends_of_pair(name: str, pair: Any) -> tuple[Any, Any]:
    try:
        low, high = (None, None) if pair is None else pair
        ends = np.broadcast_arrays(*(np.asarray(far if end is None else end, float)
                                     for end, far in ((low, -math.inf), (high, math.inf))))  # fmt: skip
    except (TypeError, ValueError):
        raise ArgumentError(
            f"The bounds of {name} must be (low, high), with None for no bound; got {pair!r:.80}."
        ) from None
    if not (ends[0] < ends[1]).all():
        raise ArgumentError(f"The lower bound of {name} must be below its upper bound; got {pair!r:.80}.")
    return ends[0], ends[1]


def _ends_of_prior(name: str, part: Any) -> tuple[Any, Any]:
    if not isinstance(part, Distribution):
        raise ArgumentError(
            f"The prior of {name} must be a distribution from smc.distributions or scipy.stats,"
            " such as Uniform(0, 1);"
            f" got {part!r:.80}."
        )
    if any(part.internals.discrete) or np.any(part.internals.singular):
        raise UnsupportedError(
            f"The prior of {name}, {part!r:.80}, has no density for a random walk to move on. Give a continuous one,"
            " or set the value in the model."
        )
    low, high = np.array(part.internals.support, float).T
    return (low[0], high[0]) if part.internals.scalar else (low, high)


def _starting_values(names: list[str], model: BaseModel, build: Build | None, start: Any) -> Values:
    if start is not None and not isinstance(start, Mapping):
        raise ArgumentError(f"start must be a dict of values by name; got {start!r:.80}.")
    for name in start or ():
        if name not in names:
            raise ArgumentError(f"start has {name!r}, which is not among those that vary. {suggestion(name, names)}")
    return (_fields(names, model) if build is None else _defaults(names, build)) | dict(start or {})


def _fields(names: list[str], model: BaseModel) -> Values:
    fields = model.parameters
    for name in names:
        if name not in fields:
            raise FieldError(
                f"{type(model).__name__} has no field {name!r}. {suggestion(name, fields)} For parameters of your own,"
                f" give a function from them to the model ({spell(build=...)})."
            )
    return {name: fields[name] for name in names}


def _defaults(names: list[str], build: Build) -> Values:
    if not callable(build):
        raise ArgumentError(f"build must be a function from the parameters, by name, to a model; got {build!r:.80}.")
    signature = inspect.signature(build)
    try:
        signature.bind(**dict.fromkeys(names))
    except TypeError as error:
        raise ArgumentError(f"build cannot be called with {', '.join(map(str, names))} by name: {error}.") from None
    known = {name: one.default for name, one in signature.parameters.items() if one.default is not one.empty}
    return {name: known[name] for name in names if name in known}


def _laid_out(name: str, value: Any, low: Any, high: Any) -> tuple[np.ndarray, ...]:
    """The start and the bounds, in one shape."""
    try:
        if isinstance(value, bool | str):
            raise TypeError
        given = np.asarray(math.nan if value is None else value, float)
    except (TypeError, ValueError):
        raise ArgumentError(
            f"{name} is {value!r:.80}, and only numbers and vectors can vary; give a function from numbers to"
            f" the model ({spell(build=...)})."
        ) from None
    if value is not None and not np.isfinite(given).all():
        raise ArgumentError(f"{name} must start at a finite number; got {value!r:.80}.")
    if given.size != max(given.shape, default=1):
        raise ArgumentError(
            f"{name} is a matrix; give a function from the numbers that vary to the model ({spell(build=...)})."
        )
    if np.ndim(low) and not isinstance(value, numbers.Real | None) and given.shape != np.shape(low):
        raise ArgumentError(f"{name} has shape {given.shape}, but its bounds or prior have shape {np.shape(low)}.")
    return tuple(np.broadcast_arrays(given, low, high))
