"""Plans that are kept from one filter to the next, since tracing a model costs as much as a short run.

A plan is used again only for a model that provably traces to the same numbers: one whose fields, methods and all that
they name are plain values, or NumPy's and our own functions. Any other model is traced anew for each filter.
"""

from __future__ import annotations

import dis
import functools
import math
import types
from collections.abc import Callable, Hashable

import numpy as np

from smc.compiler.frontend.heap import owner_of
from smc.engine.stages import Apply, Plan
from smc.model.base import BaseModel, Model

_MOST_PLANS, _MOST_PARTS, _MOST_BYTES = 64, 500, 2**15
_PURE_MODULES = {"math", "numpy", "numpy.linalg", "scipy.special", "smc", "smc.distributions"}
_PURE_BUILTINS = {"abs", "all", "any", "bool", "enumerate", "float", "int", "len", "list", "max", "min", "pow", "range",
                  "reversed", "round", "sorted", "sum", "super", "tuple", "zip"}  # fmt: skip
# Through these, those modules reach files, clocks and generators.
_IMPURE_NAMES = {"ctypeslib", "datasets", "datetime64", "fromfile", "fromregex", "genfromtxt", "lib", "load", "loadtxt",
                 "memmap", "random", "read", "rvs", "sample"}  # fmt: skip
_IMPURE_CODES = {dis.opmap[name] for name in ("IMPORT_NAME", "STORE_ATTR", "STORE_GLOBAL")}

_plans: dict[Hashable, Plan] = {}


class _Unsure(Exception):
    """The model reaches something that could change unseen."""


def remembered(model: BaseModel, purpose: Hashable, make: Callable[[], Plan]) -> Plan:
    """`make()`, or what it gave for the same model before. All else that the plan depends on must be in `purpose`."""
    try:
        key = purpose, _Contents().of_model(model)
    except _Unsure:
        return make()
    if (plan := _plans.get(key)) is None or not _is_sound(plan):
        plan = make()
        if len(_plans) >= _MOST_PLANS:
            _plans.clear()
        if _is_sound(plan):
            _plans[key] = plan
    return plan


def _is_sound(plan: Plan) -> bool:
    """Kernels in Python may hold a filter's own state. A watch that has gone off would have each row planned again."""
    kernels = [stage.kernel for stage in plan.stages if isinstance(stage, Apply)]
    return not any(kernel.is_python or (kernel.watch and kernel.watch.has_changed()) for kernel in kernels)


def _is_pure(thing: object) -> bool:
    """Whether it is a library's module, class or function, whose results depend on their arguments alone."""
    if isinstance(thing, types.ModuleType):
        return thing.__name__ in _PURE_MODULES
    if isinstance(thing, type):
        return thing.__module__.startswith("smc.distributions.")
    if isinstance(thing, np.ufunc):
        return "O" not in thing.types[0]  # as one made by `np.frompyfunc` has
    return isinstance(thing, types.BuiltinFunctionType) and thing.__module__ == "math"


def _is_fixed(value: object) -> bool:
    if isinstance(value, np.ndarray):
        return not owner_of(value).flags.writeable
    return all(map(_is_fixed, value)) if isinstance(value, tuple) else not isinstance(value, list | dict)


@functools.lru_cache(1024)
def _globals_named(code: types.CodeType) -> tuple[str, ...] | None:
    """None if the code, or any within it, may reach more than those."""
    if _IMPURE_CODES & set(code.co_code[::2]) or any(n in _IMPURE_NAMES or n.startswith("__") for n in code.co_names):
        return None
    names = [one.argval for one in dis.get_instructions(code) if one.opname in ("LOAD_GLOBAL", "LOAD_NAME")]
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            if (inner := _globals_named(constant)) is None:
                return None
            names += inner
    return tuple(dict.fromkeys(names))


class _Contents:
    """Takes things apart into hashable values that compare equal only if the things act alike."""

    def __init__(self) -> None:
        self._n_parts = 0
        self._seen: set[object] = set()

    def of_model(self, model: BaseModel) -> object:
        if not isinstance(model, Model) or not vars(model).keys() <= {*model.parameters, "_sealed"}:
            raise _Unsure
        if not all(map(_is_fixed, vars(model).values())):  # a kept plan would watch the first model's, not this one's
            raise _Unsure
        self._seen.update(classes := [kind for kind in type(model).__mro__ if kind not in Model.__mro__])
        found = [type(model), self._of(vars(model))]
        for kind in classes:
            for name, member in vars(kind).items():
                if isinstance(member, types.FunctionType) or name in ("states", "angles"):
                    found.append((name, self._of(member)))
                elif not (name.startswith(("__", "_abc_")) or name in vars(model)):
                    raise _Unsure  # one model may be given a value of its own while its filter runs
        return tuple(found)

    def _of(self, thing: object) -> object:
        self._n_parts += 1
        kind = type(thing)
        if self._n_parts > _MOST_PARTS:
            raise _Unsure
        if thing is None or kind in (bool, int, str):
            return kind, thing
        if isinstance(thing, float):
            return kind, thing, math.copysign(1.0, thing)
        if isinstance(thing, np.ndarray | np.number) and thing.dtype.kind in "biuf" and thing.nbytes <= _MOST_BYTES:
            if not kind.__module__.startswith("smc.") and kind.__module__ != "numpy":
                raise _Unsure
            return kind, thing.dtype, thing.shape, thing.tobytes()
        if isinstance(thing, tuple | list | dict) and kind in (tuple, list, dict):
            parts = thing.items() if isinstance(thing, dict) else thing
            return kind, *map(self._of, parts)
        if isinstance(thing, types.FunctionType):
            return self._of_function(thing)
        if _is_pure(thing) or (isinstance(thing, type) and thing in self._seen):
            return thing
        raise _Unsure

    def _of_function(self, function: types.FunctionType) -> object:
        if function in self._seen:
            return function
        self._seen.add(function)
        if (names := _globals_named(function.__code__)) is None or vars(function):
            raise _Unsure
        scope = function.__globals__
        if any(name not in scope and name not in _PURE_BUILTINS for name in names):
            raise _Unsure
        try:
            enclosed = [cell.cell_contents for cell in function.__closure__ or ()]
        except ValueError:  # a cell is still empty
            raise _Unsure from None
        named = [scope.get(name) for name in names]
        return function, function.__code__, self._of((function.__defaults__, function.__kwdefaults__, enclosed, named))
