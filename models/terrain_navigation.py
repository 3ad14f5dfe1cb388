"""An aircraft that finds its position by comparing the height of the ground below it with a map."""

from __future__ import annotations

from typing import Any

import numpy as np

import smc
from smc.distributions import Normal


def _hills(cells: int = 256) -> np.ndarray:
    """A made-up landscape: waves of many lengths and directions."""
    east, north = np.ogrid[:cells, :cells]
    heights = np.full((cells, cells), 300.0)
    for k in range(12):
        length, direction = 90 * 0.82**k, 2.4 * k
        heights += (
            0.6 * length * np.sin(2 * np.pi * (east * np.cos(direction) + north * np.sin(direction)) / length + k)
        )
    return heights


class TerrainNavigation(smc.ConditionallyLinear):
    """Terrain-aided navigation (Schoen, Gustafsson and Nordlund, 2005), in metres and seconds.

    The position is sampled, as the map is far from linear; the velocity and the altimeter's bias are left to a
    Kalman filter. `y` is the height of the ground. `heights[i, j]` is the map's at `x = i * cell`, `y = j * cell`,
    and beyond its edge the nearest height holds.
    """

    heights: np.ndarray = _hills()
    cell: float = 50.0
    start_x: float = 2000.0
    start_y: float = 2000.0
    start_sd: float = 200.0
    start_vx: float = 20.0
    start_vy: float = 15.0
    speed_sd: float = 2.0
    acceleration_sd: float = 0.2  # what the velocity drifts by in a second
    gust_sd: float = 2.0  # what the position drifts by in a second, besides
    bias_sd: float = 10.0  # of the altimeter's first bias
    bias_drift_sd: float = 0.05
    altimeter_sd: float = 5.0

    states = ("x", "y", "vx", "vy", "bias")
    suggested_particles = 10_000

    def initial(self, step: smc.Step) -> Normal:
        return Normal([self.start_x, self.start_y], self.start_sd)

    def transition(self, z: Any, step: smc.Step) -> Normal:
        return Normal(z, self.gust_sd * np.sqrt(step.dt))

    def coupling(self, z: Any, step: smc.Step) -> Any:
        return [[step.dt, 0, 0], [0, step.dt, 0]]

    def linear(self, z: Any, step: smc.Step) -> smc.LinearGaussian:
        velocity, bias = self.acceleration_sd**2 * step.dt, self.bias_drift_sd**2 * step.dt
        return smc.LinearGaussian(
            F=np.eye(3),
            Q=[[velocity, 0, 0], [0, velocity, 0], [0, 0, bias]],
            H=[0, 0, 1],
            R=self.altimeter_sd**2,
            observation_offset=self.height(z[0], z[1]),
            initial_mean=[self.start_vx, self.start_vy, 0],
            initial_cov=np.diag([self.speed_sd, self.speed_sd, self.bias_sd]) ** 2,
        )

    def height(self, x: Any, y: Any) -> Any:
        """The map's height at a point, by bilinear interpolation."""
        (i, a), (j, b) = (self._locate(v, size) for v, size in zip((x, y), self.heights.shape, strict=True))
        near, far = ((1 - b) * self.heights[k, j] + b * self.heights[k, j + 1] for k in (i, i + 1))
        return (1 - a) * near + a * far

    def _locate(self, position: Any, size: int) -> tuple[Any, Any]:
        """The cell along one axis, and how far into it."""
        cells = np.clip(position / self.cell, 0, size - 1)
        whole = np.minimum(np.floor(cells), size - 2)
        return whole, cells - whole
