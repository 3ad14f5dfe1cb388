"""Turns bodies that call a model into kernels, by the fastest way that the model's code allows.

1. Traced as it is, or else as adapted by `compiler.adapting`.
2. If it needs plain values of `step` (`if step.index < 5`, `expm(A * step.dt)`): traced again for each new value.
3. Otherwise in Python, particle by particle, with one warning.
"""

from __future__ import annotations

import functools
import linecache
import traceback
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from smc.compiler.frontend.adapting import adapt
from smc.compiler.ir.tape import Untraceable, is_users
from smc.compiler.runtime.interpreter import PythonKernel, PythonLane, interpret
from smc.compiler.runtime.kernel import Kernel, from_trace, trace
from smc.compiler.runtime.lanes import TracedLane
from smc.errors import ModelError, SlowModelWarning, SMCError, in_context
from smc.model.base import BaseModel
from smc.model.step import ROW, Reader, Step
from smc.timeline import Situation

ModelBody = Callable[[Any, Any, Step], None]  # (lane, model, step); it must use this model, and no other reference

_MOST_REMEMBERED = 256
_repeatable: set[int] = set()  # kernels whose tracing has been seen to give the same numbers twice


class KernelBuilder:
    """Builds the kernels of one model. With `warn`, it says once if any of them cannot be compiled."""

    def __init__(self, model: BaseModel, *, compile: bool = True, warn: bool = True) -> None:
        self.model, self.compile, self.warn = model, compile, warn

    @functools.cached_property
    def _adapted(self) -> BaseModel:
        return adapt(self.model)

    def build(self, body: ModelBody, situation: Situation) -> Kernel:
        """The kernel that runs `body` on rows of this situation, which it sees through the port `step.ROW`."""
        if not self.model.internals.traceable or not self.compile:
            return self._interpreted(body, situation, None)
        read: set[tuple[int, int]] = set()
        traced = self._traced(body, situation, lambda lane: _noting(lane.shared, read))
        if isinstance(traced, Kernel):
            return traced
        return self._row_by_row(body, situation) if read else self._interpreted(body, situation, traced)

    def _traced(self, body: ModelBody, situation: Situation, reader: Callable[[Any], Reader]) -> Kernel | Exception:
        def traced(model: BaseModel) -> TracedLane:
            def named(lane: TracedLane) -> None:
                try:
                    body(lane, model, Step(lane, situation, reader(lane), ROW))
                except SMCError as error:
                    in_context(error, lane.tape.context)
                    raise

            return trace(named)

        for adapted in (False, True):
            try:
                model = self._adapted if adapted else self.model
                lane = traced(model)
                break
            except (SMCError, MemoryError):
                raise
            except Exception as error:
                if adapted:
                    return error
        kernel = from_trace(lane)
        if kernel.words[0] not in _repeatable:
            # Noise from the model's own generator would be frozen into the kernel, the same for every particle.
            if not np.array_equal(traced(model).tape.numbers(), kernel.constants, equal_nan=True):
                return Untraceable("it draws random numbers of its own; use step.draw(Normal(0, 1)) and the like")
            _repeatable.add(kernel.words[0])
        return kernel

    def _row_by_row(self, body: ModelBody, situation: Situation) -> Kernel:
        read: set[tuple[int, int]] = set()
        known: dict[Any, Kernel] = {}
        slow: list[Kernel] = []

        def work(frame: np.ndarray, start: int, stop: int) -> None:
            row = PythonLane(frame, stop).shared
            kernel = slow[0] if slow else known.get(_values(row, read))
            if kernel is None:
                traced = self._traced(body, situation, lambda _: _noting(row, read))
                if len(known) >= _MOST_REMEMBERED:
                    known.clear()
                if isinstance(traced, Kernel):
                    kernel = known[_values(row, read)] = traced
                else:
                    slow.append(kernel := self._interpreted(body, situation, traced))
            kernel.run_frame(frame, start, stop)

        return PythonKernel(work)

    def _interpreted(self, body: ModelBody, situation: Situation, why: Exception | None) -> Kernel:
        models = [self.model]

        def each(lane: PythonLane) -> None:
            body(lane, models[-1], Step(lane, situation))

        kernel = interpret(each, batch=self.model.internals.batched, on_success=lambda: self._say_slow(why))
        if not self.model.internals.traceable:
            return kernel

        def work(frame: np.ndarray, start: int, stop: int) -> None:
            try:
                kernel.run_frame(frame, start, stop)
            except ModelError as error:
                # A discrete state is a float here, and only the adapted tables take one as an index.
                if len(models) > 1 or not isinstance(error.__cause__, IndexError):
                    raise
                models.append(self._adapted)
                kernel.run_frame(frame, start, stop)

        return PythonKernel(work)

    def _say_slow(self, why: Exception | None) -> None:
        if why is None or not self.warn:
            return
        self.warn = False
        mend = str(why) if isinstance(why, Untraceable) else (
            f"tracing raised {type(why).__name__}: {why}; write it with NumPy's functions, or as an smc.BatchModel"
        )  # fmt: skip
        frames = [pair for pair in traceback.walk_tb(why.__traceback__) if is_users(pair[0].f_globals.get("__name__"))]
        file, line, place = type(self.model).__name__, 0, ""
        if frames:
            file, line = frames[-1][0].f_code.co_filename, frames[-1][1]
            place = f" at line {line} of {file} (`{linecache.getline(file, line).strip()}`)"
        message = f"{type(self.model).__name__} runs in plain Python, far slower, because{place} {mend}."
        warnings.warn_explicit(message, SlowModelWarning, file, line)


def _noting(read: Reader, noted: set[tuple[int, int]]) -> Reader:
    def reader(port: int, column: int) -> Any:
        noted.add((port, column))
        return read(port, column)

    return reader


def _values(read: Reader, places: set[tuple[int, int]]) -> Any:
    return tuple([read(*place).tobytes() for place in sorted(places)])
