"""Discrete Bayesian networks."""

from __future__ import annotations

import dataclasses
import graphlib
import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from smc.arguments import choice, require_memory, whole
from smc.errors import ArgumentError, ImpossibleObservationError, ModelError, suggestion
from smc.progress import Progress
from smc.sampling import factors
from smc.sampling.arc_reversal import reverse_arcs
from smc.sampling.estimates import Estimate, warn_if_few
from smc.sampling.functions import generator
from smc.sampling.markov_field import CHUNK, Answer, BlockedGibbs, Graph, read_table

_METHODS = ("likelihood_weighting", "rejection", "gibbs", "arc_reversal")
_MOST_DRAWS = 10**9  # to reach a total weight


class BayesNet:
    """A network `{name: (parents, table)}`, whose variables take the values 0, 1, ....

    With parents `["B", "E"]`, `table[b][e]` lists the variable's probabilities; with none, `table` itself does.
    """

    def __init__(self, nodes: Mapping[Any, tuple[Any, Any]]) -> None:
        if not isinstance(nodes, Mapping) or not nodes:
            raise ModelError("A network is a dict such as {'A': ([], [0.9, 0.1]), 'B': (['A'], table)}.")
        self._nodes = {name: _read_node(name, nodes) for name in nodes}
        try:
            self.variables = tuple(graphlib.TopologicalSorter({k: v[0] for k, v in self._nodes.items()}).static_order())
        except graphlib.CycleError as error:
            cycle = " -> ".join(map(str, error.args[1]))
            raise ModelError(f"The network has a cycle, {cycle}; remove one of those links.") from None
        self._graph = self._ancestry(self.variables)

    def _ancestry(self, names: Any) -> Graph:
        """The graph of these variables and their ancestors, on which the others have no bearing."""
        needed = set(names)
        for name in reversed(self.variables):
            if name in needed:
                needed.update(self._nodes[name][0])
        return Graph(([*self._nodes[name][0], name], self._nodes[name][1]) for name in self.variables if name in needed)

    def sample(self, n: int = 1000, *, seed: Any = None) -> dict[Any, np.ndarray]:
        """`n` independent draws of all variables, parents first (Henrion, 1988), as an array `(n,)` for each name."""
        require_memory(16 * (n := whole(n, "n")) * (len(self.variables) + 1), f"{n:,} draws", "ask for fewer")
        states, _ = _forward(self._graph, self._graph.clamped(None), n, generator(seed))
        return {name: states[:, self._graph.places[name]] for name in self._nodes}

    def query(self, variable: Any, evidence: Mapping[Any, int] | None = None, method: str = "likelihood_weighting",
              n: int = 100_000, seed: Any = None, *, total_weight: float | None = None) -> Answer:  # fmt: skip
        """The distribution of a variable, or the joint one of a list of them, given the `evidence`, from `n` draws.

        `"rejection"` keeps the draws that agree with the evidence; `"likelihood_weighting"` imposes it and weighs
        each draw (Fung and Chang, 1989); `"gibbs"` runs four chains (Pearl, 1987); `"arc_reversal"` rewrites the
        tables so that every draw agrees with the evidence, however unlikely that is. With `total_weight`, all but
        Gibbs ignore `n` and draw until the weights sum to that (Dagum and Luby, 1997).
        """
        choice(method, "method", _METHODS)
        if total_weight is not None and (
            method == "gibbs" or not isinstance(total_weight, numbers.Real) or not 0 < total_weight < math.inf
        ):
            raise ArgumentError(f"total_weight must be positive, and does not apply to gibbs; got {total_weight!r}.")
        names = [self.variables[v] for v in self._graph.asked(variable)]
        observed = [self.variables[v] for v in np.flatnonzero(self._graph.clamped(evidence) >= 0)]
        graph, rng, n = self._ancestry([*names, *observed]), generator(seed), whole(n, "n")
        asked, clamped = graph.asked(names), graph.clamped(evidence)
        if method == "gibbs":
            states, log_weights = _forward(graph, clamped, max(CHUNK // 16 // len(clamped), 4), rng)
            guesses = states[np.argsort(-log_weights - rng.gumbel(size=len(states)))[:4]]  # drawn by weight
            return BlockedGibbs(graph, clamped, rng).query(asked, n, list(guesses))
        exact = None
        if method == "arc_reversal":
            graph, exact = reverse_arcs(graph, clamped)
        tally = _Tally(graph, asked, clamped, method == "rejection")
        tally.fill(n, rng) if total_weight is None else tally.fill_to(total_weight, rng)
        answer = tally.answer()
        return answer if exact is None else dataclasses.replace(answer, log_evidence=Estimate.exact(exact))

    def __repr__(self) -> str:
        laws = (f"P({name}{' | ' * bool(up)}{', '.join(map(str, up))})" for name, (up, _) in self._nodes.items())
        return f"BayesNet: {' '.join(laws)}"


def _read_node(name: Any, nodes: Mapping[Any, Any]) -> tuple[list[Any], np.ndarray]:
    try:
        parents, rows = nodes[name]
        parents = [parents] if isinstance(parents, str) else list(parents)
        unknown = [parent for parent in parents if parent not in nodes]
    except (TypeError, ValueError):
        raise ModelError(f"{name!r} must be given as (parents, table), such as ([], [0.9, 0.1]).") from None
    if unknown:
        raise ModelError(f"{name!r} has the unknown parent {unknown[0]!r}. {suggestion(unknown[0], map(str, nodes))}")
    table = read_table(rows, repr(name), len(parents) + 1)
    sums = table.sum(axis=-1, keepdims=True)
    if abs(sums - 1).max() > 1e-6:
        row = np.unravel_index(abs(sums - 1).argmax(), sums.shape)
        given = ", ".join(f"{parent}={value}" for parent, value in zip(parents, row, strict=False))
        raise ModelError(
            f"The probabilities of {name!r}{' given ' * bool(given)}{given} sum to {sums[row]:.7g}; they must sum to 1."
        )
    return parents, table / sums


def _forward(graph: Graph, clamped: np.ndarray, n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    states, log_weights = np.empty((n, len(clamped)), np.int64), np.empty(n)
    factors.forward(graph.tables, clamped, rng.random(states.shape), states, log_weights)
    return states, log_weights


class _Tally:
    """Sums of weights and of their squares for each value asked about, in units of `exp(level)` so none underflows."""

    def __init__(self, graph: Graph, asked: list[int], clamped: np.ndarray, rejecting: bool) -> None:
        self.graph, self.asked, self.clamped, self.rejecting = graph, asked, clamped, rejecting
        self.sums, self.squares = np.zeros((2, math.prod(graph.shape(asked))))
        self.n, self.level, self.chunk = 0, -math.inf, max(CHUNK // len(clamped), 1)

    @property
    def total(self) -> float:
        return float(self.sums.sum() * math.exp(self.level))

    def fill(self, n: int, rng: np.random.Generator) -> None:
        with Progress(n, "query", "draw") as bar:
            while size := min(self.chunk, n - self.n):
                self._add(*self._draw(size, rng))
                bar.advance(size)

    def fill_to(self, goal: float, rng: np.random.Generator) -> None:
        while True:
            states, log_weights = self._draw(self.chunk, rng)
            short = int(np.searchsorted(np.cumsum(np.exp(log_weights)), goal - self.total))
            self._add(states[: short + 1], log_weights[: short + 1])
            if short < self.chunk:
                return
            if self.n > 50 * self.chunk and goal * self.n > _MOST_DRAWS * self.total:
                self._require_some()
                raise ArgumentError(
                    f"{self.n:,} draws weigh {self.total:.3g} in all, so a total_weight of {goal:g} would take over "
                    f"{_MOST_DRAWS:,}; lower it, or give n instead."
                )

    def _draw(self, n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        if not self.rejecting:
            return _forward(self.graph, self.clamped, n, rng)
        states, seen = _forward(self.graph, self.graph.clamped(None), n, rng)[0], self.clamped >= 0
        return states, np.where((states[:, seen] == self.clamped[seen]).all(axis=1), 0.0, -math.inf)

    def _add(self, states: np.ndarray, log_weights: np.ndarray) -> None:
        self.n += len(states)
        if (level := max(self.level, log_weights.max())) > -math.inf:
            cells, weights = self.graph.cells(states, self.asked), np.exp(log_weights - level)
            shrink, self.level = math.exp(self.level - level), level
            self.sums = self.sums * shrink + np.bincount(cells, weights, len(self.sums))
            self.squares = self.squares * shrink**2 + np.bincount(cells, weights**2, len(self.sums))

    def _require_some(self) -> None:
        if self.level == -math.inf:
            raise ImpossibleObservationError(
                f"None of {self.n:,} draws agrees with the evidence, so it is impossible or very rare; check it, raise "
                f"n, or use method={'likelihood_weighting' if self.rejecting else 'arc_reversal'!r}."
            )

    def answer(self) -> Answer:
        """With the delta method's standard errors for a ratio of sums."""
        self._require_some()
        total, squares = self.sums.sum(), self.squares.sum()
        p, ess = self.sums / total, total**2 / squares
        errors = np.sqrt(self.squares * (1 - p) ** 2 + (squares - self.squares) * p**2) / total
        warn_if_few(ess, "raise n, or use method='arc_reversal' or 'gibbs'", 4)
        evidence = Estimate(self.level + math.log(total / self.n), math.sqrt(max(1 / ess - 1 / self.n, 0.0)))
        return self.graph.answer(self.asked, self.clamped, p, errors, ess, self.n, evidence)
