"""Results as the tables that streams and commands write."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from smc.filters.base import Filter
from smc.filters.results import Estimate, Result, columns_of, spare_name, table_of
from smc.model.base import BaseModel
from smc.smoothing import FixedLagSmoother


def plain_time(time: Any) -> Any:
    """A whole time as an int, so that a year or a row number reads as one."""
    return int(time) if isinstance(time, float) and time.is_integer() and abs(time) < 1e15 else time


def time_column(times: Any) -> Any:
    index = pd.Index(times)
    return index if index.dtype.kind == "M" else pd.Index([plain_time(time) for time in index.tolist()], dtype=object)


def result_table(result: Result) -> pd.DataFrame:
    frame = result.to_dataframe()
    frame.insert(0, spare_name("time", frame), time_column(frame.index))
    return frame.reset_index(drop=True)


def grouped_table(results: Mapping[Any, Result]) -> pd.DataFrame:
    """One record after another, with its name in a last column."""
    tables = [result_table(one).assign(**{spare_name("group", one.state_names): name}) for name, one in results.items()]
    return pd.concat(tables, ignore_index=True)


def as_result(estimates: Sequence[Estimate], run: Filter | FixedLagSmoother) -> Result:
    """Estimates that were made one by one, by a filter or a fixed-lag smoother, as one result."""
    core = run.internals.core if isinstance(run, FixedLagSmoother) else run.internals
    assert core.runner is not None
    layout = core.runner.layout
    columns = columns_of(estimates)
    return Result(
        columns.pop("mean"),
        columns.pop("cov"),
        times=np.array([one.time for one in estimates]),
        state_names=layout.names,
        angles=tuple(name for name, is_angle in zip(layout.names, layout.angles, strict=True) if is_angle),
        ess=np.array([one.ess for one in estimates]),
        resampled=np.array([one.resampled for one in estimates]),
        log_likelihood=run.log_likelihood,
        log_likelihood_increments=np.array([one.log_likelihood_increment for one in estimates]),
        n_particles=core.recipe.n_particles if "n_particles" in core.options else None,
        mode_probabilities=columns.pop("mode_probabilities", None),
        mode_names=layout.mode_names,
        diagnostics=columns,
    )


def only_row(result: Result) -> list[tuple[str, Any]]:
    """The names and values of a result with one row."""
    time = result.times[0] if result.times.dtype.kind == "M" else plain_time(result.times.item(0))
    return [
        (spare_name("time", result.state_names), time),
        *((name, column.item(0)) for name, column in table_of(result)),
    ]


def truth_order(columns: Sequence[str], model: BaseModel) -> list[int]:
    """Which of the truth's columns hold the model's first state, its second and so on, as far as they go."""
    named = {name.casefold(): k for k, name in enumerate(columns)}
    unnamed = ["x"] if "x" in named and "y" not in named else [f"x{k}" for k in range(len(named))]
    states = [model.states] if isinstance(model.states, str) else model.states or unnamed
    places = [columns.index(state) if state in columns else named.get(state.casefold(), -1) for state in states]
    return places[: [*places, -1].index(-1)]
