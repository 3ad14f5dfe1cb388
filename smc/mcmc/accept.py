"""The Metropolis-Hastings rule (Metropolis et al., 1953; Hastings, 1970), on symbols, floats or arrays.

A chain at x, with target p and proposal q, moves to the proposed x' with probability min(1, exp(log_ratio)), where

    log_ratio = log p(x') - log p(x) + log q(x | x') - log q(x' | x).

A point is a list of components.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from smc.compiler.ops import Value, where


def acceptance_probability(log_ratio: Value) -> Value:
    """`min(1, exp(log_ratio))`, and 0 for NaN, which is what two densities of zero give."""
    return where(log_ratio > -math.inf, np.exp(np.minimum(log_ratio, 0.0)), 0.0)


def accepts(log_ratio: Value, uniform: Value) -> Value:
    """Whether to take a proposal, given a uniform draw. NaN is refused."""
    if type(log_ratio) is float:  # on one number, NumPy is slow enough to show beside a short run of a filter
        return uniform < math.exp(min(log_ratio, 0.0))
    return uniform < np.exp(np.minimum(log_ratio, 0.0))


def select(accepted: Value, proposed: Sequence[Value], current: Sequence[Value]) -> list[Value]:
    """`proposed` where `accepted`, else `current`."""
    return [where(accepted, new, old) for new, old in zip(proposed, current, strict=True)]


def metropolis_step(
    log_ratio: Value,
    uniform: Value,
    proposed: Sequence[Value],
    current: Sequence[Value],
    *,
    allowed: Value = True,
    forced: Value = False,
) -> tuple[Value, list[Value]]:
    """Whether the proposal is taken, and the point at which the chain then stands.

    It is never taken where not `allowed`, unless it is `forced`, as when a first pass only evaluates the start.
    """
    accepted = (accepts(log_ratio, uniform) & allowed) | forced
    return accepted, select(accepted, proposed, current)
