"""Integers, floats and pointers in LLVM, and Python's operations on them, with the meaning that numba gives each."""

from __future__ import annotations

import ast
import enum
import math
import operator
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from llvmlite import ir

WORD, DOUBLE, BIT, HALF_WORD = ir.IntType(64), ir.DoubleType(), ir.IntType(1), ir.IntType(32)


class BeyondScalars(Exception):
    """The function needs numba."""


class Kind(enum.Enum):
    BOOL = enum.auto()
    INT = enum.auto()
    FLOAT = enum.auto()
    UNSIGNED = enum.auto()  # numba mixes these with signed ones by way of floats, so here they are never mixed
    POINTER = enum.auto()


class Scalar(NamedTuple):
    """A value that is known only when the code runs."""

    kind: Kind
    llvm: ir.Value
    entry: ir.Type | None = None  # what a pointer points to


Operation = Callable[..., Scalar]  # of an `Arithmetic`, then the arguments

_WIDENING = [Kind.BOOL, Kind.INT, Kind.FLOAT]
_TYPES = {Kind.BOOL: BIT, Kind.INT: WORD, Kind.FLOAT: DOUBLE, Kind.UNSIGNED: WORD}
_ON_FLOATS = {ast.Add: "fadd", ast.Sub: "fsub", ast.Mult: "fmul", ast.Div: "fdiv"}
_ON_BITS = {ast.BitAnd: "and_", ast.BitOr: "or_", ast.BitXor: "xor"}
_ON_INTEGERS = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.LShift: "shl", **_ON_BITS}
_COMPARISONS = {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!="}


def scalar(value: object) -> Scalar:
    """`value`, which may be a Python number."""
    if isinstance(value, Scalar):
        return value
    for kind, kinds in ((Kind.BOOL, bool), (Kind.FLOAT, float), (Kind.UNSIGNED, np.uint64)):
        if isinstance(value, kinds):
            return Scalar(kind, _TYPES[kind](value if isinstance(value, float) else operator.index(value)))  # type: ignore[arg-type]
    if isinstance(value, int) and -(2**63) <= value < 2**63:
        return Scalar(Kind.INT, WORD(int(value)))
    raise BeyondScalars(f"{value!r:.40} is no number")


def common_kind(*kinds: Kind) -> Kind:
    if len(set(kinds)) == 1:
        return kinds[0]
    if not set(kinds) <= set(_WIDENING):
        raise BeyondScalars(f"{kinds} do not mix")
    return max(kinds, key=_WIDENING.index)


class Arithmetic:
    """Writes operations through `builder`. Those on floats get the fast-math `flags`."""

    def __init__(self, builder: ir.IRBuilder, flags: tuple[str, ...]) -> None:
        self.builder, self.flags = builder, flags

    def widened(self, value: Scalar, kind: Kind) -> Scalar:
        if common_kind(value.kind, kind) != kind:
            raise BeyondScalars(f"a {value.kind} is given where a {kind} has been")
        if value.kind == kind:
            return value
        whole = self.builder.zext(value.llvm, WORD) if value.kind == Kind.BOOL else value.llvm
        return Scalar(kind, self.builder.sitofp(whole, DOUBLE) if kind == Kind.FLOAT else whole)

    def _alike(self, a: Scalar, b: Scalar, least: Kind = Kind.INT) -> tuple[Kind, ir.Value, ir.Value]:
        kind = common_kind(a.kind, b.kind)
        if kind != Kind.UNSIGNED or least == Kind.FLOAT:
            kind = common_kind(kind, least)
        return kind, self.widened(a, kind).llvm, self.widened(b, kind).llvm

    def truth(self, value: Scalar) -> ir.Value:
        return value.llvm if value.kind == Kind.BOOL else self.compare(ast.NotEq, value, scalar(0)).llvm

    def compare(self, op: type[ast.cmpop], a: Scalar, b: Scalar) -> Scalar:
        if op not in _COMPARISONS:
            raise BeyondScalars(op.__name__)
        kind, x, y = self._alike(a, b)
        on_floats = self.builder.fcmp_unordered if op is ast.NotEq else self.builder.fcmp_ordered
        how = {Kind.FLOAT: on_floats, Kind.INT: self.builder.icmp_signed, Kind.UNSIGNED: self.builder.icmp_unsigned}
        return Scalar(Kind.BOOL, how[kind](_COMPARISONS[op], x, y))

    def binary(self, op: type[ast.operator], a: Scalar, b: Scalar) -> Scalar:
        least = Kind.FLOAT if op is ast.Div else Kind.BOOL if op in _ON_BITS else Kind.INT
        kind, x, y = self._alike(a, b, least)
        if kind == Kind.FLOAT and op in _ON_FLOATS:
            return Scalar(kind, getattr(self.builder, _ON_FLOATS[op])(x, y, flags=self.flags))
        if kind != Kind.FLOAT and op in _ON_INTEGERS:
            return Scalar(kind, getattr(self.builder, _ON_INTEGERS[op])(x, y))
        if kind != Kind.FLOAT and op is ast.RShift:
            return Scalar(kind, self.builder.ashr(x, y) if kind == Kind.INT else self.builder.lshr(x, y))
        if kind == Kind.INT and op in (ast.FloorDiv, ast.Mod):
            return Scalar(kind, self._divmod(x, y)[op is ast.Mod])
        raise BeyondScalars(f"{op.__name__} of {kind}")

    def _divmod(self, x: ir.Value, y: ir.Value) -> tuple[ir.Value, ir.Value]:
        """Rounded down, as Python does. Division by zero gives zeros, as NumPy's does."""
        b, zero = self.builder, WORD(0)
        by_zero = b.icmp_signed("==", y, zero)
        x, y = b.select(by_zero, zero, x), b.select(by_zero, WORD(1), y)
        quotient, rest = b.sdiv(x, y), b.srem(x, y)
        astray = b.and_(b.icmp_signed("!=", rest, zero), b.icmp_signed("<", b.xor(rest, y), zero))
        return b.sub(quotient, b.zext(astray, WORD)), b.select(astray, b.add(rest, y), rest)

    def negative(self, value: Scalar) -> Scalar:
        if value.kind == Kind.FLOAT:
            return Scalar(Kind.FLOAT, self.builder.fneg(value.llvm))
        return self.binary(ast.Sub, scalar(0), value)

    def place(self, pointer: Scalar, index: Scalar) -> Scalar:
        """The pointer to `pointer[index]`."""
        if pointer.kind != Kind.POINTER:
            raise BeyondScalars(f"a {pointer.kind} is indexed")
        return pointer._replace(llvm=self.builder.gep(pointer.llvm, [self.widened(index, Kind.INT).llvm], True))

    def load(self, place: Scalar) -> Scalar:
        value = self.builder.load(place.llvm)
        if place.entry == DOUBLE:
            return Scalar(Kind.FLOAT, value)
        return Scalar(Kind.INT, self.builder.zext(value, WORD))

    def store(self, place: Scalar, value: Scalar) -> None:
        if place.entry == DOUBLE:
            self.builder.store(self.widened(value, Kind.FLOAT).llvm, place.llvm)
        else:
            self.builder.store(self.builder.trunc(self.widened(value, Kind.INT).llvm, place.entry), place.llvm)


def _of_floats(name: str) -> Operation:
    """An intrinsic of LLVM's, or a function of the C library."""

    def operation(do: Arithmetic, *args: Scalar) -> Scalar:
        module = do.builder.module
        function = module.globals.get(name) or ir.Function(module, ir.FunctionType(DOUBLE, [DOUBLE] * len(args)), name)
        return Scalar(Kind.FLOAT, do.builder.call(function, [do.widened(arg, Kind.FLOAT).llvm for arg in args]))

    return operation


def _whole(do: Arithmetic, value: Scalar, kind: Kind = Kind.INT) -> Scalar:
    if value.kind == Kind.FLOAT and kind == Kind.INT:
        return Scalar(kind, do.builder.fptosi(value.llvm, WORD))
    return Scalar(kind, (value if value.kind == Kind.UNSIGNED else do.widened(value, Kind.INT)).llvm)


def _extreme(beats: type[ast.cmpop]) -> Operation:
    def operation(do: Arithmetic, best: Scalar, *others: Scalar) -> Scalar:
        for other in others:
            kind = common_kind(best.kind, other.kind)
            best, other = do.widened(best, kind), do.widened(other, kind)
            best = Scalar(kind, do.builder.select(do.compare(beats, other, best).llvm, other.llvm, best.llvm))
        return best

    return operation


def _absolute(do: Arithmetic, value: Scalar) -> Scalar:
    if value.kind == Kind.FLOAT:
        return _of_floats("llvm.fabs.f64")(do, value)
    return _extreme(ast.Gt)(do, value, do.negative(value))


def _rounding(name: str) -> Operation:
    def operation(do: Arithmetic, value: Scalar) -> Scalar:
        if value.kind != Kind.FLOAT:
            raise BeyondScalars(f"{name} of {value.kind}")
        return _of_floats(f"llvm.{name}.f64")(do, value)

    return operation


FUNCTIONS: dict[object, Operation] = {
    int: _whole,
    np.int64: _whole,
    np.uint64: lambda do, value: _whole(do, value, Kind.UNSIGNED),
    float: lambda do, value: do.widened(value, Kind.FLOAT),
    abs: _absolute,
    min: _extreme(ast.Lt),
    max: _extreme(ast.Gt),
    math.floor: lambda do, value: _whole(do, _rounding("floor")(do, value)),
    math.ceil: lambda do, value: _whole(do, _rounding("ceil")(do, value)),
    math.log1p: _of_floats("log1p"),
    math.atan2: _of_floats("atan2"),
    **{getattr(np, name): _rounding(name) for name in ("floor", "ceil", "rint")},
    **{
        getattr(home, name): _of_floats(f"llvm.{name}.f64")
        for home in (math, np)
        for name in ("exp", "log", "log2", "sqrt")
    },
}
