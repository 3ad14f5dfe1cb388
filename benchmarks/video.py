"""`smc associate` on a MOTChallenge sequence: python -m benchmarks.video det.txt gt.txt RATE. It needs motmetrics."""

import subprocess
import sys

import motmetrics
import numpy as np


def overlaps(true, found):
    """The intersection over the union of each pair of boxes."""
    low = np.maximum(true[:, None, :2], found[:, :2])
    high = np.minimum((true[:, :2] + true[:, 2:])[:, None], found[:, :2] + found[:, 2:])
    shared = (high - low).clip(min=0).prod(2)
    return shared / (true[:, 2:].prod(1)[:, None] + found[:, 2:].prod(1) - shared)


def judge(truth, tracks):
    tally = motmetrics.MOTAccumulator(auto_id=True)
    for frame in np.union1d(truth[:, 0], tracks[:, 0]):
        true, found = truth[(truth[:, 0] == frame) & (truth[:, 6] != 0)], tracks[tracks[:, 0] == frame]
        shares = overlaps(true[:, 2:6], found[:, 2:6])
        tally.update(true[:, 1].astype(int), found[:, 1].astype(int), np.where(shares >= 0.5, 1 - shares, np.nan))
    return motmetrics.metrics.create().compute(tally, metrics=["mota", "idf1"], return_dataframe=False)


if __name__ == "__main__":
    detections, truth, rate = sys.argv[1:]
    for flags in ([], ["--online"]):
        command = [sys.executable, "-m", "smc", "associate", detections, "--rate", rate, *flags]
        lines = subprocess.run(command, check=True, capture_output=True, text=True).stdout.splitlines()
        scores = judge(np.loadtxt(truth, delimiter=","), np.loadtxt(lines, delimiter=",", ndmin=2))
        print(
            f"{'online' if flags else 'hindsight':10} MOTA {100 * scores['mota']:.1f}, IDF1 {100 * scores['idf1']:.1f}"
        )
