"""The names of a traced call, and where in the user's code an error arose."""

from __future__ import annotations

import ast
import builtins
import traceback
import types
from collections.abc import Iterable
from typing import Any

from smc.compiler.frontend.expressions import PREFIX, own_nodes
from smc.compiler.frontend.flow import current
from smc.compiler.frontend.heap import UNBOUND, Holder, Unknown, Variables
from smc.compiler.frontend.merging import Either, one_of
from smc.compiler.frontend.source import Definition
from smc.compiler.ir.symbol import is_users

HELPERS: dict[str, Any] = {PREFIX + "locals": locals}  # `evaluation` adds the rest


class Scope(dict[str, Any], Holder):
    """Where a call's names are looked up: its variables, the enclosing calls', the function's closure, its globals."""

    def __init__(self, names: set[str], parent: Scope | None, home: types.FunctionType) -> None:
        super().__init__(__name__=home.__globals__.get("__name__"), __builtins__=vars(builtins))
        self.names, self.parent, self.home, self.flow = names, parent, home, current()
        self.variables = Variables()

    def held(self) -> Iterable[object]:
        return self.variables, self.parent

    def _owner(self, name: str) -> Scope | None:
        return self if name in self.names else self.parent._owner(name) if self.parent is not None else None

    def __missing__(self, name: str) -> Any:
        if name in HELPERS or name == PREFIX + "scope":
            return HELPERS.get(name, self)
        if (owner := self._owner(name)) is not None:
            return owner._variable(name)
        code, outside = self.home.__code__, self.flow.outside
        if name in code.co_freevars:
            return outside.note_cell(self.home.__closure__[code.co_freevars.index(name)])  # type: ignore[index]
        if name in self.home.__globals__:
            return outside.note_name(self.home.__globals__, name)
        raise KeyError(name)

    def _variable(self, name: str) -> Any:
        value = self.variables.get(name, UNBOUND)
        if type(value) is Unknown:
            value.refuse()
        unset = [mask for mask, one in value.options if one is UNBOUND] if type(value) is Either else []
        if value is not UNBOUND and not unset:
            return value
        self.flow.unbound_reads.add((id(self.variables), name))
        message = f"cannot access local variable {name!r} where it is not associated with a value"
        if value is UNBOUND:
            raise UnboundLocalError(message)
        self.flow.tape.require(~self.flow.tape.truth(unset[0]), 0.0, UnboundLocalError, message)
        return one_of(option for option in value.options if option[1] is not UNBOUND)

    def __setitem__(self, name: str, value: Any) -> None:
        owner = self._owner(name)
        if owner is None:
            self.flow.tape.refuse("it keeps a value from one call to the next; keep all that changes in the state")
        owner.variables[name] = self.flow.heap.current(value)

    def __delitem__(self, name: str) -> None:
        del self.variables[name]


def local_names(node: Definition) -> set[str]:
    names, shared = set(), set()
    for part in own_nodes(node):
        if isinstance(part, ast.Name) and not isinstance(part.ctx, ast.Load):
            names.add(part.id)
        elif isinstance(part, ast.arg):
            names.add(part.arg)
        elif isinstance(part, ast.FunctionDef):
            names.add(part.name)
        elif isinstance(part, ast.alias):
            names.add(part.asname or part.name.partition(".")[0])
        elif isinstance(part, ast.Nonlocal):
            shared.update(part.names)
    return names - shared


def locate(error: BaseException, otherwise: tuple[str, int] | None = None) -> tuple[str, int] | None:
    """The file and line of a user's at which `error` arose. The first answer is kept on it."""
    if getattr(error, "place", None) is None:
        frames = [
            pair for pair in traceback.walk_tb(error.__traceback__) if is_users(pair[0].f_globals.get("__name__"))
        ]
        error.place = (frames[-1][0].f_code.co_filename, frames[-1][1]) if frames else otherwise  # type: ignore[attr-defined]
    return error.place  # type: ignore[attr-defined]
