"""What a particle filter asks of a proposal.

A proposal q draws a particle's new state x_t, given its old one and the row's observation y_t. The particle's weight
is then multiplied by

    w_t = g(y_t | x_t) f(x_t | x_{t-1}) / q(x_t | x_{t-1}, y_t),

where f is the transition (at the first row, the initial distribution) and g the observation's density. The likelihood
estimate is unbiased for any q that can reach every state at which f g > 0 (Doucet, Godsill and Andrieu, 2000).
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

from smc.compiler.ops import Value
from smc.errors import UnsupportedError, spell
from smc.gaussian import linearise
from smc.model.base import BaseModel
from smc.model.internals import State
from smc.model.linear.affine import Affine
from smc.model.step import Step
from smc.timeline import Situation

Weighted = tuple[list[Value], Value]  # x_t by component, and log w_t
Sampler = Callable[[BaseModel, State, Step], Weighted]  # for one particle, given x_{t-1}


class BaseProposal(ABC):
    """A way to draw states. It holds nothing of any model or filter."""

    name = ""  # by which `proposal=` and messages know it
    looks_ahead = True  # whether it reads the observation
    is_parametric = True  # whether it reads the model only within the function that `sampler` gives

    @property
    def internals(self) -> BaseProposal:
        return self

    def check(self, model: BaseModel) -> None:
        """Raise `UnsupportedError` if it cannot serve this model."""
        if self.looks_ahead and model.internals.batched:
            raise UnsupportedError(
                f"{spell(proposal=self.name)} needs the distributions of an smc.Model, and {model.internals.name} is a"
                f" BatchModel, whose methods are black boxes; {spell(auxiliary=True)} and move=smc.Metropolis() work"
                " with those."
            )

    @abstractmethod
    def sampler(self, model: BaseModel, situation: Situation, state_size: int) -> Sampler:
        """For rows of this situation, which open a new state and have an observation. It is traced and compiled."""

    def linearised(self, law_at: linearise.LawAt, size: int, step: Step) -> Affine:
        """An observation as a linear function of `size` standard noises. The auxiliary filter asks for it too."""
        return linearise.extended(law_at, [0.0] * size, step.internals.lane)


def weighted(model: BaseModel, new: list[Value], log_ratio: Value, step: Step) -> Weighted:
    """`new` with log w_t, given log(f / q). The observation is not asked about a state that f rules out."""
    (log_weight,) = step.internals.lane.guard(
        log_ratio > -math.inf, lambda: [log_ratio + model.internals.log_likelihood(new, step)], [log_ratio]
    )
    return new, log_weight
