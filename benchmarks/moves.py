"""What each proposal, move and diagnostic costs, in steps of the bootstrap filter: `python -m benchmarks.moves`."""

import warnings

import smc
from benchmarks import timing
from benchmarks.timing import in_turns, sized, table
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


def filtering(name, options):
    """It resamples, and so moves, at every step. Building the filter is part of the time."""
    y = data(name, sized(STEPS, 3))
    return lambda: smc.ParticleFilter(MODELS[name](), N, ess_threshold=1, seed=0, threads=1, **options).run(y).ess


def main(argv=None):
    timing.parse(__doc__, argv=argv)
    warnings.simplefilter("ignore", smc.DegeneracyWarning)
    found = {
        name: in_turns({label: filtering(name, options) for label, options in {"": {}, **OPTIONS}.items()}, seconds=2)
        for name in sized(("volatility", "radar"), ("volatility",))
    }
    rows = [[label, *(runs[label].over(runs[""]) for runs in found.values())] for label in OPTIONS]
    table(["time over the bootstrap filter's, resampling at every step", *found], rows)


if __name__ == "__main__":
    main()
