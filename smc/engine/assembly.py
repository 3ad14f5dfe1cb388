"""Plans written out as the words that the filter loop reads."""

from __future__ import annotations

import functools

import numpy as np

from smc.compiler.runtime.frame import address
from smc.compiler.runtime.kernel import Kernel, compile_kernel
from smc.engine import loop, registry
from smc.engine import registers as at
from smc.engine.extension import native_kernel
from smc.engine.stages import Apply, Hook, Plan, Resample, Stage, Tally, Weigh

SCHEMES = {"systematic": at.SYSTEMATIC, "stratified": at.STRATIFIED, "residual": at.RESIDUAL,
           "multinomial": at.MULTINOMIAL}  # fmt: skip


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
        self._purposes: list[int] = []
        self._lines = [{at.OP: at.END, at.N_EXTRAS: len(plan.extras)}]
        for extra in plan.extras:
            self._add(extra)
        self._purposes.clear()  # the hook that runs an extra gives it its random numbers
        for stage in [*plan.stages, None]:
            self._add(stage)
        registry.check_purposes(self._purposes)
        self.words = np.array([[line.get(k, 0) for k in range(at.STAGE_SIZE)] for line in self._lines], np.int64)
        self.address = address(self.words)
        self.in_python = any(kernel.is_python for kernel in self.kernels)

    def _add(self, stage: Stage | None) -> None:
        line = {at.OP: at.END}
        self._lines.append(line)
        if isinstance(stage, Apply | Hook | Resample):
            line[at.PURPOSE] = self._purpose(stage)
            self._purposes.append(line[at.PURPOSE])
        match stage:
            case Apply():
                line |= {at.OP: at.APPLY, at.FRESH: stage.fresh, at.NEW_COUNT: stage.count}
                line |= {at.OPENS_STATE: stage.opens_state} | self._calling(stage.kernel)
            case Weigh():
                line |= {at.OP: at.WEIGH, at.IS_EVIDENCE: stage.evidence, at.IS_REPORTED: stage.report}
            case Tally():
                line |= {at.OP: at.HOOK, at.FIRST_ARGUMENT: stage.row, at.SECOND_ARGUMENT: stage.column}
                line |= self._calling(native_kernel(loop.tally))
            case Hook():
                line |= {at.OP: at.HOOK, at.FIRST_ARGUMENT: stage.a, at.SECOND_ARGUMENT: stage.b}
                line |= self._calling(stage.kernel)
            case Resample():
                if self._scheme != at.SYSTEMATIC:
                    line |= self._calling(_noise_kernel(self._n_rows, self._scheme >= at.RESIDUAL))
                scattered = native_kernel(loop.choose_scattered) if self._scheme >= at.RESIDUAL else None
                if (choose := stage.choose or scattered) is not None:
                    self.kernels.append(choose)
                    line |= {at.CHOOSER: choose.words[0], at.CHOOSER_CONSTANTS: choose.words[1]}
                start = len(self._lines)
                for inner in stage.then:
                    self._add(inner)
                line |= {at.OP: at.RESAMPLE, at.ALWAYS: stage.always, at.SCHEME: self._scheme}
                line[at.N_THEN] = len(self._lines) - start

    def _purpose(self, stage: Apply | Hook | Resample) -> int:
        if stage.purpose is not None:
            return stage.purpose
        if isinstance(stage, Apply) and stage.fresh and registry.TRANSITION not in self._purposes:
            return registry.TRANSITION
        return registry.AUTOMATIC + len(self._purposes)

    def _calling(self, kernel: Kernel) -> dict[int, int]:
        self.kernels.append(kernel)
        return dict(zip((at.FUNCTION, at.CONSTANTS, at.IS_PYTHON), kernel.words, strict=True))
