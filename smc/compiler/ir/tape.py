"""The tape, which records what is done to symbols as nodes of the intermediate form."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, NoReturn

import numpy as np

from smc.compiler.ir.operations import BOOLEAN, COUNTED, FIXED, VARYING, Detail, Node, Op
from smc.compiler.ir.symbol import Symbol, Untraceable

__all__ = ["Check", "Loop", "Mark", "PythonCall", "Symbol", "Tape", "Untraceable"]

LARGEST_TAPE = 1_000_000

Mask = Any  # True, or a logical symbol
Number = Any  # a symbol, or a number of Python's or NumPy's


class Check(NamedTuple):
    """What to raise when a compiled check fails. `message` may hold `{value}`."""

    error: type[Exception]
    message: str
    context: str
    where: str


class PythonCall(NamedTuple):
    """A function that has no compiled form, from `(n, n_inputs)` to `(n, n_outputs)`; and why it has none."""

    function: Callable[[np.ndarray], np.ndarray]
    n_outputs: int
    why: Exception
    context: str


class Mark(NamedTuple):
    """A moment in the recording, to go back to."""

    n_nodes: int
    n_checks: int
    n_calls: int
    active: Mask
    valid: Mask
    draws: Number


class Tape:
    """Operations in order, with equal ones merged.

    Numbers stay off the tape, in `constants`, so that new parameter values give the same tape and so the same
    machine code.
    """

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.symbols: list[Symbol] = []
        self.constants: list[float] = []
        self.tables: list[np.ndarray] = []
        self.checks: list[Check] = []
        self.calls: list[PythonCall] = []
        self.size = 0  # the nodes that have not been dropped
        self.n_mixed = 0  # of selections between an integer and a float
        self.context = ""
        self.active: Mask = True  # the particles that the code being traced is for
        self.valid: Mask = None  # where set, checks gather here instead of failing
        self.counters: dict[str, Number] = {"draws": 0.0}  # a container, so that branches and loops join it
        self.place = "", 0  # the file and line of the user's statement that is being traced
        self.verbatim = False  # whether the arithmetic is a user's, which is never rearranged
        self.shows_text = False  # whether text is only for showing, as in `print` and `raise`, and may hold symbols
        self.catcher: Callable[[Symbol, type[Exception]], bool] | None = None  # may take a check over, as `except` does
        self.refusal: Untraceable | None = None  # kept, since the code that it was raised in may catch it
        self._known: dict[Node, Symbol] = {}
        self._numbers: dict[int, tuple[object, Symbol]] = {}
        self._offsets: dict[int, tuple[np.ndarray, int]] = {}

    @property
    def draws(self) -> Number:
        """How many random numbers a particle has drawn."""
        return self.counters["draws"]

    @draws.setter
    def draws(self, count: Number) -> None:
        self.counters["draws"] = count

    @property
    def where(self) -> str:
        return f"at line {self.place[1]} of {self.place[0]}"

    def emit(self, op: Op, args: tuple[Symbol, ...] = (), detail: Detail = None, *, level: int = FIXED,
             merge: bool = True) -> Symbol:  # fmt: skip
        node = (op, (args[0].id, args[1].id) if len(args) == 2 else tuple([arg.id for arg in args]), detail)
        for arg in args:
            if arg.tape is not self:
                self.refuse("it keeps a value from an earlier call; keep all that changes in the state")
            if arg.level > level:
                level = arg.level
        if merge and (symbol := self._known.get(node)) is not None:
            return symbol
        if self.size > LARGEST_TAPE:
            self.refuse(f"it comes to over {LARGEST_TAPE:,} operations; write it as an smc.BatchModel")
        logical = op.gives == BOOLEAN or (op in (Op.SELECT, Op.CARRIED, Op.NEXT) and args[-1].logical)
        symbol = Symbol(self, len(self.nodes), level, np.bool_ if logical else np.float64)
        self.nodes.append(node)
        self.symbols.append(symbol)
        self.size += 1
        if merge:
            self._known[node] = symbol
        return symbol

    def number(self, value: Number) -> Symbol:
        """`value` as a symbol for a float."""
        if type(value) is Symbol:
            if value.kind is np.float64:
                return value
            return self.emit(Op.FLOAT, (value,)) if value.logical else value.tape.symbols[value.id]
        if isinstance(value, np.ndarray) and value.dtype == object:
            return self.number(value.item())
        # Merging by identity finds the same literal or field twice, yet never depends on two values being equal.
        if (seen := self._numbers.get(id(value))) is None or isinstance(value, np.ndarray):
            self.constants.append(float(value))
            seen = self._numbers[id(value)] = value, self.emit(Op.CONSTANT, (), len(self.constants) - 1)
        return seen[1]

    def truth(self, value: Number) -> Symbol:
        """`value` as a symbol for a boolean."""
        if type(value) is Symbol and value.logical:
            return value.tape.symbols[value.id]
        return self.emit(Op.NE, (self.number(value), self.literal(0.0)))

    def literal(self, value: float) -> Symbol:
        """A number that is part of the code itself."""
        return self.emit(Op.LITERAL, (), value)

    def apply(self, op: Op, *args: Number) -> Symbol:
        detail = True if op is Op.MULTIPLY and self.verbatim else None
        for arg in args:
            if type(arg) is not Symbol or arg.logical:
                return self.emit(op, tuple([self.number(arg) for arg in args]), detail)
        return self.emit(op, args, detail)

    def lookup(self, table: np.ndarray, index: Number) -> Symbol:
        """`table.flat[index]`, with the index held within the table."""
        if id(table) not in self._offsets:
            self._offsets[id(table)] = table, sum(known.size for known in self.tables)
            self.tables.append(np.array(table, float).ravel())
        return self.emit(Op.LOOKUP, (self.number(index),), (self._offsets[id(table)][1], table.size))

    def forget_tables(self, written: np.ndarray) -> None:
        """Copy afresh any table that shares memory with an array that has been written to."""
        self._offsets = {k: seen for k, seen in self._offsets.items() if not np.may_share_memory(seen[0], written)}

    def draw(self, kind: str, number: Number, repeat: Symbol) -> Symbol:
        number = number if type(number) is Symbol else self.literal(number)
        needed = self.truth(self.active if number.level == VARYING else self.literal(1.0))
        return self.emit(Op.DRAW, (number, repeat, needed), kind, level=VARYING)

    def require(self, ok: Symbol, value: Number, error: type[Exception], message: str) -> None:
        """Raise `error` when the kernel runs, if an active particle is not `ok`."""
        if self.catcher is not None and self.catcher(ok, error):
            return
        bad = ~self.truth(ok) & self.active
        if self.valid is not None:
            self.valid = ~bad & self.valid
            return
        self.emit(Op.CHECK, (bad, self.number(value)), self.new_check(error, message), level=VARYING, merge=False)

    def new_check(self, error: type[Exception], message: str) -> int:
        self.checks.append(Check(error, message, self.context, self.where if self.place[1] else ""))
        return len(self.checks) - 1

    def refuse(self, why: str) -> NoReturn:
        self.refusal = Untraceable(why)
        raise self.refusal

    @contextlib.contextmanager
    def writing(self, *, verbatim: bool) -> Iterator[None]:
        outer, self.verbatim = self.verbatim, verbatim
        try:
            yield
        finally:
            self.verbatim = outer

    def mark(self) -> Mark:
        return Mark(len(self.nodes), len(self.checks), len(self.calls), self.active, self.valid, self.draws)

    def rewind(self, mark: Mark) -> None:
        """Take back what came after `mark`. No position is used twice, so the verifier finds a symbol that is kept."""
        for k in range(mark.n_nodes, len(self.nodes)):
            if self.nodes[k][0] is not Op.DROPPED and self.symbols[k].level != FIXED:
                self.nodes[k] = Op.DROPPED, (), None
                self.size -= 1
        self.forget(mark.n_nodes)
        del self.checks[mark.n_checks :], self.calls[mark.n_calls :]
        self.active, self.valid, self.draws, self.refusal = mark.active, mark.valid, mark.draws, None

    def forget(self, position: int) -> None:
        """Merge nothing more with the nodes from `position` on, but for those that are computed once a call."""
        recent = []
        while self._known and next(reversed(self._known.values())).id >= position:
            recent.append(self._known.popitem())
        self._known.update(pair for pair in reversed(recent) if pair[1].level == FIXED)

    def numbers(self) -> np.ndarray:
        """The constants, then the tables: all that the compiled code needs besides its ports."""
        return np.concatenate([self.constants, *self.tables, [0.0]])


class Loop:
    """A loop on the tape, open from when this is made until `close`. The active particles in `start` enter it."""

    def __init__(self, tape: Tape, start: Mask) -> None:
        self.tape = tape
        self._outer = tape.active
        self.head = tape.emit(Op.LOOP, (tape.truth(start) & tape.active,), level=VARYING, merge=False)
        self.number = tape.emit(Op.PASS, (self.head,))
        self.number.level = COUNTED
        self.following: dict[int, Number] = {}  # the next value of each CARRIED node; its own unless it is set
        tape.active = tape.emit(Op.RUNNING, (self.head,))
        self._valid = tape.valid = None if tape.valid is None else self.carry(tape.valid, logical=True)

    def carry(self, initial: Number, *, logical: bool = False) -> Symbol:
        first = self.tape.truth(initial) if logical else self.tape.number(initial)
        carried = self.tape.emit(Op.CARRIED, (self.head, first), merge=False)
        self.following[carried.id] = carried
        return carried

    def close(self, again: Mask, cap: int | None = None, *, together: bool = False) -> dict[int, Symbol]:
        """Gives what each CARRIED node holds after the loop. `cap` is the check that fails if it runs too long.

        With `together`, all the active particles take the same passes, and the others' results are never used.
        """
        tape = self.tape
        if self._valid is not None:
            self.following[self._valid.id] = tape.valid
            again, together = tape.truth(again) & tape.valid, False
        again = tape.truth(again)
        pairs = [
            (tape.symbols[k], tape.truth(value) if tape.symbols[k].logical else tape.number(value))
            for k, value in self.following.items()
        ]
        results = {pair[0].id: tape.emit(Op.NEXT, pair, together or None, merge=False) for pair in pairs}
        tape.emit(Op.END, (self.head, again), cap, merge=False)
        tape.forget(self.head.id)
        tape.active = self._outer
        tape.valid = None if self._valid is None else results[self._valid.id]
        return results
