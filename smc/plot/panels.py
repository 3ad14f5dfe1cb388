"""The parts of a picture: a state over time, the modes, the ESS and a path."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from smc.compiler import ops
from smc.plot.drawable import Drawable
from smc.plot.figures import literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

ESTIMATE, FILTERED, TRUTH = "#1f6fb4", "#e8871e", "#222222"
_MOST_POINTS = 4000  # of a filled shape; more only swell the file


def time_axis(result: Drawable) -> tuple[np.ndarray, str]:
    """Where each row goes along the axis, and the axis's name. The data's own index serves if it can."""
    labels = result.internals.labels
    if hasattr(labels, "to_timestamp"):
        return labels.to_timestamp().to_numpy(), ""
    if labels is not None and labels.dtype.kind in "iuf" and labels.is_monotonic_increasing:
        return labels.to_numpy(), literal(labels.name or "time")
    return result.times, "" if result.times.dtype.kind == "M" else "time"


def style(ax: Axes, label: str) -> None:
    ax.set_ylabel(literal(label))
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(alpha=0.25, linewidth=0.5)
    ax.margins(x=0.01)


def label_time(ax: Axes, times: np.ndarray, name: str) -> None:
    ax.set_xlabel(name)
    if times.dtype.kind == "M":
        from matplotlib import dates

        ax.xaxis.set_major_locator(locator := dates.AutoDateLocator(minticks=3, maxticks=8))
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))


def draw_line(ax: Axes, times: np.ndarray, values: np.ndarray, is_angle: bool, **look: Any) -> None:
    """A line. That of an angle is broken where it passes from pi to -pi, and a point on its own is a dot."""
    if is_angle:
        values = ops.wrap(values)
        jumps = np.flatnonzero(abs(np.diff(values)) > np.pi) + 1
        times, values = np.insert(times, jumps, times[jumps]), np.insert(values, jumps, np.nan)
        ax.set_ylim(-1.05 * np.pi, 1.05 * np.pi)
        ax.set_yticks([-np.pi, 0, np.pi], [r"$-\pi$", "0", r"$\pi$"])
    known = np.pad(~np.isnan(values), 1)
    if (alone := known[1:-1] & ~known[:-2] & ~known[2:]).any():
        look = {"marker": ".", "markersize": 4, "markevery": alone.tolist(), **look}
    ax.plot(times, values, **look)


def draw_band(ax: Axes, times: np.ndarray, mean: np.ndarray, low: np.ndarray, high: np.ndarray, is_angle: bool,
              colour: str, label: str | None) -> None:  # fmt: skip
    """The band from `low` to `high`. That of an angle runs off one edge and comes back in at the other."""
    look: dict[str, Any] = {"color": colour, "alpha": 0.22, "linewidth": 0}
    if not is_angle:
        ax.fill_between(*_envelope(times, low, high), label=label, **look)
        return
    mean, below, above = ops.wrap(mean), np.minimum(mean - low, np.pi), np.minimum(high - mean, np.pi)
    jumps = np.flatnonzero(abs(np.diff(mean)) > np.pi) + 1
    times = np.insert(times, jumps, times[jumps])
    low, high = np.insert(mean - below, jumps, np.nan), np.insert(mean + above, jumps, np.nan)
    for turn in (0.0, -2 * np.pi, 2 * np.pi):
        edges = np.clip([low + turn, high + turn], -np.pi, np.pi)
        ax.fill_between(times, *edges, label=None if turn else label, rasterized=len(times) > _MOST_POINTS, **look)


def draw_modes(ax: Axes, times: np.ndarray, probabilities: np.ndarray, names: tuple[str, ...]) -> None:
    starts = _bins(len(times))
    shares = np.add.reduceat(probabilities, starts) / np.diff([*starts, len(times)])[:, None]
    colours = [_MODE_COLOURS[k % len(_MODE_COLOURS)] for k in range(len(names))]
    ax.stackplot(
        times[starts], shares.T, labels=[literal(name) for name in names], colors=colours, linewidth=0, step="mid"
    )
    style(ax, "P(mode)")
    ax.set_ylim(0, 1)
    ax.grid(False)
    legend_above(ax)


def legend_above(ax: Axes) -> None:
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=5, frameon=False, fontsize="small", borderaxespad=0.1,
              borderpad=0.1)  # fmt: skip


def draw_path(ax: Axes, points: np.ndarray, **look: Any) -> None:
    ax.plot(points[:, 0], points[:, 1], marker="." if len(points) == 1 else None, **look)


def style_plane(ax: Axes) -> None:
    style(ax, "y")
    ax.set_xlabel("x")
    ax.margins(0.05)
    ax.set_aspect("equal", adjustable="datalim")


_MODE_COLOURS = ("#9ecae1", "#e6550d", "#31a354", "#756bb1", "#e7ba52", "#d6616b", "#636363", "#17becf", "#8c6d31")


def _bins(length: int) -> np.ndarray:
    return np.arange(0, length, -(-length // _MOST_POINTS))


def _envelope(times: np.ndarray, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    starts = _bins(len(times))
    return times[starts], np.minimum.reduceat(low, starts), np.maximum.reduceat(high, starts)
