"""Finds the syntax tree of a function, and makes sure that it is the code that Python is running."""

from __future__ import annotations

import ast
import functools
import linecache
import os
import types
import warnings
from collections.abc import Iterator

Definition = ast.FunctionDef | ast.Lambda


def definition_of(function: types.FunctionType) -> Definition | None:
    """None if the source is gone, as for code given to `exec`, or has been edited since it was imported."""
    code = function.__code__
    text = "".join(linecache.getlines(code.co_filename, function.__globals__))
    try:
        tree = _parsed(text)
    except (SyntaxError, ValueError):
        return None
    for statement in tree.body:
        first = min(node.lineno for node in (statement, *getattr(statement, "decorator_list", ())))
        if first <= code.co_firstlineno <= (statement.end_lineno or first):
            found = _within(statement, code)
            if found is not None and (_compiles_to(code, [statement], tree.body) or _is_unedited(code.co_filename)):
                return found
    return None


@functools.lru_cache(32)
def _parsed(text: str) -> ast.Module:
    with warnings.catch_warnings(action="ignore"):  # Python gave them when it read the file
        return ast.parse(text)


def _within(statement: ast.stmt, code: types.CodeType) -> Definition | None:
    """Of several lambdas on one line, it is the smallest whose body holds all the code's instructions."""
    places = [(line, column) for line, _, column, end in code.co_positions() if line and end and column is not None]
    found: list[Definition] = []
    for node in ast.walk(statement):
        if isinstance(node, ast.FunctionDef) and node.name == code.co_name:
            if min([node.lineno, *(part.lineno for part in node.decorator_list)]) == code.co_firstlineno:
                return node
        elif isinstance(node, ast.Lambda) and code.co_name == "<lambda>" and node.lineno == code.co_firstlineno:
            start, end = (node.body.lineno, node.body.col_offset), (node.body.end_lineno, node.body.end_col_offset)
            if all(start <= place < end for place in places if place != (node.lineno, node.col_offset)):  # type: ignore[operator]
                found.append(node)
    return found[-1] if found and (places or len(found) == 1) else None


def _compiles_to(code: types.CodeType, *bodies: list[ast.stmt]) -> bool:
    """A notebook compiles each statement alone, and a module all together, which can give other instructions."""
    for body in bodies:
        with warnings.catch_warnings(action="ignore"):
            try:
                module = compile(ast.Module(body, []), code.co_filename, "exec", code.co_flags & _FUTURE, True)
            except SyntaxError:
                continue
        if any(_essence(inner) == _essence(code) for inner in _codes(module) if inner.co_name == code.co_name):
            return True
    return False


_FUTURE = annotations.compiler_flag  # type: ignore[name-defined]


def _codes(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _codes(constant)


def _essence(code: object) -> object:
    if not isinstance(code, types.CodeType):
        return type(code), code
    return code.co_firstlineno, code.co_code, code.co_names, code.co_varnames, [*map(_essence, code.co_consts)]


def _is_unedited(path: str) -> bool:
    """Whether a file is older than this process. Then the code differs from it only by what an import hook added."""
    import psutil

    try:
        return bool(os.stat(path).st_mtime < psutil.Process().create_time())
    except (OSError, psutil.Error):
        return False


def lines_to_send(code: types.CodeType) -> dict[str, tuple[int, None, list[str], str]]:
    """The entry of `linecache.cache` by which a process that lacks the file or the cell finds the source."""
    lines = linecache.getlines(code.co_filename)
    return {code.co_filename: (sum(map(len, lines)), None, lines, code.co_filename)} if lines else {}
