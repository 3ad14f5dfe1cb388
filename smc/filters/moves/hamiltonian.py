"""Hamiltonian Monte Carlo over a particle's latest states."""

from __future__ import annotations

import functools
import math
import numbers
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

from smc import mcmc
from smc.compiler import ops
from smc.compiler.frontend.derivatives import jacobian
from smc.compiler.ops import Value, where
from smc.compiler.runtime.kernel import Kernel, compile_kernel
from smc.engine.recipe import Recipe
from smc.engine.stages import Apply, Stage
from smc.errors import ArgumentError
from smc.filters.moves.base import Move, check_counts
from smc.filters.moves.densities import ScaledMove, by_state, checked_scale, continuous, log_target, movable
from smc.filters.moves.window import BEFORE, HERE, OWN, PROPOSED, REACHED, SCORE, Window, Workspace
from smc.model.base import BaseModel
from smc.model.laws import wrapped
from smc.model.step import Step
from smc.timeline import STAY, Situation

_MOMENTUM, _GRADIENT, _FREE = 1, 2, 3  # fields; _FREE is 1 for the components that may move
_START, _STEP_SIZE, _LEAPT = range(OWN, OWN + 3)


@dataclass(frozen=True)
class Hamiltonian:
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

    def __post_init__(self) -> None:
        check_counts(self, leaps=100)
        if not isinstance(self.step_size, numbers.Real) or not 0 < self.step_size < math.inf:
            raise ArgumentError(f"step_size must be a positive number; got {self.step_size!r}.")
        vars(self).update(step_size=float(self.step_size), scale=checked_scale(self.scale))

    @property
    def internals(self) -> Move:
        return HamiltonianMove(self.steps, self.lag, self.scale, self.leaps, self.step_size)


@dataclass(frozen=True)
class HamiltonianMove(ScaledMove):
    """With the scale's factor S, a momentum p ~ N(0, I) and a step e, each leap is

        p += e/2 S' grad log pi(x),    x += e S p,    p += e/2 S' grad log pi(x),

    and the end is accepted by the change in log pi(x) - |p|^2 / 2. Each gradient takes one replay of the window.
    """

    leaps: int = 3
    step_size: float = 0.5

    name = "Hamiltonian"
    advice = "try a smaller step_size"
    n_fields = 4

    def stages(self, recipe: Recipe, situation: Situation, window: Window) -> list[Stage]:
        begin, first, later, end = _between_replays(self, window)
        replay = self.replaying(window, self.lag)
        stages: list[Stage] = [begin, replay, first, replay, *(later, replay) * (self.leaps - 1), end]
        return self.measuring(window) + [*stages, window.tally] * self.steps

    def revisit(self, recipe: Recipe, situation: Situation, window: Window) -> Kernel:
        return recipe.builder.build(lambda lane, model, step: _add_row(Workspace(lane, window), model, step), situation)

    def _begin(self, space: Workspace) -> None:
        lane, size = space.lane, space.window.size
        space.clear()
        space[_LEAPT] = 0.0
        space[_STEP_SIZE] = (lane.uniform() + 0.5) * self.step_size  # so that no one length can resonate
        for state in range(self.lag + 1):
            space.put(PROPOSED, state, space.current(state))
            space.put(_GRADIENT, state, [0.0] * size)
            space.put(_FREE, state, [0.0] * size)
        for state in range(self.lag):
            space.put(_MOMENTUM, state, [lane.normal() for _ in range(size)])

    def _read(self, space: Workspace) -> tuple[list[Value], list[Value], list[Value]]:
        """The momentum, the gradient in the scale's units, and which components are free."""
        oldest_first = range(self.lag - 1, -1, -1)
        momentum, gradient, free = (
            [value for state in oldest_first for value in space.get(field, state)]
            for field in (_MOMENTUM, _GRADIENT, _FREE)
        )
        gradient = [where((flag > 0.0) & ops.is_finite(g), g, 0.0) for g, flag in zip(gradient, free, strict=True)]
        return momentum, self.scaled(space.lane, space.window, gradient, transposed=True), free

    def _leap(self, space: Workspace, first: bool) -> None:
        """The next force comes from the next replay, so a leap's closing half kick joins the next one's first."""
        window = space.window
        momentum, gradient, free = self._read(space)
        if first:
            space[_START] = space[SCORE] - mcmc.kinetic_energy(momentum)
            space[_LEAPT] = 1.0
        zeros = [0.0] * len(momentum)
        kick = gradient if first else [2.0 * g for g in gradient]
        travel, momentum, _, _ = mcmc.leapfrog(lambda _: (0.0, zeros), zeros, momentum, kick, space[_STEP_SIZE])
        travel = [dx * flag for dx, flag in zip(self.scaled(space.lane, window, travel), free, strict=True)]
        for (state, step), (_, p) in zip(by_state(window, travel), by_state(window, momentum), strict=True):
            space.put(PROPOSED, state, [x + dx for x, dx in zip(space.get(PROPOSED, state), step, strict=True)])
            space.put(_MOMENTUM, state, p)
            space.put(_GRADIENT, state, zeros)
        # A path that has left the support is refused, as its reverse would be.
        space[SCORE] = where(space[SCORE] > -math.inf, 0.0, -math.inf)

    def _end(self, space: Workspace) -> None:
        momentum, gradient, _ = self._read(space)
        momentum = [p + 0.5 * space[_STEP_SIZE] * g for p, g in zip(momentum, gradient, strict=True)]
        space.decide(space[SCORE] - mcmc.kinetic_energy(momentum) - space[_START], space.lane.uniform())


def _add_row(space: Workspace, model: BaseModel, step: Step) -> None:
    """Add a row's part of the log density and of its gradient."""
    lane, size, opens = space.lane, space.window.size, step.internals.situation.kind != STAY
    x, before, alive = space.get(PROPOSED, HERE), space.get(PROPOSED, BEFORE), space[SCORE] > -math.inf

    def prepare() -> list[Value]:
        law = model.internals.prior(before, step)
        free = movable(law, step, "Hamiltonian")
        flags = [where(free, float(flag), 0.0) for flag in continuous(law, step, "Hamiltonian")]
        return [*wrapped(x, law.circular), *flags]

    def differentiate() -> list[Value]:
        point = [*x, *before] if opens else x
        (value,), (slopes,) = jacobian(lane, lambda v: [log_target(model, v[:size], v[size:], step)], point)
        return [value, *slopes]

    if opens:
        # Until the first leap the states are the model's own, so a check that fails is an error, not a refusal.
        stuck = [*x, *[0.0] * size]
        lane.guard(alive & (space[_LEAPT] == 0.0), prepare, stuck)
        found = lane.guard(alive, lambda: lane.attempt(prepare, stuck), stuck)
        x = found[:size]
        space.put(PROPOSED, HERE, x)
        space.put(_FREE, HERE, found[size:])
        space[REACHED] = 1.0
    failed = [-math.inf, *[0.0] * (size * (1 + opens))]
    value, *slopes = lane.guard(alive, lambda: lane.attempt(differentiate, failed), failed)
    space[SCORE] = space[SCORE] + value
    for state, part in ((HERE, slopes[:size]), (BEFORE, slopes[size:])):
        space.put(_GRADIENT, state, [a + b for a, b in zip(space.get(_GRADIENT, state), part, strict=False)])


@functools.lru_cache(64)
def _between_replays(move: HamiltonianMove, window: Window) -> list[Apply]:
    def stage(work: Callable[[Workspace], None]) -> Apply:
        return Apply(compile_kernel(lambda lane: work(Workspace(lane, window))), fresh=False)

    leaps = [functools.partial(move._leap, first=first) for first in (True, False)]
    return [stage(move._begin), *map(stage, leaps), stage(move._end)]
