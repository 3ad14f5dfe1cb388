"""Follow a robot as its odometry and radio ranges arrive, one reading at a time."""

import numpy as np

import smc
from smc.distributions import Independent, Normal, Uniform

log = smc.datasets.load("plaza")
survey = smc.datasets.table("plaza", "beacons").to_numpy()
BEACONS = {f"beacon{number:.0f}": (east, north) for number, east, north in survey}


class Robot(smc.Model):
    states = ("x", "y", "heading")
    angles = ("heading",)

    slip: float = 0.1  # metres of error after one second
    drift: float = 0.015  # radians of error after one second
    range_sd: float = 0.6

    def initial(self, step):
        return Independent(Normal(log.truth[0, :2], 1), Uniform(-np.pi, np.pi))

    def transition(self, state, step):
        (x, y, heading), (distance, turn) = state, step.u
        along = heading + turn / 2
        moved = [x + distance * np.cos(along), y + distance * np.sin(along), heading + turn]
        return Normal(moved, np.array([self.slip, self.slip, self.drift]) * np.sqrt(step.dt))

    def observation(self, state, step):
        east, north = BEACONS[step.sensor]
        return Normal(1.07 * np.hypot(state[0] - east, state[1] - north), self.range_sd)  # the radios read 7 % long


pf = smc.ParticleFilter(Robot(), n_particles=3000, seed=0)
misses = []
for time, reading, odometry, sensor, truth in zip(log.times, log.y, log.u, log.sensors, log.truth, strict=True):
    estimate = pf.step(reading, time=time, u=odometry, sensor=sensor)  # on odometry rows the reading is NaN
    misses.append(np.hypot(*(estimate.mean[:2] - truth[:2])))
    if estimate.index % 1000 == 0:
        x, y, heading = estimate.mean
        print(f"{time:7.1f} s: ({x:6.1f}, {y:6.1f}) ± {estimate.std[:2].max():.1f} m, heading {heading:5.2f}")

print(f"Position RMSE: {np.sqrt(np.mean(np.square(misses))):.2f} m")
