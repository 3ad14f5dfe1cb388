"""Calls that have no compiled form, such as a SciPy interpolator's. The tape keeps them for Python to make.

Such a function is given all the particles at once, along a leading axis, for as long as that agrees with calling it on
single particles; after that, each particle in turn. The rest of the model runs on whole arrays either way.

The trace rests on a trial call, which gives the result's shape and type. A later call that departs from those, fails,
or writes to an argument raises `Untraceable`, and the whole model then runs in plain Python.
"""

from __future__ import annotations

import collections
import contextlib
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from smc.compiler.frontend import arrays
from smc.compiler.frontend.flow import Flow
from smc.compiler.frontend.heap import rebuilt
from smc.compiler.frontend.routines import as_array
from smc.compiler.ir.operations import VARYING, Op
from smc.compiler.ir.tape import PythonCall, Symbol, Untraceable
from smc.compiler.ops import Value

_TRIALS = 0.5, 2.0, 0.0, 100.0  # values tried in turn, to learn the shape of the result
_CHECKED = 3  # particles, at each call
_LARGEST_COPIED = 4096  # entries of an array; a larger one is handed over as read-only


def record(flow: Flow, function: Any, args: tuple[Any, ...], options: dict[str, Any], error: Exception) -> Any:
    """The result of a call that raised `error` on symbols. That is raised again if the call cannot be kept either."""
    tape, given = flow.tape, [*args, *options.values()]
    inputs: list[Value] = []
    templates = [_template(value, inputs) for value in given]
    name = getattr(function, "__name__", type(function).__name__)
    why = Untraceable(f"{name} has no compiled form; write it out with arithmetic and simpler functions")
    if isinstance(error, Untraceable) and tape.refusal is None and name in str(error):
        why = error
    why.place = tape.place  # type: ignore[attr-defined]
    is_shared = all(type(entry) is not Symbol or entry.level != VARYING for entry in inputs)
    if is_shared or flow.handlers or tape.valid is not None or any(map(_holds_code, given)):
        tape.refusal = error if isinstance(error, Untraceable) and is_shared else why
        raise tape.refusal from error
    call = _Opaque(function, templates, list(options))
    if (specimen := call.learn_result(len(inputs))) is None:
        tape.refusal = why
        raise why from error
    flow.outside.watch_random_numbers()
    tape.calls.append(PythonCall(call, specimen.size, why, tape.context))
    node = tape.emit(Op.CALL, (tape.truth(tape.active), *map(tape.number, inputs)), len(tape.calls) - 1, merge=False)
    outputs = [tape.emit(Op.OUTPUT, (node,), k) for k in range(specimen.size)]
    typed = [tape.truth(one) if specimen.dtype == bool else one.typed(specimen.dtype.type) for one in outputs]
    return arrays.lift(np.array(typed, object).reshape(specimen.shape))


def _holds_code(value: object) -> bool:
    """A function of the user's can run only while the trace lasts."""
    return any(map(_holds_code, value)) if isinstance(value, list | tuple) else callable(value)


@dataclass(frozen=True)
class _Blank:
    """Where in an argument a symbol stood, or an array of symbols: the inputs from `start` on."""

    start: int
    shape: tuple[int, ...]
    kind: type

    def filled(self, values: np.ndarray) -> Any:
        taken = values[..., self.start : self.start + math.prod(self.shape)].reshape(values.shape[:-1] + self.shape)
        return taken.astype(self.kind) if taken.ndim else self.kind(taken)


def _template(value: Any, inputs: list[Value]) -> Any:
    """An argument as it is now, with blanks for its symbols, which are added to `inputs`."""
    if isinstance(value, list | tuple):
        return rebuilt(value, [_template(item, inputs) for item in value])
    if not arrays.holds_symbols(value):
        return _private(arrays.settled(value))
    entries, start = arrays.objects(as_array(value)), len(inputs)
    inputs.extend(entries.flat)
    is_python = type(value) is Symbol and value.kind in (bool, int, float)
    return _Blank(start, entries.shape, value.kind if is_python else arrays.dtype_of(entries).type)


def _private(value: Any) -> Any:
    """`value`, such that nothing can be written through it to the original."""
    if isinstance(value, np.ndarray) and value.size > _LARGEST_COPIED:
        view = value.view()
        view.flags.writeable = False
        return view
    return value.copy() if isinstance(value, np.ndarray | dict | set | collections.deque) else value


def _argument(template: Any, values: np.ndarray) -> Any:
    """For many particles, a list of numbers becomes an array with a row for each, and a tuple one of columns."""
    if isinstance(template, _Blank):
        return template.filled(values)
    if not isinstance(template, list | tuple):
        return _private(template)
    items = [_argument(item, values) for item in template]
    if values.ndim > 1 and isinstance(template, list) and _has_blank(template):
        return np.stack(np.broadcast_arrays(*items), axis=1)
    return rebuilt(template, items)


def _has_blank(template: Any) -> bool:
    return any(map(_has_blank, template)) if isinstance(template, list | tuple) else isinstance(template, _Blank)


def _is_unchanged(now: Any, before: Any) -> bool:
    if isinstance(before, np.ndarray):
        return not before.flags.writeable or now.tobytes() == before.tobytes()
    if isinstance(before, list | tuple | collections.deque):
        return len(now) == len(before) and all(map(_is_unchanged, now, before))
    return now is before or now == before or (now != now and before != before)


class _Opaque:
    """From the symbols' values, `(n, n_inputs)`, to the result's numbers, `(n, n_outputs)`."""

    def __init__(self, function: Callable[..., Any], templates: list[Any], names: list[str]) -> None:
        self._function, self._templates, self._names = function, templates, names
        self._specimen = np.zeros(())  # a guess, for when every trial fails
        self._takes_arrays = True

    def _apply(self, values: np.ndarray) -> Any:
        given, before = ([_argument(template, values) for template in self._templates] for _ in range(2))
        split = len(given) - len(self._names)
        result = self._function(*given[:split], **dict(zip(self._names, given[split:], strict=True)))
        is_view = any(isinstance(one, np.ndarray) and np.may_share_memory(result, one) for one in given)
        if is_view or not _is_unchanged(given, before):
            raise Untraceable("a function writes to an argument, or returns part of one")
        return result

    def learn_result(self, n_inputs: int) -> np.ndarray | None:
        """A result of the right shape and type; None if it is no array of numbers, or the call does more."""
        for value in _TRIALS:
            try:
                with warnings.catch_warnings(action="ignore"):
                    result = self._apply(value + 0.01 * np.sqrt(np.arange(n_inputs)))
            except Untraceable:
                return None
            except Exception:
                continue
            if not isinstance(result, np.ndarray | np.generic | float | int):
                return None
            self._specimen = np.asarray(result)
            break
        return self._specimen if self._specimen.size and self._specimen.dtype.kind in "biuf" else None

    def _each(self, values: np.ndarray) -> np.ndarray:
        try:
            results = np.array([self._apply(row) for row in values])
        except Exception as error:  # if it is a real one, plain Python raises it again
            raise Untraceable("a function fails, or gives results of changing shapes") from error
        if results.shape[1:] != self._specimen.shape or not np.can_cast(results.dtype, self._specimen.dtype):
            raise Untraceable("a function gives results of changing shapes or types")
        return results.astype(float).reshape(len(values), -1)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        if self._takes_arrays and len(values) > 2 * _CHECKED:
            with contextlib.suppress(Exception):
                results = np.asarray(self._apply(values), float).reshape(len(values), self._specimen.size)
                checked = np.array([results[:, 0].argmin(), results[:, 0].argmax(), len(values) // 2])
                if np.allclose(results[checked], self._each(values[checked]), rtol=1e-12, atol=0, equal_nan=True):
                    return results
            self._takes_arrays = False
        return self._each(values)
