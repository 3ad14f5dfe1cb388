"""Smoothing speed beside `particles`, with a check that both give the same means.

Both times include the filter. `--long` instead checks memory and linear time on long records, which takes minutes.
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import smc
from benchmarks import workloads
from benchmarks.timing import ROOT, best_of, in_particles, table

N, STEPS = 10_000, 500


def beside_particles():
    y, rows = workloads.data("volatility", STEPS), []
    for steps in (1, 4):
        with tempfile.TemporaryDirectory() as folder:
            np.save(path := Path(folder) / "y.npy", y)
            theirs, means = in_particles(Path(__file__).with_name("smoothing_particles.py"), path, N, steps, 3)
        for threads in (1, None):

            def run(steps=steps, threads=threads):
                pf = smc.ParticleFilter(workloads.Volatility(), N, seed=0, threads=threads)
                return smc.smooth(pf, y, mcmc_steps=steps)

            ours, result = best_of(run, 7, 0.5)
            gap = np.sqrt(np.mean(((result.mean[:, 0] - means) / result.std[:, 0]) ** 2))
            if gap > 0.1:
                sys.exit(f"The smoothed means differ by {gap:.2f} standard deviations.")
            times = f"{1e3 * ours:.0f} ms", f"{1e3 * theirs:.0f} ms", f"{theirs / ours:.1f}x"
            rows.append((steps, threads or "default", *times, f"{gap:.3f} sd"))
    print(f"Volatility, {N:,} particles and paths, {STEPS} steps\n")
    table(("MCMC steps", "threads", "smctrack", "particles", "ratio", "RMS gap in the means"), rows)


def beside_filtering():
    """What each smoother costs, in runs of its own filter."""
    radar, switching, rows = workloads.Radar(), workloads.switching_model(), []
    cases = [
        ("radar, 10,000 particles", smc.ParticleFilter(radar, 10_000, seed=0), workloads.data("radar", 200)),
        ("switching, 300 particles", smc.RaoBlackwellFilter(switching, 300, seed=0), workloads.data("switching", 2000)),
        ("linear, Kalman", smc.KalmanFilter(switching.modes[0]), workloads.data("switching", 20_000)),
    ]
    for name, pf, y in cases:
        filtering = best_of(lambda pf=pf, y=y: type(pf)(pf.model, **pf.internals.options).run(y))[0]
        smoothing = best_of(lambda pf=pf, y=y: smc.smooth(pf, y))[0]
        rows.append((name, f"{len(y):,}", f"{1e3 * smoothing:.0f} ms", f"{smoothing / filtering:.1f}x"))
    table(("problem", "steps", "smoothing", "over filtering alone"), rows)


def one_long_run(steps):
    """Print the seconds and the peak memory of this process, for four states that stay near their sensor."""
    model = smc.LinearGaussian(
        F=0.9 * np.eye(4) + 0.1 * np.eye(4, k=1), Q=0.1 * np.eye(4), H=np.eye(4)[::2], R=np.eye(2),
        initial_mean=np.zeros(4), initial_cov=np.eye(4),
    )  # fmt: skip
    pf, y = smc.ParticleFilter(model, N, seed=0), model.simulate(steps, seed=0).observations
    smc.smooth(pf, y[:10])
    began = time.perf_counter()
    result = smc.smooth(pf, y)
    seconds = time.perf_counter() - began
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    exact = smc.smooth(smc.KalmanFilter(model), y)
    print(json.dumps([seconds, peak, np.sqrt(np.mean(((result.mean - exact.mean) / exact.std) ** 2))]))


def long_records():
    rows = []
    for steps in (10_000, 100_000):
        command = [sys.executable, "-m", "benchmarks.smoothing", "--one", str(steps)]
        seconds, peak, gap = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE, cwd=ROOT).stdout)
        rows.append((f"{steps:,}", f"{seconds:.1f} s", f"{peak / 1e9:.2f} GB", f"{gap:.3f} sd"))
    print(f"Four states, {N:,} particles and paths\n")
    table(("steps", "time", "peak memory", "RMS gap from the exact means"), rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--long", action="store_true", help="check memory and linear time")
    parser.add_argument("--one", type=int, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.one:
        one_long_run(options.one)
    elif options.long:
        long_records()
    else:
        beside_particles()
        beside_filtering()


if __name__ == "__main__":
    main()
