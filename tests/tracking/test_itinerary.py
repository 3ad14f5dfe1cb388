"""Totals, stops and modes, and awkward kinds of real log."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import smc
from benchmarks import tracking_truths as truths
from smc.tracking.gps import filtering, fitting, itinerary, legs, offline, tracker
from smc.tracking.gps.likelihood import LikelihoodFilter
from smc.tracking.gps.model import MODES

pytestmark = pytest.mark.filterwarnings("error")


def along(times, east, noise=1.0, seed=0, **columns):
    positions = np.column_stack([east, np.zeros(len(times))]) + np.random.default_rng(seed).normal(
        0, noise, (len(times), 2)
    )
    return truths.as_table(np.asarray(times, float), positions).assign(**columns)


@pytest.fixture(scope="module")
def hike():
    """900 m at 1.5 m/s over a hill of 100 m, with rests from 200 to 320 s and from 520 to 700 s."""
    times = np.arange(0, 901, 4.0)
    east = np.interp(times, [0, 200, 320, 520, 700, 900], [0, 300, 300, 600, 600, 900])
    height = np.interp(east, [0, 600, 900], [500, 600, 560]) + np.random.default_rng(1).normal(0, 1, len(times))
    return along(times, east, elevation=height, speed="slow", code=[f"{k:03}" for k in range(len(times))])


@pytest.mark.slow
@pytest.mark.parametrize("logs_at_rest", [True, False])
def test_totals_and_stops_are_those_of_the_truth(hike, logs_at_rest):
    resting = hike["time"].between(201, 319) | hike["time"].between(521, 699)
    track = smc.track(hike if logs_at_rest else hike[~resting], seed=1)
    np.testing.assert_allclose(track.stops[["start", "end"]], [[200, 320], [520, 700]], atol=8)
    np.testing.assert_allclose(truths.in_metres(track.stops), [[300, 0], [600, 0]], atol=3)
    expected = {"distance": 900, "duration": 900, "moving_time": 600, "mean_speed": 1.5, "climb": 100, "stops": 2}
    assert track.totals.iloc[0][list(expected)].to_dict() == pytest.approx(expected, rel=0.04)
    assert track.totals["descent"].item() == pytest.approx(40, abs=4) and 1.5 <= track.totals["top_speed"].item() < 1.8
    assert track["mode"][track["time"].isin([320, 700])].eq("stopped").any()
    assert "0:15:00" in track.summary() and "stopped at" in track.summary()
    assert [ax.get_ylabel() for ax in track.plot().axes] == ["m north", "speed (m/s)", "height (m)"]


def test_other_columns_are_carried(hike):
    track = smc.track(hike[:8], seed=1)
    assert list(track)[-2:] == ["raw_speed", "code"] and track.code.tolist() == hike["code"][:8].tolist()
    assert track.stops.empty and list(track.stops) == ["start", "end", "duration", "latitude", "longitude"]


def test_a_tunnel_is_no_rest():
    times = np.delete(np.arange(120.0), slice(30, 90))
    track = smc.track(along(times, 20 * times), seed=1)
    assert track.stops.empty and track.totals["distance"].item() == pytest.approx(2380, rel=0.01)


@pytest.mark.parametrize("noise", [0.5, 5.0])
def test_noise_in_the_height_is_no_climb(noise):
    heights = np.random.default_rng(0).normal(100, noise, 3600)
    assert itinerary._climb_and_descent(np.arange(3600.0), heights, np.zeros(3600))[0] < 0.02 * 3600 * noise / np.sqrt(
        np.pi
    )


@settings(derandomize=True, max_examples=30, deadline=None)
@given(st.integers(0, 10**6), st.sampled_from([1.0, 3.0, 60.0]))
def test_lasting_modes_are_the_best_of_all_sequences(seed, interval):
    chances = np.random.default_rng(seed).dirichlet([0.1] * 3, 7)

    def score(modes):
        return chances[range(7), modes].sum() - max(4 / interval, 1.25) * np.count_nonzero(np.diff(modes))

    best = max(score(list(modes)) for modes in itertools.product(range(3), repeat=7))
    assert score(itinerary.lasting_modes(chances, np.full(6, interval))) == pytest.approx(best)


@pytest.mark.parametrize("offsets", [[69], [110, 45, 42], [-60, -60]])
def test_a_jump_on_waking_sets_no_speed(offsets):
    times = np.append(np.arange(40.0), 500 + np.arange(40.0))
    east, wild = 1.4 * np.arange(80), 40 + np.arange(len(offsets))
    east[wild] += offsets
    track = smc.track(along(times, east, 0.5), seed=1)
    assert np.flatnonzero(track.outlier).tolist() == wild.tolist() and track.speed.max() < 3


def test_a_receivers_own_smoothing_is_not_taken_for_accuracy():
    smooth, rough = (along(np.arange(60.0), 1.4 * np.arange(60), noise) for noise in (0.02, 3.0))
    assert smc.track(smooth, seed=1).position_sd.between(1.5, 3).all()
    assert smc.track(smooth.assign(accuracy=12), seed=1).position_sd.between(7, 9).all()
    assert smc.track(smooth.assign(accuracy=0.03), seed=1).position_sd.max() < 0.03
    assert smc.track(rough, seed=1).position_sd.median() < 1.2


@pytest.mark.parametrize("online", [False, True])
def test_sparse_fixes_are_left_where_they_were_measured(online):
    east = np.where(np.arange(80) % 9 == 4, 3000.0, 0.0) + 200_000 * (np.arange(80) > 50)
    east[60] += 3e6
    log = along(7200 * np.arange(80), east, 15)
    with pytest.warns(smc.DataWarning, match="120 minutes apart"):
        track = smc.track(log, seed=1, online=online)
    moved = np.linalg.norm(truths.in_metres(track) - truths.in_metres(log), axis=1)
    assert np.flatnonzero(track.outlier).tolist() == [60] and np.delete(moved, 60).max() < 100
    assert track.segment.max() == 0


def test_the_quick_likelihood_is_the_full_filters():
    """With room for every sequence of modes, neither filter prunes, and both are exact."""
    log = along([0, 1, 3], [0, 9, 40], 3)
    leg = legs.lay_out(*log.to_numpy().T, np.ones(3), np.arange(3) == 0)[1]
    u, room = leg.inputs(fitting.typical(3.0, 1.0, 1.0)._replace(outlier_odds=0.05)), len(MODES) ** 2
    full, *quick = (
        one.run(leg.observations, u=u).log_likelihood
        for one in (filtering.new_filter(room, 0), LikelihoodFilter(room, False), LikelihoodFilter(room, True))
    )
    assert quick == pytest.approx([full, full], abs=1e-9)


@pytest.mark.slow
def test_like_tracks_share_a_fit_and_keep_their_own_noise():
    noises, cars = [3, 40] * 8, truths.VEHICLES["car"]
    runs = [truths.simulate("turns", cars, noise, 80, k) for k, noise in enumerate(noises)]
    tables = [truths.as_table(times, fixes).assign(vehicle=k) for k, (times, _, fixes) in enumerate(runs)]
    sets = offline.alike([tracker._job(table, 0, k) for k, table in enumerate(tables)])
    assert sorted(map(sorted, sets)) == [list(range(0, 16, 2)), list(range(1, 16, 2))]
    track = smc.track(pd.concat(tables), seed=1, warn=False)
    assert track.levels["noise"].sort_index().tolist() == pytest.approx(noises, rel=0.25)
    ratios = [truths.rmse(truths.in_metres(track[track.group == k]), truth) / truths.tuned_error(times, fixes, truth)
              for k, (times, truth, fixes) in enumerate(runs)]  # fmt: skip
    assert np.mean(ratios) < 0.95
    assert track.totals["end"].sort_index().tolist() == [times[-1] for times, _, _ in runs]
    assert len(track.plot().axes[0].texts) == 16


@pytest.mark.slow
def test_a_long_track_gives_the_same_numbers_on_any_number_of_threads(monkeypatch):
    monkeypatch.setattr(offline, "_WINDOW", 40)
    monkeypatch.setattr(fitting, "_HALF", 40)
    monkeypatch.setattr(filtering, "_PIECE", 100)
    monkeypatch.setattr(smc.arguments, "cores", lambda: 2)
    times, _, fixes = truths.simulate("turns", truths.VEHICLES["car"], 10, 400, 0)
    two, one = (smc.track(truths.as_table(times, fixes), seed=1, executor=count) for count in (None, 1))
    pd.testing.assert_frame_equal(two.to_dataframe(), one.to_dataframe(), check_exact=True)
