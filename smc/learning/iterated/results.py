"""What iterated filtering gives: a `Fit`, with the paths that led to it."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from smc.learning.results import Fit
from smc.learning.space import Values
from smc.mcmc.chains import components

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PLOTTED = 14


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class IteratedFit(Fit):
    """A `Fit` whose `standard_errors` are NaN: `smc.profile` gives intervals.

    `traces[name]` is the swarm's mean at the start and after each pass, `(starts, passes + 1)`, with a further axis
    for a vector. `log_likelihood_traces`, `(starts, passes)`, are those of the passes, in which the parameters wander.
    `ends[name]` is each start's own estimate, and `end_log_likelihoods` come from plain runs there.
    """

    traces: Values
    log_likelihood_traces: np.ndarray
    ends: Values
    end_log_likelihoods: np.ndarray
    initial_values: tuple[str, ...]
    interrupted: bool

    def plot(self, path: str | os.PathLike[str] | None = None, *, figure: Figure | None = None) -> Figure:
        """Each start's log-likelihood and parameters, pass by pass, with the fit dashed. `path` saves the picture."""
        from smc.plot.figures import finish, new_figure
        from smc.plot.panels import style

        shown, fitted = list(components(self.traces, 2).items())[:_MOST_PLOTTED], components(self.parameters)
        n_columns = 2 if len(shown) in (1, 3) else 3
        n_rows = -(-(len(shown) + 1) // n_columns)
        figure = new_figure((3.4 * n_columns, 0.3 + 2.4 * n_rows), figure)
        heights = np.where(np.isfinite(self.log_likelihood_traces), self.log_likelihood_traces, np.nan)
        for k, (label, traces) in enumerate([("log-likelihood", heights), *shown]):
            ax = figure.add_subplot(n_rows, n_columns, k + 1)
            ax.plot(np.arange(traces.shape[1]) + (k == 0), traces.T, linewidth=0.9)
            ax.axhline(float(fitted[label]) if k else self.log_likelihood, color="black", linestyle="--", linewidth=0.8)
            if k and traces.min() > 0 and traces.max() > 15 * traces.min():
                ax.set_yscale("log")
                ax.tick_params(axis="y", which="minor", labelleft=False)
            if not k and np.isfinite(heights).any():  # a poor start would flatten all that follows it
                low, high = np.nanquantile(heights, [0.08, 1])
                ax.set_ylim(low - 0.3 * (high - low) - 1, high + 0.1 * (high - low) + 1)
            style(ax, label)
            ax.set_xlabel("pass" if k + n_columns > len(shown) else "")
        return finish(figure, path)
