"""Proposals: the ways in which a particle filter draws each row's states."""

from __future__ import annotations

from smc import arguments
from smc.errors import ArgumentError
from smc.filters.proposals.base import BaseProposal
from smc.filters.proposals.bootstrap import Bootstrap
from smc.filters.proposals.guided import Guided, Proposal
from smc.filters.proposals.linearised import Extended, Unscented

__all__ = ["Proposal"]

NAMED = {proposal.name: proposal for proposal in (Bootstrap(), Guided(), Extended(), Unscented())}


def proposal_from(given: str | Proposal | BaseProposal) -> BaseProposal:
    """The object that a filter's argument `proposal` stands for."""
    if isinstance(given, Proposal | BaseProposal):
        return given.internals
    if isinstance(given, type) and issubclass(given, Proposal):
        raise ArgumentError(f"A filter takes a proposal, not its class; write {given.__name__}().")
    if not isinstance(given, str):
        raise ArgumentError(f"proposal must be one of {', '.join(NAMED)}, or an smc.Proposal; got {given!r:.80}.")
    return NAMED[arguments.choice(given, "proposal", NAMED)]
