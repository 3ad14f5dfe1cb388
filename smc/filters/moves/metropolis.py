"""Metropolis-Hastings steps over a particle's latest states."""

from __future__ import annotations

import functools
import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

from smc import arguments, mcmc
from smc.compiler.ops import Value, where
from smc.compiler.runtime.kernel import Kernel, compile_kernel
from smc.compiler.runtime.lanes import Lane
from smc.distributions import Distribution
from smc.engine.recipe import Recipe
from smc.engine.stages import Apply, Stage
from smc.errors import ArgumentError, UnsupportedError, spell
from smc.filters.moves.base import Move, check_counts
from smc.filters.moves.densities import ScaledMove, by_state, checked_scale, continuous, log_target, movable
from smc.filters.moves.window import BEFORE, HERE, OWN, PROPOSED, REACHED, SCORE, Window, WindowMove, Workspace
from smc.filters.proposals.guided import standing_in, users_law
from smc.model.base import BaseModel
from smc.model.internals import State, as_argument
from smc.model.laws import Law, wrapped
from smc.model.step import Step
from smc.timeline import STAY, Situation

_CURRENT, _STEP = 1, 2  # fields; but for a walk, _STEP's first row says whether to renew the state
_UNIFORM = OWN
_NEEDS_DENSITY = "Metropolis with a walk or a proposal of your own"

Tried = tuple[list[Value], Value]


@dataclass(frozen=True)
class Metropolis:
    """After each resampling, `steps` Metropolis-Hastings steps over the last `lag` states (Gilks and Berzuini, 2001).

    `proposal` is one of:

    - "transition": simulate the latest states afresh from the particle's own ancestor. It suits every model.
    - "walk": add normal noise to the continuous components, with sd `scale` (one number, or one for each state) or
      by default with the shape of the cloud. It suits sharp sensors, and needs the transition's density.
    - a function `(x, step)` that returns the distribution of a state to try in place of `x`, which is one of the
      last `lag` picked at random. It too needs the density.
    """

    steps: int = 1
    lag: int = 1
    _: KW_ONLY
    proposal: str | Callable[[Any, Step], Distribution] = "transition"
    scale: Any = None

    def __post_init__(self) -> None:
        check_counts(self)
        vars(self)["scale"] = checked_scale(self.scale)
        if not callable(self.proposal):
            arguments.choice(self.proposal, "A move's proposal, unless it is a function,", _NAMED)
        if self.scale is not None and not isinstance(self.internals, ScaledMove):
            raise ArgumentError(f"scale is the step of a random walk; give {spell(proposal='walk')} with it.")

    @property
    def internals(self) -> Move:
        if callable(self.proposal):
            return _UsersMove(self.steps, self.lag, function=self.proposal)
        return _NAMED[self.proposal](self)


class MetropolisMove(WindowMove):
    """Proposes a window x' ~ q(. | x), and accepts it with probability min(1, pi(x') q(x | x') / (pi(x) q(x' | x))).

    The ratio is gathered row by row. A kind of proposal writes `try_row`, and `prepare` if the states share a draw.
    """

    name = "Metropolis"
    n_fields = 3

    @property
    def advice(self) -> str:
        return "try smaller steps"

    def prepare(self, space: Workspace) -> None:
        """Before any row is revisited."""

    @abstractmethod
    def try_row(self, space: Workspace, model: BaseModel, x: State, step: Step) -> list[Value]:
        """The row's part of the log acceptance ratio, and then the state proposed in place of `x`."""

    def stages(self, recipe: Recipe, situation: Situation, window: Window) -> list[Stage]:
        def whole(lane: Lane, model: BaseModel, step: Step) -> None:
            space = Workspace(lane, window, private=True)
            self._begin(space)
            self._add_row(space, model, step)
            _end(space)

        stages: list[Stage]
        if self.lag == 1 and situation.kind != STAY:  # only this row bears on the window, so one kernel does it all
            stages = [Apply(recipe.builder.build(whole, situation), fresh=False)]
        else:
            begin, end = _ends(self, window)
            stages = [begin, self.replaying(window, self.lag), end]
        return [*stages, window.tally] * self.steps

    def revisit(self, recipe: Recipe, situation: Situation, window: Window) -> Kernel:
        return recipe.builder.build(
            lambda lane, model, step: self._add_row(Workspace(lane, window), model, step), situation
        )

    def _begin(self, space: Workspace) -> None:
        space.clear()
        space[_UNIFORM] = space.lane.uniform()
        for state in range(self.lag + 1):
            space.put(PROPOSED, state, space.current(state))
            space.put(_CURRENT, state, space.current(state))
        self.prepare(space)

    def _add_row(self, space: Workspace, model: BaseModel, step: Step) -> None:
        x = space.get(_CURRENT, HERE)
        gain, *new = space.lane.guard(space[SCORE] > -math.inf, lambda: self.try_row(space, model, x, step), [0.0, *x])
        space[SCORE] = space[SCORE] + gain
        if step.internals.situation.kind != STAY:
            space.put(PROPOSED, HERE, new)
            space[REACHED] = 1.0


class _Resimulation(MetropolisMove):
    """q is the transition, so its density cancels, and the ratio is that of the observations' likelihoods."""

    @property
    def advice(self) -> str:
        return f"try {spell(proposal='walk')}, or a shorter lag"

    def prepare(self, space: Workspace) -> None:
        if self.lag > 1:  # a whole new window may seldom be accepted, so half of the steps renew only its latest part
            oldest = space.lane.uniform() * (2.0 * self.lag - 2.0)
            for state in range(self.lag):
                space.put(_STEP, state, [oldest >= state])

    def try_row(self, space: Workspace, model: BaseModel, x: State, step: Step) -> list[Value]:
        opens = step.internals.situation.kind != STAY
        new = model.internals.next_state(space.get(PROPOSED, BEFORE if opens else HERE), step)
        if opens and self.lag > 1:
            new = mcmc.select(space.get(_STEP, HERE)[0] > 0.0, new, x)
        return [model.internals.log_likelihood(new, step) - model.internals.log_likelihood(x, step), *new]


class LocalMove(MetropolisMove):
    """q depends on the current state, so the ratio needs the transition's density."""

    @abstractmethod
    def proposed(self, space: Workspace, model: BaseModel, x: State, prior: Law, step: Step) -> Tried:
        """A state to try in place of `x`, whose law is `prior`; and log q(x | x') - log q(x' | x)."""

    def try_row(self, space: Workspace, model: BaseModel, x: State, step: Step) -> list[Value]:
        before = space.get(_CURRENT, BEFORE)
        new, log_hastings = space.get(PROPOSED, HERE), 0.0
        if step.internals.situation.kind != STAY:
            prior = model.internals.prior(before, step)
            free = movable(prior, step, _NEEDS_DENSITY)
            new, log_hastings = self.proposed(space, model, x, prior, step)
            new, log_hastings = mcmc.select(free, new, x), where(free, log_hastings, 0.0)
        (target,) = space.lane.attempt(lambda: [log_target(model, new, space.get(PROPOSED, BEFORE), step)], [-math.inf])
        return [target - log_target(model, x, before, step) + log_hastings, *new]


class _RandomWalk(LocalMove, ScaledMove):
    """x' = x + S e for e ~ N(0, I). The cloud's S is taken 2.38 / sqrt(n) times (Roberts et al., 1997)."""

    def stages(self, recipe: Recipe, situation: Situation, window: Window) -> list[Stage]:
        return self.measuring(window) + super().stages(recipe, situation, window)

    def prepare(self, space: Workspace) -> None:
        lane, window = space.lane, space.window
        count = self.lag * window.size
        length = 2.38 / math.sqrt(count) if self.scale is None else 1.0
        for state, step in by_state(window, self.scaled(lane, window, [lane.normal() * length for _ in range(count)])):
            space.put(_STEP, state, step)

    def proposed(self, space: Workspace, model: BaseModel, x: State, prior: Law, step: Step) -> Tried:
        parts = zip(x, space.get(_STEP, HERE), continuous(prior, step, _NEEDS_DENSITY), strict=True)
        return wrapped([value + change if flag else value for value, change, flag in parts], prior.circular), 0.0


@dataclass(frozen=True)
class _UsersMove(LocalMove):
    """One state of the window, picked at random, is drawn from `function(x, step)`."""

    function: Callable[[Any, Step], Distribution] = field(kw_only=True)

    def check(self, recipe: Recipe) -> None:
        super().check(recipe)
        if recipe.model.internals.batched:
            raise UnsupportedError(
                "A proposal function takes one particle, so it needs an smc.Model; on a BatchModel use"
                f" {spell(proposal='walk')}."
            )

    def prepare(self, space: Workspace) -> None:
        if self.lag > 1:
            picked = np.floor(space.lane.uniform() * self.lag)
            for state in range(self.lag):
                space.put(_STEP, state, [picked == state])

    def proposed(self, space: Workspace, model: BaseModel, x: State, prior: Law, step: Step) -> Tried:
        def law_from(start: State) -> Law:
            law = users_law(self.function, [as_argument(start)], "the move's proposal", model, start, step)
            return standing_in(law, prior)

        there = law_from(x)
        new = there.draw()
        (back,) = space.lane.attempt(lambda: [law_from(new).log_density(x)], [-math.inf])
        picked = space.get(_STEP, HERE)[0] > 0.0 if self.lag > 1 else True
        return mcmc.select(picked, new, x), where(picked, back - there.log_density(new), 0.0)


_NAMED: dict[str, Callable[[Metropolis], Move]] = {
    "transition": lambda options: _Resimulation(options.steps, options.lag),
    "walk": lambda options: _RandomWalk(options.steps, options.lag, options.scale),
}


def _end(space: Workspace) -> None:
    space.decide(space[SCORE], space[_UNIFORM])


@functools.lru_cache(64)
def _ends(move: MetropolisMove, window: Window) -> tuple[Apply, Apply]:
    """The stages either side of the replay, which need no model."""
    begin = compile_kernel(lambda lane: move._begin(Workspace(lane, window)))
    end = compile_kernel(lambda lane: _end(Workspace(lane, window)))
    return Apply(begin, fresh=False), Apply(end, fresh=False)
