"""A track's speed and height against time, for under its map."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.axes import Axes

from smc.io.gps.journeys import seconds_of

Colours = dict[Hashable, str]  # by vehicle

MOST_KEYED = 10  # vehicles that a legend, or a profile with a line for each, can tell apart
_MOST_TICKED = 40
_UNDER_WAY = 0.75  # m/s
_LINE = "#0072b2"
_LABELS = {"speed": "speed (m/s)", "elevation": "height (m)"}


def label(name: Hashable) -> str:
    """A user's name for a vehicle, kept short, and from being read as mathematics."""
    return str(name)[:24].replace("$", r"\$")


def profiled(table: pd.DataFrame, colours: Colours) -> dict[str, float]:
    """The columns that get a profile, with its height in inches."""
    if len(colours) > MOST_KEYED:
        return {"speed": min(1.0 + 0.07 * len(colours), 3.8)}
    return {name: 1.2 for name in _LABELS if name in table and table[name].notna().any()}


def draw_profiles(axes: dict[str, Axes], table: pd.DataFrame, stops: pd.DataFrame, colours: Colours) -> None:
    """A line for each vehicle, with a single one's stops shaded; or for a fleet, a row of colours for each."""
    x, caption = _time_axis(table, closed_up=not colours)
    first, *_ = axes.values()
    for name, ax in axes.items():
        if len(colours) > MOST_KEYED:
            _draw_fleet(ax, table, x)
        else:
            _draw_lines(ax, table, x, name, colours)
        if not colours:
            seconds = seconds_of(table["time"])
            starts, ends = (np.interp(seconds_of(stops[end]), seconds, x) for end in ("start", "end"))
            spans = list(zip(starts, ends - starts, strict=True))
            ax.broken_barh(spans, (0, 1), transform=ax.get_xaxis_transform(), color="0.88", linewidth=0, zorder=0)
        if ax is not first:
            ax.sharex(first)
            first.tick_params(labelbottom=False)
        ax.spines[["top", "right"]].set_visible(False)
        ax.margins(x=0.005)
    ax.set_xlabel(caption + "; stops are shaded" * (not colours and len(stops) > 0))
    if caption == "UTC":
        ax.xaxis.set_major_locator(locator := dates.AutoDateLocator())
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
        first.xaxis.get_offset_text().set_visible(ax is first)


def _time_axis(table: pd.DataFrame, *, closed_up: bool) -> tuple[np.ndarray, str]:
    """Each row's place along the axis, and its caption. With `closed_up`, gaps that would fill most of it are cut."""
    seconds = seconds_of(table["time"])
    span = seconds[-1] - seconds[0]
    logged = np.append(0.0, np.cumsum(np.diff(seconds) * (np.diff(table["segment"]) == 0)))
    if closed_up and 0 < logged[-1] < 0.3 * span:
        return logged / 60, "minutes logged, without the gaps"
    if table["time"].dtype.kind == "M" and span >= 10:
        return dates.date2num(table["time"].dt.tz_convert(None).to_numpy()), "UTC"
    return seconds - seconds[0], "seconds from the start"


def _draw_lines(ax: Axes, table: pd.DataFrame, x: np.ndarray, name: str, colours: Colours) -> None:
    values, segments = table[name].where(~table["outlier"]).to_numpy(float), table["segment"].to_numpy()
    # After a rest in which nothing was logged, the first fix is already under way.
    silent = ((table["mode"] == "stopped") & (table["speed"] > _UNDER_WAY) & (name == "speed")).to_numpy()
    vehicles = table.groupby("group", sort=False).indices if colours else {None: np.arange(len(table))}
    for vehicle, rows in vehicles.items():
        rows = rows[np.isfinite(values[rows])]
        breaks = np.flatnonzero((np.diff(segments[rows]) != 0) | silent[rows[1:]]) + 1
        line = (np.insert(column[rows], breaks, np.nan) for column in (x, values))
        ax.plot(*line, color=colours.get(vehicle, _LINE), linewidth=0.8)
    ax.set_ylabel(_LABELS[name])
    ax.grid(alpha=0.25, linewidth=0.5)
    if name == "speed":
        ax.set_ylim(0, 1.05 * max(np.nanmax(values, initial=0.0), 0.5))


def _draw_fleet(ax: Axes, table: pd.DataFrame, x: np.ndarray) -> None:
    codes, names = pd.factorize(table["group"])
    size = min(200 / len(names), 5.0) ** 2
    fastest = max(table["speed"].quantile(0.99), 0.1)
    dots = ax.scatter(x, codes, size, table["speed"], marker="|", vmin=0, vmax=fastest, rasterized=True)
    ax.figure.colorbar(dots, ax=ax, label=_LABELS["speed"], pad=0.01, aspect=30)
    ax.set_ylim(len(names), -1)
    if len(names) <= _MOST_TICKED:
        ax.set_yticks(range(len(names)), [label(name) for name in names], fontsize=6)
    else:
        ax.set_ylabel("track, in order of starting")
