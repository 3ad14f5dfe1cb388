"""What PMMH and particle Gibbs share: where their chains start, running them on any executor, and the result."""

from __future__ import annotations

import math
import warnings
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from smc import arguments
from smc.batch import Executor
from smc.errors import ArgumentError, ConvergenceWarning, DegeneracyWarning, SMCWarning, spell
from smc.filters.base import Filter
from smc.filters.core import past_row
from smc.learning.driving import driver_on
from smc.learning.free_prior import FreePrior
from smc.learning.likelihood import Likelihood, key_of, new_seed, noise_of
from smc.learning.optimise import Climb, Objective
from smc.learning.results import Posterior
from smc.learning.space import Prior
from smc.mcmc.driver import Draws, Sampler
from smc.timeline import Rows

_TRIES = 20
_LOST = 2.0  # noise at which a climb may have lost its way, so that another is made from a draw of the prior


@dataclass
class ParameterChain(Sampler):
    """One chain over a model's parameters. It moves on free points: a logarithm or a logit of the prior's support.

    The first third of the warm-up climbs toward the mode, which a random walk on a noisy density does very slowly.
    That also finds `spread`, the posterior's rough standard deviations, and the `noise` of the log-likelihood.
    """

    method: ClassVar[str]
    statistics: ClassVar[tuple[str, ...]]  # what a draw holds besides its "point", and perhaps a "path" and "modes"

    likelihood: Likelihood
    prior: Prior
    start: np.ndarray
    rng: np.random.Generator
    n_warmup: int
    keep_paths: bool
    noise: float = math.nan

    def __post_init__(self) -> None:
        self.free_prior = FreePrior(self.prior)

    @abstractmethod
    def begin(self, starts: Iterator[np.ndarray], n_warmup: int) -> None:
        """Stand at the first possible one of `starts`, which are free points `(1, d)`."""

    @abstractmethod
    def iterate(self, keep_path: bool) -> Draws:
        """One iteration of the algorithm."""

    def check(self) -> None:
        """Refuse a model that does not suit the method. It is asked of one chain, before any begins."""

    def advice(self, noise: float) -> str | None:
        """What to do if one run's log-likelihood has a standard deviation too large for this method."""
        return None

    def remedy(self, points: np.ndarray) -> str | None:
        """Why these draws, `(chains, draws, d)`, mix badly, if the method is the cause."""
        return None

    def step(self, warming: bool) -> Draws:
        if self.n_done == self.n_warmup:
            self.likelihood.n_failures = 0  # the warm-up tries wild values on purpose
        return self.iterate(self.keep_paths and not warming)

    def prepare(self) -> int:
        space = self.prior.space

        def log_density(free: np.ndarray) -> float:
            return self.free_prior.log_posterior(free, lambda point: self.likelihood(point, new_seed(self.rng)))

        def climbed(start: np.ndarray) -> tuple[Climb, list[float], int]:
            objective = Objective(log_density, self.n_warmup // 3)
            (climb := Climb(objective, start, space.bounded, self.rng)).run()
            return climb, Objective(log_density, 10).repeated(climb.point, 10), objective.count

        climb, heights, count = climbed(space.support.to_line(self.start))
        if count and noise_of(heights) > _LOST:
            draws = [space.support.to_line(self.prior.sample(self.rng)) for _ in range(_TRIES)]
            other, other_heights, _ = climbed(max(draws, key=log_density))
            if np.median(other_heights) > np.median(heights):
                climb, heights = other, other_heights
        self.spread, self.noise = climb.widths, noise_of(heights)

        def starts() -> Iterator[np.ndarray]:
            # Apart from one another, so that R-hat can tell whether the chains have met.
            for _ in range(_TRIES if count else 0):
                yield climb.point + self.spread * self.rng.standard_normal((1, len(space)))
            yield from [space.support.to_line(self.start[None])] * (10 * _TRIES)
            place = f"The start ({space.describe(self.start)})"
            raise ArgumentError(f"{place} has zero density in nearly every run; start elsewhere, or add particles.")

        self.begin(starts(), self.n_warmup - count)
        return count


def sample(kind: type[ParameterChain], pf: Filter, rows: Rows, prior: Prior, *, n_draws: int, n_chains: int,
           n_warmup: int | None, keep_paths: bool, executor: Executor, seed: Any) -> Posterior:  # fmt: skip
    """Run chains of this kind, and warn of whatever makes their draws doubtful."""
    n_draws, n_chains = arguments.whole(n_draws, "n_draws"), arguments.whole(n_chains, "n_chains")
    d = len(prior.space)
    usual = min(max(1000, 250 * d), max(n_draws, 200))
    n_warmup = usual if n_warmup is None else arguments.whole(n_warmup, "n_warmup", 0)
    key = key_of(pf, seed)
    rng = np.random.default_rng(arguments.key_from(key, 0))
    likelihood = Likelihood(pf, rows, prior.space)
    start = _checked_start(likelihood, prior, rng)
    size = likelihood.filter_at(start, 0).internals.start(past_row(rows, 0)).layout.size
    each_chain = 20_000 + 16 * n_draws * (d + 4 + keep_paths * len(rows) * (size + 1)) + 8 * n_warmup * d
    mend = "ask for fewer, or leave keep_paths off" if keep_paths else "ask for fewer"
    arguments.require_memory(n_chains * each_chain, f"{n_chains:,} chains of {n_draws:,} draws", mend)

    rngs = [np.random.default_rng(arguments.key_from(key, 1, k)) for k in range(n_chains)]
    # A lone chain takes over the filter that checked the start, which spares it a trace of the model.
    chains = [
        kind(likelihood.another() if n_chains > 1 else likelihood, prior, start, r, n_warmup, keep_paths) for r in rngs
    ]
    chains[0].check()
    driver = driver_on(executor, chains, kind.method)
    try:
        points = driver.run(n_draws)["point"].reshape(-1, d)
        central = points[np.argmin((abs(points - np.median(points, 0)) / (points.std(0) + 1e-300)).sum(1))]
        noise = noise_of(Objective(lambda point: likelihood(point, new_seed(rng)), 30).repeated(central, 30))
    except KeyboardInterrupt:
        noise = float(np.mean([chain.noise for chain in driver.samplers]))
    shapes = dict.fromkeys(kind.statistics, ()) | {"point": (d,)} | ({"path": (len(rows), size)} if keep_paths else {})
    draws = driver.draws() or {name: np.empty((n_chains, 0, *shape)) for name, shape in shapes.items()}
    return _posterior(driver.samplers, draws, n_draws, noise)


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


def _posterior(chains: list[ParameterChain], draws: Draws, n_draws: int, noise: float) -> Posterior:
    points = draws.pop("point")
    n_kept = points.shape[1]
    notes: dict[str, type[Warning]] = {}
    if n_kept < n_draws:
        when = f"after {n_kept:,} of {n_draws:,} draws" if n_kept else "during the warm-up, before any draw"
        notes[f"The chains were interrupted {when}."] = SMCWarning
    if n_kept and (failed := [chain.likelihood for chain in chains if chain.likelihood.n_failures]):
        note = (f"The model failed at {sum(one.n_failures for one in failed):,} proposals, which were refused, so the"
                f" prior is in effect cut off there. One was {failed[0].failure}.")  # fmt: skip
        notes[note] = SMCWarning
    if n_kept and (advice := chains[0].advice(noise)):
        notes[advice] = DegeneracyWarning
    paths, modes = draws.pop("path", None), draws.pop("modes", None)
    posterior = Posterior(chains[0].prior.space.named(points), stats=draws, paths=paths, modes=modes, noise=noise,
                          interrupted=n_kept < n_draws, notes=list(notes))  # fmt: skip
    if not posterior.interrupted and (doubts := posterior.problems()[len(notes) :]):
        if remedy := chains[0].remedy(points):
            posterior._notes.append(remedy)
            doubts.append(remedy)
        notes[" ".join(doubts)] = ConvergenceWarning
    for note, category in notes.items():
        warnings.warn(note, category, stacklevel=4)
    return posterior
