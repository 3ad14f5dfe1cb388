"""Imports run down the layers that docs/architecture.md describes."""

import ast
from pathlib import Path

import pytest

import smc

ROOT = Path(__file__).parents[1]
LAYERS = [
    {"errors", "_version", "replacing", "_checkout"},
    {"compiler", "arguments", "progress"},
    {"data", "timeline", "distributions", "model"},
    {"io", "checkpoint", "plot"},
    {"engine", "gaussian", "mcmc"},
    {"filters", "resampling", "datasets"},
    {"smoothing", "sampling", "batch"},
    {"learning"},
    {"tracking"},
    {"models"},
    {"cli", "online"},
    {"__main__"},
]
LEVEL = {part: level for level, parts in enumerate(LAYERS) for part in parts}
HOMES = {name: home for home, names in smc._HOMES.items() for name in names}
FILES = sorted({path.resolve() for folder in ("smc", "models", "datasets") for path in (ROOT / folder).rglob("*.py")})


def imports(node):
    """The dotted names that a file imports as it runs, those within functions included."""
    if isinstance(node, ast.If) and "TYPE_CHECKING" in ast.unparse(node.test):
        return
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        assert not node.level, "imports are absolute"
        yield from (f"{node.module}.{alias.name}" for alias in node.names)
    for child in ast.iter_child_nodes(node):
        yield from imports(child)


def parts_used(path):
    names = [name.split(".") for name in imports(ast.parse(path.read_text("utf-8")))]
    found = {name[1] for name in names if name[0] == "smc" and len(name) > 1}
    return {HOMES[part].split(".")[1] if part in HOMES else part if part in LEVEL else "errors" for part in found}


def part_of(path):
    return next(part for part in path.relative_to(ROOT.resolve()).with_suffix("").parts if part != "smc")


@pytest.mark.parametrize("part", sorted(LEVEL))
def test_imports_run_down(part):
    files = [path for path in FILES if part_of(path) == part]
    assert files
    assert not [(path.name, used) for path in files for used in parts_used(path) if LEVEL[used] > LEVEL[part]]


def test_every_part_has_a_layer():
    assert {part_of(path) for path in FILES} == {*LEVEL, "__init__"}


def test_ready_models_use_only_the_public_interface():
    for path in ROOT.glob("models/[a-z]*.py"):
        for name in imports(ast.parse(path.read_text("utf-8"))):
            words = name.split(".")
            assert words[0] != "smc" or len(words) == 1 or (words[1] in smc.__all__ and "._" not in name), (path, name)
