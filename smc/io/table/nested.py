"""Tables from JSON: JSON Lines, a list of records, or the records deep within a document, as in a location history."""

from __future__ import annotations

import json
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime, timedelta
from typing import TypeAlias

from smc.errors import DataError
from smc.io.records import LineError, Problem, quote
from smc.io.table import headers
from smc.io.table.layout import is_comment
from smc.io.table.sheet import Cells, Sheet, check_width, json_cells, json_value
from smc.io.table.text import check_rows, split_lines

Json: TypeAlias = "dict[str, Json] | list[Json] | str | float | None"
Records: TypeAlias = "list[tuple[int, Json]]"  # each with its number

_LAST_COMMA = re.compile(r'("(?:[^"\\\n]|\\.)*+")|,(?=\s*[\]}])')
_DEEPEST = 6
_OFFSET = "durationMinutesOffsetFromStartTime"  # how an iPhone's Timeline times the points of a path
_PLACE_KEYS = {*headers.LATITUDE, "latlng", "point"}


def json_records(text: str) -> tuple[Records, list[Problem], str]:
    """The values of JSON Lines, or the items of one list; the lines that are not JSON; and what to call a record."""
    lines = ["" if is_comment(line) else line for line in split_lines(text)]
    numbered = [(k, line) for k, line in enumerate(lines, 1) if line.strip()]
    try:
        whole = _document("\n".join(lines))
    except (ValueError, RecursionError) as error:
        records, problems = [], []
        for number, line in numbered:
            try:
                records.append((number, json_value(line)))
            except LineError as bad:
                problems.append(bad.at(number))
        if numbered and numbered[0][1].rstrip()[-1] in "[{,":  # it is one document, not a record on each line
            cause = f"on line {error.lineno}: {error.msg}" if isinstance(error, json.JSONDecodeError) else "at all"
            raise DataError(f"It is not valid JSON {cause}. Mend it there, or export it again.") from None
        if problems and not records:
            raise DataError(f"On {problems[0]}.") from None
        return records, problems, "line"
    items = whole if isinstance(whole, list) else [whole]
    check_rows(len(items))
    return list(enumerate(items, 1)), [], "record"


def _document(text: str) -> Json:
    """A comma after the last item, as people and scripts leave one, is passed over."""
    try:
        return json.loads(text)  # type: ignore[no-any-return]
    except json.JSONDecodeError as error:
        if error.msg == "Extra data":
            raise
        return json.loads(_LAST_COMMA.sub(lambda found: found[1] or "", text))  # type: ignore[no-any-return]


def innermost(records: Records, notes: list[str]) -> Records:
    """The records themselves; or, if they only wrap lists of records, those of the list that holds the positions."""
    outer = [record for _, record in records if isinstance(record, dict)]
    lists: dict[str, list[Json]] = defaultdict(list)
    for record in outer if len(outer) == 1 or not any(map(_is_placed, outer[:50])) else ():
        for name, item in _inner_records(record, 0):
            lists[name].append(item)
    placed = {name: [item for item in items if _is_placed(item)] for name, items in lists.items()}
    if any(placed.values()):
        lists = {name: items for name, items in placed.items() if items}
    elif len(records) > 1 or not lists:
        return records
    name = max(lists, key=lambda name: len(lists[name]))
    if others := [quote(other) for other in lists if other != name]:
        notes.append(f"Read the records under {quote(name)}, and not those under {', '.join(others[:5])}.")
    check_rows(len(lists[name]))
    return list(enumerate(lists[name], 1))


def _inner_records(record: Mapping[str, Json], depth: int) -> Iterator[tuple[str, Json]]:
    """The objects in the lists within a record, each with its list's name. One with a position is not looked into."""
    for name, value in record.items() if depth < _DEEPEST else ():
        if isinstance(value, dict):
            yield from _inner_records(value, depth + 1)
        for item in value if isinstance(value, list) else ():
            if isinstance(item, dict):
                yield name, _timed(item, record) if _OFFSET in item else item
                if not _is_placed(item):
                    yield from _inner_records(item, depth + 1)


def _timed(point: Mapping[str, Json], path: Mapping[str, Json]) -> Json:
    try:
        time = datetime.fromisoformat(str(path["startTime"])) + timedelta(minutes=float(str(point[_OFFSET])))
    except (KeyError, ValueError, OverflowError):
        return dict(point)
    return {"time": time.isoformat(), **{name: value for name, value in point.items() if name != _OFFSET}}


def _is_placed(record: Json) -> bool:
    names = (inner for name, value in _fields(record) for inner in (name, *(key for key, _ in _fields(value))))
    return any(headers.split_unit(name)[0] in _PLACE_KEYS for name in names)


def _fields(value: Json) -> Iterator[tuple[str, Json]]:
    return iter(value.items() if isinstance(value, dict) else ())


def records_sheet(records: Sequence[tuple[int, object]], place: str) -> Sheet:
    """A column for each field that any record has. It is noted which held text, lest "007" become a number."""
    flat = [(number, json_cells(record)) for number, record in records]
    names = list(dict.fromkeys(name for _, record in flat for name in record))
    check_width(len(names))
    check_rows(len(flat) * len(names) // 50)
    rows: list[tuple[int, Cells]] = [(k, [record.get(name, "") for name in names]) for k, record in flat]
    objects = (record for _, record in records if isinstance(record, dict))
    texts = {name for record in objects for name, value in record.items() if isinstance(value, str)}
    return Sheet(names, rows, place=place, texts=texts)
