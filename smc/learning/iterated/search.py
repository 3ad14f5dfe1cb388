"""One search of IF2: passes of the swarm's filter, each starting from the swarm that the last one left.

A pass multiplies the swarm's density by the likelihood, and the steps keep it from shrinking to a point too soon. As
they cool, the swarm closes in on the maximum (Ionides, Nguyen, Atchade, Stoev and King, 2015, theorem 2).
"""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from smc import resampling
from smc.batch import Executor
from smc.errors import ImpossibleObservationError, ModelError
from smc.learning.driving import driver_on
from smc.learning.iterated.probe import Probe
from smc.learning.iterated.schedule import Schedule
from smc.learning.iterated.swarm import Swarm
from smc.learning.iterated.varying import Varying
from smc.learning.likelihood import Likelihood, new_seed
from smc.mcmc.driver import Draws, Driver, Sampler


@dataclass
class SwarmSearch(Sampler):
    """From the free point `start`. The component `held` keeps its value, as along a profile."""

    likelihood: Likelihood
    varying: Varying
    schedule: Schedule
    start: np.ndarray
    rng: np.random.Generator
    held: int | None = None
    n_warmup: int = 0

    def __post_init__(self) -> None:
        self.n_runs, self._mean = 0, self.start
        self._free = np.repeat(self.start[:, None], self.likelihood.pf.n_particles, axis=1)
        self._watched: list[tuple[np.ndarray, np.ndarray]] = []  # the means and covariances of some swarms
        self._settled: np.ndarray | None = None
        self._swarm: Swarm | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_swarm": None}

    def step(self, warming: bool) -> Draws:
        """A pass that leaves no particle any weight changes nothing, and has the log-likelihood -inf."""
        if self.n_done in self.schedule.measures_at and self._watched:
            self._settle()
        before, along = (self._unless_held(steps) for steps in self.schedule.steps(self.n_done, self._settled))
        free = self._free + before @ self.rng.standard_normal(self._free.shape)
        self._swarm = self._swarm or Swarm(self.likelihood.pf, self.varying, free.shape[1])
        self.n_runs, height = self.n_runs + 1, -math.inf
        with contextlib.suppress(ImpossibleObservationError, ModelError):
            free, weights = self._swarm.run(self.likelihood.rows, free, along, new_seed(self.rng))
            self._free = free[:, resampling.systematic(weights, self.rng)]
            self._mean, height = self.start + (free - self.start[:, None]) @ weights, self._swarm.core.log_likelihood
        if self.schedule.watches_from <= self.n_done < max(self.schedule.measures_at, default=0):
            self._watched.append((self._mean, np.atleast_2d(np.cov(self._free, bias=True))))
        return {"free": self._mean[None], "log_likelihood": np.array([height])}

    def _settle(self) -> None:
        """Leave any plateau, and choose the steps from here on."""
        probe = Probe(self._log_likelihood, self._mean)
        for axis in np.flatnonzero(self.likelihood.space.bounded).tolist():
            if axis != self.held:
                probe.leap(axis)
        self._free, self._mean = self._free + (probe.free - self._mean)[:, None], probe.free
        means, covs = zip(*self._watched, strict=True)
        cov = np.mean(covs, axis=0) + np.cov(np.transpose(means), bias=True)
        self._settled, self._watched = self.schedule.settle(probe, cov, self.held), []

    def _unless_held(self, steps: np.ndarray) -> np.ndarray:
        return np.where(np.arange(len(steps))[:, None] == self.held, 0.0, steps)

    def _log_likelihood(self, free: np.ndarray) -> float:
        self.n_runs += 1
        return self.likelihood(self.likelihood.space.support.from_line(free), new_seed(self.rng))


@dataclass(frozen=True)
class Searched:
    """What searches found: the swarms' means `(searches, passes + 1, d)` from the starts on, their passes'
    log-likelihoods `(searches, passes)`, and each one's estimate `(searches, d)`. All points are free."""

    means: np.ndarray
    log_likelihoods: np.ndarray
    ends: np.ndarray
    n_runs: int
    interrupted: bool


def run_alone(search: SwarmSearch) -> np.ndarray:
    """A search's estimate, made on this thread."""
    means = Driver([search], "iterated filtering", unit="pass").run(search.schedule.length)["free"][0]
    return search.start + (means[search.schedule.averages_from :] - search.start).mean(axis=0)


def run_searches(searches: list[SwarmSearch], executor: Executor, unit: str) -> Searched:
    """Ctrl-C gives the passes that all have made."""
    schedule, starts = searches[0].schedule, np.array([search.start for search in searches])[:, None]
    driver = driver_on(executor, searches, "iterated filtering", unit, "pass")
    with contextlib.suppress(KeyboardInterrupt):
        driver.run(schedule.length)
    draws = driver.draws() or {"free": starts[:, :0], "log_likelihood": starts[:, :0, 0]}
    means, n_passes = np.concatenate([starts, draws["free"]], axis=1), draws["free"].shape[1]
    ends = starts[:, 0] + (means[:, min(schedule.averages_from + 1, n_passes) :] - starts).mean(axis=1)
    n_runs = sum(search.n_runs for search in driver.samplers)
    return Searched(means, draws["log_likelihood"], ends, n_runs, n_passes < schedule.length)
