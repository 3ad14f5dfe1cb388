"""Filtering and backward sampling in `particles`. `DATA.npy N STEPS REPEATS` prints the time and the smoothed means."""

import json
import sys

import numpy as np
import particles

from benchmarks.peers_particles import bootstrap
from benchmarks.timing import best_of


def main(path, n, steps, repeats):
    problem = bootstrap("volatility", np.load(path))

    def run():
        pf = particles.SMC(fk=problem, N=int(n), resampling="systematic", ESSrmin=0.5, store_history=True)
        pf.run()
        return np.mean(pf.hist.backward_sampling_mcmc(int(n), nsteps=int(steps)), 1).tolist()

    print(json.dumps(best_of(run, int(repeats))))


if __name__ == "__main__":
    main(*sys.argv[1:])
