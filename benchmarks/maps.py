"""The accuracy and speed of `Localiser` and `FastSLAM`, in simulated worlds, and on two real logs if they are given.

    python -m benchmarks.maps [--intel FOLDER] [--victoria FOLDER]

The logs may not be shipped. Each CSV file has a header.

    intel_poses.csv      t, x, y, heading, forward, left, turn       intel_ranges.csv   180 beams, a degree apart
    intel_map.npz        grid, cell and origin; from the even scans
    victoria_scans.csv   t, forward, left, turn                      victoria_gps.csv   t, x, y
    victoria_trees.csv   row, range, bearing
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks import maps_worlds as worlds
from benchmarks.timing import alone, parse, sized, table, timed
from smc.tracking import FastSLAM, GridMap, Increments, Laser, Localiser, RangeBearing


class Log(NamedTuple):
    """Only the odd rows have scans."""

    grid: GridMap
    laser: Laser
    motion: Increments
    poses: np.ndarray
    moves: np.ndarray
    scans: np.ndarray

    def follow(self, rows, **options):
        """The distance from the truth at each scan among `rows`, and whether the robot was lost then."""
        result = Localiser(self.grid, self.laser, self.motion, **options).run(self.scans[rows], u=self.moves[rows])
        return np.hypot(*(result.mean - self.poses[rows])[rows % 2 == 1, :2].T), result.lost[rows % 2 == 1]


def read(folder, name):
    return np.loadtxt(Path(folder, f"{name}.csv"), delimiter=",", skiprows=1)


def intel(folder):
    poses, scans = read(folder, "intel_poses"), read(folder, "intel_ranges")[:, ::3]
    stored, laser = np.load(Path(folder, "intel_map.npz")), Laser(np.radians(np.arange(-90, 90, 3)), 20)
    scans[::2] = np.nan
    grid = GridMap(stored["grid"], stored["cell"], stored["origin"])
    return Log(grid, laser, Increments((0.05, 0.05, 0.06)), poses[:, 1:4], poses[:, 4:], scans)


def offices():
    grid, laser, poses = worlds.offices(), Laser(np.linspace(-2, 2, 60), 10), worlds.drive(worlds.TOUR, 0.15)
    scans, motion = laser.simulate(grid, poses, seed=0), Increments((0.03, 0.03, 0.02))
    scans[::2] = np.nan
    return Log(grid, laser, motion, poses, worlds.odometry(poses, motion.sd, np.random.default_rng(0)), scans)


def localisation(name, log, n_particles):
    everything, rng = np.arange(len(log.poses)), np.random.default_rng(0)
    seeds = iter(range(100))
    runs = alone(lambda: log.follow(everything, start=log.poses[0], n_particles=n_particles, seed=next(seeds)))
    errors, lost = np.concatenate(runs.answers, axis=1)
    starts = np.linspace(0, len(everything) - 40, sized(20, 1)).astype(int)
    found = [log.follow(np.arange(k, k + 40), n_particles=n_particles, seed=k)[0][-1] < 0.5 for k in starts]
    back = []
    for here, there in 2 * rng.integers(0, len(everything) // 2 - 40, (sized(10, 1), 2)):
        rows = np.r_[here : here + 20, there : there + 80]
        back.append(log.follow(rows, start=log.poses[here], n_particles=n_particles, seed=here)[0][-1] < 0.5)
    speed = f"{2e3 * runs.seconds / len(everything):.2f} ms"
    shares = [f"{sum(flags)} of {len(flags)}" for flags in (found, back)]
    return name, n_particles, f"{np.sqrt(np.mean(errors**2)):.3f} m", f"{lost.mean():.1%}", speed, *shares


def victoria(folder):
    scans, trees, gps = (read(folder, f"victoria_{name}") for name in ("scans", "trees", "gps"))
    returns = np.split(trees[:, 1:3], np.searchsorted(trees[:, 0], np.arange(1, len(scans))))

    def error(path):
        places = np.interp(gps[:, 0], scans[:, 0], path[:, :2] @ [1, 1j])
        return f"{np.sqrt(np.mean(abs(places - gps[:, 1:] @ [1, 1j]) ** 2)):.2f} m"

    def row(seed):
        slam = FastSLAM(Increments(per_metre=(0.1, 0.1, 0.015)), RangeBearing(0.5, 0.02), max_range=30, seed=seed,
                        start=(*gps[0, 1:], np.radians(36)), field_of_view=np.pi)  # fmt: skip
        seconds, result = timed(lambda: slam.run(returns, u=scans[:, 1:]))
        return seed, error(result.mean), error(slam.path), len(slam.landmarks), f"{seconds:.1f} s"

    table(["Victoria Park, seed", "filter", "path", "landmarks", "time"], [row(seed) for seed in range(5)])


def growth():
    """A robot mows a wood in lanes. Steps are timed when its map has each size, with about 12 trees in sight."""
    rng, sds, side = np.random.default_rng(0), (0.1, 0.005), sized(660, 80)
    lanes = [(x, y) for k, y in enumerate(range(12, side, 24)) for x in (12, side - 12)[:: -1 if k % 2 else 1]]
    poses, motion = worlds.drive(lanes, 3.0), Increments((0.01, 0.01, 0.0002))
    returns = worlds.sightings(poses, worlds.wood(side, side, rng), 12, sds, rng)
    moves = worlds.odometry(poses, motion.sd, rng)
    slam, rows = FastSLAM(motion, RangeBearing(*sds), start=poses[0], max_range=12, seed=0), []
    for size in sized((100, 1000, 10_000), (30,)):
        while len(slam.landmarks) < size:
            slam.run(returns[slam.n_steps :][:10], u=moves[slam.n_steps :][:10])
        n_landmarks, ahead = len(slam.landmarks), slice(slam.n_steps, slam.n_steps + sized(400, 10))
        seconds = timed(lambda ahead=ahead: slam.run(returns[ahead], u=moves[ahead])).seconds
        rows.append((f"{n_landmarks:,} to {len(slam.landmarks):,}", f"{1e3 * seconds / len(moves[ahead]):.2f} ms"))
    table(["landmarks", "a step of 100 particles"], rows)


if __name__ == "__main__":
    given = parse(__doc__.splitlines()[0], ("--intel", {"metavar": "FOLDER"}), ("--victoria", {"metavar": "FOLDER"}))
    logs = {"Intel": intel(given.intel)} if given.intel else {"offices": offices()}
    header = ["map", "particles", "RMS error", "lost", "a scan", "found in 20 scans", "carried off, back in 40"]
    counts = sized((2000, (500, 50_000)), (500,))
    table(header, [localisation(name, log, n) for name, log in logs.items() for n in counts])
    if given.victoria:
        victoria(given.victoria)
    growth()
