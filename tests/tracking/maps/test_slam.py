import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial import KDTree

import smc
from benchmarks.maps_worlds import drive, odometry, sightings, wood
from smc.compiler.runtime import native
from smc.tracking import FastSLAM, Increments, RangeBearing
from smc.tracking.maps import forest

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::smc.SlowModelWarning")]

RNG, SDS = np.random.default_rng(0), (0.1, 0.01)
SENSOR, MOTION = RangeBearing(*SDS), Increments(sd=(0.05, 0.05, 0.02))
TREES, POSES = wood(48, 48, RNG), drive([(6, 6), (42, 6), (42, 42), (6, 42), (6, 6), (24, 6)], 1.0)
U, RETURNS = odometry(POSES, MOTION.sd, RNG), sightings(POSES, TREES, 12, SDS, RNG)


def slam(motion=MOTION, **options):
    return FastSLAM(motion, SENSOR, **{"start": POSES[0], "max_range": 12, "seed": 0, **options})


def located(pose, distance, bearing):
    """A return as a point, with its covariance."""
    angle = pose[2] + bearing
    axes = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    variances = [SDS[0] ** 2, (distance**2 + SDS[0] ** 2) * SDS[1] ** 2]
    return pose[:2] + distance * axes[:, 0], axes @ np.diag(variances) @ axes.T


def test_a_landmark_agrees_with_a_kalman_filter_given_the_path():
    returns = sightings(POSES[:12], np.array([[12.0, 10.0]]), 12, np.divide(SDS, 2), np.random.default_rng(1))
    found = slam()
    found.run(returns, u=odometry(POSES[:12], 0, RNG))
    points, covs = zip(*(located(pose, *y[0]) for pose, y in zip(found.path, returns, strict=True)), strict=True)
    cov = np.linalg.inv(np.linalg.inv(covs).sum(0))
    mean = cov @ np.linalg.solve(covs, np.array(points)[..., None]).sum(0)[:, 0]
    np.testing.assert_allclose(found.landmarks, [mean], atol=1e-9)
    np.testing.assert_allclose(found.landmark_covs, [cov], atol=1e-12)


def test_the_pose_agrees_with_a_kalman_filter_on_the_pose_and_the_landmarks():
    trees, poses = np.array([[8.0, 1], [2, 7], [-5, -4]]), np.outer(range(5), [0.5, 0, 0])
    returns, n = sightings(poses, trees, 12, np.divide(SDS, 2), np.random.default_rng(2)), 20_000
    points, covs = zip(*(located(poses[0], *y) for y in returns[0]), strict=True)
    state, cov = np.append(poses[0], points), np.zeros((9, 9))
    for k in range(3):
        cov[3 + 2 * k : 5 + 2 * k, 3 + 2 * k : 5 + 2 * k] = covs[k]
    for row in returns[1:]:
        move, (cos, sin) = np.eye(9), (np.cos(state[2]), np.sin(state[2]))
        move[:2, 2] = -0.5 * sin, 0.5 * cos
        state[:2] += 0.5 * cos, 0.5 * sin
        cov = move @ cov @ move.T + np.diag(np.append(MOTION.sd, np.zeros(6)) ** 2)
        for y in row:
            point, noise = located(state[:3], *y)
            k = 3 + 2 * np.hypot(*(state[3:].reshape(3, 2) - point).T).argmin()
            slope = np.zeros((2, 9))
            slope[:, :2], slope[:, k : k + 2] = np.eye(2), -np.eye(2)
            slope[:, 2] = state[1] - point[1], point[0] - state[0]
            gain = cov @ slope.T @ np.linalg.inv(slope @ cov @ slope.T + noise)
            state, cov = state + gain @ (state[k : k + 2] - point), cov - gain @ slope @ cov
    result = slam(start=poses[0], n_particles=n, tempering=1).run(returns, u=[[0.5, 0, 0]] * 5)
    sds = np.sqrt(cov.diagonal()[:3])
    tolerance = 4 * sds * np.sqrt((1 / result.ess).sum())
    assert (abs(result.mean[-1] - state[:3]) < tolerance).all() and (abs(result.std[-1] - sds) < tolerance).all()


@pytest.mark.parametrize("max_range", [12, None])
def test_it_maps_a_wood_and_closes_the_loop(max_range):
    found = slam(max_range=max_range)
    result = found.run(RETURNS, u=U)
    seen = TREES[KDTree(POSES[:, :2]).query(TREES)[0] < 11]
    assert result.rmse(POSES) < 0.5 and abs(found.path - POSES)[:, :2].max() < 1
    assert KDTree(found.landmarks).query(seen)[0].max() < 1 and len(found.landmarks) <= len(TREES) + 2


def test_a_false_landmark_is_dropped_only_when_it_is_missed_in_plain_view():
    def left_after(later, bearing=0.0):
        found = slam(Increments(), field_of_view=np.pi, n_particles=3)
        found.run([[[5, bearing]], *[later] * 6], u=np.zeros((7, 3)))
        return len(found.landmarks)

    assert left_after([]) == left_after(np.zeros((0, 2))) == 0
    assert left_after(None) == left_after([], bearing=2.0) == 1


def test_returns_that_failed_are_left_out_and_a_wrong_shape_is_refused():
    clean, padded = slam(), slam()
    clean.run(RETURNS[:10], u=U[:10])
    junk = [[np.nan, 0], [3, np.nan], [0, 1], [-2, 0], [50, 0], [np.inf, 0]]
    padded.run([np.vstack([junk, y]) for y in RETURNS[:10]], u=U[:10])
    with pytest.raises(smc.DataError, match=r"\(m, 2\)"):
        padded.step(np.ones((2, 3)), u=U[10])
    with pytest.raises(smc.DataError, match="radians"):
        padded.step([[5.0, -45.0]], u=U[10])
    with pytest.raises(smc.DataError, match="time of the one before"):
        padded.step(RETURNS[10], u=U[10], time=9)
    np.testing.assert_array_equal(padded.landmarks, clean.landmarks)


def test_every_way_of_going_on_gives_the_same_map_and_path(tmp_path):
    whole, part = slam(), slam()
    whole.run(RETURNS, u=U)
    part.run(RETURNS[:60], u=U[:60])
    part.forecast(3, u=U[60:63])
    part.predict(u=U[60])
    part.save(tmp_path / "slam.npz")
    (restored := slam(seed=9)).restore(tmp_path / "slam.npz")
    for twin in (part.clone(), restored, pickle.loads(pickle.dumps(part)), part):
        twin.update(RETURNS[60])
        twin.run(RETURNS[61:], u=U[61:])
        np.testing.assert_array_equal(twin.landmarks, whole.landmarks)
        np.testing.assert_array_equal(twin.path, whole.path)
    assert part.reset().landmarks.shape == (0, 2) and part.path.shape == (0, 3)


@pytest.mark.parametrize("link", [-1, 1e9, 0.5, "itself"])
def test_damaged_maps_are_refused(link):
    found = slam()
    found.run(RETURNS[:5], u=U[:5])
    content = found.internals.state_dict()
    nodes = content["state"]["nodes"]
    branch = (nodes[:, forest.KIND] == forest.BRANCH).argmax()
    nodes[branch, forest.CHILDREN] = branch if link == "itself" else link
    with pytest.raises(smc.CheckpointError, match="damaged"):
        found.internals.load_state(content)


def test_particles_share_their_maps():
    found = slam(tempering=1)
    found.run(RETURNS[:100], u=U[:100])
    kinds = found.internals.state_dict()["state"]["nodes"][:, forest.KIND]
    assert (kinds == forest.LANDMARK).sum() < 0.5 * 100 * len(found.landmarks)


@pytest.mark.filterwarnings("ignore::smc.DegeneracyWarning")
def test_smoothing_follows_the_particles_own_paths():
    found = slam()
    found.run(RETURNS, u=U)
    np.testing.assert_allclose(smc.smooth(found, RETURNS, u=U).mean[:5], found.path[:5], atol=0.1)
    with pytest.raises(smc.UnsupportedError, match="own paths"):
        smc.smooth(found, RETURNS, u=U, method="marginal")


def test_the_picture_shows_the_landmarks():
    found = slam()
    found.run(RETURNS[:20], u=U[:20])
    lines = {line.get_label(): line.get_xydata() for line in found.plot(truth=POSES).axes[0].lines}
    np.testing.assert_array_equal(lines["landmarks"], found.landmarks)


@native.jit(allocates=False)
def change(nodes, root, old, new, used):
    return forest.exchange(nodes, root, old, new, used, used) if old else forest.insert(nodes, root, new, used, used)


@settings(max_examples=20, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 10**6), st.sampled_from([1, 1e3, 1e7]))
def test_each_version_of_a_tree_holds_just_its_own_landmarks(seed, scale):
    rng, nodes = np.random.default_rng(seed), np.zeros((20_000, forest.WIDTH))
    versions, used = [(0, frozenset())], 1
    for _ in range(80):
        root, held = versions[-rng.integers(1, min(len(versions), 3) + 1)]
        old = int(rng.choice(sorted(held))) if held and rng.random() < 0.4 else 0
        new = 0 if old and rng.random() < 0.3 else used
        nodes[used, :3] = forest.LANDMARK, *rng.normal(nodes[old, 1:3], scale * (0.1 if old else 10))
        root, used = change(nodes, root, old, new, used + 1)
        versions.append((root, (held | {new}) - {old, 0}))
    kept, roots = forest.compacted(nodes[:used], np.array([[float(root) for root, _ in versions]]))
    for root, (_, held) in zip(roots[0].astype(int), versions, strict=True):
        points, found = nodes[sorted(held), 1:3], np.zeros(100, np.int64)
        count = forest.within(kept, root, 0.0, 0.0, 12.0 * scale, np.zeros(forest.STACK, np.int64), found)
        assert sorted(kept[found[:count], 1]) == sorted(points[np.hypot(*points.T) <= 12 * scale, 0])
