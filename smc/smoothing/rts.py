"""The Kalman smoother: the law N(m_t|T, P_t|T) of each state of a linear Gaussian model, given the whole record.

Rauch, Tung and Striebel (1965) wrote it, with the gain C = P_t|t F' P_t+1|t^-1, as

    m_t|T = m_t|t + C (m_t+1|T - m_t+1|t),        P_t|T = P_t|t + C (P_t+1|T - P_t+1|t) C'.

That inverse need not exist, so the same law is computed as the product of two filters,

    p(x_t | y_0:T)  ~  p(x_t | y_0:t)  p(y_t+1:T | x_t):

the Kalman filter's factors, and the backward filter of `gaussian.information`. `gaussian.two_filter` has the loops.
"""

from __future__ import annotations

from typing import cast

import numpy as np

from smc import arguments
from smc.compiler import ops
from smc.engine.recipe import Columns, Layout
from smc.engine.runner import Record
from smc.filters.core import past_row
from smc.filters.internals import FilterInternals
from smc.gaussian import factored, information
from smc.gaussian.maps import Linearised
from smc.gaussian.two_filter import Beliefs, Maps, Noises, simulate_errors, smooth_rows
from smc.model.linear.affine import FINITE_BELOW
from smc.progress import Progress
from smc.smoothing.options import FEWER_PATHS, Options
from smc.smoothing.results import Smoothed
from smc.timeline import Rows

_WORK_PER_CALL = 50_000_000  # operations between two chances for Ctrl-C
_RECORDED_BYTES = 2**22


def smooth(core: FilterInternals, rows: Rows, options: Options) -> Smoothed:
    runner, reports = core.start(past_row(rows, 0)), core.new_reports(rows)
    n_paths = (options.n_paths or 1) if options.keep_paths else 0
    arguments.require_memory(16 * n_paths * len(rows) * runner.layout.size, f"Keeping {n_paths:,} paths", FEWER_PATHS)
    clouds = np.empty((len(rows), runner.layout.n_rows + 1))
    # A recorded cloud is padded for many particles, so a few are recorded at a time, and their one particle kept.
    length = max(1, min(len(rows), _RECORDED_BYTES // runner.record_bytes(1)))
    record = runner.new_record(length)
    with Progress(2 * len(rows), "smoothing") as progress:
        for start in range(0, len(rows), length):
            part = rows[start : start + length]
            core.advance(part, reports[start:], record, progress=progress)
            clouds[start : start + length] = record.clouds[: len(part), :, 0]
        columns = KalmanSmoother(core, runner.layout).go_back(rows, clouds, len(rows), n_paths, progress)
    return Smoothed(core.result(rows, reports), "Rauch-Tung-Striebel", columns)


class KalmanSmoother:
    """Goes back over the beliefs of a filter whose one particle is a Gaussian."""

    def __init__(self, core: FilterInternals, layout: Layout) -> None:
        self._forward = cast(Linearised, core.recipe)
        self._maps = self._forward.linearisation()
        self._angles = np.array(layout.angles)
        self._key = arguments.key_from(core.key, 0)

    def window(self, rows: Rows, ring: Record, slots: list[int], count: int) -> Columns:
        return self.go_back(rows, ring.clouds[slots, :, 0], count) | {"ess": np.ones(count)}

    def go_back(self, rows: Rows, clouds: np.ndarray, count: int, n_paths: int = 0,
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
            draw = np.random.default_rng([self._key, 1, part.start]).standard_normal if n_paths else np.zeros
            noises = Noises(draw((*moves.offsets.shape, n_paths)), draw((*sensors.offsets.shape, n_paths)))
            return beliefs, moves, sensors, noises, errors[part]

        diffuse = self._forward.diffuse or bool(filtered.factors.max() > FINITE_BELOW)
        if n_paths:
            np.random.default_rng([self._key, 0]).standard_normal(out=errors[0])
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
