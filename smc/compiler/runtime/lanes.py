"""What a kernel's body works through, and the way of running it that records a tape."""

from __future__ import annotations

import contextlib
import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from smc.compiler import ops
from smc.compiler.frontend.outside import Outside
from smc.compiler.ir.operations import VARYING, Op
from smc.compiler.ir.tape import Loop, Symbol, Tape
from smc.compiler.ops import Value

LoopBody = Callable[[Value, list[Value]], tuple[Sequence[Value], Value]]
# From a draw's kind, its number among the particle's draws, and a function that gives the usual draw: the one to use.
Supply = Callable[[str, Value, Callable[[], Value]], Value]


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

    def when(self, test: Value, compute: Callable[[], Sequence[Value]], otherwise: Sequence[Value]) -> list[Value]:
        """`compute()` where `test` holds, else `otherwise`. Compiled code passes over it if no particle needs it.

        It uses up the same draw numbers either way, and must be harmless where `test` does not hold.
        """
        return [ops.where(test, a, b) for a, b in zip(compute(), otherwise, strict=True)]

    def lift(self, value: Value) -> Value:
        """`value`, in a form on which `ops.where` chooses as the kernel runs, so that no number changes the code."""
        return np.float64(value) if isinstance(value, float | int) else value


class Lane(Source):
    """One particle, as a kernel's body sees it. Read a row before writing it."""

    supply: Supply | None = None  # takes over the draws, except those within `loop`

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

    def __init__(self, tape: Tape | None = None) -> None:
        self.tape = tape or Tape()
        self.outside = Outside()  # what the body read from outside itself
        self._passes: list[Symbol] = []

    @property
    def index(self) -> Value:
        return self.tape.emit(Op.INDEX, level=VARYING)

    def lift(self, value: Value) -> Value:
        return self.tape.number(super().lift(value))

    def read(self, port: int, row: int) -> Value:
        return self.tape.emit(Op.READ, (), (port, int(row)), level=VARYING)

    def write(self, port: int, row: int, value: Value) -> None:
        self._effect(Op.WRITE, value, port, row)

    def shared(self, port: int, column: int, *, by_block: bool = False) -> Value:
        """With `by_block`, the entry is in the row that has the number of the particle's block."""
        return self.tape.emit(Op.SHARED, (), (port, int(column), by_block))

    def gather(self, port: int, row: int, index: Value, size: Value) -> Value:
        return self.tape.emit(Op.GATHER, (self.tape.number(index), self.tape.number(size)), (port, int(row)))

    def total(self, port: int, column: int, value: Value) -> None:
        """Write the sum of `value` over the call's particles into the row of their (first) block."""
        self._effect(Op.TOTAL, value, port, column)

    def top(self, port: int, column: int, value: Value) -> None:
        """As `total`, for the largest value."""
        self._effect(Op.TOP, value, port, column)

    def _effect(self, op: Op, value: Value, port: int, place: int) -> None:
        self.tape.emit(op, (self.tape.number(value),), (port, int(place)), level=VARYING, merge=False)

    def _next_draw(self, kind: str) -> Value:
        tape = self.tape
        if len(self._passes) > 1:
            raise NotImplementedError("A loop that draws random numbers cannot lie within another loop.")
        tape.draws = tape.draws + (tape.literal(1.0) if type(tape.draws) is Symbol else 1.0)
        usual = functools.partial(tape.draw, kind, tape.draws, self._passes[0] if self._passes else tape.literal(0.0))
        return usual() if self.supply is None or self._passes else self.supply(kind, tape.draws, usual)

    def normal(self) -> Value:
        return self._next_draw("normal")

    def uniform(self) -> Value:
        return self._next_draw("uniform")

    def loop(self, body: LoopBody, state: Sequence[Value], start: Value = True) -> list[Value]:
        def numbered(number: Symbol, carried: list[Value]) -> tuple[Sequence[Value], Value]:
            self._passes.append(number)
            try:
                return body(number, carried)
            finally:
                self._passes.pop()

        return self._loop(numbered, state, start)

    def when(self, test: Value, compute: Callable[[], Sequence[Value]], otherwise: Sequence[Value]) -> list[Value]:
        return self._loop(lambda *_: (compute(), self.tape.literal(0.0)), otherwise, test)

    def _loop(self, body: LoopBody, state: Sequence[Value], start: Value) -> list[Value]:
        tape = self.tape
        first, before = [tape.number(value) for value in state], tape.draws
        loop = Loop(tape, start)
        carried = [loop.carry(value) for value in first]
        new, again = body(loop.number, list(carried))
        loop.following.update({old.id: value for old, value in zip(carried, new, strict=True)})
        results = loop.close(again)
        if type(tape.draws) is Symbol:  # each pass uses the same numbers, so those that follow are found outside it
            tape.draws = _counted_again(tape.draws, before)
        return [results[old.id] for old in carried]

    def require(self, ok: Value, value: Value, error: type[Exception], message: str) -> None:
        self.tape.require(self.tape.truth(ok), value, error, message)

    def guard(self, active: Value, compute: Callable[[], Sequence[Value]], otherwise: Sequence[Value]) -> list[Value]:
        if active is True:
            return list(compute())
        tape, active = self.tape, self.tape.truth(active)
        outer, tape.active = tape.active, active & tape.active
        values = compute()
        tape.active = outer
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


def _counted_again(count: Symbol, before: Value) -> Value:
    """`count`, which a loop's body reached from `before` one draw at a time, without the nodes of that loop."""
    tape, steps = count.tape, 0
    while type(before) is not Symbol or count.id != before.id:
        op, args, _ = tape.nodes[count.id]
        if op is not Op.ADD:
            tape.refuse("it makes a changing number of draws within an algorithm's own loop; use compile=False")
        count, steps = tape.symbols[args[0]], steps + tape.nodes[args[1]][2]
    return before + tape.literal(float(steps)) if steps else before
