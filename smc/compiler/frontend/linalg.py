"""Small matrix factorisations without branches, so that they unroll when traced."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from smc.compiler.ops import Value, reciprocal, total, where

Matrix = Sequence[Sequence[Value]]

# A pivot this small beside its diagonal entry is the round-off left by a singular matrix.
SINGULAR = 1e-13


def cholesky(cov: Matrix, *, singular: bool = True) -> list[list[Value]]:
    """The lower factor of a positive semi-definite matrix, with a zero column for each direction without spread.

    Unless it may be `singular`, no pivot is taken for round-off.
    """
    size = len(cov)
    factor: list[list[Value]] = [[0.0] * size for _ in range(size)]
    for j in range(size):
        pivot = cov[j][j] - total(factor[j][k] * factor[j][k] for k in range(j))
        # Only round-off is forgiven: a clearly negative pivot gives NaN, which the caller can see.
        flat = singular and (pivot <= SINGULAR * cov[j][j]) & (pivot >= -1e-6 * cov[j][j])
        factor[j][j] = where(flat, 0.0, np.sqrt(pivot))
        scale = where(flat, 0.0, reciprocal(factor[j][j]))
        for i in range(j + 1, size):
            factor[i][j] = (cov[i][j] - total(factor[i][k] * factor[j][k] for k in range(j))) * scale
    return factor


def solve(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, list[Value]]:
    """`np.linalg.solve` for arrays of objects, by elimination with row exchanges.

    It also gives the pivots, signed so that their product is the determinant.
    """
    size = len(a)
    rows = np.column_stack([a.astype(object), b.astype(object)]).tolist()
    pivots = []
    for j in range(size):
        sign = 1.0
        for i in range(j + 1, size):
            swap = abs(rows[i][j]) > abs(rows[j][j])
            pairs = list(zip(rows[j], rows[i], strict=True))
            rows[j], rows[i] = [where(swap, q, p) for p, q in pairs], [where(swap, p, q) for p, q in pairs]
            sign = where(swap, -sign, sign)
        pivots.append(sign * rows[j][j])
        scale = reciprocal(rows[j][j])
        rows[j] = [entry * scale for entry in rows[j]]
        for i in range(size):
            if i != j:
                rows[i] = [entry - rows[i][j] * lead for entry, lead in zip(rows[i], rows[j], strict=True)]
    return np.array([row[size:] for row in rows], dtype=object).reshape(b.shape), pivots
