"""A GPS receiver every 5 s and a camera's bearing every 0.4 s, each on its own clock, in one filter."""

import numpy as np

import smc
from smc.tracking import Bearing, ConstantVelocity, Position, compose

model = compose(
    ConstantVelocity(noise=0.4),
    {"gps": Position(8.0, df=4), "camera": Bearing(0.005, at=(0, -300))},
    initial_mean=[0, 0, 2, 0],
    initial_sd=[5, 5, 0.5, 0.5],
)

# A row for each report, in time order. Reports at the same instant are weighed with no move between them.
reports = sorted([(5.0 * k, "gps") for k in range(25)] + [(round(0.4 * k, 1), "camera") for k in range(300)])
times, sensors = zip(*reports, strict=True)
record = model.simulate(len(reports), times=times, sensors=sensors, seed=1)

for used in (["gps"], ["gps", "camera"]):
    y = [value if sensor in used else None for value, sensor in zip(record.y, sensors, strict=True)]
    result = smc.ParticleFilter(model, 10_000, seed=2).run(y, times=times, sensors=sensors)
    error = np.sqrt(np.mean(np.sum((result.mean - record.states)[:, :2] ** 2, axis=1)))
    print(f"{' and '.join(used)}: RMSE {error:.1f} m")
