"""Monte Carlo methods for targets that do not change with time. Each estimate comes with its standard error."""

from smc.mcmc.chains import Chains
from smc.mcmc.diagnostics import effective_sample_size, rhat, standard_error
from smc.sampling.bayes_net import BayesNet
from smc.sampling.direct import chernoff_sample_size, expectation, hoeffding_sample_size, integrate, inverse_transform
from smc.sampling.estimates import Estimate, Sample
from smc.sampling.gibbs import gibbs
from smc.sampling.hmc import hamiltonian
from smc.sampling.importance import importance, importance_resampling
from smc.sampling.markov_field import MarkovField
from smc.sampling.metropolis import metropolis
from smc.sampling.potts import Potts, Segmentation
from smc.sampling.rejection import adaptive_rejection, rejection
from smc.sampling.reversible_jump import Jumps, reversible_jump
from smc.sampling.tempering import anneal, tempered

__all__ = [
    "BayesNet",
    "Chains",
    "Estimate",
    "Jumps",
    "MarkovField",
    "Potts",
    "Sample",
    "Segmentation",
    "adaptive_rejection",
    "anneal",
    "chernoff_sample_size",
    "effective_sample_size",
    "expectation",
    "gibbs",
    "hamiltonian",
    "hoeffding_sample_size",
    "importance",
    "importance_resampling",
    "integrate",
    "inverse_transform",
    "metropolis",
    "rejection",
    "reversible_jump",
    "rhat",
    "standard_error",
    "tempered",
]
