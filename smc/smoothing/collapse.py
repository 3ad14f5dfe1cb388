"""Notices when a smoother's answer rests on too few particles."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import numpy as np

from smc.engine.recipe import Recipe
from smc.errors import DegeneracyWarning, UnsupportedError, spell
from smc.filters.core import outside
from smc.model.linear import ConditionallyLinear, LinearGaussian, SwitchingLinear
from smc.smoothing.results import Smoothed
from smc.timeline import MOVE, Rows

_ENOUGH_WHEN_STUCK = 100  # different particles, for an answer that no change of line has helped


def too_few(ess: np.ndarray, filter_ess: np.ndarray | float, count: int, method: str = "backward") -> np.ndarray:
    """Where paths that began as `count` have coalesced, beyond what the filter's own weights explain."""
    limit = min(0.05 * count, 20.0) if method == "genealogy" else min(0.03 * count, 5.0)
    return (ess < limit) & (ess < 0.5 * filter_ess)


def note_coalescence(rows: Sequence[int], ess: Sequence[float], mend: str) -> str:
    """Warn of the numbered `rows`, whose effective sizes are `ess`, and give the message."""
    place = f"step {rows[0]}" if len(rows) == 1 else f"{len(rows):,} steps, between {rows[0]} and {rows[-1]},"
    message = (f"At {place} the smoothed paths have coalesced, to as few as {min(ess):.1f} different particles, so the"
               f" estimates there are noisy and their spreads too small. Try {mend}.")  # fmt: skip
    warnings.warn(message, DegeneracyWarning, stacklevel=outside())
    return message


def judge(found: Smoothed, recipe: Recipe, rows: Rows, count: int) -> list[str]:
    """Refuse or warn of a collapse among `count` paths. Gives the lines for the summary."""
    if found.singular is None:
        return []
    method, ess = found.method, found.columns["ess"]
    moves = np.array([situation.kind == MOVE for situation in rows.situations])[rows.kinds[1:]]
    kept_to_lines = moves.any() and found.singular[:-1][moves].min() > 1 - 1e-9
    if kept_to_lines and (method == "map" or ess.min() < min(0.1 * count, _ENOUGH_WHEN_STUCK)):
        raise _singular_noise(recipe, method)
    if method == "map" or (method == "backward" and not recipe.can_collapse):
        return []
    few, mend = np.flatnonzero(too_few(ess, found.filtered.ess, count, method)), "more particles"
    if method == "genealogy":
        mend = f"{spell(method='backward')} if the transition has a density, {spell('smc.FixedLagSmoother')}, or {mend}"
    elif method == "backward" and not recipe.has_gaussians:
        mend += f", a larger {spell('mcmc_steps')}, or {spell(method='marginal')}"
    return [note_coalescence(few.tolist(), ess[few].tolist(), mend)] if len(few) else []


def _singular_noise(recipe: Recipe, method: str) -> UnsupportedError:
    model, exact = recipe.model, ""
    if isinstance(model, LinearGaussian):
        exact = "smc.smooth(smc.KalmanFilter(model), y) is exact for this model. Otherwise use"
    elif isinstance(model, SwitchingLinear | ConditionallyLinear) and not recipe.has_gaussians:
        exact = "smc.smooth(smc.RaoBlackwellFilter(model), y) takes singular noise in linear states. Otherwise use"
    return UnsupportedError(
        f"The transition of {type(model).__name__} has no noise in some direction (its covariance is singular), so"
        f" {spell(method=method)} cannot leave a particle's line of ancestors, and those lines have collapsed."
        f" {exact or 'Use'} {spell('smc.FixedLagSmoother')}, or {spell(method='genealogy')} with many particles, or"
        " give every state some noise."
    )
