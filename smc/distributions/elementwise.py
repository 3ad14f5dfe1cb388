"""Distributions with independent components, each of one family."""

from __future__ import annotations

import copy
import functools
import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from smc.compiler import ops
from smc.compiler.frontend import arrays
from smc.compiler.ir.tape import Symbol
from smc.compiler.ops import Value
from smc.compiler.runtime.interpreter import GeneratorSource
from smc.compiler.runtime.lanes import Source
from smc.distributions.base import Distribution, components, parameter
from smc.distributions.internals import DistributionInternals, Flags, Moments, count
from smc.errors import NotFiniteError, ParameterError

if TYPE_CHECKING:
    from smc.distributions.tails import Tails


class Elementwise(Distribution, ABC):
    """Independent components, whose parameters broadcast. Subclasses describe one component.

    Their methods take that component's parameters, in the order of `__init__`: as symbols, floats or arrays.
    """

    _is_count = False
    _is_angle = False
    _is_normal = False
    _is_certain = False

    def __init__(self, **parameters: ArrayLike) -> None:
        self._names = tuple(parameters)
        self._values = [parameter(value, self, name) for name, value in parameters.items()]
        vars(self).update(zip(self._names, self._values, strict=True))
        sizes = [len(value) for value in self._values if isinstance(value, np.ndarray)]
        self._scalar = not sizes
        self.size = max(sizes, default=1)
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

    def _is_built_in(self) -> bool:
        return True

    def _is_like(self, other: Distribution) -> bool:
        """Whether the two differ only in their parameters' values."""
        return type(other) is type(self) and (other.size, other._scalar) == (self.size, self._scalar)

    def _chosen(self, test: Value, other: Self) -> Self:
        """This where `test` holds, and elsewhere `other`, which is like it."""
        made = copy.copy(self)
        pairs = zip(self._values, other._values, strict=True)
        made._values = [parameter(arrays.mapped(ops.where, test, a, b), self, "") for a, b in pairs]
        made._traced = True
        vars(made).update(zip(self._names, made._values, strict=True))
        return made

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
    def _log_density(self, value: Value, *parameters: Any, **_: Any) -> Value: ...

    @abstractmethod
    def _mean_and_variance(self, *parameters: Any, **_: Any) -> tuple[Value, Value]:
        """The mean and variance."""

    def _support(self, *parameters: Any, **_: Any) -> tuple[Value, Value]:
        return -math.inf, math.inf

    def _is_point(self, *parameters: Any, **_: Any) -> Value:
        """Whether all the mass lies on one point, although the component is not a count."""
        return False

    def _is_atom(self, value: Value | None, *parameters: Any, **_: Any) -> Value:
        """Whether `value`, or with None any value, has a mass of its own, although the component is not a count."""
        return self._is_point(*parameters)

    def _own_tails(self) -> Tails | None:
        """For a family that is not in `tails.TAILS`."""
        return None

    def _log_wrapped_density(self, value: Value, *parameters: Any, **_: Any) -> Value:
        """The log of the density summed over all turns of the circle."""
        if self._is_angle:
            return self._log_density(value, *parameters)
        mean, variance = self._mean_and_variance(*parameters)
        self._require(variance <= 9.0, np.sqrt(variance), "sd must be at most 3 to have a density as an angle")
        nearest = mean + ops.wrap(value - mean)
        return ops.log_sum_exp([self._log_density(nearest + turn * math.tau, *parameters) for turn in range(-5, 6)])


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
        return np.broadcast_to(self._family._log_density(values, *self._family._values), values.shape).sum(-1)

    def draw(self, source: Source) -> list[Value]:
        return [self._family._draw_one(source, *part) for part in self._family._parts()]

    def log_density(self, values: Sequence[Value], present: Flags = None, angles: Flags = None) -> Value:
        family, terms = self._family, []
        for k, part in enumerate(family._parts()):
            term = (family._log_wrapped_density if angles and angles[k] else family._log_density)(values[k], *part)
            terms.append(term if present is None else ops.where(present[k], term, 0.0))
        return ops.total(terms)

    def moments(self) -> Moments:
        means, variances = zip(*(self._family._mean_and_variance(*part) for part in self._family._parts()), strict=True)
        return list(means), [[v if i == j else 0.0 for j in range(self.size)] for i, v in enumerate(variances)]

    @property
    def singular(self) -> Value:
        return functools.reduce(operator.or_, [self._family._is_point(*part) for part in self._family._parts()])

    @property
    def has_atoms(self) -> Value:
        return functools.reduce(operator.or_, [self._family._is_atom(None, *part) for part in self._family._parts()])

    def flat_directions(self, values: Sequence[Value], angles: Flags = None) -> Value:
        return count([self._family._is_atom(v, *part) for v, part in zip(values, self._family._parts(), strict=True)])

    @property
    def discrete(self) -> list[bool]:
        return [self._family._is_count] * self.size

    @property
    def circular(self) -> list[bool]:
        return [self._family._is_angle] * self.size

    @property
    def support(self) -> list[tuple[Value, Value]]:
        return [self._family._support(*part) for part in self._family._parts()]
