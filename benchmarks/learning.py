"""One PMMH iteration on the volatility model, N = 200 and T = 500, beside that of `particles`."""

import tempfile
import warnings
from pathlib import Path

import numpy as np

import smc
from benchmarks import workloads
from benchmarks.timing import best_of, in_particles, table
from smc.compiler.backend import jit
from smc.distributions import Gamma, Normal, Uniform

N_PARTICLES, N_STEPS, N_ITERATIONS, N_PEER_ITERATIONS = 200, 500, 1000, 40
PRIOR = {"mu": Normal(0, 2), "rho": Uniform(-1, 1), "sigma": Gamma(2, 5)}


def main():
    warnings.simplefilter("ignore", smc.errors.ConvergenceWarning)
    y = workloads.data("volatility", N_STEPS)
    pf = smc.ParticleFilter(workloads.Volatility(), N_PARTICLES, seed=0)

    def sample(n, n_chains=1):
        """Half warm-up and half draws. The checks before and after count toward the time."""
        return smc.pmmh(pf, y, prior=PRIOR, n_draws=n // 2, n_warmup=n // 2, n_chains=n_chains)

    sample(2)
    before = sum(jit.counts.values())
    seconds, posterior = best_of(lambda: sample(N_ITERATIONS), 2)
    four = best_of(lambda: sample(N_ITERATIONS // 2, 4), 1)[0] / (2 * N_ITERATIONS)
    compiled, ours = sum(jit.counts.values()) - before, seconds / N_ITERATIONS
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder) / "y.npy", y)
        script = Path(__file__).with_name("learning_particles.py")
        theirs, their_height = in_particles(script, path, N_PARTICLES, N_PEER_ITERATIONS)
    height = posterior.stats["lp"].mean()
    assert abs(height - their_height) < 6, f"the log posteriors differ: {height} and {their_height}"
    assert not compiled, "kernels were compiled after the first iteration"
    rows = [("particles", theirs), ("smctrack, one chain", ours), ("smctrack, four chains on threads", four)]
    table(["PMMH", "ms an iteration", "speed"], [(name, f"{1e3 * t:.2f}", f"{theirs / t:.1f}x") for name, t in rows])


if __name__ == "__main__":
    main()
