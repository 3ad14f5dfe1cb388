"""Runs a kernel's body in Python: particle by particle on floats, or once on whole arrays.

Both ways see the same random numbers as the compiled kernel.
"""

from __future__ import annotations

import contextlib
import ctypes
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, cast

import numpy as np

from smc.compiler import ops
from smc.compiler.ir.symbol import Untraceable
from smc.compiler.ops import Value
from smc.compiler.runtime.frame import BLOCK, FRAME_SIZE, KEY, PORTS, RECEIPT, STEP, address, allocate
from smc.compiler.runtime.kernel import SIGNATURE, Body, Kernel, compile_kernel
from smc.compiler.runtime.lanes import Lane, LoopBody, Source, TracedLane
from smc.errors import ModelError, SMCError, UnsupportedError, in_context

_MOST_KEPT = 50_000  # draws of a block of particles, at 4 kB each


class GeneratorSource(Source):
    """Draws from a NumPy generator: single numbers, or arrays of the given size."""

    def __init__(self, generator: np.random.Generator, size: Any = None) -> None:
        self.generator, self.size = generator, size

    def normal(self) -> Value:
        return self.generator.standard_normal(self.size)

    def uniform(self) -> Value:
        return np.maximum(self.generator.random(self.size), 2.0**-54)

    def loop(self, body: LoopBody, state: Sequence[Value], start: Value = True) -> list[Value]:
        return _repeat(body, state, start)


def _repeat(body: LoopBody, state: Sequence[Value], running: Value) -> list[Value]:
    state, number = list(state), np.float64(0)
    while np.any(running):
        new, again = body(number, state)
        state = [ops.where(running, a, b) for a, b in zip(new, state, strict=True)]
        running, number = running & again, number + 1
    return state


@functools.cache
def _drawing_kernel(kind: str, own_numbers: bool) -> Kernel:
    def body(lane: TracedLane) -> None:
        number = lane.read(0, 0) if own_numbers else lane.shared(1, 0)
        lane.write(0, 0, lane.tape.draw(kind, number, lane.shared(1, 1)))

    return compile_kernel(body)


def _memory(at: int, count: int, kind: Any = ctypes.c_double) -> np.ndarray:
    raw: Any = (ctypes.c_char * (8 * count)).from_address(at)
    return np.frombuffer(raw, kind)


class PythonLane(Lane):
    """A lane over real numbers. `place` is one particle's number, or a slice of them all."""

    def __init__(self, frame: np.ndarray, stop: int) -> None:
        self._frame, self._stop = frame.tolist(), stop
        self._rows: dict[tuple[int, int, int], np.ndarray] = {}
        self._drawn: dict[tuple[str, int, float], np.ndarray] = {}
        self._scratch: np.ndarray | None = None
        self.move_to(0)

    def move_to(self, place: int | slice) -> None:
        self.place, self._draws, self._pass = place, 0, 0.0
        if type(place) is slice or not place % BLOCK:
            self._drawn.clear()
        self._active: Value = True
        self._valid: Value = None

    @functools.cached_property
    def generator(self) -> np.random.Generator:
        """For black boxes that bring their own samplers."""
        return np.random.default_rng([self._frame[KEY], self._frame[STEP]])

    @property
    def index(self) -> Value:
        return np.arange(self._stop, dtype=float)[self.place] if type(self.place) is slice else np.float64(self.place)

    def _row(self, port: int, row: int, count: int) -> np.ndarray:
        if (view := self._rows.get((port, row, count))) is None:
            base, stride = self._frame[PORTS + 2 * port : PORTS + 2 * port + 2]
            view = self._rows[port, row, count] = _memory(base + 8 * int(row) * stride, count)
        return view

    def rows(self, port: int, count: int) -> np.ndarray:
        """A view of a port's first `count` rows, padding included."""
        base, stride = self._frame[PORTS + 2 * port : PORTS + 2 * port + 2]
        return _memory(base, count * stride).reshape(count, stride)

    def read(self, port: int, row: int) -> Value:
        return self._row(port, row, self._stop)[self.place].copy()

    def write(self, port: int, row: int, value: Value) -> None:
        self._row(port, row, self._stop)[self.place] = value

    def shared(self, port: int, column: int) -> Value:
        return self._row(port, 0, column + 1)[column]

    def gather(self, port: int, row: int, index: Value, size: Value) -> Value:
        return self._row(port, row, max(int(size), 1)).take(np.asarray(index).astype(int), mode="clip")

    def draw_numbered(self, kind: str, number: Value, repeat: Value, place: slice | None = None) -> np.ndarray:
        """The draws that a compiled kernel makes for these particles. Each may have a number of its own."""
        place = place or cast("slice", self.place)
        if self._scratch is None:
            self._scratch = allocate(1, self._stop)[0]
        own_numbers = np.ndim(number) > 0
        self._scratch[place] = number
        ports = {0: self._scratch, 1: np.array([0.0 if own_numbers else number, repeat], float)}
        where = {"key": self._frame[KEY], "step": self._frame[STEP], "start": place.start}
        _drawing_kernel(kind, own_numbers).run(place.stop, ports, **where)
        return self._scratch[place].copy()

    def _draw(self, kind: str) -> Value:
        self._draws += 1
        if self.supply is None:
            return self._usual_draw(kind)
        return self.supply(kind, float(self._draws), functools.partial(self._usual_draw, kind))

    def _usual_draw(self, kind: str) -> Value:
        """For one particle, those of its whole block are made, and kept for its neighbours."""
        if isinstance(self.place, slice):
            return self.draw_numbered(kind, self._draws, self._pass)
        first = self.place - self.place % BLOCK
        if (draws := self._drawn.get((kind, self._draws, self._pass))) is None:
            draws = self.draw_numbered(kind, self._draws, self._pass, slice(first, min(first + BLOCK, self._stop)))
            if len(self._drawn) < _MOST_KEPT:
                self._drawn[kind, self._draws, self._pass] = draws
        return draws[self.place - first]

    def normal(self) -> Value:
        return self._draw("normal")

    def uniform(self) -> Value:
        return self._draw("uniform")

    def loop(self, body: LoopBody, state: Sequence[Value], start: Value = True) -> list[Value]:
        before, outer, supply, self.supply = self._draws, self._pass, self.supply, None

        def numbered(number: Value, state: list[Value]) -> tuple[Sequence[Value], Value]:
            self._draws, self._pass = before, float(number)
            return body(number, state)

        if not np.any(start & self._active):
            numbered(np.float64(0), list(state))  # uses up the same draw numbers as the compiled loop
        state = _repeat(numbered, state, start & self._active)
        self._pass, self.supply = outer, supply
        return state

    def require(self, ok: Value, value: Value, error: type[Exception], message: str) -> None:
        ok = ok | np.logical_not(self._active)
        if self._valid is None:
            ops.require(ok, value, error, message)
        else:
            self._valid = self._valid & ok

    def guard(self, active: Value, compute: Callable[[], Sequence[Value]], otherwise: Sequence[Value]) -> list[Value]:
        if not np.any(active):
            return list(otherwise)
        outer, self._active = self._active, self._active & active
        try:
            return [ops.where(active, a, b) for a, b in zip(compute(), otherwise, strict=True)]
        finally:
            self._active = outer

    def attempt(self, compute: Callable[[], Sequence[Value]], otherwise: Sequence[Value]) -> list[Value]:
        outer, self._valid = self._valid, True
        try:
            values = compute()
            return [ops.where(self._valid, a, b) for a, b in zip(values, otherwise, strict=True)]
        except ModelError:
            if type(self.place) is slice:
                raise
            return list(otherwise)
        finally:
            self._valid = outer

    def within(self, context: str) -> contextlib.AbstractContextManager[None]:
        return naming(context)


@contextlib.contextmanager
def naming(context: str) -> Iterator[None]:
    """Make whatever is raised within an error of ours that says where it arose."""
    try:
        yield
    except (Warning, MemoryError, UnsupportedError, Untraceable):
        raise
    except SMCError as error:
        in_context(error, context)
        raise
    except Exception as error:
        text = ". ".join([str(error), *getattr(error, "__notes__", ())])
        raise in_context(ModelError(f"{type(error).__name__} was raised: {text}"), context) from error


class PythonKernel(Kernel):
    """A Python function `work(frame, start, stop)` behind the calling convention of a compiled kernel."""

    def __init__(self, work: Callable[[np.ndarray, int, int], None]) -> None:
        raised: list[BaseException] = []

        def call(frame_at: int, _: int, start: int, stop: int) -> int:
            try:
                frame = _memory(frame_at, FRAME_SIZE, np.int64)
                with np.errstate(all="ignore"):
                    work(frame, start, stop)
                frame[RECEIPT] = 1
            except BaseException as error:
                raised.append(error)
                return 1
            return 0

        self._raised, self._direct, self._callback = raised, call, SIGNATURE(call)
        super().__init__(ctypes.cast(self._callback, ctypes.c_void_p).value or 0, np.zeros(1), [], is_python=True)

    def _call(self, frame: np.ndarray, start: int, stop: int) -> int:
        return self._direct(address(frame), 0, start, stop)

    def failure(self, code: int, frame: np.ndarray) -> BaseException:
        # With no receipt and no exception, Ctrl-C struck as the callback was entered, where ctypes swallows it.
        return self._raised.pop() if self._raised else KeyboardInterrupt()


def interpret(body: Body, *, batch: bool = False, on_success: Callable[[], None] | None = None) -> Kernel:
    """A kernel that calls `body(lane)` for each particle or, with `batch`, once with arrays for values."""

    def work(frame: np.ndarray, start: int, stop: int) -> None:
        lane = PythonLane(frame, stop)
        places: Sequence[int | slice] = [slice(start, stop)] if batch else range(start, stop)
        for place in places:
            lane.move_to(place)
            body(lane)
        if on_success is not None:
            on_success()

    return PythonKernel(work)
