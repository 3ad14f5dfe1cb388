"""The GPS tracker's error, as a ratio to that of a constant-velocity Kalman smoother tuned on the truth.

`python -m benchmarks.tracking [simulated] [harbor] [speed] [commands]`. The default is the first two.
"""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
from scipy.interpolate import CubicHermiteSpline

import smc
from benchmarks.timing import table
from benchmarks.tracking_truths import KINDS, VEHICLES, as_table, in_metres, rmse, simulate, tuned_error, with_outliers

CASES = [("walker", 3), ("walker", 30), ("car", 10), ("car", 300), ("ship", 30), ("airliner", 3), ("airliner", 300)]
FERRIES = (367752090, 368028720, 368141510)
FIXES = 1000


def tracked(times: np.ndarray, fixes: np.ndarray) -> smc.tracking.Track:
    return smc.track(as_table(times, fixes), seed=1, warn=False)


def compared(times: np.ndarray, truth: np.ndarray, fixes: np.ndarray, noise: float, seed: int) -> tuple[str, str]:
    """The ratio; and what 3 % of wild fixes add to our error, beside what losing them adds to the other smoother's."""
    thrown = with_outliers(fixes, noise, seed)
    clean, wild = (rmse(in_metres(tracked(times, y)), truth) for y in (fixes, thrown))
    whole, told = (tuned_error(times, y, truth) for y in (fixes, np.where(thrown == fixes, fixes, np.nan)))
    return f"{clean / whole:.2f}", f"{100 * (wild / clean - 1):+.0f} / {100 * (told / whole - 1):+.0f}"


def simulated() -> None:
    ratios, rises = [], []
    for seed, (vehicle, noise) in enumerate(CASES, 100):
        cells = [compared(*simulate(kind, VEHICLES[vehicle], noise, FIXES, seed), noise, seed) for kind in KINDS]
        for rows, row in zip((ratios, rises), zip(*cells, strict=True), strict=True):
            rows.append([f"{vehicle}, {noise} m", *row])
    table(["error ratio", *KINDS], ratios)
    table(["rise in % with wild fixes", *KINDS], rises)


def ferry(mmsi: int) -> tuple[np.ndarray, np.ndarray]:
    """Seconds, and positions in metres from the middle of the harbor."""
    ships = smc.datasets.table("harbor")
    ship = ships[ships["mmsi"] == mmsi].drop_duplicates("time").sort_values("time")
    moments = pd.to_datetime(ship["time"])
    plane = pyproj.Proj(proj="aeqd", lat_0=40.7, lon_0=-74.0, ellps="WGS84")
    return (moments - moments.iloc[0]).dt.total_seconds().to_numpy(), np.column_stack(plane(ship["lon"], ship["lat"]))


def held_out(times: np.ndarray, positions: np.ndarray, first: int) -> tuple[float, float]:
    """Both errors at every fifth fix, which neither smoother sees. Each bridges the gap with a cubic."""
    hidden = np.zeros(len(times), bool)
    hidden[first:-1:5] = True
    result = tracked(times[~hidden], positions[~hidden])
    course = np.radians(result["course"].to_numpy())
    velocity = result["speed"].to_numpy()[:, None] * np.column_stack([np.sin(course), np.cos(course)])
    bridged = CubicHermiteSpline(times[~hidden], in_metres(result), velocity)(times[hidden])
    baseline = tuned_error(times, np.where(hidden[:, None], np.nan, positions), positions, hidden)
    return rmse(bridged, positions[hidden]), baseline


def harbor() -> None:
    """The ferries' own reports serve as the truth."""
    rows = []
    for mmsi in FERRIES:
        times, truth = ferry(mmsi)
        ours, theirs = np.sqrt(np.mean(np.square([held_out(times, truth, first) for first in range(1, 6)]), 0))
        rows.append([str(mmsi), str(len(times)), f"{rmse(in_metres(tracked(times, truth)), truth):.1f} m"])
        rows[-1].append(f"{ours / theirs:.2f} ({ours:.0f} m)")
        for noise in (10, 30, 100, 300):
            fixes = truth + np.random.default_rng(noise).normal(0, noise, truth.shape)
            rows[-1].append("{} ({})".format(*compared(times, truth, fixes, noise, 1)))
    table(["ferry", "fixes", "moved by", "held out", *(f"{n} m added" for n in (10, 30, 100, 300))], rows)


def speed() -> None:
    """Seconds for a whole track, with the reading and the fitting, once the kernels are compiled."""
    rows = []
    for n in (100, 10_000, 100_000):
        times, _, fixes = simulate("turns", VEHICLES["car"], 10, n, 0)
        rows.append([f"{n:,}"])
        for online in (False, True):
            start = time.process_time()
            smc.track(as_table(times, fixes), online=online, seed=1)
            rows[-1].append(f"{time.process_time() - start:.1f} s")
    table(["fixes", "smoothed", "online"], rows[1:])


def fleet(n_ships: int = 256, n_fixes: int = 87) -> pd.DataFrame:
    """Stretches of the harbor's tracks, each as a ship of its own. A metre of noise keeps copies from being equal."""
    ships, rng = smc.datasets.table("harbor").groupby("mmsi"), np.random.default_rng(0)
    parts = [ship[k : k + n_fixes] for _, ship in ships for k in range(0, len(ship) - n_fixes + 1, n_fixes)]
    chosen = (parts[k % len(parts)] for k in range(n_ships))
    return pd.concat(
        p.assign(mmsi=k, lat=p["lat"] + rng.normal(0, 1e-5, n_fixes).round(5)) for k, p in enumerate(chosen)
    )


def commands() -> None:
    """`smc track` from start to finish, in a process of its own, with a warm cache: the median of three runs."""
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        log, ships, out = (Path(folder, name) for name in ("log.csv", "ships.csv", "out.csv"))
        as_table(*simulate("turns", VEHICLES["car"], 10, 10_000, 0)[::2]).to_csv(log, index=False)
        fleet().to_csv(ships, index=False)
        for name, source in {"10,000 fixes": log, "harbor": "harbor", "256 ships, 22,272 fixes": ships}.items():
            runs = []
            for _ in range(4):
                start, words = (
                    time.perf_counter(),
                    [sys.executable, "-m", "smc", "track", source, "-o", out, "--seed", "1"],
                )
                _, status, usage = os.wait4(subprocess.Popen(words, stderr=subprocess.DEVNULL).pid, 0)
                assert status == 0, f"smc track {source} failed"
                runs.append([time.perf_counter() - start, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1000])
            rows.append([name, *map(str.format, ["{:.1f} s", "{:.1f} s", "{:.0f} MB"], np.median(runs[1:], axis=0))])
    table(["`smc track`", "elapsed", "processor", "memory"], rows)


if __name__ == "__main__":
    for name in sys.argv[1:] or ["simulated", "harbor"]:
        {"simulated": simulated, "harbor": harbor, "speed": speed, "commands": commands}[name]()
