"""A PMMH iteration on the volatility model: beside the rows that it filters, and beside that of `particles`."""

import statistics
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

import smc
from benchmarks import timing, workloads
from benchmarks.timing import in_turns, sized, table
from smc.compiler.backend import jit
from smc.distributions import Gamma, Normal, Uniform
from smc.learning.likelihood import Likelihood, read_record
from smc.learning.space import Prior

N_PARTICLES, N_PEER_ITERATIONS = 200, 40
PRIOR = {"mu": Normal(0, 2), "rho": Uniform(-1, 1), "sigma": Gamma(2, 5)}


def beside_its_rows():
    """Whole calls of `pmmh`, against the compiled loop alone at values that the chain drew, with no result made."""
    y, rows = workloads.data("volatility", 100), []
    pf = smc.ParticleFilter(workloads.Volatility(), N_PARTICLES, seed=0)
    drawn = smc.pmmh(pf, y, prior=PRIOR, n_draws=sized(2000, 10), n_chains=1).samples
    points = np.transpose([drawn[name][0] for name in PRIOR])[:: sized(40, 5)]
    likelihood = Likelihood(pf, read_record(y, None, None, None), Prior(PRIOR, pf.model, None, None).space)

    def loop_alone():
        seconds = 0.0
        for point in points:
            likelihood(point, 0)
            seconds += timing.timed(lambda: [likelihood._rerun(key) for key in range(40)]).seconds
        return timing.Timed(seconds / (40 * len(points)), None)

    likelihood(points[0], 0)
    for n_draws, n_warmup in sized([(2000, 1000), (10_000, 1000)], [(10, 10)]):
        runs = in_turns({
            "pmmh": lambda a=n_draws, b=n_warmup: smc.pmmh(pf, y, prior=PRIOR, n_draws=a, n_warmup=b, n_chains=1),
            "rows": loop_alone,
        }, rounds=9)  # fmt: skip
        share = 1 / (n_draws + n_warmup)
        times = f"{1e6 * share * runs['pmmh'].seconds:.0f}", f"{1e6 * runs['rows'].seconds:.0f}"
        rows.append((f"{n_warmup:,} + {n_draws:,}", *times, runs["pmmh"].over(runs["rows"], share)))
    table(("warm-up and draws", "µs an iteration", "µs for its rows", "ratio"), rows)


def beside_particles():
    y, n_iterations = workloads.data("volatility", 500), sized(1000, 40)
    pf = smc.ParticleFilter(workloads.Volatility(), N_PARTICLES, seed=0)

    def sample():
        return smc.pmmh(pf, y, prior=PRIOR, n_draws=n_iterations // 2, n_warmup=n_iterations // 2, n_chains=1)

    sample()
    before = sum(jit.counts.values())
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder) / "y.npy", y)
        script = Path(__file__).with_name("learning_particles.py")
        with timing.served_by_particles(script, path, N_PARTICLES, N_PEER_ITERATIONS) as peer:
            ours, theirs = in_turns({"ours": sample, "theirs": peer}).values()
    heights = ours.answers[-1].stats["lp"].mean(), statistics.median(theirs.answers)
    if abs(heights[0] - heights[1]) > 6:
        sys.exit(f"The log posteriors differ: {heights}.")
    if sum(jit.counts.values()) > before:
        sys.exit("Kernels were compiled after the first call.")
    times = f"{1e3 * ours.seconds / n_iterations:.2f} ms", f"{1e3 * theirs.seconds / N_PEER_ITERATIONS:.0f} ms"
    table(("smctrack", "particles", "ratio"), [(*times, theirs.over(ours, n_iterations / N_PEER_ITERATIONS))])


def main(argv=None):
    given = timing.parse(__doc__, ("--no-peer", {"action": "store_true", "help": "leave particles out"}), argv=argv)
    with warnings.catch_warnings(action="ignore", category=smc.ConvergenceWarning):
        beside_its_rows()
        if not given.no_peer:
            beside_particles()


if __name__ == "__main__":
    main()
