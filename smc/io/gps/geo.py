"""Tracks as GPX 1.1 and as GeoJSON (RFC 7946). Their `time` column holds ISO 8601 text, or seconds."""

from __future__ import annotations

import itertools
import json
import math
import re
from collections.abc import Iterator
from typing import IO, Any
from xml.sax.saxutils import escape

import numpy as np
import pandas as pd

from smc.errors import DataError

_GPX_HEAD = (
    '<?xml version="1.0" encoding="UTF-8"?>\n<gpx version="1.1" creator="smctrack" '
    'xmlns="http://www.topografix.com/GPX/1/1" xmlns:smc="urn:smctrack:gpx:1">\n'
)
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_Point = dict[str, Any]


def write_gpx(frame: pd.DataFrame, file: IO[str]) -> None:
    """A track for each group. Columns that GPX has no element for become extensions of each point."""
    tags = {str(name): "smc:" + re.sub(r"[^A-Za-z0-9_]|^(?=\d|$)", "_", str(name)) for name in frame.columns}
    tags["time"] = "smc:seconds"  # GPX's own element takes only dates
    file.write(_GPX_HEAD)
    for group, segments in _tracks(frame):
        file.write("<trk>\n" if group is None else f"<trk><name>{_xml(group)}</name>\n")
        for points in segments:
            file.write("<trkseg>\n")
            file.writelines(_gpx_point(point, tags) for point in points)
            file.write("</trkseg>\n")
        file.write("</trk>\n")
    file.write("</gpx>\n")


def _gpx_point(point: _Point, tags: dict[str, str]) -> str:
    latitude, longitude = point.pop("latitude"), round(point.pop("longitude"), 9)
    body = f"<ele>{point.pop('elevation'):.3f}</ele>" if isinstance(point.get("elevation"), int | float) else ""
    if isinstance(point["time"], str) and (time := point.pop("time")):
        body += f"<time>{_xml(time)}</time>"
    if more := "".join(f"<{tags[k]}>{_xml(value)}</{tags[k]}>" for k, value in point.items() if value is not None):
        body += f"<extensions>{more}</extensions>"
    return f'<trkpt lat="{latitude:.9f}" lon="{-180 if longitude == 180 else longitude:.9f}">{body}</trkpt>\n'


def _xml(value: Any) -> str:
    return escape(_NOT_XML.sub("\ufffd", value)) if isinstance(value, str) else escape(str(value).lower())


def write_geojson(frame: pd.DataFrame, file: IO[str]) -> None:
    """For each group a line, cut at the date line; then a point for each of its rows, with the other columns."""
    file.write('{"type": "FeatureCollection", "features": [')
    for k, feature in enumerate(_features(frame)):
        file.write(("," if k else "") + "\n" + json.dumps(feature, allow_nan=False, default=str))
    file.write("\n]}\n")


def _features(frame: pd.DataFrame) -> Iterator[dict[str, Any]]:
    for group, segments in _tracks(frame):
        paths = [[[point.pop("longitude"), point.pop("latitude")] for point in points] for points in segments]
        lines = [line for path in paths for line in _cut_at_date_line(path) if len(line) > 1]
        if lines:
            span = {"start": segments[0][0]["time"], "end": segments[-1][-1]["time"]}
            kind, coordinates = ("LineString", lines[0]) if len(lines) == 1 else ("MultiLineString", lines)
            yield _feature(kind, coordinates, span if group is None else {"group": group, **span})
        for position, point in zip(itertools.chain(*paths), itertools.chain(*segments), strict=True):
            yield _feature("Point", position, point)


def _feature(kind: str, coordinates: Any, properties: _Point) -> dict[str, Any]:
    return {"type": "Feature", "geometry": {"type": kind, "coordinates": coordinates}, "properties": properties}


def _cut_at_date_line(path: list[list[float]]) -> list[list[list[float]]]:
    lines = [path[:1]]
    for (x0, y0), (x1, y1) in itertools.pairwise(path):
        if abs(x1 - x0) > 180:
            edge = math.copysign(180.0, x0)
            width = x1 + 2 * edge - x0
            y = y0 + (y1 - y0) * (edge - x0) / width if width else y0
            lines[-1].append([edge, y])
            lines.append([[-edge, y]])
        lines[-1].append([x1, y1])
    return lines


def _tracks(frame: pd.DataFrame) -> Iterator[tuple[Any, list[list[_Point]]]]:
    """Each group's name and segments, as plain values with None for what is missing."""
    latitude, longitude = frame["latitude"].to_numpy(float), frame["longitude"].to_numpy(float)
    if (bad := np.flatnonzero(~(np.abs(latitude) <= 90) | ~np.isfinite(longitude))).size:
        raise DataError(f"Row {bad[0]} of the track has no valid position. Drop such rows before writing it.")
    wrapped = np.where(np.abs(longitude) > 180, (longitude + 180) % 360 - 180, longitude)
    frame = frame.assign(latitude=latitude, longitude=wrapped)
    names = [str(name) for name in frame.columns]
    groups: dict[Any, list[_Point]] = {}
    for values in zip(*(_plain(frame.iloc[:, k]) for k in range(len(names))), strict=True):
        point = dict(zip(names, values, strict=True))
        groups.setdefault(point.get("group"), []).append(point)
    for group, points in groups.items():
        yield group, [list(run) for _, run in itertools.groupby(points, lambda point: point.get("segment"))]


def _plain(column: pd.Series) -> list[Any]:
    missing = (column.isna() | column.isin([np.inf, -np.inf]) if column.dtype.kind in "fO" else column.isna()).tolist()
    return [None if gone else value for value, gone in zip(column.tolist(), missing, strict=True)]
