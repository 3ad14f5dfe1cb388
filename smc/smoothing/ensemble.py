"""The ensemble Rauch-Tung-Striebel smoother (Raanes, 2016). Each member goes back by the ensemble's own regression:

    x_t|T = x_t|t + X_t|t pinv(X_t+1|t) (x_t+1|T - x_t+1|t),

where X, `(d, N)`, holds the members' deviations from their mean.
"""

from __future__ import annotations

import numpy as np

from smc import arguments
from smc.engine.recipe import Columns, Layout
from smc.engine.runner import Record
from smc.errors import ArgumentError
from smc.filters.core import past_row
from smc.filters.internals import FilterInternals
from smc.gaussian.ensemble import centred, wrapped
from smc.progress import Progress
from smc.smoothing.options import Options
from smc.smoothing.results import Smoothed
from smc.timeline import Rows


def smooth(core: FilterInternals, rows: Rows, options: Options) -> Smoothed:
    runner, reports = core.start(past_row(rows, 0)), core.new_reports(rows)
    if (options.n_paths or 0) > (n := core.recipe.n_particles):
        raise ArgumentError(f"An ensemble's paths are its members, so n_paths can be at most {n}.")
    what, mend = f"Smoothing {len(rows):,} steps of this ensemble", "use smc.FixedLagSmoother"
    arguments.require_memory(2 * runner.record_bytes(len(rows)), what, mend)
    record = runner.new_record(len(rows))
    with Progress(len(rows), "smoothing") as progress:
        core.advance(rows, reports, record, progress=progress)
    columns = EnsembleSmoother(core, runner.layout).go_back(record.clouds, len(rows))
    paths = columns.pop("paths")
    columns |= {"paths": paths[: options.n_paths].copy()} if options.keep_paths else {}
    return Smoothed(core.result(rows, reports), "ensemble Rauch-Tung-Striebel", columns)


class EnsembleSmoother:
    """Goes back over clouds that hold each member above its forecast."""

    def __init__(self, core: FilterInternals, layout: Layout) -> None:
        self._angles = np.array(layout.angles)
        self._n = layout.capacity

    def window(self, rows: Rows, ring: Record, slots: list[int], count: int) -> Columns:
        found = self.go_back(ring.clouds[slots], count)
        return {"mean": found["mean"], "cov": found["cov"], "ess": np.full(count, float(self._n))}

    def go_back(self, clouds: np.ndarray, count: int) -> Columns:
        """The `mean` and `cov` of the first `count` rows, and all the members' `paths`, `(N, T, d)`."""
        angles, size = self._angles, len(self._angles)
        members, forecasts = clouds[:, :size, : self._n].copy(), clouds[:, size : 2 * size, : self._n]
        for t in range(len(clouds) - 2, -1, -1):
            ahead, change = centred(forecasts[t + 1], angles)[1], wrapped(members[t + 1] - forecasts[t + 1], angles)
            # In units of each state's spread, so that the rank does not depend on the states' own units.
            spread = ahead.std(1, keepdims=True)
            spread[spread <= 1e-14 * abs(forecasts[t + 1]).max(1, keepdims=True)] = np.inf
            gain = centred(members[t], angles)[1] @ np.linalg.pinv(ahead / spread, 1e-9)
            members[t] = wrapped(members[t] + gain @ (change / spread), angles)
        means, covs = np.empty((count, size)), np.empty((count, size, size))
        for t in range(count):
            mean, deviations = centred(members[t], angles)
            means[t], covs[t] = wrapped(mean, angles)[:, 0], deviations @ deviations.T / (self._n - 1)
        return {"mean": means, "cov": covs, "paths": members.transpose(2, 0, 1)}
