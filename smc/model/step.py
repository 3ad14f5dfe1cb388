"""What a model's methods are told about the current row."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from smc.compiler.frontend import arrays
from smc.compiler.ir.tape import Symbol
from smc.compiler.ops import Value
from smc.distributions import Distribution
from smc.errors import ModelError
from smc.timeline import DT, HEADER, INDEX, TIME, Situation

ROW = 2  # the port through which kernels see the current row

Reader = Callable[[int, int], Value]  # (port, column) -> that entry of a row


class Step:
    """The row that a method is called for. A transition sees the row that it moves into."""

    def __init__(self, lane: Any, situation: Situation, read: Reader | None = None, port: int = ROW) -> None:
        self._lane, self._situation, self._read, self._port = lane, situation, read or lane.shared, port
        self._draws: int | None = None  # how many the running method has made; None where it may not

    @property
    def index(self) -> Any:
        """The row's number, from 0."""
        index = self._read(self._port, INDEX)
        return index if type(index) is Symbol else int(index)

    @property
    def time(self) -> Any:
        """The row's time: its number if no times are given, and for dates the seconds since 1970."""
        return self._read(self._port, TIME)

    @property
    def dt(self) -> Any:
        """The time since the row before; 0 at the first."""
        return self._read(self._port, DT)

    @property
    def u(self) -> Any:
        """The row's inputs, in the shape that they were given; None if there are none."""
        return self._block(HEADER, self._situation.u_shape)

    @property
    def sensor(self) -> Any:
        """The row's sensor, a plain value; None if there is none."""
        return self._situation.sensor

    def draw(self, distribution: Distribution) -> Any:
        """A draw from `distribution`, for a transition that simulates. Such a transition has no density."""
        if self._draws is None:
            raise ModelError("step.draw is for initial and transition alone; return a distribution here")
        if not isinstance(distribution, Distribution):
            raise ModelError(f"step.draw takes a distribution from smc.distributions; got {distribution!r:.80}")
        self._draws += 1
        values = distribution._draw(self._lane)
        return values[0] if distribution._scalar else arrays.vector(values)

    def _block(self, start: int, shape: tuple[int, ...] | None) -> Any:
        if not shape:
            return None if shape is None else self._read(self._port, start)
        return arrays.vector([self._read(self._port, start + k) for k in range(math.prod(shape))]).reshape(shape)

    @property
    def _y(self) -> Observation:
        return Observation(self)

    def _beside(self, port: int, situation: Situation) -> Step:
        """The step of another row, which the kernel sees through `port`."""
        return Step(self._lane, situation, self._read, port)

    def __repr__(self) -> str:
        return f"Step(index={self.index}, time={self.time}, dt={self.dt}, u={self.u}, sensor={self.sensor!r})"


class Observation:
    """A row's observation, flattened, as distributions read it."""

    def __init__(self, step: Step) -> None:
        self.lane, self._step, self._start = step._lane, step, step._situation.y_start
        self.shape: tuple[int, ...] = step._situation.y_shape or ()
        self.partial, self.size = step._situation.partial, math.prod(self.shape)

    @property
    def values(self) -> list[Value]:
        return [self.lane.shared(self._step._port, self._start + k) for k in range(self.size)]

    @property
    def present(self) -> list[Value] | None:
        return [value == value for value in self.values] if self.partial else None

    def at(self, position: Value) -> Value:
        """One entry, for loops whose length is not part of the code. `position` must be below `size`."""
        end = self.lane.lift(float(self._start + self.size))
        return self.lane.gather(self._step._port, 0, position + float(self._start), end)

    @property
    def given(self) -> Any:
        """As users' code gets it: a number, or an array in which a column has become a vector."""
        column = len(self.shape) == 2 and self.shape[1] == 1
        return self._step._block(self._start, self.shape[:1] if column else self.shape)
