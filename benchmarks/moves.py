"""What each proposal, move and diagnostic costs, in steps of the bootstrap filter: `python -m benchmarks.moves`."""

import warnings

import smc
from benchmarks.timing import best_of, table
from benchmarks.workloads import MODELS, data

N, STEPS = 10_000, 200
OPTIONS = {
    "`Metropolis()`": {"move": smc.Metropolis()},
    "`Metropolis(lag=5)`": {"move": smc.Metropolis(lag=5)},
    '`Metropolis(proposal="walk")`': {"move": smc.Metropolis(proposal="walk")},
    "`Hamiltonian()`": {"move": smc.Hamiltonian()},
    "`Jitter()`": {"move": smc.Jitter()},
    '`proposal="extended"`': {"proposal": "extended"},
    '`proposal="unscented"`': {"proposal": "unscented"},
    "`auxiliary=True`": {"auxiliary": True},
    "`diagnostics=True`": {"diagnostics": True},
}


def seconds(name, **options):
    """It resamples, and so moves, at every step. Building the filter is part of the time."""
    y = data(name, STEPS)
    return best_of(
        lambda: smc.ParticleFilter(MODELS[name](), N, ess_threshold=1, seed=0, threads=1, **options).run(y), seconds=0.4
    )[0]


def main():
    warnings.simplefilter("ignore", smc.DegeneracyWarning)
    plain = {name: seconds(name) for name in ("volatility", "radar")}
    rows = [
        [label, *(f"{seconds(name, **more) / plain[name]:.1f}" for name in plain)] for label, more in OPTIONS.items()
    ]
    table(["time over the bootstrap filter's, resampling at every step", *plain], rows)


if __name__ == "__main__":
    main()
