"""The distribution of a method whose branches return different ones. Only traced code has need of it."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

from smc.compiler import ops
from smc.compiler.frontend.merging import Either
from smc.compiler.ops import Value
from smc.compiler.runtime.lanes import Source
from smc.distributions.base import CONVERTERS, Direct, Distribution, as_distribution
from smc.distributions.elementwise import Elementwise
from smc.distributions.internals import DistributionInternals, Flags, Moments, Observed


def branched(either: Either, convert: Callable[[Any], Distribution]) -> Distribution:
    """One distribution for all the options. Those of one family become one of it, with chosen parameters."""
    options: list[tuple[Value, Any]] = []
    for mask, law in _converted(either, convert):
        k = next(
            (k for k, (_, known) in enumerate(options) if isinstance(known, Elementwise) and known._is_like(law)), -1
        )
        if k < 0:
            options.append((mask, law))
        else:
            options[k] = mask | options[k][0], law._chosen(mask, options[k][1])
    return options[0][1] if len(options) == 1 else _Branched([(mask, law.internals) for mask, law in options])


def _of_distributions(value: object) -> Distribution | None:
    if type(value) is not Either or any(as_distribution(one) is None for _, one in value.options):
        return None
    return branched(value, as_distribution)  # type: ignore[arg-type]


CONVERTERS.append(_of_distributions)


def _converted(either: Either, convert: Callable[[Any], Distribution]) -> Sequence[tuple[Value, Any]]:
    """Each option is converted in its own branch, so that one that is no distribution fails only if it is taken."""
    laws = either.each(lambda one: functools.partial(lambda law: law, convert(one)))  # boxed, so that none are joined
    return [(mask, box()) for mask, box in laws.options] if type(laws) is Either else [(True, laws())]


class _Branched(Direct):
    def __init__(self, options: list[tuple[Value, DistributionInternals]]) -> None:
        self._laws = Either(options)
        laws = [law for _, law in options]
        self.has_density = all(law.has_density for law in laws)
        self.has_fixed_size = all(law.has_fixed_size for law in laws)
        self.is_normal = all(law.is_normal for law in laws)

    def _common(self, read: Callable[[DistributionInternals], Any]) -> Any:
        first, *others = (read(law) for _, law in self._laws.options)
        if any(other != first for other in others):
            bool(self._laws)  # which refuses
        return first

    def _chosen(self, read: Callable[[DistributionInternals], Any]) -> Any:
        return self._laws.each(read)

    @property
    def size(self) -> int:  # type: ignore[override]
        return int(self._common(lambda law: law.size))

    @property
    def scalar(self) -> bool:  # type: ignore[override]
        return all(law.scalar for _, law in self._laws.options)

    def draw(self, source: Source) -> list[Value]:
        return list(self._chosen(lambda law: tuple(law.draw(source))))

    def log_density(self, values: Sequence[Value], present: Flags = None, angles: Flags = None) -> Value:
        return self._chosen(lambda law: law.log_density(values, present, angles))

    def log_likelihood(self, y: Observed) -> Value:
        return self._chosen(lambda law: law.log_likelihood(y))

    def moments(self) -> Moments:
        return self._chosen(lambda law: law.moments())  # type: ignore[no-any-return]

    @property
    def singular(self) -> Value:
        return self._chosen(lambda law: law.singular)

    @property
    def has_atoms(self) -> Value:
        counts = self.discrete
        return self._chosen(lambda law: law.discrete != counts or law.has_atoms)

    def flat_directions(self, values: Sequence[Value], angles: Flags = None) -> Value:
        return self._chosen(lambda law: ops.total([0.0, law.flat_directions(values, angles)]))

    @property
    def discrete(self) -> list[bool]:
        return [any(flags) for flags in zip(*(law.discrete for _, law in self._laws.options), strict=True)]

    @property
    def circular(self) -> list[bool]:
        return [any(flags) for flags in zip(*(law.circular for _, law in self._laws.options), strict=True)]

    @property
    def support(self) -> list[tuple[Value, Value]]:
        return self._chosen(lambda law: law.support)  # type: ignore[no-any-return]
