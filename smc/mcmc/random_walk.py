"""The Metropolis-Hastings step of chains that run in NumPy, and the adaptive random walk that is built on it.

Everything here moves n chains, or particles, at once.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from smc.mcmc.accept import accepts
from smc.mcmc.tuning import Tuner

Block = slice | list[int]  # some of a point's components


@dataclass
class ChainState:
    """`points` `(n, d)` with their `log_densities` `(n,)`, and any `extras` `(n,)` that were found along with those.

    The current point is never evaluated again. So the density may be an unbiased estimate, and the chain is still
    exact (Andrieu and Roberts, 2009).
    """

    points: np.ndarray
    log_densities: np.ndarray
    extras: dict[str, np.ndarray] = field(default_factory=dict)


Evaluate = Callable[[np.ndarray], ChainState]  # the target, at points `(n, d)`


def metropolis_hastings(
    state: ChainState, proposed: ChainState, rng: np.random.Generator, log_correction: np.ndarray | float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """Move `state` to `proposed` where that is accepted. Gives where it was, and the log acceptance ratios.

    `log_correction` is log q(x | x') - log q(x' | x), which is 0 for a symmetric proposal.
    """
    log_ratios = proposed.log_densities - state.log_densities + log_correction
    accepted = accepts(log_ratios, rng.random(len(log_ratios)))
    np.copyto(state.points, proposed.points, where=accepted[:, None])
    np.copyto(state.log_densities, proposed.log_densities, where=accepted)
    for name, values in state.extras.items():
        np.copyto(values, proposed.extras[name], where=accepted)
    return accepted, log_ratios


def random_walk_step(
    state: ChainState, evaluate: Evaluate, jumps: np.ndarray, rng: np.random.Generator, block: Block = slice(None)
) -> tuple[np.ndarray, np.ndarray]:
    """Metropolis et al. (1953): propose x' = x + jump in the components `block`, where -jump is as likely as jump."""
    points = state.points.copy()
    points[:, block] += jumps
    return metropolis_hastings(state, evaluate(points), rng)


class RandomWalk(Tuner):
    """A normal random walk that learns its jumps during its first `n_warmup` steps, and is fixed from then on.

    It moves the d components `block`, whose standard deviations `spread` `(d,)` guesses. It aims for the acceptance
    rate 0.234 + 0.206 / d, from a size of 2.38 / sqrt(d) (Roberts, Gelman and Gilks, 1997). It first moves one
    component at a time, for at most the share `scouting` of the warm-up, which finds scales many orders apart.

    `noise` is the standard deviation of the log density's estimate, if it is one. Noise lowers the best acceptance
    rate (Sherlock, Thiery, Roberts and Rosenthal, 2015); shorter jumps cannot win that back, so they have a floor.
    A `conditional` target is far narrower than the spread of the draws, so only the acceptance rate is learnt from.
    """

    def __init__(self, spread: np.ndarray, n_chains: int, n_warmup: int, block: Block = slice(None), *,
                 noise: float = 0.0, scouting: float = 0.25, conditional: bool = False) -> None:  # fmt: skip
        d = len(spread)
        noise = min(noise, 3.0)
        rate = (0.234 + 0.206 / d) / 0.234 * math.erfc(math.sqrt((2.38**2 + 2 * noise**2) / 8))
        super().__init__(spread, n_chains, n_warmup, acceptance=rate, ideal=2.38 / math.sqrt(d), cost=d)
        self._block = block
        self._conditional = conditional
        self._least = 0.7 * self._ideal if noise else 0.0
        self._scouting = min(40 * d, int(scouting * n_warmup))
        self._tolerated = -(2 + noise + noise**2)  # a fall in the log density that noise alone can seldom explain

    def jumps(self, normals: np.ndarray) -> np.ndarray:
        """Each chain's next jump, from standard normal draws `(chains, d)`; or many jumps of a single chain."""
        if self._seen < self._scouting:
            return 4.0 * normals * self.factor[self._seen % len(self.factor)]
        return self.size[:, None] * normals.dot(self.factor.T)

    def step(self, state: ChainState, evaluate: Evaluate, rng: np.random.Generator) -> np.ndarray:
        """Propose once for each chain. Gives which of them moved, `(chains,)`."""
        jumps = self.jumps(rng.standard_normal((len(self.size), len(self.factor))))
        accepted, log_ratios = random_walk_step(state, evaluate, jumps, rng, self._block)
        self.learn(0.0 if self._conditional else state.points[:, self._block], log_ratios)
        return accepted

    def _adjust(self, log_ratios: np.ndarray) -> None:
        if self._seen > self._scouting:
            return super()._adjust(log_ratios)
        turn, k = divmod(self._seen - 1, len(self.factor))
        self.factor[k, k] *= math.exp((np.mean(log_ratios > self._tolerated) - 0.45) * 3 / math.sqrt(1 + turn / 2))
        self._shaped = self._seen
