"""Gibbs sampling of the recent modes of a Rao-Blackwellised filter."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from smc import mcmc
from smc.compiler.ops import where
from smc.compiler.runtime.kernel import Kernel, compile_kernel
from smc.engine.recipe import Layout, Recipe
from smc.engine.stages import Apply, Stage
from smc.errors import UnsupportedError, spell
from smc.filters.moves import hooks
from smc.filters.moves.base import record
from smc.filters.moves.window import BEFORE, HERE, OWN, PROPOSED, REACHED, SCORE, Desk, Window, WindowMove
from smc.filters.rao_blackwell.switching import SwitchingRecipe, counted, mode_shares
from smc.model.linear.laws import pick
from smc.model.step import Step
from smc.timeline import STAY, Situation

_OLD_MODE, _TOTAL = OWN, OWN + 1


@dataclass(frozen=True)
class Gibbs(WindowMove):
    """After each resampling, redraw each of the last `lag` modes given all the others (Doucet et al., 2001).

    It is for a `RaoBlackwellFilter` on a switching model, and makes `steps` sweeps. The linear states are integrated
    out, at `lag (lag + 1) / 2` Kalman steps for each mode. Its acceptance rate is the share of draws that changed
    a mode.
    """

    steps: int = 1
    lag: int = 1

    _poor_rate = ""

    @property
    def _trials(self) -> int:
        return self.steps * self.lag

    def _check(self, recipe: Recipe) -> None:
        if not isinstance(recipe, SwitchingRecipe) or recipe.n_modes < 2:
            raise UnsupportedError("Gibbs redraws the modes of a RaoBlackwellFilter on a SwitchingLinear with two or"
                                   " more; on a ParticleFilter use move=smc.Metropolis().")  # fmt: skip
        if recipe.proposal == "enumerate":
            raise UnsupportedError(
                f"{spell(proposal='enumerate')} keeps no particle twice, so it leaves a move no copies to spread;"
                f" leave the move out, or use {spell(proposal='optimal')}."
            )

    def _stages(self, recipe: Any, situation: Situation, layout: Layout, window: Window) -> list[Stage]:
        sweep: list[Stage] = []
        for state in range(self.lag - 1, -1, -1):
            for turn in range(recipe.n_modes):
                begin, end = _ends(window, state, turn, recipe.n_modes)
                sweep += [begin, self._replay(window, state + 1), end]
            sweep.append(self._tally(layout))
        return sweep * self.steps

    def _revisit(self, recipe: Any, situation: Situation, window: Window) -> Kernel:
        opens = situation.kind != STAY

        def body(lane: Any, model: Any, step: Step, steps: Any) -> None:
            desk = Desk(lane, window)
            mode, score = desk.get(PROPOSED, HERE)[-1], desk[SCORE]
            if opens:
                score = score + np.log(pick(mode, mode_shares(model, step, desk.get(PROPOSED, BEFORE)[-1])))
                desk[REACHED] = desk[REACHED] + 1.0
            idle = score == -math.inf
            belief, evidence = steps.advance(steps.read(hooks.BEFORE if opens else hooks.HERE), mode, idle)
            steps.write(hooks.HERE, belief)
            desk[SCORE] = where(idle, score, score + counted(model, step, evidence))

        return recipe.build(body, situation)  # type: ignore[no-any-return]


@functools.lru_cache(1024)
def _ends(window: Window, state: int, turn: int, n_modes: int) -> tuple[Apply, Apply]:
    """The stages either side of the replay that tries the mode `turn` places on from the state's old one.

    Each mode in turn is taken with its share of the chances so far, which leaves one drawn from them all.
    """
    last = window.size - 1

    def begin(lane: Any) -> None:
        desk, first = Desk(lane, window), lane.lift(float(turn)) == 0.0
        desk.clear()
        desk[_OLD_MODE] = where(first, desk.current(state)[last], desk[_OLD_MODE])
        desk[_TOTAL] = where(first, -math.inf, desk[_TOTAL])
        desk.put(PROPOSED, state + 1, desk.current(state + 1))
        desk.put(PROPOSED, state, [(desk[_OLD_MODE] + float(turn)) % float(n_modes)], last)
        for later in range(state):
            desk.put(PROPOSED, later, desk.current(later)[last:], last)

    def end(lane: Any) -> None:
        desk = Desk(lane, window)
        desk[_TOTAL] = np.logaddexp(desk[_TOTAL], desk[SCORE])
        taken = mcmc.accepts(desk[SCORE] - desk[_TOTAL], lane.uniform()) & (desk[REACHED] > float(state))
        mode = where(taken, desk.get(PROPOSED, state)[last], desk.current(state)[last])
        desk.commit(taken, state + 1)
        record(lane, window.outcome, mode != desk[_OLD_MODE])

    return Apply(compile_kernel(begin), fresh=False), Apply(compile_kernel(end), fresh=False)
