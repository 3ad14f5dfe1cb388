"""`profile`: where to put its points, and the maximum over the other parameters at each."""

from __future__ import annotations

import contextlib
import math
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from smc import arguments
from smc.batch import Executor
from smc.errors import ArgumentError, ConvergenceWarning, SMCWarning, spell, suggestion
from smc.filters.base import Filter, checked_filter
from smc.filters.particle import ParticleFilter
from smc.learning.driving import each
from smc.learning.iterated.fitting import check_start
from smc.learning.iterated.probe import Probe, first_reaches
from smc.learning.iterated.schedule import Schedule, Tuning
from smc.learning.iterated.search import SwarmSearch, run_alone
from smc.learning.iterated.swarm import checked_varying
from smc.learning.iterated.varying import Varying
from smc.learning.likelihood import Likelihood, averaged, key_of, new_seed, read_record
from smc.learning.mle import METHODS, usual_budget
from smc.learning.optimise import Climb, Objective
from smc.learning.profiles.results import FEWEST_POINTS, Point, Profile, cutoff
from smc.learning.response_surface import Summit
from smc.learning.space import Build, Space, read_bounds
from smc.progress import Progress

_USUAL_PASSES, _RUNS = 50, 10
_MARGIN = 2.0  # how much further than the interval needs the log-likelihood must fall, at both ends
_FARTHEST = 8.0  # from the start, in first reaches: a factor of 3,000 on a logarithm


def profile(pf: Filter, y: Any, name: str, values: ArrayLike | None = None, *,
            parameters: Mapping[str, Any] | Iterable[str], level: float = 0.95, n_points: int = 20,
            method: str | None = None, build: Build | None = None, start: Mapping[str, Any] | None = None,
            n_iterations: int | None = None, initial_values: Iterable[str] | None = None,
            step_size: float | Mapping[str, float] | None = None, cooling: float | None = None, times: Any = None,
            u: Any = None, sensors: Any = None, executor: Executor = None, seed: Any = None) -> Profile:  # fmt: skip
    """The profile likelihood of the parameter `name`, with a confidence interval that allows for Monte Carlo error.

    At each of `values`, the likelihood is maximised over the rest of `parameters`, from the model's values or `start`,
    which should be those of a fit. Without `values`, it looks outward for where the profile has fallen, and spreads
    `n_points` between. `method` is "iterated" for a `ParticleFilter`, and otherwise "search"; it and the other
    arguments are as for `fit`. The points run on threads, or on `executor`. Ctrl-C gives those that were finished.
    """
    pf = checked_filter(pf, "profile")
    space = Space(read_bounds(parameters), pf.model, build, start)
    if not isinstance(name, str) or name not in space.labels:
        raise ArgumentError(f"{name!r} is not a number among parameters. {suggestion(name, space.labels)}")
    held, fall = space.labels.index(name), cutoff(level) + _MARGIN
    wanted = None if values is None else _read_values(values, space, held)
    n_points = arguments.whole(n_points, "n_points", FEWEST_POINTS)
    method = ("iterated" if isinstance(pf, ParticleFilter) else "search") if method is None else method
    tuning = Tuning(n_iterations, initial_values, step_size, cooling)
    if arguments.choice(method, "method", METHODS) == "search":
        tuning.refuse()
    likelihood, free = Likelihood(pf, read_record(y, times, u, sensors), space), space.free_start
    rng = np.random.default_rng(arguments.key_from(key_of(pf, seed), 0))
    check_start(likelihood, free, rng)
    passes = None
    if method == "iterated" and len(space) > 1:
        passes = checked_varying(likelihood, free), Schedule(likelihood, free, tuning, _USUAL_PASSES)
    profiler, interrupted = _Profiler(likelihood, _Maximiser(held, passes), executor, rng), True
    with contextlib.suppress(KeyboardInterrupt), profiler.progress:
        profiler.add(np.linspace(*profiler.scout(fall), n_points) if wanted is None else wanted)
        interrupted = False
    made = Profile(space, held, profiler.points, level, interrupted)
    for problem in made.problems()[:1]:
        warnings.warn(problem, SMCWarning if interrupted else ConvergenceWarning, stacklevel=2)
    return made


def _read_values(values: ArrayLike, space: Space, held: int) -> np.ndarray:
    """On the line."""
    low, high = space.support.low[held], space.support.high[held]
    try:
        given = np.array(values, float)
    except (TypeError, ValueError):
        given = np.empty(0)
    if given.ndim != 1 or len(np.unique(given)) < FEWEST_POINTS or not ((low < given) & (given < high)).all():
        raise ArgumentError(
            f"{spell('values')} must be {FEWEST_POINTS} or more different numbers, strictly between {low:g} and"
            f" {high:g}; got {values!r:.80}."
        )
    return space.support.to_line(given[:, None])[:, held]


@dataclass(frozen=True)
class _Maximiser:
    """Over all components but the one that is `held`: by the `passes` of IF2, or else by the search."""

    held: int
    passes: tuple[Varying, Schedule] | None

    def __call__(self, job: tuple[Likelihood, np.ndarray, np.random.Generator]) -> Point:
        likelihood, free, rng = job

        def log_likelihood(free: np.ndarray) -> float:
            return likelihood(likelihood.space.support.from_line(free), new_seed(rng))

        if self.passes is not None:
            free = run_alone(SwarmSearch(likelihood, *self.passes, free, rng, self.held))
        elif len(free) > 1:
            value, bounded = free[self.held], np.delete(likelihood.space.bounded, self.held)
            budget = usual_budget(len(bounded)) // 2
            objective = Objective(lambda rest: log_likelihood(np.insert(rest, self.held, value)), budget // 2)
            (climb := Climb(objective, np.delete(free, self.held), bounded, rng)).run()
            objective.budget = budget
            (summit := Summit(objective, climb.point, climb.widths, bounded, rng)).run()
            free = np.insert(summit.centre, self.held, value)
        return Point(free, *averaged(Objective(log_likelihood, _RUNS).repeated(free, _RUNS)))


class _Profiler:
    """Gathers `points`, each of which has random numbers of its own."""

    def __init__(
        self, likelihood: Likelihood, maximiser: _Maximiser, executor: Executor, rng: np.random.Generator
    ) -> None:
        self._likelihood, self._maximiser, self._executor, self._rng = likelihood, maximiser, executor, rng
        self._held, self._start = maximiser.held, likelihood.space.free_start
        self.points: list[Point] = []
        self.progress = Progress(math.inf, "profiling", "point")  # type: ignore[arg-type]

    def add(self, places: np.ndarray) -> None:
        """Points at these free values, each started from the nearest so far. Threads take a few at a time, spread over
        the range, so that Ctrl-C loses little."""
        known = [point.free for point in self.points if point.log_likelihood > -math.inf] or [self._start]
        jobs = []
        for place, rng in zip(places, self._rng.spawn(len(places)), strict=True):
            free = known[np.argmin([abs(other[self._held] - place) for other in known])].copy()
            free[self._held] = place
            jobs.append((free, rng))
        n_waves = -(-len(jobs) // (2 * arguments.cores())) if self._executor is None else 1
        for wave in range(n_waves):
            some = [(self._likelihood.another(), *job) for job in jobs[wave::n_waves]]
            self.points += each(self._executor, "point", self._maximiser, some)
            self.progress.advance(len(some))
        self.points.sort(key=lambda point: point.free[self._held])

    def scout(self, fall: float) -> tuple[float, float]:
        """The free values, either side, at which the profile is `fall` below its top, or else the farthest tried."""
        likelihood, centre = self._likelihood, self._start[self._held]
        first = first_reaches(likelihood.space, self._start)

        def log_likelihood(free: np.ndarray) -> float:
            return likelihood(likelihood.space.support.from_line(free), new_seed(self._rng))

        width = first[self._held] * Probe(log_likelihood, self._start).width(np.diag(first)[self._held])
        farthest = _FARTHEST * first[self._held] if likelihood.space.bounded[self._held] else 1000 * width
        distance = min(1.3 * width * math.sqrt(2 * fall), farthest / 2)
        self.add(centre + distance * np.array([-1, -0.4, 0.4, 1]))
        while True:
            places = np.array([point.free[self._held] for point in self.points])
            heights = np.array([point.log_likelihood for point in self.points])
            depths = np.sqrt(np.nan_to_num(heights.max() - heights, nan=0.0, posinf=100 * fall))
            open_ends = [2 * places[k] - centre for k in (0, -1) if depths[k] ** 2 < fall]
            if not (further := [place for place in open_ends if abs(place - centre) <= farthest]):
                break
            self.add(np.array(further))
        inside = np.flatnonzero(depths**2 < fall)
        ends = []
        for last, beyond in ((inside[0], max(inside[0] - 1, 0)), (inside[-1], min(inside[-1] + 1, len(places) - 1))):
            ends.append(float(np.interp(math.sqrt(fall), depths[[last, beyond]], places[[last, beyond]])))
        self.points = [self.points[k] for k in inside]
        return ends[0], ends[1]
