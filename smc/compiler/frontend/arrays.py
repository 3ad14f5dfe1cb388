"""Arrays of symbols, and constant tables that a symbol can index.

The entries of such an array are all of one type, which stands for its dtype.
"""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from smc.compiler import ops
from smc.compiler.frontend import complexes, kinds, positions
from smc.compiler.frontend.complexes import Complex, is_complex
from smc.compiler.frontend.kinds import convert, kind_of, operate
from smc.compiler.frontend.picked import Picked, through_numpy
from smc.compiler.ir.operations import Op
from smc.compiler.ir.symbol import NUMBERS, Symbol, Untraceable
from smc.compiler.ir.tape import Tape
from smc.compiler.ops import Value

__all__ = ["convert", "operate"]  # for `Symbol`, which reaches the front end through this module

# Zeros of a constant matrix with more entries than this are left out of products. In a smaller one they cost next
# to nothing, and keeping them means that no parameter value changes the code.
_SPARSE_ABOVE = 36
# A user's product is rounded as NumPy rounds it, so that `a * b - c > 0` comes out alike. In a vector of more entries
# than this, where speed counts, it may be fused with a sum.
_FUSED_ABOVE = 8
_FLOATS = {float, np.float64}
_TRACED = {Symbol, Complex}
_PLAIN = {int, *_FLOATS}
_ON_FLOATS: dict[np.ufunc, Op] = {
    np.add: Op.ADD,
    np.subtract: Op.SUBTRACT,
    np.multiply: Op.MULTIPLY,
    np.divide: Op.DIVIDE,
}

FUNCTIONS: dict[Any, Callable[..., Any]] = {}  # NumPy's functions whose own code cannot run on symbols; see `routines`


class Traced(np.ndarray):
    """An array of symbols and numbers, on which NumPy's functions record instead of computing."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return apply_ufunc(ufunc, method, inputs, options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return apply_function(function, args, options)

    def __getitem__(self, index: Any) -> Any:
        if holds_symbols(index):
            return look_up(self, index)
        item = super().__getitem__(whole(index))
        return np.float64(item) if type(item) is float else item

    def __setitem__(self, index: Any, value: Any) -> None:
        if isinstance(value, Picked):
            value = value.spread_for(index)
        kind = kind_of(self.flat[0]) if self.size else None
        if self.size and is_complex(self.flat[0]):
            value = mapped(complexes.as_complex, value)
        if kind is not None and issubclass(kind, NUMBERS) and kind is not int:
            value = mapped(lambda entry: _stored(entry, np.dtype(kind).type), value)
        if not holds_symbols(index):
            super().__setitem__(whole(index), value)
        elif _is_mask(index, self):
            super().__setitem__(..., np.where(index, value, self))
        else:
            _write_at(self, index, value)

    def astype(self, dtype: Any, *args: Any, **options: Any) -> Any:  # type: ignore[override]
        if np.dtype(dtype).kind == "O":
            return self.copy()
        if options.get("copy") is False and np.dtype(dtype) == dtype_of(self):
            return self
        return mapped(lambda entry: convert(entry, np.dtype(dtype).type), self)

    def conjugate(self) -> Any:
        return np.conjugate(self) if dtype_of(self).kind == "c" else self

    conj = conjugate

    def fill(self, value: Any) -> None:
        self[...] = value

    def sort(self, *args: Any, **options: Any) -> None:  # type: ignore[override]
        self[...] = np.sort(self, *args, **options)

    def tolist(self) -> Any:
        return objects(self).tolist()


for _name in ("round", "argmax", "argmin", "argsort", "clip", "dot", "take", "searchsorted", "std", "var"):
    setattr(Traced, _name, through_numpy(_name))


class Table(np.ndarray):
    """A plain array that a state can index, although states are floats or symbols."""

    def __getitem__(self, index: Any) -> Any:
        return look_up(self, index) if holds_symbols(index) else super().__getitem__(whole(index))

    def __array_wrap__(self, array: np.ndarray, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if array.ndim == 0 else array.view(Traced if array.dtype == object else Table)

    def __repr__(self) -> str:
        return repr(self.view(np.ndarray))


class Undecided:
    """What may be a number, once the particles for which it is not have been made to fail."""

    def required(self) -> Any:
        raise NotImplementedError


def whole(index: Any) -> Any:
    """`index`, with whole floats as integers."""
    if type(index) is tuple:
        return tuple(map(whole, index))
    if type(index) is Traced:
        return settled(index)
    return int(index) if isinstance(index, float) and index.is_integer() else index


def holds_symbols(value: Any) -> bool:
    if type(value) in _TRACED or isinstance(value, Undecided):
        return True
    if isinstance(value, np.ndarray):
        return value.dtype == object and any(type(item) in _TRACED for item in value.flat)
    return isinstance(value, list | tuple) and any(map(holds_symbols, value))


def dtype_of(value: Any) -> np.dtype:
    """The dtype that a symbol or an array of symbols stands for."""
    array = operand(value)
    if any(map(is_complex, array.flat)):
        return np.dtype(complex)
    return np.dtype(kind_of(array.flat[0]) if array.size else float)


def lift(value: Any) -> Any:
    """`value`, with arrays of objects made `Traced`, and their entries of one type."""
    if not isinstance(value, np.ndarray) or value.dtype != object:
        return type(value)(map(lift, value)) if type(value) in (list, tuple) else value
    if value.ndim == 0:
        return value.item()
    found = {entry.kind if type(entry) is Symbol else type(entry) for entry in value.flat}
    found = found if found <= _FLOATS else set(map(kind_of, value.flat))
    if not found <= _FLOATS and all(issubclass(kind, NUMBERS) for kind in found):
        common = np.result_type(*found).type
        if found != {common} and (found != {int} or holds_symbols(value)):
            value = np.frompyfunc(lambda entry: convert(entry, common), 1, 1)(value.view(np.ndarray))
    return value.view(Traced)


def vector(values: Sequence[Value]) -> Any:
    """A list of components as the array of floats that users' code expects."""
    if any(type(value) is Symbol for value in values):
        numbers = [value.tape.number(value) if type(value) is Symbol else float(value) for value in values]
        return np.array(numbers, dtype=object).view(Traced)
    return np.array(values, dtype=float)


def objects(value: Any) -> np.ndarray:
    """A plain array of objects. NumPy's numbers keep their types, and arrays of no dimensions become numbers."""
    if isinstance(value, np.ndarray):
        if isinstance(value, np.matrix) or type(value).__name__ == "MaskedArray":
            raise Untraceable(f"it computes with a {type(value).__name__}; make that a plain array first")
        plain = value.view(np.ndarray)
        return plain if value.dtype == object else np.fromiter(plain.flat, object, plain.size).reshape(plain.shape)
    if isinstance(value, list | tuple | range):
        return np.array([item if kinds.is_number(item) else objects(item)[()] for item in value], dtype=object)
    if isinstance(value, Undecided):
        return objects(value.required())
    array = np.empty((), object)
    array[()] = value
    return array


def operand(value: Any) -> np.ndarray:
    """As `objects`, but a list's entries become of one type, as `np.array` makes them."""
    if isinstance(value, list | tuple | range):
        return objects(lift(objects(value)) if holds_symbols(value) else np.array(settled(list(value))))
    return objects(value)


def settled(value: Any) -> Any:
    """An array that was made ready for symbols, but holds none, as an ordinary one again."""
    if type(value) is Traced and not holds_symbols(value):
        return np.array(value.tolist(), dtype_of(value)).reshape(value.shape)
    return type(value)(map(settled, value)) if type(value) in (list, tuple) else value


def mapped(function: Callable[..., Any], *inputs: Any) -> Any:
    """`function`, entry by entry, with broadcasting."""
    return lift(np.frompyfunc(function, len(inputs), 1)(*map(operand, inputs)))


def _stored(value: Value, kind: type) -> Value:
    """`value` as an array of that type holds it."""
    if is_complex(value):
        raise Untraceable("it writes a complex number into an array of real ones; take its real part")
    if not kinds.is_number(value) or (type(value) is float and kind is np.float64):
        return value
    wraps = issubclass(kind, np.unsignedinteger) and issubclass(kind_of(value), np.generic)
    if kinds.is_integer(kind) and not wraps:
        value, limits = convert(value, int), np.iinfo(kind)
        message = f"Python integer {{value}} out of bounds for {kind.__name__}"
        ops.require((value >= limits.min) & (value <= limits.max), value, OverflowError, message)
    return convert(value, kind)


def apply_ufunc(ufunc: np.ufunc, method: str, inputs: tuple[Any, ...], options: dict[str, Any]) -> Any:
    if method == "__call__" and not options and all(map(kinds.is_number, inputs)):
        return operate(ufunc, None, *inputs)
    if any(isinstance(value, Picked | Undecided) for value in inputs):
        return NotImplemented
    if any(type(value).__module__.startswith("pandas") for value in inputs):
        raise Untraceable("it computes with pandas; take .to_numpy() first")
    out, wanted = options.pop("out", None), options.pop("where", True)
    if wanted is not True and method == "reduce":
        neutral = options.get("initial", ufunc.identity)
        inputs, wanted = (FUNCTIONS[np.where](wanted, inputs[0], neutral),), True
    result = _matmul(*inputs) if ufunc is np.matmul else _elementwise(ufunc, method, inputs, options)
    if out is None or out[0] is None:
        return result
    if out[0].dtype != object:
        raise Untraceable("it writes into an array that outlives the call; write a = a + b in place of a += b")
    if type(out[0]) is Traced and out[0].size and out[0].flat[0] is not None and kind_of(out[0].flat[0]) is not int:
        given, held = dtype_of(result), dtype_of(out[0])
        if not np.can_cast(given, held, "same_kind"):
            raise TypeError(f"Cannot cast ufunc {ufunc.__name__!r} output from {given!r} to {held!r}")
    out[0][...] = result if wanted is True else FUNCTIONS[np.where](wanted, result, out[0])
    return out[0]


def _elementwise(ufunc: np.ufunc, method: str, inputs: tuple[Any, ...], options: dict[str, Any]) -> Any:
    name, dtype = ufunc.__name__, options.pop("dtype", None)
    if ufunc.nout > 1 or method == "at":
        raise Untraceable(f"this use of {name} has no compiled form; build it from NumPy's usual functions")

    op = _ON_FLOATS.get(ufunc)

    def single(*args: Any) -> Any:
        if op is not None:  # the short way for the usual case, on which most of the time of tracing goes
            a, b = args
            if (
                type(a) is Symbol
                and a.kind is np.float64
                and (type(b) in _PLAIN or getattr(b, "kind", 0) is np.float64)
            ):
                return a.tape.apply(op, a, b)
            if type(b) is Symbol and b.kind is np.float64 and type(a) in _PLAIN:
                return b.tape.apply(op, a, b)
        if any(map(is_complex, args)):
            return complexes.operate(ufunc, *args)
        return operate(ufunc, None, *args) if Symbol in map(type, args) else ufunc(*args)

    reduces = method in ("reduce", "accumulate")
    if reduces and (dtype is None or np.dtype(dtype) == object):  # small integers are summed as large ones
        dtype = ufunc.reduce(np.ones(1, dtype_of(inputs[0]))).dtype
    if dtype is not None and np.dtype(dtype).kind not in "Oc":
        inputs = tuple(mapped(lambda entry: convert(entry, np.dtype(dtype).type), value) for value in inputs)
    if method == "__call__" and name == "multiply" and max(map(np.size, map(objects, inputs))) > _FUSED_ABOVE:
        with _tape_in(inputs).writing(verbatim=False) if holds_symbols(inputs) else contextlib.nullcontext():
            return mapped(single, *inputs)
    if method == "__call__":
        return mapped(single, *inputs)
    general = np.frompyfunc(single, 2, 1, identity=ufunc.identity if np.size(inputs[0]) == 0 else None)
    return lift(getattr(general, method)(*map(operand, inputs), **options))


def _matmul(a: Any, b: Any) -> Any:
    a, b = settled(a), settled(b)
    if not holds_symbols([a, b]):
        return lift(objects(np.matmul(a, b)))
    with _tape_in([a, b]).writing(verbatim=False):  # BLAS too sums in an order of its own, and fuses
        if _is_floats(a) and a.ndim == 2 and a.size > _SPARSE_ABOVE and np.shape(b) == a.shape[1:]:
            b = operand(b)
            return vector([ops.total(b[k] * row[k] for k in np.flatnonzero(row)) for row in np.asarray(a)])
        return lift(np.matmul(*(np.asarray(v).astype(object) if _is_floats(v) else operand(v) for v in (a, b))))


def _tape_in(values: Sequence[Any]) -> Tape:
    entries = (entry for value in values for entry in objects(value).flat)
    parts = (part for entry in entries for part in (vars(entry).values() if type(entry) is Complex else [entry]))
    return next((part.tape for part in parts if type(part) is Symbol), None) or Tape()


def _is_floats(value: Any) -> bool:
    return type(value) in (np.ndarray, Table) and value.dtype == np.float64


def apply_function(function: Any, args: tuple[Any, ...], options: dict[str, Any]) -> Any:
    if any(type(arg) is Picked for arg in args):
        return NotImplemented
    if function in FUNCTIONS:
        return FUNCTIONS[function](*args, **options)
    return lift(getattr(function, "_implementation", function)(*args, **options))


def _is_mask(index: Any, array: np.ndarray) -> bool:
    return isinstance(index, np.ndarray) and index.shape == array.shape and dtype_of(index).kind == "b"


def look_up(array: np.ndarray, index: Any) -> Any:
    """`array[index]`, for an index that holds symbols."""
    if _is_mask(index, array):
        return Picked(lift(objects(array).copy()), lift(objects(index).copy()))
    array = settled(array).view(np.ndarray)
    index = index if type(index) is tuple else (index,)
    if any(isinstance(part, np.ndarray | list) for part in index):
        if any(isinstance(part, slice) for part in index):
            raise Untraceable("it indexes a table in an unusual way; give one index or slice for each axis")
        rows = np.frompyfunc(lambda *parts: look_up(array, parts), len(index), 1)(*map(operand, index))
        return lift(objects(rows.tolist()))
    if not holds_symbols(index):
        return array[whole(index)]
    start, offsets, shares = positions.places(array.shape, whole(index))
    kind, tape = dtype_of(array).type if array.dtype == object else array.dtype.type, start.tape
    if array.dtype == object:
        flat, starts = array.ravel(), [sum(parts) for parts in itertools.product(*shares)]
        return mapped(lambda offset: positions.chosen(start, starts, flat[offset:][starts], kind), offsets)
    if array.dtype.kind not in "biuf":
        raise Untraceable(f"it looks up a table of {array.dtype}; keep numbers in it")
    owner = array
    while isinstance(base := owner.base, np.ndarray) and base.__array_interface__ == owner.__array_interface__:
        owner = base  # many look-ups in one table then share one copy of it

    def entry(offset: int) -> Symbol:
        found = tape.lookup(owner, start + float(offset) if offset else start)
        return tape.truth(found) if kind is np.bool_ else found.typed(kind)

    return mapped(entry, offsets)


def _write_at(array: Traced, index: Any, value: Any) -> None:
    index = index if type(index) is tuple else (index,)
    if any(isinstance(part, np.ndarray | list) for part in index):
        if len(index) != array.ndim or any(isinstance(part, slice) for part in index):
            raise Untraceable("it writes to places that differ between particles; use np.where(mask, a, b)")
        for *parts, entry in np.broadcast(*map(operand, index), objects(value)):
            array[tuple(parts)] = entry
        return
    start, offsets, shares = positions.places(array.shape, whole(index))
    flat, kind, values = (
        array.view(np.ndarray).flat,
        dtype_of(array).type,
        np.broadcast_to(objects(value), offsets.shape),
    )
    pairs = list(zip(offsets.flat, values.flat, strict=True))
    for place in map(sum, itertools.product(*shares)):
        here = start == start.tape.literal(float(place))
        for offset, entry in pairs:
            flat[place + offset] = kinds.select(here, entry, flat[place + offset], kind)
