"""The tracker of several targets, as users meet it. `core` has the filter, and `hindsight` the smoother."""

from __future__ import annotations

import os
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, Self

from numpy.typing import ArrayLike

from smc import arguments
from smc.checkpoint import protocol
from smc.filters.base import Filter, checked_filter, fresh
from smc.progress import Progress
from smc.smoothing.api import smooth_with
from smc.smoothing.options import Options
from smc.tracking.targets.core import TrackerCore
from smc.tracking.targets.records import gathered, read_scans, shown
from smc.tracking.targets.results import Targets, Tracks
from smc.tracking.targets.scene import Scene


class MultiTargetTracker:
    """Follows an unknown number of targets through untagged returns: a Poisson multi-Bernoulli filter (Williams, 2015).

    `pf` is the recipe for one target: any filter, which is left as it was. A target gives a return with probability
    `detection`, among a Poisson number of false ones with mean `clutter`, uniform over `region`, which is a
    `(low, high)` for each component of a return. With several sensors, each of those three may be a dict by sensor.

    `births` is the mean number of new targets in a unit of time, and `initial_targets` at the first scan. A target
    lasts a unit of time with probability `survival`, and ends if it leaves the region. New targets are first seen
    uniformly over the region; the model's `initial` is the prior that their first return updates.
    """

    def __init__(self, pf: Filter, *, detection: float | Mapping[Any, float], clutter: float | Mapping[Any, float],
                 region: ArrayLike | Mapping[Any, ArrayLike], births: float, initial_targets: float = 0,
                 survival: float = 0.99, seed: Any = None) -> None:  # fmt: skip
        recipe = fresh(checked_filter(pf, "MultiTargetTracker"))
        scene = Scene(detection, clutter, region, births, initial_targets, survival)
        self.internals = TrackerCore(recipe, scene, pf.internals.key if seed is None else arguments.key_from(seed))

    def step(self, scan: ArrayLike | None, time: Any = None, *, u: Any = None, sensor: Hashable = None) -> Targets:
        """Take the returns of one scan, `(m, p)`. An empty scan is evidence, and None is a scan that was not made.

        A step that fails leaves the tracker as it was.
        """
        return shown(self.internals.advance(scan, time, u, sensor))

    def run(
        self, scans: Iterable[ArrayLike | None], times: Any = None, *, u: Any = None, sensors: Any = None
    ) -> Tracks:
        """Many steps, going on from where the tracker stands. Scans that cannot be read are refused before any step."""
        core = self.internals
        with core.lock:
            record = read_scans(core, scans, times, u, sensors)
            with Progress(len(record), "tracking", "scan") as progress:
                return gathered(core, (core.advance(*scan) for scan in record), progress)

    @property
    def model(self) -> Any:
        """That of one target."""
        return self.internals.model

    @property
    def n_steps(self) -> int:
        """The number of scans so far."""
        return self.internals.position.index + 1

    @property
    def log_likelihood(self) -> float:
        """The log density of all scans so far, as the filter approximates it. It serves to compare settings."""
        return self.internals.state().log_likelihood

    def clone(self) -> Self:
        """A separate tracker that stands where this one does."""
        made, core = object.__new__(type(self)), self.internals
        vars(made).update(vars(self), internals=TrackerCore(core.pf, core.scene, 0))
        made.internals.set_state(core.state())
        return made

    def __copy__(self) -> Self:
        return self.clone()

    def reset(self) -> Self:
        """Forget every scan, and give this tracker back."""
        self.internals.set_state(self.internals.blank(self.internals.state().key))
        return self

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all state to an `.npz` checkpoint, atomically."""
        protocol.save(self.internals, path)

    def restore(self, path: str | os.PathLike[str]) -> None:
        """Replace all state with that of a checkpoint of a tracker with the same filter and model."""
        protocol.restore(self.internals, path)

    def __repr__(self) -> str:
        return f"<MultiTargetTracker({self.model!r}) after {self.n_steps:,} scans>"


@smooth_with.register
def _smooth(
    tracker: MultiTargetTracker, y: Any, options: Options, *, seed: Any, times: Any, u: Any, sensors: Any
) -> Any:
    from smc.tracking.targets.hindsight import effort, smooth

    own = tracker.internals
    key = own.state().key if seed is None else arguments.key_from(seed)
    core = TrackerCore(own.pf, own.scene, key, is_thorough=True)
    return smooth(core, read_scans(core, y, times, u, sensors), *effort(options))
