"""A sequential Monte Carlo sampler that cools a cloud from a prior to a posterior, or on to a minimum."""

from __future__ import annotations

import dataclasses
import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from smc import resampling
from smc.arguments import fraction, whole
from smc.distributions import Uniform
from smc.errors import ArgumentError, ConvergenceWarning, DegeneracyWarning, UnsupportedError
from smc.mcmc.random_walk import ChainState, random_walk_step
from smc.mcmc.support import Support
from smc.progress import Progress
from smc.sampling.estimates import Sample
from smc.sampling.functions import AnyDistribution, LogDensity, generator

_ISLANDS = 20
_MOST_STAGES = 2000


def longest_rise(log_weights: np.ndarray, scores: np.ndarray, ess_fraction: float) -> float:
    """The largest h for which weighing by exp(h score) keeps that share of the ESS, among the particles not ruled out.

    It bisects for the conditional ESS of Zhou, Johansen and Aston (2016).
    """
    log_weights = np.where(scores > -math.inf, log_weights, -math.inf)
    live = log_weights > log_weights.max() - 500
    weights = np.exp(log_weights[live] - log_weights.max())
    gaps, low, high = scores[live] - scores[live].max(), -700.0, 600.0
    for _ in range(20):
        with np.errstate(over="ignore"):
            gains = np.exp(math.exp(middle := (low + high) / 2) * gaps)
        enough = (weights @ gains) ** 2 > ess_fraction * weights.sum() * (weights @ gains**2)
        low, high = (middle, high) if enough else (low, middle)
    return math.exp(low)


class _Cloud:
    """Particles from `prior * exp(power * score)` (Del Moral, Doucet and Jasra, 2006).

    A stage raises the power by some h, multiplies each weight by exp(h score), resamples, and moves the particles by
    Metropolis steps. They are resampled only within equal islands, each of which carries its own estimate of the
    evidence as its particles' weight. The islands are all but independent, so their spread gives the standard errors.
    """

    def __init__(self, score: LogDensity, prior: AnyDistribution, points: np.ndarray, n_islands: int,
                 rng: np.random.Generator, ess_fraction: float, n_moves: int | None) -> None:  # fmt: skip
        if prior.discrete:
            raise UnsupportedError("The moves are random walks, so the prior must be continuous; use importance.")
        if not 0.01 <= fraction(ess_fraction, "ess_fraction") <= 0.99:
            raise ArgumentError(f"ess_fraction must be from 0.01 to 0.99; got {ess_fraction!r}.")
        self._score, self._prior, self._rng, self._ess_fraction = score, prior, rng, ess_fraction
        self._n_moves = None if n_moves is None else whole(n_moves, "n_moves")
        self.points, self.scores, self.log_weights = points, score(points), np.zeros(len(points))
        if self.scores.max() == -math.inf:
            raise ArgumentError(
                f"{score.name} rules out all {len(points):,} first draws{score.refusal}; use more particles, or draw "
                "them from where it does not."
            )
        self.islands = np.arange(len(points)) * n_islands // len(points)
        self.powers = [0.0]
        self._size = 2.38 / math.sqrt(points[0].size)
        self._factor = np.diag(np.atleast_1d(points.std(axis=0)))

    def cool(self, limit: float) -> float:
        """Raise the power as far towards `limit` as the ESS allows; then resample and move. Gives the new power."""
        power = self.powers[-1]
        rise = longest_rise(self.log_weights, self.scores, self._ess_fraction)
        self.powers.append(min(power + rise, limit))
        self.log_weights = self.log_weights + min(rise, limit - power) * self.scores
        self._resample()
        with np.errstate(invalid="ignore", over="ignore"):
            self._move()
        return self.powers[-1]

    def _resample(self) -> None:
        parents = np.arange(len(self.points))
        for island in np.split(parents.copy(), np.flatnonzero(np.diff(self.islands)) + 1):
            if (top := self.log_weights[island].max()) > -math.inf:
                weights = np.exp(self.log_weights[island] - top)
                parents[island] = island[resampling.systematic(weights, self._rng)]
                self.log_weights[island] = top + math.log(weights.mean())
        self.points, self.scores = self.points[parents], self.scores[parents]

    def _move(self) -> None:
        """Random-walk steps shaped like the cloud, with leaps between them, until particles have crossed the cloud."""
        n, d = len(self.points), self.points[0].size
        cloud = self.points[self.scores > -math.inf].reshape(-1, d)
        cov = np.atleast_2d(np.cov(cloud.T, bias=True))
        if np.ptp(cloud, axis=0).all():  # else one particle alone is left, and the last shape must serve
            self._factor = np.linalg.cholesky(cov + np.diag(1e-10 * np.diag(cov) + 1e-300))
        log_densities = self._prior.logpdf(self.points) + self.powers[-1] * self.scores
        state = ChainState(self.points.reshape(n, d), log_densities, {"scores": self.scores})
        travelled = 0.0  # the mean squared distance, in the cloud's standard deviations
        for move in range(self._n_moves or 30 + 15 * d):
            if self._n_moves is None and move >= 5 and travelled > 6 * d:
                break
            if move % 3 == 2:
                random_walk_step(state, self._evaluate, self._leaps(cloud), self._rng)
                continue
            jumps = self._size * self._rng.standard_normal((n, d))
            accepted, _ = random_walk_step(state, self._evaluate, jumps @ self._factor.T, self._rng)
            travelled += (jumps[accepted] ** 2).sum() / n
            self._size *= math.exp(accepted.mean() - (0.234 + 0.206 / d))
        self.points = state.points.reshape(self.points.shape)

    def _leaps(self, cloud: np.ndarray) -> np.ndarray:
        """Differences of two particles, whole or in one component, which lead from mode to mode (ter Braak, 2006)."""
        n, d = len(self.points), cloud.shape[1]
        first, second = self._rng.integers(len(cloud), size=(2, n))
        component = self._rng.integers(2 * d, size=(n, 1))
        return (cloud[first] - cloud[second]) * ((component >= d) | (component == np.arange(d)))

    def _evaluate(self, rows: np.ndarray) -> ChainState:
        points = rows.reshape(self.points.shape)
        log_priors = self._prior.logpdf(points)
        inside = np.isfinite(log_priors)
        scores = np.full(len(rows), -math.inf)
        scores[inside] = self._score(points[inside])
        return ChainState(rows, log_priors + self.powers[-1] * scores, {"scores": scores})


def tempered(log_likelihood: Callable[[Any], Any], prior: Any, *, n_particles: int = 4000, ess_fraction: float = 0.7,
             n_moves: int | None = None, seed: Any = None, compile: bool = True) -> Sample:  # fmt: skip
    """The posterior and its `.log_evidence`, through the targets `prior * likelihood^t` for `t` from 0 to 1.

    Each `t`, listed in `.temperatures`, keeps `ess_fraction` of the effective sample size (Jasra, Stephens, Doucet and
    Tsagaris, 2011). `n_moves` fixes the number of Metropolis steps at each. The likelihood is never evaluated outside
    the prior's support.
    """
    law, rng = AnyDistribution(prior, "prior"), generator(seed)
    points = law.sample(rng, -(-whole(n_particles, "n_particles", 2 * _ISLANDS) // _ISLANDS) * _ISLANDS)
    score = LogDensity(log_likelihood, points, "log_likelihood", compile)
    cloud = _Cloud(score, law, points, _ISLANDS, rng, ess_fraction, n_moves)
    with Progress(100, "tempered", "%") as bar:
        shown = 0
        while cloud.cool(1.0) < 1:
            if len(cloud.powers) > _MOST_STAGES:
                raise ArgumentError(
                    f"After {_MOST_STAGES} temperatures the likelihood's power is only {cloud.powers[-1]:.3g}; check "
                    "that the posterior is proper, or lower ess_fraction."
                )
            done = int(100 - 100 * math.log(cloud.powers[-1], cloud.powers[1]))  # the powers grow about geometrically
            bar.advance(done - shown)
            shown = done
    sample = Sample(cloud.points, cloud.log_weights, families=cloud.islands, temperatures=np.array(cloud.powers))
    if sample.ess < 0.3 * len(points):
        message = "A few islands hold most of the weight, so the standard errors are too small; raise n_particles."
        warnings.warn(message, DegeneracyWarning, stacklevel=2)
    return sample


@dataclasses.dataclass(frozen=True, eq=False)
class Minimum:
    """The best `point` found, its `value`, and the `spread` from that value to the last cloud's median."""

    point: Any
    value: float
    spread: float
    temperatures: np.ndarray = dataclasses.field(repr=False)


class _Objective(LogDensity):
    """Minus a function, remembering the point at which the function was least."""

    _outside = math.inf
    least, point = math.inf, np.empty(0)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        values = self.unchecked(points)
        self._require(values > -math.inf, values, points, "it must be finite, or inf at a point that is not allowed")
        if len(values) and values.min() < self.least:
            self.least, self.point = float(values.min()), points[values.argmin()].copy()
        return -values


def anneal(objective: Callable[[Any], Any], bounds: Any, *, n_particles: int = 1000, tolerance: float = 1e-8,
           ess_fraction: float = 0.5, n_moves: int | None = None, seed: Any = None,
           compile: bool = True) -> Minimum:  # fmt: skip
    """Seek the global minimum, by cooling a cloud through `exp(-objective / T)` (Kirkpatrick et al., 1983).

    `bounds` is `(low, high)` for a scalar, a list of such pairs for a vector, or a distribution to start from. It
    stops when half the cloud is within `tolerance` of the best value (scaled down, if the first spread is below 1).
    """
    if isinstance(bounds, list | tuple | np.ndarray):
        box = Support.from_bounds(bounds, max(np.size(np.array(bounds, object)) // 2, 1))
        if not np.isfinite(box.high - box.low).all():
            raise ArgumentError("anneal needs finite bounds; for an open range, give a distribution to start from.")
        bounds = Uniform(box.low, box.high) if np.ndim(bounds) > 1 else Uniform(box.low[0], box.high[0])
    law, rng, tolerance = AnyDistribution(bounds, "bounds"), generator(seed), fraction(tolerance, "tolerance")
    points = law.sample(rng, whole(n_particles, "n_particles", 10))
    score = _Objective(objective, points, "objective", compile)
    cloud = _Cloud(score, law, points, 1, rng, ess_fraction, n_moves)

    def spread() -> float:
        return -float(np.median(cloud.scores)) - score.least

    goal = tolerance * min(spread(), 1.0)
    while spread() > goal + 1e-14 * abs(score.least):
        if len(cloud.powers) > _MOST_STAGES or cloud.powers[-1] > 1e250:
            message = f"The cloud has not settled (spread {spread():.3g}); raise tolerance, or look for poles or noise."
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
            break
        cloud.cool(math.inf)
        cloud.log_weights[:] = 0.0
    return Minimum(score.point, score.least, spread(), 1 / np.array(cloud.powers[1:]))
