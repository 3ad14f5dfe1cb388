"""The first stage of the auxiliary filter (Pitt and Shephard, 1999): favour the parents that foresee the observation.

A parent's score need only be rough, because its children's weights are divided by it.
"""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np

from smc.compiler import ops
from smc.compiler.ops import Value
from smc.compiler.runtime.kernel import Kernel, compile_kernel
from smc.engine import registers as at
from smc.errors import UnsupportedError
from smc.gaussian.linearise import Linearised, Noise
from smc.model.internals import State, as_argument
from smc.model.laws import Law
from smc.model.step import Step

LOWEST = -1e5  # of a score: finite, so that it can be taken off again, and small enough to leave ten digits
_DEFENCE = 0.05  # the share of parents chosen by their old weights alone, which bounds the second stage's weights
_TAILS = 4.0  # degrees of freedom of the score, for an observation that is not normal
_TRIALS = 3


def score(model: Any, x: State, step: Step, unscented: bool) -> Value:
    """Roughly the log density of the row's observation given the state before, up to a constant."""
    lane = step.internals.lane
    if hasattr(model, "look_ahead") and not model.internals.batched:
        distribution, context = model.internals.call("look_ahead", step, as_argument(x))
        return Law(distribution, lane, context).log_likelihood(step.internals.y)
    law = model.internals.transition(x, step)
    if (
        law.has_density
        and not model.internals.batched
        and (noise := Noise(law)).size
        and _has_moments(model, noise, step)
    ):
        return lane.attempt(lambda: [_linearised(model, noise, step, unscented)], [LOWEST])[0]
    trials = [model.internals.log_likelihood(model.internals.next_state(x, step), step) for _ in range(_TRIALS)]
    return ops.log_sum_exp(trials)


def _has_moments(model: Any, noise: Noise, step: Step) -> bool:
    def probe() -> list[Value]:
        law = model.internals.observation(noise.state([0.0] * noise.size), step).distribution
        try:
            law.moments()
        except (UnsupportedError, NotImplementedError):
            lacking.append(law)
        return []

    lacking: list[Any] = []
    step.internals.lane.attempt(probe, [])
    return not lacking


def _linearised(model: Any, noise: Noise, step: Step, unscented: bool) -> Value:
    linear = Linearised(model, noise, step, unscented)
    _, gaps, spreads = linear.conditioned()
    distance = ops.total(gap * gap * ops.reciprocal(spread) for gap, spread in zip(gaps, spreads, strict=True))
    if not linear.is_gaussian:
        distance = np.log1p(distance / _TAILS) * (_TAILS + len(gaps))
    return -0.5 * (distance + ops.total(map(np.log, spreads)))


@functools.cache
def defence(score_row: int, weight_row: int) -> Kernel:
    """Mixes each score with the mean of them all, which a weighing has just left as the level."""

    def body(lane: Any) -> None:
        own, level = lane.read(at.TARGET, score_row), lane.shared(at.STATE, at.LEVEL)
        mixed = np.logaddexp(own + math.log(1 - _DEFENCE), level + math.log(_DEFENCE))
        lane.write(at.TARGET, weight_row, (lane.read(at.TARGET, weight_row) - own) + (mixed - level))
        lane.write(at.TARGET, score_row, mixed)

    return compile_kernel(body)
