"""An outbreak in a closed population, seen through a daily count of the ill."""

from typing import Any

import numpy as np

import smc
from smc.distributions import Binomial, NegativeBinomial, Poisson


class Epidemic(smc.Model):
    """A stochastic SIR model, simulated in binomial steps (Breto, He, Ionides and King, 2009). Each row is one day.

    The defaults suit influenza among the 763 boys of an English boarding school in 1978. The transition is a
    simulation, and so has no density.
    """

    population: int = 763
    infection_rate: float = 2.0  # infectious contacts that one case makes in a day
    recovery_rate: float = 0.5  # one over the days that a case lasts
    first_cases: float = 3.0  # the mean number ill on the first day; at least 1
    reporting: float = 1.0  # the mean count for each case
    dispersion: float = 20.0  # of the counts: the larger, the nearer to Poisson
    substeps: int = 4  # a day

    states = ("susceptible", "infected", "recovered")

    def __post_init__(self) -> None:
        if not 1 <= self.first_cases <= self.population:
            raise smc.ParameterError(f"Epidemic's first_cases must be from 1 to population; got {self.first_cases}.")
        if self.substeps < 1:
            raise smc.ParameterError(f"Epidemic's substeps must be at least 1; got {self.substeps}.")
        if min(self.infection_rate, self.recovery_rate, self.reporting) < 0:
            raise smc.ParameterError("Epidemic's infection_rate, recovery_rate and reporting cannot be negative.")

    def initial(self, step: smc.Step) -> list[Any]:
        infected = np.minimum(1 + step.draw(Poisson(self.first_cases - 1)), self.population)
        return [self.population - infected, infected, 0]

    def transition(self, state: Any, step: smc.Step) -> list[Any]:
        susceptible, infected, recovered = state
        for _ in range(self.substeps):
            force = self.infection_rate * infected / self.population
            infections = step.draw(Binomial(susceptible, -np.expm1(-force / self.substeps)))
            recoveries = step.draw(Binomial(infected, -np.expm1(-self.recovery_rate / self.substeps)))
            susceptible, recovered = susceptible - infections, recovered + recoveries
            infected = infected + infections - recoveries
        return [susceptible, infected, recovered]

    def observation(self, state: Any, step: smc.Step) -> NegativeBinomial:
        # A few stray reports keep a count possible after the outbreak has died out in every particle.
        return NegativeBinomial(self.reporting * state[1] + 0.1, self.dispersion)
