"""Models that work on all particles at once."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NoReturn, cast

import numpy as np
from numpy.typing import ArrayLike

from smc.compiler.ops import Value
from smc.compiler.runtime.interpreter import PythonLane
from smc.compiler.runtime.lanes import Source
from smc.distributions.internals import DistributionInternals, Flags, Observed
from smc.errors import ModelError, UnsupportedError
from smc.model.base import BaseModel
from smc.model.internals import ModelInternals, State, unwritten
from smc.model.laws import DirectLane, Law
from smc.model.step import Step

_PROBE = 32  # with this many particles, independent noise is all but never the same for all


class BatchModel(BaseModel):
    """A model made of black boxes that take all particles at once, `x` of shape `(N, d)`. It is not compiled.

    Smoothers and some moves also need `log_transition(self, new, x, step)`; the most probable path and particle
    Gibbs need `log_initial(self, x, step)` too; and `simulate` needs `sample_observation(self, x, step, rng)`.
    """

    @property
    def internals(self) -> BatchInternals:
        return BatchInternals(self)

    @unwritten
    def sample_initial(self, n: int, step: Step, rng: np.random.Generator) -> Any:
        """`n` first states, `(n, d)`."""

    @unwritten
    def sample_transition(self, x: np.ndarray, step: Step, rng: np.random.Generator) -> Any:
        """The next states, `(N, d)`, each with noise of its own."""

    @unwritten
    def log_observation(self, y: Any, x: np.ndarray, step: Step) -> Any:
        """The log density of `y` for each particle, `(N,)`. Components of `y` that are missing are NaN."""


class BatchInternals(ModelInternals[BatchModel]):
    """Each method of the model stands as a distribution that can only do what the method does."""

    batched = True
    required_methods = ("sample_initial", "sample_transition", "log_observation")

    def initial(self, step: Step) -> Law:
        n, context = len(step.internals.lane.index), f"{self.name}.sample_initial"
        with step.internals.lane.within(context):
            self._probe("sample_initial", n, lambda count, rng: self.model.sample_initial(count, step, rng))
            drawn = _columns(self.model.sample_initial(n, step, _generator(step)), n)
        box = _BlackBox(
            len(drawn), lambda: drawn, self._optional("log_initial", step), context, "log_initial(self, x, step)"
        )
        return self.state_law(box, step, context, None)

    def transition(self, x: State, step: Step) -> Law:
        n, context = len(step.internals.lane.index), f"{self.name}.sample_transition"
        sample = self.model.sample_transition

        def draw() -> list[Value]:
            one = _matrix(x, n)[:1]
            self._probe("sample_transition", n, lambda count, rng: sample(one.repeat(count, 0), step, rng), len(x))
            return _columns(sample(_matrix(x, n), step, _generator(step)), n, len(x))

        log_density = self._optional("log_transition", step, x)
        box = _BlackBox(len(x), draw, log_density, context, "log_transition(self, new, x, step)")
        return self.state_law(box, step, context, x)

    def _optional(self, method: str, step: Step, *given: State) -> Callable[[State], Value] | None:
        """A state's log density by that method of the model, if it has one."""
        n = len(step.internals.lane.index)

        def log_density(new: State) -> Value:
            with step.internals.lane.within(f"{self.name}.{method}"):
                return _one_each(getattr(self.model, method)(*(_matrix(x, n) for x in (new, *given)), step), n)

        return log_density if hasattr(self.model, method) else None

    def observation(self, x: State, step: Step) -> Law:
        n, context = len(step.internals.lane.index), f"{self.name}.log_observation"

        def draw() -> list[Value]:
            if not hasattr(self.model, "sample_observation"):
                raise UnsupportedError(f"{self.name} needs sample_observation(self, x, step, rng) for this")
            return _columns(self.model.sample_observation(_matrix(x, n), step, _generator(step)), n)

        box = _BlackBox(0, draw, lambda y: _one_each(self.model.log_observation(y, _matrix(x, n), step), n), context)
        return Law(box, step.internals.lane, context)

    def _probe(
        self, method: str, n: int, sample: Callable[[int, np.random.Generator], ArrayLike], size: int | None = None
    ) -> None:
        """Once for each method: from equal states, noise that changes with the seed must differ between particles."""
        if method in vars(self.model).setdefault("_probed", set()):
            return
        count = max(n, _PROBE)
        try:
            a, b = (np.array(_columns(sample(count, np.random.default_rng(seed)), count, size)) for seed in (1, 2))
        except Exception:
            return  # the real call will say what is wrong, if anything is
        if ((np.ptp(a, axis=1) == 0) & (np.ptp(b, axis=1) == 0) & (a[:, 0] != b[:, 0])).any():
            raise ModelError(
                "all particles get the same noise; draw one value for each, as in rng.normal(size=x.shape)"
            )
        vars(self.model)["_probed"].add(method)


@dataclass
class _BlackBox(DistributionInternals):
    size: int
    sampler: Callable[[], list[Value]]
    evaluate: Callable[[Value], Value] | None
    context: str
    lacking: str = ""  # the method that would give it a density

    def __post_init__(self) -> None:
        self.has_density = self.evaluate is not None

    def draw(self, source: Source) -> list[Value]:
        return self.sampler()

    def log_density(self, values: Value, present: Flags = None, angles: Flags = None) -> Value:
        if self.evaluate is None:
            raise UnsupportedError(f"{self.context} has no density; add the method {self.lacking}")
        return self.evaluate(values)

    def log_likelihood(self, y: Observed) -> Value:
        return self.log_density(y.given)

    def moments(self) -> NoReturn:
        raise UnsupportedError(f"{self.context} is a black box, with no mean or covariance; write an smc.Model")


def _generator(step: Step) -> np.random.Generator:
    return cast("PythonLane | DirectLane", step.internals.lane).generator


def _matrix(x: State, n: int) -> np.ndarray:
    return np.column_stack([np.broadcast_to(column, n) for column in x])


def _columns(states: ArrayLike, n: int, size: int | None = None) -> list[Value]:
    array = np.asarray(states, float)
    if array.ndim not in (1, 2) or len(array) != n or not array.size or size not in (None, array.size // n):
        raise ModelError(
            f"the result has shape {array.shape}; it must be ({n}, {size or 'd'}), a row for each particle"
        )
    return list(array.reshape(n, -1).T)


def _one_each(densities: ArrayLike, n: int) -> np.ndarray:
    array = np.asarray(densities, float)
    if array.shape not in ((n,), (n, 1)) and not (n == 1 and array.ndim == 0):
        raise ModelError(f"the result has shape {array.shape}; it must be ({n},), summed over the components")
    return array.reshape(n)
