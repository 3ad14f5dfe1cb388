import functools
import json
import operator
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import smc

METRE = 1 / 111_300  # in degrees of latitude
TRUE = 50 + 5 * METRE * np.arange(30)
SEEN = TRUE + 3 * METRE * np.random.default_rng(0).normal(size=30)
CSV = ["time,lat,lon\n", *(f"2024-03-14T10:00:{k:02}Z,{lat},8.0\n" for k, lat in enumerate(SEEN))]
# Three rows to a fix, as beside inertial data.
HELD = ["time,lat,lon\n", *(f"{k / 10},{SEEN[k // 3]},8.0\n" for k in range(60))]


def sentence(second, latitude):
    body = f"GPRMC,1000{second:02},A,50{(latitude - 50) * 60:08.5f},N,00800.000,E,0,0,140324,,"
    return f"${body}*{functools.reduce(operator.xor, body.encode()):02X}\r\n"


NMEA = [sentence(k, latitude + 0.01) for k, latitude in enumerate(SEEN)]


@pytest.mark.slow
def test_a_file_is_smoothed_into_each_format(command):
    Path("walk.csv").write_text("".join(CSV))
    done = command("track walk.csv --seed 1 --plot walk.png")
    assert done.out.startswith("time,latitude,longitude,")
    assert done.table["time"][0] == "2024-03-14T10:00:00Z"
    assert np.std(done.table["latitude"] - TRUE) < 0.6 * np.std(SEEN - TRUE)
    assert Path("walk.png").stat().st_size
    command("track walk.csv --seed 1 -o walk.geojson")
    assert len(json.loads(Path("walk.geojson").read_text())["features"]) == 31
    command("track - -o walk.gpx", "".join(CSV))
    assert Path("walk.gpx").read_text().count("<trkpt") == 30
    assert ".gpx or .geojson" in command("track walk.csv -o walk.kml", status=2).err


def test_groups_go_to_the_scheduler_that_is_named(command, monkeypatch):
    from concurrent.futures import ThreadPoolExecutor

    from smc import batch

    addresses = []
    monkeypatch.setattr(batch, "connect", lambda address: addresses.append(address) or ThreadPoolExecutor(1))
    Path("fleet.csv").write_text("boat," + CSV[0] + "".join(f"{boat},{line}" for line in CSV[1:9] for boat in "ab"))
    line = "track fleet.csv --group boat --online --seed 1"
    done = command(f"{line} --scheduler somewhere")
    assert addresses == ["somewhere"]
    assert list(done.table["group"]) == ["a", "b"] * 8
    assert done.out == command(line).out


def test_a_stream_gives_the_numbers_of_the_online_tracker(command):
    Path("walk.nmea").write_text("".join(NMEA))
    streamed = command("track - --seed 1", "".join(NMEA)).table
    expected = smc.track("walk.nmea", online=True, seed=1).to_dataframe()
    columns = ["latitude", "longitude", "speed", "position_sd"]
    pd.testing.assert_frame_equal(streamed[columns], expected[columns], rtol=1e-10)


@pytest.mark.parametrize("lines", [CSV, HELD, NMEA], ids=["csv", "held", "nmea"])
@pytest.mark.parametrize("start", [0, 9, 14], ids=["replay", "overlap", "later"])
def test_a_stream_of_fixes_resumes(command, lines, start):
    line = "track - --seed 1 --checkpoint state.npz -o out.csv"
    command(line, "".join(lines[:14]))
    command(line, "".join(lines[start:]))
    assert Path("out.csv").read_text() == command("track - --seed 1", "".join(lines)).out


@pytest.mark.slow
def test_totals_and_stops_are_written_on_request(command):
    rows = (f"{k + 300 * (k >= 15)},{lat},8.0,=A{k}\n" for k, lat in enumerate(SEEN))
    Path("walk.csv").write_text("time,lat,lon,note\n" + "".join(rows))
    done = command("track walk.csv --seed 1 --totals totals.csv --stops stops.csv")
    assert done.table["note"][3] == "'=A3" and "0:05:29" in done.err
    assert pd.read_csv("stops.csv")[["start", "end"]].to_numpy().tolist() == [[14, 315]]
    assert pd.read_csv("totals.csv")["distance"].item() == pytest.approx(145, rel=0.1)
    assert "would replace" in command("track walk.csv --stops walk.csv", status=2).err
    assert "writes CSV" in command("track walk.csv --totals totals.gpx", status=2).err
