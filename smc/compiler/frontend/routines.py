"""NumPy's functions of whole arrays, on symbols. Those that are not here run NumPy's own code, on arrays of objects."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from smc.compiler import ops
from smc.compiler.frontend import kinds, linalg
from smc.compiler.frontend.arrays import (
    FUNCTIONS,
    Traced,
    dtype_of,
    holds_symbols,
    lift,
    look_up,
    mapped,
    objects,
    operand,
    settled,
)
from smc.compiler.ir.symbol import Symbol, Untraceable
from smc.compiler.ops import Value

Routine = Callable[..., Any]


def _for(*functions: Any) -> Callable[[Routine], Routine]:
    def register(routine: Routine) -> Routine:
        FUNCTIONS.update(dict.fromkeys(functions, routine))
        return routine

    return register


def as_array(value: Any) -> Any:
    """`np.asarray`."""
    return value if type(value) is Traced else lift(operand(value))


def apply_at(ufunc: np.ufunc, array: Traced, index: Any, *operands: Any) -> None:
    """`np.add.at`, and the like."""
    index = index if isinstance(index, tuple) else (index,)
    if len(index) != array.ndim or any(isinstance(part, slice) or dtype_of(part).kind == "b" for part in index):
        raise Untraceable(f"this use of {ufunc.__name__}.at has no compiled form; give one index for each axis")
    for parts in np.broadcast(*map(operand, (*index, *operands))):
        place = parts[: len(index)]
        array[place] = ufunc(array[place], *parts[len(index) :])


def _along(function: Callable[[np.ndarray], Any]) -> Routine:
    """`function` of a vector, made to take an `axis` as `np.argmax` does."""

    def routine(a: Any, axis: int | None = None) -> Any:
        a = operand(a)
        if axis is None or a.ndim == 1:
            return function(a.ravel())
        return lift(np.apply_along_axis(lambda row: objects(function(row)), axis, a))

    return routine


@_for(np.where)
def _where(test: Any, *choices: Any) -> Any:
    if len(choices) != 2:
        raise Untraceable("it makes a list whose length differs between particles; use np.where(mask, a, b)")
    specimens = [kinds.kind_of(v)(1) if kinds.is_number(v) else dtype_of(v) for v in choices]
    kind = np.result_type(*specimens).type

    def single(holds: Value, a: Value, b: Value) -> Value:
        return kinds.select(holds, a, b, kind) if type(holds) is Symbol else kinds.convert(a if holds else b, kind)

    return mapped(single, test, *choices)


@_for(np.select)
def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for test, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = _where(test, choice, default)
    return default


@_for(np.clip)
def _clip(a: Any, a_min: Any = None, a_max: Any = None, out: Any = None, *, min: Any = None, max: Any = None) -> Any:
    a, low, high = as_array(a), (min if a_min is None else a_min), (max if a_max is None else a_max)
    a = np.copy(a) if low is None and high is None and np.ndim(a) else a
    a = a if low is None else np.maximum(a, low)
    a = a if high is None else np.minimum(a, high)
    return a if out is None else np.positive(a, out=out)


@_for(np.interp)
def _interpolate(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None) -> Any:
    if holds_symbols(xp) and period is not None:
        raise Untraceable("np.interp's knots differ between particles; then it can have no period")
    knots, heights = settled(as_array(xp).astype(float)), as_array(fp).astype(float)
    if period is not None:
        order = np.argsort(knots := knots % (period := abs(period)))
        x, knots = np.remainder(as_array(x), period), np.add.outer([-period, 0, period], knots[order]).ravel()
        heights = np.tile(heights[order], 3)
    heights = settled(heights)
    slopes = np.append(np.diff(heights) / np.diff(knots), 0.0)
    following, next_knots = np.append(heights[1:], heights[-1:]), np.append(knots[1:], knots[-1])
    is_tame = not holds_symbols(slopes) and np.isfinite(slopes).all()

    def single(v: Value) -> Value:
        at = _count_below(knots[1:], v, inclusive=True)
        height, slope, knot = (look_up(table, at) for table in (heights, slopes, knots))
        inside = slope * (v - knot) + height
        if not is_tame:  # as NumPy has it: from the other end, and failing that a flat stretch's own height
            end = look_up(following, at)
            inside = ops.where(inside == inside, inside, slope * (v - look_up(next_knots, at)) + end)
            inside = ops.where((v == knot) | ((inside != inside) & (height == end) & (v == v)), height, inside)
        above = ops.where(v > knots[-1], heights[-1] if right is None else right, inside)
        return kinds.convert(ops.where(v < knots[0], heights[0] if left is None else left, above), np.float64)

    return mapped(single, x)


def _count_below(knots: np.ndarray, v: Value, *, inclusive: bool) -> Value:
    """How many of the sorted `knots` lie below `v`, by bisection. NaN lies above them all."""
    if holds_symbols(knots):
        return np.sum(~(knots > v) if inclusive else ~(knots >= v))
    if type(v) is not Symbol or not len(knots):
        return np.searchsorted(knots, v if len(knots) else 0, "right" if inclusive else "left")
    count: Any = 0.0
    for bit in reversed(range(len(knots).bit_length())):
        trial = count + float(1 << bit)
        knot = v.tape.lookup(knots, trial - 1.0)
        count = ops.where(~((knot > v) if inclusive else (knot >= v)) & (trial <= len(knots)), trial, count)
    return count.typed(np.int64, (0, len(knots)))


@_for(np.searchsorted)
def _search_sorted(a: Any, v: Any, side: str = "left") -> Any:
    knots = as_array(a) if holds_symbols(a) else np.array(settled(a), float)
    return mapped(lambda one: _count_below(knots, one, inclusive=side == "right"), v)


@_for(np.digitize)
def _digitize(x: Any, bins: Any, right: bool = False) -> Any:
    if holds_symbols(bins) or (np.diff(settled(bins)) < 0).any():
        raise Untraceable("np.digitize needs fixed, rising bins; use np.searchsorted")
    return _search_sorted(bins, x, "left" if right else "right")


def _position_of_best(better: np.ufunc, values: np.ndarray) -> Value:
    """The first NaN wins, as in NumPy."""
    best, position = values[0], np.int64(0)
    for k, value in enumerate(values[1:], 1):
        wins = (better(value, best) | np.isnan(value)) & ~np.isnan(best)
        best, position = _where(wins, value, best), _where(wins, k, position)
    return position


def _sorted_pairs(values: np.ndarray) -> tuple[list[Value], list[Value]]:
    """The values in order, NaN last, and their positions: a stable sorting network, for a short vector."""
    ordered, order = values.tolist(), list(np.arange(len(values)))
    for end in range(len(values) - 1, 0, -1):
        for k in range(end):
            swap = ~np.less_equal(ordered[k], ordered[k + 1]) & ~np.isnan(ordered[k + 1])
            for items in (ordered, order):
                items[k : k + 2] = _where(swap, items[k + 1], items[k]), _where(swap, items[k], items[k + 1])
    return ordered, order


def _sorting(which: int) -> Routine:
    along = _along(lambda values: as_array(_sorted_pairs(values)[which]))
    return lambda a, axis=-1, kind=None: along(a, axis)


def _median(values: np.ndarray) -> Value:
    ordered = _sorted_pairs(values)[0]
    middle = np.mean(as_array(ordered[(len(ordered) - 1) // 2 : len(ordered) // 2 + 1]))
    return _where(np.isnan(ordered[-1]), np.nan, middle)


@_for(np.linalg.norm)
def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: Any = False) -> Any:
    x = np.atleast_1d(as_array(x))
    x = abs(x) if dtype_of(x).kind == "c" else x if dtype_of(x).kind == "f" else x.astype(float)
    if ord == 0 or ord == -np.inf or (ord is not None and x.ndim > 1 and axis is None):
        raise Untraceable("this norm has no compiled form; write it out")
    if ord == np.inf:
        return np.max(abs(x), axis=axis, keepdims=keepdims)
    if ord is None or ord == 2:
        return np.sqrt(np.sum(x * x, axis=axis, keepdims=keepdims))
    return np.sum(abs(x) ** ord, axis=axis, keepdims=keepdims) ** (1 / ord)


@_for(np.nan_to_num)
def _nan_to_num(x: Any, copy: bool = True, nan: Any = 0.0, posinf: Any = None, neginf: Any = None) -> Any:
    if not copy:
        raise Untraceable("np.nan_to_num works in place; drop copy=False, and use what it returns")
    x = as_array(x)
    if dtype_of(x).kind != "f":
        return x.copy()
    most = float(np.finfo(dtype_of(x)).max)
    high, low = most if posinf is None else posinf, -most if neginf is None else neginf
    return _select([x != x, x == np.inf, x == -np.inf], [nan, high, low], x)


@_for(np.round, np.around)
def _round(a: Any, decimals: int = 0) -> Any:
    a, scale = as_array(a), 10.0 ** abs(decimals)
    if dtype_of(a).kind in "iu":
        return a if decimals >= 0 else (np.rint(a / scale) * scale).astype(dtype_of(a))
    return np.rint(a) if not decimals else np.rint(a * scale) / scale if decimals > 0 else np.rint(a / scale) * scale


@_for(np.diff)
def _diff(a: Any, n: int = 1, axis: int = -1) -> Any:
    a = np.moveaxis(as_array(a), axis, 0)
    for _ in range(n):
        a = a[1:] != a[:-1] if dtype_of(a).kind == "b" else a[1:] - a[:-1]
    return np.moveaxis(a, 0, axis)


@_for(np.mean)
def _mean(a: Any, axis: Any = None, keepdims: bool = False) -> Any:
    a = np.atleast_1d(as_array(a))
    total = np.sum(a if dtype_of(a).kind in "fc" else a.astype(float), axis=axis, keepdims=keepdims)
    return total / (a.size // np.size(total))


@_for(np.var)
def _variance(a: Any, axis: Any = None, ddof: int = 0, keepdims: bool = False) -> Any:
    gaps = np.atleast_1d(as_array(a)) - _mean(a, axis, keepdims=True)
    total = np.sum(np.square(abs(gaps)), axis=axis, keepdims=keepdims)
    return total / (gaps.size // np.size(total) - ddof)


@_for(np.isclose)
def _is_close(a: Any, b: Any, rtol: Any = 1e-5, atol: Any = 1e-8) -> Any:
    a, b = as_array(a), as_array(b) * 1.0
    return ((abs(a - b) <= atol + rtol * abs(b)) & np.isfinite(b)) | (a == b)


@_for(np.full_like)
def _full_like(a: Any, fill_value: Any, dtype: Any = None, order: Any = "K", subok: Any = True,
               shape: Any = None) -> Any:  # fmt: skip
    dtype = dtype_of(a) if dtype is None or np.dtype(dtype) == object else dtype
    return _full(np.shape(operand(a)) if shape is None else shape, fill_value, dtype)


@_for(np.full)
def _full(shape: Any, fill_value: Any, dtype: Any = None) -> Any:
    filled = lift(np.broadcast_to(operand(fill_value), shape).copy())
    return mapped(lambda v: kinds.convert(v, np.dtype(dtype or dtype_of(fill_value)).type), filled)


@_for(np.linspace)
def _linspace(start: Any, stop: Any, num: int = 50, endpoint: bool = True) -> Any:
    if np.ndim(start) or np.ndim(stop) or num < 2:
        raise Untraceable("this use of np.linspace has no compiled form; scale np.arange")
    points = np.arange(num) * ((stop - start) / (num - endpoint)) + start
    return np.append(points[:-1], stop) if endpoint else points


@_for(np.dot)
def _dot(a: Any, b: Any) -> Any:
    a, b = as_array(a), as_array(b)
    return a * b if not np.ndim(a) or not np.ndim(b) else a @ b if b.ndim < 3 else lift(np.dot(*map(objects, (a, b))))


def _floats(a: Any) -> np.ndarray:
    return objects(as_array(a).astype(float))


@_for(np.linalg.solve)
def _solve(a: Any, b: Any) -> Any:
    solution, pivots = linalg.solve(_floats(a), _floats(b))
    for pivot in pivots:
        ops.require(pivot != 0, 0.0, np.linalg.LinAlgError, "Singular matrix")
    return lift(solution)


@_for(np.linalg.cholesky)
def _cholesky(a: Any) -> Any:
    factor = linalg.cholesky(_floats(a).tolist(), singular=False)
    for k, row in enumerate(factor):
        ops.require(row[k] > 0, 0.0, np.linalg.LinAlgError, "Matrix is not positive definite")
    return as_array(factor)


@_for(np.linalg.det)
def _determinant(a: Any) -> Value:
    product = np.float64(1)
    for pivot in linalg.solve(_floats(a), np.empty((len(a), 0)))[1]:
        product = _where(product == 0, 0.0, product * pivot)
    return product


def _on_arrays(function: Any) -> Routine:
    """`function`, with its first argument an array of symbols or a list of them. Their entries keep their types."""

    def routine(first: Any, *args: Any, **options: Any) -> Any:
        first = [_view(part) for part in first] if function in _JOINING else _view(first)
        return lift(getattr(function, "_implementation", function)(first, *args, **options))

    return routine


def _view(value: Any) -> Traced:
    return operand(value).view(Traced)


_JOINING = np.concatenate, np.stack, np.hstack, np.vstack, np.column_stack
_REDUCTIONS = np.sum, np.prod, np.max, np.min, np.amax, np.amin, np.any, np.all, np.cumsum, np.cumprod

FUNCTIONS.update({function: _on_arrays(function) for function in (*_JOINING, *_REDUCTIONS)})
FUNCTIONS.update({
    np.sinc: lambda x: _where(x == 0, 1.0, np.sin(np.pi * x) / (np.pi * x)),
    np.nansum: lambda a, axis=None: np.sum(_where(np.isnan(as_array(a)), False, a), axis=axis),
    np.count_nonzero: lambda a, axis=None: np.sum(as_array(a) != 0, axis=axis),
    np.std: lambda *args, **options: np.sqrt(_variance(*args, **options)),
    np.allclose: lambda *args, **options: np.all(_is_close(*args, **options)),
    np.array_equal: lambda a, b: np.shape(a) == np.shape(b) and np.all(as_array(a) == b).item(),
    np.sort: _sorting(0),
    np.argsort: _sorting(1),
    np.median: _along(_median),
    np.argmax: _along(functools.partial(_position_of_best, np.greater)),
    np.argmin: _along(functools.partial(_position_of_best, np.less)),
    np.take: lambda a, indices: look_up(np.ravel(a), indices),
    np.choose: lambda a, choices: mapped(lambda k, *options: look_up(as_array(options), k), a, *choices),
    np.zeros_like: lambda a, *args, **options: _full_like(a, 0, *args, **options),
    np.empty_like: lambda a, *args, **options: _full_like(a, 0, *args, **options),
    np.ones_like: lambda a, *args, **options: _full_like(a, 1, *args, **options),
    np.linalg.inv: lambda a: _solve(a, np.eye(len(a))),
})  # fmt: skip
