"""The exact smoother of a `LinearGaussian`, which needs of its filter only the means and covariances."""

from __future__ import annotations

from typing import Any

import numpy as np

from smc.compiler import ops
from smc.compiler.frontend import linalg
from smc.compiler.runtime.frame import allocate
from smc.compiler.runtime.kernel import Kernel
from smc.engine.recipe import Layout, Recipe
from smc.engine.registers import SOURCE, TARGET
from smc.gaussian.rts import smooth_rows
from smc.model.building import KernelBuilder
from smc.model.laws import DirectLane
from smc.model.linear.affine import Affine
from smc.model.step import Step
from smc.timeline import MOVE, Rows, Situation

_WORK_PER_CALL = 50_000_000  # operations between two chances for Ctrl-C
_MOST_TRACED = 12  # states


def _side_by_side(move: Affine) -> np.ndarray:
    return np.column_stack([move.matrix, move.cov, move.offset])


class RauchTungStriebel:
    def __init__(self, forward: Recipe, layout: Layout) -> None:
        self._model: Any = forward.model
        self._size, self._angles = layout.size, np.array(layout.angles)
        compile = forward.builder.compile and layout.size <= _MOST_TRACED
        self._builder = KernelBuilder(forward.model, compile=compile, warn=False)
        self._kernels: dict[Situation, Kernel] = {}

    def smooth(self, rows: Rows, mean: np.ndarray, cov: np.ndarray, n_paths: int = 0, key: int = 0,
               progress: Any = None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:  # fmt: skip
        """From the filtered moments, the smoothed ones and `(n_paths, T, d)` draws."""
        d, cov, tracks = self._size, np.array(cov, order="C"), np.empty((len(rows), 1 + n_paths, self._size))
        if n_paths:
            np.random.default_rng(key).standard_normal(out=tracks)
            with np.errstate(all="ignore"):
                last = mean[-1] + tracks[-1] @ np.nan_to_num(linalg.cholesky(cov[-1].tolist())).T
            tracks[-1] = np.where(self._angles, ops.wrap(last), last)
        tracks[:, 0] = mean
        length = max(1, _WORK_PER_CALL // (20 * d**3 + 4 * n_paths * d * d + 1000))
        for stop in range(len(rows), 1, -length):
            start = max(stop - length - 1, 0)
            smooth_rows(tracks[start:stop], cov[start:stop], *self._moves(rows[start + 1 : stop]), self._angles)
            if progress is not None:
                progress.advance(stop - start - 1)
        return tracks[:, 0].copy(), cov, np.ascontiguousarray(tracks[:, 1:].transpose(1, 0, 2))

    def _moves(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        """The moves into the rows, `(k, d, 2 d + 1)`, and which of them each row has, or -1."""
        moves, d = np.array([situation.kind == MOVE for situation in rows.situations])[rows.kinds], self._size
        if (constant := self._model.internals.constant_maps.get("move")) is not None:
            return np.array([_side_by_side(constant)], order="C"), np.where(moves, 0, -1)
        affines = np.zeros((len(rows), d, 2 * d + 1))
        for kind in np.unique(rows.kinds[moves]):
            chosen = rows.kinds == kind
            affines[chosen] = self._evaluate(rows.table[chosen], rows.situations[kind])
        return affines, np.where(moves, np.arange(len(rows)), -1)

    def _evaluate(self, table: np.ndarray, situation: Situation) -> Any:
        """One situation's moves: by a kernel whose lanes are rows, or else one by one."""

        def write_move(lane: Any, model: Any, _: Step) -> None:
            move = model.internals.mode_map(0, "move", Step(lane, situation, lane.read, SOURCE), self._size)
            for row, entry in enumerate(_side_by_side(move).flat):
                lane.write(TARGET, row, entry)

        if situation not in self._kernels:
            if len(self._kernels) > 64:
                self._kernels.clear()
            self._kernels[situation] = self._builder.build(write_move, situation)
        if (kernel := self._kernels[situation]).is_python:
            steps = (DirectLane(None, row).step(situation) for row in table)  # type: ignore[arg-type]
            return [_side_by_side(self._model.internals.mode_map(0, "move", step, self._size)) for step in steps]
        n, d = len(table), self._size
        source, target = allocate(table.shape[1], n), allocate(d * (2 * d + 1), n)
        source[:, :n] = table.T
        kernel.run(n, {SOURCE: source, TARGET: target})
        return target[:, :n].T.reshape(n, d, -1)
