"""Plans written out as the words that the filter loop reads, and the small kernels that every filter needs."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from smc.compiler import ops
from smc.compiler.runtime.frame import address
from smc.compiler.runtime.kernel import Kernel, compile_kernel
from smc.engine import registers as at
from smc.engine.recipe import Derived
from smc.engine.stages import Apply, Hook, Plan, Resample, Stage, Tally, Weigh

SCHEMES = {"systematic": at.SYSTEMATIC, "stratified": at.STRATIFIED, "residual": at.RESIDUAL,
           "multinomial": at.MULTINOMIAL}  # fmt: skip

_NO_KERNEL = (0, 0, 0)


@functools.cache
def weighing_kernels(
    n_rows: int, angle_rows: tuple[int, ...], angle_column: int, derived: Derived | None = None, first: int = 0
) -> tuple[Kernel, Kernel]:
    """For one block: its largest log-weight; then its weights relative to that, with their sums."""

    def weights(lane: Any) -> None:
        top = lane.shared(at.BLOCKS, at.TOP, by_block=True)
        gap = lane.read(at.TARGET, n_rows) - ops.where(top > -math.inf, top, 0.0)
        # What is dropped is under 1e-150 of the largest weight, and would only make slow subnormal numbers.
        weight = ops.where(gap < -350.0, 0.0, np.exp(ops.where(gap < -350.0, 0.0, gap)))
        lane.write(at.WEIGHTS, 0, weight)
        lane.total(at.BLOCKS, at.TOTAL, weight)
        lane.total(at.BLOCKS, at.SQUARES, weight * weight)
        for k, row in enumerate(angle_rows):
            for offset, side in enumerate((np.sin, np.cos)):
                lane.total(at.BLOCKS, angle_column + 2 * k + offset, weight * side(lane.read(at.TARGET, row)))
        for k, value in enumerate(derived(lane) if derived else (), at.SUMS + first):
            lane.total(at.BLOCKS, k, weight * value)

    top = compile_kernel(lambda lane: lane.top(at.BLOCKS, at.TOP, lane.read(at.TARGET, n_rows)))
    return top, compile_kernel(weights)


@functools.cache
def _noise_kernel(row: int, exponential: bool) -> Kernel:
    return compile_kernel(
        lambda lane: lane.write(at.TARGET, row, -np.log(lane.uniform()) if exponential else lane.uniform())
    )


class Program:
    """A plan's `words`, with the kernels that they point to."""

    def __init__(self, plan: Plan, scheme: int, n_rows: int) -> None:
        self.kernels: list[Kernel] = []
        self._scheme, self._n_rows = scheme, n_rows
        head = (at.END, *_NO_KERNEL, 0, len(plan.extras), 0, 0)
        self.words = np.array([head, *self._encode([*plan.extras, *plan.stages, None])], np.int64)
        self.address = address(self.words)

    def _encode(self, stages: Sequence[Stage | None]) -> list[tuple[int, ...]]:
        lines: list[tuple[int, ...]] = []
        for stage in stages:
            match stage:
                case Apply():
                    lines.append((at.APPLY, *self._use(stage.kernel), stage.purpose, stage.fresh, stage.count, 0))
                case Weigh():
                    lines.append((at.WEIGH, *_NO_KERNEL, 0, stage.evidence, stage.report, 0))
                case Resample():
                    then, noise = self._encode(stage.then), _NO_KERNEL
                    if self._scheme != at.SYSTEMATIC:
                        noise = self._use(_noise_kernel(self._n_rows, self._scheme >= at.RESIDUAL))
                    lines += [(at.RESAMPLE, *noise, stage.purpose, stage.always, len(then), self._scheme), *then]
                case Tally():
                    lines.append((at.TALLY, *_NO_KERNEL, 0, stage.row, stage.column, 0))
                case Hook():
                    lines.append((at.HOOK, *self._use(stage.kernel), stage.purpose, stage.a, stage.b, 0))
                case None:
                    lines.append((at.END, *_NO_KERNEL, 0, 0, 0, 0))
        return lines

    def _use(self, kernel: Kernel) -> tuple[int, int, int]:
        self.kernels.append(kernel)
        return kernel.words
