"""Sequential Monte Carlo for state-space tracking."""

from smc.data import Data
from smc.errors import SMCError

__all__ = ["Data", "SMCError"]
