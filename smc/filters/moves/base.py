"""What all moves share: their place in a row's plan, and the count of what they accept."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from smc import arguments
from smc.compiler import ops
from smc.compiler.ops import Value
from smc.compiler.runtime.lanes import Lane
from smc.engine.extension import on_resampling
from smc.engine.recipe import Columns, Extension, Layout, Recipe
from smc.engine.registers import SCRATCH
from smc.engine.registry import MOVES
from smc.engine.stages import Apply, Hook, Plan, Resample, Stage, Tally
from smc.errors import ArgumentError, UnsupportedError
from smc.timeline import Situation


def check_counts(options: object, **limits: int) -> None:
    """Make those fields of a frozen dataclass whole numbers from 1 to their limits, and `steps` and `lag` too."""
    for name, most in ({"steps": 1000, "lag": 100} | limits).items():
        count = vars(options)[name] = arguments.whole(getattr(options, name), name)
        if count > most:
            raise ArgumentError(f"{name} can be at most {most:,}; got {count:,}.")


def ends_by_resampling(plan: Plan) -> bool:
    return isinstance(plan.stages[-1], Resample)


def tally_of(layout: Layout) -> Tally:
    """The stage that adds the outcomes left by `record` to the row's report."""
    return Tally(*layout.reserved["acceptance"][1:])


def record(lane: Lane, tally: Tally, accepted: Value) -> None:
    """Leave an outcome to be tallied. The 1 that is added tells a row of refusals from one without a move."""
    lane.write(SCRATCH, tally.row, ops.where(accepted, 2.0, 1.0))


class Move(Extension):
    """It runs after each resampling or, as the auxiliary filter resamples before it draws, there after each update.

    Users hold a small frozen dataclass of options, such as `Metropolis`, whose `internals` is one of these.
    """

    name = "The move"

    @property
    def advice(self) -> str:
        """What to try if few proposals are accepted."""
        return "try another move"

    @property
    def trials(self) -> int:
        """How many outcomes it tallies at a row."""
        return 1

    def check(self, recipe: Recipe) -> None:
        if recipe.has_gaussians:
            raise UnsupportedError(
                f"{self.name} moves the states of a ParticleFilter, but this filter's particles are Kalman"
                " filters; on a switching model use move=smc.Gibbs()."
            )

    def widen(self, recipe: Recipe, layout: Layout) -> Layout:
        return layout.reserve("acceptance", scratch=1, notes=1)

    def placed(self, plan: Plan, situation: Situation, stages: Sequence[Stage]) -> Plan:
        """`plan` with the move's stages, each with a random stream of its own."""
        stages = [replace(stage, purpose=k) if isinstance(stage, Apply | Hook) else stage
                  for k, stage in enumerate(stages, MOVES)]  # fmt: skip
        if ends_by_resampling(plan):
            return on_resampling(plan, stages)
        return plan if situation.y_shape is None else replace(plan, stages=[*plan.stages, *stages])

    def describe(self, reports: np.ndarray, layout: Layout) -> Columns:
        tally = reports[:, layout.reserved["acceptance"][2]]
        return {"acceptance_rate": np.clip(tally / self.trials - 1.0, 0.0, 1.0), "moved": tally > 0}

    def remarks(self, columns: Columns) -> list[str]:
        if not (moved := columns["moved"]).any():
            return [f"{self.name}: never ran, as nothing was resampled"]
        rate = columns["acceptance_rate"][moved].mean()
        line = f"{self.name}: ran at {moved.mean():.0%} of steps, acceptance rate {rate:.1%}"
        return [f"{line}; {self.advice}" if rate < 0.05 and self.advice else line]
