import warnings

import numpy as np
import pandas as pd
import pytest

import smc
from smc.io.read import read_table
from smc.io.stream import stream_rows
from smc.timeline import DT, read_rows
from smc.timeline.clock import Midnights

INSTANT = np.datetime64("2024-03-14T06:00:43")
ISO = ["06:00:43 +0000 UTC", "07:00:43.000000000 +0100 CET", "11:30:43+05:30 IST", "03:00:43 -0300 -03"]
ISO += ["09:00:43 +0300 MSK m=+0.000123", "07:00:43+01:00 Europe/Paris", "07:00:43+01:00[Europe/Paris]"]
ISO = [f"2024-03-14 {clock}" for clock in ISO]
OTHERS = ["Thu Mar 14 07:00:43 +0100 CET 2024", "14 Mar 2024 07:00:43 CET +0100", "14.03.2024 08:00:43 UTC +2"]
OTHERS += ["Thu Mar 14 2024 07:00:43 GMT+0100 (Central European Time)", "Thu Mar 14 06:00:43 +0000 2024"]


@pytest.mark.parametrize("text", ISO + OTHERS)
def test_a_time_with_an_offset_and_a_zone_name_is_read_by_its_offset(text):
    assert read_table(pd.DataFrame({"time": [text], "y": 1.0})).data.times[0] == INSTANT
    assert next(stream_rows(["time,y", f"{text},1"])).time == pd.Timestamp(INSTANT, tz="UTC")
    if text in ISO:
        assert read_rows([1.0], [text]).times[0] == INSTANT


@pytest.mark.parametrize(
    "hours", [[23, 24.5, 38, 47.9, 48.1], [9, 22, 31], [23.9, 24.1, 23.95, 24.2], [10, 9, 11], [0.2, 23.5]]
)
def test_midnights_are_counted_through_gaps_and_late_rows(hours):
    midnights = Midnights()
    assert [midnights.elapsed(hour % 24 * 3600) / 3600 for hour in hours] == pytest.approx(hours)


MONTHS = pd.PeriodIndex(["2024-01", "2024-02", "2024-05"], freq="M")


@pytest.mark.parametrize(("index", "dt"), [(MONTHS, [0, 1, 3]), (pd.to_timedelta([0, 1, 3], "min"), [0, 60, 120])])
def test_an_index_that_hides_the_time_between_rows_gets_a_warning_whose_mend_works(index, dt):
    y = pd.Series([1.0, 2.0, 3.0], index)
    with pytest.warns(smc.DataWarning, match="times=y.index"):
        assert read_rows(y).table[:, DT].tolist() == [0, 1, 1]
    assert read_rows(y, y.index).table[:, DT].tolist() == dt


@pytest.mark.parametrize("name", ["gnp", "eur_usd"])
def test_whole_runs_of_periods_and_trading_days_are_one_step_each(name):
    with warnings.catch_warnings(action="error"):
        assert (read_rows(smc.datasets.load(name)).table[1:, DT] == 1).all()


@pytest.mark.parametrize("freq", ["M", "W", "h"])
def test_a_tables_periods_are_the_dates_at_which_they_start(freq):
    index = pd.period_range("2024-03-14", periods=3, freq=freq)
    assert (read_table(pd.Series([1.0, 2.0, 3.0], index)).data.times == index.start_time).all()
