"""Estimates of each state from later observations too: from a whole record, or online after a fixed lag."""

from smc.smoothing.api import METHODS, smooth
from smc.smoothing.fixed_lag import FixedLagSmoother
from smc.smoothing.results import SmoothedResult

__all__ = ["METHODS", "FixedLagSmoother", "SmoothedResult", "smooth"]
