"""What a tracker is told of its scene: how targets come and go, and what each sensor sees."""

from __future__ import annotations

import math
import numbers
from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from smc import arguments
from smc.errors import ArgumentError, DataError, suggestion
from smc.timeline.values import read_value

MOST_RETURNS = 20_000  # in a scan


class Sight(NamedTuple):
    """One sensor. Those that share a `view` share a region."""

    detection: float
    clutter: float
    region: np.ndarray  # (p, 2)
    volume: float
    view: int

    def read(self, scan: object) -> np.ndarray:
        """A scan that was made, as `(m, p)`."""
        width = len(self.region)
        if (
            isinstance(scan, list | tuple | np.ndarray)
            and getattr(scan, "shape", None) != ()
            and len(scan) > MOST_RETURNS
        ):
            raise DataError(f"the scan has {len(scan):,} returns, and the limit is {MOST_RETURNS:,}; split the region")
        try:
            array = scan if type(scan) is np.ndarray and scan.dtype.char == "d" else read_value(scan, "a scan")
        except DataError:
            array = None
        if array is None:
            raise DataError(f"a scan must be numbers of shape (m, {width}), a row for each return; got {scan!r:.80}")
        if array.ndim != 2 or array.shape[1] != width:
            if array.shape[:1] != (0,) and (array.ndim > 1 or width not in (1, array.size)):
                raise DataError(
                    f"the scan has shape {array.shape} but must have shape (m, {width}), a row for each return"
                )
            array = array.reshape(-1, width)
        if len(array) > MOST_RETURNS:
            return self.read(array)
        if not math.isfinite(array.sum()):
            bad = np.isfinite(array).all(1).argmin()
            raise DataError(f"return {bad} of the scan is {array[bad].tolist()}; leave out those that are not finite")
        return np.array(array, order="C")


class Scene:
    """The arguments of `MultiTargetTracker`, checked."""

    # If targets are missed in runs: the rates, in a unit of time, at which one is hidden and at which it reappears.
    hiding: tuple[float, float] | None = None

    def __init__(self, detection: float | Mapping[Hashable, float], clutter: float | Mapping[Hashable, float],
                 region: ArrayLike | Mapping[Hashable, ArrayLike], births: float, initial_targets: float,
                 survival: float) -> None:  # fmt: skip
        self.births = _amount(births, "births")
        self.initial_targets = _amount(initial_targets, "initial_targets")
        self.survival = arguments.fraction(survival, "survival")
        if not self.births and not self.initial_targets:
            raise ArgumentError("With births=0 and initial_targets=0 there can be no target; give either a size.")
        given = {"detection": detection, "clutter": clutter, "region": region}
        named = {name: list(value) for name, value in given.items() if isinstance(value, Mapping)}
        if len({frozenset(sensors) for sensors in named.values()}) > 1 or not all(named.values()):
            raise ArgumentError(f"detection, clutter and region must name the same sensors; got {named}.")
        self._by_name = bool(named)
        self.sights: dict[Hashable, Sight] = {}
        views: dict[bytes, int] = {}
        for sensor in next(iter(named.values()), [None]):
            chance, rate, box = (value[sensor] if isinstance(value, Mapping) else value for value in given.values())
            box = _region(box)
            view, volume = views.setdefault(box.tobytes(), len(views)), float(np.diff(box).prod())
            self.sights[sensor] = Sight(
                arguments.fraction(chance, "detection"), _amount(rate, "clutter"), box, volume, view
            )
        self.n_views = len(views)

    def sight(self, sensor: Hashable) -> Sight:
        if not self._by_name or (sensor is None and len(self.sights) == 1):
            return next(iter(self.sights.values()))
        if sensor not in self.sights:
            raise DataError(f"there is no sensor {sensor!r}. {suggestion(sensor, map(str, self.sights))}")
        return self.sights[sensor]

    def still_visible(self, visible: np.ndarray, dt: float) -> np.ndarray:
        """The chances of not being hidden, that long after they were these."""
        if self.hiding is None:
            return visible
        usual = self.hiding[1] / sum(self.hiding)
        return usual + (visible - usual) * math.exp(-sum(self.hiding) * dt)  # type: ignore[no-any-return]

    def passage(self, dt: float) -> tuple[float, float]:
        """A target's chance of lasting that long, and the mean number that are born meanwhile and last to the end."""
        lasting = self.survival**dt
        return lasting, self.births * (dt if self.survival == 1 else (1 - lasting) / (1 - self.survival))


def boundless(size: int) -> np.ndarray:
    """A region that no target leaves, for a `Sight` whose volume is given apart."""
    return np.tile([-1e30, 1e30], (size, 1))


def _amount(value: object, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 <= float(value) < math.inf:
        raise ArgumentError(f"{name} must be a mean number, finite and not negative; got {value!r:.80}.")
    return float(value)


def _region(given: object) -> np.ndarray:
    try:
        box = np.array(given, float, ndmin=2)
    except (TypeError, ValueError):
        box = np.zeros(0)
    if box.ndim != 2 or box.shape[1] != 2 or not box.size or not np.isfinite(box).all() or (np.diff(box) <= 0).any():
        raise ArgumentError(f"region must list a (low, high) for each component of a return; got {given!r:.80}.")
    return box
