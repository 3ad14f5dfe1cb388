"""What `diagnostics=True` adds to a filter: standard errors from its genealogy, and checks of its predictions."""

from __future__ import annotations

import functools
import math

import numpy as np

from smc.compiler.runtime.kernel import compile_kernel
from smc.compiler.runtime.lanes import Lane
from smc.engine.extension import around_report, copying, native_kernel, on_resampling
from smc.engine.recipe import Columns, Extension, Layout, Recipe
from smc.engine.registers import TARGET
from smc.engine.stages import Apply, Hook, Plan
from smc.errors import ArgumentError, spell
from smc.filters.diagnostics import genealogy, predictive
from smc.timeline import FIRST, Situation

_FEWEST_FAMILIES = 10  # effective; with fewer, a standard error is itself mostly noise, and too small


def diagnostics_for(wanted: object) -> Diagnostics | None:
    """The extension for a filter's argument `diagnostics`."""
    if wanted not in (True, False):
        raise ArgumentError(f"diagnostics must be True or False; got {wanted!r:.80}.")
    return Diagnostics() if wanted else None


class Diagnostics(Extension):
    """It only watches: the filter's own numbers stay as they are. These become attributes of results and estimates:

    - `mean_se` and `log_likelihood_se`: the Monte Carlo standard errors of the mean and of the log-likelihood so far;
    - `se_reliable`: False where the genealogy is too thin for them, or the particles have plainly missed something;
    - `n_ancestors`: how many of the first row's particles still have descendants;
    - `pit`: the predicted chance of an observation below the one seen, and `n_checked`, the components that it covers.
    """

    def widen(self, recipe: Recipe, layout: Layout) -> Layout:
        layout = layout.reserve("predictions", scratch=predictive.MOST + 1, notes=predictive.MOST)
        if layout.capacity != recipe.n_particles:  # modes are enumerated, so families are not independent draws
            return layout
        notes = genealogy.MEAN_VARIANCES + layout.size
        return layout.reserve("families", rows=genealogy.N_ROWS, scratch=1, notes=notes)

    def extend(self, recipe: Recipe, situation: Situation, layout: Layout, plan: Plan) -> Plan:
        checks = predictive.stages(recipe, situation, layout)
        plan = Plan([*checks, *plan.stages], plan.extras)
        if "families" not in layout.reserved:
            return plan
        places = layout.reserved["families"]
        rows = range(places[0], places[0] + genealogy.N_ROWS)
        carry = (
            _founding(places[0], recipe.n_particles)
            if situation.kind == FIRST
            else copying(tuple(zip(rows, rows, strict=True)))
        )
        assess = native_kernel(genealogy.assess, *places, layout.reserved["predictions"][2], predictive.MOST)
        rival = predictive.rival_row(recipe, layout) if checks else -1
        plan = around_report(plan, [carry], [Hook(assess, layout.cov_column, rival)])
        return on_resampling(plan, [Hook(native_kernel(genealogy.discount, *places))])

    def describe(self, reports: np.ndarray, layout: Layout) -> Columns:
        found: Columns = {}
        if "families" in layout.reserved:
            notes = reports[:, layout.reserved["families"][2] :]
            found["mean_se"] = np.sqrt(notes[:, genealogy.MEAN_VARIANCES :][:, : layout.size])
            found["log_likelihood_se"] = np.sqrt(notes[:, genealogy.VARIANCE])
            found["se_reliable"] = notes[:, genealogy.N_FAMILIES] >= _FEWEST_FAMILIES
            found["n_ancestors"] = notes[:, genealogy.N_ANCESTORS].astype(int)
        return found | predictive.describe(reports, layout)

    def remarks(self, columns: Columns) -> list[str]:
        if "mean_se" not in columns:
            remark = f"no standard errors with {spell(proposal='enumerate')}: compare a few seeds"
            return [remark, *predictive.remarks(columns)]
        sd, thin = np.sqrt(np.diagonal(columns["cov"], axis1=1, axis2=2)), np.flatnonzero(~columns["se_reliable"])
        shares = np.divide(columns["mean_se"], sd, out=np.zeros_like(sd), where=sd > 0).max(1)
        lines = [
            f"standard errors: log-likelihood {columns['log_likelihood_se'][-1]:.2g}; mean {np.median(shares):.1%} of"
            f" its sd at the median step, {shares.max():.1%} at the worst"
        ]
        if len(thin):
            lines.append(
                f"  the particles are too thin to trust them at {len(thin):,} of the steps (first at row {thin[0]}), or"
                " the log-likelihood's from there on; use more particles, or compare seeds"
            )
        lines.append(f"distinct ancestors: {columns['n_ancestors'][-1]:,} of the first particles have descendants")
        return lines + predictive.remarks(columns)


@functools.lru_cache(64)
def _founding(first: int, n: int) -> Apply:
    def body(lane: Lane) -> None:
        for row in (genealogy.ORIGIN, genealogy.OLD, genealogy.YOUNG):
            lane.write(TARGET, first + row, lane.index)
        lane.write(TARGET, first + genealogy.BALANCE, math.log1p(-1 / max(n, 2)))
        lane.write(TARGET, first + genealogy.MOST_SPREAD, 0.0)

    return Apply(compile_kernel(body), fresh=False)
