"""Gibbs sampling of the recent modes of a Rao-Blackwellised filter."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from smc.compiler.ops import where
from smc.compiler.runtime.kernel import Kernel, compile_kernel
from smc.compiler.runtime.lanes import Lane
from smc.engine import registry
from smc.engine.recipe import Recipe
from smc.engine.stages import Apply, Stage
from smc.errors import UnsupportedError, spell
from smc.filters.moves.base import Move, check_counts, record
from smc.filters.moves.window import BEFORE, HERE, OWN, PROPOSED, REACHED, SCORE, Window, WindowMove, Workspace
from smc.filters.rao_blackwell.switching import SwitchingRecipe, counted, mode_shares
from smc.gaussian.step import KalmanStep
from smc.model.linear.laws import pick
from smc.model.step import Step
from smc.timeline import STAY, Situation

_OLD_MODE, _TOTAL = OWN, OWN + 1
_INFINITE_COST = 2.0**30  # in log density, of an innovation of infinite variance: enough to settle any choice


@dataclass(frozen=True)
class Gibbs:
    """After each resampling, redraw each of the last `lag` modes given all the others (Doucet et al., 2001).

    It is for a `RaoBlackwellFilter` on a switching model, and makes `steps` sweeps. The linear states are integrated
    out, at `lag (lag + 1) / 2` Kalman steps for each mode. Its acceptance rate is the share of draws that changed
    a mode.
    """

    steps: int = 1
    lag: int = 1

    def __post_init__(self) -> None:
        check_counts(self)

    @property
    def internals(self) -> Move:
        return GibbsMove(self.steps, self.lag)


class GibbsMove(WindowMove):
    """Draws each mode s_k in turn, oldest first, from

    p(s_k = j | the other modes, y) ~ P[s_{k-1}, j] P[j, s_{k+1}] p(y_k, ..., y_t | the modes, y_0, ..., y_{k-1}),

    whose last factor takes one run of the Kalman filter from the state before, for each j.
    """

    name = "Gibbs"
    advice = ""

    @property
    def trials(self) -> int:
        return self.steps * self.lag

    def check(self, recipe: Recipe) -> None:
        if not isinstance(recipe, SwitchingRecipe) or recipe.n_modes < 2:
            raise UnsupportedError("Gibbs redraws the modes of a RaoBlackwellFilter on a SwitchingLinear with two or"
                                   " more; on a ParticleFilter use move=smc.Metropolis().")  # fmt: skip
        if not recipe.can_collapse:  # it enumerates
            raise UnsupportedError(
                f"{spell(proposal='enumerate')} keeps no particle twice, so it leaves a move no copies to spread;"
                f" leave the move out, or use {spell(proposal='optimal')}."
            )

    def stages(self, recipe: Recipe, situation: Situation, window: Window) -> list[Stage]:
        n_modes = len(recipe.model.internals.mode_names)
        sweep: list[Stage] = []
        for state in range(self.lag - 1, -1, -1):
            for turn in range(n_modes):
                begin, end = _ends(window, state, turn, n_modes)
                sweep += [begin, self.replaying(window, state + 1), end]
            sweep.append(window.tally)
        return sweep * self.steps

    def revisit(self, recipe: Recipe, situation: Situation, window: Window) -> Kernel:
        opens = situation.kind != STAY

        def body(lane: Lane, model: Any, step: Step, steps: KalmanStep[Any]) -> None:
            space = Workspace(lane, window)
            mode, score = space.get(PROPOSED, HERE)[-1], space[SCORE]
            if opens:
                score = score + np.log(pick(mode, mode_shares(model, step, space.get(PROPOSED, BEFORE)[-1])))
                space[REACHED] = space[REACHED] + 1.0
            idle = score == -math.inf
            belief, evidence = steps.advance(steps.read(registry.BEFORE if opens else registry.HERE), mode, idle)
            steps.write(registry.HERE, belief)
            log_density, n_infinite = counted(model, step, evidence)
            if steps.diffuse:
                log_density = log_density - _INFINITE_COST * n_infinite
            space[SCORE] = where(idle, score, score + log_density)

        return cast(SwitchingRecipe, recipe).build(body, situation)


@functools.lru_cache(1024)
def _ends(window: Window, state: int, turn: int, n_modes: int) -> tuple[Apply, Apply]:
    """The stages either side of the replay that tries the mode `turn` places on from the state's old one.

    Each mode in turn is taken with its share of the chances so far, which leaves one drawn from them all.
    """
    last = window.size - 1

    def begin(lane: Lane) -> None:
        space, first = Workspace(lane, window), lane.lift(float(turn)) == 0.0
        space.clear()
        space[_OLD_MODE] = where(first, space.current(state)[last], space[_OLD_MODE])
        space[_TOTAL] = where(first, -math.inf, space[_TOTAL])
        space.put(PROPOSED, state + 1, space.current(state + 1))
        space.put(PROPOSED, state, [(space[_OLD_MODE] + float(turn)) % float(n_modes)], last)
        for later in range(state):
            space.put(PROPOSED, later, space.current(later)[last:], last)

    def end(lane: Lane) -> None:
        space = Workspace(lane, window)
        space[_TOTAL] = np.logaddexp(space[_TOTAL], space[SCORE])
        _, chosen = space.step(space[SCORE] - space[_TOTAL], lane.uniform(), state + 1, reached=float(state))
        record(lane, window.tally, chosen[-1] != space[_OLD_MODE])

    return Apply(compile_kernel(begin), fresh=False), Apply(compile_kernel(end), fresh=False)
