"""PMMH: particle marginal Metropolis-Hastings."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from smc.batch import Executor
from smc.distributions import Distribution
from smc.errors import UnsupportedError
from smc.filters.base import Filter, checked_filter
from smc.learning.likelihood import new_seed, read_record
from smc.learning.particle_mcmc import ParameterChain, sample
from smc.learning.results import Posterior
from smc.learning.space import Build, Prior
from smc.mcmc.driver import Draws
from smc.mcmc.random_walk import ChainState, RandomWalk
from smc.smoothing.passes import draw_path

# Of the log-likelihood's estimate. From 1 to 1.7 is the best use of time (Doucet, Pitt, Deligiannidis and Kohn, 2015).
_GOOD_NOISE, _TOO_NOISY = 1.2, 2.0


def pmmh(pf: Filter, y: Any, *, prior: Mapping[str, Distribution], n_draws: int = 2000, n_chains: int = 4,
         n_warmup: int | None = None, build: Build | None = None, start: Mapping[str, Any] | None = None,
         keep_paths: bool = False, times: Any = None, u: Any = None, sensors: Any = None, executor: Executor = None,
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
    return sample(PMMH, pf, read_record(y, times, u, sensors), Prior(prior, pf.model, build, start),
                  n_draws=n_draws, n_chains=n_chains, n_warmup=n_warmup, keep_paths=keep_paths, executor=executor,
                  seed=seed)  # fmt: skip


class PMMH(ParameterChain):
    """Andrieu, Doucet and Holenstein (2010), section 2.4.2. At theta, with an estimate L of p(y | theta):

        1. propose theta' by a random walk;
        2. run the filter at theta', for an unbiased estimate L' of p(y | theta');
        3. move to (theta', L') with probability min(1, L' p(theta') / (L p(theta))).

    L is kept until a move is accepted, which is what makes the chain exact. The walk is on free points, so the prior
    p(theta) takes a Jacobian.
    """

    method = "pmmh"
    statistics = ("accepted", "lp", "log_likelihood")

    def begin(self, starts: Iterator[np.ndarray], n_warmup: int) -> None:
        self.state = next(state for state in map(self.estimate, starts) if state.log_densities[0] > -math.inf)
        noise = min(self.noise, _GOOD_NOISE)  # more may belong to where the climb ended, and would lengthen the steps
        self.walk = RandomWalk(self.spread, 1, n_warmup, noise=noise)
        self._path: Draws = {}

    def estimate(self, free: np.ndarray) -> ChainState:
        """Step 2, at a free point `(1, d)`. Outside the prior's support no model is built."""
        support = self.prior.space.support
        theta = support.from_line(free[0])
        log_prior = self.prior.log_density(theta)
        seed, log_likelihood = 0, -math.inf
        if log_prior > -math.inf:
            seed = new_seed(self.rng)
            log_likelihood = self.likelihood(theta, seed)
        found = {"lp": log_prior + log_likelihood, "log_likelihood": log_likelihood, "seed": seed}
        extras = {name: np.array([value]) for name, value in found.items()}
        return ChainState(free, extras["lp"] + support.log_jacobian(free), extras)

    def iterate(self, keep_path: bool) -> Draws:
        accepted = self.walk.step(self.state, self.estimate, self.rng)  # steps 1 to 3
        theta = self.prior.space.support.from_line(self.state.points)
        draw = {"point": theta, "accepted": accepted, **self.state.extras}
        seed = draw.pop("seed").item()
        if keep_path and (accepted[0] or not self._path):
            # Repeating the accepted run with its history spares all the refused ones from keeping theirs.
            states, modes = draw_path(self.likelihood.filter_at(theta[0], seed).internals, self.likelihood.rows)
            self._path = {"path": states[None]} | ({} if modes is None else {"modes": modes[None]})
        return draw | self._path

    def advice(self, noise: float) -> str | None:
        if not noise > _TOO_NOISY:
            return None
        n = self.likelihood.pf.n_particles
        return (f"With {n:,} particles the log-likelihood's standard deviation is {noise:.1f}, so the chains stick; use"
                f" more particles, about {float(f'{n * (noise / _GOOD_NOISE) ** 2:.2g}'):,.0f}.")  # fmt: skip
