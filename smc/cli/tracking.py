"""`smc track`."""

from __future__ import annotations

import contextlib
from typing import Any

import smc
from smc.cli import console
from smc.cli.flags import StreamFlags
from smc.cli.output import Destination
from smc.cli.records import as_file, is_dataset
from smc.cli.streaming import answer_stream, is_live
from smc.errors import ArgumentError
from smc.io.options import ReadOptions
from smc.io.read import Fixes, read_fixes
from smc.io.records import FileError, NoPositionError
from smc.io.write import track_format
from smc.online.steppers import TrackStepper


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
    try:
        with as_file(str(smc.datasets.path(name)) if is_dataset(name) else name) as path:
            fixes = read_fixes(path, options, warn=False)
    except FileError as error:
        if is_dataset(name) and isinstance(error.cause, NoPositionError):
            raise ArgumentError(f"The data set {name} holds no GPS fixes. `smc list` says what each holds.") from None
        raise
    console.notes(fixes.notes)
    return fixes


def _cluster(address: str | None) -> contextlib.AbstractContextManager[Any]:
    if address is None:
        return contextlib.nullcontext()
    from smc.batch import connect

    return connect(address)
