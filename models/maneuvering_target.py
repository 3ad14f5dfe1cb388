"""A target in the plane that flies straight, turns left or turns right, seen through noisy positions."""

from __future__ import annotations

from typing import Any

import numpy as np

import smc


class ManeuveringTarget(smc.SwitchingLinear):
    """Constant velocity and two coordinated turns, in continuous time (Bar-Shalom, Li and Kirubarajan, 2001).

    `y` is the position. Rows may come at any times.
    """

    turn_rate: float = 0.15  # radians per unit of time
    acceleration_sd: float = 0.1  # what the velocity drifts by in one unit of time
    position_sd: float = 10.0
    mean_duration: float = 20.0  # of a stay in one mode
    start_sd: float = 1000.0  # of the first position, about the origin
    speed_sd: float = 20.0  # of each component of the first velocity

    states = ("x", "y", "vx", "vy")
    initial_probabilities = (1 / 3, 1 / 3, 1 / 3)

    @property
    def modes(self) -> dict[str, smc.LinearGaussian]:
        rates = {"straight": 0.0, "left": self.turn_rate, "right": -self.turn_rate}
        return {name: self._turning(rate) for name, rate in rates.items()}

    def switch(self, step: smc.Step) -> Any:
        leave = (1 - np.exp(-1.5 * step.dt / self.mean_duration)) / 3
        stay = 1 - 2 * leave
        return [[stay, leave, leave], [leave, stay, leave], [leave, leave, stay]]

    def _turning(self, rate: float) -> smc.LinearGaussian:
        def F(step: smc.Step) -> Any:
            if rate == 0:
                return [[1, 0, step.dt, 0], [0, 1, 0, step.dt], [0, 0, 1, 0], [0, 0, 0, 1]]
            sin, cos = np.sin(rate * step.dt), np.cos(rate * step.dt)
            along, across = sin / rate, (1 - cos) / rate
            return [[1, 0, along, -across], [0, 1, across, along], [0, 0, cos, -sin], [0, 0, sin, cos]]

        return smc.LinearGaussian(
            F=F,
            Q=self._noise,
            H=np.eye(2, 4),
            R=self.position_sd**2 * np.eye(2),
            initial_mean=np.zeros(4),
            initial_cov=np.diag([self.start_sd, self.start_sd, self.speed_sd, self.speed_sd]) ** 2,
        )

    def _noise(self, step: smc.Step) -> Any:
        """Of white acceleration, over the step."""
        velocity = self.acceleration_sd**2 * step.dt
        both, position = velocity * step.dt / 2, velocity * step.dt**2 / 3
        return [[position, 0, both, 0], [0, position, 0, both], [both, 0, velocity, 0], [0, both, 0, velocity]]
