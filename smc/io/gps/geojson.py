"""The points of GeoJSON (RFC 7946), which has no place of its own for their times."""

from __future__ import annotations

from collections.abc import Iterator

from smc.io.gps.points import Point
from smc.io.table import headers
from smc.io.table.nested import Json, Records

_TIME_KEYS = (*headers.TIME, "when", "t", *headers.DATE)
_TIMES = ("coordTimes", "times", "timestamps", "time")  # lists beside a line, with a time for each of its points


def is_geojson(records: Records) -> bool:
    first = _object(records[0][1]) if records else {}
    collection = isinstance(first.get("features"), list) and "type" in first
    return collection or {"geometry", "properties"} <= first.keys() or {"type", "coordinates"} == first.keys()


def geojson_points(records: Records) -> list[Point]:
    """Those of the Point features or of the lines, whichever have more times."""
    features = [_object(one) for _, record in records for one in _list(_object(record).get("features")) or [record]]
    points: list[Point] = []
    lines: list[Point] = []
    for number, feature in enumerate(features, 1):
        geometry, properties = _object(feature.get("geometry")) or feature, _object(feature.get("properties"))
        coordinates = _list(geometry.get("coordinates"))
        depth = _depth(coordinates)
        if depth == 1:
            points.append(_point(coordinates, properties))
        elif depth in (2, 3) and geometry.get("type") != "Polygon":
            lines += _line(number, coordinates if depth == 3 else [coordinates], properties)
    return max(points, lines, key=lambda found: (sum(point["time"] is not None for point in found), len(found)))


def _point(coordinates: list[Json], properties: dict[str, Json]) -> Point:
    keys = {headers.split_unit(name)[0]: name for name in properties}
    others = dict(properties)
    time = next((others.pop(keys[key]) for key in _TIME_KEYS if key in keys), None)
    if isinstance(time, str) and "date" in keys and keys["date"] in others and time[2:3] == ":":
        time = f"{others.pop(keys['date'])} {time}"
    return {**others, "time": time, **_place(coordinates)}


def _line(number: int, parts: list[Json], properties: dict[str, Json]) -> Iterator[Point]:
    beside = properties | _object(properties.get("coordinateProperties"))
    listed = next((_list(beside[name]) for name in _TIMES if _list(beside.get(name))), [])
    times = [time for item in listed for time in (item if isinstance(item, list) else [item])]
    places = [(k, _list(place)) for k, part in enumerate(parts) for place in _list(part)]
    shared = {name: value for name, value in properties.items() if not isinstance(value, list | dict)}
    for row, (part, place) in enumerate(places):
        time = times[row] if len(times) == len(places) else place[3] if len(place) > 3 else None
        yield {**shared, "time": time, **_place(place), "track": number, "segment": f"{number}.{part}"}


def _depth(coordinates: list[Json]) -> int:
    """1 for a point, 2 for a line, 3 for several lines, 4 for anything deeper; 0 for nothing."""
    depth = 0
    while coordinates and depth < 4:
        coordinates, depth = _list(coordinates[0]), depth + 1
    return depth


def _place(coordinates: list[Json]) -> dict[str, Json]:
    return dict(zip(("longitude", "latitude", "elevation"), coordinates, strict=False))


def _object(value: Json) -> dict[str, Json]:
    return value if isinstance(value, dict) else {}


def _list(value: Json) -> list[Json]:
    return value if isinstance(value, list) else []
