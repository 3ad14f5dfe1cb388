"""Smoothing speed beside `particles`, with a check that both give the same means.

Both times include the filter. `--long` instead checks memory and linear time on long records, which takes minutes.
"""

import argparse
import functools
import json
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import smc
from benchmarks import timing, workloads
from benchmarks.timing import ROOT, in_turns, sized, table

N, STEPS = 10_000, 500


def smoothed(y, steps, threads):
    return smc.smooth(smc.ParticleFilter(workloads.Volatility(), N, seed=0, threads=threads), y, mcmc_steps=steps)


def beside_particles():
    y, rows, script = workloads.data("volatility", STEPS), [], Path(__file__).with_name("smoothing_particles.py")
    counts = (1,) if timing.Settings.one_core else (1, None)
    for steps in (1, 4):
        works = {threads: functools.partial(smoothed, y, steps, threads) for threads in counts}
        with tempfile.TemporaryDirectory() as folder:
            np.save(path := Path(folder) / "y.npy", y)
            with timing.served_by_particles(script, path, N, steps) as peer:
                runs = in_turns({**works, "particles": peer})
        theirs = runs.pop("particles")
        for threads, ours in runs.items():
            result = ours.answers[-1]
            gap = np.sqrt(np.mean(((result.mean[:, 0] - theirs.answers[-1]) / result.std[:, 0]) ** 2))
            if gap > 0.1:
                sys.exit(f"The smoothed means differ by {gap:.2f} standard deviations.")
            times = f"{1e3 * ours.seconds:.0f} ms", f"{1e3 * theirs.seconds:.0f} ms", theirs.over(ours)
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
        y = y[: sized(None, 10)]
        filtering, smoothing = in_turns({
            "filter": lambda pf=pf, y=y: type(pf)(pf.model, **pf.internals.options).run(y),
            "smooth": lambda pf=pf, y=y: smc.smooth(pf, y),
        }).values()  # fmt: skip
        rows.append((name, f"{len(y):,}", f"{1e3 * smoothing.seconds:.0f} ms", smoothing.over(filtering)))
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


def main(argv=None):
    options = timing.parse(
        __doc__,
        ("--long", {"action": "store_true", "help": "check memory and linear time"}),
        ("--one", {"type": int, "help": argparse.SUPPRESS}),
        argv=argv,
    )
    warnings.simplefilter("ignore", smc.DegeneracyWarning)
    if options.one:
        one_long_run(options.one)
    elif options.long:
        long_records()
    else:
        if not options.tiny:
            beside_particles()
        beside_filtering()


if __name__ == "__main__":
    main()
