"""Tempering a likelihood by the effective sample size.

A scan's beams share the errors of the map, so the product of their densities is far sharper than the truth, and would
leave one particle. With equally weighted particles whose log-likelihoods are l_i, the weights are taken as

    w_i = exp(b l_i),      with b the largest power up to 1 for which  (sum w)^2 / sum w^2 >= share N.

A likelihood that the cloud can bear is left as it is.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from smc.compiler.runtime import native
from smc.compiler.runtime.native import floats, words
from smc.engine import registers as at
from smc.engine.extension import around_report, copying, native_kernel
from smc.engine.recipe import Columns, Extension, Layout, Recipe
from smc.engine.stages import Hook, Plan, Resample
from smc.timeline import Situation

_BINS = 1024  # of the histogram of log-likelihoods, on which the power is sought
_HALVINGS = 12
_FEWEST = 15.0  # effective particles, however small a share of the cloud is asked for

_inner = native.jit(inner=True, allocates=False)


class Tempering(Extension):
    """Keeps the ESS at `share` of the particles or more. It resamples at each observation, for equal weights.

    Its row of the cloud, alike for all particles, holds a higher share for the time being, or else 0.
    """

    def __init__(self, share: float) -> None:
        self.share = share

    def bias(self, recipe: Recipe) -> str | None:
        return "it tempers the likelihood" if self.share else None

    def widen(self, recipe: Recipe, layout: Layout) -> Layout:
        return layout.reserve("tempering", rows=1, scratch=-(-_BINS // layout.capacity), notes=1)

    def extend(self, recipe: Recipe, situation: Situation, layout: Layout, plan: Plan) -> Plan:
        row, scratch, note = layout.reserved["tempering"]
        plan = around_report(plan, before=[copying(((row, row),))])
        if situation.y_shape is None:
            return plan
        plan = around_report(plan, before=[Hook(native_kernel(temper, self.share, row), scratch, note)])
        return replace(plan, stages=[replace(s, always=True) if isinstance(s, Resample) else s for s in plan.stages])

    def describe(self, reports: np.ndarray, layout: Layout) -> Columns:
        power = reports[:, layout.reserved["tempering"][2]]
        return {"tempering": np.where(power > 0, power, 1.0)}


@_inner
def _ess(histogram: int, gap: float) -> float:
    """That of a histogram in which each bin's particles have a log-weight `gap` below those of the bin before."""
    counts, ratio = floats(histogram), math.exp(-gap)
    weight, total, squares = 1.0, 0.0, 0.0
    for b in range(_BINS):
        total += counts[b] * weight
        squares += counts[b] * weight * weight
        weight *= ratio
        if weight < 1e-9:
            break
    return total * total / squares


def temper(machine: int, constants: int, scratch: int, note: int) -> int:
    """A hook, to come before the weighing. The constants are the share and the row; the power is noted."""
    m = words(machine)
    count, line = m[at.COUNT], 8 * m[at.STRIDE]
    log_weights, histogram = floats(m[at.LIVE] + line * m[at.N_ROWS]), m[at.SCRATCH_AT] + line * scratch
    top, bottom = log_weights[0], log_weights[0]
    for i in range(count):
        top, bottom = max(top, log_weights[i]), min(bottom, log_weights[i])
    share = max(floats(constants)[0], floats(m[at.LIVE] + line * int(floats(constants)[1]))[0])
    width, power = (top - bottom) / (_BINS - 1), 1.0
    wanted = max(share * count, min(_FEWEST, 0.25 * count)) if share > 0 else 0.0
    if 1e-12 < width < math.inf:
        for b in range(_BINS):
            floats(histogram)[b] = 0.0
        for i in range(count):
            floats(histogram)[int((top - log_weights[i]) / width + 0.5)] += 1.0
        if _ess(histogram, width) < wanted:
            low, high = min(1e-3 / (top - bottom), 1.0), 1.0
            for _ in range(_HALVINGS):
                middle = math.sqrt(low * high)
                if _ess(histogram, middle * width) < wanted:
                    high = middle
                else:
                    low = middle
            power = low
            level = math.log(float(count))  # each log-weight is its log-likelihood less this
            for i in range(count):
                log_weights[i] = power * (log_weights[i] + level) - level
    floats(m[at.REPORT_AT])[note] = power
    return 0
