"""Monte Carlo methods for targets that do not change with time. Each estimate comes with its standard error."""

from smc.sampling.chains import Chains
from smc.sampling.diagnostics import effective_sample_size, rhat, standard_error

__all__ = ["Chains", "effective_sample_size", "rhat", "standard_error"]
