"""The benchmark problems, written as a user would write them."""

import numpy as np

import smc
from benchmarks.constants import MODES, MU, POSITION_SD, RADAR_SD, RHO, SIGMA, START, START_SD, STEP_SD, SWITCH, F, H
from smc.distributions import Normal


class Volatility(smc.Model):
    mu: float = MU
    rho: float = RHO
    sigma: float = SIGMA

    def initial(self, step):
        return Normal(self.mu, self.sigma / np.sqrt(1 - self.rho**2))

    def transition(self, x, step):
        return Normal(self.mu + self.rho * (x - self.mu), self.sigma)

    def observation(self, x, step):
        return Normal(0, np.exp(x / 2))


class Radar(smc.Model):
    states = ("x", "vx", "y", "vy")

    def initial(self, step):
        return Normal(START, START_SD)

    def transition(self, x, step):
        return Normal(F @ x, STEP_SD)

    def observation(self, x, step):
        return Normal([np.hypot(x[0], x[2]), np.arctan2(x[2], x[0])], RADAR_SD)


def switching_model():
    common = {"Q": np.diag(STEP_SD**2), "H": H, "R": POSITION_SD**2 * np.eye(2)}
    modes = [smc.LinearGaussian(F=f, initial_mean=START, initial_cov=np.diag(START_SD**2), **common) for f in MODES]
    return smc.SwitchingLinear(modes, SWITCH)


MODELS = {"volatility": Volatility, "radar": Radar, "switching": switching_model}


def data(name, steps):
    """Simulated observations, `(steps, p)`."""
    return MODELS[name]().simulate(steps, seed=0).observations
