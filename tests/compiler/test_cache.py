"""The cache serves nothing stale, heals, and is done without when it must be."""

import ast
import importlib
import os
import shutil
import subprocess
import sys
import types
from pathlib import Path

import llvmlite.binding as llvm
import numba
import numpy as np
import pytest

import smc
from smc.compiler import stamps
from smc.compiler.backend import cache, instructions, jit
from smc.compiler.runtime import native
from smc.compiler.runtime.frame import allocate
from smc.compiler.runtime.kernel import SIGNATURE, compile_kernel

PACKAGE = Path(smc.__file__).parent


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("SMC_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(cache, "folder", cache.folder.__wrapped__)
    return cache.folder()


def python(script, cwd, **environment):
    command = [sys.executable, "-B", "-c", script]
    done = subprocess.run(command, cwd=cwd, env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


def double(x):
    return 2 * x


def load_double(**options):
    """Whether a function that is compiled anew came from the cache."""
    compiled = native.jit(double, **options)
    assert compiled(21) == 42
    return bool(compiled.stats.cache_hits)


def test_only_a_private_folder_is_used(folder):
    cache.store("name", b"code")
    assert cache.load("name") == b"code"
    folder.chmod(0o777)
    assert cache.load("name") is None


def test_an_entry_is_not_served_under_another_name(folder):
    cache.store("one", b"code")
    shutil.copy(folder / "one", folder / "other")
    assert cache.load("other") is None


@pytest.mark.parametrize("damage", [lambda old: b"", lambda old: old[:-1], lambda old: old[:99] + b"x" + old[99:]])
def test_damaged_files_heal(folder, monkeypatch, damage):
    def load_kernel():
        monkeypatch.setattr(jit, "_addresses", {})
        before = jit.counts["loaded"]
        cloud = allocate(1, 3)
        compile_kernel(lambda lane: lane.write(0, 0, lane.read(0, 0) + 7.0)).run(3, {0: cloud})
        assert cloud[0, :3].tolist() == [7.0] * 3
        return jit.counts["loaded"] > before

    assert [load_double(), load_kernel(), load_double(), load_kernel()] == [False, False, True, True]
    for path in folder.iterdir():
        path.write_bytes(damage(path.read_bytes()))
    assert [load_double(), load_kernel(), load_double(), load_kernel()] == [False, False, True, True]


@pytest.mark.parametrize("change", ["version", "processor", "setting"])
def test_other_toolchains_neither_share_nor_evict(folder, monkeypatch, change):
    assert not load_double()
    with monkeypatch.context() as patch:
        if change == "version":
            patch.setattr(numba, "__version__", "0.1.2")
        elif change == "setting":
            patch.setattr(numba.config, "BOUNDSCHECK", 1)
        else:
            patch.setattr(type(numba.njit(double).targetctx.codegen()), "magic_tuple", lambda _: ("a", "b", "c"))
        assert [load_double(), load_double()] == [False, True]
    assert load_double()
    assert not load_double(fastmath={"contract"})


def test_it_goes_on_uncached_when_numba_changes(folder, monkeypatch):
    load_double()
    monkeypatch.delattr(numba.core.compiler.CompileResult, "_rebuild")
    monkeypatch.delattr(numba.core.compiler.CompileResult, "_reduce")
    monkeypatch.setitem(sys.modules, "numba.core.ccallback", types.SimpleNamespace(CFunc=None))
    monkeypatch.setattr(numba, "cfunc", lambda *a, **k: lambda f: types.SimpleNamespace(address=123))
    assert not load_double()
    assert native.callable_address(lambda a, b, c, d: a) == 123


SOURCE = """
from typing import NamedTuple
from smc.compiler.runtime import native
from smc.compiler.runtime.native import overload
from constants import IMPORTED
import constants

class Pair(NamedTuple):
    first: int
    second: int

def stub(x): ...
overload(stub)(lambda x: lambda x: x + 100)

@native.jit(inner=True)
def inner(x, offset=1000):
    return stub(x) * 1 + constants.ATTRIBUTE + Pair(10, 20).first + offset

def unrelated(): return 5

def outer(a, b, c, d):
    return inner(a) + IMPORTED
"""


@pytest.fixture
def imported(tmp_path, monkeypatch):
    """Imports the function `outer` afresh, after an edit."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def load(old="", new=""):
        for name, text in {"constants": "IMPORTED = 2\nATTRIBUTE = 3\nOTHER = 4", "edited": SOURCE}.items():
            (tmp_path / f"{name}.py").write_text(text.replace(old, new))
        importlib.invalidate_caches()
        outer = importlib.import_module("edited").outer
        del sys.modules["constants"], sys.modules["edited"]
        return outer

    return load


@pytest.mark.parametrize(
    ("old", "new", "matters"),
    [
        ("IMPORTED = 2", "IMPORTED = 7", True),
        ("ATTRIBUTE = 3", "ATTRIBUTE = 7", True),
        ("x + 100", "x - 100", True),
        ("* 1 +", "* 2 +", True),
        ("offset=1000", "offset=2000", True),
        ("first: int\n    second: int", "second: int\n    first: int", True),
        ("inner=True", "inner=True, fastmath={'reassoc'}", True),
        ("OTHER = 4", "OTHER = 7", False),
        ("return 5", "return 6\n\n# a comment", False),
    ],
)
def test_the_stamp_covers_what_is_used_and_no_more(imported, old, new, matters):
    assert (stamps.of_function(imported()) != stamps.of_function(imported(old, new))) == matters


def test_an_edit_after_import_does_not_store_old_code_as_new(folder, imported):
    old, new = imported(), imported("IMPORTED = 2", "IMPORTED = 7")
    assert [SIGNATURE(native.callable_address(outer))(0, 0, 0, 0) for outer in (old, new)] == [1115, 1120]


@pytest.mark.slow
@pytest.mark.parametrize("first", ["smc.compiler", "smc.compiler.runtime.kernel"])
def test_an_edit_of_the_generator_under_a_live_process(tmp_path, first):
    shutil.copytree(PACKAGE, tmp_path / "smc", symlinks=True)
    use = """if True:
        from smc.compiler.runtime.frame import allocate
        from smc.compiler.runtime.kernel import compile_kernel
        cloud = allocate(1, 1)
        compile_kernel(lambda lane: lane.write(0, 0, lane.read(0, 0) + 7.0)).run(1, {0: cloud})
        print(cloud[0, 0])
    """
    path = tmp_path / "smc/compiler/backend/lowering.py"
    old = path.read_text()
    new = old + "\n_lower = lower\nlower = lambda *args: _lower(*args).replace('fadd', 'fsub')\n"
    settings = {"SMC_CACHE_DIR": str(tmp_path / "cache"), "PYTHONPATH": str(tmp_path)}
    python(f"import {first}\nwith open({str(path)!r}, 'w') as file: file.write({new!r})\n{use}", tmp_path, **settings)
    assert python(use, tmp_path, **settings) == ["-7.0"]
    path.write_text(old)
    assert python(use, tmp_path, **settings) == ["7.0"]


@pytest.mark.slow
def test_the_stamps_of_our_own_functions_are_the_same_in_every_process():
    script = """if True:
        import importlib, pkgutil, numba, smc
        from smc.compiler import stamps
        from smc.engine import loop
        print(stamps.of_function((loop.run_rows, loop.task, loop.resample)))
        for found in pkgutil.walk_packages(smc.__path__, "smc."):
            if "__main__" not in found.name:
                for value in vars(importlib.import_module(found.name)).values():
                    if numba.extending.is_jitted(value):
                        print(stamps.of_function(value))
    """
    one, other = (python(script, PACKAGE.parent, PYTHONHASHSEED=seed) for seed in "12")
    assert len(one) > 20
    assert one == other


def test_overloads_go_through_the_wrapper_that_the_stamp_can_see():
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module == "numba.extending":
                assert [alias.name for alias in node.names] == ["register_jitable"], path


@pytest.mark.slow
def test_it_runs_with_numba_disabled_and_nothing_cached(tmp_path):
    script = """if True:
        import numba, smc
        print(smc.ParticleFilter(smc.models.StochasticVolatility(), 100, seed=1).run([0.5, -1.0, 3.0]).log_likelihood)
        print(*smc.resampling.systematic([0, 1]), numba.extending.is_jitted(numba.njit(lambda: 0)))
    """
    found, *rest = python(script, PACKAGE.parent, NUMBA_DISABLE_JIT="1", SMC_CACHE_DIR=str(tmp_path))
    pf = smc.ParticleFilter(smc.models.StochasticVolatility(), 100, seed=1)
    assert float(found) == pf.run(np.array([0.5, -1.0, 3.0])).log_likelihood
    assert rest == ["1", "1", "False"]


@pytest.mark.parametrize(
    ("platform", "triple", "sign"),
    [("win32", "x86_64-pc-windows-msvc-elf", "__chkstk"), ("linux", "x86_64-unknown-linux-gnu", "subq\t$4096, %rsp")],
)
def test_a_large_stack_frame_is_probed(monkeypatch, platform, triple, sign):
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    monkeypatch.setattr(instructions, "sys", types.SimpleNamespace(platform=platform))
    module = llvm.parse_assembly(
        "define void @f(ptr %g) #0 { %a = alloca [40000 x i8] \n call void %g(ptr %a) \n ret void }"
        f"attributes #0 = {{ nounwind {instructions.stack_probes()} }}"
    )
    module.triple = triple
    try:
        target = llvm.Target.from_triple(triple)
    except RuntimeError:
        pytest.skip("this LLVM cannot write x86 code")
    assert sign in target.create_target_machine(jit=True).emit_assembly(module)
