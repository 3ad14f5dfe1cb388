"""What all moves share: their place in a row's plan, and the count of what they accept."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from smc import arguments
from smc.compiler import ops
from smc.compiler.ops import Value
from smc.engine.extension import on_resampling
from smc.engine.recipe import Columns, Extension, Layout, Recipe
from smc.engine.registers import SCRATCH
from smc.engine.stages import Apply, Hook, Plan, Resample, Stage, Tally
from smc.errors import ArgumentError, UnsupportedError
from smc.filters.particle import ParticleRecipe
from smc.timeline import Situation

_FIRST_PURPOSE = 100


def bounded(value: Any, name: str, most: int) -> int:
    if (count := arguments.whole(value, name)) > most:
        raise ArgumentError(f"{name} can be at most {most:,}; got {count:,}.")
    return count


def record(lane: Any, row: int, accepted: Value) -> None:
    """Leave an outcome for `Move._tally`. The 1 that is added tells a row of refusals from one without a move."""
    lane.write(SCRATCH, row, ops.where(accepted, 2.0, 1.0))


class MoveExtension(Extension):
    """A move, as the filter sees it."""

    def __init__(self, move: Move) -> None:
        self.rows_back = move._lag
        for hook in ("bias", "check", "widen", "extend", "ports", "describe", "remarks"):
            if (own := getattr(move, f"_{hook}", None)) is not None:
                setattr(self, hook, own)


class Move:
    """It runs after each resampling or, as the auxiliary filter resamples before it draws, there after each update."""

    _poor_rate = "try another move"
    _lag = 0

    @property
    def internals(self) -> Extension:
        return MoveExtension(self)

    @property
    def _trials(self) -> int:
        """How many outcomes it tallies at a row."""
        return 1

    def _check(self, recipe: Recipe) -> None:
        if not isinstance(recipe, ParticleRecipe):
            raise UnsupportedError(
                f"{type(self).__name__} moves the states of a ParticleFilter, but this filter's particles are Kalman"
                " filters; on a switching model use move=smc.Gibbs()."
            )

    def _widen(self, recipe: Recipe, layout: Layout) -> Layout:
        return layout.reserve("acceptance", scratch=1, notes=1)

    def _tally(self, layout: Layout) -> Tally:
        return Tally(*layout.reserved["acceptance"][1:])

    def _placed(self, plan: Plan, situation: Situation, stages: Sequence[Stage]) -> Plan:
        """`plan` with the move's stages, each with a random stream of its own."""
        stages = [replace(stage, purpose=k) if isinstance(stage, Apply | Hook) else stage
                  for k, stage in enumerate(stages, _FIRST_PURPOSE)]  # fmt: skip
        if isinstance(plan.stages[-1], Resample):
            return on_resampling(plan, stages)
        return plan if situation.y_shape is None else replace(plan, stages=[*plan.stages, *stages])

    def _describe(self, reports: np.ndarray, layout: Layout) -> Columns:
        tally = reports[:, layout.reserved["acceptance"][2]]
        return {"acceptance_rate": np.clip(tally / self._trials - 1.0, 0.0, 1.0), "moved": tally > 0}

    def _remarks(self, columns: Columns) -> list[str]:
        if not (moved := columns["moved"]).any():
            return [f"{type(self).__name__}: never ran, as nothing was resampled"]
        rate = columns["acceptance_rate"][moved].mean()
        line = f"{type(self).__name__}: ran at {moved.mean():.0%} of steps, acceptance rate {rate:.1%}"
        return [f"{line}; {self._poor_rate}" if rate < 0.05 and self._poor_rate else line]
