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

from smc.plot._figures import finish, new_figure
from smc.tracking.gps.chart import in_space
from smc.tracking.gps.model import KINDS

_COLOURS = dict(zip(KINDS, ("#222222", "#0072b2", "#e69f00"), strict=True))
_OUTLIER = "#cc0033"
_MOST_SHAPES = 20_000  # beyond which a vector picture holds them as pixels


def draw(table: pd.DataFrame, title: str, path: str | os.PathLike[str] | None, ax: Axes | None) -> Figure:
    """The view fits the track, so that a wild fix far away does not shrink it."""
    project, unit, centre = _projection(table["latitude"].to_numpy(), table["longitude"].to_numpy())
    track, raw = (project(table[f"{prefix}latitude"], table[f"{prefix}longitude"]) for prefix in ("", "raw_"))
    wild, heavy = table["outlier"].to_numpy(bool), len(table) > _MOST_SHAPES
    shown = np.vstack([track, raw[~wild]])
    low, high = shown.min(0), shown.max(0)
    margin = max(0.05 * (high - low).max(), 5.0 if unit == "m" else 0.0)
    low, high = low - margin, high + margin
    if ax is None:
        width, height = high - low
        ax = new_figure((8.0, float(np.clip(7.0 * height / width + 1.2, 4.0, 9.0)))).subplots()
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
    ax.set_title(title, loc="left", pad=22)
    ax.grid(alpha=0.25, linewidth=0.5)
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(handles=handles, loc="lower left", bbox_to_anchor=(0, 1), ncols=5, frameon=False, fontsize="small",
              borderaxespad=0.1, borderpad=0.1)  # fmt: skip
    return finish(ax.figure.figure, path)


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
    keys = [name for name in ("group", "segment") if name in table]
    segments = table.assign(row=np.arange(len(table))).groupby(keys, sort=False, dropna=False)["row"]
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
