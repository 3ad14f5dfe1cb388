"""Models written for one particle, and what they share with every other kind."""

from __future__ import annotations

import html
import inspect
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from smc.errors import FieldError
from smc.model import simulation
from smc.model.fields import Parameters
from smc.model.internals import ModelInternals, ParticleInternals, unwritten
from smc.model.step import Step


class BaseModel(Parameters):
    """What filters need of a model. Users derive from `Model` or `BatchModel`."""

    states: Sequence[str] | None = None
    angles: Sequence[str] = ()

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "internals" in inspect.get_annotations(cls) or not isinstance(cls.internals, property):
            raise FieldError(f"{cls.__name__} has its own `internals`, a name that smc keeps for itself; rename it.")

    @property
    @abstractmethod
    def internals(self) -> ModelInternals[Any]:
        """What algorithms use. It is no part of the public interface."""

    def simulate(self, n_steps: int, *, times: Any = None, u: Any = None, sensors: Any = None,
                 seed: Any = None) -> simulation.Simulation:  # fmt: skip
        """One path: `.states`, `(T, d)`, and `.observations`, `(T, p)`. It also serves as `y`, truth included."""
        return simulation.simulate(self.internals, n_steps, times, u, sensors, seed)

    def _repr_html_(self) -> str:
        cells = [
            (name, f"{np.asarray(value) if hasattr(value, 'dtype') else value!r}")
            for name, value in self.parameters.items()
        ]
        rows = "".join(f"<tr><th>{html.escape(k)}</th><td><pre>{html.escape(v)}</pre></td></tr>" for k, v in cells)
        return f"<b>{html.escape(type(self).__name__)}</b><table>{rows}</table>"


class Model(BaseModel):
    """A state-space model: three methods of one particle that return distributions.

    Annotated class attributes are its parameters. `states` may name the components, and `angles` those of them
    that are angles. The methods are traced and compiled, so write them with NumPy's functions.
    """

    @property
    def internals(self) -> ParticleInternals[Any]:
        return ParticleInternals(self)

    @unwritten
    def initial(self, step: Step) -> Any:
        """The distribution of the state at the first row."""

    @unwritten
    def transition(self, x: Any, step: Step) -> Any:
        """The distribution of the next state, or that state itself, simulated with `step.draw`."""

    @unwritten
    def observation(self, x: Any, step: Step) -> Any:
        """The distribution of the row's observation."""
