"""LLVM vector instructions behind Python's operators."""

from __future__ import annotations

import contextlib
import struct
from collections.abc import Callable, Iterator, Sequence
from typing import Any

FLOAT, INTEGER, BOOLEAN = "double", "i64", "i1"
_SUFFIX = {FLOAT: "f64", INTEGER: "i64"}


class Code:
    """The text of one LLVM function, as it grows."""

    def __init__(self) -> None:
        self.lines: list[str] = ["entry:"]
        self.declarations: dict[str, None] = {}
        self.block = "entry"
        self._names = 0

    def name(self) -> str:
        self._names += 1
        return f"v{self._names}"

    def add(self, instruction: str) -> None:
        self.lines.append("  " + instruction)

    def assign(self, instruction: str) -> str:
        name = "%" + self.name()
        self.lines.append(f"  {name} = {instruction}")
        return name

    def start(self, label: str) -> None:
        self.lines.append(label + ":")
        self.block = label

    @contextlib.contextmanager
    def when(self, test: str, *, rare: bool = False) -> Iterator[None]:
        """What is written within runs only if the `i1` named `test` is true. It may end with a return."""
        then, after = self.name(), self.name()
        self.add(f"br i1 {test}, label %{then}, label %{after}{', !prof !0' if rare else ''}")
        self.start(then)
        yield
        if not self.lines[-1].startswith("  ret"):
            self.add(f"br label %{after}")
        self.start(after)

    def call(self, result: str, function: str, *args: tuple[str, str], flags: str = "") -> str:
        self.declarations[f"declare {result} @{function}({', '.join(kind for kind, _ in args)})"] = None
        return self.assign(f"call {flags} {result} @{function}({', '.join(' '.join(arg) for arg in args)})")

    def constant(self, value: Any, kind: str, width: int) -> Vector:
        if kind == FLOAT:
            text = "0x" + struct.pack(">d", value).hex()
        else:
            text = str(bool(value)).lower() if kind == BOOLEAN else str((int(value) + 2**63) % 2**64 - 2**63)
        return Vector(self, f"splat ({kind} {text})", kind, width)

    def single(self, scalar: str, kind: str) -> Vector:
        return Vector(self, self.assign(f"insertelement <1 x {kind}> poison, {kind} {scalar}, i32 0"), kind, 1)

    def ramp(self, width: int, kind: str = INTEGER) -> Vector:
        entries = ", ".join(f"{kind} {float(k) if kind == FLOAT else k}" for k in range(width))
        return Vector(self, f"<{entries}>", kind, width)


def _binary(on_floats: str, on_integers: str, *, swap: bool = False, kind: str | None = None) -> Callable[..., Any]:
    def method(self: Vector, other: Any) -> Vector:
        a, b = (self.like(other), self) if swap else (self, self.like(other))
        return self.new(f"{on_floats if self.kind == FLOAT else on_integers} {a}, {b.name}", kind)

    return method


class Vector:
    """`width` floats, 64-bit integers or booleans in registers. Arithmetic is strict IEEE unless fused by name."""

    def __init__(self, code: Code, name: str, kind: str, width: int) -> None:
        self.code, self.name, self.kind, self.width = code, name, kind, width
        self.type = f"<{width} x {kind}>"

    def __str__(self) -> str:
        return f"{self.type} {self.name}"

    def new(self, instruction: str, kind: str | None = None) -> Vector:
        return Vector(self.code, self.code.assign(instruction), kind or self.kind, self.width)

    def like(self, value: Any) -> Vector:
        return value if isinstance(value, Vector) else self.code.constant(value, self.kind, self.width)

    __add__ = __radd__ = _binary("fadd", "add")
    __mul__ = __rmul__ = _binary("fmul", "mul")
    __sub__, __rsub__ = _binary("fsub", "sub"), _binary("fsub", "sub", swap=True)
    __truediv__, __rtruediv__ = _binary("fdiv", ""), _binary("fdiv", "", swap=True)
    __and__, __or__, __xor__ = _binary("", "and"), _binary("", "or"), _binary("", "xor")
    __lshift__, __rshift__ = _binary("", "shl"), _binary("", "lshr")
    __lt__, __le__ = _binary("fcmp olt", "icmp slt", kind=BOOLEAN), _binary("fcmp ole", "icmp sle", kind=BOOLEAN)
    __gt__, __ge__ = _binary("fcmp ogt", "icmp sgt", kind=BOOLEAN), _binary("fcmp oge", "icmp sge", kind=BOOLEAN)
    equals, differs = _binary("fcmp oeq", "icmp eq", kind=BOOLEAN), _binary("fcmp une", "icmp ne", kind=BOOLEAN)

    def __neg__(self) -> Vector:
        return self.new(f"fneg {self}")

    def __invert__(self) -> Vector:
        return self ^ True

    def __abs__(self) -> Vector:
        return self.intrinsic("fabs")

    def intrinsic(self, name: str, *others: Any) -> Vector:
        args = [(self.type, self.like(arg).name) for arg in (self, *others)]
        result = self.code.call(self.type, f"llvm.{name}.v{self.width}{_SUFFIX[self.kind]}", *args)
        return Vector(self.code, result, self.kind, self.width)

    def fma(self, factor: Any, term: Any) -> Vector:
        """`self * factor + term`, rounded once."""
        return self.intrinsic("fma", factor, term)

    def muladd(self, factor: Any, term: Any) -> Vector:
        """`self * factor + term`, fused where the processor can."""
        return self.intrinsic("fmuladd", factor, term)

    def convert(self, instruction: str, kind: str) -> Vector:
        return self.new(f"{instruction} {self} to <{self.width} x {kind}>", kind)

    def bits(self) -> Vector:
        return self.convert("bitcast", INTEGER)

    def as_float(self) -> Vector:
        return self.convert("bitcast", FLOAT)

    def select(self, a: Any, b: Any) -> Vector:
        model = next((v for v in (a, b) if isinstance(v, Vector)), self.code.constant(0.0, FLOAT, self.width))
        return model.new(f"select {self}, {model.like(a)}, {model.like(b)}")

    def at_least(self, low: Any) -> Vector:
        """NaN stays NaN."""
        return (self < low).select(low, self)

    def at_most(self, high: Any) -> Vector:
        """NaN stays NaN."""
        return (self > high).select(high, self)

    def shuffle(self, other: Vector, order: Sequence[int]) -> Vector:
        mask = f"<{len(order)} x i32> <{', '.join(f'i32 {k}' for k in order)}>"
        return Vector(self.code, self.code.assign(f"shufflevector {self}, {other}, {mask}"), self.kind, len(order))

    def widen(self, width: int) -> Vector:
        if self.width == width:
            return self
        if self.name.startswith("splat"):
            return Vector(self.code, self.name, self.kind, width)
        return self.shuffle(self, [0] * width)

    def lane(self, position: int | str = 0) -> str:
        return self.code.assign(f"extractelement {self}, i64 {position}")

    def packed(self) -> str:
        """A mask as an integer, with a bit for each lane."""
        return self.code.assign(f"bitcast {self} to i{self.width}")

    def any(self) -> str:
        return self.code.assign(f"icmp ne i{self.width} {self.packed()}, 0")

    def first_lane(self) -> str:
        """The number of the first lane that is set in a mask. There must be one."""
        bits = self.code.assign(f"zext i{self.width} {self.packed()} to i64")
        return self.code.call(INTEGER, "llvm.cttz.i64", (INTEGER, bits), (BOOLEAN, "true"))

    def library(self, function: str, *others: Vector, last: tuple[str, str] | None = None) -> Vector:
        """A C function, lane by lane. `last` is a further argument, with its type."""
        result = Vector(self.code, "poison", FLOAT, self.width)
        for k in range(self.width):
            args = [(FLOAT, arg.lane(k)) for arg in (self, *others)]
            value = self.code.call(FLOAT, function, *args, *([last] if last else []))
            result = result.new(f"insertelement {result}, double {value}, i32 {k}")
        return result

    def patch(self, usual: Sequence[Vector], rare: Callable[[], Sequence[Vector]]) -> list[Vector]:
        """`usual`, but `rare()` in the lanes where this mask is set; `rare` runs only if there are any."""
        code = self.code
        before, detour, after = code.block, code.name(), code.name()
        code.add(f"br i1 {self.any()}, label %{detour}, label %{after}, !prof !0")
        code.start(detour)
        mended = [self.select(new, old) for new, old in zip(rare(), usual, strict=True)]
        code.add(f"br label %{after}")
        code.start(after)
        return [
            old.new(f"phi {old.type} [{old.name}, %{before}], [{new.name}, %{detour}]")
            for old, new in zip(usual, mended, strict=True)
        ]


class Phi:
    """A value with two origins, such as one carried round a loop. The second is filled in once it is written."""

    def __init__(self, first: Vector, before: str) -> None:
        self.first = first
        self.value = first.new(f"phi {first.type} [{first.name}, %{before}]")
        self._line = len(first.code.lines) - 1

    def close(self, following: Vector, block: str | None = None) -> None:
        code = self.value.code
        code.lines[self._line] += f", [{following.name}, %{block or code.block}]"
