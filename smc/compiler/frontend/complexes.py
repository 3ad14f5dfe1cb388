"""Complex numbers, as pairs of symbols."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from smc.compiler.ir.symbol import NUMBERS, Symbol, Untraceable
from smc.compiler.ops import Value, where


class Complex(NDArrayOperatorsMixin):
    """It acts as `np.complex128` does on finite values."""

    shape, ndim, size = (), 0, 1

    def __init__(self, real: Value = 0.0, imag: Value = 0.0) -> None:
        self.real, self.imag = _float(real), _float(imag)

    def conjugate(self) -> Complex:
        return Complex(self.real, -self.imag)

    conj = conjugate

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        from smc.compiler.frontend.arrays import apply_ufunc  # which comes back to `operate` for single numbers

        if "out" in options and type(options["out"][0]) is Complex:  # `z += w` makes a new number
            del options["out"]
        return apply_ufunc(ufunc, method, inputs, options)

    def __bool__(self) -> bool:
        raise Untraceable("it branches on a complex number; test its absolute value")


def is_complex(value: object) -> bool:
    return type(value) is Complex or isinstance(value, complex | np.complexfloating)


def _float(value: Value) -> Value:
    if type(value) is Symbol:
        return value.tape.number(value)
    if not isinstance(value, NUMBERS):
        raise Untraceable("this use of complex numbers has no compiled form; work with their real and imaginary parts")
    return np.float64(value)


def as_complex(value: Any) -> Complex:
    return Complex(value.real, value.imag) if is_complex(value) else Complex(value)


def _product(a: Complex, b: Complex) -> Complex:
    return Complex(a.real * b.real - a.imag * b.imag, a.real * b.imag + a.imag * b.real)


def _quotient(a: Complex, b: Complex) -> Complex:
    length = np.hypot(b.real, b.imag)
    turned = _product(a, Complex(b.real / length, -b.imag / length))
    return Complex(turned.real / length, turned.imag / length)


def polar(length: Value, angle: Value) -> Complex:
    return Complex(length * np.cos(angle), length * np.sin(angle))


def _exp(z: Complex) -> Complex:
    return polar(np.exp(z.real), z.imag)


def _log(z: Complex) -> Complex:
    return Complex(np.log(np.hypot(z.real, z.imag)), np.arctan2(z.imag, z.real))


def _power(z: Complex, n: Complex) -> Complex:
    result, is_zero = _exp(_product(_log(z), n)), (z.real == 0) & (z.imag == 0)
    at_zero = where(n.real > 0, 0.0, where((n.real == 0) & (n.imag == 0), 1.0, np.nan))
    return Complex(where(is_zero, at_zero, result.real), where(is_zero, 0.0 * at_zero, result.imag))


_RULES: dict[np.ufunc, Callable[..., Any]] = {
    np.add: lambda a, b: Complex(a.real + b.real, a.imag + b.imag),
    np.subtract: lambda a, b: Complex(a.real - b.real, a.imag - b.imag),
    np.multiply: _product,
    np.divide: _quotient,
    np.power: _power,
    np.square: lambda z: _product(z, z),
    np.sqrt: lambda z: _power(z, Complex(0.5)),
    np.negative: lambda z: Complex(-z.real, -z.imag),
    np.positive: lambda z: z,
    np.conjugate: Complex.conjugate,
    np.absolute: lambda z: np.hypot(z.real, z.imag),
    np.exp: _exp,
    np.log: _log,
}


def operate(ufunc: np.ufunc, *args: Any) -> Any:
    """`ufunc` of single numbers, one of them complex."""
    if ufunc not in _RULES:
        raise Untraceable(f"{ufunc.__name__} of a complex number has no compiled form; work with its two parts")
    return _RULES[ufunc](*map(as_complex, args))
