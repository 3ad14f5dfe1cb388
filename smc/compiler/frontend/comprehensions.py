"""Comprehensions: sums and long lists as loops, and lists whose members differ between particles."""

from __future__ import annotations

import builtins
import functools
from collections.abc import Callable, Iterable
from typing import Any, NoReturn

import numpy as np

from smc.compiler.frontend import calls, kinds, sequences
from smc.compiler.frontend.flow import current
from smc.compiler.frontend.heap import UNBOUND, Variables
from smc.compiler.frontend.merging import Either, one_of, options_of, selecting
from smc.compiler.frontend.sequences import Filtered
from smc.compiler.ir.operations import Op
from smc.compiler.ir.symbol import Symbol
from smc.compiler.ops import Value

Thunk = Callable[[], Any]
Term = Callable[[Any], list[Any]]  # an item's term, in a list of one; UNBOUND if the item is left out

_LONG_LIST = 2000  # operations


def _folded(items: Any, first: Any, fold: Callable[[Any, Any], Any]) -> Any:
    """`functools.reduce`, as a loop."""
    flow, variables = current(), Variables(result=first)

    def one_pass(item: Any, _: object) -> None:
        variables["result"] = fold(variables["result"], item)

    flow.heap.roots.append([variables, items])
    try:
        sequences.for_each(flow, items, one_pass, variables, None)
    finally:
        flow.heap.roots.pop()
    return variables["result"]


def total(function: Any, items: Thunk, term: Term, plain: Thunk) -> Any:
    """`sum(term(v) for v in items())`. `plain` is the call as it was written."""
    if function is not builtins.sum and function is not np.sum:
        return plain()

    def add(so_far: Any, value: Any) -> Any:
        return so_far if value is UNBOUND else so_far + (calls.call(np.sum, value) if function is np.sum else value)

    found = _folded(items(), 0, lambda so_far, item: _on_each(term(item)[0], functools.partial(add, so_far)))
    return calls.call(np.sum, found) if function is np.sum else found


def first(function: Any, items: Thunk, term: Term, default: Any = UNBOUND) -> Any:
    """`next((term(v) for v in items() if ...), default)`."""
    flow, variables = current(), Variables(result=default)
    if function is not builtins.next:
        flow.tape.refuse("it has a function of its own called next; rename that")

    def try_one(item: Any, exits: Any) -> None:
        def keep(value: Any) -> None:
            if value is not UNBOUND:
                variables["result"] = value
                flow.leave(exits.stop)

        _on_each(term(item)[0], keep)

    flow.heap.roots.append(variables)
    try:
        sequences.for_each(flow, items(), try_one, variables, None)
    finally:
        flow.heap.roots.pop()
    return _on_each(variables.get("result", UNBOUND), lambda one: flow.fail(StopIteration()) if one is UNBOUND else one)


def _on_each(value: Any, function: Callable[[Any], Any]) -> Any:
    return value.each(function) if type(value) is Either else function(value)


def filtered(items: Thunk, term: Term) -> Any:
    """`[term(v) for v in items() if ...]`."""
    flow, source, members = current(), items(), []
    for is_there, item in source.members if type(source) is Filtered else ((True, item) for item in source):
        options = options_of(flow.branch(is_there, lambda item=item: term(item)[0], lambda: UNBOUND))  # type: ignore[misc]
        left_out = next((mask for mask, one in options if one is UNBOUND), False)
        if left_out is not True:
            members.append((np.logical_not(left_out), one_of(option for option in options if option[1] is not UNBOUND)))
    return Filtered(members) if any(type(mask) is Symbol for mask, _ in members) else [one for _, one in members]


def listed(items: Thunk, term: Term) -> Any:
    """`[term(v) for v in items()]`; as a loop if the terms are long, as when each casts a ray."""
    flow, source = current(), items()
    if type(source) is Either:
        return flow.each(source, lambda one: listed(lambda: one, term))
    if type(source) is Filtered:
        return filtered(lambda: source, term)
    known = sequences.indexed(source)
    if known is None or type(known.count) is not int or known.count < 4:
        return [term(item)[0] for item in source]
    start = len(flow.tape.nodes)
    found = term(known.at(0))
    added = flow.tape.nodes[start:]
    is_long = len(added) * known.count > _LONG_LIST or any(op is Op.LOOP for op, _, _ in added)
    if not is_long or not kinds.is_number(found[0]):
        return found + [term(known.at(k))[0] for k in range(1, known.count)]

    def store(values: list[Any], k: Value) -> list[Any]:
        (value,) = term(known.at(k))
        if type(k) is not Symbol:
            return [*values[:k], value, *values[k + 1 :]]
        return [flow.joiner.blend(value, old, selecting(k == place)) for place, old in enumerate(values)]

    return _folded(range(1, known.count), found * known.count, store)


def _empty(name: str) -> NoReturn:
    current().fail(ValueError(f"{name}() arg is an empty sequence"))


def _extreme(function: Callable[..., Any]) -> Callable[..., Any]:
    def extreme(items: Filtered, *, default: Any = UNBOUND, **options: Any) -> Any:
        def better(best: Any, item: Any) -> Any:
            return _on_each(best, lambda one: item if one is UNBOUND else calls.call(function, one, item, **options))

        def found(best: Any) -> Any:
            return best if best is not UNBOUND else default if default is not UNBOUND else _empty(function.__name__)

        return _on_each(_folded(items, UNBOUND, better), found)

    return extreme


def _sum(items: Iterable[Any], start: Any = 0) -> Any:
    return _folded(items, start, lambda so_far, item: so_far + item)


calls.ON_FILTERED.update({
    len: Filtered.count,
    bool: Filtered.truth,
    list: lambda items: items,
    sum: _sum,
    np.sum: lambda items: np.sum(_sum(items)),
    np.mean: lambda items: _folded(items, np.float64(0), lambda so_far, item: so_far + np.mean(item)) / items.count(),
    any: lambda items: _folded(items, False, lambda so_far, item: so_far | current().truth(item)),
    all: lambda items: _folded(items, True, lambda so_far, item: so_far & current().truth(item)),
    min: _extreme(min),
    max: _extreme(max),
})  # fmt: skip
