"""Distributions that users write, with `logpdf(self, value)`, `sample(self, rng, size=None)` or both."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np

from smc.compiler.frontend import arrays, kinds
from smc.compiler.frontend.calls import invoke
from smc.compiler.frontend.flow import current, is_tracing
from smc.compiler.frontend.merging import Either
from smc.compiler.ops import Value
from smc.compiler.runtime.interpreter import GeneratorSource
from smc.compiler.runtime.lanes import Source, TracedLane
from smc.distributions.base import Direct, Distribution
from smc.distributions.generator import SourceGenerator
from smc.distributions.internals import Flags, Observed
from smc.errors import ModelError, NoDensityError, UnsupportedError


def one_number(result: Any, method: str) -> Value:
    """What a user's log density returned. The terms of a vector are added up."""
    if type(result) is Either:
        return result.each(lambda one: one_number(one, method))
    terms = arrays.objects(result).ravel().tolist()
    if result is None or not all(map(kinds.is_number, terms)):
        raise ModelError(f"{method} must return a number, the log density; got {result!r:.80}")
    return sum(arrays.vector(terms[1:]).tolist(), arrays.vector(terms[:1])[0]) if terms else 0.0


class Own(Direct):
    """A user's distribution, as algorithms need it."""

    def __init__(self, law: Distribution) -> None:
        self._law, self._name = law, type(law).__name__
        is_built_in = law._is_built_in()
        self.has_density = is_built_in or type(law).logpdf is not Distribution.logpdf
        self.has_fixed_size = self._can_sample = is_built_in or type(law).sample is not Distribution.sample

    @functools.cached_property
    def _shape(self) -> tuple[int, ...]:
        """The class's `size` if it states one, and otherwise that of a trial draw."""
        stated = getattr(type(self._law), "size", None if self._can_sample else getattr(self._law, "size", 1))
        if isinstance(stated, int) or not self._can_sample:
            return (stated,) if isinstance(stated, int) and stated > 1 else ()
        if not is_tracing():
            return np.shape(self._law.sample(np.random.default_rng(0)))
        rewind = current().checkpoint() or current().tape.refuse("it holds an iterator; use a list")
        shape = arrays.objects(self._sample(SourceGenerator(TracedLane(current().tape)))).shape
        rewind()
        return shape

    @property
    def size(self) -> int:  # type: ignore[override]
        return int(np.prod(self._shape))

    @property
    def scalar(self) -> bool:  # type: ignore[override]
        return not self._shape

    def _sample(self, rng: np.random.Generator, **size: object) -> Any:
        if not self._can_sample:
            raise UnsupportedError(f"{self._name} cannot be drawn from; give it a method sample(self, rng, size=None)")
        drawn = invoke(self._law.sample, rng, **size)
        return drawn.each(arrays.lift) if type(drawn) is Either else drawn

    def draw(self, source: Source) -> list[Value]:
        if not isinstance(source, GeneratorSource):
            drawn = self._sample(SourceGenerator(source))
        elif not source.size:
            drawn = self._sample(source.generator)
        else:
            many = self._sample(source.generator, size=int(np.prod(source.size)))
            return list(np.moveaxis(np.reshape(many, (*np.atleast_1d(source.size), -1)), -1, 0))
        values = arrays.objects(drawn).ravel().tolist()
        if not values or not all(map(kinds.is_number, values)):
            raise ModelError(f"{self._name}.sample must return a number or a vector; got {drawn!r:.80}")
        return list(arrays.vector(values))

    def _evaluate(self, value: Any) -> Value:
        if not self.has_density:
            raise NoDensityError(f"{self._name} has no density; give it a method logpdf(self, value)")
        return one_number(invoke(self._law.logpdf, value), f"{self._name}.logpdf")

    def log_density(self, values: Sequence[Value], present: Flags = None, angles: Flags = None) -> Value:
        if any(np.ndim(value) for value in values):
            return np.vectorize(lambda *point: self.log_density(point), otypes=[float])(*values)
        point = arrays.vector(values)
        evaluate = functools.partial(self._evaluate, point[0] if len(point) == 1 else point)
        if present is None:
            return evaluate()
        is_seen = np.any(arrays.lift(np.array(present, object)) if is_tracing() else present)
        return current().branch(is_seen, evaluate, lambda: 0.0) if is_tracing() else evaluate() if is_seen else 0.0

    def log_likelihood(self, y: Observed) -> Value:
        """It is given the reading as it is, with NaN for the components that are missing."""
        return self._evaluate(y.values[0] if y.shape in ((1,), (1, 1)) else y.given)

    def moments(self) -> NoReturn:
        raise UnsupportedError(f"{self._name} has no known mean and covariance, which this method needs")
