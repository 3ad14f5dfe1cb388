"""Parameter inference: maximum likelihood, profiles, and posteriors offline and online.

`fit` is in `mle`, which searches by `optimise` and `response_surface`, or by `iterated` filtering; `profiles` rest on
both. `pmmh` and `particle_gibbs` have files of their own, and start and run their chains by `particle_mcmc`. SMC^2 is
in `nested`. All vary a `space` of parameters, and evaluate a `likelihood`.
"""

from smc.learning.iterated.results import IteratedFit
from smc.learning.mle import fit
from smc.learning.nested.smc2 import SMC2
from smc.learning.particle_gibbs import particle_gibbs
from smc.learning.pmmh import pmmh
from smc.learning.profiles.points import profile
from smc.learning.profiles.results import Profile
from smc.learning.results import Fit, Posterior

__all__ = ["SMC2", "Fit", "IteratedFit", "Posterior", "Profile", "fit", "particle_gibbs", "pmmh", "profile"]
