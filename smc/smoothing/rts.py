"""The Kalman smoother: the law N(m_t|T, P_t|T) of each state of a linear Gaussian model, given the whole record.

Rauch, Tung and Striebel (1965) wrote it, with the gain C = P_t|t F' P_t+1|t^-1, as

    m_t|T = m_t|t + C (m_t+1|T - m_t+1|t),        P_t|T = P_t|t + C (P_t+1|T - P_t+1|t) C'.

That inverse need not exist, so the same law is computed as the product of two filters,

    p(x_t | y_0:T)  ~  p(x_t | y_0:t)  p(y_t+1:T | x_t):

the Kalman filter's factors, and the backward filter of `gaussian.information`. `gaussian.two_filter` has the loops.
"""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np

from smc.compiler import ops
from smc.compiler.runtime.frame import allocate
from smc.compiler.runtime.kernel import Kernel
from smc.engine.recipe import Columns, Layout, Recipe
from smc.engine.registers import SOURCE, TARGET
from smc.gaussian import factored, information
from smc.gaussian.two_filter import Beliefs, Maps, Noises, factorise_each, simulate_errors, smooth_rows
from smc.model.building import KernelBuilder
from smc.model.laws import DirectLane
from smc.model.linear.affine import FINITE_BELOW, Affine
from smc.model.step import Step
from smc.progress import Progress
from smc.timeline import MOVE, Rows, Situation

_WORK_PER_CALL = 50_000_000  # operations between two chances for Ctrl-C
_MOST_TRACED = 12  # states, or observed components


def _side_by_side(affine: Affine) -> np.ndarray:
    """`(p, d + 2 + p)`: the matrix, the offset, the flags of angles and the covariance."""
    return np.column_stack([affine.matrix, affine.offset, np.array(affine.angles, float), affine.cov])


class ModelMaps:
    """The maps of a `LinearGaussian`, which do not depend on what the filter believed."""

    def __init__(self, forward: Recipe, size: int) -> None:
        self._model: Any = forward.model
        self._size = size
        self._builder = KernelBuilder(forward.model, compile=forward.builder.compile, warn=False)
        self._kernel = functools.lru_cache(64)(self._build)

    def __call__(self, rows: Rows, before: Beliefs) -> tuple[Maps, Maps]:
        """The moves into `rows` and the errors of their observations. `before` holds the belief before each row."""
        counts = [0 if one.y_shape is None else math.prod(one.y_shape) for one in rows.situations]
        y = np.full((len(rows), max(counts)), np.nan)
        for kind, (situation, count) in enumerate(zip(rows.situations, counts, strict=True)):
            chosen = rows.kinds == kind
            y[chosen, :count] = rows.table[chosen, situation.y_start : situation.y_start + count]
        sizes = [self._size * (situation.kind == MOVE) for situation in rows.situations]
        moves = self._maps("move", rows, sizes, np.zeros((len(rows), self._size)))
        return moves, self._maps("sensor", rows, counts, y)

    def _maps(self, which: str, rows: Rows, counts: list[int], y: np.ndarray) -> Maps:
        """`counts` are the outputs in each situation. One that `y` lacks becomes a standard normal, seen at 0."""
        d, p, seen = self._size, y.shape[1], y == y
        fresh = np.ones(len(rows), bool)
        if (constant := self._model.internals.constant_maps.get(which)) is not None and len(constant.cov) == p:
            fresh[1:] = (seen[1:] != seen[:-1]).any(1)
            table = np.tile(_side_by_side(constant), (np.count_nonzero(fresh), 1, 1))
        else:
            table = np.zeros((len(rows), p, d + 2 + p))
            for kind in np.unique(rows.kinds):
                if count := counts[kind]:
                    chosen = rows.kinds == kind
                    found = self._evaluate(which, rows.table[chosen], rows.situations[kind], count)
                    table[chosen, :count, : d + 2 + count] = found
        numbers, covs, kept = np.cumsum(fresh) - 1, table[:, :, d + 2 :], seen[fresh]
        if which == "sensor":
            kept &= covs.diagonal(0, 1, 2) < FINITE_BELOW
        return Maps(
            np.where(np.array(counts)[rows.kinds] > 0, numbers, -1),
            np.where(kept[numbers], table[numbers, :, d] - y, 0.0),
            np.where(kept[:, :, None], table[:, :, :d], 0.0),
            *factorise_each(np.where(kept[:, :, None] & kept[:, None, :], covs, np.eye(p))),
            table[:, :, d + 1] > 0,
        )

    def _evaluate(self, which: str, table: np.ndarray, situation: Situation, count: int) -> np.ndarray:
        """One situation's maps: by a kernel whose lanes are rows, or else one by one."""
        n, width = len(table), self._size + 2 + count
        if max(self._size, count) > _MOST_TRACED or (kernel := self._kernel(which, situation)).is_python:
            steps = (DirectLane(None, row).step(situation) for row in table)  # type: ignore[arg-type]
            return np.array(
                [_side_by_side(self._model.internals.mode_map(0, which, step, self._size)) for step in steps]
            )
        source, target = allocate(table.shape[1], n), allocate(count * width, n)
        source[:, :n] = table.T
        kernel.run(n, {SOURCE: source, TARGET: target})
        return target[:, :n].T.reshape(n, count, width)

    def _build(self, which: str, situation: Situation) -> Kernel:
        def write_map(lane: Any, model: Any, _: Step) -> None:
            affine = model.internals.mode_map(0, which, Step(lane, situation, lane.read, SOURCE), self._size)
            for row, entry in enumerate(_side_by_side(affine).flat):
                lane.write(TARGET, row, entry)

        return self._builder.build(write_map, situation)


class KalmanSmoother:
    """Goes back over the beliefs of a filter whose one particle is a Gaussian."""

    def __init__(self, forward: Any, layout: Layout) -> None:
        self._forward = forward
        self._angles = np.array(layout.angles)
        self._maps = ModelMaps(forward, layout.size)

    def smooth(self, rows: Rows, clouds: np.ndarray, count: int, n_paths: int = 0, key: int = 0,
               progress: Progress | None = None) -> Columns:  # fmt: skip
        """The `mean` and `cov` of the first `count` rows; and `paths`, `(n_paths, T, d)`, if there are to be any.

        `clouds`, `(T, cloud rows)`, holds the filter's particle after each row.
        """
        slots, d = self._forward.slots, len(self._angles)
        filtered = Beliefs(clouds[:, :d].copy(), clouds[:, slots.factor_row : slots.mode_row].copy())
        mean, cov, errors = filtered.means[:count].copy(), np.zeros((count, d, d)), np.zeros((len(rows), d, n_paths))
        if count == len(rows):
            cov[-1] = slots.covariances(clouds[-1:].T)[0]
        width = d + rows.table.shape[1]
        length = max(1, _WORK_PER_CALL // (20 * width**3 + 20 * n_paths * width * d + 1000))
        stretches = [slice(start, start + length + 1) for start in range(0, max(len(rows) - 1, 1), length)]

        def inputs(part: slice) -> tuple[Beliefs, Maps, Maps, Noises, np.ndarray]:
            """For a stretch of rows, which shares its last with the next. The noises are the same each time."""
            beliefs = Beliefs(filtered.means[part], filtered.factors[part])
            moves, sensors = self._maps(rows[part][1:], beliefs)
            draw = np.random.default_rng([key, 1, part.start]).standard_normal if n_paths else np.zeros
            noises = Noises(draw((*moves.offsets.shape, n_paths)), draw((*sensors.offsets.shape, n_paths)))
            return beliefs, moves, sensors, noises, errors[part]

        diffuse = self._forward.diffuse or bool(filtered.factors.max() > FINITE_BELOW)
        if n_paths:
            np.random.default_rng([key, 0]).standard_normal(out=errors[0])
            for part in stretches:
                simulate_errors(*inputs(part), part.start == 0, diffuse)
        future = information.Future(filtered.means[-1], np.zeros((d, d + 1 + n_paths)), np.ones(d))
        for part in reversed(stretches):
            future = smooth_rows(future, *inputs(part), self._angles, mean[part], cov[part], diffuse)
            if progress is not None:
                progress.advance(len(errors[part]) - 1)
        columns = {"mean": mean, "cov": factored.reported(cov)}
        if n_paths:
            columns["paths"] = paths = np.add(mean, errors.transpose(2, 0, 1), order="C")
            paths[:, :, self._angles] = ops.wrap(paths[:, :, self._angles])
        return columns
