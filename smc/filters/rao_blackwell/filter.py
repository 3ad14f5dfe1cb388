"""The Rao-Blackwellised particle filter: a Kalman filter in each particle."""

from __future__ import annotations

from typing import Any

import numpy as np

from smc import arguments
from smc.errors import UnsupportedError, spell
from smc.filters.base import Filter
from smc.filters.core import checked_count, checked_model
from smc.filters.diagnostics.standard_errors import diagnostics_for
from smc.filters.kalman import check_linear
from smc.filters.rao_blackwell.conditional import MarginalisedRecipe
from smc.filters.rao_blackwell.recipe import KalmanRecipe
from smc.filters.rao_blackwell.switching import SwitchingRecipe
from smc.model.linear import ConditionallyLinear, LinearGaussian, SwitchingLinear


class RaoBlackwellFilter(Filter):
    """Samples only the modes of a `SwitchingLinear`, or the `z` of a `ConditionallyLinear`; the rest is exact.

    `proposal` says how modes are chosen: "prior" draws them from the switch; "optimal" draws them given the new
    observation too (Doucet, Gordon and Krishnamurthy, 2001); "enumerate" tries every mode for every particle and
    keeps `n_particles` of the children (Fearnhead and Clifford, 2003), so that it is exact while they all fit and has
    no use for `resampling` or `ess_threshold`. `z` is always drawn from its transition. A filterpy `IMMEstimator`
    serves as the model too. The other arguments are those of `ParticleFilter`.
    """

    def __init__(self, model: Any, n_particles: int = 1000, *, proposal: str = "optimal",
                 resampling: str = "systematic", ess_threshold: float = 0.5, auxiliary: bool = False,
                 move: Any = None, diagnostics: bool = False, quasi: bool = False, seed: Any = None,
                 threads: int | None = None, compile: bool = True) -> None:  # fmt: skip
        n = checked_count(n_particles)
        arguments.choice(proposal, "proposal", ["optimal", "prior", "enumerate"])
        if auxiliary:
            raise UnsupportedError(
                f"{spell(auxiliary=True)} is for ParticleFilter; here {spell(proposal='enumerate')} weighs the next "
                "observation before it picks the particles to keep."
            )
        if quasi:
            raise UnsupportedError(
                f"{spell(quasi=True)} is for ParticleFilter, whose particles are points that can be put in order; with"
                f" modes, {spell(proposal='enumerate')} leaves even less to chance."
            )
        shared: dict[str, Any] = {"resampling": resampling, "ess_threshold": ess_threshold, "threads": threads}
        options = {"n_particles": n, "proposal": proposal, "move": move, "diagnostics": diagnostics, "compile": compile}
        recipe, extensions = _recipe(model, n, proposal, compile), [move, diagnostics_for(diagnostics)]
        super().__init__(recipe, options | shared, seed=seed, extensions=extensions, **shared)

    @property
    def covariances(self) -> np.ndarray:
        """Each particle's Kalman covariance, `(N, d, d)`, about its mean in `particles`; 0 for sampled states."""
        source: Any = self.internals.ready()
        return source.recipe.spreads(source.cloud()[0])


def _recipe(model: Any, n: int, proposal: str, compile: bool) -> KalmanRecipe:
    if not isinstance(model, type) and all(hasattr(model, name) for name in ("filters", "M", "mu")):
        model = SwitchingLinear.from_imm(model)
    model = checked_model(model)
    if isinstance(model, ConditionallyLinear):
        if proposal == "enumerate":
            raise UnsupportedError(f"{spell(proposal='enumerate')} needs modes, as in a SwitchingLinear; leave it out.")
        return MarginalisedRecipe(model, n, compile=compile)
    if not isinstance(model, SwitchingLinear | LinearGaussian):
        raise UnsupportedError(
            f"RaoBlackwellFilter takes a SwitchingLinear or a ConditionallyLinear, and {type(model).__name__} is "
            f"neither; use {spell('smc.ParticleFilter')}."
        )
    for mode in model.internals.modes:
        check_linear(mode)
    return SwitchingRecipe(model, n, proposal, compile=compile)
