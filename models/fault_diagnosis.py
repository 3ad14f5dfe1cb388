"""A water tank that is healthy, or has a stuck gauge, a drifting gauge or a leak."""

from __future__ import annotations

from typing import Any

import numpy as np

import smc


class FaultDiagnosis(smc.SwitchingLinear):
    """A pump fills a tank in cycles, and a drain empties it. Each row is one step.

    `y` is the gauge's reading, then the level as a rough meter on the drain implies it. The gauge shows the level
    plus a bias, which grows while it drifts; when stuck, it repeats what it last showed.
    """

    drain: float = 0.05  # the share of the level that leaves at each step
    inflow: float = 0.5  # at each step, on average
    pump_swing: float = 0.2
    pump_period: float = 40.0
    level_sd: float = 0.03
    gauge_sd: float = 0.1
    meter_sd: float = 0.5
    drift: float = 0.03  # what a drifting gauge gains at each step
    leak: float = 0.01  # the further share that a leak takes
    fault_probability: float = 0.01  # at each healthy step
    repair_probability: float = 0.02  # at each faulty step

    states = ("level", "bias", "gauge")
    initial_probabilities = (1.0, 0.0, 0.0, 0.0)

    @property
    def modes(self) -> dict[str, smc.LinearGaussian]:
        return {"healthy": self._tank(), "stuck": self._tank(stuck=True), "drifting": self._tank(drifting=True),
                "leak": self._tank(leak=self.leak)}  # fmt: skip

    @property
    def switch(self) -> np.ndarray:
        switch = np.diag([1 - self.fault_probability, *[1 - self.repair_probability] * 3])
        switch[0, 1:], switch[1:, 0] = self.fault_probability / 3, self.repair_probability
        return switch

    def _tank(self, *, stuck: bool = False, drifting: bool = False, leak: float = 0.0) -> smc.LinearGaussian:
        # The level and the bias move first; `shown` then gives the gauge from them.
        shown = np.array([[1, 0], [0, 1], [0, 0] if stuck else [1, 1]])
        kept = np.array([[1 - self.drain - leak, 0, 0], [0, drifting, 0]])
        noise = np.diag([self.level_sd, drifting * self.drift / 3]) ** 2

        def gained(step: smc.Step) -> Any:
            pumped = self.inflow + self.pump_swing * np.sin(2 * np.pi * step.time / self.pump_period)
            bias = self.drift if drifting else 0.0
            return [pumped, bias, 0.0 if stuck else pumped + bias if drifting else pumped]

        return smc.LinearGaussian(
            F=shown @ kept + np.diag([0, 0, stuck]),
            Q=shown @ noise @ shown.T,
            transition_offset=gained,
            H=[[0, 0, 1], [1, 0, 0]],
            R=np.diag([self.gauge_sd, self.meter_sd]) ** 2,
            initial_mean=np.array([1, 0, 1]) * self.inflow / self.drain,
            initial_cov=np.outer([1, 0, 1], [1, 0, 1]),
        )
