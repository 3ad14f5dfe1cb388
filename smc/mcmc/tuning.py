"""Learns, during warm-up, the shape and the size of a sampler's steps."""

from __future__ import annotations

import numpy as np

from smc.arguments import require_memory
from smc.mcmc.accept import acceptance_probability

_SHORTEST_WINDOW = 20
_SHAPING_SHARE = 0.8  # of the warm-up; the rest fits the size to the final shape


class Tuner:
    """Chain k steps by `size[k] * factor @ noise`, where `factor @ factor.T` estimates the target's covariance.

    The covariance comes from the later half of the draws so far (Haario, Saksman and Tamminen, 2001), so that the
    way in from the start is forgotten; the sizes are steered to an acceptance rate (Andrieu and Thoms, 2008):

        log size += 1.5 (t + 2)^-0.7 (min(1, ratio) - acceptance),   t steps after the last change of shape.

    Nothing changes after `n_warmup` calls of `learn`, so the kept draws come from one fixed Markov kernel.

    `ideal` is the size that suits a normal target, on which an independent draw costs about `cost` moves.
    """

    _least = 0.0  # of the sizes

    def __init__(self, spread: np.ndarray, n_chains: int, n_warmup: int, *, acceptance: float, ideal: float,
                 cost: float, dense: bool = True) -> None:  # fmt: skip
        self.factor = np.diag(spread)
        self.size = np.full(n_chains, ideal)
        self._n_warmup, self._acceptance, self._ideal = n_warmup, acceptance, ideal
        self._cost, self._dense = cost, dense
        require_memory(8 * n_warmup * n_chains * len(spread), "The warm-up", "lower n_warmup or n_chains")
        self._history = np.empty((n_warmup, n_chains, len(spread)))
        self._seen = self._shaped = 0

    def learn(self, points: np.ndarray | float, log_ratios: np.ndarray) -> None:
        """Take in the chains' points `(chains, d)` after a step, and the logs of its acceptance ratios."""
        if self._seen < self._n_warmup:
            self._history[self._seen] = points
            self._seen += 1
            self._adjust(log_ratios)

    def _adjust(self, log_ratios: np.ndarray) -> None:
        since = self._seen - self._shaped
        # For one chain, a plain number is far quicker than an array.
        miss = acceptance_probability(log_ratios.item() if log_ratios.size == 1 else log_ratios) - self._acceptance
        self.size = np.maximum(self.size * np.exp(miss * (1.5 * (since + 2) ** -0.7)), self._least)
        if since >= max(_SHORTEST_WINDOW, self._shaped // 5) and self._seen <= _SHAPING_SHARE * self._n_warmup:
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
