"""The tracker that answers each fix at once, and fits its levels to the latest fixes as it goes."""

from __future__ import annotations

import math
import numbers
import operator
import os
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from smc import arguments
from smc.checkpoint import protocol
from smc.errors import CheckpointError, DataError
from smc.filters import checkpoints
from smc.filters.core import FilterState
from smc.timeline.clock import Time, as_time, check_order, to_seconds
from smc.tracking.gps.chart import Anchor
from smc.tracking.gps.filtering import COLUMNS, FixBelief, new_filter, unseen_error
from smc.tracking.gps.fitting import SWITCHING, Search, assumed_noise, typical
from smc.tracking.gps.legs import (
    FLIGHT,
    SHORTEST_STEP,
    SPARSE,
    SURE,
    Leg,
    is_gap,
    lay_out,
    relative_accuracy,
    usual_accuracy,
)
from smc.tracking.gps.model import IS_SURPRISE, FixInputs, Levels

_PARTICLES, _FITTING_PARTICLES = 16, 8
_WINDOW = 256  # the latest fixes, to which the levels are fitted
_RESCALE_AT = (4, 8, 16, 32, 64, 128)  # fixes, after which the levels are found from scratch
_RECENT = 48  # the fixes that they are found from when the track has changed its character
_MOST_SURPRISE = 0.3  # the running share of fixes that look wild or abrupt, beyond which it has
_FIRST_PACE = 100.0  # m/s
_KEEPS_MODE = 0.15  # the probability down to which the mode stays as it was, so that it does not flicker


@dataclass(frozen=True)
class _Vehicle:
    """All that is known of one vehicle. The filter counts its position from `anchor`."""

    state: FilterState
    levels: Levels
    centre: Levels
    window: np.ndarray  # rows of seconds, latitude, longitude, accuracy, and 1 at the start of a segment
    anchor: Anchor
    position: complex = 0j
    velocity: complex = 0j
    seen: complex = 0j  # the latest fix
    accuracy: float = math.nan  # the reported accuracy at which the noise is `levels.noise`
    interval: float = 0.0
    surprise: float = 0.0
    count: int = 0
    segment: int = -1
    time: Time | None = None
    mode: str = ""


class Fleet:
    """An `OnlineTracker`'s state: its vehicles, and the one filter that serves them all."""

    kind = "OnlineTracker"

    def __init__(self, key: int) -> None:
        self.key = key
        self.vehicles: dict[Any, _Vehicle] = {}
        self.filter = new_filter(_PARTICLES, 0)
        # Each vehicle starts from this blank row, so that one filter can take up any of them without being rebuilt.
        self.filter.step([0.0, 0.0], u=[*FixInputs(1, 0, 0, 1, 1, 0, 0, 1), *typical(1.0, 1.0, 1.0)])
        self.blank = self.filter.internals.state()

    def state_dict(self) -> protocol.Content:
        vehicles = list(self.vehicles.values())
        layout = self.filter.internals.cloud()[1]
        clouds = np.array([vehicle.state.cloud for vehicle in vehicles]).reshape(-1, layout.n_rows + 1, _PARTICLES)
        return {
            "random_key": self.key,
            "vehicles": [_packed(group, vehicle) for group, vehicle in self.vehicles.items()],
            "windows": np.concatenate([np.zeros((0, 5)), *(vehicle.window for vehicle in vehicles)]),
            "clouds": checkpoints.pack_cloud(clouds, layout),
        }

    def load_state(self, content: protocol.Content) -> None:
        clouds = checkpoints.unpack_cloud(content["clouds"], self.filter.internals.cloud()[1])
        if clouds.shape[-1] != _PARTICLES or content["windows"].shape[1:] != (5,):
            raise CheckpointError("its particles or its fixes are not of this tracker's shape")
        vehicles, start = {}, 0
        for entry, cloud in zip(content["vehicles"], clouds, strict=True):
            window = content["windows"][start : (start := start + entry["n_window"])]
            vehicles[entry["group"]] = _unpacked(entry, replace(self.blank, cloud=cloud), window)
        self.key, self.vehicles = operator.index(content["random_key"]), vehicles


class OnlineTracker:
    """Tracks GPS fixes as they arrive, from those before them alone, in constant memory for each vehicle."""

    columns: ClassVar[tuple[str, ...]] = ("time", *COLUMNS, "segment", "raw_latitude", "raw_longitude", "elevation",
                                          "group")  # fmt: skip

    def __init__(self, *, seed: Any = None) -> None:
        self.internals = Fleet(arguments.key_from(seed))

    @property
    def n_fixes(self) -> int:
        """How many fixes it has taken."""
        return sum(vehicle.count for vehicle in self.internals.vehicles.values())

    def last_time(self, group: Hashable = None) -> Time | None:
        """The time of that vehicle's latest fix; None if it has had none."""
        return self.internals.vehicles[group].time if group in self.internals.vehicles else None

    def step(self, time: Any, latitude: float, longitude: float, *, accuracy: float | None = None,
             elevation: float | None = None, group: Any = None) -> dict[str, Any]:  # fmt: skip
        """The estimate at one fix, by the names in `columns`. A fix that is refused leaves the tracker as it was.

        `time` is a datetime or a number of seconds, positions are in degrees, and `group` names the vehicle.
        """
        time = as_time(time)
        group = group.item() if isinstance(group, np.generic) else group
        fix = _checked_fix(time, latitude, longitude, accuracy)
        vehicle = self.internals.vehicles.get(group) or self._new(
            fix, arguments.key_from(self.internals.key, len(self.internals.vehicles))
        )
        if vehicle.time is not None:
            check_order(vehicle.time, time)
        vehicle, found = self._advance(vehicle, fix)
        self.internals.vehicles[group] = replace(vehicle, time=time)
        raw = {"raw_latitude": fix[1], "raw_longitude": fix[2]}
        return {"time": time, **found, **raw, "elevation": math.nan if elevation is None else elevation, "group": group}

    def _new(self, fix: tuple[float, ...], key: int) -> _Vehicle:
        accuracy = usual_accuracy(np.array(fix[3:]))
        levels = typical(assumed_noise(accuracy), 2.0, 1.0)
        state, anchor = replace(self.internals.blank, key=key), Anchor(fix[1], fix[2], 0.0)
        return _Vehicle(state, levels, levels, np.zeros((0, 5)), anchor, accuracy=accuracy)

    def _advance(self, old: _Vehicle, fix: tuple[float, ...]) -> tuple[_Vehicle, dict[str, Any]]:
        """The vehicle after a fix, and the columns of its estimate."""
        dt = fix[0] - old.window[-1, 0] if old.count else math.inf
        fresh = not old.count or bool(old.interval and is_gap(dt, old.interval))
        # A slow average of the logarithm, which one gap hardly moves and a new rate of fixes soon does.
        interval = (old.interval**0.7 * dt**0.3 if old.interval else dt) if 0 < dt < math.inf else old.interval
        window = np.concatenate([old.window[1 - _WINDOW :], [[*fix, fresh]]])
        new = replace(old, window=window, interval=float(interval), count=old.count + 1, segment=old.segment + fresh)
        if new.count in _RESCALE_AT or new.surprise > _MOST_SURPRISE:
            new, belief = self._rescaled(new if new.count in _RESCALE_AT else replace(new, window=window[-_RECENT:]))
        else:
            new, belief = self._filtered(_tuned(new), 1.0 if fresh else max(dt, SHORTEST_STEP), fresh)
        drift = unseen_error(new.levels.noise, assumed_noise(new.accuracy)) * relative_accuracy(fix[3], new.accuracy)
        found = belief.columns(new.anchor.moved(belief.position), new.seen, drift)
        if not fresh and found.get(f"p_{old.mode}", 0.0) > _KEEPS_MODE:
            found["mode"] = old.mode
        plain = {name: value.item() if isinstance(value, np.generic) else value for name, value in found.items()}
        state = self.internals.filter.internals.state()
        new = replace(new, state=state, position=belief.position, velocity=belief.velocity, mode=plain["mode"])
        return new, plain | {"segment": new.segment}

    def _filtered(self, vehicle: _Vehicle, dt: float, fresh: bool) -> tuple[_Vehicle, FixBelief]:
        """One step of the filter. The reference point is where the fix was expected."""
        _, latitude, longitude, accuracy, _ = vehicle.window[-1].tolist()
        step = 0j if fresh else vehicle.position + vehicle.velocity * dt
        anchor = Anchor(latitude, longitude, 0.0) if fresh else vehicle.anchor.moved(step)
        y = complex(anchor.reach(latitude, longitude)[0])
        # A fix beyond the reach of a manoeuvre is taken for wild. Only a second can show that the vehicle has swerved.
        stray = max(abs(y), 2 * vehicle.levels.acceleration * dt * min(dt, vehicle.levels.persistence))
        accuracy = float(relative_accuracy(accuracy, vehicle.accuracy))
        corner, levels = min(abs(y), 2 * abs(vehicle.seen)), vehicle.levels
        if dt >= SPARSE and abs(y) < FLIGHT * dt:  # it may well have gone there
            corner, levels = abs(y), levels._replace(outlier_odds=levels.outlier_odds / SURE)
        pace = _FIRST_PACE + abs(vehicle.velocity)
        row = FixInputs(dt, step.real, step.imag, float(fresh), accuracy, stray, corner, pace)
        self.internals.filter.internals.set_state(vehicle.state)
        belief = FixBelief.of(self.internals.filter.step([y.real, y.imag], u=[*row, *levels]))
        surprise = 0.9 * vehicle.surprise + 0.1 * float(belief.modes @ IS_SURPRISE)
        return replace(vehicle, anchor=anchor, seen=y, surprise=surprise), belief

    def _rescaled(self, vehicle: _Vehicle) -> tuple[_Vehicle, FixBelief]:
        """Find the levels from scratch, and filter the window again with them."""
        vehicle = replace(vehicle, accuracy=usual_accuracy(vehicle.window[:, 3]))
        anchors, leg = _laid_out(vehicle)
        search = Search(leg, vehicle.state.key ^ vehicle.count, _FITTING_PARTICLES, vehicle.accuracy)
        steady = search.steady()
        centre = typical(steady.noise, steady.steady, search.dt)
        # Erring towards agility costs a filter little, and erring the other way loses the track.
        levels = centre._replace(steady=0.5 * steady.steady, rough=steady.steady, outlier_odds=0.004)
        self.internals.filter.internals.set_state(vehicle.state)
        result = self.internals.filter.run(leg.observations, u=leg.inputs(levels))
        anchor, belief = (
            Anchor(*(float(part[-1]) for part in anchors)),
            FixBelief(*(c[-1] for c in FixBelief.of(result))),
        )
        seen = complex(leg.y[-1])
        return replace(vehicle, levels=levels, centre=centre, anchor=anchor, seen=seen, surprise=0.0), belief

    def save(self, path: str | os.PathLike[str], extra: dict[str, Any] | None = None) -> None:
        """Write all state to an `.npz` checkpoint, atomically, along with any plain values of yours in `extra`."""
        protocol.save(self.internals, path, extra)

    def restore(self, path: str | os.PathLike[str]) -> dict[str, Any]:
        """Replace all state with that of a checkpoint, and give back its `extra`."""
        return protocol.restore(self.internals, path)

    def __repr__(self) -> str:
        return f"<OnlineTracker after {self.n_fixes:,} fixes>"


def _laid_out(vehicle: _Vehicle) -> tuple[Anchor, Leg]:
    seconds, latitude, longitude, accuracy, starts = vehicle.window.T
    fresh = np.append(True, starts[1:] > 0)
    return lay_out(seconds, latitude, longitude, relative_accuracy(accuracy, vehicle.accuracy), fresh)


def _tuned(vehicle: _Vehicle) -> _Vehicle:
    """Every so many fixes, one level is fitted again; so the work is spread, and no answer waits long."""
    turn, rest = divmod(vehicle.count, 16 if vehicle.count < 1024 else 127)
    if rest or vehicle.count < 64:
        return vehicle
    search = Search(_laid_out(vehicle)[1], vehicle.state.key ^ vehicle.count, _FITTING_PARTICLES, vehicle.accuracy)
    return replace(vehicle, levels=search.improve(vehicle.levels, vehicle.centre, [SWITCHING[turn % len(SWITCHING)]]))


_NUMBERS = ("accuracy", "interval", "surprise")
_VECTORS = ("position", "velocity", "seen")


def _packed(group: Any, vehicle: _Vehicle) -> dict[str, Any]:
    state = vehicle.state
    return {
        "group": group, "time": vehicle.time, "n_window": len(vehicle.window), "count": vehicle.count,
        "segment": vehicle.segment, "random_key": state.key, "log_total_weight": state.level,
        "latest_row": checkpoints.pack_position(state.position), "mode": vehicle.mode,
        **{name: float(getattr(vehicle, name)) for name in _NUMBERS},
        **{name: {k: float(v) for k, v in getattr(vehicle, name)._asdict().items()}
           for name in ("levels", "centre", "anchor")},
        **{name: [float(part(getattr(vehicle, name))) for part in (np.real, np.imag)]
           for name in _VECTORS},
    }  # fmt: skip


def _unpacked(entry: dict[str, Any], blank: FilterState, window: np.ndarray) -> _Vehicle:
    state = replace(blank, key=operator.index(entry["random_key"]), level=float(entry["log_total_weight"]),
                    position=checkpoints.unpack_position(entry["latest_row"]))  # fmt: skip
    rest: dict[str, Any] = {name: complex(*entry[name]) for name in _VECTORS}
    rest |= {name: float(entry[name]) for name in _NUMBERS}
    rest |= {name: operator.index(entry[name]) for name in ("count", "segment")}
    return _Vehicle(state, Levels(**entry["levels"]), Levels(**entry["centre"]), window, Anchor(**entry["anchor"]),
                    time=as_time(entry["time"]), mode=str(entry.get("mode", "")), **rest)  # fmt: skip


def _checked_fix(time: Time, latitude: Any, longitude: Any, accuracy: Any) -> tuple[float, ...]:
    numeric = isinstance(latitude, numbers.Real) and isinstance(longitude, numbers.Real)
    if not (numeric and abs(latitude) <= 90 and abs(longitude) <= 360):
        raise DataError(f"({latitude!r:.40}, {longitude!r:.40}) is not a latitude and a longitude in degrees.")
    if not isinstance(accuracy, numbers.Real | None):
        raise DataError(f"A fix's accuracy must be a number of metres, or None; got {accuracy!r:.80}.")
    return to_seconds(time), float(latitude), float(longitude), math.nan if accuracy is None else float(accuracy)
