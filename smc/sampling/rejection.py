"""Exact draws by rejection, under a given envelope or under one that is learnt."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from smc.arguments import require_memory, whole
from smc.errors import ArgumentError, ModelError
from smc.mcmc.support import Support
from smc.sampling.estimates import Estimate, Sample
from smc.sampling.functions import AnyDistribution, LogDensity, generator

_BATCH = 1 << 16
_MOST_PROPOSALS = 10**9
_MOST_KNOTS = 200


def rejection(
    log_density: Callable[[Any], Any], proposal: Any, log_bound: float, *, n: int = 10_000, seed: Any = None
) -> Sample:
    """`n` exact draws (von Neumann, 1951), given that `log_density(x) <= log_bound + proposal.logpdf(x)` everywhere.

    A proposal that breaks that envelope is an error. The result has `.acceptance_rate` and `.log_evidence`.
    """
    law, rng, n = AnyDistribution(proposal, "proposal"), generator(seed), whole(n, "n")
    if not isinstance(log_bound, numbers.Real) or not math.isfinite(log_bound):
        raise ArgumentError(f"log_bound must be a finite number; got {log_bound!r}.")
    target, kept, found, tried = None, [], 0, 0
    while found < n:
        points = law.sample(rng, min(_BATCH, max(1000, (n - found) * (tried + 1) // (found + 1))))
        if target is None:
            require_memory(8 * n * (2 * points[0].size + 2), f"{n:,} draws", "ask for fewer")
            target = LogDensity(log_density, points, "log_density")
        excess = target(points) - law.logpdf(points) - log_bound
        if excess.max() > 1e-9 * (1 + abs(log_bound)):
            raise ArgumentError(
                f"The envelope lies below the target at {target.show(points[excess.argmax()])}; raise log_bound to at "
                f"least {log_bound + excess.max():.6g}, or use a proposal with heavier tails."
            )
        taken = np.flatnonzero(rng.random(len(points)) < np.exp(excess))[: n - found]
        kept.append(points[taken])
        found += len(taken)
        tried += int(taken[-1]) + 1 if found == n else len(points)
        if (n - found) * tried > _MOST_PROPOSALS * (found + 3) or (not found and tried > 10**7):
            raise ArgumentError(
                f"Only {found:,} of {tried:,} proposals were accepted, so {n:,} draws would take too long; lower "
                "log_bound, or use a proposal nearer the target."
            )
    evidence = Estimate(log_bound + math.log(n / tried), math.sqrt((1 - n / (tried + 1)) / n))
    return Sample(np.concatenate(kept), acceptance_rate=n / tried, log_evidence=evidence)


def adaptive_rejection(log_density: Callable[[Any], Any], start: ArrayLike | None = None, *,
                       bounds: tuple[float | None, float | None] = (None, None), n: int = 10_000,
                       seed: Any = None) -> Sample:  # fmt: skip
    """`n` exact draws of a scalar whose log density is concave within `bounds` (Gilks and Wild, 1992).

    The envelope is made of chords (Gilks, 1992), so no derivative is needed. `start` is one or more points of
    positive density. A log density that is seen not to be concave is an error.
    """
    rng, n, support = generator(seed), whole(n, "n"), Support.from_bounds(bounds, 1)
    require_memory(32 * n, f"{n:,} draws", "ask for fewer")
    knots = support.from_line(np.zeros(1)) if start is None else np.unique(np.asarray(start, float))
    if not len(knots) or not support.contains(knots[:, None]).all():
        raise ArgumentError(f"start must lie strictly within the bounds; got {start!r}.")
    target = LogDensity(log_density, knots, "log_density")
    hull, kept, found, tried = _Hull(target, knots, support.low[0], support.high[0]), [], 0, 0
    while found < n:
        points, roof = hull.sample(rng, min(_BATCH, n - found, max(4, found)))
        level = roof - rng.standard_exponential(len(points))
        taken = level <= hull.floor(points)
        doubtful = points[~taken]
        heights = target(doubtful)
        taken[~taken] = level[~taken] <= heights
        hull.add(doubtful, heights)
        kept.append(points[taken])
        found, tried = found + len(kept[-1]), tried + len(points)
        if tried > 100 * (found + 100):
            raise ModelError("The envelope does not close in on log_density; centre and scale its argument.")
    return Sample(np.concatenate(kept), acceptance_rate=n / tried)


class _Hull:
    """A concave function lies above each of its chords between the chord's ends, and below it beyond them."""

    def __init__(self, target: LogDensity, knots: np.ndarray, low: float, high: float) -> None:
        self.x, self.h, self.low, self.high = knots, target(knots), low, high
        if self.h.min() == -math.inf:
            raise ArgumentError(
                f"The start {knots[self.h.argmin()]:g} has zero density; give another start, or bounds."
            )
        for reach in max(1.0, 1e-6 * abs(knots).max()) * 2.0 ** np.arange(200):
            few = len(self.x) < 3
            further = []
            if few or (self.low == -math.inf and self.h[0] >= self.h[1]):
                further.append(max(self.x[0] - reach, (self.x[0] + self.low) / 2))
            if few or (self.high == math.inf and self.h[-1] >= self.h[-2]):
                further.append(min(self.x[-1] + reach, (self.x[-1] + self.high) / 2))
            if not further:
                return
            self.add(np.array(further), target(np.array(further)))
        raise ModelError("log_density does not fall away on both sides, so its integral is infinite; give bounds.")

    def add(self, points: np.ndarray, heights: np.ndarray) -> None:
        """Check new values for concavity, and keep them while there is room."""
        x, first = np.unique(np.concatenate([self.x, points]), return_index=True)
        h = np.concatenate([self.h, heights])[first]
        left, right = np.flatnonzero(h > -math.inf)[[0, -1]]
        self.low, self.high = x[left - 1] if left else self.low, x[right + 1] if right + 1 < len(x) else self.high
        x, h = x[left : right + 1], h[left : right + 1]
        with np.errstate(invalid="ignore"):
            chord = h[:-2] + (h[2:] - h[:-2]) * ((x[1:-1] - x[:-2]) / (x[2:] - x[:-2]))
            dips = (h[1:-1] == -math.inf) | (chord - h[1:-1] > 1e-9 + 1e-12 * (abs(h[:-2]) + abs(h[2:])))
        if dips.any():
            raise ModelError(
                f"log_density is not concave near {x[1 + dips.argmax()]:.6g}, as adaptive rejection needs; use "
                "rejection or metropolis."
            )
        if len(self.x) < _MOST_KNOTS:
            self.x, self.h = x, h

    def floor(self, points: np.ndarray) -> np.ndarray:
        return np.interp(points, self.x, self.h, -math.inf, -math.inf)

    def _pieces(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The roof as straight pieces that each leave a knot: that knot, its height, the slope, and the signed run."""
        x, h, gaps = self.x, self.h, np.diff(self.x)
        slopes = np.diff(h) / gaps
        with np.errstate(all="ignore"):
            crossing = np.nan_to_num((slopes[1:-1] - slopes[2:]) / (slopes[:-2] - slopes[2:]), nan=0.5)
        share = np.concatenate([[0.0], np.clip(crossing, 0, 1), [1.0]])  # of each gap, under the chord to its left
        rightward = np.append((share * gaps)[1:], self.high - x[-1])
        leftward = np.append(self.low - x[0], ((share - 1) * gaps)[:-1])
        return np.r_[x[1:], x[:-1]], np.r_[h[1:], h[:-1]], np.r_[slopes, slopes], np.r_[rightward, leftward]

    def sample(self, rng: np.random.Generator, n: int) -> tuple[np.ndarray, np.ndarray]:
        """Draws from under the roof, and its height at each."""
        knot, height, slope, run = self._pieces()
        rate = np.maximum(abs(slope), 1e-200)
        filled = -np.expm1(-rate * abs(run))
        to_top = np.where(slope * np.sign(run) > 0, run, 0.0)
        top = height + slope * to_top
        with np.errstate(divide="ignore"):
            log_mass = top + np.log(filled / rate)
        mass = np.exp(log_mass - log_mass.max())
        k = rng.choice(len(mass), n, p=mass / mass.sum())
        descent = -np.log1p(-rng.random(n) * filled[k]) / rate[k]
        points = knot[k] + to_top[k] + descent * np.where(to_top[k] != 0, -1, 1) * np.sign(run[k])
        # A steep roof piles its draws on the far end of a piece, where they would teach the hull nothing.
        stuck = (points == knot[k] + to_top[k]) & (to_top[k] != 0) & (top[k] - height[k] > 100)
        return np.where(stuck, knot[k] + to_top[k] / 2, points), np.where(stuck, math.inf, top[k] - rate[k] * descent)
