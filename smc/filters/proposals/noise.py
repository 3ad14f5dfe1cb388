"""A law of the state, written as `x = mean + factor @ z` for noises `z` of mean 0 and variance 1.

Proposals steer `z` rather than `x`, so that singular noise and angles need no special case.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from smc.compiler import ops
from smc.compiler.frontend import linalg
from smc.compiler.ops import Value, where
from smc.distributions.internals import DistributionInternals
from smc.distributions.special import HALF_LOG_TAU
from smc.errors import UnsupportedError, spell
from smc.model.laws import Law, wrapped
from smc.model.linear.affine import is_number, weighted_sum


class _Piece(NamedTuple):
    """The components `rows` of the state, driven by the noises `columns`. With no `law`, those are standard normal."""

    rows: slice
    columns: slice
    mean: list[Value]
    factor: list[list[Value]]  # lower triangular; empty if the components have been drawn already
    law: DistributionInternals | None


def _factor(cov: list[list[Value]]) -> list[list[Value]]:
    if all(is_number(entry, 0) for i, row in enumerate(cov) for entry in row[:i]):
        return [[np.sqrt(entry) if i == j else 0.0 for j, entry in enumerate(row)] for i, row in enumerate(cov)]
    return linalg.cholesky(cov)


class Noise:
    """`law`, as a function of `size` noises. What no Gaussian can stand in for, such as a count, is drawn at once."""

    def __init__(self, law: Law) -> None:
        self.law = law
        self.angles = law.circular
        self.size = 0
        self._pieces: list[_Piece] = []
        with law.lane.within(law.context):
            for part in law.distribution.independent_parts():
                for inner in part.given_mode(law.lane):
                    self._add(inner)
        self.is_normal = all(piece.law is None for piece in self._pieces)

    def _add(self, part: DistributionInternals) -> None:
        lane, normal = self.law.lane, part.is_normal and not part.is_certain
        atoms = not normal and part.has_atoms
        if any(part.discrete) or (isinstance(atoms, bool | np.bool_) and atoms):
            mean, factor = part.draw(lane), []
        else:
            if not normal:
                reason = "noise that is neither normal nor spread over all components cannot be linearised"
                lane.require(
                    np.logical_not(atoms), 0.0, UnsupportedError, f"{reason}; use {spell(proposal='bootstrap')}"
                )
            mean, cov = part.moments()
            factor = _factor(cov)
        row = self._pieces[-1].rows.stop if self._pieces else 0
        rows, columns = slice(row, row + len(mean)), slice(self.size, self.size + len(factor))
        self._pieces.append(_Piece(rows, columns, mean, factor, part if factor and not normal else None))
        self.size += len(factor)

    def unwrapped(self, z: Sequence[Value]) -> list[Value]:
        state = []
        for _, columns, mean, factor, _ in self._pieces:
            state += [weighted_sum(row, z[columns], m) for row, m in zip(factor, mean, strict=True)] if factor else mean
        return state

    def state(self, z: Sequence[Value]) -> list[Value]:
        return wrapped(self.unwrapped(z), self.angles)

    def draw(self, normals: Sequence[Value]) -> tuple[list[Value], list[Value | None]]:
        """`z` as the model draws it; and the state, unwrapped, for the components whose noise is not normal."""
        z = list(normals)
        state: list[Value | None] = [None] * len(self.angles)
        for rows, columns, mean, factor, law in self._pieces:
            if law is None:
                continue
            with self.law.lane.within(self.law.context):
                drawn = law.draw(self.law.lane)
            gaps = wrapped([a - b for a, b in zip(drawn, mean, strict=True)], self.angles[rows])
            state[rows] = [m + g if a else d for d, m, g, a in zip(drawn, mean, gaps, self.angles[rows], strict=True)]
            for k, (gap, row) in enumerate(zip(gaps, factor, strict=True)):
                z[columns.start + k] = (gap - weighted_sum(row[:k], z[columns][:k])) * ops.reciprocal(row[k])
        return z, state

    def log_density(self, z: Sequence[Value], state: Sequence[Value]) -> Value:
        """Of `z`, which gives the unwrapped `state`, less a standard normal's constant."""
        terms = []
        for rows, columns, mean, factor, law in self._pieces:
            if law is None:
                terms += [-0.5 * value * value for value in z[columns]]
                continue
            log_density = Law(law, self.law.lane, self.law.context, self.angles[rows]).log_density(state[rows])
            for value, centre, angle in zip(state[rows], mean, self.angles[rows], strict=True):
                if angle:  # one turn alone stands for the circle
                    log_density = where(abs(value - centre) <= math.pi, log_density, -math.inf)
            terms += [log_density, *(np.log(row[k]) + HALF_LOG_TAU for k, row in enumerate(factor))]
        return ops.total(terms)
