"""From a tape to callable machine code, through numba's LLVM and the caches."""

from __future__ import annotations

import functools
import hashlib
import os
import threading
from collections import Counter
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
from numba.core import codegen, config

from smc.compiler.backend import cache, lowering
from smc.compiler.ir.tape import FIXED, Node, Tape

_GENERATORS = ("backend/philox", "runtime/frame", "backend/lowering", "backend/jit", "backend/maths", "backend/vectors")

counts: Counter[str] = Counter()  # how many kernels were "compiled", and how many "loaded" from disk
_addresses: dict[tuple[Node, ...], int] = {}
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
    sources = cache.fingerprint(*(str(Path(__file__).parents[1] / f"{name}.py") for name in _GENERATORS))
    linker = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target())
    return _target(), linker, f"{sources} {llvm.llvm_version_info} {llvm.get_process_triple()} {_processor()}"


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
    generator, linker, version = _toolchain()
    name = "kernel_" + hashlib.sha256(f"{version}{tape.nodes}".encode()).hexdigest()[:32]
    machine_code = cache.load(name)
    counts["compiled" if machine_code is None else "loaded"] += 1
    if machine_code is None:
        module = llvm.parse_assembly(lowering.lower(tape, name, *_widths(tape)))
        module.triple, module.data_layout = llvm.get_process_triple(), str(generator.target_data)
        module.verify()
        machine_code = generator.emit_object(module)
        cache.store(name, machine_code)
    linker.add_object_file(llvm.ObjectFileRef.from_data(machine_code))
    linker.finalize_object()
    return int(linker.get_function_address(name))
