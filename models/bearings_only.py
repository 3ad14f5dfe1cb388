"""A target in the plane, of which a sensor sees only the bearing."""

from typing import Any

import numpy as np

import smc
from smc.distributions import MultivariateNormal, Normal, WrappedNormal


class BearingsOnly(smc.Model):
    """Nearly constant velocity, with the start and noise levels of Gordon, Salmond and Smith (1993).

    A bearing is in radians, anticlockwise from the x axis. The sensor stands at the origin, or at the row's inputs,
    (x, y), if there are any. The acceleration is white noise, so the rows may be unevenly spaced.
    """

    acceleration_sd: float = 0.001  # of the change in velocity over one unit of time
    bearing_sd: float = 0.005
    start: np.ndarray = np.array([0.0, 0.4, 0.0, -0.05])
    start_sd: np.ndarray = np.array([0.5, 0.3, 0.005, 0.01])

    states = ("x", "y", "vx", "vy")
    suggested_particles = 20_000  # sharp bearings leave few of a wide first cloud

    def initial(self, step: smc.Step) -> Normal:
        return Normal(self.start, self.start_sd)

    def transition(self, state: Any, step: smc.Step) -> MultivariateNormal:
        x, y, vx, vy = state
        dt, q = step.dt, self.acceleration_sd**2
        p, c, v = q * dt**3 / 3, q * dt**2 / 2, q * dt
        cov = [[p, 0, c, 0], [0, p, 0, c], [c, 0, v, 0], [0, c, 0, v]]
        return MultivariateNormal([x + dt * vx, y + dt * vy, vx, vy], cov)

    def observation(self, state: Any, step: smc.Step) -> WrappedNormal:
        if step.u is not None and np.shape(step.u) != (2,):
            raise smc.DataError("the inputs must be the sensor's position, two numbers a row")
        x, y = (0.0, 0.0) if step.u is None else step.u
        return WrappedNormal(np.arctan2(state[1] - y, state[0] - x), self.bearing_sd)
