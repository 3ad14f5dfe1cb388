"""The four resampling schemes, as the filters run them. Each gives parent indices, in order, for weights of any sum.

All are unbiased, and never pick a weight of zero. See Douc, Cappe and Moulines (2005) for how they compare.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from smc import arguments
from smc.compiler.runtime.frame import BLOCK, address
from smc.engine import registers as at
from smc.engine.resampling import parents_of
from smc.errors import ArgumentError

__all__ = ["multinomial", "residual", "stratified", "systematic"]


def systematic(weights: Any, rng: Any = None, n: int | None = None) -> np.ndarray:
    """`n` parents (one for each weight by default) at evenly spaced points, from one uniform draw."""
    return _resample(at.SYSTEMATIC, weights, rng, n)


def stratified(weights: Any, rng: Any = None, n: int | None = None) -> np.ndarray:
    """`n` parents, from one uniform draw within each of `n` equal strata."""
    return _resample(at.STRATIFIED, weights, rng, n)


def residual(weights: Any, rng: Any = None, n: int | None = None) -> np.ndarray:
    """`n` parents: the whole part of each expected count for certain, and the rest multinomially."""
    return _resample(at.RESIDUAL, weights, rng, n)


def multinomial(weights: Any, rng: Any = None, n: int | None = None) -> np.ndarray:
    """`n` independent parents."""
    return _resample(at.MULTINOMIAL, weights, rng, n)


def _checked(weights: Any) -> np.ndarray:
    try:
        w = np.array(weights, float)
    except (TypeError, ValueError):
        raise ArgumentError(f"weights must be a vector of numbers; got {weights!r:.80}.") from None
    if w.ndim != 1 or not w.size:
        raise ArgumentError(f"weights must be a vector with at least one entry; got shape {w.shape}.")
    if not (w.min() >= 0 and 0 < w.max() < np.inf):
        raise ArgumentError("weights must be finite, not negative and not all zero; exponentiate log-weights first.")
    return w / w.max()


def _resample(scheme: int, weights: Any, rng: Any, n: int | None) -> np.ndarray:
    w = _checked(weights)
    n = len(w) if n is None else arguments.whole(n, "n")
    if n >= 2**32:
        raise ArgumentError(f"n must be below {2**32:,}; got {n:,}.")
    rng = rng if hasattr(rng, "random") else np.random.default_rng(arguments.key_from(rng))
    noise = np.array(rng.random() if scheme == at.SYSTEMATIC else rng.random(n + 1), float, ndmin=1)
    noise = -np.log1p(-np.minimum(noise, 1 - 2.0**-53)) if scheme >= at.RESIDUAL else noise
    totals = np.add.reduceat(w, np.arange(0, len(w), BLOCK))
    blocks, parents = np.zeros((len(totals) + 1, at.SUMS)), np.empty(n, np.uint32)
    blocks[:-1, at.TOTAL], blocks[:, at.SCALE] = totals, 1 / totals.sum()
    parents_of(scheme, address(w), len(w), address(blocks), address(noise), noise.item(-1), n, address(parents))
    return parents.astype(np.intp)
