"""A second try at tracing: a copy of the user's code whose `np`, tables and helpers are ready for symbols.

NumPy gives symbols no say in `TABLE[i]`, `np.zeros(3)[0] = x` or `np.clip([a, b], 0, 1)`. The copy looks its
names up in altered namespaces where they do. The user's own objects are never changed.
"""

from __future__ import annotations

import builtins
import copy
import functools
import types
from collections.abc import Callable
from typing import Any

import numpy as np

from smc.compiler.frontend import arrays
from smc.compiler.ir.tape import Symbol, is_users

_CREATORS = {np.zeros, np.ones, np.empty, np.full, np.eye, np.identity}
_CONVERTERS = {np.array, np.asarray, np.asanyarray}


class _Namespace:
    """Stands in for `np` or `np.linalg`."""

    def __init__(self, module: types.ModuleType) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        value = getattr(self._module, name)
        if name == "linalg":
            return _Namespace(value)
        if isinstance(value, type) or not callable(value):
            return value
        return _Function(value)


class _Function:
    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def __getattr__(self, name: str) -> Any:
        return getattr(self._function, name)

    def __call__(self, *args: Any, **options: Any) -> Any:
        function = self._function
        if function in _CREATORS and "dtype" not in options:
            return arrays.lift(function(*args, **options).astype(object))
        if not arrays.holds_symbols(args):
            result = function(*map(_settled, args), **options)
            return result.view(arrays.Table) if type(result) is np.ndarray else result
        if function in _CONVERTERS:
            made = arrays.lift(np.array(args[0], dtype=object))
            return made.astype(args[1] if len(args) > 1 else options.get("dtype") or object)
        if isinstance(function, np.ufunc):
            return arrays.apply_ufunc(function, "__call__", args, options)
        return arrays.apply_function(function, args, options)


def _settled(value: Any) -> Any:
    """An array that was made ready for symbols, but got none, as floats again."""
    return np.array(value.tolist(), float) if isinstance(value, arrays.Traced) else value


class _IntegerType(type):
    dtype = np.dtype(int)

    def __call__(cls, *args: Any) -> Any:
        return args[0].astype(int) if args and type(args[0]) is Symbol else int(*args)

    def __instancecheck__(cls, instance: Any) -> bool:
        return isinstance(instance, int)


def _extreme(plain: Callable[..., Any], pairwise: np.ufunc) -> Callable[..., Any]:
    def function(*args: Any, **options: Any) -> Any:
        items = list(args[0] if len(args) == 1 else args)
        traced = arrays.holds_symbols(items) and not options
        return functools.reduce(pairwise, items) if traced else plain(items, **options)

    return function


_BUILTINS = {
    **vars(builtins),
    "int": _IntegerType("int", (), {}),
    "min": _extreme(min, np.minimum),
    "max": _extreme(max, np.maximum),
}


def _indexable(kind: Any) -> type:
    def getitem(self: Any, index: Any) -> Any:
        if type(index) is Symbol:
            return np.array(self, float).view(arrays.Table)[index]
        return kind.__getitem__(self, index)

    return type(kind.__name__, (kind,), {"__getitem__": getitem})


_SEQUENCES: dict[Any, Any] = {list: _indexable(list), tuple: _indexable(tuple)}


def _names(code: types.CodeType) -> set[str]:
    inner = [_names(constant) for constant in code.co_consts if isinstance(constant, types.CodeType)]
    return set(code.co_names).union(*inner)


def adapt(value: Any, seen: dict[int, Any] | None = None) -> Any:
    """A copy of a function, or of an object marked `_adaptable` such as a model, that traces more of NumPy."""
    seen = {} if seen is None else seen
    if id(value) in seen:
        return seen[id(value)]
    if value is np or value is np.linalg:
        return _Namespace(value)
    if type(value) is np.ndarray and value.dtype.kind in "biuf":
        return value.view(arrays.Table)
    if type(value) in _SEQUENCES:
        return _SEQUENCES[type(value)](adapt(item, seen) for item in value)
    if type(value) is dict:
        return {name: adapt(item, seen) for name, item in value.items()}
    if isinstance(value, staticmethod):
        return staticmethod(adapt(value.__func__, seen))
    if isinstance(value, types.FunctionType) and is_users(value.__module__):
        return _adapt_function(value, seen)
    if not isinstance(value, type) and getattr(type(value), "_adaptable", False):
        return _adapt_object(value, seen)
    return value


def _adapt_function(function: types.FunctionType, seen: dict[int, Any]) -> types.FunctionType:
    names = {**function.__globals__, "__builtins__": _BUILTINS}
    cells = tuple(types.CellType() for _ in function.__closure__ or ())
    twin = seen[id(function)] = types.FunctionType(function.__code__, names, None, function.__defaults__, cells)
    twin.__kwdefaults__ = function.__kwdefaults__
    for name in _names(function.__code__) & function.__globals__.keys():
        names[name] = adapt(names[name], seen)
    for cell, original in zip(cells, function.__closure__ or (), strict=True):
        cell.cell_contents = adapt(original.cell_contents, seen)
    return twin


def _adapt_object(thing: Any, seen: dict[int, Any]) -> Any:
    twin = seen[id(thing)] = copy.copy(thing)
    members: dict[str, Any] = {}
    for kind in reversed(type(thing).__mro__):
        members.update({name: member for name, member in vars(kind).items() if not name.startswith("__")})
    for name, member in members.items():
        if name not in vars(thing) and (changed := adapt(member, seen)) is not member:
            bindable = isinstance(changed, types.FunctionType | staticmethod)
            vars(twin)[name] = changed.__get__(twin, type(thing)) if bindable else changed
    vars(twin).update({name: adapt(member, seen) for name, member in vars(thing).items()})
    return twin
