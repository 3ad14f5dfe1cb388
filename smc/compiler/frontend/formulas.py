"""NumPy's routines that are short formulas in the others: polynomials, counts, convolutions and Fourier transforms."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from smc.compiler import ops
from smc.compiler.frontend import arrays, complexes
from smc.compiler.frontend.arrays import FUNCTIONS, holds_symbols, mapped
from smc.compiler.frontend.routines import as_array
from smc.compiler.ir.symbol import Untraceable


def horner(coefficients: Any, x: Any) -> Any:
    """The highest power's coefficient comes first."""
    x = as_array(x)
    value = x * 0
    for coefficient in as_array(coefficients):
        value = value * x + coefficient
    return value


def interpolated(table: Any, x: Any) -> Any:
    """What a `scipy.interpolate.interp1d` gives."""
    if getattr(table, "_kind", None) != "linear" or table.y.ndim != 1 or len(table.x) < 2:
        raise Untraceable("interp1d compiles only if it is linear, with one column; use np.interp for each column")
    x, knots, heights = as_array(x), np.array(table.x, float), np.array(table.y, float)
    if table.bounds_error:
        for value in arrays.objects(x).flat:
            is_within = ~((value < knots[0]) | (value > knots[-1]))
            ops.require(is_within, value, ValueError, "{value} is outside the interpolation range")
    if not isinstance(fill := table.fill_value, str):
        left, right = fill if isinstance(fill, tuple) else (fill, fill)
        return FUNCTIONS[np.interp](x, knots, heights, np.asarray(left).item(), np.asarray(right).item())
    first, last = (np.diff(heights) / np.diff(knots))[[0, -1]]
    beyond = first * np.minimum(x - knots[0], 0.0) + last * np.maximum(x - knots[-1], 0.0)
    return FUNCTIONS[np.interp](x, knots, heights) + beyond


def _bincount(x: Any, weights: Any = None, minlength: int = 0) -> Any:
    if not minlength:
        raise Untraceable("np.bincount's length differs between particles; give minlength")
    x = as_array(x)
    for value in x if holds_symbols(x) else ():
        message = "np.bincount was given {value}, which is not from 0 to minlength - 1; raise minlength"
        ops.require((value >= 0) & (value < minlength), value, NotImplementedError, message)
    hits = np.equal.outer(np.arange(max(minlength, 1 + (0 if holds_symbols(x) else max(x)))), x)
    return np.sum(hits if weights is None else np.where(hits, as_array(weights), 0.0), axis=1)


def _histogram(a: Any, bins: Any, weights: Any = None) -> tuple[Any, np.ndarray]:
    if holds_symbols(bins) or not np.ndim(bins):
        raise Untraceable("np.histogram's bins differ between particles; give their edges")
    edges, a = np.array(arrays.settled(bins)), as_array(a).ravel()
    hits = np.less_equal.outer(edges[:-1], a) & np.greater.outer(edges[1:], a)
    hits[-1] |= a == edges[-1]
    return np.sum(hits if weights is None else np.where(hits, as_array(weights), 0), axis=1), edges


def _convolve(a: Any, v: Any, mode: str = "full") -> Any:
    a, v = sorted((np.atleast_1d(as_array(a)), np.atleast_1d(as_array(v))), key=len, reverse=True)
    full = [
        ops.total(a[k - j] * v[j] for j in range(len(v)) if 0 <= k - j < len(a)) for k in range(len(a) + len(v) - 1)
    ]
    start = {"full": 0, "same": (len(v) - 1) // 2, "valid": len(v) - 1}[mode]
    return as_array(full[start : start + {"full": len(full), "same": len(a), "valid": len(a) - len(v) + 1}[mode]])


def _piecewise(x: Any, condlist: Any, funclist: Any) -> Any:
    from smc.compiler.frontend.flow import current  # which is built on the routines

    tests = [condlist] if not isinstance(condlist, list | tuple) else condlist

    def single(value: Any, *holds: Any) -> Any:
        def piece(k: int) -> Any:
            if k < 0 and len(funclist) == len(tests):
                return 0
            return as_array(funclist[k](as_array([value]))).item() if callable(funclist[k]) else funclist[k]

        def chosen(k: int) -> Any:
            return piece(-1) if k < 0 else current().branch(holds[k], lambda: piece(k), lambda: chosen(k - 1))

        return arrays.convert(chosen(len(tests) - 1), arrays.dtype_of(x).type)

    return mapped(single, x, *tests)


def _quantile(a: Any, q: Any) -> Any:
    ordered = np.sort(as_array(a).ravel())
    return np.interp(np.multiply(q, len(ordered) - 1), np.arange(len(ordered)), ordered) + 0 * ordered[-1]


def _average(a: Any, weights: Any = None) -> Any:
    return np.mean(a) if weights is None else np.sum(as_array(a) * weights) / np.sum(weights)


def _transform(function: Callable[..., np.ndarray]) -> Callable[..., Any]:
    """A Fourier transform of a short vector, as the product with its matrix."""

    def transform(a: Any, n: int | None = None) -> Any:
        a = as_array(a)
        if a.ndim != 1:
            raise Untraceable("only a vector has a compiled Fourier transform; transform each row on its own")
        result = function(np.eye(len(a)), n).T @ np.real(a)
        return result if arrays.dtype_of(a).kind != "c" else result + function(1j * np.eye(len(a)), n).T @ np.imag(a)

    return transform


def _part(name: str) -> Callable[[Any], Any]:
    return lambda z: mapped(
        lambda one: getattr(one, name) if complexes.is_complex(one) else one if name == "real" else 0.0, z
    )


_FORMULAS: dict[Any, Callable[..., Any]] = {
    np.polyval: horner,
    np.bincount: _bincount,
    np.histogram: _histogram,
    np.convolve: _convolve,
    np.piecewise: _piecewise,
    np.quantile: _quantile,
    np.percentile: lambda a, q: _quantile(a, np.divide(q, 100)),
    np.average: _average,
    np.real: lambda z: _part("real")(z) if arrays.dtype_of(z).kind == "c" else as_array(z),
    np.imag: _part("imag"),
    np.angle: lambda z: np.arctan2(_part("imag")(z), _part("real")(z)),
    np.vdot: lambda a, b: np.sum(np.conj(as_array(a)) * b),
    **{function: _transform(function) for function in (np.fft.fft, np.fft.ifft, np.fft.rfft, np.fft.irfft)},
}
FUNCTIONS.update(_FORMULAS)
