"""A row's observation, made linear in the noise of the move into it: the core of the Gaussian proposals."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from smc.compiler import ops
from smc.compiler.frontend import linalg
from smc.compiler.frontend.derivatives import jacobian
from smc.compiler.ops import Value
from smc.distributions.internals import DistributionInternals, Moments
from smc.errors import ModelError, UnsupportedError, spell
from smc.gaussian import factored
from smc.gaussian.entries import ONE, ZERO, marked, plain
from smc.gaussian.factored import Belief
from smc.gaussian.unrolled import as_sensor
from smc.model.laws import Law
from smc.model.linear.affine import Affine, is_number, weighted_sum
from smc.model.step import Step

_REACH = math.sqrt(3)  # sigma points this far out match a normal's fourth moment along each axis


def angles_of(law: Law) -> list[bool]:
    """The components that are angles, by the model's word or the distribution's."""
    circular = law.distribution.circular
    return [a or b for a, b in zip(law.angles or circular, circular, strict=True)]


def wrapped(values: Sequence[Value], angles: Sequence[bool]) -> list[Value]:
    return [ops.wrap(value) if angle else value for value, angle in zip(values, angles, strict=True)]


class Piece(NamedTuple):
    """Some components of a state, as `mean + factor @ z`. With no `law`, `z` is standard normal, or there is none."""

    mean: list[Value]
    factor: list[list[Value]]
    law: DistributionInternals | None = None


def _piece(moments: Moments, law: DistributionInternals | None = None) -> Piece:
    mean, cov = moments
    if all(is_number(entry, 0) for i, row in enumerate(cov) for entry in row[:i]):
        return Piece(mean, [[np.sqrt(c) if i == j else 0.0 for j, c in enumerate(r)] for i, r in enumerate(cov)], law)
    return Piece(mean, linalg.cholesky(cov), law)


def _piece_of(part: DistributionInternals, lane: Any) -> Piece:
    """What a Gaussian cannot stand in for, such as a count, is drawn here from its own law."""
    if part.is_normal and not part.is_certain:
        return _piece(part.moments())
    atoms = part.has_atoms
    if any(part.discrete) or (isinstance(atoms, bool | np.bool_) and atoms):
        return Piece(part.draw(lane), [])
    lane.require(np.logical_not(atoms), 0.0, UnsupportedError, 'noise that is neither normal nor spread over all'
                 f" components cannot be linearised; use {spell(proposal='bootstrap')}")  # fmt: skip
    return _piece(part.moments(), part)


class Noise:
    """A law of the state, written as a function of `size` noises `z` that have mean 0 and variance 1."""

    def __init__(self, law: Law) -> None:
        with law.lane.within(law.context):
            parts = (inner for part in law.distribution.independent_parts() for inner in part.given_mode(law.lane))
            self.pieces = [_piece_of(part, law.lane) for part in parts]
        self.angles, self.size = angles_of(law), sum(len(piece.factor) for piece in self.pieces)

    def unwrapped(self, z: Sequence[Value]) -> list[Value]:
        state, start = [], 0
        for mean, factor, _ in self.pieces:
            own, start = z[start : start + len(factor)], start + len(factor)
            state += [weighted_sum(row, own, m) for row, m in zip(factor, mean, strict=True)] if factor else mean
        return state

    def state(self, z: Sequence[Value]) -> list[Value]:
        return wrapped(self.unwrapped(z), self.angles)


class Linearised:
    """`y = offset + slopes @ z + N(0, cov)`, from the derivatives at `about` (or 0), or from sigma points around 0."""

    def __init__(self, model: Any, noise: Noise, step: Step, unscented: bool, about: Sequence[Value] = ()) -> None:
        self._noise, self._step = noise, step
        laws: list[Law] = []

        def mean(z: list[Value]) -> list[Value]:
            laws.append(model.internals.observation(noise.state(z), step))
            return self._moments(laws[-1])[0]

        point = [*about] or [0.0] * noise.size
        self.offset, self.slopes = (mean(point), []) if unscented else jacobian(step.internals.lane, mean, point)
        if about:
            self.offset = [
                value - weighted_sum(row, about) for value, row in zip(self.offset, self.slopes, strict=True)
            ]
        self.cov, law = self._moments(laws[0])[1], laws[0].distribution
        self.angles, self.is_gaussian = tuple(law.circular), law.is_normal
        if unscented:
            self._from_sigma_points(mean)

    def _moments(self, law: Law) -> Moments:
        with law.lane.within(law.context):
            return law.distribution.moments()

    def _from_sigma_points(self, mean: Callable[[list[Value]], list[Value]]) -> None:
        """The unscented transform, in the form whose covariance cannot go negative (Norgaard et al., 2000)."""
        size, slopes, bends = self._noise.size, [], []
        for k in range(size):
            above, below = (self._gaps(mean([side * (j == k) for j in range(size)])) for side in (_REACH, -_REACH))
            slopes.append([(a - b) * (0.5 / _REACH) for a, b in zip(above, below, strict=True)])
            bends.append([(a + b) * (0.5 / _REACH**2) for a, b in zip(above, below, strict=True)])
        self.slopes = [list(row) for row in zip(*slopes, strict=True)]
        self.offset = [ops.total([m, *(bend[i] for bend in bends)]) for i, m in enumerate(self.offset)]
        self.cov = [[entry + ops.total(bend[i] * bend[j] for bend in bends) * 2.0 for j, entry in enumerate(row)]
                    for i, row in enumerate(self.cov)]  # fmt: skip

    def _gaps(self, mean: Sequence[Value]) -> list[Value]:
        return wrapped([a - b for a, b in zip(mean, self.offset, strict=True)], self.angles)

    def conditioned(self) -> tuple[Belief, list[Value], list[Value]]:
        """The law of `z` given the observation, then the independent innovations and their variances."""
        size = self._noise.size
        slopes, offset, cov = (np.array(part, object) for part in (self.slopes, self.offset, self.cov))
        sensor = as_sensor(
            Affine(slopes, offset, cov, "the observation's covariance", self.angles), self._step.internals.y
        )
        prior = Belief(np.full(size, ZERO, object), marked(np.eye(size)), np.full(size, ONE, object))
        errors = wrapped([plain(error) for error in sensor.error.offset], self.angles)
        belief, gaps, spreads = factored.condition(prior, sensor, np.array(errors, object), [False] * size)
        gaps, spreads = [plain(gap) for gap in gaps], [plain(spread) for spread in spreads]
        size_of_all = ops.total(abs(plain(value)) for value in (*belief.mean, *gaps, *spreads))
        self._step.internals.lane.require(size_of_all < math.inf, size_of_all, ModelError, "the linearisation failed")
        return belief, gaps, spreads
