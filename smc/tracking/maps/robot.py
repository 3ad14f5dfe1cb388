"""The state-space model of a robot with a laser, on a known map."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from smc.distributions import Distribution, Normal, Uniform
from smc.errors import DataError, ParameterError
from smc.model import Model, Step
from smc.tracking.maps.grid import FREE, GridMap, checked_numbers, read_only
from smc.tracking.maps.laser import Laser, ScanMatcher
from smc.tracking.motion import Motion

POSE = ("x", "y", "heading")


def check_motion(motion: Motion) -> None:
    if not isinstance(motion, Motion) or tuple(motion.states) != POSE:
        raise ParameterError(
            f"motion must have the states x, y and heading, as Increments and Odometry do; got {motion!r:.80}."
        )


class RobotOnGrid(Model):
    """It begins near `start` or, if that is None, anywhere in the free cells."""

    grid: GridMap
    laser: Laser
    motion: Motion
    start: ArrayLike | None
    start_sd: ArrayLike

    states = POSE
    angles = ("heading",)

    def __post_init__(self) -> None:
        self.matcher = ScanMatcher(self.grid, self.laser)
        check_motion(self.motion)
        self.free = read_only(np.argwhere(np.asarray(self.grid.cells) == FREE))
        if not len(self.free):
            raise ParameterError("The map has no free cell for the robot to be in; free cells are 0.")
        if min(checked_numbers(self.start_sd, (1, 3), "start_sd", "(x, y, heading)")) < 0:
            raise ParameterError(f"start_sd must not be negative; got {self.start_sd!r}.")
        if self.start is not None:
            x, y, _ = checked_numbers(self.start, (3,), "start", "(x, y, heading)")
            if not self.grid.contains(x, y):
                corners = self.grid.to_world(0, 0), self.grid.to_world(*self.grid.cells.shape[::-1])
                span = " to ".join(f"({a:g}, {b:g})" for a, b in corners)
                raise ParameterError(f"The start ({x:g}, {y:g}) is outside the map, which runs from {span}.")

    def anywhere(self, pick: float, across: float, up: float, turn: float) -> list[float]:
        """A pose that is uniform over the free cells, from four numbers that are uniform on (0, 1)."""
        cell = int(pick * len(self.free))
        x, y = self.grid.to_world(self.free[cell, 1] + across, self.free[cell, 0] + up)
        return [x, y, math.tau * (turn - 0.5)]

    def initial(self, step: Step) -> Distribution | list[float]:
        if self.start is None:
            return self.anywhere(*step.draw(Uniform(np.zeros(4), 1)))
        return Normal(self.start, self.start_sd)

    def transition(self, x: np.ndarray, step: Step) -> Distribution:
        return self.motion.transition(x, step)

    def log_observation(self, y: np.ndarray, x: np.ndarray, step: Step) -> float:
        n_beams = len(self.laser.angles)
        if (np.shape(y) or (1,)) != (n_beams,):
            raise DataError(
                f"the scan has shape {np.shape(y)}, but the laser has {n_beams} beams; give a range for each"
            )
        if self.laser.model == "field":
            return self.log_fit(x, step)
        return self.matcher.log_beams(step.internals.y.at, x)

    def log_fit(self, x: np.ndarray, step: Step) -> float:
        """The field's log-likelihood. A search climbs it with either model, as it is smooth and quick.

        Ranges are read from the row in place, since indexing `y` in a loop makes code that grows with the beams.
        """
        return self.matcher.log_field(step.internals.y.at, x)

    def is_free(self, x: np.ndarray) -> bool:
        column, row = self.grid.to_cells(x[0], x[1])
        height, width = self.grid.cells.shape
        return 0 <= column < width and 0 <= row < height and self.grid.cells[int(row), int(column)] == FREE
