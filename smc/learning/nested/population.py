"""The particles of SMC^2, each a set of parameters with the state of a filter, and the filters that advance them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from smc.engine import registers as at
from smc.engine.recipe import Columns, Layout
from smc.engine.runner import PastRow
from smc.errors import ImpossibleObservationError, ModelError
from smc.filters.base import Filter, fresh
from smc.filters.core import FilterCore, FilterState
from smc.filters.internals import FilterInternals, normalised
from smc.learning.free_prior import FreePrior
from smc.learning.likelihood import Likelihood, new_seed
from smc.learning.space import Prior
from smc.model.base import BaseModel
from smc.timeline import Position, Rows


class Member(NamedTuple):
    """One set of parameters. Its `state` is None once it is ruled out."""

    free: np.ndarray
    point: np.ndarray
    log_prior: float  # of the free point
    state: FilterState | None
    report: np.ndarray | None = None  # of the latest row
    model: BaseModel | None = None  # at `point`, once it has been built

    @property
    def log_likelihood(self) -> float:
        return -math.inf if self.state is None else self.state.log_likelihood

    @property
    def increment(self) -> float:
        """The latest row's part of the log-likelihood."""
        return -math.inf if self.report is None else self.report.item(at.INCREMENT)

    def log_density(self, power: float) -> float:
        """Under the posterior in which the latest row's likelihood is raised to `power`."""
        if self.state is None:
            return -math.inf
        return self.log_prior + self.log_likelihood - (0.0 if power == 1 else (1 - power) * self.increment)


@dataclass(frozen=True)
class Population:
    """All that has been learnt. Nothing in it is ever changed, so a step that fails loses nothing."""

    members: Sequence[Member]
    log_weights: np.ndarray
    n_particles: int  # of each member's filter
    log_evidence: float = 0.0

    @property
    def weights(self) -> np.ndarray:
        return normalised(self.log_weights)

    @property
    def ess(self) -> float:
        return float(1 / (self.weights**2).sum())

    @property
    def points(self) -> np.ndarray:
        """`(M, d)`."""
        return np.array([member.point for member in self.members])


class Filters:
    """Runs filters like `pf` for the members. It holds nothing that they do not, so it can be made again.

    Where new floats cost no new plans, one filter serves all members in turn; otherwise each keeps its own.
    """

    def __init__(self, pf: Filter, prior: Prior, rows: Rows, n_particles: int) -> None:
        self.n_particles, self._space, self._free_prior = n_particles, prior.space, FreePrior(prior)
        changes = {} if n_particles == pf.n_particles else {"n_particles": n_particles}
        self.likelihood = Likelihood(pf, rows, prior.space, **changes)
        self._cores: dict[int, FilterInternals] = {}
        self._held: dict[int, Member] = {}  # where each core stands
        self._sample: FilterCore | None = None  # any that has run, for its layout
        self.may_warn = True  # that the model cannot be compiled

    def unborn(self, free: np.ndarray, rng: np.random.Generator) -> Member:
        """A member before the first row."""
        point, log_prior, log_jacobian = self._free_prior(free)
        state = FilterState(new_seed(rng), warned=True) if log_prior > -math.inf else None
        return Member(free, point, log_prior + log_jacobian, state)

    def run(self, free: np.ndarray, rng: np.random.Generator) -> Member:
        """A member whose filter has been run from the prior, over the rows that `likelihood` follows."""
        if not len(self.likelihood.rows):
            return self.unborn(free, rng)
        point, log_prior, log_jacobian = self._free_prior(free)
        if log_prior == -math.inf or self.likelihood(point, new_seed(rng)) == -math.inf:
            return Member(free, point, log_prior + log_jacobian, None)
        core, report = self.likelihood.latest, self.likelihood.reports[-1].copy()
        return Member(free, point, log_prior + log_jacobian, core.state(), report, self.likelihood.latest_model)

    def step(self, members: Sequence[Member], position: Position, row: PastRow) -> list[Member]:
        """The members, one row on."""
        stepped = list(members)
        with np.errstate(all="ignore"):
            for k, member in enumerate(members):
                try:
                    if member.state is not None:
                        stepped[k] = self._advance(k, member, member.state, position, row)
                except (ImpossibleObservationError, ModelError, ArithmeticError) as error:
                    self.likelihood.rule_out(error, member.point)
                    stepped[k] = Member(*member[:3], None)
        return stepped

    def _advance(self, k: int, member: Member, state: FilterState, position: Position, row: PastRow) -> Member:
        slot = 0 if self._sample is None or self._sample.has_parametric_plans else k
        core, held = self._cores.get(slot), self._held.pop(slot, None)
        model = member.model or self._space.model_at(member.point)
        if core is None:
            core = self._cores[slot] = fresh(self.likelihood.pf, quiet=True).internals
        if held is not member:
            if model is core.recipe.model:
                core.reset()
            elif not core.take_floats(model):
                core.reset()
                core.rebind(model)
            core.set_state(state)
        builder = core.recipe.builder
        builder.warn = self.may_warn
        report = core.advance_one(position, row, 1)
        self.may_warn, self._sample = builder.warn, core
        self._held[slot] = held = Member(member.free, member.point, member.log_prior, core.state(), report, model)
        return held

    def describe(self, members: Sequence[Member]) -> tuple[Columns, Layout]:
        """What each of these members, none of them ruled out, makes of the state at the latest row."""
        core = self._sample or self.likelihood.latest
        assert core.runner is not None
        layout, width = core.runner.layout, core.runner.layout.notes_column
        reports = np.array([one.report[:width] for one in members if one.report is not None])
        return core.recipe.describe(reports, layout), layout


def with_new_keys(members: Sequence[Member], rng: np.random.Generator) -> list[Member]:
    """So that copies of one member do not go on with the same random numbers."""
    keys = rng.integers(2**63, size=len(members)).tolist()
    return [
        one._replace(state=one.state and replace(one.state, key=key)) for one, key in zip(members, keys, strict=True)
    ]
