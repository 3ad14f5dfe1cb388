"""Reversible jump (Green, 1995): a chain over sets of components whose number is unknown.

The target is p(k) f(x_1) ... f(x_k) L(x_1, ..., x_k). Each iteration tries one move between counts, and then one within
the count. A move and its reverse are tried equally often, and a new component takes a place at random, so that the
acceptance ratio is the ratio of the targets times

    birth     draw x from f                          1 / f(x)
    split     x becomes x + u and x - u, u ~ q       2^d / q(u)

and the reciprocals for a death and a merge.
"""

from __future__ import annotations

import contextlib
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from smc.arguments import require_memory, whole
from smc.compiler.runtime.interpreter import naming
from smc.distributions import Categorical, Distribution
from smc.errors import ArgumentError, ConvergenceWarning, ModelError, ParameterError, SMCWarning
from smc.mcmc import diagnostics
from smc.mcmc.accept import accepts
from smc.mcmc.chains import Chains
from smc.mcmc.driver import Draws, Driver, Sampler
from smc.sampling.estimates import Estimate
from smc.sampling.functions import AnyDistribution, LogDensity, generator

_BLOCK = 1024  # draws of the components' prior that are made at once
_TRIES = 1000
_MOST_COMPONENTS = 10_000


class Jumps(Chains):
    """Draws after the warm-up, chain after chain: `counts[i]` is a number k of components, and `parts[i]` is `(k, d)`.

    `samples` holds `"count"` and `"log_likelihood"` by chain, and the diagnostics are of those two: a single
    component has none, since it comes and goes. `interrupted` is true after Ctrl-C.
    """

    def __init__(self, draws: Draws, interrupted: bool = False) -> None:
        super().__init__({name: draws[name] for name in ("count", "log_likelihood")},
                         stats={name: draws[name] for name in ("accepted", "jumped")})  # fmt: skip
        self.counts: np.ndarray = draws["count"].ravel()
        self.parts: list[np.ndarray] = list(draws["parts"].ravel())
        self.interrupted = interrupted

    @property
    def count_probabilities(self) -> Estimate:
        """The posterior probability of each count, from 0 to the largest that was drawn."""
        hits = self.samples["count"][..., None] == np.arange(self.counts.max(initial=0) + 1)
        return Estimate(hits.mean(axis=(0, 1)), diagnostics.standard_error(hits))

    def expectation(self, function: Callable[[np.ndarray], Any]) -> Estimate:
        """The posterior mean of `function(parts)`, a number or an array of one shape."""
        values = np.array([function(parts) for parts in self.parts], float)
        by_chain = values.reshape(self.n_chains, self.n_draws, *values.shape[1:])
        return Estimate(values.mean(axis=0), diagnostics.standard_error(by_chain))


def reversible_jump(log_likelihood: Callable[[np.ndarray], float], count_prior: Any, component_prior: Any,
                    n_draws: int = 5000, n_chains: int = 4, seed: Any = None, *, n_warmup: int | None = None,
                    start: Any = None) -> Jumps:  # fmt: skip
    """The posterior of a set of components, such as change points or the parts of a mixture, and of their number.

    `log_likelihood(parts)` takes k components as an array `(k, d)`, in no particular order; k may be 0.
    `count_prior` is a distribution over k, or a list of the probabilities of 0, 1, and so on. The components are
    independent draws of `component_prior`. Each chain keeps `n_draws`, and starts from `start`, `(k, d)`, or else from
    a draw of the prior. Ctrl-C gives the draws so far.
    """
    n_draws, n_chains = whole(n_draws, "n_draws", diagnostics.FEWEST_DRAWS), whole(n_chains, "n_chains")
    n_warmup = max(1000, n_draws // 5) if n_warmup is None else whole(n_warmup, "n_warmup", 0)
    rng = generator(seed)
    target = _Target(log_likelihood, count_prior, component_prior, rng)
    chains = [_Chain(target, target.start(start), n_warmup, rng) for _ in range(n_chains)]
    size = 200 + 8 * max(chain.state.parts.size for chain in chains)
    require_memory(n_chains * n_draws * size, "The draws", "lower n_draws or n_chains")
    driver = Driver(chains, "reversible jump")
    with contextlib.suppress(KeyboardInterrupt):
        driver.run(n_draws)
    none = {name: np.empty((n_chains, 0), one.dtype) for name, one in chains[0].draw(False, False).items()}
    draws = driver.draws() or none
    jumps = Jumps(draws, interrupted=draws["count"].shape[1] < n_draws)
    if jumps.interrupted:
        warnings.warn(f"The chains were interrupted after {jumps.n_draws:,} draws.", SMCWarning, stacklevel=2)
    elif problems := jumps.problems():
        warnings.warn(" ".join(problems), ConvergenceWarning, stacklevel=2)
    return jumps


class _State(NamedTuple):
    parts: np.ndarray  # (k, d), never changed
    log_priors: list[float]  # of each component
    log_likelihood: float
    log_density: float


class _Target:
    """The priors and the likelihood, with a supply of components that are drawn from their prior."""

    def __init__(self, log_likelihood: Callable[[np.ndarray], float], count_prior: Any, component_prior: Any,
                 rng: np.random.Generator) -> None:  # fmt: skip
        if not callable(log_likelihood):
            raise ArgumentError(f"log_likelihood must be a function of the parts, (k, d); got {log_likelihood!r:.80}.")
        self._log_likelihood, self._rng = log_likelihood, rng
        self._log_counts = _read_counts(count_prior, rng)
        self._law = AnyDistribution(component_prior, "component_prior")
        examples = self._law.sample(rng, _BLOCK)
        self._shape, self.d = examples.shape[1:], examples[0].size
        ours = isinstance(component_prior, Distribution)
        self._density = LogDensity(component_prior.logpdf, examples, "component_prior") if ours else self._law.logpdf
        self.discrete = np.broadcast_to(component_prior.internals.discrete if ours else self._law.discrete, self.d)
        low, high = np.quantile(examples.reshape(-1, self.d), [0.16, 0.84], axis=0)
        self.spread = np.maximum((high - low) / 2, self.discrete)
        self.births = self._births()

    def _births(self) -> Iterator[tuple[np.ndarray, float]]:
        while True:
            parts = self._law.sample(self._rng, _BLOCK).reshape(-1, self.d)
            yield from zip(parts, self.log_priors(parts), strict=True)

    def log_priors(self, parts: np.ndarray) -> list[float]:
        return self._density(parts.reshape(-1, *self._shape)).tolist() if len(parts) else []

    def allows(self, count: int) -> bool:
        return 0 <= count <= _MOST_COMPONENTS and self._log_counts[count] > -math.inf

    def at(self, parts: np.ndarray, log_priors: list[float]) -> _State:
        """The likelihood is not asked outside the prior."""
        log_prior = self._log_counts[len(parts)] + sum(log_priors)
        if not abs(log_prior) < math.inf:
            return _State(parts, log_priors, -math.inf, -math.inf)
        with naming(f"log_likelihood of {len(parts)} components"):
            try:
                value = np.asarray(self._log_likelihood(parts.copy()), float)
            except ParameterError:
                value = np.asarray(-math.inf)
        if value.size != 1 or not (height := value.item()) < math.inf:
            raise ModelError(
                f"log_likelihood gave {value.tolist()!r:.80} at the parts {parts.tolist()!r:.200}; it must return one"
                " number, finite or -inf."
            )
        return _State(parts, log_priors, height, log_prior + height)

    def start(self, given: Any) -> _State:
        with np.errstate(all="ignore"):
            if given is not None:
                return self._given_start(given)
            chances = np.exp(self._log_counts - self._log_counts.max())
            for count in self._rng.choice(len(chances), _TRIES, p=chances / chances.sum()):
                parts = np.array([next(self.births)[0] for _ in range(count)]).reshape(count, self.d)
                if (state := self.at(parts, self.log_priors(parts))).log_density > -math.inf:
                    return state
        raise ArgumentError(f"{_TRIES:,} draws of the prior all have zero likelihood; give start=, of shape (k, d).")

    def _given_start(self, given: Any) -> _State:
        try:
            parts = np.array(given, float).reshape(len(given), self.d)
        except (TypeError, ValueError):
            raise ArgumentError(f"start must have shape (k, {self.d}); got {given!r:.80}.") from None
        if self.allows(len(parts)) and (state := self.at(parts, self.log_priors(parts))).log_density > -math.inf:
            return state
        raise ArgumentError(f"The start {given!r:.80} has zero density, under the priors or the likelihood.")


def _read_counts(prior: Any, rng: np.random.Generator) -> np.ndarray:
    """The log probability of each count, up to the most that are allowed."""
    law = AnyDistribution(Categorical(prior) if isinstance(prior, list | tuple | np.ndarray) else prior, "count_prior")
    examples = law.sample(rng, 100)
    if not law.discrete or examples.ndim > 1 or not 0 <= examples.min() <= examples.max() <= _MOST_COMPONENTS:
        raise ArgumentError(
            f"count_prior must be over whole numbers from 0 to {_MOST_COMPONENTS:,}, as Poisson(3) is;"
            f" got {prior!r:.80}."
        )
    with np.errstate(all="ignore"):
        logs = law.logpdf(np.arange(_MOST_COMPONENTS + 1.0))
    possible = np.flatnonzero(logs > -700)
    for gap in possible[:-1][np.diff(possible) > 1]:
        raise ArgumentError(
            f"count_prior rules out {gap + 1} components but allows more and fewer. The chain adds or drops one at a"
            " time, so it could not cross that gap."
        )
    return logs


Proposal = tuple[_State, float] | None  # with the log of the factor on the ratio of the targets


class _Chain(Sampler):
    """Its random walk moves one number of one component, by a step whose size is learnt in the warm-up."""

    def __init__(self, target: _Target, state: _State, n_warmup: int, rng: np.random.Generator) -> None:
        self.target, self.state, self.n_warmup, self.rng = target, state, n_warmup, rng
        self._sizes, self._n_walks = target.spread / 4, np.zeros(target.d)
        splits = target.spread.all() and not target.discrete.any()
        self._jumps = [self._birth, self._death, *([self._split, self._merge] if splits else [])]

    def step(self, warming: bool) -> Draws:
        jumped = self._try(self._jumps[self._below(len(self._jumps))]())
        if not len(self.state.parts):
            return self.draw(jumped, jumped)
        if self.rng.random() < 0.2:
            return self.draw(self._try(self._redraw()) or jumped, jumped)
        axis = self._below(self.target.d)
        walked = self._try(self._walk(axis))
        if warming:
            self._n_walks[axis] += 1
            size = self._sizes[axis] * math.exp((walked - 0.4) * 2 / math.sqrt(self._n_walks[axis]))
            self._sizes[axis] = min(max(size, self.target.discrete[axis]), self.target.spread[axis])
        return self.draw(walked or jumped, jumped)

    def draw(self, accepted: bool, jumped: bool) -> Draws:
        parts = np.empty(1, object)
        parts[0] = self.state.parts
        found = {"count": len(parts[0]), "log_likelihood": self.state.log_likelihood, "accepted": accepted}
        return {name: np.array([value]) for name, value in (found | {"jumped": jumped}).items()} | {"parts": parts}

    def _below(self, n: int) -> int:
        return int(n * self.rng.random())

    def _try(self, proposal: Proposal) -> bool:
        if proposal is None:
            return False
        state, log_factor = proposal
        accepted = bool(accepts(state.log_density - self.state.log_density + log_factor, self.rng.random()))
        self.state = state if accepted else self.state
        return accepted

    def _with(self, *edits: tuple[int, int, list[np.ndarray], list[float]]) -> _State:
        """The state after edits, each of which puts some components, and their log priors, in place of a slice."""
        parts, log_priors = list(self.state.parts), list(self.state.log_priors)
        for start, stop, new, logs in edits:
            parts[start:stop], log_priors[start:stop] = new, logs
        return self.target.at(np.array(parts).reshape(len(parts), self.target.d), log_priors)

    def _birth(self) -> Proposal:
        if not self.target.allows((k := len(self.state.parts)) + 1):
            return None
        (part, log_prior), place = next(self.target.births), self._below(k + 1)
        return self._with((place, place, [part], [log_prior])), -log_prior

    def _death(self) -> Proposal:
        if not self.target.allows((k := len(self.state.parts)) - 1):
            return None
        place = self._below(k)
        return self._with((place, place + 1, [], [])), self.state.log_priors[place]

    def _split(self) -> Proposal:
        if not (k := len(self.state.parts)) or not self.target.allows(k + 1):
            return None
        old, place, widths = self._below(k), self._below(k + 1), self._widths()
        gap = widths * self.rng.standard_normal(self.target.d)
        pair = self.state.parts[old] + np.array([gap, -gap])
        logs = self.target.log_priors(pair)
        state = self._with((old, old + 1, [pair[0]], logs[:1]), (place, place, [pair[1]], logs[1:]))
        return state, _log_split_factor(gap, widths)

    def _merge(self) -> Proposal:
        if (k := len(self.state.parts)) < 2 or not self.target.allows(k - 1):
            return None
        gone, kept = self._below(k), self._below(k - 1)  # `kept` counts among those that are left
        one, other = self.state.parts[kept + (kept >= gone)], self.state.parts[gone]
        middle = (one + other) / 2
        state = self._with((gone, gone + 1, [], []), (kept, kept + 1, [middle], self.target.log_priors(middle[None])))
        return state, -_log_split_factor(one - middle, self._widths())

    def _widths(self) -> np.ndarray:
        """Of a split: from the walk's steps up to the prior's spread. They do not depend on the state."""
        share = self.rng.random()
        return self._sizes**share * self.target.spread ** (1 - share)

    def _redraw(self) -> Proposal:
        (part, log_prior), place = next(self.target.births), self._below(len(self.state.parts))
        return self._with((place, place + 1, [part], [log_prior])), self.state.log_priors[place] - log_prior

    def _walk(self, axis: int) -> Proposal:
        """Components may be fixed to very different degrees, so the steps span a factor of 30."""
        place = self._below(len(self.state.parts))
        jump = self._sizes[axis] * 30 ** (self.rng.random() - 0.5) * self.rng.standard_normal()
        part = self.state.parts[place].copy()
        part[axis] += math.copysign(math.ceil(abs(jump)), jump) if self.target.discrete[axis] else jump
        return self._with((place, place + 1, [part], self.target.log_priors(part[None]))), 0.0


def _log_split_factor(gap: np.ndarray, widths: np.ndarray) -> float:
    """log(2^d / q(gap)), where q is normal with these standard deviations."""
    return float(np.sum(np.log(2 * math.sqrt(math.tau) * widths) + 0.5 * (gap / widths) ** 2))
