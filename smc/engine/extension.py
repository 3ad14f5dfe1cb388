"""Adding stages to a recipe's plan: what moves and diagnostics both need."""

from __future__ import annotations

import ctypes
import functools
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from smc.compiler.runtime import native
from smc.compiler.runtime.frame import PORTS, address
from smc.compiler.runtime.interpreter import PythonKernel
from smc.compiler.runtime.kernel import Kernel, compile_kernel
from smc.compiler.runtime.lanes import Lane
from smc.engine import registers as at
from smc.engine.registry import SOURCE, TARGET
from smc.engine.stages import Apply, Hook, Plan, Resample, Stage, Weigh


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


class MachineView:
    """The running filter's memory, as arrays, for a hook in Python. It serves until the hook returns."""

    def __init__(self, frame: np.ndarray) -> None:
        self.frame = frame
        self.words = (ctypes.c_int64 * at.MACHINE_SIZE).from_address(address(frame))  # the frame begins the machine

    @property
    def count(self) -> int:
        """The number of live particles."""
        return self.words[at.COUNT]

    def rows(self, port: int, n_rows: int) -> np.ndarray:
        """The leading rows of a cloud or of the scratch, `(n_rows, count)`."""
        stride = self.words[PORTS + 2 * port + 1]
        return self.values(port, n_rows * stride).reshape(n_rows, stride)[:, : self.count]

    def values(self, port: int, size: int) -> np.ndarray:
        """The leading floats at a port, such as the row's or its report's."""
        return np.frombuffer(memoryview((ctypes.c_double * size).from_address(self.words[PORTS + 2 * port])))


def python_hook(work: Callable[[MachineView], None]) -> Hook:
    """A hook that calls `work` once. What that raises fails the row."""
    return Hook(PythonKernel(lambda frame, *_: work(MachineView(frame))))
