"""Adding stages to a recipe's plan: what moves and diagnostics both need."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from smc.compiler.runtime import native
from smc.compiler.runtime.kernel import Kernel, compile_kernel
from smc.compiler.runtime.lanes import Lane
from smc.engine.registry import SOURCE, TARGET
from smc.engine.stages import Apply, Plan, Resample, Stage, Weigh


@functools.lru_cache(256)
def native_kernel(function: Callable[..., int], *constants: float) -> Kernel:
    """For a `Hook`: `function(machine, constants, a, b)`, compiled by numba. It must not write to its constants."""
    return Kernel(native.callable_address(function), np.array([*constants, 0.0], float), [])


@functools.lru_cache(256)
def copying(pairs: tuple[tuple[int, int], ...]) -> Apply:
    """The stage that brings rows into a fresh cloud: each pair is a row of SOURCE and a row of TARGET."""

    def body(lane: Lane) -> None:
        for old, new in pairs:
            lane.write(TARGET, new, lane.read(SOURCE, old))

    return Apply(compile_kernel(body), fresh=False)


def around_report(plan: Plan, before: Sequence[Stage] = (), after: Sequence[Stage] = ()) -> Plan:
    """`plan`, with stages either side of the weighing that reports."""
    k = next(k for k, stage in enumerate(plan.stages) if isinstance(stage, Weigh) and stage.report)
    return replace(plan, stages=[*plan.stages[:k], *before, plan.stages[k], *after, *plan.stages[k + 1 :]])


def on_resampling(plan: Plan, stages: Sequence[Stage]) -> Plan:
    """`plan`, with stages that run straight after each resampling."""
    changed = [replace(s, then=[*stages, *s.then]) if isinstance(s, Resample) else s for s in plan.stages]
    return replace(plan, stages=changed)
