"""Moves, which spread out the copies that resampling leaves. Give one to a filter as `move=`."""

from smc.filters.moves.gibbs import Gibbs
from smc.filters.moves.hamiltonian import Hamiltonian
from smc.filters.moves.jitter import Jitter
from smc.filters.moves.metropolis import Metropolis

__all__ = ["Gibbs", "Hamiltonian", "Jitter", "Metropolis"]
