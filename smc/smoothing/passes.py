"""The backward passes. A filter's recipe names its own, as `backward_pass`; a new one is a line in `PASSES`."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple, Protocol

import numpy as np

from smc.engine.recipe import BackwardPass, Columns, Layout
from smc.engine.runner import Record
from smc.filters.internals import FilterInternals
from smc.smoothing import ensemble, marginal, rts, viterbi
from smc.smoothing.ffbsi import simulation
from smc.smoothing.ffbsi.states import StatePaths
from smc.smoothing.options import METHODS, Options
from smc.smoothing.rao_blackwell import MixedPaths, SwitchingPaths
from smc.smoothing.results import Smoothed
from smc.timeline import Rows

Method = Callable[[FilterInternals, Rows, Options], Smoothed]  # runs a filter from its prior, and goes back


class Lagged(Protocol):
    def window(self, rows: Rows, ring: Record, slots: list[int], count: int) -> Columns:
        """The moments and `ess` of the first `count` of `rows`, whose clouds are at those `slots` of the ring."""


class Pass(NamedTuple):
    methods: Mapping[str, Method]  # for a whole record, by the name that `smooth` takes
    lagged: Callable[[FilterInternals, Layout], Lagged]


def _by_paths(kind: simulation.PathKind, **others: Method) -> Pass:
    methods = dict.fromkeys(("backward", "genealogy"), functools.partial(simulation.smooth, kind))
    return Pass({**methods, **others}, functools.partial(simulation.lagged, kind))


PASSES = {
    BackwardPass.PARTICLES: _by_paths(StatePaths, marginal=marginal.smooth, map=viterbi.smooth),
    BackwardPass.KALMAN: Pass(dict.fromkeys(METHODS, rts.smooth), rts.KalmanSmoother),
    BackwardPass.ENSEMBLE: Pass(dict.fromkeys(METHODS, ensemble.smooth), ensemble.EnsembleSmoother),
    BackwardPass.SWITCHING: _by_paths(SwitchingPaths),
    BackwardPass.MARGINALISED: _by_paths(MixedPaths),
}


def draw_path(core: FilterInternals, rows: Rows) -> tuple[np.ndarray, np.ndarray | None]:
    """Run a filter that is at its prior, and give the states, `(T, d)`, and modes along one line of ancestors.

    The line is drawn by its weight, as particle MCMC needs.
    """
    method = PASSES[core.recipe.backward_pass].methods["genealogy"]
    columns = method(core, rows, Options("genealogy", n_paths=1, keep_paths=True)).columns
    return columns["paths"][0], columns["mode_paths"][0] if "mode_paths" in columns else None
