"""From detections to a table of tracks, and a picture of them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from smc.tracking.associate.boxes import BoxLinker, as_boxes
from smc.tracking.associate.detections import Detections
from smc.tracking.associate.points import PointLinker
from smc.tracking.gps.chart import Anchor
from smc.tracking.targets.results import Targets, Tracks, placed

_SCANS_A_REPORT = 6


class Association(NamedTuple):
    table: pd.DataFrame
    tracks: Tracks  # of positions alone, for the picture and the summary
    learnt: str


def link(detections: Detections, *, online: bool, rate: float, key: int) -> Association:
    """`rate` is the frames in a second, for boxes."""
    return _boxes(detections, online, rate, key) if detections.kind == "boxes" else _points(detections, online, key)


def _trimmed(found: Sequence[Targets]) -> list[Targets]:
    """Each target from its first detection to its last."""
    first, last = dict[int, int](), dict[int, int]()
    for k, now in enumerate(found):
        for number in now.origins.tolist():
            first.setdefault(number, k)
            last[number] = k
    return [
        now[np.array([first.get(n, k + 1) <= k <= last[n] for n in now.ids.tolist()], bool)]
        for k, now in enumerate(found)
    ]


def _drawn(found: Sequence[Targets], times: np.ndarray, names: tuple[str, ...], returns: Sequence[np.ndarray],
           place: Callable[[np.ndarray], np.ndarray]) -> Tracks:  # fmt: skip
    return Tracks(
        [placed(now, place(now.mean), time) for now, time in zip(found, times, strict=True)], names, 0.0, returns
    )


def _numbers(found: Sequence[Targets]) -> np.ndarray:
    return np.concatenate([now.ids for now in found])


def _boxes(detections: Detections, online: bool, rate: float, key: int) -> Association:
    linker = BoxLinker(detections, rate, key)
    found = linker.online() if online else _trimmed(linker.with_hindsight())
    for now in found:  # MOTChallenge counts from 1
        now.ids = now.ids + 1
    boxes = as_boxes(np.vstack([now.mean for now in found])).round(2)
    frames = detections.times.astype(np.int64).repeat([len(now) for now in found])
    columns = {"frame": frames, "id": _numbers(found), **dict(zip(detections.names, boxes.T, strict=False))}
    existence = np.concatenate([now.existence for now in found]).round(3)
    table = pd.DataFrame(columns | {"score": existence, "x": -1, "y": -1, "z": -1})
    centres = detections.split(detections.values[:, :2] + detections.values[:, 2:4] / 2)
    tracks = _drawn(found, detections.times, ("column", "row"), centres, lambda states: states[:, :2])
    return Association(table.sort_values(["frame", "id"]), tracks, linker.describe())


def _points(detections: Detections, online: bool, key: int) -> Association:
    positions, names, size = detections.values, detections.names, detections.values.shape[1]
    if is_geographic := detections.kind == "degrees":
        anchor = Anchor(*(np.full(len(positions), value) for value in (*positions[0, ::-1], 0.0)))
        plane = anchor.reach(positions[:, 1], positions[:, 0])[0]
        positions = np.column_stack([plane.real, plane.imag])
    linker = PointLinker(detections, positions, key, online=online)
    if detections.is_staggered:  # a scan for each report would be slow
        detections = detections.gathered(linker.report_interval(online=online) / _SCANS_A_REPORT)
        linker = PointLinker(detections, positions, key, online=online)
    found = linker.online() if online else linker.with_hindsight()

    def place(states: np.ndarray) -> np.ndarray:
        return linker.origin + linker.unit * states[:, :size]  # type: ignore[no-any-return]

    # Where targets report by their own clocks, each has rows for its own reports and not for all the others'.
    listed = [now[np.isin(now.ids, now.origins)] for now in found] if linker.is_staggered else found
    states, counts = np.vstack([now.mean for now in listed]), [len(now) for now in listed]
    places, velocities = place(states), states[:, size:] * (linker.unit / linker.time_unit)
    times, rows = detections.times.repeat(counts), _detected(listed, detections)
    if linker.is_staggered:
        later, times = detections.stamps[rows] - times, detections.stamps[rows]
        places += velocities * (later / np.timedelta64(1, "s") if times.dtype.kind == "M" else later)[:, None]
    if is_geographic and len(places):
        there = Anchor(*(np.full(len(places), part[0]) for part in anchor)).moved(places[:, 0] + 1j * places[:, 1])
        places = np.column_stack([there.longitude, there.latitude])
    columns = [("time", times), ("id", _numbers(listed)), *zip(names, places.T, strict=True)]
    columns += zip([f"v{name}" for name in (("x", "y") if is_geographic else names)], velocities.T, strict=True)
    columns.append(("existence", np.concatenate([now.existence for now in listed])))
    detected = np.where(rows[:, None] >= 0, detections.values[rows], np.nan)
    columns += zip([f"detected_{name}" for name in names], detected.T, strict=True)
    table = pd.concat([pd.Series(values, name=name) for name, values in columns], axis=1)
    table = table.iloc[times.argsort(kind="stable")]
    axes = ("metres east", "metres north") if is_geographic else ("x", "y", "z")[:size] if size > 1 else names
    tracks = _drawn(listed, detections.times, axes, detections.split(positions), place)
    return Association(table, tracks, linker.describe())


def _detected(found: Sequence[Targets], detections: Detections) -> np.ndarray:
    """For each target at each scan, the row of the detection that it made, or -1."""
    each = []
    for now, start in zip(found, detections.starts, strict=False):
        each.append(own := np.full(len(now), -1))
        targets, returns = np.nonzero(now.ids[:, None] == now.origins)
        own[targets] = start + returns
    return np.concatenate(each)
