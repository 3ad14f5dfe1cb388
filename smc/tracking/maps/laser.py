"""A scanning laser, and the likelihood of its scans on a grid (Thrun, Burgard and Fox, 2005, chapter 6).

The likelihood field asks how far each beam's end is from the nearest wall, d. Beams with no return say nothing.

    p(r | pose) ~ exp(-d^2 / (2 sd^2)) + 0.05

The beam model casts each ray to the range r* at which it meets a wall. Its four terms are a true return, something in
the way, a stray reading and a lost beam.

    p(r | pose) = 0.8 Normal(r; r*, sd) + 0.1 [r < r*] 2 (1 - r / r*) / r* + 0.05 / max_range     for a return
    P(no return | pose) = 0.8 [r* >= max_range] + 0.05

All of this is ordinary model code, which the compiler traces as it does a user's.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from smc import arguments
from smc.compiler.runtime import native
from smc.errors import DataError, ParameterError
from smc.tracking.maps.grid import GridMap, checked_numbers, read_only
from smc.tracking.motion import Part

Pose = Sequence[float] | np.ndarray  # x, y and heading
Ranges = Callable[[int], float]  # a scan, as the range of each beam

_UNEXPLAINED = 0.05  # the field far from any wall, against 1 at a wall
_TRUE, _BLOCKED, _STRAY, _LOST = 0.8, 0.1, 0.05, 0.05
_FAR = 5.0  # standard deviations beyond which a wall adds nothing to the field
_NEAR = 2.5  # standard deviations within which a beam is taken to have met a wall


class Laser(Part):
    """Beams at `angles`, in radians anticlockwise from straight ahead. A range of `max_range` or more is no return.

    `model` is "field" (the likelihood field) or "beam" (ray casting). `sd` is the error of a range and of the map
    together: by default 0.1, or one cell if that is more. `mount` is the laser's pose on the robot, as (forward, left,
    turn). A range that is NaN, zero or negative is a failed reading, and is left out.
    """

    max_range: float
    model: str = "field"
    sd: float | None = None

    def __init__(self, angles: ArrayLike, max_range: float, model: str = "field", *, sd: float | None = None,
                 mount: ArrayLike = (0.0, 0.0, 0.0)) -> None:  # fmt: skip
        self.angles = read_only(_checked_angles(angles))  # a name that no field may have
        self.mount = checked_numbers(mount, (3,), "Laser's mount", "(forward, left, turn)")
        super().__init__(max_range, model, sd)

    def __post_init__(self) -> None:
        self._require_sizes("max_range", *(["sd"] if self.sd is not None else []), positive=True)
        arguments.choice(self.model, "model", ("field", "beam"))

    def pose_on(self, robot: Pose) -> tuple[float, float, float]:
        """The laser's pose, given the robot's."""
        x, y, heading = robot
        forward, left, turn = self.mount
        cos, sin = math.cos(heading), math.sin(heading)
        return x + cos * forward - sin * left, y + sin * forward + cos * left, heading + turn

    def ends(self, scan: np.ndarray, robot: Pose) -> np.ndarray:
        """The points, `(n, 2)`, at which a scan's returns lie, seen from the robot's pose."""
        (x, y, heading), returned = self.pose_on(robot), (scan > 0) & (scan < self.max_range)
        ranges, bearings = scan[returned], self.angles[returned] + heading
        return np.column_stack([x + ranges * np.cos(bearings), y + ranges * np.sin(bearings)])

    def simulate(self, grid: GridMap, poses: ArrayLike, *, noise: float = 0.02, seed: int | None = None) -> np.ndarray:
        """The scans, `(T, beams)`, from the robot's `poses`, `(T, 3)`, with normal `noise`. One pose gives one scan."""
        poses = np.asarray(poses, float)
        if poses.ndim not in (1, 2) or poses.shape[-1] != 3 or not np.isfinite(poses).all():
            raise DataError(f"poses must be finite, with a row of (x, y, heading) for each scan; got {poses!r:.80}.")
        matcher = ScanMatcher(grid, self)
        ranges = np.array([matcher.expected(pose) for pose in poses.reshape(-1, 3)])
        noisy = np.random.default_rng(arguments.key_from(seed)).normal(ranges, noise)
        scans = np.where(ranges < self.max_range, noisy.clip(0, self.max_range), self.max_range)
        return scans.reshape(*poses.shape[:-1], len(self.angles))

    def __repr__(self) -> str:
        return f"<Laser of {len(self.angles)} beams, max_range={self.max_range:g}, model={self.model!r}>"


def _checked_angles(angles: ArrayLike) -> np.ndarray:
    try:
        found = np.array(angles, float, ndmin=1)
    except (TypeError, ValueError):
        found = np.array([math.nan])
    if found.ndim != 1 or not found.size or not np.isfinite(found).all():
        raise ParameterError(f"Laser's angles must list each beam's direction; got {angles!r:.80}.")
    if (widest := abs(found).max()) > 1.01 * math.tau:
        raise ParameterError(f"Laser's angles are in radians, but reach {widest:g}; convert them with np.radians.")
    return found


def cast(distances: np.ndarray, resolution: float, column: float, row: float, across: float, up: float,
         reach: float) -> float:  # fmt: skip
    """How far a ray goes in the direction (across, up) until it enters an occupied cell, or else `reach`. In cells.

    It leaps by the distance to the nearest wall (sphere tracing), and near a wall goes from cell to cell.
    """
    height, width = distances.shape
    gone = 0.0
    while gone < reach:
        x, y = column + gone * across, row + gone * up
        if not (0 <= x < width and 0 <= y < height):
            return reach
        i, j = int(y), int(x)
        clear = distances[i, j] / resolution
        if clear == 0:
            return gone
        to_side = (j + 1 - x if across >= 0 else x - j) / max(abs(across), 1e-12)
        to_end = (i + 1 - y if up >= 0 else y - i) / max(abs(up), 1e-12)
        gone += max(clear - math.sqrt(2), min(to_side, to_end) + 1e-6)
    return reach


_cast = native.jit(cast, inner=True, allocates=False)


@native.jit(allocates=False)
def _cast_all(distances: np.ndarray, resolution: float, column: float, row: float, bearings: np.ndarray,
              ranges: np.ndarray) -> None:  # fmt: skip
    """Shorten each of `ranges` to that of the first wall."""
    for k in range(len(bearings)):
        reach = ranges[k] / resolution
        gone = _cast(distances, resolution, column, row, math.cos(bearings[k]), math.sin(bearings[k]), reach)
        if gone < reach:
            ranges[k] = gone * resolution


class ScanMatcher(Part):
    """A laser on a grid, with the tables that the two need."""

    grid: GridMap
    laser: Laser

    def __post_init__(self) -> None:
        if not isinstance(self.grid, GridMap):
            raise ParameterError(f"grid must be a GridMap(cells, resolution); got {self.grid!r:.80}.")
        if not isinstance(self.laser, Laser):
            raise ParameterError(f"laser must be a Laser(angles, max_range); got {self.laser!r:.80}.")
        self.sd = self.laser.sd or max(0.1, self.grid.resolution)
        self.cosines, self.sines = read_only(np.cos(self.laser.angles)), read_only(np.sin(self.laser.angles))
        # The tables reach beyond the map, whose very edge may be a wall. Their rim stands for all that is further off.
        self.margin = min(math.ceil(_FAR * self.sd / self.grid.resolution), max(self.grid.cells.shape)) + 1
        self.distances = self.grid.distances(self.margin)
        field, near = np.full(self.distances.shape, math.log(_UNEXPLAINED)), self.distances < _FAR * self.sd
        field[near] = np.log(np.exp(-0.5 * (self.distances[near] / self.sd) ** 2) + _UNEXPLAINED)
        self.field = read_only(field)

    def placed(self, robot: Pose) -> tuple[float, float, float]:
        """The laser's column, row and direction in the tables."""
        x, y, heading = self.laser.pose_on(robot)
        column, row = self.grid.to_cells(x, y)
        return column + self.margin, row + self.margin, heading - self.grid.corner[2]

    def log_field(self, range_of: Ranges, robot: Pose) -> float:
        """The log-likelihood of a scan by the likelihood field."""
        column, row, heading = self.placed(robot)
        cos, sin = math.cos(heading) / self.grid.resolution, math.sin(heading) / self.grid.resolution
        height, width = self.field.shape
        total = 0.0
        for k in range(len(self.cosines)):
            read = range_of(k)
            returned = 0 < read < self.laser.max_range
            distance = read if returned else 0.0
            ahead, left = distance * self.cosines[k], distance * self.sines[k]
            j = min(max(column + cos * ahead - sin * left, 0.0), width - 1.0)
            i = min(max(row + sin * ahead + cos * left, 0.0), height - 1.0)
            total += self.field[int(i), int(j)] * returned
        return total

    def log_beams(self, range_of: Ranges, robot: Pose) -> float:
        """The log-likelihood of a scan by the beam model."""
        column, row, heading = self.placed(robot)
        cos, sin = math.cos(heading), math.sin(heading)
        cell, max_range = self.grid.resolution, self.laser.max_range
        reach, total = max_range / cell, 0.0
        for k in range(len(self.cosines)):
            read = range_of(k)
            if read > 0:
                across, up = cos * self.cosines[k] - sin * self.sines[k], sin * self.cosines[k] + cos * self.sines[k]
                gone = cast(self.distances, cell, column, row, across, up, reach)
                if read >= max_range:
                    total += math.log(_TRUE + _LOST) if gone >= reach else math.log(_LOST)
                else:
                    wall = gone * cell
                    true = math.exp(-0.5 * ((read - wall) / self.sd) ** 2) / (self.sd * math.sqrt(math.tau))
                    blocked = 2 * (1 - read / wall) / wall if read < wall else 0.0
                    total += math.log(_TRUE * true + _BLOCKED * blocked + _STRAY / max_range)
        return total

    def expected(self, robot: Pose) -> np.ndarray:
        """The scan that a perfect laser would give."""
        column, row, heading = self.placed(robot)
        ranges = np.full(len(self.cosines), self.laser.max_range)
        _cast_all(self.distances, self.grid.resolution, column, row, self.laser.angles + heading, ranges)
        return ranges

    def mismatch(self, scan: np.ndarray, robot: Pose) -> tuple[float, float] | None:
        """The shares of a scan's returns that end far from any wall: short of one, and beyond one. None if no returns.

        People and furniture explain the first kind, but little except a wrong pose explains the second.
        """
        returned = (scan > 0) & (scan < self.laser.max_range)
        if not len(ranges := scan[returned]):
            return None
        column, row, heading = self.placed(robot)
        bearings, cells = self.laser.angles[returned] + heading, ranges / self.grid.resolution
        height, width = self.field.shape
        j = np.minimum(np.maximum(column + cells * np.cos(bearings), 0), width - 1).astype(int)
        i = np.minimum(np.maximum(row + cells * np.sin(bearings), 0), height - 1).astype(int)
        astray = self.field[i, j] < math.log(math.exp(-0.5 * _NEAR**2) + _UNEXPLAINED)
        ends = ranges[astray]
        walls = ends.copy()
        _cast_all(self.distances, self.grid.resolution, column, row, bearings[astray], walls)
        beyond = int(np.count_nonzero(walls < ends))
        return (len(ends) - beyond) / len(ranges), beyond / len(ranges)
