"""PMMH: particle marginal Metropolis-Hastings."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from smc.batch import Executor
from smc.distributions import Distribution
from smc.filters.base import Filter, checked_filter
from smc.learning.likelihood import new_seed, read_record, require_unbiased
from smc.learning.particle_mcmc import ParameterChain, sample
from smc.learning.results import Posterior
from smc.learning.space import Build, Prior
from smc.mcmc.accept import accepts
from smc.mcmc.driver import Draws
from smc.mcmc.random_walk import RandomWalk
from smc.smoothing.passes import draw_path

# Of the log-likelihood's estimate. From 1 to 1.7 is the best use of time (Doucet, Pitt, Deligiannidis and Kohn, 2015).
_GOOD_NOISE, _TOO_NOISY = 1.2, 2.0
_DRAWN_AHEAD = 256  # iterations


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
    require_unbiased(pf, "pmmh")
    return sample(PMMH, pf, read_record(y, times, u, sensors), Prior(prior, pf.model, build, start),
                  n_draws=n_draws, n_chains=n_chains, n_warmup=n_warmup, keep_paths=keep_paths, executor=executor,
                  seed=seed)  # fmt: skip


class _Estimate(NamedTuple):
    """A run of the filter. `log_density` is that of the `free` point, which stands for `theta`."""

    free: np.ndarray
    theta: np.ndarray
    seed: int
    log_prior: float
    log_likelihood: float
    log_density: float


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
        for free in starts:
            if (first := self.estimate(free[0], new_seed(self.rng))).log_density > -math.inf:
                break
        self._stand_at(first)
        noise = min(self.noise, _GOOD_NOISE)  # more may belong to where the climb ended, and would lengthen the steps
        self.walk = RandomWalk(self.spread, 1, n_warmup, noise=noise)
        self._randoms: list[tuple[np.ndarray, float, int]] = []

    def estimate(self, free: np.ndarray, seed: int) -> _Estimate:
        """Step 2, at a free point `(d,)`. Outside the prior's support no model is built."""
        theta, log_prior, log_jacobian = self.free_prior(free)
        log_likelihood = self.likelihood(theta, seed) if log_prior > -math.inf else -math.inf
        return _Estimate(free, theta, seed, log_prior, log_likelihood, log_prior + log_likelihood + log_jacobian)

    def iterate(self, keep_path: bool) -> Draws:
        """A short run takes a tenth of a millisecond, so this works on floats, with random numbers drawn ahead."""
        self._randoms = self._randoms or self._drawn_ahead()
        jump, uniform, seed = self._randoms.pop()
        if warming := self.n_done < self.n_warmup:
            jump = self.walk.jumps(jump)[0]
        proposed = self.estimate(self.state.free + jump, seed)  # steps 1 and 2
        log_ratio = proposed.log_density - self.state.log_density
        if accepted := accepts(log_ratio, uniform):  # step 3
            self._stand_at(proposed)
        if warming:
            self.walk.learn(self.state.free, np.array([log_ratio]))
        if keep_path and "path" not in self._draw:
            # Repeating the accepted run with its history spares all the refused ones from keeping theirs.
            pf = self.likelihood.filter_at(self.state.theta, self.state.seed)
            states, modes = draw_path(pf.internals, self.likelihood.rows)
            self._draw |= {"path": states[None]} | ({} if modes is None else {"modes": modes[None]})
        self._draw["accepted"][0] = accepted
        return self._draw

    def _drawn_ahead(self) -> list[tuple[np.ndarray, float, int]]:
        """Some iterations' jumps, uniform draws and seeds. While the walk still learns, the jumps are only normals."""
        warming = self.n_done < self.n_warmup
        count = min(self.n_warmup - self.n_done, _DRAWN_AHEAD) if warming else _DRAWN_AHEAD
        normals = self.rng.standard_normal((count, len(self.spread)))
        uniforms, seeds = self.rng.random(count).tolist(), self.rng.integers(2**63, size=count).tolist()
        return list(zip(normals[:, None] if warming else self.walk.jumps(normals), uniforms, seeds, strict=True))

    def _stand_at(self, state: _Estimate) -> None:
        self.state = state
        self._draw = {
            "point": state.theta[None],
            "accepted": np.empty(1, bool),
            "lp": np.array([state.log_prior + state.log_likelihood]),
            "log_likelihood": np.array([state.log_likelihood]),
        }

    def advice(self, noise: float) -> str | None:
        if not noise > _TOO_NOISY:
            return None
        n = self.likelihood.pf.n_particles
        return (f"With {n:,} particles the log-likelihood's standard deviation is {noise:.1f}, so the chains stick; use"
                f" more particles, about {float(f'{n * (noise / _GOOD_NOISE) ** 2:.2g}'):,.0f}.")  # fmt: skip
