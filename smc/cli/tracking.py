"""`smc track`."""

from __future__ import annotations

import contextlib
from pathlib import Path
from typing import Any

import smc
from smc.cli import console
from smc.cli.flags import StreamFlags
from smc.cli.output import Destination
from smc.cli.records import as_file, is_dataset
from smc.cli.streaming import answer_stream, is_live
from smc.errors import ArgumentError
from smc.io.atomic import atomic_write
from smc.io.options import ReadOptions
from smc.io.read import Fixes, read_fixes
from smc.io.records import FileError, NoPositionError
from smc.io.write import track_format, write_csv
from smc.online.steppers import TrackStepper


def run_tracker(file: str, options: ReadOptions, seed: int | None, online: bool, scheduler: str | None,
                checkpoint: str | None, destination: Destination, totals: str | None = None,
                stops: str | None = None) -> None:  # fmt: skip
    format = "csv" if destination.path is None else track_format(destination.path)
    destination.check(file, also=checkpoint, more=(totals, stops))
    for name, path in {"--totals": totals, "--stops": stops}.items():
        if path is not None and Path(path).suffix.lower() not in (".csv", ".txt", ""):
            raise ArgumentError(f"{name} writes CSV. End the name with .csv.")
    needs_all = {"--totals": totals, "--stops": stops, "--plot": destination.plot, "--scheduler": scheduler}
    needs_all |= {f"a .{format} file": None if format == "csv" else format}
    flags = StreamFlags(checkpoint)
    if is_live(file, flags, next((name for name, asked in needs_all.items() if asked), None)):
        answer_stream(TrackStepper(options, seed), flags, destination)
        return
    fixes = _read(file, options)
    with _cluster(scheduler) as executor:
        track = smc.track(fixes, online=online or file == "-", seed=seed, executor=executor, warn=False)
    console.notes(note for note in track.notes if note not in fixes.notes)
    with contextlib.ExitStack() as files:  # all of them appear, or none
        if totals is not None:
            write_csv(track.totals.reset_index(drop="group" not in track), files.enter_context(atomic_write(totals)))
        if stops is not None:
            write_csv(track.stops, files.enter_context(atomic_write(stops)))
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
