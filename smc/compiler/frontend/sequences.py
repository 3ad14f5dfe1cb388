"""Indexing by a symbol, and the sequences that a `for` loop can run over without being unrolled."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NoReturn

import numpy as np

from smc.compiler.frontend import arrays, kinds, loops, positions
from smc.compiler.frontend.flow import Exit, Flow, current
from smc.compiler.frontend.heap import Holder, Variables, is_record
from smc.compiler.frontend.merging import Either, selecting
from smc.compiler.ir.symbol import Symbol
from smc.compiler.ops import Value


class Indexed:
    """`count` items, of which `at(k)` gives one; `k` and `count` may be symbols. A count of None has no end."""

    def __init__(self, count: Value | None, at: Callable[[Value], Any]) -> None:
        self.count, self.at = count, at

    def __iter__(self) -> Iterator[Any]:
        if type(self.count) is Symbol:
            self.count.tape.refuse("it makes a list whose length differs between particles; add it up in a for loop")
        return map(self.at, itertools.count() if self.count is None else range(self.count))


class Filtered(Holder):
    """A list, each of whose `members` is a mask of the particles that have it, and the item."""

    def __init__(self, members: list[tuple[Value, Any]]) -> None:
        self.members = members

    def held(self) -> Iterable[object]:
        return [item for _, item in self.members]

    def count(self) -> Value:
        return sum(kinds.convert(mask, int) for mask, _ in self.members)

    def _refuse(self, *_: object) -> NoReturn:
        current().tape.refuse("it makes a list whose length differs between particles; loop over it, or sum it")

    __iter__ = __len__ = __getitem__ = __eq__ = __add__ = __hash__ = _refuse  # type: ignore[assignment]

    def truth(self) -> Value:
        return self.count() > 0


def span(*limits: Value) -> Indexed:
    """`range`, with a symbol among its limits."""
    for limit in limits:
        if not hasattr(kinds.kind_of(limit), "__index__"):
            raise TypeError(f"'{kinds.kind_of(limit).__name__}' object cannot be interpreted as an integer")
    numbers = [kinds.convert(limit, int) for limit in limits]
    start, stop, step = [0, *numbers, 1] if len(numbers) == 1 else [*numbers, 1][:3]
    if type(step) is Symbol:
        step.tape.require(step != 0, 0.0, ValueError, "range() arg 3 must not be zero")
    count = stop - start if type(step) is int and step == 1 else -((start - stop) // step)
    return Indexed(count, _counting(start, step))


def _counting(start: Value, step: Value, bounds: tuple[int, int] | None = None) -> Callable[[Value], Value]:
    def at(k: Value) -> Value:
        if not arrays.holds_symbols([k, start, step]):
            return start + k * step
        number = kinds.convert(k, np.float64)
        number = number if type(step) is int and step == 1 else number * step
        number = number if type(start) is int and start == 0 else number + start
        return number.typed(int, bounds) if type(number) is Symbol else int(number)

    return at


def indexed(items: Any) -> Indexed | None:
    """`items`, if it can be indexed."""
    if isinstance(items, range):
        ends = (min(items[0], items[-1]), max(items[0], items[-1])) if items else None
        return Indexed(len(items), _counting(items.start, items.step, ends))
    if isinstance(items, list | tuple) or (isinstance(items, np.ndarray) and items.ndim):
        count = len(items)

        def at(k: Value) -> Any:
            if len(items) != count:
                current().tape.refuse("it changes the length of a list while it loops over it; use a while loop")
            return item(current().heap.current(items), k.typed(int, (0, count - 1)) if type(k) is Symbol else k)

        return Indexed(count, at)
    if isinstance(items, itertools.count) and "," not in repr(items) and repr(items)[6:-1].isdigit():
        return Indexed(None, _counting(int(repr(items)[6:-1]), 1))
    return items if isinstance(items, Indexed) else None


def combined(function: Callable[..., Any], *args: Any, **options: Any) -> Any:
    """`zip`, `enumerate` or `reversed`; as an `Indexed` if what it is given can be indexed."""
    parts: list[Any] = [indexed(arg) for arg in (args if function is zip else args[:1])]
    if function not in (zip, enumerate, reversed) or not parts or None in parts:
        return function(*args, **options)
    first = parts[0]
    if function is enumerate:
        number = _counting(args[1] if len(args) > 1 else options.get("start", 0), 1)
        return Indexed(first.count, lambda k: (number(k), first.at(k)))
    if function is reversed:
        return Indexed(first.count, lambda k: first.at(first.count - 1 - k))
    counts = [part.count for part in parts if part.count is not None]
    if options.get("strict") and (arrays.holds_symbols(counts) or len(set(counts)) > 1):
        return function(*args, **options)
    count = functools.reduce(np.minimum, counts) if counts else None
    return Indexed(count, lambda k: tuple(part.at(k) for part in parts))


def for_each(flow: Flow, items: Any, body: loops.Body, variables: Variables, back: Exit | None) -> None:
    if type(items) is Either:
        return flow.each(items, lambda one: for_each(flow, one, body, variables, back))
    if type(items) is Filtered:

        def if_there(member: tuple[Value, Any], exits: loops.Exits) -> None:
            flow.branch(member[0], lambda: body(member[1], exits), lambda: None)

        return loops.unroll(flow, items.members, if_there, back)
    if (known := indexed(items)) is None:
        return loops.unroll(flow, items, body, back)
    return loops.repeat(flow, known.count, lambda k, exits: body(known.at(k), exits), variables, back)


def item(container: Any, *indices: Any) -> Any:
    """`container[i][j]...`. Where `i` is a symbol, a table is indexed once, and not through a whole row of look-ups."""
    flow = current()
    while indices:
        index, *rest = indices
        if type(container) is Either:
            return flow.each(container, lambda one: item(one, *indices))  # noqa: B023
        if type(index) is Either:
            return flow.each(index, lambda one: item(container, one, *rest))  # noqa: B023
        if not arrays.holds_symbols(index):
            is_sequence = isinstance(container, np.ndarray | list | tuple)
            container = container[arrays.whole(index) if is_sequence else index]
        elif isinstance(container, np.ndarray):
            index, rest = joined_indices(index, rest)
            container = _from_array(flow, container, index)
        elif isinstance(container, list | tuple | range) and type(index) is Symbol:
            return _from_sequence(flow, container, index, rest)
        elif isinstance(container, dict):
            container = _from_dict(flow, container, index)
        else:
            container = container[index]
        indices = tuple(rest)
    return container


def joined_indices(index: Any, rest: list[Any]) -> tuple[Any, list[Any]]:
    """`[i][j]` as `[i, j]`, as far as they are single numbers."""
    parts, rest = list(index) if type(index) is tuple else [index], list(rest)
    while rest and all(map(kinds.is_number, parts)) and kinds.is_number(rest[0]):
        parts.append(rest.pop(0))
    return (tuple(parts) if len(parts) > 1 else index), rest


def _from_array(flow: Flow, array: np.ndarray, index: Any) -> Any:
    """In plain Python a row is a view. Here it is a copy, which is linked to every row that it may stand for."""
    found = arrays.look_up(array, index)
    parts = index if type(index) is tuple else (index,)
    if type(found) is not arrays.Traced or not all(kinds.is_number(v) or isinstance(v, slice) for v in parts):
        return found
    if array not in flow.outside and array.flags.writeable:
        flow.heap.prepare()
        array = flow.heap.current(array)
    if type(array) is not arrays.Traced:
        found.flags.writeable = False
        return found
    for place in itertools.product(
        *(range(n) if type(v) is Symbol else [v] for v, n in zip(parts, array.shape, strict=False))
    ):
        flow.heap.link(found, array[place])
    return found


def _from_sequence(flow: Flow, items: Any, index: Symbol, rest: list[Any]) -> Any:
    kind = _common_kind(items, 1 + len(rest))
    if kind is not None and all(map(kinds.is_number, rest)):
        with np.errstate(all="ignore"):
            return kinds.convert(arrays.look_up(np.array(items, kind), (index, *rest)), kind)
    position = positions.checked_index(index, len(items))
    mutable = (isinstance(one, np.ndarray | list | dict) or is_record(one) for one in items)
    if any(mutable) and len(items) > 1 and not all(one in flow.outside for one in items):
        return item(Either([(position == float(k), one) for k, one in enumerate(items)]), *rest)  # each stays itself
    chosen = items[-1]
    for k in range(len(items) - 2, -1, -1):
        chosen = flow.joiner.blend(items[k], chosen, selecting(position == flow.tape.literal(float(k))))
    return item(chosen, *rest)


def _common_kind(items: Any, depth: int) -> type | None:
    """The type of the numbers in nested sequences of even lengths; None if they hold anything else."""
    level = [items]
    for _ in range(depth):
        if not all(isinstance(one, list | tuple | range) for one in level) or len(set(map(len, level))) != 1:
            return None
        level = [entry for one in level for entry in one]
    if not level or not all(kinds.is_number(entry) and type(entry) is not Symbol for entry in level):
        return None
    return kinds.joined(*set(map(kinds.kind_of, level)))


def equal(a: Any, b: Any) -> Value:
    """`a == b` as one truth value, for tuples and lists too."""
    flow = current()
    if isinstance(a, list | tuple) and isinstance(b, list | tuple) and arrays.holds_symbols([a, b]):
        alike = len(a) == len(b) and isinstance(a, list) == isinstance(b, list)
        return alike and functools.reduce(lambda x, y: x & y, map(equal, a, b), True)
    if type(a) is Symbol and not kinds.is_number(b):
        return False
    return flow.truth(a == b)


def ordered(comparison: Callable[[Any, Any], Any], a: Any, b: Any) -> Any:
    """`a < b` or the like. Tuples and lists are compared by their first items that differ."""
    if not (isinstance(a, list | tuple) and isinstance(b, type(a)) and a and b and arrays.holds_symbols([a, b])):
        return comparison(a, b)
    is_tied = a[0] is b[0] or equal(a[0], b[0])
    return current().branch(is_tied, lambda: ordered(comparison, a[1:], b[1:]), lambda: ordered(comparison, a[0], b[0]))


def position_in(items: list[Any] | tuple[Any, ...], wanted: Any, start: int = 0) -> Value:
    """`items.index(wanted)`."""
    flow = current()
    if start == len(items):
        flow.fail(ValueError("a value is not in the list"))
    is_here = items[start] is wanted or equal(items[start], wanted)
    return flow.branch(is_here, lambda: start, lambda: position_in(items, wanted, start + 1))


def _from_dict(flow: Flow, table: dict[Any, Any], key: Any) -> Any:
    def chosen(keys: list[Any]) -> Any:
        if not keys:
            flow.fail(KeyError(key))
        return flow.branch(equal(key, keys[0]), lambda: table[keys[0]], lambda: chosen(keys[1:]))

    if type(table) is not dict:
        flow.tape.refuse("it makes a key of a value that differs between particles; keep the table in a NumPy array")
    return chosen(list(table))
