"""The back end for long tapes, such as those of states with hundreds of components.

LLVM takes about a millisecond for each node. So here the tape stays data: a table of instructions, each of which does
one operation on the slots of `WIDTH` particles in memory. Only the loop that reads the table is compiled, with a
case for each kind of operation, and it compiles in the same short time for a tape of any length. Such a tape would
not have fitted in registers either, so little speed is lost.

The table leads the kernel's constants. A row is `(case, result, a, b, c, d)`; the first holds the number of slots and
the position of the constants proper.
"""

from __future__ import annotations

import struct
from collections.abc import Callable
from typing import Any

import numpy as np

from smc.compiler.backend.instructions import PURE, KernelCode, compute
from smc.compiler.backend.vectors import BOOLEAN, FLOAT, INTEGER, Vector
from smc.compiler.ir import operations
from smc.compiler.ir.operations import FIXED, Op, carried_by_loop, live_nodes
from smc.compiler.ir.tape import Tape
from smc.compiler.runtime.frame import OUT_OF_MEMORY, PAD

WIDTH = PAD
_ROW = 6

Case = tuple[str, Any, int]  # an operation or one of the machine's own, the detail that shapes its code, and its arity


class _Slot:
    """Room for one value. `first` and `last` are the rows of the table between which it is in use."""

    def __init__(self, first: int) -> None:
        self.first = self.last = first
        self.number = 0


class Listing:
    """A tape's instructions, as `words`, and the `cases` that they use."""

    def __init__(self, tape: Tape) -> None:
        self._tape = tape
        self._rows: list[list[Any]] = []
        self._slots: dict[int, _Slot] = {}
        self._loops: list[tuple[int, _Slot, _Slot, set[_Slot]]] = []  # first row, pass, running, outer slots in use
        live = live_nodes(tape.nodes)
        self._carried = carried_by_loop(tape.nodes, live)
        for k in live:
            if tape.symbols[k].level == FIXED:
                self._node(k)
        self._zero, self._one = (self._add("literal", _bits(value)) for value in (0.0, 1.0))
        self._loops.append((start := len(self._rows), self._zero, self._zero, set()))
        self._inside = self._add("inside")
        for k in live:
            if tape.symbols[k].level != FIXED:
                self._node(k)
        self._add("advance", start)
        self._end_of_loop()
        self.cases: list[Case] = sorted({row[0] for row in self._rows}, key=repr)
        self.words = self._encode()

    def _add(self, name: str, *operands: _Slot | int, detail: Any = None, into: _Slot | None = None) -> _Slot:
        here = len(self._rows)
        into = into or _Slot(here)
        for slot in (into, *operands):
            if isinstance(slot, _Slot):
                slot.last = here
                for first, _, _, used in self._loops:
                    if slot.first < first:
                        used.add(slot)
        self._rows.append([(str(name), detail, len(operands)), into, *operands])
        return into

    def _end_of_loop(self) -> None:
        """What a loop takes from before it is needed in every pass."""
        for slot in self._loops.pop()[3]:
            slot.last = len(self._rows)

    def _node(self, k: int) -> None:
        op, ids, detail = self._tape.nodes[k]
        args = [self._slots[arg] for arg in ids if self._tape.nodes[arg][0] is not Op.LOOP]
        if op in PURE:
            self._slots[k] = self._add(op, *args, detail=detail if op is Op.SPECIAL else None)
        elif op is Op.LOOP:
            self._open_loop(k, *args)
        elif op is Op.END:
            self._close_loop(ids[0], detail, *args)
        elif op in (Op.PASS, Op.RUNNING):
            self._slots[k] = self._loops[-1][1] if op is Op.PASS else self._loops[-1][2]
        elif op is Op.NEXT:
            self._slots[k] = self._add(Op.SELECT, self._loops[-1][2], args[1], args[0])
        elif op is Op.DRAW:
            self._slots[k] = self._add(op, *args, detail=detail)
        elif op is Op.LITERAL:
            self._slots[k] = self._add(op, _bits(detail))
        elif op is Op.LOOKUP:
            self._slots[k] = self._add(op, *args, len(self._tape.constants) + detail[0], _bits(detail[1] - 1))
        elif op is not Op.CARRIED:
            numbers = () if detail is None else detail if isinstance(detail, tuple) else (detail,)
            self._slots[k] = self._add(op, *args, *map(int, numbers))

    def _open_loop(self, k: int, start: _Slot) -> None:
        number, running = self._add(Op.VARIABLE, self._zero), self._add(Op.AND, start, self._inside)
        for carried, _ in self._carried[k]:
            self._slots[carried] = self._add(Op.VARIABLE, self._slots[self._tape.nodes[carried][1][1]])
        self._add("skip", running, 0)
        self._loops.append((len(self._rows), number, running, set()))

    def _close_loop(self, k: int, cap: int | None, again: _Slot) -> None:
        first, number, running, _ = self._loops[-1]
        self._add(Op.AND, running, again, into=running)
        for carried, following in self._carried[k]:
            self._slots[following] = self._add(Op.VARIABLE, self._slots[following], into=self._slots[carried])
        self._add(Op.ADD, number, self._one, into=number)
        self._add("repeat", running, first, *(() if cap is None else (number, cap + 1)))
        self._rows[first - 1][3] = len(self._rows)
        self._end_of_loop()

    def _encode(self) -> np.ndarray:
        """Slots share memory where their spans do not meet."""
        spare: list[int] = []
        ending: dict[int, list[int]] = {}
        count = 0
        for here, (_, slot, *_) in enumerate(self._rows):
            if slot.first == here:
                slot.number, count = (spare.pop(), count) if spare else (count, count + 1)
                ending.setdefault(slot.last, []).append(slot.number)
            spare += ending.pop(here, ())
        numbers = {case: k for k, case in enumerate(self.cases)}
        words = np.zeros((len(self._rows) + 1, _ROW), np.int64)
        words[0, :2] = count, words.size
        for row, (case, *operands) in zip(words[1:], self._rows, strict=True):
            row[: len(operands) + 1] = [numbers[case], *(v.number * WIDTH if type(v) is _Slot else v for v in operands)]
        return words.ravel().view(np.float64)


def _bits(value: float) -> int:
    return int(struct.unpack("q", struct.pack("d", value))[0])


def lower(cases: list[Case], name: str) -> str:
    """The LLVM module of a kernel that can run any table of these cases."""
    return _Machine(cases).module(name)


class _Machine(KernelCode):
    """A boolean is kept in a slot as a float's sign bit, which is what the processor's own selections read."""

    def __init__(self, cases: list[Case]) -> None:
        super().__init__()
        self._position, self._first = self.assign("alloca i64"), self.assign("alloca i64")
        self.store(self.constant(0, INTEGER, 1), self._position)
        self.store(self.single("%start", INTEGER), self._first)
        n_slots, offset = (self.load(self.offset("%constants", k), 1, INTEGER) for k in (0, 1))
        self._constants = self.offset("%constants", offset.lane())
        self._memory = self.call("ptr", "malloc", (INTEGER, (n_slots * (8 * WIDTH) + 64).lane()))
        with self.when(self.assign(f"icmp eq ptr {self._memory}, null"), rare=True):
            self.leave(OUT_OF_MEMORY)
        aligned = (self.single(self.assign(f"ptrtoint ptr {self._memory} to i64"), INTEGER) + 63) & -64
        self._slots = self.assign(f"inttoptr i64 {aligned.lane()} to ptr")
        self.add("br label %fetch")
        self.start("fetch")
        position = self.load(self._position, 1, INTEGER) + 1
        self.store(position, self._position)
        self._row = self.offset("%constants", (position * _ROW).lane())
        labels = " ".join(f"i64 {k}, label %case{k}" for k in range(len(cases)))
        self.add(f"switch i64 {self._operand(-2).lane()}, label %never [{labels}]")
        for k, case in enumerate(cases):
            self.start(f"case{k}")
            self._case(*case)
            self.add("br label %fetch")
        self.start("never")
        self.add("unreachable")

    def leave(self, code: int | str) -> None:
        self.declarations["declare void @free(ptr)"] = None
        self.add(f"call void @free(ptr {self._memory})")
        super().leave(code)

    def _operand(self, k: int) -> Vector:
        return self.load(self.offset(self._row, k + 2), 1, INTEGER)

    def _value(self, k: int, width: int = WIDTH) -> Vector:
        return self.load(self.offset(self._slots, self._operand(k).lane()), width)

    def _mask(self, k: int) -> Vector:
        return self._value(k).bits() < 0

    def _case(self, name: str, detail: Any, arity: int) -> None:
        if name in PURE:
            op = Op(name)
            read: list[Callable[[int], Vector]] = [
                self._mask if op.takes[k : k + 1] == operations.BOOLEAN else self._value for k in range(arity)
            ]
            result = compute(op, detail, *(one(k) for k, one in enumerate(read)))
        else:
            result = getattr(self, f"_do_{name}")(detail, arity)
        if result is not None:
            result = result.convert("sext", INTEGER) if result.kind == BOOLEAN else result
            self.store(result.widen(WIDTH), self.offset(self._slots, self._operand(-1).lane()))

    def _particle(self) -> Vector:
        return self.load(self._first, 1, INTEGER)

    def _in_port(self, k: int, column: int | str) -> str:
        """The address of a column in the port and the row that operands `k` and `k + 1` name."""
        return self.entry(self.port(self._operand(k)), self._operand(k + 1).lane(), column)

    def _do_literal(self, *_: object) -> Vector:
        return self._operand(0).as_float()

    def _do_constant(self, *_: object) -> Vector:
        return self.load(self.offset(self._constants, self._operand(0).lane()), 1)

    def _do_index(self, *_: object) -> Vector:
        return self._particle().convert("sitofp", FLOAT).widen(WIDTH) + self.ramp(WIDTH, FLOAT)

    def _do_inside(self, *_: object) -> Vector:
        return self.ramp(WIDTH) < (self.single("%stop", INTEGER) - self._particle()).widen(WIDTH)

    def _do_read(self, *_: object) -> Vector:
        return self.load(self._in_port(0, self._particle().lane()), WIDTH)

    def _do_write(self, *_: object) -> None:
        self.store(self._value(0), self._in_port(1, self._particle().lane()))

    def _do_shared(self, *_: object) -> Vector:
        row = self._operand(2) * self.single(self.block_number(), INTEGER)
        return self.load(self.entry(self.port(self._operand(0)), row.lane(), self._operand(1).lane()), 1)

    def _do_gather(self, *_: object) -> Vector:
        return self.indexed(self._in_port(2, 0), self._value(0), (self._value(1) - 1.0).at_least(0.0))

    def _do_lookup(self, *_: object) -> Vector:
        table = self.offset(self._constants, self._operand(1).lane())
        return self.indexed(table, self._value(0), self._operand(2).as_float().widen(WIDTH))

    def _do_draw(self, kind: str, _: int) -> Vector:
        return self.draw(kind, self._value(0), self._value(1, 1), self._particle(), self._mask(2))

    def _do_check(self, *_: object) -> None:
        self.fail_where(
            self._mask(0) & self._do_inside(), lambda: ((self._operand(2) + 1).widen(WIDTH), self._value(1))
        )

    def _do_skip(self, *_: object) -> None:
        with self.when((~self.single(self._mask(0).any(), BOOLEAN)).lane()):
            self.store(self._operand(1), self._position)

    def _do_repeat(self, _: None, arity: int) -> None:
        with self.when(self._mask(0).any()):
            if arity > 2:
                self.watch_loop(self._value(2, 1), self._operand(3).lane())
            self.store(self._operand(1), self._position)

    def _do_advance(self, *_: object) -> None:
        following = self._particle() + WIDTH
        with self.when((following >= self.single("%stop", INTEGER)).lane()):
            self.leave(0)
        self.store(following, self._first)
        self.store(self._operand(0), self._position)
