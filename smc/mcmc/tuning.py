"""Learns, during warm-up, the shape and the size of a sampler's steps."""

from __future__ import annotations

import math

import numpy as np

from smc.arguments import require_memory
from smc.mcmc.accept import acceptance_probability

_SHORTEST_WINDOW = 20
_SHAPING_SHARE = 0.8  # of the warm-up; the rest fits the size to the final shape


class Tuner:
    """Chain k steps by `size[k] * factor @ noise`, where `factor @ factor.T` estimates the target's covariance.

    The covariance comes from the later half of the draws so far (Haario, Saksman and Tamminen, 2001), so that the
    way in from the start is forgotten; the sizes are steered to an acceptance rate (Andrieu and Thoms, 2008). Nothing
    changes after `n_warmup` calls of `learn`, so the draws that are kept come from one fixed Markov kernel.

    `ideal` is the size that suits a normal target, on which an independent draw costs about `cost` moves.
    """

    def __init__(self, spread: np.ndarray, n_chains: int, n_warmup: int, *, acceptance: float, ideal: float,
                 cost: float, dense: bool = True) -> None:  # fmt: skip
        self.factor, self.size = np.diag(spread), np.full(n_chains, ideal)
        self.acceptance, self.n_warmup = acceptance, n_warmup
        self._ideal, self._cost, self._dense, self._least = ideal, cost, dense, 0.0
        require_memory(8 * n_warmup * n_chains * len(spread), "The warm-up", "lower n_warmup or n_chains")
        self._history = np.empty((n_warmup, n_chains, len(spread)))
        self._seen = self._shaped = 0

    @property
    def warming(self) -> bool:
        return self._seen < self.n_warmup

    def learn(self, points: np.ndarray, log_ratios: np.ndarray | float) -> None:
        """Take in the chains' points `(chains, d)` after a step, and the logs of its acceptance ratios."""
        if self.warming:
            self._history[self._seen] = points
            self._seen += 1
            self._adjust(log_ratios)

    def _adjust(self, log_ratios: np.ndarray | float) -> None:
        since, miss = self._seen - self._shaped, acceptance_probability(log_ratios) - self.acceptance
        self.size = np.maximum(self.size * np.exp(miss * 1.5 * (since + 2) ** -0.7), self._least)
        if since >= max(_SHORTEST_WINDOW, self._shaped // 5) and self._seen <= _SHAPING_SHARE * self.n_warmup:
            self._shaped = self._seen
            self._reshape(self._history[self._seen // 2 : self._seen])

    def _reshape(self, window: np.ndarray) -> None:
        d = window.shape[-1]
        centred = (window - window.mean(axis=0)).reshape(-1, d)
        # A few moves span only some directions, so the covariance that the present steps imply keeps a say.
        draws = np.diff(window, axis=0).any(axis=-1).sum() / self._cost
        trust = draws / (draws + 2 * d)
        implied = self.factor * (np.median(self.size) / self._ideal)
        cov = trust * (centred.T @ centred) / len(centred) + (1 - trust) * implied @ implied.T
        variances = np.diag(np.diag(cov))
        if np.isfinite(cov).all() and np.diag(cov).all():
            self.factor = np.linalg.cholesky(cov + 1e-10 * variances if self._dense else variances)
            self.size = np.full_like(self.size, self._ideal)


class WalkTuner(Tuner):
    """For a random walk. It begins with one component at a time, which finds scales that differ by many orders.

    That takes at most the share `scouting` of the warm-up.
    `noise` is the standard deviation of the log density's estimate, if it is one. Noise lowers the best acceptance
    rate (Sherlock, Thiery, Roberts and Rosenthal, 2015); shorter steps cannot win that back, so they have a floor.
    """

    def __init__(
        self, spread: np.ndarray, n_chains: int, n_warmup: int, noise: float = 0.0, scouting: float = 0.25
    ) -> None:
        d, noise = len(spread), min(noise, 3.0)
        rate = (0.234 + 0.206 / d) / 0.234 * math.erfc(math.sqrt((2.38**2 + 2 * noise**2) / 8))
        super().__init__(spread, n_chains, n_warmup, acceptance=rate, ideal=2.38 / math.sqrt(d), cost=d)
        self._least = 0.7 * self._ideal if noise else 0.0
        self._scouting = min(40 * d, int(scouting * n_warmup))
        self._tolerated = -(2 + noise + noise**2)  # a fall in the log density that noise alone can seldom explain

    def steps(self, normals: np.ndarray) -> np.ndarray:
        """The next displacements, `(chains, d)`, from standard normals of that shape."""
        if self._seen < self._scouting:
            return 4.0 * normals * self.factor[self._seen % len(self.factor)]
        return self.size[:, None] * (normals @ self.factor.T)

    def _adjust(self, log_ratios: np.ndarray | float) -> None:
        if self._seen > self._scouting:
            return super()._adjust(log_ratios)
        turn, k = divmod(self._seen - 1, len(self.factor))
        self.factor[k, k] *= math.exp((np.mean(log_ratios > self._tolerated) - 0.45) * 3 / math.sqrt(1 + turn / 2))
        self._shaped = self._seen
