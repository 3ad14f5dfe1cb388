"""Symbols, and the tape that records what is done to them."""

from __future__ import annotations

import functools
import sys
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import numpy as np

# How often a value changes: once a call, once a pass of an inner loop, or from particle to particle.
FIXED, COUNTED, VARYING = 0, 1, 2

Node = tuple[str, tuple[int, ...], Any]
_LARGEST_TAPE = 60_000
_LIBRARIES = {"numpy", "scipy", "smc", "numba", "pandas", "builtins", "abc", "typing"}


@functools.cache
def is_users(module: str | None) -> bool:
    """Whether a module holds code that is written as a user's is."""
    return (module or "").startswith("smc.models") or (module or "").partition(".")[0] not in _LIBRARIES


class Untraceable(Exception):
    """Code asked a symbol for something that only a number has. The message says how to mend it."""


class Check(NamedTuple):
    """What to raise when a compiled check fails. `message` may hold `{value}`."""

    error: type[Exception]
    message: str
    context: str


class Tape:
    """Operations in order, with equal ones merged.

    Numbers stay off the tape, in `constants`, so that new parameter values give the same tape and so the same
    machine code.
    """

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.symbols: list[Symbol] = []
        self.constants: list[float] = []
        self.tables: list[np.ndarray] = []
        self.checks: list[Check] = []
        self.known: dict[Node, Symbol] = {}
        self.context = ""
        self.active: Any = True  # the particles that checks apply to
        self.valid: Any = None  # where set, checks gather here instead of failing
        self.refusal: Untraceable | None = None  # kept, since the code that it was raised in may catch it
        self._numbers: dict[int, tuple[Any, Symbol]] = {}
        self._offsets: dict[int, tuple[Any, int]] = {}

    def emit(self, op: str, args: tuple[Symbol, ...] = (), detail: Any = None, *, logical: bool = False,
             level: int = FIXED, merge: bool = True) -> Symbol:  # fmt: skip
        node = (op, (args[0].id, args[1].id) if len(args) == 2 else tuple([arg.id for arg in args]), detail)
        if merge and (symbol := self.known.get(node)) is not None:
            return symbol
        if len(self.nodes) > _LARGEST_TAPE:
            raise Untraceable(f"it unrolls to over {_LARGEST_TAPE:,} operations; write it as an smc.BatchModel")
        for arg in args:
            if arg.tape is not self:
                raise Untraceable("it keeps a value from an earlier call; keep all that changes in the state")
            if arg.level > level:
                level = arg.level
        symbol = Symbol(self, len(self.nodes), logical, level)
        self.nodes.append(node)
        self.symbols.append(symbol)
        if merge:
            self.known[node] = symbol
        return symbol

    def number(self, value: Any) -> Symbol:
        """`value` as a symbol for a float."""
        if type(value) is Symbol:
            return self.emit("float", (value,)) if value.logical else value
        # Merging by identity finds the same literal or field twice, yet never depends on two values being equal.
        if (seen := self._numbers.get(id(value))) is None:
            self.constants.append(float(value))
            seen = self._numbers[id(value)] = value, self.emit("constant", (), len(self.constants) - 1)
        return seen[1]

    def truth(self, value: Any) -> Symbol:
        """`value` as a symbol for a boolean."""
        if type(value) is Symbol and value.logical:
            return value
        return self.emit("ne", (self.number(value), self.literal(0.0)), logical=True)

    def literal(self, value: float) -> Symbol:
        """A number that is part of the code itself."""
        return self.emit("literal", (), value)

    def apply(self, op: str, *args: Any, logical: bool = False) -> Symbol:
        return self.emit(op, tuple([self.number(arg) for arg in args]), logical=logical)

    def lookup(self, table: np.ndarray, index: Any) -> Symbol:
        """`table.flat[index]`, with the index held within the table."""
        if id(table) not in self._offsets:
            self._offsets[id(table)] = table, sum(known.size for known in self.tables)
            self.tables.append(np.asarray(table, float).ravel())
        return self.emit("lookup", (self.number(index),), (self._offsets[id(table)][1], table.size))

    def require(self, ok: Symbol, value: Any, error: type[Exception], message: str) -> None:
        if self.valid is not None:
            self.valid = ok & self.valid
            return
        bad = ~ok & self.active
        self.emit("check", (bad, self.number(value)), len(self.checks), level=VARYING, merge=False)
        self.checks.append(Check(error, message, self.context))

    def refuse(self, why: str) -> NoReturn:
        self.refusal = Untraceable(why)
        raise self.refusal

    def numbers(self) -> np.ndarray:
        """The constants, then the tables: all that the compiled code needs besides its ports."""
        return np.concatenate([self.constants, *self.tables, [0.0]])


_OPERANDS = (float, int, np.floating, np.integer, np.bool_)


def _operator(op: str, ufunc: np.ufunc, *, swap: bool = False, logical: bool = False) -> Callable[..., Any]:
    def method(self: Symbol, other: Any) -> Any:
        if type(other) is Symbol or isinstance(other, _OPERANDS):
            tape = self.tape
            a = tape.number(self) if self.logical else self
            b = other if type(other) is Symbol and not other.logical else tape.number(other)
            return tape.emit(op, (b, a) if swap else (a, b), logical=logical)
        if isinstance(other, np.ndarray | list | tuple):
            return ufunc(other, self) if swap else ufunc(self, other)
        return NotImplemented

    return method


def _connective(op: str, ufunc: np.ufunc, neutral: bool) -> Callable[..., Any]:
    def method(self: Symbol, other: Any) -> Any:
        if isinstance(other, np.ndarray | list | tuple):
            return ufunc(self, other)
        if not self.logical or not (isinstance(other, bool | np.bool_) or getattr(other, "logical", False)):
            raise Untraceable("it uses bit operations on numbers; use arithmetic, or & and | on comparisons")
        if other is neutral:
            return self
        return self.tape.emit(op, (self, self.tape.truth(other)), logical=True)

    return method


def _through(ufunc: np.ufunc, *, swap: bool = False) -> Callable[..., Any]:
    return lambda self, *other: ufunc(*other, self) if swap else ufunc(self, *other)


@functools.cache
def _arrays() -> Any:
    from smc.compiler.frontend import arrays

    return arrays


class Symbol:
    """A float or a boolean that is not known while tracing. NumPy's functions reach it through `arrays`."""

    __slots__ = ("id", "level", "logical", "tape")
    shape = ()
    ndim = 0
    size = 1

    def __init__(self, tape: Tape, id: int, logical: bool, level: int) -> None:
        self.tape, self.id, self.logical, self.level = tape, id, logical, level

    __add__ = __radd__ = _operator("add", np.add)
    __mul__ = __rmul__ = _operator("multiply", np.multiply)
    __sub__, __rsub__ = _operator("subtract", np.subtract), _operator("subtract", np.subtract, swap=True)
    __truediv__, __rtruediv__ = _operator("divide", np.divide), _operator("divide", np.divide, swap=True)
    __mod__, __rmod__ = _operator("remainder", np.remainder), _operator("remainder", np.remainder, swap=True)
    __lt__, __gt__ = _operator("lt", np.less, logical=True), _operator("gt", np.greater, logical=True)
    __le__, __ge__ = _operator("le", np.less_equal, logical=True), _operator("ge", np.greater_equal, logical=True)
    __eq__, __ne__ = _operator("eq", np.equal, logical=True), _operator("ne", np.not_equal, logical=True)
    __and__ = __rand__ = _connective("and", np.logical_and, True)
    __or__ = __ror__ = _connective("or", np.logical_or, False)
    __xor__ = __rxor__ = _connective("xor", np.logical_xor, False)
    __pow__, __rpow__ = _through(np.power), _through(np.power, swap=True)
    __floordiv__, __rfloordiv__ = _through(np.floor_divide), _through(np.floor_divide, swap=True)
    __floor__, __ceil__, __trunc__ = _through(np.floor), _through(np.ceil), _through(np.trunc)
    __hash__ = None  # type: ignore[assignment]

    def __neg__(self) -> Symbol:
        return self.tape.apply("negative", self)

    def __pos__(self) -> Symbol:
        return self

    def __abs__(self) -> Symbol:
        return self.tape.apply("absolute", self)

    def __invert__(self) -> Symbol:
        return self.tape.emit("not", (self.tape.truth(self),), logical=True)

    def __round__(self, digits: int = 0) -> Any:
        return np.round(self, digits)  # type: ignore[call-overload]

    def astype(self, dtype: Any) -> Symbol:
        kind = np.dtype(dtype).kind
        if kind == "b":
            return self.tape.truth(self)
        return self.tape.apply("trunc", self) if kind in "iu" else self.tape.number(self)

    def operand_of(self, op: str) -> Symbol | None:
        """`a` if this symbol is `op(a)`."""
        made_by, args, _ = self.tape.nodes[self.id]
        return self.tape.symbols[args[0]] if made_by == op else None

    @property  # type: ignore[misc]
    def __class__(self) -> type:  # type: ignore[override]
        """To a user's `isinstance` or `np.isscalar`, it is the number that it stands for."""
        frame: Any = sys._getframe(1)
        if frame.f_code.co_name == "__instancecheck__":
            frame = frame.f_back
        if frame.f_code.co_name == "isscalar":
            frame = frame.f_back
        return Symbol if not is_users(frame.f_globals.get("__name__")) else np.bool_ if self.logical else np.float64

    def __bool__(self) -> NoReturn:
        self.tape.refuse("it branches on a value that differs between particles; use np.where(test, a, b)")

    def __float__(self) -> NoReturn:
        self.tape.refuse("it needs a plain float; use NumPy's functions (np.exp, not math.exp) and drop float()")

    def __index__(self) -> NoReturn:
        raise Untraceable("it needs a plain integer; keep the table in a NumPy array, or use np.where")

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return _arrays().apply_ufunc(ufunc, method, inputs, options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return _arrays().apply_function(function, args, options)

    def __getattr__(self, name: str) -> Any:
        # np.exp of a plain array of objects calls each element's .exp(); x.clip(...) and x.sum() land here too.
        function = None if name.startswith("_") or name == "dtype" else getattr(np, name, None)
        if not callable(function):
            raise AttributeError(f"a number has no attribute {name!r}")
        return lambda *args, **options: function(self, *args, **options)

    def __repr__(self) -> str:
        return f"<traced value {self.id}>"
