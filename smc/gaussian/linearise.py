"""A model's transition or observation, approximated by a linear Gaussian map `y = A x + b + N(0, C)`.

The input is a function `law_at(x)`, such as `lambda x: model.internals.observation(x, step)`, of whose result only the
mean h(x), `(p,)`, and the covariance R(x), `(p, p)`, are used. The output is an `Affine`, as a linear model gives to
the Kalman step. All of it runs on symbols and on floats alike. Differences of angles are wrapped.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from smc.compiler import ops
from smc.compiler.frontend.derivatives import jacobian
from smc.compiler.ops import Value
from smc.compiler.runtime.lanes import Lane
from smc.distributions.internals import Moments
from smc.errors import ModelError
from smc.gaussian import factored
from smc.gaussian.entries import ONE, ZERO, marked, plain
from smc.gaussian.factored import Belief
from smc.gaussian.unrolled import as_sensor
from smc.model.laws import Law, wrapped
from smc.model.linear.affine import Affine, is_number, weighted_sum
from smc.model.step import Observation

LawAt = Callable[[list[Value]], Law]

_REACH = math.sqrt(3)  # sigma points this far out match a normal's fourth moment along each axis


def extended(law_at: LawAt, point: Sequence[Value], lane: Lane) -> Affine:
    """The first-order expansion about `point`, `(d,)`, as in the extended Kalman filter (Jazwinski, 1970):

        A = dh/dx (point),   b = h(point) - A point,   C = R(point).

    The derivatives are exact when traced, and central differences in plain Python.
    """
    laws: list[Law] = []

    def mean(x: list[Value]) -> list[Value]:
        laws.append(law_at(x))
        return _moments(laws[-1])[0]

    offset, slopes = jacobian(lane, mean, point)
    if not all(is_number(value, 0) for value in point):
        offset = [value - weighted_sum(row, point) for value, row in zip(offset, slopes, strict=True)]
    return _affine(slopes, offset, _moments(laws[0])[1], laws[0])


def unscented(law_at: LawAt, size: int) -> Affine:
    """The regression of y on `size` standard normals z, from the sigma points 0 and +-c e_k, with c = sqrt(3).

    For x ~ N(m, S S'), pass `lambda z: law_at(m + S z)`. Then y has mean b and covariance A A' + C, and its covariance
    with x is A S'. This is the form whose covariance cannot go negative (Norgaard, Poulsen and Ravn, 2000):

        A[:, k] = (h(c e_k) - h(-c e_k)) / 2c,      B[:, k] = (h(c e_k) + h(-c e_k) - 2 h(0)) / 2c^2,
        b = h(0) + sum_k B[:, k],                   C = R(0) + 2 B B'.
    """
    law = law_at([0.0] * size)
    centre, noise = _moments(law)

    def change(k: int, distance: float) -> list[Value]:
        mean = _moments(law_at([distance * (j == k) for j in range(size)]))[0]
        return wrapped([a - b for a, b in zip(mean, centre, strict=True)], law.circular)

    slopes, bends = [], []
    for k in range(size):
        sides = list(zip(change(k, _REACH), change(k, -_REACH), strict=True))
        slopes.append([(above - below) * (0.5 / _REACH) for above, below in sides])
        bends.append([(above + below) * (0.5 / _REACH**2) for above, below in sides])
    span = range(len(centre))
    offset = [ops.total([centre[i], *(bend[i] for bend in bends)]) for i in span]
    cov = [[noise[i][j] + ops.total(bend[i] * bend[j] for bend in bends) * 2.0 for j in span] for i in span]
    return _affine(list(zip(*slopes, strict=True)), offset, cov, law)


def condition_noise(linear: Affine, y: Observation) -> tuple[Belief, list[Value], list[Value]]:
    """The law of z ~ N(0, I) given `y = A z + b + N(0, C)`; then the independent innovations and their variances."""
    size = linear.matrix.shape[1]
    sensor = as_sensor(linear, y)
    prior = Belief(np.full(size, ZERO, object), marked(np.eye(size)), np.full(size, ONE, object))
    errors = np.array(wrapped([plain(error) for error in sensor.error.offset], linear.angles), object)
    belief, innovations, variances = factored.condition(prior, sensor, errors, [False] * size)
    total = ops.total(abs(plain(value)) for value in (*belief.mean, *innovations, *variances))
    y.lane.require(total < math.inf, total, ModelError, "the linearisation failed")
    return belief, [plain(value) for value in innovations], [plain(value) for value in variances]


def _moments(law: Law) -> Moments:
    with law.lane.within(law.context):
        return law.distribution.moments()


def _affine(matrix: Sequence[Sequence[Value]], offset: list[Value], cov: list[list[Value]], law: Law) -> Affine:
    label = f"the covariance of {law.context}"
    return Affine(np.array(matrix, object), np.array(offset, object), np.array(cov, object), label, tuple(law.circular))
