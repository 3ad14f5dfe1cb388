"""Ways to draw a row's state. Each gives the state and the log of the model's density over the proposal's."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from smc.compiler import ops
from smc.compiler.ops import Value, where
from smc.distributions.special import HALF_LOG_TAU
from smc.errors import ModelError, UnsupportedError, spell
from smc.filters.proposals.structure import is_linear_gaussian
from smc.gaussian import factored
from smc.gaussian.entries import plain
from smc.gaussian.linearise import Linearised, Noise, Piece, angles_of, wrapped
from smc.model.base import BaseModel
from smc.model.internals import State, as_argument
from smc.model.laws import STATE_NOT_FINITE, Law
from smc.model.linear.affine import weighted_sum
from smc.model.step import Step
from smc.timeline import FIRST, MOVE, STAY

Proposal = Callable[[Any, State, Step], tuple[list[Value], Value]]

NAMES = ("bootstrap", "guided", "extended", "unscented")
_REFITS = {FIRST: 3, MOVE: 1}  # further Gauss-Newton steps; the first row's prior is often very wide
_DEFENCE = 0.1  # the share of draws left to the model's own law, where the Gaussian is only an approximation


def standing_in(guide: Law, prior: Law) -> Law:
    """`guide`, as a law over the same space as `prior`: the two must agree on which components are angles."""
    angles = angles_of(prior)
    for k, circular in enumerate(guide.distribution.circular):
        if circular and not angles[k]:
            raise ModelError(
                f"in {guide.context}, component {k} is drawn on the circle, but it is no angle to {prior.context}, so"
                " the weights would be wrong; list it in the model's angles, or draw it from a Normal"
            )
    return Law(guide.distribution, guide.lane, guide.context, angles)


def check_proposal(name: str, model: BaseModel) -> None:
    owner = type(model).__name__
    if name != "bootstrap" and model.internals.batched:
        raise UnsupportedError(
            f"{spell(proposal=name)} needs the distributions of an smc.Model, and {owner} is a BatchModel, whose"
            f" methods are black boxes; {spell(auxiliary=True)} and move=smc.Metropolis() work with those."
        )
    if name == "guided" and not callable(getattr(model, "proposal", None)):
        raise UnsupportedError(
            f"{spell(proposal=name)} needs the method proposal(self, x, y, step), which {owner} lacks; write it, or"
            f" let {spell(proposal='extended')} derive one."
        )


def proposal_for(name: str, model: BaseModel, situation: Any, state_size: int) -> Proposal | None:
    """None where the state is simply drawn from the model."""
    if name == "bootstrap" or situation.kind == STAY or situation.y_shape is None:
        return None
    if name == "guided":
        return None if situation.partial and not model.internals.proposal_reads_row else _guided
    return functools.partial(_gaussian, name, is_linear_gaussian(model, situation, state_size))


def _guided(model: Any, x: State, step: Step) -> tuple[list[Value], Value]:
    first, prior = step.internals.situation.kind == FIRST, model.internals.prior(x, step)
    if first and not hasattr(model, "initial_proposal"):
        return prior.draw(), 0.0
    y = None if model.internals.proposal_reads_row else step.internals.y.given
    given = [y] if first else [as_argument(x), y]
    distribution, context = model.internals.call("initial_proposal" if first else "proposal", step, *given)
    guide = standing_in(model.internals.state_law(distribution, step, context, x), prior)
    new = guide.draw()
    ratio = prior.log_density(new) - guide.log_density(new)
    alike = (distribution.singular == prior.distribution.singular) & (
        distribution.discrete == prior.distribution.discrete
    )
    rule = f"the result must be discrete, or have no noise, just where that of {prior.context} is or has"
    with guide.lane.within(context):
        guide.lane.require(alike, 0.0, ModelError, f"{rule}, or the weights would be wrong")
    return new, ratio


def _gaussian(name: str, exact: bool, model: Any, x: State, step: Step) -> tuple[list[Value], Value]:
    """One Kalman update of the move's noise (Doucet, Godsill and Andrieu, 2000; van der Merwe et al., 2000).

    Unless the model is linear and Gaussian, some draws come from the move itself, which bounds the weights
    (Hesterberg, 1995). So do all of them where the update fails, or tells nothing.
    """
    lane, prior, first = step.internals.lane, model.internals.prior(x, step), step.internals.situation.kind == FIRST
    if not prior.has_density:
        if first:
            return prior.draw(), 0.0
        raise UnsupportedError(
            f"{spell(proposal=name)} needs the mean and covariance of {prior.context}, which simulates"
            f" with step.draw; return a distribution, or use {spell(auxiliary=True)} or a move"
        )
    noise = Noise(prior)
    if not noise.size:
        if first:
            return noise.state([]), 0.0
        raise UnsupportedError(
            f"{spell(proposal=name)} steers continuous noise, and {prior.context} is discrete or has"
            f" none; use {spell(proposal='guided')}, {spell(auxiliary=True)} or a move"
        )
    normals, uniform = [lane.normal() for _ in range(noise.size)], lane.uniform()
    own_z, own_state = _own_draw(noise, normals, prior)
    share, mean, lower, sds = _steering(model, noise, step, name == "unscented", exact)
    plain_draw, spread = uniform < share, [sd * normal for sd, normal in zip(sds, normals, strict=True)]
    steered = [
        weighted_sum(row[:k], spread[:k], m + spread[k]) for k, (row, m) in enumerate(zip(lower, mean, strict=True))
    ]
    z = [where(plain_draw, a, b) for a, b in zip(own_z, steered, strict=True)]
    state = [b if a is None else where(plain_draw, a, b) for a, b in zip(own_state, noise.unwrapped(z), strict=True)]
    white = factored.whiten(lower, np.array([a - b for a, b in zip(z, mean, strict=True)], object))
    log_guide = ops.total(-0.5 * (w * ops.reciprocal(sd)) ** 2 - np.log(sd) for w, sd in zip(white, sds, strict=True))
    log_own = _own_density(noise, z, state, prior)
    ratio = -np.logaddexp(np.log(1.0 - share) + (log_guide - log_own), np.log(share))
    size = ops.total(abs(value) for value in state)
    with lane.within(prior.context):
        lane.require(size < math.inf, size, ModelError, STATE_NOT_FINITE)
    return wrapped(state, noise.angles), where(log_own > -math.inf, ratio, -math.inf)


def _steering(
    model: Any, noise: Noise, step: Step, unscented: bool, exact: bool
) -> tuple[Value, list[Value], Any, list[Value]]:
    """The share of draws to leave unsteered; and the noise's mean, unit triangle and sds, given the observation."""
    size, below = noise.size, np.tril_indices(noise.size, -1)
    once = unscented or exact

    def update() -> list[Value]:
        linear = Linearised(model, noise, step, unscented)
        belief = linear.conditioned()[0]
        for _ in range(0 if once else _REFITS[step.internals.situation.kind]):
            linear = Linearised(model, noise, step, False, [plain(m) for m in belief.mean])
            belief = linear.conditioned()[0]
        mean, scales = [plain(m) for m in belief.mean], [plain(scale) for scale in belief.scales]
        least = functools.reduce(np.minimum, scales)
        step.internals.lane.require((least > 1e-30) & (least < 1.0), least, ModelError, "the update is of no use")
        return [0.0 if exact else _DEFENCE, *mean, *map(np.sqrt, scales), *map(plain, belief.lower[below])]

    share, *found = step.internals.lane.attempt(update, [1.0, *[0.0] * size, *[1.0] * size, *[0.0] * len(below[0])])
    lower = np.eye(size).astype(object)
    lower[below] = found[2 * size :]
    return share, found[:size], lower, found[size : 2 * size]


def _spans(noise: Noise) -> list[tuple[Piece, slice, slice]]:
    """Each piece, with its places in the state and in `z`."""
    found, row, column = [], 0, 0
    for piece in noise.pieces:
        found.append(
            (piece, slice(row, row := row + len(piece.mean)), slice(column, column := column + len(piece.factor)))
        )
    return found


def _own_draw(noise: Noise, normals: Sequence[Value], prior: Law) -> tuple[list[Value], list[Value]]:
    """`z` as the model draws it; and the state, unwrapped, for the components whose noise is not normal."""
    z, state = list(normals), [None] * len(noise.angles)
    for piece, rows, columns in _spans(noise):
        if piece.law is None:
            continue
        with prior.lane.within(prior.context):
            drawn = piece.law.draw(prior.lane)
        gaps = wrapped([a - b for a, b in zip(drawn, piece.mean, strict=True)], noise.angles[rows])
        state[rows] = [
            m + g if a else d for d, m, g, a in zip(drawn, piece.mean, gaps, noise.angles[rows], strict=True)
        ]
        for k, (gap, row) in enumerate(zip(gaps, piece.factor, strict=True)):
            z[columns.start + k] = (gap - weighted_sum(row[:k], z[columns][:k])) * ops.reciprocal(row[k])
    return z, state


def _own_density(noise: Noise, z: Sequence[Value], state: Sequence[Value], prior: Law) -> Value:
    """The model's log density of `z`, less a standard normal's constant. An angle is within pi of its mean."""
    terms = []
    for piece, rows, columns in _spans(noise):
        if piece.law is None:
            terms += [-0.5 * value * value for value in z[columns]]
            continue
        density = Law(piece.law, prior.lane, prior.context, noise.angles[rows]).log_density(state[rows])
        for value, mean, angle in zip(state[rows], piece.mean, noise.angles[rows], strict=True):
            density = where(abs(value - mean) <= math.pi, density, -math.inf) if angle else density
        terms += [density, *(np.log(row[k]) + HALF_LOG_TAU for k, row in enumerate(piece.factor))]
    return ops.total(terms)
