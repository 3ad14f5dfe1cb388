"""What SMC^2 gives: a weighted posterior, an estimate at one row, and a result over many."""

from __future__ import annotations

import html
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from smc import arguments, resampling
from smc.engine.recipe import weighted_quantiles
from smc.filters.results import Result
from smc.learning.space import Space, Values
from smc.mcmc.chains import Chains, components

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_MOST_PLOTTED = 12


class WeightedPosterior:
    """Sets of parameters: `samples[name]` is `(M,)`, or `(M, k)` for a vector, and the `weights` `(M,)` sum to 1.

    `mean` and `std` are dicts by name. `ess` is the effective sample size, in which copies of one set count as one.
    """

    def __init__(self, space: Space, points: np.ndarray, weights: np.ndarray, notes: Sequence[str] = ()) -> None:
        self.samples, self.weights = space.named(points), weights
        self._points, self._notes = points[weights > 0], list(notes)
        self._shares = weights[weights > 0]
        mean = self._shares @ self._points
        self.mean, self.std = space.named(mean), space.named(np.sqrt(self._shares @ (self._points - mean) ** 2))

    @property
    def ess(self) -> float:
        copies = np.unique(self._points[:, 0], return_inverse=True)[1]
        return float(1 / (np.bincount(copies, self._shares) ** 2).sum())

    def resample(self, n: int | None = None, *, seed: Any = None) -> Values:
        """`n` equally weighted draws by name, in random order; by default as many as there are sets."""
        rng = np.random.default_rng(arguments.key_from(seed))
        chosen = rng.permutation(resampling.systematic(self.weights, rng, n))
        return {name: values[chosen] for name, values in self.samples.items()}

    def problems(self) -> list[str]:
        """A sentence for each reason not to trust this posterior."""
        return list(self._notes)

    def summary(self) -> pd.DataFrame:
        """A row for each component: its mean, sd and quantiles."""
        import pandas as pd

        table = pd.DataFrame({"mean": components(self.mean), "sd": components(self.std)}, dtype=float)
        for level, values in zip(("2.5%", "50%", "97.5%"), self._quantiles([0.025, 0.5, 0.975]), strict=True):
            table[level] = values
        return table

    def _quantiles(self, levels: Sequence[float]) -> np.ndarray:
        return weighted_quantiles(self._points.T, self._shares, np.array(levels), [False] * self._points.shape[1])

    def to_arviz(self) -> Any:
        """Equally weighted draws, as one chain of ArviZ's `InferenceData`. Its R-hat and ESS mean nothing for them."""
        return Chains({name: draws[None] for name, draws in self.resample(seed=0).items()}).to_arviz()

    def plot(self, path: str | os.PathLike[str] | None = None, *, figure: Figure | None = None) -> Figure:
        """A histogram for each of the first twelve components. `path` saves the picture."""
        from smc.plot.figures import finish, literal, new_figure
        from smc.plot.panels import style

        shown = list(components(self.samples, 1).items())[:_MOST_PLOTTED]
        n_rows, n_columns = -(-len(shown) // 3), min(len(shown), 3)
        figure = new_figure((3.2 * n_columns, 2.6 * n_rows), figure)
        for k, ((label, values), ends) in enumerate(zip(shown, self._quantiles([0.002, 0.998]).T, strict=False)):
            ax = figure.add_subplot(n_rows, n_columns, k + 1)
            ax.hist(values, 25, range=tuple(ends), weights=self.weights)
            ax.set_xlabel(literal(label))
            style(ax, "" if k % 3 else "probability")
        return finish(figure, path)

    def _heading(self) -> str:
        return f"Posterior: {len(self.weights):,} sets of parameters, ESS {self.ess:,.0f}"

    def __repr__(self) -> str:
        return "\n".join([self._heading(), self.summary().to_string(float_format="{:.5g}".format), *self._notes])

    def _repr_html_(self) -> str:
        notes = "".join(f"<p><b>{html.escape(note)}</b></p>" for note in self._notes)
        return f"<p>{self._heading()}</p>{self.summary().to_html(float_format='{:.5g}'.format)}{notes}"


@dataclass(frozen=True, eq=False)
class SMC2Estimate:
    """At one row: the state's `mean` `(d,)` and `cov`, over all sets of parameters, and their own moments by name.

    `ess` is that of the sets before any renewal, and `n_particles` the size of each one's filter.
    """

    index: int
    time: Any
    mean: np.ndarray
    cov: np.ndarray = field(repr=False)
    parameter_mean: Values
    parameter_std: Values
    log_evidence: float
    log_evidence_increment: float = field(repr=False)
    ess: float = field(repr=False)
    resampled: bool = field(repr=False)
    n_particles: int = field(repr=False)
    mode_probabilities: np.ndarray | None = field(repr=False)
    _interval: np.ndarray = field(repr=False)  # `(2, components)`, holding 95 % of each

    @property
    def std(self) -> np.ndarray:
        return np.sqrt(np.diag(self.cov))


@dataclass(eq=False, repr=False, kw_only=True)
class SMC2Result(Result):
    """A `Result` for the states, over all sets of parameters, with what was known of the parameters at each row.

    `parameter_mean[name]` and `parameter_std[name]` are `(T,)` or `(T, k)`, and `inner_particles` is `(T,)`.
    `posterior` is that at the last row. `interrupted` is true after Ctrl-C.
    """

    parameter_mean: Values
    parameter_std: Values
    inner_particles: np.ndarray
    posterior: WeightedPosterior
    interrupted: bool
    _intervals: np.ndarray

    @property
    def log_evidence(self) -> float:
        """The log density of all observations so far, over earlier calls too."""
        return self.log_likelihood

    @property
    def log_evidence_increments(self) -> np.ndarray:
        return self.log_likelihood_increments

    def __repr__(self) -> str:
        return f"<{self.internals.title}: {len(self):,} steps, log evidence {self.log_evidence:.4f}>"

    def plot_parameters(self, path: str | os.PathLike[str] | None = None, *, figure: Figure | None = None) -> Figure:
        """Each parameter's mean and 95 % interval, as the rows arrived. `path` saves the picture."""
        from smc.plot import panels
        from smc.plot.figures import finish, new_figure

        shown = list(components(self.parameter_mean, 1).items())[:_MOST_PLOTTED]
        figure = new_figure((9, 0.6 + 1.9 * len(shown)), figure)
        axes = figure.subplots(len(shown), sharex=True, squeeze=False)[:, 0]
        times, name = panels.time_axis(self)
        for ax, (label, mean), (low, high) in zip(axes, shown, self._intervals.transpose(2, 1, 0), strict=False):
            if len(self):
                panels.draw_band(ax, times, mean, low, high, False, "C0", "95 % interval")
                panels.draw_line(ax, times, mean, False, color="C0", label="mean")
            if len(self) and low.min() > 0 and high.max() > 30 * low.min():
                ax.set_yscale("log")
            panels.style(ax, label)
        panels.label_time(axes[-1], times, name)
        if len(self):
            panels.legend_above(axes[0])
        return finish(figure, path)
