"""Decides how each call in a user's code is traced.

a user's function or class     run from its syntax tree; with no source, run as it is, in an adapted namespace
a builtin, math, scipy.stats   replaced, if it is given symbols
NumPy                          left to `arrays`
anything else                  tried on symbols, and failing that recorded as a call that only Python can make
"""

from __future__ import annotations

import builtins
import collections
import enum
import functools
import math
import operator
import os
import time
import types
from collections.abc import Callable, Hashable, Iterable
from typing import Any

import numpy as np

from smc.compiler import ops
from smc.compiler.frontend import arrays, formulas, opaque, routines, standard
from smc.compiler.frontend.flow import current, is_real, is_tracing
from smc.compiler.frontend.heap import is_record, owner_of
from smc.compiler.frontend.merging import Either, one_of
from smc.compiler.frontend.outside import GENERATORS, OWN_NOISE
from smc.compiler.frontend.picked import Picked
from smc.compiler.frontend.scopes import Scope
from smc.compiler.frontend.sequences import Filtered, Indexed, equal, position_in
from smc.compiler.frontend.statements import Closure, interpreted
from smc.compiler.ir.symbol import Untraceable, is_users

Replacer = Callable[[Any], Callable[..., Any] | None]
REPLACERS: list[Replacer] = []  # higher layers add functions that find what stands for a callable, given symbols
ON_FILTERED: dict[Any, Callable[..., Any]] = {}  # what stands for a function of a `Filtered` list
ALWAYS: dict[Any, Callable[..., Any]] = {}  # and for a function, whatever it is given
WITHOUT_SOURCE: list[Callable[[types.FunctionType], types.FunctionType]] = []  # `adapting` adds the one

_CONVERTERS = {np.array, np.asarray, np.asanyarray, np.ascontiguousarray}
_VIEWS = {*_CONVERTERS, np.reshape, np.ravel, np.transpose, np.squeeze, np.atleast_1d, np.atleast_2d, np.flip}
_WRITERS = {np.fill_diagonal, np.copyto, np.put}
_MUTATORS = {"append", "extend", "insert", "pop", "remove", "clear", "sort", "reverse", "update", "setdefault", "add",
             "popleft", "appendleft", "fill"}  # fmt: skip
_TAKE_FUNCTIONS = {map, filter, functools.reduce, np.apply_along_axis}
_TAKE_GENERATORS = {min, max, any, all, sorted, math.fsum}
_SEE_FRAMES = {builtins.locals, builtins.globals, builtins.eval, builtins.exec}
_UNREPEATABLE = {os.urandom, time.time, time.time_ns, time.perf_counter, time.monotonic}


def invoke(function: Callable[..., Any], *args: Any, **options: Any) -> Any:
    """How the library calls a user's function. In a trace, the result may be an `Either`."""
    if not is_tracing():
        return function(*args, **options)
    flow = current()
    if flow.n_calls:
        return call(function, *args, **options)
    for thing in (getattr(function, "__self__", function), *args):
        if getattr(type(thing), "_adaptable", False):
            flow.outside.note(thing)
    active, flow.n_calls = flow.tape.active, 1
    try:
        result = call(function, *args, **options)
    finally:
        flow.n_calls = 0
    flow.tape.active = active
    return result


def call(function: Any, /, *args: Any, **options: Any) -> Any:
    """`function(*args, **options)`, within a trace."""
    flow = current()
    if type(function) is Either:
        return flow.each(function, lambda one: call(one, *args, **options))
    if (own := _users_own(function)) is not None:
        return own(*args, **options)
    given: list[tuple[int | str, Any]] = [*enumerate(args), *options.items()]
    for key, value in given:
        if type(value) is Either and (function is not setattr or key == 0):
            return flow.each(value, functools.partial(_call_with, function, args, options, key))
    return _call_library(function, args, options)


def _call_with(function: Any, args: tuple[Any, ...], options: dict[str, Any], key: int | str, value: Any) -> Any:
    if isinstance(key, str):
        return call(function, *args, **options | {key: value})
    return call(function, *args[:key], value, *args[key + 1 :], **options)


def _users_own(function: Any) -> Callable[..., Any] | None:
    """If calling `function` runs a user's code, what traces that."""
    if isinstance(function, types.FunctionType):
        function = vars(function).get("_adapts", function)
        if isinstance(function.__globals__, Scope):
            return function
        if not is_users(function.__globals__.get("__name__")):
            return None
        ready = interpreted(function)
        return functools.partial(_without_source, function, ready) if isinstance(ready, str) else ready
    if isinstance(function, types.MethodType):
        inner = _users_own(function.__func__)
        return inner and functools.partial(inner, function.__self__)
    if isinstance(function, functools.partial):
        return functools.partial(call, function.func, *function.args, **function.keywords)
    if isinstance(function, np.vectorize) and function.signature is None and not function.excluded:
        return functools.partial(_vectorised, function)
    if isinstance(function, enum.EnumType):
        return functools.partial(_member, function)
    if isinstance(function, type):
        is_ordinary = type(function).__call__ is type.__call__ and function.__new__ is object.__new__
        initialise = _users_own(function.__init__) if is_ordinary else None  # type: ignore[misc]
        return initialise and functools.partial(_construct, function, initialise)
    if type(function).__module__.startswith("numba") and hasattr(function, "py_func"):
        return _users_own(function.py_func)
    if is_record(function) and callable(function):
        return _users_own(function.__call__)
    return function if isinstance(function, Closure) else None


def _vectorised(function: np.vectorize, *args: Any) -> Any:
    tape = current().tape
    n_mixed, made = tape.n_mixed, arrays.mapped(functools.partial(call, function.pyfunc), *args)
    if function.otypes is None and np.size(made) > 1 and tape.n_mixed > n_mixed:
        tape.refuse("np.vectorize takes its type from its first result, which may be an integer; give otypes=[float]")
    return made if function.otypes is None else made.astype(function.otypes[0])


def _member(kind: Any, value: Any) -> Any:
    """`kind(value)`, for an enumeration."""
    if not arrays.holds_symbols(value):
        return kind(value)
    tests = [(equal(value, member.value), member) for member in kind]
    ops.require(
        functools.reduce(operator.or_, [test for test, _ in tests]),
        value,
        ValueError,
        f"{{value}} is not a valid {kind.__name__}",
    )
    return one_of(tests)


def refuse_tables(values: Iterable[Any]) -> None:
    """Once they hold symbols, pandas' objects no longer pass over NaN."""
    for value in values:
        if type(value).__name__ in ("Series", "DataFrame") and arrays.holds_symbols(value.to_numpy()):
            current().tape.refuse("it computes with pandas; take .to_numpy() first")


def _construct(kind: type, initialise: Callable[..., Any], *args: Any, **options: Any) -> object:
    made: object = object.__new__(kind)
    initialise(made, *args, **options)
    return made


def _without_source(function: types.FunctionType, why: str, *args: Any, **options: Any) -> Any:
    flow = current()
    flow.outside.watch_random_numbers()
    try:
        with flow.tape.writing(verbatim=True):
            return arrays.lift(WITHOUT_SOURCE[0](function)(*args, **options))
    except Untraceable as refusal:
        if "branches" in str(refusal):
            refusal.args = (f"it branches, and {why}",)
        raise


def _call_library(function: Any, args: tuple[Any, ...], options: dict[str, Any]) -> Any:
    flow, owner, name = current(), getattr(function, "__self__", None), getattr(function, "__name__", "")
    home = getattr(function, "__module__", None) or type(function if owner is None else owner).__module__
    known = function if isinstance(function, Hashable) else None
    if home.partition(".")[0] == "smc" and not isinstance(owner, np.ndarray):
        with flow.tape.writing(verbatim=False):
            return function(*map(arrays.settled, args), **{key: arrays.settled(v) for key, v in options.items()})
    if isinstance(owner, GENERATORS) or name == "rvs" or home in ("secrets", "uuid") or known in _UNREPEATABLE:
        flow.tape.refuse(OWN_NOISE)
    if known in ALWAYS:
        return ALWAYS[known](*args, **options)
    if args and type(args[0]) is Filtered and known in ON_FILTERED:
        return ON_FILTERED[known](*args, **options)
    refuse_tables(args)
    if known in _SEE_FRAMES:
        flow.tape.refuse(f"it calls {name}; name the variables themselves")
    if known in _TAKE_FUNCTIONS and args[0] is not None:
        args = (functools.partial(call, args[0]), *args[1:])
    if callable(options.get("key")):
        options["key"] = functools.partial(call, options["key"])
    values = [*args, *options.values()]
    if name == "sort" and isinstance(owner, list):
        writable(owner)[:] = standard.REPLACED[sorted](owner, **options)
        return None
    if name == "index" and isinstance(owner, list | tuple) and len(args) == 1 and arrays.holds_symbols([owner, args]):
        return position_in(owner, args[0])
    if name in _MUTATORS and isinstance(owner, list | dict | set | collections.deque | np.ndarray):
        return getattr(writable(owner, *values), name)(*args, **options)
    if known in _WRITERS:
        args = (writable(args[0], *values), *args[1:])
    symbolic = arrays.holds_symbols(values) or any(isinstance(v, Picked | Indexed) for v in values)
    if known in standard.REPLACED and (symbolic or known in _TAKE_GENERATORS or known in (isinstance, type)):
        return standard.REPLACED[known](*args, **options) if len(args) != 3 or known is not type else type(*args)
    if (
        home in ("builtins", "itertools", "functools", "_functools", "_operator", "copy")
        or type(owner) is arrays.Traced
    ):
        if isinstance(owner, dict) and name == "get" and arrays.holds_symbols(args[0]):
            return _get(owner, *args)
        return function(*args, **options)
    if not symbolic and not (known in _VIEWS and any(type(v) is arrays.Traced for v in values)):
        return _on_numbers(function, home, args, options)
    return _on_symbols(function, home, args, options)


def _get(table: dict[Any, Any], key: Any, default: Any = None) -> Any:
    for known, value in table.items():
        default = current().branch(equal(key, known), lambda new=value: new, lambda old=default: old)  # type: ignore[misc]
    return default


def _on_numbers(function: Any, home: str, args: tuple[Any, ...], options: dict[str, Any]) -> Any:
    """Arrays that are ready for symbols are handed over as ordinary ones, and what is written to those is kept."""
    if not home.startswith(("numpy", "math")):
        current().outside.watch_random_numbers()
    given = [*args, *options.values()]
    plain = list(map(arrays.settled, given))
    result = function(*plain[: len(args)], **dict(zip(options, plain[len(args) :], strict=True)))
    for old, new in zip(given, plain, strict=True):
        if type(old) is arrays.Traced and new.tobytes() != arrays.settled(old).tobytes():
            old[...] = new
    return result


def _on_symbols(function: Any, home: str, args: tuple[Any, ...], options: dict[str, Any]) -> Any:
    flow, owner = current(), getattr(function, "__self__", None)
    rewind = flow.checkpoint()
    try:
        if isinstance(owner, np.ndarray) and hasattr(np, function.__name__):
            return _of_numpy(getattr(np, function.__name__), (owner, *args), options)
        if isinstance(function, np.poly1d):
            return formulas.horner(function.coeffs, *args)
        if type(function).__name__ == "Polynomial" and home.startswith("numpy"):
            shift, scale = function.mapparms()
            return formulas.horner(function.coef[::-1], shift + scale * routines.as_array(*args))
        if type(function).__name__ == "interp1d" and home.startswith("scipy"):
            return formulas.interpolated(function, *args)
        if isinstance(owner, np.ufunc) and function.__name__ == "at":
            return routines.apply_at(owner, writable(args[0], *args[1:]), *args[1:])
        if isinstance(owner, np.ufunc):
            return _of_numpy(function, (routines.as_array(args[0]), *args[1:]), options)
        replaced = standard.BY_NAME.get((".".join(home.split(".")[:2]), getattr(function, "__name__", "")))
        if replaced is None and (isinstance(function, np.ufunc) or home.startswith("numpy")):
            return _of_numpy(function, args, options)
        for replacer in REPLACERS:
            replaced = replaced or replacer(function)
        if replaced is None:
            flow.outside.watch_random_numbers()
        with flow.tape.writing(verbatim=False):
            return arrays.lift((replaced or function)(*args, **options))
    except Exception as error:
        if rewind is None or (flow.tape.refusal is None and is_real(error)):
            raise
        rewind()
        return opaque.record(flow, function, args, options, error)


def _of_numpy(function: Any, args: tuple[Any, ...], options: dict[str, Any]) -> Any:
    is_picked = any(type(arg) is Picked for arg in args)
    if isinstance(function, np.ufunc):
        if len(args) > function.nin or "out" in options:
            outs = args[function.nin :] or options["out"]
            outs, args = outs if isinstance(outs, tuple) else (outs,), args[: function.nin]
            options = options | {"out": tuple(writable(out, *args, options.get("where")) for out in outs)}
        if not is_picked:
            return arrays.apply_ufunc(function, "__call__", args, dict(options))
    elif options.get("out") is not None:
        result = _of_numpy(function, args, {key: value for key, value in options.items() if key != "out"})
        out = writable(options["out"], result)
        out[...] = result
        return out
    if function in _CONVERTERS:
        dtype, ndmin = args[1] if len(args) > 1 else options.get("dtype"), options.get("ndmin", 0)
        made = routines.as_array(args[0])
        if dtype is not None and np.dtype(dtype) not in (object, arrays.dtype_of(made)):
            made = made.astype(dtype)
        if np.ndim(made) < ndmin:
            made = arrays.lift(np.array(made, object, ndmin=ndmin))
        is_copied = options.get("copy", function is np.array)
        return made.copy() if is_copied and made is args[0] and np.ndim(made) else made
    if (hasattr(function, "_implementation") or function in arrays.FUNCTIONS) and not is_picked:
        return arrays.apply_function(function, args, options)
    return arrays.lift(function(*args, **options))


def writable(container: Any, *written: Any) -> Any:
    """`container`, about to be changed in place; for an array of numbers that is to take symbols, what replaces it."""
    flow = current()
    container = flow.heap.current(container)
    symbolic = arrays.holds_symbols(written) or any(type(v) is Picked for v in written)
    is_plain = isinstance(container, np.ndarray) and container.dtype != object
    if container in flow.outside and (not flow.is_certain or (is_plain and symbolic)):
        flow.tape.refuse("it changes an object that outlives the call; work on a copy, and keep changes in the state")
    if not is_plain:
        flow.heap.will_write(container)
        return container
    flow.tape.forget_tables(container)
    if container.flags.writeable and (symbolic or any(type(v) is arrays.Traced for v in written)):
        flow.heap.promote([owner_of(container)], flow.heap.snapshot())
    return flow.heap.current(container)
