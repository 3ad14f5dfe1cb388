"""What traced code reads from outside itself: globals, closures and attributes, which may change between two steps."""

from __future__ import annotations

import collections
import gc
import inspect
import operator
import random
import types
from collections.abc import Callable
from typing import Any

import numpy as np

from smc.compiler.frontend.heap import owner_of
from smc.compiler.ir.symbol import NUMBERS, Untraceable, is_users

OWN_NOISE = "it draws random numbers of its own; use step.draw(Normal(0, 1)) and the like"
GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)

_MISSING = object()
_CONSTANTS = (*NUMBERS, str, bytes, type(None))
_DATA_HOMES = "pandas", "scipy.sparse", "scipy.interpolate", "numpy.poly", "functools", "os", "array", "collections"
_MOST_WITHIN = 200  # objects
_SHORT = 4096  # bytes, up to which a copy is quicker to compare than an array is


class GeneratorMoved(Untraceable):
    """A generator of random numbers was used during a trace: by the traced code, or else by another thread."""


class Watch:
    """Tells whether anything that a kernel's numbers were worked out from has changed since."""

    def __init__(self, readers: list[Callable[[], object]], mutable: list[Any]) -> None:
        self._readers, self._values = readers, [read() for read in readers]
        arrays = [thing for thing in mutable if isinstance(thing, np.ndarray)]
        self._short = [(array, array.tobytes()) for array in arrays if array.nbytes <= _SHORT]
        self._long = [(_bits(array), _bits(array).copy()) for array in arrays if array.nbytes > _SHORT]
        self._collections = [(thing, _items(thing)) for thing in mutable if not isinstance(thing, np.ndarray)]

    def __bool__(self) -> bool:
        return bool(self._readers or self._short or self._long or self._collections)

    def has_changed(self) -> bool:
        for read, value in zip(self._readers, self._values, strict=True):
            if read() is not value:
                return True
        for array, before in self._short:
            if array.tobytes() != before:
                return True
        for array, copy in self._long:
            if not np.array_equal(array, copy):
                return True
        for collection, items in self._collections:
            if len(now := _items(collection)) != len(items) or not all(map(operator.is_, now, items)):
                return True
        return False


def _bits(array: np.ndarray) -> np.ndarray:
    """A view on which NaN equals itself."""
    return array.view(f"u{array.itemsize}", np.ndarray) if array.dtype.kind == "f" and array.itemsize <= 8 else array


def _items(collection: Any) -> list[object]:
    if isinstance(collection, dict):
        return [*collection, *collection.values()]
    return (
        list(collection)
        if isinstance(collection, list | tuple | set | collections.deque)
        else gc.get_referents(collection)
    )


def _holds_data(thing: object) -> bool:
    """Whether it is one of a library's objects that may hold numbers which a user can edit."""
    home = type(thing).__module__
    is_code = isinstance(thing, type | types.ModuleType | types.FunctionType | types.BuiltinFunctionType | np.ufunc)
    return home.startswith(_DATA_HOMES) and not is_code


class Outside:
    """The objects that one trace did not make. Traced code may read them, but no particle can change them."""

    def __init__(self) -> None:
        self._objects: dict[int, object] = {}
        self._readers: dict[object, Callable[[], object]] = {}
        self._mutable: list[object] = []
        self._generators: list[tuple[Any, object]] = []

    def __contains__(self, thing: object) -> bool:
        return id(owner_of(thing) if isinstance(thing, np.ndarray) else thing) in self._objects

    def note(self, thing: Any) -> Any:
        """Take note of `thing` and of what it holds, and give it back."""
        if isinstance(thing, _CONSTANTS) or id(thing) in self._objects:
            return thing
        self._objects[id(thing)] = thing
        if isinstance(thing, np.ndarray):
            owner = owner_of(thing)
            self._objects[id(owner)] = owner
            if owner.flags.writeable and thing.dtype != object:
                self._mutable.append(thing)
        elif isinstance(thing, list | tuple | dict | set | collections.deque):
            self._mutable += [] if isinstance(thing, tuple) else [thing]
            for item in _items(thing):
                self.note(item)
        elif isinstance(thing, GENERATORS):
            self._generators.append((thing, _state_of(thing)))
        elif _holds_data(thing):
            self._look_within(thing)
        return thing

    def _look_within(self, thing: object) -> None:
        """Watch the arrays and lists of a library's object, such as a DataFrame, whose own reads cannot be seen."""
        waiting, seen = [thing], {id(thing)}
        for inner in waiting:
            if isinstance(inner, np.ndarray):
                self.note(inner)
            elif len(seen) < _MOST_WITHIN and (isinstance(inner, list | tuple | dict) or _holds_data(inner)):
                self._mutable += [] if isinstance(inner, tuple) else [inner]
                waiting += [part for part in _items(inner) if id(part) not in seen]
                seen.update(map(id, waiting))

    def note_name(self, names: dict[str, Any], name: str) -> Any:
        if _may_change(value := names[name]):
            self._readers[id(names), name] = lambda: names.get(name, _MISSING)
        return self.note(value)

    def note_cell(self, cell: types.CellType) -> Any:
        if _may_change(value := cell.cell_contents):
            self._readers[id(cell)] = lambda: cell.cell_contents
        return self.note(value)

    def note_attribute(self, thing: object, name: str, value: object) -> None:
        """`value` was read from `thing`, which may be an adapted copy of the user's own object."""
        self.note(value)
        original = getattr(thing, "__dict__", {}).get("_original", thing)
        home = original.__name__ if isinstance(original, types.ModuleType) else getattr(original, "__module__", "types")
        if name in getattr(type(original), "__model_fields__", ()) or not (is_users(home) or home == "types"):
            self.note(vars(original).get(name) if original is not thing else None)  # fixed, but it may hold a list
            return
        stored = inspect.getattr_static(original, name, _MISSING)
        if stored is not _MISSING and not hasattr(type(stored), "__get__") and _may_change(stored):
            self._readers[id(original), name] = lambda: getattr(original, name, _MISSING)
            self.note(stored)

    def watch_random_numbers(self) -> None:
        """Code is about to run that the tracer cannot see into, and which may use the global generators."""
        for module in (np.random, random):
            if id(module.random) not in self._objects:
                self._objects[id(module.random)] = module.random
                self._generators.append((module.random.__self__, _state_of(module.random.__self__)))  # type: ignore[attr-defined]

    def drew_random_numbers(self) -> bool:
        return any(_state_of(generator) != before for generator, before in self._generators)

    def watch(self) -> Watch:
        return Watch(list(self._readers.values()), self._mutable)


def _may_change(value: object) -> bool:
    """Modules, classes and libraries' functions are taken to stay as they are, which keeps most models' watch empty."""
    if isinstance(value, types.FunctionType):
        return is_users(value.__globals__.get("__name__"))
    return not isinstance(value, types.ModuleType | type | types.BuiltinFunctionType | np.ufunc)


def _state_of(generator: Any) -> object:
    if isinstance(generator, random.SystemRandom):
        return object()
    if isinstance(generator, random.Random):
        return generator.getstate()
    if isinstance(generator, np.random.RandomState):
        return _frozen(generator.get_state(legacy=False))
    return _frozen(generator.bit_generator.state)


def _frozen(state: object) -> object:
    if isinstance(state, dict):
        return [_frozen(value) for value in state.values()]
    return state.tobytes() if isinstance(state, np.ndarray) else state
