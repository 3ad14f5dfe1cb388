"""Users' loops. A short one is unrolled; a long one, or one whose length differs between particles, stays a loop.

For that the tracer must know which cells one pass hands to the next. It traces the body, sees which have changed, makes
those CARRIED, and traces it again, until no more change.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from smc.compiler import ops
from smc.compiler.frontend import heap, kinds
from smc.compiler.frontend.arrays import Traced
from smc.compiler.frontend.flow import Ended, Exit, Flow
from smc.compiler.frontend.heap import UNBOUND, Cell, State, Unknown, Variables, is_same
from smc.compiler.frontend.merging import one_of, options_of, selecting
from smc.compiler.ir.operations import FIXED, MOST_PASSES, VARYING, Op
from smc.compiler.ir.tape import Loop, Symbol
from smc.compiler.ops import Value
from smc.errors import ModelError

RETURNED = "<returned>"  # the variable that holds a function's result

_MOST_UNROLLED = 300  # operations. Straight code has exact derivatives and makes its draws ahead, so it is worth some.
_MOST_IDLE_PASSES = 2000  # of a loop that records nothing, before it is tried as a loop
_MOST_ROUNDS = 40
_MOST_OBJECTS = 3  # that one variable may hold in turn; more are taken to be made anew in each pass


class Exits(NamedTuple):
    """Where `break`, `continue` and `return` lead."""

    stop: Exit | None
    skip: Exit | None
    back: Exit | None


Body = Callable[[Any, Exits], object]  # of the pass's item, or its number


class _Long(BaseException):
    """The loop had better not be unrolled; each pass takes this many operations, if it must be."""


class _Endless(ModelError):
    """No path leaves the loop."""


def unroll(flow: Flow, items: Iterable[Any], body: Body, back: Exit | None,
           after_pass: Callable[[int, Exit], None] | None = None) -> None:  # fmt: skip
    def run(stop: Exit) -> None:
        for done, item in enumerate(items, 1):
            flow.region(lambda skip, item=item: body(item, Exits(stop, skip, back)))  # type: ignore[misc]
            if after_pass is not None:
                after_pass(done, stop)
            if done > MOST_PASSES:
                flow.fail(ModelError(_too_long(flow)))

    flow.region(run)


def repeat(flow: Flow, count: Value | None, body: Body, variables: Variables, back: Exit | None) -> None:
    """`body(k, exits)` for k = 0, 1, ... up to `count`, or with None until it leaves, among these `variables`."""
    tape, place = flow.tape, flow.tape.place
    if type(count) is Symbol:
        return _Rolled(flow, count, body, variables, back).run()
    numbers = itertools.count() if count is None else range(count)
    rewind = flow.checkpoint() if count is None or count > 2 else None
    size, n_paths = tape.size, sum(len(exit.paths) for exit in flow.exits)

    def judge(done: int, stop: Exit) -> None:
        each = (tape.size - size) / done
        if count is None and sum(len(exit.paths) for exit in flow.exits) > n_paths:
            if rewind is None:
                flow.heap.prepare()
            raise _Long(np.inf)
        if rewind and done != count and (each * (count or done) > _MOST_UNROLLED or done == _MOST_IDLE_PASSES):
            raise _Long(each)

    try:
        return unroll(flow, numbers, body, back, judge)
    except _Long as long:
        (each,) = long.args
    assert rewind is not None
    seen = {name: value for name, value in variables.items() if kinds.is_number(value) or type(value) is Traced}
    seen = {name: (value, flow.joiner.mapped(value, lambda number: number, fresh=True)) for name, value in seen.items()}
    rewind()
    tape.place = place
    if each == np.inf:
        return _Rolled(flow, count, body, variables, back).run()
    size = tape.size
    try:
        _Rolled(flow, count, body, variables, back).run(seen)
        if tape.size - size < 3 * each + 100:  # or else it spends its time choosing among the entries of arrays
            return None
    except _Endless:
        raise
    except Exception:  # the body may need its pass's number, as for a slice
        pass
    rewind()
    tape.place = place
    return unroll(flow, itertools.count() if count is None else numbers, body, back)


def _too_long(flow: Flow) -> str:
    return f"the loop {flow.tape.where} took over {MOST_PASSES:,} passes for one particle; check that it can end"


class _Rolled:
    def __init__(self, flow: Flow, count: Value | None, body: Body, variables: Variables, back: Exit | None) -> None:
        self.flow, self.tape, self.joiner = flow, flow.tape, flow.joiner
        self.count, self.body, self.variables, self.back = count, body, variables, back
        self._start: Value = True if count is None else count > 0
        self.too_long = _too_long(flow)
        self.entry = flow.heap.prepare()
        self.forms: dict[Cell, Any] = {}  # what each carried cell looks like, with a slot for each number
        self.hidden: set[Cell] = set()  # variables that cannot be carried; that will do if no pass reads an old value
        self._slot = self.tape.emit(Op.VARIABLE, (self.tape.literal(0.0),), merge=False).id

    def run(self, seen: dict[str, tuple[Any, Any]] | None = None) -> None:
        """`seen` has variables as an unrolled pass left them, each with a copy, which may spare a round."""
        for name, (value, copy) in (seen or {}).items():
            old = self.variables.get(name, UNBOUND)
            if (kinds.is_number(old) and not is_same(old, value)) or (
                type(old) is Traced and not self._shares(old, value)
            ):
                self._widen((id(self.variables), name), copy)
        flow = self.flow
        rewind = flow.checkpoint()
        assert rewind is not None
        for _ in range(_MOST_ROUNDS):
            loop = Loop(self.tape, self._start)
            heads = self._open(loop)
            head, earlier, flow.unbound_reads = flow.heap.snapshot(including=self.entry), flow.unbound_reads, set()
            again, stops, returns = self._one_pass(loop, head)
            reads, flow.unbound_reads = flow.unbound_reads, flow.unbound_reads | earlier
            changed = self._changed(head)
            fresh = [cell for cell in changed if cell not in self.forms and self._is_fresh(cell, head, reads)]
            ends = {cell: self._copy(self._read(cell)) for cell in {**self.forms, **changed} if cell not in fresh}
            if self.hidden & reads:
                self.tape.refuse("it hands an object from one pass of a loop to the next; hand on numbers or arrays")
            if all([self._follows(loop, heads.get(cell), end) for cell, end in ends.items()]):  # noqa: C419
                return self._close(loop, again, heads, fresh, stops, returns)
            rewind()
            for cell, end in ends.items():
                self._widen(cell, end)
        self.tape.refuse("a variable keeps changing its shape or its type in a loop; keep them fixed")

    def _shares(self, old: Traced, new: Any) -> bool:
        """Whether `new` may be `old` itself, changed in place: an array of plain numbers is replaced before a loop."""
        return old is new or any(heap.owner_of(old) is made for _, made in self.flow.heap.promoted)

    def _read(self, cell: Cell) -> Any:
        return heap.read(self.entry[cell[0]][0], cell[1])

    def _write(self, cell: Cell, value: object) -> None:
        heap.write(self.entry[cell[0]][0], cell[1], value)

    def _copy(self, value: Any) -> Any:
        return self.joiner.mapped(value, lambda number: number, fresh=True)

    def _is_slot(self, value: object) -> bool:
        return type(value) is Symbol and value.id == self._slot

    def _open(self, loop: Loop) -> dict[Cell, tuple[Any]]:
        """Fill the cells with CARRIED nodes. Gives copies of what they then hold, which the body cannot change."""

        def carry(form: Any, first: Any) -> Any:
            if not self._is_slot(form):
                return form
            return loop.carry(0.0 if first is None else first, logical=form.logical).typed(form.kind)

        heads = {cell: (self.joiner.blend(form, self._read(cell), carry),) for cell, form in self.forms.items()}
        for cell, (value,) in heads.items():
            self._write(cell, self._copy(value))
        for cell in self.hidden:
            self._write(cell, UNBOUND)
        return heads

    def _one_pass(self, loop: Loop, head: State) -> tuple[Value, bool, bool]:
        """The particles that go on to another pass; and whether any path breaks, and any returns."""
        flow, handlers = self.flow, self.flow.handlers
        again: Value = False
        exits: list[Exit] = []

        def within(back: Exit, stop: Exit) -> None:
            nonlocal again
            exits.extend((stop, back))
            flow.region(lambda skip: self.body(loop.number, Exits(stop, skip, back)))
            again = self.tape.active if self.count is None else self.tape.active & (loop.number + 1.0 < self.count)

        flow.handlers = [(caught, None) for caught, _ in handlers]
        try:
            with flow.deeper():
                flow.region(lambda back: flow.region(lambda stop: within(back, stop)))
        except Ended:
            head.restore()
        finally:
            flow.handlers = handlers
        stops, returns = (bool(exit.paths or exit.is_taken) for exit in exits)
        return again, stops, returns

    def _changed(self, head: State) -> dict[Cell, None]:
        cells: dict[Cell, None] = {}
        for identity, (container, _) in self.entry.items():
            before = head[identity][1]
            keys = heap.changed_keys(container, before)
            if keys is None:
                self.tape.refuse(
                    "a list grows, or a large array changes, in a loop of no fixed length; use small arrays"
                )
            keys = [key for key in keys if not is_same(heap.read(container, key), heap.read(before, key))]
            if keys and isinstance(container, np.ndarray):
                keys = list(range(container.size))
            cells.update(dict.fromkeys((identity, key) for key in keys))
        return cells

    def _is_fresh(self, cell: Cell, head: State, reads: set[Cell]) -> bool:
        """Whether it is a variable that each pass sets before it reads it."""
        return heap.read(head[cell[0]][1], cell[1]) is UNBOUND and cell not in reads

    def _follows(self, loop: Loop, head: tuple[Any] | None, end: Any) -> bool:
        """Hand `end` to the next pass. Says whether it has the form that the pass began with."""
        fits = head is not None

        def follow(old: Any, new: Any) -> Any:
            nonlocal fits
            if new is None or type(old) is Unknown:
                pass
            elif type(old) is Symbol and old.id in loop.following and kinds.is_number(new):
                fits &= kinds.joined(old.kind, kinds.kind_of(new)) is old.kind
                loop.following[old.id] = new
            else:
                fits &= is_same(old, new)
            return new if old is None else old

        if head is not None:
            self.joiner.blend(head[0], end, follow)
        return fits

    def _widen(self, cell: Cell, end: Any) -> None:
        def slot(*numbers: Any) -> Any:
            if unknown := [number for number in numbers if type(number) is Unknown]:
                return unknown[0]
            kind = kinds.joined(*(kinds.kind_of(number) for number in numbers if number is not None))
            return Symbol(self.tape, self._slot, FIXED, kind)

        form = self.joiner.blend(self.forms[cell] if cell in self.forms else self._copy(self._read(cell)), end, slot)
        objects = [one for _, one in options_of(form) if not isinstance(one, str | None | np.ndarray | list | tuple)]
        if len(objects) <= _MOST_OBJECTS or type(self.entry[cell[0]][0]) is not Variables:
            self.forms[cell] = form
        else:
            self.forms.pop(cell, None)
            self.hidden.add(cell)

    def _close(self, loop: Loop, again: Value, heads: dict[Cell, tuple[Any]], fresh: list[Cell], stops: bool,
               returns: bool) -> None:  # fmt: skip
        tape, flow = self.tape, self.flow
        exported = {cell: self._export(loop, self._read(cell)) for cell in fresh}
        is_even = self.count is not None and not (stops or returns) and getattr(self.count, "level", FIXED) != VARYING
        results = loop.close(again, tape.new_check(ModelError, self.too_long), together=is_even)

        def after(value: Any) -> Any:
            def result(number: Any) -> Any:
                is_carried = type(number) is Symbol and number.id in results
                return results[number.id].typed(number.kind) if is_carried else number

            return self.joiner.mapped(value, result, keep=self.entry)

        self.entry.restore()
        for cell, (value,) in heads.items():
            self._write(cell, after(value))
        ends_by_return = self.count is None and not stops
        for cell, (was_set, value) in exported.items():
            if (was_set is True and type(self.count) is not Symbol) or (ends_by_return and cell[1] == RETURNED):
                self._write(cell, after(value))
            else:
                test = tape.truth(self._start if was_set is True else after(was_set))
                self._write(cell, self.joiner.blend(after(value), self._read(cell), selecting(test)))
        if ends_by_return and not returns:
            flow.fail(_Endless(self.too_long))
        if returns:
            self._return()

    def _export(self, loop: Loop, value: Any) -> tuple[Value, Any]:
        """A variable that no pass reads, as the latest pass that set it left it; and whether any did."""
        unset = [mask for mask, one in options_of(value) if one is UNBOUND]
        is_set = np.logical_not(unset[0]) if unset else True

        def last(number: Any) -> Any:
            if type(number) is not Symbol or number.level == FIXED or number.id < loop.head.id:
                return number
            carried = loop.carry(0.0, logical=number.logical)
            loop.following[carried.id] = ops.where(is_set, number, carried)
            return carried.typed(number.kind)

        value = one_of(option for option in options_of(value) if option[1] is not UNBOUND)
        value = self.joiner.mapped(value, last, keep=self.entry)
        if is_set is True:
            return True, value
        was_set = loop.carry(False, logical=True)
        loop.following[was_set.id] = was_set | is_set
        return was_set, value

    def _return(self) -> None:
        """The particles that returned from within the loop now leave its function."""
        options = options_of(self.variables.pop(RETURNED))
        going_on = next((mask for mask, one in options if one is UNBOUND), False)

        def leave() -> None:
            self.variables[RETURNED] = one_of(option for option in options if option[1] is not UNBOUND)
            assert self.back is not None
            self.flow.leave(self.back)

        self.flow.branch(going_on, lambda: None, leave)
