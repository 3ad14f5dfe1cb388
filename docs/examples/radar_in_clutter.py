"""A radar follows a turning aircraft among false returns, loses it behind a hill, and finds it again."""

import matplotlib.pyplot as plt
import numpy as np

import smc
from smc.tracking import CoordinatedTurn, RangeBearing, Reacquire, Scan, compose

REACH = 20_000  # metres
radar = Scan(RangeBearing(20, 0.004), detection=0.9, clutter=10, region=[(0, REACH), (-np.pi, np.pi)])
motion = CoordinatedTurn(noise=1.0, turn_noise=0.002)
start = {"initial_mean": [-9000, 4000, 80, 0, 0], "initial_sd": [50, 50, 5, 5, 0.002]}

times = 2.0 * np.arange(120)
flight = compose(motion, radar, **start).simulate(len(times), times=times, seed=3)
# For a minute the aircraft is hidden, and the scans hold clutter alone. The filter is not told.
hidden = range(40, 70)
clutter = compose(motion, radar.replace(detection=0), **start).simulate(len(times), seed=4)
scans = [clutter.y[k] if k in hidden else flight.y[k] for k in range(len(times))]

anywhere = Reacquire(rate=0.001, mean=0, sd=[8000, 8000, 70, 70, 0.01])
model = compose(motion, radar, **start, reacquire=anywhere)
# The filter warns that its weights collapse at the hill, which is how losing the target looks.
result = smc.ParticleFilter(model, 20_000, proposal="guided", seed=1).run(scans, times=times)

error = np.hypot(*(result.mean - flight.states)[:, :2].T)
print(f"Median error: {np.median(error[:40]):.0f} m before the hill, {np.median(error[80:]):.0f} m after it.")

distance, bearing = np.concatenate(scans).T
sure = result.std[:, 0] < 300
plt.plot(distance * np.cos(bearing), distance * np.sin(bearing), ".", color="0.8", markersize=2, label="returns")
plt.plot(*flight.states[:, :2].T, color="black", linewidth=1, label="truth")
plt.plot(*result.mean[sure, :2].T, ".", markersize=4, label="estimate, where within 300 m")
plt.gca().set(aspect="equal", xlabel="east (m)", ylabel="north (m)")
plt.legend(loc="lower right")
plt.savefig("radar_in_clutter.png", dpi=150)
