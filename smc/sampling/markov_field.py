"""Discrete Markov random fields, and Gibbs sampling on any product of tables."""

from __future__ import annotations

import dataclasses
import math
import numbers
import warnings
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from smc.arguments import choice, require_memory, whole
from smc.errors import ArgumentError, ConvergenceWarning, ImpossibleObservationError, ModelError, suggestion
from smc.mcmc import diagnostics
from smc.mcmc.chains import Chains
from smc.progress import Progress
from smc.sampling import factors, sequential
from smc.sampling.estimates import Estimate
from smc.sampling.factors import Factor
from smc.sampling.functions import generator

CHUNK = 1 << 18  # numbers drawn at a time
_LARGEST_BLOCK = 1024  # joint values
_LARGEST_QUERY = 4096
_QUERY_CHAINS, _BATCHES = 4, 100
_FEWEST_PARTICLES = 20


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Answer:
    """`probabilities` and their `standard_error`, with an axis for each variable asked about, from `n` draws.

    `log_evidence` estimates the log of the probability of the evidence, where the method can tell.
    """

    probabilities: np.ndarray
    standard_error: np.ndarray
    n: int
    log_evidence: Estimate | None = None

    def __repr__(self) -> str:
        return f"Answer: {Estimate(self.probabilities, self.standard_error)} from {self.n:,} draws"


def read_table(table: Any, what: str, n_axes: int) -> np.ndarray:
    try:
        array = np.array(table, float)
    except (TypeError, ValueError):
        raise ModelError(f"The table of {what} must be nested lists of numbers, with rows of one length.") from None
    if array.ndim != n_axes or not array.size:
        raise ModelError(
            f"The table of {what} must have {n_axes} axes, one for each variable; got shape {array.shape}."
        )
    if not (array.min() >= 0 and array.max() < math.inf):
        raise ModelError(f"The table of {what} must hold finite numbers, none negative.")
    return array


class Graph:
    """Named variables that take the values 0, 1, ..., and factors over their positions."""

    def __init__(self, tables: Iterable[tuple[Sequence[Hashable], np.ndarray]]) -> None:
        sizes: dict[Hashable, int] = {}
        tables = list(tables)
        for scope, table in tables:
            if len(set(scope)) < len(scope):
                raise ModelError(f"The table over {list(scope)} names a variable twice; list each once.")
            for name, size in zip(scope, table.shape, strict=True):
                if sizes.setdefault(name, size) != size:
                    raise ModelError(f"{name!r} has {sizes[name]} values, but {size} in the table over {list(scope)}.")
        self.places, self.sizes = {name: k for k, name in enumerate(sizes)}, list(sizes.values())
        self.factors: list[Factor] = [([self.places[name] for name in scope], table) for scope, table in tables]
        self.tables = factors.flatten(self.sizes, self.factors)

    def place(self, name: Any) -> int:
        if not isinstance(name, Hashable) or name not in self.places:
            raise ArgumentError(f"There is no variable {name!r}. {suggestion(name, map(str, self.places))}")
        return self.places[name]

    def asked(self, variable: Any) -> list[int]:
        """The positions of one variable, or of a list of them."""
        several = isinstance(variable, list) or (isinstance(variable, tuple) and variable not in self.places)
        places = [self.place(name) for name in (variable if several else [variable])]
        if not places or math.prod(self.sizes[v] for v in places) > _LARGEST_QUERY:
            raise ArgumentError(f"Ask about one or more variables, with at most {_LARGEST_QUERY} joint values.")
        return places

    def clamped(self, evidence: Mapping[Any, Any] | None) -> np.ndarray:
        """Each variable's observed value, or -1."""
        if not isinstance(evidence, Mapping | None):
            raise ArgumentError(f"evidence must be a dict from names to values, such as {{'J': 1}}; got {evidence!r}.")
        clamped = np.full(len(self.sizes), -1)
        for name, value in (evidence or {}).items():
            size = self.sizes[self.place(name)]
            if not isinstance(value, numbers.Real | np.bool_) or value not in range(size):
                raise ArgumentError(f"The evidence on {name!r} must be a value from 0 to {size - 1}; got {value!r}.")
            clamped[self.place(name)] = value
        return clamped

    def shape(self, asked: list[int]) -> tuple[int, ...]:
        return tuple(self.sizes[v] for v in asked)

    def cells(self, states: np.ndarray, asked: list[int]) -> np.ndarray:
        """For each state, the number of the joint value of the variables asked about."""
        return np.ravel_multi_index(tuple(states[:, asked].T), self.shape(asked))

    def answer(self, asked: list[int], clamped: np.ndarray, p: np.ndarray, errors: np.ndarray, ess: float, n: int,
               log_evidence: Estimate | None = None) -> Answer:  # fmt: skip
        """A value that was never, or always, seen is still uncertain by about one draw, unless it was observed."""
        floor = 1 / ess if clamped[asked].min() < 0 else 0.0
        errors = np.where((p == 0) | (p == 1), floor, errors)
        return Answer(p.reshape(self.shape(asked)), errors.reshape(self.shape(asked)), n, log_evidence)


class BlockedGibbs:
    """Draws each variable given its Markov blanket (Geman and Geman, 1984).

    Zeros in a table can wall a chain in. Variables that zeros tie together are therefore drawn as one block, which
    lets the chain reach every valid state, provided that the block is small enough to enumerate.
    """

    def __init__(self, graph: Graph, clamped: np.ndarray, rng: np.random.Generator) -> None:
        self.graph, self.clamped, self.rng = graph, clamped, rng
        blocks, self.connected = [], True
        for group in self._tied():
            small = len(group) == 1 or math.prod(graph.shape(group)) <= _LARGEST_BLOCK
            blocks += [group] if small else [[v] for v in group]
            self.connected &= small
        around: list[set[int]] = [set() for _ in graph.sizes]
        for f, (scope, _) in enumerate(graph.factors):
            for v in scope:
                around[v].add(f)
        blankets = [sorted(set().union(*(around[v] for v in block))) for block in blocks]
        self._counts = np.array([math.prod(graph.shape(block)) for block in blocks], np.int64)
        self._layout = graph.tables, factors.ragged(blocks), factors.ragged(blankets), self._counts

    def _tied(self) -> list[list[int]]:
        groups = {v: [v] for v in np.flatnonzero(self.clamped < 0).tolist()}
        for scope, table in self.graph.factors:
            if not table[tuple(slice(None) if v in groups else self.clamped[v] for v in scope)].all():
                parts = sorted({id(groups[v]): groups[v] for v in scope if v in groups}.values(), key=len)
                for part in parts[:-1]:
                    parts[-1] += part
                    groups.update(dict.fromkeys(part, parts[-1]))
        return list({id(group): group for group in groups.values()}.values())

    def run(self, state: np.ndarray, n: int, floor: float = factors.FORBIDDEN) -> Iterator[np.ndarray]:
        """Moves `state` through `n` sweeps, which it yields in pieces `(sweeps, variables)`."""
        most, scratch = max(CHUNK // max(len(state), int(self._counts.sum())), 1), np.empty(self._counts.max(initial=1))
        for done in range(0, n, most):
            states = np.empty((min(most, n - done), len(state)), np.int64)
            uniforms = self.rng.random((len(states), len(self._counts)))
            factors.sweeps(*self._layout, floor, state, uniforms, scratch, states)
            yield states

    def start(self, n_warmup: int, guess: np.ndarray | None = None) -> np.ndarray:
        """A state of positive probability, after `n_warmup` sweeps. The search hardens the zeros by degrees."""
        state = np.where(
            self.clamped < 0, self.rng.integers(self.graph.sizes) if guess is None else guess, self.clamped
        )
        for patience in (0,) if self.connected else (0, 3, 30, 300):
            for floor in [*-np.geomspace(1, 30, 10 if patience else 0), factors.FORBIDDEN]:
                self._skip(state, patience or 1, floor)
            if all(table[tuple(state[scope])] for scope, table in self.graph.factors):
                self._skip(state, n_warmup)
                return state
        raise ImpossibleObservationError(
            "The evidence is impossible: every state that agrees with it has probability 0; check it and the tables."
            if self.connected
            else "No state of positive probability was found; the evidence may be impossible, so check it."
        )

    def _skip(self, state: np.ndarray, n: int, floor: float = factors.FORBIDDEN) -> None:
        for _ in self.run(state, n, floor):
            pass

    def query(self, asked: list[int], n: int, guesses: Sequence[np.ndarray] = ()) -> Answer:
        """Standard errors come from the autocorrelation of the frequencies in successive batches of several chains."""
        batches = min(max(n // _QUERY_CHAINS, diagnostics.FEWEST_DRAWS), _BATCHES)
        length, cells = -(-n // (_QUERY_CHAINS * batches)), math.prod(self.graph.shape(asked))
        shares = np.zeros((_QUERY_CHAINS, batches, cells))
        with Progress(_QUERY_CHAINS * batches, "gibbs", "batch") as bar:
            for k, chain in enumerate(shares):
                state = self.start(100 + length * batches // 10, guesses[k] if k < len(guesses) else None)
                for batch in chain:
                    for states in self.run(state, length):
                        batch += np.bincount(self.graph.cells(states, asked), minlength=cells)
                    bar.advance()
        shares /= length
        if (rhat := diagnostics.rhat(shares).max()) > 1.2 and batches == _BATCHES:
            warnings.warn(f"The chains disagree (R-hat {rhat:.2f}); raise n.", ConvergenceWarning, stacklevel=3)
        self.warn_if_walled(4)
        n, errors = _QUERY_CHAINS * batches * length, diagnostics.standard_error(shares)
        return self.graph.answer(asked, self.clamped, shares.mean(axis=(0, 1)), errors, n, n)

    def warn_if_walled(self, stacklevel: int) -> None:
        if not self.connected:
            message = (
                "Zeros in the tables tie too many variables together to draw them as a block, so the chains may not "
                "reach every state; compare several seeds, or another method."
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=stacklevel)


class MarkovField:
    """A distribution proportional to a product of tables, each given as `(variables, table)`.

    A table has an axis for each of its variables, which take the values 0, 1, .... A name is any hashable value.
    """

    def __init__(self, factors: Iterable[tuple[Any, Any]] | Mapping[Any, Any]) -> None:
        try:
            pairs = [
                ([scope] if isinstance(scope, str) else list(scope), table)
                for scope, table in (factors.items() if isinstance(factors, Mapping) else factors)
            ]
            if not pairs or not all({*scope} for scope, _ in pairs):
                raise ValueError
        except (TypeError, ValueError):
            raise ModelError("factors must be pairs of variables and a table, such as [(['a', 'b'], table)].") from None
        self._graph = Graph((scope, read_table(table, str(scope), len(scope))) for scope, table in pairs)
        self.variables = tuple(self._graph.places)

    def query(self, variable: Any, evidence: Mapping[Any, int] | None = None, *, method: str = "gibbs",
              n: int = 100_000, order: Iterable[Any] | None = None, seed: Any = None) -> Answer:  # fmt: skip
        """The distribution of a variable, or the joint one of a list of them, given the `evidence`.

        `"gibbs"` makes about `n` sweeps over four chains. `"sequential"` draws `n` particles as `log_partition` does.
        """
        graph = self._graph
        asked, clamped = graph.asked(variable), graph.clamped(evidence)
        if choice(method, "method", ("gibbs", "sequential")) == "gibbs":
            if order is not None:
                raise ArgumentError("order is for method='sequential'.")
            return BlockedGibbs(graph, clamped, generator(seed)).query(asked, whole(n, "n"))
        log_weights, values = self._sequential(clamped, order, n, asked, seed)
        cells = np.ravel_multi_index(tuple(np.moveaxis(values, -1, 0)), graph.shape(asked))
        p, errors, ess = sequential.shares(log_weights, cells, math.prod(graph.shape(asked)))
        return graph.answer(asked, clamped, p, errors, ess, log_weights.size)

    def log_partition(self, evidence: Mapping[Any, int] | None = None, *, n: int = 10_000,
                      order: Iterable[Any] | None = None, seed: Any = None) -> Estimate:  # fmt: skip
        """The log of the sum of the tables' product, over all states that agree with the `evidence`.

        It is found by sequential importance sampling with `n` particles. The variables are drawn in `order`, or else
        along a spanning tree. On a tree, and on a small or narrow field, the answer is exact.
        """
        return sequential.log_mean_weight(self._sequential(self._graph.clamped(evidence), order, n, [], seed)[0])

    def _sequential(
        self, clamped: np.ndarray, order: Iterable[Any] | None, n: int, asked: list[int], seed: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        graph, n = self._graph, whole(n, "n", _FEWEST_PARTICLES)
        turns = sequential.tree_order(len(graph.sizes), [scope for scope, _ in graph.factors], clamped)
        if order is not None:
            if not isinstance(order, Iterable):
                raise ArgumentError(f"order must be a list of the variables; got {order!r:.80}.")
            given = [v for v in map(graph.place, order) if clamped[v] < 0]
            if sorted(given) != sorted(turns):
                absent = [self.variables[v] for v in set(turns) - set(given)]
                fault = f"lacks {absent[0]!r}" if absent else "names one twice"
                raise ArgumentError(f"order must list each variable that is not observed, once; it {fault}.")
            turns = given
        return sequential.SequentialSampler(graph.sizes, graph.factors, clamped, turns).run(n, asked, generator(seed))

    def sample(self, n_draws: int = 1000, evidence: Mapping[Any, int] | None = None, *, n_chains: int = 4,
               n_warmup: int = 500, seed: Any = None) -> Chains:  # fmt: skip
        """Gibbs sweeps; the result's `.samples[name]` is `(chains, draws)`."""
        n_draws, n_chains = whole(n_draws, "n_draws"), whole(n_chains, "n_chains")
        require_memory(24 * n_chains * n_draws * len(self.variables), "The draws", "lower n_draws, or use query")
        gibbs = BlockedGibbs(self._graph, self._graph.clamped(evidence), generator(seed))
        starts = [gibbs.start(whole(n_warmup, "n_warmup", 0)) for _ in range(n_chains)]
        draws = np.array([np.concatenate(list(gibbs.run(state, n_draws))) for state in starts])
        gibbs.warn_if_walled(3)
        return Chains(dict(zip(self.variables, np.moveaxis(draws, -1, 0), strict=True)))

    def __repr__(self) -> str:
        return f"MarkovField: {len(self.variables)} variables, {len(self._graph.factors)} factors"
