"""Distributions made of others."""

from __future__ import annotations

import functools
import itertools
import math
import operator
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from smc.compiler import ops
from smc.compiler.ops import Value, where
from smc.compiler.runtime.lanes import Source
from smc.distributions.base import Distribution, as_distribution, components, parameter
from smc.distributions.discrete import Categorical, probabilities
from smc.distributions.internals import DistributionInternals, Flags, Moments
from smc.errors import ParameterError


def _distributions(parts: object, owner: str) -> list[Distribution]:
    found = [as_distribution(part) for part in parts] if isinstance(parts, list | tuple) else []
    if not found or any(part is None for part in found):
        raise ParameterError(f"{owner}'s parts must be one or more distributions from smc.distributions; got {parts!r}")
    return [part for part in found if part is not None]


class Independent(Distribution):
    """The parts' components end to end, as one vector."""

    _names = ("parts",)

    def __init__(self, *parts: Distribution) -> None:
        listed = parts[0] if len(parts) == 1 and isinstance(parts[0], list | tuple) else parts
        self.parts = _distributions(listed, "Independent")
        self._internals = IndependentInternals([part.internals for part in self.parts])
        self.size = self.internals.size


class IndependentInternals(DistributionInternals):
    """The parts' components end to end; `places` says where each part's lie."""

    def __init__(self, parts: Sequence[DistributionInternals]) -> None:
        ends = list(itertools.accumulate(part.size for part in parts))
        self.parts = parts
        self.places = [slice(end - part.size, end) for part, end in zip(parts, ends, strict=True)]
        self.size = ends[-1]
        self.has_density = all(part.has_density for part in parts)
        self.is_normal = all(part.is_normal for part in parts)
        self.is_certain = all(part.is_certain for part in parts)

    def independent_parts(self) -> list[DistributionInternals]:
        return [inner for part in self.parts for inner in part.independent_parts()]

    def draw(self, source: Source) -> list[Value]:
        return [value for part in self.parts for value in part.draw(source)]

    def log_density(self, values: Sequence[Value], present: Flags = None, angles: Flags = None) -> Value:
        return ops.total(
            part.log_density(values[place], present and present[place], angles and angles[place])
            for part, place in zip(self.parts, self.places, strict=True)
        )

    def moments(self) -> Moments:
        mean: list[Value] = []
        cov: list[list[Value]] = []
        for part, place in zip(self.parts, self.places, strict=True):
            centre, block = part.moments()
            mean += centre
            cov += [[0.0] * place.start + list(row) + [0.0] * (self.size - place.stop) for row in block]
        return mean, cov

    @property
    def singular(self) -> Value:
        return functools.reduce(operator.or_, [part.singular for part in self.parts])

    @property
    def has_atoms(self) -> Value:
        return functools.reduce(operator.or_, [part.has_atoms for part in self.parts])

    def flat_directions(self, values: Sequence[Value], angles: Flags = None) -> Value:
        pairs = zip(self.parts, self.places, strict=True)
        return ops.total(part.flat_directions(values[place], angles and angles[place]) for part, place in pairs)

    @property
    def discrete(self) -> list[bool]:
        return [flag for part in self.parts for flag in part.discrete]

    @property
    def circular(self) -> list[bool]:
        return [flag for part in self.parts for flag in part.circular]

    @property
    def support(self) -> list[tuple[Value, Value]]:
        return [ends for part in self.parts for ends in part.support]


class Mixture(Distribution):
    """A draw from `parts[k]` with probability `weights[k]`.

    Where a point mass is mixed with a density, `logpdf` gives the log of the mass at that point.
    """

    _names = ("weights", "parts")

    def __init__(self, weights: ArrayLike, parts: Sequence[Distribution]) -> None:
        self.weights = parameter(weights, self, "weights")
        self.parts = _distributions(parts, "Mixture")
        shares = probabilities(components(self.weights), "Mixture's weights")
        if len(shares) != len(self.parts):
            raise ParameterError(f"Mixture has {len(shares)} weights but {len(self.parts)} parts")
        inner = [part.internals for part in self.parts]
        self.size = inner[0].size
        if any(part.size != self.size for part in inner):
            raise ParameterError(f"Mixture's parts must be of one size; got {[part.size for part in inner]}")
        self._internals = MixtureInternals(shares, inner)


class MixtureInternals(DistributionInternals):
    def __init__(self, shares: list[Value], parts: Sequence[DistributionInternals]) -> None:
        self.shares = shares
        self.parts = parts
        self.size = parts[0].size
        self.scalar = all(part.scalar for part in parts)
        self.has_density = all(part.has_density for part in parts)

    def draw(self, source: Source) -> list[Value]:
        (which,) = Categorical(self.shares).internals.draw(source)
        return [ops.choose(which, options) for options in zip(*(p.draw(source) for p in self.parts), strict=True)]

    def log_density(self, values: Sequence[Value], present: Flags = None, angles: Flags = None) -> Value:
        terms = [
            p.log_density(values, present, angles) + np.log(w) for p, w in zip(self.parts, self.shares, strict=True)
        ]
        atomic = [True if all(part.discrete) else part.singular for part in self.parts]
        if not all(flag is False for flag in atomic) and not all(flag is True for flag in atomic):
            on_atom = functools.reduce(operator.or_, [(t > -math.inf) & a for t, a in zip(terms, atomic, strict=True)])
            if present is not None:
                on_atom = functools.reduce(operator.and_, present, on_atom)
            terms = [where(a, t, where(on_atom, -math.inf, t)) for t, a in zip(terms, atomic, strict=True)]
        return ops.log_sum_exp(terms)

    def moments(self) -> Moments:
        parts, span = [(w, *p.moments()) for w, p in zip(self.shares, self.parts, strict=True)], range(self.size)
        mean = [ops.total(w * m[i] for w, m, _ in parts) for i in span]
        return mean, [
            [ops.total(w * (c[i][j] + (m[i] - mean[i]) * (m[j] - mean[j])) for w, m, c in parts) for j in span]
            for i in span
        ]

    @property
    def singular(self) -> Value:
        return functools.reduce(operator.and_, [part.singular for part in self.parts])

    @property
    def _mixes_counts_with_densities(self) -> bool:
        return any(part.discrete != self.discrete for part in self.parts)

    @property
    def has_atoms(self) -> Value:
        if self._mixes_counts_with_densities:
            return True
        return functools.reduce(operator.or_, [part.has_atoms for part in self.parts])

    def flat_directions(self, values: Sequence[Value], angles: Flags = None) -> Value:
        """The most of any part that `values` may have come from. Beside a density, a count is flat too."""
        found = []
        for part, share in zip(self.parts, self.shares, strict=True):
            counts = sum(part.discrete) if self._mixes_counts_with_densities else 0
            flat = part.flat_directions(values, angles) + counts
            if not (isinstance(flat, float) and flat == 0):
                flat = where((part.log_density(values, None, angles) > -math.inf) & (share > 0), flat, 0.0)
            found.append(flat)
        return functools.reduce(np.maximum, found)

    @property
    def discrete(self) -> list[bool]:
        return [any(flags) for flags in zip(*(part.discrete for part in self.parts), strict=True)]

    @property
    def circular(self) -> list[bool]:
        return [any(flags) for flags in zip(*(part.circular for part in self.parts), strict=True)]

    @property
    def support(self) -> list[tuple[Value, Value]]:
        return [
            (functools.reduce(np.minimum, [e[0] for e in ends]), functools.reduce(np.maximum, [e[1] for e in ends]))
            for ends in zip(*(part.support for part in self.parts), strict=True)
        ]
