"""Calls that have no compiled form, such as a SciPy interpolator's. The tape keeps them for Python to make.

Such a function is given all the particles at once, along a leading axis, for as long as that agrees with calling it on
single particles; after that, each particle in turn. The rest of the model runs on whole arrays either way.
"""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from smc.compiler.frontend import arrays
from smc.compiler.frontend.flow import Flow
from smc.compiler.frontend.routines import as_array
from smc.compiler.ir.operations import VARYING, Op
from smc.compiler.ir.tape import PythonCall, Symbol, Untraceable

_TRIALS = 0.5, 2.0, 0.0, 100.0  # values tried in turn, to learn the shape of the result
_CHECKED = 3  # particles, at each call


def record(flow: Flow, function: Any, args: tuple[Any, ...], options: dict[str, Any], error: Exception) -> Any:
    """The result of a call that raised `error` on symbols. That is raised again if the call cannot be kept either."""
    tape = flow.tape
    given = [*args, *options.values()]
    moving = {k: as_array(value) for k, value in enumerate(given) if arrays.holds_symbols(value)}
    inputs = [entry for value in moving.values() for entry in arrays.objects(value).flat]
    name = getattr(function, "__name__", type(function).__name__)
    why = Untraceable(f"{name} has no compiled form; write it out with arithmetic and simpler functions")
    if isinstance(error, Untraceable) and tape.refusal is None and name in str(error):
        why = error
    why.place = tape.place  # type: ignore[attr-defined]
    is_shared = all(type(entry) is not Symbol or entry.level != VARYING for entry in inputs)
    if is_shared or flow.handlers or tape.valid is not None or any(map(_holds_code, given)):
        tape.refusal = error if isinstance(error, Untraceable) and is_shared else why
        raise tape.refusal from error
    call = _Opaque(function, [arrays.settled(value) for value in given], list(options), moving)
    if (specimen := call.learn_result()) is None:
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


class _Opaque:
    """From the symbols' values, `(n, n_inputs)`, to the result's numbers, `(n, n_outputs)`."""

    def __init__(
        self, function: Callable[..., Any], given: list[Any], names: list[str], moving: dict[int, Any]
    ) -> None:
        self._function, self._names = function, names
        self._given = [None if k in moving else value for k, value in enumerate(given)]
        self._moving = {k: (np.shape(arrays.objects(value)), arrays.dtype_of(value)) for k, value in moving.items()}
        self._n_inputs = sum(int(np.prod(shape)) for shape, _ in self._moving.values())
        self._shape: tuple[int, ...] = ()
        self._takes_arrays = True

    def _apply(self, values: np.ndarray) -> Any:
        given, start = list(self._given), 0
        for k, (shape, dtype) in self._moving.items():
            size = int(np.prod(shape))
            given[k] = values[..., start : start + size].reshape(values.shape[:-1] + shape).astype(dtype)[()]
            start += size
        split = len(given) - len(self._names)
        return self._function(*given[:split], **dict(zip(self._names, given[split:], strict=True)))

    def learn_result(self) -> np.ndarray | None:
        """A result of the right shape and type; None if it is no array of numbers."""
        for value in _TRIALS:
            with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"):
                result = self._apply(value + 0.01 * np.sqrt(np.arange(self._n_inputs)))
                if not isinstance(result, np.ndarray | np.generic | float | int):
                    return None
                self._shape = np.shape(result)
                return np.asarray(result) if np.asarray(result).dtype.kind in "biuf" else None
        return np.zeros(())

    def _each(self, values: np.ndarray) -> np.ndarray:
        results = [self._apply(row) for row in values]
        if any(np.shape(result) != self._shape or np.asarray(result).dtype.kind not in "biuf" for result in results):
            raise Untraceable("a function gives results of changing shapes; keep shapes fixed")
        return np.array(results, float).reshape(len(values), -1)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        if self._takes_arrays and len(values) > 2 * _CHECKED:
            with contextlib.suppress(Exception):
                results = np.asarray(self._apply(values), float).reshape(len(values), int(np.prod(self._shape)))
                checked = np.array([results[:, 0].argmin(), results[:, 0].argmax(), len(values) // 2])
                if np.allclose(results[checked], self._each(values[checked]), rtol=1e-12, atol=0, equal_nan=True):
                    return results
            self._takes_arrays = False
        return self._each(values)
