"""Joins the values that two paths have given one variable: number by number where they have the same form."""

from __future__ import annotations

import copy
import enum
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NoReturn

import numpy as np

from smc.compiler.frontend import arrays, kinds
from smc.compiler.frontend.heap import Heap, Holder, State, Unknown, is_record, is_same, owner_of, rebuilt
from smc.compiler.ir.symbol import Symbol
from smc.compiler.ops import Value

Option = tuple[Value, Any]  # the particles that have it, and a value
Pick = Callable[[Any, Any], Any]  # joins two numbers; one is None where only the other path has such a number

_LARGEST_JOINED = 4096  # entries of plain arrays; larger ones, such as maps, stay apart


class Either(Holder, arrays.Undecided):
    """A value whose very form differs between particles: a Normal or a StudentT, a number or None, one of two words.

    Whatever is done to it is done to each option in a branch of its own.
    """

    def __init__(self, options: Sequence[Option]) -> None:
        self.options = options

    def each(self, function: Callable[[Any], Any]) -> Any:
        """`function` of whichever option a particle has."""
        from smc.compiler.frontend.flow import current  # which joins the results with this module

        return current().each(self, function)

    def held(self) -> Iterable[object]:
        return [value for _, value in self.options]

    def required(self) -> Any:
        def numbers(one: Any) -> Any:
            if one is None:
                raise TypeError("a number is needed here, and it is None")
            return arrays.lift(arrays.operand(one))

        value = self.each(numbers)
        return self._refuse() if type(value) is Either else value

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        mask = next(mask for mask, _ in self.options if type(mask) is Symbol)
        mask.tape.refuse("its branches give values of different shapes or types; make them alike")

    __bool__ = __float__ = __index__ = __iter__ = __len__ = __hash__ = __array__ = _refuse

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return self.each(lambda one: getattr(ufunc, method)(*[one if v is self else v for v in inputs], **options))


def _on_each(function: Callable[..., Any], *, swap: bool = False) -> Callable[..., Any]:
    return lambda self, *other: self.each(lambda one: function(*other, one) if swap else function(one, *other))


for _name in "neg abs invert eq ne lt le gt ge".split():  # noqa: SIM905
    setattr(Either, f"__{_name}__", _on_each(getattr(operator, f"__{_name}__")))
for _name in "add sub mul matmul truediv floordiv mod pow and or".split():  # noqa: SIM905
    setattr(Either, f"__{_name}__", _on_each(getattr(operator, f"__{_name}__")))
    setattr(Either, f"__r{_name}__", _on_each(getattr(operator, f"__{_name}__"), swap=True))


def options_of(value: Any) -> Sequence[Option]:
    return value.options if type(value) is Either else [(True, value)]


def one_of(options: Iterable[Option]) -> Any:
    possible = [option for option in options if option[0] is not False]
    return possible[0][1] if len(possible) == 1 else Either(possible)


def selecting(test: Symbol) -> Pick:
    """Takes the first number where `test` holds, and the second elsewhere."""

    def pick(a: Any, b: Any) -> Any:
        if b is None or type(a) is Unknown or is_same(a, b):
            return a
        return b if a is None or type(b) is Unknown else kinds.select(test, a, b)

    return pick


def _is_leaf(value: object) -> bool:
    return (kinds.is_number(value) and not isinstance(value, enum.Enum)) or type(value) is Unknown


def _is_joinable(array: object) -> bool:
    if not isinstance(array, np.ndarray):
        return False
    return array.dtype == object or (array.dtype.kind in "biuf" and array.size <= _LARGEST_JOINED)


def _single(value: Any) -> Any:
    return value[()] if isinstance(value, np.ndarray) and value.ndim == 0 else value


class Joiner:
    def __init__(self, heap: Heap) -> None:
        self.heap = heap
        self.older = State()  # what existed before the branch; a choice between two such objects copies neither

    def blend(self, a: Any, b: Any, pick: Pick, seen: dict[tuple[int, int], Any] | None = None) -> Any:
        """A value of a form that holds both `a` and `b`, with `pick` applied to each pair of numbers in them."""
        a, b, seen = _single(a), _single(b), {} if seen is None else seen
        if (_is_leaf(a) and _is_leaf(b)) or Unknown in (type(a), type(b)):
            return pick(a, b)
        if a is b:
            return a
        options, rest = [], list(options_of(b))
        for mask, value in options_of(a):
            k = next((k for k, (_, other) in enumerate(rest) if self._alike(value, other)), None)
            if k is None:
                options.append((pick(mask, False), self.mapped(value, lambda number: pick(number, None))))
                continue
            other_mask, other = rest.pop(k)
            if (key := (id(value), id(other))) not in seen:  # two names for one object stay so
                seen[key] = value, other, self._blend_alike(value, other, pick, seen)
            if Either not in (type(a), type(b)):
                return seen[key][2]
            options.append((pick(mask, other_mask), seen[key][2]))
        options += [(pick(False, mask), self.mapped(value, lambda number: pick(None, number))) for mask, value in rest]
        return one_of(options)

    def _alike(self, a: Any, b: Any) -> bool:
        if is_same(a, b) or (_is_leaf(a) and _is_leaf(b)):
            return True
        if _is_joinable(a) and _is_joinable(b):
            return bool(a.shape == b.shape)
        if isinstance(a, list | tuple) and isinstance(b, list | tuple):
            return len(a) == len(b) and _sequence_type(a) is _sequence_type(b)
        if type(a) is not type(b) or a in self.heap.outside or b in self.heap.outside:
            return False
        if type(a) is not dict and not is_record(a):
            return False
        ours, theirs = _entries(a), _entries(b)
        return ours.keys() == theirs.keys() and not (id(ours) in self.older and id(theirs) in self.older)

    def _blend_alike(self, a: Any, b: Any, pick: Pick, seen: dict[tuple[int, int], Any]) -> Any:
        if _is_leaf(a):
            return pick(a, b)
        if is_same(a, b):
            return a
        if isinstance(a, np.ndarray):
            made = self._made(a, list(map(pick, arrays.objects(a).flat, arrays.objects(b).flat)))
            if arrays.dtype_of(a) != arrays.dtype_of(b) and Unknown not in set(map(type, made.flat)):
                made = arrays.lift(made)
                made.flags.writeable = False  # since what a write would store depends on the particle's dtype
        elif isinstance(a, list | tuple):
            made = self._made(a, [self.blend(x, y, pick, seen) for x, y in zip(a, b, strict=True)])
        else:
            ours, theirs = _entries(a), _entries(b)
            made = self._made(a, [self.blend(ours[key], theirs[key], pick, seen) for key in ours])
        for old in (a, b):
            self._link(made, old)
        return made

    def mapped(
        self, value: Any, change: Callable[[Any], Any], *, keep: State | None = None, fresh: bool = False
    ) -> Any:
        """`value` with `change` applied to every number in it. It is copied only if that changes it, or if `fresh`.

        The containers in `keep` are left as they are.
        """

        def visit(thing: Any) -> Any:
            if _is_leaf(thing := _single(thing)):
                return change(thing)
            if type(thing) is Either:
                return Either([(visit(mask), visit(one)) for mask, one in thing.options])
            if thing in self.heap.outside or (parts := self._parts(thing, keep or {}, fresh)) is None:
                return thing
            if id(thing) in open_now:
                self.heap.tape.refuse("it carries an object that refers to itself through a branch or a loop")
            open_now.add(id(thing))
            changed = [visit(part) for part in parts]
            open_now.remove(id(thing))
            if not fresh and all(map(operator.is_, changed, parts)):
                return thing
            self._link(made := self._made(thing, changed), thing)
            return made

        open_now: set[int] = set()
        return visit(value)

    def _parts(self, thing: Any, keep: dict[int, Any], fresh: bool) -> list[Any] | None:
        if isinstance(thing, np.ndarray):
            return list(arrays.objects(thing).flat) if _is_joinable(thing) and id(owner_of(thing)) not in keep else None
        if isinstance(thing, list | tuple):
            return None if id(thing) in keep else list(thing)
        is_law = keep and not fresh and type(thing).__module__.startswith("smc.distributions")
        if type(thing) is dict or is_record(thing) or (is_law and hasattr(thing, "__dict__")):
            return None if id(_entries(thing)) in keep else list(_entries(thing).values())
        return None

    def _made(self, like: Any, parts: list[Any]) -> Any:
        if isinstance(like, np.ndarray):
            made = np.fromiter(parts, object, len(parts)).reshape(like.shape).view(arrays.Traced)
            made.flags.writeable = like.flags.writeable or like in self.heap.outside
            return made
        if isinstance(like, list | tuple):
            return rebuilt(like, parts)
        made = copy.copy(like)
        _entries(made).update(zip(_entries(like), parts, strict=True))
        return made

    def _link(self, made: Any, old: Any) -> None:
        if isinstance(made, np.ndarray | list):
            self.heap.link(made, old)
        elif not isinstance(made, tuple):
            self.heap.link(_entries(made), _entries(old))


def _entries(thing: Any) -> dict[Any, Any]:
    return thing if type(thing) is dict else vars(thing)


def _sequence_type(sequence: Sequence[object]) -> type:
    return type(sequence) if hasattr(sequence, "_make") else list if isinstance(sequence, list) else tuple
