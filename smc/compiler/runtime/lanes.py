"""What a kernel's body works through, and the way of running it that records a tape."""

from __future__ import annotations

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from smc.compiler import ops
from smc.compiler.ir.tape import COUNTED, FIXED, VARYING, Tape
from smc.compiler.ops import Value

LoopBody = Callable[[Value, list[Value]], tuple[Sequence[Value], Value]]


class Source(ABC):
    """Random numbers, and the loop that rejection sampling needs."""

    @abstractmethod
    def normal(self) -> Value:
        """A standard normal draw."""

    @abstractmethod
    def uniform(self) -> Value:
        """A draw from the open interval (0, 1)."""

    @abstractmethod
    def loop(self, body: LoopBody, state: Sequence[Value], start: Value = True) -> list[Value]:
        """Repeat `state, again = body(pass_number, state)` for each particle, from `start` until `again` is false.

        Each pass has fresh draws; a loop that draws may not lie within another loop. Particles that have stopped
        keep their state, although `body` may still be evaluated for them.
        """

    def lift(self, value: Value) -> Value:
        """`value`, in a form on which `ops.where` chooses as the kernel runs, so that no number changes the code."""
        return np.float64(value) if isinstance(value, float | int) else value


class Lane(Source):
    """One particle, as a kernel's body sees it. Read a row before writing it."""

    @property
    @abstractmethod
    def index(self) -> Value:
        """The particle's number."""

    @abstractmethod
    def read(self, port: int, row: int) -> Value:
        """The particle's own entry in a row."""

    @abstractmethod
    def write(self, port: int, row: int, value: Value) -> None:
        """Set the particle's own entry in a row. Not for use within `loop`, `guard` or `attempt`."""

    @abstractmethod
    def shared(self, port: int, column: int) -> Value:
        """An entry of the port's first row, the same for all particles."""

    @abstractmethod
    def gather(self, port: int, row: int, index: Value, size: Value) -> Value:
        """Entry `index` of a row, with the index held below `size`."""

    @abstractmethod
    def require(self, ok: Value, value: Value, error: type[Exception], message: str) -> None:
        """As `ops.require`, and mindful of `guard` and `attempt` on whole arrays too."""

    @abstractmethod
    def guard(self, active: Value, compute: Callable[[], Sequence[Value]], otherwise: Sequence[Value]) -> list[Value]:
        """`compute()` where `active`, else `otherwise`; checks pass over the particles that are not active."""

    @abstractmethod
    def attempt(self, compute: Callable[[], Sequence[Value]], otherwise: Sequence[Value]) -> list[Value]:
        """`compute()`, or `otherwise` for the particles where one of its checks fails."""

    @abstractmethod
    def within(self, context: str) -> contextlib.AbstractContextManager[None]:
        """Names the user's method that is running, for error messages."""


class TracedLane(Lane):
    """Records on a tape. Only this kind of lane offers sums over a block of particles."""

    def __init__(self) -> None:
        self.tape = Tape()
        self._draws = 0
        self._passes: list[Value] = []

    @property
    def index(self) -> Value:
        return self.tape.emit("index", level=VARYING)

    def lift(self, value: Value) -> Value:
        return self.tape.number(super().lift(value))

    def read(self, port: int, row: int) -> Value:
        return self.tape.emit("read", (), (port, int(row)), level=VARYING)

    def write(self, port: int, row: int, value: Value) -> None:
        self._effect("write", value, port, row)

    def shared(self, port: int, column: int, *, by_block: bool = False) -> Value:
        """With `by_block`, the entry is in the row that has the number of the particle's block."""
        return self.tape.emit("shared", (), (port, int(column), by_block))

    def gather(self, port: int, row: int, index: Value, size: Value) -> Value:
        return self.tape.emit("gather", (self.tape.number(index), self.tape.number(size)), (port, int(row)))

    def total(self, port: int, column: int, value: Value) -> None:
        """Write the sum of `value` over the call's particles into the row of their (first) block."""
        self._effect("total", value, port, column)

    def top(self, port: int, column: int, value: Value) -> None:
        """As `total`, for the largest value."""
        self._effect("top", value, port, column)

    def _effect(self, op: str, value: Value, port: int, place: int) -> None:
        self.tape.emit(op, (self.tape.number(value),), (port, int(place)), level=VARYING, merge=False)

    def draw(self, kind: str, number: Value, repeat: Value) -> Value:
        return self.tape.emit("draw", (number, repeat), kind, level=VARYING)

    def _next_draw(self, kind: str) -> Value:
        if len(self._passes) > 1:
            raise NotImplementedError("A loop that draws random numbers cannot lie within another loop.")
        self._draws += 1
        repeat = self._passes[0] if self._passes else self.tape.literal(0.0)
        return self.draw(kind, self.tape.literal(float(self._draws)), repeat)

    def normal(self) -> Value:
        return self._next_draw("normal")

    def uniform(self) -> Value:
        return self._next_draw("uniform")

    def loop(self, body: LoopBody, state: Sequence[Value], start: Value = True) -> list[Value]:
        tape = self.tape
        active, valid, size = tape.active, tape.valid, len(state)
        carried = [tape.number(value) for value in state] + ([] if valid is None else [tape.truth(valid)])
        head = tape.emit("loop", (tape.truth(start) & active, *carried), level=VARYING, merge=False)
        number = tape.emit("pick", (head,), 0)
        number.level = COUNTED
        tape.active = tape.emit("pick", (head,), 1, logical=True)
        inner = [tape.emit("pick", (head,), k + 2, logical=k == size) for k in range(len(carried))]
        tape.valid = None if valid is None else inner.pop()
        self._passes.append(number)
        new, again = body(number, inner)
        self._passes.pop()
        carried = [tape.number(value) for value in new] + ([] if valid is None else [tape.valid])
        end = tape.emit("end", (tape.truth(again), *carried), level=VARYING, merge=False)
        # What was computed within the loop belongs to its last pass, and must not be reused after it.
        tape.known = {node: s for node, s in tape.known.items() if s.id < head.id or s.level == FIXED}
        results = [tape.emit("pick", (end,), k, logical=k == size) for k in range(len(carried))]
        tape.active, tape.valid = active, None if valid is None else results.pop()
        return results

    def require(self, ok: Value, value: Value, error: type[Exception], message: str) -> None:
        self.tape.require(self.tape.truth(ok), value, error, message)

    def guard(self, active: Value, compute: Callable[[], Sequence[Value]], otherwise: Sequence[Value]) -> list[Value]:
        if active is True:
            return list(compute())
        tape, active = self.tape, self.tape.truth(active)
        outer, valid = tape.active, tape.valid
        tape.active = active & outer
        values = compute()
        tape.active = outer
        if valid is not None:
            tape.valid = ops.where(active, tape.valid, valid)
        return [ops.where(active, a, b) for a, b in zip(values, otherwise, strict=True)]

    def attempt(self, compute: Callable[[], Sequence[Value]], otherwise: Sequence[Value]) -> list[Value]:
        outer, self.tape.valid = self.tape.valid, True
        values = compute()
        valid, self.tape.valid = self.tape.valid, outer
        return [ops.where(valid, a, b) for a, b in zip(values, otherwise, strict=True)]

    @contextlib.contextmanager
    def within(self, context: str) -> Iterator[None]:
        outer, self.tape.context = self.tape.context, context
        yield
        self.tape.context = outer
