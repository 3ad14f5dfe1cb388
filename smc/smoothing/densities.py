"""Transition densities as smoothers need them: comparable between ancestors, even where some are point masses."""

from __future__ import annotations

from collections.abc import Sequence

from smc.compiler.ops import Value
from smc.errors import NoDensityError, UnsupportedError, spell
from smc.model.base import BaseModel
from smc.model.laws import Law

# A point that lies on one ancestor's atom came from there, whatever density the others give it. So each direction
# without spread counts as a density this large, on the log scale.
_ATOM = 1e4


def no_density(model: BaseModel) -> UnsupportedError:
    name = type(model).__name__
    cause = (
        f"{name} has no method log_transition(self, new, x, step); add it"
        if model.internals.batched
        else f"{name}.transition simulates with step.draw; return a distribution from it"
    )
    return NoDensityError(
        f"this method of smoothing needs the density of the transition, and {cause}, or use"
        f" {spell(method='genealogy')} or {spell('smc.FixedLagSmoother')}, which need none."
    )


def backward_weight(law: Law, new: Sequence[Value]) -> tuple[Value, Value]:
    """The log weight of an ancestor whose transition is `law`, and the number of directions in which it is flat."""
    flat = law.distribution.flat_directions(new, law.angles)
    return with_atoms(law.log_density(new), flat), flat


def with_atoms(density: Value, flat: Value) -> Value:
    return density if isinstance(flat, float) else density + flat * _ATOM
