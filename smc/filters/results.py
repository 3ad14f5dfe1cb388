"""What filters and smoothers give back."""

from __future__ import annotations

import functools
import html
import os
from collections.abc import Callable, Container, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from smc.compiler import ops
from smc.engine import registers as at
from smc.errors import DataError
from smc.timeline.clock import Position, shown

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

Describe = Callable[[np.ndarray], dict[str, np.ndarray]]


def _std(cov: np.ndarray) -> np.ndarray:
    return np.sqrt(np.maximum(np.diagonal(cov, axis1=-2, axis2=-1), 0.0))


class Text(str):
    """A string that shows as its lines at a prompt and in a notebook."""

    def __repr__(self) -> str:
        return str(self)


class Estimate:
    """The state at one row: `mean` and `std`, `(d,)`, and `cov`, `(d, d)`. Diagnostics are attributes too."""

    def __init__(self, report: np.ndarray, position: Position, size: int, describe: Describe) -> None:
        self._report, self._position, self._size, self._describe = report, position, size, describe

    @functools.cached_property
    def _columns(self) -> dict[str, np.ndarray]:
        return self._describe(self._report[None])

    @property
    def mean(self) -> np.ndarray:
        return self._report[at.MEANS : at.MEANS + self._size]

    @property
    def cov(self) -> np.ndarray:
        return self._columns["cov"][0]

    @property
    def std(self) -> np.ndarray:
        return _std(self.cov)

    @property
    def ess(self) -> float:
        """The effective sample size, before any resampling."""
        return self._report.item(at.ESS)

    @property
    def resampled(self) -> bool:
        return bool(self._report[at.RESAMPLED])

    @property
    def log_likelihood_increment(self) -> float:
        return self._report.item(at.INCREMENT)

    @property
    def mode_probabilities(self) -> Any:
        """`(n_modes,)` for a switching model, else None."""
        return self._columns.get("mode_probabilities", [None])[0]

    @property
    def index(self) -> int:
        return self._position.index

    @property
    def time(self) -> Any:
        """A float, or a `datetime64` in UTC."""
        return shown(*self._position[1:])

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in self._columns:
            raise AttributeError(f"An estimate has no {name!r}.")
        return self._columns[name][0]

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_columns": self._columns, "_describe": None}

    def __repr__(self) -> str:
        mean, std = (np.array2string(values, precision=4, separator=", ") for values in (self.mean, self.std))
        return f"Estimate(time={self.time}, mean={mean}, std={std}, ess={self.ess:.1f})"


@dataclass(frozen=True, eq=False, repr=False)
class History:
    """Every row's weighted cloud, before resampling: `particles`, `(T, N, d)`, and `weights`, `(T, N)`.

    `ancestors[t, i]` is the place in row t - 1 of the particle that particle i came from.
    """

    particles: np.ndarray
    weights: np.ndarray
    ancestors: np.ndarray
    modes: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class ResultInternals:
    """How a result is shown."""

    title: str = ""
    labels: Any = None  # the pandas index that came with the data
    remarks: Sequence[str] = ()  # further lines of the summary
    hidden: Sequence[str] = ()  # of the columns "ess" and "resampled", those that mean nothing here


@dataclass(eq=False, repr=False)
class Result:
    """Estimates at many rows, time first: `mean` and `std` are `(T, d)`, and `cov` is `(T, d, d)`.

    `log_likelihood` is the filter's total, over earlier calls too. `quantiles`, `(T, len(quantile_levels), d)`, and
    `history`, and a forecast's `paths` and `observations`, are None unless asked for.
    Each of `diagnostics` is also an attribute.
    """

    mean: np.ndarray
    cov: np.ndarray
    _: KW_ONLY
    times: np.ndarray
    state_names: tuple[str, ...]
    ess: np.ndarray
    resampled: np.ndarray
    log_likelihood: float
    log_likelihood_increments: np.ndarray
    n_particles: int | None = None
    angles: tuple[str, ...] = ()
    mode_probabilities: Any = None
    mode_names: tuple[str, ...] = ()
    quantiles: Any = None
    quantile_levels: tuple[float, ...] = ()
    history: Any = None
    paths: np.ndarray | None = None
    observations: np.ndarray | None = None
    diagnostics: dict[str, np.ndarray] = field(default_factory=dict)
    truth: Any = None
    internals: ResultInternals = ResultInternals()

    @property
    def std(self) -> np.ndarray:
        return _std(self.cov)

    def __len__(self) -> int:
        return len(self.mean)

    def __getattr__(self, name: str) -> Any:
        if name not in vars(self).get("diagnostics", ()):
            raise AttributeError(f"This result has no {name!r}.")
        return self.diagnostics[name]

    def rmse(self, truth: Any = None, states: Any = None) -> float:
        """The root mean square distance from `truth`, `(T, d)` or its leading columns, by default the data's own.

        It is over the named `states`; by default over the position (`x`, `y`) if there is one, else over them all.
        """
        if (truth := self.truth if truth is None else np.asarray(truth, float)) is None:
            raise DataError("The data came with no truth; give it, as in result.rmse(truth).")
        truth = truth[:, None] if truth.ndim == 1 else truth
        if truth.ndim != 2 or len(truth) != len(self):
            raise DataError(f"truth has shape {truth.shape}, but the result has {len(self)} rows.")
        known = self.state_names[: truth.shape[1]]
        names = [states] if isinstance(states, str) else states or (("x", "y") if {"x", "y"} <= {*known} else known)
        if unknown := [name for name in names if name not in known]:
            raise DataError(f"There is no truth for {unknown[0]!r}; there is for {', '.join(known)}.")
        gaps = [self.mean[:, known.index(name)] - truth[:, known.index(name)] for name in names]
        squares = sum(
            (ops.wrap(gap) if name in self.angles else gap) ** 2 for name, gap in zip(names, gaps, strict=True)
        )
        if np.isnan(squares).all():
            raise DataError("The truth is missing in every row.")
        return float(np.sqrt(np.nanmean(squares)))

    def to_dataframe(self) -> pd.DataFrame:
        """`NAME` and `NAME_sd` for each state, then quantiles, modes and diagnostics, by the data's index or time."""
        import pandas as pd

        table = dict(table_of(self))
        index = pd.Index(self.times, name="time") if self.internals.labels is None else self.internals.labels
        index = index.rename(spare_name(index.name, table)) if index.name in table else index
        return pd.DataFrame(table, index=index)

    def plot(self, path: str | os.PathLike[str] | None = None, **options: Any) -> Figure:
        """Bands over time, the modes, the ESS and, for a planar model, the path. See `smc.plot.plot_result`."""
        from smc.plot import plot_result

        return plot_result(self, path, **options)

    def summary(self) -> Text:
        """A few lines on the run, and on how far to trust it."""
        size = f", {self.n_particles:,} particles" if self.n_particles else ""
        lines = [f"{self.internals.title}: {len(self):,} steps{size}", f"log-likelihood: {self.log_likelihood:.4f}"]
        if self.n_particles and len(self):
            ess = f"median {np.median(self.ess):,.0f}, lowest {self.ess.min():,.1f} (row {self.ess.argmin()})"
            lines.append(f"ESS: {ess}; resampled at {self.resampled.mean():.0%} of steps")
        if self.mode_names and len(self):
            shares = zip(self.mode_names, self.mode_probabilities.mean(0), strict=True)
            lines.append("time in modes: " + ", ".join(f"{name} {share:.0%}" for name, share in shares))
        if self.truth is not None and not np.isnan(self.truth).any(1).all():
            planar = {"x", "y"} <= set(self.state_names[: self.truth.shape[1]])
            lines.append(f"{'position ' * planar}RMSE against the truth: {self.rmse():.4g}")
        return Text("\n".join([*lines, *self.internals.remarks]))

    def __repr__(self) -> str:
        return f"<{self.internals.title}: {len(self):,} steps, log-likelihood {self.log_likelihood:.4f}>"

    def _repr_html_(self) -> str:
        table = self.to_dataframe().to_html(max_rows=6, float_format="{:.4g}".format)
        return f"<pre>{html.escape(self.summary())}</pre>{table}"


def table_of(result: Result) -> list[tuple[str, np.ndarray]]:
    """The names and values of a result's columns."""
    std, names = result.std, list(enumerate(result.state_names))
    table = [pair for k, name in names for pair in ((name, result.mean[:, k]), (f"{name}_sd", std[:, k]))]
    for j, level in enumerate(result.quantile_levels):
        table += [(f"{name}_q{100 * level:g}", result.quantiles[:, j, k]) for k, name in names]
    table += [(f"p_{name}", result.mode_probabilities[:, k]) for k, name in enumerate(result.mode_names)]
    if result.n_particles:
        weighing = [("ess", result.ess), ("resampled", result.resampled)]
        table += [column for column in weighing if column[0] not in result.internals.hidden]
    table.append(("log_likelihood_increment", result.log_likelihood_increments))
    for label, values in result.diagnostics.items():
        if values.ndim == 1:
            table.append((label, values))
        else:
            parts = result.state_names if label.startswith("mean") else range(values.shape[1])
            table += [(f"{label}_{part}", values[:, k]) for k, part in enumerate(parts)]
    taken: set[str] = set()
    for k in sorted(range(len(table)), key=lambda k: k % 2 or k >= 2 * len(names)):  # the states' names come first
        label = spare_name(table[k][0], taken)
        table[k] = label, table[k][1]
        taken.add(label)
    return table


def spare_name(name: str, taken: Container[str]) -> str:
    """The name of a column of ours. If a state has it, as one called "time" or "ess" does, ours is "time_"."""
    while name in taken:
        name += "_"
    return name


def columns_of(estimates: Sequence[Estimate]) -> dict[str, np.ndarray]:
    """The `mean`, `cov`, any `mode_probabilities` and the diagnostics of some estimates, stacked."""
    return {name: np.concatenate([one._columns[name] for one in estimates]) for name in estimates[0]._columns}
