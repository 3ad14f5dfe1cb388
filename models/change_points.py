"""A level that holds still and sometimes jumps, seen through noise and bursts of outliers."""

from __future__ import annotations

import smc


class ChangePoints(smc.SwitchingLinear):
    """Change points among outliers, after Fearnhead and Clifford (2003). Each row is one step.

    Only `noise_sd` and `start` are in the data's units; the sizes are multiples of `noise_sd`.
    """

    noise_sd: float = 1.0
    start: float = 0.0  # a guess at the first level
    start_size: float = 100.0  # the sd of that guess
    jump_size: float = 5.0
    outlier_size: float = 12.0
    jump_probability: float = 0.003
    outlier_probability: float = 0.01
    outlier_persistence: float = 0.85  # the probability that another outlier follows one

    states = ("level",)

    @property
    def modes(self) -> dict[str, smc.LinearGaussian]:
        unit = self.noise_sd**2
        steady = smc.LinearGaussian(
            F=1, Q=0, H=1, R=unit, initial_mean=self.start, initial_cov=unit * self.start_size**2
        )
        jump, outlier = steady.replace(Q=unit * self.jump_size**2), steady.replace(R=unit * self.outlier_size**2)
        return {"steady": steady, "jump": jump, "outlier": outlier}

    @property
    def switch(self) -> list[list[float]]:
        jump = self.jump_probability
        outliers = self.outlier_probability, self.outlier_probability, self.outlier_persistence
        return [[(1 - jump) * (1 - p), jump * (1 - p), p] for p in outliers]

    @property
    def initial_probabilities(self) -> list[float]:  # type: ignore[override]
        return self.switch[0]
