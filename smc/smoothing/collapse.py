"""Notices when a smoother's answer rests on too few particles."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from smc.errors import DegeneracyWarning, UnsupportedError, spell
from smc.filters.base import Filter
from smc.filters.core import outside
from smc.model.linear import ConditionallyLinear, LinearGaussian, SwitchingLinear

_ENOUGH_WHEN_STUCK = 100  # different particles, for an answer that no change of line has helped


def too_few(ess: Any, filter_ess: Any, count: int, method: str = "backward") -> Any:
    """Where paths that began as `count` have coalesced, beyond what the filter's own weights explain."""
    limit = min(0.05 * count, 20.0) if method == "genealogy" else min(0.03 * count, 5.0)
    return (ess < limit) & (ess < 0.5 * filter_ess)


def note_coalescence(rows: Any, ess: Any, mend: str) -> str:
    """Warn of the numbered `rows`, whose effective sizes are `ess`, and give the message."""
    place = f"step {rows[0]}" if len(rows) == 1 else f"{len(rows):,} steps, between {rows[0]} and {rows[-1]},"
    message = (f"At {place} the smoothed paths have coalesced, to as few as {min(ess):.1f} different particles, so the"
               f" estimates there are noisy and their spreads too small. Try {mend}.")  # fmt: skip
    warnings.warn(message, DegeneracyWarning, stacklevel=outside())
    return message


def is_stuck(singular: np.ndarray, ess: np.ndarray, count: float) -> bool:
    """Whether every move was `singular`, so that paths kept to their lines, and too few lines reach the start."""
    return bool(len(singular) and singular.min() > 1 - 1e-9 and ess.min() < min(0.1 * count, _ENOUGH_WHEN_STUCK))


def singular_noise(twin: Filter, method: str) -> UnsupportedError:
    model, exact = twin.model, ""
    if isinstance(model, LinearGaussian):
        exact = "smc.smooth(smc.KalmanFilter(model), y) is exact for this model. Otherwise use"
    elif isinstance(model, SwitchingLinear | ConditionallyLinear) and type(twin).__name__ == "ParticleFilter":
        exact = "smc.smooth(smc.RaoBlackwellFilter(model), y) takes singular noise in linear states. Otherwise use"
    return UnsupportedError(
        f"The transition of {type(model).__name__} has no noise in some direction (its covariance is singular), so"
        f" {spell(method=method)} cannot leave a particle's line of ancestors, and those lines have collapsed."
        f" {exact or 'Use'} {spell('smc.FixedLagSmoother')}, or {spell(method='genealogy')} with many particles, or"
        " give every state some noise."
    )
