"""The target of a set of Markov chains, and the loop that runs them."""

from __future__ import annotations

import contextlib
import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from smc.arguments import require_memory, whole
from smc.errors import ArgumentError, ModelError
from smc.mcmc.chains import Chains
from smc.mcmc.diagnostics import FEWEST_DRAWS
from smc.mcmc.support import Support
from smc.progress import Progress
from smc.sampling.functions import LogDensity


@dataclasses.dataclass
class State:
    """Where the chains stand: free points `(chains, d)`, and their log densities `(chains,)`."""

    points: np.ndarray
    heights: np.ndarray

    def take(self, accepted: np.ndarray, points: np.ndarray, heights: np.ndarray) -> None:
        np.copyto(self.points, points, where=accepted[:, None])
        np.copyto(self.heights, heights, where=accepted)


Advance = Callable[[bool], dict[str, Any]]  # moves every chain once, told if it is warm-up; gives the step's stats


class Target:
    """A user's log density, as one of free points `(n, d)`, on which the bounds are out of reach."""

    def __init__(self, log_density: Any, start: ArrayLike, n_chains: int, *, bounds: Any = None,
                 names: Sequence[str] | None = None, compile: bool = True) -> None:  # fmt: skip
        points, self.scalar = _starts(start, whole(n_chains, "n_chains"))
        self.n_chains, self.d = points.shape
        self.names = [names] if isinstance(names, str) else names
        if self.names is not None and not len(self.names) == len(set(self.names)) == self.d:
            raise ArgumentError(f"names must be {self.d} different names, one for each component; got {names!r}.")
        self.support = None if bounds is None else Support.from_bounds(bounds, self.d)
        if self.support and not self.support.contains(points).all():
            raise ArgumentError(f"The start {start!r} must lie strictly within the bounds {bounds!r}.")
        self.state = State(self.support.to_line(points) if self.support else points, np.zeros(self.n_chains))
        if log_density is None:
            return
        self.density = self._read(log_density, compile)
        self.density.rule += "; or give metropolis or hamiltonian bounds="
        self.state.heights = self(self.state.points)
        if self.state.heights.min() == -math.inf:
            raise ArgumentError(
                f"The start {self.density.show(points[self.state.heights.argmin()])} has zero density"
                f"{self.density.refusal}; start where log_density is finite."
            )

    def _read(self, log_density: Any, compile: bool) -> LogDensity:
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

    def __call__(self, free: np.ndarray, *, checked: bool = True) -> np.ndarray:
        heights = (self.density if checked else self.density.unchecked)(self.as_given(free))
        return heights + self.support.log_jacobian(free) if self.support else heights

    def run(self, advance: Advance, n_draws: int, n_warmup: int, label: str) -> Chains:
        """Warm up and draw; warn if the draws cannot be trusted."""
        n_draws, state = whole(n_draws, "n_draws", FEWEST_DRAWS), self.state
        require_memory(8 * self.n_chains * n_draws * (2 * self.d + 12), "The draws", "lower n_draws or n_chains")
        samples, stats = np.empty((self.n_chains, n_draws, self.d)), {}
        with Progress(n_warmup + n_draws, label, "draw") as bar, np.errstate(all="ignore"):
            for k in range(-n_warmup, n_draws):
                noted = advance(k < 0)
                if k == 0:
                    stats = {name: np.empty(samples.shape[:2], value.dtype) for name, value in noted.items()}
                if k >= 0:
                    samples[:, k] = state.points
                    for name, value in noted.items():
                        stats[name][:, k] = value
                bar.advance()
        if not (abs(samples) < 1e150).all():
            raise ArgumentError("The chains ran off to infinity; check that the target has a finite integral.")
        chains = Chains(self.support.from_line(samples) if self.support else samples, names=self.names, stats=stats)
        chains._warn(3)
        return chains


def _starts(start: ArrayLike, n_chains: int) -> tuple[np.ndarray, bool]:
    """A point for each chain, and whether a point is a scalar."""
    try:
        given = np.array(start, float)
        if given.ndim > 2 or not given.size or not np.isfinite(given).all():
            raise ValueError
    except (TypeError, ValueError):
        raise ArgumentError(
            f"start must be a finite number, a vector, or a row for each chain; got {start!r}."
        ) from None
    if given.ndim == 2 and len(given) != n_chains:
        raise ArgumentError(f"start has {len(given)} rows but n_chains is {n_chains}; give one row for each chain.")
    require_memory(8 * n_chains * np.atleast_1d(given).shape[-1], "The chains", "lower n_chains")
    return np.broadcast_to(given, (n_chains, np.atleast_1d(given).shape[-1])).copy(), given.ndim == 0
