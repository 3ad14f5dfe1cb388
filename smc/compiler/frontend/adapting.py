"""The way into users' code: a copy of a model, or of a function, that the tracer can follow wherever it is called.

A function whose source cannot be read still runs on symbols if it has no branches. NumPy gives symbols no say in
`TABLE[i]`, `np.zeros(3)[0] = x` or `np.clip([a, b], 0, 1)`, so a copy of it looks its names up in altered namespaces
where they do. Plain Python uses such copies too, for tables that a discrete state indexes, since states are floats.
The user's own objects are never changed.
"""

from __future__ import annotations

import builtins
import copy
import functools
import math
import random
import types
from collections.abc import Callable
from typing import Any

import numpy as np

from smc.compiler.frontend import arrays, calls, sequences
from smc.compiler.frontend import evaluation as evaluation  # gives rewritten expressions their helpers
from smc.compiler.frontend.flow import current, is_tracing
from smc.compiler.frontend.merging import Either
from smc.compiler.ir.symbol import Symbol, is_users

_CREATORS = {np.zeros, np.ones, np.empty, np.full, np.eye, np.identity}


class _Namespace:
    """Stands in for a module such as `np` or `math`, or for a generator of random numbers."""

    def __init__(self, module: object) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        value = getattr(self._module, name)
        if isinstance(value, types.ModuleType):
            return _Namespace(value)
        return value if isinstance(value, type) or not callable(value) else _Function(value)


class _Function:
    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def __getattr__(self, name: str) -> Any:
        return getattr(self._function, name)

    def __call__(self, *args: Any, **options: Any) -> Any:
        if not is_tracing():
            result = self._function(*args, **options)
        elif type(result := calls.call(self._function, *args, **options)) is np.ndarray and self._function in _CREATORS:
            return arrays.objects(result).view(arrays.Traced)
        if isinstance(result, np.random.Generator | np.random.RandomState) and is_tracing():
            return _Namespace(result)
        return result.view(arrays.Table) if type(result) is np.ndarray else result


class _NumberType(type):
    """`int` or `float`, which still serve as dtypes and in `isinstance`."""

    kind: type

    def __call__(cls, *args: Any) -> Any:
        return args[0].astype(cls.kind, python=True) if args and type(args[0]) is Symbol else cls.kind(*args)

    def __instancecheck__(cls, instance: Any) -> bool:
        return issubclass(instance.kind, cls.kind) if type(instance) is Symbol else isinstance(instance, cls.kind)


_BUILTINS = {
    **vars(builtins),
    **{kind.__name__: _NumberType(kind.__name__, (), {"kind": kind, "dtype": np.dtype(kind)}) for kind in (int, float)},
    **{function.__name__: _Function(function) for function in (min, max, any, all)},
}


def _indexable(kind: Any) -> type:
    def getitem(self: Any, index: Any) -> Any:
        return (
            sequences.item(kind(self), index) if type(index) is Symbol else kind.__getitem__(self, arrays.whole(index))
        )

    return type(kind.__name__, (kind,), {"__getitem__": getitem})


_SEQUENCES: dict[Any, Any] = {list: _indexable(list), tuple: _indexable(tuple)}


def _names(code: types.CodeType) -> set[str]:
    inner = [_names(constant) for constant in code.co_consts if isinstance(constant, types.CodeType)]
    return set(code.co_names).union(*inner)


def adapt(value: Any, earlier: Any = None) -> Any:
    """A copy of a function, or of an object marked `_adaptable` such as a model, whose code the tracer follows.

    It takes over the cached properties of an `earlier` copy.
    """
    twin = _Adapter(_traceable, tables=False).adapt(value)
    for name, cached in vars(earlier).items() if earlier is not None else ():
        if isinstance(getattr(type(earlier), name, None), functools.cached_property):
            vars(twin).setdefault(name, cached)
    return twin


def with_tables(value: Any) -> Any:
    """A copy for plain Python, in which whole floats can index tables and lists."""
    adapter = _Adapter(lambda function: adapter.in_own_namespace(function), tables=True)
    return adapter.adapt(value)


def _traceable(function: types.FunctionType) -> Callable[..., Any]:
    @functools.wraps(function)
    def traceable(*args: Any, **options: Any) -> Any:
        result = calls.invoke(function, *args, **options)
        if type(result) is Either:
            bool(result)  # which refuses; only the callers of `invoke` are ready for one
        return result

    traceable._adapts = function  # type: ignore[attr-defined]
    return traceable


def _without_source(function: types.FunctionType) -> types.FunctionType:
    outside = current().outside
    for name in _names(function.__code__) & function.__globals__.keys():
        outside.note_name(function.__globals__, name)
    for cell in function.__closure__ or ():
        outside.note_cell(cell)
    return _Adapter(_traceable, tables=True).in_own_namespace(function)


calls.WITHOUT_SOURCE.append(_without_source)


class _Adapter:
    def __init__(self, on_function: Callable[[types.FunctionType], Callable[..., Any]], *, tables: bool) -> None:
        self._on_function, self._tables = on_function, tables
        self._seen: dict[int, Any] = {}

    def adapt(self, value: Any) -> Any:
        if id(value) in self._seen:
            return self._seen[id(value)]
        if any(value is module for module in (np, np.linalg, np.random, math, random)):
            return _Namespace(value)
        if self._tables and isinstance(value, types.BuiltinFunctionType) and value.__module__ == "math":
            return _Function(value)
        if type(value) is np.ndarray and value.dtype.kind in "biuf":
            return value.view(arrays.Table)
        if type(value) in _SEQUENCES or type(value) is dict:
            return self._collection(value)
        if isinstance(value, staticmethod):
            return staticmethod(self.adapt(value.__func__))
        if isinstance(value, types.FunctionType) and is_users(value.__globals__.get("__name__")):
            return self._on_function(value)
        if not isinstance(value, type) and getattr(type(value), "_adaptable", False):
            return self._object(value)
        return value

    def _collection(self, value: Any) -> Any:
        if type(value) is dict:
            return {name: self.adapt(item) for name, item in value.items()}
        return _SEQUENCES[type(value)](map(self.adapt, value))

    def in_own_namespace(self, function: types.FunctionType) -> types.FunctionType:
        names = {**function.__globals__, "__builtins__": _BUILTINS}
        cells = tuple(types.CellType() for _ in function.__closure__ or ())
        twin = self._seen[id(function)] = types.FunctionType(
            function.__code__, names, None, function.__defaults__, cells
        )
        twin.__kwdefaults__ = function.__kwdefaults__
        for name in _names(function.__code__) & function.__globals__.keys():
            names[name] = self.adapt(names[name])
        for cell, original in zip(cells, function.__closure__ or (), strict=True):
            cell.cell_contents = self.adapt(original.cell_contents)
        return twin

    def _object(self, thing: Any) -> Any:
        twin = self._seen[id(thing)] = copy.copy(thing)
        members: dict[str, Any] = {}
        for kind in reversed(type(thing).__mro__):
            members.update({name: member for name, member in vars(kind).items() if not name.startswith("__")})
        for name, member in members.items():
            if name not in vars(thing) and (changed := self.adapt(member)) is not member:
                bindable = isinstance(changed, types.FunctionType | staticmethod)
                vars(twin)[name] = changed.__get__(twin, type(thing)) if bindable else changed
        vars(twin).update({name: self.adapt(member) for name, member in vars(thing).items()}, _original=thing)
        return twin
