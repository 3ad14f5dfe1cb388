"""Models that are linear and Gaussian, outright or once a mode or some sampled states are known."""

from smc.linear.conditional import ConditionallyLinear
from smc.linear.gaussian import LinearGaussian
from smc.linear.switching import SwitchingLinear

__all__ = ["ConditionallyLinear", "LinearGaussian", "SwitchingLinear"]
