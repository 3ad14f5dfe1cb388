"""Parameter inference: maximum likelihood, and posteriors by particle MCMC."""

from smc.learning.fitted import Fit
from smc.learning.mle import fit
from smc.learning.particle_gibbs import particle_gibbs
from smc.learning.pmmh import pmmh
from smc.learning.posterior import Posterior

__all__ = ["Fit", "Posterior", "fit", "particle_gibbs", "pmmh"]
