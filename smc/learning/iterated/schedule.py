"""How large the steps of IF2 are, at each pass.

A parameter's *reach* is the sd of the sum of its steps over one pass, on its logarithm or logit. With a reach r, and a
standard error s, a pass closes the share r / s of the way to the maximum; but steps that are larger than s let the
parameter follow the noise in the data, which biases the others. So the passes first cool every reach from 1. Then
each search finds the principal axes of its swarm, which lie along any ridge of the likelihood; measures s along each;
settles the reach there at a share of that; and averages its last passes.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from smc import arguments
from smc.errors import ArgumentError, spell, suggestion
from smc.learning.iterated.probe import Probe, first_reaches
from smc.learning.likelihood import Likelihood
from smc.learning.space import Space
from smc.timeline import STAY

_COOLED = 0.1  # the share of the first reach that is left when the widths are measured
_SETTLED = 0.3  # the last reach, in standard errors
_LONGEST_SETTLED = 0.4  # the same, as a share of the first reach
_WATCHED_FROM, _MEASURED_AT, _AVERAGED_FROM = 0.1, (0.2, 0.35, 0.5), 0.6  # shares of the passes


@dataclass(frozen=True)
class Tuning:
    """What the user has said of the passes; None leaves it to the schedule."""

    n_iterations: int | None = None
    initial_values: Iterable[str] | None = None
    step_size: float | Mapping[str, float] | None = None
    cooling: float | None = None

    def refuse(self, **others: object) -> None:
        """For a method that takes none of these."""
        for name, value in (vars(self) | others).items():
            if value is not None:
                raise ArgumentError(f"{spell(name)} is for {spell(method='iterated')}.")


class Schedule:
    """`first` `(d,)` are the first reaches. Those that are `once` are taken in a single step, before the first row."""

    def __init__(self, likelihood: Likelihood, free: np.ndarray, tuning: Tuning, usual_length: int) -> None:
        space, rows = likelihood.space, likelihood.rows
        self.length = arguments.whole(
            usual_length if tuning.n_iterations is None else tuning.n_iterations, "n_iterations"
        )
        self.once = _initial_only(likelihood, free)
        for name in [tuning.initial_values] if isinstance(tuning.initial_values, str) else tuning.initial_values or ():
            self.once[_place(space, name, "initial_values")] = True
        n_moves = sum(rows.situation(k).kind != STAY for k in range(len(rows)))
        self._per_step = np.where(self.once, 1.0, 1 / math.sqrt(n_moves))
        self.first = first_reaches(space, free)
        sizes = tuning.step_size
        for name, size in (sizes if isinstance(sizes, Mapping) else dict.fromkeys(space.shapes, sizes)).items():
            if size is not None:
                at = _place(space, name, "step_size")
                self.first[at] = _positive(size, "step_size") / self._per_step[at]
        self._cooling = (
            None if tuning.cooling is None else arguments.fraction(_positive(tuning.cooling, "cooling"), "cooling")
        )
        shares = _MEASURED_AT if self._cooling is None else ()
        self.measures_at = [max(int(share * self.length), 1) for share in shares]
        self.watches_from = int(_WATCHED_FROM * self.length)
        self.averages_from = min(int((_AVERAGED_FROM if self._cooling is None else 0.9) * self.length), self.length - 1)

    def steps(self, number: int, settled: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """At a pass, the steps before the first row and those after each row, as factors `(d, d)` of their covariances.

        `settled` is the latest that `settle` has given.
        """
        if self._cooling is not None:
            reaches = np.diag(self.first * self._cooling ** (number / max(self.length - 1, 1)))
        else:
            reaches = np.diag(self.first * _COOLED ** (number / self.measures_at[0])) if settled is None else settled
        steps = reaches * self._per_step[:, None]
        return steps, np.where(self.once[:, None], 0.0, steps)

    def settle(self, probe: Probe, cov: np.ndarray, held: int | None) -> np.ndarray:
        """Reaches, as the columns of a matrix `(d, d)`, along the principal axes of the swarms' covariance `cov`.

        Those that step once a pass have axes of their own.
        """
        axes, moving = np.zeros_like(cov), np.arange(len(cov)) != held
        for group in (moving & self.once, moving & ~self.once):
            block, scales = np.ix_(group, group), self.first[group]
            axes[block] = scales[:, None] * np.linalg.eigh(cov[block] / np.outer(scales, scales))[1]
        widths = np.array([probe.width(axis) for axis in axes.T[moving]])
        axes[:, moving] *= np.minimum(_SETTLED * widths, _LONGEST_SETTLED)
        return axes


def _initial_only(likelihood: Likelihood, free: np.ndarray) -> np.ndarray:
    """Which components change nothing after the first row."""
    space, rows = likelihood.space, likelihood.rows
    point, found = space.support.from_line(free), np.zeros(len(free), bool)

    def after_first_row(later: np.ndarray) -> float:
        core = likelihood.filter_at(point, 0).internals
        reports = core.new_reports(rows)
        core.advance(rows[:1], reports)
        likelihood.rebind(later)
        core.advance(rows[1:], reports)
        return core.log_likelihood

    if len(rows) > 1 and (usual := likelihood.guarded(lambda: after_first_row(point), point)) > -math.inf:
        for k, axis in enumerate(np.eye(len(free))):
            other = space.support.from_line(free + axis * (0.5 if space.bounded[k] or not free[k] else 0.3 * free[k]))
            found[k] = likelihood.guarded(functools.partial(after_first_row, other), other) == usual
    return found


def _place(space: Space, name: str, option: str) -> slice:
    if not isinstance(name, str) or name not in space.slices:
        raise ArgumentError(
            f"{spell(option)} has {name!r}, which is not among those that vary. {suggestion(name, space.slices)}"
        )
    return space.slices[name]


def _positive(value: float, option: str) -> float:
    if not isinstance(value, int | float | np.number) or not 0 < value < math.inf:
        raise ArgumentError(f"{spell(option)} must be a positive number; got {value!r:.80}.")
    return float(value)
