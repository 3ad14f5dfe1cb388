"""Control flow on which particles disagree. Every path is run in turn, under the mask of the particles that take it.

Where paths meet, the values that they left are joined by selections, as in a processor's predicated execution (Allen,
Kennedy, Porterfield and Warren, 1983, Conversion of control dependence to data dependence). `break`, `continue`,
`return` and a caught exception all leave by an `Exit`, whose paths are joined at the end of its region.
"""

from __future__ import annotations

import contextlib
import contextvars
import re
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

import numpy as np

from smc.compiler.frontend import heap, kinds
from smc.compiler.frontend.heap import Cell, Heap, Holder, State
from smc.compiler.frontend.merging import Either, Joiner, one_of, selecting
from smc.compiler.frontend.outside import OWN_NOISE, GeneratorMoved, Outside
from smc.compiler.ir.tape import Mask, Symbol, Tape, Untraceable
from smc.compiler.ops import Value
from smc.errors import ModelError

_CURRENT: contextvars.ContextVar[Flow | None] = contextvars.ContextVar("flow", default=None)
_RESIZED = "it changes the length of a list, or a large array, for some particles only; use a small array of fixed size"


class Ended(BaseException):
    """No particle goes on from here: the path has left by an exit, or has failed."""


class Exit:
    def __init__(self, depth: int) -> None:
        self.depth = depth
        self.paths: list[tuple[Mask, State]] = []
        self.is_taken = False  # by all particles at once, so that there is nothing to join
        self.flag: str | None = None  # the variable that a `break` sets, for a loop with an `else`


class Flow:
    """What one trace knows of the path that it is on."""

    def __init__(self, tape: Tape) -> None:
        self.tape, self.outside = tape, Outside()
        self.heap = Heap(tape, self.outside)
        self.joiner = Joiner(self.heap)
        self.depth = 0  # of branches and loops on which particles may disagree
        self.exits: list[Exit] = []
        self.handlers: list[tuple[Any, Exit | None]] = []  # what each `except` catches; no exit if a loop is between
        self.unbound_reads: set[Cell] = set()
        self.n_calls = 0  # of users' functions, under way

    @property
    def is_certain(self) -> bool:
        """Whether all the particles that the model was called for are on this path."""
        return not self.depth and not any(exit.paths for exit in self.exits)

    def truth(self, value: Any) -> Value:
        """`bool(value)`, as a bool or a symbol."""
        if type(value) is Either:
            return self.each(value, self.truth)
        if isinstance(value, Holder) and hasattr(value, "truth"):
            value = value.truth()
        if isinstance(value, np.ndarray) and value.dtype == object and value.size == 1:
            value = value.item()
        return kinds.convert(value, bool) if type(value) is Symbol else bool(value)

    def branch(self, test: Any, then: Callable[[], Any], otherwise: Callable[[], Any]) -> Any:
        """`then() if test else otherwise()`."""
        test = self.truth(test)
        if type(test) is not Symbol:
            return then() if test else otherwise()
        test, outer = self.tape.truth(test), self.tape.active
        before = self.heap.prepare()
        first = self._arm(test & outer, then)
        state = first and self.heap.snapshot(first[0], including=before)
        before.restore()
        second = self._arm(~test & outer, otherwise)
        if first is None or state is None:
            if second is None:
                raise Ended
            return second[0]
        if second is None:
            state.restore()
            self.tape.active = first[1]
            return first[0]
        self.tape.active = first[1] | second[1] if first[2] or second[2] else outer
        self.joiner.older = before
        try:
            return self.joiner.blend(first[0], second[0], selecting(test), self._join(test, state))
        finally:
            self.joiner.older = State()

    def _arm(self, mask: Symbol, run: Callable[[], Any]) -> tuple[Any, Symbol, bool] | None:
        """The arm's value, the particles that reach its end, and whether some have left it. None if all have."""
        self.tape.active = mask
        with contextlib.suppress(Ended), self.deeper():
            value = run()
            return value, self.tape.active, self.tape.active is not mask
        return None

    @contextlib.contextmanager
    def deeper(self) -> Iterator[None]:
        self.depth += 1
        try:
            with self._failing():
                yield
        finally:
            self.depth -= 1

    @contextlib.contextmanager
    def _failing(self) -> Iterator[None]:
        """An error on a path that only some particles take is raised when the kernel runs, and only if one does."""
        try:
            yield
        except Exception as error:
            if self.is_certain:
                raise
            if self.tape.refusal is None and is_real(error):
                self.fail(error)
            self.tape.refusal = self.tape.refusal or Untraceable(f"a branch raised {type(error).__name__}: {error}")
            raise

    def fail(self, error: Exception) -> NoReturn:
        """`raise error`, for the particles on this path."""
        if self.is_certain and not self.handlers:
            raise error
        for caught, exit in reversed(self.handlers):
            if isinstance(error, caught):
                self.leave(self._reachable(exit))
        if self.is_certain:
            raise error
        shown = re.search(r"<traced value (\d+)>", message := str(error))
        value = self.tape.symbols[int(shown[1])] if shown else 0.0
        message = re.sub(r"<traced value \d+>", "...", message.replace(shown[0], "{value}") if shown else message)
        self.tape.require(self.tape.truth(self.tape.literal(0.0)), value, type(error), message)
        raise Ended

    def catch(self, ok: Symbol, error: type[Exception]) -> bool:
        """Send the particles that fail a check to the `except` clause that takes its error, if there is one."""
        for caught, exit in reversed(self.handlers) if error is not NotImplementedError else ():
            if issubclass(error, caught):
                self.branch(ok, lambda: None, lambda exit=exit: self.leave(self._reachable(exit)))  # type: ignore[misc]
                return True
        return False

    def _reachable(self, exit: Exit | None) -> Exit:
        return exit or self.tape.refuse("it catches an error from within a loop; put the try statement inside the loop")

    def leave(self, exit: Exit) -> NoReturn:
        if self.depth == exit.depth and not any(inner.paths for inner in self.exits[self.exits.index(exit) :]):
            exit.is_taken = True
        else:
            exit.paths.append((self.tape.active, self.heap.prepare()))
        raise Ended

    def region(self, run: Callable[[Exit], object]) -> Exit:
        """`run(exit)`. The paths that leave by that exit go on after it, with the one that reaches its end."""
        self.exits.append(exit := Exit(self.depth))
        try:
            with self._failing():
                run(exit)
            paths = exit.paths
        except Ended:
            paths = exit.paths[:-1]
            if exit.paths:
                self.tape.active, last = exit.paths[-1]
                last.restore()
            elif not exit.is_taken:
                raise
        finally:
            self.exits.pop()
        for mask, state in reversed(paths):
            self._join(mask, state)
            self.tape.active = mask | self.tape.active
        return exit

    def _join(self, test: Symbol, other: State) -> dict[tuple[int, int], Any]:
        """Give every cell its value in `other` where `test` holds."""
        pick, seen = selecting(test), {}  # type: ignore[var-annotated]
        cells = []
        for container, theirs in other.values():
            keys = heap.changed_keys(container, theirs)
            if keys is None and not isinstance(container, list):
                self.tape.refuse(_RESIZED)
            if keys is None:
                for state in (other, self.heap.snapshot()):
                    self.heap.forget(container, state, _RESIZED)
                continue
            cells += [(container, key, heap.read(theirs, key)) for key in keys]
        # A variable may hold an array whose entries are yet to be joined, so those go first.
        for container, key, value in sorted(cells, key=lambda cell: not kinds.is_number(cell[2])):
            heap.write(container, key, self.joiner.blend(value, heap.read(container, key), pick, seen))
        return seen

    def each(self, either: Either, function: Callable[[Any], Any]) -> Any:
        """`function` of whichever option a particle has."""

        def apply(value: Any) -> Any:
            if type(value) is Either:
                return self.each(value, function)
            try:
                return function(value)
            except (TypeError, AttributeError) as error:
                if value is not None:
                    raise
                self.fail(error)

        (mask, first), *rest = either.options
        return self.branch(mask, lambda: apply(first), lambda: apply(one_of(rest)))

    def checkpoint(self) -> Callable[[], None] | None:
        """A function that undoes all that is traced from now on; None if that could not be done."""
        state, mark, n_promoted = self.heap.snapshot(), self.tape.mark(), len(self.heap.promoted)
        n_paths = [(exit, len(exit.paths)) for exit in self.exits]

        def rewind() -> None:
            state.restore()
            self.tape.rewind(mark)
            del self.heap.promoted[n_promoted:]
            for exit, count in n_paths:
                del exit.paths[count:]
                exit.is_taken = False

        return None if state.has_iterator else rewind


def is_real(error: Exception) -> bool:
    """Whether plain Python would raise it too. Other errors may come of a symbol standing for a number."""
    if isinstance(error, IndexError | ValueError) and not isinstance(error, ModelError):
        return "out of" in str(error) or "math domain" in str(error)
    return isinstance(error, KeyError | ArithmeticError | UnboundLocalError | ModelError)


def current() -> Flow:
    flow = _CURRENT.get()
    assert flow is not None, "nothing is being traced"
    return flow


def is_tracing() -> bool:
    return _CURRENT.get() is not None


@contextlib.contextmanager
def tracing(tape: Tape) -> Iterator[Flow]:
    """Within this, users' functions that are called through `calls.invoke` are recorded on `tape`."""
    token = _CURRENT.set(flow := Flow(tape))
    tape.catcher = flow.catch
    try:
        yield flow
    except Ended:
        tape.refuse("every path through it raises an error")
    finally:
        _CURRENT.reset(token)
        tape.catcher = None
    if flow.outside.drew_random_numbers():
        raise GeneratorMoved(OWN_NOISE)
