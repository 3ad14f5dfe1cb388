"""What the commands stored in version 1 still opens. The files in `streams_v1` are never written again."""

import shutil
from pathlib import Path

import pytest

FOLDER = Path(__file__).parents[1] / "fixtures" / "streams_v1"


def test_a_filters_stream_resumes(command):
    shutil.copy(FOLDER / "filter.npz", "state.npz")
    lines = "time,y\n0,1120\n1,1160\n2,963\n3,1210\n"
    resumed, whole = (command(f"filter local_level - {flag}", lines).table for flag in ("--checkpoint state.npz", ""))
    assert resumed.to_numpy() == pytest.approx(whole.to_numpy()[-1:])


def test_a_trackers_stream_resumes(command):
    shutil.copy(FOLDER / "track.npz", "state.npz")  # twelve fixes a second apart, northward at 2.2 m/s
    outcome = command("track - --checkpoint state.npz", "time,lat,lon\n11,48.010230,11.0\n12,48.010245,11.0\n")
    assert "Tracked 13 fixes" in outcome.err
    assert outcome.table["speed"].item() == pytest.approx(2.2, abs=0.5)


def test_a_fit_reads_back(command):
    shutil.copy(FOLDER / "fit.json", "fit.json")
    outcome = command("filter local_level nile --parameters fit.json")
    assert outcome.out == command("filter local_level nile --set level_variance=1468.670547030665").out
