"""Sequential quasi-Monte Carlo (Gerber and Chopin, 2015).

A particle filter's row turns N points (u_i, v_i) of the unit cube into N children: u_i picks the parent, and v_i is the
noise of its move. Here the points are spread evenly instead of drawn independently, and the parents stand in the order
of their states, so that points which are close give children which are close:

    order       the particles by value, or along a Hilbert curve
    resample    systematically, so that u_i = (i + U) / N
    propose     with the noise v_i of `points`, and weigh as usual

Each child has the law that it would have in the plain filter, so the likelihood's estimate is still unbiased.
"""

from __future__ import annotations

from smc.compiler.runtime.lanes import Lane
from smc.engine.extension import native_kernel
from smc.engine.recipe import Layout, Recipe
from smc.engine.stages import Apply, Hook, Plan, Resample, Weigh
from smc.errors import UnsupportedError, spell
from smc.filters.quasi import ordering, points
from smc.model.base import BaseModel
from smc.model.building import ModelBody
from smc.model.step import Step
from smc.timeline import Situation


def check_quasi(model: BaseModel, *, resampling: str, ess_threshold: float, auxiliary: bool, diagnostics: bool) -> None:
    """Refuse what cannot go with even noise."""
    reasons = {
        f"{model.internals.name}, which draws from a generator of its own; write it as an smc.Model": (
            model.internals.batched
        ),
        f"{spell(resampling=resampling)}, as it resamples systematically": resampling != "systematic",
        f"{spell(ess_threshold=0)}, as it resamples at every row": ess_threshold == 0,
        f"{spell(auxiliary=True)}, which resamples by other weights; give it a proposal instead": auxiliary,
        f"{spell(diagnostics=True)}, whose standard errors hold for independent draws; compare seeds": diagnostics,
    }
    for reason, holds in reasons.items():
        if holds:
            raise UnsupportedError(f"{spell(quasi=True)} cannot serve {reason}.")


def scratch_rows(size: int) -> int:
    """Row 0 holds the points' shifts, and the next ones are the ordering's."""
    return 1 + ordering.rows_needed(size)


def quasi_plan(recipe: Recipe, propagate: ModelBody, situation: Situation, layout: Layout) -> Plan:
    """A particle filter's plan, where `propagate` moves and weighs one particle."""
    n_used = 0

    def evenly(lane: Lane, model: BaseModel, step: Step) -> None:
        nonlocal n_used
        noise = lane.supply = points.EvenNoise(lane, recipe.n_particles)
        propagate(lane, model, step)
        n_used = noise.n_used

    kernel = recipe.builder.build(evenly, situation)
    shifting = Hook(native_kernel(points.draw_shifts), points.MOST if kernel.is_python else n_used)
    # Even a prediction is ordered afresh: if a particle kept its number, its noise at two rows would be in step.
    choose = ordering.along_curve if layout.own_rows > 1 else ordering.by_value
    ordered = Resample(always=True, choose=native_kernel(choose, 1))
    return Plan([shifting, Apply(kernel), Weigh(situation.y_shape is not None), ordered])
