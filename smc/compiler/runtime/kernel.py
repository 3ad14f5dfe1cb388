"""Kernels: bodies made callable from compiled code."""

from __future__ import annotations

import ctypes
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from smc.compiler import ops
from smc.compiler.backend import jit, symbols
from smc.compiler.frontend.flow import tracing
from smc.compiler.frontend.outside import Watch
from smc.compiler.ir.tape import Check
from smc.compiler.runtime.frame import FAULT_VALUE, FRAME_SIZE, INTERRUPTED, KEY, OUT_OF_MEMORY, STEP, address, bind
from smc.compiler.runtime.lanes import TracedLane
from smc.errors import ModelError, SMCError, in_context

Body = Callable[[Any], None]
SIGNATURE = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64, ctypes.c_int64, ctypes.c_int64, ctypes.c_int64)


class Kernel:
    """A function with the calling convention of `frame`.

    `words` describes it to numba code: its address, the address of its constants, and whether it is Python, which
    is called once for all particles and on the calling thread.
    """

    watch: Watch | None = None  # on what its constants were worked out from, if any of that can change

    def __init__(self, function: int, constants: np.ndarray, checks: list[Check], *, is_python: bool = False) -> None:
        self.constants, self.checks, self.is_python = constants, checks, is_python
        self.words = (function, address(constants), int(is_python))

    def run(self, n: int, ports: Mapping[int, np.ndarray], *, key: int = 0, step: int = 0, start: int = 0) -> None:
        """Call it from Python, on particles `start` to `n`. Compiled kernels release the GIL."""
        frame = np.zeros(FRAME_SIZE, np.int64)
        frame[KEY], frame[STEP] = key, step
        for port, array in ports.items():
            bind(frame, port, array)
        self.run_frame(frame, start, n)

    def run_frame(self, frame: np.ndarray, start: int, stop: int) -> None:
        """As `run`, with a frame that is already filled in."""
        if stop > start and (code := self._call(frame, start, stop)):
            raise self.failure(code, frame)

    def _call(self, frame: np.ndarray, start: int, stop: int) -> int:
        return int(SIGNATURE(self.words[0])(address(frame), self.words[1], start, stop))

    def failure(self, code: int, frame: np.ndarray) -> BaseException:
        """The exception behind a code that a call returned."""
        if code == INTERRUPTED:
            return symbols.take_raised()
        if code == OUT_OF_MEMORY:
            return MemoryError("There is no memory left for the model's working values.")
        return failed(self.checks[code - 1], frame.view(np.float64)[FAULT_VALUE])


def failed(check: Check, value: float) -> Exception:
    """A check's error. One of Python's own is reported as it is when plain Python raises it in a model."""
    message = ops.fill(check.message, value)
    if issubclass(check.error, SMCError):
        return in_context(check.error(message), check.context)
    name = "" if check.error is NotImplementedError else f"{check.error.__name__} was raised: "
    return in_context(ModelError(name + message + (f" ({check.where})" if check.where else "")), check.context)


def trace(body: Body) -> TracedLane:
    lane = TracedLane()
    try:
        with np.errstate(all="ignore"), tracing(lane.tape) as flow:
            lane.outside = flow.outside
            body(lane)
    except SMCError:
        if lane.tape.refusal is None:
            raise
    if lane.tape.refusal is not None:
        raise lane.tape.refusal
    return lane


def from_trace(lane: TracedLane) -> Kernel:
    if lane.tape.calls:
        raise lane.tape.calls[0].why
    function, table = jit.machine_code(lane.tape)
    numbers = lane.tape.numbers()
    return Kernel(function, np.concatenate([table, numbers]) if table.size else numbers, lane.tape.checks)


def compile_kernel(body: Body) -> Kernel:
    """Trace `body(lane)` and compile it, or fetch the machine code from a cache."""
    return from_trace(trace(body))
