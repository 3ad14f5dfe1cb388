"""From a function of scalars to the address of its machine code, through the cache."""

from __future__ import annotations

from collections.abc import Callable

import llvmlite.binding as llvm

from smc.compiler import stamps
from smc.compiler.backend import cache, jit
from smc.compiler.backend.scalar.translation import translate
from smc.compiler.backend.scalar.values import BeyondScalars

_SOURCES = stamps.of_compiler()  # by now the translation has been imported
_BEYOND = b"numba"  # what is stored for a function that cannot be translated, so that it is not tried again


def address_of(function: Callable[..., int]) -> int | None:
    """Of a function of four integers, compiled; None if it needs numba."""
    with jit._lock:
        generator, linker, version = jit._toolchain()
        name = "scalar_" + stamps.digest(version, _SOURCES, stamps.of_function(function))
        if not _SOURCES or (code := cache.load(name)) is None:
            code = _compiled(generator, function, name)
            if _SOURCES:
                cache.store(name, code)
        if code == _BEYOND:
            return None
        if name not in jit._linked:
            linker.add_object_file(llvm.ObjectFileRef.from_data(code))
            linker.finalize_object()
            jit._linked.add(name)
        return int(linker.get_function_address(name))


def _compiled(generator: llvm.TargetMachine, function: Callable[..., int], name: str) -> bytes:
    try:
        module = llvm.parse_assembly(translate(function, name))
    except BeyondScalars:
        return _BEYOND
    module.triple, module.data_layout = llvm.get_process_triple(), str(generator.target_data)
    module.verify()
    passes = llvm.create_pass_builder(generator, llvm.create_pipeline_tuning_options(speed_level=2))
    passes.getModulePassManager().run(module, passes)
    return bytes(generator.emit_object(module))
