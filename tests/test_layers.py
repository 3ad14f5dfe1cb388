"""The rules of docs/architecture.md: imports run down the layers and never in a ring, and names keep to one home."""

import ast
import collections
import functools
import graphlib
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


def module_of(path):
    parts = path.relative_to(ROOT.resolve()).with_suffix("").parts
    return ".".join(["smc", *(part for part in parts if part not in ("smc", "__init__"))])


MODULES = {module_of(path): path for path in FILES}
NAMESAKES = {
    "Estimate": {"smc.filters.results", "smc.sampling.estimates"},  # both are public
    "Position": {"smc.timeline.clock", "smc.tracking.sensors"},
    "Table": {"smc.compiler.frontend.arrays", "smc.io.read"},
}
SHARED_ATTRIBUTES = {
    *("_replace", "_fields", "_asdict", "_make"),  # a NamedTuple's, which are public
    "_rebuild",  # numba's
    "_adaptable",  # marks a model for the compiler, which lies below it, and must not show among its fields
}


@functools.cache
def tree(path):
    return ast.parse(path.read_text("utf-8"))


def imports(node, *, at_once=False):
    """The dotted names that a file imports as it runs; unless `at_once`, those within functions too."""
    if at_once and isinstance(node, ast.FunctionDef):
        return
    if isinstance(node, ast.If) and "TYPE_CHECKING" in ast.unparse(node.test):
        return
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        assert not node.level, "imports are absolute"
        yield from (f"{node.module}.{alias.name}" for alias in node.names)
    for child in ast.iter_child_nodes(node):
        yield from imports(child, at_once=at_once)


def parts_used(path):
    names = [name.split(".") for name in imports(tree(path))]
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
        for name in imports(tree(path)):
            words = name.split(".")
            assert words[0] != "smc" or len(words) == 1 or (words[1] in smc.__all__ and "._" not in name), (path, name)


def graph():
    """For each module, those that must be loaded before its own code can finish."""
    needs = {module: set() for module in MODULES}
    for module, path in MODULES.items():
        for name in imports(tree(path), at_once=True):
            holders = [name.rsplit(".", cut)[0] for cut in range(name.count(".") + 1)]
            found = [holder for holder in holders if holder in MODULES]
            # The packages above the module that is named load too, but for the importer's own, which have begun.
            needs[module] |= {*found[:1], *(above for above in found[1:] if not f"{module}.".startswith(f"{above}."))}
    return {module: others - {module} for module, others in needs.items()}


def test_no_modules_import_each_other():
    needs = graph()
    assert "smc.engine.recipe" in needs["smc.filters.particle"]
    graphlib.TopologicalSorter(needs).prepare()  # raises a CycleError, which lists the cycle


def is_private(name):
    return name.startswith("_") and name != "_" and not name.endswith("__")


def private_names(path):
    """The underscore names that a file defines, and the attributes of that kind that it uses."""
    defined, used = set(), set()
    for node in ast.walk(tree(path)):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            defined.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            defined.add(node.id)
        elif isinstance(node, ast.Attribute):
            is_own = isinstance(node.ctx, ast.Store) and ast.unparse(node.value) in ("self", "cls")
            (defined if is_own else used).add(node.attr)
        elif isinstance(node, ast.Call) and ast.unparse(node.func) in ("getattr", "hasattr", "setattr"):
            used.add(ast.unparse(node.args[1]).strip("'"))
    return set(filter(is_private, defined)), set(filter(is_private, used))


def test_underscore_attributes_stay_in_their_package():
    names, owners = {path: private_names(path) for path in FILES}, collections.defaultdict(set)
    for path, (defined, _) in names.items():
        for name in defined:
            owners[name].add(part_of(path))
    foreign = [
        (module, name)
        for module, path in MODULES.items()
        for name in names[path][1] - SHARED_ATTRIBUTES
        if owners[name] and part_of(path) not in owners[name]
    ]
    assert not foreign


def test_underscore_imports_stay_in_their_package():
    """A module such as `smc._version` is private to `smc` as a whole."""
    foreign = [
        (module, name)
        for module, path in MODULES.items()
        for name in imports(tree(path))
        if (words := name.split("."))[0] == "smc" and any(map(is_private, words[2:])) and words[1] != part_of(path)
    ]
    assert not foreign


def test_no_two_classes_share_a_name():
    homes = collections.defaultdict(set)
    for module, path in MODULES.items():
        for node in ast.walk(tree(path)):
            if isinstance(node, ast.ClassDef):
                homes[node.name].add(module)
    assert not {name: found for name, found in homes.items() if len(found) > 1 and found != NAMESAKES.get(name)}
