"""`fit(method="iterated")`: searches from several starts, and the comparison of their ends."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from smc import arguments
from smc.batch import Executor
from smc.errors import ArgumentError, ConvergenceWarning, DegeneracyWarning, SMCWarning, spell
from smc.learning.driving import repeated_runs
from smc.learning.iterated.results import IteratedFit
from smc.learning.iterated.schedule import Schedule, Tuning
from smc.learning.iterated.search import Searched, SwarmSearch, run_searches
from smc.learning.iterated.swarm import checked_varying
from smc.learning.likelihood import Likelihood, averaged, new_seed, noise_of
from smc.learning.space import Space

_USUAL_PASSES, _USUAL_STARTS = 100, 4
_TRIES = 5
_RUNS_AT_ENDS, _FINAL_RUNS = 8, 30
_AGREEMENT = 1.0  # of two log-likelihoods, beyond their Monte Carlo error
_SCATTER = 0.7  # of further starts about the first, in first reaches


def fit_iterated(likelihood: Likelihood, tuning: Tuning, starts: int | Sequence[Mapping[str, Any]] | None,
                 executor: Executor, rng: np.random.Generator) -> IteratedFit:  # fmt: skip
    space = likelihood.space
    listed = isinstance(starts, Sequence) and not isinstance(starts, str) and len(starts) > 0
    given = (
        [_read_start(space, one) for one in starts] if isinstance(starts, Sequence) and listed else [space.free_start]
    )
    n_starts = len(given) if listed else arguments.whole(_USUAL_STARTS if starts is None else starts, "starts")
    for free in given:
        check_start(likelihood, free, rng)
    varying, schedule = checked_varying(likelihood, given[0]), Schedule(likelihood, given[0], tuning, _USUAL_PASSES)
    check_memory(likelihood, n_starts, schedule)
    given += [_scattered(likelihood, given[0], schedule, rng) for _ in range(n_starts - len(given))]
    searches = [
        SwarmSearch(likelihood.another(alone=n_starts == 1), varying, schedule, free, own)
        for free, own in zip(given, rng.spawn(n_starts), strict=True)
    ]
    return _compared(likelihood, run_searches(searches, executor, "start"), schedule, executor, rng)


def _read_start(space: Space, values: Mapping[str, Any]) -> np.ndarray:
    """A free point. What `values` leaves out is as at the first start."""
    if not isinstance(values, Mapping):
        raise ArgumentError(f"starts must be a number, or a list of dicts of values by name; got {values!r:.80}.")
    ends = {
        name: (space.named(space.support.low)[name], space.named(space.support.high)[name]) for name in space.shapes
    }
    usual = space.named(space.support.from_line(space.free_start))
    return Space(ends, space.model, space.build, usual | dict(values)).free_start


def check_start(likelihood: Likelihood, free: np.ndarray, rng: np.random.Generator) -> None:
    """Let the model's own errors through, and refuse a start at which the likelihood is zero."""
    point = likelihood.space.support.from_line(free)
    for _ in range(_TRIES):
        if (reason := likelihood.check(point, new_seed(rng))) is None:
            return
    raise ArgumentError(
        f"The start ({likelihood.space.describe(point)}) has zero likelihood. {reason} Or start elsewhere."
    )


def check_memory(likelihood: Likelihood, n_searches: int, schedule: Schedule) -> None:
    d, size = len(likelihood.space), likelihood.pf.internals.cloud()[1].n_rows
    each = 8 * likelihood.pf.n_particles * (5 * d + 4 * size + 8) + 32 * d * schedule.length + 100_000
    arguments.require_memory(n_searches * each, f"{n_searches:,} searches", "ask for fewer, or use fewer particles")


def _scattered(likelihood: Likelihood, free: np.ndarray, schedule: Schedule, rng: np.random.Generator) -> np.ndarray:
    """A start near `free` whose likelihood is not zero."""
    for shrink in 0.5 ** np.arange(_TRIES):
        other = free + shrink * _SCATTER * schedule.first * rng.standard_normal(len(free))
        if likelihood(likelihood.space.support.from_line(other), new_seed(rng)) > -math.inf:
            return other
    return free


def _compared(
    likelihood: Likelihood, paths: Searched, schedule: Schedule, executor: Executor, rng: np.random.Generator
) -> IteratedFit:
    """The fit is the mean of the ends that reached the top or, if that lies in a valley between them, the best."""
    space, count = likelihood.space, paths.n_runs
    notes: dict[str, type[Warning]] = {}
    at_ends, values = np.full((len(paths.ends), 2), math.nan), np.full(2, math.nan)
    top = np.array([paths.log_likelihoods[:, -1].argmax() if paths.log_likelihoods.size else 0])
    interrupted = paths.interrupted
    try:
        if not interrupted:
            at_ends = repeated_runs(likelihood, paths.ends, _RUNS_AT_ENDS, executor, rng)
            top, values, n_runs, doubt = _at_the_top(likelihood, paths.ends, at_ends, executor, rng)
            count += at_ends.size + n_runs
    except KeyboardInterrupt:
        interrupted = True
    free, ends = paths.ends[top].mean(axis=0), paths.ends[top]
    (height, error), noise = ((math.nan, math.nan), math.nan) if interrupted else (averaged(values), noise_of(values))
    if interrupted:
        n_passes = paths.log_likelihoods.shape[1]
        note = f"Iterated filtering was interrupted after {n_passes:,} of {schedule.length:,} passes; this is where the"
        notes[f"{note} best start stood, and its likelihood has not been measured."] = SMCWarning
    else:
        notes |= dict.fromkeys(filter(None, [_unsettled(paths, top, schedule), doubt]), ConvergenceWarning)
    converged = not notes
    notes |= dict.fromkeys(likelihood.noise_problems(noise), DegeneracyWarning)
    for note, category in notes.items():
        warnings.warn(note, category, stacklevel=4)
    unknown = np.full(len(space), math.nan)
    spread = ends.std(axis=0, ddof=1) / math.sqrt(len(ends)) if len(ends) > 1 else unknown
    return IteratedFit(
        model=space.model_at(point := space.support.from_line(free)),
        parameters=space.named(point),
        standard_errors=space.named(unknown),
        monte_carlo_errors=space.named(space.slopes(free) * spread),
        log_likelihood=height,
        log_likelihood_error=error,
        noise=noise,
        n_evaluations=count,
        converged=converged,
        _problems=list(notes),
        _built=space.build is not None,
        traces=space.named(space.support.from_line(paths.means)),
        log_likelihood_traces=paths.log_likelihoods,
        ends=space.named(space.support.from_line(paths.ends)),
        end_log_likelihoods=np.array([averaged(runs)[0] for runs in at_ends]),
        initial_values=tuple(np.array(space.labels)[schedule.once].tolist()),
        interrupted=interrupted,
    )


def _at_the_top(likelihood: Likelihood, ends: np.ndarray, at_ends: np.ndarray, executor: Executor,
                rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, int, str | None]:  # fmt: skip
    """Which ends make the fit, fresh log-likelihoods there, the number of runs that this took, and any doubt."""
    heights = np.array([averaged(runs)[0] for runs in at_ends])
    best = int(heights.argmax())
    leeway = 3 * noise_of(at_ends[best]) * math.sqrt(2 / at_ends.shape[1])
    agreeing = np.flatnonzero(heights >= heights[best] - _AGREEMENT - leeway)
    top, n_runs, doubt = agreeing, _FINAL_RUNS, None
    if len(top) == 1 < len(ends):
        doubt = f"Only one of {len(ends)} starts reached this maximum, so there may be a higher one; {_go_on()}"
    (values,) = repeated_runs(likelihood, ends[top].mean(axis=0)[None], _FINAL_RUNS, executor, rng)
    if len(top) > 1 and (dip := heights[best] - leeway / 2 - averaged(values)[0]) > 0.05:
        if dip > 2 * _AGREEMENT:
            doubt = "The starts ended at separate maxima of about one height; this is one, and `ends` has them all."
        top, n_runs = np.array([best]), 2 * _FINAL_RUNS
        (values,) = repeated_runs(likelihood, ends[top], _FINAL_RUNS, executor, rng)
    if values.max() == -math.inf:
        where = likelihood.space.describe(likelihood.space.support.from_line(ends[best]))
        raise ArgumentError(
            f"Every search ended where the model fails or the likelihood is zero, as at {where}. Give bounds that keep"
            f" to values that the model takes, use more particles, or give another {spell(start=...)}."
        )
    return top, values, n_runs, doubt


def _go_on() -> str:
    return f"go on from these values, with more {spell('n_iterations')} or more particles."


def _unsettled(paths: Searched, top: np.ndarray, schedule: Schedule) -> str | None:
    heights = paths.log_likelihoods[top, schedule.averages_from :]
    if np.isinf(heights).mean() > 0.5:
        return f"Most of the last passes left no particle any weight; {_go_on()}"
    if heights.shape[1] < 4:
        return f"There were too few passes to tell whether the search had settled; {_go_on()}"
    early, late = (part[np.isfinite(part)] for part in np.array_split(heights, 2, axis=1))
    if len(early) and len(late) and late.mean() - early.mean() > _AGREEMENT + 4 * late.std() * math.sqrt(2 / len(late)):
        return f"The likelihood was still rising in the last passes; {_go_on()}"
    return None
