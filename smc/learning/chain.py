"""What the chains of PMMH and of particle Gibbs share: their start, and running several in rounds on any executor."""

from __future__ import annotations

import functools
import math
import time
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from smc import arguments
from smc.batch import BatchError, run_jobs
from smc.errors import ArgumentError, ConvergenceWarning, DegeneracyWarning, SMCWarning, spell
from smc.filters.base import Filter
from smc.filters.core import past_row
from smc.learning.likelihood import Likelihood, key_of, new_seed, noise_of
from smc.learning.optimise import Climb, Objective
from smc.learning.posterior import Posterior
from smc.learning.space import Prior
from smc.progress import Progress
from smc.timeline import Rows

Kept = dict[str, Any]  # one draw: its "point", its statistics and perhaps its "path" and "modes"

_ROUND_SECONDS, _REMOTE_ROUND_SECONDS = 0.3, 1.5  # Ctrl-C loses the round that is under way
_TRIES = 20


class Chain(ABC):
    """One chain. Its draws depend on its generator alone, and not on how they are split into rounds.

    The first third of the warm-up climbs toward the mode, which a random walk on a noisy density does very slowly.
    """

    method: str
    statistics: tuple[str, ...]

    def __init__(self, likelihood: Likelihood, prior: Prior, start: np.ndarray, rng: np.random.Generator,
                 n_warmup: int, keep_paths: bool) -> None:  # fmt: skip
        self.likelihood, self.prior, self.support, self.rng = likelihood, prior, prior.space.support, rng
        self.start, self.n_warmup, self.keep_paths = start, n_warmup, keep_paths
        self.n_steps, self.noise = 0, math.nan

    @abstractmethod
    def begin(self, starts: Iterator[np.ndarray], spread: np.ndarray, n_warmup: int) -> None:
        """Stand at the first of `starts` that is possible. `spread` is a guess at the posterior's, on the line."""

    @abstractmethod
    def step(self, keep: bool) -> Kept:
        """One iteration."""

    def advice(self, noise: float) -> str | None:
        """What to do if one run's log-likelihood has a standard deviation too large for this method."""
        return None

    def remedy(self, points: np.ndarray) -> str | None:
        """Why these draws, `(chains, draws, d)`, mix badly, if the method is the cause."""
        return None

    def advance(self, count: int) -> list[Kept]:
        """Take `count` iterations, the climb's among them, and give those that follow the warm-up."""
        kept, end = [], self.n_steps + count
        if not self.n_steps:
            self._climb()
        while self.n_steps < end:
            if self.n_steps == self.n_warmup:
                self.likelihood.n_failures = 0  # the warm-up tries wild values on purpose
            draw = self.step(keep := self.n_steps >= self.n_warmup)
            kept += [draw] if keep else []
            self.n_steps += 1
        return kept

    def _climb(self) -> None:
        def log_density(free: np.ndarray) -> float:
            point = self.support.from_line(free)
            if (log_prior := self.prior.log_density(point)) == -math.inf:
                return log_prior
            return log_prior + float(self.support.log_jacobian(free)) + self.likelihood(point, new_seed(self.rng))

        objective = Objective(log_density, self.n_warmup // 3)
        climb = Climb(objective, self.support.to_line(self.start), self.prior.space.bounded, self.rng)
        climb.run()
        self.noise = noise_of(Objective(log_density, 10).repeated(climb.point, 10))

        def starts() -> Iterator[np.ndarray]:
            # Apart from one another, so that R-hat can tell whether the chains have met.
            for _ in range(_TRIES if objective.count else 0):
                yield self.support.from_line(climb.point + climb.widths * self.rng.standard_normal(len(self.start)))
            yield from [self.start] * (10 * _TRIES)
            raise ArgumentError(
                f"The start ({self.prior.space.describe(self.start)}) has zero density in nearly every run; start"
                " elsewhere, or use more particles."
            )

        self.n_steps = objective.count
        self.begin(starts(), climb.widths, self.n_warmup - objective.count)


def sample(kind: type[Chain], pf: Filter, rows: Rows, prior: Prior, *, n_draws: Any, n_chains: Any, n_warmup: Any,
           keep_paths: bool, executor: Any, seed: Any, check: Callable[[Likelihood, np.ndarray], None] | None = None
           ) -> Posterior:  # fmt: skip
    """Run chains of this kind. `check` may refuse the model at the start before any of them begins."""
    n_draws, n_chains = arguments.whole(n_draws, "n_draws"), arguments.whole(n_chains, "n_chains")
    usual = min(max(1000, 250 * len(prior.space)), max(n_draws, 200))
    n_warmup = usual if n_warmup is None else arguments.whole(n_warmup, "n_warmup", 0)
    key, likelihood = key_of(pf, seed), Likelihood(pf, rows, prior.space)
    rng = np.random.default_rng(arguments.key_from(key, 0))
    start = _checked_start(likelihood, prior, rng)
    if check is not None:
        check(likelihood, start)
    size = likelihood.filter_at(start, 0).internals.start(past_row(rows, 0)).layout.size
    _check_memory(n_chains, n_draws, n_warmup, len(start), keep_paths * len(rows) * (size + 1))
    options = {"threads": 1} if n_chains > 1 else {}
    chains = [kind(Likelihood(pf, rows, prior.space, **options), prior, start,
                   np.random.default_rng(arguments.key_from(key, 1, k)), n_warmup, keep_paths)
              for k in range(n_chains)]  # fmt: skip
    rounds, noise = Rounds(chains, executor), math.nan
    try:
        rounds.run(n_warmup + n_draws)
        centre = rounds.central_point()
        noise = noise_of(Objective(lambda point: likelihood(point, new_seed(rng)), 30).repeated(centre, 30))
    except KeyboardInterrupt:
        noise = float(np.mean([chain.noise for chain in rounds.chains]))
    return _posterior(rounds, n_draws, noise, (len(rows), size))


def _check_memory(n_chains: int, n_draws: int, n_warmup: int, d: int, path_size: int) -> None:
    size = n_chains * (20_000 + 16 * n_draws * (d + 4 + path_size) + 8 * n_warmup * d)
    mend = "ask for fewer" + ", or leave keep_paths off" * bool(path_size)
    arguments.require_memory(size, f"{n_chains:,} chains of {n_draws:,} draws", mend)


def _checked_start(likelihood: Likelihood, prior: Prior, rng: np.random.Generator) -> np.ndarray:
    """The given start. What is not given is taken from the likeliest of some draws from the prior."""
    space, start = prior.space, prior.space.start
    if np.isnan(start).any():
        draws = [np.where(np.isnan(start), prior.sample(rng), start) for _ in range(2 * _TRIES)]
        inside = [point for point in draws if space.support.contains(point) and prior.log_density(point) > -math.inf]
        start = max(inside or draws[:1], key=lambda point: likelihood(point, new_seed(rng)) if inside else 0.0)
    if not (space.support.contains(start) and prior.log_density(start) > -math.inf):
        raise ArgumentError(
            f"The start ({space.describe(start)}) has zero density under the prior. Give the model other values, or"
            f" give {spell(start=...)}."
        )
    for _ in range(_TRIES):
        if (reason := likelihood.check(start, new_seed(rng))) is None:
            return start
    raise ArgumentError(f"The start ({space.describe(start)}) has zero density. {reason} Or start elsewhere.")


def _advance_to(n_steps: int, chain: Chain) -> tuple[Chain, dict[str, np.ndarray]]:
    kept = chain.advance(n_steps - chain.n_steps)
    return chain, {name: np.array([draw[name] for draw in kept]) for name in (kept[0] if kept else ())}


class Rounds:
    """Chains that advance together, a short round at a time, so that they are always of one length."""

    def __init__(self, chains: list[Chain], executor: Any) -> None:
        self.chains, self._executor = chains, executor
        self._parts: list[list[dict[str, np.ndarray]]] = []  # by round, then by chain

    def run(self, total: int) -> None:
        seconds = _ROUND_SECONDS if self._executor is None else _REMOTE_ROUND_SECONDS
        done, count, n_warmup = 0, self.chains[0].n_warmup // 3 + 1, self.chains[0].n_warmup
        with Progress(total, self.chains[0].method, "draw") as progress:
            while done < total:
                began, end = time.perf_counter(), min(done + count, total if done > n_warmup else n_warmup + 1)
                results = _each(functools.partial(_advance_to, end), self.chains, self._executor)
                self.chains = [chain for chain, _ in results]
                if end > n_warmup:
                    self._parts.append([part for _, part in results])
                progress.advance(end - done)
                pace = (end - done) / (time.perf_counter() - began + 1e-6)
                done, count = end, max(1, min(4 * (end - done), int(pace * seconds)))

    def gathered(self) -> dict[str, np.ndarray]:
        """Each `(chains, draws, ...)`."""
        parts = self._parts
        names = parts[0][0] if parts else ()
        return {name: np.concatenate([[one[name] for one in part] for part in parts], axis=1) for name in names}

    def central_point(self) -> np.ndarray:
        """The draw that is nearest to the medians."""
        points = np.concatenate([one["point"] for part in self._parts for one in part])
        return points[np.argmin((abs(points - np.median(points, 0)) / (points.std(0) + 1e-300)).sum(1))]  # type: ignore[no-any-return]


def _each(function: Any, chains: list[Chain], executor: Any) -> list[Any]:
    try:
        return run_jobs(function, chains, executor, label="sampling", unit="chain")  # type: ignore[no-any-return]
    except BatchError as error:
        failure = next(iter(error.errors.values()))
    raise failure  # the chains share one model, so one's own error says all


def _posterior(rounds: Rounds, n_draws: int, noise: float, path_shape: tuple[int, int]) -> Posterior:
    chains, first, found = rounds.chains, rounds.chains[0], rounds.gathered()
    if not found:
        empty = np.empty((len(chains), 0))
        found = dict.fromkeys(first.statistics, empty) | {"point": np.empty((*empty.shape, len(first.start)))}
        found |= {"path": np.empty((*empty.shape, *path_shape))} if first.keep_paths else {}
    points, notes = found.pop("point"), []
    if (n_kept := points.shape[1]) < n_draws:
        when = f"after {n_kept:,} of {n_draws:,} draws" if n_kept else "during the warm-up, before any draw"
        notes.append((f"The chains were interrupted {when}.", SMCWarning))
    if n_kept and (failed := [chain.likelihood for chain in chains if chain.likelihood.n_failures]):
        note = (f"The model failed at {sum(one.n_failures for one in failed):,} proposals, which were refused, so the"
                f" prior is in effect cut off there. One was {failed[0].failure}.")  # fmt: skip
        notes.append((note, SMCWarning))
    if n_kept and (advice := first.advice(noise)):
        notes.append((advice, DegeneracyWarning))
    paths, modes, samples = found.pop("path", None), found.pop("modes", None), first.prior.space.named(points)
    posterior = Posterior(samples, stats=found, paths=paths, modes=modes, noise=noise, interrupted=n_kept < n_draws,
                          notes=[note for note, _ in notes])  # fmt: skip
    if not posterior.interrupted and (doubts := posterior.problems()[len(notes) :]):
        if remedy := first.remedy(points):
            posterior._notes = [*posterior._notes, remedy]
            doubts.append(remedy)
        notes.append((" ".join(doubts), ConvergenceWarning))
    for note, category in notes:
        warnings.warn(note, category, stacklevel=4)
    return posterior
