"""Which backward pass suits a filter."""

from __future__ import annotations

from typing import Any

from smc import arguments
from smc.engine.recipe import Layout
from smc.errors import UnsupportedError
from smc.filters.base import Filter
from smc.filters.rao_blackwell.recipe import KalmanRecipe
from smc.smoothing.ffbsi.paths import Paths
from smc.smoothing.ffbsi.states import StatePaths
from smc.smoothing.rao_blackwell import MixedPaths, SwitchingPaths


def checked_filter(filter: Any, caller: str) -> Filter:
    if not isinstance(filter, Filter):
        raise UnsupportedError(
            f"{caller} takes a filter first, such as smc.ParticleFilter(model, 1000); got {filter!r:.80}."
        )
    return filter


def has_gaussians(filter: Filter) -> bool:
    return isinstance(filter._recipe, KalmanRecipe)


def is_exact(filter: Filter) -> bool:
    """Whether it samples nothing, and so is a Kalman filter."""
    return has_gaussians(filter) and hasattr(filter.model, "_constant_maps")


def paths_for(twin: Filter, layout: Layout, n_paths: int, steps: int | None, *, lenient: bool = False) -> Paths:
    """The paths that go back over `twin`'s clouds, with random numbers of their own."""
    kind = StatePaths if not has_gaussians(twin) else SwitchingPaths if layout.mode_names else MixedPaths
    recipe = kind(twin, layout, n_paths, steps, lenient)
    return Paths(recipe, arguments.key_from(twin._key, 0), twin._threads)
