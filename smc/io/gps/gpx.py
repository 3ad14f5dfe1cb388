"""The points of a GPX file, as a table."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

import gpxpy
import gpxpy.gpx

from smc.errors import DataError
from smc.io.records import quote
from smc.io.table.sheet import Cells, Sheet
from smc.io.table.text import check_rows

_COLUMNS = ("time", "latitude", "longitude", "elevation", "accuracy", "track", "segment", "group")
_EXTENSIONS = {"accuracy": "accuracy", "hacc": "accuracy", "seconds": "seconds", "group": "group"}


def gpx_sheet(text: str, notes: list[str]) -> Sheet:
    """A row for each track point or, in a file with no track, for each route point or waypoint."""
    rows: list[tuple[int, Cells]] = []
    for segment, (track, points) in enumerate(_segments(_parse(text, notes))):
        for point in points:
            more = _extensions(point) if point.extensions else {}
            time = point.time.isoformat() if point.time else more.get("seconds", "")
            place = str(point.latitude), str(point.longitude), str(point.elevation)
            cells = time, *place, more.get("accuracy", ""), track, str(segment), more.get("group", "")
            rows.append((len(rows) + 1, cells))
    if not rows:
        raise DataError("The GPX file has no points.")
    if not any(cells[0] for _, cells in rows):
        raise DataError(
            f"None of its {len(rows):,} points has a time, as in a planned route. Export the recording with its times."
        )
    if any(cells[-1] for _, cells in rows):
        return Sheet(_COLUMNS, rows, place="point")
    return Sheet(_COLUMNS[:-1], [(line, cells[:-1]) for line, cells in rows], place="point")


def _parse(text: str, notes: list[str]) -> gpxpy.gpx.GPX:
    # Entities can only be declared in a DOCTYPE, which GPX never needs.
    if re.search(r"<!(?:ENTITY|DOCTYPE(?!\s+html))", text, re.IGNORECASE):
        raise DataError("It has a DOCTYPE or declares XML entities, which GPX does not use. Remove that declaration.")
    start = re.search(r"<gpx[\s>/]", text)
    if start is None:
        root = re.search(r"<([A-Za-z][\w:]*)", text)
        raise DataError(f"It is XML{f' ({quote(root[1])})' if root else ''}, but not GPX. Export it as GPX or CSV.")
    if re.search(r"\sxmlns[^=<]{200}", text):  # gpxpy takes quadratic time over these
        raise DataError("It is not valid GPX: a namespace declaration has no value. Export it again.")
    check_rows(text.count("<trkpt"))
    # Line ends stand in for what precedes the root, so that the parser's line numbers stay right.
    text = "\n" * text.count("\n", 0, start.start()) + text[start.start() :]
    if (end := text.rfind("</gpx>")) >= 0 and not text[end + 6 :].strip("` \t\n"):
        text = text[: end + 6]
    elif end < 0 and (end := text.rfind("</trkpt>")) >= 0:
        text = text[:end] + "</trkpt></trkseg></trk></gpx>"
        notes.append("The file is cut short, so it was read up to its last whole point.")
    # One blank number, or a name with a bare ampersand, must not cost the whole file.
    text = re.sub(r"""(\sl(?:at|on)=)(["'])\s?\2""", r'\1"nan"', re.sub(r"<ele>[^<\d]{1,20}</ele>", "", text))
    text = text if "<![CDATA[" in text else re.sub(r"&(?!#?\w{1,10};)", "&amp;", text)
    try:
        return gpxpy.parse(text)
    except (gpxpy.gpx.GPXException, ValueError, RecursionError) as error:
        raise DataError(f"It is not valid GPX: {str(error)[:200]}. Mend it there, or export it again.") from None


def _segments(gpx: gpxpy.gpx.GPX) -> Iterator[tuple[str, list[Any]]]:
    if gpx.get_track_points_no():
        for number, track in enumerate(gpx.tracks, 1):
            yield from ((track.name or str(number), segment.points) for segment in track.segments if segment.points)
    elif any(route.points for route in gpx.routes):
        yield from ((route.name or str(number), route.points) for number, route in enumerate(gpx.routes, 1))
    else:
        yield "1", gpx.waypoints


def _extensions(point: Any) -> dict[str, str]:
    elements = (element for extension in point.extensions for element in extension.iter())
    named = ((_EXTENSIONS.get(str(element.tag).rpartition("}")[2].lower()), element.text) for element in elements)
    return {name: text for name, text in named if name and text}
