"""The Monte Carlo adjusted profile (Ionides, Breto, Park, Smith and King, 2017).

The points are smoothed by local polynomials, on the parameter's logarithm or logit. Near its top the profile is
-a (x - x0)^2, and the scatter of the points gives x0 a Monte Carlo error m. The interval holds all values at which the
smooth profile is within

    chi-squared(level; 1) (1/2 + a m^2)

of its top. Without Monte Carlo error, that is the usual cutoff: 1.92 at 95 %.
"""

from __future__ import annotations

import math
import os
import statistics
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from smc import arguments
from smc.errors import ArgumentError
from smc.learning.space import Space

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

FEWEST_POINTS = 5
_SPANS = (0.75, 0.55, 0.4, 0.25)  # shares of the points that a local fit may rest on
_GRID = 400
_DEEPEST = 30.0  # below the top; a point that is lower says nothing of the interval, and would bend the curve
_TOO_SCATTERED = 1.5


class Point(NamedTuple):
    """Where a search ended, and the log-likelihood there with its Monte Carlo error."""

    free: np.ndarray
    log_likelihood: float
    error: float


def cutoff(level: float) -> float:
    """How far a profile without Monte Carlo error has fallen, at the ends of the interval."""
    if not 0 < arguments.fraction(level, "level") < 1:
        raise ArgumentError(f"level must lie between 0 and 1, as 0.95 does; got {level!r}.")
    return statistics.NormalDist().inv_cdf(0.5 + level / 2) ** 2 / 2


class Profile:
    """The `log_likelihoods` at `values` of the parameter `name`, with their Monte Carlo `errors`.

    `parameters` holds, by name, where the maximum lay at each. `estimate` is the top of the smoothed profile, with its
    `monte_carlo_error`, and `interval` is where that is within `cutoff` of the top. An end that the values do not reach
    is the parameter's bound, with a line in `problems()`. `interrupted` is true after Ctrl-C.
    """

    def __init__(self, space: Space, held: int, points: Sequence[Point], level: float, interrupted: bool) -> None:
        points = sorted(points, key=lambda point: point.free[held])
        free = np.reshape([point.free for point in points], (-1, len(space)))
        self._space, self._held, self.name, self.level = space, held, space.labels[held], level
        self.values, self.parameters = self._natural(free[:, held]), space.named(space.support.from_line(free))
        self.log_likelihoods = np.array([point.log_likelihood for point in points])
        self.errors, self.interrupted = np.array([point.error for point in points]), interrupted
        self._notes = [f"The profile was interrupted after {len(points)} points."] if interrupted else []
        self.estimate = self.monte_carlo_error = self.cutoff = math.nan
        self.interval, self._curve = (math.nan, math.nan), np.empty((2, 0))
        near = self.log_likelihoods > self.log_likelihoods.max(initial=-math.inf) - _DEEPEST
        if len(np.unique(free[near, held])) >= FEWEST_POINTS:
            self._smooth(free[:, held], near)
        elif not interrupted:
            self._notes.append("Too few points lie near the top for an interval; give values that are closer to it.")

    def _natural(self, places: np.ndarray) -> np.ndarray:
        return self._space.support.from_line(places[:, None])[:, self._held]

    def _smooth(self, places: np.ndarray, near: np.ndarray) -> None:
        x, heights = places[near], self.log_likelihoods[near]
        span, scatter = _best_span(x, heights)
        grid = np.linspace(x[0], x[-1], _GRID)
        curve = _local_fits(x, grid, span)[:, 0] @ heights
        top = int(curve.argmax())
        slope, bend = _local_fits(x, grid[[top]], span)[0, 1], _local_fits(x, grid[[top]], _SPANS[0], 2)[0, 2]
        sharpness, error = -float(bend @ heights), 0.0
        if self.errors[near].any() and 0 < top < _GRID - 1 and sharpness > 0:
            error = scatter * float(np.linalg.norm(slope)) / (2 * sharpness)
        self.cutoff = cutoff(self.level) * (1 + 2 * sharpness * error**2)
        self._curve = np.array([self._natural(grid), curve])
        self.estimate = float(self._curve[0, top])
        self.monte_carlo_error = error * float(self._space.slopes(grid[top : top + 1])[self._held])
        above = curve - (curve[top] - self.cutoff)
        first, last = np.flatnonzero(above > 0)[[0, -1]]
        support = self._space.support
        self.interval = (
            self._end(grid, above, first, first - 1, places[places < x[0]][-1:], support.low[self._held]),
            self._end(grid, above, last, last + 1, places[places > x[-1]][:1], support.high[self._held]),
        )
        if scatter > _TOO_SCATTERED:
            self._notes.append(f"The points scatter by {scatter:.1f} about the curve, so the interval is rough; use"
                               " more particles, n_iterations or points.")  # fmt: skip

    def _end(
        self, grid: np.ndarray, above: np.ndarray, inner: int, outer: int, cliff: np.ndarray, bound: float
    ) -> float:
        """Between two places of the grid or, past its edge, the next point that was far too low to be smoothed."""
        if 0 <= outer < len(grid):
            return float(self._natural(np.interp([0.0], above[[outer, inner]], grid[[outer, inner]]))[0])
        if len(cliff):
            return float(self._natural(cliff)[0])
        self._notes.append(f"The profile has not fallen far enough at {self.name} = {self._curve[0, inner]:.4g}, so the"
                           f" interval is left open to {bound:g}; the data may not bound it on that side.")  # fmt: skip
        return float(bound)

    def problems(self) -> list[str]:
        """A sentence for each reason not to trust the interval."""
        return list(self._notes)

    def to_dataframe(self) -> pd.DataFrame:
        """A row for each point: all the parameters, the log-likelihood and its Monte Carlo error."""
        import pandas as pd

        from smc.filters.results import spare_name
        from smc.mcmc.chains import components

        table = components(self.parameters, 1)
        own = {"log_likelihood": self.log_likelihoods, "log_likelihood_error": self.errors}
        return pd.DataFrame(table | {spare_name(name, table): column for name, column in own.items()})

    def plot(self, path: str | os.PathLike[str] | None = None, *, figure: Figure | None = None) -> Figure:
        """The points, the smoothed profile, the cutoff and the interval. `path` saves the picture."""
        from smc.plot.figures import finish, literal, new_figure
        from smc.plot.panels import legend_above, style

        figure = new_figure((6.5, 3.8), figure)
        ax, shown = figure.subplots(), self.log_likelihoods > self.log_likelihoods.max(initial=-math.inf) - _DEEPEST
        ax.errorbar(self.values[shown], self.log_likelihoods[shown], self.errors[shown], fmt="o", markersize=4,
                    color="C0", label="maxima")  # fmt: skip
        if self._curve.size:
            ax.plot(*self._curve, color="C1", label="smoothed")
            ax.axhline(self._curve[1].max() - self.cutoff, color="black", linestyle="--", linewidth=0.8)
            low, high = np.clip(self.interval, self._curve[0, 0], self._curve[0, -1])
            ax.axvspan(low, high, color="C1", alpha=0.12, linewidth=0, label=f"{100 * self.level:g} % interval")
            if self._curve[0, -1] > 10 * self._curve[0, 0] > 0:
                ax.set_xscale("log")
        style(ax, "profile log-likelihood")
        ax.set_xlabel(literal(self.name))
        legend_above(ax)
        return finish(figure, path)

    def __repr__(self) -> str:
        (low, high), error = self.interval, f" +/- {self.monte_carlo_error:.2g}" if self.monte_carlo_error > 0 else ""
        heading = (f"Profile of {self.name}, from {len(self.values)} points: top at {self.estimate:.5g}{error},"
                   f" {100 * self.level:g} % interval from {low:.5g} to {high:.5g}")  # fmt: skip
        return "\n".join([heading, *self._notes])


def _local_fits(x: np.ndarray, places: np.ndarray, span: float, degree: int = 3) -> np.ndarray:
    """`(places, terms, n)`: what turns the heights into a polynomial's coefficients about each place (Cleveland, 1979).

    A quadratic would flatten the steep side of a skewed profile, so it serves only where the points are few.
    """
    distances = np.sort(abs(np.unique(x) - places[:, None]))
    count = min(max(math.ceil(span * distances.shape[1]), FEWEST_POINTS), distances.shape[1])
    radii = 1.05 * distances[:, [count - 1]]
    offsets = (x - places[:, None]) / radii
    roots = np.maximum(1 - abs(offsets) ** 3, 0.0) ** 1.5  # of the tricube weights
    powers = np.arange(1 + (degree if count >= 2 * FEWEST_POINTS else 2))
    solvers = np.linalg.pinv(roots[..., None] * offsets[..., None] ** powers)
    return solvers * roots[:, None] / (radii**powers)[..., None]


def _best_span(x: np.ndarray, heights: np.ndarray) -> tuple[float, float]:
    """The widest span that foresees left-out points nearly as well as any, and the sd of the points about its curve."""
    misses, scatters = [], []
    for span in _SPANS:
        rest = np.eye(len(x)) - _local_fits(x, x, span)[:, 0]
        residuals = rest @ (heights - heights.max())
        misses.append(np.mean((residuals / np.maximum(rest.diagonal(), 0.05)) ** 2))
        scatters.append(math.sqrt(residuals @ residuals / max((rest**2).sum(), 1e-9)))
    best = int(np.argmax(np.array(misses) <= 1.5 * min(misses)))
    return _SPANS[best], scatters[best]
