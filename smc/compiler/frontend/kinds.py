"""Arithmetic on symbols as Python and NumPy do it for each type of number.

The tape knows only float64 and booleans. An operation is recorded on those, and its result is then made what its type
demands: `np.uint8` wraps round, `np.float32` is rounded, and a Python number refuses to be divided by zero. That type
is never guessed. It is found by doing the same operation on ordinary numbers of the arguments' types.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from smc.compiler import ops
from smc.compiler.frontend import functions
from smc.compiler.ir.operations import Op
from smc.compiler.ir.symbol import NUMBERS, Symbol
from smc.compiler.ops import Value

_EXACT = 2.0**53  # up to which a float64 holds every whole number
_BY_ZERO = {"divide", "floor_divide", "remainder", "fmod"}
_MAY_LOSE_DIGITS = {"multiply", "square", "power", "left_shift"}
_ON_BITS = {"bitwise_and": Op.AND, "bitwise_or": Op.OR, "bitwise_xor": Op.XOR}


class Count(np.float64):
    """A draw of a count or a category: a whole float, which also serves as an index and in `range`."""

    def __index__(self) -> int:
        return int(self)


def is_number(value: object) -> bool:
    return type(value) is Symbol or isinstance(value, NUMBERS)


def kind_of(value: Value) -> type:
    kind = value.kind if type(value) is Symbol else type(value)
    if kind in (float, int, bool) or issubclass(kind, np.generic):
        return kind
    return int if issubclass(kind, int) else float if issubclass(kind, float) else kind


def is_integer(kind: type) -> bool:
    return issubclass(kind, int | np.integer) and kind is not bool


def bounds(value: Value) -> tuple[float, float]:
    return value.bounds if type(value) is Symbol else (value, value)


@functools.cache
def _result_kind(function: Callable[..., Any], kinds: tuple[type, ...]) -> type:
    with np.errstate(all="ignore"):
        return type(function(*[kind(1) for kind in kinds]))


@functools.cache
def joined(*kinds: type) -> type:
    """The type of a variable that is given numbers of all these types, by different particles."""
    if len(set(kinds)) == 1:
        return kinds[0]
    if Count in kinds and all(kind is Count or is_integer(kind) for kind in kinds):
        return Count
    if all(kind in (bool, int, float) for kind in kinds):
        return float if float in kinds else int
    return np.result_type(*[kind(1) if kind in (bool, int, float) else kind for kind in kinds]).type


def operate(ufunc: np.ufunc, python: Callable[..., Any] | None, *args: Value) -> Value:
    """`ufunc(*args)` on single numbers, one of them a symbol; or, if given, the operator `python` instead."""
    name, kinds = ufunc.__name__, tuple(map(kind_of, args))
    tape = functions.tape_of(*args)
    rule = functions.rule_for(ufunc) or tape.refuse(f"{name} has no compiled form; build it from NumPy's functions")
    kind = _result_kind(python or ufunc, kinds)
    if kind is np.float16 or not issubclass(kind, NUMBERS):
        tape.refuse(f"{name} gives a {kind.__name__} here; make its argument a float first")
    if kind in (bool, np.bool_) and name in _ON_BITS:
        return tape.emit(_ON_BITS[name], tuple(map(tape.truth, args))).typed(kind)
    if name == "logical_not" or (name == "invert" and kind is np.bool_):
        return ~tape.truth(args[0])
    if not name.startswith("logical_"):
        single = np.float32 in kinds and joined(*kinds) is np.float32
        numbers = [_as_float(convert(arg, np.float32) if single else arg) for arg in args]
    else:
        numbers = list(args)
    if kind is np.float64:
        return tape.number(_on_floats(name, rule, numbers, by_operator=python is not None))
    if kind in (bool, np.bool_):
        return tape.truth(rule(*numbers)).typed(kind)
    if kind is np.float32:
        return convert(tape.number(rule(*numbers)), kind)
    if kind is float or (kind is int and name == "power" and bounds(args[1])[0] < 0):
        return _on_python_floats(name, rule, numbers).typed(float)
    return _on_integers(name, rule, args, numbers, kind)


def _as_float(value: Value) -> Value:
    if type(value) is Symbol:
        return value.tape.number(value)
    if type(value) in (float, int, np.float64):
        return value
    return int(value) if isinstance(value, np.integer) else float(value)


def _on_floats(name: str, rule: Callable[..., Value], numbers: list[Value], *, by_operator: bool) -> Value:
    result = rule(*numbers)
    if by_operator and name == "power" and result.operand_of(Op.SQRT) is not None and result.tape.verbatim:
        return ops.where(numbers[0] == -math.inf, math.inf, result + 0.0)  # where C's pow differs from a square root
    return result


def _on_python_floats(name: str, rule: Callable[..., Value], numbers: list[Value]) -> Symbol:
    if name in _BY_ZERO:
        ops.require(numbers[1] != 0, 0.0, ZeroDivisionError, "division by zero")
    result = _on_floats(name, rule, numbers, by_operator=True)
    if name == "power":
        finite = ops.is_finite(numbers[0]) & ops.is_finite(numbers[1])
        ops.require(
            (numbers[0] != 0) | ops.is_finite(result) | ~finite, 0.0, ZeroDivisionError, "0 to a negative power"
        )
        ops.require((result == result) | ~finite, numbers[0], TypeError, "{value} to a fractional power is complex")
        ops.require(ops.is_finite(result) | ~finite, numbers[0], OverflowError, "a power of {value} is too large")
    return result.tape.number(result)


def _on_integers(name: str, rule: Callable[..., Value], args: tuple[Value, ...], numbers: list[Value],
                 kind: type) -> Symbol:  # fmt: skip
    for arg in args if kind not in (int, np.int64) else ():
        if kind_of(arg) is int:
            limits = np.iinfo(kind)
            fits = (arg >= limits.min) & (arg <= limits.max)
            ops.require(fits, arg, OverflowError, f"Python integer {{value}} out of bounds for {kind.__name__}")
    if name in ("power", "left_shift", "right_shift") and bounds(args[1])[0] < 0:
        ops.require(numbers[1] >= 0, numbers[1], ValueError, "an integer's power or shift is negative: {value}")
    if name == "reciprocal":
        functions.tape_of(*args).refuse("it takes np.reciprocal of an integer; write 1 / n")
    result = rule(*numbers)
    if name in _BY_ZERO and kind is int:
        ops.require(numbers[1] != 0, 0.0, ZeroDivisionError, "integer division or modulo by zero")
    elif name in _BY_ZERO:
        result = result.tape.number(ops.where(numbers[1] == 0, 0.0, result))
    if name in _MAY_LOSE_DIGITS or name in _BY_ZERO or name in _ON_BITS:
        _require_exact(result if name in _MAY_LOSE_DIGITS else numbers[0])
    if name not in ("add", "subtract", "minimum", "maximum", "clip"):
        result = result + 0.0  # an integer has no negative zero
    return _wrapped(result, kind).typed(kind, _bounds_of(name, args) if kind in (int, np.int64) else None)


def _require_exact(value: Value) -> None:
    message = "an integer reached {value}, and compiled code holds them only up to 2**53; use floats, or compile=False"
    if type(value) is Symbol or abs(value) > _EXACT:
        ops.require(abs(value) <= _EXACT, value, NotImplementedError, message)


def _bounds_of(name: str, args: tuple[Value, ...]) -> tuple[float, float] | None:
    lows, highs = zip(*map(bounds, args), strict=True)
    if name in ("minimum", "maximum"):
        extreme = min if name == "minimum" else max
        return extreme(lows), extreme(highs)
    if name == "clip":
        return min(max(lows[:2]), lows[2]), min(max(highs[:2]), highs[2])
    return (0, highs[1] - 1) if name == "remainder" and lows[1] > 0 else None


def _wrapped(number: Symbol, kind: type) -> Symbol:
    """A whole number, brought into the range of an integer type as overflow brings it."""
    if kind in (int, np.int64):
        return number
    limits = np.iinfo(kind)
    if limits.bits == 64:
        _require_exact(ops.where(number < limits.min, number + 2.0**64, 0.0))
        return number
    return (number - float(limits.min)) % 2.0**limits.bits + float(limits.min)


def convert(value: Value, kind: type) -> Value:
    """`kind(value)` for one of Python's types, and `value.astype(kind)` for one of NumPy's."""
    if type(value) is not Symbol:
        return kind(value) if kind in (int, float, bool, Count) else np.asarray(value).astype(kind)[()]
    if value.kind is kind:
        return value
    tape = value.tape
    if kind in (bool, np.bool_):
        return tape.truth(value).typed(kind)
    number = tape.number(value)
    if kind in (float, np.float64, Count):
        return number.typed(kind)
    if kind is np.float32:
        return tape.apply(Op.FLOAT32, number).typed(kind)
    if not is_integer(kind):
        tape.refuse(f"it makes a {kind.__name__} of a value that differs between particles; use floats")
    known = (0, 1) if value.logical else value.bounds
    if not (value.logical or is_integer(value.kind)):
        if kind is int:
            tape.require(number == number, number, ValueError, "cannot convert float NaN to integer")
            tape.require(abs(number) != math.inf, number, OverflowError, "cannot convert float infinity to integer")
        number = tape.apply(Op.TRUNC, number) + 0.0
        if kind is not int:
            with np.errstate(all="ignore"):
                beyond = float(np.array(math.nan).astype(kind))  # the processor's choice
            number = ops.where(abs(number) < 2.0 ** (63 if np.iinfo(kind).bits == 64 else 31), number, beyond)
    return _wrapped(number, kind).typed(kind, known if kind in (int, np.int64) else None)


def select(test: Symbol, a: Value, b: Value, kind: type | None = None) -> Symbol:
    """`a` where `test` holds, else `b`, as a number of a type that serves both."""
    kind = kind or joined(kind_of(a), kind_of(b))
    tape = test.tape
    tape.n_mixed += is_integer(kind_of(a)) != is_integer(kind_of(b))
    if kind in (bool, np.bool_):
        return tape.emit(Op.SELECT, (tape.truth(test), tape.truth(a), tape.truth(b))).typed(kind)
    chosen = tape.emit(Op.SELECT, (tape.truth(test), tape.number(a), tape.number(b)))
    if kind is np.float32:
        return convert(chosen, kind)
    lows, highs = zip(bounds(a), bounds(b), strict=True)
    return chosen.typed(kind, (min(lows), max(highs)) if is_integer(kind) else None)
