"""Each operation as LLVM instructions, and the helper functions that kernels call. Both back ends use these."""

from __future__ import annotations

import operator
import sys
from collections.abc import Callable
from typing import Any

from smc.compiler.backend import maths, philox, symbols
from smc.compiler.backend.vectors import BOOLEAN, FLOAT, INTEGER, Code, Phi, Vector
from smc.compiler.ir.operations import MOST_PASSES, Op
from smc.compiler.runtime.frame import BLOCK, FAULT_VALUE, INTERRUPTED, KEY, PORTS, STEP

STOCK = 256  # draws that are made ahead at a time
_POLL_EVERY = 1 << 14  # passes of users' loops between two looks for Ctrl-C


def _fusable(instruction: str) -> Callable[[Vector, Vector], Vector]:
    return lambda a, b: a.new(f"{instruction} contract {a}, {b.name}")


def _intrinsic(name: str) -> Callable[..., Vector]:
    return lambda a, *others: a.intrinsic(name, *others)


def _from_library(name: str) -> Callable[..., Vector]:
    return lambda a, *others: a.library(name, *others)


def _on_bits(join: Callable[[Vector, Vector], Vector]) -> Callable[[Vector, Vector], Vector]:
    return lambda a, b: join(a.convert("fptosi", INTEGER), b.convert("fptosi", INTEGER)).convert("sitofp", FLOAT)


_C_NAMES = {Op.POWER: "pow", Op.ARCSINH: "asinh", Op.ARCCOSH: "acosh", Op.ARCTANH: "atanh", Op.GAMMALN: "lgamma"}
_C_NAMES |= {op: op.value for op in (Op.EXP2, Op.LOG2, Op.LOG10, Op.CBRT, Op.SINH, Op.COSH, Op.FMOD, Op.ERF, Op.ERFC)}

_PURE: dict[Op, Callable[..., Vector]] = {
    Op.ADD: _fusable("fadd"),
    Op.SUBTRACT: _fusable("fsub"),
    Op.MULTIPLY: _fusable("fmul"),
    Op.DIVIDE: operator.truediv,
    Op.NEGATIVE: operator.neg,
    Op.ABSOLUTE: abs,
    Op.AND: operator.and_,
    Op.OR: operator.or_,
    Op.XOR: operator.xor,
    Op.NOT: operator.invert,
    Op.BITWISE_AND: _on_bits(operator.and_),
    Op.BITWISE_OR: _on_bits(operator.or_),
    Op.BITWISE_XOR: _on_bits(operator.xor),
    Op.EQ: Vector.equals,
    Op.NE: Vector.differs,
    Op.SELECT: Vector.select,
    Op.FLOAT: lambda test: test.select(1.0, 0.0),
    Op.FLOAT32: lambda a: a.convert("fptrunc", "float").convert("fpext", FLOAT),
    Op.VARIABLE: lambda a: a,
    Op.SIN: lambda a: maths.sincos(a)[0],
    Op.COS: lambda a: maths.sincos(a)[1],
    **{op: getattr(operator, op) for op in (Op.LT, Op.LE, Op.GT, Op.GE)},
    **{op: _intrinsic(op) for op in (Op.SQRT, Op.FLOOR, Op.CEIL, Op.RINT, Op.TRUNC, Op.COPYSIGN)},
    **{op: getattr(maths, op) for op in (Op.EXP, Op.EXPM1, Op.LOG, Op.LOG1P, Op.TANH, Op.ARCTAN2)},
    **{op: getattr(maths, op) for op in (Op.HYPOT, Op.REMAINDER, Op.MINIMUM, Op.MAXIMUM)},
    **{op: _from_library(name) for op, name in _C_NAMES.items()},
}
PURE = {*_PURE, Op.SPECIAL}


def compute(op: Op, detail: Any, first: Vector, *others: Vector) -> Vector:
    """One of the `PURE` operations, on vectors of one width."""
    if op is Op.SPECIAL:
        return first.library(symbols.special_name(detail), *others, last=("i32", "0"))
    if op is Op.MULTIPLY and detail:
        return first * others[0]
    return _PURE[op](first, *others)


def stack_probes() -> str:
    """The attribute by which a frame of over a page touches each in turn, and so cannot jump the stack's guard.

    For Windows LLVM does so unasked, through `__chkstk`, and would take the attribute for another function's name.
    """
    return "" if sys.platform == "win32" else '"probe-stack"="inline-asm"'


class KernelCode(Code):
    """The body of a kernel, with what it needs of its frame, and the helper functions that it has called."""

    def __init__(self) -> None:
        super().__init__()
        self.helpers: dict[str, Code] = {}
        self.key, self.step = self.word(KEY), self.word(STEP)
        self._fuel = self.assign("alloca i64")
        self.add(f"store i64 {_POLL_EVERY}, ptr {self._fuel}")

    def module(self, name: str) -> str:
        functions = {f"i64 @{name}(ptr %frame, ptr %constants, i64 %start, i64 %stop)": self, **self.helpers}
        vectors = '"min-legal-vector-width"="512" "prefer-vector-width"="512"'
        return "\n".join([
            *(line for head, code in functions.items() for line in (f"define {head} #0 {{", *code.lines, "}")),
            *{line: None for code in functions.values() for line in code.declarations},
            f"attributes #0 = {{ nounwind {stack_probes()} {vectors} }}",
            '!0 = !{!"branch_weights", i32 1, i32 100000}',
            '!1 = !{!"branch_weights", i32 1, i32 16}',
        ])  # fmt: skip

    def leave(self, code: int | str) -> None:
        self.add(f"ret i64 {code}")

    def word(self, position: int | str) -> Vector:
        at = self.assign(f"getelementptr i64, ptr %frame, i64 {position}")
        return self.single(self.assign(f"load i64, ptr {at}"), INTEGER)

    def port(self, port: Vector) -> tuple[str, str]:
        """A port's address and row length."""
        base, stride = (self.word((port * 2 + (PORTS + k)).lane()).lane() for k in (0, 1))
        return self.assign(f"inttoptr i64 {base} to ptr"), stride

    def block_number(self) -> str:
        return self.assign(f"udiv i64 %start, {BLOCK}")

    def offset(self, base: str, count: int | str) -> str:
        return self.assign(f"getelementptr double, ptr {base}, i64 {count}")

    def entry(self, port: tuple[str, str], row: int | str, column: int | str) -> str:
        base, stride = port
        return self.offset(self.offset(base, self.assign(f"mul i64 {stride}, {row}")), column)

    def load(self, at: str, width: int, kind: str = FLOAT) -> Vector:
        return Vector(self, self.assign(f"load <{width} x {kind}>, ptr {at}, align 8"), kind, width)

    def store(self, value: Vector, at: str) -> None:
        self.add(f"store {value}, ptr {at}, align 8")

    def indexed(self, base: str, index: Vector, last: Vector | float) -> Vector:
        """`base[index]`, with any index out of range (NaN too) moved into it, so that no lane reads astray."""
        held = (index > 0.0).select(index, 0.0).at_most(last)
        offsets, width = (held + 2.0**52).bits() & (2**52 - 1), index.width
        if width == 1:
            return self.load(self.offset(base, offsets.lane()), 1)
        pointers = self.assign(f"getelementptr double, ptr {base}, {offsets}")
        args = (f"<{width} x ptr>", pointers), ("i32", "8"), (f"<{width} x i1>", "splat (i1 true)")
        name = self.call(index.type, f"llvm.masked.gather.v{width}f64.v{width}p0", *args, (index.type, "poison"))
        return Vector(self, name, FLOAT, width)

    def fail_where(self, bad: Vector, describe: Callable[[], tuple[Vector, Vector]]) -> None:
        """Return if any lane is `bad`, with the first such lane's code and value, which `describe` works out."""
        with self.when(bad.any(), rare=True):
            which, value = describe()
            lane = bad.first_lane()
            self.add(f"store double {value.lane(lane)}, ptr {self.offset('%frame', FAULT_VALUE)}")
            self.leave(which.lane(lane))

    def watch_loop(self, passes: Vector, code: int | str) -> None:
        """Between two passes of a user's loop: return `code` past the cap, and now and then look for Ctrl-C."""
        with self.when((passes >= float(MOST_PASSES)).lane(), rare=True):
            self.leave(code)
        fuel = self.assign(f"sub i64 {self.assign(f'load i64, ptr {self._fuel}')}, 1")
        self.add(f"store i64 {fuel}, ptr {self._fuel}")
        with self.when(self.assign(f"icmp eq i64 {fuel}, 0"), rare=True):
            self.add(f"store i64 {_POLL_EVERY}, ptr {self._fuel}")
            self.helpers["internal i1 @interrupted()"] = _interrupted()
            with self.when(self.assign("call i1 @interrupted()"), rare=True):
                self.leave(INTERRUPTED)

    def stock(self, kind: str, width: int, stock: str, *counters: Vector) -> None:
        """Fill `stock` with draws, `width` at a time. The counters are the number, pass, first particle and count."""
        head = f"internal void @stock_{kind}(ptr %stock, {_integers(*_COUNTERS, 'count')})"
        if head not in self.helpers:
            self.helpers[head] = _stocking(kind, width)
        self.add(f"call void @stock_{kind}(ptr {stock}, {self._arguments(*counters)})")

    def draw(self, kind: str, number: Vector, repeat: Vector, first: Vector, needed: Vector) -> Vector:
        """A draw for each of the lanes from the particle `first` on. `number` has one entry, or one for each lane."""
        width, result = needed.width, f"<{needed.width} x double>"
        head = f"internal {result} @draw_{kind}({_integers(*_COUNTERS)})"
        if head not in self.helpers:
            self.helpers[head] = _drawing(kind, width)
        if number.width == 1:
            return Vector(self, self.assign(f"call {result} @draw_{kind}({self._arguments(number, repeat, first)})"),
                          FLOAT, width)  # fmt: skip
        head = f"internal {result} @draw_each_{kind}({_integers(*_COUNTERS)}, {result} %numbers, i{width} %needed)"
        if head not in self.helpers:
            self.helpers[head] = _drawing_each(kind, width)
        arguments = f"{self._arguments(repeat, repeat, first)}, {number}, i{width} {needed.packed()}"
        return Vector(self, self.assign(f"call {result} @draw_each_{kind}({arguments})"), FLOAT, width)

    def _arguments(self, *counters: Vector) -> str:
        whole = (v.convert("fptosi", INTEGER) if v.kind == FLOAT else v for v in (self.key, self.step, *counters))
        return ", ".join(f"i64 {v.lane()}" for v in whole)


_COUNTERS = "key", "step", "number", "repeat", "first"


def _integers(*names: str) -> str:
    return ", ".join(f"i64 %{name}" for name in names)


def _counters(code: Code) -> list[Vector]:
    return [code.single(f"%{name}", INTEGER) for name in _COUNTERS]


def _stocking(kind: str, width: int) -> Code:
    """Stores `count` draws, at most STOCK, rounded up to whole vectors.

    Normals take two loops: the processor cannot overlap chains as long as the generator's and the transform's together.
    """
    code = Code()
    key, step, number, repeat, first = _counters(code)

    def in_steps(stride: int, body: Callable[[Vector], None]) -> None:
        before, head, after = code.block, code.name(), code.name()
        code.add(f"br label %{head}")
        code.start(head)
        done = Phi(code.constant(0, INTEGER, 1), before)
        body(done.value)
        done.close(following := done.value + stride)
        code.add(f"br i1 {(following < code.single('%count', INTEGER)).lane()}, label %{head}, label %{after}")
        code.start(after)

    def place(array: str, entry: str, done: Vector) -> str:
        return f"ptr {code.assign(f'getelementptr {entry}, ptr {array}, i64 {done.lane()}')}, align 64"

    def generate(done: Vector) -> None:
        words = philox.bits(kind, key, first + done, step, number, repeat, stride)
        if kind == "normal":
            code.add(f"store {words}, {place('%words', 'i32', done)}")
        else:
            code.add(f"store {philox.from_bits(kind, words)}, {place('%stock', FLOAT, done)}")

    def transform(done: Vector) -> None:
        size = philox.GROUP // 2
        words = Vector(code, code.assign(f"load <{size} x i64>, {place('%words', 'i32', done)}"), INTEGER, size)
        code.add(f"store {philox.from_bits(kind, words)}, {place('%stock', FLOAT, done)}")

    stride = width if kind == "normal" else max(width // 2, philox.GROUP)  # the same number of blocks
    code.add(f"%words = alloca [{STOCK} x i32], align 64")
    in_steps(stride, generate)
    if kind == "normal":
        in_steps(philox.GROUP, transform)
    code.add("ret void")
    return code


def _drawing(kind: str, width: int) -> Code:
    code = Code()
    key, step, number, repeat, first = _counters(code)
    code.add(f"ret {philox.draw(kind, key, first, step, number, repeat, width)}")
    return code


def _drawing_each(kind: str, width: int) -> Code:
    """For lanes that have counted their own draws. Those that need one mostly agree, and can then share their bits."""
    code = Code()
    key, step, _, repeat, first = _counters(code)
    numbers = Vector(code, "%numbers", FLOAT, width)
    needed = Vector(code, code.assign(f"bitcast i{width} %needed to <{width} x i1>"), BOOLEAN, width)
    with code.when((~code.single(needed.any(), BOOLEAN)).lane()):
        code.add(f"ret {code.constant(0.5, FLOAT, width)}")
    lead = code.single(numbers.lane(needed.first_lane()), FLOAT)
    with code.when((numbers.differs(lead.widen(width)) & needed).any()):
        whole = (numbers + 2.0**52).bits() & (2**32 - 1)
        code.add(f"ret {philox.draw_each(kind, key, first, step, whole, repeat)}")
    words = ", ".join(f"i64 {v.lane()}" for v in (key, step, lead.convert("fptosi", INTEGER), repeat, first))
    code.add(f"ret {numbers.type} {code.assign(f'tail call {numbers.type} @draw_{kind}({words})')}")
    return code


def _interrupted() -> Code:
    """Runs Python's signal handlers. What one raises is kept in `symbols.RAISED`, where other threads see it too."""
    code = Code()
    code.declarations[f"@{symbols.RAISED_NAME} = external global [3 x ptr]"] = None
    code.declarations["declare void @PyErr_Fetch(ptr, ptr, ptr)\ndeclare void @PyGILState_Release(i32)"] = None
    places = [code.assign(f"getelementptr ptr, ptr @{symbols.RAISED_NAME}, i64 {k}") for k in range(3)]
    state = code.call("i32", "PyGILState_Ensure")
    with code.when(code.assign(f"icmp ne i32 {code.call('i32', 'PyErr_CheckSignals')}, 0")):
        code.add(f"call void @PyErr_Fetch({', '.join(f'ptr {place}' for place in places)})")
    raised = code.assign(f"icmp ne ptr {code.assign(f'load volatile ptr, ptr {places[0]}')}, null")
    code.add(f"call void @PyGILState_Release(i32 {state})")
    code.add(f"ret i1 {raised}")
    return code
