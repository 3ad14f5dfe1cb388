"""Entries of matrices that are known, while tracing, to be 0 or 1, and so cost nothing in the compiled code."""

from __future__ import annotations

from typing import Any

import numpy as np

from smc.compiler.ir.tape import Symbol
from smc.compiler.ops import Value


class _Zero:
    __array_ufunc__ = None

    def __add__(self, other: Value) -> Value:
        return other

    def __mul__(self, other: Value) -> Value:
        return self

    def __sub__(self, other: Value) -> Value:
        return -other

    def __neg__(self) -> Value:
        return self

    __radd__ = __rsub__ = __add__
    __rmul__ = __mul__


class _One:
    __array_ufunc__ = None

    def __add__(self, other: Value) -> Value:
        return self if other is ZERO else plain(other) + 1.0

    def __mul__(self, other: Value) -> Value:
        return other

    def __sub__(self, other: Value) -> Value:
        return self if other is ZERO else 1.0 - plain(other)

    def __rsub__(self, other: Value) -> Value:
        return other - 1.0

    def __neg__(self) -> Value:
        return -1.0

    __radd__ = __add__
    __rmul__ = __mul__


ZERO, ONE = _Zero(), _One()


def plain(entry: Any) -> Value:
    return 0.0 if entry is ZERO else 1.0 if entry is ONE else entry


def _marked(entry: Value) -> Any:
    return entry if type(entry) is Symbol else ZERO if entry == 0 else ONE if entry == 1 else entry


def _marked_zero(entry: Value) -> Any:
    return ZERO if type(entry) is not Symbol and entry == 0 else entry


def _each(function: Any, array: np.ndarray) -> np.ndarray:
    made = np.empty(array.size, object)
    made[:] = [function(entry) for entry in array.ravel().tolist()]
    return made.reshape(array.shape)


def marked(array: np.ndarray, *, ones: bool = True) -> np.ndarray:
    """A copy of an array of floats and symbols with its zeros, and its `ones`, marked."""
    return _each(_marked if ones else _marked_zero, array)
