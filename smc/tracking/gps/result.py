"""What `smc.track` gives."""

from __future__ import annotations

import html
import os
from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from smc.errors import counted
from smc.io.write import Target, write_track
from smc.tracking.gps.itinerary import Itinerary, Totals
from smc.tracking.gps.model import KINDS, Levels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_LISTED = 40  # tracks in a summary
_MOST_STOPS = 10


class Track:
    """A row for each fix, in time order. Columns are read as `track["speed"]` or `track.speed`.

    `notes` says what was done to the input, and `failures` why any vehicle is left out, by its name.
    """

    def __init__(self, table: pd.DataFrame, levels: dict[Any, Levels], notes: list[str], failures: dict[Any, str],
                 online: bool, itineraries: dict[Hashable, Itinerary]) -> None:  # fmt: skip
        self._table, self._levels, self._online, self._itineraries = table, levels, online, itineraries
        self.notes, self.failures = notes, failures

    def to_dataframe(self) -> pd.DataFrame:
        """A copy of the table."""
        return self._table.copy()

    @property
    def columns(self) -> pd.Index:
        return self._table.columns

    @property
    def levels(self) -> pd.DataFrame:
        """The fitted noise levels and time scales, in metres and seconds: a row for each vehicle."""
        return pd.DataFrame(list(self._levels.values()), index=pd.Index(list(self._levels), name="group"))

    @property
    def totals(self) -> pd.DataFrame:
        """A row for each vehicle, in metres and seconds.

        It has `start`, `end`, `distance`, `duration`, `moving_time`, `mean_speed` (while moving), `top_speed`, `climb`
        and `descent` (NaN without elevations), and the number of `stops`.
        """
        index = pd.Index(list(self._itineraries), name="group")
        totals = pd.DataFrame([one.totals for one in self._itineraries.values()], index, Totals._fields)
        for k, (name, end) in enumerate({"start": 0, "end": -1}.items()):
            totals.insert(k, name, self._table["time"].array[[rows[end] for rows in self._rows().values()]])
        return totals

    @property
    def stops(self) -> pd.DataFrame:
        """A row for each rest, in time order: `start`, `end`, `duration`, `latitude`, `longitude`, and any `group`."""
        rows = self._rows()
        found = [(rows[name], stop) for name, one in self._itineraries.items() for stop in one.stops]
        found.sort(key=lambda pair: pair[0][pair[1].first])
        first, last, middle = (
            self._table.iloc[[own[int(stop[k])] for own, stop in found]].reset_index(drop=True) for k in range(3)
        )
        durations = np.array([stop.duration for _, stop in found], float)
        stops = pd.DataFrame({"start": first["time"], "end": last["time"], "duration": durations})
        return stops.join(middle[[name for name in ("latitude", "longitude", "group") if name in middle]])

    def _rows(self) -> dict[Hashable, np.ndarray]:
        """Each vehicle's rows of the table. Vehicles are kept in the order of their first fixes."""
        groups = self._table["group"] if "group" in self._table else np.zeros(len(self._table))
        codes = pd.factorize(groups, use_na_sentinel=False)[0]
        places = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
        return dict(zip(self._itineraries, places, strict=True))

    def __len__(self) -> int:
        return len(self._table)

    def __iter__(self) -> Iterator[str]:
        return iter(self._table.columns)

    def __getitem__(self, key: Any) -> Any:
        return self._table[key].copy()

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in self._table:
            raise AttributeError(f"A Track has no {name!r}. For a pandas DataFrame, call .to_dataframe().")
        return self[name]

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self]

    def save(self, path: Target, format: str | None = None) -> None:
        """Write CSV, GPX or GeoJSON, as the path's suffix or `format` says. `path` may be an open text file."""
        write_track(self._table, path, format)

    def plot(self, path: str | os.PathLike[str] | None = None, *, ax: Axes | None = None) -> Figure:
        """A map of the track over the raw fixes, and profiles of its speed and height; saved if `path` is given.

        One track is coloured by mode, and several by vehicle. Into `ax`, only the map is drawn.
        """
        from smc.tracking.gps.drawing import draw

        return draw(self._table, self.stops, self._headline(), path, ax)

    def summary(self) -> str:
        """The counts; each vehicle's totals and fitted noise; and for a single one, its modes and its stops."""
        rows, totals, wild = self._rows(), self.totals, self._table["outlier"].to_numpy()
        shown = totals[:_MOST_LISTED]
        names = list(rows)[:_MOST_LISTED]
        columns = {
            "track": [repr(name).strip("'")[:30] for name in names] if "group" in self._table else [],
            "fixes": [f"{len(rows[name]):,}" for name in names],
            "outliers": [f"{wild[rows[name]].sum():,}" for name in names],
            "noise (m)": [_brief(self._levels[name].noise) for name in names],
            "distance": map(_length, shown["distance"]),
            "duration": map(_clock, shown["duration"]),
            "moving": map(_clock, shown["moving_time"]),
            "mean, top speed (m/s)": [f"{row.mean_speed:.1f}, {row.top_speed:.1f}" for row in shown.itertuples()],
            "climb": [f"{metres:,.0f} m" for metres in shown["climb"]] if shown["climb"].notna().any() else [],
            "stops": [f"{count:,}" for count in shown["stops"]],
        }
        text = _aligned(columns)
        if (more := len(totals) - _MOST_LISTED) > 0:
            text.append(f"and {counted(more, 'more track')}")
        if len(totals) == 1:
            shares = ", ".join(f"{(self._table['mode'] == kind).mean():.0%} {kind}" for kind in KINDS)
            text += [f"Of the fixes, {shares}.", _motion(*self._levels.values()), *_listed(self.stops)]
        failed = [f"The track {name!r} failed: {cause}" for name, cause in self.failures.items()]
        return "\n".join([self._headline(), *text, *failed])

    def _headline(self) -> str:
        table = self._table
        segments = len(table[[name for name in ("group", "segment") if name in table]].drop_duplicates())
        parts = [counted(len(self._levels), "track")] * (len(self._levels) > 1)
        parts += [counted(segments, "segment")] * (segments > len(self._levels))
        fixes = f"{counted(len(table), 'fix')} {'filtered' if self._online else 'smoothed'}"
        return ", ".join([fixes, *parts, counted(int(table["outlier"].sum()), "outlier")])

    def __repr__(self) -> str:
        return f"{self._headline()}\n{self._table!r}"

    def _repr_html_(self) -> str:
        return f"<p>{html.escape(self._headline())}</p>{self._table.to_html(max_rows=10)}"


def _aligned(columns: Mapping[str, Iterable[str]]) -> list[str]:
    """Lines of a table, without the columns that are empty."""
    filled = [cells for name, column in columns.items() if len(cells := [name, *column]) > 1]
    padded = [[cell.rjust(max(map(len, cells))) for cell in cells] for cells in filled]
    return ["  ".join(line) for line in zip(*padded, strict=True)]


def _listed(stops: pd.DataFrame) -> list[str]:
    """The longest stops, in time order."""
    shown, dated = stops.nlargest(_MOST_STOPS, "duration").sort_index(), stops["start"].dtype.kind == "M"
    style = "%Y-%m-%d %H:%M:%S" if dated else ",.0f"
    lines = _aligned({
        "stopped at (UTC)" if dated else "stopped at (s)": [format(time, style) for time in shown["start"]],
        "for": map(_clock, shown["duration"]),
        **{name: [f"{degrees:.5f}" for degrees in shown[name]] for name in ("latitude", "longitude")},
    })  # fmt: skip
    return lines + [f"and {counted(len(stops) - len(shown), 'shorter stop')}"] * (len(stops) > len(shown))


def _length(metres: float) -> str:
    return f"{metres:.0f} m" if metres < 1000 else f"{metres / 1000:,.{2 if metres < 1e5 else 0}f} km"


def _clock(seconds: float) -> str:
    days, rest = divmod(round(seconds), 86_400)
    return f"{days:,} d " * (days > 0) + f"{rest // 3600}:{rest // 60 % 60:02}:{rest % 60:02}"


def _brief(number: float) -> str:
    return np.format_float_positional(number, 3, fractional=False, trim="-")


def _motion(levels: Levels) -> str:
    return (
        f"In steady motion the velocity wanders by {_brief(levels.steady)} m/s in a second. Manoeuvres accelerate "
        f"by {_brief(levels.acceleration)} m/s^2 for about {_brief(levels.persistence)} s."
    )
