"""What a model's methods are told about the current row."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from smc.compiler.frontend import arrays, kinds
from smc.compiler.ir.tape import Symbol
from smc.compiler.ops import Value
from smc.compiler.runtime.lanes import Lane
from smc.distributions import Distribution
from smc.distributions.base import as_distribution
from smc.errors import ModelError
from smc.timeline import DT, HEADER, INDEX, TIME, Situation

ROW = 2  # the port through which kernels see the current row

Reader = Callable[[int, int], Value]  # (port, column) -> that entry of a row


class StepInternals:
    """What algorithms know of the row: the `lane` that the code runs on, and the row's `situation` and `y`."""

    def __init__(self, lane: Lane, situation: Situation, read: Reader, port: int) -> None:
        self.lane = lane
        self.situation = situation
        self.read = read
        self.port = port
        self.draws: int | None = None  # how many the running method has made; None where it may not

    @property
    def y(self) -> Observation:
        return Observation(self)

    def entry(self, column: int) -> Value:
        return self.read(self.port, column)

    def block(self, start: int, shape: tuple[int, ...] | None) -> Any:
        """The entries from `start` on, as users' code gets them: None, a number or an array."""
        if not shape:
            return None if shape is None else self.entry(start)
        return arrays.vector([self.entry(start + k) for k in range(math.prod(shape))]).reshape(shape)


class Step:
    """The row that a method is called for. A transition sees the row that it moves into."""

    def __init__(self, lane: Lane, situation: Situation, read: Reader | None = None, port: int = ROW) -> None:
        self.internals = StepInternals(lane, situation, read or lane.shared, port)

    @property
    def index(self) -> Any:
        """The row's number, from 0."""
        index = self.internals.entry(INDEX)
        return index.typed(int, (0, math.inf)) if type(index) is Symbol else int(index)

    @property
    def time(self) -> Any:
        """The row's time: its number if no times are given, and for dates the seconds since 1970."""
        return self.internals.entry(TIME)

    @property
    def dt(self) -> Any:
        """The time since the row before; 0 at the first."""
        return self.internals.entry(DT)

    @property
    def u(self) -> Any:
        """The row's inputs, in the shape that they were given; None if there are none."""
        return self.internals.block(HEADER, self.internals.situation.u_shape)

    @property
    def sensor(self) -> Any:
        """The row's sensor, a plain value; None if there is none."""
        return self.internals.situation.sensor

    def draw(self, distribution: Distribution) -> Any:
        """A draw from `distribution`, for a transition that simulates. Such a transition has no density."""
        if self.internals.draws is None:
            raise ModelError("step.draw is for initial and transition alone; return a distribution here")
        if (law := as_distribution(distribution)) is None:
            raise ModelError(f"step.draw takes a distribution from smc.distributions; got {distribution!r:.80}")
        self.internals.draws += 1
        values = law.internals.draw(self.internals.lane)
        if len(values) > 1 or not law.internals.scalar:
            return arrays.vector(values)
        return (
            values[0]
            if np.ndim(values[0])
            else kinds.convert(values[0], kinds.Count if law.internals.discrete[0] else np.float64)
        )

    def __repr__(self) -> str:
        return f"Step(index={self.index}, time={self.time}, dt={self.dt}, u={self.u}, sensor={self.sensor!r})"


class Observation:
    """A row's observation, flattened, as distributions read it."""

    def __init__(self, step: StepInternals) -> None:
        self.lane = step.lane
        self._step = step
        self._start = step.situation.y_start
        self.shape: tuple[int, ...] = step.situation.y_shape or ()
        self.partial = step.situation.partial
        self.size = math.prod(self.shape)

    @property
    def values(self) -> list[Value]:
        return [self.lane.shared(self._step.port, self._start + k) for k in range(self.size)]

    @property
    def present(self) -> list[Value] | None:
        return [value == value for value in self.values] if self.partial else None

    def at(self, position: Value) -> Value:
        """One entry, for loops whose length is not part of the code. `position` must be below `size`."""
        end = self.lane.lift(float(self._start + self.size))
        return self.lane.gather(self._step.port, 0, position + float(self._start), end)

    @property
    def given(self) -> Any:
        """As users' code gets it: a number, or an array in which a column has become a vector."""
        column = len(self.shape) == 2 and self.shape[1] == 1
        return self._step.block(self._start, self.shape[:1] if column else self.shape)
