"""Metropolis-Hastings steps over a particle's latest states."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from smc import arguments, mcmc
from smc.compiler.ops import Value, where
from smc.compiler.runtime.kernel import Kernel, compile_kernel
from smc.distributions import Distribution
from smc.engine.recipe import Layout, Recipe
from smc.engine.stages import Apply, Stage
from smc.errors import ArgumentError, ModelError, UnsupportedError, spell
from smc.filters.moves.densities import ScaledMove, by_state, continuous, log_target, movable
from smc.filters.moves.window import BEFORE, HERE, OWN, PROPOSED, REACHED, SCORE, Desk, Window
from smc.filters.proposals.base import standing_in
from smc.gaussian.linearise import angles_of, wrapped
from smc.model.base import BaseModel
from smc.model.internals import State, as_argument
from smc.model.laws import Law
from smc.model.step import Step
from smc.timeline import STAY, Situation

_CURRENT, _STEP = 1, 2  # fields; but for a walk, _STEP's first row says whether to renew the state
_UNIFORM = OWN


@dataclass(frozen=True)
class Metropolis(ScaledMove):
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

    _n_fields = 3

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.proposal):
            arguments.choice(self.proposal, "A move's proposal, unless it is a function,", ["transition", "walk"])
        if self.scale is not None and self.proposal != "walk":
            raise ArgumentError(f"scale is the step of a random walk; give {spell(proposal='walk')} with it.")

    def _check(self, recipe: Recipe) -> None:
        super()._check(recipe)
        if callable(self.proposal) and recipe.model.internals.batched:
            raise UnsupportedError('A proposal function takes one particle, so it needs an smc.Model; on a BatchModel'
                                   ' use proposal="walk".')  # fmt: skip

    @property
    def _measures(self) -> bool:
        return self.proposal == "walk" and self.scale is None

    @property
    def _poor_rate(self) -> str:  # type: ignore[override]
        if self.proposal == "transition":
            return f"try {spell(proposal='walk')}, or a shorter lag"
        return "try smaller steps"

    def _stages(self, recipe: Any, situation: Situation, layout: Layout, window: Window) -> list[Stage]:
        def whole(lane: Any, model: BaseModel, step: Step) -> None:
            desk = Desk(lane, window, private=True)
            self._begin(desk)
            self._weigh_row(desk, model, step)
            desk.decide(desk[SCORE], desk[_UNIFORM])

        stages: list[Stage]
        if self.lag == 1 and situation.kind != STAY:  # only this row bears on the window, so one kernel does it all
            stages = [Apply(recipe.builder.build(whole, situation), fresh=False)]
        else:
            begin, end = _ends(self, window)
            stages = [begin, self._replay(window, self.lag), end]
        return self._measuring(recipe, window) + [*stages, self._tally(layout)] * self.steps

    def _revisit(self, recipe: Any, situation: Situation, window: Window) -> Kernel:
        return recipe.builder.build(
            lambda lane, model, step: self._weigh_row(Desk(lane, window), model, step), situation
        )  # type: ignore[no-any-return]

    def _begin(self, desk: Desk) -> None:
        lane, window = desk.lane, desk.window
        desk.clear()
        desk[_UNIFORM] = lane.uniform()
        for state in range(self.lag + 1):
            desk.put(PROPOSED, state, desk.current(state))
            desk.put(_CURRENT, state, desk.current(state))
        if self.proposal == "walk":
            count = self.lag * window.size
            length = 2.38 / math.sqrt(count) if self._measures else 1.0  # Roberts, Gelman and Gilks, 1997
            for state, step in by_state(
                window, self._scaled(lane, window, [lane.normal() * length for _ in range(count)])
            ):
                desk.put(_STEP, state, step)
        elif self.lag > 1:
            # A whole new window may seldom be accepted. So half of the simulations renew only its latest part, and a
            # function of the user's renews one state.
            own, u = callable(self.proposal), lane.uniform()
            for state in range(self.lag):
                desk.put(
                    _STEP, state, [np.floor(u * self.lag) == state if own else u * (2.0 * self.lag - 2.0) >= state]
                )

    def _weigh_row(self, desk: Desk, model: BaseModel, step: Step) -> None:
        """Propose the state that the row opens, if any, and add the row's part of the log acceptance ratio."""
        lane, opens, old = desk.lane, step.internals.situation.kind != STAY, desk.get(_CURRENT, HERE)

        def redraw() -> list[Value]:
            new = model.internals.next_state(desk.get(PROPOSED, BEFORE if opens else HERE), step)
            new = mcmc.select(desk.get(_STEP, HERE)[0] > 0.0, new, old) if opens and self.lag > 1 else new
            return [model.internals.log_likelihood(new, step) - model.internals.log_likelihood(old, step), *new]

        def shift() -> list[Value]:
            before = desk.get(_CURRENT, BEFORE)
            new, hastings = self._shifted(desk, model, old, before, step) if opens else (desk.get(PROPOSED, HERE), 0.0)
            (target,) = lane.attempt(lambda: [log_target(model, new, desk.get(PROPOSED, BEFORE), step)], [-math.inf])
            return [target - log_target(model, old, before, step) + hastings, *new]

        work = redraw if self.proposal == "transition" else shift
        gain, *new = lane.guard(desk[SCORE] > -math.inf, work, [0.0, *old])
        desk[SCORE] = desk[SCORE] + gain
        if opens:
            desk.put(PROPOSED, HERE, new)
            desk[REACHED] = 1.0

    def _shifted(
        self, desk: Desk, model: BaseModel, old: State, before: State, step: Step
    ) -> tuple[list[Value], Value]:
        """A state to try, and the log of the chance of the way back over that of the way there."""
        law, name = model.internals.prior(before, step), "Metropolis with a walk or a proposal of your own"
        free = movable(law, step, name)
        if self.proposal == "walk":
            parts = zip(old, desk.get(_STEP, HERE), continuous(law, step, name), strict=True)
            return mcmc.select(
                free, wrapped([x + dx if flag else x for x, dx, flag in parts], angles_of(law)), old
            ), 0.0
        free = free & (desk.get(_STEP, HERE)[0] > 0.0) if self.lag > 1 else free
        there = self._own_law(model, old, step, law)
        new = there.draw()
        (back,) = desk.lane.attempt(lambda: [self._own_law(model, new, step, law).log_density(old)], [-math.inf])
        return mcmc.select(free, new, old), where(free, back - there.log_density(new), 0.0)

    def _own_law(self, model: BaseModel, x: State, step: Step, prior: Law) -> Law:
        with step.internals.lane.within(context := "the move's proposal"):
            found = self.proposal(as_argument(x), step)  # type: ignore[operator]
            if not isinstance(found, Distribution):
                raise ModelError(f"{found!r:.80} was returned; return a distribution from smc.distributions")
        return standing_in(model.internals.state_law(found.internals, step, context, x), prior)


@functools.lru_cache(64)
def _ends(move: Metropolis, window: Window) -> tuple[Apply, Apply]:
    """The stages either side of the replay, which need no model."""

    def end(lane: Any) -> None:
        desk = Desk(lane, window)
        desk.decide(desk[SCORE], desk[_UNIFORM])

    begin = compile_kernel(lambda lane: move._begin(Desk(lane, window)))
    return Apply(begin, fresh=False), Apply(compile_kernel(end), fresh=False)
