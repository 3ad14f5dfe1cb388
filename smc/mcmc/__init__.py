"""The one Metropolis step and chain driver, with tuning and diagnostics.

The names here work on symbols, floats and arrays alike, so kernels use them too. `random_walk` has the step of chains
that run in NumPy, and `driver` runs those chains.
"""

from smc.mcmc.accept import accepts, metropolis_step, select
from smc.mcmc.hmc import Force, kinetic_energy, leapfrog

__all__ = ["Force", "accepts", "kinetic_energy", "leapfrog", "metropolis_step", "select"]
