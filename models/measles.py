"""Measles in a city, driven by school terms and seen through the weekly count of reported cases."""

from __future__ import annotations

import math

import numpy as np

import smc
from smc.distributions import EulerMultinomial, Gamma, NegativeBinomial, Poisson

SCHOOL_DAYS = ((7, 100), (115, 199), (252, 300), (308, 356))  # of the year, in England and Wales
IN_SCHOOL = sum(last - first for first, last in SCHOOL_DAYS) / 365


class Measles(smc.Model):
    """A seasonal SEIR model with noisy transmission, after He, Ionides and King (2010). Time is in weeks.

    Each sub-step moves people on by an Euler-multinomial draw. `cases` counts those who have recovered since the row
    before, of whom a share is reported. The transition is a simulation, and so has no density.
    """

    population: float = 1_000_000
    reproduction: float = 20.0  # R0: the people that one case would infect if all were susceptible
    school_effect: float = 0.3  # how much lower transmission is in the holidays than its mean
    latent_days: float = 8.0
    infectious_days: float = 5.0
    lifetime_years: float = 50.0  # sets both births and deaths
    visitors: float = 2.0  # infectious people from elsewhere
    noise: float = 0.1  # the relative sd of a week's mean transmission rate
    reporting: float = 0.5
    dispersion: float = 30.0  # of the reports: the larger, the nearer to Poisson
    step_days: float = 1.0  # the longest sub-step

    states = ("susceptible", "exposed", "infectious", "cases")

    def __post_init__(self) -> None:
        for name in ("population", "latent_days", "infectious_days", "lifetime_years", "noise", "step_days"):
            if not getattr(self, name) > 0:
                raise smc.ParameterError(f"Measles's {name} must be positive; got {getattr(self, name)}.")
        if not (self.reproduction > 1 and 0 <= self.school_effect <= 1):
            raise smc.ParameterError("Measles's reproduction must be over 1, and its school_effect from 0 to 1.")

    def initial(self, step: smc.Step) -> Poisson:
        """Near the steady state without seasons."""
        daily = self.population * (1 - 1 / self.reproduction) / (365 * self.lifetime_years)
        sick = [daily * days for days in (self.latent_days, self.infectious_days, 7)]
        return Poisson([self.population / self.reproduction, *sick])

    def season(self, day: float) -> float:
        """The transmission rate over its mean."""
        if any(first <= day % 365 < last for first, last in SCHOOL_DAYS):
            return 1 + self.school_effect * (1 - IN_SCHOOL) / IN_SCHOOL
        return 1 - self.school_effect

    def transition(self, state: np.ndarray, step: smc.Step) -> list[float]:
        susceptible, exposed, infectious, _ = state
        n_steps = math.ceil(7 * step.dt / self.step_days)
        days, death, cases = 7 * step.dt / n_steps, 1 / (365 * self.lifetime_years), 0
        precision = days / 7 / self.noise**2
        for k in range(n_steps):
            contacts = self.reproduction / self.infectious_days * self.season(7 * (step.time - step.dt) + k * days)
            force = contacts * (infectious + self.visitors) / self.population * step.draw(Gamma(precision, precision))
            infected, died = step.draw(EulerMultinomial(susceptible, [force, death], days))
            fell_ill = step.draw(EulerMultinomial(exposed, 1 / self.latent_days, days))
            recovered = step.draw(EulerMultinomial(infectious, 1 / self.infectious_days, days))
            susceptible += step.draw(Poisson(self.population * death * days)) - infected - died
            exposed += infected - fell_ill
            infectious += fell_ill - recovered
            cases += recovered
        return [susceptible, exposed, infectious, cases]

    def observation(self, state: np.ndarray, step: smc.Step) -> NegativeBinomial:
        # A few stray reports keep a count possible when no particle has a case.
        return NegativeBinomial(self.reporting * state[3] + 0.1, self.dispersion)
