"""The Kalman filter: the one filter loop, with a single particle that is a Gaussian."""

from __future__ import annotations

from typing import Any

import numpy as np

from smc.errors import UnsupportedError, spell
from smc.filters.base import Filter
from smc.filters.core import checked_model
from smc.filters.rao_blackwell.switching import SwitchingRecipe
from smc.model.linear import ConditionallyLinear, LinearGaussian, SwitchingLinear


def own_methods(model: LinearGaussian) -> list[str]:
    """The distributions that a subclass writes for itself."""
    methods = ("initial", "transition", "observation")
    return [name for name in methods if getattr(type(model), name) is not getattr(LinearGaussian, name)]


def check_linear(model: Any) -> None:
    """A Kalman step reads the matrices, and would silently pass over a subclass's own distributions."""
    if isinstance(model, LinearGaussian) and (methods := own_methods(model)):
        raise UnsupportedError(
            f"{type(model).__name__} has its own {methods[0]}, so its matrices no longer describe it; "
            f"use {spell('smc.ParticleFilter')}."
        )


class GaussianFilter(Filter):
    """A filter whose one particle is a Gaussian."""

    @property
    def mean(self) -> np.ndarray:
        """The current state's mean, `(d,)`; before the first row, the prior's."""
        return self.particles[0]  # type: ignore[no-any-return]

    @property
    def cov(self) -> np.ndarray:
        """The current state's covariance, `(d, d)`."""
        source: Any = self.internals.ready()
        return source.recipe.slots.covariances(source.cloud()[0])[0]  # type: ignore[no-any-return]


class KalmanFilter(GaussianFilter):
    """The exact filter of a `LinearGaussian` (Kalman, 1960), with the verbs of every other filter.

    It draws nothing; `seed` serves only what is built on it, such as sampled paths.
    """

    def __init__(self, model: LinearGaussian, *, seed: Any = None, compile: bool = True) -> None:
        if not isinstance(checked_model(model), LinearGaussian):
            other = (
                "RaoBlackwellFilter" if isinstance(model, SwitchingLinear | ConditionallyLinear) else "ParticleFilter"
            )
            raise UnsupportedError(
                f"KalmanFilter takes an smc.LinearGaussian; for {type(model).__name__} use {spell('smc.' + other)}."
            )
        check_linear(model)
        super().__init__(SwitchingRecipe(model, 1, "prior", compile=compile), {"compile": compile}, seed=seed)
