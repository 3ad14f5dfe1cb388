"""Smoothing of a whole record."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from smc.errors import UnsupportedError, spell
from smc.filters.base import Filter, checked_filter, fresh
from smc.smoothing import collapse
from smc.smoothing.densities import no_density
from smc.smoothing.options import Options
from smc.smoothing.passes import PASSES
from smc.smoothing.results import Smoothed, SmoothedResult
from smc.timeline import read_rows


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
    options = Options(method, n_paths, keep_paths, mcmc_steps, memory)
    return smooth_with(pf, y, options, seed=seed, times=times, u=u, sensors=sensors)


@functools.singledispatch
def smooth_with(pf: object, y: Any, options: Options, *, seed: Any, times: Any, u: Any, sensors: Any) -> SmoothedResult:
    """`smooth`, for a filter. What is no filter, such as a tracker of several targets, can register its own."""
    core = fresh(checked_filter(pf, "smooth"), seed=seed).internals
    model, method = core.recipe.model, PASSES[core.recipe.backward_pass].methods.get(options.method)
    if method is None:
        raise UnsupportedError(
            f"{spell(method=options.method)} needs particles that are points, and those of a {core.kind} depend on"
            f" their whole past; use {spell(method='backward')}, or {spell('smc.ParticleFilter')}."
        )
    if options.method != "genealogy" and model.internals.batched and not hasattr(model, "log_transition"):
        raise no_density(model)
    rows, n_paths = read_rows(y, times, u, sensors), options.n_paths or core.recipe.n_particles
    if not len(rows):
        filtered = core.result(rows, None)
        paths = {"paths": np.zeros((n_paths, *filtered.mean.shape))} if options.keep_paths else {}
        return Smoothed(filtered, options.method, paths).result([])
    found = method(core, rows, options)
    return found.result(collapse.judge(found, core.recipe, rows, min(n_paths, core.recipe.n_particles)))
