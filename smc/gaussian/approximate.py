"""Linearising a model about Gaussian beliefs, by the rule of the extended or of the unscented Kalman filter.

`about` serves within a kernel, for one belief. A `Lineariser` serves from Python, for many beliefs of any size.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numpy as np

from smc.compiler import ops
from smc.compiler.ops import Value
from smc.compiler.runtime.frame import allocate
from smc.compiler.runtime.kernel import Kernel
from smc.compiler.runtime.lanes import Lane
from smc.engine.registers import SCRATCH, SOURCE, TARGET
from smc.errors import DataError
from smc.gaussian.entries import plain
from smc.gaussian.factored import Belief
from smc.gaussian.linearise import LawAt, extended, unscented
from smc.gaussian.step import unrolls
from smc.model.base import BaseModel
from smc.model.building import KernelBuilder
from smc.model.laws import Law
from smc.model.linear.affine import Affine, is_number, weighted_sum
from smc.model.step import Step
from smc.timeline import Rows, Situation

Rule = Literal["extended", "unscented"]
LawOf = Callable[[BaseModel, list[Value], Step], Law]  # one of a model's methods, at a state

_MOST_ENTRIES = 2**21  # that one call of a kernel writes
_NUDGE = 4e-6  # of a state's size; with sigma points this near, the unscented slopes are central differences
_SAFELY = 1.0 + 1e-11  # on the variances, so that round-off cannot make a singular sum of squares indefinite


def transition_of(model: BaseModel, x: list[Value], step: Step) -> Law:
    return model.internals.transition(x, step)


def observation_of(model: BaseModel, x: list[Value], step: Step) -> Law:
    return model.internals.observation(x, step)


def first_map(law: Law) -> Affine:
    """A first state's law, as the normal with its moments."""
    with law.lane.within(law.context):
        mean, cov = law.distribution.moments()
    label = f"the covariance of {law.context}"
    return Affine(np.zeros((len(mean), 0)), np.array(mean, object), np.array(cov, object), label, tuple(law.circular))


def about(rule: Rule, law_at: LawAt, belief: Belief, lane: Lane) -> Affine:
    """The linear map that stands for `law_at` where x follows `belief`, N(m, L D L').

    The unscented rule regresses on z, for x = m + L sqrt(D) z. Its slopes B become those on x, A = B D^-1/2 L^-1.
    """
    mean = [plain(entry) for entry in belief.mean]
    if rule == "extended":
        return extended(law_at, mean, lane)
    size = len(mean)
    lower = [[plain(entry) for entry in row] for row in belief.lower]
    sds = [np.sqrt(plain(scale)) for scale in belief.scales]

    def law_at_noise(z: list[Value]) -> Law:
        moved = [0.0 if is_number(value, 0) else value * sd for value, sd in zip(z, sds, strict=True)]
        return law_at([weighted_sum(moved[: i + 1], lower[i][: i + 1], mean[i]) for i in range(size)])

    found = unscented(law_at_noise, size)
    inverses = [ops.where(sd > 0.0, ops.reciprocal(sd), 0.0) for sd in sds]
    matrix = np.empty(found.matrix.shape, object)
    for row, slopes in zip(matrix, found.matrix, strict=True):
        for j in reversed(range(size)):
            later = range(j + 1, size)
            row[j] = slopes[j] * inverses[j] - weighted_sum([lower[i][j] for i in later], row[j + 1 :])
    offset = [value - weighted_sum(row, mean) for value, row in zip(found.offset, matrix, strict=True)]
    cov = found.cov.copy()
    np.fill_diagonal(cov, [variance * _SAFELY for variance in cov.diagonal()])
    return found._replace(matrix=matrix, offset=np.array(offset, object), cov=cov)


class Local(NamedTuple):
    """`n` maps, each about a centre of its own: `value + slopes @ (x - centre) + N(0, cov)`."""

    values: np.ndarray  # (n, p)
    slopes: np.ndarray  # (n, p, d)
    covs: np.ndarray  # (n, p, p)
    angles: np.ndarray  # (n, p), the outputs that count modulo 2 pi

    @classmethod
    def zeros(cls, count: int, outputs: int, size: int) -> Local:
        shapes = (count, outputs), (count, outputs, size), (count, outputs, outputs)
        return cls(*map(np.zeros, shapes), np.zeros((count, outputs), bool))  # type: ignore[call-arg]

    def offsets(self, centres: np.ndarray) -> np.ndarray:
        """`(n, p)`: the values at x = 0."""
        return self.values - np.einsum("nij,nj->ni", self.slopes, centres)  # type: ignore[no-any-return]

    def put(self, chosen: np.ndarray | slice, other: Local) -> None:
        """Write maps, which may have fewer outputs, over the `chosen` ones."""
        count = other.values.shape[1]
        self.values[chosen, :count], self.slopes[chosen, :count] = other.values, other.slopes
        self.covs[chosen, :count, :count], self.angles[chosen, :count] = other.covs, other.angles


class Lineariser:
    """Linearises one of a model's methods about many beliefs, each at a row of its own.

    Both rules treat each axis of a belief apart. So a lane of the kernel takes one axis of one belief, and the code
    does not grow with the number of axes. One more lane, which goes nowhere, gives the centre's value and noise.
    Exact derivatives of a large model take too long to compile, so the extended rule then takes central differences.
    """

    def __init__(self, builder: KernelBuilder, rule: Rule, law_of: LawOf, size: int) -> None:
        self._builder = builder
        self._rule = rule
        self._law_of = law_of
        self._size = size
        self._derives = rule == "extended" and unrolls(size)
        self._kernel = functools.lru_cache(64)(self._build)

    def on_rows(self, rows: Rows, counts: Sequence[int], means: np.ndarray, lower: np.ndarray,
                scales: np.ndarray) -> Local:  # fmt: skip
        """For rows of several situations, which have `counts` outputs. Those that have none are left as zeros."""
        found = Local.zeros(len(rows), max(counts), self._size)
        for kind in np.unique(rows.kinds):
            if count := counts[kind]:
                chosen = rows.kinds == kind
                beliefs = means[chosen], lower[chosen], scales[chosen]
                found.put(chosen, self(rows.situations[kind], rows.table[chosen], count, *beliefs))
        return found

    def __call__(self, situation: Situation, table: np.ndarray, count: int, means: np.ndarray, lower: np.ndarray,
                 scales: np.ndarray) -> Local:  # fmt: skip
        """Maps with `count` outputs. The beliefs are `(n, d)`, `(n, d, d)` and `(n, d)`; `table` has a row for each."""
        found = Local.zeros(len(means), count, self._size)
        length = max(1, _MOST_ENTRIES // ((self._size + 1) * count * (count + 3)))
        for start in range(0, len(means), length):
            part = slice(start, start + length)
            rows = table[part, : situation.y_start]
            found.put(part, self._part(situation, rows, count, means[part], lower[part], scales[part]))
        return found

    def _part(self, situation: Situation, table: np.ndarray, count: int, means: np.ndarray, lower: np.ndarray,
              scales: np.ndarray) -> Local:  # fmt: skip
        n, size = means.shape
        if self._rule == "extended":
            lengths, lower = (1.0 + abs(means)) * (1.0 if self._derives else _NUDGE), np.eye(size)[None]
        else:
            lengths = np.sqrt(scales)
        axes = np.zeros((n, size + 1, size))
        axes[:, 1:] = lengths[:, :, None] * lower.swapaxes(1, 2)
        lanes = n * (size + 1)
        rows, points = allocate(table.shape[1], lanes), allocate(2 * size, lanes)
        target = allocate(count * (count + 3), lanes)
        rows[:, :lanes] = table.T.repeat(size + 1, 1)
        points[:size, :lanes], points[size:, :lanes] = means.T.repeat(size + 1, 1), axes.reshape(lanes, size).T
        self._kernel(situation, count).run(lanes, {SOURCE: rows, SCRATCH: points, TARGET: target})

        each = target[:, :lanes].T.reshape(n, size + 1, count, count + 3)
        whole, slopes = each[:, 0], each[:, 1:, :, 0] / np.where(lengths > 0, lengths, np.inf)[:, :, None]
        if self._rule == "unscented":
            whole = whole + (each[:, 1:] - each[:, :1]).sum(1)
            whole[:, np.arange(count), 3 + np.arange(count)] *= _SAFELY
            slopes = np.linalg.solve(lower.swapaxes(1, 2), slopes)
        return Local(whole[:, :, 1], slopes.swapaxes(1, 2), whole[:, :, 3:], each[:, 0, :, 2] > 0)

    def _build(self, situation: Situation, count: int) -> Kernel:
        def along_one_axis(lane: Lane, model: BaseModel, _: Step) -> None:
            step = Step(lane, situation, lane.read, SOURCE)
            entries = [lane.read(SCRATCH, row) for row in range(2 * self._size)]
            pairs = list(zip(entries[: self._size], entries[self._size :], strict=True))

            def law_at(distance: list[Value]) -> Law:
                return self._law_of(model, [centre + distance[0] * axis for centre, axis in pairs], step)

            line = extended(law_at, [0.0], lane) if self._derives else unscented(law_at, 1)
            if len(line.offset) != count:
                raise DataError(f"y has size {count} but the model's observation has size {len(line.offset)}")
            table = np.column_stack([line.matrix, line.offset, np.array(line.angles, float), line.cov])
            for row, entry in enumerate(table.flat):
                lane.write(TARGET, row, entry)

        return self._builder.build(along_one_axis, situation)
