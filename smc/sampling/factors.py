"""Products of tables over discrete variables, laid out flat, and the compiled loops that draw from them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from smc.compiler.runtime.native import jit

# Stands for the log of zero. A valid state never moves to an invalid one, and an invalid one can find its way out.
FORBIDDEN = -1e9

Factor = tuple[list[int], np.ndarray]


class Ragged(NamedTuple):
    """Lists of integers end to end; list k is `items[starts[k]:starts[k + 1]]`."""

    starts: np.ndarray
    items: np.ndarray


def ragged(lists: Sequence[Sequence[int]]) -> Ragged:
    return Ragged(np.cumsum([0, *map(len, lists)]), np.array([item for row in lists for item in row], np.int64))


class Tables(NamedTuple):
    """Factor f's entries start at `offsets[f]`, with its variables, `scopes[f]`, in C order."""

    sizes: np.ndarray
    scopes: Ragged
    offsets: np.ndarray
    values: np.ndarray
    logs: np.ndarray


def flatten(sizes: Sequence[int], factors: Sequence[Factor]) -> Tables:
    values = np.concatenate([table.ravel() for _, table in factors])
    logs = np.log(values, out=np.full_like(values, FORBIDDEN), where=values > 0)
    offsets = np.cumsum([0, *(table.size for _, table in factors)])
    return Tables(np.array(sizes, np.int64), ragged([scope for scope, _ in factors]), offsets, values, logs)


@jit(inner=True, allocates=False, inline="always")
def _entry(tables: Any, factor: int, state: Any) -> int:
    place = 0
    for k in range(tables.scopes.starts[factor], tables.scopes.starts[factor + 1]):
        variable = tables.scopes.items[k]
        place = place * tables.sizes[variable] + state[variable]
    return tables.offsets[factor] + place


@jit(inner=True, allocates=False, inline="always")
def pick(weights: Any, first: int, count: int, level: float) -> int:
    """Where the running sum passes `level`; never a weight of zero, whatever the round-off."""
    chosen = 0
    for k in range(count):
        if weights[first + k] > 0:
            chosen, level = k, level - weights[first + k]
            if level < 0:
                break
    return chosen


@jit(allocates=False)
def forward(tables: Any, clamped: Any, uniforms: Any, states: Any, log_weights: Any) -> None:
    """Ancestral draws, where factor v is variable v's law given earlier ones. `clamped` values (not -1) weigh."""
    for i in range(len(states)):
        state, log_weight = states[i], 0.0
        for v in range(len(clamped)):
            state[v] = max(clamped[v], 0)
            at = _entry(tables, v, state)
            if clamped[v] < 0:
                state[v] = pick(tables.values, at, tables.sizes[v], uniforms[i, v])
            else:
                log_weight += tables.logs[at] if tables.values[at] > 0 else -math.inf
        log_weights[i] = log_weight


@jit(inner=True, allocates=False, inline="always")
def _assign(tables: Any, blocks: Any, block: int, joint: int, state: Any) -> None:
    last = blocks.starts[block + 1] - 1
    for k in range(blocks.starts[block], last):
        joint, state[blocks.items[k]] = divmod(joint, tables.sizes[blocks.items[k]])
    state[blocks.items[last]] = joint


@jit(allocates=False)
def sweeps(tables: Any, blocks: Any, blankets: Any, counts: Any, floor: float, state: Any, uniforms: Any,
           weights: Any, states: Any) -> None:  # fmt: skip
    """Gibbs sweeps from `state`, each recorded in `states`. Block b has `counts[b]` joint values, and lies in the
    factors `blankets[b]`. No log-table counts for less than `floor`; `weights` is scratch."""
    for i in range(len(states)):
        for b in range(len(counts)):
            top, total = -math.inf, 0.0
            for joint in range(counts[b]):
                _assign(tables, blocks, b, joint, state)
                height = 0.0
                for k in range(blankets.starts[b], blankets.starts[b + 1]):
                    height += max(tables.logs[_entry(tables, blankets.items[k], state)], floor)
                weights[joint], top = height, max(top, height)
            for joint in range(counts[b]):
                weights[joint] = math.exp(weights[joint] - top)
                total += weights[joint]
            _assign(tables, blocks, b, pick(weights, 0, counts[b], uniforms[i, b] * total), state)
        for v in range(len(state)):
            states[i, v] = state[v]
