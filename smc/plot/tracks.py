"""Several targets' tracks, over the returns that they were made from."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from smc import arguments
from smc.errors import ArgumentError, counted
from smc.plot import panels
from smc.plot.animation import animated, check_gif, thinned
from smc.plot.figures import PathLike, finish, literal, new_figure

if TYPE_CHECKING:
    from matplotlib.animation import FuncAnimation
    from matplotlib.figure import Figure

_COLOURS = ("#1f6fb4", "#e8871e", "#2a9d4b", "#d1352b", "#8a5cc2", "#8c564b", "#d957a8", "#9a9a12", "#12a5b8")
_PLANES = (("x", "y"), ("column", "row"), ("metres east", "metres north"))
_MOST_LABELS, _TRAIL = 40, 15  # ids written on a picture; frames that a moving track leaves behind it


class Shown(Protocol):
    """The targets at one scan."""

    ids: np.ndarray

    @property
    def mean(self) -> np.ndarray: ...


class Followed(Protocol):
    """A tracker's result."""

    @property
    def state_names(self) -> tuple[str, ...]: ...

    @property
    def times(self) -> np.ndarray: ...

    def __iter__(self) -> Iterator[Shown]: ...


class _Picture:
    """The axes, and on them the points of each scan's returns and of each track."""

    def __init__(self, tracks: Followed, returns: Sequence[np.ndarray], figure: Figure | None) -> None:
        if not len(times := tracks.times):
            raise ArgumentError("There are no scans to draw.")
        names = tracks.state_names
        is_plane = names[:2] in _PLANES
        self.figure = new_figure((6.4, 5.6) if is_plane else (7.5, 4.2), figure)
        self.ax = ax = self.figure.add_subplot()
        panels.style(ax, names[is_plane])
        if is_plane:
            panels.style_plane(ax)
            ax.set(xlabel=literal(names[0]), ylabel=literal(names[1]))
            ax.yaxis.set_inverted(names[1] == "row")
        else:
            ax.xaxis.update_units(times)
            panels.label_time(ax, times, "" if times.dtype.kind == "M" else "time")
            times = np.asarray(ax.convert_xunits(times), float)

        def points(k: int, states: np.ndarray) -> np.ndarray:
            return states[:, :2] if is_plane else np.column_stack([np.full(len(states), times[k]), states[:, 0]])

        self.returns = [points(k, states) for k, states in enumerate(returns)]
        each = list(tracks)
        ids = np.concatenate([now.ids for now in each])
        rows = np.vstack([np.insert(points(k, now.mean), 2, k, 1) for k, now in enumerate(each)])
        self.ids, firsts = np.unique(np.sort(ids), return_index=True)
        self.paths = np.split(rows[ids.argsort(kind="stable")], firsts)[1:]  # each (n, 3): the point, and its scan
        self.colours = [_COLOURS[number % len(_COLOURS)] for number in self.ids]
        ax.update_datalim(np.vstack([rows[:, :2], *self.returns]))
        ax.autoscale_view()


def plot_tracks(
    tracks: Followed, returns: Sequence[np.ndarray], path: PathLike | None, figure: Figure | None
) -> Figure:
    """`returns` are each scan's, as states."""
    from matplotlib.collections import LineCollection

    picture = _Picture(tracks, returns, figure)
    ax, dots = picture.ax, np.vstack(picture.returns)
    ax.scatter(
        dots[:, 0], dots[:, 1], s=np.clip(6000 / (len(dots) + 1), 1.5, 10), color="0.7", linewidths=0, rasterized=True
    )
    ax.add_collection(LineCollection([one[:, :2] for one in picture.paths], colors=picture.colours, linewidths=1.4))
    ends = np.array([one[-1, :2] for one in picture.paths]).reshape(-1, 2)
    ax.scatter(ends[:, 0], ends[:, 1], s=14, c=picture.colours, zorder=3)
    for number, end, colour in zip(picture.ids, ends, picture.colours, strict=True):
        if len(ends) <= _MOST_LABELS:
            ax.annotate(
                str(number), (end[0], end[1]), xytext=(3, 3), textcoords="offset points", color=colour, fontsize="small"
            )
    ax.set_title(f"{counted(len(ends), 'track')}, each ending at its dot, over {counted(len(dots), 'return')}")
    return finish(picture.figure, path)


def animate_tracks(tracks: Followed, returns: Sequence[np.ndarray], path: PathLike | None, max_frames: int, fps: int,
                   figure: Figure | None) -> FuncAnimation:  # fmt: skip
    from matplotlib.collections import LineCollection

    scans, fps = thinned(len(returns), arguments.whole(max_frames, "max_frames")), arguments.whole(fps, "fps")
    check_gif(path)
    picture = _Picture(tracks, returns, figure)
    ax, reach = picture.ax, _TRAIL * len(returns) / len(scans)
    dots = ax.scatter([], [], s=14, color="0.45", marker="x", linewidths=0.8)
    heads, trails = ax.scatter([], [], s=22, zorder=3), LineCollection([], linewidths=1.4)
    ax.add_collection(trails)
    title = ax.set_title(" ")
    picture.figure.draw_without_rendering()
    picture.figure.set_layout_engine("none")  # or the axes would shift with each title

    def draw(k: int) -> list[Any]:
        live = [number for number, one in enumerate(picture.paths) if k in one[:, 2]]
        lines = [one[(one[:, 2] <= k) & (one[:, 2] >= k - reach), :2] for one in (picture.paths[n] for n in live)]
        colours = [picture.colours[number] for number in live]
        dots.set_offsets(picture.returns[k])
        trails.set(segments=lines, color=colours)
        heads.set(offsets=np.reshape([line[-1] for line in lines], (-1, 2)), color=colours)
        title.set_text(f"scan {k:,}: {counted(len(live), 'target')}")
        return [dots, trails, heads, title]

    return animated(picture.figure, draw, scans, fps, path, "The tracks, scan by scan")
