"""Readings that arrive late: go back to the state before them, and take the rows again in their proper order."""

from __future__ import annotations

import bisect
import copy
import datetime
import math
import numbers
import os
import threading
from collections.abc import Sequence
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from smc.checkpoint import protocol
from smc.checkpoint.protocol import Content
from smc.errors import ArgumentError, CheckpointError, DataError, TimeOrderError, UnsupportedError
from smc.filters.checkpoints import pack_position, unpack_position
from smc.timeline import Position, clock
from smc.timeline.values import read_sensor, read_value

Answer = TypeVar("Answer", covariant=True)


class Rewindable(protocol.Stateful, Protocol):
    """The `internals` of a filter or a tracker. A state is a copy that later steps leave alone."""

    position: Position

    def state(self) -> Any: ...

    def set_state(self, state: Any) -> None: ...


class Stepping(Protocol[Answer]):
    @property
    def internals(self) -> Rewindable: ...

    def step(self, y: Any, /, *, time: Any = None, u: Any = None, sensor: Any = None) -> Answer: ...


class _Reading(NamedTuple):
    at: Position  # only its time counts
    y: object
    u: object
    sensor: object


class OutOfSequence(Generic[Answer]):
    """Gives a filter readings that may be up to `window` late: in units of time or, with dates, in seconds.

    The filter itself is advanced, and always stands where a run in time order would, to the last digit. Readings of
    equal time keep their order of arrival. It keeps one copy of the filter's state for each reading in the window.
    """

    def __init__(self, pf: Stepping[Answer], window: float | datetime.timedelta | np.timedelta64) -> None:
        if not hasattr(getattr(pf, "internals", None), "set_state"):
            raise UnsupportedError(
                f"OutOfSequence takes a filter first, such as smc.KalmanFilter(model); got {pf!r:.80}."
            )
        span = clock.read_time(window)[0] if isinstance(window, datetime.timedelta | np.timedelta64) else window
        if isinstance(span, bool) or not isinstance(span, numbers.Real) or not float(span) >= 0:
            raise ArgumentError(f"window must be a length of time, from 0 up; got {window!r:.80}.")
        self.filter = pf
        self.window = float(span)
        self.internals = _Backlog(pf, self.window)

    def step(self, y: Any, *, time: Any, u: Any = None, sensor: Any = None) -> Answer:
        """Take a reading made at `time`, and give the estimate at the latest time seen. A failure changes nothing."""
        if time is None:
            raise DataError("OutOfSequence needs the time at which each reading was made.")
        reading = _Reading(Position(0, *clock.read_time(time)), copy.deepcopy(y), copy.deepcopy(u), sensor)
        return self.internals.take(reading)

    @property
    def log_likelihood(self) -> float:
        """The log density of all readings so far."""
        return self.filter.log_likelihood  # type: ignore[attr-defined,no-any-return]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the filter, and the readings within the window, to an `.npz` checkpoint."""
        protocol.save(self.internals, path)

    def restore(self, path: str | os.PathLike[str]) -> None:
        """Replace all state, the filter's too, with that of a checkpoint of the same filter and model."""
        protocol.restore(self.internals, path)

    def __repr__(self) -> str:
        return f"<OutOfSequence({self.filter!r}, window={self.window:g})>"


class _Backlog(Generic[Answer]):
    """The readings that a late one may yet precede, in time order, and the filter's state before each."""

    kind = "OutOfSequence"

    def __init__(self, pf: Stepping[Answer], window: float) -> None:
        self._filter = pf
        self._window = window
        self._readings: list[_Reading] = []
        self._states: list[object] = []
        self._settled = self._latest = pf.internals.position  # before the readings, and after them
        self._lock = threading.RLock()

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_lock"}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state, _lock=threading.RLock())

    def _is_outside(self, at: Position) -> bool:
        """Whether a time lies before the window. Round-off in times such as 0.1 k does not make it so."""
        if at.dated:
            return bool((self._latest.stamp - at.stamp) / 1e9 > self._window)
        slack = 4 * math.ulp(max(abs(self._latest.stamp), abs(at.stamp)))
        return bool(self._latest.stamp - at.stamp > self._window + slack)

    def _check(self, at: Position) -> None:
        latest, settled = self._latest, self._settled
        if latest.index < 0:
            return
        if at.dated != latest.dated:
            clock.check_order(latest.stamp, at.stamp)
        if self._is_outside(at):
            lateness = (latest.stamp - at.stamp) / (1e9 if at.dated else 1)
            error = TimeOrderError(
                f"the reading at {clock.shown(at.stamp, at.dated)} is {lateness:g} late, and the window is"
                f" {self._window:g}; drop it, or widen the window"
            )
            error.late = True
            raise error
        if settled.index >= 0:
            clock.check_order(settled.stamp, at.stamp)

    def take(self, reading: _Reading) -> Answer:
        with self._lock:
            core = self._filter.internals
            if core.position != self._latest:  # the filter was used directly, and that cannot be undone
                self._readings, self._states = [], []
                self._settled = self._latest = core.position
            self._check(reading.at)
            place = bisect.bisect_right(self._readings, reading.at.stamp, key=lambda one: one.at.stamp)
            again, now = [reading, *self._readings[place:]], core.state()
            try:
                if place < len(self._readings):
                    core.set_state(self._states[place])
                states, answer = self._replay(again)
            except BaseException:
                core.set_state(now)
                raise
            self._readings[place:], self._states[place:], self._latest = again, states, core.position
            while self._is_outside(self._readings[0].at):
                self._settled = self._readings.pop(0).at
                del self._states[0]
            return answer

    def _replay(self, readings: Sequence[_Reading]) -> tuple[list[object], Answer]:
        states = []
        for at, y, u, sensor in readings:
            states.append(self._filter.internals.state())
            answer = self._filter.step(y, time=clock.shown(at.stamp, at.dated), u=u, sensor=sensor)
        return states, answer

    def state_dict(self) -> Content:
        """The filter as it was before the window, and the readings since."""
        with self._lock:
            core = self._filter.internals
            now, held = core.state(), self._readings if core.position == self._latest else []
            try:
                core.set_state(self._states[0] if held else now)
                settled = core.state_dict()
            finally:
                core.set_state(now)
            readings = [
                {"at": pack_position(at), "y": read_value(y, "y"), "u": read_value(u, "u"), "sensor": read_sensor(name)}
                for at, y, u, name in held
            ]
            return {"filter_kind": core.kind, "settled": settled, "readings": readings}

    def load_state(self, content: Content) -> None:
        with self._lock:
            core = self._filter.internals
            if content["filter_kind"] != core.kind:
                raise CheckpointError(f"it holds the state of a {content['filter_kind']}, and this is a {core.kind}")
            readings = [_Reading(unpack_position(r["at"]), r["y"], r["u"], r["sensor"]) for r in content["readings"]]
            now = core.state()
            try:
                core.load_state(content["settled"])
                settled = core.position
                states = self._replay(readings)[0] if readings else []
            except BaseException:
                core.set_state(now)
                raise
            self._readings, self._states, self._settled, self._latest = readings, states, settled, core.position
