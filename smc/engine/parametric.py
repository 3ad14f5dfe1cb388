"""Plans that read a model's floats from memory, so that new values of them need no new trace.

The model's methods are traced on a copy whose float attributes, derived ones included, are symbols. The kernels are
then right for any values, as they are for any `step.u`. Where the code needs a plain number, the trace fails, and that
kind of row is traced again for each model.
"""

from __future__ import annotations

import copy
import functools
import inspect
from collections.abc import Iterable, Mapping

import numpy as np

from smc.compiler.runtime.kernel import Kernel
from smc.compiler.runtime.lanes import TracedLane
from smc.engine.recipe import Layout, Recipe
from smc.engine.registry import PARAMETERS
from smc.engine.stages import Plan
from smc.model.base import BaseModel
from smc.model.building import KernelBuilder, ModelBody
from smc.model.fields import Parameters
from smc.model.step import Step
from smc.timeline import Situation

# A parameter may scale a whole table, which is work for NumPy and not for a kernel. So a tape that is not short may be
# only a little longer with symbols than with numbers.
_SHORT_TAPE, _MOST_GROWTH = 3000, 1.5
_UNKNOWN = object()


class _NeedsNumbers(Exception):
    """The code cannot be compiled with symbols for the floats."""


class ParametricPlanner:
    """Plans the rows of `recipe`, whose `values` must be at the PARAMETERS port."""

    def __init__(self, recipe: Recipe, earlier: ParametricPlanner | None) -> None:
        self.recipe = recipe
        self._names, numbers, others = _attributes(recipe.model)
        self.values, self._numbers = np.array([*numbers, 0.0]), numbers
        self._others = {name: _kept(value) for name, value in others.items()}
        self._needing_numbers: set[Situation] = set()
        if earlier is not None and type(earlier.recipe.model) is type(recipe.model):
            self._needing_numbers = earlier._needing_numbers

    def plan(self, layout: Layout, situation: Situation) -> Plan:
        if situation not in self._needing_numbers:
            symbolic = copy.copy(self.recipe)
            symbolic.builder = _SymbolicBuilder(self.recipe.model, self._names)
            try:
                return symbolic.plan(situation, layout)
            except Exception:  # if the fault is the model's, the plain trace names it
                self._needing_numbers.add(situation)
        return self.recipe.plan(situation, layout)

    @property
    def is_whole(self) -> bool:
        """Whether no plan so far has needed the floats as plain numbers."""
        return not self._needing_numbers

    def places(self, names: Iterable[str]) -> np.ndarray | None:
        """Where these floats lie in `values`, if all are there."""
        places = [self._names.index(name) if name in self._names else -1 for name in names]
        return np.array(places) if min(places) >= 0 else None

    def take(self, model: BaseModel) -> bool:
        """Point the plans at `model`, if it differs in floats alone. Says whether it did."""
        if self._needing_numbers or type(model) is not type(self.recipe.model):
            return False
        names, numbers, others = _attributes(model)
        if names != self._names or others.keys() != self._others.keys():
            return False
        if others and not all(map(_is_same, others.values(), map(self._others.get, others))):
            return False
        if numbers == self._numbers:  # then whatever has changed lies outside the model, as a global does
            return False
        self.values[:-1] = self._numbers = numbers
        warn = self.recipe.builder.warn
        self.recipe = self.recipe.__copy__()
        self.recipe.model = model
        self.recipe.builder = KernelBuilder(model, warn=warn)
        return True


class _SymbolicBuilder(KernelBuilder):
    def __init__(self, model: BaseModel, names: list[str]) -> None:
        blank = copy.copy(model)  # it holds no numbers, so that none can be compiled in by a route that misses symbols
        vars(blank).update(dict.fromkeys([*names, *_cached_properties(type(model))], _UNKNOWN))
        super().__init__(blank, warn=False)
        self._names, self._plain = names, KernelBuilder(model, warn=False)

    def build(self, body: ModelBody, situation: Situation) -> Kernel:
        size_with_numbers = functools.cache(lambda: self._size_with_numbers(body, situation))

        def with_symbols(lane: TracedLane, model: BaseModel, step: Step) -> None:
            set_attributes(model, {name: lane.shared(PARAMETERS, k) for k, name in enumerate(self._names)})
            body(lane, model, step)
            if lane.tape.size > _SHORT_TAPE and lane.tape.size > _MOST_GROWTH * size_with_numbers():
                raise _NeedsNumbers

        kernel = super().build(with_symbols, situation)
        if kernel.is_python:
            raise _NeedsNumbers
        return kernel

    def _size_with_numbers(self, body: ModelBody, situation: Situation) -> int:
        sizes = [0]

        def measured(lane: TracedLane, model: BaseModel, step: Step) -> None:
            body(lane, model, step)
            sizes.append(lane.tape.size)
            raise _NeedsNumbers  # before it is compiled

        self._plain.build(measured, situation)
        return sizes[-1]


def set_attributes(model: BaseModel, values: Mapping[str, object]) -> None:
    """Change a private copy of a model in place, unchecked. It forgets what it has cached."""
    for name in _cached_properties(type(model)):
        vars(model).pop(name, None)
    vars(model).update(values)


def differing(one: BaseModel, other: BaseModel) -> set[str]:
    """The attributes that methods can read, and in which two models of one class may differ."""
    first, second = (
        dict(zip(names, numbers, strict=True)) | rest for names, numbers, rest in map(_attributes, (one, other))
    )
    shared = first.keys() & second.keys()
    return (first.keys() ^ second.keys()) | {
        name for name in shared if first[name] is not second[name] and not _is_same(first[name], second[name])
    }


def _attributes(model: BaseModel) -> tuple[list[str], list[float], dict[str, object]]:
    """The names and the values of a model's floats, and the rest of what its methods can read."""
    unread = _unread(type(model))
    names, numbers, others = [], [], {}
    for name, value in vars(model).items():
        if name in unread:
            continue
        if isinstance(value, float):
            names.append(name)
            numbers.append(value)
        else:
            others[name] = value
    return names, numbers, others


@functools.lru_cache(64)
def _cached_properties(kind: type) -> frozenset[str]:
    members = (pair for parent in kind.__mro__ for pair in vars(parent).items())
    return frozenset(name for name, member in members if isinstance(member, functools.cached_property))


@functools.lru_cache(64)
def _unread(kind: type) -> frozenset[str]:
    return _cached_properties(kind) | {"_arguments", "_later", "_sealed"}  # those three serve only `replace`


def _kept(value: object) -> object:
    return value.copy() if isinstance(value, np.ndarray) and value.flags.writeable else value


def _is_same(new: object, old: object) -> bool:
    """False unless it is sure. A list or another object may have been edited in place, so it is never sure."""
    if type(new) is not type(old):
        return False
    if isinstance(new, np.ndarray) and isinstance(old, np.ndarray):
        return new is old or (new.dtype == old.dtype != object and np.array_equal(new, old))
    if isinstance(new, tuple) and isinstance(old, tuple):
        return len(new) == len(old) and all(_is_plain(a) and _is_same(a, b) for a, b in zip(new, old, strict=True))
    if new is None or isinstance(new, int | float | str | np.generic):
        return bool(new == old)
    return new is old and (isinstance(new, type | Parameters) or inspect.isroutine(new))


def _is_plain(value: object) -> bool:
    return not (isinstance(value, np.ndarray) and value.flags.writeable)
