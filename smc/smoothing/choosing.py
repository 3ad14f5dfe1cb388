"""Which backward pass suits a filter."""

from __future__ import annotations

from smc import arguments
from smc.engine.recipe import Layout
from smc.filters.base import Filter
from smc.smoothing.ffbsi.paths import Paths
from smc.smoothing.ffbsi.states import StatePaths
from smc.smoothing.rao_blackwell import MixedPaths, SwitchingPaths


def has_gaussians(filter: Filter) -> bool:
    return filter.internals.recipe.has_gaussians


def is_exact(filter: Filter) -> bool:
    """Whether it samples nothing, and so is a Kalman filter."""
    return filter.internals.recipe.is_exact


def paths_for(twin: Filter, layout: Layout, n_paths: int, steps: int | None, *, lenient: bool = False) -> Paths:
    """The paths that go back over `twin`'s clouds, with random numbers of their own."""
    kind = StatePaths if not has_gaussians(twin) else SwitchingPaths if layout.mode_names else MixedPaths
    recipe = kind(twin, layout, n_paths, steps, lenient)
    return Paths(recipe, arguments.key_from(twin.internals.key, 0), twin.internals.threads)
