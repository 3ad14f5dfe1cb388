"""Sequential importance sampling, with resampling, on a product of tables.

The variables are drawn singly, in some order. A factor lies in the *bucket* of its last variable. Going backward,
each bucket sends earlier ones *messages*, which foresee what the later variables will make of a choice: the bucket's
sum over its own variable (Dechter, 1999) or, where that table would be large, an approximation in parts. With b_v the
product of the factors and messages in the bucket of v, and m_v that of the messages that it sent, each particle takes

    x_v ~ b_v(x_1, ..., x_v) / s_v,    where s_v = sum over x_v of b_v,    and the weight's factor is s_v / m_v.

The messages cancel in the product, so the mean weight is an unbiased estimate of the partition function whatever they
are (Naesseth, Lindsten and Schoen, 2014). Along a tree they are exact, and all weights are equal.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Sequence

import numpy as np

from smc import resampling
from smc.arguments import require_memory
from smc.errors import ImpossibleObservationError
from smc.progress import Progress
from smc.sampling.elimination import given, log_sum, others, product
from smc.sampling.estimates import Estimate, warn_if_few
from smc.sampling.factors import Factor

_LARGEST_MESSAGE = 256  # entries
_ISLANDS = 40


def tree_order(n_variables: int, scopes: Sequence[Sequence[int]], clamped: np.ndarray) -> list[int]:
    """The variables that are not observed, outward along a breadth-first spanning tree of each connected part."""
    around: list[list[Sequence[int]]] = [[] for _ in range(n_variables)]
    for scope in scopes:
        for v in scope:
            around[v].append(scope)
    order, seen = [], (clamped >= 0).tolist()
    for root in sorted(range(n_variables), key=lambda v: len(around[v])):  # from a corner, the front stays narrow
        waiting = deque([root])
        while waiting:
            if not seen[v := waiting.popleft()]:
                seen[v] = True
                order.append(v)
                waiting.extend(other for scope in around[v] for other in scope if not seen[other])
    return order


class SequentialSampler:
    """Draws the variables in `order`, which lists all that are not `clamped`.

    The particles are resampled only within equal islands, which are independent and so give the standard errors.
    """

    def __init__(self, sizes: Sequence[int], factors: Sequence[Factor], clamped: np.ndarray, order: list[int]) -> None:
        self._sizes, self._clamped, self._order = sizes, clamped, order
        self._turn = {v: turn for turn, v in enumerate(order)}
        self._buckets: dict[int, list[Factor]] = {v: [] for v in order}
        self._log_constant = 0.0
        for factor in factors:
            self._put(given(factor, clamped))
        self._sent: dict[int, list[Factor]] = {}
        for v in reversed(order):
            self._sent[v] = self._messages(v)
            for message in self._sent[v]:
                self._put(message)
        if self._log_constant == -math.inf:
            raise ImpossibleObservationError("No state that agrees with the evidence is possible; check the tables.")

    def _put(self, factor: Factor) -> None:
        if factor[0]:
            self._buckets[max(factor[0], key=self._turn.__getitem__)].append(factor)
        else:
            self._log_constant += float(factor[1])

    def _messages(self, v: int) -> list[Factor]:
        """One for each group of the bucket's factors. Each group sees the rest averaged over their other variables."""
        groups: list[list[Factor]] = [[]]
        for factor in sorted(self._buckets[v], key=lambda factor: -factor[1].size):
            for group in groups:
                entries = math.prod(self._sizes[k] for k in others([*group, factor], v))
                if not group or entries <= _LARGEST_MESSAGE or set(factor[0]) <= set(group[0][0]):
                    group.append(factor)
                    break
            else:
                groups.append([factor])
        scopes = [others(group, v) for group in groups]
        joints = [product(group, [*scope, v], self._sizes) for group, scope in zip(groups, scopes, strict=True)]
        views = [log_sum(joint.reshape(-1, self._sizes[v]), 0) for joint in joints]
        views = [view - np.nan_to_num(view.max(), neginf=0.0) for view in views]
        return [(scopes[k], log_sum(joint + sum(views[:k] + views[k + 1 :]))) for k, joint in enumerate(joints)]

    def run(self, n: int, asked: Sequence[int], rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The log-weights of about `n` particles, `(islands, m)`, and their values `(islands, m, len(asked))`."""
        n_islands = min(_ISLANDS, n)
        shape = n_islands, -(-n // n_islands)
        last_use = {k: v for v in self._order for k in [v, *others(self._buckets[v], v)]}
        held = np.cumsum(1 - np.bincount([self._turn[v] for v in last_use.values()], minlength=1)).max()
        require_memory(n * 8 * (held + len(asked) + 4 * max(self._sizes) + 8), f"{n:,} draws", "lower n")
        values = {v: np.full(shape, self._clamped[v]) for v in asked if self._clamped[v] >= 0}
        log_weights = np.full(shape, self._log_constant)
        with Progress(len(self._order), "sequential", "variable") as bar:
            for v in self._order:
                _resample(log_weights, list(values.values()), rng)
                values[v], log_factors = self._draw(v, values, shape, rng)
                log_weights += log_factors
                for k in [v, *others(self._buckets[v], v)]:
                    if last_use[k] == v and k not in asked:
                        del values[k]
                bar.advance()
        if log_weights.max() == -math.inf:
            raise ImpossibleObservationError(
                f"None of {n:,} draws has a positive probability, so the evidence is impossible or the zeros in the"
                " tables are hard to satisfy; check them, raise n, or give another order."
            )
        return log_weights, np.stack([values[v] for v in asked], -1) if asked else np.empty((*shape, 0), int)

    def _draw(
        self, v: int, values: dict[int, np.ndarray], shape: tuple[int, int], rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each particle's value of v, and the log of the factor on its weight."""
        logs = np.zeros((self._sizes[v], *shape))
        for scope, table in self._buckets[v]:
            earlier = [k for k in scope if k != v]
            rows = np.moveaxis(table, scope.index(v), 0).reshape(self._sizes[v], -1)
            logs += rows.take(self._cells(earlier, values, shape), axis=1)
        log_totals = log_sum(logs, 0)
        alive = log_totals > -math.inf
        ends = np.exp(logs - np.where(alive, log_totals, 0.0)).cumsum(axis=0)
        drawn = (ends[:-1] <= rng.random(shape) * ends[-1]).sum(axis=0)
        foreseen = sum(table.take(self._cells(scope, values, shape)) for scope, table in self._sent[v])
        return drawn, log_totals - np.where(alive, foreseen, 0.0)

    def _cells(self, scope: list[int], values: dict[int, np.ndarray], shape: tuple[int, int]) -> np.ndarray:
        """Where each particle lies in a flat table over `scope`."""
        cells = np.zeros(shape, np.int64)
        for v in scope:
            cells *= self._sizes[v]
            cells += values[v]
        return cells


def _resample(log_weights: np.ndarray, columns: list[np.ndarray], rng: np.random.Generator) -> None:
    """In place, each island whose ESS is below half. It keeps its mean weight."""
    tops = np.nan_to_num(log_weights.max(axis=1), neginf=0.0)
    weights = np.exp(log_weights - tops[:, None])
    for k in np.flatnonzero(weights.sum(axis=1) ** 2 < 0.5 * weights.shape[1] * (weights**2).sum(axis=1)):
        parents = resampling.systematic(weights[k], rng)
        log_weights[k] = tops[k] + math.log(weights[k].mean())
        for column in columns:
            column[k] = column[k, parents]


def log_mean_weight(log_weights: np.ndarray) -> Estimate:
    """The log of the partition function, from the islands' log-weights."""
    level = log_weights.max()
    means = _island_weights(log_weights).mean(axis=1)
    value = float(level + math.log(means.mean()))
    error = float(means.std(ddof=1) / means.mean() / math.sqrt(len(means)))
    return Estimate(value, max(error, Estimate.exact(value).standard_error))


def shares(log_weights: np.ndarray, cells: np.ndarray, n_cells: int) -> tuple[np.ndarray, np.ndarray, float]:
    """The probability of each cell, its standard error by the delta method, and the ESS."""
    weights = _island_weights(log_weights)
    weights /= weights.sum()
    sums = np.array([np.bincount(own, island, n_cells) for own, island in zip(cells, weights, strict=True)])
    p = sums.sum(axis=0) / sums.sum()
    squares = ((sums - p * weights.sum(axis=1, keepdims=True)) ** 2).sum(axis=0)
    return p, np.sqrt(squares * len(sums) / (len(sums) - 1)), float(1 / (weights**2).sum())


def _island_weights(log_weights: np.ndarray) -> np.ndarray:
    weights = np.exp(log_weights - log_weights.max())
    totals = weights.sum(axis=1)
    warn_if_few(totals.sum() ** 2 / (totals @ totals), "raise n, or give another order", 5)
    return weights
