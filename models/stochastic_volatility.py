"""Returns whose log variance wanders about a mean."""

from typing import Any

import numpy as np

import smc
from smc.distributions import Normal


class StochasticVolatility(smc.Model):
    """The basic model of Kim, Shephard and Chib (1998), for returns in per cent. Each row is one step."""

    mu: float = -1.0  # the mean of the log variance
    rho: float = 0.97  # its persistence
    sigma: float = 0.18  # the sd of its steps

    states = ("log_variance",)

    def __post_init__(self) -> None:
        if not -1 < self.rho < 1:
            raise smc.ParameterError(f"StochasticVolatility's rho must lie between -1 and 1; got {self.rho}.")

    def initial(self, step: smc.Step) -> Normal:
        return Normal(self.mu, self.sigma / np.sqrt(1 - self.rho**2))

    def transition(self, x: Any, step: smc.Step) -> Normal:
        return Normal(self.mu + self.rho * (x - self.mu), self.sigma)

    def observation(self, x: Any, step: smc.Step) -> Normal:
        return Normal(0, np.exp(x / 2))
