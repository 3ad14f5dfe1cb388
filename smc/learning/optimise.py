"""The way up a noisy log density from a poor start, to within about a standard deviation of its top.

Searches along each axis find scales that differ by many orders, and leave the plateaus that lie toward a bound. An
evolution strategy follows the ridges between them. Both only compare values, so a start at -1e9 does no harm.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable

import numpy as np

from smc.learning.likelihood import noise_of

_ALONG_A_LOGARITHM = (1, 2, 3, *range(4, 32, 2))  # even steps, lest they leap over the hill beyond a plateau
_MOST_ROUNDS = 6


class Spent(Exception):
    """The evaluations have run out."""


class Objective:
    """A noisy function that can be called `budget` times."""

    def __init__(self, function: Callable[[np.ndarray], float], budget: int) -> None:
        self._function, self.budget, self.count = function, budget, 0

    def __call__(self, point: np.ndarray) -> float:
        if self.count >= self.budget:
            raise Spent
        self.count += 1
        return self._function(point)

    def repeated(self, point: np.ndarray, count: int) -> list[float]:
        """`count` values at one point, or two if those are equal."""
        values = [self(point), self(point)]
        return values + [self(point) for _ in range(count - 2 if noise_of(values) else 0)]


class Climb:
    """`point` is the best so far, and `widths` are rough standard deviations along the axes there.

    An axis that is `bounded` is a logarithm or a logit, on which 1 is a long step.
    """

    def __init__(self, objective: Objective, start: np.ndarray, bounded: np.ndarray, rng: np.random.Generator) -> None:
        self._objective, self._bounded, self._rng = objective, bounded, rng
        self.point = start.copy()
        self.widths = np.where(bounded, 0.5, np.where(start == 0, 0.25, 0.25 * abs(start)))
        self._edges: list[tuple[int, float]] = []  # an axis and an offset along it
        self._leapt: set[tuple[int, bool]] = set()

    def run(self) -> None:
        with contextlib.suppress(Spent):
            self._sweep()
            for _ in range(_MOST_ROUNDS):
                self._evolve()
                if not (self._sweep() or self._leap()):
                    return

    def _leap(self) -> bool:
        """Climb again from the far edges of broad shelves, where a ridge that noise hid may rise. Says if one did."""
        for axis, offset in self._edges:
            if (axis, offset > 0) in self._leapt:
                continue
            self._leapt.add((axis, offset > 0))
            before, home = self._objective.repeated(self.point, 7), self.point
            self.point, higher = home + offset * np.eye(len(home))[axis], False
            try:
                self._evolve()
                after = self._objective.repeated(self.point, 7)
                higher = float(np.median(after)) > float(np.median(before)) + 0.5 + noise_of(after)
            finally:
                self.point = self.point if higher else home
            if higher:
                return True
        return False

    def _sweep(self) -> bool:
        """Search along each axis. Says whether that gained much."""
        gained, values = False, self._objective.repeated(self.point, 5)
        self._edges = []
        for axis in range(len(self.point)):
            noise, here = noise_of(values), float(np.median(values))
            line = self._line(axis, here, noise)
            top = max(line.values())
            # The nearest that is as good as the best: farther out may be a plateau, from which it is hard to return.
            best = min((at for at, value in line.items() if value >= top - 0.05 - 2.5 * noise), key=abs)
            falls = [abs(at - best) / math.sqrt(2 * min(top - value, 50))
                     for at, value in line.items() if at != best and value < top - 1 - 2.5 * noise]  # fmt: skip
            self.widths[axis] = min(min(falls, default=self.widths[axis]), 1 if self._bounded[axis] else math.inf)
            self._note_edges(axis, {at - best: value for at, value in line.items()}, top - 3 - 3 * noise, noise)
            if best:
                self.point[axis] += best
                values = self._objective.repeated(self.point, 5)
                gained |= bool(np.median(values) > here + 0.5 + noise)
        return gained

    def _note_edges(self, axis: int, line: dict[float, float], floor: float, noise: float) -> None:
        """A shelf is a stretch above `floor` that is far longer, or more lopsided, than a normal hill's would be.

        Under much noise, any long stretch may be one.
        """
        above = [at for at, value in line.items() if value >= floor]
        for edge, other in ((min(above), max(above)), (max(above), min(above))):
            if self._bounded[axis]:
                broad = abs(edge) >= 2 and (abs(edge - other) > 5 or noise > 1)
            else:
                broad = abs(edge) > 8 * abs(other) > 0
            if broad and min(line) < edge < max(line):
                self._edges.append((axis, edge))

    def _line(self, axis: int, here: float, noise: float) -> dict[float, float]:
        """Values by their offset along an axis, each way until they have clearly fallen."""
        fall, patience = 3 + 3 * noise, 3 if noise > 1 else 1  # much noise comes with rare, deep drops
        line, unit, step = {0.0: here}, np.eye(len(self.point))[axis], 2 * float(self.widths[axis])

        def value(offset: float) -> float:
            if offset not in line:
                line[offset] = self._objective(self.point + offset * unit)
            return line[offset]

        for _ in range(12):
            if max(value(step), value(-step)) >= here - 2 * fall:
                break
            step /= 4
        offsets = [step * 2.0**k for k in range(30)]
        if self._bounded[axis]:
            offsets = [offset for offset in offsets if offset < 0.8] + list(map(float, _ALONG_A_LOGARITHM))
        for sign in (1, -1):
            top, n_below = here, 0
            for offset in offsets:
                top = max(top, value(sign * offset))
                n_below = n_below + 1 if value(sign * offset) < top - fall else 0
                if n_below == patience:
                    break
        return line

    def _evolve(self) -> None:
        """Run an evolution strategy until its generations lie near their top and have stopped rising."""
        d = len(self.point)
        strategy, patience = CMAES(self.point, 2 * self.widths, self._rng), 3 + d // 2
        medians: list[float] = []
        noises: list[float] = []
        while True:
            values = np.array([self._objective(point) for point in strategy.ask()])
            strategy.tell(values)
            if not noises or noises[-1]:
                noises.append(noise_of(self._objective.repeated(strategy.mean, 2)))
            median, noise = float(np.median(values)), float(np.mean(noises[-patience:]))
            medians.append(median)
            if median > -math.inf:
                self.point = strategy.mean.copy()
            near = median > values.max() - (1 + d / 4 + 2 * noise)
            if _stalled(medians, patience if near else 4 * patience, 0.3 + 0.5 * noise):
                return


def _stalled(heights: list[float], patience: int, gain: float) -> bool:
    return len(heights) > patience and max(heights[-patience:]) <= max(heights[:-patience]) + gain


class CMAES:
    """The covariance matrix adaptation evolution strategy (Hansen and Ostermeier, 2001), which maximises.

    A generation is 8 + d draws from N(mean, sigma^2 C), in units of `scales`. The mean moves to a weighted average of
    the better half. C learns from their steps and from `_path`, a running average of the mean's own steps; sigma grows
    if `_sigma_path`, the same average in whitened units, is longer than chance would make it.
    """

    def __init__(self, mean: np.ndarray, scales: np.ndarray, rng: np.random.Generator) -> None:
        d = len(mean)
        self.mean, self._scales, self._rng, self._size = mean.copy(), scales, rng, 8 + d
        ranks = np.log((self._size + 1) / 2 / np.arange(1, self._size // 2 + 1))
        self._weights = ranks / ranks.sum()
        self._parents = 1 / float(self._weights @ self._weights)
        self._cov, self._sigma = np.eye(d), 1.0
        self._path, self._sigma_path = np.zeros((2, d))

    def ask(self) -> np.ndarray:
        """A generation, `(size, d)`."""
        values, vectors = np.linalg.eigh(self._cov)
        self._normals = self._rng.standard_normal((self._size, len(self.mean)))
        self._steps = self._normals @ (vectors * np.sqrt(np.maximum(values, 1e-14 * values[-1]))) @ vectors.T
        return self.mean + self._sigma * self._scales * self._steps

    def tell(self, values: np.ndarray) -> None:
        """Move toward the better half of the latest generation."""
        if values.max() == -math.inf:
            self._sigma /= 2
            return
        d, parents, weights = len(self.mean), self._parents, self._weights
        best = np.argsort(-values, kind="stable")[: len(weights)]
        steps = self._steps[best]
        self.mean = self.mean + self._sigma * self._scales * (weights @ steps)
        pace, memory = (parents + 2) / (d + parents + 5), (4 + parents / d) / (d + 4 + 2 * parents / d)
        whitened = weights @ self._normals[best]
        self._sigma_path += math.sqrt(pace * (2 - pace) * parents) * whitened - pace * self._sigma_path
        self._path += math.sqrt(memory * (2 - memory) * parents) * (weights @ steps) - memory * self._path
        one, many = 2 / ((d + 1.3) ** 2 + parents), 2 * (parents - 1.75 + 1 / parents) / ((d + 2) ** 2 + parents)
        news = one * np.outer(self._path, self._path) + many * (steps.T * weights) @ steps
        self._cov = (1 - one - many) * self._cov + news
        usual = math.sqrt(d) * (1 - 1 / (4 * d) + 1 / (21 * d * d))
        self._sigma *= math.exp(pace / (1 + pace) * (float(np.linalg.norm(self._sigma_path)) / usual - 1))
