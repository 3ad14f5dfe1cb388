"""`smc filter` and `smc smooth`."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import smc
from smc import arguments
from smc.cli import console
from smc.cli.filters import build_filter
from smc.cli.flags import FilterFlags, ModelFlags, StreamFlags
from smc.cli.models import ModelSource, find_source, model_file, observation_size
from smc.cli.output import Destination
from smc.cli.records import load_record
from smc.cli.streaming import answer_stream, is_live
from smc.data import Data
from smc.errors import ArgumentError, DataError, DegeneracyWarning, NoDensityError, SMCWarning, counted
from smc.filters.base import Filter
from smc.filters.results import Result
from smc.io.options import ReadOptions
from smc.online import tables
from smc.online.steppers import FilterStepper
from smc.progress import Progress

Task = Callable[[Filter, Data], Result]


@dataclass(frozen=True)
class Job:
    """What the commands that run a filter over data are all told."""

    model: ModelFlags
    filter: FilterFlags
    data: str
    reading: ReadOptions
    stream: StreamFlags
    destination: Destination

    def source(self, also_written: str | None = None) -> ModelSource:
        """The model's source, once the outputs are known to be writable."""
        self.destination.check(self.data, model_file(self.model.name), also=also_written or self.stream.checkpoint)
        return find_source(self.model)


def run_filter(job: Job, quantiles: str | None) -> None:
    levels = None if quantiles is None else _levels(quantiles)
    _estimate(job, functools.partial(_filter, quantiles=levels), {"quantiles": levels})


def run_smoother(job: Job, lag: int | None, options: dict[str, Any]) -> None:
    options = {name: value for name, value in options.items() if value is not None}
    if lag is None:
        _estimate(job, functools.partial(_smooth, **options), None)
    elif options:
        raise ArgumentError("--lag is a method of its own. Leave out --method, --paths and --mcmc-steps.")
    else:
        lag = arguments.whole(lag, "--lag", 0)
        _estimate(job, functools.partial(_smooth_with_lag, lag=lag), {"lag": lag})


def _estimate(job: Job, task: Task, online: dict[str, Any] | None) -> None:
    """`task` does a whole record. `online` has the options for doing the same on a stream, where that can be."""
    job.destination.require_csv()
    hindrance = "--plot" if job.destination.plot else "smoothing without --lag" if online is None else None
    live = is_live(job.data, job.stream, hindrance)
    filter = build_filter(job.source().build(), job.filter)
    if live and online is not None:
        stepper = FilterStepper(filter, job.reading, observation_size(filter.model, job.reading.input), **online)
        answer_stream(stepper, job.stream, job.destination)
        return
    data = load_record(job.data, job.reading, filter.model)
    if data.groups is not None:
        _estimate_groups(filter, data.split(), task, job.destination)
        return
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DegeneracyWarning)
        result = task(filter, data)
    job.destination.deliver_table(tables.result_table(result), result.plot)
    _report(result, [str(warning.message) for warning in caught])


def _report(result: Result, warned: list[str]) -> None:
    """The summary, with each warning once: it repeats some of them, with more detail."""
    lines = result.summary().splitlines()
    for message in dict.fromkeys(" ".join(message.split()) for message in warned):
        repeats = [k for k, line in enumerate(lines) if line.startswith(message)]
        lines.append(f"warning: {lines.pop(repeats[0]) if repeats else message}")
    console.say("\n".join(lines))


def _estimate_groups(filter: Filter, records: dict[Any, Data], task: Task, destination: Destination) -> None:
    failures: dict[Any, Any] = {}
    try:
        results = smc.run_many(filter, records, task=task)
    except smc.BatchError as error:
        results, failures = error.results, error.errors
    if not results:
        name, cause = next(iter(failures.items()))
        raise DataError(f"Every group failed. The first, {name}: {cause}")
    for name, cause in failures.items():
        console.warn(f"The group {name} is left out. {cause}")
    destination.deliver_table(tables.grouped_table(results), lambda: smc.plot.plot_many(results))
    rows, first = sum(map(len, results.values())), next(iter(results.values()))
    console.say(f"{first.internals.title}: {counted(len(results), 'group')}, {counted(rows, 'step')}")
    console.say(f"log-likelihood: {sum(result.log_likelihood for result in results.values()):.4f}")
    if known := [one for one in results.values() if one.truth is not None and not np.isnan(one.truth).any(1).all()]:
        squares = np.average([one.rmse() ** 2 for one in known], weights=[len(one) for one in known])
        console.say(f"RMSE against the truth: {np.sqrt(squares):.4g}")


def _levels(text: str) -> list[float]:
    try:
        levels = [float(level) for level in text.split(",")]
    except ValueError:
        raise ArgumentError(f"--quantiles takes levels from 0 to 1, as in 0.05,0.5,0.95; got {text!r}.") from None
    return [arguments.fraction(level, "Each of --quantiles") for level in dict.fromkeys(levels)]


def _filter(filter: Filter, data: Data, quantiles: list[float] | None) -> Result:
    return filter.run(data, quantiles=quantiles)


def _smooth(filter: Filter, data: Data, **options: Any) -> Result:
    try:
        return smc.smooth(filter, data, **options)
    except NoDensityError:
        if "method" in options or "mcmc_steps" in options:
            raise
    warnings.warn("The model's transition has no density, so the method is genealogy.", SMCWarning, stacklevel=1)
    return smc.smooth(filter, data, method="genealogy", **options)


def _smooth_with_lag(filter: Filter, data: Data, lag: int) -> Result:
    smoother, estimates = smc.FixedLagSmoother(filter, lag), []
    parts = (data.y, data.times, data.u, data.sensors)
    columns = [[None] * len(data) if part is None else getattr(part, "values", part) for part in parts]
    with Progress(len(data), "smoothing") as progress:
        for y, time, u, sensor in zip(*columns, strict=True):
            if (estimate := smoother.step(y, time=time, u=u, sensor=sensor)) is not None:
                estimates.append(estimate)
            progress.advance()
    result = tables.as_result([*estimates, *smoother.flush()], smoother)
    labels = data.y.index if hasattr(data.y, "iloc") and data.times is None else None
    title = f"Smoothing with a lag of {lag} on {type(filter.model).__name__}"
    return replace(result, truth=data.truth, internals=replace(result.internals, labels=labels, title=title))
