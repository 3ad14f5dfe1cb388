"""Particle marginal Metropolis-Hastings."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from smc.distributions import Distribution
from smc.errors import UnsupportedError
from smc.filters.base import Filter, checked_filter
from smc.learning.chain import Chain, Kept, sample
from smc.learning.likelihood import new_seed, read_record
from smc.learning.posterior import Posterior
from smc.learning.space import Build, Prior
from smc.mcmc.random_walk import RandomWalk

# Of the log-likelihood's estimate. From 1 to 1.7 is the best use of time (Doucet, Pitt, Deligiannidis and Kohn, 2015).
_GOOD_NOISE, _TOO_NOISY = 1.2, 2.0


def pmmh(pf: Filter, y: Any, *, prior: Mapping[str, Distribution], n_draws: int = 2000, n_chains: int = 4,
         n_warmup: int | None = None, build: Build | None = None, start: Mapping[str, Any] | None = None,
         keep_paths: bool = False, times: Any = None, u: Any = None, sensors: Any = None, executor: Any = None,
         seed: Any = None) -> Posterior:  # fmt: skip
    """The posterior of the parameters, by particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein, 2010).

    `prior` maps names to distributions. They are fields of the filter's model or, with `build`, the arguments of that
    function, which returns a model. Each chain keeps `n_draws` after `n_warmup` iterations, in which it leaves `start`
    (by default the model's values) and learns its steps. The result is exact for any number of particles; too few
    make the chains stick. Chains run on threads, or on `executor`. Ctrl-C gives the draws so far.
    """
    pf = checked_filter(pf, "pmmh")
    if bias := pf.internals.bias:
        raise UnsupportedError(
            f"pmmh needs an unbiased estimate of the likelihood, and this filter's is biased: {bias.rstrip('.')}."
            " Give it a filter without that."
        )
    return sample(MarginalChain, pf, read_record(y, times, u, sensors), Prior(prior, pf.model, build, start),
                  n_draws=n_draws, n_chains=n_chains, n_warmup=n_warmup, keep_paths=keep_paths, executor=executor,
                  seed=seed)  # fmt: skip


class MarginalChain(Chain):
    """A random walk on the filter's estimate of the likelihood. A draw carries the seed of the run that gave it."""

    method = "pmmh"
    statistics = ("accepted", "lp", "log_likelihood")

    def begin(self, starts: Iterator[np.ndarray], spread: np.ndarray, n_warmup: int) -> None:
        self._path: tuple[int, Kept] = (-1, {})
        for start in starts:
            self._first: tuple[float, Any] | None = None
            self._first = self._evaluate(self.support.from_line(self.support.to_line(start)))
            if self._first[0] > -math.inf:
                break
        noise = min(self.noise, _GOOD_NOISE)  # more may belong to where the climb ended, and would lengthen the steps
        self._walk = RandomWalk(self._evaluate, start, self.rng, n_warmup=n_warmup, support=self.support,
                                spread=spread, noise=noise)  # fmt: skip
        self._first = None

    def _evaluate(self, point: np.ndarray) -> tuple[float, Any]:
        if self._first is not None:  # the walk asks again about its start, which another run might find impossible
            return self._first
        if (log_prior := self.prior.log_density(point)) == -math.inf:
            return log_prior, None
        log_likelihood = self.likelihood(point, seed := new_seed(self.rng))
        return log_prior + log_likelihood, (seed, log_likelihood)

    def step(self, keep: bool) -> Kept:
        point, log_density, (seed, log_likelihood), accepted = self._walk.step()
        self._walk.draws.clear()
        draw = {"point": point, "accepted": accepted, "lp": log_density, "log_likelihood": log_likelihood}
        return draw | self._path_of(point, seed) if keep and self.keep_paths else draw

    def _path_of(self, point: np.ndarray, seed: int) -> Kept:
        """Repeats the accepted run with its history kept, which spares all the refused ones from keeping theirs."""
        if self._path[0] != seed:
            from smc.smoothing.api import draw_path

            states, modes = draw_path(self.likelihood.filter_at(point, seed), self.likelihood.rows)
            self._path = seed, {"path": states} | ({} if modes is None else {"modes": modes})
        return self._path[1]

    def advice(self, noise: float) -> str | None:
        if not noise > _TOO_NOISY:
            return None
        n = self.likelihood.pf.n_particles
        return (f"With {n:,} particles the log-likelihood's standard deviation is {noise:.1f}, so the chains stick; use"
                f" more particles, about {float(f'{n * (noise / _GOOD_NOISE) ** 2:.2g}'):,.0f}.")  # fmt: skip
