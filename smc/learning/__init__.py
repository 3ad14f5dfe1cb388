"""Parameter inference: maximum likelihood, and posteriors by particle MCMC."""

from smc.learning.fitted import Fit
from smc.learning.gibbs import particle_gibbs
from smc.learning.marginal import pmmh
from smc.learning.maximum import fit
from smc.learning.posterior import Posterior

__all__ = ["Fit", "Posterior", "fit", "particle_gibbs", "pmmh"]
