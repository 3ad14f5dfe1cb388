import io
import itertools
import math
import sys

import pytest

from smc.errors import DataError
from smc.io.options import MAX_LINE, ReadOptions
from smc.io.stream import Problem, Row, stream_fixes, stream_rows

RMC = "$GPRMC,10000{},A,4830.000,N,01115.000,W,0.1,0.0,140324,,"


@pytest.mark.parametrize(
    ("stream", "head", "pattern"),
    [
        (stream_rows, [], "{}"),
        (stream_rows, ["Level report,", "Exported,2024-03-14", ",", "time,level"], "{},5.5"),
        (stream_rows, ["# note"], '{{"time": {}, "y": [1, 2]}}'),
        (stream_fixes, ["3", "time;lat;lon"], "{};48,5;11"),
        (stream_fixes, [], '{{"time": {}, "lat": 48, "lon": 11}}'),
        (stream_fixes, [], RMC),
        (stream_rows, [], RMC),
    ],
)
def test_each_line_is_answered_before_the_next_is_read(stream, head, pattern):
    taken = []

    def source():
        for line in head + [pattern.format(k) for k in range(3)]:
            taken.append(line)
            yield line + "\n"

    answers = [(isinstance(item, Problem), item.line, len(taken)) for item in stream(source())]
    assert answers == [(False, len(head) + k, len(head) + k) for k in (1, 2, 3)]


def test_bad_and_late_lines_are_reported_and_the_stream_goes_on():
    text = f"time,y\nsoon,1\n1,10\n2,oops\n0,5\n{'9' * 3 * MAX_LINE}\n3\n\ntime,y\n3,\n4,40"
    items = list(stream_rows(io.StringIO(text)))
    problems = [item for item in items if isinstance(item, Problem)]
    assert [(item.line, item.kind) for item in problems if item.line > 2] == [
        (4, "bad"),
        (5, "late"),
        (6, "bad"),
        (7, "bad"),
    ]
    assert problems[0].line == 2 and str(problems[1]).startswith("line 4: in the column 'y', 'oops' is not a number")
    assert str([(row.time, row.y) for row in items if isinstance(row, Row)]) == "[(1.0, 10.0), (3.0, nan), (4.0, 40.0)]"


def test_json_fields_may_come_and_go():
    lines = ['{"time": 0, "u": [1, 2], "sensor": "wheel"}', '{"time": 1, "y": 5, "sensor": "radar"}', "{oops"]
    first, second, bad, last = stream_rows([*lines, '{"time": 2, "y": [1, null], "battery": 80}'])
    assert math.isnan(first.y) and (first.u, first.sensor) == ([1, 2], "wheel")
    assert (second.y, second.sensor, bad.line, last.y[0]) == (5, "radar", 3, 1) and math.isnan(last.y[1])


def test_each_group_has_its_own_clock():
    items = stream_fixes(["mmsi,time,lat,lon", "1,5,48,11", "2,3,49,11", "1,4,48,11"])
    assert [getattr(item, "kind", None) or item.group for item in items] == ["1", "2", "late"]


def test_bytes_are_decoded_and_the_source_stays_open():
    text = "sensor,y\r\nZoë,1\r\n"
    source = io.BytesIO(text.encode("utf-16"))
    assert [row.sensor for row in stream_rows(source)] == ["Zoë"] and not source.closed
    assert "--encoding" in next(stream_rows(io.BytesIO(text.encode("cp1252")))).message
    assert next(stream_rows(io.BytesIO(text.encode("cp1252")), ReadOptions(encoding="cp1252"))).sensor == "Zoë"


@pytest.mark.parametrize(
    ("text", "message"),
    [("a,b\n1,2", "--observe"), ("date,y\n01/02/2024,1", "--date-order"), ("<gpx>", "path"), ("time\n1", "--observe")],
)
def test_what_no_later_line_can_settle_ends_the_stream(text, message):
    with pytest.raises(DataError, match=message):
        list(stream_rows(io.StringIO(text)))


def test_nothing_is_kept_from_line_to_line():
    rows = stream_rows(itertools.chain(["time,y"], (f"{k},1" for k in itertools.count())))
    next(itertools.islice(rows, 100, None))
    before = sys.getallocatedblocks()
    next(itertools.islice(rows, 20_000, None))
    assert sys.getallocatedblocks() - before < 1000
