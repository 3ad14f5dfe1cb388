import re

import numpy as np
import pandas as pd
import pytest

import smc.datasets as datasets
from smc.errors import ArgumentError


@pytest.mark.parametrize(
    ("name", "rows"), [("nile", 100), ("gnp", 135), ("eur_usd", 6657), ("plaza", 5906), ("harbor", 9091)]
)
def test_each_data_set_loads_and_is_credited(name, rows):
    data = datasets.load(name)
    assert (len(data), data.name) == (rows, name)
    assert name in datasets.names() and "\n" not in datasets.describe(name)
    credits = (datasets.path(name).parent / "README.md").read_text().partition("## Credits and terms")[2]
    entries = re.findall(r"^\| `(.+?)` \| (.+?) \| (.+?) \| (.+?) \|$", credits, re.M)
    assert sum(datasets.path(name).match(pattern) for pattern, *_ in entries) == 1


@pytest.mark.parametrize(("name", "first"), [("nile", "1871"), ("gnp", "1951Q2"), ("eur_usd", "1999-01-05")])
def test_series_are_labelled_but_have_no_times(name, first):
    data = datasets.load(name)
    assert data.times is None and not isinstance(data.y.index, pd.DatetimeIndex)
    assert str(data.y.index[0]) == first and data.y.dtype == float


def test_returns_are_in_per_cent():
    assert datasets.load("eur_usd").y.iloc[0] == pytest.approx(100 * np.log(1.179 / 1.1789))
    francs = datasets.load("eur_usd", currency="chf").y
    assert (str(francs.idxmin()), round(francs.min(), 2)) == ("2015-01-15", -15.55)


def test_plaza_loses_no_odometry_to_rows_without_a_move():
    data = datasets.load("plaza")
    assert np.all(np.diff(data.times) > 0) and not data.u[0].any()
    moves = data.sensors == "odometry"
    np.testing.assert_array_equal(data.u[moves], datasets.table("plaza", "odometry")[["distance", "dheading"]])
    np.testing.assert_array_equal(np.isnan(data.y), moves)
    assert not data.u[~moves].any()


def test_plaza_ranges_and_headings_agree_with_the_truth():
    data = datasets.load("plaza")
    for beacon, x, y in datasets.table("plaza", "beacons").itertuples(index=False):
        rows = data[data.sensors == f"beacon{beacon}"]
        errors = rows.y - 1.07 * np.hypot(rows.truth[:, 0] - x, rows.truth[:, 1] - y)
        assert len(rows) > 400 and np.sqrt(np.mean(errors**2)) < 0.7
    dx, dy = np.diff(data.truth[:, :2], axis=0).T
    along = np.cos(np.arctan2(dy, dx) - data.truth[1:, 2])
    assert np.median(along) > 0.99 and np.abs(data.truth[:, 2]).max() <= np.pi


def test_harbor_splits_into_ships_in_time_order():
    ships = datasets.load("harbor").split()
    assert len(ships) == 37
    for ship in ships.values():
        assert np.all(np.diff(ship.times) > np.timedelta64(0, "s"))
        assert ship.y["latitude"].between(40, 41).all()


@pytest.mark.parametrize(
    ("call", "hint"),
    [
        (lambda: datasets.load("harbour"), "Did you mean 'harbor'"),
        (lambda: datasets.load("eur_usd", curency="CHF"), "Did you mean 'currency'"),
        (lambda: datasets.load("eur_usd", currency="XYZ"), "USD, GBP, JPY, CHF"),
        (lambda: datasets.table("plaza", "beacon"), "Did you mean 'beacons'"),
    ],
)
def test_unknown_names_get_a_hint(call, hint):
    with pytest.raises(ArgumentError, match=hint):
        call()


def test_every_licence_that_the_credits_name_is_shipped():
    folder = datasets.path("plaza").parent
    named = set(re.findall(r"\((LICENSE-\w+\.txt)\)", (folder / "README.md").read_text("utf-8")))
    assert named == {file.name for file in folder.glob("LICENSE-*")}
    assert "LICENSE-gtsam.txt" in named
