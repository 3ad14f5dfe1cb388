import csv
import io
import json
import os
import subprocess
import sys
from datetime import datetime, timedelta, timezone

import gpxpy
import numpy as np
import pandas as pd
import pytest

from smc.errors import ArgumentError, DataError
from smc.io.atomic import WriteError, atomic_write
from smc.io.read import read_fixes
from smc.io.write import CsvStream, write_csv, write_track

NAME = '=<A&B> "x"'


@pytest.fixture
def track():
    times = pd.date_range("2024-03-14 11:00", periods=4, freq="500ms", tz="Europe/Oslo")
    columns = {"latitude": [10.0, 12.0, 1e-7, 1.0], "longitude": [179.0, -177.0, 5.0, 6.0], "elevation": 3.0}
    more = {"speed (m/s)": [1.5, np.nan, np.inf, 2], "outlier": False, "group": [NAME, NAME, "b", "b"]}
    return pd.DataFrame({"time": times, **columns, **more})


def test_a_failed_write_leaves_the_old_file_and_nothing_else(saved):
    path = saved("old")
    with pytest.raises(KeyboardInterrupt), atomic_write(path) as file:
        file.write("new")
        raise KeyboardInterrupt
    assert path.read_text() == "old" and list(path.parent.iterdir()) == [path]


@pytest.mark.skipif(os.name != "posix", reason="needs links and permission bits")
def test_permissions_and_links_survive(saved, tmp_path):
    path, link = saved("old"), tmp_path / "link"
    usual = path.stat().st_mode
    path.chmod(0o640)
    link.symlink_to(path)
    for target in (link, tmp_path / "fresh"):
        with atomic_write(target, "wb") as file:
            file.write(b"new")
    assert link.is_symlink() and (path.read_text(), path.stat().st_mode & 0o777) == ("new", 0o640)
    assert (tmp_path / "fresh").stat().st_mode == usual


@pytest.mark.parametrize(
    ("name", "cause"), [("absent/out.csv", "does not exist"), (".", "folder"), ("x" * 300, "long")]
)
def test_an_unwritable_target_names_the_cause(tmp_path, name, cause):
    with pytest.raises(WriteError, match=cause), atomic_write(tmp_path / name):
        pass


def test_atomic_writing_and_streams_load_no_pandas():
    code = "import sys, smc.io.atomic, smc.io.stream, smc.io.write; print('pandas' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "False\n"


def test_csv_keeps_digits_and_defuses_formulas():
    text = io.StringIO()
    times = pd.to_datetime(["2024-03-14 11:00+01:00", None])
    write_csv(pd.DataFrame({"time": times, "@x": [-(0.1 + 0.2), np.nan], "name": ["=1+1", "a\r-b"]}), text)
    assert list(csv.reader(io.StringIO(text.getvalue()))) == [
        ["time", "'@x", "name"],
        ["2024-03-14T10:00:00Z", "-0.30000000000000004", "'=1+1"],
        ["", "", "a\n-b"],
    ]


def test_each_streamed_row_reaches_the_file_at_once(tmp_path):
    with open(tmp_path / "out.csv", "w", newline="") as file:
        stream = CsvStream(file, ["time", "x", "flag", "name"])
        stream.write([datetime(2024, 3, 14, 11, tzinfo=timezone(timedelta(hours=1))), np.float64(-1.5), np.True_, "+a"])
        assert (tmp_path / "out.csv").read_text() == "time,x,flag,name\n2024-03-14T10:00:00Z,-1.5,True,'+a\n"
        with pytest.raises(ArgumentError, match="4 columns"):
            stream.write([1])


@pytest.mark.parametrize("name", ["out.csv", "out.GPX"])
@pytest.mark.parametrize("dated", [True, False])
def test_a_track_reads_back(track, tmp_path, name, dated):
    track = track if dated else track.assign(time=[0.0, 0.5, 1.0, 1.5])
    write_track(track, tmp_path / name)
    frame = read_fixes(tmp_path / name, warn=False).frame
    for column in ("time", "latitude", "longitude", "elevation", "group"):
        assert frame[column].tolist() == track[column].tolist()


def test_gpx_has_a_track_for_each_group_and_breaks_at_segments(track, tmp_path):
    write_track(track.assign(segment=[0, 0, 0, 1], note="bell\a"), tmp_path / "out.gpx")
    tracks = gpxpy.parse((tmp_path / "out.gpx").read_text(encoding="utf-8")).tracks
    assert [(each.name, len(each.segments)) for each in tracks] == [(NAME, 1), ("b", 2)]


def test_geojson_is_cut_at_the_date_line_and_holds_no_nan(track, tmp_path):
    write_track(track, tmp_path / "out.geojson")
    features = json.loads((tmp_path / "out.geojson").read_text(), parse_constant=pytest.fail)["features"]
    assert features[0]["geometry"]["coordinates"] == [[[179, 10], [180, 10.5]], [[-180, 10.5], [-177, 12]]]
    kinds = [feature["geometry"]["type"] for feature in features]
    assert kinds == ["MultiLineString", "Point", "Point", "LineString", "Point", "Point"]
    assert features[2]["properties"] == {
        "time": "2024-03-14T10:00:00.500Z",
        "elevation": 3,
        "speed (m/s)": None,
        "outlier": False,
        "group": NAME,
    }


def test_bad_tracks_and_suffixes_write_nothing(track, tmp_path):
    with pytest.raises(ArgumentError, match="geojson"):
        write_track(track, tmp_path / "out.kml")
    with pytest.raises(DataError, match="no valid position"):
        write_track(track.assign(latitude=np.nan), tmp_path / "out.gpx")
    assert not list(tmp_path.iterdir())
