"""smctrack: sequential Monte Carlo for state-space tracking. Write a model once, in NumPy, and run it compiled."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from smc import distributions
from smc._version import __version__
from smc.data import Data
from smc.errors import (
    ArgumentError,
    CheckpointError,
    DataError,
    DataWarning,
    DegeneracyWarning,
    FieldError,
    ImpossibleObservationError,
    MemoryLimitError,
    ModelError,
    ParameterError,
    SlowModelWarning,
    SMCError,
    SMCWarning,
    UnsupportedError,
)
from smc.model import BatchModel, Model, Simulation, Step

_SUBPACKAGES = ("datasets", "models", "plot", "resampling", "sampling", "tracking")
_HOMES = {
    "smc.batch": ("run_many", "BatchError"),
    "smc.filters.base": ("Filter",),
    "smc.filters.kalman": ("KalmanFilter",),
    "smc.filters.moves": ("Gibbs", "Hamiltonian", "Jitter", "Metropolis"),
    "smc.filters.particle": ("ParticleFilter",),
    "smc.filters.rao_blackwell": ("RaoBlackwellFilter",),
    "smc.filters.results": ("Estimate", "History", "Result"),
    "smc.learning": ("Fit", "Posterior", "fit", "particle_gibbs", "pmmh"),
    "smc.linear": ("ConditionallyLinear", "LinearGaussian", "SwitchingLinear"),
    "smc.smoothing": ("FixedLagSmoother", "SmoothedResult", "smooth"),
    "smc.tracking": ("track",),
}


def __getattr__(name: str) -> Any:
    """Loads each part on first use, so that `import smc` stays quick."""
    if name in _SUBPACKAGES:
        return importlib.import_module(f"smc.{name}")
    for home, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(importlib.import_module(home), name)
            return globals()[name]
    raise AttributeError(f"module 'smc' has no attribute {name!r}")
