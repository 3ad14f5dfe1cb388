"""Molecules or animals that react one event at a time; by default, predators and their prey."""

from __future__ import annotations

import numpy as np

import smc
from smc.distributions import Categorical, Exponential, Normal, Poisson


class ReactionNetwork(smc.Model):
    """Mass-action kinetics, simulated exactly (Gillespie, 1977), with each species counted with normal errors.

    Reaction j takes `reactants[j]` and gives `products[j]`. Its hazard is `rates[j]` times the number of ways to choose
    its reactants. The defaults are the Lotka-Volterra model of Boys, Wilkinson and Kirkwood (2008).
    """

    reactants: np.ndarray = np.array([[1, 0], [1, 1], [0, 1]])  # a row for each reaction, a column for each species
    products: np.ndarray = np.array([[2, 0], [0, 2], [0, 0]])
    rates: np.ndarray = np.array([0.5, 0.0025, 0.3])
    start: np.ndarray = np.array([70.0, 80.0])  # the mean counts at the first row
    count_sd: float = 10.0
    capacity: float = 10_000  # the network stands still once it holds this many, as when the predators have died out

    def __post_init__(self) -> None:
        shape = (np.size(self.rates), np.size(self.start))
        if np.shape(self.reactants) != shape or np.shape(self.products) != shape:
            raise smc.ParameterError(
                f"ReactionNetwork's reactants and products must have shape {shape}: a row for each of its rates, and"
                " a column for each entry of its start."
            )
        if any(np.any(part < 0) for part in (self.reactants, self.products, self.rates, self.start)):
            raise smc.ParameterError("ReactionNetwork's reactants, products, rates and start cannot be negative.")

    def initial(self, step: smc.Step) -> Poisson:
        return Poisson(self.start)

    def hazards(self, counts: np.ndarray) -> np.ndarray:
        hazards = np.array(self.rates, float)
        for reaction, species in np.argwhere(self.reactants):
            for taken in range(int(self.reactants[reaction, species])):
                hazards[reaction] *= max(counts[species] - taken, 0) / (taken + 1)
        return hazards

    def transition(self, state: np.ndarray, step: smc.Step) -> np.ndarray:
        counts, changes, clock = np.atleast_1d(state), self.products - self.reactants, 0.0
        while counts.sum() < self.capacity:
            hazards = self.hazards(counts)
            if hazards.sum() == 0:
                break
            clock += step.draw(Exponential(hazards.sum()))
            if clock > step.dt:
                break
            counts = counts + changes[step.draw(Categorical(hazards / hazards.sum()))]
        return counts

    def observation(self, state: np.ndarray, step: smc.Step) -> Normal:
        return Normal(state, self.count_sd)
