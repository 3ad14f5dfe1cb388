"""The bootstrap filter's step (Gordon, Salmond and Smith, 1993)."""

from __future__ import annotations

from smc.filters.proposals.base import BaseProposal, Sampler, Weighted
from smc.model.base import BaseModel
from smc.model.internals import State
from smc.model.step import Step
from smc.timeline import Situation


def bootstrap_step(model: BaseModel, x: State, step: Step) -> Weighted:
    """Draw x_t ~ f(. | x_{t-1}) and weigh it by w_t = g(y_t | x_t).

    Every proposal falls back on this where the observation is missing (w_t = 1) or no time has passed (x_t = x_{t-1}).
    `ParticleRecipe.plan` runs it on each particle, and then normalises and resamples.
    """
    new = model.internals.next_state(x, step)
    log_weight = model.internals.log_likelihood(new, step)
    return new, log_weight


class Bootstrap(BaseProposal):
    """q = f. It needs no density of the transition, so it serves every model."""

    name = "bootstrap"
    looks_ahead = False

    def sampler(self, model: BaseModel, situation: Situation, state_size: int) -> Sampler:
        return bootstrap_step
