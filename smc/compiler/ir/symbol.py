"""Symbols: numbers that are not known while a model is traced."""

from __future__ import annotations

import functools
import importlib
import operator
import sys
from collections.abc import Callable
from types import ModuleType
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from smc.compiler.ir.operations import Op

if TYPE_CHECKING:
    from smc.compiler.ir.tape import Tape

_LIBRARIES = {"numpy", "scipy", "smc", "numba", "pandas", *sys.stdlib_module_names}
_WRITTEN_AS_USERS_WOULD = ("smc.models", "smc.tracking.maps")

NUMBERS = (float, int, np.floating, np.integer, np.bool_)


@functools.cache
def is_users(module: str | None) -> bool:
    """Whether a module holds code that is written as a user's is."""
    return (module or "").startswith(_WRITTEN_AS_USERS_WOULD) or (module or "").partition(".")[0] not in _LIBRARIES


class Untraceable(Exception):
    """Code asked a symbol for something that only a number has. The message says how to mend it."""


@functools.cache
def _front_end() -> ModuleType:
    """What NumPy's and Python's operations mean is the front end's business, and the front end imports this module."""
    return importlib.import_module("smc.compiler.frontend.arrays")


def _operator(ufunc: np.ufunc, python: Callable[..., Any], op: Op | None = None, *, swap: bool = False) -> Any:
    """The method behind one of Python's binary operators. `op` is all that it takes on floats."""

    def method(self: Symbol, other: Any) -> Any:
        a, b = (other, self) if swap else (self, other)
        kind = other.kind if type(other) is Symbol else type(other)
        if op is not None and self.kind is np.float64 and (kind is np.float64 or kind is float or kind is int):
            return self.tape.apply(op, a, b)
        if type(other) is Symbol or isinstance(other, NUMBERS):
            return _front_end().operate(ufunc, python, a, b)
        return ufunc(a, b) if isinstance(other, np.ndarray | list | tuple | complex) else NotImplemented

    return method


def _both_ways(ufunc: np.ufunc, python: Callable[..., Any], op: Op | None = None) -> tuple[Any, Any]:
    return _operator(ufunc, python, op), _operator(ufunc, python, op, swap=True)


def _connective(ufunc: np.ufunc, python: Callable[..., Any], op: Op, neutral: bool) -> Any:
    general = _operator(ufunc, python)

    def method(self: Symbol, other: Any) -> Any:
        if self.kind is np.bool_ and other is neutral:
            return self
        if self.kind is np.bool_ and type(other) is Symbol and other.logical:
            return self.tape.emit(op, (self, other))
        return general(self, other)

    return method


def _unary(ufunc: np.ufunc, python: Callable[..., Any], op: Op, kind: type = np.float64) -> Any:
    def method(self: Symbol) -> Symbol:
        return self.tape.emit(op, (self,)) if self.kind is kind else _front_end().operate(ufunc, python, self)

    return method


class Symbol:
    """A node's value, which acts as a number of the type `kind` would: `np.float64`, `int`, `np.uint8` and so on.

    `bounds` are the lowest and highest that an integer can be, where they are known.
    """

    __slots__ = ("bounds", "id", "kind", "level", "logical", "tape")
    shape = ()
    ndim = 0
    size = 1

    def __init__(self, tape: Tape, id: int, level: int, kind: type) -> None:
        self.tape, self.id, self.level, self.kind = tape, id, level, kind
        self.logical = kind is np.bool_ or kind is bool
        self.bounds = (-np.inf, np.inf)

    def typed(self, kind: type, bounds: tuple[float, float] | None = None) -> Symbol:
        """The same node, as a number of another type. It must hold only values that the type has."""
        if kind is self.kind and bounds is None:
            return self
        symbol = Symbol(self.tape, self.id, self.level, kind)
        symbol.bounds = bounds or self.bounds
        return symbol

    __add__, __radd__ = _both_ways(np.add, operator.add, Op.ADD)
    __sub__, __rsub__ = _both_ways(np.subtract, operator.sub, Op.SUBTRACT)
    __mul__, __rmul__ = _both_ways(np.multiply, operator.mul, Op.MULTIPLY)
    __truediv__, __rtruediv__ = _both_ways(np.divide, operator.truediv, Op.DIVIDE)
    __mod__, __rmod__ = _both_ways(np.remainder, operator.mod, Op.REMAINDER)
    __floordiv__, __rfloordiv__ = _both_ways(np.floor_divide, operator.floordiv)
    __pow__, __rpow__ = _both_ways(np.power, operator.pow)
    __lshift__, __rlshift__ = _both_ways(np.left_shift, operator.lshift)
    __rshift__, __rrshift__ = _both_ways(np.right_shift, operator.rshift)
    __lt__ = _operator(np.less, operator.lt, Op.LT)
    __le__ = _operator(np.less_equal, operator.le, Op.LE)
    __gt__ = _operator(np.greater, operator.gt, Op.GT)
    __ge__ = _operator(np.greater_equal, operator.ge, Op.GE)
    __eq__ = _operator(np.equal, operator.eq, Op.EQ)
    __ne__ = _operator(np.not_equal, operator.ne, Op.NE)
    __and__ = __rand__ = _connective(np.bitwise_and, operator.and_, Op.AND, True)
    __or__ = __ror__ = _connective(np.bitwise_or, operator.or_, Op.OR, False)
    __xor__ = __rxor__ = _connective(np.bitwise_xor, operator.xor, Op.XOR, False)
    __neg__ = _unary(np.negative, operator.neg, Op.NEGATIVE)
    __abs__ = _unary(np.absolute, abs, Op.ABSOLUTE)
    __invert__ = _unary(np.invert, operator.invert, Op.NOT, np.bool_)

    def __pos__(self) -> Symbol:
        return _front_end().operate(np.positive, operator.pos, self)

    def __divmod__(self, other: Any) -> tuple[Symbol, Symbol]:
        return self // other, self % other

    def __rdivmod__(self, other: Any) -> tuple[Symbol, Symbol]:
        return other // self, other % self

    def __floor__(self) -> Symbol:
        return self.tape.apply(Op.FLOOR, self).astype(int, python=True)

    def __ceil__(self) -> Symbol:
        return self.tape.apply(Op.CEIL, self).astype(int, python=True)

    def __trunc__(self) -> Symbol:
        return self.astype(int, python=True)

    def __round__(self, digits: int | None = None) -> Any:
        round(self.kind(1))  # which not every type allows
        if digits is None:
            return self.tape.apply(Op.RINT, self).astype(int, python=True)
        return np.round(self, digits).astype(self.kind, python=True)  # type: ignore[call-overload]

    def astype(self, dtype: Any, *, python: bool = False) -> Symbol:
        """As NumPy converts; or, with `python`, as calling the type `dtype` does."""
        return _front_end().convert(self, dtype if python else np.dtype(dtype).type)

    def item(self) -> Symbol:
        return self.typed(type(np.dtype(self.kind).type(1).item()))

    def is_integer(self) -> Symbol:
        return (self % 1.0 == 0).typed(bool)

    def operand_of(self, op: Op) -> Symbol | None:
        """`a` if this symbol is `op(a)`."""
        made_by, args, _ = self.tape.nodes[self.id]
        return self.tape.symbols[args[0]] if made_by is op else None

    @property  # type: ignore[misc]
    def __class__(self) -> type:  # type: ignore[override]
        """To a user's `isinstance` or `np.isscalar`, it is the number that it stands for."""
        frame: Any = sys._getframe(1)
        if frame.f_code.co_name == "__instancecheck__":
            frame = frame.f_back
        if frame.f_code.co_name == "isscalar":
            frame = frame.f_back
        return self.kind if is_users(frame.f_globals.get("__name__")) else Symbol

    def __bool__(self) -> NoReturn:
        self.tape.refuse("it branches within code that the compiler cannot read, such as a library's; write that out")

    def __float__(self) -> NoReturn:
        self.tape.refuse("it needs a plain float; write it with NumPy's, math's or scipy.special's functions")

    def __index__(self) -> NoReturn:
        self.tape.refuse(
            "it needs a plain integer, as for a length or a slice; keep shapes fixed, and mask with np.where"
        )

    def __hash__(self) -> NoReturn:
        self.tape.refuse("it makes a key of a value that differs between particles; keep the table in a NumPy array")

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return _front_end().apply_ufunc(ufunc, method, inputs, options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return _front_end().apply_function(function, args, options)

    def __getattr__(self, name: str) -> Any:
        # np.exp of a plain array of objects calls each element's .exp(); x.clip(...) and x.sum() land here too.
        function = None if name.startswith("_") or name == "dtype" else getattr(np, name, None)
        if not callable(function):
            raise AttributeError(f"a number has no attribute {name!r}")
        return lambda *args, **options: function(self, *args, **options)

    def __deepcopy__(self, _: object) -> Symbol:
        return self

    def __copy__(self) -> Symbol:
        return self

    def __format__(self, _: str) -> str:
        return repr(self)

    def __repr__(self) -> str:
        if self.tape.verbatim and not self.tape.shows_text:
            self.tape.refuse("it makes text of a value that is not known until it runs; use the number itself")
        return f"<traced value {self.id}>"
