"""How far estimated targets lie from true ones."""

from __future__ import annotations

import math
import numbers

import numpy as np
from numpy.typing import ArrayLike

from smc.errors import ArgumentError
from smc.tracking.targets.results import Targets


def gospa(truth: ArrayLike, estimate: ArrayLike | Targets, cutoff: float, order: float = 2) -> float:
    """The generalised optimal sub-pattern assignment distance (Rahmathullah, Garcia-Fernandez and Svensson, 2017).

    Between two sets of points, `(n, k)` and `(m, k)`, it is the least over all matchings of

        (sum of the matched distances^order + cutoff^order / 2 * the number of points left unmatched)^(1 / order).

    `estimate` may be a tracker's `Targets`, of whose states the first k count.
    """
    from scipy.optimize import linear_sum_assignment
    from scipy.spatial.distance import cdist

    if not isinstance(cutoff, numbers.Real) or not 0 < float(cutoff) < math.inf:
        raise ArgumentError(f"cutoff must be a positive distance; got {cutoff!r:.80}.")
    if not isinstance(order, numbers.Real) or not 1 <= float(order) < math.inf:
        raise ArgumentError(f"order must be a number from 1 up; got {order!r:.80}.")
    true = _points(truth, "truth")
    found = estimate.mean[:, : true.shape[1]] if isinstance(estimate, Targets) else _points(estimate, "estimate")
    cost = abs(len(true) - len(found)) / 2
    if len(true) and len(found):
        if true.shape[1] != found.shape[1]:
            raise ArgumentError(
                f"truth has shape {true.shape} and estimate {found.shape}; give the same columns, as in mean[:, :2]."
            )
        costs = np.minimum(cdist(true, found) / cutoff, 1.0) ** order
        cost += costs[linear_sum_assignment(costs)].sum()
    return float(cutoff * cost ** (1 / order))


def _points(given: ArrayLike, name: str) -> np.ndarray:
    try:
        points = np.array(given, float)
    except (TypeError, ValueError):
        points = np.array(math.nan)
    if points.ndim not in (1, 2) or not np.isfinite(points).all():
        raise ArgumentError(f"{name} must be finite numbers, with a row for each target; got {given!r:.80}.")
    return points if points.ndim == 2 else points[:, None]
