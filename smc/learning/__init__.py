"""Parameter inference: maximum likelihood, and posteriors by particle MCMC.

`fit` is in `mle`, which searches by `optimise` and `response_surface`. `pmmh` and `particle_gibbs` have files of their
own, and start and run their chains by `particle_mcmc`. All vary a `space` of parameters, and evaluate a `likelihood`.
"""

from smc.learning.mle import fit
from smc.learning.nested.smc2 import SMC2
from smc.learning.particle_gibbs import particle_gibbs
from smc.learning.pmmh import pmmh
from smc.learning.results import Fit, Posterior

__all__ = ["SMC2", "Fit", "Posterior", "fit", "particle_gibbs", "pmmh"]
