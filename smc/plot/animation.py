"""A particle cloud, row by row."""

from __future__ import annotations

import base64
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from smc import arguments
from smc.errors import ArgumentError
from smc.io.atomic import atomic_write, check_writable
from smc.plot import panels
from smc.plot.drawable import Drawable
from smc.plot.figures import PathLike, literal, new_figure
from smc.plot.panels import ESTIMATE, FILTERED, TRUTH
from smc.plot.results import checked_truth, chosen_states, planar

if TYPE_CHECKING:
    from matplotlib.animation import FuncAnimation
    from matplotlib.figure import Figure


def animate(result: Drawable, path: PathLike | None = None, *, states: str | Sequence[str] | None = None,
            truth: ArrayLike | None = None, max_frames: int = 100, max_particles: int = 1000, fps: int = 10,
            figure: Figure | None = None) -> FuncAnimation:  # fmt: skip
    """The cloud of a run with `history=True`, as a matplotlib animation. A particle's area follows its weight.

    Two `states` are drawn as a plane and one over time; by default `x` and `y`, or else the first. Long runs and
    large clouds are thinned evenly. It shows in Jupyter as it is; `path`, or its `.save(path)`, writes a GIF.
    """
    if result.history is None or not len(result):
        raise ArgumentError("This result has no particles to animate. Run the filter with history=True.")
    names = result.state_names
    shown = planar(names) or [0] if states is None else chosen_states(names, states)
    if len(shown) > 2:
        raise ArgumentError(f"An animation shows one state or two; got {len(shown)}.")
    rows = thinned(len(result), arguments.whole(max_frames, "max_frames"))
    kept = thinned(result.history.weights.shape[1], arguments.whole(max_particles, "max_particles"))
    fps, truth = arguments.whole(fps, "fps"), checked_truth(result, truth)
    check_gif(path)
    figure = new_figure((5.6, 5.0) if len(shown) == 2 else (7.0, 3.8), figure)
    return animated(
        figure, _scene(figure, result, shown, truth, rows, kept), rows, fps, path, "The particles, row by row"
    )


def check_gif(path: PathLike | None) -> None:
    if path is not None:
        if Path(path).suffix.lower() != ".gif":
            raise ArgumentError(f"path must end with .gif; got {path}. For a video, use the animation's own save.")
        check_writable(path)


def animated(figure: Figure, draw: Callable[[int], list[Any]], rows: np.ndarray, fps: int, path: PathLike | None,
             caption: str) -> FuncAnimation:  # fmt: skip
    """The animation that calls `draw` on each of `rows`, written to `path` if there is one."""
    animation = _animation(figure, draw, rows.tolist(), fps, caption)
    if path is not None:
        with atomic_write(path, "wb") as file:
            file.write(animation.gif())
    return animation  # type: ignore[no-any-return]


def thinned(length: int, most: int) -> np.ndarray:
    return np.unique(np.linspace(length - 1, 0, min(length, most)).round().astype(int))


def _scene(figure: Figure, result: Drawable, shown: list[int], truth: np.ndarray, rows: np.ndarray,
           kept: np.ndarray) -> Callable[[int], list[Any]]:  # fmt: skip
    """Draw what stays, and give the function that draws a row."""
    ax, (times, time_name), history = figure.add_subplot(), panels.time_axis(result), result.history
    names = [result.state_names[k] for k in shown]
    panels.style(ax, names[-1])
    if len(shown) == 1:
        ax.xaxis.update_units(times)
        panels.label_time(ax, times, time_name)
    else:
        ax.set_xlabel(literal(names[0]))
        ax.margins(0.05)
    if names == ["x", "y"]:
        panels.style_plane(ax)
    along = np.asarray(ax.convert_xunits(times) if len(shown) == 1 else np.zeros(len(times)), float)

    def points(values: np.ndarray, at: Any) -> np.ndarray:
        chosen = values[:, shown]
        return chosen if len(shown) == 2 else np.column_stack([np.broadcast_to(along[at], len(values)), chosen])

    means, true = points(result.mean, slice(None)), points(truth, slice(None))
    clouds = {row: points(history.particles[row, kept], row) for row in rows.tolist()}
    if not np.isnan(true).any(1).all():
        ax.plot(*true.T, color=TRUTH, linewidth=0.8, linestyle="--", label="truth")
    (trail,) = ax.plot(*means.T, color=ESTIMATE, linewidth=1.4, label="mean")
    cloud = ax.scatter(
        means[0, 0], means[0, 1], s=12, color=FILTERED, alpha=0.5, linewidths=0, label="particles", zorder=3
    )
    ax.update_datalim(np.nanquantile(np.concatenate(list(clouds.values())), [0.002, 0.998], axis=0))
    ax.autoscale_view()
    ax.legend(loc="upper right", fontsize="small")
    title = ax.set_title(" ")
    figure.draw_without_rendering()
    figure.set_layout_engine("none")  # or the axes would shift with each title

    def draw(row: int) -> list[Any]:
        weights = history.weights[row, kept]
        cloud.set_offsets(clouds[row])
        cloud.set_sizes(np.clip(8 * weights / max(weights.mean(), 1e-300), 0.5, 120) * (weights > 0))
        trail.set_data(*means[: row + 1].T)
        title.set_text(f"row {row:,}, ESS {result.ess[row]:,.0f}")
        return [cloud, trail, title]

    return draw


def _animation(figure: Figure, draw: Callable[[int], list[Any]], rows: list[int], fps: int, caption: str) -> Any:
    from matplotlib.animation import FuncAnimation

    class CloudAnimation(FuncAnimation):
        def save(self, filename: Any, writer: Any = None, *args: Any, **options: Any) -> None:
            is_gif = str(filename).lower().endswith(".gif")
            super().save(filename, writer or ("pillow" if is_gif else None), *args, **options)

        def gif(self) -> bytes:
            with tempfile.TemporaryDirectory() as folder:
                self.save(path := Path(folder, "cloud.gif"), dpi=80)
                return path.read_bytes()

        def __repr__(self) -> str:
            return f"<animation: {caption.lower()}>"

        def _repr_html_(self) -> str:
            # A GIF, since a saved notebook shows it without running any script.
            encoded = base64.b64encode(self.gif()).decode()
            return f'<img alt="{caption}" src="data:image/gif;base64,{encoded}">'

        def __del__(self) -> None:
            """Never having been shown is no cause for a warning."""

    return CloudAnimation(figure, draw, frames=rows, interval=1000 / fps)
