"""Hashes of the code that this process runs, by which machine code is cached.

The files on disk may be newer than that code, as after an upgrade under a live notebook, so they are never taken on
trust.
"""

from __future__ import annotations

import enum
import functools
import hashlib
import inspect
import sys
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, FunctionType

import numpy as np

# These are known by name alone, since their versions are part of every key.
_LIBRARIES = frozenset({"numba", "llvmlite", "numpy", *sys.stdlib_module_names})


def digest(*parts: object) -> str:
    return hashlib.sha256("\n".join(map(str, parts)).encode()).hexdigest()[:32]


def _read_compiler() -> str | None:
    try:
        sources = [path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py"))]
    except OSError:
        return None
    return hashlib.sha256(b"".join(sources)).hexdigest() if sources else None


_BEFORE_IMPORT = _read_compiler()  # the package imports this module before any other of its own


def of_compiler() -> str | None:
    """A hash of the compiler's sources; None if they have changed since its first module was imported."""
    return _BEFORE_IMPORT if _read_compiler() == _BEFORE_IMPORT else None


def of_function(function: object) -> str:
    """A hash of a function's bytecode, and of every function and constant that it reaches, as they are in memory."""
    return digest(*_parts(function, (), set()))


def _parts(thing: object, names: tuple[str, ...], seen: set[object]) -> Iterator[object]:
    """What `thing` is made of. Of a module or a class, only the attributes among `names` count."""
    if inspect.ismodule(thing) or inspect.isclass(thing):
        yield thing.__name__
        home = thing.__name__ if inspect.ismodule(thing) else thing.__module__
        if home.partition(".")[0] not in _LIBRARIES and (thing, names) not in seen:
            seen.add((thing, names))
            yield getattr(thing, "_fields", None), getattr(thing, "_field_defaults", None)
            for name in names:
                if name in vars(thing):
                    yield from _parts(vars(thing)[name], names, seen)
    elif isinstance(thing, FunctionType):
        yield from _function_parts(thing, seen)
    elif isinstance(thing, CodeType):
        yield thing.co_code, thing.co_exceptiontable, thing.co_names, thing.co_varnames, thing.co_argcount
        yield from _parts(thing.co_consts, names, seen)
    elif isinstance(thing, tuple | list | dict):
        yield type(thing).__name__, len(thing), getattr(thing, "_fields", None)
        for item in thing.items() if isinstance(thing, dict) else thing:
            yield from _parts(item, names, seen)
    elif isinstance(thing, set | frozenset):
        yield sorted(map(repr, thing))
    elif isinstance(thing, np.ndarray):
        yield thing.dtype, thing.shape, thing.tobytes()
    elif isinstance(thing, functools.partial):
        yield from _parts((thing.func, thing.args, thing.keywords), names, seen)
    elif isinstance(thing, enum.Enum):
        yield thing.name, thing.value
    elif hasattr(thing, "__wrapped__"):  # a compiled function, with its options, or an intrinsic
        yield from _parts((thing.__wrapped__, getattr(thing, "targetoptions", None)), names, seen)
    else:
        yield str(thing) if type(thing).__module__.startswith("llvmlite") else repr(thing)


def _function_parts(function: FunctionType, seen: set[object]) -> Iterator[object]:
    yield function.__module__, function.__qualname__
    if function in seen or str(function.__module__).partition(".")[0] in _LIBRARIES:
        return
    seen.add(function)
    if overloads := vars(function).get("overloads"):  # from `native.overload`; compiled code runs these in its place
        yield from _parts(overloads, (), seen)
        return
    names = tuple(dict.fromkeys(_names(function.__code__)))
    used = [function.__globals__[name] for name in names if name in function.__globals__]
    enclosed = [cell.cell_contents for cell in function.__closure__ or ()]
    yield from _parts((function.__code__, function.__defaults__, function.__kwdefaults__, used, enclosed), names, seen)


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
