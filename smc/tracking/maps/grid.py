"""Occupancy grids."""

from __future__ import annotations

import math
import os
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import ArrayLike

from smc.errors import ParameterError
from smc.tracking.maps.ros import read_ros_map
from smc.tracking.motion import Part

if TYPE_CHECKING:
    from matplotlib.figure import Figure

OCCUPIED, FREE, UNKNOWN = 1, 0, -1


def checked_numbers(value: ArrayLike, sizes: tuple[int, ...], what: str, form: str) -> tuple[float, ...]:
    """`value` as finite floats, as many as one of `sizes`."""
    try:
        numbers = np.array(value, float, ndmin=1)
    except (TypeError, ValueError):
        numbers = np.array([math.nan])
    if numbers.ndim != 1 or len(numbers) not in sizes or not np.isfinite(numbers).all():
        raise ParameterError(f"{what} must be {form}, all finite; got {value!r:.80}.")
    return tuple(numbers.tolist())


def read_only(array: np.ndarray) -> np.ndarray:
    """`array`, which must be new, as a float table that compiled models may look into without watching it."""
    table = np.ascontiguousarray(array, float)
    table.flags.writeable = False
    return table


class GridMap(Part):
    """A floor plan. `cells[y, x]` is 1 where it is occupied, 0 where it is free and -1 where that is unknown.

    A cell is `resolution` wide. `origin` is the outer corner of `cells[0, 0]`, as (x, y), or as (x, y, angle) if the
    grid is turned about that corner.
    """

    cells: np.ndarray
    resolution: float
    origin: ArrayLike = (0.0, 0.0)

    def __post_init__(self) -> None:
        self._require_sizes("resolution", positive=True)
        self.corner = (*checked_numbers(self.origin, (2, 3), "GridMap's origin", "(x, y) or (x, y, angle)"), 0.0)[:3]
        cells = np.asarray(self.cells)
        if cells.ndim != 2 or not cells.size or cells.dtype.kind not in "biuf":
            raise ParameterError(f"GridMap's cells must be a table of numbers, cells[y, x]; got {self.cells!r:.80}.")
        if (strange := (cells != OCCUPIED) & (cells != FREE) & (cells != UNKNOWN)).any():
            raise ParameterError(
                f"GridMap's cells must be 1 (occupied), 0 (free) or -1 (unknown); got {cells[strange][0]}. For chances"
                " p, give np.select([p > 0.65, p < 0.2], [1, 0], -1)."
            )
        self._distances: dict[int, np.ndarray] = {}

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """A map in the format of ROS's map server: a YAML file, which names an image."""
        return cls(*read_ros_map(path))

    def distances(self, margin: int = 0) -> np.ndarray:
        """From each cell to the nearest wall, centre to centre; infinite if there is none.

        A wall is an occupied cell beside one that is not, since no beam ends deep within a solid.
        `margin` adds that many cells on each side.
        """
        if margin not in self._distances:
            from scipy.ndimage import binary_erosion, distance_transform_edt

            solid = np.asarray(self.cells) == OCCUPIED
            walls = solid & ~binary_erosion(solid, np.ones((3, 3)), border_value=1)
            clear = np.pad(~walls, margin, constant_values=True)
            found = np.full(clear.shape, math.inf) if clear.all() else distance_transform_edt(clear) * self.resolution
            self._distances[margin] = read_only(found)
        return self._distances[margin]

    def to_cells(self, x: float, y: float) -> tuple[float, float]:
        """A point's column and row, with their fractions."""
        left, bottom, angle = self.corner
        cos, sin = math.cos(angle) / self.resolution, math.sin(angle) / self.resolution
        return cos * (x - left) + sin * (y - bottom), cos * (y - bottom) - sin * (x - left)

    def to_world(self, column: float, row: float) -> tuple[float, float]:
        """The inverse of `to_cells`."""
        left, bottom, angle = self.corner
        cos, sin = math.cos(angle) * self.resolution, math.sin(angle) * self.resolution
        return left + cos * column - sin * row, bottom + sin * column + cos * row

    def contains(self, x: float, y: float) -> bool:
        """Whether a point lies on the grid."""
        column, row = self.to_cells(x, y)
        return 0 <= column < self.cells.shape[1] and 0 <= row < self.cells.shape[0]

    def plot(self, path: str | os.PathLike[str] | None = None, *, figure: Figure | None = None) -> Figure:
        """The map, with walls black and the unknown grey. `path` also saves it."""
        from smc.tracking.maps.drawing import plot_grid

        return plot_grid(self, path, figure)

    def __repr__(self) -> str:
        return f"<GridMap of {self.cells.shape[1]} x {self.cells.shape[0]} cells, each {self.resolution:g} wide>"
