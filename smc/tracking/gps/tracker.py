"""`smc.track`: from a file or a table of fixes to a `Track`."""

from __future__ import annotations

import dataclasses
import functools
import os
import warnings
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from smc import arguments, datasets
from smc.batch import BatchError, run_jobs
from smc.batch.executors import Executor
from smc.errors import ArgumentError, DataWarning, suggestion
from smc.io.gps.journeys import seconds_of
from smc.io.options import ReadOptions
from smc.io.read import Fixes, read_fixes
from smc.progress import Progress
from smc.tracking.gps.filtering import COLUMNS
from smc.tracking.gps.itinerary import Itinerary, itinerary
from smc.tracking.gps.legs import SPARSE
from smc.tracking.gps.offline import FittedLevels, VehicleFixes, VehicleTrack, alike, fit_tracks, smooth_track
from smc.tracking.gps.online import OnlineTracker
from smc.tracking.gps.result import Track

_Job = TypeVar("_Job")
_Outcome = TypeVar("_Outcome")


def track(source: Any, *, group: str | None = None, online: bool = False, seed: Any = None, executor: Any = None,
          warn: bool = True, **options: Any) -> Track:  # fmt: skip
    """A clean track from GPS fixes, with no model to write and nothing to tune.

    `source` is the path of a GPS log or a table, a DataFrame, a `Data`, or a data set's name. `group`
    names the column that tells vehicles apart, and `options` are the other fields of `smc.io.options.ReadOptions`.
    Each vehicle gets a switching model, fitted to its fixes and those of others like it, and run by the
    Rao-Blackwellised smoother; with `online`, by `OnlineTracker`, which uses no later fix. `executor` is as for
    `run_many`. With `warn`, each of the result's notes is also a `DataWarning`.
    """
    key, fixes = arguments.key_from(seed), _read(source, options | {"group": group})
    frame = fixes.frame.reset_index(drop=True)
    codes, names = (
        pd.factorize(frame["group"], use_na_sentinel=False) if "group" in frame else (np.zeros(len(frame), int), [None])
    )
    places = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    rows = dict(zip(pd.Index(names, dtype=object).tolist(), places, strict=True))
    jobs = {name: _job(frame.iloc[rows[name]], key, k)._replace(alone=len(rows) == 1) for k, name in enumerate(rows)}
    outcomes, failures = _run(_follow, jobs, executor) if online else _smooth(jobs, executor)
    notes = fixes.notes + _cautions(jobs, outcomes)
    notes += [f"Left out the track {name!r}: {cause}" for name, cause in failures.items()]
    for note in notes if warn else ():
        warnings.warn(note, DataWarning, stacklevel=2)
    elevation = frame["elevation"].to_numpy(float) if "elevation" in frame else np.full(len(frame), np.nan)
    itineraries: dict[Hashable, Itinerary] = {}
    for name, (columns, levels) in outcomes.items():
        itineraries[name] = itinerary(jobs[name].seconds, columns, elevation[rows[name]], levels.noise)
        if not online:  # an online row owes nothing to later fixes
            columns["mode"] = itineraries[name].modes
    table = _table(frame, {name: rows[name] for name in outcomes}, outcomes, fixes.others)
    return Track(table, {name: one.levels for name, one in outcomes.items()}, notes, failures, online, itineraries)


def _table(frame: pd.DataFrame, rows: dict[Hashable, np.ndarray], outcomes: dict[Hashable, VehicleTrack],
           others: pd.DataFrame | None) -> pd.DataFrame:  # fmt: skip
    """The estimates beside the fixes, then the input's other columns. One whose name is taken gets "raw_" before it."""
    columns = {name: np.concatenate([one.columns[name] for one in outcomes.values()]) for name in (*COLUMNS, "segment")}
    found = pd.DataFrame(columns, index=np.concatenate(list(rows.values())))
    given = frame.rename(columns={"latitude": "raw_latitude", "longitude": "raw_longitude"})
    table = given.drop(columns="segment", errors="ignore").join(found, how="inner").sort_index()
    table = table[[*(name for name in OnlineTracker.columns if name in table), *{"accuracy"} & set(table)]]
    if others is not None:
        taken, names = {*OnlineTracker.columns, "accuracy"}, []
        for name in others.columns:
            while name.lower() in taken:
                name = f"raw_{name}"
            taken.add(name.lower())
            names.append(name)
        table = table.join(others.set_axis(names, axis=1).reset_index(drop=True))
    return table.reset_index(drop=True)


def _cautions(jobs: dict[Hashable, VehicleFixes], outcomes: dict[Hashable, VehicleTrack]) -> list[str]:
    """Notes on what the fixes cannot show."""
    intervals = [np.median(np.diff(job.seconds)) for job in jobs.values() if len(job.seconds) > 2]
    if sparse := [interval for interval in intervals if interval >= SPARSE]:
        return [
            f"Fixes come about {np.median(sparse) / 60:,.0f} minutes apart, so a short trip cannot be told from a wild "
            "fix. They are left where they were measured, unless it would take an impossible speed to get there."
        ]
    return []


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
    seconds = seconds_of(fixes["time"])
    accuracy = fixes["accuracy"] if "accuracy" in fixes else np.full(n, np.nan)
    segments = fixes["segment"].to_numpy() if "segment" in fixes else np.zeros(n)
    seconds, latitude, longitude, accuracy = np.array([seconds, fixes["latitude"], fixes["longitude"], accuracy], float)
    breaks = np.append(True, segments[1:] != segments[:-1])
    return VehicleFixes(seconds, latitude, longitude, accuracy, breaks, arguments.key_from(key, position))


def _smooth(jobs: dict[Hashable, VehicleFixes],
            executor: Executor) -> tuple[dict[Hashable, VehicleTrack], dict[Hashable, str]]:  # fmt: skip
    """Fit each set of like tracks, then smooth each track. A lone track has the cores to itself."""
    names, fleet = list(jobs), list(jobs.values())
    sets = {names[members[0]]: members for members in alike(fleet)}
    pools = {leader: [fleet[k] for k in members] for leader, members in sets.items()}
    threads = arguments.cores() if len(jobs) == 1 and executor is None else 1
    shared = _run(functools.partial(fit_tracks, threads=threads), pools, executor, "fitting", "fit")[0]
    fits = {names[k]: shared.get(leader) for leader, members in sets.items() for k in members}
    return _run(functools.partial(_smooth_one, threads), {name: (jobs[name], fits[name]) for name in jobs}, executor)


def _smooth_one(threads: int, job: tuple[VehicleFixes, FittedLevels | None]) -> VehicleTrack:
    """Where a shared fit has failed, each track tries alone, so that only the one to blame is lost."""
    fixes, fit = job
    return smooth_track(fixes, fit or fit_tracks([fixes]), threads)


def _run(function: Callable[[_Job], _Outcome], jobs: dict[Hashable, _Job], executor: Executor, label: str = "tracking",
         unit: str = "track") -> tuple[dict[Hashable, _Outcome], dict[Hashable, str]]:  # fmt: skip
    """The outcomes, and why each of the other jobs failed."""
    if len(jobs) == 1 and executor is None:
        return {name: function(job) for name, job in jobs.items()}, {}
    try:
        return run_jobs(function, jobs, executor, label=label, unit=unit), {}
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
    columns = map(np.array, zip(*points, strict=True))
    return VehicleTrack(dict(zip((*COLUMNS, "segment"), columns, strict=True)), vehicle.levels)
