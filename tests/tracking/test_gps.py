"""`smc.track` and the online tracker, on simulated journeys whose truth is known."""

import functools
import json
import pickle
from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
import pyproj
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg

import smc
from benchmarks import tracking_truths as truths
from smc.tracking import OnlineTracker
from smc.tracking.gps import chart, filtering, model, tracker

pytestmark = pytest.mark.filterwarnings("error")
EARTH = pyproj.Geod(ellps="WGS84")


def voyage(n=60, start=(48.0, 11.0), azimuth=70.0, speed=10.0, dt=2.0, noise=5.0, seed=0):
    """Fixes along a geodesic, and the truth with its course."""
    rng, times = np.random.default_rng(seed), dt * np.arange(n)
    longitude, latitude, back = EARTH.fwd([start[1]] * n, [start[0]] * n, [azimuth] * n, speed * times)
    seen = EARTH.fwd(longitude, latitude, rng.uniform(0, 360, n), rng.rayleigh(noise, n))
    truth = pd.DataFrame({"latitude": latitude, "longitude": longitude, "course": np.add(back, 180) % 360})
    return pd.DataFrame({"time": times, "latitude": seen[1], "longitude": seen[0]}), truth


def apart(a, b):
    return np.array(EARTH.inv(*(one[name].tolist() for one in (a, b) for name in ("longitude", "latitude")))[2])


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.fixture(scope="module")
def drive():
    times, truth, fixes = truths.simulate("stop and go", truths.VEHICLES["car"], 10, 400, 1)
    return times, truth, fixes, smc.track(truths.as_table(times, fixes), seed=1)


def test_the_baseline_is_the_kalman_smoother():
    times, _, fixes = truths.simulate("turns", truths.VEHICLES["car"], 10, 40, 0)
    parts = smc.tracking.ConstantVelocity(2.0), smc.tracking.Position(10.0)
    linear = smc.tracking.compose(*parts, initial_mean=0, initial_sd=1e5)
    exact = smc.smooth(smc.KalmanFilter(linear), fixes, times=times).mean[:, :2]
    np.testing.assert_allclose(truths.constant_velocity_smoother(times, fixes, 4 / 100), exact, atol=1e-3)


@pytest.mark.parametrize("dt", [0.01, 0.3, 4.0, 30.0])
def test_a_manoeuvre_is_singers_model(dt):
    A, W = np.diag([0, 0, -1 / 5]) + np.eye(3, k=1), np.diag([0, 0, 2 * 1.5**2 / 5])
    whole = linalg.expm(np.block([[-A, W], [0 * A, A.T]]) * dt)
    F, Q = model._singer(dt, 1.5, 5.0)
    np.testing.assert_allclose(F, whole[3:, 3:].T, rtol=1e-7, atol=1e-10)
    np.testing.assert_allclose(Q, whole[3:, 3:].T @ whole[:3, 3:], rtol=1e-6 if dt > 0.1 else 0.01)


@pytest.mark.slow
def test_it_beats_a_smoother_tuned_on_the_truth(drive):
    times, truth, fixes, result = drive
    error = truths.rmse(truths.in_metres(result), truth)
    assert error < 0.85 * truths.tuned_error(times, fixes, truth)  # 0.81, give or take 0.015 from seed to seed
    ratios = [error / truths.tuned_error(times, fixes, truth)]
    for seed, kind in enumerate(("turns", "stop and go")):
        when, path, seen = truths.simulate(kind, truths.VEHICLES["ship"], 30, 300, seed)
        found = truths.in_metres(smc.track(truths.as_table(when, seen), seed=1))
        ratios.append(truths.rmse(found, path) / truths.tuned_error(when, seen, path))
    assert max(ratios) < 1 and np.mean(ratios) < 0.8
    assert result.levels["noise"].item() == pytest.approx(10, rel=0.1)  # the standard error is 2.5 %
    assert 0.6 < error / (np.sqrt(2) * rms(result.position_sd)) < 1.5
    assert not result.outlier.any()


@pytest.mark.slow
def test_it_tells_stops_and_speeds(drive):
    times, truth, _, result = drive
    speed = np.hypot(*np.gradient(truth, times, axis=0).T)
    assert np.sum(speed == 0) > 30
    assert np.mean((result["mode"] == "stopped") == (speed < 0.01)) > 0.9
    assert rms(result.speed - speed) < 0.1 * speed.max()
    np.testing.assert_allclose(result[["p_stopped", "p_steady", "p_manoeuvring"]].sum(axis=1), 1)


@pytest.mark.slow
def test_wild_fixes_are_flagged_and_do_no_harm(drive):
    times, truth, fixes, clean = drive
    table = truths.as_table(times, wild := truths.with_outliers(fixes, 10, 1))
    thrown = (wild != fixes).any(1)
    for row, place in ((0, (48.1, 11.0)), (200, (-30.0, -150.0)), (399, (47.0, 11.0))):
        table.loc[row, ["latitude", "longitude"]], thrown[row] = place, True
    result = smc.track(table, seed=1)
    np.testing.assert_array_equal(result.outlier, thrown)
    assert truths.rmse(truths.in_metres(result), truth) < 1.15 * truths.rmse(truths.in_metres(clean), truth)


@pytest.mark.slow
def test_clean_fixes_are_kept(drive):
    times, truth, *_ = drive
    corner = np.where(np.arange(200)[:, None] < 100, truth[:200], truth[100] + (truth[:200] - truth[100])[:, ::-1])
    result = smc.track(truths.as_table(times[:200], corner), seed=1)
    assert abs(truths.in_metres(result) - corner).max() < 0.5
    assert not result.outlier.any()


JOURNEYS = {
    "date line": {"start": (-17.0, 179.995), "azimuth": 90.0},
    "pole": {"start": (89.995, 30.0), "azimuth": 0.5},
    "7,000 km": {"start": (60.0, 10.0), "azimuth": 340.0, "speed": 250.0, "dt": 500.0},
}


@pytest.fixture(scope="module")
def tracked_journey():
    return functools.cache(lambda name, online: smc.track(voyage(**JOURNEYS[name])[0], seed=1, online=online))


@pytest.mark.parametrize("online", [False, True])
@pytest.mark.parametrize("name", JOURNEYS)
def test_a_geodesic_is_straight_anywhere(tracked_journey, name, online):
    fixes, truth = voyage(**JOURNEYS[name])
    result = tracked_journey(name, online)
    late = slice(20, None) if online else slice(None)
    assert rms(apart(result, truth)[late]) < (1.0 if online else 0.5) * rms(apart(fixes, truth)[late])
    assert np.median(abs((result.course - truth.course + 180) % 360 - 180)) < 3
    assert np.median(result.speed) == pytest.approx(JOURNEYS[name].get("speed", 10), rel=0.03)
    assert result.longitude.between(-180, 180).all()


@settings(derandomize=True, max_examples=50, deadline=None)
@given(st.lists(st.tuples(st.floats(-90, 90), st.floats(-180, 180)), min_size=1, max_size=12))
def test_the_chart_gives_back_any_fixes(points):
    fixes = pd.DataFrame(points, columns=["latitude", "longitude"])
    latitude, longitude = np.array(points).T.copy()
    anchors, _ = chart.unroll(latitude, longitude, np.arange(len(points)) == 0)
    back = anchors.moved(anchors.reach(latitude, longitude)[0])
    assert apart(back._asdict(), fixes).max() < 1e-3


@pytest.mark.parametrize("online", [False, True])
def test_it_starts_afresh_after_a_gap_or_a_jump(online):
    legs = [voyage(30, start=(48.0 + k, 11.0), seed=k) for k in range(3)]
    fixes, truth = (pd.concat(parts, ignore_index=True) for parts in zip(*legs, strict=True))
    fixes["time"] = 2.0 * np.arange(90) + 1e8 * (np.arange(90) >= 30)
    result = smc.track(fixes, seed=1, online=online)
    assert result.segment.tolist() == [0] * 30 + [1] * 30 + [1 if online else 2] * 30
    assert np.sum(apart(result, truth) > 25) <= (3 if online else 0)


@pytest.mark.parametrize("online", [False, True])
@pytest.mark.parametrize("n", [1, 2, 3, 5])
def test_a_few_fixes_are_kept(n, online):
    fixes, _ = voyage(n, dt=30, noise=1)
    result = smc.track(fixes, seed=1, online=online)
    assert apart(result, fixes).max() < 10
    assert not result.to_dataframe().isna().any(axis=None)
    assert n == 1 or result.speed.iloc[-1] == pytest.approx(10, rel=0.3 if online else 0.1)


@pytest.mark.parametrize("online", [False, True])
def test_equal_times_and_a_receiver_that_never_moves(online):
    (one, truth), (two, _) = voyage(30, seed=1), voyage(30, seed=2)
    result = smc.track(pd.concat([one, two]), seed=1, online=online, warn=False)
    assert rms(apart(result[1::2], truth)) < rms(apart(one, truth))
    still = smc.track(voyage(30, speed=0, noise=0)[0], seed=1, online=online)
    assert (still["mode"][10:] == "stopped").all()


@pytest.mark.slow
def test_reported_accuracy_is_used(drive):
    times, truth, fixes = (part[:200] for part in drive[:3])
    factor = np.where(np.arange(200) % 3, 1.5, 0.3)
    table = truths.as_table(times, truth + (fixes - truth) * factor[:, None]).assign(accuracy=15 * factor)
    used, ignored = (truths.in_metres(smc.track(table, seed=1, accuracy=name)) for name in (None, "none"))
    assert truths.rmse(used, truth) < 0.7 * truths.rmse(ignored, truth)


@pytest.mark.slow
def test_a_long_track_is_smoothed_in_pieces_with_no_seam(drive, monkeypatch):
    times, truth, fixes, whole = drive
    monkeypatch.setattr(filtering, "_PIECE", 90)
    monkeypatch.setattr(filtering, "_OVERLAPS", (40, 40))
    monkeypatch.setattr("smc.tracking.gps.offline._WINDOW", 70)
    pieces = smc.track(truths.as_table(times, fixes), seed=1)
    assert truths.rmse(truths.in_metres(pieces), truth) < 1.15 * truths.rmse(truths.in_metres(whole), truth)


def fleet():
    ships = [voyage(20, start=(48.0, 11.0 + k / 100), seed=k)[0].assign(ship=name) for k, name in enumerate("abc")]
    fixes = pd.concat(ships).sort_values("time", kind="stable", ignore_index=True)
    return fixes.assign(time=pd.Timestamp("2024-03-14", tz="UTC") + pd.to_timedelta(fixes["time"], "s"))


@pytest.fixture(scope="module")
def tracked_fleet():
    return smc.track(fleet(), group="ship", seed=1, executor=2)


def test_one_bad_track_does_not_lose_the_others(tracked_fleet, monkeypatch):
    whole, usual = tracked_fleet, tracker.smooth_track

    def failing(job, *rest):
        if abs(job.longitude[0] - 11.01) < 0.002:
            raise smc.ModelError("it sank")
        return usual(job, *rest)

    monkeypatch.setattr(tracker, "smooth_track", failing)
    monkeypatch.setattr("smc.compiler.runtime.building.from_trace", None)  # nothing more may be traced
    with pytest.warns(smc.DataWarning, match="'b': it sank"):
        rest = smc.track(fleet(), group="ship", seed=1, executor=1)
    assert rest.failures == {"b": "it sank"}
    assert whole.group.tolist() == fleet()["ship"].tolist()
    pd.testing.assert_frame_equal(rest.to_dataframe(), whole[whole.group != "b"].reset_index(drop=True))


@pytest.mark.slow
def test_the_result_serves_as_a_table_a_file_and_a_map(tracked_fleet, tmp_path):
    result = pickle.loads(pickle.dumps(tracked_fleet))
    assert list(result)[:5] == ["time", "latitude", "longitude", "speed", "course"]
    assert len(result) == 60
    assert "60 fixes smoothed, 3 tracks" in result.summary()
    for suffix in ("csv", "gpx", "geojson"):
        result.save(tmp_path / f"out.{suffix}")
    assert (tmp_path / "out.csv").read_text().splitlines()[1].startswith("2024-03-14T00:00:00Z,4")
    assert len(json.loads((tmp_path / "out.geojson").read_text())["features"]) == 63
    ax, speeds = result.plot(tmp_path / "map.png").axes
    assert len({line.get_color() for line in speeds.lines}) == 3
    assert ax.get_aspect() == 1
    assert len(ax.collections[0].get_segments()) == 57  # no line joins one ship to another
    with pytest.raises(smc.ArgumentError, match="Did you mean 'latitude'"):
        smc.track(fleet(), latitud="y")


def test_the_map_spans_the_date_line_and_parts_far_places(tracked_journey):
    across, far = voyage(20, start=(-17.0, 179.999), azimuth=90.0)[0], voyage(20)[0]
    ax, _ = tracked_journey("date line", False).plot().axes
    assert 1180 < ax.dataLim.width < 1500  # it runs 1,180 m, and has margins
    assert len(smc.track(pd.concat([across, far.assign(time=far.time + 1e6)]), seed=1).plot().axes) == 3


def stream(online, fixes):
    return [online.step(fix.time, fix.latitude, fix.longitude, group=fix.ship) for fix in fixes.itertuples()]


def test_online_results_are_those_of_a_stream():
    whole, points = smc.track(fleet(), group="ship", online=True, seed=1), stream(OnlineTracker(seed=1), fleet()[:45])
    assert list(points[0]) == list(OnlineTracker.columns)
    for name in ("latitude", "speed", "p_stopped", "mode"):
        assert [point[name] for point in points] == whole[name][:45].tolist()


@pytest.mark.parametrize(("vehicle", "noise"), [("walker", 3), ("airliner", 300)])
@pytest.mark.slow
def test_online_it_finds_the_scale_and_passes_over_wild_fixes(vehicle, noise):
    times, truth, fixes = truths.simulate("turns", truths.VEHICLES[vehicle], noise, 400, 2)
    result = smc.track(truths.as_table(times, truths.with_outliers(fixes, noise, 2)), online=True, seed=1)
    assert truths.rmse(truths.in_metres(result)[30:], truth[30:]) < 0.8 * truths.rmse(fixes, truth)
    assert result.levels["noise"].item() == pytest.approx(noise, rel=0.15)


@pytest.mark.slow
def test_a_resumed_stream_ends_with_the_same_numbers(tmp_path):
    fixes = pd.concat([fleet()[:9], voyage(300, noise=8)[0].assign(ship=7)], ignore_index=True)
    unbroken, online, points = stream(OnlineTracker(seed=1), fixes), OnlineTracker(seed=1), []
    for start, stop in ((0, 0), (0, 5), (5, 40), (40, 88), (88, 290), (290, 309)):
        points += stream(online, fixes[start:stop])
        online.save(tmp_path / "state.npz", {"lines": stop})
        online = OnlineTracker(seed=99)
        assert online.restore(tmp_path / "state.npz") == {"lines": stop}
    pd.testing.assert_frame_equal(pd.DataFrame(points), pd.DataFrame(unbroken), check_exact=True)
    assert len(online.internals.vehicles[7].window) == 256
    (tmp_path / "cut.npz").write_bytes((tmp_path / "state.npz").read_bytes()[:-200])
    with pytest.raises(smc.CheckpointError, match="damaged"):
        online.restore(tmp_path / "cut.npz")
    assert online.n_fixes == 309


def test_a_refused_fix_changes_nothing():
    online, noon = OnlineTracker(seed=1), datetime(2024, 3, 14, 12, tzinfo=UTC)
    online.step(noon, 48.0, 11.0)
    for fix in [
        (noon - timedelta(seconds=1), 48, 11),
        (5.0, 48, 11),
        (noon, 91, 11),
        (noon, np.nan, 11),
        ("x", 48, 11),
    ]:
        with pytest.raises(smc.DataError):
            online.step(*fix)
    assert (online.n_fixes, online.last_time(), online.last_time("other")) == (1, noon, None)


def test_rounding_is_no_manoeuvre():
    k = np.arange(120)
    fixes = pd.DataFrame({"time": k, "lat": (59 + k * 5e-5).round(6), "lon": (10 + k * 7e-5).round(6)})
    assert (smc.track(fixes, seed=0)["mode"] == "steady").all()


def test_a_lone_fix_keeps_its_reported_accuracy():
    result = smc.track(pd.DataFrame({"time": [0], "lat": [59], "lon": [10], "accuracy": [25]}), seed=0)
    assert 25 <= result.position_sd.item() < 40  # it may also be wild


@pytest.mark.slow
def test_on_smooth_curves_noise_is_not_taken_for_motion():
    times, truth, fixes = truths.simulate("weaving", truths.VEHICLES["airliner"], 3, 400, 105)
    result = smc.track(truths.as_table(times, fixes), seed=1)
    assert truths.rmse(truths.in_metres(result), truth) < 0.85 * truths.tuned_error(times, fixes, truth)
