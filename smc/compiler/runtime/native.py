"""For hand-written numba code: a cached `jit`, raw memory, atomics, and calls to kernels."""

from __future__ import annotations

import contextlib
import functools
import inspect
import os
import sys
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba import extending, types
from numba.core import caching, cgutils
from numba.core.ccallback import CFunc

from smc.compiler.backend import cache

intrinsic: Callable[[Any], Any] = extending.intrinsic  # its own types count the typing context as an argument

_WORD = ir.IntType(64)


def _sources(name: str, found: dict[str, str]) -> dict[str, str]:
    """The files of a module and of the kernel and compiler modules that it uses."""
    module = sys.modules[name]
    found[name] = inspect.getfile(module)
    for value in list(vars(module).values()):
        home = value.__name__ if inspect.ismodule(value) else getattr(value, "__module__", None)
        if isinstance(home, str) and home.startswith("smc.") and home not in found:
            _sources(home, found)
    return found


class _Locator(caching._CacheLocator):
    """Keeps numba's cache beside ours. numba alone would not notice a change in a function that is called."""

    def __init__(self, function: Callable[..., Any], path: str) -> None:
        self._py_file, self._module = path, function.__module__

    @classmethod
    def from_function(cls, py_func: Callable[..., Any], py_file: str) -> _Locator:
        return cls(py_func, py_file)

    def get_cache_path(self) -> str:
        return str(cache.folder())

    def get_source_stamp(self) -> str:
        return cache.fingerprint(*sorted(_sources(self._module, _sources("smc.compiler.runtime.frame", {})).values()))

    def get_disambiguator(self) -> str:
        return self.get_source_stamp()[:12]


class _Results(caching.CompileResultCacheImpl):
    _locator_classes = [_Locator]  # noqa: RUF012


class _Functions(caching.Cache):
    _impl_class: Any = _Results


class _LazyCache(caching.NullCache):
    """Touches the disk only when something is compiled, and treats any trouble there as a miss."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with contextlib.suppress(Exception):
            return cache.folder() and _Functions(self._function).load_overload(sig, target_context)
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        with contextlib.suppress(Exception):
            if cache.folder():
                _Functions(self._function).save_overload(sig, cres)


def jit(function: Any = None, *, inner: bool = False, allocates: bool = True, **options: Any) -> Any:
    """`numba.njit` with our cache, IEEE arithmetic and the GIL released.

    An `inner` function is called only from numba code, and one that never `allocates` an array is spared reference
    counting; both compile sooner.
    """
    if function is None:
        return functools.partial(jit, inner=inner, allocates=allocates, **options)
    options.update(no_cpython_wrapper=inner, no_cfunc_wrapper=True, _nrt=allocates)
    compiled: Any = numba.njit(nogil=True, error_model="numpy", **options)(function)
    compiled._cache = _LazyCache(function)
    # numba would compile the function again for each constant that it is called with.
    template = compiled.get_call_template
    compiled.get_call_template = lambda args, named: template(tuple(map(types.unliteral, args)), named)
    return compiled


@functools.cache
def callable_address(function: Callable[..., int]) -> int:
    """Compile a plain Python function of four integers with numba, so that `call` can reach it like a kernel."""
    signature = (types.int64,) * 4, types.int64
    compiled: Any = CFunc(function, signature, locals={}, options={"error_model": "numpy"})
    compiled._cache = _LazyCache(function)
    compiled.compile()
    _kept.append(compiled)
    return int(compiled.address)


_kept: list[Any] = []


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
