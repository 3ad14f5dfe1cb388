"""The distributions by which linear models are simulated, and run by a plain particle filter."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Sequence

import numpy as np

from smc.compiler import ops
from smc.compiler.ir.tape import Symbol
from smc.compiler.ops import Value
from smc.compiler.runtime.lanes import Source
from smc.distributions import Categorical, Dirac
from smc.distributions.base import Direct
from smc.distributions.compound import IndependentInternals, MixtureInternals
from smc.distributions.internals import DistributionInternals, Flags, Moments
from smc.distributions.normal import NormalInternals
from smc.errors import ParameterError
from smc.model.linear.affine import FINITE_BELOW, INFINITE, Affine, is_number, weighted_sum


class Gaussian(NormalInternals, Direct):
    """The law of an affine map's output, whose covariance has been checked already.

    It cannot be drawn from if a variance is infinite. With `ignores_infinite` it then has the density of its other
    components, as suits an observation whose noise is the same for every particle.
    """

    shown = ("mean", "cov")

    def __init__(self, affine: Affine, x: Sequence[Value], *, ignores_infinite: bool = False) -> None:
        super().__init__(affine.mean(x) if len(x) else affine.offset.tolist(), affine.cov.tolist())
        self.mean = self.centre
        self.cov = affine.cov
        self._angles = affine.angles
        self._label = affine.label
        self._ignores_infinite = ignores_infinite
        self._largest = INFINITE if affine.matrix.shape[1] > len(x) else ops.total(affine.cov.diagonal().tolist())

    def _require_finite(self, source: Source | None = None) -> None:
        largest = self._largest if source is None else source.lift(self._largest)
        message = (
            f"{self._label} has an infinite variance, so there is no law to draw from or to weigh by; give a finite"
            " one, or use smc.KalmanFilter or smc.RaoBlackwellFilter, which give the limit"
        )
        ops.require(np.logical_not(largest > FINITE_BELOW), 0.0, ParameterError, message)

    def moments(self) -> Moments:
        self._require_finite()
        return super().moments()

    def draw(self, source: Source) -> list[Value]:
        return self.from_noise(source, [source.normal() for _ in range(self.size)])

    def from_noise(self, source: Source, noise: Sequence[Value]) -> list[Value]:
        self._require_finite(source)
        values = [weighted_sum(row, noise, mean) for row, mean in zip(self.factor, self.centre, strict=True)]
        return [ops.wrap(value) if angle else value for value, angle in zip(values, self._angles, strict=True)]

    def log_density(self, values: Sequence[Value], present: Flags = None, angles: Flags = None) -> Value:
        log_density = super().log_density(values, present, angles or self._angles)
        if not self._ignores_infinite:
            self._require_finite()
            return log_density
        for k, variance in enumerate(self.cov.diagonal().tolist()):
            if type(variance) is Symbol or variance > FINITE_BELOW:
                ignored = (variance > FINITE_BELOW) & (True if present is None else present[k])
                log_density = log_density + ops.where(ignored, 0.5 * math.log(math.tau * INFINITE), 0.0)
        return log_density

    @property
    def circular(self) -> list[bool]:
        return list(self._angles)


def pick(mode: Value, options: Sequence[Value]) -> Value:
    """`options[mode]`, with no work spent between neighbours that are the same."""
    chosen = options[-1]
    for k in range(len(options) - 2, -1, -1):
        a, b = options[k], options[k + 1]
        if not (a is b or (isinstance(a, float) and isinstance(b, float) and a == b)):
            chosen = ops.where(mode <= k, a, chosen)
    return chosen


class InMode(DistributionInternals):
    """`part(mode)`, for a mode that may differ between particles."""

    is_normal = True

    def __init__(self, mode: Value, part: Callable[[int], Gaussian], count: int) -> None:
        known = type(mode) is not Symbol and np.ndim(mode) == 0
        self.mode, self.parts = mode, [part(int(mode))] if known else [part(k) for k in range(count)]
        self.size = self.parts[0].size

    def _each(self, values: Sequence[Sequence[Value]]) -> list[Value]:
        return [pick(self.mode, options) for options in zip(*values, strict=True)]

    def draw(self, source: Source) -> list[Value]:
        noise = [source.normal() for _ in range(self.size)]
        return self._each([part.from_noise(source, noise) for part in self.parts])

    def log_density(self, values: Sequence[Value], present: Flags = None, angles: Flags = None) -> Value:
        return pick(self.mode, [part.log_density(values, present, angles) for part in self.parts])

    def moments(self) -> Moments:
        means, covs = zip(*(part.moments() for part in self.parts), strict=True)
        return self._each(means), [self._each(rows) for rows in zip(*covs, strict=True)]

    @property
    def singular(self) -> Value:
        return functools.reduce(operator.or_, [part.singular for part in self.parts])

    @property
    def circular(self) -> list[bool]:
        return self.parts[0].circular


class Switched(DistributionInternals):
    """A mode drawn with probabilities `shares`, and a state from that mode's law. The mode is the last component."""

    def __init__(self, shares: list[Value], part: Callable[[int], Gaussian], size: int) -> None:
        self.shares, self.part, self.size = shares, functools.cache(part), size + 1

    def draw(self, source: Source) -> list[Value]:
        (mode,) = Categorical(self.shares).internals.draw(source)
        return [*InMode(mode, self.part, len(self.shares)).draw(source), mode]

    def log_density(self, values: Sequence[Value], present: Flags = None, angles: Flags = None) -> Value:
        state = InMode(values[-1], self.part, len(self.shares))
        return Categorical(self.shares).internals.log_density(values[-1:]) + state.log_density(
            values[:-1], None, angles and angles[:-1]
        )

    def moments(self) -> Moments:
        parts = [IndependentInternals([self.part(k), Dirac(float(k)).internals]) for k in range(len(self.shares))]
        return MixtureInternals(self.shares, parts).moments()

    @property
    def singular(self) -> Value:
        return functools.reduce(operator.or_, [self.part(k).singular for k in range(len(self.shares))])

    def flat_directions(self, values: Sequence[Value], angles: Flags = None) -> Value:
        parts = InMode(values[-1], self.part, len(self.shares)).parts
        return pick(values[-1], [part.flat_directions(values[:-1]) for part in parts])

    @property
    def discrete(self) -> list[bool]:
        return [False] * (self.size - 1) + [True]

    def given_mode(self, source: Source) -> list[DistributionInternals]:
        (mode,) = Categorical(self.shares).internals.draw(source)
        return [InMode(mode, self.part, len(self.shares)), Dirac(mode).internals]


class Chained(DistributionInternals):
    """`z` from `first`, moved by `shift`, and then the other components from `second(z)`."""

    def __init__(
        self, first: DistributionInternals, shift: list[Value], second: Callable[[list[Value]], Gaussian], size: int
    ):
        self.first, self.shift, self.second, self.size = first, shift, second, size
        self.has_density = first.has_density

    def _moved(self, z: Sequence[Value]) -> list[Value]:
        return [v if is_number(s, 0) else v + s for v, s in zip(z, self.shift, strict=True)]

    def draw(self, source: Source) -> list[Value]:
        z = self._moved(self.first.draw(source))
        return [*z, *self.second(z).draw(source)]

    def log_density(self, values: Sequence[Value], present: Flags = None, angles: Flags = None) -> Value:
        n = self.first.size
        own = [v if is_number(s, 0) else v - s for v, s in zip(values[:n], self.shift, strict=True)]
        rest = self.second(list(values[:n])).log_density(values[n:], None, angles and angles[n:])
        return self.first.log_density(own, None, angles and angles[:n]) + rest

    def moments(self) -> Moments:
        """Those of the second part are taken at the mean of the first."""
        mean, cov = IndependentInternals([self.first, self._at_the_mean()]).moments()
        return [*self._moved(mean[: self.first.size]), *mean[self.first.size :]], cov

    def _at_the_mean(self) -> Gaussian:
        return self.second(self._moved(self.first.moments()[0]))

    @property
    def singular(self) -> Value:
        return self.first.singular | self._at_the_mean().singular

    def flat_directions(self, values: Sequence[Value], angles: Flags = None) -> Value:
        n = self.first.size
        own = [value - shift for value, shift in zip(values[:n], self.shift, strict=True)]
        first = self.first.flat_directions(own, angles and angles[:n])
        return first + self.second(list(values[:n])).flat_directions(values[n:])

    @property
    def discrete(self) -> list[bool]:
        return self.first.discrete + [False] * (self.size - self.first.size)
