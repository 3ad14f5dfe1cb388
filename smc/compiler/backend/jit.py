"""From a tape to callable machine code, through numba's LLVM and the caches."""

from __future__ import annotations

import ctypes
import functools
import itertools
import os
import threading
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import llvmlite.binding as llvm
import numpy as np
from numba.core import codegen, config

from smc.compiler import stamps
from smc.compiler.backend import cache, lowering, symbols, tabulated
from smc.compiler.ir.operations import FIXED, Node, Op, live_nodes
from smc.compiler.ir.tape import Tape
from smc.compiler.ir.verifier import verify

_SOURCES = stamps.of_compiler()  # by now the whole generator has been imported
_UNNAMED = "unnamed_kernel"
_MOST_COMPILED = 48_000  # machine instructions, which take LLVM a few seconds


class Linked(NamedTuple):
    address: int
    table: np.ndarray  # what must lead the kernel's constants


counts: Counter[str] = Counter()  # how many kernels were "compiled", and how many "loaded" from disk
_addresses: dict[tuple[Node, ...], Linked] = {}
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
    ops = [tape.nodes[k] for k in live_nodes(tape.nodes) if tape.symbols[k].level != FIXED]
    is_wide = "+avx512f" in _processor()[1]
    if not any(op is Op.END and cap is not None for op, _, cap in ops):
        size = len(ops)
        return (32 if size < 80 else 16, 128) if is_wide else (16 if size < 40 else 8 if size < 300 else 4, 32)
    # With a loop of the user's, the time goes on the innermost loops, so it is their size that counts.
    ends = [(k, op) for k, (op, _, _) in enumerate(ops) if op in (Op.LOOP, Op.END)]
    size = max(end - head for (head, a), (end, b) in itertools.pairwise(ends) if a is Op.LOOP and b is Op.END)
    width = (32 if size < 500 else 8) // (1 if is_wide else 2)
    if width > 8 and lowering.cost(tape, width) > _MOST_COMPILED * 2 // 3:
        width //= 2
    return width, 64 if is_wide else 32


def _is_long(tape: Tape) -> bool:
    """Whether to run the tape from a table, which has no sums over particles."""
    has_sums = any(op in (Op.TOTAL, Op.TOP) for op, _, _ in tape.nodes)
    return not has_sums and lowering.cost(tape, _widths(tape)[0]) > _MOST_COMPILED


def machine_code(tape: Tape) -> Linked:
    """The kernel that does what `tape` says."""
    structure = tuple(tape.nodes)
    if (linked := _addresses.get(structure)) is None:
        with _lock:
            if (linked := _addresses.get(structure)) is None:
                linked = _addresses[structure] = _translate(tape)
    return linked


def _translate(tape: Tape) -> Linked:
    verify(tape)
    symbols.declare({(detail, len(args)) for op, args, detail in tape.nodes if op is Op.SPECIAL})
    if _is_long(tape):
        table = tabulated.Listing(tape)
        return Linked(_link(table.cases, lambda: tabulated.lower(table.cases, _UNNAMED)), table.words)
    widths = _widths(tape)
    return Linked(_link((widths, tape.nodes), lambda: lowering.lower(tape, _UNNAMED, *widths)), np.empty(0))


def _link(description: object, lower: Callable[[], str]) -> int:
    """A kernel is cached under a hash of its LLVM text. To spare writing that, its description's leads to it too."""
    generator, linker, version = _toolchain()
    alias = _SOURCES and "tape_" + stamps.digest(version, _SOURCES, description)
    name = ((alias and cache.load(alias)) or b"").decode()
    code = cache.load(name) if name else None
    is_new = False
    if code is None:
        text = lower()
        name = "kernel_" + stamps.digest(version, text)
        code = cache.load(name)
        if is_new := code is None:
            code = _emit(generator, text.replace(_UNNAMED, name))
            cache.store(name, code)
        if alias:
            cache.store(alias, name.encode())
    counts["compiled" if is_new else "loaded"] += 1
    if name not in _linked:  # two tapes may give one text
        linker.add_object_file(llvm.ObjectFileRef.from_data(code))
        linker.finalize_object()
        _linked.add(name)
    return int(linker.get_function_address(name))


def _emit(generator: Any, text: str) -> bytes:
    module = llvm.parse_assembly(text)
    module.triple, module.data_layout = llvm.get_process_triple(), str(generator.target_data)
    module.verify()
    return bytes(generator.emit_object(module))
