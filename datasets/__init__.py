"""Real data to try filters on. README.md, beside the files, gives each one's credit and terms."""

from __future__ import annotations

import difflib
import inspect
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from smc.data import Data
from smc.errors import ArgumentError

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["describe", "load", "names", "path", "table"]


def names() -> list[str]:
    """The names that `load` takes."""
    return list(_CATALOGUE)


def describe(name: str) -> str:
    """One line on what a data set holds."""
    return _entry(name).description


def load(name: str, **options: Any) -> Data:
    """A data set as a record, ready for a filter. `eur_usd` takes `currency=`: "USD", "GBP", "JPY" or "CHF"."""
    build = _entry(name).build
    for option in options:
        _check(option, inspect.signature(build).parameters, f"The data set {name!r} has no option")
    return replace(build(**options), name=name)


def path(name: str, part: str | None = None) -> Path:
    """A data set's CSV file. `plaza` has four parts: "ranges" (the default), "odometry", "beacons" and "truth"."""
    files = _entry(name).files
    if part is None:
        part = next(iter(files))
    _check(part, files, f"The data set {name!r} has no part")
    return Path(__file__).parent / files[part]


def table(name: str, part: str | None = None) -> pd.DataFrame:
    """A data set's file as it stands, with every column: `table("plaza", "beacons")` says where the beacons are."""
    import pandas as pd

    return pd.read_csv(path(name, part))


def _nile() -> Data:
    return Data(table("nile").set_index("year")["volume"].astype(float))


def _gnp() -> Data:
    import pandas as pd

    raw = table("gnp")
    return Data(raw["growth"].set_axis(pd.PeriodIndex(raw["quarter"], freq="Q", name="quarter")))


def _eur_usd(currency: str = "USD") -> Data:
    import pandas as pd

    raw = table("eur_usd")
    currency = str(currency).upper()
    _check(currency, raw.columns[1:], "There is no currency")
    # Periods only label the rows. A DatetimeIndex would supply times, and make a weekend three steps long.
    days = pd.DatetimeIndex(raw["Date"][1:], name="date").to_period("D")
    return Data(pd.Series(100 * np.diff(np.log(raw[currency].to_numpy())), index=days, name=currency))


def _plaza() -> Data:
    odometry, ranges = table("plaza", "odometry"), table("plaza", "ranges")
    times = np.concatenate([odometry["t"], ranges["t"]])
    y = np.concatenate([np.full(len(odometry), np.nan), ranges["range"]])
    u = np.concatenate([odometry[["distance", "dheading"]], np.zeros((len(ranges), 2))])
    sensors = np.array(["odometry"] * len(odometry) + [f"beacon{beacon}" for beacon in ranges["beacon"]])
    # A range comes first and no two times are equal, so every odometry row is a move.
    return Data(y, times, u, sensors, _plaza_truth(times))[np.argsort(times, kind="stable")]


def _plaza_truth(times: np.ndarray) -> np.ndarray:
    """The surveyed pose at `times`. The survey shares the odometry's clock; at the ranges it is interpolated."""
    truth = table("plaza", "truth")
    # The file's heading points backwards along the path.
    columns = truth["x"], truth["y"], np.unwrap(truth["heading"]) + np.pi
    x, y, heading = (np.interp(times, truth["t"], column) for column in columns)
    return np.column_stack([x, y, np.pi - (np.pi - heading) % (2 * np.pi)])


def _harbor() -> Data:
    raw = table("harbor")
    y = raw[["lat", "lon"]].set_axis(["latitude", "longitude"], axis=1)
    return Data(y, times=raw["time"].to_numpy().astype("datetime64[ns]"), groups=raw["mmsi"].to_numpy())


class _Entry(NamedTuple):
    build: Callable[..., Data]
    files: dict[str, str]
    description: str


_CATALOGUE = {
    "nile": _Entry(_nile, {"flow": "nile.csv"}, "Yearly flow of the Nile at Aswan, 1871-1970"),
    "gnp": _Entry(_gnp, {"growth": "gnp_growth.csv"}, "Quarterly growth of US real GNP in per cent, 1951-1984"),
    "eur_usd": _Entry(
        _eur_usd, {"rates": "eur_rates.csv"}, "Daily returns of the euro against the dollar in per cent, 1999-2024"
    ),
    "plaza": _Entry(
        _plaza,
        {part: f"plaza2_{part}.csv" for part in ("ranges", "odometry", "beacons", "truth")},
        "An outdoor robot's odometry and radio ranges to four beacons, with its true path",
    ),
    "harbor": _Entry(
        _harbor, {"positions": "harbor_ships.csv"}, "AIS positions of 37 ships in New York Harbor on 2020-12-08"
    ),
}


def _entry(name: str) -> _Entry:
    _check(name, _CATALOGUE, "There is no data set")
    return _CATALOGUE[name]


def _check(name: str, known: Iterable[str], complaint: str) -> None:
    choices = list(known)
    if name not in choices:
        close = difflib.get_close_matches(str(name).lower(), choices, n=1)
        guess = f" Did you mean {close[0]!r}?" if close else ""
        raise ArgumentError(f"{complaint} {name!r}.{guess} The choices are: {', '.join(choices) or 'none'}.")
