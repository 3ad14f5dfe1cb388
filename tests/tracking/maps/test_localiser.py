import pickle
import warnings

import numpy as np
import pytest
from scipy import ndimage, stats

import smc
from benchmarks.maps_worlds import TOUR, drive, odometry, offices
from smc.tracking import GridMap, Increments, Laser, Localiser

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::smc.SlowModelWarning")]

GRID, LASER = offices(0.1), Laser(np.linspace(-2, 2, 40), 10.0)
MOTION = Increments(sd=(0.03, 0.03, 0.02))
POSES = drive(TOUR)
U, SCANS = odometry(POSES, MOTION.sd, np.random.default_rng(0)), LASER.simulate(GRID, POSES, seed=0)


def robot(**options):
    return Localiser(GRID, LASER, MOTION, **{"start": POSES[0], "n_particles": (500, 20_000), "seed": 0, **options})


def errors(result, poses=POSES):
    return np.hypot(*(result.mean - poses)[:, :2].T)


def test_the_posterior_agrees_with_a_grid_filter():
    """The robot turns on the spot, with noise alike in x and y, so the grid filter's prediction is a blur."""
    cells = np.pad(np.zeros((10, 14), int), 1, constant_values=1)
    grid, laser = GridMap(cells, 0.25), Laser([-1.0, 0.0, 1.5], 10.0, sd=0.3)
    start, sds, turn = np.array([1.6, 1.3, 0.3]), np.array([0.06, 0.06, 0.05]), 0.4
    scans = laser.simulate(grid, np.add(start, [0.15, -0.1, 0.05]) + np.outer(range(4), [0, 0, turn]), seed=0)
    field = np.exp(-0.5 * (ndimage.distance_transform_edt(np.pad(cells, 40) == 0) * 0.25 / 0.3) ** 2) + 0.05
    offsets, gap = np.linspace(-1, 1, 81), 0.025
    belief = np.exp(-0.5 * sum(np.meshgrid(*[(offsets / 0.2) ** 2] * 3, indexing="ij", sparse=True)))
    belief, means, stds, log_likelihood = belief / belief.sum(), [], [], 0.0
    for k, scan in enumerate(scans):
        x, y, heading = axes = np.meshgrid(
            *np.add(start, [0, 0, k * turn])[:, None] + offsets, indexing="ij", sparse=True
        )
        belief = ndimage.gaussian_filter(belief, sds / gap) if k else belief
        for r, angle in zip(scan, laser.angles, strict=True):
            ends = (y + r * np.sin(heading + angle), x + r * np.cos(heading + angle))
            belief = belief * field[tuple(np.floor(end / 0.25).astype(int) + 40 for end in ends)]
        log_likelihood += np.log(belief.sum())
        belief /= belief.sum()
        means.append([(belief * axis).sum() for axis in axes])
        stds.append([np.sqrt((belief * (axis - m) ** 2).sum()) for axis, m in zip(axes, means[-1], strict=True)])

    found = Localiser(grid, laser, Increments(sds), start=start, start_sd=0.2, n_particles=50_000, seed=0)
    result = found.run(scans, u=[[0, 0, turn]] * 4)
    assert (result.tempering == 1).all() and abs(np.array(means)[-1, 0] - start[0]) > 0.03
    tolerance = 4 * np.array(stds) * np.sqrt(np.cumsum(1 / result.ess))[:, None]
    assert (abs(result.mean - means) < tolerance).all() and (abs(result.std - stds) < tolerance).all()
    assert abs(result.log_likelihood - log_likelihood) < 0.03


def test_the_beam_model_has_the_density_that_it_states():
    grid, pose = GridMap(np.pad(np.zeros((8, 8)), 1, constant_values=1), 1.0), (3.0, 5.0, 0.0)
    laser = Laser([0, 0, np.pi, np.pi, 0, np.pi / 2], 5.0, "beam", sd=0.2)  # the walls are 6, 2 and 4 away
    scan = [np.inf, 1.0, 2.1, 5.0, np.nan, 3.0]
    blocked = lambda r, wall: 0.2 * (1 - r / wall) / wall  # noqa: E731
    near = 0.8 * stats.norm.pdf([2.1, 3.0], [2, 4], 0.2)
    expected = np.log([0.85, blocked(1, 5) + 0.01, near[0] + 0.01, 0.05, near[1] + blocked(3, 4) + 0.01]).sum()
    found = Localiser(grid, laser, MOTION, start=pose, start_sd=0, n_particles=32).step(scan)
    assert found.log_likelihood_increment == pytest.approx(expected, abs=1e-4)


def test_increments_have_the_stated_noise_in_the_robots_frame():
    motion = Increments(sd=(0.1, 0, 0.02), per_metre=(0.1, 0.02, 0))
    pf = Localiser(GRID, LASER, motion, start=(5, 5, np.pi / 2), start_sd=0, n_particles=20_000, seed=0)
    pf.run([None, None], u=[[0, 0, 0], [4, 3, 0.5]])
    sds = np.sqrt([0.002, 0.06, 0.0004])
    assert (abs(pf.particles.mean(0) - [2, 9, np.pi / 2 + 0.5]) < 4 * sds / 141).all()
    np.testing.assert_allclose(pf.particles.std(0), sds, rtol=4 / 200)


def test_it_follows_a_tour_and_is_never_lost():
    result = robot().run(SCANS, u=U)
    assert result.rmse(POSES) < 0.1 and not result.lost.any() and np.median(result.particle_count) < 2000


def test_tempering_holds_the_ess():
    result = robot(n_particles=2000, min_ess=0.3).run(SCANS[:30], u=U[:30])
    tempered = result.tempering < 1
    assert tempered.sum() > 20
    np.testing.assert_allclose(result.ess[tempered], 600, rtol=0.05)
    assert np.median(robot(n_particles=2000, min_ess=0).run(SCANS[:30], u=U[:30]).ess) < 500


@pytest.mark.parametrize("first", [0, 40, 80])
def test_it_finds_itself(first):
    rows = slice(first, first + 20)
    assert errors(robot(start=None).run(SCANS[rows], u=U[rows]), POSES[rows])[-1] < 0.2


def test_it_says_when_it_has_been_carried_off_and_finds_itself_again():
    rows = np.r_[0:10, 85:115]
    result = robot().run(SCANS[rows], u=U[rows])
    assert not result.lost[:10].any() and result.lost[10:16].any() and not result.lost[-1]
    assert errors(result, POSES[rows])[-1] < 0.2
    stubborn = robot(recover=False)
    assert errors(stubborn.run(SCANS[rows[:20]], u=U[rows[:20]]), POSES[rows[:20]])[-1] > 2 and stubborn.lost


def test_people_in_the_way_do_not_make_it_lost():
    rng = np.random.default_rng(0)
    result = robot().run(np.where(rng.random(SCANS.shape) < 0.3, SCANS * rng.random(SCANS.shape), SCANS), u=U)
    assert result.rmse(POSES) < 0.15 and not result.lost.any()


def test_between_two_equal_rooms_the_estimate_is_in_one():
    room = np.pad(np.zeros((30, 40), int), 1, constant_values=1)
    room[:12, :12] = 1
    grid = GridMap(np.hstack([room, np.full((32, 8), -1), room]), 0.1)
    pf = Localiser(grid, LASER, MOTION, n_particles=20_000, seed=0)
    last = pf.run([LASER.simulate(grid, (3, 2, 3), seed=0)] * 3, u=np.zeros((3, 3))).mean[-1]
    assert pf.clusters()[1].weight > 0.1
    assert abs(last[0] % 5 - 3) < 0.15 and abs(last[1] - 2) < 0.15


def test_failed_beams_are_left_out():
    spoilt, clean = SCANS[:10].copy(), SCANS[:10].copy()
    spoilt[:, :6], clean[:, :6] = [np.nan, np.inf, -np.inf, 0, -1, 1e300], 10
    expected = robot().run(clean, u=U[:10]).mean
    np.testing.assert_allclose(robot().run(smc.Data(spoilt, u=U[:10])).mean, expected)
    online = robot()
    np.testing.assert_allclose([online.step(y, u=u).mean for y, u in zip(spoilt, U, strict=False)], expected)
    assert np.isnan(online.step(np.full(40, np.inf), u=U[10]).misfit)
    assert smc.smooth(robot(n_particles=500), spoilt, u=U[:10]).rmse(POSES[:10]) < 0.15


def test_leaving_the_map_does_not_stop_the_run():
    result = robot(recover=False).run(SCANS[:5], u=[[1e4, 0, 0]] * 5)
    assert np.isfinite(result.mean).all() and result.lost[-1]


def test_bad_input_is_refused_and_changes_nothing():
    pf = robot()
    pf.step(SCANS[0])
    before = pf.particles
    for y, u, cause in (
        (SCANS[1, :7], U[1], "40 beams"),
        (SCANS[1], None, "three inputs"),
        (SCANS[1], [0, 1], r"shape \(2,\)"),
        (SCANS[1], [np.nan] * 3, "NaN"),
    ):
        with pytest.raises(smc.DataError, match=cause):
            pf.step(y, u=u)
    np.testing.assert_array_equal(pf.particles, before)
    with pytest.raises(smc.ParameterError, match="outside the map"):
        robot(start=(-1, 2, 0))


def test_a_move_at_an_unchanged_time_is_refused_but_a_second_reading_is_not():
    pf = robot()
    with pytest.raises(smc.DataError, match=r"step 2.*time of the one before"):
        pf.run(SCANS[:3], u=U[:3], times=[0, 1, 1])
    pf.update(SCANS[1])
    assert np.hypot(*(pf.step(SCANS[1], time=1, u=[0, 0, 0]).mean - POSES[1])[:2]) < 0.15


def test_ranges_in_millimetres_are_noticed_but_a_code_for_no_return_is_not():
    with pytest.warns(smc.DataWarning, match="metres") as caught:
        result = robot().run(1000 * SCANS[:3], u=U[:3])
    assert caught[0].filename == __file__ and "no scan had a return" in str(result.summary())
    with warnings.catch_warnings(action="error", category=smc.DataWarning):
        robot().step(np.full(40, 8191.0))


def test_it_goes_on_alike_from_a_checkpoint_made_while_it_was_lost(tmp_path):
    rows = np.r_[0:10, 85:100]
    whole, pf = robot().run(SCANS[rows], u=U[rows]), robot()
    cut = whole.lost.argmax() + 1
    pf.run(SCANS[rows[:cut]], u=U[rows[:cut]])
    pf.save(tmp_path / "robot.npz")
    (restored := robot(seed=5)).restore(tmp_path / "robot.npz")
    for twin in (restored, pickle.loads(pickle.dumps(pf))):
        assert twin.lost
        np.testing.assert_array_equal(twin.run(SCANS[rows[cut:]], u=U[rows[cut:]]).mean, whole.mean[cut:])


def test_pictures_show_the_cloud_and_the_scan(tmp_path):
    pf = robot()
    pf.animate(SCANS[:4], tmp_path / "robot.gif", u=U[:4], max_frames=2)
    assert pf.n_steps == 0 and (tmp_path / "robot.gif").read_bytes().startswith(b"GIF")
    pf.step(SCANS[0])
    lines = {line.get_label(): line.get_xydata() for line in pf.plot().axes[0].lines}
    assert abs(lines["particles"] - POSES[0, :2]).max() < 0.5
    assert abs(lines["scan"] - LASER.ends(SCANS[0], POSES[0])).max() < 0.3
