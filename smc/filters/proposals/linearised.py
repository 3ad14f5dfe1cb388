"""The extended and unscented proposals (Doucet, Godsill and Andrieu, 2000; van der Merwe et al., 2000).

The transition is written as a function of standard noises z, with density p, and the observation is made linear in z.
One Kalman update then gives z | y ~ N(m, L D L'), which is exact for a linear Gaussian row. For any other row it may
miss a peak, so a share a of the draws is left to the transition (a defensive mixture; Hesterberg, 1995):

    q(z) = (1 - a) N(z; m, L D L') + a p(z),        w = g(y | x(z)) p(z) / q(z) <= g / a.
"""

from __future__ import annotations

import functools
import math

import numpy as np

from smc.compiler import ops
from smc.compiler.ops import Value, where
from smc.errors import ModelError, UnsupportedError, spell
from smc.filters.proposals.base import BaseProposal, Sampler, Weighted, weighted
from smc.filters.proposals.noise import Noise
from smc.filters.proposals.structure import is_linear_gaussian
from smc.gaussian import factored, linearise
from smc.gaussian.entries import plain
from smc.model.base import BaseModel
from smc.model.internals import State
from smc.model.laws import STATE_NOT_FINITE, Law, wrapped
from smc.model.linear.affine import Affine, weighted_sum
from smc.model.step import Step
from smc.timeline import FIRST, Situation

_DEFENSIVE_SHARE = 0.1


class Extended(BaseProposal):
    """Linearises by derivatives, again at each new mean: Gauss-Newton steps, as in the iterated extended filter."""

    name = "extended"
    is_parametric = False
    first_refits = 3  # the first row's prior is often very wide
    later_refits = 1

    def sampler(self, model: BaseModel, situation: Situation, state_size: int) -> Sampler:
        if is_linear_gaussian(model, situation, state_size):
            return functools.partial(self._step, share=0.0, refits=0)
        refits = self.first_refits if situation.kind == FIRST else self.later_refits
        return functools.partial(self._step, share=_DEFENSIVE_SHARE, refits=refits)

    def _step(self, model: BaseModel, x: State, step: Step, *, share: Value, refits: int) -> Weighted:
        lane, prior = step.internals.lane, model.internals.prior(x, step)
        noise = Noise(prior) if prior.has_density else None
        if noise is None or not noise.size:
            if step.internals.situation.kind != FIRST:
                raise self._refusal(prior)
            return weighted(model, prior.draw() if noise is None else noise.state([]), 0.0, step)

        # Draw z from both parts of the mixture, with the same normals, and keep one.
        normals = [lane.normal() for _ in range(noise.size)]
        uniform = lane.uniform()
        own_z, own_state = noise.draw(normals)
        share, mean, lower, sds = self._update(model, noise, step, share, refits)
        scaled = [sd * normal for sd, normal in zip(sds, normals, strict=True)]
        steered = [weighted_sum(lower[k, :k], scaled[:k], mean[k] + scaled[k]) for k in range(noise.size)]
        defensive = uniform < share
        z = [where(defensive, a, b) for a, b in zip(own_z, steered, strict=True)]
        state = [b if a is None else where(defensive, a, b) for a, b in zip(own_state, noise.unwrapped(z), strict=True)]

        white = factored.whiten(lower, np.array([a - b for a, b in zip(z, mean, strict=True)], object))
        log_normal = ops.total(-0.5 * (w * ops.reciprocal(s)) ** 2 - np.log(s) for w, s in zip(white, sds, strict=True))
        log_prior = noise.log_density(z, state)
        log_ratio = -np.logaddexp(np.log(1.0 - share) + (log_normal - log_prior), np.log(share))

        size = ops.total(abs(value) for value in state)
        with lane.within(prior.context):
            lane.require(size < math.inf, size, ModelError, STATE_NOT_FINITE)
        return weighted(model, wrapped(state, noise.angles), where(log_prior > -math.inf, log_ratio, -math.inf), step)

    def _update(
        self, model: BaseModel, noise: Noise, step: Step, share: float, refits: int
    ) -> tuple[Value, list[Value], np.ndarray, list[Value]]:
        """a, m, L and the roots of D. Where the update fails or tells nothing, a = 1."""
        lane, y, size = step.internals.lane, step.internals.y, noise.size
        below = np.tril_indices(size, -1)

        def observation(z: list[Value]) -> Law:
            return model.internals.observation(noise.state(z), step)

        def update() -> list[Value]:
            belief = linearise.condition_noise(self.linearised(observation, size, step), y)[0]
            for _ in range(refits):
                point = [plain(m) for m in belief.mean]
                belief = linearise.condition_noise(linearise.extended(observation, point, lane), y)[0]
            scales = [plain(scale) for scale in belief.scales]
            least = functools.reduce(np.minimum, scales)
            lane.require((least > 1e-30) & (least < 1.0), least, ModelError, "the update is of no use")
            return [share, *map(plain, belief.mean), *map(np.sqrt, scales), *map(plain, belief.lower[below])]

        used, *found = lane.attempt(update, [1.0, *[0.0] * size, *[1.0] * size, *[0.0] * len(below[0])])
        lower = np.eye(size).astype(object)
        lower[below] = found[2 * size :]
        return used, found[:size], lower, found[size : 2 * size]

    def _refusal(self, prior: Law) -> UnsupportedError:
        if prior.has_density:
            need = f"steers continuous noise, and {prior.context} is discrete or has none"
            mend = f"use {spell(proposal='guided')},"
        else:
            need = f"needs the mean and covariance of {prior.context}, which simulates with step.draw"
            mend = "return a distribution, or use"
        return UnsupportedError(f"{spell(proposal=self.name)} {need}; {mend} {spell(auxiliary=True)} or a move")


class Unscented(Extended):
    """Linearises once, by sigma points."""

    name = "unscented"
    first_refits = later_refits = 0

    def linearised(self, law_at: linearise.LawAt, size: int, step: Step) -> Affine:
        return linearise.unscented(law_at, size)
