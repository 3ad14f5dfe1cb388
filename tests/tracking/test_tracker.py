"""The tracker of several targets, as it is used."""

import pickle

import numpy as np
import pytest

import smc
from benchmarks.scenes import FIELDS, Field, by_id, numpy_tracker, places_of, score
from smc.tracking import Bearing, ConstantVelocity, CoordinatedTurn, MultiTargetTracker, Position, RangeBearing, compose

pytestmark = pytest.mark.slow

FIELD = Field(5, 0.1, 0.9, 4, n_scans=30)
TRUTH, SCANS = FIELD.simulate(0)


def same(one, other):
    return all(np.array_equal(getattr(one, name), getattr(other, name)) for name in ("ids", "mean", "cov", "existence"))


def test_it_matches_a_plain_filter_and_hindsight_nearly_halves_the_error():
    field = FIELDS["easy"]
    truth, scans = field.simulate(3)
    plain = score(truth, [dict(zip(*now, strict=True)) for now in numpy_tracker(field, scans)])[0]
    assert score(truth, by_id(field.tracker().run(scans)))[0] < 1.01 * plain
    error, switches = score(truth, by_id(smc.smooth(field.tracker(), scans, n_paths=8)))
    assert error < 0.6 * plain and switches <= 1


def test_one_sure_target_is_the_kalman_filter_and_smoother():
    y, times = np.array([[500, 500], [504, 497], [513, 495], [513, 490], [530, 480.0]]), [0, 1, 2.5, 2.5, 6]
    tracker = MultiTargetTracker(smc.KalmanFilter(FIELD.model()), detection=1, clutter=0, region=[(0, 1000)] * 2,
                                 births=0, initial_targets=1, survival=1)  # fmt: skip
    exact = smc.smooth(smc.KalmanFilter(FIELD.model()), y, times=times)
    for found, wanted in (
        (smc.smooth(tracker, y[:, None], times=times), exact),
        (tracker.run(y[:, None], times), exact.filtered),
    ):
        np.testing.assert_allclose([now.mean[0] for now in found], wanted.mean, atol=1e-6)
        np.testing.assert_allclose([now.cov[0] for now in found], wanted.cov, atol=1e-6)
        assert found.ids.tolist() == [0] and found[3].origins.tolist() == [0]


def test_an_empty_scan_is_evidence_and_none_is_not():
    tracker = FIELD.tracker()
    before = tracker.run([[[500.0, 500 + k]] for k in range(5)])[-1].existence[0]
    lasting = before * 0.99**2
    assert tracker.clone().step(None, 6).existence[0] == pytest.approx(lasting)
    assert tracker.step([], 6).existence[0] == pytest.approx(0.1 * lasting / (1 - 0.9 * lasting))


def test_a_target_that_leaves_the_region_ends():
    tracks = FIELD.tracker(detection=0.3).run([[[950.0 + 8 * k, 500]] for k in range(7)] + [[]] * 2)
    assert len(tracks[6]) == 1 and len(tracks[8]) == 0


@pytest.mark.parametrize("kind", [smc.ExtendedKalmanFilter, smc.UnscentedKalmanFilter])
def test_a_radar_amid_turning_targets_with_a_prior_centred_on_it(kind):
    def polar(points):
        return np.column_stack([np.hypot(*(points - 500).T), np.arctan2(*(points - 500).T[::-1])])

    model = compose(CoordinatedTurn(0.5, 0.003), RangeBearing(5, 0.015, at=(500, 500)),
                    initial_mean=[500, 500, 0, 0, 0], initial_sd=[1000, 1000, 5, 5, 0.01])  # fmt: skip
    tracker, scans = FIELD.tracker(kind(model), region=[(0, 710), (-np.pi, np.pi)]), list(map(polar, SCANS))
    assert (
        score(TRUTH, by_id(smc.smooth(tracker, scans, n_paths=4)))[0]
        < 1.3 * score(TRUTH, by_id(smc.smooth(FIELD.tracker(), SCANS)))[0]
    )
    assert score(TRUTH, by_id(tracker.run(scans)))[0] < 1.3 * score(TRUTH, by_id(FIELD.tracker().run(SCANS)))[0]


def test_particles_follow_bearings_from_three_posts():
    posts, rng = {"west": (0, 0), "east": (1000, 0), "south": (500, -200)}, np.random.default_rng(0)
    model = compose(ConstantVelocity(0.3), {name: Bearing(0.01, at=at) for name, at in posts.items()},
                    initial_mean=[500, 600, 0, 0], initial_sd=[200, 200, 2, 2])  # fmt: skip
    paths = np.array([[300, 500], [650, 750]]) + np.arange(25)[:, None, None] * np.array([[2, -1], [-1, 2]])
    scans = [
        np.append(rng.normal(np.arctan2(*(now - at).T[::-1]), 0.01), rng.uniform(0, np.pi, rng.poisson(1)))
        for now in paths
        for at in posts.values()
    ]
    tracker = MultiTargetTracker(smc.ParticleFilter(model, 2000), detection=0.95, clutter=1, region=[(0, np.pi)],
                                 births=0.01, initial_targets=2, seed=0)  # fmt: skip
    record = {"times": np.arange(25).repeat(3), "sensors": [*posts] * 25}
    for now, k in ((smc.smooth(tracker, scans, **record)[30], 10), (tracker.run(scans, **record)[-1], 24)):
        assert smc.tracking.gospa(paths[k], now, 100) < 25


def test_a_target_is_handed_from_one_sensors_region_to_anothers():
    sensors = {"left": Position(2), "right": Position(4)}
    regions = {"left": [(0, 520), (0, 1000)], "right": [(480, 1000), (0, 1000)]}
    tracker = FIELD.tracker(smc.KalmanFilter(FIELD.model(sensors)), region=regions, clutter={"left": 1, "right": 2})
    scans = [[[x, 500]] * (low < x < high) for x in range(400, 600, 5) for (low, high), _ in regions.values()]
    record = {"times": np.arange(40).repeat(2), "sensors": [*sensors] * 40}
    for tracks in (smc.smooth(tracker, scans, **record), tracker.run(scans, **record)):
        assert all(now.ids.tolist() == [0] for now in tracks[4:])
    with pytest.raises(smc.DataError, match="Did you mean 'left'"):
        tracker.step([], sensor="lft")


@pytest.mark.parametrize("pf", [None, smc.ParticleFilter(FIELD.model(), 300)])
def test_steps_checkpoints_pickles_and_late_scans_agree_with_a_run(pf, tmp_path):
    whole, tracker, again = FIELD.tracker(pf).run(SCANS[:12]), FIELD.tracker(pf), FIELD.tracker(pf)
    assert all(same(tracker.step(scan), now) for scan, now in zip(SCANS[:6], whole, strict=False))
    tracker.save(tmp_path / "tracks.npz")
    again.restore(tmp_path / "tracks.npz")
    for one in (again, pickle.loads(pickle.dumps(tracker)), tracker.clone()):
        assert same(one.run(SCANS[6:12])[-1], whole[-1]) and one.log_likelihood == whole.log_likelihood
    late = smc.OutOfSequence(tracker.reset(), window=2)
    assert same([late.step(SCANS[k], time=k) for k in (1, 0, 2, 5, 3, 4)][-1], whole[5])
    with pytest.raises(smc.CheckpointError, match="n_particles"):
        FIELD.tracker(smc.ParticleFilter(FIELD.model(), 50)).restore(tmp_path / "tracks.npz")


@pytest.mark.parametrize(
    ("scan", "time", "words"),
    [
        ([[1, 2, 3]], None, r"shape \(m, 2\)"),
        ([[1, 2], [3]], None, r"shape \(m, 2\)"),
        ([[1, 2], [3, np.nan]], None, "return 1 of the scan"),
        ([["a", "b"]], None, "numbers"),
        (np.zeros((20_001, 2)), None, "limit is 20,000"),
        ([[1, 2]], 0.5, "earlier"),
    ],
)
def test_a_bad_scan_changes_nothing(scan, time, words):
    tracker = FIELD.tracker()
    tracker.run(SCANS[:3])
    with pytest.raises(smc.DataError, match=words):
        tracker.step(scan, time)
    with pytest.raises(smc.DataError, match=words):
        tracker.run([SCANS[3], scan], times=[3, time or 4])
    assert same(tracker.step(SCANS[3]), FIELD.tracker().run(SCANS[:4])[3])


def test_a_heap_of_returns_is_refused():
    tracker, heap = FIELD.tracker(), np.full((3000, 2), 500.0)
    tracker.step(heap)
    with pytest.raises(smc.DataError, match="repeated returns"):
        tracker.step(heap)


@pytest.mark.parametrize("change", [{"detection": 2}, {"clutter": -1}, {"region": [(1, 0)]}, {"births": np.nan}])
def test_bad_settings(change):
    with pytest.raises(smc.ArgumentError, match=next(iter(change))):
        FIELD.tracker(**change)


def test_records_with_nothing_in_them():
    for scans in ([], [None], [[], None, []], [[[1.0, 2.0]]]):
        for tracks in (
            FIELD.tracker(initial_targets=0).run(scans),
            smc.smooth(FIELD.tracker(initial_targets=0), scans),
        ):
            assert len(tracks) == len(scans) and tracks.to_dataframe().empty


def test_tables_and_pictures(tmp_path):
    tracks = FIELD.tracker().run(SCANS, np.datetime64("2024-01-01T00:00:00") + np.arange(30))
    frame = tracks.to_dataframe()
    assert list(frame)[:4] == ["time", "id", "x", "y"] and frame.time.dtype.kind == "M"
    last = frame[frame.time == frame.time.max()]
    assert smc.tracking.gospa(places_of(TRUTH[-1]), last[["x", "y"]], 25) == smc.tracking.gospa(
        places_of(TRUTH[-1]), tracks[-1], 25
    )
    assert len(tracks.plot().axes[0].collections[1].get_segments()) == frame.id.nunique()
    tracks.animate(tmp_path / "tracks.gif", max_frames=3)
    assert (tmp_path / "tracks.gif").read_bytes().startswith(b"GIF")
