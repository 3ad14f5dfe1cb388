"""The picture of a track: its map, above its profiles."""

from __future__ import annotations

import itertools
import os
from typing import Any

import numpy as np
import pandas as pd
import pyproj
from matplotlib import colormaps, patheffects
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from smc.plot.figures import finish, new_figure
from smc.tracking.gps.chart import in_space
from smc.tracking.gps.model import KINDS
from smc.tracking.gps.profiles import MOST_KEYED, Colours, draw_profiles, label, profiled

_COLOURS = dict(zip(KINDS, ("#222222", "#0072b2", "#e69f00"), strict=True))
_OUTLIER = "#cc0033"
_MARKS = (("stop", "o", "#222222", 0.7), ("end", "s", "#aa3377", 0.9), ("start", "^", "#009e73", 1.1))
_LEGEND: dict[str, Any] = {
    "ncols": 8,
    "frameon": False,
    "fontsize": "small",
    "borderpad": 0.1,
    "columnspacing": 1.0,
    "handlelength": 1.2,
}
_MOST_NAMED = 40  # tracks whose names are written on the map
_MOST_PLACES, _MOST_CLUSTERED = 6, 2000
_MOST_SHAPES = 20_000  # beyond which a vector picture holds them as pixels


def draw(table: pd.DataFrame, stops: pd.DataFrame, title: str, path: str | os.PathLike[str] | None,
         ax: Axes | None) -> Figure:  # fmt: skip
    """One map or, for a log from places so far apart that each would be a dot, one for each of the main ones."""
    colours, table = _vehicle_colours(table), _with_marks(table, stops)
    if ax is not None:
        _head(ax, title, _draw_map(ax, table, colours))
        return finish(ax.figure.figure, path)
    places, profiles = _places(table), profiled(table, colours)
    shown = places[:_MOST_PLACES]
    columns = {1: 1, 2: 2, 4: 2}.get(len(shown), 3)
    rows = -(-len(shown) // columns)
    width, height = (8.0, _map_height(table)) if len(places) == 1 else (4.2 * columns, 3.4)
    heights = [*[height] * rows, *profiles.values()]
    figure = new_figure((width, sum(heights) + 1.5))
    grid = figure.add_gridspec(len(heights), columns, height_ratios=heights)
    maps = [figure.add_subplot(grid[divmod(k, columns)]) for k in range(len(shown))]
    keys = [_draw_map(ax, place, colours) for ax, place in zip(maps, shown, strict=True)]
    if len(places) == 1:
        _head(maps[0], title, keys[0])
    else:
        for ax, place in zip(maps, shown, strict=True):
            ax.set_title(f"{len(place):,} of the fixes", loc="left", fontsize="medium")
        left_out = f" (the main {len(shown)} shown)" * (len(places) > len(shown))
        figure.suptitle(f"{title}, in {len(places):,} places{left_out}")
        legend = {str(handle.get_label()).partition(" (")[0]: handle for handle in itertools.chain(*keys)}
        figure.legend(list(legend.values()), list(legend), loc="outside lower center", **_LEGEND)
    axes = {name: figure.add_subplot(grid[rows + k, :]) for k, name in enumerate(profiles)}
    draw_profiles(axes, table, stops, colours)
    return finish(figure, path)


def _head(ax: Axes, title: str, handles: list[Line2D]) -> None:
    labels = [str(handle.get_label()) for handle in handles]
    columns = len(labels) if sum(map(len, labels)) + 4 * len(labels) < 100 else 100 // (max(map(len, labels)) + 5)
    ax.set_title(title, loc="left", pad=8 + 14 * -(-len(handles) // columns))
    look = _LEGEND | {"ncols": columns}
    ax.legend(handles, labels, loc="lower left", bbox_to_anchor=(0, 1), borderaxespad=0.1, **look)


def _vehicle_colours(table: pd.DataFrame) -> Colours:
    """Empty for a single vehicle, which is coloured by mode."""
    names = table["group"].unique().tolist() if "group" in table else []
    palette = [to_hex(colormaps[name](k)) for name, n in (("tab10", 10), ("tab20b", 20)) for k in range(n)]
    return dict(zip(names, itertools.cycle(palette))) if len(names) > 1 else {}


def _with_marks(table: pd.DataFrame, stops: pd.DataFrame) -> pd.DataFrame:
    """The table, with flags for each vehicle's first and last fix and for the places of its stops."""
    groups = table["group"] if "group" in table else pd.Series(0, table.index)
    at_stop = table["latitude"].isin(stops["latitude"]) & table["longitude"].isin(stops["longitude"])
    return table.assign(start=~groups.duplicated(), end=~groups.duplicated(keep="last"), stop=at_stop)


def _map_height(table: pd.DataFrame) -> float:
    project = _projection(table["latitude"].to_numpy(), table["longitude"].to_numpy())[0]
    width, height = np.ptp(project(table["latitude"], table["longitude"]), axis=0) + 1e-9
    return float(np.clip(7.0 * height / width, 3.0, 7.0))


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


def _draw_map(ax: Axes, table: pd.DataFrame, colours: Colours) -> list[Line2D]:
    """The view fits the track, so that a wild fix far away does not shrink it."""
    project, unit, centre = _projection(table["latitude"].to_numpy(), table["longitude"].to_numpy())
    track, raw = (project(table[f"{prefix}latitude"], table[f"{prefix}longitude"]) for prefix in ("", "raw_"))
    wild, heavy = table["outlier"].to_numpy(bool), len(table) > _MOST_SHAPES
    shown = np.vstack([track, raw[~wild]])
    margin = max(0.05 * np.ptp(shown, axis=0).max(), 5.0 if unit == "m" else 0.0)
    low, high = shown.min(0) - margin, shown.max(0) + margin
    handles = ax.plot(*raw[~wild].T, ".", color="0.7", markersize=2.5, label="fixes", zorder=1, rasterized=heavy)
    handles += _draw_lines(ax, table, track, colours, heavy) + _draw_marks(ax, table, track, colours)
    inside = np.all((raw >= low) & (raw <= high), axis=1)
    if wild.any():
        beyond = int(np.sum(wild & ~inside))
        text = f"outliers ({beyond:,} off the map)" if beyond else "outliers"
        handles += ax.plot(*raw[wild & inside].T, "x", color=_OUTLIER, markersize=4, label=text, zorder=4)
    ax.update_datalim([low, high])
    ax.margins(0)
    ax.set_aspect("equal", adjustable="datalim")
    ax.set(xlabel=f"{unit} east of {centre}", ylabel=f"{unit} north")
    ax.grid(alpha=0.25, linewidth=0.5)
    ax.spines[["top", "right"]].set_visible(False)
    return handles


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


def _draw_lines(ax: Axes, table: pd.DataFrame, track: np.ndarray, colours: Colours, heavy: bool) -> list[Line2D]:
    """Each step in the colour of its vehicle, or else of the mode that it ends in. Fixes on their own are dots."""
    segments, key = _segments(table), colours or _COLOURS
    before, painted = segments.shift().to_numpy(), table["group" if colours else "mode"].map(key).to_numpy(object)
    joined, alone = ~np.isnan(before), segments.transform("size").to_numpy() == 1
    steps = np.stack([track[before[joined].astype(int)], track[joined]], axis=1)
    look: dict[str, Any] = {"linewidths": 1.0 if colours else 1.5, "capstyle": "round", "rasterized": heavy}
    ax.add_collection(LineCollection(list(steps), colors=list(painted[joined]), **look))
    ax.scatter(track[alone, 0], track[alone, 1], s=8, color=list(painted[alone]), zorder=3, rasterized=heavy)
    return [Line2D([], [], color=colour, label=label(name)) for name, colour in key.items() if len(key) <= MOST_KEYED]


def _draw_marks(ax: Axes, table: pd.DataFrame, track: np.ndarray, colours: Colours) -> list[Line2D]:
    """Stops, starts and ends; and where a legend cannot hold the vehicles, their names."""
    size, handles = 8.0 if len(colours) <= MOST_KEYED else 4.5, []
    for name, marker, fill, scale in _MARKS:
        if (flags := table[name].to_numpy()).any():
            look: dict[str, Any] = {"markersize": scale * size, "markeredgecolor": "white", "markeredgewidth": 0.6}
            handles += ax.plot(*track[flags].T, marker, color=fill, label=name, zorder=5, **look)
    if MOST_KEYED < len(colours) <= _MOST_NAMED:
        halo, taken = [patheffects.withStroke(linewidth=2, foreground="white")], np.full((1, 2), np.inf)
        room = np.ptp(track, axis=0).max() * np.array([0.1, 0.02]) + 1e-9  # about what a name takes up
        for name, rows in table.groupby("group", sort=False).indices.items():
            # Its name goes where it is furthest from those already written.
            places = track[rows[:: len(rows) // 200 + 1]]
            clearance = (abs(places[:, None] - taken) / room).max(axis=2).min(axis=1)
            taken = np.vstack([taken, place := places[clearance.argmax()]])
            ax.annotate(
                f" {label(name)}",
                tuple(place),
                color=colours[name],
                size=6.5,
                path_effects=halo,
                zorder=6,
                clip_on=True,
            )
    return handles
