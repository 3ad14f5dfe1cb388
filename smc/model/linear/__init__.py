"""Models that are linear and Gaussian, outright or once a mode or some sampled states are known."""

from smc.model.linear.conditional import ConditionallyLinear
from smc.model.linear.gaussian import LinearGaussian
from smc.model.linear.switching import SwitchingLinear

__all__ = ["ConditionallyLinear", "LinearGaussian", "SwitchingLinear"]
