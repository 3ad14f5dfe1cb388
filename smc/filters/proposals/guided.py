"""Guided proposals, whose q is a distribution that the user writes: in the model, or in a `Proposal`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, cast

from smc.distributions import Distribution
from smc.distributions.base import as_distribution
from smc.errors import ModelError, UnsupportedError, in_context, spell
from smc.filters.proposals.base import BaseProposal, Sampler, Weighted, weighted
from smc.filters.proposals.bootstrap import bootstrap_step
from smc.model.base import BaseModel
from smc.model.hints import call_with_hints
from smc.model.internals import ParticleInternals, State, as_argument
from smc.model.laws import Law
from smc.model.step import Step
from smc.timeline import FIRST, Situation


class Proposal(ABC):
    """A proposal of your own, apart from any model. Give it to a `ParticleFilter` as `proposal=`.

    Its methods take one particle and return a distribution, as a model's do, and are compiled with them. The filter
    works out the weights. The distribution must reach every state that the posterior allows.
    """

    def initial(self, model: Any, y: Any, step: Step) -> Distribution:
        """The distribution to draw the first state from, given its observation; by default the model's own."""
        return model.initial(step)  # type: ignore[no-any-return]

    @abstractmethod
    def transition(self, model: Any, x: Any, y: Any, step: Step) -> Distribution:
        """The distribution to draw the next state from, given the state `x` and the next observation `y`."""

    @property
    def internals(self) -> BaseProposal:
        return _UsersGuide(self)


class _Guide(BaseProposal):
    """x_t ~ q, weighed by w_t = g f / q. A row that is partly missing takes the bootstrap step."""

    @abstractmethod
    def law(self, model: BaseModel, x: State, step: Step) -> Law | None:
        """q, or None for the model's own law."""

    def sampler(self, model: BaseModel, situation: Situation, state_size: int) -> Sampler:
        return bootstrap_step if situation.partial else self.step

    def step(self, model: BaseModel, x: State, step: Step) -> Weighted:
        if (guide := self.law(model, x, step)) is None:
            return bootstrap_step(model, x, step)
        prior = model.internals.prior(x, step)
        guide = standing_in(guide, prior)
        new = guide.draw()
        log_ratio = prior.log_density(new) - guide.log_density(new)

        q, f = guide.distribution, prior.distribution
        rule = f"the result must be discrete, or have no noise, just where that of {prior.context} is or has"
        with guide.lane.within(guide.context):
            alike = (q.singular == f.singular) & (q.discrete == f.discrete)
            guide.lane.require(alike, 0.0, ModelError, f"{rule}, or the weights would be wrong")
        return weighted(model, new, log_ratio, step)


class Guided(_Guide):
    """q is the model's `proposal(self, x, y, step)` and, if it has one, `initial_proposal(self, y, step)`."""

    name = "guided"

    def check(self, model: BaseModel) -> None:
        super().check(model)
        if not callable(getattr(model, "proposal", None)):
            raise UnsupportedError(
                f"{spell(proposal=self.name)} needs the method proposal(self, x, y, step), which"
                f" {model.internals.name} lacks; write it, or let {spell(proposal='extended')} derive one."
            )

    def sampler(self, model: BaseModel, situation: Situation, state_size: int) -> Sampler:
        return self.step if model.internals.proposal_reads_row else super().sampler(model, situation, state_size)

    def law(self, model: BaseModel, x: State, step: Step) -> Law | None:
        internals = cast("ParticleInternals[BaseModel]", model.internals)
        y = None if internals.proposal_reads_row else step.internals.y.given
        if step.internals.situation.kind != FIRST:
            distribution, context = internals.call("proposal", step, as_argument(x), y)
        elif hasattr(model, "initial_proposal"):
            distribution, context = internals.call("initial_proposal", step, y)
        else:
            return None
        return internals.state_law(distribution, step, context, x)


class _UsersGuide(_Guide):
    def __init__(self, proposal: Proposal) -> None:
        self.proposal = proposal
        self.name = type(proposal).__name__

    def law(self, model: BaseModel, x: State, step: Step) -> Law | None:
        y = step.internals.y.given
        if step.internals.situation.kind != FIRST:
            arguments = [model, as_argument(x), y]
            return users_law(self.proposal.transition, arguments, f"{self.name}.transition", model, x, step)
        if type(self.proposal).initial is Proposal.initial:
            return None
        return users_law(self.proposal.initial, [model, y], f"{self.name}.initial", model, x, step)


def users_law(
    function: Callable[..., object], arguments: Sequence[object], context: str, model: BaseModel, x: State, step: Step
) -> Law:
    """`function(*arguments, step)`, as the law of a state like `x`. Errors name `context`."""
    with step.internals.lane.within(context):
        found = call_with_hints(function, arguments, step)
        if (law := as_distribution(found)) is None:
            raise ModelError(f"{found!r:.80} was returned; return a distribution from smc.distributions")
    return model.internals.state_law(law.internals, step, context, x)


def standing_in(guide: Law, prior: Law) -> Law:
    """`guide`, as a law over the same space as `prior`: the two must agree on which components are angles."""
    for k, circular in enumerate(guide.distribution.circular):
        if circular and not prior.circular[k]:
            message = (
                f"component {k} is drawn on the circle, but it is no angle to {prior.context}, so the weights would"
                " be wrong; list it in the model's angles, or draw it from a Normal"
            )
            raise in_context(ModelError(message), guide.context)
    return Law(guide.distribution, guide.lane, guide.context, prior.circular)
