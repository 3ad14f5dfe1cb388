"""Summing variables out of products of tables: the algebra that arc reversal and sequential sampling share.

A factor here holds the logarithms of its table, so that evidence of any rarity is in range.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

import numpy as np

from smc.sampling.factors import Factor


def given(factor: Factor, clamped: np.ndarray) -> Factor:
    """The logs of a factor's table, over those of its variables that are not observed (-1 in `clamped`)."""
    scope, table = factor
    with np.errstate(divide="ignore"):
        logs = np.log(table[tuple(slice(None) if clamped[v] < 0 else clamped[v] for v in scope)])
    return [v for v in scope if clamped[v] < 0], np.asarray(logs)


def others(factors: Iterable[Factor], variable: int) -> list[int]:
    """The variables of these factors, but for one."""
    return sorted({v for scope, _ in factors for v in scope} - {variable})


def product(factors: Iterable[Factor], scope: Sequence[int], sizes: Sequence[int]) -> np.ndarray:
    """The log of the factors' product, with an axis for each variable of `scope`, which holds all of theirs."""
    total = np.zeros([sizes[v] for v in scope])
    for own, logs in factors:
        in_order = logs.transpose(np.argsort([scope.index(v) for v in own]))
        total += in_order.reshape([sizes[v] if v in own else 1 for v in scope])
    return total


def log_sum(logs: np.ndarray, axis: int | tuple[int, ...] = -1) -> np.ndarray:
    """`log(exp(logs).sum(axis))`, which is -inf where every term is."""
    top = logs.max(axis, keepdims=True)
    top[top == -math.inf] = 0.0
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(np.exp(logs - top).sum(axis)) + top.squeeze(axis))
