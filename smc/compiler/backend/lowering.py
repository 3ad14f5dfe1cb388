"""Writes a tape out as one LLVM function: a loop over particles, a vector at a time.

The vectors are explicit, so every kernel is vectorised, including those with look-ups and rejection loops.
"""

from __future__ import annotations

import math
import operator
import sys
from collections.abc import Callable
from typing import Any

from smc.compiler.backend import maths, philox
from smc.compiler.backend.vectors import BOOLEAN, FLOAT, INTEGER, Code, Vector
from smc.compiler.ir.tape import FIXED, VARYING, Tape
from smc.compiler.runtime.frame import BLOCK, FAULT_VALUE, KEY, PORTS, STEP

_EFFECTS = {"write", "check", "total", "top", "loop", "end"}
_FROM_LIBRARY = {"pow", "exp2", "log2", "log10", "cbrt", "sinh", "cosh", "asinh", "acosh", "atanh", "fmod", "erf",
                 "erfc", "lgamma", "tgamma"}  # fmt: skip

# Draws are made ahead, this many particles at a time, in a loop of their own: its long chains of dependent
# instructions would otherwise hold up the model's. The stocks lie on the stack, which limits their number.
_STOCK, _MOST_STOCKS = 256, 48
_FOLLOWED_STREAMS = 8  # rows that the processor fetches ahead well by itself


def _fusable(instruction: str) -> Callable[[Vector, Vector], Vector]:
    return lambda a, b: a.new(f"{instruction} contract {a}, {b.name}")


def _intrinsic(name: str) -> Callable[..., Vector]:
    return lambda a, *others: a.intrinsic(name, *others)


_PURE: dict[str, Callable[..., Any]] = {
    "add": _fusable("fadd"),
    "subtract": _fusable("fsub"),
    "multiply": _fusable("fmul"),
    "divide": operator.truediv,
    "negative": operator.neg,
    "absolute": abs,
    "and": operator.and_,
    "or": operator.or_,
    "xor": operator.xor,
    "not": operator.invert,
    "eq": Vector.equals,
    "ne": Vector.differs,
    "select": Vector.select,
    "float": lambda test: test.select(1.0, 0.0),
    "variable": lambda a: a,
    **{name: getattr(operator, name) for name in ("lt", "le", "gt", "ge")},
    **{name: _intrinsic(name) for name in ("sqrt", "floor", "ceil", "rint", "trunc", "copysign")},
    **{name: getattr(maths, name) for name in ("exp", "expm1", "log", "log1p", "tanh", "sincos", "arctan2")},
    **{name: getattr(maths, name) for name in ("hypot", "remainder", "minimum", "maximum")},
}


def stack_probes() -> str:
    """The attribute by which a frame of over a page touches each in turn, and so cannot jump the stack's guard.

    For Windows LLVM does so unasked, through `__chkstk`, and would take the attribute for another function's name.
    """
    return "" if sys.platform == "win32" else '"probe-stack"="inline-asm"'


def lower(tape: Tape, name: str, width: int, draw_width: int) -> str:
    """The LLVM module for `tape`, holding the kernel `name`. The widths are in particles."""
    kernel = _Lowering(tape, width)
    functions = {f"i64 @{name}(ptr %frame, ptr %constants, i64 %start, i64 %stop)": kernel.code}
    for kind in sorted({tape.nodes[k][2] for k in kernel.stocks}):
        arguments = "ptr %stock, i64 %key, i64 %step, i64 %number, i64 %repeat, i64 %first, i64 %count"
        functions[f"internal void @draw_{kind}({arguments})"] = _stocking(kind, draw_width)
    return "\n".join([
        *(line for head, code in functions.items() for line in (f"define {head} #0 {{", *code.lines, "}")),
        *{line: None for code in functions.values() for line in code.declarations},
        f'attributes #0 = {{ nounwind {stack_probes()} "min-legal-vector-width"="512" "prefer-vector-width"="512" }}',
        '!0 = !{!"branch_weights", i32 1, i32 100000}',
        '!1 = !{!"branch_weights", i32 1, i32 16}',
    ])  # fmt: skip


def live_nodes(tape: Tape) -> list[int]:
    live = [op in _EFFECTS for op, _, _ in tape.nodes]
    for k in range(len(live) - 1, -1, -1):
        if live[k]:
            for arg in tape.nodes[k][1]:
                live[arg] = True
    return [k for k, used in enumerate(live) if used]


class _Phi:
    """A value carried round a loop, whose second input is filled in once the loop's end is written."""

    def __init__(self, first: Vector, before: str) -> None:
        self.value = first.new(f"phi {first.type} [{first.name}, %{before}]")
        self._line = len(first.code.lines) - 1

    def close(self, following: Vector) -> None:
        code = self.value.code
        code.lines[self._line] += f", [{following.name}, %{code.block}]"


def _stocking(kind: str, width: int) -> Code:
    """The body of a function that stores `count` draws, rounded up to whole vectors."""
    code = Code()
    key, step, number, repeat, first, count = (
        code.single(f"%{name}", INTEGER) for name in ("key", "step", "number", "repeat", "first", "count")
    )
    code.add("br label %draws")
    code.start("draws")
    done = _Phi(code.constant(0, INTEGER, 1), "entry")
    values = philox.draw(kind, key, first + done.value, step, number, repeat, width)
    code.add(
        f"store {values}, ptr {code.assign(f'getelementptr double, ptr %stock, i64 {done.value.lane()}')}, align 64"
    )
    following = done.value + width
    done.close(following)
    code.add(f"br i1 {(following < count).lane()}, label %draws, label %done")
    code.start("done")
    code.add("ret void")
    return code


class _Lowering:
    def __init__(self, tape: Tape, width: int) -> None:
        self.tape, self.code = tape, Code()
        self.values: dict[int, Any] = {}
        self.failures: list[tuple[Vector, Vector, int]] = []
        self.loops: list[tuple[str, list[_Phi]]] = []
        code, live = self.code, live_nodes(tape)
        draws = [k for k in live if tape.nodes[k][0] == "draw" and tape.symbols[tape.nodes[k][1][1]].level == FIXED]
        self.stocks = {k: code.assign(f"alloca [{_STOCK} x double], align 64") for k in draws[:_MOST_STOCKS]}
        all_stocked = sum(tape.nodes[k][0] == "draw" for k in live) == len(self.stocks)
        self.width = width if all_stocked else max(width, philox.GROUP)
        self.n_streams = sum(tape.nodes[k][0] in ("read", "write") for k in live)
        self.words = {k: self._word(k) for k in (KEY, STEP)}
        self.ports: dict[int, tuple[str, str]] = {}
        for op, _, detail in (tape.nodes[k] for k in live):
            if op in ("read", "write", "shared", "gather", "total", "top") and detail[0] not in self.ports:
                base, stride = (self._word(PORTS + 2 * detail[0] + k).lane() for k in (0, 1))
                self.ports[detail[0]] = code.assign(f"inttoptr i64 {base} to ptr"), stride
        for k in live:
            if tape.symbols[k].level == FIXED:
                self._node(k)
        self._particle_loop([k for k in live if tape.symbols[k].level != FIXED])

    def _particle_loop(self, nodes: list[int]) -> None:
        code, tape = self.code, self.tape
        start, stop = code.single("%start", INTEGER), code.single("%stop", INTEGER)
        before = code.block
        code.add("br label %particles")
        code.start("particles")
        position = _Phi(start, before)
        self.sums = {
            k: _Phi(code.constant(0.0 if tape.nodes[k][0] == "total" else -math.inf, FLOAT, self.width), before)
            for k in nodes
            if tape.nodes[k][0] in ("total", "top")
        }
        self.first = position.value
        self._restock((self.first - start) & (_STOCK - 1), (stop - self.first).at_most(_STOCK))
        self.inside = code.ramp(self.width) < (stop - self.first).widen(self.width)
        for k in nodes:
            self._node(k)
        self._report_failures()
        following = self.first + self.width
        position.close(following)
        for k, phi in self.sums.items():
            phi.close(self.values[k])
        code.add(f"br i1 {(following < stop).lane()}, label %particles, label %done")
        code.start("done")
        for k in self.sums:
            op, _, (port, column) = tape.nodes[k]
            args = [(self.values[k].type, self.values[k].name)]
            how, args = ("fadd", [(FLOAT, "0.0"), *args]) if op == "total" else ("fmax", args)
            value = code.call(FLOAT, f"llvm.vector.reduce.{how}.v{self.width}f64", *args, flags="reassoc")
            code.add(f"store double {value}, ptr {self._at(port, self._block(), column)}")
        code.add("ret i64 0")

    def _restock(self, used: Vector, count: Vector) -> None:
        if not self.stocks:
            return
        code, self.used = self.code, used.lane()
        code.add(f"br i1 {used.equals(0).lane()}, label %restock, label %stocked, !prof !1")
        code.start("restock")
        for k, stock in self.stocks.items():
            _, args, kind = self.tape.nodes[k]
            counters = [self.values[arg].convert("fptosi", INTEGER) for arg in args]
            words = ", ".join(f"i64 {v.lane()}" for v in (*self.words.values(), *counters, self.first, count))
            code.add(f"call void @draw_{kind}(ptr {stock}, {words})")
        code.add("br label %stocked")
        code.start("stocked")

    def _node(self, k: int) -> None:
        op, args, detail = self.tape.nodes[k]
        width = self.width if self.tape.symbols[k].level == VARYING else 1
        if k in self.stocks:
            at = self.code.assign(f"getelementptr double, ptr {self.stocks[k]}, i64 {self.used}")
            self.values[k] = self._load(at, width)
        elif op in _PURE:
            self.values[k] = _PURE[op](*(self.values[arg].widen(width) for arg in args))
        elif op in _FROM_LIBRARY:
            first, *others = (self.values[arg].widen(width) for arg in args)
            self.values[k] = first.library(op, *others)
        elif op in ("total", "top"):
            self.values[k] = self._accumulate(op, self.sums[k].value, self.values[args[0]].widen(width))
        else:
            self.values[k] = getattr(self, f"_{op}")(detail, *(self.values[arg] for arg in args))

    def _word(self, position: int) -> Vector:
        at = self.code.assign(f"getelementptr i64, ptr %frame, i64 {position}")
        return self.code.single(self.code.assign(f"load i64, ptr {at}"), INTEGER)

    def _block(self) -> str:
        return self.code.assign(f"udiv i64 %start, {BLOCK}")

    def _at(self, port: int, row: int | str, column: int | str) -> str:
        base, stride = self.ports[port]
        offset = self.code.assign(f"mul i64 {stride}, {row}")
        line = self.code.assign(f"getelementptr double, ptr {base}, i64 {offset}")
        return self.code.assign(f"getelementptr double, ptr {line}, i64 {column}")

    def _load(self, at: str, width: int) -> Vector:
        return Vector(self.code, self.code.assign(f"load <{width} x double>, ptr {at}, align 8"), FLOAT, width)

    def _indexed(self, base: str, index: Vector, last: Any) -> Vector:
        """`base[index]`, with any index out of range (NaN too) moved into it, so that no lane reads astray."""
        held = (index > 0.0).select(index, 0.0).at_most(last)
        offsets, width = (held + 2.0**52).bits() & (2**52 - 1), index.width
        if width == 1:
            return self._load(self.code.assign(f"getelementptr double, ptr {base}, i64 {offsets.lane()}"), 1)
        pointers = self.code.assign(f"getelementptr double, ptr {base}, {offsets}")
        args = (f"<{width} x ptr>", pointers), ("i32", "8"), (f"<{width} x i1>", "splat (i1 true)")
        name = self.code.call(index.type, f"llvm.masked.gather.v{width}f64.v{width}p0", *args, (index.type, "poison"))
        return Vector(self.code, name, FLOAT, width)

    def _constant(self, slot: int) -> Vector:
        return self._load(self.code.assign(f"getelementptr double, ptr %constants, i64 {slot}"), 1)

    def _literal(self, value: float) -> Vector:
        return self.code.constant(value, FLOAT, 1)

    def _lookup(self, detail: tuple[int, int], index: Vector) -> Vector:
        base = self.code.assign(f"getelementptr double, ptr %constants, i64 {len(self.tape.constants) + detail[0]}")
        return self._indexed(base, index, float(detail[1] - 1))

    def _pick(self, which: int, several: list[Vector]) -> Vector:
        return several[which]

    def _index(self, _: None) -> Vector:
        return self.first.convert("sitofp", FLOAT).widen(self.width) + self.code.ramp(self.width, FLOAT)

    def _own(self, place: tuple[int, int], *, write: bool) -> str:
        """The address of these particles' entries in a row. A prefetch never faults, so it may pass the row's end."""
        code, at = self.code, self._at(*place, self.first.lane())
        for k in range(32, 32 + self.width, 8) if self.n_streams > _FOLLOWED_STREAMS else ():
            code.declarations["declare void @llvm.prefetch.p0(ptr, i32, i32, i32)"] = None
            ahead = code.assign(f"getelementptr double, ptr {at}, i64 {k}")
            code.add(f"call void @llvm.prefetch.p0(ptr {ahead}, i32 {int(write)}, i32 3, i32 1)")
        return at

    def _read(self, place: tuple[int, int]) -> Vector:
        return self._load(self._own(place, write=False), self.width)

    def _write(self, place: tuple[int, int], value: Vector) -> None:
        self.code.add(f"store {value.widen(self.width)}, ptr {self._own(place, write=True)}, align 8")

    def _shared(self, place: tuple[int, int, bool]) -> Vector:
        port, column, by_block = place
        return self._load(self._at(port, self._block() if by_block else 0, column), 1)

    def _gather(self, place: tuple[int, int], index: Vector, size: Vector) -> Vector:
        width = max(index.width, size.width)
        return self._indexed(self._at(*place, 0), index.widen(width), (size - 1.0).at_least(0.0).widen(width))

    def _accumulate(self, op: str, so_far: Vector, value: Vector) -> Vector:
        return self.inside.select(so_far + value if op == "total" else so_far.at_least(value), so_far)

    def _draw(self, kind: str, number: Vector, repeat: Vector) -> Vector:
        number, repeat = number.convert("fptosi", INTEGER), repeat.convert("fptosi", INTEGER)
        return philox.draw(kind, self.words[KEY], self.first, self.words[STEP], number, repeat, self.width)

    def _check(self, number: int, bad: Vector, value: Vector) -> None:
        self.failures.append((bad.widen(self.width), value.widen(self.width), number + 1))

    def _report_failures(self) -> None:
        """One branch for all checks so far; which of them failed is worked out off the fast path."""
        if not self.failures:
            return
        code, (bad, value, _) = self.code, self.failures[0]
        for other, _, _ in self.failures[1:]:
            bad = bad | other
        bad = bad & self.inside
        failed, fine = code.name(), code.name()
        code.add(f"br i1 {bad.any()}, label %{failed}, label %{fine}, !prof !0")
        code.start(failed)
        which = code.constant(0, INTEGER, self.width)
        for mask, culprit, number in reversed(self.failures):
            which, value = mask.select(number, which), mask.select(culprit, value)
        packed = code.assign(f"bitcast {bad} to i{self.width}")
        packed = code.assign(f"zext i{self.width} {packed} to i64")
        lane = code.call(INTEGER, "llvm.cttz.i64", (INTEGER, packed), (BOOLEAN, "true"))
        slot = code.assign(f"getelementptr i64, ptr %frame, i64 {FAULT_VALUE}")
        code.add(f"store double {value.lane(lane)}, ptr {slot}")
        code.add(f"ret i64 {which.lane(lane)}")
        code.start(fine)
        self.failures = []

    def _loop(self, _: None, running: Vector, *state: Vector) -> list[Vector]:
        """Opens an inner loop. Gives the pass number, the lanes still running, then the carried values."""
        self._report_failures()
        code, head = self.code, self.code.name()
        firsts = [self._literal(0.0), running.widen(self.width) & self.inside, *(v.widen(self.width) for v in state)]
        before = code.block
        code.add(f"br label %{head}")
        code.start(head)
        phis = [_Phi(first, before) for first in firsts]
        self.loops.append((head, phis))
        return [phi.value for phi in phis]

    def _end(self, _: None, again: Vector, *state: Vector) -> list[Vector]:
        self._report_failures()
        code, (head, phis), after = self.code, self.loops.pop(), self.code.name()
        count, running, *old = (phi.value for phi in phis)
        kept = [running.select(new.widen(self.width), was) for new, was in zip(state, old, strict=True)]
        running = running & again.widen(self.width)
        for phi, following in zip(phis, [count + 1.0, running, *kept], strict=True):
            phi.close(following)
        code.add(f"br i1 {running.any()}, label %{head}, label %{after}")
        code.start(after)
        return kept
