"""Filtering and backward sampling in `particles`. `DATA.npy N STEPS` serves timed runs, and their means."""

import sys

import numpy as np
import particles

from benchmarks.peers_particles import bootstrap
from benchmarks.timing import serve


def main(path, n, steps):
    problem = bootstrap("volatility", np.load(path))

    def run():
        pf = particles.SMC(fk=problem, N=int(n), resampling="systematic", ESSrmin=0.5, store_history=True)
        pf.run()
        return np.mean(pf.hist.backward_sampling_mcmc(int(n), nsteps=int(steps)), 1).tolist()

    serve(run)


if __name__ == "__main__":
    main(*sys.argv[1:])
