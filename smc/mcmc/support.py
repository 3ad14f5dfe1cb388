"""Maps between a box, whose sides may be infinite, and all of space."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from smc.errors import ArgumentError


class Support:
    """The box from `low` to `high`, each `(d,)`. A side with one end is mapped by a logarithm, with two by a logit.

    Points have shape `(..., d)`, and free ones may be traced. The density of the free point `z` is that of
    `from_line(z)` times the Jacobian.
    """

    def __init__(self, low: ArrayLike, high: ArrayLike) -> None:
        try:
            self.low, self.high = np.broadcast_arrays(*np.atleast_1d(np.asarray(low, float), np.asarray(high, float)))
        except (TypeError, ValueError):
            raise ArgumentError(f"The limits must be numbers, as many low as high; got {low!r} and {high!r}.") from None
        if not (self.low < self.high).all():
            raise ArgumentError(f"Each lower bound must be below its upper bound; got {self.low} and {self.high}.")
        below, above = np.isfinite(self.low), np.isfinite(self.high)
        self._two, self._one = below & above, below ^ above
        self._end = np.where(below, self.low, np.where(above, self.high, 0.0))
        self._width = np.where(self._two, self.high - self.low, np.where(above, -1.0, 1.0))
        self._inmost = np.nextafter(self.low, self.high), np.nextafter(self.high, self.low)

    @classmethod
    def from_bounds(cls, bounds: Any, d: int) -> Support:
        """From one pair `(low, high)` for all `d` components, or a pair for each. None leaves a side open."""
        try:
            pairs = np.broadcast_to(np.array(bounds, object), (d, 2))
            if np.shape(bounds)[-1:] != (2,):
                raise ValueError
        except ValueError:
            raise ArgumentError(f"bounds must be a pair (low, high), or a list of {d}; got {bounds!r}.") from None
        low, high = pairs.T
        return cls([-math.inf if v is None else v for v in low], [math.inf if v is None else v for v in high])

    def contains(self, x: ArrayLike) -> Any:
        """Whether each point lies strictly inside."""
        return ((self.low < x) & (self.high > x)).all(axis=-1)

    def to_line(self, x: ArrayLike) -> np.ndarray:
        """The free point for `x`. One on an edge is first moved just inside."""
        x = np.clip(np.asarray(x, float), *self._inmost)
        with np.errstate(all="ignore"):
            near = np.log(abs(x - self._end))
            return np.where(self._two, near - np.log(self.high - x), np.where(self._one, near, x))

    def from_line(self, z: ArrayLike) -> np.ndarray:
        """The point for the free point `z`: finite and strictly inside, however far out `z` is."""
        z = np.asanyarray(z)
        with np.errstate(over="ignore"):
            share = np.where(self._two, 1 / (1 + np.exp(-z)), np.where(self._one, np.exp(z), z))
            return np.clip(self._end + self._width * share, *self._inmost)

    def log_jacobian(self, z: ArrayLike) -> np.ndarray:
        """The log of the determinant of `from_line`'s derivative, `(...)`."""
        z = np.asanyarray(z)
        logistic = np.log(abs(self._width)) - abs(z) - 2 * np.log1p(np.exp(-abs(z)))
        return np.where(self._two, logistic, np.where(self._one, z, 0.0)).sum(axis=-1)

    def pull_back(self, z: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """The gradient of the free point's log density, from that of the log density at `from_line(z)`."""
        bend = np.tanh(z / 2)
        slope = np.where(self._two, (1 - bend * bend) / 4, np.where(self._one, np.exp(z), 1.0))
        return gradient * slope * self._width + np.where(self._two, -bend, 1.0 * self._one)
