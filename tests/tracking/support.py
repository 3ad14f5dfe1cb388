import numpy as np
from scipy import linalg

import smc
from smc.tracking import (
    ConstantVelocity,
    compose,
)

BOX = [(-50, 50), (-50, 50)]


def density(sensor, state, y, motion=None):
    """The log density of one report, from a filter whose particles all sit at `state`."""
    model = compose(motion or ConstantVelocity(1), sensor, initial_mean=state, initial_sd=0)
    return smc.ParticleFilter(model, 4, seed=0).run([y]).log_likelihood


def van_loan(A, W, dt):
    """F and Q of dx = A x dt + noise of intensity W."""
    n = len(A)
    whole = linalg.expm(np.block([[-A, W], [0 * A, A.T]]) * dt)
    return whole[n:, n:].T, whole[n:, n:].T @ whole[:n, n:]
