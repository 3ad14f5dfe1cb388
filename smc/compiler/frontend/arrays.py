"""Arrays of symbols, and constant tables that a symbol can index."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from smc.compiler import ops
from smc.compiler.frontend import linalg
from smc.compiler.frontend.functions import ELEMENTWISE
from smc.compiler.ir.tape import Symbol, Untraceable
from smc.errors import ModelError

# Zeros of a constant matrix with more entries than this are left out of products. In a smaller one they cost next
# to nothing, and keeping them means that no parameter value changes the code.
_SPARSE_ABOVE = 36


class Traced(np.ndarray):
    """An array of symbols and numbers, on which NumPy's functions record instead of computing."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return apply_ufunc(ufunc, method, inputs, options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return apply_function(function, args, options)

    def __getitem__(self, index: Any) -> Any:
        return _look_up(self, index) if holds_symbols(index) else super().__getitem__(index)

    def __setitem__(self, index: Any, value: Any) -> None:
        if not holds_symbols(index):
            super().__setitem__(index, value)
        elif np.ndim(value) == 0 and np.shape(index) == self.shape and all(map(ops.is_logical, _plain(index).flat)):
            super().__setitem__(..., np.where(index, value, self))
        else:
            raise Untraceable("it writes to places that differ between particles; use np.where(mask, a, b)")

    def astype(self, dtype: Any, *args: Any, **options: Any) -> Any:  # type: ignore[override]
        if np.dtype(dtype).kind == "O":
            return self.copy()
        return _map(lambda v: v.astype(dtype) if type(v) is Symbol else np.dtype(dtype).type(v), self)

    def round(self, decimals: Any = 0) -> Any:  # type: ignore[override]
        return np.round(self, decimals)

    def argmax(self) -> Any:  # type: ignore[override]
        return np.argmax(self)

    def argmin(self) -> Any:  # type: ignore[override]
        return np.argmin(self)


class Table(np.ndarray):
    """A plain array that a state can index, although states are floats or symbols."""

    def __getitem__(self, index: Any) -> Any:
        if holds_symbols(index):
            return _look_up(self, index)
        return super().__getitem__(tuple(map(_whole, index)) if type(index) is tuple else _whole(index))

    def __array_wrap__(self, array: np.ndarray, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if array.ndim == 0 else array.view(Traced if array.dtype == object else Table)

    def __repr__(self) -> str:
        return repr(self.view(np.ndarray))


def _whole(index: Any) -> Any:
    return int(index) if isinstance(index, float) and index.is_integer() else index


def holds_symbols(value: Any) -> bool:
    if type(value) is Symbol:
        return True
    if isinstance(value, np.ndarray):
        return value.dtype == object and any(type(item) is Symbol for item in value.flat)
    return isinstance(value, list | tuple) and any(map(holds_symbols, value))


def lift(value: Any) -> Any:
    """`value`, with arrays of objects made `Traced`."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        return value.item() if value.ndim == 0 else value.view(Traced)
    return type(value)(map(lift, value)) if type(value) in (list, tuple) else value


def vector(values: Any) -> Any:
    """A list of components as the array that users' code expects."""
    if any(type(value) is Symbol for value in values):
        return np.array(values, dtype=object).view(Traced)
    return np.array(values, dtype=float)


def _plain(value: Any) -> Any:
    if type(value) is Symbol:
        return np.array(value, dtype=object)
    if isinstance(value, np.ndarray):
        return value.view(np.ndarray)
    return np.array(value, dtype=object if holds_symbols(value) else None)


def _map(function: Callable[..., Any], *inputs: Any) -> Any:
    return lift(np.frompyfunc(function, len(inputs), 1)(*map(_plain, inputs)))


def apply_ufunc(ufunc: np.ufunc, method: str, inputs: tuple[Any, ...], options: dict[str, Any]) -> Any:
    if len(inputs) == 1 and type(inputs[0]) is Symbol and not options and method == "__call__":
        return ELEMENTWISE.get(ufunc.__name__, lambda _: _elementwise(ufunc, method, inputs, options))(inputs[0])
    out = options.pop("out", None)
    result = _matmul(*inputs) if ufunc is np.matmul else _elementwise(ufunc, method, inputs, options)
    if out is None:
        return result
    if out[0].dtype != object:
        raise Untraceable("it writes into an array of floats; write a = a + b in place of a += b")
    out[0][...] = result
    return out[0]


def _elementwise(ufunc: np.ufunc, method: str, inputs: tuple[Any, ...], options: dict[str, Any]) -> Any:
    rule = ELEMENTWISE.get(ufunc.__name__)
    if rule is None or options.pop("where", True) is not True:
        raise Untraceable(f"this use of {ufunc.__name__} has no compiled form; build it from NumPy's usual functions")

    def single(*args: Any) -> Any:
        return rule(*args) if Symbol in map(type, args) else ufunc(*args)

    if method != "__call__":
        options.pop("dtype", None)
        general = np.frompyfunc(single, 2, 1, identity=ufunc.identity if np.size(inputs[0]) == 0 else None)
        return lift(getattr(general, method)(*map(_plain, inputs), **options))
    if any(isinstance(value, np.ndarray | list | tuple) for value in inputs):
        return _map(single, *inputs)
    return single(*inputs)


def _matmul(a: Any, b: Any) -> Any:
    a, b = _plain(a), _plain(b)
    if a.ndim == 2 and a.dtype != object and a.size > _SPARSE_ABOVE and b.shape == a.shape[1:]:
        return vector([ops.total(b[k] * row[k] for k in np.flatnonzero(row)) for row in a])
    return lift(np.matmul(a.astype(object), b.astype(object)))


def _look_up(array: np.ndarray, index: Any) -> Any:
    array = array.view(np.ndarray)
    index = index if type(index) is tuple else (index,)
    if len(index) > array.ndim or any(part is None or part is Ellipsis for part in index):
        raise Untraceable("it indexes a table in an unusual way; give one index or slice for each axis")
    if any(isinstance(part, np.ndarray | list) for part in index):
        return _map(lambda *parts: _look_up(array, parts), *index)
    steps = [int(np.prod(array.shape[axis + 1 :])) for axis in range(array.ndim)]
    moving, offsets = [], np.zeros((), int)
    for part, size, step in zip([*index, *[slice(None)] * array.ndim], array.shape, steps, strict=False):
        if type(part) is not Symbol:
            offsets = np.add.outer(offsets, np.arange(size)[part] * step)
            continue
        if part.logical:
            raise Untraceable("it picks entries with a mask; use np.where(mask, a, b)")
        message = f"index {{value}} is not a position in a table of {size}; hold it in range with np.clip and int()"
        ops.require((part >= -size) & (part < size) & (np.floor(part) == part), part, ModelError, message)
        moving.append(ops.where(part < 0, part + size, part) * step)
    start = ops.total(moving)
    if array.dtype == object:
        return _map(lambda offset: ops.choose(start + offset, array.ravel().tolist()), offsets)
    owner = array
    while isinstance(base := owner.base, np.ndarray) and base.__array_interface__ == owner.__array_interface__:
        owner = base  # many look-ups in one table then share one copy of it
    return _map(lambda offset: start.tape.lookup(owner, start + offset), offsets)


def _interpolate(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None) -> Any:
    if holds_symbols(xp) or holds_symbols(fp):
        raise Untraceable("np.interp's table differs between particles; only its first argument may")
    knots, heights = np.array(xp, float), np.array(fp, float)
    if period is not None:
        order = np.argsort(knots := knots % (period := abs(period)))
        x, knots = _map(np.remainder, x, period), np.add.outer([-period, 0, period], knots[order]).ravel()
        heights = np.tile(heights[order], 3)
    slopes = np.append(np.diff(heights) / np.diff(knots), 0.0)

    def single(v: Any) -> Any:
        if type(v) is not Symbol:
            return np.interp(v, knots, heights, left, right)
        at = _count_below(knots[1:], v, inclusive=True)
        inside = v.tape.lookup(heights, at) + v.tape.lookup(slopes, at) * (v - v.tape.lookup(knots, at))
        above = ops.where(v > knots[-1], heights[-1] if right is None else right, inside)
        return ops.where(v < knots[0], heights[0] if left is None else left, above)

    return _map(single, x)


def _count_below(knots: np.ndarray, v: Symbol, *, inclusive: bool) -> Any:
    """How many of the sorted `knots` lie below `v`, by bisection."""
    count: Any = 0.0
    for bit in reversed(range(len(knots).bit_length())):
        trial = count + float(1 << bit)
        knot = v.tape.lookup(knots, trial - 1.0)
        count = ops.where(((knot <= v) if inclusive else (knot < v)) & (trial <= len(knots)), trial, count)
    return count


def _search_sorted(a: Any, v: Any, side: str = "left") -> Any:
    knots = np.array(a, float)
    return _map(lambda one: _count_below(knots, one, inclusive=side == "right"), v)


def _position_of_best(better: np.ufunc, values: Any) -> Any:
    flat = _plain(values).ravel()
    best, position = flat[0], 0.0
    for k, value in enumerate(flat[1:], 1):
        wins = better(value, best)
        best, position = ops.where(wins, value, best), ops.where(wins, float(k), position)
    return position


def _select(tests: Any, choices: Any, default: Any = 0) -> Any:
    for test, choice in reversed(list(zip(tests, choices, strict=True))):
        default = _map(ops.where, test, choice, default)
    return default


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    a, low, high = lift(_plain(a)), (min if a_min is None else a_min), (max if a_max is None else a_max)
    a = a if low is None else np.maximum(a, low)
    return a if high is None else np.minimum(a, high)


def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: Any = False) -> Any:
    x = np.atleast_1d(lift(_plain(x)))
    if ord is not None and x.ndim > 1 and axis is None:
        raise Untraceable("this matrix norm has no compiled form; write it out")
    if ord == np.inf:
        return np.max(abs(x), axis=axis, keepdims=keepdims)
    power = 2 if ord is None else ord
    return np.sum(x * x if power == 2 else abs(x) ** power, axis=axis, keepdims=keepdims) ** (1 / power)


def _nan_to_num(x: Any, copy: bool = True, nan: Any = 0.0, posinf: Any = None, neginf: Any = None) -> Any:
    if not copy:
        raise Untraceable("np.nan_to_num works in place; drop copy=False, and use what it returns")
    most = float(np.finfo(float).max)
    high, low = most if posinf is None else posinf, -most if neginf is None else neginf
    return _map(lambda v: ops.where(v != v, nan, ops.where(v == np.inf, high, ops.where(v == -np.inf, low, v))), x)


def _sort(a: Any) -> Any:
    """A sorting network, for a short vector."""
    if np.ndim(a := _plain(a)) != 1:
        raise Untraceable("only a vector can be sorted; sort each row on its own")
    values = a.tolist()
    for end in range(len(values) - 1, 0, -1):
        for k in range(end):
            values[k : k + 2] = np.fmin(values[k], values[k + 1]), np.maximum(values[k], values[k + 1])
    return vector(values)


def _median(a: Any) -> Any:
    ordered = _sort(_plain(a).ravel())
    middle = (ordered[(len(ordered) - 1) // 2] + ordered[len(ordered) // 2]) / 2
    return ops.where(ordered[-1] == ordered[-1], middle, np.nan)


def _sinc(x: Any) -> Any:
    return np.where(x == 0, 1.0, np.sin(np.pi * x) / (np.pi * x))


_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.where: functools.partial(_map, ops.where),
    np.select: _select,
    np.clip: _clip,
    np.interp: _interpolate,
    np.searchsorted: _search_sorted,
    np.sinc: _sinc,
    np.nan_to_num: _nan_to_num,
    np.nansum: lambda a, axis=None: np.sum(_map(lambda v: ops.where(v == v, v, 0.0), a), axis=axis),
    np.count_nonzero: lambda a, axis=None: np.sum(_map(lambda v: (v != 0) * 1.0, a), axis=axis),
    np.sort: _sort,
    np.median: _median,
    np.take: lambda a, indices: _look_up(_plain(a).ravel(), indices),
    np.choose: lambda index, choices: _look_up(_plain(choices), index),
    np.round: lambda a, decimals=0: np.rint(a * 10.0**decimals) / 10.0**decimals if decimals else np.rint(a),
    np.around: lambda a, decimals=0: np.round(a, decimals),
    np.argmax: functools.partial(_position_of_best, np.greater),
    np.argmin: functools.partial(_position_of_best, np.less),
    np.linalg.norm: _norm,
    np.linalg.solve: lambda a, b: lift(linalg.solve(_plain(a), _plain(b))),
    np.linalg.inv: lambda a: lift(linalg.solve(_plain(a), np.eye(len(a)))),
    np.linalg.cholesky: lambda a: lift(np.array(linalg.cholesky(_plain(a).tolist()), dtype=object)),
}
_REDUCTIONS = {np.sum, np.prod, np.max, np.min, np.amax, np.amin, np.any, np.all, np.cumsum, np.mean}


def apply_function(function: Any, args: tuple[Any, ...], options: dict[str, Any]) -> Any:
    if function in _FUNCTIONS:
        return _FUNCTIONS[function](*args, **options)
    if function in _REDUCTIONS:
        args = (_plain(args[0]).view(Traced), *args[1:])
    return lift(getattr(function, "_implementation", function)(*args, **options))
