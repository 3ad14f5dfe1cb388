"""The distributions by which linear models are simulated, and run by a plain particle filter."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Sequence

import numpy as np

from smc.compiler import ops
from smc.compiler.ir.tape import Symbol
from smc.compiler.ops import Value
from smc.compiler.runtime.lanes import Source
from smc.distributions import Categorical, Dirac, Distribution, Independent, Mixture, MultivariateNormal
from smc.distributions.base import Flags, Moments
from smc.model.linear.affine import Affine, is_number, weighted_sum


class Gaussian(MultivariateNormal):
    """The law of an affine map's output, whose covariance has been checked already."""

    def __init__(self, affine: Affine, x: Sequence[Value]) -> None:
        self._mean, self._cov, self._angles = affine.mean(x), affine.cov.tolist(), affine.angles
        self.mean, self.cov, self.size, self._scalar = self._mean, affine.cov, len(affine.cov), False

    def _draw(self, source: Source) -> list[Value]:
        return self.from_noise([source.normal() for _ in range(self.size)])

    def from_noise(self, noise: Sequence[Value]) -> list[Value]:
        values = [weighted_sum(row, noise, mean) for row, mean in zip(self._factor, self._mean, strict=True)]
        return [ops.wrap(value) if angle else value for value, angle in zip(values, self._angles, strict=True)]

    def _logpdf(self, values: Sequence[Value], present: Flags = None, angles: Flags = None) -> Value:
        return super()._logpdf(values, present, angles or self._angles)

    @property
    def _circular(self) -> list[bool]:
        return list(self._angles)


def pick(mode: Value, options: Sequence[Value]) -> Value:
    """`options[mode]`, with no work spent between neighbours that are the same."""
    chosen = options[-1]
    for k in range(len(options) - 2, -1, -1):
        a, b = options[k], options[k + 1]
        if not (a is b or (isinstance(a, float) and isinstance(b, float) and a == b)):
            chosen = ops.where(mode <= k, a, chosen)
    return chosen


class InMode(Distribution):
    """`part(mode)`, for a mode that may differ between particles."""

    _scalar = False

    def __init__(self, mode: Value, part: Callable[[int], Gaussian], count: int) -> None:
        known = type(mode) is not Symbol and np.ndim(mode) == 0
        self.mode, self.parts = mode, [part(int(mode))] if known else [part(k) for k in range(count)]
        self.size = self.parts[0].size

    def _each(self, values: Sequence[Sequence[Value]]) -> list[Value]:
        return [pick(self.mode, options) for options in zip(*values, strict=True)]

    def _draw(self, source: Source) -> list[Value]:
        noise = [source.normal() for _ in range(self.size)]
        return self._each([part.from_noise(noise) for part in self.parts])

    def _logpdf(self, values: Sequence[Value], present: Flags = None, angles: Flags = None) -> Value:
        return pick(self.mode, [part._logpdf(values, present, angles) for part in self.parts])

    def _moments(self) -> Moments:
        means, covs = zip(*(part._moments() for part in self.parts), strict=True)
        return self._each(means), [self._each(rows) for rows in zip(*covs, strict=True)]

    @property
    def _singular(self) -> Value:
        return functools.reduce(operator.or_, [part._singular for part in self.parts])

    @property
    def _circular(self) -> list[bool]:
        return self.parts[0]._circular


class Switched(Distribution):
    """A mode drawn with probabilities `shares`, and a state from that mode's law. The mode is the last component."""

    _scalar = False

    def __init__(self, shares: list[Value], part: Callable[[int], Gaussian], size: int) -> None:
        self.shares, self.part, self.size = shares, functools.cache(part), size + 1

    def _draw(self, source: Source) -> list[Value]:
        (mode,) = Categorical(self.shares)._draw(source)
        return [*InMode(mode, self.part, len(self.shares))._draw(source), mode]

    def _logpdf(self, values: Sequence[Value], present: Flags = None, angles: Flags = None) -> Value:
        state = InMode(values[-1], self.part, len(self.shares))
        return Categorical(self.shares)._logpdf(values[-1:]) + state._logpdf(values[:-1], None, angles and angles[:-1])

    def _moments(self) -> Moments:
        parts = [Independent(self.part(k), Dirac(float(k))) for k in range(len(self.shares))]
        return Mixture(self.shares, parts)._moments()

    @property
    def _singular(self) -> Value:
        return functools.reduce(operator.or_, [self.part(k)._singular for k in range(len(self.shares))])

    @property
    def _discrete(self) -> list[bool]:
        return [False] * (self.size - 1) + [True]


class Chained(Distribution):
    """`z` from `first`, moved by `shift`, and then the other components from `second(z)`."""

    _scalar = False

    def __init__(self, first: Distribution, shift: list[Value], second: Callable[[list[Value]], Gaussian], size: int):
        self.first, self.shift, self.second, self.size = first, shift, second, size
        self._has_density = getattr(first, "_has_density", True)

    def _moved(self, z: Sequence[Value]) -> list[Value]:
        return [v if is_number(s, 0) else v + s for v, s in zip(z, self.shift, strict=True)]

    def _draw(self, source: Source) -> list[Value]:
        z = self._moved(self.first._draw(source))
        return [*z, *self.second(z)._draw(source)]

    def _logpdf(self, values: Sequence[Value], present: Flags = None, angles: Flags = None) -> Value:
        n = self.first.size
        own = [v if is_number(s, 0) else v - s for v, s in zip(values[:n], self.shift, strict=True)]
        rest = self.second(list(values[:n]))._logpdf(values[n:], None, angles and angles[n:])
        return self.first._logpdf(own, None, angles and angles[:n]) + rest

    def _moments(self) -> Moments:
        """Those of the second part are taken at the mean of the first."""
        mean, cov = Independent(self.first, self._at_the_mean())._moments()
        return [*self._moved(mean[: self.first.size]), *mean[self.first.size :]], cov

    def _at_the_mean(self) -> Gaussian:
        return self.second(self._moved(self.first._moments()[0]))

    @property
    def _singular(self) -> Value:
        return self.first._singular | self._at_the_mean()._singular

    @property
    def _discrete(self) -> list[bool]:
        return self.first._discrete + [False] * (self.size - self.first.size)
