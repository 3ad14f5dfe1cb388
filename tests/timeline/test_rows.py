import datetime

import numpy as np
import pandas as pd
import pytest

import smc
from smc.timeline import DT, FIRST, HEADER, MOVE, START, STAY, read_row, read_rows

FULL = np.array([[1, 2], [3, np.nan], [np.nan, np.nan]])


@pytest.mark.parametrize("y", [
    [[1, 2], [3, None], None],
    [(1, 2), [3, pd.NA], pd.NA],
    np.ma.masked_greater([[1, 2], [3, 9], [9, 9]], 5),
    list(np.ma.masked_greater([[1, 2], [3, 9], [9, 9]], 5)),
    [[1, 2], [3, np.ma.masked], np.nan],
    pd.DataFrame(FULL).astype("Int64"),
    pd.DataFrame([[1, 2], [3, None], [None, pd.NA]], dtype=object),
    pd.Series([[1, 2], [3, None], None]),
    np.array([[1, 2], [3, None], [None, None]]),
    smc.Data(FULL),
])  # fmt: skip
@pytest.mark.filterwarnings("error")
def test_every_way_of_saying_missing(y):
    rows = read_rows(y)
    assert [rows.situation(k)[3:] for k in range(3)] == [((2,), False), ((2,), True), (None, False)]
    assert np.array_equal(rows.table[:2, HEADER:], FULL[:2], equal_nan=True)


STAMPS = pd.Timestamp("2024-10-27 00:59:59", tz="UTC") + pd.to_timedelta([0, 250, 250, 2250], "ms")


@pytest.mark.parametrize("times", [
    [7, 7.25, 7.25, 9.25], STAMPS, STAMPS.tz_convert("Europe/Paris"), pd.Series(STAMPS), list(STAMPS),
    STAMPS.tz_localize(None).to_numpy(), list(STAMPS.to_pydatetime()), [t.isoformat() for t in STAMPS],
    STAMPS - STAMPS[0], (STAMPS - STAMPS[0]).to_numpy(),
    [datetime.datetime(1500, 1, 1) + datetime.timedelta(seconds=s) for s in (0, 0.25, 0.25, 2.25)],
])  # fmt: skip
def test_every_way_of_giving_times_online_and_at_once(times):
    rows, position = read_rows(np.zeros(4), times), START
    assert rows.table[:, DT].tolist() == [0, 0.25, 0, 2]
    assert [rows.situation(k).kind for k in range(4)] == [FIRST, MOVE, STAY, MOVE]
    for k, time in enumerate(times):
        position, fields, row = read_row(position, 0.0, time, None, None)
        assert (position, fields, row) == (rows.position(k), rows.situation(k), rows.table[k].tolist())


@pytest.mark.parametrize(("record", "message"), [
    ({"times": [0, 2, 1]}, r"step 2, the time 1\.0 is earlier than the one before, 2\.0"),
    ({"times": pd.to_datetime(["2020-01-02", "2020-01-01", "2020-01-03"])}, "2020-01-01.*earlier.*2020-01-02"),
    ({"times": [0, np.nan, 2]}, "step 1.*nan"),
    ({"times": pd.to_datetime(["2020-01-02", None, "2020-01-03"])}, "step 1.*NaT"),
    ({"times": [0, 1, STAMPS[0]]}, "numbers or dates"),
    ({"u": [1, 2]}, "3 rows but u has 2"),
    ({"y": [1, "two", 3]}, "step 1.*'two'"),
    ({"y": [1, 2, -np.inf]}, "step 2.*infinite"),
    ({"y": 3.0}, "one entry for each row"),
    ({"y": smc.Data([1, 2], groups=["a", "b"])}, "2 tracks"),
])  # fmt: skip
def test_bad_records(record, message):
    with pytest.raises(smc.DataError, match=message):
        read_rows(**{"y": [0, 0, 0], **record})


def test_an_empty_scan_is_not_missing():
    rows = read_rows([np.zeros((0, 2)), None, np.ones((3, 2))])
    assert [rows.situation(k).y_shape for k in range(3)] == [(0, 2), None, (3, 2)]
