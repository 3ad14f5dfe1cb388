"""Transition densities as smoothers need them: comparable between ancestors, even where some are point masses."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import numpy as np

from smc.compiler import ops
from smc.compiler.ops import Value
from smc.distributions import Dirac, Distribution, Independent, Mixture, MultivariateNormal
from smc.distributions.base import Elementwise, Flags
from smc.errors import NoDensityError, UnsupportedError, spell
from smc.model.base import BaseModel
from smc.model.laws import Law
from smc.model.linear.laws import Chained, InMode, Switched, pick

# A point that lies on one ancestor's atom came from there, whatever density the others give it. So each direction
# without spread counts as a density this large, on the log scale.
_ATOM = 1e4


def no_density(model: BaseModel) -> UnsupportedError:
    name = type(model).__name__
    cause = (
        f"{name} has no method log_transition(self, new, x, step); add it"
        if model._runs == "batch"
        else f"{name}.transition simulates with step.draw; return a distribution from it"
    )
    return NoDensityError(
        f"this method of smoothing needs the density of the transition, and {cause}, or use"
        f" {spell(method='genealogy')} or {spell('smc.FixedLagSmoother')}, which need none."
    )


def is_certain(law: Distribution) -> bool:
    """Whether it is known, while tracing, that there is no noise at all."""
    return all(map(is_certain, law.parts)) if isinstance(law, Independent) else isinstance(law, Dirac)


def backward_weight(law: Law, new: Sequence[Value]) -> tuple[Value, Value]:
    """The log weight of an ancestor whose transition is `law`, and the number of directions in which it is flat."""
    flat = flat_directions(law.distribution, new, law.angles)
    return with_atoms(law.density(new), flat), flat


def with_atoms(density: Value, flat: Value) -> Value:
    return density if isinstance(flat, float) else density + flat * _ATOM


def flat_directions(law: Distribution, values: Sequence[Value], angles: Flags = None) -> Value:
    """In how many directions the part of `law` that `values` lie on has no spread. Counts are not among them."""
    if isinstance(law, Independent):
        pairs = zip(law.parts, law._places, strict=True)
        return ops.total(flat_directions(part, values[place], angles and angles[place]) for part, place in pairs)
    if isinstance(law, Mixture):
        return functools.reduce(np.maximum, [_flat_if_on(law, k, values, angles) for k in range(len(law.parts))])
    if isinstance(law, Switched):
        parts = InMode(values[-1], law.part, len(law.shares)).parts
        return pick(values[-1], [flat_directions(part, values[:-1]) for part in parts])
    if isinstance(law, Chained):
        n = law.first.size
        own = [value - shift for value, shift in zip(values[:n], law.shift, strict=True)]
        first = flat_directions(law.first, own, angles and angles[:n])
        return first + flat_directions(law.second(list(values[:n])), values[n:])
    if isinstance(law, MultivariateNormal):
        return _count([row[k] == 0 for k, row in enumerate(law._factor)])
    if isinstance(law, Elementwise) and law._singular is not False:
        return _count([law._spread(*part)[1] == 0 for part in law._parts()])
    return 0.0


def _flat_if_on(mixture: Mixture, k: int, values: Sequence[Value], angles: Flags) -> Value:
    part = mixture.parts[k]
    counts = sum(part._discrete) if len({tuple(other._discrete) for other in mixture.parts}) > 1 else 0
    flat = flat_directions(part, values, angles) + counts
    if isinstance(flat, float) and flat == 0:
        return flat
    return ops.where((part._logpdf(values, None, angles) > -math.inf) & (mixture._shares[k] > 0), flat, 0.0)


def _count(flags: Sequence[Value]) -> Value:
    return ops.total(ops.where(flag, 1.0, 0.0) for flag in flags)
