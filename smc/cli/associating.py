"""`smc associate`."""

from __future__ import annotations

import math

from smc import arguments
from smc.cli import console
from smc.cli.output import Destination
from smc.cli.records import as_file
from smc.errors import ArgumentError
from smc.io.options import ReadOptions
from smc.io.write import csv_line
from smc.tracking.associate.detections import read_detections
from smc.tracking.associate.linking import link

_USUAL_RATE = 25.0


def run_association(file: str, options: ReadOptions, online: bool, rate: float | None, seed: int,
                    destination: Destination) -> None:  # fmt: skip
    if rate is not None and not 0 < rate < math.inf:
        raise ArgumentError(f"--rate must be a positive number of frames a second; got {rate}.")
    destination.require_csv()
    destination.check(file)
    with as_file(file) as path:
        detections = read_detections(path, options)
    console.notes(detections.notes)
    is_video = detections.kind == "boxes"
    if is_video and rate is None:
        console.notes([f"Took the video to have {_USUAL_RATE:g} frames a second. If it has not, give --rate."])
    elif rate is not None and not is_video:
        console.notes(["--rate is for boxes, and was not used: how fast positions move is learnt from them."])
    table, tracks, learnt = link(detections, online=online, rate=rate or _USUAL_RATE, key=arguments.key_from(seed))
    if is_video:  # MOTChallenge's files have no header
        destination.deliver(lambda out: out.writelines(map(csv_line, table.itertuples(index=False))), tracks.plot)
    else:
        destination.deliver_table(table, tracks.plot)
    console.say(f"{tracks.summary()}.\n{learnt}")
