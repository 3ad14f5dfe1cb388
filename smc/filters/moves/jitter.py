"""The regularised particle filter."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from smc import arguments, mcmc
from smc.compiler import ops
from smc.compiler.frontend import linalg
from smc.compiler.ops import Value
from smc.compiler.runtime.lanes import Lane
from smc.engine.recipe import Layout, Recipe, triangle
from smc.engine.registers import MEANS, REPORT, TARGET
from smc.engine.stages import Apply, Plan
from smc.filters.moves.base import Move, record, tally_of
from smc.model.base import BaseModel
from smc.model.internals import State
from smc.model.laws import wrapped
from smc.model.step import Step
from smc.timeline import FIRST, STAY, Situation


@dataclass(frozen=True)
class Jitter:
    """After each resampling, blur the particles (Musso, Oudjane and Le Gland, 2001). This is approximate.

    Each gets normal noise with the cloud's covariance times `bandwidth` squared, and is pulled towards the mean so
    that the covariance stays as it was (Liu and West, 2001). `bandwidth`, from 0 to 1, is by default Silverman's.
    It moves what exact moves cannot, such as a constant in the state, but smears a posterior with several peaks.
    Whole numbers stay as they are, and so does a particle that would land where the model fails.
    """

    bandwidth: float | None = None

    def __post_init__(self) -> None:
        if self.bandwidth is not None:
            vars(self)["bandwidth"] = arguments.fraction(self.bandwidth, "bandwidth")

    @property
    def internals(self) -> Move:
        return JitterMove(self.bandwidth)


@dataclass(frozen=True)
class JitterMove(Move):
    """x' = m + sqrt(1 - h^2) (x - m) + h S e, for the cloud's mean m and covariance S S', and e ~ N(0, I).

    Silverman's bandwidth is h = (4 / (N (d + 2))) ^ (1 / (d + 4)).
    """

    bandwidth: float | None

    name = "Jitter"
    advice = "try a smaller bandwidth"

    def bias(self, recipe: Recipe) -> str | None:
        return "Jitter blurs the posterior, so the filter is only approximate (smc.Metropolis() is exact)"

    def extend(self, recipe: Recipe, situation: Situation, layout: Layout, plan: Plan) -> Plan:
        silverman = min((4 / (recipe.n_particles * (layout.size + 2))) ** (1 / (layout.size + 4)), 1.0)
        width = silverman if self.bandwidth is None else self.bandwidth

        def body(lane: Lane, model: BaseModel, step: Step) -> None:
            old = [lane.read(TARGET, k) for k in range(layout.own_rows)]
            new = [*_blurred(lane, layout, old[: layout.size], width), *old[layout.size :]]
            (log_density,) = lane.attempt(lambda: [_log_plausibility(model, new, step)], [-math.inf])
            for k, value in enumerate(mcmc.select(log_density > -math.inf, new, old)):
                lane.write(TARGET, k, value)
            record(lane, tally_of(layout), log_density > -math.inf)

        blur = Apply(recipe.builder.build(body, situation), fresh=False)
        return self.placed(plan, situation, [blur, tally_of(layout)])


def _blurred(lane: Lane, layout: Layout, x: State, width: float) -> list[Value]:
    cov = [[lane.shared(REPORT, layout.cov_column + k) for k in row] for row in triangle(layout.size).tolist()]
    for k, row in enumerate(cov):
        row[k] = row[k] * (1 + 1e-9)  # round-off must not make it indefinite
    noise = [lane.normal() * width for _ in x]
    pull = 1.0 - math.sqrt(1.0 - width * width)
    gaps = wrapped([value - lane.shared(REPORT, MEANS + k) for k, value in enumerate(x)], layout.angles)
    new = [value - gap * pull + ops.total(a * z for a, z in zip(row[: k + 1], noise, strict=False))
           for k, (value, gap, row) in enumerate(zip(x, gaps, linalg.cholesky(cov), strict=True))]  # fmt: skip
    pairs = zip(x, wrapped(new, layout.angles), strict=True)
    return [ops.where((old != np.rint(old)) & ops.is_finite(value), value, old) for old, value in pairs]


def _log_plausibility(model: BaseModel, x: State, step: Step) -> Value:
    """-inf, or a failed check, at a state that the model rules out or could not move on from."""
    log_density = model.internals.log_likelihood(x, step)
    if step.internals.situation.kind == STAY:
        return log_density
    law = model.internals.prior(x, step)
    if step.internals.situation.kind == FIRST and law.has_density:
        log_density = log_density + ops.where(law.distribution.has_atoms, 0.0, law.log_density(x))
    return log_density
