"""A row of floats is a header, then the inputs, then the observation. What shapes the code is in its `Situation`."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

INDEX, TIME, DT, REPEAT, HEADER = range(5)  # REPEAT counts the updates that a row has had before this one
FIRST, MOVE, STAY = range(3)

Shape = tuple[int, ...] | None


class Situation(NamedTuple):
    """What rows must share to run the same kernels."""

    kind: int  # FIRST: draw from `initial`; MOVE: a transition; STAY: the time has not changed
    sensor: Any = None
    u_shape: Shape = None
    y_shape: Shape = None  # None where all of the observation is missing
    partial: bool = False  # some of its components are NaN

    @property
    def y_start(self) -> int:
        return HEADER + (0 if self.u_shape is None else math.prod(self.u_shape))
