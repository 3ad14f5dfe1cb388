"""The points of a FIT file, as sports watches and cycle computers write."""

from __future__ import annotations

import io
from collections.abc import Iterator

import fitdecode

from smc.errors import DataError
from smc.io.gps.points import Point
from smc.io.records import quote
from smc.io.table.headers import DEGREES

_NAMES = {"timestamp": "time", "position_lat": "latitude", "position_long": "longitude", "altitude": "elevation",
          "gps_accuracy": "accuracy"}  # fmt: skip


def fit_points(raw: bytes, notes: list[str]) -> Iterator[Point]:
    """One for each `record` message, with the fields that the format names. A file cut short gives those before."""
    count = 0
    try:
        lenient = fitdecode.ErrorHandling.IGNORE  # of the fields of apps, which are often misdeclared
        with fitdecode.FitReader(io.BytesIO(raw), check_crc=fitdecode.CrcCheck.RAISE, error_handling=lenient) as reader:
            for frame in reader:
                if isinstance(frame, fitdecode.FitDataMessage) and frame.name == "record":
                    count += 1
                    yield _point(frame)
    except Exception as error:  # fitdecode lets through whatever damaged bytes give rise to
        if not count or not isinstance(error, fitdecode.FitEOFError):
            raise DataError(f"The FIT file is damaged ({quote(str(error))}). Export it again.") from None
        notes.append("The file is cut short, so it was read up to its last whole point.")


def _point(message: fitdecode.FitDataMessage) -> Point:
    point = {}
    for field in message.fields:
        name = str(field.name).removeprefix("enhanced_")
        if field.value is not None and not name.startswith("unknown"):
            point[_NAMES.get(name, name)] = (
                field.value * DEGREES["semicircles"] if field.units == "semicircles" else field.value
            )
    return point
