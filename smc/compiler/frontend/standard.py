"""Python's builtins, `math`, and functions of SciPy that are not ufuncs, for arguments that hold symbols."""

from __future__ import annotations

import bisect
import cmath
import functools
import math
import operator
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from smc.compiler import ops
from smc.compiler.frontend import arrays, complexes, formulas, kinds, routines, sequences
from smc.compiler.frontend.flow import current
from smc.compiler.frontend.picked import Picked
from smc.compiler.ir.symbol import Symbol
from smc.compiler.ops import Value

REPLACED: dict[Any, Callable[..., Any]] = {}
BY_NAME: dict[tuple[str, str], Callable[..., Any]] = {}  # by package and name, for packages that may not be imported

_SAME = "sqrt cbrt exp exp2 expm1 log2 log10 log1p sin cos tan sinh cosh tanh fabs fmod copysign degrees radians"
_RENAMED = {"asin": np.arcsin, "acos": np.arccos, "atan": np.arctan, "atan2": np.arctan2, "asinh": np.arcsinh,
            "acosh": np.arccosh, "atanh": np.arctanh, "pow": np.power}  # fmt: skip
_NEVER_FAIL = {"cbrt", "tanh", "fabs", "copysign", "degrees", "radians", "atan", "atan2", "asinh", "erf", "erfc"}
_OVERFLOW = {"exp", "exp2", "expm1", "sinh", "cosh"}


def _single(value: Any) -> Value:
    """The one number of an array that Python is asked to take as a number."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        return value.item()
    if not kinds.is_number(value):
        raise TypeError(f"must be real number, not {type(value).__name__}")
    return value


def _float(value: Any) -> Value:
    return kinds.convert(_single(value), np.float64)


def _checked(name: str, function: Callable[..., Value]) -> Callable[..., Value]:
    """One of math's functions. Where NumPy's gives NaN or an infinity, it raises an error."""

    def checked(*args: Any) -> Value:
        x, *_ = numbers = [_float(arg) for arg in args]
        result = function(*numbers)
        if name in _OVERFLOW:
            ops.require((abs(result) != math.inf) | (abs(x) == math.inf), x, OverflowError, _range(name))
        elif name == "sqrt" or name in ("log", "log2", "log10"):
            ops.require(~(x < 0 if name == "sqrt" else x <= 0), x, ValueError, _domain(name))
        elif name in ("sin", "cos", "tan"):
            ops.require(abs(x) != math.inf, x, ValueError, _domain(name))
        elif name not in _NEVER_FAIL:
            is_known = functools.reduce(operator.and_, [v == v for v in numbers])
            is_finite = functools.reduce(operator.and_, map(ops.is_finite, numbers))
            is_pole = (abs(result) == math.inf) & is_finite
            too_large = is_pole & ((x != 0) if name == "pow" else (x > 0) if "gamma" in name else False)
            ops.require(~too_large, x, OverflowError, _range(name))
            ops.require(((result == result) | ~is_known) & ~is_pole, x, ValueError, _domain(name))
        return kinds.convert(result, float)

    return checked


def _domain(name: str) -> str:
    return f"math domain error: math.{name} of {{value}}"


def _range(name: str) -> str:
    return f"math range error: math.{name} of {{value}}"


def _special(name: str) -> Callable[..., Value]:
    def function(*args: Value) -> Value:
        from scipy import special

        return getattr(special, name)(*args)

    return function


def _log(x: Any, base: Any = None) -> Value:
    def natural(value: Any) -> Value:
        return _checked("log", np.log)(value) if type(value) is Symbol else math.log(value)

    return natural(x) if base is None else natural(x) / natural(base)


def _length(*sides: Any) -> Value:
    return kinds.convert(functools.reduce(np.hypot, map(_float, sides[1:]), abs(_float(sides[0]))), float)


def _is_close(a: Any, b: Any, *, rel_tol: float = 1e-9, abs_tol: float = 0.0) -> Value:
    a, b = _float(a), _float(b)
    near = abs(a - b) <= np.maximum(rel_tol * np.maximum(abs(a), abs(b)), abs_tol)
    return kinds.convert((a == b) | (near & ops.is_finite(a) & ops.is_finite(b)), bool)


def _whole(*values: Any) -> None:
    for value in values:
        if not hasattr(kinds.kind_of(value), "__index__"):
            raise TypeError(f"'{kinds.kind_of(value).__name__}' object cannot be interpreted as an integer")
        ops.require(value >= 0, value, ValueError, "an argument must not be negative; got {value}")


def _factorial(n: Value) -> Value:
    _whole(n)
    ops.require(n <= 170, n, NotImplementedError, "the factorial of {value} is too large; use math.lgamma")
    return arrays.look_up(np.array([float(math.factorial(k)) for k in range(171)]), n).typed(int)


def _combinations(n: Value, k: Value) -> Value:
    _whole(n, k)
    return kinds.convert(np.rint(_special("binom")(_float(n), _float(k))), int)


def _extreme(better: Callable[[Any, Any], Any], tighter: Callable[..., float]) -> Callable[..., Any]:
    """`min` or `max`, which keep what they have unless the next compares better, as nothing does with NaN."""

    def extreme(*args: Any, key: Callable[[Any], Any] | None = None, **options: Any) -> Any:
        items = list(args[0] if len(args) == 1 else args)
        if not items:
            return tighter(items, **options)
        pairs = [(item if key is None else key(item), item) for item in items]
        best = pairs[0]
        for pair in pairs[1:]:
            wins = sequences.ordered(better, pair[0], best[0])
            best = current().branch(wins, lambda new=pair: new, lambda old=best: old)  # type: ignore[misc]
        if key is None and type(best[1]) is Symbol and all(kinds.is_integer(kinds.kind_of(item)) for item in items):
            lows, highs = zip(*map(kinds.bounds, items), strict=True)
            return best[1].typed(best[1].kind, (tighter(lows), tighter(highs)))
        return best[1]

    return extreme


def _lazily(stop_at: bool) -> Callable[[Iterable[Any]], Value]:
    """`any` or `all`. A generator is run only for the particles that have no answer yet, as it may draw or fail."""

    def function(items: Iterable[Any]) -> Value:
        flow, iterator, found, end = current(), iter(items), [not stop_at], object()

        def run(stop: Any) -> None:
            def decide() -> None:
                found[0] = stop_at
                flow.leave(stop)

            while (item := next(iterator, end)) is not end:
                flow.branch(item, *([decide, lambda: None] if stop_at else [lambda: None, decide]))

        flow.heap.roots.append(found)
        try:
            flow.region(run)
        finally:
            flow.heap.roots.pop()
        return found[0]

    return function


def _specimen(value: Any) -> Any:
    return value.kind(1) if type(value) is Symbol else np.ones(1) if type(value) is arrays.Traced else value


def _sorted(items: Iterable[Any], *, key: Any = None, reverse: bool = False) -> list[Any]:
    """A stable insertion sort, by Python's own comparison."""
    pairs = [(item if key is None else key(item), item) for item in items]
    for end in range(1, len(pairs)):
        for k in range(end, 0, -1):
            a, b = pairs[k - 1 : k + 1]
            test = sequences.ordered(operator.lt, *((a[0], b[0]) if reverse else (b[0], a[0])))
            pairs[k - 1 : k + 1] = current().branch(test, lambda a=a, b=b: (b, a), lambda a=a, b=b: (a, b))  # type: ignore[misc]
    return [item for _, item in pairs]


def _log_sum_exp(a: Any, axis: Any = None, b: Any = None, keepdims: bool = False) -> Any:
    a = np.atleast_1d(routines.as_array(a))
    top = np.max(a, axis=axis, keepdims=True)
    top = np.where(np.isfinite(top), top, 0.0)
    total = np.sum(np.exp(a - top) if b is None else b * np.exp(a - top), axis=axis, keepdims=keepdims)
    return np.log(total) + arrays.lift(top.reshape(np.shape(total)))


def _softmax(x: Any, axis: Any = None) -> Any:
    raised = np.exp(routines.as_array(x) - np.max(routines.as_array(x), axis=axis, keepdims=True))
    return raised / np.sum(raised, axis=axis, keepdims=True)


def _as_type(kind: type) -> Callable[[Any], Any]:
    def converted(value: Any) -> Any:
        if type(value) is arrays.Traced:
            return value.astype(kind, copy=False)
        return arrays.mapped(lambda number: kinds.convert(number, kind), value)

    return converted


def _round(number: Any, ndigits: int | None = None) -> Any:
    """NumPy rounds the scaled float, which may be a tie; Python rounds its own floats by their exact values."""
    if kinds.kind_of(number) is not float or not ndigits:
        return round(number, ndigits)
    x, scale = _float(number), 10.0 ** abs(ndigits)
    scaled = x * scale if ndigits > 0 else x / scale
    excess = _product_error(x, scale) if ndigits > 0 else x - scaled * scale
    is_false_tie = (scaled - np.floor(scaled) == 0.5) & (excess != 0)
    whole = np.rint(ops.where(is_false_tie, scaled + np.copysign(0.5, excess), scaled))
    rounded = whole / scale if ndigits > 0 else whole * scale
    return kinds.convert(ops.where(abs(scaled) < 2.0**52, rounded, x), float)


def _product_error(a: Value, b: Value) -> Value:
    """What rounding takes from `a * b` (Dekker, 1971, A floating-point technique for extending the precision)."""

    def halves(value: Value) -> tuple[Value, Value]:
        spread = value * (2.0**27 + 1)
        high = spread - (spread - value)
        return high, value - high

    (a_high, a_low), (b_high, b_low) = halves(a), halves(b)
    return (a_high * b_high - a * b) + a_high * b_low + a_low * b_high + a_low * b_low


REPLACED.update({getattr(math, name): _checked(name, getattr(np, name)) for name in _SAME.split()})
REPLACED.update({getattr(math, name): _checked(name, function) for name, function in _RENAMED.items()})
REPLACED.update({getattr(math, name): _checked(name, _special(name)) for name in ("erf", "erfc", "gamma")})
REPLACED.update({kind: _as_type(kind) for kind in set(np.sctypeDict.values()) if np.dtype(kind).kind in "biuf"})
REPLACED.update({
    float: lambda value: kinds.convert(_single(value), float),
    int: lambda value: kinds.convert(_single(value), int),
    bool: lambda value: current().truth(value),
    min: _extreme(operator.lt, min),
    max: _extreme(operator.gt, max),
    any: _lazily(True),
    all: _lazily(False),
    sorted: _sorted,
    round: _round,
    range: sequences.span,
    len: lambda value: value.size if type(value) is Picked else len(value),
    isinstance: lambda value, kind: isinstance(_specimen(value), kind),
    type: lambda value: type(_specimen(value)),
    np.isscalar: lambda value: np.isscalar(_specimen(value)),
    complex: lambda real, imag=0.0: complexes.as_complex(real) + 1j * imag,
    cmath.exp: lambda z: np.exp(complexes.as_complex(z)),
    cmath.phase: arrays.FUNCTIONS[np.angle],
    cmath.rect: complexes.polar,
    bisect.bisect_left: lambda a, x: arrays.FUNCTIONS[np.searchsorted](a, x, "left").item(),
    bisect.bisect_right: lambda a, x: arrays.FUNCTIONS[np.searchsorted](a, x, "right").item(),
    math.log: _log,
    math.lgamma: _checked("lgamma", _special("gammaln")),
    math.hypot: _length,
    math.dist: lambda p, q: _length(*(a - b for a, b in zip(p, q, strict=True))),
    math.fsum: lambda terms: kinds.convert(sum(map(_float, terms)), float),
    math.isnan: lambda x: kinds.convert(np.isnan(_float(x)), bool),
    math.isinf: lambda x: kinds.convert(np.isinf(_float(x)), bool),
    math.isfinite: lambda x: kinds.convert(np.isfinite(_float(x)), bool),
    math.isclose: _is_close,
    math.remainder: lambda x, y: _checked("remainder", lambda a, b: a - b * np.rint(a / b))(x, y),
    math.factorial: _factorial,
    math.comb: _combinations,
})  # fmt: skip
BY_NAME.update({
    ("numpy.polynomial", "polyval"): lambda x, c: formulas.horner(routines.as_array(c)[::-1], x),
    ("scipy.special", "logsumexp"): _log_sum_exp,
    ("scipy.special", "softmax"): _softmax,
    ("scipy.special", "log_softmax"): lambda x: routines.as_array(x) - _log_sum_exp(x),
    ("scipy.special", "comb"): lambda n, k: np.where((k >= 0) & (k <= n), _special("binom")(n * 1.0, k * 1.0), 0.0),
    ("scipy.special", "factorial"): lambda n: np.where(n < 0, 0.0, _special("gamma")(n + 1.0)),
    ("scipy.linalg", "solve"): lambda a, b: arrays.FUNCTIONS[np.linalg.solve](a, b),
    ("scipy.linalg", "inv"): lambda a: arrays.FUNCTIONS[np.linalg.inv](a),
    ("scipy.linalg", "det"): lambda a: arrays.FUNCTIONS[np.linalg.det](a),
    ("scipy.linalg", "norm"): lambda a, ord=None: arrays.FUNCTIONS[np.linalg.norm](a, ord),
})  # fmt: skip
