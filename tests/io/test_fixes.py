import functools
import operator
import pickle

import numpy as np
import pandas as pd
import pytest

import smc.datasets
from smc.errors import DataError, DataWarning
from smc.io.options import ReadOptions
from smc.io.read import read_fixes, read_table
from smc.io.stream import Problem, stream_fixes


def fixes(source, **options):
    return read_fixes(source, ReadOptions(**options), warn=False)


def sentence(body):
    return f"${body}*{functools.reduce(operator.xor, body.encode()):02X}"


def rmc(clock, status="A", date="140324"):
    return sentence(f"GPRMC,{clock},{status},4830.000,N,01115.000,W,0.1,0.0,{date},,")


def gga(clock, quality=1):
    return sentence(f"GNGGA,{clock},4830.000,N,01115.000,W,{quality},08,0.9,545.4,M,46.9,M,,")


def gpx(*segments):
    point = '<trkpt lat="{}" lon="-11.25"><ele>5</ele><time>{}</time></trkpt>'
    body = "".join(f"<trkseg>{''.join(point.format(*p) for p in points)}</trkseg>" for points in segments)
    return f'<?xml version="1.0"?>\n<gpx xmlns="http://www.topografix.com/GPX/1/1"><trk>{body}</trk></gpx>'


NOW = "2024-03-14T10:00:00Z"
ONE_FIX = {
    "suffixes and padding": "NR,DATE,TIME,LATITUDE N/S,LONGITUDE E/W\r\n7\0\0,240314,100000,48.5000N,011.2500W\0\r\n",
    "row count": f"1\ntime,lat,lon\n{NOW},48.5,-11.25\n",
    "comments": "#info, v=1\n#yyy-mm-dd, hh:mm:ss, deg, deg\n Lcl Date, Lcl Time, Latitude, Longitude\n"
    "2024-03-14, 10:00:00,  48.5,  -11.25\n",
    "minutes": f"time;lat;lon\n{NOW};48°30'00\"N;W 11 15,0\n",
    "hemisphere columns": f"time,latitude,N/S,longitude,E/W\n{NOW},4830.0,N,11.25,W\n",
    "scaled": "timestampMs,latitudeE7,longitudeE7\n1710410400000,485000000,-112500000\n",
    "east to 360": f"time,Ship Lat,Ship Lon\n{NOW},48.5,348.75\n",
    "local and unix times": "time,unix,lat,lng\n2024-03-14 11:00:00,1710410400,48.5,-11.25\n",
    "json": f'{{"time": "{NOW}", "coords": {{"latitude": 48.5, "longitude": -11.25}}}}\n',
    "nmea": f"0.9,545*47\n{gga('100000')}\n{sentence('GPGSA,A,3')}\n{rmc('100000')}\n",
    "wrapped nmea": f"NMEA,{gga('100000.00')},1710410400561\n",
    "gpx": gpx([(48.5, NOW)]),
    "cut gpx": gpx([(48.5, NOW), (48.6, NOW)])[:-50],
}


@pytest.mark.parametrize("kind", ONE_FIX)
def test_every_format_gives_the_same_fix_whatever_its_suffix(saved, kind):
    frame = fixes(saved(ONE_FIX[kind], "log.txt")).frame
    assert frame["time"].tolist() == [pd.Timestamp(NOW)]
    np.testing.assert_allclose(frame[["latitude", "longitude"]], [[48.5, -11.25]])


@pytest.mark.parametrize("kind", [kind for kind in ONE_FIX if "gpx" not in kind])
def test_streams_agree_with_files(kind):
    (fix,) = (item for item in stream_fixes(ONE_FIX[kind].splitlines()) if not isinstance(item, Problem))
    assert (fix.time, fix.latitude, fix.longitude) == (pd.Timestamp(NOW), pytest.approx(48.5), pytest.approx(-11.25))


def test_units_in_headers(saved):
    text = "Time (ms),Latitude (°),Longitude (°),Alt (ft),Vertical Accuracy (m),Horizontal Accuracy (m)\n"
    frame = fixes(saved(text + "500,48,11,1000,9,35\n1500,48.1,11,,9,-1\n")).frame
    assert list(frame) == ["time", "latitude", "longitude", "accuracy", "elevation"]
    np.testing.assert_allclose(frame, [[0.5, 48, 11, 35, 304.8], [1.5, 48.1, 11, np.nan, np.nan]])


def test_times_of_day_without_colons_do_not_leap_each_minute(saved):
    rows = (f"{time:%H%M%S},{48 + k / 1e4},11" for k, time in enumerate(pd.date_range(NOW, periods=90, freq="s")))
    assert fixes(saved("time,lat,lon\n" + "\n".join(rows))).frame["time"].tolist() == list(range(36000, 36090))


def test_each_repair_is_counted(saved):
    text = "time,lat,lon\n3,48.3,11\n1,48.1,11\n1,48.1,11\n,48,11\n4,0,0\n5,,\n6,91,181\n7,48\n"
    with pytest.warns(DataWarning):
        read = read_fixes(saved(text))
    assert read.frame["latitude"].tolist() == [48.1, 48.3]
    expected = ["1 line without a time", "3 lines without a valid", "1 line that cannot", "time: 1 row", "Merged 1 row"]
    assert all(part in note for part, note in zip(expected, read.notes, strict=True))


def test_a_fix_held_over_inertial_rows_is_merged_but_a_receiver_at_rest_is_not(saved):
    held = "".join(f"{k / 50},{k},{48 + k // 50 / 1e4},11\n" for k in range(200))
    read = fixes(saved("time,ax,lat,lon\n" + held))
    assert read.frame["time"].tolist() == [0, 1, 2, 3] and "196 rows" in read.notes[0]
    assert len(fixes(saved("time,lat,lon\n" + "".join(f"{k},48,11\n" for k in range(20)))).frame) == 20


def test_nmea_merges_sentences_dates_earlier_ones_and_drops_bad_ones(saved):
    lines = [gga("235958"), gga("235959"), rmc("000000", date="150324"), gga("000000"), rmc("000001", "V")]
    lines += [gga("000002", 0), gga("000003").replace("4830", "4831"), gga("000004")[:30]]
    read = fixes(saved("\n".join(lines)))
    assert read.frame["time"].tolist() == list(pd.date_range("2024-03-14T23:59:58Z", periods=3, freq="s"))
    assert read.frame["elevation"].tolist() == [545.4] * 3
    assert "2 lines without a valid position" in read.notes[0] and "2 lines that cannot be read" in read.notes[1]


def test_nmea_without_dates_counts_seconds_in_files_and_streams(saved):
    lines = [gga("235959"), gga("000000"), gga("000001")]
    assert fixes(saved("\n".join(lines))).frame["time"].tolist() == [86399, 86400, 86401]
    assert [fix.time for fix in stream_fixes(lines)] == [86399, 86400, 86401]


def test_gpx_segments_follow_time_and_overlapping_ones_join(saved):
    def points(*seconds):
        return [(48 + second / 1e5, f"2024-03-14T10:00:{second:02}Z") for second in seconds]

    path = saved(gpx(points(10, 11), points(0, 2, 4), points(1, 3)))
    assert fixes(path).frame["segment"].tolist() == [0, 0, 0, 0, 0, 1, 1]
    assert read_table(path, warn=False).data.y.shape == (7, 2)


def test_ships_are_told_apart_and_keep_their_ids():
    for source in (smc.datasets.table("harbor"), smc.datasets.load("harbor")):
        frame = fixes(source).frame
        assert (len(frame), frame["group"].nunique()) == (9091, 37)
        assert frame["time"].is_monotonic_increasing and (frame["group"] == 367448070).any()


BOMB = '<!DOCTYPE gpx [<!ENTITY a "aaaa"><!ENTITY b "&a;&a;&a;">]><gpx><trk><name>&b;</name></trk></gpx>'


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (gpx([(48 + k / 100, f"1901-12-13T20:45:52.{k}Z") for k in range(5)]), "within one second of 1901"),
        (gpx([(48, ""), (49, "")]), "None of its 2 points has a time"),
        (gpx(), "no points"),
        (gpx([("north", NOW)]), "on point 1, in the column 'latitude'"),
        (gpx([(48, NOW)]).replace("</ele>", ""), "not valid GPX.*line 2"),
        (BOMB, "entities"),
        ("<kml></kml>", "KML file has no points"),
        ("<svg></svg>", "not GPX, TCX or KML"),
        (rmc("100000", "V"), "had no fix"),
        ("lat,lon\n48,11\n", "--time"),
        ("date,time,lat,lon\n240314,0930,48,11\n240314,0931,48.1,11\n", "--time"),
        ("time,north,east\n0,48,11\n", "--latitude"),
        ("time,lat,latitude,lon\n0,48,49,11\n", "'lat', 'latitude'.*--latitude"),
        ("time,lat,lon\n0,5400000,320000\n", "not a position in degrees"),
        ("time,lat,lon\n45365.5,48,11\n45365.50001,48,11.1\n", "--time-unit excel"),
        ("time,lat,lon,who\n" + "".join(f"{k // 2},{48 + k % 2},11,{k % 2}\n" for k in range(8)), "--group"),
    ],
)
def test_unusable_logs_name_the_cause(saved, text, message):
    with pytest.raises(DataError, match=message):
        fixes(saved(text))


def test_in_python_a_message_names_the_flag_and_the_field(saved):
    with pytest.raises(DataError, match=r"--latitude \(in Python, latitude=\)") as caught:
        fixes(path := saved("time,north,east\n0,48,11\n"))
    assert pickle.loads(pickle.dumps(caught.value)).path == path
