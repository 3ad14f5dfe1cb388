"""The result of `pmmh` and `particle_gibbs`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from smc.mcmc.chains import Chains


class Posterior(Chains):
    """Draws of the parameters after warm-up: `samples[name]` is `(chains, draws)`, or `(chains, draws, k)`.

    `mean`, `std`, `standard_error`, `rhat` and `ess` are dicts by name. If they were kept, `paths` holds a path of
    the states for each draw, `(chains, draws, T, d)`, and `modes` those of a switching model's modes. `noise` is the
    standard deviation of one run's log-likelihood at a central draw. `interrupted` is true after Ctrl-C.
    """

    def __init__(self, samples: Mapping[str, np.ndarray], *, stats: Mapping[str, np.ndarray] | None = None,
                 paths: np.ndarray | None = None, modes: np.ndarray | None = None, noise: float = 0.0,
                 interrupted: bool = False, notes: Sequence[str] = ()) -> None:  # fmt: skip
        super().__init__(dict(samples), stats=stats)
        self.paths, self.modes, self.noise, self.interrupted, self._notes = paths, modes, noise, interrupted, notes

    def problems(self) -> list[str]:
        """A sentence for each reason not to trust these draws."""
        return [*self._notes, *super().problems()]
