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
from smc.compiler.backend.scalar import linking, values

Function = TypeVar("Function", bound=Callable[..., Any])

_WORD = values.WORD
_config: Any = numba.config  # its settings are made as it is imported
_DISABLED = bool(_config.DISABLE_JIT)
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
        before, _config.DISABLE_JIT = _config.DISABLE_JIT, 0
        try:
            yield
        finally:
            _config.DISABLE_JIT = before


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


@functools.cache
def callable_address(function: Callable[..., int]) -> int:
    """Compile a plain Python function of four integers, so that `call` can reach it like a kernel.

    It is written as for numba, which compiles it unless it keeps to the scalars that `backend.scalar` takes.
    """
    return linking.address_of(function) or numba_address(function)


def numba_address(function: Callable[..., int]) -> int:
    """As `callable_address`, and always by numba."""
    arguments, options = (types.int64,) * 4, {"error_model": "numpy"}
    with _compiling():
        try:
            from numba.core.ccallback import CFunc

            compiled: Any = CFunc(function, (arguments, types.int64), locals={}, options=options)
            compiled._cache = _Cache(compiled, options)
        except (ImportError, AttributeError, TypeError):  # the public way compiles at once, before a cache can be set
            compiled = numba.cfunc(types.int64(*arguments), error_model="numpy")(function)
        else:
            compiled.compile()
    _kept.append(compiled)
    return int(compiled.address)


_kept: list[Any] = []  # two threads may compile one function at once, and each goes on to use its own


_NUMBA_TYPES = {
    values.DOUBLE: types.float64,
    values.WORD: types.int64,
    values.HALF_WORD: types.uint32,
}


def _primitive(emit: Callable[..., ir.Value], entry: ir.Type | None = None) -> Any:
    """A function of integers for both compilers. `emit(builder, ...)` gives an integer, or a pointer to an `entry`."""
    result = types.int64 if entry is None else types.CPointer(_NUMBA_TYPES[entry])
    kind = values.Kind.INT if entry is None else values.Kind.POINTER

    def typed(_: Any, *args: Any) -> Any:
        def unpacked(context: Any, builder: Any, signature: Any, packed: Any) -> Any:
            whole = zip(cgutils.unpack_tuple(builder, packed[0]), args, strict=True)
            return emit(builder, *(context.cast(builder, value, given, types.int64) for value, given in whole))

        return result(types.StarArgTuple.from_types(args)), unpacked

    made = extending.intrinsic(typed)
    values.FUNCTIONS[made] = lambda do, *args: values.Scalar(
        kind, emit(do.builder, *(do.widened(arg, values.Kind.INT).llvm for arg in args)), entry
    )
    return made


def _pointer_to(entry: ir.Type) -> Any:
    return _primitive(lambda builder, at: builder.inttoptr(at, entry.as_pointer()), entry)


# In compiled code, floats(address)[k] is the kth float64 from that address on, and likewise for int64 and uint32.
floats, words, positions = _pointer_to(values.DOUBLE), _pointer_to(values.WORD), _pointer_to(values.HALF_WORD)


@_primitive
def call(builder: ir.IRBuilder, function: ir.Value, *args: ir.Value) -> ir.Value:
    """Call the function of four integers at an address."""
    return builder.call(builder.inttoptr(function, ir.FunctionType(_WORD, [_WORD] * 4).as_pointer()), args)


@_primitive
def atomic_load(builder: ir.IRBuilder, at: ir.Value) -> ir.Value:
    return builder.load_atomic(builder.inttoptr(at, _WORD.as_pointer()), "acquire", 8, typ=_WORD)


@_primitive
def atomic_add(builder: ir.IRBuilder, at: ir.Value, amount: ir.Value) -> ir.Value:
    """Gives the value from before."""
    return builder.atomic_rmw("add", builder.inttoptr(at, _WORD.as_pointer()), amount, "seq_cst")


@_primitive
def atomic_swap(builder: ir.IRBuilder, at: ir.Value, value: ir.Value) -> ir.Value:
    return builder.atomic_rmw("xchg", builder.inttoptr(at, _WORD.as_pointer()), value, "seq_cst")


@_primitive
def prefetch(builder: ir.IRBuilder, at: ir.Value) -> ir.Value:
    """Start to bring an address into the cache. It never faults."""
    kind = ir.FunctionType(ir.VoidType(), [_WORD.as_pointer(), *[values.HALF_WORD] * 3])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(function, [builder.inttoptr(at, _WORD.as_pointer()), *map(values.HALF_WORD, (0, 3, 1))])
    return _WORD(0)


@_primitive
def give_way(builder: ir.IRBuilder) -> ir.Value:
    """Let another thread have this core."""
    name = "SwitchToThread" if os.name == "nt" else "sched_yield"
    builder.call(cgutils.get_or_insert_function(builder.module, ir.FunctionType(values.HALF_WORD, []), name), [])
    return _WORD(0)
