"""What all distributions share. Each is written once, on values that may be symbols, floats or arrays."""

from __future__ import annotations

import functools
import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from smc.compiler import ops
from smc.compiler.frontend import arrays
from smc.compiler.ir.tape import Symbol
from smc.compiler.ops import Value
from smc.compiler.runtime.interpreter import GeneratorSource
from smc.compiler.runtime.lanes import Source
from smc.distributions.internals import DistributionInternals, Flags, Moments, count
from smc.errors import ArgumentError, DataError, NotFiniteError, ParameterError


class Distribution(ABC):
    """A distribution over one whole value: a scalar, or a vector of `size` components."""

    size: int
    _names: tuple[str, ...] = ()  # of the parameters, each of which is an attribute

    @property
    @abstractmethod
    def internals(self) -> DistributionInternals:
        """What algorithms use. It is no part of the public interface."""

    def sample(self, rng: Any = None, size: int | tuple[int, ...] | None = None) -> Any:
        """Draws from a NumPy generator or a seed: one value or, for `size=n`, shape `(n,)` or `(n, d)`."""
        try:
            generator, shape = np.random.default_rng(rng), np.empty(() if size is None else size, bool).shape
        except (TypeError, ValueError) as error:
            raise ArgumentError(f"sample takes a NumPy generator or a seed, then a count: {error}") from None
        with np.errstate(all="ignore"):
            draws = self.internals.sample_array(generator, shape)
        return draws[..., 0][()] if self.internals.scalar else draws

    def logpdf(self, value: Any) -> Any:
        """The log density (or mass), summed over components. Leading axes of `value` hold several values."""
        if arrays.holds_symbols(value):
            components = np.array(value, dtype=object).ravel().tolist()
            self._check_size(len(components))
            return self.internals.log_density(components)
        value = np.asarray(value, float)
        value = value[..., None] if self.internals.scalar or value.ndim == 0 else value
        value = value.T if value.shape == (self.size, 1) else value
        self._check_size(value.shape[-1])
        with np.errstate(all="ignore"):
            density = self.internals.log_density_of_array(value)
        return density if type(density) is Symbol else np.where(np.isnan(value).any(-1), np.nan, density)[()]

    def _check_size(self, size: int) -> None:
        if size != self.size:
            raise DataError(f"the value has {size} components but {type(self).__name__} is over {self.size}")

    def __repr__(self) -> str:
        shown = (getattr(self, name) for name in self._names)
        return f"{type(self).__name__}({', '.join(repr(v.tolist() if hasattr(v, 'dtype') else v) for v in shown)})"


class Direct(Distribution, DistributionInternals):
    """A distribution that users do not subclass, and which can therefore be its own internals."""

    @property
    def internals(self) -> Self:
        return self


def parameter(value: Any, owner: Any, name: str) -> Value:
    """`value` as a float, a symbol, or a plain one-dimensional array of either."""
    if type(value) is Symbol:
        return value.tape.number(value)
    if isinstance(value, float | int):
        return float(value)
    try:
        if value is None or isinstance(value, str):
            raise TypeError
        array = np.array(value, dtype=object if arrays.holds_symbols(value) else float)
    except (TypeError, ValueError):
        raise ParameterError(f"{type(owner).__name__}'s {name} must be a number or a vector; got {value!r}") from None
    if array.size == 0 or array.size != max(array.shape, default=1):
        hint = "; for a covariance matrix use MultivariateNormal" if name == "sd" else ""
        raise ParameterError(
            f"{type(owner).__name__}'s {name} must be a number or a vector; got shape {array.shape}{hint}"
        )
    if array.dtype == object and any(isinstance(item, list | tuple | np.ndarray) for item in array.flat):
        raise ParameterError(f"{type(owner).__name__}'s {name} mixes numbers and vectors; give one flat list")
    return array.item() if array.ndim == 0 else array.ravel()


def components(value: Value) -> list[Value]:
    return value.tolist() if isinstance(value, np.ndarray) else [value]


def point_mass(value: Value, at: Value, scale: Value = 0.0) -> Value:
    """Log mass 0 where `value` is `at`, to within the round-off between two ways of computing it."""
    return ops.where(abs(value - at) <= 1e-11 * (abs(at) + scale) + 1e-14, 0.0, -math.inf)


class Elementwise(Distribution):
    """Independent components, whose parameters broadcast. Subclasses describe one component."""

    _is_count = False
    _is_angle = False
    _is_normal = False
    _is_certain = False

    def __init__(self, **parameters: Any) -> None:
        self._names = tuple(parameters)
        self._values = [parameter(value, self, name) for name, value in parameters.items()]
        vars(self).update(zip(self._names, self._values, strict=True))
        sizes = [len(value) for value in self._values if isinstance(value, np.ndarray)]
        self._scalar, self.size = not sizes, max(sizes, default=1)
        if any(size not in (1, self.size) for size in sizes):
            found = " and ".join(f"{name} has {np.size(getattr(self, name))}" for name in self._names)
            raise ParameterError(f"{type(self).__name__}'s parameters differ in size: {found}")
        self._traced = arrays.holds_symbols(self._values)
        for part in self._parts() if self._traced else [self._values]:
            self._check(*part)

    @property
    def internals(self) -> DistributionInternals:
        return _ElementwiseInternals(self)

    def _parts(self) -> list[Sequence[Value]]:
        if self._scalar:
            return [self._values]
        columns = [components(value) for value in self._values]
        return list(zip(*(c * self.size if len(c) == 1 else c for c in columns), strict=True))

    def _require(self, ok: Value, value: Value, rule: str, error: type[Exception] = ParameterError) -> None:
        if ok is not True:
            ops.require(ok, value, error, f"{type(self).__name__}'s {rule}; got {{value}}")

    def _finite(self, value: Value, name: str) -> None:
        if type(value) is not Symbol:  # a traced one is caught in the state or the density that it spoils
            self._require(ops.is_finite(value), value, f"{name} must be finite", NotFiniteError)

    def _positive(self, value: Value, name: str, *, or_zero: bool = False) -> None:
        if not ops.is_exponential(value):
            ok = ((value >= 0) if or_zero else (value > 0)) & (value < math.inf)
            self._require(ok, value, f"{name} must be finite and {'not negative' if or_zero else 'positive'}")

    @abstractmethod
    def _check(self, *parameters: Any, **_: Any) -> None: ...

    @abstractmethod
    def _draw_one(self, source: Source, *parameters: Any, **_: Any) -> Value: ...

    @abstractmethod
    def _density(self, value: Value, *parameters: Any, **_: Any) -> Value: ...

    @abstractmethod
    def _spread(self, *parameters: Any, **_: Any) -> tuple[Value, Value]:
        """The mean and variance."""

    def _range(self, *parameters: Any, **_: Any) -> tuple[Value, Value]:
        return -math.inf, math.inf

    def _is_point(self, *parameters: Any, **_: Any) -> Value:
        """Whether all the mass lies on one point, although the component is not a count."""
        return False

    def _angle_density(self, value: Value, *parameters: Any, **_: Any) -> Value:
        """The log of the density summed over all turns of the circle."""
        if self._is_angle:
            return self._density(value, *parameters)
        mean, variance = self._spread(*parameters)
        self._require(variance <= 9.0, np.sqrt(variance), "sd must be at most 3 to have a density as an angle")
        nearest = mean + ops.wrap(value - mean)
        return ops.log_sum_exp([self._density(nearest + turn * math.tau, *parameters) for turn in range(-5, 6)])


class _ElementwiseInternals(DistributionInternals):
    def __init__(self, family: Elementwise) -> None:
        self._family = family
        self.size = family.size
        self.scalar = family._scalar
        self.is_normal = family._is_normal
        self.is_certain = family._is_certain

    def sample_array(self, generator: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        shape = (*shape, self.size)
        draws = self._family._draw_one(GeneratorSource(generator, shape), *self._family._values)
        return np.broadcast_to(draws, shape).astype(float)

    def log_density_of_array(self, values: np.ndarray) -> Value:
        if self._family._traced:
            return super().log_density_of_array(values)
        return np.broadcast_to(self._family._density(values, *self._family._values), values.shape).sum(-1)

    def draw(self, source: Source) -> list[Value]:
        return [self._family._draw_one(source, *part) for part in self._family._parts()]

    def log_density(self, values: Sequence[Value], present: Flags = None, angles: Flags = None) -> Value:
        family, terms = self._family, []
        for k, part in enumerate(family._parts()):
            term = (family._angle_density if angles and angles[k] else family._density)(values[k], *part)
            terms.append(term if present is None else ops.where(present[k], term, 0.0))
        return ops.total(terms)

    def moments(self) -> Moments:
        means, variances = zip(*(self._family._spread(*part) for part in self._family._parts()), strict=True)
        return list(means), [[v if i == j else 0.0 for j in range(self.size)] for i, v in enumerate(variances)]

    def _points(self) -> list[Value]:
        return [self._family._is_point(*part) for part in self._family._parts()]

    @property
    def singular(self) -> Value:
        return functools.reduce(operator.or_, self._points())

    def flat_directions(self, values: Sequence[Value], angles: Flags = None) -> Value:
        return count(self._points())

    @property
    def discrete(self) -> list[bool]:
        return [self._family._is_count] * self.size

    @property
    def circular(self) -> list[bool]:
        return [self._family._is_angle] * self.size

    @property
    def support(self) -> list[tuple[Value, Value]]:
        return [self._family._range(*part) for part in self._family._parts()]
