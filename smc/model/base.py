"""Models written for one particle, and what they share with every other kind."""

from __future__ import annotations

import html
from collections.abc import Sequence
from typing import Any

import numpy as np

from smc.compiler.frontend import arrays
from smc.compiler.ops import Value
from smc.distributions import Dirac, Distribution
from smc.errors import ModelError, NotFiniteError, ParameterError, in_context, suggestion
from smc.model import simulation
from smc.model.fields import Parameters
from smc.model.hints import call_with_hints
from smc.model.laws import DirectLane, Law, Simulated
from smc.model.step import Step
from smc.timeline import FIRST, MOVE, Situation

State = Sequence[Value]


class BaseModel(Parameters):
    """What filters need of a model. Users derive from `Model` or `BatchModel`."""

    states: Sequence[str] | None = None
    angles: Sequence[str] = ()

    _runs = "traced"  # or "batch", on whole arrays; or "python", particle by particle with no warning
    _proposal_reads_row = False  # if so it gets no `y`, and one kernel serves rows of any size, with gaps or without
    _methods: tuple[str, ...] = ()  # those that a subclass must write
    _mode_names: tuple[str, ...] = ()  # where there are any, the state ends with one more component: the mode

    def simulate(self, n_steps: int, *, times: Any = None, u: Any = None, sensors: Any = None,
                 seed: Any = None) -> simulation.Simulation:  # fmt: skip
        """One path: `.states`, `(T, d)`, and `.observations`, `(T, p)`. It also serves as `y`, truth included."""
        return simulation.simulate(self, n_steps, times, u, sensors, seed)

    # Every algorithm reaches the user's code through these. A state is a list of components.

    def _initial(self, step: Step) -> Law:
        raise NotImplementedError

    def _transition(self, x: State, step: Step) -> Law:
        raise NotImplementedError

    def _observation(self, x: State, step: Step) -> Law:
        raise NotImplementedError

    def _next_state(self, x: State, step: Step) -> list[Value]:
        """A draw of the row's state, given that of the row before."""
        kind = step._situation.kind
        return (
            self._initial(step).draw() if kind == FIRST else self._transition(x, step).draw() if kind == MOVE else [*x]
        )

    def _log_likelihood(self, x: State, step: Step) -> Value:
        """The log density of the row's observation; 0 where it is missing."""
        return 0.0 if step._situation.y_shape is None else self._observation(x, step).observe(step._y)

    def _state_size(self, situation: Situation, row: Any, n: int = 1) -> int:
        """The number of components, found by calling `initial` on the first row."""
        lane = DirectLane(np.random.default_rng(0), row, n if self._runs == "batch" else None)
        with np.errstate(all="ignore"):
            return self._initial(lane.step(situation)).distribution.size

    def _check_methods(self) -> None:
        for method in self._methods:
            if getattr(getattr(type(self), method), "_unwritten", False):
                own = [name for kind in type(self).__mro__[:-4] for name in vars(kind) if not name.startswith("_")]
                near = suggestion(method, own).removeprefix("Did you mean ")
                hint = f" Is {near[:-1]} a misspelling of it?" if near.endswith("?") else ""
                raise ModelError(f"{type(self).__name__} needs a method {method}.{hint}")

    def _state_names(self, size: int) -> tuple[str, ...]:
        size -= bool(self._mode_names)
        if self.states is None:
            return ("x",) if size == 1 else tuple(f"x{k}" for k in range(size))
        names = (self.states,) if isinstance(self.states, str) else tuple(self.states)
        if len(names) != size:
            raise ModelError(f"{type(self).__name__}.states has {len(names)} names but the state has size {size}")
        if len(set(names)) != size or not all(isinstance(name, str) for name in names):
            raise ModelError(f"{type(self).__name__}.states must be different strings; got {names!r}")
        return names

    def _angle_flags(self, size: int) -> list[bool]:
        if not self.angles:
            return [False] * size
        names, angles = self._state_names(size), (self.angles,) if isinstance(self.angles, str) else self.angles
        for angle in angles:
            if angle not in names:
                owner = type(self).__name__
                raise ModelError(f"{owner}.angles has {angle!r}, which is not in states. {suggestion(angle, names)}")
        return [name in angles for name in names] + [False] * (size - len(names))

    def _state_law(self, distribution: Distribution, step: Step, context: str, x: State | None) -> Law:
        if x is not None and distribution.size != len(x):
            raise in_context(
                ModelError(f"the new state has size {distribution.size} but the state has size {len(x)}"), context
            )
        return Law(distribution, step._lane, context, self._angle_flags(distribution.size))

    def _repr_html_(self) -> str:
        cells = [
            (name, f"{np.asarray(value) if hasattr(value, 'dtype') else value!r}")
            for name, value in self.parameters.items()
        ]
        rows = "".join(f"<tr><th>{html.escape(k)}</th><td><pre>{html.escape(v)}</pre></td></tr>" for k, v in cells)
        return f"<b>{html.escape(type(self).__name__)}</b><table>{rows}</table>"


def unwritten(method: Any) -> Any:
    """Marks a method that only documents what a subclass must write."""
    method._unwritten = True
    return method


def as_argument(x: State) -> Any:
    """A state as users' methods get it: a scalar if it has one component, else a vector."""
    if len(x) > 1:
        return arrays.vector(x)
    return np.float64(x[0]) if type(x[0]) is float else x[0]


class Model(BaseModel):
    """A state-space model: three methods of one particle that return distributions.

    Annotated class attributes are its parameters. `states` may name the components, and `angles` those of them
    that are angles. The methods are traced and compiled, so write them with NumPy's functions.
    """

    _methods = ("initial", "transition", "observation")

    @unwritten
    def initial(self, step: Step) -> Any:
        """The distribution of the state at the first row."""

    @unwritten
    def transition(self, x: Any, step: Step) -> Any:
        """The distribution of the next state, or that state itself, simulated with `step.draw`."""

    @unwritten
    def observation(self, x: Any, step: Step) -> Any:
        """The distribution of the row's observation."""

    def _call(self, method: str, step: Step, *args: Any, may_draw: bool = False) -> tuple[Distribution, str]:
        """What one of the user's methods returns, as a distribution, and the method's name for errors."""
        context = f"{type(self).__name__}.{method}"
        with step._lane.within(context):
            step._draws = 0 if may_draw else None
            result = call_with_hints(getattr(self, method), args, step)
            drew, step._draws = step._draws, None
            if not isinstance(result, Distribution):
                result = _as_state(result, may_draw)
        return Simulated(result, context) if drew else result, context

    def _initial(self, step: Step) -> Law:
        distribution, context = self._call("initial", step, may_draw=True)
        return self._state_law(distribution, step, context, None)

    def _transition(self, x: State, step: Step) -> Law:
        distribution, context = self._call("transition", step, as_argument(x), may_draw=True)
        return self._state_law(distribution, step, context, x)

    def _observation(self, x: State, step: Step) -> Law:
        distribution, context = self._call("observation", step, as_argument(x))
        return Law(distribution, step._lane, context)


def _as_state(result: Any, allowed: bool) -> Distribution:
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
