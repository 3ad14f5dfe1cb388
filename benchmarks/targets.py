"""The tracker of several targets: its accuracy, speed and growth. python -m benchmarks.targets [SEEDS]"""

import sys
import time

import numpy as np
import psutil

import smc
from benchmarks.scenes import FIELDS, Field, by_id, numpy_tracker, score


def timed(function, *args):
    began = time.process_time()
    return function(*args), time.process_time() - began


def compare(n_seeds):
    for name, field in FIELDS.items():
        scores, seconds = [], []
        smc.smooth(field.tracker(), field.simulate(0)[1][:5])
        for seed in range(1000, 1000 + n_seeds):
            truth, scans = field.simulate(seed)
            runs = (
                timed(numpy_tracker, field, scans),
                timed(field.tracker().run, scans),
                timed(smc.smooth, field.tracker(), scans),
            )
            plain = [dict(zip(*now, strict=True)) for now in runs[0][0]]
            scores.append([score(truth, found) for found in (plain, by_id(runs[1][0]), by_id(runs[2][0]))])
            seconds.append([run[1] for run in runs])
        for label, (error, switches), each in zip(
            ("NumPy", "online", "hindsight"), np.mean(scores, 0), np.median(seconds, 0), strict=True
        ):
            print(f"{name:9}{label:10} GOSPA {error:5.2f}, {switches:4.1f} switches, {each:.3f} s a run")
        low, middle, high = np.quantile([plain / ours for plain, ours, _ in seconds], [0.25, 0.5, 0.75])
        print(f"{name:9}online is {middle:.1f} times as fast as NumPy (quartiles {low:.1f} and {high:.1f})")


def grow():
    for count in (60, 250, 1000):
        times = count / 60
        field = Field(count, 0.6 * times + 0.7 * times**0.5, 0.9, 50 * times, side=1000 * times**0.5, n_scans=50)
        scans = field.simulate(0)[1]
        online = np.median([timed(field.tracker().run, scans)[1] for _ in range(5)])
        each = 1e6 * np.array([online, timed(smc.smooth, field.tracker(), scans)[1]]) / field.n_scans / count
        print(f"{count:5} targets: {each[0]:.1f} microseconds a target and scan online, {each[1]:.0f} with hindsight")


def last():
    tracker, scans, sizes = FIELDS["easy"].tracker(), FIELDS["easy"]._replace(n_scans=1000).simulate(0)[1], []
    for _ in range(100):
        for scan in scans:
            tracker.step(scan)
        sizes.append(psutil.Process().memory_info().rss)
    print(f"memory grew by {(sizes[-1] - sizes[0]) / 1e6:.1f} MB from scan 1,000 to scan 100,000")


if __name__ == "__main__":
    compare(int(sys.argv[1]) if len(sys.argv) > 1 else 20)
    grow()
    last()
