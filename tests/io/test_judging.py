"""Columns are judged by their values as well as their names."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from smc.errors import DataError
from smc.io.options import ReadOptions
from smc.io.read import read_fixes, read_table

START = pd.Timestamp("2023-06-01T08:00:00Z")


def walk(n=24, step=20, north=0.0, start=0, **columns):
    times = START + pd.to_timedelta(start + step * np.arange(n), "s")
    return pd.DataFrame({"time": times, "lat": 52 + north + 2e-4 * np.arange(n), "lon": 5.25, **columns})


@pytest.fixture
def fixes(saved):
    def read(frame, header=True, **options):
        return read_fixes(saved(frame.to_csv(index=False, header=header)), ReadOptions(**options), warn=False)

    return read


@pytest.fixture
def table(saved):
    return lambda text, **options: read_table(saved(text), ReadOptions(**options), warn=False)


def noted(read, *parts):
    return any(all(part in note for part in parts) for note in read.notes)


@pytest.mark.parametrize("name", ["published", "date", "timestamp"])
@pytest.mark.parametrize("years", ["year", "Reference period"])
def test_a_constant_date_is_not_the_time(table, name, years):
    read = table(f"{name},{years},y\n" + "".join(f"2024-10-23,{2001 + k},{k}\n" for k in range(5)))
    assert read.data.times.tolist() == [2001, 2002, 2003, 2004, 2005]
    assert noted(read, name, "never changes", "--time")


def test_a_count_that_wraps_is_not_the_time(fixes):
    log = walk().rename(columns={"time": "received"}).assign(timestamp=20 * np.arange(24) % 60)
    read = fixes(log)
    assert read.frame["time"].tolist() == log["received"].tolist() and noted(read, "'timestamp'", "starting again")
    with pytest.raises(DataError, match=r"keeps starting again.*--time 'timestamp'"):
        fixes(log.drop(columns="received"))


def test_times_that_start_again_with_each_track_do_not_wrap(fixes):
    runs = [walk(north=k / 10, run=k).assign(time=np.arange(24) * 20, began=f"2023-06-0{k}") for k in (1, 2, 3)]
    read = fixes(pd.concat(runs).drop(columns="began"))
    assert read.group_name == "run" and read.frame["time"].max() == 460


def test_a_time_that_gives_absurd_speeds_is_not_the_time(fixes):
    log = walk().assign(time=np.arange(24) / 4320, logged=1685606400 + 20 * np.arange(24))
    read = fixes(log)
    assert read.frame["time"].tolist() == walk()["time"].tolist() and noted(read, "'time'", "speeds of")
    with pytest.raises(DataError, match=r"speeds of.*--time-unit d"):
        fixes(log.drop(columns="logged"))
    assert fixes(log, time="time", time_unit="d").frame["time"].tolist() == pytest.approx(20 * np.arange(24))


@settings(derandomize=True, max_examples=25, deadline=None)
@given(st.integers(2, 6), st.sampled_from(["user_id", "who"]), st.sampled_from([0, 3, 4000]), st.randoms())
def test_the_column_that_parts_the_rows_into_paths_is_the_group(count, name, apart, random):
    log = pd.concat([walk(north=k / 20, start=apart * k, **{name: f"{k:03}"}) for k in range(count)])
    log = log.assign(gear=[random.randint(1, 4) for _ in range(len(log))]).sort_values("time")
    read = read_fixes(log, warn=False)
    if name == "who" and apart == 4000:  # one after the other, they may as well be one person's outings
        assert read.group_name is None
    else:
        assert read.group_name == name and sorted(set(read.frame["group"])) == [f"{k:03}" for k in range(count)]
    assert noted(read, repr(name), "--group")


def test_labels_along_one_path_are_no_group(fixes):
    read = fixes(walk(lap=np.arange(24) // 8, gear=np.arange(24) % 3))
    assert read.group_name is None and not read.notes
    read = fixes(pd.concat([walk(speed=[0, 1] * 12), walk(north=1, start=9000, speed=[8, 9] * 12)]))
    assert read.group_name is None and not read.notes
    read = fixes(walk(leg_id=np.arange(24) // 8))
    assert read.group_name is None and noted(read, "--group 'leg_id'")


def test_poor_fixes_are_no_vehicle_of_their_own(fixes):
    poor = np.arange(24) % 3 == 2
    log = walk(kind=np.where(poor, "cell", "gps"), error_radius=np.where(poor, 9000, 30))
    read = fixes(log.assign(lat=log["lat"] + 0.05 * poor))
    assert read.group_name is None and read.frame["accuracy"].tolist() == log["error_radius"].tolist()


def test_a_flag_is_no_accuracy(fixes):
    read = fixes(walk(accuracy=np.arange(24) % 2))
    assert "accuracy" not in read.frame and noted(read, "a flag", "--accuracy 'accuracy'")


@pytest.mark.parametrize(
    ("name", "bad", "good"),
    [("valid", "False", "True"), ("Fix", "0", "3"), ("GPS status", "V", "A"), ("mode", "No Fix", "3D")],
)
def test_rows_without_a_fix_are_dropped(fixes, name, bad, good):
    log = walk(**{name: [bad] * 4 + [good] * 20})
    read = fixes(log)
    assert len(read.frame) == 20 and noted(read, "Dropped 4", repr(name))
    assert len(fixes(log, valid="none").frame) == 24


@pytest.mark.parametrize("column", [{"status": [0, 5] * 12}, {"fix": range(24)}, {"valid": 0}])
def test_other_zeros_drop_nothing(fixes, column):
    assert len(fixes(walk(**column)).frame) == 24


def test_heights_keep_their_units_and_lose_their_placeholders(fixes):
    for column in ({"GPS altitude feet": 2500}, {"height": "2500 ft"}, {"alt (ft msl)": "2,500"}):
        assert fixes(walk(**column)).frame["elevation"].tolist() == pytest.approx([762] * 24)
    assert fixes(walk(alt=[0] + [762] * 23)).frame["elevation"].isna().sum() == 1
    assert fixes(walk(alt=range(24))).frame["elevation"].notna().all()


def test_positions_without_their_names(fixes):
    log = walk()
    read = fixes(log.rename(columns={"lat": "Y", "lon": "X"}))
    assert read.frame["latitude"].tolist() == log["lat"].tolist() and noted(read, "'Y'", "--latitude")
    with pytest.raises(DataError, match="--latitude"):  # they are metres
        fixes(pd.DataFrame({"time": range(24), "x": range(24), "y": 3}))
    east = log.assign(lon=log["lat"] + 70)
    assert fixes(east[["time", "lon", "lat"]], header=False).frame["latitude"].tolist() == log["lat"].tolist()
    with pytest.raises(DataError, match="--latitude '2' or --latitude '3'"):
        fixes(log.assign(lon=log["lat"] - 40), header=False)
    with pytest.raises(DataError, match="swapped, give --latitude 'lon'"):
        fixes(east.rename(columns={"lat": "lon", "lon": "lat"}))


def test_other_columns_follow_their_rows_and_keep_their_kinds(fixes):
    log = walk(4, code=["007", "8", "9", ""], slope=[-1.5, 0, np.nan, 2], beats=[90, 91, 92, 93], note="'=1+1")
    others = fixes(pd.concat([log[::-1], log[:1]])).others
    assert others["code"].tolist()[:3] == ["007", "8", "9"] and others["note"][0] == "=1+1"
    assert others["beats"].dtype == "Int64" and others["beats"].tolist() == [90, 91, 92, 93]
    np.testing.assert_array_equal(others["slope"], log["slope"])
    texts = walk(4, code=["1", "2", "3", "4"])
    pd.testing.assert_frame_equal(read_fixes(texts[::-1], warn=False).others, texts[["code"]])


def test_several_series_in_one_table_get_a_note(table):
    text = "year,country,y\n" + "".join(f"{2000 + k % 4},{'AB'[k // 4]},{k}\n" for k in range(8))
    assert noted(table(text), "--group 'country'")
    assert not noted(table(text, group="country"), "--group")


def test_a_point_between_semicolons_is_judged_by_its_neighbours(table):
    for rows, first, word in (("1.250\n2;987", 1250, "thousands"), ("1.250\n2;1.310", 1.25, "decimals")):
        read = table(f"t;y\n1;{rows}\n")
        assert read.data.y[0] == first and noted(read, word, "--decimal")
    assert table("t;y;z\n1;1.250;0,5\n2;1.310;2\n").data.y[0] == 1250
    assert not table("t;y\n1;1.250\n2;1.31\n").notes


def test_dotted_dates_of_a_logger_may_start_with_the_year(table):
    assert str(table("time,y\n21.04.08 23:30,1\n21.04.09 00:00,2\n").data.times[0]).startswith("2021-04-08")
    assert str(table("time,y\n01.01.20,1\n01.01.21,2\n").data.times[1]).startswith("2021-01-01")


def test_what_a_spreadsheet_does_to_years_titles_and_counters(table):
    assert table('year,y\n"2,015",1\n"2,016",2\n').data.times.tolist() == [2015, 2016]
    assert table("Report,,\n,,\n2024-03-11,a,1\n2024-03-12,b,2\n").data.y.tolist() == [1, 2]
    read = table("#\tseen (UTC+2)\tdepth\n-\t\t-\n1\t2024-03-11 02:00\t5\n2\t2024-03-11 03:00\t7\n")
    assert read.data.y.tolist() == [5, 7] and read.data.times[0] == np.datetime64("2024-03-11")


def test_headers_of_several_rows_rulings_and_long_preambles(table):
    stacked = "Price,Close,Close\nTicker,AA,BB\nDate,,\n2024-03-11,1,2\n2024-03-12,3,4\n"
    assert table(stacked, observe="Close BB").data.y.tolist() == [2, 4]
    assert table("name,y\n----,---\na,1\nb,2\n").data.y.tolist() == [1, 2]
    assert len(table("y0,y1\n-,-\n1,2\n3,4\n").data.y) == 3
    assert table("setting 5 on\n" * 900 + "t;y\n" + "".join(f"{k};{k}\n" for k in range(30))).data.y.tolist() == [
        *range(30)
    ]
