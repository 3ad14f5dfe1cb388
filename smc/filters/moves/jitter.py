"""The regularised particle filter."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from smc import arguments, mcmc
from smc.compiler import ops
from smc.compiler.frontend import linalg
from smc.compiler.ops import Value
from smc.engine.recipe import Layout, Recipe, triangle
from smc.engine.registers import MEANS, REPORT, TARGET
from smc.engine.stages import Apply, Plan
from smc.filters.moves.base import Move, record
from smc.gaussian.linearise import wrapped
from smc.model.base import BaseModel
from smc.model.internals import State
from smc.model.step import Step
from smc.timeline import FIRST, STAY, Situation


@dataclass(frozen=True)
class Jitter(Move):
    """After each resampling, blur the particles (Musso, Oudjane and Le Gland, 2001). This is approximate.

    Each gets normal noise with the cloud's covariance times `bandwidth` squared, and is pulled towards the mean so
    that the covariance stays as it was (Liu and West, 2001). `bandwidth`, from 0 to 1, is by default Silverman's.
    It moves what exact moves cannot, such as a constant in the state, but smears a posterior with several peaks.
    Whole numbers stay as they are, and so does a particle that would land where the model fails.
    """

    bandwidth: float | None = None

    _poor_rate = "try a smaller bandwidth"

    def __post_init__(self) -> None:
        if self.bandwidth is not None:
            vars(self)["bandwidth"] = arguments.fraction(self.bandwidth, "bandwidth")

    def _bias(self, recipe: Recipe) -> str | None:
        return "Jitter blurs the posterior, so the filter is only approximate (smc.Metropolis() is exact)"

    def _extend(self, recipe: Any, situation: Situation, layout: Layout, plan: Plan) -> Plan:
        silverman = min((4 / (recipe.n_particles * (layout.size + 2))) ** (1 / (layout.size + 4)), 1.0)
        width = silverman if self.bandwidth is None else self.bandwidth

        def body(lane: Any, model: BaseModel, step: Step) -> None:
            old = [lane.read(TARGET, k) for k in range(recipe.state_size)]
            new = [*_blurred(lane, layout, old[: layout.size], width), *old[layout.size :]]
            (density,) = lane.attempt(lambda: [_plausibility(model, new, step)], [-math.inf])
            for k, value in enumerate(mcmc.select(density > -math.inf, new, old)):
                lane.write(TARGET, k, value)
            record(lane, self._tally(layout).row, density > -math.inf)

        blur = Apply(recipe.builder.build(body, situation), fresh=False)
        return self._placed(plan, situation, [blur, self._tally(layout)])


def _blurred(lane: Any, layout: Layout, x: State, width: float) -> list[Value]:
    cov = [[lane.shared(REPORT, layout.cov_column + k) for k in row] for row in triangle(layout.size).tolist()]
    for k, row in enumerate(cov):
        row[k] = row[k] * (1 + 1e-9)  # round-off must not make it indefinite
    noise, pull = [lane.normal() * width for _ in x], 1.0 - math.sqrt(1.0 - width * width)
    gaps = wrapped([value - lane.shared(REPORT, MEANS + k) for k, value in enumerate(x)], layout.angles)
    new = [value - gap * pull + ops.total(a * z for a, z in zip(row[: k + 1], noise, strict=False))
           for k, (value, gap, row) in enumerate(zip(x, gaps, linalg.cholesky(cov), strict=True))]  # fmt: skip
    pairs = zip(x, wrapped(new, layout.angles), strict=True)
    return [ops.where((old != np.rint(old)) & ops.is_finite(value), value, old) for old, value in pairs]


def _plausibility(model: BaseModel, x: State, step: Step) -> Value:
    """-inf, or a failed check, at a state that the model rules out or could not move on from."""
    density = model.internals.log_likelihood(x, step)
    if step.internals.situation.kind == STAY:
        return density
    law = model.internals.prior(x, step)
    if step.internals.situation.kind == FIRST and law.has_density:
        density = density + ops.where(law.distribution.has_atoms, 0.0, law.log_density(x))
    return density
