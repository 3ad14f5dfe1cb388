import itertools
from datetime import UTC, datetime, timedelta

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from smc.io.gps.nmea import read_nmea
from smc.io.read import read_fixes
from smc.io.stream import Fix, Problem, stream_fixes

START = datetime(2024, 6, 1, 9, tzinfo=UTC)
PATTERNS = {
    "GGA": "$GPGGA,{time:%H%M%S},{lat},N,01100.000,E,{mode},08,0.9,545,M,47,M,,",
    "RMC": "$GPRMC,{time:%H%M%S},A,{lat},N,01100.000,E,0,0,{time:%d%m%y},,,{mode}",
    "GLL": "$GPGLL,{lat},N,01100.000,E,{time:%H%M%S},A,{mode}",
    "GNS": "$GNGNS,{time:%H%M%S},{lat},N,01100.000,E,{mode},08,0.9,545,47,,",
    "ZDA": "$GPZDA,{time:%H%M%S},{time:%d,%m,%Y},00,00",
}


def say(kind, time=START, lat="4800.000", mode=None):
    return PATTERNS[kind].format(time=time, lat=lat, mode=("1" if kind == "GGA" else "A") if mode is None else mode)


@pytest.fixture(params=["file", "stream"])
def read(request):
    return (lambda lines: list(stream_fixes(lines))) if request.param == "stream" else whole


def whole(lines):
    return read_nmea(enumerate(lines, 1))


def times(items):
    return [item.time for item in items if isinstance(item, Fix)]


ORDERS = [
    order for size in (2, 3) for order in itertools.permutations(PATTERNS, size) if not {"RMC", "ZDA"}.isdisjoint(order)
]
GAPS = st.sampled_from([1, 86_400, 86_401, 90_000, 54_000, 43_200]) | st.integers(1, 10**6)


@settings(max_examples=150, derandomize=True, deadline=None)
@given(order=st.sampled_from(ORDERS), gaps=st.lists(GAPS, min_size=1, max_size=5))
def test_each_instant_has_its_own_date_whatever_the_order_and_the_gaps(order, gaps):
    truth = [START + timedelta(seconds=seconds) for seconds in itertools.accumulate([0, *gaps])]
    lines = [say(kind, time, f"48{k:02}.000") for k, time in enumerate(truth) for kind in order]
    for items in (whole(lines), list(stream_fixes(lines))):
        assert times(items) == truth
        assert [item.latitude for item in items] == pytest.approx([48 + k / 60 for k in range(len(truth))])


def test_an_instant_whose_date_was_lost_takes_that_of_the_nearer_one(read):
    truth = [START + timedelta(seconds=seconds) for seconds in (0, 1, 90_000, 90_001)]
    lines = [say(kind, time) for kind, time in zip(["RMC", "GGA", "GGA", "RMC"], truth, strict=True)]
    assert times(read(lines)) == truth


UNMEASURED = [("GGA", mode) for mode in ("", "0", "6", "7", "8")] + [("GNS", "NN"), ("GNS", "EN")]
UNMEASURED += itertools.product(["RMC", "GLL"], "NEMS")


@pytest.mark.parametrize(("kind", "mode"), UNMEASURED)
def test_a_position_that_was_not_measured_is_no_fix(read, kind, mode):
    fix, problem = read([say("RMC"), say(kind, START + timedelta(seconds=1), mode=mode)])
    assert (fix.time, problem.line, problem.kind) == (START, 2, "no position")


@pytest.mark.parametrize(("kind", "mode"), [("GGA", "2"), ("GGA", "5"), ("RMC", ""), ("RMC", "D"), ("GNS", "NA")])
def test_other_modes_are_fixes(read, kind, mode):
    assert len(times(read([say(kind, mode=mode)]))) == 1


def test_an_old_rmc_does_not_bring_back_what_gga_calls_dead_reckoning(read):
    assert not times(read([say("GGA", mode="6"), say("RMC", mode="")]))


@pytest.mark.parametrize("lat", ["4860.000", "4875.500"])
def test_minutes_stay_below_sixty(read, saved, lat):
    (problem,) = read([say("RMC", lat=lat)])
    assert isinstance(problem, Problem) and "below 60" in problem.message
    assert len(read_fixes(saved(f"time,lat,lon\n0,{lat}N,11\n1,4859.999N,11\n"), warn=False).frame) == 1


def test_a_fast_receiver_with_whole_seconds_keeps_all_its_fixes(saved):
    truth = [START + timedelta(seconds=k / 4) for k in range(40)]
    lines = [say(kind, time, f"4800.{k:03}") for k, time in enumerate(truth) for kind in ("GGA", "RMC")]
    assert read_fixes(saved("\n".join(lines)), warn=False).frame["time"].tolist() == truth
    assert times(stream_fixes(lines)) == truth[::4]
