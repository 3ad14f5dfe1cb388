"""The variables of the code being traced, and all the mutable objects that they lead to.

Both arms of a branch are run, one after the other. So whatever the first has changed, by assignment or in place, must
be put back before the second, and the two outcomes joined. That is done on *containers*: the variables of a call,
lists, dicts, objects' attributes, and the memory of arrays. A *cell* is one entry of a container.
"""

from __future__ import annotations

import collections
import contextlib
import enum
import operator
import types
from collections.abc import Callable, Container, Hashable, Iterable, Iterator
from typing import Any, NoReturn

import numpy as np

from smc.compiler.frontend import arrays
from smc.compiler.frontend.complexes import Complex
from smc.compiler.ir.symbol import NUMBERS, Symbol, is_users
from smc.compiler.ir.tape import Tape

Cell = tuple[int, Hashable]  # a container's identity, and a key in it

UNBOUND: Any = type("Unbound", (), {"__repr__": lambda _: "<unbound>"})()  # a variable that has been given no value

_LARGEST_PROMOTED = 4096  # entries of an array of plain numbers that is made ready for symbols before any need shows
_ATOMS = {Symbol, str, type(None), bool, int, float, np.float64, np.int64, np.bool_}
_SHARED = "it writes in place to a list or an array that, after a branch, may also go by another name; copy it first"


class Variables(dict[str, Any]):
    """The local variables of one call."""


class Holder:
    """An object of the tracer's own that leads to containers."""

    def held(self) -> Iterable[object]:
        raise NotImplementedError


class Unknown:
    """Stands where the paths could not be joined. That is harmless unless the value is used."""

    def __init__(self, tape: Tape, why: str) -> None:
        self._tape, self._why = tape, why

    def refuse(self, *_: object, **__: object) -> NoReturn:
        self._tape.refuse(self._why)


for _name in "bool float index array_ufunc neg abs eq ne lt le gt ge".split():  # noqa: SIM905
    setattr(Unknown, f"__{_name}__", Unknown.refuse)
for _name in "add sub mul truediv floordiv mod pow and or".split():  # noqa: SIM905
    setattr(Unknown, f"__{_name}__", Unknown.refuse)
    setattr(Unknown, f"__r{_name}__", Unknown.refuse)


class State(dict[int, tuple[Any, Any]]):
    """Containers by identity, each with a copy of its contents."""

    has_iterator = False  # an iterator's place cannot be copied

    def restore(self) -> None:
        for container, contents in self.values():
            if isinstance(container, np.ndarray | list):
                _flat(container)[:] = contents
            else:
                container.clear()
                (container.extend if isinstance(container, collections.deque) else container.update)(contents)


def owner_of(array: np.ndarray) -> np.ndarray:
    """The array that holds the memory that `array` is a view of."""
    owner, base = array, array.base
    while base is not None:
        owner = base if isinstance(base, np.ndarray) else owner
        base = getattr(base, "base", None)
    return owner


def is_record(thing: object) -> bool:
    """Whether `thing` is a user's object that is nothing but its attributes."""
    kind = type(thing)
    return kind in (types.SimpleNamespace, Complex) or (
        is_users(kind.__module__)
        and hasattr(thing, "__dict__")
        and not isinstance(thing, type | tuple | str | int | enum.Enum)
    )


def _flat(container: Any) -> Any:
    return container.view(np.ndarray).ravel("K") if isinstance(container, np.ndarray) else container


def contents_of(container: Any) -> Any:
    return _flat(container).copy()


def read(container: Any, key: Any) -> Any:
    return container.get(key, UNBOUND) if isinstance(container, dict) else _flat(container)[key]


def write(container: Any, key: Any, value: object) -> None:
    if value is UNBOUND:
        container.pop(key, None)
    else:
        _flat(container)[key] = value


def changed_keys(container: Any, before: Any) -> list[Any] | None:
    """Where the container's contents differ from `before`; None if it has changed in a way that cannot be joined."""
    now = _flat(container)
    if isinstance(now, np.ndarray) and now.dtype != object:
        return [] if now.tobytes() == before.tobytes() else None
    if isinstance(now, dict):
        if type(container) is not Variables and now.keys() != before.keys():
            return None
        return [key for key in {**before, **now} if now.get(key, UNBOUND) is not before.get(key, UNBOUND)]
    if len(now) != len(before):
        return None
    keys = [k for k, differs in enumerate(map(operator.is_not, now, before)) if differs]
    return None if keys and not isinstance(now, np.ndarray | list) else keys


class Heap:
    def __init__(self, tape: Tape, outside: Container[object]) -> None:
        self.tape, self.outside = tape, outside
        self.roots: list[object] = [tape.counters]
        self.promoted: list[tuple[np.ndarray, np.ndarray]] = []  # arrays of numbers, each with what took its place
        self._links: list[tuple[Any, Any]] = []
        self._sources: dict[Cell, list[Cell]] = {}
        self._copies: dict[Cell, list[Cell]] = {}
        self._n_linked = 0
        self._watched: list[State] = []  # for each write under way, the containers as they were before it

    def snapshot(self, *values: object, including: State | None = None) -> State:
        state, seen = State(), set()
        waiting = [*self.roots, *values, *(container for container, _ in (including or {}).values())]
        while waiting:
            thing: Any = waiting.pop()
            if type(thing) in _ATOMS or thing in self.outside:
                continue
            thing = owner_of(thing) if isinstance(thing, np.ndarray) else thing
            if id(thing) in seen:
                continue
            seen.add(id(thing))
            if isinstance(thing, np.ndarray):
                if thing.flags.writeable:
                    state[id(thing)] = thing, contents_of(thing)
            elif isinstance(thing, Holder):
                waiting += thing.held()
            elif isinstance(thing, list | dict | set | collections.deque):
                state[id(thing)] = thing, contents_of(thing)
                waiting += thing.values() if isinstance(thing, dict) else thing
            elif isinstance(thing, tuple):
                waiting += thing
            elif isinstance(thing, types.FunctionType):
                waiting += [thing.__globals__] if isinstance(thing.__globals__, Holder) else []
            elif isinstance(thing, types.MethodType | types.BuiltinMethodType):
                waiting.append(thing.__self__)
            elif isinstance(thing, Iterator) or (is_users(type(thing).__module__) and _has_slots(thing)):
                state.has_iterator = True
            elif is_record(thing):
                waiting.append(vars(thing))
        return state

    def prepare(self) -> State:
        """A snapshot, once the small arrays can all take symbols."""
        state = self.snapshot()
        if state.has_iterator:
            self.tape.refuse("it branches or loops while it holds an iterator or an object with slots; use a list")
        plain = [one for one, _ in state.values() if _is_plain(one) and one.size <= _LARGEST_PROMOTED]
        if not plain:
            return state
        self.promote(plain, state)
        return self.snapshot()

    def promote(self, owners: list[np.ndarray], state: State) -> None:
        """Put arrays that can take symbols in the place of these arrays of numbers, and of every view of them."""
        self.promoted += [(owner, arrays.objects(_flat(owner)).copy()) for owner in owners]
        views: dict[int, tuple[object, object]] = {}
        self.substitute(state, lambda thing: views.setdefault(id(thing), (thing, self.current(thing)))[1])

    def current(self, thing: Any) -> Any:
        """`thing`; or, for a view of an array that has been promoted, the same view of what took its place."""
        if self.promoted and _is_plain(thing):
            owner = owner_of(thing)
            for old, new in self.promoted:
                if old is owner and thing.dtype == owner.dtype:
                    start, steps = _position(thing, owner)
                    view = np.lib.stride_tricks.as_strided(new[start:], thing.shape, [s * new.itemsize for s in steps])
                    return view.view(arrays.Traced)
        return thing

    def substitute(self, state: State, replace: Callable[[object], object]) -> None:
        """Apply `replace` to all that is stored in the containers, within tuples too."""

        def within(thing: Any) -> Any:
            if type(thing) in _ATOMS:
                return thing
            if isinstance(thing, Holder) and hasattr(thing, "options"):
                thing.options = within(tuple(thing.options))
            if not isinstance(thing, tuple):
                return replace(thing)
            parts = [within(part) for part in thing]
            return thing if all(map(operator.is_, parts, thing)) else rebuilt(thing, parts)

        for container, _ in state.values():
            if isinstance(container, dict | list):
                for key in list(container if isinstance(container, dict) else range(len(container))):
                    container[key] = within(container[key])

    def forget(self, container: object, state: State, why: str) -> None:
        """Make every reference to `container` unknown."""
        self.substitute(state, lambda thing: Unknown(self.tape, why) if _container(thing) is container else thing)

    def link(self, new: Any, old: Any) -> None:
        """`new` is a copy of the container `old`, although for some particles the two are one object."""
        if old not in self.outside:
            self._links.append((new, old))

    @contextlib.contextmanager
    def writing(self) -> Iterator[None]:
        """Around a write in place. What may be the same cell under another name is unknown afterwards."""
        self._watched.append(before := self.snapshot() if self._links else State())
        try:
            yield
        finally:
            self._watched.pop()
        if not before:
            return
        written: set[Cell] = set()
        for identity, (container, contents) in before.items():
            if type(container) is not Variables:
                keys = changed_keys(container, contents)
                written.update((identity, key) for key in ([None] if keys is None else keys))
        unknown = Unknown(self.tape, _SHARED)
        for identity, key in self._related(written) - written:
            if identity in before and key is None:
                self.forget(before[identity][0], before, _SHARED)
            elif identity in before and not _is_plain(before[identity][0]):
                with contextlib.suppress(IndexError):
                    write(before[identity][0], key, unknown)

    def will_write(self, container: object) -> None:
        """Within `writing`. The container may have been made since that began, as by `min(queues, key=len).pop()`."""
        for identity, entry in self.snapshot(container).items() if self._links and self._watched else ():
            self._watched[-1].setdefault(identity, entry)

    def _related(self, cells: set[Cell]) -> set[Cell]:
        for new, old in self._links[self._n_linked :]:
            for copy, source in zip(_cells(new), _cells(old), strict=False):
                self._sources.setdefault(copy, []).append(source)
                self._copies.setdefault(source, []).append(copy)
        self._n_linked = len(self._links)
        return _reached(_reached(cells, self._sources), self._copies)


def rebuilt(old: Any, parts: Iterable[object]) -> Any:
    """A list or a tuple of the same type as `old`."""
    return old._make(parts) if hasattr(old, "_make") else type(old)(parts)


def _has_slots(thing: object) -> bool:
    return bool(getattr(type(thing), "__slots__", ())) and not isinstance(thing, type)


def _container(thing: object) -> object:
    return vars(thing) if is_record(thing) else thing


def _is_plain(thing: object) -> bool:
    return isinstance(thing, np.ndarray) and thing.dtype.kind in "biufc"


def _position(view: np.ndarray, owner: np.ndarray) -> tuple[int, list[int]]:
    """Where a view starts in its owner's memory, and its strides, in entries."""
    start = view.__array_interface__["data"][0] - owner.__array_interface__["data"][0]
    return start // view.itemsize, [stride // view.itemsize for stride in view.strides]


def _cells(container: Any) -> list[Cell]:
    """The key None stands for the container's length."""
    if not isinstance(container, np.ndarray):
        return [
            (id(container), key) for key in (None, *(container if type(container) is dict else range(len(container))))
        ]
    start, steps = _position(container, owner := owner_of(container))
    places = start + np.tensordot(steps, np.indices(container.shape), 1).astype(int)
    return [(id(owner), place) for place in np.ravel(places).tolist()]


def _reached(cells: set[Cell], edges: dict[Cell, list[Cell]]) -> set[Cell]:
    found, waiting = set(cells), list(cells)
    while waiting:
        for cell in edges.get(waiting.pop(), ()):
            if cell not in found:
                found.add(cell)
                waiting.append(cell)
    return found


def is_same(a: object, b: object) -> bool:
    """Whether two values are sure to be the same for every particle."""
    if type(a) is Symbol and type(b) is Symbol:
        return a.id == b.id and a.kind is b.kind
    return a is b or (type(a) is type(b) and isinstance(a, (*NUMBERS, str)) and repr(a) == repr(b))
