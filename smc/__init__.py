"""smctrack: sequential Monte Carlo for state-space tracking. Write a model once, in NumPy, and run it compiled."""

import importlib as _importlib
import typing as _typing

from smc._version import __version__
from smc.errors import (
    ArgumentError,
    CheckpointError,
    ConvergenceWarning,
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

if _typing.TYPE_CHECKING:
    from smc import datasets, distributions, models, plot, resampling, sampling, tracking
    from smc.batch import BatchError, run_many
    from smc.data import Data
    from smc.filters.base import Filter
    from smc.filters.clusters import Cluster
    from smc.filters.ensemble import EnsembleKalmanFilter
    from smc.filters.extended import ExtendedKalmanFilter, UnscentedKalmanFilter
    from smc.filters.kalman import KalmanFilter
    from smc.filters.moves import Gibbs, Hamiltonian, Jitter, Metropolis
    from smc.filters.out_of_sequence import OutOfSequence
    from smc.filters.particle import ParticleFilter
    from smc.filters.proposals import Proposal
    from smc.filters.rao_blackwell.filter import RaoBlackwellFilter
    from smc.filters.results import Estimate, History, Result
    from smc.learning import SMC2, Fit, Posterior, Profile, fit, profile
    from smc.learning.particle_gibbs import particle_gibbs
    from smc.learning.pmmh import pmmh
    from smc.model import BatchModel, Model, Simulation, Step
    from smc.model.linear import ConditionallyLinear, LinearGaussian, SwitchingLinear
    from smc.smoothing import FixedLagSmoother, SmoothedResult, smooth
    from smc.tracking import track

__all__ = [
    "SMC2",
    "ArgumentError",
    "BatchError",
    "BatchModel",
    "CheckpointError",
    "Cluster",
    "ConditionallyLinear",
    "ConvergenceWarning",
    "Data",
    "DataError",
    "DataWarning",
    "DegeneracyWarning",
    "EnsembleKalmanFilter",
    "Estimate",
    "ExtendedKalmanFilter",
    "FieldError",
    "Filter",
    "Fit",
    "FixedLagSmoother",
    "Gibbs",
    "Hamiltonian",
    "History",
    "ImpossibleObservationError",
    "Jitter",
    "KalmanFilter",
    "LinearGaussian",
    "MemoryLimitError",
    "Metropolis",
    "Model",
    "ModelError",
    "OutOfSequence",
    "ParameterError",
    "ParticleFilter",
    "Posterior",
    "Profile",
    "Proposal",
    "RaoBlackwellFilter",
    "Result",
    "SMCError",
    "SMCWarning",
    "Simulation",
    "SlowModelWarning",
    "SmoothedResult",
    "Step",
    "SwitchingLinear",
    "UnscentedKalmanFilter",
    "UnsupportedError",
    "__version__",
    "datasets",
    "distributions",
    "fit",
    "models",
    "particle_gibbs",
    "plot",
    "pmmh",
    "profile",
    "resampling",
    "run_many",
    "sampling",
    "smooth",
    "track",
    "tracking",
]

_SUBPACKAGES = ("datasets", "distributions", "models", "plot", "resampling", "sampling", "tracking")
_HOMES = {
    "smc.batch": ("BatchError", "run_many"),
    "smc.data": ("Data",),
    "smc.filters.base": ("Filter",),
    "smc.filters.ensemble": ("EnsembleKalmanFilter",),
    "smc.filters.extended": ("ExtendedKalmanFilter", "UnscentedKalmanFilter"),
    "smc.filters.out_of_sequence": ("OutOfSequence",),
    "smc.filters.kalman": ("KalmanFilter",),
    "smc.filters.moves": ("Gibbs", "Hamiltonian", "Jitter", "Metropolis"),
    "smc.filters.proposals": ("Proposal",),
    "smc.filters.clusters": ("Cluster",),
    "smc.filters.particle": ("ParticleFilter",),
    "smc.filters.rao_blackwell.filter": ("RaoBlackwellFilter",),
    "smc.filters.results": ("Estimate", "History", "Result"),
    "smc.learning": ("SMC2", "Fit", "Posterior", "Profile", "fit", "particle_gibbs", "pmmh", "profile"),
    "smc.model.linear": ("ConditionallyLinear", "LinearGaussian", "SwitchingLinear"),
    "smc.model": ("BatchModel", "Model", "Simulation", "Step"),
    "smc.smoothing": ("FixedLagSmoother", "SmoothedResult", "smooth"),
    "smc.tracking": ("track",),
}


def __getattr__(name: str) -> _typing.Any:
    """Loads each part on first use, so that `import smc` stays quick."""
    if name in _SUBPACKAGES:
        return _importlib.import_module(f"smc.{name}")
    for home, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(_importlib.import_module(home), name)
            return globals()[name]
    raise AttributeError(f"module 'smc' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
