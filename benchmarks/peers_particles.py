"""The problems in `particles`. As a script: `NAME DATA.npy N` serves timed runs."""

import sys

import numpy as np
import particles
from particles import distributions, state_space_models

from benchmarks import constants as c
from benchmarks.timing import serve


def normals(means, sds):
    return distributions.IndepProd(*(distributions.Normal(m, s) for m, s in zip(means, sds, strict=True)))


class Radar(state_space_models.StateSpaceModel):
    def PX0(self):
        return normals(c.START, c.START_SD)

    def PX(self, t, xp):
        return normals(c.F @ xp.T, c.STEP_SD)

    def PY(self, t, xp, x):
        return normals([np.hypot(x[:, 0], x[:, 2]), np.arctan2(x[:, 2], x[:, 0])], c.RADAR_SD)


def bootstrap(name, y):
    if name == "radar":
        return state_space_models.Bootstrap(ssm=Radar(), data=y[:, None])
    return state_space_models.Bootstrap(
        ssm=state_space_models.StochVol(mu=c.MU, rho=c.RHO, sigma=c.SIGMA), data=y[:, 0]
    )


def main(name, path, n):
    problem = bootstrap(name, np.load(path))

    def run():
        pf = particles.SMC(fk=problem, N=int(n), resampling="systematic", ESSrmin=0.5)
        pf.run()
        return float(pf.logLt)

    serve(run)


if __name__ == "__main__":
    main(*sys.argv[1:])
