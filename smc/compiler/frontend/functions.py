"""NumPy's and SciPy's elementwise functions, by name, in terms of the tape's operations on float64."""

from __future__ import annotations

import math
import operator
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from smc.compiler.backend.symbols import special_address
from smc.compiler.ir.operations import Op
from smc.compiler.ir.tape import Symbol, Tape
from smc.compiler.ops import Value, is_finite, where

Rule = Callable[..., Value]


def tape_of(*args: Value) -> Tape:
    return next(arg.tape for arg in args if type(arg) is Symbol)


def rule_for(ufunc: np.ufunc) -> Rule | None:
    """Any other real function of `scipy.special` is called in SciPy's own machine code, particle by particle."""
    name = ufunc.__name__
    special = sys.modules.get("scipy.special")
    if name in _RULES and (getattr(np, name, None) is ufunc or name == "clip" or getattr(special, name, None) is ufunc):
        return _RULES[name]
    if ufunc.nout == 1 and special is not None and special_address(name, ufunc.nin):
        return lambda *args: (tape := tape_of(*args)).emit(Op.SPECIAL, tuple(map(tape.number, args)), name)
    return None


def _primitive(op: Op) -> Rule:
    return lambda *args: tape_of(*args).apply(op, *args)


def _connective(join: Callable[[Any, Any], Any]) -> Rule:
    return lambda a, b: join(tape_of(a, b).truth(a), tape_of(a, b).truth(b))


def _log(x: Symbol) -> Symbol:
    power = None if x.tape.verbatim else x.operand_of(Op.EXP)
    return x.tape.apply(Op.LOG, x) if power is None else power


def _power(x: Value, n: Value) -> Value:
    if type(n) is not Symbol:
        if n == 0.5:
            return np.sqrt(x)
        if n == 2 or (isinstance(n, int) and 0 < abs(n) <= 6):
            product = x
            for bit in bin(abs(int(n)))[3:]:
                product = product * product * x if bit == "1" else product * product
            return product if n > 0 else 1.0 / product
    return tape_of(x, n).apply(Op.POWER, x, n)


def _floor_divide(a: Value, b: Value) -> Value:
    quotient, rest = a / b, a % b
    whole = where(is_finite(rest), np.rint((a - rest) / b), -1.0)  # the rest is infinite for -1 // inf
    whole = where(whole == 0, np.copysign(0.0, quotient), whole)
    return where(is_finite(quotient), whole, where(b == 0, quotient, quotient + 0 * a))


def _log_add_exp(a: Value, b: Value) -> Value:
    return where(a == b, a + math.log(2), np.maximum(a, b) + np.log1p(np.exp(-abs(a - b))))


_SAME_NAME = (
    "add subtract multiply divide remainder fmod minimum maximum copysign hypot arctan2 bitwise_and bitwise_or "
    "bitwise_xor negative absolute floor ceil rint trunc sqrt cbrt exp exp2 expm1 log2 log10 log1p sin cos sinh cosh "
    "tanh arcsinh arccosh arctanh erf erfc gammaln"
)
_RENAMED = {"fabs": Op.ABSOLUTE, "less": Op.LT, "less_equal": Op.LE, "greater": Op.GT, "greater_equal": Op.GE,
            "equal": Op.EQ, "not_equal": Op.NE}  # fmt: skip

_RULES: dict[str, Rule] = {
    **{name: _primitive(Op(name)) for name in _SAME_NAME.split()},  # type: ignore[call-arg]
    **{name: _primitive(op) for name, op in _RENAMED.items()},
    "logical_and": _connective(operator.and_),
    "logical_or": _connective(operator.or_),
    "logical_xor": _connective(operator.xor),
    "logical_not": lambda x: x == 0,
    "invert": lambda n: -1.0 - n,
    "left_shift": lambda n, bits: n * np.exp2(bits),
    "right_shift": lambda n, bits: np.floor(n * np.exp2(-np.minimum(bits, 64.0))),
    "positive": lambda x: x,
    "conjugate": lambda x: x,
    "log": _log,
    "power": _power,
    "float_power": _power,
    "floor_divide": _floor_divide,
    "logaddexp": _log_add_exp,
    "tan": lambda x: np.sin(x) / np.cos(x),
    "arctan": lambda x: np.arctan2(x, 1.0),
    "arcsin": lambda x: np.arctan2(x, np.sqrt((1.0 - x) * (1.0 + x))),
    "arccos": lambda x: np.arctan2(np.sqrt((1.0 - x) * (1.0 + x)), x),
    "square": lambda x: x * x,
    "reciprocal": lambda x: 1.0 / x,
    "sign": lambda x: where(x > 0, 1.0, where(x < 0, -1.0, abs(x))),
    "signbit": lambda x: np.copysign(1.0, x) < 0,
    "heaviside": lambda x, middle: where(x > 0, 1.0, where(x < 0, 0.0, where(x == 0, middle, x))),
    "fmin": lambda a, b: where((a <= b) | (b != b), a, b),
    "fmax": lambda a, b: where((a >= b) | (b != b), a, b),
    "clip": lambda x, low, high: np.minimum(np.maximum(x, low), high),
    "isnan": lambda x: x != x,
    "isinf": lambda x: abs(x) == math.inf,
    "isfinite": is_finite,
    **dict.fromkeys(("deg2rad", "radians"), lambda x: x * (math.pi / 180)),
    **dict.fromkeys(("rad2deg", "degrees"), lambda x: x * (180 / math.pi)),
    "expit": lambda x: 1.0 / (1.0 + np.exp(-x)),
    "log_expit": lambda x: np.minimum(x, 0.0) - np.log1p(np.exp(-abs(x))),
    "logit": lambda p: where(abs(p - 0.5) < 0.2, np.log1p((2.0 * p - 1.0) / (1.0 - p)), np.log(p / (1.0 - p))),
    "xlogy": lambda x, y: where((x == 0) & (y == y), 0.0, x * np.log(y)),
    "xlog1py": lambda x, y: where((x == 0) & (y == y), 0.0, x * np.log1p(y)),
}
