"""A wheeled robot with odometry, which measures its range to radio beacons."""

from typing import Any

import numpy as np

import smc
from smc.distributions import Independent, Normal, Uniform


class RangeRobot(smc.Model):
    """Localisation by range alone (Djugash, Hamner and Roth, 2009). The defaults suit the `plaza` data.

    A row's inputs are the distance driven and the angle turned since the row before. With no inputs at all, the robot
    is taken to circle at `speed` and `turn_rate`. A row's sensor names the beacon whose range it holds; with no sensor,
    it holds the ranges to them all. The first heading is unknown. Metres, seconds and radians.
    """

    position_sd: float = 0.1  # of the drift in one second
    heading_sd: float = 0.016  # likewise
    range_sd: float = 0.56
    range_scale: float = 1.07  # these radios read 7 % long
    start: np.ndarray = np.array([-34.2, 45.3])
    start_sd: float = 0.5
    beacons: np.ndarray = np.array([[-33.621, 26.968], [-68.927, 18.378], [1.709, -5.812], [-37.581, 69.228]])
    beacon_names: tuple[str, ...] = ("beacon0", "beacon1", "beacon5", "beacon6")
    speed: float = 1.0
    turn_rate: float = 0.06

    states = ("x", "y", "heading")
    angles = ("heading",)
    suggested_particles = 5000  # enough headings must outlive the wait before the robot sets off

    def __post_init__(self) -> None:
        if self.beacons.shape != (len(self.beacon_names), 2):
            raise smc.ParameterError("RangeRobot's beacons must hold one (x, y) for each of its beacon_names.")

    def initial(self, step: smc.Step) -> Independent:
        return Independent(Normal(self.start, self.start_sd), Uniform(-np.pi, np.pi))

    def transition(self, state: Any, step: smc.Step) -> Normal:
        if step.u is not None and np.shape(step.u) != (2,):
            raise smc.DataError("the inputs must be two numbers a row: the distance driven and the angle turned")
        x, y, heading = state
        distance, turn = (self.speed * step.dt, self.turn_rate * step.dt) if step.u is None else step.u
        course = heading + turn / 2
        mean = [x + distance * np.cos(course), y + distance * np.sin(course), heading + turn]
        return Normal(mean, np.sqrt(step.dt) * np.array([self.position_sd, self.position_sd, self.heading_sd]))

    def observation(self, state: Any, step: smc.Step) -> Normal:
        beacons = self.beacons[self.beacon_names.index(step.sensor)] if step.sensor in self.beacon_names else None
        if beacons is None and step.sensor is not None:
            raise smc.DataError(f"the sensor {step.sensor!r} is none of the beacons: {', '.join(self.beacon_names)}")
        x, y = (self.beacons if beacons is None else beacons).T
        return Normal(self.range_scale * np.sqrt((state[0] - x) ** 2 + (state[1] - y) ** 2), self.range_sd)
