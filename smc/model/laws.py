"""What a model's method returned, with the checks and the handling of angles that every algorithm needs."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NoReturn, cast

import numpy as np
from numpy.typing import ArrayLike

from smc.compiler import ops
from smc.compiler.ops import Value
from smc.compiler.runtime.interpreter import GeneratorSource, naming
from smc.compiler.runtime.lanes import Lane, Source
from smc.distributions.internals import DistributionInternals, Flags, Moments, Observed
from smc.errors import ModelError, UnsupportedError
from smc.model.step import Observation, Step
from smc.timeline import Situation

STATE_NOT_FINITE = "a state came out as {value}; check the arithmetic, and u for gaps"


def wrapped(values: Sequence[Value], angles: Sequence[bool]) -> list[Value]:
    """`values`, with those flagged as angles brought into (-pi, pi]."""
    return [ops.wrap(value) if angle else value for value, angle in zip(values, angles, strict=True)]


class Law:
    """A distribution over the state or the observation. Errors within name `context`, the user's method."""

    def __init__(
        self, distribution: DistributionInternals, lane: Lane, context: str, angles: Sequence[bool] = ()
    ) -> None:
        self.distribution = distribution
        self.lane = lane
        self.context = context
        self.angles = list(angles) if any(angles) else None

    @property
    def has_density(self) -> bool:
        return self.distribution.has_density

    @property
    def circular(self) -> list[bool]:
        """The components that are angles, by the model's word or the distribution's."""
        own = self.distribution.circular
        return [a or b for a, b in zip(self.angles or own, own, strict=True)]

    def draw(self) -> list[Value]:
        """A finite state, with its angles wrapped."""
        with self.lane.within(self.context):
            values = self.distribution.draw(self.lane)
            size = ops.total(abs(value) for value in values)
            self.lane.require(size < math.inf, size, ModelError, STATE_NOT_FINITE)
        return wrapped(values, self.angles) if self.angles else values

    def log_density(self, values: Sequence[Value]) -> Value:
        """The log density of a state: finite, or -inf."""
        with self.lane.within(self.context):
            return self._checked(self.distribution.log_density(values, None, self.angles))

    def log_likelihood(self, y: Observation) -> Value:
        """The log density of a row's observation: finite, or -inf."""
        with self.lane.within(self.context):
            return self._checked(self.distribution.log_likelihood(y))

    def _checked(self, density: Value) -> Value:
        message = "the log-density is {value} for a particle; look for 0/0, the root or log of a negative, or NaN in u"
        self.lane.require(density < math.inf, density, ModelError, message)
        return density


class Simulated(DistributionInternals):
    """The outcome of a method that drew its own noise, which can be sampled but has no density."""

    has_density = False

    def __init__(self, given_the_draws: DistributionInternals, context: str) -> None:
        self.size = given_the_draws.size
        self.scalar = given_the_draws.scalar
        self._rest = given_the_draws
        self._context = context

    def draw(self, source: Source) -> list[Value]:
        return self._rest.draw(source)

    def _refuse(self) -> NoReturn:
        raise UnsupportedError(f"{self._context} simulates with step.draw, so it has no density; return a distribution")

    def log_density(self, values: Sequence[Value], present: Flags = None, angles: Flags = None) -> Value:
        self._refuse()

    def moments(self) -> Moments:
        self._refuse()


class OnlyDensity(DistributionInternals):
    """An observation of which only the log density is known, from a model's `log_observation`."""

    size = 0
    has_fixed_size = False

    def __init__(self, evaluate: Callable[[Value], Value], context: str) -> None:
        self._evaluate = evaluate
        self._context = context

    def log_likelihood(self, y: Observed) -> Value:
        return self._evaluate(y.values[0] if y.shape in ((1,), (1, 1)) else y.given)

    def _refuse(self) -> NoReturn:
        raise UnsupportedError(f"{self._context} gives only a density; this needs observation(self, x, step) instead")

    def draw(self, source: Source) -> list[Value]:
        self._refuse()

    def log_density(self, values: Sequence[Value], present: Flags = None, angles: Flags = None) -> Value:
        self._refuse()

    def moments(self) -> Moments:
        self._refuse()


class DirectLane(GeneratorSource):
    """Enough of a lane to call a model's methods from Python, on one row: for one particle, or `size` at once."""

    require = staticmethod(ops.require)
    within = staticmethod(naming)

    def __init__(self, generator: np.random.Generator, row: ArrayLike, size: int | None = None) -> None:
        super().__init__(generator, size)
        self.row = np.asarray(row, float)

    @property
    def index(self) -> np.ndarray:
        return np.arange(self.size or 1)

    def shared(self, port: int, column: int) -> Value:
        return self.row[column]

    def gather(self, port: int, row: int, index: Value, size: Value) -> Value:
        return self.row.take(np.asarray(index).astype(int), mode="clip")

    def step(self, situation: Situation) -> Step:
        return Step(cast("Lane", self), situation)
