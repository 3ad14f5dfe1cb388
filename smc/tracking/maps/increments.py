"""Odometry that reports each move in the robot's own frame."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from smc.compiler.ops import Value
from smc.distributions import Distribution, MultivariateNormal
from smc.errors import DataError
from smc.model import Step
from smc.tracking.maps.grid import checked_numbers
from smc.tracking.motion import Motion, wrong_inputs


class Increments(Motion):
    """A robot with states x, y, heading, whose inputs `u = (forward, left, turn)` are its move since the row before.

    The move is in the frame that the robot had then. Each of the three has a normal error of its own, with variance
    `sd**2 + per_metre**2 * distance`. `sd` and `per_metre` are three numbers, or one for all.
    """

    sd: ArrayLike = (0.0, 0.0, 0.0)
    per_metre: ArrayLike = (0.0, 0.0, 0.0)
    states = ("x", "y", "heading")
    angles = ("heading",)

    def __post_init__(self) -> None:
        self._require_sizes("sd", "per_metre")
        self._fixed, self._growing = self._variances("sd"), self._variances("per_metre")

    def _variances(self, name: str) -> list[float]:
        sds = checked_numbers(getattr(self, name), (1, 3), f"Increments' {name}", "(forward, left, turn)")
        return (np.ones(3) * np.square(sds)).tolist()

    def transition(self, x: Value, step: Step) -> Distribution:
        if np.shape(step.u) != (3,):
            raise wrong_inputs("Increments needs three inputs at every row, (forward, left, turn)", step)
        forward, left, turn = step.u
        distance = np.hypot(forward, left)
        if not distance + abs(turn) < np.inf:
            raise DataError("the odometry u is NaN or infinite; give zeros for a row in which the robot did not move")
        along, across, swing = [self._fixed[k] + self._growing[k] * distance for k in range(3)]
        cos, sin = np.cos(x[2]), np.sin(x[2])
        mean = [x[0] + cos * forward - sin * left, x[1] + sin * forward + cos * left, x[2] + turn]
        xx, yy = cos * cos * along + sin * sin * across, sin * sin * along + cos * cos * across
        xy = cos * sin * (along - across)
        return MultivariateNormal(mean, [[xx, xy, 0.0], [xy, yy, 0.0], [0.0, 0.0, swing]])
