"""Whole pictures: of a result, of many, and of a simulation."""

from __future__ import annotations

import statistics
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from smc import arguments
from smc.compiler import ops
from smc.errors import ArgumentError, DataError, suggestion
from smc.plot import panels
from smc.plot.drawable import Drawable
from smc.plot.figures import PathLike, finish, literal, new_figure
from smc.plot.panels import ESTIMATE, FILTERED, TRUTH

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from smc.model import Simulation

Layer = tuple[Drawable, str, str]  # a result, its colour and its label

_MOST_STATES = 6
_MOST_NAMED = 10


def plot_result(result: Drawable, path: PathLike | None = None, *, states: str | Sequence[str] | None = None,
                truth: ArrayLike | None = None, level: float | None = None, ess: bool = True, title: str | None = None,
                figure: Figure | None = None) -> Figure:  # fmt: skip
    """Each state's mean and band over time, the modes and the ESS; with states `x` and `y`, also the path.

    `states` picks the panels, by default the first six. `truth`, `(T, d)` or its leading columns, is by default the
    data's own. The band is a normal one of probability `level`; by default, the result's outer quantiles if it has
    some, else 95 %. A smoothed result is drawn over its filtered one. `path` saves the picture.

    The figure is not pyplot's. For a window, pass `figure=plt.figure()` and call `plt.show()`.
    """
    if not len(result):
        raise DataError("This result has no rows to draw.")
    if level is not None and not 0 < arguments.fraction(level, "level") < 1:
        raise ArgumentError(f"level must lie between 0 and 1, as 0.95 does; got {level!r}.")
    shown, truth = chosen_states(result.state_names, states), checked_truth(result, truth)
    filtered = getattr(result, "filtered", None)
    layers = [(result, ESTIMATE, "mean")]
    if filtered is not None:
        layers = [(filtered, FILTERED, "filtered"), (result, ESTIMATE, "smoothed")]
    with_ess, plane = ess and (result.n_particles or 1) > 1, planar(result.state_names)
    with_error = plane is not None and not np.isnan(truth[:, plane]).any(1).all()
    heights = [1.0] * len(shown) + [0.6] * (with_error + bool(result.mode_names) + with_ess)
    figure, axes, map_ = _lay_out(heights, plane is not None, figure)
    times, time_name = panels.time_axis(result)
    for ax, k in zip(axes, shown, strict=False):
        _draw_state(ax, times, k, layers, truth, level)
    if with_error and plane is not None:
        _draw_errors(axes[len(shown)], times, plane, layers, truth)
    if result.mode_names:
        panels.draw_modes(axes[len(shown) + with_error], times, result.mode_probabilities, result.mode_names)
    if with_ess:
        _draw_ess(axes[-1], times, layers)
    panels.label_time(axes[-1], times, time_name)
    if map_ is not None and plane is not None:
        _draw_paths(map_, plane, layers, truth)
    _head(figure, result.internals.title if title is None else title, axes[0])
    return finish(figure, path)


def plot_many(results: Mapping[Any, Drawable] | Sequence[Drawable], path: PathLike | None = None, *,
              states: str | Sequence[str] | None = None, figure: Figure | None = None) -> Figure:  # fmt: skip
    """The means of several results of one model, such as `run_many` gives, each in a colour of its own."""
    named = dict(results) if isinstance(results, Mapping) else dict(enumerate(results))
    if not named:
        raise DataError("There are no results to draw.")
    first = next(iter(named.values()))
    shown, plane = chosen_states(first.state_names, states), planar(first.state_names)
    figure, axes, map_ = _lay_out([1.0] * len(shown), plane is not None, figure)
    for name, result in named.items():
        look = {"linewidth": 1.0, "label": literal(name) if len(named) <= _MOST_NAMED else None}
        for ax, k in zip(axes, shown, strict=True):
            is_angle = first.state_names[k] in first.angles
            panels.draw_line(ax, panels.time_axis(result)[0], result.mean[:, k], is_angle, **look)
            panels.style(ax, first.state_names[k])
        if map_ is not None:
            panels.draw_path(map_, result.mean[:, plane], **look)
    panels.label_time(axes[-1], *panels.time_axis(first))
    _head(figure, f"{first.internals.title}: {len(named):,} records", axes[0])
    return finish(figure, path)


def plot_simulation(simulation: Simulation, path: PathLike | None = None, *, angles: Sequence[str] = (),
                    figure: Figure | None = None) -> Figure:  # fmt: skip
    """A simulation's true states and its observations. `angles` names the states that are angles."""
    names, angles = simulation.state_names, [angles] if isinstance(angles, str) else angles
    shown, plane, has_modes = chosen_states(names, None), planar(names), simulation.modes is not None
    figure, axes, map_ = _lay_out([1.0] * len(shown) + [0.6] * has_modes + [1.0], plane is not None, figure)
    times = np.arange(len(simulation)) if simulation.times is None else np.asarray(simulation.times)
    for ax, k in zip(axes, shown, strict=False):
        panels.draw_line(ax, times, simulation.states[:, k], names[k] in angles, color=TRUTH, linewidth=1.0)
        panels.style(ax, names[k])
    if has_modes:
        axes[-2].step(times, simulation.modes, where="mid", color=TRUTH, linewidth=1.0)
        axes[-2].set_yticks(np.unique(simulation.modes))
        panels.style(axes[-2], "mode")
    rows = [np.ravel([] if row is None else row) for row in simulation.observations]
    for k in range(min(max(map(len, rows)), _MOST_NAMED)):
        axes[-1].plot(times, [row[k] if k < len(row) else np.nan for row in rows], ".", markersize=3)
    panels.style(axes[-1], "observed")
    panels.label_time(axes[-1], times, "" if times.dtype.kind == "M" else "time")
    if map_ is not None:
        panels.draw_path(map_, simulation.states[:, plane], color=TRUTH, linewidth=1.0)
    _head(figure, "Simulation", axes[0])
    return finish(figure, path)


def chosen_states(names: Sequence[str], states: str | Sequence[str] | None) -> list[int]:
    """The positions of the states to draw."""
    wanted = names[:_MOST_STATES] if states is None else [states] if isinstance(states, str) else list(states)
    for name in wanted or [""]:
        if name not in names:
            raise ArgumentError(f"There is no state {name!r} to draw. {suggestion(name, names)}")
    return [names.index(name) for name in wanted]


def planar(names: Sequence[str]) -> list[int] | None:
    return [names.index("x"), names.index("y")] if {"x", "y"} <= set(names) else None


def checked_truth(result: Drawable, truth: ArrayLike | None) -> np.ndarray:
    """`(T, d)`, with NaN wherever it is not known."""
    truth = result.truth if truth is None else truth
    full: np.ndarray = np.full(result.mean.shape, np.nan)
    if truth is not None:
        truth = np.asarray(truth, float)
        truth = truth[:, None] if truth.ndim == 1 else truth
        if truth.ndim != 2 or len(truth) != len(result):
            raise DataError(f"truth has shape {truth.shape}, but the result has {len(result)} rows.")
        full[:, : truth.shape[1]] = truth[:, : full.shape[1]]
    return full


def _lay_out(heights: list[float], with_map: bool, figure: Figure | None) -> tuple[Figure, list[Axes], Axes | None]:
    """Panels over one time axis and, to their left, a square one for the path."""
    height = max(1.2 + 1.35 * sum(heights), 5.5 if with_map else 4.2)
    figure = new_figure((13.0 if with_map else 9.0, height), figure)
    columns = figure.add_gridspec(1, 1 + with_map, width_ratios=[5, 6] if with_map else None)
    grid = columns[-1].subgridspec(len(heights), 1, height_ratios=heights)
    axes = list(grid.subplots(sharex=True, squeeze=False)[:, 0])
    map_ = figure.add_subplot(columns[0]) if with_map else None
    if map_ is not None:
        panels.style_plane(map_)
    return figure, axes, map_


def _head(figure: Figure, title: str, ax: Axes) -> None:
    figure.suptitle(literal(title))
    figure.align_ylabels([other for other in figure.axes if other.get_xlabel() != "x"])
    if ax.get_legend_handles_labels()[1]:
        panels.legend_above(ax)


def _band(result: Drawable, k: int, level: float | None) -> tuple[np.ndarray, np.ndarray, str]:
    levels, mean = result.quantile_levels, result.mean[:, k]
    if level is None and len(set(levels)) > 1:
        low, high = (result.quantiles[:, levels.index(pick(levels)), k] for pick in (min, max))
        if result.state_names[k] in result.angles:
            low, high = mean + ops.wrap(low - mean), mean + ops.wrap(high - mean)
        return low, high, f"{100 * min(levels):g} to {100 * max(levels):g} % quantiles"
    level = level or 0.95
    half = statistics.NormalDist().inv_cdf(0.5 + level / 2) * result.std[:, k]
    return mean - half, mean + half, f"{100 * level:g} % band"


def _draw_state(
    ax: Axes, times: np.ndarray, k: int, layers: list[Layer], truth: np.ndarray, level: float | None
) -> None:
    name = layers[0][0].state_names[k]
    is_angle = name in layers[0][0].angles
    for result, colour, label in layers:
        low, high, band_label = _band(result, k, level)
        panels.draw_line(ax, times, result.mean[:, k], is_angle, color=colour, linewidth=1.2, label=label)
        named = band_label if colour == ESTIMATE and (high > low).any() else None
        panels.draw_band(ax, times, result.mean[:, k], low, high, is_angle, colour, named)
    if not np.isnan(truth[:, k]).all():
        panels.draw_line(ax, times, truth[:, k], is_angle, color=TRUTH, linewidth=0.8, linestyle="--", label="truth")
    panels.style(ax, name)


def _draw_errors(ax: Axes, times: np.ndarray, plane: list[int], layers: list[Layer], truth: np.ndarray) -> None:
    """The distance from the true position, which the path is usually too small to show."""
    for result, colour, _ in layers:
        distance = np.hypot(*(result.mean[:, plane] - truth[:, plane]).T)
        panels.draw_line(ax, times, distance, False, color=colour, linewidth=0.8)
    panels.style(ax, "error")
    ax.set_ylim(bottom=0)


def _draw_ess(ax: Axes, times: np.ndarray, layers: list[Layer]) -> None:
    for result, colour, _ in layers:
        panels.draw_line(ax, times, result.ess, False, color=colour, linewidth=0.6 if len(times) > 500 else 1.0)
    panels.style(ax, "ESS")
    ax.set_ylim(0, 1.05 * max(max(result.n_particles or 1, result.ess.max()) for result, _, _ in layers))


def _draw_paths(ax: Axes, plane: list[int], layers: list[Layer], truth: np.ndarray) -> None:
    for result, colour, label in layers:
        panels.draw_path(ax, result.mean[:, plane], color=colour, linewidth=1.2, label=label)
    if not np.isnan(truth[:, plane]).any(1).all():
        panels.draw_path(ax, truth[:, plane], color=TRUTH, linewidth=0.8, linestyle="--", label="truth")
    ax.plot(*layers[-1][0].mean[0, plane], "o", color=ESTIMATE, markerfacecolor="white", label="start")
    panels.legend_above(ax)
