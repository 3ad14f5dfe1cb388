"""Forward filtering, backward simulation (Godsill, Doucet and West, 2004): whole paths from p(x_0:T | y_0:T).

Draw x_T from the last cloud. Then, for t = T - 1 down to 0, draw x_t among row t's particles, with

    P(x_t = x_t^i | x_t+1)  ~  w_t^i f(x_t+1 | x_t^i).

Done directly, that costs N for each of M paths. `paths` takes a few Metropolis steps instead, from the particle's own
ancestor: it offers j with probability w_t^j, and accepts with probability min(1, f(x_t+1 | x_t^j) / f(x_t+1 | x_t^i)).
A row then costs N + M. `states` has f for a particle filter, and `smoothing.rao_blackwell` for Gaussian particles.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from smc import arguments
from smc.compiler.runtime.frame import allocate
from smc.engine.recipe import Layout
from smc.filters.internals import FilterInternals
from smc.progress import Progress
from smc.smoothing.ffbsi.paths import PathRecipe, Paths
from smc.smoothing.options import FEWER_PATHS, Options
from smc.smoothing.replay import Replay
from smc.smoothing.results import Smoothed
from smc.timeline import Rows

PathKind = Callable[[FilterInternals, Layout, int, int | None, bool], PathRecipe]


def smooth(kind: PathKind, core: FilterInternals, rows: Rows, options: Options) -> Smoothed:
    n_paths = options.n_paths or core.recipe.n_particles
    steps = 0 if options.method == "genealogy" else options.mcmc_steps
    replay = Replay(core, rows, options.memory)
    paths = Paths(kind(core, replay.layout, n_paths, steps, False), core)
    paths.check(rows)
    kept = None
    if options.keep_paths:
        height = len(paths.recipe.kept_rows())
        size = 8 * len(rows) * (n_paths + 40) * (height + 2 * replay.layout.size + 2)
        arguments.require_memory(size, f"Keeping {n_paths:,} paths of {len(rows):,} steps", FEWER_PATHS)
        kept = allocate(len(rows) * height, n_paths).reshape(len(rows), height, -1)

    reports = np.empty((len(rows), paths.runner.report_width))
    with Progress(len(rows) * (replay.depth + 2), "smoothing") as progress:
        filtered = replay.forward(progress)
        for number, (start, stop, record) in enumerate(replay.segments()):
            part = None if kept is None else kept[start:]
            found = paths.go_back(rows[start:stop], record, start, launch=number == 0, kept=part, progress=progress)
            reports[start : start + len(found)] = found

    columns, singular = paths.columns(reports)
    if kept is not None:
        by_path = paths.recipe.finish(kept, rows, paths.key).transpose(2, 0, 1)
        # They were launched in the order of their particles; shuffled, any few of them are a fair sample.
        order = np.random.default_rng(paths.key).permutation(n_paths)
        columns["paths"] = np.ascontiguousarray(by_path[order, :, :-1])
        if replay.layout.mode_names:
            columns["mode_paths"] = by_path[order, :, -1].astype(int)
    return Smoothed(filtered, options.method, columns, singular)


def lagged(kind: PathKind, core: FilterInternals, layout: Layout) -> Paths:
    """A path for each particle, which follows its ancestors where the transition has no density."""
    return Paths(kind(core, layout, core.recipe.n_particles, None, True), core)
