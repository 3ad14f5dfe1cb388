"""Maximum likelihood."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from smc import arguments
from smc.batch import Executor
from smc.errors import ArgumentError, ConvergenceWarning, DegeneracyWarning, spell
from smc.filters.base import Filter, checked_filter
from smc.learning.iterated.fitting import fit_iterated
from smc.learning.iterated.schedule import Tuning
from smc.learning.likelihood import TOO_NOISY, Likelihood, averaged, key_of, new_seed, noise_of, read_record
from smc.learning.optimise import Climb, Objective
from smc.learning.response_surface import Summit
from smc.learning.results import Fit
from smc.learning.space import Build, Space, read_bounds
from smc.progress import Progress

METHODS = ("search", "iterated")
_MOST_PARAMETERS = 30  # the surface has a term for each pair
_FINAL_RUNS, _FEWEST_EVALUATIONS, _TRIES = 30, 100, 200


def fit(pf: Filter, y: Any, *, parameters: Mapping[str, Any] | Iterable[str], build: Build | None = None,
        start: Mapping[str, Any] | None = None, times: Any = None, u: Any = None, sensors: Any = None,
        max_evaluations: int | None = None, seed: Any = None, method: str = "search", n_iterations: int | None = None,
        starts: int | Sequence[Mapping[str, Any]] | None = None, initial_values: Iterable[str] | None = None,
        step_size: float | Mapping[str, float] | None = None, cooling: float | None = None,
        executor: Executor = None) -> Fit:  # fmt: skip
    """The parameters under which `y` is most likely, by runs of filters like `pf`.

    `parameters` maps each name to its bounds `(low, high)`, where None is no bound. They are fields of the filter's
    model or, with `build`, the arguments of that function, which returns a model. The search begins at `start`, or
    else at the model's values or `build`'s defaults.

    `method="search"` climbs with an evolution strategy, then finds the top of a surface fitted to many runs, whose
    curvature gives the standard errors. It makes at most `max_evaluations` runs.

    `method="iterated"` is iterated filtering, for a `ParticleFilter`: `n_iterations` passes (100) from each of `starts`
    (4; or a list of values by name), on threads or on `executor`. The parameters take random steps, whose sizes are
    chosen unless you give `step_size`, their first sd at each row, or `cooling`, the share of that left at the last
    pass. Those in `initial_values`, and any that only `initial` reads, step once a pass. Ctrl-C gives the fit so far.
    """
    pf = checked_filter(pf, "fit")
    space = Space(read_bounds(parameters), pf.model, build, start)
    rng = np.random.default_rng(arguments.key_from(key_of(pf, seed), 0))
    tuning = Tuning(n_iterations, initial_values, step_size, cooling)
    if arguments.choice(method, "method", METHODS) == "iterated":
        if max_evaluations is not None:
            raise ArgumentError(f"{spell('max_evaluations')} is for the search; give {spell('n_iterations')}.")
        return fit_iterated(Likelihood(pf, read_record(y, times, u, sensors), space), tuning, starts, executor, rng)
    tuning.refuse(starts=starts, executor=executor)
    if (d := len(space)) > _MOST_PARAMETERS:
        raise ArgumentError(f"fit takes at most {_MOST_PARAMETERS} numbers to vary; got {d}. Hold some fixed.")
    budget = usual_budget(d) if max_evaluations is None else max_evaluations
    budget = arguments.whole(budget, "max_evaluations", _FEWEST_EVALUATIONS)
    likelihood = Likelihood(pf, read_record(y, times, u, sensors), space)
    with Progress(math.inf, "fitting", "run") as progress:  # type: ignore[arg-type]

        def log_likelihood(free: np.ndarray) -> float:
            progress.advance()
            return likelihood(space.support.from_line(free), new_seed(rng))

        objective = Objective(log_likelihood, 2 * budget // 3)
        climb = Climb(objective, _possible_start(likelihood, objective, rng), space.bounded, rng)
        climb.run()
        objective.budget = budget - _FINAL_RUNS - 1
        summit = Summit(objective, climb.point, climb.widths, space.bounded, rng)
        summit.run()
        objective.budget, likelihood.n_failures = budget - 1, 0
        values = np.array(objective.repeated(summit.centre, _FINAL_RUNS))
    if values.max() == -math.inf:
        raise ArgumentError(
            f"The search ended where every run has zero likelihood; use more particles, or give {spell(start=...)}."
        )
    fitted = _result(likelihood, summit, values, objective.count + 1)
    if not fitted.converged or fitted.noise > TOO_NOISY:
        warnings.warn(fitted.problems()[0], DegeneracyWarning if fitted.converged else ConvergenceWarning, stacklevel=2)
    return fitted


def usual_budget(d: int) -> int:
    """The most runs that a search over d numbers makes, unless it is told."""
    return 2000 + 500 * d + 30 * d * d


def _possible_start(likelihood: Likelihood, objective: Objective, rng: np.random.Generator) -> np.ndarray:
    """The start on the line or, if the likelihood there is zero, a point around it where it is not."""
    space = likelihood.space
    free = space.free_start
    point = np.where(np.isnan(space.start), space.support.from_line(free), space.start)
    if (reason := likelihood.check(point, new_seed(rng))) is None:
        return free
    scales, tries = np.where(space.bounded, 1.0, np.maximum(abs(free), 1.0)), min(_TRIES, objective.budget)
    for reach in np.geomspace(0.2, 8.0, tries):
        if objective(other := free + reach * scales * rng.standard_normal(len(free))) > -math.inf:
            return other
    raise ArgumentError(
        f"The start ({space.describe(point)}) has zero density, and so have {tries} points around it. {reason}"
        " Or start elsewhere."
    )


def _result(likelihood: Likelihood, summit: Summit, values: np.ndarray, count: int) -> Fit:
    space, free, noise = likelihood.space, summit.centre, noise_of(values)
    point = space.support.from_line(free)
    standard, monte_carlo = (space.slopes(free) * errors for errors in summit.errors())
    height, error = averaged(values)
    problems = []
    if not summit.converged:
        problems.append(f"The search had not settled after {count:,} runs; go on from these values, with a larger"
                        " max_evaluations" + (" or more particles." if noise else "."))  # fmt: skip
    problems += likelihood.noise_problems(noise)
    if summit.converged and (loose := [space.labels[k] for k in np.flatnonzero(np.isnan(standard))]):
        problems.append(f"There is no standard error for {', '.join(loose)}: the maximum lies at a bound, or the"
                        " likelihood is flat there.")  # fmt: skip
    if bias := likelihood.pf.internals.bias:
        problems.append(f"This filter's likelihood is biased, and so may the maximum be: {bias.rstrip('.')}.")
    return Fit(
        model=space.model_at(point),
        parameters=space.named(point),
        standard_errors=space.named(standard),
        monte_carlo_errors=space.named(monte_carlo),
        log_likelihood=height,
        log_likelihood_error=error,
        noise=noise,
        n_evaluations=count,
        converged=summit.converged,
        _problems=problems,
        _built=space.build is not None,
    )
