"""The draws of several Markov chains, with their diagnostics, table and figure."""

from __future__ import annotations

import functools
import html
import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from smc.errors import ArgumentError, UnsupportedError, suggestion
from smc.mcmc import diagnostics

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_HIGHEST_RHAT, _LOWEST_ESS = 1.05, 100
_MOST_PLOTTED = 12
_FORMATS = {"mean": ".5g", "sd": ".4g", "2.5%": ".4g", "50%": ".4g", "97.5%": ".4g", "standard_error": ".2g",
            "ess": ".0f", "rhat": ".3f"}  # fmt: skip


def components(values: Mapping[str, Any], n_leading: int = 0) -> dict[str, np.ndarray]:
    """Each scalar of the named values, as "a" or "b[0]". The first `n_leading` axes are kept."""
    arrays = {name: np.asarray(value) for name, value in values.items()}
    return {f"{name}{list(i) or ''}": a[..., *i] for name, a in arrays.items() for i in np.ndindex(a.shape[n_leading:])}


def _flat(statistic: dict[str, np.ndarray] | np.ndarray) -> np.ndarray:
    return np.concatenate([np.ravel(v) for v in (statistic.values() if isinstance(statistic, dict) else [statistic])])


class Chains:
    """Draws after warm-up.

    `samples` is an array `(chains, draws, d)`, or a dict by name of arrays `(chains, draws, ...)`. Then `mean`, `std`,
    `standard_error` (of the mean), `rhat` and `ess` are arrays `(d,)`, or dicts by name. `stats` holds arrays
    `(chains, draws)` about the sampler, such as `"accepted"`, `"lp"` (the log density) and `"diverging"`.
    """

    def __init__(
        self, samples: Any, *, names: Sequence[str] | None = None, stats: Mapping[str, np.ndarray] | None = None
    ) -> None:
        self.samples: Any = samples
        self.stats = dict(stats or {})
        self._variables: dict[str, np.ndarray] = {"x": samples}
        if isinstance(samples, Mapping):
            self._variables = dict(samples)
        elif names is not None:
            self._variables = dict(zip(names, np.moveaxis(samples, -1, 0), strict=True))
        self._scalars = components(self._variables, n_leading=2)
        self.n_chains, self.n_draws = next(iter(self._variables.values())).shape[:2]

    def _each(self, statistic: Callable[[np.ndarray], Any]) -> Any:
        if isinstance(self.samples, Mapping):
            return {name: statistic(draws) for name, draws in self.samples.items()}
        return statistic(self.samples)

    @functools.cached_property
    def mean(self) -> Any:
        return self._each(lambda draws: draws.mean(axis=(0, 1)))

    @functools.cached_property
    def std(self) -> Any:
        return self._each(lambda draws: draws.std(axis=(0, 1), ddof=1))

    @functools.cached_property
    def standard_error(self) -> Any:
        return self._each(diagnostics.standard_error)

    @functools.cached_property
    def rhat(self) -> Any:
        return self._each(diagnostics.rhat)

    @functools.cached_property
    def ess(self) -> Any:
        return self._each(diagnostics.effective_sample_size)

    @property
    def acceptance_rate(self) -> np.ndarray:
        """The share of proposals that each chain took, `(chains,)`."""
        return self.stats["accepted"].mean(axis=1) if "accepted" in self.stats else np.ones(self.n_chains)

    def summary(self) -> pd.DataFrame:
        """A row for each component: mean, sd, quantiles, the mean's standard error, ESS and R-hat."""
        import pandas as pd

        quantiles = np.transpose([np.quantile(draws, [0.025, 0.5, 0.975]) for draws in self._scalars.values()])
        mean, sd, *checks = map(_flat, (self.mean, self.std, self.standard_error, self.ess, self.rhat))
        columns = [mean, sd, *quantiles, *checks]
        return pd.DataFrame(dict(zip(_FORMATS, columns, strict=True)), index=list(self._scalars))

    def problems(self) -> list[str]:
        """A sentence for each reason not to trust these draws."""
        if self.n_draws < diagnostics.FEWEST_DRAWS:
            return ["There are too few draws to judge."]
        names, rhat, ess = list(self._scalars), _flat(self.rhat), _flat(self.ess)
        found = []
        if "accepted" in self.stats and not self.acceptance_rate.all():
            found.append("A chain never moved; start it elsewhere, or give it a longer warm-up.")
        if rhat.max() > _HIGHEST_RHAT:
            found.append(f"The chains disagree on {names[rhat.argmax()]} (R-hat {rhat.max():.2f}); run them longer.")
        elif ess.min() < _LOWEST_ESS:
            found.append(f"The draws of {names[ess.argmin()]} are worth {ess.min():.0f} independent ones; draw more.")
        if count := int(np.sum(self.stats.get("diverging", 0))):
            found.append(f"{count} trajectories diverged; give bounds, or raise target_acceptance.")
        return found

    def plot(self, path: str | os.PathLike[str] | None = None, *, names: Sequence[str] | str | None = None,
             figure: Figure | None = None) -> Figure:  # fmt: skip
        """Each chain's trace and histogram, for the named rows of `summary()`; by default the first twelve.

        `path` saves the picture. For a window, pass `figure=plt.figure()` and call `plt.show()`.
        """
        from smc.plot.figures import finish, literal, new_figure

        shown = list(self._scalars)[:_MOST_PLOTTED] if names is None else [names] if isinstance(names, str) else names
        for name in shown:
            if name not in self._scalars:
                raise ArgumentError(f"There are no draws of {name!r}. {suggestion(name, self._scalars)}")
        figure = new_figure((9, 0.8 + 1.6 * len(shown)), figure)
        axes = figure.subplots(len(shown), 2, sharex="col", sharey="row", squeeze=False, width_ratios=(4, 1))
        for name, (trace, histogram) in zip(shown, axes, strict=True):
            edges = np.histogram_bin_edges(self._scalars[name], 30)
            for k, chain in enumerate(self._scalars[name]):
                trace.plot(chain, linewidth=0.5, alpha=0.7, label=f"chain {k}")
                histogram.stairs(np.histogram(chain, edges)[0] / len(chain), edges, orientation="horizontal")
            trace.set_ylabel(literal(name))
            trace.margins(x=0)
        axes[-1, 0].set_xlabel("draw")
        axes[-1, 1].set_xlabel("share of draws")
        if self.n_chains <= 8:
            legend = figure.legend(handles=axes[0, 0].lines, loc="outside upper center", ncols=8, frameon=False)
            for line in legend.get_lines():
                line.set_linewidth(2)
        return finish(figure, path)

    def to_arviz(self) -> Any:
        """The draws as ArviZ's `InferenceData` (from ArviZ 1 on, a `DataTree`)."""
        try:
            import arviz
        except ImportError:
            raise UnsupportedError("to_arviz() needs ArviZ; install it with `pip install arviz`.") from None
        posterior = {str(name): draws for name, draws in self._variables.items()}
        groups = {"posterior": posterior, **({"sample_stats": self.stats} if self.stats else {})}
        convert: Any = arviz.from_dict
        return convert(**groups) if "posterior" in inspect.signature(convert).parameters else convert(groups)

    def _heading(self) -> str:
        rate = f", {self.acceptance_rate.mean():.0%} accepted" if "accepted" in self.stats and self.n_draws else ""
        return f"{type(self).__name__}: {self.n_chains} x {self.n_draws:,} draws{rate}"

    def _table(self, method: str) -> str:
        if self.n_draws < diagnostics.FEWEST_DRAWS:
            return ""
        formats = {column: f"{{:{spec}}}".format for column, spec in _FORMATS.items()}
        return getattr(self.summary(), method)(formatters=formats, max_rows=30)

    def __repr__(self) -> str:
        return "\n".join(filter(None, [self._heading(), self._table("to_string"), *self.problems()]))

    def _repr_html_(self) -> str:
        notes = "".join(f"<p><b>{html.escape(problem)}</b></p>" for problem in self.problems())
        return f"<p>{html.escape(self._heading())}</p>{self._table('to_html')}{notes}"
