"""The classic nonlinear benchmark: only the state's square is seen, so its sign stays in doubt."""

from typing import Any

import numpy as np

import smc
from smc.distributions import Normal


class Growth(smc.Model):
    """The first example of Gordon, Salmond and Smith (1993). Each row is one step."""

    process_sd: float = 10**0.5
    observation_sd: float = 1.0
    initial_sd: float = 2**0.5

    def initial(self, step: smc.Step) -> Normal:
        return Normal(0, self.initial_sd)

    def transition(self, x: Any, step: smc.Step) -> Normal:
        return Normal(x / 2 + 25 * x / (1 + x**2) + 8 * np.cos(1.2 * (step.index - 1)), self.process_sd)

    def observation(self, x: Any, step: smc.Step) -> Normal:
        return Normal(x**2 / 20, self.observation_sd)
