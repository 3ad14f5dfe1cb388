import numpy as np
import pandas as pd
import pytest

from smc.errors import DataWarning
from smc.io.read import read_fixes
from smc.io.stream import stream_fixes


def log(seconds, speed=10.0, noise=0.3):
    """Northward, with the times cut to the second."""
    north, east = np.random.default_rng(0).normal([speed * seconds, 0 * seconds], noise)
    return pd.DataFrame({"time": seconds // 1, "lat": 48 + north / 111_190, "lon": 11 + east / 74_625})


@pytest.mark.parametrize("rate", [2, 3, 4, 5, 10])
@pytest.mark.parametrize(("speed", "noise"), [(10, 0.3), (1.4, 3), (0, 1), (10, 0)])
def test_fixes_that_share_each_second_are_spaced(rate, speed, noise):
    seconds = np.arange(1, 60 * rate) / rate
    with pytest.warns(DataWarning, match=f"{rate} fixes share each whole second"):
        np.testing.assert_allclose(read_fixes(log(seconds, speed, noise)).frame["time"], seconds)


def test_each_vehicle_is_spaced_by_its_own_rate():
    seconds = {"a": np.arange(80) / 4, "b": np.arange(40) / 2, "c": np.arange(20.0)}
    frame = read_fixes(pd.concat(log(own).assign(group=name) for name, own in seconds.items()), warn=False).frame
    assert frame["time"].is_monotonic_increasing
    for name, own in seconds.items():
        np.testing.assert_allclose(frame["time"][frame["group"] == name], own)


@pytest.mark.parametrize("receivers", [2, 4])
def test_receivers_that_report_together_are_left_so(receivers):
    seconds = np.repeat(np.arange(60.0), receivers)
    read = read_fixes(log(seconds))
    assert read.frame["time"].tolist() == seconds.tolist() and not read.notes


def test_a_stream_says_once_that_it_cannot_space_them():
    with pytest.warns(DataWarning, match="read them as a file") as caught:
        list(stream_fixes(log(np.arange(80) / 4).to_csv(index=False).splitlines()))
    assert len(caught) == 1
