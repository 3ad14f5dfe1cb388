"""From a tape to callable machine code, through numba's LLVM and the caches."""

from __future__ import annotations

import ctypes
import functools
import os
import threading
from collections import Counter
from typing import Any

import llvmlite.binding as llvm
from numba.core import codegen, config

from smc.compiler import stamps
from smc.compiler.backend import cache, lowering
from smc.compiler.ir.tape import FIXED, Node, Tape

_SOURCES = stamps.of_compiler()  # by now the whole generator has been imported
_UNNAMED = "unnamed_kernel"

counts: Counter[str] = Counter()  # how many kernels were "compiled", and how many "loaded" from disk
_addresses: dict[tuple[Node, ...], int] = {}
_linked: set[str] = set()
_lock = threading.Lock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release)


def _processor() -> tuple[str, str]:
    """The processor and its features, under the same settings as numba's own code."""
    name, features = config.CPU_NAME, config.CPU_FEATURES  # type: ignore[attr-defined]
    return name or llvm.get_host_cpu_name(), codegen.get_host_cpu_features() if features is None else features


def _target() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    name, features = _processor()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    reloc = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(cpu=name, features=features, opt=2, reloc=reloc, jit=True)


@functools.cache
def _toolchain() -> tuple[Any, Any, str]:
    """A code generator, a linker, and a text that changes whenever they would give other code."""
    linker = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target())
    if os.name == "nt":  # LLVM probes a stack frame of over a page by calling this
        probe = ctypes.CDLL("ntdll")["__chkstk"]
        llvm.add_symbol("__chkstk", ctypes.cast(probe, ctypes.c_void_p).value)
    steps = stamps.of_function((_target, _emit))
    return _target(), linker, f"{steps} {llvm.llvm_version_info} {llvm.get_process_triple()} {_processor()}"


def _widths(tape: Tape) -> tuple[int, int]:
    """How many particles at once, in the kernel and in its draws.

    Several registers' worth hide the latency of short kernels; long ones would spill, and take longer to compile.
    """
    size = sum(tape.symbols[k].level != FIXED for k in lowering.live_nodes(tape))
    if "+avx512f" in _processor()[1]:
        return 32 if size < 800 else 16, 64
    return 16 if size < 40 else 8 if size < 300 else 4, 32


def address_of(tape: Tape) -> int:
    """The address of the kernel that does what `tape` says."""
    structure = tuple(tape.nodes)
    if (address := _addresses.get(structure)) is None:
        with _lock:
            if (address := _addresses.get(structure)) is None:
                address = _addresses[structure] = _link(tape)
    return address


def _link(tape: Tape) -> int:
    """A kernel is cached under a hash of its LLVM text. To spare writing that, the tape's hash leads to it too."""
    generator, linker, version = _toolchain()
    alias = _SOURCES and "tape_" + stamps.digest(version, _SOURCES, _widths(tape), tape.nodes)
    name = ((alias and cache.load(alias)) or b"").decode()
    machine_code = cache.load(name) if name else None
    is_new = False
    if machine_code is None:
        text = lowering.lower(tape, _UNNAMED, *_widths(tape))
        name = "kernel_" + stamps.digest(version, text)
        machine_code = cache.load(name)
        if is_new := machine_code is None:
            machine_code = _emit(generator, text.replace(_UNNAMED, name))
            cache.store(name, machine_code)
        if alias:
            cache.store(alias, name.encode())
    counts["compiled" if is_new else "loaded"] += 1
    if name not in _linked:  # two tapes may give one text
        linker.add_object_file(llvm.ObjectFileRef.from_data(machine_code))
        linker.finalize_object()
        _linked.add(name)
    return int(linker.get_function_address(name))


def _emit(generator: Any, text: str) -> bytes:
    module = llvm.parse_assembly(text)
    module.triple, module.data_layout = llvm.get_process_triple(), str(generator.target_data)
    module.verify()
    return bytes(generator.emit_object(module))
