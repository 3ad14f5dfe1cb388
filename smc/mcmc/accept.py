"""The accept rule and the leapfrog integrator, on values that may be symbols, floats or arrays.

A point is a list of components.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from smc.compiler.ops import Value, total, where

Force = Callable[[list[Value]], tuple[Value, Sequence[Value]]]  # a point -> the log density and its gradient


def acceptance_probability(log_ratio: Value) -> Value:
    """`min(1, exp(log_ratio))`, and 0 for NaN, which is what two densities of zero give."""
    return where(log_ratio > -math.inf, np.exp(np.minimum(log_ratio, 0.0)), 0.0)


def accepts(log_ratio: Value, uniform: Value) -> Value:
    """Whether to take a proposal (Metropolis et al., 1953; Hastings, 1970), given a uniform draw. NaN is refused."""
    return uniform < np.exp(np.minimum(log_ratio, 0.0))


def select(accepted: Value, proposed: Sequence[Value], current: Sequence[Value]) -> list[Value]:
    """`proposed` where `accepted`, else `current`."""
    return [where(accepted, new, old) for new, old in zip(proposed, current, strict=True)]


def kinetic_energy(momentum: Sequence[Value]) -> Value:
    """For unit mass."""
    return 0.5 * total(p * p for p in momentum)


def leapfrog(
    force: Force, position: Sequence[Value], momentum: Sequence[Value], gradient: Sequence[Value], size: Value
) -> tuple[list[Value], list[Value], list[Value], Value]:
    """One step with unit mass (Neal, 2011): the new position, momentum, gradient and log density.

    `gradient` is that of the log density at `position`, so a step calls `force` once. For another mass, let `force`
    work in scaled coordinates.
    """
    half = 0.5 * size
    midway = [p + half * g for p, g in zip(momentum, gradient, strict=True)]
    moved = [x + size * p for x, p in zip(position, midway, strict=True)]
    log_density, slope = force(moved)
    return moved, [p + half * g for p, g in zip(midway, slope, strict=True)], list(slope), log_density
