"""One random-walk Metropolis chain on a log density that may be a noisy estimate."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from smc.errors import ArgumentError, ModelError
from smc.mcmc.accept import accepts
from smc.mcmc.support import Support
from smc.mcmc.tuning import WalkTuner


class Draw(NamedTuple):
    point: np.ndarray
    log_density: float
    payload: Any
    accepted: bool


class RandomWalk:
    """A pseudo-marginal chain (Andrieu and Roberts, 2009), advanced by `step` or `run`.

    `evaluate(x)` gives `(log_density, payload)` for a point `(d,)` strictly inside `support`. It runs once for each
    proposal and never again for the current point, so an unbiased estimate of the density leaves the chain exact.
    The walk is on the line that `support` maps to, where `spread` is a first guess at the target's standard
    deviations. `noise` is roughly the standard deviation of the estimate of the log density, or 0 if it is exact.

    `draws` grows by one whole `Draw` for each step after the warm-up, so a chain can be stopped at any time.
    """

    def __init__(self, evaluate: Callable[[np.ndarray], tuple[float, Any]], start: ArrayLike,
                 rng: np.random.Generator, *, n_warmup: int, support: Support | None = None, spread: ArrayLike = 0.1,
                 noise: float = 0.0) -> None:  # fmt: skip
        point = np.array(start, float, ndmin=1)
        self._evaluate, self._rng = evaluate, rng
        self._support = support or Support(np.full(len(point), -math.inf), math.inf)
        self.tuner = WalkTuner(np.full(len(point), spread, float), 1, n_warmup, noise)
        self.draws: list[Draw] = []
        if not self._support.contains(point):
            raise ArgumentError(f"The start {point.tolist()} is not strictly inside the bounds; start within them.")
        self._free = self._support.to_line(point)
        self.current, self._height = self._visit(self._free)
        if self._height == -math.inf:
            raise ArgumentError(f"The start {point.tolist()} has zero density; start where the target is positive.")

    def _visit(self, free: np.ndarray) -> tuple[Draw, float]:
        point = self._support.from_line(free)
        log_density, payload = self._evaluate(point)
        if not log_density < math.inf:
            raise ModelError(f"The log density is {log_density} at {point.tolist()}; it must be finite or -inf.")
        return Draw(point, log_density, payload, True), log_density + float(self._support.log_jacobian(free))

    def step(self) -> Draw:
        """Propose once, and give the draw at which the chain then stands."""
        tuner = self.tuner
        free = self._free + tuner.steps(self._rng.standard_normal((1, len(self._free))))[0]
        proposed, height = self._visit(free)
        log_ratio = height - self._height
        if accepts(log_ratio, self._rng.random()):
            self._free, self.current, self._height = free, proposed, height
        else:
            self.current = self.current._replace(accepted=False)
        if tuner.warming:
            tuner.learn(self._free, log_ratio)
        else:
            self.draws.append(self.current)
        return self.current

    def run(self, n_draws: int, stop: Callable[[], bool] = lambda: False) -> list[Draw]:
        """Step until there are `n_draws` draws after the warm-up, or until `stop()`, asked before each step."""
        while len(self.draws) < n_draws and not stop():
            self.step()
        return self.draws
