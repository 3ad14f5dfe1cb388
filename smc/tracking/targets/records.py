"""From a record of scans to a tracker's steps, and from their outcomes to results."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sized
from typing import Any, NamedTuple

import numpy as np

from smc.data import Data
from smc.errors import DataError, at_step
from smc.progress import Progress
from smc.timeline import HEADER, clock, read_rows
from smc.tracking.targets.core import Taken, TrackerCore
from smc.tracking.targets.results import Targets, Tracks
from smc.tracking.targets.scene import Sight


class Arrival(NamedTuple):
    """The arguments of `TrackerCore.advance`."""

    scan: np.ndarray | None
    time: float | np.datetime64
    u: np.ndarray | None = None
    sensor: Hashable = None
    sight: Sight | None = None
    doubts: np.ndarray | None = None


def read_scans(core: TrackerCore, scans: Any, times: Any, u: Any, sensors: Any) -> list[Arrival]:
    """Check a whole record, as the scans that follow the tracker's own."""
    if isinstance(scans, Data):
        given = zip((times, u, sensors), (scans.times, scans.u, scans.sensors), strict=True)
        scans, (times, u, sensors) = scans.y, (own if one is None else one for one, own in given)
    if isinstance(scans, str | Mapping) or not isinstance(scans, Iterable) or hasattr(scans, "columns"):
        raise DataError(f"scans must be a list with an array of returns, (m, p), for each scan; got {scans!r:.80}.")
    scans = list(scans)
    for name, part in (("times", times), ("u", u), ("sensors", sensors)):
        if isinstance(part, Sized) and not isinstance(part, str) and len(part) != len(scans):
            raise DataError(f"There are {len(scans)} scans but {name} has {len(part)} entries; give one for each.")
    rows, record = read_rows(np.full(len(scans), np.nan), times, u, sensors, after=core.position), []
    for k, (scan, time) in enumerate(zip(scans, rows.times if rows.dated else rows.times.tolist(), strict=True)):
        situation = rows.situation(k)
        try:
            returns = None if scan is None else core.scene.sight(situation.sensor).read(scan)
        except DataError as error:
            raise at_step(error, core.position.index + 1 + k) from None
        shape = situation.u_shape
        inputs = None if shape is None else rows.table[k, HEADER : situation.y_start].reshape(shape)
        record.append(Arrival(returns, time, inputs, situation.sensor))
    return record


def shown(outcome: Taken) -> Targets:
    done, (_, stamp, dated) = outcome.done, outcome.after.position
    scan = None if outcome.row.situation.y_shape is None else outcome.look.returns
    return Targets(done.ids, done.targets, done.shares, clock.shown(stamp, dated), scan)


def gathered(core: TrackerCore, outcomes: Iterable[Taken], progress: Progress) -> Tracks:
    each, places = [], []
    for outcome in outcomes:
        each.append(shown(outcome))
        places.append(core.first_means(outcome))
        progress.advance()
    return Tracks(each, core.names, core.state().log_likelihood, places)
