"""What kernels link to outside themselves: SciPy's special functions, and the exception that stopped a loop."""

from __future__ import annotations

import ctypes
import functools
import re

import llvmlite.binding as llvm

RAISED_NAME = "smc_raised"
RAISED = (ctypes.c_void_p * 3)()  # as `PyErr_Fetch` leaves it: a type, a value and a traceback

_capsule_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
_capsule_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


def take_raised() -> BaseException:
    """What a signal handler raised while a kernel ran. Until it is taken, all long loops stop."""
    kind, value = (ctypes.cast(at, ctypes.py_object).value if at else None for at in RAISED[:2])
    RAISED[:] = [None] * 3
    return value if isinstance(value, BaseException) else (kind or KeyboardInterrupt)()


def special_name(name: str) -> str:
    return f"smc_special_{name}"


@functools.cache
def special_address(name: str, n_arguments: int) -> int | None:
    """Of the C function behind `scipy.special.<name>` on floats, if SciPy exports one."""
    from scipy.special import cython_special

    signature = f"double ({'double, ' * n_arguments}int __pyx_skip_dispatch)".encode()
    for exported, capsule in getattr(cython_special, "__pyx_capi__", {}).items():
        if re.sub(r"^__pyx_fuse_[\d_]+", "", exported) == name and _capsule_name(capsule) == signature:
            return int(_capsule_pointer(capsule, signature))
    return None


def declare(specials: set[tuple[str, int]]) -> None:
    """Make these functions, each given with its number of arguments, known to the linker."""
    llvm.add_symbol(RAISED_NAME, ctypes.addressof(RAISED))
    for name, n_arguments in specials:
        llvm.add_symbol(special_name(name), special_address(name, n_arguments))
