"""Bearings-only tracking with and without moves, at equal N and equal time: `python -m benchmarks.moves_bearings`.

Each of 200 tracks of 24 bearings is simulated from the model. A track is lost if its last true position lies outside
the filter's own 99.9 % ellipse.
"""

import warnings

import numpy as np

import smc
from benchmarks.proposals import cpu
from benchmarks.timing import table

N, STEPS, TRACKS = 1000, 24, 200
MODEL = smc.models.BearingsOnly()
OPTIONS = {
    "`Metropolis()`": {"move": smc.Metropolis()},
    "`Metropolis(lag=5)`": {"move": smc.Metropolis(lag=5)},
    '`Metropolis(lag=5, proposal="walk")`': {"move": smc.Metropolis(lag=5, proposal="walk")},
    "`Hamiltonian(lag=5)`": {"move": smc.Hamiltonian(lag=5)},
    "`Jitter()`": {"move": smc.Jitter()},
}


def score(tracks, n, options):
    """The mean over tracks of the position's RMSE, and the number lost."""
    errors, lost = [], 0
    for seed, track in enumerate(tracks, TRACKS):
        result = smc.ParticleFilter(MODEL, n, seed=seed, threads=1, **options).run(track)
        gap = result.mean[-1, :2] - track.states[-1, :2]
        errors.append(result.rmse())
        lost += gap @ np.linalg.solve(result.cov[-1, :2, :2] + 1e-18 * np.eye(2), gap) > -2 * np.log(0.001)
    return [f"{np.mean(errors):.3f}", lost]


def main():
    warnings.simplefilter("ignore", smc.DegeneracyWarning)
    tracks = [MODEL.simulate(STEPS, seed=seed) for seed in range(TRACKS)]

    def seconds(n, options):
        return np.mean([cpu(MODEL, track.observations, options, n) for track in tracks[:3]])

    sizes = [N, 4 * N, 16 * N, 64 * N]
    costs = [seconds(n, {}) for n in sizes]
    rows = [["none", *score(tracks, N, {}), "1.0", "", "", ""]]
    for label, options in OPTIONS.items():
        cost = seconds(N, options)
        n = int(round(np.interp(cost, costs, sizes), -2))
        rows.append([label, *score(tracks, N, options), f"{cost / costs[0]:.1f}", f"{n:,}", *score(tracks, n, {})])
    table([f"move, N = {N:,}", "error", "lost", "time", "N without it, in that time", "error", "lost"], rows)


if __name__ == "__main__":
    main()
