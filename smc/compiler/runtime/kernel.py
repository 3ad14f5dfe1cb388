"""Kernels: bodies made callable from compiled code."""

from __future__ import annotations

import ctypes
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from smc.compiler import ops
from smc.compiler.backend import jit
from smc.compiler.ir.tape import Check
from smc.compiler.runtime.frame import FAULT_VALUE, FRAME_SIZE, KEY, STEP, address, bind
from smc.compiler.runtime.lanes import TracedLane
from smc.errors import in_context

Body = Callable[[Any], None]
SIGNATURE = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64, ctypes.c_int64, ctypes.c_int64, ctypes.c_int64)


class Kernel:
    """A function with the calling convention of `frame`.

    `words` describes it to numba code: its address, the address of its constants, and whether it is Python, which
    is called once for all particles and on the calling thread.
    """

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
        error, message, context = self.checks[code - 1]
        message = ops.fill(message, frame.view(np.float64)[FAULT_VALUE])
        return in_context(error(message), context)


def trace(body: Body) -> TracedLane:
    lane = TracedLane()
    with np.errstate(all="ignore"):
        body(lane)
    if lane.tape.refusal is not None:
        raise lane.tape.refusal
    return lane


def from_trace(lane: TracedLane) -> Kernel:
    return Kernel(jit.address_of(lane.tape), lane.tape.numbers(), lane.tape.checks)


def compile_kernel(body: Body) -> Kernel:
    """Trace `body(lane)` and compile it, or fetch the machine code from a cache."""
    return from_trace(trace(body))
