"""Models that work on all particles at once."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NoReturn, cast

import numpy as np

from smc.compiler.ops import Value
from smc.compiler.runtime.interpreter import PythonLane
from smc.compiler.runtime.lanes import Source
from smc.distributions.internals import DistributionInternals, Flags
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

        def density(x: Sequence[Value]) -> Value:
            with step.internals.lane.within(f"{self.name}.log_initial"):
                return _one_each(self.model.log_initial(_matrix(x, n), step), n)  # type: ignore[attr-defined]

        box = _BlackBox(len(drawn), lambda: drawn, density if hasattr(self.model, "log_initial") else None, context)
        return self.state_law(box, step, context, None)

    def transition(self, x: State, step: Step) -> Law:
        n, context = len(step.internals.lane.index), f"{self.name}.sample_transition"

        def draw() -> list[Value]:
            one = _matrix(x, n)[:1]
            self._probe(
                "sample_transition", n, lambda k, rng: self.model.sample_transition(one.repeat(k, 0), step, rng), len(x)
            )
            return _columns(self.model.sample_transition(_matrix(x, n), step, _generator(step)), n, len(x))

        def density(new: Sequence[Value]) -> Value:
            with step.internals.lane.within(f"{self.name}.log_transition"):
                return _one_each(self.model.log_transition(_matrix(new, n), _matrix(x, n), step), n)  # type: ignore[attr-defined]

        box = _BlackBox(len(x), draw, density if hasattr(self.model, "log_transition") else None, context)
        return self.state_law(box, step, context, x)

    def observation(self, x: State, step: Step) -> Law:
        n, context = len(step.internals.lane.index), f"{self.name}.log_observation"

        def draw() -> list[Value]:
            if not hasattr(self.model, "sample_observation"):
                raise UnsupportedError(f"{self.name} needs sample_observation(self, x, step, rng) for this")
            return _columns(self.model.sample_observation(_matrix(x, n), step, _generator(step)), n)

        box = _BlackBox(0, draw, lambda y: _one_each(self.model.log_observation(y, _matrix(x, n), step), n), context)
        return Law(box, step.internals.lane, context)

    def _probe(
        self, method: str, n: int, sample: Callable[[int, np.random.Generator], Any], size: int | None = None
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


class _BlackBox(DistributionInternals):
    def __init__(
        self, size: int, draw: Callable[[], list[Value]], density: Callable[[Any], Value] | None, context: str
    ):
        self.size = size
        self._sampler = draw
        self._evaluate = density
        self._context = context
        self.has_density = density is not None

    def draw(self, source: Source) -> list[Value]:
        return self._sampler()

    def log_density(self, values: Any, present: Flags = None, angles: Flags = None) -> Value:
        if self._evaluate is None:
            mend = (
                "log_transition(self, new, x, step)" if "transition" in self._context else "log_initial(self, x, step)"
            )
            raise UnsupportedError(f"{self._context} has no density; add the method {mend}")
        return self._evaluate(values)

    def log_likelihood(self, y: Any) -> Value:
        return self.log_density(y.given)

    def moments(self) -> NoReturn:
        raise UnsupportedError(f"{self._context} is a black box, with no mean or covariance; write an smc.Model")


def _generator(step: Step) -> np.random.Generator:
    return cast("PythonLane | DirectLane", step.internals.lane).generator


def _matrix(x: State, n: int) -> np.ndarray:
    return np.column_stack([np.broadcast_to(column, n) for column in x])


def _columns(states: Any, n: int, size: int | None = None) -> list[Value]:
    array = np.asarray(states, float)
    if array.ndim not in (1, 2) or len(array) != n or not array.size or size not in (None, array.size // n):
        raise ModelError(
            f"the result has shape {array.shape}; it must be ({n}, {size or 'd'}), a row for each particle"
        )
    return list(array.reshape(n, -1).T)


def _one_each(densities: Any, n: int) -> np.ndarray:
    array = np.asarray(densities, float)
    if array.shape not in ((n,), (n, 1)) and not (n == 1 and array.ndim == 0):
        raise ModelError(f"the result has shape {array.shape}; it must be ({n},), summed over the components")
    return array.reshape(n)
