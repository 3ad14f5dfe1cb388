"""Hamilton's model of recessions and expansions in the growth of GNP."""

from __future__ import annotations

import numpy as np

import smc


class BusinessCycle(smc.SwitchingLinear):
    """Growth is its regime's mean plus an AR(4) cycle (Hamilton, 1989). The defaults are the fit to the `gnp` data.

    As in the paper, the likelihood is that of the later values given the first four: -181.26339 on those data.
    """

    recession_mean: float = -0.358811
    expansion_mean: float = 1.163516
    ar1: float = 0.013486
    ar2: float = -0.057521
    ar3: float = -0.246983
    ar4: float = -0.212923
    sigma: float = float(np.exp(-0.262658))
    stay_in_recession: float = 0.754673
    enter_recession: float = 0.095915

    states = ("cycle", "cycle_lag1", "cycle_lag2", "cycle_lag3")
    given_rows = 4
    suggested_particles = 100_000

    @property
    def modes(self) -> dict[str, smc.LinearGaussian]:
        F = np.vstack([[self.ar1, self.ar2, self.ar3, self.ar4], np.eye(3, 4)])
        Q = np.diag([self.sigma**2, 0, 0, 0])
        # The first four values replace the whole state, so its first law matters only to a simulation.
        cycle = smc.LinearGaussian(F=F, Q=Q, H=[1, 0, 0, 0], R=0, initial_mean=0, initial_cov=self.sigma**2 * np.eye(4))
        means = {"recession": self.recession_mean, "expansion": self.expansion_mean}
        return {name: cycle.replace(observation_offset=mean) for name, mean in means.items()}

    @property
    def switch(self) -> list[list[float]]:
        return [[p, 1 - p] for p in (self.stay_in_recession, self.enter_recession)]
