"""Distributions made of others."""

from __future__ import annotations

import functools
import itertools
import math
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np

from smc.compiler import ops
from smc.compiler.ops import Value, where
from smc.compiler.runtime.lanes import Source
from smc.distributions.base import Distribution, Flags, Moments, components, parameter
from smc.distributions.discrete import Categorical, probabilities
from smc.errors import ParameterError


def _distributions(parts: Any, owner: str) -> list[Distribution]:
    if not isinstance(parts, list | tuple) or not parts or not all(isinstance(p, Distribution) for p in parts):
        raise ParameterError(f"{owner}'s parts must be one or more distributions from smc.distributions; got {parts!r}")
    return list(parts)


class Independent(Distribution):
    """The parts' components end to end, as one vector."""

    _names = ("parts",)

    def __init__(self, *parts: Distribution) -> None:
        listed = parts[0] if len(parts) == 1 and isinstance(parts[0], list | tuple) else parts
        self.parts = _distributions(listed, "Independent")
        ends = list(itertools.accumulate(part.size for part in self.parts))
        self._places = [slice(end - part.size, end) for part, end in zip(self.parts, ends, strict=True)]
        self.size, self._scalar = ends[-1], False

    def _draw(self, source: Source) -> list[Value]:
        return [value for part in self.parts for value in part._draw(source)]

    def _logpdf(self, values: Sequence[Value], present: Flags = None, angles: Flags = None) -> Value:
        return ops.total(
            part._logpdf(values[place], present and present[place], angles and angles[place])
            for part, place in zip(self.parts, self._places, strict=True)
        )

    def _moments(self) -> Moments:
        mean: list[Value] = []
        cov: list[list[Value]] = []
        for part, place in zip(self.parts, self._places, strict=True):
            centre, block = part._moments()
            mean += centre
            cov += [[0.0] * place.start + list(row) + [0.0] * (self.size - place.stop) for row in block]
        return mean, cov

    @property
    def _singular(self) -> Value:
        return functools.reduce(operator.or_, [part._singular for part in self.parts])

    @property
    def _discrete(self) -> list[bool]:
        return [flag for part in self.parts for flag in part._discrete]

    @property
    def _circular(self) -> list[bool]:
        return [flag for part in self.parts for flag in part._circular]

    @property
    def _support(self) -> list[tuple[Value, Value]]:
        return [ends for part in self.parts for ends in part._support]


class Mixture(Distribution):
    """A draw from `parts[k]` with probability `weights[k]`.

    Where a point mass is mixed with a density, `logpdf` gives the log of the mass at that point.
    """

    _names = ("weights", "parts")

    def __init__(self, weights: Any, parts: Sequence[Distribution]) -> None:
        self.weights, self.parts = parameter(weights, self, "weights"), _distributions(parts, "Mixture")
        self._shares = probabilities(components(self.weights), "Mixture's weights")
        if len(self._shares) != len(self.parts):
            raise ParameterError(f"Mixture has {len(self._shares)} weights but {len(self.parts)} parts")
        self.size, self._scalar = self.parts[0].size, all(part._scalar for part in self.parts)
        if any(part.size != self.size for part in self.parts):
            raise ParameterError(f"Mixture's parts must be of one size; got {[part.size for part in self.parts]}")

    def _draw(self, source: Source) -> list[Value]:
        (which,) = Categorical(self._shares)._draw(source)
        return [ops.choose(which, options) for options in zip(*(p._draw(source) for p in self.parts), strict=True)]

    def _logpdf(self, values: Sequence[Value], present: Flags = None, angles: Flags = None) -> Value:
        terms = [p._logpdf(values, present, angles) + np.log(w) for p, w in zip(self.parts, self._shares, strict=True)]
        atomic = [True if all(part._discrete) else part._singular for part in self.parts]
        if not all(flag is False for flag in atomic) and not all(flag is True for flag in atomic):
            on_atom = functools.reduce(operator.or_, [(t > -math.inf) & a for t, a in zip(terms, atomic, strict=True)])
            if present is not None:
                on_atom = functools.reduce(operator.and_, present, on_atom)
            terms = [where(a, t, where(on_atom, -math.inf, t)) for t, a in zip(terms, atomic, strict=True)]
        return ops.log_sum_exp(terms)

    def _moments(self) -> Moments:
        parts, span = [(w, *p._moments()) for w, p in zip(self._shares, self.parts, strict=True)], range(self.size)
        mean = [ops.total(w * m[i] for w, m, _ in parts) for i in span]
        return mean, [
            [ops.total(w * (c[i][j] + (m[i] - mean[i]) * (m[j] - mean[j])) for w, m, c in parts) for j in span]
            for i in span
        ]

    @property
    def _singular(self) -> Value:
        return functools.reduce(operator.and_, [part._singular for part in self.parts])

    @property
    def _discrete(self) -> list[bool]:
        return [any(flags) for flags in zip(*(part._discrete for part in self.parts), strict=True)]

    @property
    def _circular(self) -> list[bool]:
        return [any(flags) for flags in zip(*(part._circular for part in self.parts), strict=True)]

    @property
    def _support(self) -> list[tuple[Value, Value]]:
        return [
            (functools.reduce(np.minimum, [e[0] for e in ends]), functools.reduce(np.maximum, [e[1] for e in ends]))
            for ends in zip(*(part._support for part in self.parts), strict=True)
        ]
