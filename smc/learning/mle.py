"""Maximum likelihood."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from smc import arguments
from smc.errors import ArgumentError, ConvergenceWarning, DegeneracyWarning, spell
from smc.filters.base import Filter, checked_filter
from smc.learning.likelihood import Likelihood, key_of, new_seed, noise_of, read_record
from smc.learning.optimise import Climb, Objective
from smc.learning.response_surface import Summit
from smc.learning.results import Fit
from smc.learning.space import Build, Space, read_bounds
from smc.progress import Progress

_MOST_PARAMETERS = 30  # the surface has a term for each pair
_FINAL_RUNS, _FEWEST_EVALUATIONS, _TRIES = 30, 100, 200
_TOO_NOISY = 3.0


def fit(pf: Filter, y: Any, *, parameters: Mapping[str, Any] | Iterable[str], build: Build | None = None,
        start: Mapping[str, Any] | None = None, times: Any = None, u: Any = None, sensors: Any = None,
        max_evaluations: int | None = None, seed: Any = None) -> Fit:  # fmt: skip
    """The parameters under which `y` is most likely, by runs of filters like `pf`.

    `parameters` maps each name to its bounds `(low, high)`, where None is no bound. They are fields of the filter's
    model or, with `build`, the arguments of that function, which returns a model. The search begins at `start`, or
    else at the model's values or `build`'s defaults. It climbs with an evolution strategy, then finds the top of a
    surface fitted to many runs, whose curvature gives the standard errors. It makes at most `max_evaluations` runs.
    """
    pf = checked_filter(pf, "fit")
    space = Space(read_bounds(parameters), pf.model, build, start)
    if (d := len(space)) > _MOST_PARAMETERS:
        raise ArgumentError(f"fit takes at most {_MOST_PARAMETERS} numbers to vary; got {d}. Hold some fixed.")
    budget = 2000 + 500 * d + 30 * d * d if max_evaluations is None else max_evaluations
    budget = arguments.whole(budget, "max_evaluations", _FEWEST_EVALUATIONS)
    likelihood = Likelihood(pf, read_record(y, times, u, sensors), space)
    rng = np.random.default_rng(arguments.key_from(key_of(pf, seed), 0))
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
    if not fitted.converged or fitted.noise > _TOO_NOISY:
        warnings.warn(fitted.problems()[0], DegeneracyWarning if fitted.converged else ConvergenceWarning, stacklevel=2)
    return fitted


def _possible_start(likelihood: Likelihood, objective: Objective, rng: np.random.Generator) -> np.ndarray:
    """The start on the line or, if the likelihood there is zero, a point around it where it is not."""
    space = likelihood.space
    free = np.where(np.isnan(space.start), 0.0, space.support.to_line(space.start))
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
    slopes = abs(space.support.from_line(free + 1e-3) - space.support.from_line(free - 1e-3)) / 2e-3
    standard, monte_carlo = (np.where(space.bounded, slopes, 1.0) * errors for errors in summit.errors())
    ratios = np.exp(values - values.max())
    problems = []
    if not summit.converged:
        problems.append(f"The search had not settled after {count:,} runs; go on from these values, with a larger"
                        " max_evaluations" + (" or more particles." if noise else "."))  # fmt: skip
    if noise > _TOO_NOISY:
        problems.append(f"One run's log-likelihood has a standard deviation of {noise:.1f}, which biases the maximum;"
                        f" use about {likelihood.pf.n_particles * noise**2:,.0f} particles.")  # fmt: skip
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
        log_likelihood=float(values.max() + np.log(ratios.mean())),
        log_likelihood_error=float(ratios.std(ddof=1) / ratios.mean() / math.sqrt(len(ratios))) if noise else 0.0,
        noise=noise,
        n_evaluations=count,
        converged=summit.converged,
        _problems=problems,
        _built=space.build is not None,
    )
