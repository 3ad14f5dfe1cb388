"""What `smc.track` gives."""

from __future__ import annotations

import html
import os
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from smc.errors import counted
from smc.io.write import Target, write_track
from smc.tracking.gps.model import KINDS, Levels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_LISTED = 40  # tracks in a summary


class Track:
    """A row for each fix, in time order. Columns are read as `track["speed"]` or `track.speed`.

    `notes` says what was done to the input, and `failures` why any vehicle is left out, by its name.
    """

    def __init__(self, table: pd.DataFrame, levels: dict[Any, Levels], notes: list[str], failures: dict[Any, str],
                 online: bool) -> None:  # fmt: skip
        self._table, self._levels, self._online = table, levels, online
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
        """A map of the track, coloured by mode, over the raw fixes. It is saved if `path` is given."""
        from smc.tracking.gps.drawing import draw

        return draw(self._table, self._headline(), path, ax)

    def summary(self) -> str:
        """The counts, and each vehicle's fitted noise levels and shares of the modes."""
        table = self._table
        shares = {f"p_{kind}": (f"p_{kind}", "mean") for kind in KINDS}
        groups = table.groupby(table["group"] if "group" in table else np.zeros(len(table)), sort=False, dropna=False)
        counts = groups.agg(fixes=("speed", "size"), outliers=("outlier", "sum"), top=("speed", "max"), **shares)
        lines = [["track", "fixes", "outliers", "noise (m)", "top speed (m/s)", *KINDS]]
        for (name, levels), row in zip(list(self._levels.items())[:_MOST_LISTED], counts.itertuples(), strict=False):
            numbers = [f"{row.fixes:,}", f"{row.outliers:,}", _brief(levels.noise), f"{row.top:.1f}"]
            lines.append([repr(name).strip("'")[:30], *numbers, *(f"{share:.0%}" for share in row[4:])])
        lines = lines if "group" in table else [line[1:] for line in lines]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        text = ["  ".join(cell.rjust(width) for cell, width in zip(line, widths, strict=True)) for line in lines]
        if (more := len(self._levels) - _MOST_LISTED) > 0:
            text.append(f"and {counted(more, 'more track')}")
        if len(self._levels) == 1:
            text.append(_motion(*self._levels.values()))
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


def _brief(number: float) -> str:
    return np.format_float_positional(number, 3, fractional=False, trim="-")


def _motion(levels: Levels) -> str:
    return (
        f"In steady motion the velocity wanders by {_brief(levels.steady)} m/s in a second. Manoeuvres accelerate "
        f"by {_brief(levels.acceleration)} m/s^2 for about {_brief(levels.persistence)} s."
    )
