import gzip
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from smc.errors import ArgumentError, DataError, DataWarning
from smc.io.options import MAX_BYTES, MAX_ROWS, ReadOptions
from smc.io.read import read_fixes, read_table
from smc.io.stream import stream_fixes, stream_rows
from smc.io.write import write_csv

PLAIN = "time,level\n0,1120.5\n1,-2.25\n3,963\n"
SAME = {
    "plain": PLAIN,
    "bom": "\ufeff" + PLAIN,
    "utf16": PLAIN.encode("utf-16"),
    "utf16 unmarked": PLAIN.encode("utf-16-be"),
    "cp1252": PLAIN.replace("level", "Höhe (°)").encode("cp1252"),
    "gzip": gzip.compress(PLAIN.encode()),
    "crlf": PLAIN.replace("\n", "\r\n"),
    "cr": PLAIN.replace("\n", "\r"),
    "tabs": PLAIN.replace(",", "\t"),
    "bars": PLAIN.replace(",", " | "),
    "spaces": PLAIN.replace(",", "   "),
    "decimal comma": "Zeit;Pegel\n0;1.120,5\n1;-2,25\n3;963\n",
    "quoted commas": 'time,level\n0,"1,120.5"\n1,\u22122.25\n3,963\n',
    "sep line": "sep=;\n" + PLAIN.replace(",", ";"),
    "titles": "River report\nExported,2024-03-14\n\n# checked\n" + PLAIN,
    "units": "TIME (s), Level [m]\n" + PLAIN[11:],
    "units row": "time,level\ns,m\n" + PLAIN[11:],
    "savetxt": "# time level\n0 1.1205e3\n1 -2.25\n3 963\n",
    "empty rows": PLAIN.replace("\n1,", "\n\n,\n  \n1,") + ",\n,\n",
    "totals": PLAIN + "Total,2081.25\n",
    "repeated header": PLAIN.replace("\n3", "\ntime,level\n3"),
    "row numbers": ",time,level\n0,0,1120.5\n1,1,-2.25\n2,3,963\n",
    "nul": PLAIN.replace(",", "\0\0,"),
    "line break in a cell": 'time,note,level\n0,"a\nb, c",1120.5\n1,5" pipe,-2.25\n3,,963\n',
    "json lines": '{"time": 0, "y": 1120.5}\n{"y": -2.25, "time": 1}\n{"time": 3, "y": 963}\n',
    "json list": '[{"t": 0, "y": 1120.5},\n {"t": 1, "y": -2.25}, {"t": 3, "y": 963}]',
}


def table(path, size=None, **options):
    return read_table(path, ReadOptions(**options), size=size, warn=False)


@pytest.mark.parametrize("kind", SAME)
def test_every_way_of_saving_gives_the_same_record(saved, kind):
    data = table(saved(SAME[kind])).data
    assert (data.y.tolist(), data.times.tolist()) == ([1120.5, -2.25, 963], [0, 1, 3])


@pytest.mark.parametrize(
    ("written", "options"),
    [
        ("2024-03-14T15:04:05Z", {}),
        ("2024-03-14 20:34:05+05:30", {}),
        ("2024/3/14 15:04:05 UTC", {}),
        ("14.03.2024 16:04:05 CET", {}),
        ("3/14/2024 3:04:05 PM", {}),
        ("14/03/24 15:04:05", {}),
        ("14-Mar-2024 15:04:05", {}),
        ('"Thu, March 14, 2024 10:04:05 -0500"', {}),
        ("14. März 2024 15:04:05", {}),
        ("20240314T150405Z", {}),
        ("20240314150405", {}),
        ("1710428645", {}),
        ("1710428645000", {}),
        ("1710428645000000000", {}),
        ("45365.627835648", {"time_unit": "excel"}),
        ("2024-03-14 16:04:05", {"timezone": "Europe/Oslo"}),
    ],
)
def test_spellings_of_one_instant(saved, written, options):
    assert table(saved(f"time,y\n{written},1\n"), **options).data.times[0] == np.datetime64("2024-03-14T15:04:05")


@pytest.mark.parametrize(
    "text",
    [
        "Date,Time,y\n2024-03-14,07:04:05,1",
        "date,time,y\n240314,070405,1",
        "date,time,y\n20240314,70405000,1",
        "date,time,y\n45365,7:04:05,1",
        "Lcl Date,Lcl Time,UTCOfst,y\n2024-03-14,01:04:05,-06:00,1",
        "year,month,day,hour,minute,second,y\n2024,3,14,7,4,5,1",
        "when,y\n2024-03-14 07:04:05,1",
        "2024-03-14 07:04:05 1",
    ],
)
def test_times_spread_over_columns_or_unnamed(saved, text):
    data = table(saved(text)).data
    assert (data.times[0], data.y[0]) == (np.datetime64("2024-03-14T07:04:05"), 1)


def test_day_or_month_first_is_asked_unless_a_row_settles_it(saved):
    text = "date,y\n01/02/2024,1\n01/03/2024,2\n"
    with pytest.raises(DataError, match=r"--date-order dmy \(01 February 2024\) or --date-order mdy"):
        table(saved(text))
    assert table(saved(text), date_order="dmy").data.times[0] == np.datetime64("2024-02-01")
    assert table(saved(text + "01/13/2024,3\n")).data.times[0] == np.datetime64("2024-01-02")


def test_clocks_run_on_through_midnight_and_the_repeated_autumn_hour(saved):
    assert table(saved("time,y\n23:59:59,1\n00:00:01,2\n")).data.times.tolist() == [86399, 86401]
    text = "time,y\n2024-10-27 02:20,1\n2024-10-27 02:50,2\n2024-10-27 02:20,3\n2024-10-27 02:50,4\n"
    assert list(np.diff(table(saved(text), timezone="Europe/Oslo").data.times)) == [np.timedelta64(30, "m")] * 3


def test_a_simulated_record_reads_back_without_options(saved):
    text = "time,true_x,true_v,y0,y1,u,sensor\n0,1,2,3,,0.5,gps\n0.5,2,3,4,5,0,7\n"
    read = table(saved(text))
    np.testing.assert_array_equal(read.data.y, [[3, np.nan], [4, 5]])
    assert (read.data.truth.tolist(), read.truth) == ([[1, 2], [2, 3]], ["x", "v"])
    assert (read.data.u.tolist(), read.data.sensors, read.notes) == ([0.5, 0], ["gps", 7], [])


@pytest.mark.parametrize("text", ['1.5\n""\n3\n', "flow\n1,5\nNA\n3\n", "1.5\n#N/A\n3", "1.5\nnan\n3\n\n\n"])
def test_one_column_with_a_gap(saved, text):
    data = table(saved(text)).data
    np.testing.assert_array_equal(data.y, [1.5, np.nan, 3])
    assert data.times is None


def test_years_and_row_numbers_are_not_observations(saved):
    read = table(saved("year,volume\n1871,1120\n1872,1160\n"))
    assert (read.observed, read.data.times.tolist()) == (["volume"], [1871, 1872])
    read = table(saved("k,volume\n1,1120\n2,1160\n3,963\n"))
    assert read.observed == ["volume"] and "'k' only counts rows" in read.notes[0]
    assert table(saved("year,quarter,gdp\n2000,1,5.5\n2000,2,6\n")).data.times is None


def test_options_and_the_models_size_choose_columns(saved):
    path = saved("t,x,y,Ship\n0,1,2,a\n1,3,4,b\n")
    assert table(path, size=2).data.y.tolist() == [[1, 2], [3, 4]]
    data = table(path, observe="Y", input="2", group="ship", time="none").data
    assert (data.y.tolist(), data.u.tolist(), list(data.groups), data.times) == ([2, 4], [1, 3], ["a", "b"], None)


def test_a_sensor_called_s_is_not_a_row_of_units(saved):
    assert table(saved("sensor,y\ns,\nm,2\n")).data.sensors == ["s", "m"]


def test_scans_of_any_length(saved):
    data = table(saved('{"y": [[1, 2], [3, 4]]}\n{"y": []}\n{"y": null}\n')).data
    assert data.y == [[[1, 2], [3, 4]], [], None]


def test_sorting_and_dropping_are_counted_and_warned_of(saved):
    with pytest.warns(DataWarning) as caught:
        data = read_table(saved("time,y\n2,20\n,5\n1,10\n3,30\n")).data
    assert data.y.tolist() == [10, 20, 30]
    assert [str(warning.message)[:29] for warning in caught] == [
        "Dropped 1 line without a time",
        "Sorted the rows by time: 1 ro",
    ]


def test_pandas_input():
    index = pd.date_range("2024-03-14", periods=2, freq="1500ms", tz="Europe/Oslo")
    data = table(pd.Series([0.1 + 0.2, pd.NA], index=index, dtype="Float64")).data
    np.testing.assert_array_equal(data.y, [0.1 + 0.2, np.nan])
    np.testing.assert_array_equal(data.times, index.tz_convert(None))


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "empty"),
        ("time,y\n", {}, "no rows"),
        ("year\n1871\n1872\n", {}, "--observe"),
        ("time,a,b\n0,1,2\n", {}, "'a', 'b'.*--observe"),
        ("time,x,y\n0,1,2\n", {}, "--observe"),
        ("time,y,y\n0,1,2\n", {}, "--observe 2 or --observe 3"),
        ("time,timestamp,y\n0,5,1\n1,9,2\n", {}, "--time 'time' or --time 'timestamp'"),
        ('time,y\n0,"1,234"\n', {}, "--decimal"),
        ("time,y\n2024-03-14 10:00 IST,1\n", {}, "--timezone"),
        ("time,y\n0,1\n1,oops\n2,3\n", {}, "line 3.*'y'.*'oops'"),
        ("time,y\n0,1\n1,inf\n", {}, "line 3.*finite"),
        ("time,y\n0,1\n1,2,5\n2,3\n", {}, "line 3.*3 cells"),
        ("time,y\n0,1\nsoon,2\n2,3\n", {}, "line 3.*'soon' is not a time"),
        ("1\n2\noops\n4\n", {}, "line 3.*'oops'"),
        (PLAIN, {"observe": "levl"}, "Did you mean 'level'"),
        (b"PK\x03\x04....", {}, "workbook"),
        (bytes(range(256)) * 4, {}, "binary"),
    ],
)
def test_what_cannot_be_read_names_the_file_and_the_cause(saved, content, options, message):
    with pytest.raises(DataError, match=f"data.csv: .*{message}"):
        table(saved(content), **options)


def test_limits_and_missing_files(saved, tmp_path):
    with saved("").open("wb") as file:
        file.truncate(MAX_BYTES + 1)
    for path, message in [
        (tmp_path / "data.csv", "128 MiB"),
        (saved("1\n" * (MAX_ROWS + 2), "long.csv"), "limit is 2,000,000"),
        (saved("1," * 3000, "wide.csv"), "limit is 2,000"),
        (tmp_path / "absent.csv", "no such file"),
        (tmp_path, "folder"),
    ]:
        with pytest.raises(DataError, match=message):
            table(path)


@pytest.mark.parametrize("field", ["date_order", "time_unit", "timezone", "decimal", "separator", "encoding"])
def test_a_bad_option_names_its_flag(field):
    with pytest.raises(ArgumentError, match="--" + field.replace("_", "-")):
        ReadOptions(**{field: "nonsense"})


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.lists(st.floats(allow_infinity=False), min_size=1, max_size=6), st.booleans())
def test_what_is_written_reads_back_to_the_last_bit(tmp_path_factory, values, european):
    text = io.StringIO()
    write_csv(pd.DataFrame({"time": np.arange(len(values)) / 8, "y": values}), text)
    path = tmp_path_factory.getbasetemp() / "round.csv"
    path.write_text(text.getvalue().replace(",", ";").replace(".", ",") if european else text.getvalue())
    data = table(path).data
    np.testing.assert_array_equal(data.y, values)
    np.testing.assert_array_equal(data.times, np.arange(len(values)) / 8)


PIECES = [*',,,;\t\n\n\n" #-:/.{}[]\0', "time", "date", "y", "lat", "lon", "1", "48.5", "1e999", "2024-03-14", "10:00"]
PIECES += ["1710428645", "99999999999999999999", "N", "²", "nan", '{"y":', "$GPGGA,", "time,lat,lon\n", "date,time,y\n"]


@settings(derandomize=True, max_examples=300, deadline=None)
@given(st.lists(st.sampled_from(PIECES), max_size=25).map("".join))
def test_any_text_is_read_or_refused_cleanly(tmp_path_factory, text):
    path = tmp_path_factory.getbasetemp() / "noise.csv"
    path.write_text(text, encoding="utf-8")
    for read in (
        lambda: len(table(path).data) > 0,
        lambda: read_fixes(path, warn=False).frame["latitude"].abs().le(90).all(),
        lambda: all(item.line > 0 for item in stream_rows(io.StringIO(text))),
        lambda: all(item.line > 0 for item in stream_fixes(io.StringIO(text))),
    ):
        try:
            assert read()
        except DataError as error:
            assert str(error).endswith((".", "?"))
