"""For hand-written numba code: a cached `jit`, raw memory, atomics, and calls to kernels."""

from __future__ import annotations

import contextlib
import functools
import os
import pickle
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import llvmlite
import numba
import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

from smc.compiler import stamps
from smc.compiler.backend import cache

Function = TypeVar("Function", bound=Callable[..., Any])

intrinsic: Callable[[Any], Any] = extending.intrinsic  # its own types count the typing context as an argument

_WORD = ir.IntType(64)
_DISABLED = bool(numba.config.DISABLE_JIT)
_switch = threading.RLock()
_SETTINGS = ("OPT", "BOUNDSCHECK", "DEBUGINFO_DEFAULT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "USING_SVML")


class _Cache:
    """Takes the place of a compiled function's cache, because numba's own does not notice a change in what it calls.

    It rests on numba's private ways of taking a compiled function apart and putting it together. Should they change,
    every look-up is a miss.
    """

    def __init__(self, compiled: Any, options: dict[str, Any]) -> None:
        self._plain = compiled._cache
        self._subject = compiled.__wrapped__, options

    def __getattr__(self, name: str) -> Any:
        return getattr(self._plain, name)

    def load_overload(self, *args: Any, **_: Any) -> Any:
        with contextlib.suppress(Exception):
            from numba.core.compiler import CompileResult

            signature, context = args
            context.refresh()
            if stored := cache.load(self._name(signature, context.codegen())):
                return CompileResult._rebuild(context, *pickle.loads(stored))
        return None

    def save_overload(self, *args: Any, **_: Any) -> None:
        with contextlib.suppress(Exception):
            from numba.core.serialize import dumps

            signature, result = args
            if not result.library.has_dynamic_globals:  # those are addresses in this process
                cache.store(self._name(signature, result.codegen), dumps(result._reduce()))

    def _name(self, signature: Any, generator: Any) -> str:
        versions = sys.version, numba.__version__, llvmlite.__version__, np.__version__
        settings = [getattr(numba.config, name, None) for name in _SETTINGS]
        processor = generator.magic_tuple()
        arguments = _described(getattr(signature, "args", signature))
        return "native_" + stamps.digest(versions, settings, processor, arguments, stamps.of_function(self._subject))


def _described(kinds: Any) -> list[object]:
    """numba's types, with the fields of named tuples, which their names leave out."""
    return [(str(kind), getattr(kind, "fields", None), _described(getattr(kind, "types", ()))) for kind in kinds]


@contextlib.contextmanager
def _compiling() -> Iterator[None]:
    """`NUMBA_DISABLE_JIT` is for the user's own functions. Ours work on raw addresses, which Python cannot do."""
    if not _DISABLED:
        yield
        return
    with _switch:
        before, numba.config.DISABLE_JIT = numba.config.DISABLE_JIT, 0
        try:
            yield
        finally:
            numba.config.DISABLE_JIT = before


def jit(function: Any = None, *, inner: bool = False, allocates: bool = True, **options: Any) -> Any:
    """`numba.njit` with our cache, IEEE arithmetic and the GIL released.

    An `inner` function is called only from numba code, and one that never `allocates` an array is spared reference
    counting; both compile sooner.
    """
    if function is None:
        return functools.partial(jit, inner=inner, allocates=allocates, **options)
    options.update(nogil=True, error_model="numpy", no_cpython_wrapper=inner, no_cfunc_wrapper=True, _nrt=allocates)
    with _compiling():
        compiled: Any = numba.njit(**options)(function)
    compiled.compile = _compiling()(compiled.compile)
    with contextlib.suppress(AttributeError):
        compiled._cache = _Cache(compiled, options)
        # numba would compile the function again for each constant that it is called with.
        template = compiled.get_call_template
        compiled.get_call_template = lambda args, named: template(tuple(map(types.unliteral, args)), named)
    return compiled


def overload(function: Callable[..., Any], **options: Any) -> Callable[[Function], Function]:
    """numba's `overload`, to be used in its place so that the cache notices a change in the implementation."""

    def register(choose: Function) -> Function:
        vars(function).setdefault("overloads", []).append((choose, options))
        extending.overload(function, **options)(choose)
        return choose

    return register


def callable_address(function: Callable[..., int]) -> int:
    """Compile a plain Python function of four integers with numba, so that `call` can reach it like a kernel."""
    return int(_callable(function).address)


@functools.cache
def _callable(function: Callable[..., int]) -> Any:
    arguments, options = (types.int64,) * 4, {"error_model": "numpy"}
    with _compiling():
        try:
            from numba.core.ccallback import CFunc

            compiled: Any = CFunc(function, (arguments, types.int64), locals={}, options=options)
            compiled._cache = _Cache(compiled, options)
        except (ImportError, AttributeError, TypeError):  # the public way compiles at once, before a cache can be set
            compiled = numba.cfunc(types.int64(*arguments), **options)(function)
        else:
            compiled.compile()
    _kept.append(compiled)
    return compiled


_kept: list[Any] = []  # two threads may compile one function at once, and each goes on to use its own


def _pointer_to(kind: Any) -> Any:
    @intrinsic
    def pointer(_: Any, at: Any) -> Any:
        result = types.CPointer(kind)
        return result(types.int64), lambda c, builder, s, args: builder.inttoptr(args[0], c.get_value_type(result))

    return pointer


# In numba code, floats(address)[k] is the kth float64 from that address on, and likewise for the others.
floats, words, positions = _pointer_to(types.float64), _pointer_to(types.int64), _pointer_to(types.uint32)


@intrinsic
def call(_: Any, function: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """Call the function of four integers at an address."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.call(builder.inttoptr(args[0], ir.FunctionType(_WORD, [_WORD] * 4).as_pointer()), args[1:])

    return types.int64(*[types.int64] * 5), emit


def _atomic(operation: Callable[..., Any], n_args: int) -> tuple[Any, Any]:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return operation(builder, builder.inttoptr(args[0], _WORD.as_pointer()), *args[1:])

    return types.int64(*[types.int64] * n_args), emit


@intrinsic
def atomic_load(_: Any, at: Any) -> Any:
    return _atomic(lambda builder, pointer: builder.load_atomic(pointer, "acquire", 8, typ=_WORD), 1)


@intrinsic
def atomic_add(_: Any, at: Any, amount: Any) -> Any:
    """Gives the value from before."""
    return _atomic(lambda builder, pointer, value: builder.atomic_rmw("add", pointer, value, "seq_cst"), 2)


@intrinsic
def atomic_swap(_: Any, at: Any, value: Any) -> Any:
    return _atomic(lambda builder, pointer, value: builder.atomic_rmw("xchg", pointer, value, "seq_cst"), 2)


@intrinsic
def give_way(_: Any) -> Any:
    """Let another thread have this core."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        name = "SwitchToThread" if os.name == "nt" else "sched_yield"
        function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(ir.IntType(32), []), name)
        return builder.call(function, [])

    return types.int32(), emit
