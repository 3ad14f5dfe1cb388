"""One-step predictive checks: where each observation falls among those that the filter would have simulated.

Under the right model that share, the probability integral transform, is uniform (Dawid, 1984).
"""

from __future__ import annotations

import functools
import math

import numpy as np

from smc.compiler import ops
from smc.compiler.ops import Value, where
from smc.compiler.runtime.kernel import compile_kernel
from smc.compiler.runtime.lanes import Lane
from smc.engine import registers as at
from smc.engine.extension import native_kernel
from smc.engine.recipe import Columns, Layout, Recipe
from smc.engine.registry import PREDICTION
from smc.engine.stages import Apply, Hook, Stage, Tally
from smc.filters.diagnostics import genealogy
from smc.model.base import BaseModel
from smc.model.internals import State
from smc.model.step import Step
from smc.timeline import FIRST, Situation

MOST = 8  # the leading components of an observation that are checked
_ALARM = 3.0  # standard errors


def stages(recipe: Recipe, situation: Situation, layout: Layout) -> list[Stage]:
    """To run first, on the cloud that the row began with. Each checked component's note becomes 1 plus its share."""
    can_simulate = not recipe.model.internals.batched or hasattr(recipe.model, "sample_observation")
    if situation.y_shape is None or not can_simulate:
        return []
    count = min(math.prod(situation.y_shape), MOST)
    _, scratch, note = layout.reserved["predictions"]
    rival = rival_row(recipe, layout)

    def body(lane: Lane, model: BaseModel, step: Step) -> None:
        chosen, n = lane.read(at.SCRATCH, scratch), lane.lift(float(recipe.n_particles))
        rows = [lane.gather(at.SOURCE, k, chosen, n) for k in range(layout.own_rows)]

        def simulate() -> list[Value]:
            x = recipe.draw_state(lane, model, rows) if situation.kind != FIRST else rows
            new = model.internals.next_state(x, step)
            return [model.internals.log_likelihood(new, step) if rival >= 0 else 0.0, *_below(model, new, step, count)]

        log_weight, *sides = lane.attempt(simulate, [-math.inf, *[0.0] * count])
        if rival >= 0:
            lane.write(at.SCRATCH, rival, log_weight)
        for k, value in enumerate(sides):
            lane.write(at.SCRATCH, scratch + k, value)

    simulating = Apply(recipe.builder.build(body, situation), fresh=False, purpose=PREDICTION)
    choosing = _shares(layout.n_rows, scratch + 1, recipe.n_particles), Hook(native_kernel(genealogy.choose), scratch)
    return [*choosing, simulating, *(Tally(scratch + k, note + k) for k in range(count))] if count else []


def rival_row(recipe: Recipe, layout: Layout) -> int:
    """The scratch row for the simulated states' log-likelihoods, against which a proposal is checked; or else -1."""
    steered = recipe.looks_ahead and not recipe.has_gaussians
    return layout.reserved["predictions"][1] + MOST if steered else -1


@functools.lru_cache(64)
def _shares(weight_row: int, row: int, n: int) -> Apply:
    """How many of the simulations each particle is due."""

    def body(lane: Lane) -> None:
        weight = np.exp(lane.read(at.SOURCE, weight_row) - lane.shared(at.STATE, at.LEVEL))
        lane.write(at.SCRATCH, row, weight * float(n))

    return Apply(compile_kernel(body), fresh=False)


def _below(model: BaseModel, x: State, step: Step, count: int) -> list[Value]:
    """By component: 2 if a simulated observation is below the real one, 1 if above, 1.5 if equal; 0 if unchecked."""
    law, y = model.internals.observation(x, step), step.internals.y
    if not law.distribution.has_fixed_size:
        return [0.0] * count
    with step.internals.lane.within(law.context):
        drawn = law.distribution.draw(step.internals.lane)
    if len(drawn) != y.size:
        return [0.0] * count
    angles = law.distribution.circular or [False] * y.size
    gaps = [ops.wrap(a - b) if angle else a - b for a, b, angle in zip(drawn, y.values, angles, strict=True)]
    return [where(gap < 0.0, 2.0, where(gap > 0.0, 1.0, where(gap == 0.0, 1.5, 0.0))) for gap in gaps[:count]]


def describe(reports: np.ndarray, layout: Layout) -> Columns:
    """For a vector, `pit` is that of the component furthest out, allowing for their number; 0.5 where there is none."""
    notes = reports[:, layout.reserved["predictions"][2] :][:, :MOST]
    shares, count = np.where(notes > 0.5, np.clip(notes - 1.0, 0.0, 1.0), 0.5), (notes > 0.5).sum(1)
    furthest = np.take_along_axis(shares, abs(shares - 0.5).argmax(1)[:, None], 1)[:, 0]
    pit = 0.5 + 0.5 * np.sign(furthest - 0.5) * abs(2 * furthest - 1) ** np.maximum(count, 1)
    return {"pit": pit, "n_checked": count}


def remarks(columns: Columns) -> list[str]:
    pit = columns["pit"][columns["n_checked"] > 0]
    if not len(pit):
        return ["predictive checks: none, as no observation could be simulated (a BatchModel needs sample_observation)"]
    outside, inside, root = np.mean(abs(pit - 0.5) > 0.475), np.mean(abs(pit - 0.5) < 0.25), math.sqrt(len(pit))
    line = (f"predictive checks: of {len(pit):,} observations, {inside:.0%} fell within the predicted 50% interval and"
            f" {1 - outside:.0%} within the 95%")  # fmt: skip
    if abs(pit.mean() - 0.5) * root > _ALARM * math.sqrt(1 / 12) and abs(pit.mean() - 0.5) > 0.03:
        return [f"{line}; the predictions run {'low' if pit.mean() > 0.5 else 'high'}"]
    if (outside - 0.05) * root > _ALARM * math.sqrt(0.05 * 0.95) + 1 / root and outside > 0.07:
        return [f"{line}; they are too narrow, so the model has too little noise or the data have outliers"]
    if (inside - 0.5) * root > _ALARM * 0.5 and inside > 0.6:
        return [f"{line}; they are too wide, so the model has too much noise (or the observations are small counts)"]
    return [line]
