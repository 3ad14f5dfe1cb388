"""The map of a track."""

from __future__ import annotations

import os
from typing import Any

import numpy as np
import pandas as pd
import pyproj
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from smc.plot.figures import finish, new_figure
from smc.tracking.gps.chart import in_space
from smc.tracking.gps.model import KINDS

_COLOURS = dict(zip(KINDS, ("#222222", "#0072b2", "#e69f00"), strict=True))
_OUTLIER = "#cc0033"
_LEGEND: dict[str, Any] = {"ncols": 5, "frameon": False, "fontsize": "small", "borderpad": 0.1}
_MOST_PLACES, _MOST_CLUSTERED = 6, 2000
_MOST_SHAPES = 20_000  # beyond which a vector picture holds them as pixels


def draw(table: pd.DataFrame, title: str, path: str | os.PathLike[str] | None, ax: Axes | None) -> Figure:
    """One map or, for a log from places so far apart that each would be a dot, one for each of the main ones."""
    places = [table] if ax is not None else _places(table)
    if len(places) == 1:
        ax, handles = _draw_map(table, ax)
        ax.set_title(title, loc="left", pad=22)
        ax.legend(handles=handles, loc="lower left", bbox_to_anchor=(0, 1), borderaxespad=0.1, **_LEGEND)
        return finish(ax.figure.figure, path)
    shown = places[:_MOST_PLACES]
    columns = 2 if len(shown) in (2, 4) else 3
    rows = -(-len(shown) // columns)
    figure, legend = new_figure((4.2 * columns, 4.0 * rows + 0.8)), {}
    for k, place in enumerate(shown):
        ax, handles = _draw_map(place, figure.add_subplot(rows, columns, k + 1))
        ax.set_title(f"{len(place):,} of the fixes", loc="left", fontsize="medium")
        legend.update({str(handle.get_label()).partition(" (")[0]: handle for handle in handles})
    figure.suptitle(
        f"{title}, in {len(places):,} places" + f" (the main {len(shown)} shown)" * (len(places) > len(shown))
    )
    figure.legend(list(legend.values()), list(legend), loc="outside lower center", **_LEGEND)
    return finish(figure, path)


def _segments(table: pd.DataFrame) -> Any:
    keys = [name for name in ("group", "segment") if name in table]
    return table.assign(row=np.arange(len(table))).groupby(keys, sort=False, dropna=False)["row"]


def _places(table: pd.DataFrame) -> list[pd.DataFrame]:
    """The rows in clusters of segments, the largest first; or all in one, if a single map does them justice."""
    from scipy.cluster.hierarchy import fclusterdata

    segment = _segments(table).ngroup().to_numpy()
    points = pd.DataFrame(in_space(table["latitude"].to_numpy(), table["longitude"].to_numpy())).groupby(segment)
    centres, size = points.mean().to_numpy(), max((points.max() - points.min()).max(axis=None), 100.0)
    if len(centres) > _MOST_CLUSTERED or np.ptp(centres, axis=0).max() < 30 * size:
        return [table]
    clusters = fclusterdata(centres, 5 * size, criterion="distance")[segment]
    places = sorted((place for _, place in table.groupby(clusters)), key=len, reverse=True)
    return places if sum(map(len, places[:_MOST_PLACES])) > 0.9 * len(table) else [table]


def _draw_map(table: pd.DataFrame, ax: Axes | None) -> tuple[Axes, list[Line2D]]:
    """The view fits the track, so that a wild fix far away does not shrink it."""
    project, unit, centre = _projection(table["latitude"].to_numpy(), table["longitude"].to_numpy())
    track, raw = (project(table[f"{prefix}latitude"], table[f"{prefix}longitude"]) for prefix in ("", "raw_"))
    wild, heavy = table["outlier"].to_numpy(bool), len(table) > _MOST_SHAPES
    shown = np.vstack([track, raw[~wild]])
    margin = max(0.05 * np.ptp(shown, axis=0).max(), 5.0 if unit == "m" else 0.0)
    low, high = shown.min(0) - margin, shown.max(0) + margin
    if ax is None:
        width, height = high - low
        ax = new_figure((8.0, float(np.clip(7.0 * height / width + 1.2, 4.0, 9.0)))).add_subplot()
    handles = ax.plot(*raw[~wild].T, ".", color="0.7", markersize=2.5, label="fixes", zorder=1, rasterized=heavy)
    handles += _draw_modes(ax, table, track, heavy)
    inside = np.all((raw >= low) & (raw <= high), axis=1)
    if wild.any():
        beyond = int(np.sum(wild & ~inside))
        label = f"outliers ({beyond:,} off the map)" if beyond else "outliers"
        handles += ax.plot(*raw[wild & inside].T, "x", color=_OUTLIER, markersize=4, label=label, zorder=4)
    ax.update_datalim([low, high])
    ax.margins(0)
    ax.set_aspect("equal", adjustable="datalim")
    ax.set(xlabel=f"{unit} east of {centre}", ylabel=f"{unit} north")
    ax.grid(alpha=0.25, linewidth=0.5)
    ax.spines[["top", "right"]].set_visible(False)
    return ax, handles


def _projection(latitude: np.ndarray, longitude: np.ndarray) -> tuple[Any, str, str]:
    """An azimuthal equidistant map about the track's middle, which has no seam at the date line or the poles."""
    points = in_space(latitude, longitude)
    x, y, z = (points.min(0) + points.max(0)) / 2
    north, east = np.degrees(np.arctan2(z, np.hypot(x, y))).round(4), np.degrees(np.arctan2(y, x)).round(4)
    plane = pyproj.Proj(proj="aeqd", lat_0=north, lon_0=east, ellps="WGS84")
    unit, metres = ("km", 1000.0) if np.ptp(points, axis=0).max() > 3000 else ("m", 1.0)

    def project(latitude: pd.Series, longitude: pd.Series) -> np.ndarray:
        return np.column_stack(plane(longitude.tolist(), latitude.tolist())) / metres

    return project, unit, f"{abs(north):.4f}°{'NS'[int(north < 0)]} {abs(east):.4f}°{'EW'[int(east < 0)]}"


def _draw_modes(ax: Axes, table: pd.DataFrame, track: np.ndarray, heavy: bool) -> list[Line2D]:
    """Each step in the colour of the mode that it ends in. Stops, and fixes on their own, are dots."""
    segments = _segments(table)
    before = segments.shift().to_numpy()
    joined, modes = ~np.isnan(before), table["mode"].to_numpy()
    steps = np.stack([track[before[joined].astype(int)], track[joined]], axis=1)
    colours = [_COLOURS[mode] for mode in modes[joined]]
    width = 1.0 if "group" in table else 1.5
    ax.add_collection(LineCollection(list(steps), colors=colours, linewidths=width, capstyle="round", rasterized=heavy))
    alone = segments.transform("size").to_numpy() == 1
    for kind, colour in _COLOURS.items():
        dots = (modes == kind) & (alone | (kind == "stopped"))
        ax.plot(*track[dots].T, ".", color=colour, markersize=5, zorder=3, rasterized=heavy)
    looks: dict[str, dict[str, Any]] = {"stopped": {"marker": ".", "linestyle": ""}}
    return [Line2D([], [], color=colour, label=kind, **looks.get(kind, {})) for kind, colour in _COLOURS.items()]
