"""The Rao-Blackwellised filter and smoother on the tracker's model, and what their results say of each fix."""

from __future__ import annotations

import functools
import itertools
import threading
from typing import Any, NamedTuple

import numpy as np

from smc.batch import run_jobs
from smc.compiler.runtime.kernel import Kernel
from smc.filters.base import Filter
from smc.filters.rao_blackwell.switching import SwitchingRecipe
from smc.model.building import KernelBuilder, ModelBody
from smc.smoothing import smooth
from smc.timeline import Situation
from smc.tracking.gps.chart import Anchor
from smc.tracking.gps.legs import Leg
from smc.tracking.gps.model import IS_WILD, KIND_OF_MODE, KINDS, Levels, switching_model

COLUMNS = ("latitude", "longitude", "speed", "course", "position_sd", "speed_sd", *(f"p_{kind}" for kind in KINDS),
           "mode", "outlier")  # fmt: skip

CREEP = 0.25  # m/s, below which a vehicle counts as stopped
_LEAST_OUTLIER = 5.0  # metres from the track; a nearer fix is not worth a flag, however good the others are
PARTICLES = 32  # the smoother's; more gain nothing that can be measured, except among wild fixes
_PIECE = 700  # rows: a long track is smoothed in pieces, so that its clouds fit in little memory
_OVERLAPS = 40, 300  # the fewest and the most rows that a piece takes from each neighbour
_SMOOTHED_BELOW = 1 / 3  # of the reported accuracy: fixes that scatter less have been smoothed by their receiver
_RADIUS_TO_SD = 1.5  # an accuracy is a radius that holds about two thirds of the fixes


class _KeepingBuilder(KernelBuilder):
    """Traces each kernel once, which takes longer than running it over a short track."""

    is_repeatable = True

    def __init__(self) -> None:
        super().__init__(switching_model())
        self._kept: dict[tuple[str, Situation], Kernel] = {}
        self._lock = threading.RLock()

    def build(self, body: ModelBody, situation: Situation) -> Kernel:
        with self._lock:
            if (key := (getattr(body, "func", body).__qualname__, situation)) not in self._kept:
                self._kept[key] = super().build(body, situation)
            return self._kept[key]


@functools.cache
def _builder(n_particles: int) -> KernelBuilder:
    return _KeepingBuilder()


class TrackFilter(Filter):
    """A Rao-Blackwellised filter that enumerates the modes, and shares its kernels with all others of its size."""

    def __init__(self, model: Any, n_particles: int) -> None:
        recipe = SwitchingRecipe(model, n_particles, "enumerate", compile=True)
        recipe.builder = _builder(n_particles)
        super().__init__(recipe, {"n_particles": n_particles}, threads=1, seed=0)


def new_filter(n_particles: int, key: int) -> TrackFilter:
    made = TrackFilter(switching_model(), n_particles)
    made.internals.reset(key)
    return made


class FixBelief(NamedTuple):
    """What is known at one fix, or in columns at many. Vectors are complex, and variances are means over the axes."""

    position: Any
    velocity: Any
    position_variance: Any
    velocity_variance: Any
    modes: Any

    @classmethod
    def of(cls, result: Any) -> FixBelief:
        """From a filter's estimate or a smoother's result."""
        (x, y, vx, vy), variances = result.mean.T[:4], np.diagonal(result.cov, 0, -2, -1).T
        spreads = (variances[0] + variances[1]) / 2, (variances[2] + variances[3]) / 2
        return cls(x + 1j * y, vx + 1j * vy, *spreads, result.mode_probabilities)

    def columns(self, place: Anchor, fix: Any, drift: Any) -> dict[str, Any]:
        """The `COLUMNS`, given where `position` lies, the fix as seen from the same point, and its `unseen_error`."""
        stopped, steady, manoeuvring = (self.modes @ KIND_OF_MODE).T
        # The fixes of a receiver at rest creep about, which the model follows as motion.
        creeping = 1.0 / (1.0 + ((abs(self.velocity) ** 2 + 2 * self.velocity_variance) / CREEP**2) ** 3)
        kinds = np.array(
            [stopped + creeping * (steady + manoeuvring), *np.multiply(1 - creeping, [steady, manoeuvring])]
        )
        outlier = (self.modes @ IS_WILD > 0.5) & (abs(fix - self.position) > _LEAST_OUTLIER)
        values = (place.latitude, place.longitude, abs(self.velocity), place.azimuth(self.velocity),
                  np.sqrt(self.position_variance + drift**2), np.sqrt(self.velocity_variance),
                  *np.minimum(kinds, 1.0), _KIND_NAMES[kinds.argmax(0)], outlier)  # fmt: skip
        return dict(zip(COLUMNS, values, strict=True))


_KIND_NAMES = np.array(KINDS, object)


def unseen_error(noise: float, accuracy: float) -> float:
    """The sd of the slow error in fixes of this `accuracy`, beyond the `noise` that shows from one to the next.

    A receiver that smooths its output hides its error from any smoother after it, but does not remove it.
    """
    return accuracy / _RADIUS_TO_SD * float(np.sqrt(max(1 - (noise / (_SMOOTHED_BELOW * accuracy)) ** 2, 0.0)))


def smoothed(leg: Leg, levels: Levels, key: int, particles: np.ndarray, n_paths: int, threads: int) -> FixBelief:
    """The belief at each fix, given all of them. `particles`, `(T,)`, has the fewest that each fix needs."""
    n, dt = len(leg.y), leg.interval
    memory = (levels.noise**2 * dt / max(levels.steady, levels.rough / 3) ** 2) ** 0.25 / dt  # of a smoother, in rows
    overlap = int(np.clip(5 * memory, *_OVERLAPS))

    def piece(rows: np.ndarray) -> list[np.ndarray]:
        first = max(rows[0] - overlap, 0)
        part = leg.part(np.arange(first, min(rows[-1] + 1 + overlap, n)))
        filter = new_filter(int(particles[rows].max()), key ^ int(rows[0]))
        result = smooth(filter, part.observations, u=part.inputs(levels), n_paths=n_paths, mcmc_steps=2)
        return [column[rows - first] for column in FixBelief.of(result)]

    parts = np.array_split(np.arange(n), max(round(n / _PIECE), 1))
    halved = (
        np.array_split(rows, 1 + (particles[rows].max() * len(rows) > PARTICLES * _PIECE * 1.5)) for rows in parts
    )
    parts = list(itertools.chain(*halved))
    shared = threads > 1 and len(parts) > 1
    pieces = run_jobs(piece, parts, threads, label="smoothing", unit="piece") if shared else map(piece, parts)
    return FixBelief(*(np.concatenate(column) for column in zip(*pieces, strict=True)))


def blended(beliefs: list[FixBelief], weights: np.ndarray) -> FixBelief:
    """The mixture of several beliefs about the same fixes."""
    mean = FixBelief(*(np.tensordot(weights, np.array(column), 1) for column in zip(*beliefs, strict=True)))
    position, velocity = (weights @ [abs(one[k] - mean[k]) ** 2 / 2 for one in beliefs] for k in (0, 1))
    return mean._replace(
        position_variance=mean.position_variance + position, velocity_variance=mean.velocity_variance + velocity
    )
