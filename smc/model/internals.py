"""What algorithms ask of a model, through `model.internals`."""

from __future__ import annotations

import difflib
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Generic, Protocol, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from smc.compiler.frontend import arrays
from smc.compiler.frontend.merging import Either
from smc.compiler.ops import Value
from smc.distributions import Dirac, Distribution
from smc.distributions.base import as_distribution
from smc.distributions.branched import branched
from smc.distributions.internals import DistributionInternals
from smc.distributions.own import one_number
from smc.errors import ModelError, NotFiniteError, ParameterError, in_context, suggestion
from smc.model.hints import call_with_hints
from smc.model.laws import DirectLane, Law, OnlyDensity, Simulated
from smc.model.step import Step
from smc.timeline import FIRST, MOVE, Situation

State = Sequence[Value]  # by component


class _Labelled(Protocol):
    states: Sequence[str] | None
    angles: Sequence[str]


M = TypeVar("M", bound=_Labelled)
Method = TypeVar("Method", bound=Callable[..., object])

_UNWRITTEN: list[object] = []


class ModelInternals(ABC, Generic[M]):
    """Every algorithm reaches the user's code through this.

    It is a view that holds nothing but the model, so copies, pickles and fingerprints of models need not know of it.
    """

    batched = False  # whether the model's methods take all particles at once, as arrays
    proposal_reads_row = False  # if so it gets no `y`, and one kernel serves rows of any size, with gaps or without
    required_methods: tuple[str, ...] = ()  # those that a subclass of the model must write

    def __init__(self, model: M) -> None:
        self.model = model

    @property
    def name(self) -> str:
        return type(self.model).__name__

    @property
    def traceable(self) -> bool:
        """Whether to try to compile the model. If not, it runs in Python with no warning."""
        return not self.batched

    @property
    def mode_names(self) -> tuple[str, ...]:
        """Where there are any, the state ends with one more component: the mode."""
        return ()

    @abstractmethod
    def initial(self, step: Step) -> Law:
        """p(x_0)."""

    @abstractmethod
    def transition(self, x: State, step: Step) -> Law:
        """p(x_t | x_{t-1} = x)."""

    @abstractmethod
    def observation(self, x: State, step: Step) -> Law:
        """p(y_t | x_t = x)."""

    def prior(self, x: State, step: Step) -> Law:
        """`initial` at the first row, and `transition` at the others."""
        return self.initial(step) if step.internals.situation.kind == FIRST else self.transition(x, step)

    def next_state(self, x: State, step: Step) -> list[Value]:
        """A draw of the row's state, given that of the row before."""
        return self.prior(x, step).draw() if step.internals.situation.kind in (FIRST, MOVE) else [*x]

    def log_likelihood(self, x: State, step: Step) -> Value:
        """The log density of the row's observation; 0 where it is missing."""
        if step.internals.situation.y_shape is None:
            return 0.0
        return self.observation(x, step).log_likelihood(step.internals.y)

    def state_size(self, situation: Situation, row: ArrayLike, n: int = 1) -> int:
        """The number of components, found by calling `initial` on the first row."""
        lane = DirectLane(np.random.default_rng(0), row, n if self.batched else None)
        with np.errstate(all="ignore"):
            return self.initial(lane.step(situation)).distribution.size

    def check_methods(self) -> None:
        """Raise `ModelError` if the model's class has not written one of `required_methods`."""
        kind = type(self.model)
        for method in self.required_methods:
            if getattr(kind, method) in _UNWRITTEN:
                near = difflib.get_close_matches(method, set(dir(kind)) - set(self.required_methods), 1, 0.7)
                hint = f" Is {near[0]!r} a misspelling of it?" if near else ""
                raise ModelError(f"{self.name} needs a method {method}.{hint}")

    def state_names(self, size: int) -> tuple[str, ...]:
        """Of a state of that size, without its mode."""
        size -= bool(self.mode_names)
        if self.model.states is None:
            return ("x",) if size == 1 else tuple(f"x{k}" for k in range(size))
        names = as_names(self.model.states)
        if len(names) != size:
            raise ModelError(f"{self.name}.states has {len(names)} names but the state has size {size}")
        if len(set(names)) != size or not all(isinstance(name, str) for name in names):
            raise ModelError(f"{self.name}.states must be different strings; got {names!r}")
        return names

    def angle_flags(self, size: int) -> list[bool]:
        if not self.model.angles:
            return [False] * size
        names, angles = self.state_names(size), as_names(self.model.angles)
        for angle in angles:
            if angle not in names:
                raise ModelError(
                    f"{self.name}.angles has {angle!r}, which is not in states. {suggestion(angle, names)}"
                )
        return [name in angles for name in names] + [False] * (size - len(names))

    def state_law(self, distribution: DistributionInternals, step: Step, context: str, x: State | None) -> Law:
        """`distribution` as that of the state after `x`, or of a first state."""
        if x is not None and distribution.size != len(x):
            raise in_context(
                ModelError(f"the new state has size {distribution.size} but the state has size {len(x)}"), context
            )
        return Law(distribution, step.internals.lane, context, self.angle_flags(distribution.size))


class ParticleInternals(ModelInternals[M]):
    """Of a model whose methods take one particle and return distributions."""

    required_methods: tuple[str, ...] = ("initial", "transition", "observation")

    def call(self, method: str, step: Step, *args: Value, may_draw: bool = False) -> tuple[DistributionInternals, str]:
        """What one of the user's methods returns, as a distribution, and the method's name for errors."""
        context = f"{self.name}.{method}"
        with step.internals.lane.within(context):
            step.internals.draws = 0 if may_draw else None
            result = call_with_hints(getattr(self.model, method), args, step)
            drew, step.internals.draws = step.internals.draws, None
            law = _as_law(result, may_draw).internals
        return Simulated(law, context) if drew else law, context

    def initial(self, step: Step) -> Law:
        distribution, context = self.call("initial", step, may_draw=True)
        return self.state_law(distribution, step, context, None)

    def transition(self, x: State, step: Step) -> Law:
        distribution, context = self.call("transition", step, as_argument(x), may_draw=True)
        return self.state_law(distribution, step, context, x)

    def observation(self, x: State, step: Step) -> Law:
        if not self._has_log_observation:
            distribution, context = self.call("observation", step, as_argument(x))
            return Law(distribution, step.internals.lane, context)

        def evaluate(y: Value) -> Value:
            step.internals.draws = None
            return one_number(call_with_hints(self.model.log_observation, (y, as_argument(x)), step), "it")  # type: ignore[attr-defined]

        context = f"{self.name}.log_observation"
        return Law(OnlyDensity(evaluate, context), step.internals.lane, context)

    @property
    def _has_log_observation(self) -> bool:
        """Whether it stands in the place of `observation`, which a parent class may have."""
        for kind in type(self.model).__mro__:
            if "observation" in vars(kind) or "log_observation" in vars(kind):
                return "observation" not in vars(kind)
        return False

    def check_methods(self) -> None:
        if self._has_log_observation:
            self.required_methods = tuple(name for name in self.required_methods if name != "observation")
        super().check_methods()


def unwritten(method: Method) -> Method:
    """Marks a method that only documents what a subclass must write."""
    _UNWRITTEN.append(method)
    return method


def as_names(names: Sequence[str] | None) -> tuple[str, ...]:
    """A model's `states` or `angles`, of which one may be given as a bare string."""
    return (names,) if isinstance(names, str) else () if names is None else tuple(names)


def as_argument(x: State) -> Any:
    """A state as users' methods get it: a scalar if it has one component, else a vector."""
    if len(x) > 1:
        return arrays.vector(x)
    return np.float64(x[0]) if type(x[0]) is float else x[0]


def _as_law(result: Value, allowed: bool) -> Distribution:
    """What a method returned. If `allowed`, that may be the new state itself."""
    if type(result) is Either:
        return branched(result, lambda one: _as_law(one, allowed))
    if (law := as_distribution(result)) is not None:
        return law
    if isinstance(result, list | tuple) and any(isinstance(part, Distribution) for part in result):
        raise ModelError("a list of distributions was returned; join them with Independent(...)")
    if result is None:
        raise ModelError("nothing was returned; return a distribution for every sensor, such as Normal(x, 1)")
    if allowed:
        try:
            return Dirac(result)
        except NotFiniteError:
            raise ModelError(f"a state came out as {result}; check the arithmetic") from None
        except ParameterError:
            pass
    raise ModelError(f"{result!r:.80} was returned; return a distribution from smc.distributions")
