"""`smc.track`: from a file or a table of fixes to a `Track`."""

from __future__ import annotations

import dataclasses
import os
import warnings
from typing import Any

import numpy as np
import pandas as pd

from smc import arguments, datasets
from smc.batch import BatchError, run_jobs
from smc.errors import ArgumentError, DataWarning, suggestion
from smc.io.options import ReadOptions
from smc.io.read import Fixes, read_fixes
from smc.progress import Progress
from smc.timeline.clock import to_seconds
from smc.tracking.gps.filtering import COLUMNS
from smc.tracking.gps.offline import VehicleFixes, VehicleTrack, smooth_track
from smc.tracking.gps.online import OnlineTracker
from smc.tracking.gps.result import Track


def track(source: Any, *, group: str | None = None, online: bool = False, seed: Any = None, executor: Any = None,
          warn: bool = True, **options: Any) -> Track:  # fmt: skip
    """A clean track from GPS fixes, with no model to write and nothing to tune.

    `source` is a path (a table, GPX, NMEA or JSON Lines), a DataFrame, a `Data`, or a data set's name. `group`
    names the column that tells vehicles apart, and `options` are the other fields of `smc.io.options.ReadOptions`.
    Each vehicle gets a switching model of its own, fitted to its fixes and run by the Rao-Blackwellised smoother; with
    `online`, by `OnlineTracker`, which uses no later fix. `executor` is as for `run_many`. With `warn`, each of the
    result's notes is also a `DataWarning`.
    """
    key, fixes = arguments.key_from(seed), _read(source, options | {"group": group})
    frame = fixes.frame.reset_index(drop=True)
    codes, names = (
        pd.factorize(frame["group"], use_na_sentinel=False) if "group" in frame else (np.zeros(len(frame), int), [None])
    )
    places = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    rows = dict(zip(pd.Index(names, dtype=object).tolist(), places, strict=True))
    jobs = {name: _job(frame.iloc[rows[name]], key, k) for k, name in enumerate(rows)}
    outcomes, failures = _run(_follow if online else smooth_track, jobs, executor)
    notes = fixes.notes + [f"Left out the track {name!r}: {cause}" for name, cause in failures.items()]
    for note in notes if warn else ():
        warnings.warn(note, DataWarning, stacklevel=2)
    found = pd.concat([pd.DataFrame(outcome.columns, index=rows[name]) for name, outcome in outcomes.items()])
    given = frame.rename(columns={"latitude": "raw_latitude", "longitude": "raw_longitude"})
    table = given.drop(columns="segment", errors="ignore").join(found, how="inner").sort_index()
    table = table[[name for name in OnlineTracker.columns if name in table]].reset_index(drop=True)
    return Track(table, {name: outcome.levels for name, outcome in outcomes.items()}, notes, failures, online)


def _read(source: Any, options: dict[str, Any]) -> Fixes:
    known = [field.name for field in dataclasses.fields(ReadOptions)]
    if unknown := [name for name in options if name not in known]:
        raise ArgumentError(f"track has no option {unknown[0]!r}. {suggestion(unknown[0], ['online', 'seed', *known])}")
    if isinstance(source, Fixes):
        return source
    if isinstance(source, str) and source in datasets.names() and not os.path.isfile(source):
        source = datasets.table(source)
    return read_fixes(source, ReadOptions(**options), warn=False)


def _job(fixes: pd.DataFrame, key: int, position: int) -> VehicleFixes:
    n = len(fixes)
    seconds = [to_seconds(time) for time in fixes["time"]]
    accuracy = fixes["accuracy"] if "accuracy" in fixes else np.full(n, np.nan)
    segments = fixes["segment"].to_numpy() if "segment" in fixes else np.zeros(n)
    seconds, latitude, longitude, accuracy = np.array([seconds, fixes["latitude"], fixes["longitude"], accuracy], float)
    breaks = np.append(True, segments[1:] != segments[:-1])
    return VehicleFixes(seconds, latitude, longitude, accuracy, breaks, arguments.key_from(key, position))


def _run(function: Any, jobs: dict[Any, VehicleFixes], executor: Any) -> tuple[dict[Any, VehicleTrack], dict[Any, str]]:
    """The outcomes, and why each of the other tracks failed."""
    if len(jobs) == 1 and executor is None:
        return {name: function(job) for name, job in jobs.items()}, {}
    try:
        return run_jobs(function, jobs, executor, label="tracking", unit="track"), {}
    except BatchError as error:
        if not error.results:
            raise
        return error.results, {name: str(cause) or type(cause).__name__ for name, cause in error.errors.items()}


def _follow(job: VehicleFixes) -> VehicleTrack:
    """One track, fix by fix, with the numbers that a stream of it would get."""
    tracker, points = OnlineTracker(), []
    fixes = list(zip(*(column.tolist() for column in job[:4]), strict=True))
    vehicle = tracker._new(fixes[0], job.key)
    with Progress(len(fixes), "tracking", "fix") as progress:
        for fix in fixes:
            vehicle, point = tracker._advance(vehicle, fix)
            points.append(tuple(point.values()))
            progress.advance()
    return VehicleTrack(dict(zip((*COLUMNS, "segment"), zip(*points, strict=True), strict=True)), vehicle.levels)
