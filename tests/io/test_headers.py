"""What a header says about its columns, and logs that cannot be taken at their word."""

import numpy as np
import pandas as pd
import pytest

from smc.errors import ArgumentError, DataError, DataWarning
from smc.io.options import ReadOptions
from smc.io.read import read_fixes, read_table
from smc.io.stream import stream_rows


def test_a_column_may_be_named_by_a_number(saved):
    table = read_table(saved("date,101\n2024-03-14,1.5\n2024-03-15,2.5\n"))
    assert (table.data.y.tolist(), table.observed) == ([1.5, 2.5], ["101"])


@pytest.mark.parametrize("name", ["Time (UTC+02:00)", "Time (UTC+2)", '"Date Time, GMT+02:00"', "Time (CEST)"])
def test_a_zone_in_the_header_is_applied(saved, name):
    fixes = read_fixes(saved(f"{name},lat,lon\n2024-07-14 10:00:00,59,10\n2024-07-14 10:00:01,59,10.0001\n"))
    assert fixes.frame["time"][0] == pd.Timestamp("2024-07-14 08:00Z")


@pytest.mark.parametrize(
    "text",
    [
        "time,lat (deg S),lon (deg W)\n0,59,10.5\n",
        "time,Latitude (S),Longitude (W)\n0,-59,10.5W\n",
        "time,GPSLatitude,GPSLatitudeRef,GPSLongitude,GPSLongitudeRef\n0,59,S,10.5,W\n",
    ],
)
def test_a_hemisphere_in_the_header_is_applied(saved, text):
    assert read_fixes(saved(text)).frame.iloc[0].tolist() == [0, -59, -10.5]


def test_axes_go_by_name_and_months_are_dates(saved):
    table = read_table(saved("month,y,x\n2024-02,5,6\n2024-01,7,8\n"), size=2, warn=False)
    assert table.data.y.tolist() == [[8, 7], [6, 5]]


def test_a_column_that_is_passed_over_is_named(saved):
    with pytest.warns(DataWarning, match="Observing 'volt'; 'temp' is text"):
        read_table(saved("time,temp,volt\n0,20.1C,3.7\n1,20.2C,3.7\n"))
    with pytest.warns(DataWarning, match="Observing 'volt'; 'temp' is text"):
        list(stream_rows(["volt,temp", "3.7,ERR", "3.7,2.5"]))


def test_a_stream_whose_columns_change_places_is_refused():
    with pytest.raises(DataError, match="reorders"):
        list(stream_rows(["time,y", "0,1", "y,time", "100,1"]))


def test_two_vehicles_in_turn_are_not_one():
    k = np.arange(60)
    frame = pd.DataFrame({"time": k / 2, "lat": 59 + 0.05 * (k % 2), "lon": 10 + k * 5e-5, "name": k % 2})
    with pytest.raises(DataError, match="--group"):
        read_fixes(frame.drop(columns="name"))
    assert read_fixes(frame, warn=False).frame["group"].tolist() == frame["name"].tolist()
    with pytest.raises(ArgumentError, match="one column"):
        ReadOptions(group=["name", "time"])


def test_times_cut_to_the_minute_are_spaced_out():
    times = pd.date_range("2024-03-14 10:00:20", periods=190, freq="s", tz="UTC")
    with pytest.warns(DataWarning, match="60 fixes share each whole minute"):
        fixes = read_fixes(pd.DataFrame({"time": times.floor("min"), "lat": 59 + np.arange(190) * 5e-5, "lon": 10}))
    assert fixes.frame["time"].tolist() == times.tolist()


def test_one_bad_gpx_point_costs_only_itself(saved):
    points = [('lat="59"', "n/a"), ('lat=""', "3"), ('lat="59.001"', "4")]
    body = "".join(
        f'<trkpt {lat} lon="10"><ele>{ele}</ele><time>2024-03-14T10:0{k}:00Z</time></trkpt>'
        for k, (lat, ele) in enumerate(points)
    )
    path = saved(f'<gpx version="1.1"><trk><name>A & B</name><trkseg>{body}</trkseg></trk></gpx>', "a.gpx")
    with pytest.warns(DataWarning, match="Dropped 1 point"):
        assert read_fixes(path).frame["latitude"].tolist() == [59, 59.001]


def test_nmea_sentences_that_run_together_are_all_read(saved):
    import pynmea2

    lines = [str(pynmea2.parse(f"$GPRMC,10000{k},A,4830.00{k},N,01115.000,W,0.1,0.0,140324,,")) for k in range(3)]
    assert len(read_fixes(saved("".join(lines), "a.nmea")).frame) == 3
