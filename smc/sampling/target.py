"""A user's log density, and the chains that sample it."""

from __future__ import annotations

import contextlib
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from smc.arguments import require_memory, whole
from smc.errors import ArgumentError, ConvergenceWarning, ModelError
from smc.mcmc.chains import Chains
from smc.mcmc.diagnostics import FEWEST_DRAWS
from smc.mcmc.driver import Draws, Driver, Sampler
from smc.mcmc.random_walk import ChainState
from smc.mcmc.support import Support
from smc.sampling.functions import LogDensity

PointFunction = Callable[[Any], Any]  # a user's, of a number or a vector


class ChainTarget(Sampler):
    """A user's log density, as one of free points `(n, d)`, on which the bounds are out of reach.

    `state` is where the chains stand, and `sample` is given the Markov kernel that moves it.
    """

    def __init__(self, log_density: PointFunction, start: ArrayLike, n_chains: int, *, bounds: Any = None,
                 names: Sequence[str] | None = None, compile: bool = True) -> None:  # fmt: skip
        points, self.scalar = _starts(start, whole(n_chains, "n_chains"))
        self.n_chains, self.d = points.shape
        self.names = [names] if isinstance(names, str) else names
        if self.names is not None and not len(self.names) == len(set(self.names)) == self.d:
            raise ArgumentError(f"names must be {self.d} different names, one for each component; got {names!r}.")
        self.support = None if bounds is None else Support.from_bounds(bounds, self.d)
        if self.support and not self.support.contains(points).all():
            raise ArgumentError(f"The start {start!r} must lie strictly within the bounds {bounds!r}.")
        self.state = ChainState(self.support.to_line(points) if self.support else points, np.zeros(self.n_chains))
        self.density = self._read(log_density, compile)
        self.density.rule += "; or give metropolis or hamiltonian bounds="
        self.state = self.evaluate(self.state.points)
        if self.state.log_densities.min() == -math.inf:
            raise ArgumentError(
                f"The start {self.density.show(points[self.state.log_densities.argmin()])} has zero density"
                f"{self.density.refusal}; start where log_density is finite."
            )

    def _read(self, log_density: PointFunction, compile: bool) -> LogDensity:
        """A point of one component is passed as the start was written, or else in the form that the function takes."""
        try:
            return LogDensity(log_density, self.as_given(self.state.points), "log_density", compile)
        except ModelError:
            if self.d == 1:
                self.scalar = not self.scalar
                with contextlib.suppress(ModelError):
                    return LogDensity(log_density, self.as_given(self.state.points), "log_density", compile)
            raise

    def as_given(self, free: np.ndarray) -> np.ndarray:
        """The points as the user's functions take them."""
        points = self.support.from_line(free) if self.support else free
        return points[:, 0] if self.scalar else points

    def evaluate(self, free: np.ndarray, *, checked: bool = True) -> ChainState:
        """Unless `checked`, NaN and infinity are let through."""
        values = (self.density if checked else self.density.unchecked)(self.as_given(free))
        return ChainState(free, values + self.support.log_jacobian(free) if self.support else values)

    def step(self, warming: bool) -> Draws:
        return self._kernel(warming) | {"point": self.state.points}

    def sample(self, kernel: Callable[[bool], Draws], n_draws: int, n_warmup: int, label: str) -> Chains:
        """Warm up and draw; warn if the draws cannot be trusted. `kernel(warming)` gives a step's statistics."""
        n_draws = whole(n_draws, "n_draws", FEWEST_DRAWS)
        require_memory(8 * self.n_chains * n_draws * (2 * self.d + 12), "The draws", "lower n_draws or n_chains")
        self._kernel, self.n_warmup = kernel, n_warmup
        stats = Driver([self], label).run(n_draws)
        samples = stats.pop("point")
        if not (abs(samples) < 1e150).all():
            raise ArgumentError("The chains ran off to infinity; check that the target has a finite integral.")
        chains = Chains(self.support.from_line(samples) if self.support else samples, names=self.names, stats=stats)
        if problems := chains.problems():
            warnings.warn(" ".join(problems), ConvergenceWarning, stacklevel=3)
        return chains


def _starts(start: ArrayLike, n_chains: int) -> tuple[np.ndarray, bool]:
    """A point for each chain, and whether a point is a scalar."""
    try:
        given = np.array(start, float)
        if given.ndim > 2 or not given.size or not np.isfinite(given).all():
            raise ValueError
    except (TypeError, ValueError):
        raise ArgumentError(f"start must be a finite number, vector, or row for each chain; got {start!r}.") from None
    if given.ndim == 2 and len(given) != n_chains:
        raise ArgumentError(f"start has {len(given)} rows but n_chains is {n_chains}; give one row for each chain.")
    require_memory(8 * n_chains * np.atleast_1d(given).shape[-1], "The chains", "lower n_chains")
    return np.broadcast_to(given, (n_chains, np.atleast_1d(given).shape[-1])).copy(), given.ndim == 0
