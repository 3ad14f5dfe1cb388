"""Smoothing of a whole record."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from smc import arguments
from smc.compiler.runtime.frame import allocate
from smc.engine.recipe import Columns
from smc.errors import ArgumentError, UnsupportedError, spell
from smc.filters.base import Filter, checked_filter, fresh
from smc.filters.core import past_row
from smc.filters.results import Result
from smc.progress import Progress
from smc.smoothing import collapse
from smc.smoothing.choosing import has_gaussians, is_exact, paths_for
from smc.smoothing.densities import no_density
from smc.smoothing.marginal import Marginal, MostProbable
from smc.smoothing.replay import Replay
from smc.smoothing.results import SmoothedResult, smoothed_result
from smc.smoothing.rts import KalmanSmoother
from smc.timeline import MOVE, Rows, read_rows

METHODS = ("backward", "marginal", "genealogy", "map")

_MOST_STEPS = 1000
_RECORDED_BYTES = 2**22
_FEWER_PATHS = "lower n_paths, or leave keep_paths off"


def smooth(pf: Filter, y: Any, *, method: str = "backward", n_paths: int | None = None, keep_paths: bool = False,
           mcmc_steps: int | None = None, memory: float | None = None, times: Any = None, u: Any = None,
           sensors: Any = None, seed: Any = None) -> SmoothedResult:  # fmt: skip
    """Estimate each row's state from the whole record. `pf` is the recipe, and is left as it was.

    `method` is "backward" (simulation of `n_paths` paths, by default one for each particle, at a cost linear in
    both), "marginal" (reweighing, quadratic in the particles), "genealogy" (the lines of ancestors, which needs no
    transition density) or "map" (the most probable path through the particles, quadratic too). A `KalmanFilter` is
    smoothed exactly, whatever the method.

    At each row, a backward path is offered `mcmc_steps` other ancestors; by default from 1 to 8, as the rate of
    acceptance demands. `memory` is the most bytes to spend on the filter's clouds, by default 512 MiB; beyond it,
    parts of the record are filtered again, with the same result.
    """
    twin = fresh(checked_filter(pf, "smooth"), seed=seed)
    n_paths, steps = _checked_options(twin, method, n_paths, keep_paths, mcmc_steps)
    budget = None if memory is None else arguments.whole(memory, "memory, in bytes,")
    rows = read_rows(y, times, u, sensors)
    if not len(rows):
        filtered = twin.internals.result(rows, None)
        paths = {"paths": np.zeros((n_paths, *filtered.mean.shape))} if keep_paths else {}
        return smoothed_result(filtered, method, paths, [])
    if is_exact(twin):
        filtered, columns = _exactly(twin, rows, n_paths * bool(keep_paths))
        return smoothed_result(filtered, "Rauch-Tung-Striebel", columns, [])
    if method in ("marginal", "map"):
        filtered, columns = _by_pairs(twin, rows, method, budget)
        if keep_paths:
            columns |= _only_path(columns)
    else:
        filtered, columns = _by_paths(twin, rows, n_paths, steps, bool(keep_paths), budget)
    remarks = _judge(twin, rows, method, min(n_paths, twin.n_particles), filtered, columns)
    return smoothed_result(filtered, method, columns, remarks)


def draw_path(twin: Filter, rows: Rows) -> tuple[np.ndarray, np.ndarray | None]:
    """Run a filter that is at its prior, and give the states, `(T, d)`, and modes along one line of ancestors.

    The line is drawn by its weight, as particle MCMC needs.
    """
    columns = (_exactly(twin, rows, 1) if is_exact(twin) else _by_paths(twin, rows, 1, 0, True, None))[1]
    return columns["paths"][0], columns["mode_paths"][0] if "mode_paths" in columns else None


def _checked_options(twin: Filter, method: Any, n_paths: Any, keep_paths: Any, steps: Any) -> tuple[int, int | None]:
    arguments.choice(method, "method", METHODS)
    if not isinstance(keep_paths, bool | np.bool_):
        raise ArgumentError(f"keep_paths must be True or False; got {keep_paths!r}. n_paths says how many.")
    if method != "backward" and steps is not None:
        raise ArgumentError(
            f"{spell('mcmc_steps')} is for {spell(method='backward')}; leave it out with {spell(method=method)}."
        )
    if method in ("marginal", "map") and not is_exact(twin):
        if has_gaussians(twin):
            raise UnsupportedError(
                f"{spell(method=method)} needs particles that are points, and those of a RaoBlackwellFilter depend on"
                f" their whole past; use {spell(method='backward')}, or {spell('smc.ParticleFilter')}."
            )
        if method == "marginal" and keep_paths:
            raise ArgumentError(f"{spell(method=method)} makes no paths to keep; use {spell(method='backward')}.")
    if method != "genealogy" and twin.model.internals.batched and not hasattr(twin.model, "log_transition"):
        raise no_density(twin.model)
    count = twin.n_particles if n_paths is None else arguments.whole(n_paths, "n_paths")
    arguments.require_memory(100 * count, f"{count:,} paths", "lower n_paths")
    if count >= 2**31:
        raise ArgumentError(f"n_paths must be below {2**31:,}; got {count:,}.")
    if steps is not None and (steps := arguments.whole(steps, "mcmc_steps")) > _MOST_STEPS:
        raise ArgumentError(
            f"{spell('mcmc_steps')} can be at most {_MOST_STEPS:,}; got {steps:,}. Try {spell(method='marginal')}."
        )
    return count, 0 if method == "genealogy" else steps


def _exactly(twin: Filter, rows: Rows, n_paths: int) -> tuple[Result, Columns]:
    core = twin.internals
    runner, reports = core.start(past_row(rows, 0)), core.new_reports(rows)
    arguments.require_memory(16 * n_paths * len(rows) * runner.layout.size, f"Keeping {n_paths:,} paths", _FEWER_PATHS)
    clouds = np.empty((len(rows), runner.layout.n_rows + 1))
    # A recorded cloud is padded for many particles, so a few are recorded at a time, and their one particle kept.
    length = max(1, min(len(rows), _RECORDED_BYTES // runner.record_bytes(1)))
    record = runner.new_record(length)
    with Progress(2 * len(rows), "smoothing") as progress:
        for start in range(0, len(rows), length):
            part = rows[start : start + length]
            core.advance(part, reports[start:], record, progress=progress)
            clouds[start : start + length] = record.clouds[: len(part), :, 0]
        smoother, key = KalmanSmoother(core.recipe, runner.layout), arguments.key_from(core.key, 0)
        return core.result(rows, reports), smoother.smooth(rows, clouds, len(rows), n_paths, key, progress)


def _by_pairs(twin: Filter, rows: Rows, method: str, memory: int | None) -> tuple[Result, Columns]:
    replay, threads = Replay(twin, rows, memory), twin.internals.threads or arguments.cores()
    with Progress(len(rows), "smoothing") as progress, ThreadPoolExecutor(threads) as pool:
        filtered = replay.forward()
        return filtered, (Marginal if method == "marginal" else MostProbable)(replay, pool, threads, progress).columns()


def _only_path(columns: Columns) -> Columns:
    modes = columns.get("mode_probabilities")
    return {"paths": columns["mean"][None].copy()} | ({} if modes is None else {"mode_paths": modes.argmax(1)[None]})


def _by_paths(twin: Filter, rows: Rows, n_paths: int, steps: int | None, keep: bool,
              memory: int | None) -> tuple[Result, Columns]:  # fmt: skip
    replay = Replay(twin, rows, memory)
    paths, kept = paths_for(twin, replay.layout, n_paths, steps), None
    paths.check(rows)
    if keep:
        height = len(paths.recipe.kept_rows())
        size = 8 * len(rows) * (n_paths + 40) * (height + 2 * replay.layout.size + 2)
        arguments.require_memory(size, f"Keeping {n_paths:,} paths of {len(rows):,} steps", _FEWER_PATHS)
        kept = allocate(len(rows) * height, n_paths).reshape(len(rows), height, -1)
    reports = np.empty((len(rows), paths.runner.report_width))
    with Progress(len(rows) * (replay.depth + 2), "smoothing") as progress:
        filtered, launch = replay.forward(progress), True
        for start, stop, record in replay.segments():
            part = None if kept is None else kept[start:]
            found = paths.go_back(rows[start:stop], record, start, launch=launch, kept=part, progress=progress)
            reports[start : start + len(found)], launch = found, False
    columns = paths.columns(reports)
    if kept is not None:
        whole = paths.recipe.finish(kept, rows, paths.key)
        # They were launched in the order of their particles; shuffled, any few of them are a fair sample.
        by_path, order = whole.transpose(2, 0, 1), np.random.default_rng(paths.key).permutation(n_paths)
        columns["paths"] = np.ascontiguousarray(by_path[order, :, :-1])
        if replay.layout.mode_names:
            columns["mode_paths"] = by_path[order, :, -1].astype(int)
    return filtered, columns


def _judge(twin: Filter, rows: Rows, method: str, count: int, filtered: Result, columns: Columns) -> list[str]:
    """Refuse or warn of a collapse. Gives the lines for the summary."""
    moves = np.array([situation.kind == MOVE for situation in rows.situations])[rows.kinds[1:]]
    singular, ess = columns.pop("singular")[:-1][moves], columns["ess"]
    if collapse.is_stuck(singular, ess, np.inf if method == "map" else count):
        raise collapse.singular_noise(twin, method)
    if method == "map" or (method == "backward" and not twin.internals.recipe.can_collapse):
        return []
    few = np.flatnonzero(collapse.too_few(ess, filtered.ess, count, method))
    mend = "more particles" if method == "backward" and has_gaussians(twin) else _mend(method)
    return [collapse.note_coalescence(few, ess[few], mend)] if len(few) else []


def _mend(method: str) -> str:
    """What to try when the paths have collapsed."""
    lagged = spell("smc.FixedLagSmoother")
    return {
        "backward": f"more particles, a larger {spell('mcmc_steps')}, or {spell(method='marginal')}",
        "marginal": "more particles",
        "genealogy": f"{spell(method='backward')} if the transition has a density, {lagged}, or more particles",
    }[method]
