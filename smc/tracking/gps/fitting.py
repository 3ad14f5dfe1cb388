"""Fits the tracker's levels to a track, by the likelihood that its own filter gives.

That likelihood is a little noisy, so the search takes wide steps, along one line at a time, on the levels' logarithms.
A weak prior holds whatever the track says nothing about. The optimiser of `smc.learning` knows none of these lines,
and mostly ends lower after as many runs of the filter.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from smc.filters.base import Filter
from smc.tracking.gps.filtering import PARTICLES, new_filter
from smc.tracking.gps.legs import SHORTEST_STEP, SPARSE, Leg
from smc.tracking.gps.likelihood import LikelihoodFilter
from smc.tracking.gps.model import Levels

Share = Callable[[Callable[[int], float], Iterable[int]], Iterable[float]]

_PARTICLES = 16  # with 8, a filter often misses a slow start from rest, and its log-likelihood is out by hundreds
_FEW_PARTICLES, _JUDGING_PARTICLES = 4, 64  # for a target with one kind of motion; and for the evidence
_MOST_SWEEPS = 3
_HALF = 500  # the fewest rows that are worth a thread
_WORTH_A_SWEEP, _WORTH_A_LINE = 8.0, 0.7  # gains in log-likelihood that earn another go
_RARE = 1e-6  # the odds of a kind of motion that a track does not show
USUAL_NOISE = 3.0  # metres, for a track too short to tell
_SPARSE_NOISE = 30.0  # metres: the most that sparse fixes are allowed, unless they report more
_STEPS = Levels(0.15, 1.5, 1.0, 1.0, 0.5, 0.8, 1.0, 1.2, 0.8, 1.5, 1.0, 1.2, 1.0, 1.0)
_SPREADS = np.array(Levels(2.0, 2.0, 2.5, 2.0, 1.5, 1.5, 1.5, 2.0, 1.2, 2.0, 1.2, 1.5, 2.0, 2.0))


def assumed_noise(reported: float) -> float:
    """The noise of fixes that are too few to tell it, from their reported accuracy, which may be NaN."""
    return USUAL_NOISE if math.isnan(reported) else min(max(reported, 0.01), 1e4)


def typical(noise: float, agility: float, dt: float) -> Levels:
    """Levels for a track that looks as if its velocity wandered by `agility` in a second, with fixes `dt` apart."""
    span = max(dt, (noise**2 * dt / agility**2) ** 0.25)  # the time over which a smoother averages
    return Levels(
        noise=noise,
        drift=min(0.02 * noise / math.sqrt(span), 0.1),
        steady=0.1 * agility,
        rough=0.3 * agility,
        acceleration=agility / math.sqrt(span),
        persistence=4 * span,
        kick=5 * agility * math.sqrt(span),
        kick_rate=0.002 / span,
        dwell=10 * span,
        stop_odds=0.1,
        manoeuvre_odds=0.7,
        outlier_odds=0.01,
    )


def _direction(**steps: float) -> np.ndarray:
    return np.array([steps.get(name, 0.0) for name in Levels._fields])


def lines(*names: str) -> list[np.ndarray]:
    return [_direction(**{name: getattr(_STEPS, name)}) for name in names]


_SCALE = _direction(steady=1, rough=1, acceleration=1, kick=1)
SWITCHING = lines("steady", "acceleration", "rough", "noise", "persistence", "manoeuvre_odds", "dwell", "stop_odds",
                  "kick_rate", "kick", "drift", "outlier_odds")  # fmt: skip
_SMOOTH = [
    *lines("acceleration", "rough"),
    _direction(acceleration=0.4, persistence=0.8),
    *lines("noise", "outlier_odds"),
]
_CHAIN = ("steady", "dwell", "stop_odds", "manoeuvre_odds", "kick_rate")


class Candidate(NamedTuple):
    """Fitted levels, the lines along which they may vary, the centre of their prior, and their log evidence."""

    levels: Levels
    free: list[np.ndarray]
    centre: Levels
    evidence: float


class Search:
    """The search for the levels of one leg.

    With `exact`, it runs the full filter where the quick one is only close. A long leg that starts afresh near its
    middle is filtered in two halves, through `share`, which may be a thread pool's `map`.
    """

    def __init__(self, leg: Leg, key: int, n_particles: int = _PARTICLES, reported: float = math.nan, *,
                 exact: bool = False, share: Share = map) -> None:  # fmt: skip
        self._n_particles, self._key, self._exact, self._share = n_particles, key, exact, share
        self._turning = bool(np.any(leg.rows.aligned))
        self._filters: dict[tuple[int, int, bool], Filter] = {}  # each serves every run of its kind
        # Kicks that follow the data would explain any track better than an honest model, so the fit goes without.
        self._leg = leg._replace(rows=leg.rows._replace(corner=np.zeros(len(leg.y))))
        self._parts = _halves(self._leg)
        rows, timed, self.dt = leg.rows, leg.timed, leg.interval
        # Positions that repeat were rounded, or held by the receiver. They must not pass for a perfect one.
        repeats = np.sum(timed & (np.hypot(rows.x, rows.y) < 1e-6) & (rows.stray < 1e-6))
        self._least_noise = 0.3 if repeats > 0.02 * len(timed) else 0.01
        if timed.sum() < 3:  # too few to tell noise from motion
            self._least_noise = assumed_noise(reported)
        # Between sparse fixes any wandering could pass for noise, and the track would be pulled away from them.
        self._most_noise = np.fmax(_SPARSE_NOISE, reported) if self.dt >= SPARSE else math.inf

    def _likelihood(self, levels: Levels, n_particles: int, key: int, exact: bool) -> float:
        def of_part(k: int) -> float:
            if (kind := (k, n_particles, exact)) not in self._filters:
                self._filters[kind] = (
                    new_filter(n_particles, 0) if exact else LikelihoodFilter(n_particles, self._turning)
                )
            filter, part = self._filters[kind], self._parts[k]
            filter.internals.reset(key ^ (k << 16))
            return float(filter.run(part.observations, u=part.inputs(levels)).log_likelihood)

        return sum(self._share(of_part, range(len(self._parts))))

    def _score(self, point: np.ndarray, centre: Levels, spreads: np.ndarray) -> float:
        levels, distance = Levels(*np.exp(point)), (point - np.log(centre._replace(noise=USUAL_NOISE))) / spreads
        possible = 0.99 * self._least_noise <= levels.noise <= 1.01 * self._most_noise
        if not possible or levels.outlier_odds > 0.1 or abs(distance).max() > 8:
            return -math.inf
        n_particles = self._n_particles if _switches(levels) else _FEW_PARTICLES
        return self._likelihood(levels, n_particles, self._key, self._exact) - 0.5 * float(distance @ distance)

    def improve(self, levels: Levels, centre: Levels, directions: Sequence[np.ndarray], looseness: float = 1,
                sweeps: int = 1) -> Levels:  # fmt: skip
        """Climb along each line in turn. Between sweeps, go on the way that the last one went, which follows ridges."""
        point = np.log(levels._replace(noise=min(max(levels.noise, self._least_noise), self._most_noise)))
        score = functools.partial(self._score, centre=centre, spreads=_SPREADS * np.where(_SCALE > 0, looseness, 1))
        best = score(point)
        for left in reversed(range(sweeps)):
            start, heights = point, [best]
            for direction in directions:
                point, best = _climb(score, point, best, direction)
                heights.append(best)
            if not left or best < heights[0] + _WORTH_A_SWEEP:
                break
            if left < sweeps - 1:  # the first sweep tries some levels before those that they depend on
                directions = list(itertools.compress(directions, np.diff(heights) > _WORTH_A_LINE))
            point, best = _climb(score, point, best, (point - start) / 2)
        return Levels(*np.exp(point).tolist())

    def _judged(self, levels: Levels, centre: Levels, free: list[np.ndarray]) -> Candidate:
        """The evidence is measured on new random numbers, since the search has picked the luck of its own."""
        n_particles = PARTICLES if self._turning else _JUDGING_PARTICLES if _switches(levels) else _PARTICLES
        likelihood = self._likelihood(levels, n_particles, self._key ^ 1, exact=self._turning)
        return Candidate(levels, free, centre, likelihood - 0.3 * len(free))

    def _fitted(self, start: Levels, centre: Levels, free: list[np.ndarray]) -> Candidate:
        return self._judged(self.improve(start, centre, free, sweeps=_MOST_SWEEPS), centre, free)

    def realigned(self, old: Candidate) -> Candidate:
        """`old`, fitted again to this leg, whose x axes lie along the course."""
        ratios = lines("along", "steady_along") if _switches(old.levels) else [_direction(along=1, steady_along=1)]
        levels = self.improve(old.levels, old.centre, ratios)
        if abs(np.log([levels.along, levels.steady_along])).max() > 0.5:  # else the other levels stand
            levels = self.improve(levels, old.centre, [*old.free[:7], *ratios])
        return self._judged(levels, old.centre, [*ratios, *old.free])

    def adapted(self, shared: Levels) -> np.ndarray:
        """The factors on each level that suit those of similar tracks to this one: its own noise and liveliness."""
        return np.divide(self.improve(shared, shared, [2 * lines("noise")[0], 0.5 * _SCALE], looseness=0.5), shared)

    def steady(self) -> Levels:
        """The levels of a target that is always steady. The search starts high: from below, corners look wild."""
        strays = self._leg.rows.stray / self._leg.rows.accuracy
        noise, corner = np.maximum(np.quantile(strays, [0.5, 0.85]) / 1.5, [self._least_noise, 0.1])
        agility = corner / self.dt**1.5
        start = _always_steady(typical(noise, agility, self.dt), agility)
        (finer,) = lines("noise")
        steps = [1.5 * _SCALE, 3 * finer, 0.5 * _SCALE, finer, 0.25 * _SCALE]
        return self.improve(start, start, steps, looseness=2)

    def candidates(self) -> list[Candidate]:
        """The best levels for a target that switches, for one that is always steady, and for one that never is."""
        rough = self.steady()
        centre = typical(rough.noise, rough.steady, self.dt)
        switching = self._fitted(centre, centre, SWITCHING)
        centre = centre._replace(outlier_odds=switching.levels.outlier_odds)
        steady = _always_steady(centre, rough.steady)
        smooth = steady._replace(steady=0.01 * rough.steady, manoeuvre_odds=1 / _RARE, rough=0.1 * rough.steady,
                                 acceleration=0.7 * centre.acceleration)  # fmt: skip
        found = [self._fitted(steady, steady, [0.25 * _SCALE]), self._fitted(smooth, smooth, _SMOOTH)]
        curved, rival = found[1].levels, found[1].evidence > switching.evidence - 0.2 * len(self._leg.y)
        if rival and curved.noise > 1.3 * switching.levels.noise:  # on smooth curves, noise can pass for rough motion
            start = curved._replace(**{name: getattr(switching.levels, name) for name in _CHAIN})
            switching = max(switching, self._fitted(start, switching.centre, SWITCHING), key=lambda one: one.evidence)
        return [switching, *found]


def _halves(leg: Leg) -> list[Leg]:
    n, starts = len(leg.y), np.flatnonzero(leg.rows.fresh)
    middle = starts[abs(starts - n / 2).argmin()]
    return [leg.part(rows) for rows in np.split(np.arange(n), [middle])] if min(middle, n - middle) >= _HALF else [leg]


def _switches(levels: Levels) -> bool:
    return bool(levels.dwell > 2 * SHORTEST_STEP)


def _always_steady(levels: Levels, agility: float) -> Levels:
    """With so short a dwell, another kind of motion has to beat the odds anew at every fix."""
    rare = levels._replace(stop_odds=_RARE, manoeuvre_odds=_RARE, kick_rate=0.01 * levels.kick_rate)
    return rare._replace(steady=agility, dwell=SHORTEST_STEP)


def _climb(score: Callable[[np.ndarray], float], point: np.ndarray, best: float,
           direction: np.ndarray) -> tuple[np.ndarray, float]:  # fmt: skip
    """Step along a line while the score rises, then go to the top of the parabola through the last three points."""
    ahead = score(point + direction)
    behind = score(point - direction) if ahead <= best else -math.inf
    if behind > best:
        direction, ahead, behind = -direction, behind, ahead
    while ahead > best:
        point, behind, best = point + direction, best, ahead
        ahead = score(point + direction)
    bend = 2 * best - ahead - behind
    if not 0 < bend < math.inf or abs(shift := 0.5 * (ahead - behind) / bend) < 0.15:
        return point, best
    top = score(point + shift * direction)
    return (point + shift * direction, top) if top > best - 2 else (point, best)
