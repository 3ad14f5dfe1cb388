"""What all distributions share. Each is written once, on values that may be symbols, floats or arrays."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np

from smc.compiler.frontend import arrays
from smc.compiler.ir.tape import Symbol
from smc.compiler.ops import Value
from smc.distributions.internals import DistributionInternals
from smc.errors import ArgumentError, DataError, ParameterError


class Distribution:
    """A distribution over one whole value: a scalar, or a vector of `size` components.

    For one of your own, subclass it and write `logpdf(self, value)`, `sample(self, rng, size=None)` or both. They are
    compiled as a model's methods are.
    """

    # Nothing here relies on `__init__`, or on a plainly named attribute: those are a subclass's own.
    _names: tuple[str, ...] = ()  # the attributes that `repr` shows
    _internals: DistributionInternals | None = None

    @property
    def internals(self) -> DistributionInternals:
        """All that algorithms use of a distribution. It is no part of the public interface."""
        if self._internals is None:
            from smc.distributions.own import Own  # which is built on the other distributions

            return Own(self)
        return self._internals

    def _is_built_in(self) -> bool:
        """Whether it is one of the library's, or a subclass of one."""
        return self._internals is not None

    def sample(self, rng: Any = None, size: int | tuple[int, ...] | None = None) -> Any:
        """Draws from a NumPy generator or a seed: one value or, for `size=n`, shape `(n,)` or `(n, d)`."""
        if (source := getattr(rng, "source", None)) is not None:  # called by a user's own `sample`, in a filter
            shape = np.empty(() if size is None else size, bool).shape
            draws = arrays.vector([v for _ in np.ndindex(shape) for v in self.internals.draw(source)])
            return draws.reshape(shape if self.internals.scalar else (*shape, -1))[()]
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
            components = arrays.vector(arrays.objects(value).ravel().tolist()).tolist()
            if self.internals.scalar and np.ndim(value):
                return arrays.mapped(self.logpdf, value)
            self._check_size(len(components))
            return self.internals.log_density(components)
        value = np.asarray(value, float)
        value = value[..., None] if self.internals.scalar or value.ndim == 0 else value
        value = value.T if value.shape == (self.internals.size, 1) else value
        self._check_size(value.shape[-1])
        with np.errstate(all="ignore"):
            density = self.internals.log_density_of_array(value)
        return density if type(density) is Symbol else np.where(np.isnan(value).any(-1), np.nan, density)[()]

    def _check_size(self, size: int) -> None:
        if size != self.internals.size:
            raise DataError(f"the value has {size} components but {type(self).__name__} is over {self.internals.size}")

    def __repr__(self) -> str:
        return _as_call(self, self._names)


class Direct(Distribution, DistributionInternals):
    """A distribution that users do not subclass, and which can therefore be its own internals."""

    shown: tuple[str, ...] = ()  # the attributes that `repr` shows

    @property
    def internals(self) -> Self:
        return self

    def __repr__(self) -> str:
        return _as_call(self, self.shown)


CONVERTERS: list[Callable[[Any], Distribution | None]] = []  # for what may stand for a distribution


def as_distribution(value: object) -> Distribution | None:
    """`value` as algorithms can use it, if it is a distribution of the library's, of a user's, or of SciPy's."""
    if not isinstance(value, Distribution):
        return next((found for convert in CONVERTERS if (found := convert(value)) is not None), None)
    if type(value).logpdf is Distribution.logpdf and type(value).sample is Distribution.sample:
        return value
    from smc.distributions.own import Own

    return Own(value)


def _as_call(distribution: Distribution, names: Sequence[str]) -> str:
    values = (getattr(distribution, name) for name in names)
    shown = (repr(value.tolist() if isinstance(value, np.ndarray | np.generic) else value) for value in values)
    return f"{type(distribution).__name__}({', '.join(shown)})"


def parameter(value: Value, owner: Distribution, name: str) -> Value:
    """`value` as a float, a symbol, or a plain one-dimensional array of either."""
    if type(value) is Symbol:
        return value.tape.number(value)
    if isinstance(value, float | int):
        return float(value)
    try:
        if value is None or isinstance(value, str):
            raise TypeError
        array = arrays.objects(value).copy() if arrays.holds_symbols(value) else np.array(value, float)
    except (TypeError, ValueError):
        raise ParameterError(f"{type(owner).__name__}'s {name} must be a number or a vector; got {value!r}") from None
    if array.size == 0 or array.size != max(array.shape, default=1):
        hint = "; for a covariance matrix use MultivariateNormal" if name == "sd" else ""
        raise ParameterError(
            f"{type(owner).__name__}'s {name} must be a number or a vector; got shape {array.shape}{hint}"
        )
    if array.dtype == object and any(isinstance(item, list | tuple | np.ndarray) for item in array.flat):
        raise ParameterError(f"{type(owner).__name__}'s {name} mixes numbers and vectors; give one flat list")
    if array.dtype == object:
        array = np.asarray(arrays.vector(array.ravel().tolist())).reshape(array.shape)
    return array.item() if array.ndim == 0 else array.ravel()


def components(value: Value) -> list[Value]:
    """A parameter as a list, of one entry if it is a scalar."""
    return value.tolist() if isinstance(value, np.ndarray) else [value]
