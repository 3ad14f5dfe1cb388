"""PMMH in `particles`. `DATA.npy N ITERATIONS` serves chains, and gives each one's mean log posterior."""

import sys

import numpy as np
from particles import distributions, mcmc, state_space_models

from benchmarks import constants as c
from benchmarks.timing import serve


def main(path, n, iterations):
    laws = {"mu": distributions.Normal(0, 2), "rho": distributions.Uniform(-1, 1), "sigma": distributions.Gamma(2, 5)}
    prior = distributions.StructDist(laws)
    start = np.array([(c.MU, c.RHO, c.SIGMA)], prior.dtype)

    def run():
        # Short steps keep every proposal inside the prior, so that each iteration runs the filter, as ours do.
        chain = mcmc.PMMH(niter=int(iterations), ssm_cls=state_space_models.StochVol, prior=prior, Nx=int(n),
                          data=np.load(path)[:, 0], theta0=start, adaptive=False, rw_cov=1e-5 * np.eye(3))  # fmt: skip
        chain.run()
        return float(chain.chain.lpost.mean())

    serve(run)


if __name__ == "__main__":
    main(*sys.argv[1:])
