"""The points of a GPX file, as a table. Only the elements that a fix needs are looked at, so no other can spoil it."""

from __future__ import annotations

import re
from collections.abc import Iterator
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from smc.errors import DataError
from smc.io.records import Problem, quote
from smc.io.table.sheet import Cells, Sheet
from smc.io.table.text import check_rows

_COLUMNS = ("time", "latitude", "longitude", "elevation", "accuracy", "track", "segment", "group")
_EXTENSIONS = {"accuracy": "accuracy", "hacc": "accuracy", "seconds": "seconds", "group": "group"}
_ROOT = re.compile(r"<((?:[\w.-]{1,40}:)?)gpx[\s>/]")
# What devices leave unescaped in names and descriptions: control characters, and & or < that start no markup.
_STRAY = re.compile(
    r"(?s)(<!\[CDATA\[.*?(?:]]>|\Z))|[\x01-\x08\x0b\x0c\x0e-\x1f]"
    r"|&(?!(?:amp|lt|gt|quot|apos|#(?:9|10|13|3[2-9]|[4-9]\d|\d{3,6})|#x0*(?i:[9ad]|[2-9a-f]\w|\w{3,5}));)|<(?=[\s\d=])"
)


def gpx_sheet(text: str, notes: list[str]) -> tuple[Sheet, list[Problem]]:
    """A row for each track point or, in a file with no track, for each route point or waypoint; and those left out."""
    rows: list[tuple[int, Cells]] = []
    problems: list[Problem] = []
    for segment, (track, points) in enumerate(_segments(_parse(text, notes))):
        for point in points:
            number = len(rows) + len(problems) + 1
            if point.findtext("fix", "").strip().lower() == "none":
                problems.append(Problem(number, "the receiver had no fix", "no position"))
                continue
            more = _extensions(point)
            time = point.findtext("time", "").strip() or more.get("seconds", "")
            place = point.get("lat", ""), point.get("lon", ""), point.findtext("ele", "")
            rows.append((number, (time, *place, more.get("accuracy", ""), track, str(segment), more.get("group", ""))))
    if not rows:
        raise DataError("The receiver had no fix at any of its points." if problems else "The GPX file has no points.")
    if not any(cells[0] for _, cells in rows):
        raise DataError(
            f"None of its {len(rows):,} points has a time, as in a planned route. Export the recording with its times."
        )
    width = len(_COLUMNS) if any(cells[-1] for _, cells in rows) else -1
    return Sheet(_COLUMNS[:width], [(number, cells[:width]) for number, cells in rows], place="point"), problems


def _parse(text: str, notes: list[str]) -> Element:
    """The root element. Tags are as they are written, without the root's own prefix."""
    # Entities can only be declared in a DOCTYPE, which GPX never needs.
    if re.search(r"<!(?:ENTITY|DOCTYPE(?!\s+html))", text, re.IGNORECASE):
        raise DataError("It has a DOCTYPE or declares XML entities, which GPX does not use. Remove that declaration.")
    start = _ROOT.search(text)
    if start is None:
        root = re.search(r"<([A-Za-z][\w:]*)", text)
        raise DataError(f"It is XML{f' ({quote(root[1])})' if root else ''}, but not GPX. Export it as GPX or CSV.")
    prefix = start[1]
    check_rows(text.count(f"<{prefix}trkpt"))
    # Line ends stand in for what precedes the root, so that the parser's line numbers stay right.
    text = "\n" * text.count("\n", 0, start.start()) + text[start.start() :].rstrip("` \t\n")
    if f"</{prefix}gpx>" not in text and (end := text.rfind(f"</{prefix}trkpt>")) >= 0:
        text = text[:end] + "".join(f"</{prefix}{tag}>" for tag in ("trkpt", "trkseg", "trk", "gpx"))
        notes.append("The file is cut short, so it was read up to its last whole point.")
    # Namespaces are not resolved, since exporters often use a prefix that they never declare.
    parser, tree = expat.ParserCreate(), TreeBuilder()
    parser.StartElementHandler = lambda tag, attributes: tree.start(tag.removeprefix(prefix), attributes)
    parser.EndElementHandler = lambda tag: tree.end(tag.removeprefix(prefix))
    parser.CharacterDataHandler = tree.data
    try:
        parser.Parse(_STRAY.sub(lambda found: found[1] or {"&": "&amp;", "<": "&lt;"}.get(found[0], ""), text), True)
    except expat.ExpatError as error:
        raise DataError(f"It is not valid GPX: {error}. Mend it there, or export it again.") from None
    return tree.close()


def _segments(gpx: Element) -> Iterator[tuple[str, list[Element]]]:
    """Each run of points, with the name of its track or route."""
    for parent, run, point in (("trk", "trkseg", "trkpt"), ("rte", ".", "rtept")):
        if gpx.find(f"{parent}/{run}/{point}") is not None:
            for number, track in enumerate(gpx.findall(parent), 1):
                name = track.findtext("name") or str(number)
                yield from ((name, points) for segment in track.findall(run) if (points := segment.findall(point)))
            return
    yield "1", gpx.findall("wpt")


def _extensions(point: Element) -> dict[str, str]:
    elements = (element for extension in point.findall("extensions") for element in extension.iter())
    named = ((_EXTENSIONS.get(element.tag.rpartition(":")[2].lower()), element.text) for element in elements)
    return {name: text for name, text in named if name and text}
