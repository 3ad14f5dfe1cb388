"""What algorithms ask of a distribution, through `distribution.internals`."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from smc.compiler import ops
from smc.compiler.ops import Value
from smc.compiler.runtime.interpreter import GeneratorSource
from smc.compiler.runtime.lanes import Source
from smc.errors import DataError

Flags = Sequence[Value] | None  # one for each component
Moments = tuple[list[Value], list[list[Value]]]


class Observed(Protocol):
    """One row's observation, flattened. `present` is None unless some components are missing."""

    shape: tuple[int, ...]

    @property
    def values(self) -> list[Value]: ...

    @property
    def present(self) -> Flags: ...

    @property
    def given(self) -> Value:
        """As users' code gets it: a number or an array."""


class DistributionInternals(ABC):
    """A distribution, component by component, on values that may be symbols, floats or arrays.

    A new kind writes `draw`, `log_density` and `moments`. The defaults describe an ordinary density on all of R^size.
    """

    size: int
    scalar: bool = False  # whether users see a value as a number, not as a vector of one
    has_density: bool = True
    has_fixed_size: bool = True  # if not, as with a scan, `simulate` serves in place of `draw`
    is_normal: bool = False  # whether `moments` tells all; a point mass and a wrapped normal count
    is_certain: bool = False  # whether it is known, while tracing, that there is no noise at all

    @abstractmethod
    def draw(self, source: Source) -> list[Value]:
        """One draw."""

    @abstractmethod
    def log_density(self, values: Sequence[Value], present: Flags = None, angles: Flags = None) -> Value:
        """Of the components that are `present`; those flagged in `angles` count modulo 2 pi."""

    @abstractmethod
    def moments(self) -> Moments:
        """The mean and covariance or, where they do not exist, a centre and a squared scale."""

    def log_likelihood(self, y: Observed) -> Value:
        """The log density of a row's observation."""
        size = math.prod(y.shape)
        if size != self.size or size != max(y.shape, default=1):
            given = f"shape {y.shape}" if len(y.shape) > 1 else f"size {size}"
            raise DataError(f"y has {given} but the model's observation has size {self.size}")
        return self.log_density(y.values, y.present)

    def simulate(self, source: GeneratorSource) -> np.ndarray:
        """One row's observation."""
        return np.array(self.draw(source), float).ravel()

    def sample_array(self, generator: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        """Draws, `(*shape, size)`."""
        draws = self.draw(GeneratorSource(generator, shape))
        return np.stack([np.broadcast_to(draw, shape) for draw in draws], -1).astype(float)

    def log_density_of_array(self, values: np.ndarray) -> Value:
        """`(...)`, for `values` of shape `(..., size)`."""
        return self.log_density(list(np.moveaxis(values, -1, 0)))

    @property
    def singular(self) -> Value:
        """Whether all the mass lies on a point or a subspace, although the components are not counts."""
        return False

    @property
    def has_atoms(self) -> Value:
        """Whether any of it does, so that `log_density` is not an ordinary density."""
        return self.singular

    def flat_directions(self, values: Sequence[Value], angles: Flags = None) -> Value:
        """In how many directions the part that `values` lie on has no spread. Counts are not among them."""
        return 0.0

    @property
    def discrete(self) -> list[bool]:
        """Which components are counts or categories."""
        return [False] * self.size

    @property
    def circular(self) -> list[bool]:
        """Which components are angles."""
        return [False] * self.size

    @property
    def support(self) -> list[tuple[Value, Value]]:
        """Each component's lowest and highest value."""
        return [(-math.inf, math.inf)] * self.size

    def given_mode(self, source: Source) -> list[DistributionInternals]:
        """Independent parts, end to end, that are simpler for having their mode drawn first; by default, itself."""
        return [self]

    def independent_parts(self) -> list[DistributionInternals]:
        """The finest known split into independent parts, end to end."""
        return [self]


def count(flags: Sequence[Value]) -> Value:
    """How many are true."""
    return ops.total(ops.where(flag, 1.0, 0.0) for flag in flags)
