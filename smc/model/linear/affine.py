"""One linear Gaussian map, and the reading of the matrices that it is made of."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from smc.compiler import ops
from smc.compiler.frontend import arrays
from smc.compiler.ir.tape import Symbol
from smc.compiler.ops import Value
from smc.distributions.normal import covariance
from smc.errors import ParameterError

INFINITE = 2.0**800  # stands for an infinite variance; `gaussian.factored` says how that gives the limit
FINITE_BELOW = 2.0**660  # about 5e198

_NO_LIMIT = (
    " has an infinite covariance between two components, whose limit depends on their correlation; only variances may"
    " be infinite, as in np.diag([np.inf, 1])"
)


class Affine(NamedTuple):
    """`matrix @ x + offset + N(0, cov)`: a first state, a move or an observation.

    A first state's `matrix` has a column for each direction of infinite variance that `cov` cannot hold: mostly none.

    The arrays hold floats or, while tracing, floats and symbols. `label` names `cov` in errors, and `angles`
    flags the outputs that count modulo 2 pi.
    """

    matrix: np.ndarray
    offset: np.ndarray
    cov: np.ndarray
    label: str
    angles: tuple[bool, ...]

    def mean(self, x: Sequence[Value]) -> list[Value]:
        return [
            weighted_sum(row, x, shift) for row, shift in zip(self.matrix.tolist(), self.offset.tolist(), strict=True)
        ]


def is_number(entry: Value, number: float) -> bool:
    """Whether an entry is known, while tracing, to be that number."""
    return type(entry) is not Symbol and bool(entry == number)


def weighted_sum(row: Iterable[Value], x: Sequence[Value], shift: Value = 0.0) -> Value:
    """`row @ x + shift`, with no work spent on zeros and ones."""
    terms = [v if is_number(a, 1) else v * a for a, v in zip(row, x, strict=True) if not is_number(a, 0)]
    return ops.total(terms if is_number(shift, 0) else [shift, *terms])


def numbers(value: Any, name: str, *, finite: bool = True) -> np.ndarray:
    """A copy of `value` as an array of `finite` floats, or of floats and symbols."""
    traced = arrays.holds_symbols(value)
    try:
        if value is None or isinstance(value, str):
            raise TypeError
        array = np.array(value, dtype=object if traced else float)
        if traced:
            array.flat[:] = [v.tape.number(v) if type(v) is Symbol else float(v) for v in array.flat]
    except (TypeError, ValueError):
        raise ParameterError(f"{name} must be a number or an array of numbers; got {value!r:.80}") from None
    if not array.size or not (traced or not finite or np.isfinite(array).all()):
        raise ParameterError(f"{name} must hold finite numbers; got {array.tolist()!r:.200}")
    return array


def as_covariance(value: Any, name: str) -> np.ndarray:
    """As `numbers`, checked as a covariance, with `INFINITE` for each infinite variance.

    In the limit such a component is independent of the others, so its covariances become 0. They may be given as NaN,
    which is what `np.inf * np.eye(d)` holds.
    """
    array = numbers(value, name, finite=False)
    square = np.atleast_2d(array)  # a view
    if square.shape == (len(square),) * 2 and (array.dtype == object or not abs(array).max() <= FINITE_BELOW):
        infinite = [variance > FINITE_BELOW for variance in square.diagonal()]
        for (i, j), entry in np.ndenumerate(square):
            if i == j:
                square[i, j] = ops.where(infinite[i], INFINITE, entry)
            elif not is_number(entry, 0):
                ops.require(np.logical_not(abs(entry) > FINITE_BELOW), entry, ParameterError, name + _NO_LIMIT)
                square[i, j] = ops.where(infinite[min(i, j)] | infinite[max(i, j)], 0.0, entry)
    if array.dtype != object and not np.isfinite(array).all():
        raise ParameterError(f"{name} must hold finite numbers, or inf for a variance; got {value!r:.200}")
    covariance(array, name)
    return array


def is_regular(covs: np.ndarray) -> bool:
    """Whether covariances of floats, `(..., p, p)`, are all clearly positive definite."""
    variances = covs.diagonal(0, -2, -1)
    if not (variances > 1e-280).all():
        return False
    if np.count_nonzero(covs) == variances.size:
        return True
    scale = np.sqrt(variances)
    return bool(np.linalg.eigvalsh(covs / scale[..., None] / scale[..., None, :]).min() > 1e-10)


def as_vector(array: np.ndarray, size: int, name: str, reason: str) -> np.ndarray:
    """`array` with shape `(size,)`. A column serves, and so does one number for all."""
    if array.ndim == 0:
        return np.full(size, array.item(), array.dtype)
    if array.size != size or size != max(array.shape):
        raise ParameterError(f"{name} has shape {array.shape} but must have size {size}, {reason}")
    return array.reshape(size)


def as_matrix(array: np.ndarray, rows: int | None, columns: int | None, name: str, reason: str) -> np.ndarray:
    """`array` with that shape, where None allows any size. A flat one serves as a single row or column."""
    shaped = array
    if array.ndim < 2:
        shaped = array.reshape((-1, 1) if columns == 1 or (columns is None and rows != 1) else (1, -1))
    if shaped.ndim != 2 or rows not in (None, shaped.shape[0]) or columns not in (None, shaped.shape[1]):
        given = "is a single number" if array.ndim == 0 else f"has shape {array.shape}"
        mend = f"; multiply it by np.eye({rows})" if array.ndim == 0 and rows == columns else ""
        raise ParameterError(f"{name} {given} but must have shape ({rows or 'p'}, {columns or 'k'}), {reason}{mend}")
    return shaped
