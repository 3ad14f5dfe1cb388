"""Turns bodies that call a model into kernels, by the fastest way that the model's code allows.

1. Traced and compiled.
2. If it needs plain values of `step` (`x[: step.index]`, `expm(A * step.dt)`): traced again for each new value.
3. If it calls a function that has no compiled form: traced, and run on whole NumPy arrays, with one warning.
4. Otherwise in Python, particle by particle, with one warning.
"""

from __future__ import annotations

import functools
import linecache
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from smc.compiler.frontend.adapting import adapt, with_tables
from smc.compiler.frontend.scopes import locate
from smc.compiler.ir.tape import Untraceable
from smc.compiler.runtime.building import traced_kernel
from smc.compiler.runtime.interpreter import PythonKernel, PythonLane, interpret
from smc.compiler.runtime.kernel import Kernel
from smc.compiler.runtime.lanes import TracedLane
from smc.errors import ModelError, SlowModelWarning, SMCError, in_context
from smc.model.base import BaseModel
from smc.model.step import ROW, Reader, Step
from smc.timeline import Situation

ModelBody = Callable[[Any, Any, Step], None]  # (lane, model, step); it must use this model, and no other reference

_MOST_REMEMBERED = 256
_BY_PARTICLE, _BY_ARRAYS = "in plain Python, far slower", "on NumPy arrays, slower than compiled"


class KernelBuilder:
    """Builds the kernels of one model. With `warn`, it says once if any of them cannot be compiled."""

    is_repeatable = False  # whether the model is one of ours, and so needs no second trace as a check

    def __init__(self, model: BaseModel, *, compile: bool = True, warn: bool = True) -> None:
        self.model, self.compile, self.warn = model, compile, warn
        self._adapted: BaseModel | None = None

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
        self._adapted = adapt(self.model, self._adapted)  # afresh, as the model's lists may have been edited

        def named(lane: TracedLane) -> None:
            try:
                body(lane, self._adapted, Step(lane, situation, reader(lane), ROW))
            except SMCError as error:
                in_context(error, lane.tape.context)
                raise

        try:
            kernel, why = traced_kernel(named, repeatable=self.is_repeatable)
        except (SMCError, MemoryError):
            raise
        except Exception as error:
            return error
        return kernel if why is None else self._on_arrays(kernel, why, body, situation)

    def _on_arrays(self, kernel: Kernel, why: Exception, body: ModelBody, situation: Situation) -> Kernel:
        kernels = [kernel]

        def work(frame: np.ndarray, start: int, stop: int) -> None:
            try:
                kernels[-1].run_frame(frame, start, stop)
            except Untraceable:  # the function's results are not of the shape that its trial gave
                kernels.append(self._interpreted(body, situation, why))
                kernels[-1].run_frame(frame, start, stop)
            self._say_slow(why, _BY_ARRAYS)

        made = PythonKernel(work)
        made.watch = kernel.watch
        return made

    def _row_by_row(self, body: ModelBody, situation: Situation) -> Kernel:
        read: set[tuple[int, int]] = set()
        known: dict[Any, Kernel] = {}
        slow: list[Kernel] = []

        def work(frame: np.ndarray, start: int, stop: int) -> None:
            row = PythonLane(frame, stop).shared
            kernel = slow[0] if slow else known.get(_values(row, read))
            if kernel is None or (kernel.watch and kernel.watch.has_changed()):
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
        model, needs_tables = self.model, False

        def each(lane: PythonLane) -> None:
            body(lane, model, Step(lane, situation))

        on_success = functools.partial(self._say_slow, why, _BY_PARTICLE)
        kernel = interpret(each, batch=self.model.internals.batched, on_success=on_success)
        if not self.model.internals.traceable:
            return kernel

        def work(frame: np.ndarray, start: int, stop: int) -> None:
            nonlocal model, needs_tables
            try:
                model = with_tables(self.model) if needs_tables else self.model
                kernel.run_frame(frame, start, stop)
            except ModelError as error:
                # A discrete state is a float here, and only the adapted tables take one as an index.
                if needs_tables or not isinstance(error.__cause__, IndexError | TypeError):
                    raise
                needs_tables = True
                work(frame, start, stop)

        return PythonKernel(work)

    def _say_slow(self, why: Exception | None, how: str) -> None:
        if why is None or not self.warn:
            return
        self.warn = False
        mend = str(why) if isinstance(why, Untraceable) else (
            f"tracing raised {type(why).__name__}: {why}; write it with NumPy's functions, or as an smc.BatchModel"
        )  # fmt: skip
        file, line = locate(why) or (type(self.model).__name__, 0)
        text = linecache.getline(file, line).strip() if line else ""
        place = (f" at line {line} of {file}" if line else "") + (f" (`{text}`)" if text else "")
        warnings.warn_explicit(
            f"{type(self.model).__name__} runs {how}, because{place} {mend}.", SlowModelWarning, file, line
        )


def _noting(read: Reader, noted: set[tuple[int, int]]) -> Reader:
    def reader(port: int, column: int) -> Any:
        noted.add((port, column))
        return read(port, column)

    return reader


def _values(read: Reader, places: set[tuple[int, int]]) -> Any:
    return tuple([read(*place).tobytes() for place in sorted(places)])
