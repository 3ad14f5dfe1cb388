"""The helpers that rewritten expressions call. Each does what Python does, on symbols too."""

from __future__ import annotations

import functools
import operator
import types
from collections.abc import Callable
from typing import Any

import numpy as np

from smc.compiler.frontend import arrays, calls, comprehensions, kinds, positions, sequences
from smc.compiler.frontend.expressions import PREFIX
from smc.compiler.frontend.flow import current
from smc.compiler.frontend.heap import UNBOUND
from smc.compiler.frontend.merging import Either
from smc.compiler.frontend.scopes import HELPERS, Scope
from smc.compiler.ir.symbol import Symbol, is_users
from smc.compiler.ops import Value

Thunk = Callable[[], Any]

_IN_PLACE = {"Add": "add", "Sub": "sub", "Mult": "mul", "Div": "truediv", "FloorDiv": "floordiv", "Mod": "mod",
             "Pow": "pow", "MatMult": "matmul", "BitAnd": "and", "BitOr": "or", "BitXor": "xor", "LShift": "lshift",
             "RShift": "rshift"}  # fmt: skip
_ORDERS = {"Lt": operator.lt, "LtE": operator.le, "Gt": operator.gt, "GtE": operator.ge}


def attribute(thing: Any, name: str) -> Any:
    flow = current()
    if type(thing) is Either:
        return flow.each(thing, lambda one: attribute(one, name))
    if name == "dtype" and (type(thing) is Symbol or type(thing) is arrays.Traced):
        return arrays.dtype_of(thing)
    if name in ("real", "imag") and (type(thing) is Symbol or type(thing) is arrays.Traced):
        return arrays.FUNCTIONS[getattr(np, name)](thing)
    calls.refuse_tables([thing])
    member = getattr(type(thing), name, None)
    if isinstance(member, property) and is_users(getattr(member.fget, "__module__", "smc")):
        return calls.call(member.fget, thing)
    value = getattr(thing, name)
    if thing in flow.outside and not isinstance(value, types.MethodType) and not arrays.holds_symbols(value):
        flow.outside.note_attribute(thing, name, value)
    return value


def _get_attribute(thing: Any, name: str, *default: Any) -> Any:
    return default[0] if default and not hasattr(thing, name) else attribute(thing, name)


class Items:
    """What `container[i]...[j] = value` assigns to."""

    def __init__(self, container: Any, *indices: Any) -> None:
        self.container, self.indices = container, indices

    def __getitem__(self, index: Any) -> Any:
        return sequences.item(self.container, *self.indices, index)

    def __setitem__(self, index: Any, value: Any) -> None:
        _store(self.container, [*self.indices, index], value)

    def __delitem__(self, index: Any) -> None:
        del calls.writable(sequences.item(self.container, *self.indices))[index]


def _store(container: Any, indices: list[Any], value: Any) -> None:
    flow, (index, *rest) = current(), indices
    if type(container) is Either:
        return flow.each(container, lambda one: _store(one, indices, value))
    if type(index) is Either:
        return flow.each(index, lambda one: _store(container, [one, *rest], value))
    if isinstance(container, np.ndarray):
        if type(value) is Either:
            return flow.each(value, lambda one: _store(container, indices, one))
        index, rest = sequences.joined_indices(index, rest)
        container = calls.writable(container, rest, index, value)
        if rest and arrays.holds_symbols(index):
            flow.tape.refuse("it writes through a row that differs between particles; index both axes at once")
    elif type(index) is Symbol and isinstance(container, list):
        position = positions.checked_index(index, len(container))
        for k in range(len(container)):
            flow.branch(position == k, functools.partial(_store, container, [k, *rest], value), lambda: None)
        return None
    if rest:
        return _store(sequences.item(container, index), rest, value)
    is_sequence = isinstance(container, np.ndarray | list)
    calls.writable(container)[arrays.whole(index) if is_sequence else index] = value
    return None


class Attributes:
    """What `thing.name = value` assigns to."""

    def __init__(self, thing: Any) -> None:
        self.thing = thing

    def __getitem__(self, name: str) -> Any:
        return attribute(self.thing, name)

    def __setitem__(self, name: str, value: Any) -> None:
        calls.call(setattr, calls.writable(self.thing), name, value)

    def __delitem__(self, name: str) -> None:
        delattr(calls.writable(self.thing), name)


def in_place(name: str, old: Any, value: Any) -> Any:
    """`old += value`, and the like."""
    if type(old) is Either:
        return current().each(old, lambda one: in_place(name, one, value))
    if type(value) is Either and isinstance(old, np.ndarray):
        return current().each(value, lambda one: in_place(name, old, one))
    if isinstance(old, np.ndarray | list):
        old = calls.writable(old, value)
    return getattr(operator, f"i{_IN_PLACE[name]}")(old, value)


def update(place: Items | Attributes, key: Any, name: str, value: Thunk) -> None:
    """`place[key] += value()`, and the like."""
    old, new = place[key], value()
    is_view = isinstance(old, np.ndarray) and isinstance(place, Items) and isinstance(place.container, np.ndarray)
    place[key] = in_place(name, old.copy() if is_view else old, new)


def unpackable(value: Any) -> Any:
    """A list and an array of one length, from two branches, unpack alike."""
    return current().each(value, tuple) if type(value) is Either else value


def assign(scope: Scope, name: str, value: Any) -> Any:
    scope[name] = value
    return value


def choose(test: Any, then: Thunk, otherwise: Thunk) -> Any:
    return current().branch(test, then, otherwise)


def both(first: Any, second: Thunk) -> Any:
    return current().branch(first, second, lambda: first)


def either(first: Any, second: Thunk) -> Any:
    return current().branch(first, lambda: first, second)


def negate(value: Any) -> Value:
    truth = current().truth(value)
    return (~truth.tape.truth(truth)).typed(bool) if type(truth) is Symbol else not truth


def compare(left: Any, name: str, right: Thunk, *more: Any) -> Any:
    """A chain of comparisons, each given by the name of its node in the syntax tree."""
    value = right()
    result = _compared(name, left, value)
    return both(result, lambda: compare(value, *more)) if more else result


def _compared(name: str, a: Any, b: Any) -> Any:
    flow = current()
    if type(a) is Either:
        return flow.each(a, lambda one: _compared(name, one, b))
    if type(b) is Either:
        return flow.each(b, lambda one: _compared(name, a, one))
    if name in _ORDERS:
        return sequences.ordered(_ORDERS[name], a, b)
    if name in ("Eq", "NotEq") and not (isinstance(a, list | tuple) and isinstance(b, list | tuple)):
        return a == b if name == "Eq" else a != b
    if name in ("Eq", "NotEq"):
        result = sequences.equal(a, b)
    elif name in ("Is", "IsNot"):
        result = _is(a, b)
    elif isinstance(b, np.ndarray):
        result = flow.truth(np.any(b == a))
    elif arrays.holds_symbols([a, b]):
        result = functools.reduce(operator.or_, [sequences.equal(a, member) for member in b], False)
    else:
        result = a in b
    return negate(result) if "Not" in name else result


def _is(a: Any, b: Any) -> Value:
    symbol, other = (a, b) if type(a) is Symbol else (b, a)
    if type(symbol) is Symbol and kinds.is_number(other) and a is not b:
        symbol.tape.refuse("it compares numbers with `is`; use ==")
    return a is b


_HELPERS = comprehensions.listed, comprehensions.filtered, comprehensions.total, comprehensions.first
HELPERS.update({PREFIX + helper.__name__: helper for helper in _HELPERS} | {PREFIX + "nothing": UNBOUND})
_OWN = attribute, in_place, update, unpackable, assign, choose, both, either, negate, compare
HELPERS.update({PREFIX + helper.__name__: helper for helper in _OWN})
HELPERS.update({PREFIX + "call": calls.call, PREFIX + "item": sequences.item, PREFIX + "sequence": sequences.combined})
calls.ALWAYS[getattr] = _get_attribute
HELPERS.update({PREFIX + "target": Items, PREFIX + "attributes": Attributes, PREFIX + "slice": slice})
