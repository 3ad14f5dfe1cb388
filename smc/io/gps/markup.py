"""The points of GPX, TCX and KML. Only the elements that a fix needs must make sense, so no other can spoil it."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from smc.errors import DataError
from smc.io.gps.points import Point
from smc.io.records import quote
from smc.io.table.text import check_rows

_DEEPEST = 100
_ROOT = re.compile(r"<((?:[\w.-]{1,40}:)?)(gpx|kml|TrainingCenterDatabase)[\s>/]")
_TCX_NAMES = {"Time": "time", "LatitudeDegrees": "latitude", "LongitudeDegrees": "longitude",
              "AltitudeMeters": "elevation"}  # fmt: skip
# What devices leave unescaped in names and descriptions: control characters, and & or < that start no markup.
_STRAY = re.compile(
    r"(?s)(<!\[CDATA\[.*?(?:]]>|\Z))|[\x01-\x08\x0b\x0c\x0e-\x1f]"
    r"|&(?!(?:amp|lt|gt|quot|apos|#(?:9|10|13|3[2-9]|[4-9]\d|\d{3,6})|#x0*(?i:[9ad]|[2-9a-f]\w|\w{3,5}));)|<(?=[\s\d=])"
)


def markup_points(text: str, notes: list[str]) -> tuple[Iterator[Point], str]:
    """The points, and the format's name."""
    # Entities can only be declared in a DOCTYPE, which none of these formats needs.
    if re.search(r"<!(?:ENTITY|DOCTYPE(?!\s+html))", text, re.IGNORECASE):
        raise DataError("It has a DOCTYPE or declares XML entities, which no GPS log uses. Remove that declaration.")
    start = _ROOT.search(text)
    if start is None:
        root = re.search(r"<([A-Za-z][\w:]*)", text)
        raise DataError(
            f"It is XML{f' ({quote(root[1])})' if root else ''}, but not GPX, TCX or KML. Export it as one."
        )
    name, point, read = _FORMATS[start[2]]
    check_rows(text.count(f"<{start[1]}{point}"))
    # Line ends stand in for what precedes the root, so that the parser's line numbers stay right.
    text = "\n" * text.count("\n", 0, start.start()) + text[start.start() :].rstrip("` \t\n")
    closing = f"</{start[1]}{point}>"
    if cut := f"</{start[1]}{start[2]}>" not in text and closing in text:
        text = text[: text.rfind(closing) + len(closing)]
        notes.append("The file is cut short, so it was read up to its last whole point.")
    try:
        return read(_parse(text, whole=not cut)), name
    except expat.ExpatError as error:
        raise DataError(f"It is not valid {name}: {error}. Mend it there, or export it again.") from None


def _parse(text: str, *, whole: bool) -> Element:
    """The root element, with tags that lack their prefixes: exporters often use one that they never declare."""
    parser, tree, root, depth = expat.ParserCreate(), TreeBuilder(), list[Element](), 0

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal depth
        element = tree.start(tag.rpartition(":")[2], attributes)
        root[:] = root or [element]
        if (depth := depth + 1) > _DEEPEST:
            raise DataError(f"Its elements are nested over {_DEEPEST} deep, as no GPS log's are. Export it again.")

    def end(tag: str) -> None:
        nonlocal depth
        depth -= 1
        tree.end(tag.rpartition(":")[2])

    parser.StartElementHandler, parser.EndElementHandler, parser.CharacterDataHandler = start, end, tree.data
    parser.Parse(_STRAY.sub(lambda found: found[1] or {"&": "&amp;", "<": "&lt;"}.get(found[0], ""), text), whole)
    return root[0] if root else Element("")


def _leaves(point: Element) -> dict[str, str]:
    """The values within a point, by their tags; the first of each. A bare `Value` takes the tag of what it is in."""
    values: dict[str, str] = {}
    for parent in point.iter():
        for child in parent:
            if not len(child) and child.text and child.text.strip():
                values.setdefault(parent.tag if child.tag == "Value" else child.tag, child.text.strip())
    return values


def _gpx(root: Element) -> Iterator[Point]:
    """The track points or, in a file with no track, the route points or the waypoints."""
    for segment, (track, points) in enumerate(_gpx_segments(root)):
        for point in points:
            values = _leaves(point)
            time = values.pop("time", "") or values.pop("seconds", "")
            place = {"latitude": point.get("lat"), "longitude": point.get("lon"), "elevation": values.pop("ele", "")}
            yield {**values, "time": time, **place, "track": track, "segment": segment}


def _gpx_segments(gpx: Element) -> Iterator[tuple[str, list[Element]]]:
    """Each run of points, with the name of its track or route."""
    for parent, run, point in (("trk", "trkseg", "trkpt"), ("rte", ".", "rtept")):
        if gpx.find(f"{parent}/{run}/{point}") is not None:
            for number, track in enumerate(gpx.findall(parent), 1):
                name = track.findtext("name") or str(number)
                yield from ((name, points) for segment in track.findall(run) if (points := segment.findall(point)))
            return
    yield "1", gpx.findall("wpt")


def _tcx(root: Element) -> Iterator[Point]:
    """Each activity is a track. Its laps do not break it."""
    for number, activity in enumerate([*root.iter("Activity"), *root.iter("Course")], 1):
        for point in activity.iter("Trackpoint"):
            values = {_TCX_NAMES.get(tag, tag): text for tag, text in _leaves(point).items()}
            yield {**values, "track": number, "segment": number}


def _kml(root: Element) -> Iterator[Point]:
    """The points of the `gx:Track`s or, in a file with none, of the placemarks. A plain line has no times."""
    marks = [(mark.findtext("name") or str(k), mark) for k, mark in enumerate(root.iter("Placemark"), 1)]
    tracks = [(name, track) for name, mark in marks for track in mark.iter("Track")]
    for segment, (name, track) in enumerate(tracks):
        times, places = ([element.text or "" for element in track.findall(tag)] for tag in ("when", "coord"))
        if len(times) != len(places):
            raise DataError(f"The track {quote(name)} has {len(times):,} times for {len(places):,} positions.")
        arrays = {array.get("name", ""): array.findall("value") for array in track.iter("SimpleArrayData")}
        for k, (time, place) in enumerate(zip(times, places, strict=True)):
            values = {key: array[k].text for key, array in arrays.items() if k < len(array)}
            yield {**values, "time": time, **_kml_place(place.split()), "track": name, "segment": segment}
    if not tracks:
        timed = [point for _, mark in marks if (point := _placemark(mark))]
        lines = (place for line in root.iter("coordinates") for place in (line.text or "").split())
        yield from timed or (_kml_place(place.split(",")) for place in lines)


def _placemark(mark: Element) -> Point | None:
    time, place = (
        mark.findtext("TimeStamp/when") or mark.findtext("TimeSpan/begin"),
        mark.findtext(".//Point/coordinates"),
    )
    if not time or not place:
        return None
    values = {data.get("name", ""): data.findtext("value") for data in mark.iter("Data")}
    values |= {data.get("name", ""): data.text for data in mark.iter("SimpleData")}
    return {"name": mark.findtext("name"), **values, "time": time, **_kml_place(place.split(","))}


def _kml_place(numbers: list[str]) -> dict[str, str]:
    return dict(zip(("longitude", "latitude", "elevation"), numbers, strict=False))


# By the root's tag: the format's name, the tag of a point, and its reader.
_FORMATS: dict[str, tuple[str, str, Callable[[Element], Iterator[Point]]]] = {
    "gpx": ("GPX", "trkpt", _gpx),
    "TrainingCenterDatabase": ("TCX", "Trackpoint", _tcx),
    "kml": ("KML", "Placemark", _kml),
}
