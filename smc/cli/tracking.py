"""`smc track`."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Iterator
from typing import Any

import smc
from smc.cli import console, tables
from smc.cli.flags import StreamFlags
from smc.cli.output import Destination
from smc.cli.records import as_file, is_dataset
from smc.cli.streaming import answer_stream, is_live
from smc.errors import ArgumentError
from smc.io.gps.fixes import HELD_STEP, Repeats
from smc.io.options import ReadOptions
from smc.io.read import Fixes, read_fixes
from smc.io.stream import Fix, Problem, stream_fixes
from smc.io.write import track_format
from smc.online.steppers import Answer


def run_tracker(file: str, options: ReadOptions, seed: int | None, online: bool, scheduler: str | None,
                checkpoint: str | None, destination: Destination) -> None:  # fmt: skip
    format = "csv" if destination.path is None else track_format(destination.path)
    destination.check(file, also=checkpoint)
    needs_all = {"--plot": destination.plot, "--scheduler": scheduler, f"a .{format} file": format != "csv"}
    flags = StreamFlags(checkpoint)
    if is_live(file, flags, next((name for name, asked in needs_all.items() if asked), None)):
        answer_stream(TrackStepper(options, seed), flags, destination)
        return
    fixes = _read(file, options)
    with _cluster(scheduler) as executor:
        track = smc.track(fixes, online=online or file == "-", seed=seed, executor=executor, warn=False)
    console.notes(note for note in track.notes if note not in fixes.notes)
    destination.deliver(lambda target: track.save(target, format), track.plot)
    console.say(track.summary())


def _read(name: str, options: ReadOptions) -> Fixes:
    if is_dataset(name) and name != "harbor":
        raise ArgumentError(f"The data set {name} holds no GPS fixes. Try harbor, or a file of your own.")
    with as_file(str(smc.datasets.path(name)) if is_dataset(name) else name) as path:
        fixes = read_fixes(path, options, warn=False)
    console.notes(fixes.notes)
    return fixes


def _cluster(address: str | None) -> contextlib.AbstractContextManager[Any]:
    if address is None:
        return contextlib.nullcontext()
    from smc.batch import connect

    return connect(address)


class TrackStepper:
    """Answers each fix with the online tracker."""

    def __init__(self, options: ReadOptions, seed: int | None) -> None:
        self.options, self._tracker = options, smc.tracking.OnlineTracker(seed=seed)
        self._repeats = Repeats(HELD_STEP)
        self._restored_repeats: dict[Any, Any] = {}
        self._left_out: list[str] | None = None  # the group's column, if the first fix has none

    def parse(self, lines: Iterable[str]) -> Iterator[Fix | Problem]:
        return stream_fixes(lines, self.options, _repeats=self._repeats)

    def primed(self) -> None:
        self._repeats.last.update(self._restored_repeats)

    def answer(self, fix: Fix, line: int) -> list[Answer]:
        point = self._tracker.step(
            fix.time, fix.latitude, fix.longitude, accuracy=fix.accuracy, elevation=fix.elevation, group=fix.group
        )
        if self._left_out is None:
            self._left_out = ["group"] * (fix.group is None)
        point["time"] = tables.plain_time(point["time"])
        return [[(name, value) for name, value in point.items() if name not in self._left_out]]

    def finish(self) -> list[Answer]:
        return []

    def save(self, path: str, extras: dict[str, Any]) -> None:
        self._tracker.save(path, extras | {"left_out": self._left_out, "repeats": list(self._repeats.last.items())})

    def restore(self, path: str) -> dict[str, Any]:
        extras: dict[str, Any] = self._tracker.restore(path) or {}
        self._left_out, self._restored_repeats = extras.get("left_out"), dict(extras.get("repeats", ()))
        return extras

    def summary(self) -> list[str]:
        return [f"Tracked {self._tracker.n_fixes:,} fix{'es' * (self._tracker.n_fixes != 1)}"]
