"""NumPy's and SciPy's elementwise functions, by name, in terms of the tape's operations."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from smc.compiler.ir.tape import Symbol, Tape
from smc.compiler.ops import Value, is_finite, where


def _tape(*args: Value) -> Tape:
    return next(arg.tape for arg in args if type(arg) is Symbol)


def _primitive(op: str, *, logical: bool = False) -> Callable[..., Symbol]:
    return lambda *args: _tape(*args).apply(op, *args, logical=logical)


def _connective(join: Callable[[Any, Any], Any]) -> Callable[..., Symbol]:
    return lambda a, b: join(_tape(a, b).truth(a), _tape(a, b).truth(b))


def _symbol_first(join: Callable[[Any, Any], Any]) -> Callable[..., Symbol]:
    """A NumPy boolean on the left would hand the operation back to the ufunc."""
    return lambda a, b: join(a, b) if type(a) is Symbol else join(b, a)


def _sine_or_cosine(which: int) -> Callable[[Symbol], Symbol]:
    return lambda x: x.tape.emit("pick", (x.tape.apply("sincos", x),), which)


def _log(x: Symbol) -> Symbol:
    power = x.operand_of("exp")
    return x.tape.apply("log", x) if power is None else power


def _power(x: Value, n: Value) -> Value:
    if type(n) is not Symbol:
        if n == 0.5:
            return np.sqrt(x)
        if n == 2 or (isinstance(n, int | np.integer) and 0 < abs(int(n)) <= 6):
            product = x
            for bit in bin(abs(int(n)))[3:]:
                product = product * product * x if bit == "1" else product * product
            return product if n > 0 else 1.0 / product
    return _tape(x, n).apply("pow", x, n)


def _floor_divide(a: Value, b: Value) -> Value:
    quotient, rest = a / b, a % b
    whole = where(is_finite(rest), np.rint((a - rest) / b), -1.0)  # the rest is infinite for -1 // inf
    return where(is_finite(quotient), whole, where(b == 0, quotient, quotient + 0 * a))


def _log_add_exp(a: Value, b: Value) -> Value:
    return where(a == b, a + math.log(2), np.maximum(a, b) + np.log1p(np.exp(-abs(a - b))))


_SAME_NAME = (
    "add subtract multiply divide remainder negative absolute sqrt floor ceil rint trunc copysign minimum maximum "
    "exp expm1 log1p tanh arctan2 hypot exp2 log2 log10 cbrt sinh cosh fmod erf erfc"
)
_RENAMED = {"fabs": "absolute", "arcsinh": "asinh", "arccosh": "acosh", "arctanh": "atanh", "gammaln": "lgamma",
            "gamma": "tgamma"}  # fmt: skip
_COMPARISONS = {"less": "lt", "less_equal": "le", "greater": "gt", "greater_equal": "ge", "equal": "eq",
                "not_equal": "ne"}  # fmt: skip

ELEMENTWISE: dict[str, Callable[..., Value]] = {
    **{name: _primitive(name) for name in _SAME_NAME.split()},
    **{name: _primitive(op) for name, op in _RENAMED.items()},
    **{name: _primitive(op, logical=True) for name, op in _COMPARISONS.items()},
    "logical_and": _connective(operator.and_),
    "logical_or": _connective(operator.or_),
    "logical_xor": _connective(operator.xor),
    "logical_not": operator.invert,
    "bitwise_and": _symbol_first(operator.and_),
    "bitwise_or": _symbol_first(operator.or_),
    "bitwise_xor": _symbol_first(operator.xor),
    "invert": operator.invert,
    "positive": operator.pos,
    "conjugate": operator.pos,
    "log": _log,
    "power": _power,
    "float_power": _power,
    "floor_divide": _floor_divide,
    "logaddexp": _log_add_exp,
    "sin": _sine_or_cosine(0),
    "cos": _sine_or_cosine(1),
    "tan": lambda x: np.sin(x) / np.cos(x),
    "arctan": lambda x: np.arctan2(x, 1.0),
    "arcsin": lambda x: np.arctan2(x, np.sqrt((1.0 - x) * (1.0 + x))),
    "arccos": lambda x: np.arctan2(np.sqrt((1.0 - x) * (1.0 + x)), x),
    "square": lambda x: x * x,
    "reciprocal": lambda x: 1.0 / x,
    "sign": lambda x: where(x > 0, 1.0, where(x < 0, -1.0, abs(x))),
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
    "logit": lambda p: where(abs(p - 0.5) < 0.2, np.log1p((2.0 * p - 1.0) / (1.0 - p)), np.log(p / (1.0 - p))),
    "ndtr": lambda x: 0.5 * x.tape.apply("erfc", x * -math.sqrt(0.5)),
    "xlogy": lambda x, y: where((x == 0) & (y == y), 0.0, x * np.log(y)),
}
