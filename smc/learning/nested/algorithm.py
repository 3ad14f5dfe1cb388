"""What SMC^2 does at a row (Chopin, Jacob and Papaspiliopoulos, 2013).

Member m has parameters theta_m, a weight W_m, and a filter whose estimate of p(y_0..y_t | theta_m) is unbiased.

    step        each filter takes the row, and gives l_m, its estimate of p(y_t | y_<t, theta_m)
    weigh       p(y_t | y_<t) ~ sum_m W_m l_m,    and W_m becomes proportional to W_m l_m
    renew       if the ESS is low, resample, and move each member by PMMH steps over all rows so far

A row that would leave too few members is taken in parts, through the powers of l_m, with a renewal after each (Duan
and Fulop, 2015). Before a renewal, filters that have grown too noisy are exchanged for larger ones.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from smc import arguments, resampling
from smc.engine.runner import PastRow
from smc.errors import ImpossibleObservationError, ModelError, SMCError, at_step, spell
from smc.filters.base import Filter
from smc.learning.nested.population import Filters, Member, Population, with_new_keys
from smc.learning.space import Prior
from smc.mcmc.random_walk import ChainState, metropolis_hastings
from smc.sampling.elimination import log_sum
from smc.sampling.tempering import longest_rise
from smc.timeline import Position, Rows

_LOW_ESS, _FAR_OFF = 0.5, 0.1  # as shares of the members
_MOST_PARTS = 40  # of one row
_TOO_NOISY, _QUIET = 1.0, 0.75  # standard deviations of a log-likelihood
_NOISE_PAIRS = 40
_DEGREES = 6  # of freedom, of the independent proposal
_FAR_ENOUGH = 0.7  # mean squared distance moved, as a share of that between independent draws


class Advanced(NamedTuple):
    """The members after a row. `ess` is the lowest on the way, and `noise` is NaN unless it was measured."""

    population: Population
    ess: float
    renewed: bool
    noise: float = math.nan


class Algorithm:
    """It keeps only filters, as a cache: what it gives depends on its arguments alone."""

    def __init__(self, pf: Filter, prior: Prior, most_particles: int, no_rows: Rows) -> None:
        self._pf, self._prior, self._most_particles = pf, prior, most_particles
        self.filters = Filters(pf, prior, no_rows, pf.n_particles)

    def begin(self, n_members: int, rng: np.random.Generator) -> Population:
        """Draws of the prior."""
        support = self._prior.space.support
        members = [self.filters.unborn(support.to_line(self._prior.sample(rng)), rng) for _ in range(n_members)]
        log_weights = np.array([0.0 if member.state else -math.inf for member in members])
        return Population(members, log_weights, self._pf.n_particles)

    def advance(self, before: Population, position: Position, row: PastRow, rows: Callable[[], Rows],
                rng: np.random.Generator) -> Advanced:  # fmt: skip
        """Take one row. `rows()` gives all rows, this one last."""
        now = self._stepped(before, position, row)
        weighed = _weighed(now, 1.0)
        if weighed.ess >= _LOW_ESS * len(now.members):
            return Advanced(weighed, weighed.ess, False)
        so_far, outcome = rows(), None
        if weighed.ess < _FAR_OFF * len(now.members):  # the noise matters where the members are going, so go and see
            weighed = (outcome := self._in_parts(now, so_far, rng)).population
        n_particles, noise = self._needed(weighed, so_far, rng)
        if n_particles > now.n_particles:
            now, outcome = self._stepped(self._exchanged(before, n_particles, so_far[:-1], rng), position, row), None
        return (outcome or self._in_parts(now, so_far, rng))._replace(noise=noise)

    def _in_parts(self, now: Population, rows: Rows, rng: np.random.Generator) -> Advanced:
        """Weigh by the latest row, in as many parts as it takes."""
        self._use(now.n_particles).likelihood.follow(rows)
        power, lowest, renewed = 0.0, math.inf, False
        for part in range(_MOST_PARTS):
            rise = longest_rise(now.log_weights, _increments(now), _LOW_ESS) if part < _MOST_PARTS - 1 else 1.0
            now, power = _weighed(now, min(rise, 1 - power)), min(power + rise, 1.0)
            lowest = min(lowest, now.ess)
            if power < 1 or now.ess < _LOW_ESS * len(now.members):
                now, renewed = self._renewed(now, power, rng), True
            if power == 1:
                break
        return Advanced(now, lowest, renewed)

    def _use(self, n_particles: int) -> Filters:
        if self.filters.n_particles != n_particles:
            earlier = self.filters
            self.filters = Filters(self._pf, self._prior, earlier.likelihood.rows, n_particles)
            self.filters.may_warn = earlier.may_warn
        return self.filters

    def _stepped(self, population: Population, position: Position, row: PastRow) -> Population:
        filters = self._use(population.n_particles)
        failures = filters.likelihood.n_failures
        members = filters.step(population.members, position, row)
        if any(member.state for member in members):
            return replace(population, members=members)
        error: SMCError = ImpossibleObservationError(
            "every set of parameters gives the observation zero density. Check it and the prior, pass over it with"
            f" {spell(y=None)}, or use more particles"
        )
        if filters.likelihood.n_failures - failures == sum(bool(member.state) for member in population.members):
            error = ModelError(f"the model fails under every set of parameters, as at {filters.likelihood.failure}")
        raise at_step(error, position.index)

    def _needed(self, population: Population, rows: Rows, rng: np.random.Generator) -> tuple[int, float]:
        """How many particles the filters need over these rows, and the noise with that many."""
        n = population.n_particles
        if self._pf.internals.recipe.is_exact:
            return n, 0.0
        chosen = [population.members[k].free for k in resampling.systematic(population.weights, rng, _NOISE_PAIRS)]
        limit = _TOO_NOISY
        while (noise := self._noise(chosen, n, rows, rng)) > limit and n < self._most_particles:
            n, limit = min(2 * n, self._most_particles), _QUIET
        return n, noise

    def _noise(self, chosen: Sequence[np.ndarray], n_particles: int, rows: Rows, rng: np.random.Generator) -> float:
        """The standard deviation of a log-likelihood, from the median gap between two runs at one point."""
        filters = self._use(n_particles)
        filters.likelihood.follow(rows)
        gaps = [filters.run(free, rng).log_likelihood - filters.run(free, rng).log_likelihood for free in chosen]
        return float(np.median([math.inf if math.isnan(gap) else abs(gap) for gap in gaps])) / 0.954

    def _exchanged(self, population: Population, n_particles: int, rows: Rows, rng: np.random.Generator) -> Population:
        """Give each member a larger filter, and weigh it by the new likelihood over the old (section 3.6.1).

        Both have the same mean, so the evidence is left as it is.
        """
        size = max(one.state.cloud.nbytes if one.state and one.state.cloud is not None else 0
                   for one in population.members)  # fmt: skip
        arguments.require_memory(
            4 * size * len(population.members) * n_particles / population.n_particles,
            f"{len(population.members):,} filters of {n_particles:,} particles",
            "lower max_particles or n_parameters",
        )
        filters = self._use(n_particles)
        filters.likelihood.follow(rows)
        members = [filters.run(old.free, rng) if old.state else old for old in population.members]
        gains = [
            new.log_likelihood - old.log_likelihood if old.state else -math.inf
            for new, old in zip(members, population.members, strict=True)
        ]
        if max(gains) == -math.inf:
            return population
        exchanged = Population(members, population.log_weights + gains, n_particles, population.log_evidence)
        return (
            self._renewed(exchanged, 1.0, rng) if len(rows) and exchanged.ess < _LOW_ESS * len(members) else exchanged
        )

    def _renewed(self, population: Population, power: float, rng: np.random.Generator) -> Population:
        """Resample, and move the members until they are nearly independent of where they were.

        Proposals are drawn from a Student's t that is fitted to the members (Chopin, 2002). Where that is a poor fit,
        they are the steps of a random walk of the same shape.
        """
        weights, free = population.weights, np.array([member.free for member in population.members])
        (n, d), centre = free.shape, weights @ free
        cov = (weights * (free - centre).T) @ (free - centre)
        # A lone survivor has no spread, so that of all the members keeps a small say.
        factor = np.linalg.cholesky(cov + np.diag(free.var(axis=0) / population.ess**2 / 100 + 1e-300))
        members = [population.members[k] for k in resampling.systematic(weights, rng)]
        state = ChainState(np.linalg.solve(factor, _free(members, centre).T).T, _log_densities(members, power))
        start, size, independent = state.points.copy(), 2.38 / math.sqrt(d), True
        for _ in range(8 + 2 * d):
            points, log_correction = rng.standard_normal((n, d)), np.zeros(n)
            if independent:
                points *= np.sqrt(_DEGREES / rng.chisquare(_DEGREES, (n, 1)))
                log_correction = _log_student(state.points) - _log_student(points)
            else:
                points = state.points + size * points
            proposed = [self.filters.run(point, rng) for point in centre + points @ factor.T]
            accepted, _ = metropolis_hastings(
                state, ChainState(points, _log_densities(proposed, power)), rng, log_correction
            )
            members = [new if taken else old for taken, new, old in zip(accepted, proposed, members, strict=True)]
            if ((state.points - start) ** 2).sum(axis=1).mean() > _FAR_ENOUGH * 2 * d:
                break
            size *= 1.0 if independent else math.exp(2 * (accepted.mean() - 0.2))
            independent = independent and accepted.mean() > 0.15
        return replace(population, members=with_new_keys(members, rng), log_weights=np.zeros(n))


def _free(members: Sequence[Member], centre: np.ndarray) -> np.ndarray:
    return np.array([member.free for member in members]) - centre


def _increments(population: Population) -> np.ndarray:
    return np.array([member.increment for member in population.members])


def _log_densities(members: Sequence[Member], power: float) -> np.ndarray:
    return np.array([member.log_density(power) for member in members])


def _log_student(points: np.ndarray) -> np.ndarray:
    return -(_DEGREES + points.shape[1]) / 2 * np.log1p((points**2).sum(axis=1) / _DEGREES)


def _weighed(population: Population, rise: float) -> Population:
    """With the weights multiplied by the latest row's likelihood to the power `rise`, and the evidence by its mean."""
    log_weights = population.log_weights + rise * _increments(population)
    gain = float(log_sum(log_weights) - log_sum(population.log_weights))
    return replace(population, log_weights=log_weights - gain, log_evidence=population.log_evidence + gain)
