"""What sensors report of a target. Bearings are radians, anticlockwise from the x axis."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from smc.compiler import ops
from smc.compiler.ops import Value
from smc.compiler.runtime.lanes import Source
from smc.distributions import Distribution, Normal, StudentT
from smc.distributions.base import Direct
from smc.distributions.compound import IndependentInternals
from smc.distributions.internals import Flags
from smc.errors import ModelError, ParameterError
from smc.model import Step
from smc.tracking.motion import Part

State = Mapping[str, Value]  # one particle's components, by name
Place = ArrayLike | Callable[[Step], ArrayLike]


class Reading(IndependentInternals, Direct):
    """Values with independent noises: normal, or Student's t given `df`. Those flagged in `angles` are angles."""

    shown = ("noises",)

    def __init__(self, values: Sequence[Value], sds: Sequence[Value], df: float | None, angles: Sequence[bool]) -> None:
        pairs = zip(values, sds, strict=True)
        self.noises = [Normal(value, sd) if df is None else StudentT(df, value, sd) for value, sd in pairs]
        super().__init__([noise.internals for noise in self.noises])
        self._angles = list(angles)

    def draw(self, source: Source) -> list[Value]:
        return [ops.wrap(v) if angle else v for v, angle in zip(super().draw(source), self._angles, strict=True)]

    def log_density(self, values: Sequence[Value], present: Flags = None, angles: Flags = None) -> Value:
        return super().log_density(values, present, self._angles)

    @property
    def circular(self) -> list[bool]:
        return self._angles


class Sensor(Part):
    """A subclass writes `observation`, or else changes the `measure` of a ready one."""

    def observation(self, state: State, step: Step) -> Distribution:
        """The distribution of the report, given the target's components by name, such as `state["x"]`."""
        raise NotImplementedError(f"{type(self).__name__} needs a method observation(self, state, step).")

    def _locate(self, report: Sequence[Value], step: Step) -> tuple[Value, Value, Value] | None:
        """The x and y that a report points to, and their spread; None if one report does not fix a position."""
        return None


class _Noisy(Sensor):
    """Reports `measure` plus noise."""

    def __post_init__(self) -> None:
        self._require_sizes(*(name for name in self.parameters if name.endswith("sd")), positive=True)
        if self.parameters["df"] is not None:
            self._require_sizes("df", positive=True)

    def measure(self, state: State, step: Step) -> list[Value]:
        """What the sensor would report without noise."""
        raise NotImplementedError

    def _noises(self, size: int) -> tuple[list[Value], list[bool]]:
        """Each component's scale, and whether it is an angle."""
        raise NotImplementedError

    def observation(self, state: State, step: Step) -> Distribution:
        values = list(self.measure(state, step))
        sds, angles = self._noises(len(values))
        return Reading(values, sds, self.parameters["df"], angles)


def coordinates(state: State) -> list[Value]:
    return [state[axis] for axis in "xyz" if axis in state]


class Position(_Noisy):
    """The target's coordinates. `sd` is one number, or one for each axis. `df` gives Student's heavy tails."""

    sd: ArrayLike
    df: float | None = None

    def measure(self, state: State, step: Step) -> list[Value]:
        return coordinates(state)

    def _noises(self, size: int) -> tuple[list[Value], list[bool]]:
        if np.shape(self.sd) not in ((), (size,)):
            raise ParameterError(f"Position's sd must be one number, or {size}, one for each axis; got {self.sd!r}")
        return np.multiply(np.ones(size), self.sd).tolist(), [False] * size

    def _locate(self, report: Sequence[Value], step: Step) -> tuple[Value, Value, Value] | None:
        return (report[0], report[1], float(np.max(np.asarray(self.sd)))) if len(report) > 1 else None


class _Sighting(_Noisy):
    """Relates the target to the place `at`, which may be a function of `step`."""

    def _place(self, step: Step) -> list[Value]:
        at = self.parameters["at"]
        return np.asarray(at(step) if callable(at) else at, object).ravel().tolist()

    def _offsets(self, state: State, step: Step) -> list[Value]:
        here, there = coordinates(state), self._place(step)
        if len(here) != len(there):
            raise ParameterError(
                f"{type(self).__name__}'s at has {len(there)} coordinates but the target has {len(here)}"
            )
        return [a - b for a, b in zip(here, there, strict=True)]

    def _range(self, state: State, step: Step) -> Value:
        return np.sqrt(ops.total(offset * offset for offset in self._offsets(state, step)))

    def _bearing(self, state: State, step: Step) -> Value:
        if "y" not in state:
            raise ModelError("a bearing needs a target that moves in two or three dimensions")
        dx, dy = self._offsets(state, step)[:2]
        if not self.parameters["onboard"]:
            return np.arctan2(dy, dx)
        if "heading" not in state and "vx" not in state:
            raise ModelError("an onboard bearing needs a target with a heading or a velocity")
        heading = state["heading"] if "heading" in state else np.arctan2(state["vy"], state["vx"])
        return ops.wrap(np.arctan2(-dy, -dx) - heading)


class Range(_Sighting):
    """The distance between the target and `at`: a point, or a function of `step`. `df` gives Student's heavy tails."""

    sd: float
    at: Place = (0.0, 0.0)
    df: float | None = None

    def measure(self, state: State, step: Step) -> list[Value]:
        return [self._range(state, step)]

    def _noises(self, size: int) -> tuple[list[Value], list[bool]]:
        return [self.sd], [False]


class Bearing(_Sighting):
    """The direction of the target from `at`. With `onboard`, that of the landmark `at` from the target's heading."""

    sd: float
    at: Place = (0.0, 0.0)
    df: float | None = None
    onboard: bool = False

    def measure(self, state: State, step: Step) -> list[Value]:
        return [self._bearing(state, step)]

    def _noises(self, size: int) -> tuple[list[Value], list[bool]]:
        return [self.sd], [True]


class RangeBearing(_Sighting):
    """`Range` and `Bearing` in one report, in that order."""

    range_sd: float
    bearing_sd: float
    at: Place = (0.0, 0.0)
    df: float | None = None
    onboard: bool = False

    def measure(self, state: State, step: Step) -> list[Value]:
        return [self._range(state, step), self._bearing(state, step)]

    def _noises(self, size: int) -> tuple[list[Value], list[bool]]:
        return [self.range_sd, self.bearing_sd], [False, True]

    def _locate(self, report: Sequence[Value], step: Step) -> tuple[Value, Value, Value] | None:
        (distance, bearing), place = report, self._place(step)
        if self.onboard or len(place) != 2:
            return None
        spread = np.maximum(self.range_sd, abs(distance) * self.bearing_sd)
        return place[0] + distance * np.cos(bearing), place[1] + distance * np.sin(bearing), spread
