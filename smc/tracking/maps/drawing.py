"""Pictures and animations of a robot's cloud, on a grid or among landmarks."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from smc.errors import DataError
from smc.plot.animation import thinned
from smc.plot.figures import PathLike, finish, new_figure
from smc.plot.panels import ESTIMATE, FILTERED, TRUTH

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from smc.tracking.maps.grid import GridMap

_SIZE = (6.4, 5.6)
_MARKS = "#2a9d4a"
_MOST_PARTICLES = 2000


class MapScene(NamedTuple):
    """One moment: a `trail` of positions that ends at the estimate, the `particles`, and `marks`, each `(n, 2)`."""

    title: str
    trail: np.ndarray
    particles: np.ndarray
    marks: np.ndarray  # the ends of the beams, or the landmarks


def some_of(particles: np.ndarray) -> np.ndarray:
    """The positions of as many particles as are worth drawing."""
    return particles[thinned(len(particles), _MOST_PARTICLES), :2]


def _plane(figure: Figure, grid: GridMap | None) -> Axes:
    from matplotlib.transforms import Affine2D

    ax = figure.add_subplot(xlabel="x", ylabel="y")
    if grid is None:
        ax.set_aspect("equal", adjustable="datalim")
        return ax
    height, width = grid.cells.shape
    shades = np.array([0.85, 1.0, 0.0])[np.asarray(grid.cells).astype(int) + 1]
    placing = Affine2D().scale(grid.resolution).rotate(grid.corner[2]).translate(*grid.corner[:2])
    ax.imshow(shades, cmap="gray", vmin=0, vmax=1, origin="lower", extent=(0, width, 0, height),
              transform=placing + ax.transData)  # fmt: skip
    corners = placing.transform([(0, 0), (width, 0), (0, height), (width, height)])
    (left, bottom), (right, top) = corners.min(0), corners.max(0)
    ax.set(xlim=(left, right), ylim=(bottom, top))
    return ax


def plot_grid(grid: GridMap, path: PathLike | None, figure: Figure | None) -> Figure:
    _plane(figure := new_figure(_SIZE, figure), grid)
    return finish(figure, path)


def stage(scenes: list[MapScene], grid: GridMap | None, truth: ArrayLike | None,
          figure: Figure | None) -> tuple[Figure, Callable[[int], list[Artist]]]:  # fmt: skip
    """Draw what stays, and the last scene. Gives the figure, and the function that draws any of the scenes."""
    ax = _plane(figure := new_figure(_SIZE, figure), grid)
    if truth is not None:
        truth = np.array(truth, float, ndmin=2)
        if truth.ndim != 2 or truth.shape[1] < 2:
            raise DataError(f"truth must have a row for each pose, beginning with x and y; got shape {truth.shape}.")
        ax.plot(*truth[:, :2].T, color=TRUTH, linewidth=0.8, linestyle="--", label="truth")
    (cloud,) = ax.plot([], [], ".", color=FILTERED, markersize=3, alpha=0.6, label="particles")
    kind, size = ("landmarks", 5) if grid is None else ("scan", 4)
    (marks,) = ax.plot([], [], "^" if grid is None else ".", color=_MARKS, markersize=size, label=kind)
    (trail,) = ax.plot([], [], "o-", color=ESTIMATE, markersize=10, fillstyle="none", markevery=[-1], label="estimate")
    if grid is None:
        ax.update_datalim(np.concatenate([part for scene in scenes for part in scene[1:]]))
        ax.autoscale_view()
    figure.legend(loc="outside lower center", ncols=4, fontsize="small", frameon=False)

    def draw(number: int) -> list[Artist]:
        scene = scenes[number]
        for line, points in ((trail, scene.trail), (cloud, scene.particles), (marks, scene.marks)):
            line.set_data(*points.T)
        trail.set_visible(len(scene.trail) > 0)
        return [cloud, marks, trail, ax.set_title(scene.title)]

    draw(-1)
    if len(scenes) > 1:
        figure.draw_without_rendering()
        figure.set_layout_engine("none")  # or the axes would shift with each title
    return figure, draw
