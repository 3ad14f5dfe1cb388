"""Hamiltonian Monte Carlo over a particle's latest states."""

from __future__ import annotations

import functools
import math
import numbers
from dataclasses import KW_ONLY, dataclass
from typing import Any

from smc import mcmc
from smc.compiler import ops
from smc.compiler.frontend.derivatives import jacobian
from smc.compiler.ops import Value, where
from smc.compiler.runtime.kernel import Kernel, compile_kernel
from smc.engine.recipe import Layout
from smc.engine.stages import Apply, Stage
from smc.errors import ArgumentError
from smc.filters.moves.base import bounded
from smc.filters.moves.densities import ScaledMove, by_state, continuous, log_target, movable
from smc.filters.moves.window import BEFORE, HERE, OWN, PROPOSED, REACHED, SCORE, Desk, Window
from smc.gaussian.linearise import angles_of, wrapped
from smc.model.base import BaseModel
from smc.model.step import Step
from smc.timeline import STAY, Situation

_MOMENTUM, _GRADIENT, _FREE = 1, 2, 3  # fields; _FREE is 1 for the components that may move
_START, _STEP_SIZE, _LEAPT = range(OWN, OWN + 3)


@dataclass(frozen=True)
class Hamiltonian(ScaledMove):
    """After each resampling, `steps` Hamiltonian trajectories over the last `lag` states (Neal, 2011).

    Each has `leaps` leapfrog steps of about `step_size`, in units of `scale` (one number, or one for each state) or by
    default of the cloud's own shape. Gradients come from the traced model, or else from differences. It needs the
    transition's density, and leaves discrete components as they are.
    """

    steps: int = 1
    lag: int = 1
    _: KW_ONLY
    leaps: int = 3
    step_size: float = 0.5
    scale: Any = None

    _n_fields = 4
    _poor_rate = "try a smaller step_size"

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.step_size, numbers.Real) or not 0 < self.step_size < math.inf:
            raise ArgumentError(f"step_size must be a positive number; got {self.step_size!r}.")
        vars(self).update(leaps=bounded(self.leaps, "leaps", 100), step_size=float(self.step_size))

    def _stages(self, recipe: Any, situation: Situation, layout: Layout, window: Window) -> list[Stage]:
        begin, first, later, end = _between_replays(self, window)
        replay = self._replay(window, self.lag)
        stages: list[Stage] = [begin, replay, first, replay, *(later, replay) * (self.leaps - 1), end]
        return self._measuring(recipe, window) + [*stages, self._tally(layout)] * self.steps

    def _revisit(self, recipe: Any, situation: Situation, window: Window) -> Kernel:
        return recipe.builder.build(lambda lane, model, step: _add_row(Desk(lane, window), model, step), situation)  # type: ignore[no-any-return]

    def _begin(self, desk: Desk) -> None:
        lane, size = desk.lane, desk.window.size
        desk.clear()
        desk[_LEAPT] = 0.0
        desk[_STEP_SIZE] = (lane.uniform() + 0.5) * self.step_size  # so that no one length can resonate
        for state in range(self.lag + 1):
            desk.put(PROPOSED, state, desk.current(state))
            desk.put(_GRADIENT, state, [0.0] * size)
            desk.put(_FREE, state, [0.0] * size)
        for state in range(self.lag):
            desk.put(_MOMENTUM, state, [lane.normal() for _ in range(size)])

    def _read(self, desk: Desk) -> tuple[list[Value], list[Value], list[Value]]:
        """The momentum, the gradient in the scale's units, and which components are free."""
        momentum, gradient, free = ([value for state in range(self.lag - 1, -1, -1) for value in desk.get(field, state)]
                                    for field in (_MOMENTUM, _GRADIENT, _FREE))  # fmt: skip
        gradient = [where((flag > 0.0) & ops.is_finite(g), g, 0.0) for g, flag in zip(gradient, free, strict=True)]
        return momentum, self._scaled(desk.lane, desk.window, gradient, transposed=True), free

    def _leap(self, desk: Desk, first: bool) -> None:
        """The next force comes from the next replay, so a leap's closing half kick joins the next one's first."""
        window, (momentum, gradient, free) = desk.window, self._read(desk)
        if first:
            desk[_START], desk[_LEAPT] = desk[SCORE] - mcmc.kinetic_energy(momentum), 1.0
        zeros, kick = [0.0] * len(momentum), gradient if first else [2.0 * g for g in gradient]
        travel, momentum, _, _ = mcmc.leapfrog(lambda _: (0.0, zeros), zeros, momentum, kick, desk[_STEP_SIZE])
        travel = [dx * flag for dx, flag in zip(self._scaled(desk.lane, window, travel), free, strict=True)]
        for (state, step), (_, p) in zip(by_state(window, travel), by_state(window, momentum), strict=True):
            desk.put(PROPOSED, state, [x + dx for x, dx in zip(desk.get(PROPOSED, state), step, strict=True)])
            desk.put(_MOMENTUM, state, p)
            desk.put(_GRADIENT, state, zeros)
        # A path that has left the support is refused, as its reverse would be.
        desk[SCORE] = where(desk[SCORE] > -math.inf, 0.0, -math.inf)

    def _end(self, desk: Desk) -> None:
        momentum, gradient, _ = self._read(desk)
        momentum = [p + 0.5 * desk[_STEP_SIZE] * g for p, g in zip(momentum, gradient, strict=True)]
        desk.decide(desk[SCORE] - mcmc.kinetic_energy(momentum) - desk[_START], desk.lane.uniform())


def _add_row(desk: Desk, model: BaseModel, step: Step) -> None:
    """Add a row's part of the log density and of its gradient."""
    lane, size, opens = desk.lane, desk.window.size, step.internals.situation.kind != STAY
    x, before, alive = desk.get(PROPOSED, HERE), desk.get(PROPOSED, BEFORE), desk[SCORE] > -math.inf

    def prepare() -> list[Value]:
        law = model.internals.prior(before, step)
        free = movable(law, step, "Hamiltonian")
        flags = [where(free, float(flag), 0.0) for flag in continuous(law, step, "Hamiltonian")]
        return [*wrapped(x, angles_of(law)), *flags]

    def differentiate() -> list[Value]:
        point = [*x, *before] if opens else x
        (value,), (slopes,) = jacobian(lane, lambda v: [log_target(model, v[:size], v[size:], step)], point)
        return [value, *slopes]

    if opens:
        # Until the first leap the states are the model's own, so a check that fails is an error, not a refusal.
        stuck = [*x, *[0.0] * size]
        lane.guard(alive & (desk[_LEAPT] == 0.0), prepare, stuck)
        found = lane.guard(alive, lambda: lane.attempt(prepare, stuck), stuck)
        x = found[:size]
        desk.put(PROPOSED, HERE, x)
        desk.put(_FREE, HERE, found[size:])
        desk[REACHED] = 1.0
    failed = [-math.inf, *[0.0] * (size * (1 + opens))]
    value, *slopes = lane.guard(alive, lambda: lane.attempt(differentiate, failed), failed)
    desk[SCORE] = desk[SCORE] + value
    for state, part in ((HERE, slopes[:size]), (BEFORE, slopes[size:])):
        desk.put(_GRADIENT, state, [a + b for a, b in zip(desk.get(_GRADIENT, state), part, strict=False)])


@functools.lru_cache(64)
def _between_replays(move: Hamiltonian, window: Window) -> list[Apply]:
    parts = (
        move._begin,
        functools.partial(move._leap, first=True),
        functools.partial(move._leap, first=False),
        move._end,
    )
    return [Apply(compile_kernel(lambda lane, part=part: part(Desk(lane, window))), fresh=False) for part in parts]  # type: ignore[misc]
