"""Linking positions. Targets move at nearly constant velocity, in one manner or switching among three.

Lengths are in units of the first returns' spread, and times in units of the usual gap between scans. The settings reach
the model as each scan's inputs, so that trying others compiles nothing.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from smc.compiler.ops import Value
from smc.filters.rao_blackwell.filter import RaoBlackwellFilter
from smc.model.linear import LinearGaussian, SwitchingLinear
from smc.model.step import Step
from smc.progress import Progress
from smc.tracking.associate import tuning
from smc.tracking.associate.detections import Detections
from smc.tracking.motion import as_array, integrator, on_each_axis
from smc.tracking.targets import hindsight
from smc.tracking.targets.core import TrackerCore
from smc.tracking.targets.records import Arrival, shown
from smc.tracking.targets.results import Targets
from smc.tracking.targets.scene import Scene, Sight, boundless

_FIRST_FIT = 4  # scans; online, the settings are learnt again whenever their number has doubled
_FIRST_REPORTS = 500  # of staggered ones, from which their interval is learnt
_CLEARLY_BETTER = 10.0  # the gain in log-likelihood for which three manners are preferred to one


class Motions(NamedTuple):
    """The settings. The first six are the model's inputs."""

    sd: float  # of a return
    speed: float  # the sd of a new target's velocity
    noise: float  # by which the velocity wanders in a unit of time
    calm: float  # that noise's factor in the calmest manner
    wild: float  # and in the wildest
    switching: float  # the rate at which the manner is drawn anew
    rate: float  # a target is detected with probability 1 - exp(-rate)
    clutter: float
    births: float
    deaths: float  # a target lasts a unit of time with probability exp(-deaths)


def _model(size: int, n_manners: int) -> LinearGaussian | SwitchingLinear:
    def motion(part: int, manner: int, step: Step) -> np.ndarray:
        noise = step.u[2] * (1.0, step.u[3], step.u[4])[manner]
        return on_each_axis(integrator(1, step.dt, noise * noise)[part], size)

    def switch(step: Step) -> np.ndarray:
        anew: Value = -np.expm1(-step.u[5] * step.dt)
        return as_array(
            [[anew / n_manners + (1.0 - anew) * (i == j) for j in range(n_manners)] for i in range(n_manners)]
        )

    manners = [
        LinearGaussian(
            F=functools.partial(motion, 0, manner),
            Q=functools.partial(motion, 1, manner),
            H=np.eye(size, 2 * size),
            R=lambda step: on_each_axis([[step.u[0] * step.u[0]]], size),
            initial_mean=np.zeros(2 * size),
            initial_cov=lambda step: on_each_axis([[1e4, 0.0], [0.0, step.u[1] * step.u[1]]], size),
        )
        for manner in range(n_manners)
    ]
    return manners[0] if n_manners == 1 else SwitchingLinear(manners, switch, [1 / n_manners] * n_manners)


class PointLinker:
    """`positions` has a row for each of the detections, in a plane or a space with one unit of length."""

    def __init__(self, detections: Detections, positions: np.ndarray, key: int, *, online: bool) -> None:
        self._starts, self._key = detections.starts, key
        elapsed, self._size = detections.elapsed, positions.shape[1]
        gaps = np.diff(elapsed) if len(elapsed) > 1 else np.ones(1)
        self.is_staggered = detections.is_staggered
        self.time_unit = float(np.median(gaps[:_FIRST_REPORTS]))
        self._times, self._exposures = elapsed / self.time_unit, np.ones(len(elapsed))
        if self.is_staggered:
            self._exposures[1:] = np.diff(self._times if detections.periods is None else detections.periods)
        self._first_fit = _FIRST_FIT * (4 if self.is_staggered else 1)
        known = positions[: max(self._starts[min(self._first_fit, len(elapsed))], 1)] if online else positions
        self.origin, self.unit = known.mean(0), float(np.ptp(known, axis=0).max()) or 1.0
        self._positions = (positions - self.origin) / self.unit
        self._scans = detections.split(self._positions)
        self._filters = {n: RaoBlackwellFilter(_model(self._size, n), 1) for n in (1, 3)}
        self._cores = {n: self._core(n) for n in self._filters}
        for core in self._cores.values():
            core.pruning = 4.0
        self.settings: Motions | None = None

    def _core(self, n_manners: int, *, is_thorough: bool = False) -> TrackerCore:
        scene = Scene(1.0, 0.0, boundless(self._size), 1.0, 0.0, 1.0)
        return TrackerCore(self._filters[n_manners], scene, self._key, is_thorough=is_thorough)

    def _arrivals(self, core: TrackerCore, settings: Motions, scans: range, known: int) -> Iterator[Arrival]:
        """Set `core` to the settings, and give it scans. The clutter is spread over the returns before scan `known`."""
        sides = np.ptp(self._positions[: max(self._starts[known], 1)], axis=0)
        volume, region = float(np.maximum(sides, 0.01 * (sides.max() or 1.0)).prod()), boundless(self._size)
        first = scans[: math.ceil(2 / settings.rate)]
        seen = (self._starts[first.stop] - self._starts[first.start]) / self._exposures[first.start : first.stop].sum()
        each = settings.rate if self.is_staggered else -math.expm1(-settings.rate)
        initial = max(seen - settings.clutter, 0.1 * seen) / each
        core.scene = Scene(1.0, 0.0, region, settings.births, initial, math.exp(-settings.deaths))
        inputs = np.array(settings[:6])
        for k in scans:
            exposure = self._exposures.item(k)
            sight = Sight(-math.expm1(-settings.rate * exposure), settings.clutter * exposure, region, volume, 0)
            yield Arrival(self._scans[k], self._times.item(k), inputs, None, sight)

    def _guesses(self, scans: range, backs: Sequence[int]) -> Iterator[Motions]:
        """From the distances between returns and their nearest in the scans before, as far as each of `backs`."""
        from scipy.spatial import KDTree

        starts = self._starts
        density = max(starts[scans.stop] - starts[scans.start], 1) / self._exposures[scans.start : scans.stop].sum()
        for back in backs:
            distances = [np.full(1, 0.01)]
            for k in scans[1 :: max(1, len(scans) // 200)]:
                if len(self._scans[k]) and len(before := self._positions[starts[max(k - back, 0)] : starts[k]]):
                    distances.append(KDTree(before).query(self._scans[k])[0])
            near, middle, far = np.maximum(np.quantile(np.concatenate(distances), [0.1, 0.35, 0.7]), 1e-6)
            for sd, stride in itertools.product((near / 2, near / 10), (near, middle, far)):
                speed, rate = stride / back, 2.0 / back**1.2
                yield Motions(sd, speed, 0.2 * speed / back**0.5, 1, 1, 0.1 / back, rate, 0.4 * density,
                              0.02 * density, 0.02 / back)  # fmt: skip

    def report_interval(self, *, online: bool) -> float:
        """Roughly, the time between a target's reports, where they are staggered."""
        count, core = len(self._scans), self._cores[1]
        known = min(count, _FIRST_REPORTS) if online else count
        scans = tuning.stretch(self._starts, known, latest=False, most=_FIRST_REPORTS)

        def height(settings: Motions) -> float:
            return tuning.likelihood(core, self._arrivals(core, settings, scans, known))

        bounds = {"rate": (1e-3, 5.0), "speed": (1e-7, 1.0), "noise": (1e-8, 1.0), "births": (1e-4, 10.0)}
        return self.time_unit / tuning.climb(height, self._guesses(scans, [4, 32]), bounds, 2)[0].rate

    def _learn(self, end: int, *, latest: bool) -> Motions:
        scans = tuning.stretch(self._starts, end, latest=latest)

        def height(settings: Motions) -> float:
            core = self._cores[1 if settings.calm == settings.wild else 3]
            progress.advance()
            return tuning.likelihood(core, self._arrivals(core, settings, scans, end))

        # A short record may show no birth, death or clutter, and they are no less possible for that.
        rare = 1 / max(self._times[scans[-1]] - self._times[scans[0]], 10.0)
        bounds = {"sd": (1e-7, 1.0), "speed": (1e-7, 1.0), "noise": (1e-8, 1.0), "clutter": (rare, 1e5),
                  "rate": (1e-3, 5.0), "births": (rare, 1e5), "deaths": (0.1 * rare, 0.3)}  # fmt: skip
        with Progress(math.inf, "learning the settings", "run") as progress:  # type: ignore[arg-type]
            earlier = [self.settings] if self.settings else []
            steadied = [settings._replace(calm=1, wild=1) for settings in earlier]
            plain, low = tuning.climb(
                height, [*steadied, *self._guesses(scans, [4 if self.is_staggered else 1])], bounds, 3
            )
            starts = [plain._replace(noise=plain.noise * middle, calm=calm, wild=wild)
                      for middle, calm, wild in ((1, 0.3, 3), (0.5, 0.1, 4), (0.3, 0.01, 6))]  # fmt: skip
            varied, high = tuning.climb(height, starts + earlier, {}, 0)
            if high < low + _CLEARLY_BETTER:
                return plain
            manners = {"calm": (1e-4, 0.7), "wild": (1.5, 30.0), "switching": (1e-4, 1.0)}
            return tuning.climb(height, [varied], manners | bounds, 2)[0]

    def with_hindsight(self) -> list[Targets]:
        self.settings = settings = self._learn(count := len(self._scans), latest=False)
        core = self._core(1 if settings.calm == settings.wild else 3, is_thorough=True)
        core.pruning = 1.0 if self.is_staggered else core.pruning
        return list(hindsight.smooth(core, list(self._arrivals(core, settings, range(count), count))))

    def online(self) -> list[Targets]:
        """Each scan's targets rest on the scans up to it. There are none before the settings are first learnt."""
        core, count, known = self._core(3), len(self._scans), self._first_fit
        nobody = np.zeros(0, np.int64), np.zeros((0, 1 + 2 * self._size + 4 * self._size**2)), np.zeros((0, 3))
        found = [Targets(*nobody, self._times[k], self._scans[k]) for k in range(min(known - 1, count))]
        while known <= count:
            self.settings = settings = self._learn(known, latest=True)
            scans = range(core.position.index + 1, min(2 * known - 1, count))
            found += [shown(core.advance(*scan)) for scan in self._arrivals(core, settings, scans, known)][
                len(found) - scans.start :
            ]
            known *= 2
        return found

    def describe(self) -> str:
        if (settings := self.settings) is None:
            return f"There are too few scans to learn from; online, {self._first_fit} are needed."
        sd, speed = settings.sd * self.unit, settings.speed * self.unit / self.time_unit
        if self.is_staggered:
            period = self._times[-1] * self.time_unit / max(self._exposures[1:].sum(), 1.0)
            true, false = period / settings.rate, period / settings.clutter
            seen = f"a target reports every {true:.3g}, and a false return comes every {false:.3g}"
        else:
            detection = -math.expm1(-settings.rate)
            seen = f"{detection:.0%} of targets are detected, among {settings.clutter:.3g} false returns"
        manners = " Targets change their manner of moving." if settings.wild > 1 else ""
        return f"Learnt that the noise has sd {sd:.3g} and speeds are about {speed:.3g}; {seen}.{manners}"
