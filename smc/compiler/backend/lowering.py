"""Writes a tape out as one LLVM function: a loop over particles, a vector at a time.

The vectors are explicit, so every kernel is vectorised, including those with look-ups, branches and loops.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

from smc.compiler.backend import maths, philox
from smc.compiler.backend.instructions import PURE, STOCK, KernelCode, compute
from smc.compiler.backend.vectors import FLOAT, INTEGER, Phi, Vector
from smc.compiler.ir.operations import FIXED, VARYING, Op, carried_by_loop, live_nodes
from smc.compiler.ir.tape import Tape

# Draws are made ahead, STOCK particles at a time, in a loop of their own: its long chains of dependent
# instructions would otherwise hold up the model's. The stocks lie on the stack, which limits their number.
_MOST_STOCKS = 48
_SUMMED = 8  # lanes of a running sum; a wider vector is added a part at a time, so that many sums fit in registers
_FOLLOWED_STREAMS = 8  # rows that the processor fetches ahead well by itself
_LONG_LOOP = 200  # nodes
_AT_PORTS = {Op.READ, Op.WRITE, Op.SHARED, Op.GATHER, Op.TOTAL, Op.TOP}
_COSTS = {
    **dict.fromkeys((Op.SIN, Op.COS, Op.REMAINDER), 70),  # these hold a branch, which LLVM is slow over
    **dict.fromkeys((Op.EXPM1, Op.LOG1P, Op.TANH), 50),
    **dict.fromkeys((Op.EXP, Op.LOG, Op.ARCTAN2, Op.HYPOT, Op.POWER, Op.SPECIAL), 35),
    **dict.fromkeys((Op.READ, Op.WRITE, Op.DRAW, Op.LOOKUP), 8),
}


def lower(tape: Tape, name: str, width: int, draw_width: int) -> str:
    """The LLVM module for `tape`, holding the kernel `name`. The widths are in particles."""
    return _Lowering(tape, width, draw_width).code.module(name)


def cost(tape: Tape, width: int) -> int:
    """About how many machine instructions `lower` would come to."""
    live = live_nodes(tape.nodes)
    registers = _plan_draws(tape, live, width)[1] // 4
    return sum(_COSTS.get(tape.nodes[k][0], 1) * (registers if tape.symbols[k].level == VARYING else 1) for k in live)


def _plan_draws(tape: Tape, live: list[int], width: int) -> tuple[list[int], int]:
    """The draws to make ahead; and the kernel's width, which is at least a group if it makes any draws itself."""
    draws = [k for k in live if tape.nodes[k][0] is Op.DRAW]
    ahead = [k for k in draws if all(tape.symbols[arg].level == FIXED for arg in tape.nodes[k][1])][:_MOST_STOCKS]
    return ahead, width if len(draws) == len(ahead) else max(width, philox.GROUP)


def _scheduled(tape: Tape, order: list[int]) -> list[int]:
    """In a long loop, a value that is used once is worked out just before its use.

    Arrays are traced an operation at a time, and in that order every entry of every result would go through memory.
    """
    nodes = tape.nodes
    uses = Counter(arg for k in order for arg in nodes[k][1])
    scheduled: list[int] = []
    stretch: list[int] = []  # of nodes with no loop's head or end among them
    for k in order:
        stretch.append(k)
        if nodes[k][0] is Op.END and len(stretch) > _LONG_LOOP:
            used_here = {arg for user in stretch for arg in nodes[user][1]}
            waiting = {j for j in stretch if nodes[j][0] in PURE and uses[j] == 1 and j in used_here}
            stack = [j for j in reversed(stretch) if j not in waiting]
            stretch = []
            while stack:
                needed = [arg for arg in nodes[stack[-1]][1] if arg in waiting]
                waiting.difference_update(needed)
                stack += reversed(needed)
                stretch += [] if needed else [stack.pop()]
        if nodes[k][0] in (Op.LOOP, Op.END):
            scheduled, stretch = scheduled + stretch, []
    return scheduled + stretch


class _OpenLoop(NamedTuple):
    before: str  # the labels of the blocks before it, at its head and after it
    head: str
    after: str
    number: Phi
    running: Phi
    carried: list[tuple[Phi, int]]  # each with the position of its NEXT
    angles: dict[int, Sequence[Vector]]  # as they were before it


class _Lowering:
    def __init__(self, tape: Tape, width: int, draw_width: int) -> None:
        self.tape, self.code, self.draw_width = tape, KernelCode(), draw_width
        self.values: dict[int, Vector] = {}
        self.angles: dict[int, Sequence[Vector]] = {}  # the sine and cosine of a node, which are worked out together
        self.failures: list[tuple[Vector, Vector, int]] = []
        self.loops: list[_OpenLoop] = []
        code, nodes, live = self.code, tape.nodes, live_nodes(tape.nodes)
        self.carried = carried_by_loop(nodes, live)
        ahead, self.width = _plan_draws(tape, live, width)
        self.stocks = {k: code.assign(f"alloca [{STOCK} x double], align 64") for k in ahead}
        # A kernel with sums weighs a block that has just been written, and so is in the cache.
        has_sums = any(nodes[k][0] is Op.TOTAL for k in live)
        self.n_streams = 0 if has_sums else sum(nodes[k][0] in (Op.READ, Op.WRITE) for k in live)
        used = dict.fromkeys(nodes[k][2][0] for k in live if nodes[k][0] in _AT_PORTS)
        self.ports = {port: code.port(code.constant(port, INTEGER, 1)) for port in used}
        for k in live:
            if tape.symbols[k].level == FIXED:
                self._node(k)
        self._particle_loop(_scheduled(tape, [k for k in live if tape.symbols[k].level != FIXED]))

    def _particle_loop(self, nodes: list[int]) -> None:
        code, tape = self.code, self.tape
        start, stop = code.single("%start", INTEGER), code.single("%stop", INTEGER)
        before = code.block
        code.add("br label %particles")
        code.start("particles")
        position = Phi(start, before)
        lanes = min(self.width, _SUMMED)
        self.sums = {
            k: Phi(code.constant(0.0 if tape.nodes[k][0] is Op.TOTAL else -math.inf, FLOAT, lanes), before)
            for k in nodes
            if tape.nodes[k][0] in (Op.TOTAL, Op.TOP)
        }
        self.first = position.value
        self._restock((self.first - start) & (STOCK - 1), (stop - self.first).at_most(STOCK))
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
            how, args = ("fadd", [(FLOAT, "0.0"), *args]) if op is Op.TOTAL else ("fmax", args)
            value = code.call(FLOAT, f"llvm.vector.reduce.{how}.v{lanes}f64", *args, flags="reassoc")
            code.add(f"store double {value}, ptr {code.entry(self.ports[port], code.block_number(), column)}")
        code.leave(0)

    def _restock(self, used: Vector, count: Vector) -> None:
        if not self.stocks:
            return
        code, self.used = self.code, used.lane()
        code.add(f"br i1 {used.equals(0).lane()}, label %restock, label %stocked, !prof !1")
        code.start("restock")
        for k, stock in self.stocks.items():
            _, (number, repeat, _), kind = self.tape.nodes[k]
            code.stock(kind, self.draw_width, stock, self.values[number], self.values[repeat], self.first, count)
        code.add("br label %stocked")
        code.start("stocked")

    def _node(self, k: int) -> None:
        op, args, detail = self.tape.nodes[k]
        width = self.width if self.tape.symbols[k].level == VARYING else 1
        if k in self.stocks:
            self.values[k] = self.code.load(self.code.offset(self.stocks[k], self.used), width)
        elif op in (Op.SIN, Op.COS):
            if args[0] not in self.angles:
                self.angles[args[0]] = maths.sincos(self.values[args[0]].widen(width))
            self.values[k] = self.angles[args[0]][op is Op.COS]
        elif op in PURE:
            self.values[k] = compute(op, detail, *(self.values[arg].widen(width) for arg in args))
        elif op in (Op.TOTAL, Op.TOP):
            self.values[k] = self._accumulate(op, self.sums[k].value, self.values[args[0]].widen(width))
        elif op is Op.LOOP:
            self._open_loop(k, self.values[args[0]])
        elif op is Op.END:
            self._close_loop(detail, self.values[args[1]])
        elif op in (Op.PASS, Op.RUNNING):
            self.values[k] = (self.loops[-1].number if op is Op.PASS else self.loops[-1].running).value
        elif op is not Op.CARRIED:
            self.values[k] = getattr(self, f"_{op}")(detail, *(self.values[arg] for arg in args))

    def _constant(self, slot: int) -> Vector:
        return self.code.load(self.code.offset("%constants", slot), 1)

    def _literal(self, value: float) -> Vector:
        return self.code.constant(value, FLOAT, 1)

    def _lookup(self, detail: tuple[int, int], index: Vector) -> Vector:
        base = self.code.offset("%constants", len(self.tape.constants) + detail[0])
        return self.code.indexed(base, index, float(detail[1] - 1))

    def _index(self, _: None) -> Vector:
        return self.first.convert("sitofp", FLOAT).widen(self.width) + self.code.ramp(self.width, FLOAT)

    def _own(self, place: tuple[int, int], *, write: bool) -> str:
        """The address of these particles' entries in a row. A prefetch never faults, so it may pass the row's end."""
        code = self.code
        at = code.entry(self.ports[place[0]], place[1], self.first.lane())
        for k in range(32, 32 + self.width, 8) if self.n_streams > _FOLLOWED_STREAMS else ():
            code.declarations["declare void @llvm.prefetch.p0(ptr, i32, i32, i32)"] = None
            code.add(f"call void @llvm.prefetch.p0(ptr {code.offset(at, k)}, i32 {int(write)}, i32 3, i32 1)")
        return at

    def _read(self, place: tuple[int, int]) -> Vector:
        return self.code.load(self._own(place, write=False), self.width)

    def _write(self, place: tuple[int, int], value: Vector) -> None:
        self.code.store(value.widen(self.width), self._own(place, write=True))

    def _shared(self, place: tuple[int, int, bool]) -> Vector:
        port, column, by_block = place
        return self.code.load(self.code.entry(self.ports[port], self.code.block_number() if by_block else 0, column), 1)

    def _gather(self, place: tuple[int, int], index: Vector, size: Vector) -> Vector:
        width = max(index.width, size.width)
        row = self.code.entry(self.ports[place[0]], place[1], 0)
        return self.code.indexed(row, index.widen(width), (size - 1.0).at_least(0.0).widen(width))

    def _accumulate(self, op: Op, so_far: Vector, value: Vector) -> Vector:
        for start in range(0, self.width, so_far.width):
            inside, part = (v.shuffle(v, range(start, start + so_far.width)) for v in (self.inside, value))
            joined = compute(Op.ADD, None, so_far, part) if op is Op.TOTAL else so_far.at_least(part)
            so_far = inside.select(joined, so_far)
        return so_far

    def _draw(self, kind: str, number: Vector, repeat: Vector, needed: Vector) -> Vector:
        return self.code.draw(kind, number, repeat, self.first, needed.widen(self.width))

    def _check(self, number: int, bad: Vector, value: Vector) -> None:
        self.failures.append((bad.widen(self.width), value, number + 1))

    def _report_failures(self) -> None:
        """One branch for all checks so far; which of them failed is worked out off the fast path."""
        failures, self.failures = self.failures, []
        if not failures:
            return

        def describe() -> tuple[Vector, Vector]:
            which: Any = self.code.constant(0, INTEGER, self.width)
            value = self.code.constant(0.0, FLOAT, self.width)
            for mask, culprit, number in reversed(failures):
                which, value = mask.select(number, which), mask.select(culprit.widen(self.width), value)
            return which, value

        bad = failures[0][0]
        for other, _, _ in failures[1:]:
            bad = bad | other
        self.code.fail_where(bad & self.inside, describe)

    def _open_loop(self, k: int, start: Vector) -> None:
        self._report_failures()
        code, head, after = self.code, self.code.name(), self.code.name()
        running = start.widen(self.width) & self.inside
        firsts = [self.values[self.tape.nodes[carried][1][1]].widen(self.width) for carried, _ in self.carried[k]]
        code.add(f"br i1 {running.any()}, label %{head}, label %{after}")
        before = code.block
        code.start(head)
        loop = _OpenLoop(
            before, head, after, Phi(self._literal(0.0), before), Phi(running, before), [], {**self.angles}
        )
        for first, (carried, following) in zip(firsts, self.carried[k], strict=True):
            loop.carried.append((Phi(first, before), following))
            self.values[carried] = loop.carried[-1][0].value
        self.loops.append(loop)

    def _next(self, together: bool | None, carried: Vector, value: Vector) -> Vector:
        value = value.widen(self.width)
        return value if together else self.loops[-1].running.value.select(value, carried)

    def _close_loop(self, cap: int | None, again: Vector) -> None:
        self._report_failures()
        code, loop, repeat = self.code, self.loops.pop(), self.code.name()
        running, number = loop.running.value & again.widen(self.width), loop.number.value + 1.0
        code.add(f"br i1 {running.any()}, label %{repeat}, label %{loop.after}")
        last = code.block
        code.start(repeat)
        if cap is not None:
            code.watch_loop(number, cap + 1)
        loop.number.close(number)
        loop.running.close(running)
        for phi, following in loop.carried:
            phi.close(self.values[following])
        code.add(f"br label %{loop.head}")
        code.start(loop.after)
        for phi, following in loop.carried:
            left = Phi(phi.first, loop.before)
            left.close(self.values[following], last)
            self.values[following] = left.value
        self.angles = loop.angles
