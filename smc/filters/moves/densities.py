"""What the moves that take small steps share: the posterior's density over the window, and the steps' scale."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from smc.compiler import ops
from smc.compiler.ops import Value
from smc.compiler.runtime.lanes import Lane
from smc.engine.extension import native_kernel
from smc.engine.recipe import Layout, Recipe
from smc.engine.registry import FACTOR
from smc.engine.stages import Hook, Stage
from smc.errors import ArgumentError, UnsupportedError
from smc.filters.moves import covariance
from smc.filters.moves.window import Window, WindowMove
from smc.model.base import BaseModel
from smc.model.internals import State
from smc.model.laws import Law
from smc.model.step import Step
from smc.timeline import FIRST, STAY

_MOST_MEASURED = 100  # entries of a window; the kernels grow with the square
_MEND = "smc.Metropolis(), which proposes from the transition, needs none"


def movable(law: Law, step: Step, name: str) -> Value:
    """Whether a state of this law can take a small step. A first state that cannot stays; a later one is an error."""
    atoms = law.distribution.has_atoms if law.has_density else True
    if step.internals.situation.kind == FIRST:
        return np.logical_not(atoms)
    if not law.has_density:
        raise UnsupportedError(f"{name} needs the transition's density, and {law.context} has none; {_MEND}")
    message = f"{name} needs a density over all components, and the transition's noise is singular; {_MEND}"
    if isinstance(atoms, bool | np.bool_) and atoms:
        raise UnsupportedError(message)
    step.internals.lane.require(np.logical_not(atoms), 0.0, UnsupportedError, message)
    return True


def continuous(law: Law, step: Step, name: str) -> list[bool]:
    """The components that a step may change."""
    flags = [not flag for flag in law.distribution.discrete]
    if not any(flags) and step.internals.situation.kind != FIRST:
        raise UnsupportedError(f"{name} moves continuous states, and {law.context} is discrete; use smc.Metropolis()")
    return flags


def log_target(model: BaseModel, x: State, before: State, step: Step) -> Value:
    """A row's part in the log posterior. The observation is not asked about a state that the transition rules out."""
    lane, kind = step.internals.lane, step.internals.situation.kind
    prior: Value = 0.0
    if kind != STAY and (law := model.internals.prior(before, step)).has_density:
        prior = law.log_density(x)
        if kind == FIRST:
            prior = ops.where(law.distribution.has_atoms, 0.0, prior)
    return lane.guard(prior > -math.inf, lambda: [prior + model.internals.log_likelihood(x, step)], [-math.inf])[0]


def checked_scale(scale: ArrayLike | None) -> tuple[float, ...] | None:
    if scale is None:
        return None
    try:
        values = np.array(scale, float, ndmin=1)
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if values.ndim > 1 or not (np.isfinite(values).all() and (values >= 0).all() and values.any()):
        raise ArgumentError(
            f"scale must be a positive number, or one for each state (0 holds it still); got {scale!r}."
        )
    return tuple(values.tolist())


@dataclass(frozen=True)
class ScaledMove(WindowMove):
    """Its steps are in units of `scale` or, without one, of the cloud's spread over the window, given the anchor."""

    scale: tuple[float, ...] | None = None

    def bias(self, recipe: Recipe) -> str | None:
        why = f"{self.name} scales its steps from the live cloud, a bias of order 1/N (give it scale=)"
        return why if self.scale is None else None

    def widen(self, recipe: Recipe, layout: Layout) -> Layout:
        size = layout.own_rows
        if self.scale is not None and len(self.scale) not in (1, layout.size):
            raise ArgumentError(f"the move's scale has {len(self.scale)} numbers but the state has size {layout.size}")
        if self.scale is None and (self.lag + 1) * size > _MOST_MEASURED:
            raise UnsupportedError(f"the cloud can scale at most {_MOST_MEASURED} numbers, and {self.lag + 1}"
                                   f" states of size {size} are more; give scale=, or a shorter lag")  # fmt: skip
        return super().widen(recipe, layout)

    def ports(self, recipe: Recipe, layout: Layout) -> dict[int, np.ndarray]:
        return {FACTOR: np.zeros(((self.lag + 1) * layout.own_rows) ** 2)} if self.scale is None else {}

    def measuring(self, window: Window) -> list[Stage]:
        """With the anchor first, the rest of the covariance's factor is that of the others given the anchor."""
        if self.scale is not None:
            return []
        rows = [
            v for k in range(self.lag, -1, -1) for pair in zip(window.rows(k), window.angles, strict=True) for v in pair
        ]
        kernel = native_kernel(covariance.measure, window.tally.row, window.size, *rows)
        return [Hook(kernel, len(rows) // 2, int(window.resampled))]

    def scaled(self, lane: Lane, window: Window, values: Sequence[Value], *, transposed: bool = False) -> list[Value]:
        """The scale's factor times `values`, which run from the oldest state that may move to the latest."""
        size, span = window.size, range(len(values))
        if self.scale is not None:
            return [value * self.scale[min(k % size, len(self.scale) - 1)] for k, value in enumerate(values)]

        def entry(i: int, j: int) -> Value:
            return lane.shared(FACTOR, (size + i) * (size + len(values)) + size + j)

        if transposed:
            return [ops.total(entry(i, j) * values[i] for i in span[j:]) for j in span]
        return [ops.total(entry(i, j) * values[j] for j in span[: i + 1]) for i in span]


def by_state(window: Window, values: Sequence[Value]) -> list[tuple[int, Sequence[Value]]]:
    """Values that run from the oldest state that may move to the latest, with each state's number."""
    return [(window.lag - 1 - k, values[k * window.size : (k + 1) * window.size]) for k in range(window.lag)]
