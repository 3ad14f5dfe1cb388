"""One short ride, written in every format, reads back the same; and damaged or swollen files are refused."""

import gzip
import io
import json
import struct
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
from fitdecode.utils import compute_crc
from hypothesis import given, settings
from hypothesis import strategies as st

from smc.errors import DataError
from smc.io import containers
from smc.io.options import ReadOptions
from smc.io.read import read_fixes, read_table
from smc.io.stream import stream_fixes
from smc.io.write import write_track

RIDE = pd.DataFrame({
    "time": pd.date_range("2023-06-01T23:59:50Z", periods=4, freq="5s", unit="us"),
    "latitude": -33.5 - np.arange(4) / 2000,
    "longitude": 151.25 + np.arange(4) / 1000,
    "elevation": 762.0,
})  # fmt: skip
ROWS = [(f"{row.time:%Y-%m-%dT%H:%M:%SZ}", row.latitude, row.longitude, row.time) for row in RIDE.itertuples()]
CSV = RIDE.to_csv(index=False)


def fixes(source, **options):
    return read_fixes(source, ReadOptions(**options), warn=False)


def each(pattern, joint=""):
    return joint.join(pattern.format(t=t, y=y, x=x, at=at, ms=at.value // 10**6) for t, y, x, at in ROWS)


def zipped(**members):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


def fit():
    """A header, the definition of a `record` with five fields, the records, and a checksum."""
    fields = [253, 4, 0x86, 0, 4, 0x85, 1, 4, 0x85, 2, 2, 0x84, 3, 1, 2]
    body = struct.pack("<BBBHB", 0x40, 0, 0, 20, 5) + bytes(fields)
    for _, y, x, at in ROWS:
        place = (round(degrees * 2**31 / 180) for degrees in (y, x))
        body += struct.pack("<BIiiHB", 0, int(at.timestamp()) - 631_065_600, *place, (762 + 500) * 5, 140)
    whole = struct.pack("<BBHI4s", 12, 16, 2100, len(body), b".FIT") + body
    return whole + struct.pack("<H", compute_crc(whole))


def workbook(**sheets):
    book = pytest.importorskip("openpyxl").Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


def ride_workbook():
    rows = [[at.tz_convert(None), y, x, 762] for _, y, x, at in ROWS]
    return workbook(about=[["a ride"]], ride=[["Morning ride"], [], list(RIDE), *rows])


def parquet(frame=RIDE):
    pytest.importorskip("pyarrow")
    return frame.to_parquet()


def line_feature():
    geometry = {"type": "LineString", "coordinates": [[x, y, 762] for _, y, x, _ in ROWS]}
    return json.dumps({"type": "Feature", "geometry": geometry, "properties": {"coordTimes": [row[0] for row in ROWS]}})


def written(format):
    write_track(RIDE, text := io.StringIO(), format)
    return text.getvalue()


def igc():
    minutes = ((at, round((-y - 33) * 60_000), round((x - 151) * 60_000)) for _, y, x, at in ROWS)
    return "AXYZ001\nHFDTEDATE:010623,01\n" + "".join(f"B{at:%H%M%S}33{y}S151{x}EA0070000762\n" for at, y, x in minutes)


def rtklib():
    since = [(at - pd.Timestamp("1980-01-06", tz="UTC")).total_seconds() + 18 for *_, at in ROWS]
    rows = (
        f"{s // 604800:.0f} {s % 604800:.3f} {y} {x} 762 1 0.03 0.04\n"
        for s, (_, y, x, _) in zip(since, ROWS, strict=True)
    )
    return "%  GPST  latitude(deg) longitude(deg) height(m) Q sdn(m) sde(m)\n" + "".join(rows)


KML = "<kml><Placemark><gx:Track>" + each("<when>{t}</when>") + each("<gx:coord>{x} {y} 762</gx:coord>")
KML += "</gx:Track></Placemark></kml>"
MARK = "<Placemark><TimeStamp><when>{t}</when></TimeStamp><Point><coordinates>{x},{y},762</coordinates></Point>"
MARK += "</Placemark>"
TRACKPOINT = (
    "<Trackpoint><Time>{t}</Time><Position><LatitudeDegrees>{y}</LatitudeDegrees>"
    "<LongitudeDegrees>{x}</LongitudeDegrees></Position>"
    "<AltitudeMeters>762</AltitudeMeters><HeartRateBpm><Value>140</Value></HeartRateBpm></Trackpoint>"
)
TCX = f"<TrainingCenterDatabase><Activity><Lap>{each(TRACKPOINT)}</Lap></Activity></TrainingCenterDatabase>"
RECORDS = [{"timestamp": t, "latitudeE7": round(y * 1e7), "longitudeE7": round(x * 1e7), "altitude": 762,
            "activity": [{"type": "STILL"}] * 3} for t, y, x, _ in ROWS]  # fmt: skip
PATHS = [{"timelinePath": [{"point": f"{y}°, {x}°", "time": t}]} for t, y, x, _ in ROWS]
OFFSETS = [
    {"point": f"geo:{y},{x}", "durationMinutesOffsetFromStartTime": k / 12} for k, (_, y, x, _) in enumerate(ROWS)
]
GNSS_LOGGER = "# Fix,Provider,LatitudeDegrees,LongitudeDegrees,AltitudeMeters,UnixTimeMillis\n"
FORMATS = {
    "GeoJSON of ours": lambda: written("geojson"),
    "GeoJSON line": line_feature,
    "location history": lambda: json.dumps({"locations": RECORDS}, indent=1),
    "Android timeline": lambda: json.dumps({"semanticSegments": [{"visit": {}}, *PATHS]}),
    "iPhone timeline": lambda: json.dumps([{"startTime": ROWS[0][0], "timelinePath": OFFSETS}, {"visit": {}}]),
    "trailing comma": lambda: json.dumps(RECORDS, indent=1)[:-2] + ",\n]",
    "TCX": lambda: TCX,
    "KML track": lambda: KML,
    "KML placemarks": lambda: f"<kml><Folder>{each(MARK)}</Folder></kml>",
    "KMZ": lambda: zipped(**{"doc.kml": KML, "files/icon.png": "..."}),
    "zip": lambda: zipped(**{"logs/ride.csv": CSV, "__MACOSX/._ride.csv": "..."}),
    "FIT": fit,
    "gzipped FIT": lambda: gzip.compress(fit()),
    "Excel": ride_workbook,
    "Parquet": parquet,
    "IGC": igc,
    "GeoLife": lambda: "Geolife trajectory\n" + "-\n" * 5 + each("{y},{x},0,2500,45078.9,{at:%Y-%m-%d,%H:%M:%S}\n"),
    "GnssLogger": lambda: GNSS_LOGGER + each("Raw,{ms},1,2\nFix,GPS,{y},{x},762,{ms}\nFix,NLP,1,2,3,{ms}\n"),
    "RTKLIB": rtklib,
    "Flightradar24": lambda: "Timestamp,UTC,Callsign,Position,Altitude,Speed\n" + each('{ms},{t},A,"{y},{x}",2500,9\n'),
    "WKT": lambda: "time,geometry\n" + each("{t},POINT ({x} {y})\n"),
}


@pytest.mark.parametrize("name", FORMATS)
def test_every_format_gives_the_ride(saved, name):
    frame = fixes(saved(FORMATS[name](), "log.dat")).frame
    assert frame["time"].tolist() == RIDE["time"].tolist()
    columns = ["latitude", "longitude"] + ["elevation"] * ("timeline" not in name and name != "WKT")
    np.testing.assert_allclose(frame[columns], RIDE[columns], atol=1e-7)


def test_what_else_a_format_holds_is_kept(saved):
    assert fixes(saved(TCX)).others.to_dict("list") == {"HeartRateBpm": [140] * 4}
    assert fixes(saved(fit())).others.to_dict("list") == {"heart_rate": [140] * 4}
    assert fixes(saved(rtklib())).frame["accuracy"].tolist() == pytest.approx([0.05] * 4)


@pytest.mark.parametrize("content", [TCX[:-120], fit()[:-8]], ids=["TCX", "FIT"])
def test_a_log_that_was_cut_short_gives_its_whole_points(saved, content):
    read = fixes(saved(content))
    assert len(read.frame) == 3 and "cut short" in read.notes[0]


def test_a_workbooks_text_stays_text(saved):
    others = fixes(saved(workbook(a=[["time", "lat", "lon", "code", "count"], [0, 48, 11, "123", 123]]))).others
    assert others.to_dict("list") == {"code": ["123"], "count": [123]}


def test_a_workbooks_sheet_can_be_chosen(saved):
    path = saved(workbook(flow=[["year", "flow"], [1871, 1120], [1872, 1.125]], rain=[["y"], [3]]))
    table = read_table(path, warn=False)
    assert table.data.y.tolist() == [1120, 1.125] and "'rain'" in table.notes[0]
    assert read_table(path, ReadOptions(sheet="Rain")).data.y.tolist() == [3]
    with pytest.raises(DataError, match="names no sheet: 'snow'"):
        read_table(path, ReadOptions(sheet="snow"))


ENTITY = '<!DOCTYPE x [<!ENTITY a "aaaa">]>'


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (zipped(a=CSV, b=CSV), r"holds 2 files \('a', 'b'\)"),
        (zipped(a=CSV)[:-30], "damaged zip"),
        (zipped(**{"doc.kml": ENTITY + KML}), "entities"),
        ("<kml>" + "<Placemark>" * 200, "nested over 100 deep"),
        (ENTITY + TCX, "entities"),
        (zipped(**{"xl/workbook.xml": (ENTITY + "<workbook/>").encode("utf-16")}), "entities"),
        (zipped(mimetype="", **{"content.xml": ""}), "OpenDocument"),
        ("<kml><LineString><coordinates>1,2 3,4</coordinates></LineString></kml>", "None of its 2 points has a time"),
        (line_feature().replace("coordTimes", "names"), "None of its 4 points has a time"),
        (fit()[:30] + b"\xff" + fit()[31:], "FIT file is damaged"),
        ('[\n{"lat": 1}\n{"lat": 2}\n]', "not valid JSON on line 3"),
        (GNSS_LOGGER + "Raw,1,2\n", "GnssLogger.*no Fix rows"),
        ("%  GPST  x-ecef(m) y-ecef(m)\n2264 1 2 3\n", "RTKLIB.*out-solformat=llh"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 45 else "",
)
def test_what_cannot_be_read_is_named(saved, content, message):
    with pytest.raises(DataError, match=message):
        fixes(saved(content))


def test_a_loggers_format_is_not_misread_as_a_stream():
    with pytest.raises(DataError, match="RTKLIB cannot be read line by line"):
        list(stream_fixes(rtklib().splitlines()))


SWOLLEN = {
    "zip": lambda: zipped(a="1\n" * 30_000),
    "gzip in a zip": lambda: zipped(a=gzip.compress(b"1\n" * 30_000)),
    "Excel": lambda: workbook(a=[["x" * 1000]] * 60),
    "Parquet": lambda: parquet(pd.DataFrame({"a": ["x" * 1000] * 60})),
}


@pytest.mark.parametrize("name", SWOLLEN)
def test_the_limit_holds_for_what_a_file_expands_to(saved, monkeypatch, name):
    monkeypatch.setattr(containers, "MAX_BYTES", 50_000)
    path = saved(SWOLLEN[name]())
    assert path.stat().st_size < 10_000
    with pytest.raises(DataError, match="over the limit"):
        read_table(path)


@pytest.mark.parametrize(
    ("content", "module", "extra"),
    [(b"PAR1", "pyarrow.parquet", "parquet"), (zipped(**{"xl/workbook.xml": ""}), "openpyxl", "excel")],
    ids=["Parquet", "Excel"],
)
def test_a_missing_extra_is_named(saved, monkeypatch, content, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(DataError, match=rf"pip install 'smctrack\[{extra}\]'"):
        read_table(saved(content))


@pytest.mark.slow
@settings(derandomize=True, max_examples=200, deadline=None)
@given(st.sampled_from(sorted(FORMATS)), st.floats(0, 1), st.binary(max_size=2), st.sampled_from([0, 1, 9, 10**6]))
def test_damage_gives_fixes_or_a_message(tmp_path_factory, name, where, added, lost):
    content = FORMATS[name]()
    raw = content if isinstance(content, bytes) else content.encode()
    at, path = int(where * len(raw)), tmp_path_factory.getbasetemp() / "damaged"
    path.write_bytes(raw[:at] + added + raw[at + lost :])
    try:
        assert fixes(path).frame["latitude"].between(-90, 90).all()
    except DataError as error:
        assert str(error).endswith((".", "'"))
