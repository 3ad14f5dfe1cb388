"""The points of a format that says what each value is, as a table."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

from smc.errors import DataError, counted
from smc.io.table.nested import records_sheet
from smc.io.table.sheet import Sheet
from smc.io.table.text import check_rows

Point = Mapping[str, object]  # `time`, `latitude` and `longitude`; maybe `elevation`, `track`, `segment`, and others


def points_sheet(points: Iterable[Point], what: str, *, typed: bool = False) -> Sheet:
    """`what` is the format's name. With `typed`, a value that is a `str` is text, and never a number."""
    records: list[tuple[int, Point]] = []
    for number, point in enumerate(points, 1):
        check_rows(number)
        records.append((number, {"time": None, "latitude": None, "longitude": None, **point}))
    if not records:
        raise DataError(f"The {what} file has no points. Export the recording again, as GPX or CSV.")
    if all(point["time"] in (None, "") for _, point in records):
        raise DataError(
            f"None of its {counted(len(records), 'point')} has a time, as in a planned route. Export it with its times."
        )
    sheet = records_sheet(records, "point")
    sheet.texts = sheet.texts if typed else ()
    return sheet
