"""Monte Carlo localisation (Dellaert, Fox, Burgard and Thrun, 1999): a particle filter on a robot's pose."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from smc import arguments
from smc.errors import ArgumentError, DataWarning
from smc.filters.adaptive_count import AdaptiveCount
from smc.filters.core import outside
from smc.filters.particle import ParticleRecipe, checked_range
from smc.smoothing.api import smooth_with
from smc.smoothing.options import Options
from smc.smoothing.results import SmoothedResult
from smc.timeline import Situation
from smc.tracking.maps.base import MapFilter
from smc.tracking.maps.drawing import MapScene, some_of
from smc.tracking.maps.grid import GridMap
from smc.tracking.maps.laser import Laser
from smc.tracking.maps.robot import RobotOnGrid
from smc.tracking.maps.search import MapSearch, is_lost
from smc.tracking.maps.tempering import Tempering
from smc.tracking.motion import Motion

_HEADING_BIN = 0.2  # radians
_LEAP = 20  # of the laser's sd: a longer step of the estimate is not drawn
_FAR_BEYOND, _MOST_CODES = 10, 5  # times max_range; and how many such values a laser may have for a failed beam
_FINER = 4  # the bins that set the count, against those within which poses are one cluster


class _GridFilter(MapFilter):
    """A `Localiser`, built from its model, as copies of a filter are."""

    def __init__(self, model: RobotOnGrid, *, n_particles: int | tuple[int, int], min_ess: float, recover: bool,
                 bin_size: np.ndarray, seed: Any = None) -> None:  # fmt: skip
        low, high = checked_range(n_particles)
        recipe = ParticleRecipe(model, high)
        recipe.is_parametric = False
        recipe.advice = "more particles, or a higher min_ess"
        count = AdaptiveCount(low, bin_size / _FINER) if low < high else None
        options = {"n_particles": n_particles, "min_ess": min_ess, "recover": recover, "bin_size": bin_size}
        super().__init__(
            recipe, options, seed=seed, extensions=[Tempering(min_ess), count, MapSearch(bin_size, recover)]
        )


class Localiser(_GridFilter):
    """Where a robot is on `grid`, from its `laser`'s scans, `y`, and the odometry `u` that its `motion` takes.

    It begins at the pose `start`, give or take `start_sd`, or with no `start` searches the whole map. Its estimate is
    that of the cloud's heaviest cluster. When the scans no longer fit it is `lost` and, with `recover`, searches again.

    A scan's likelihood is tempered so that the effective sample size stays at `min_ess` of the particles or more; 0
    leaves it as it is. `n_particles` is one number, or the fewest and the most.

    Estimates and results also have `lost`, `misfit` and `tempering`, the power that the likelihood was raised to.
    """

    def __init__(self, grid: GridMap, laser: Laser, motion: Motion, *, start: ArrayLike | None = None,
                 start_sd: ArrayLike = (0.1, 0.1, 0.05), n_particles: int | tuple[int, int] = (500, 50_000),
                 min_ess: float = 0.01, recover: bool = True, seed: Any = None) -> None:  # fmt: skip
        if recover not in (True, False):
            raise ArgumentError(f"recover must be True or False; got {recover!r:.80}.")
        model = RobotOnGrid(grid, laser, motion, start, start_sd)
        bin_size = np.array([2.5 * model.matcher.sd, 2.5 * model.matcher.sd, _HEADING_BIN])
        super().__init__(model, n_particles=n_particles, min_ess=arguments.fraction(min_ess, "min_ess"),
                         recover=recover, bin_size=bin_size, seed=seed)  # fmt: skip

    @property
    def lost(self) -> bool:
        """Whether the latest scans do not fit the map where the robot thinks that it is."""
        with self.internals.lock:
            return self.n_steps > 0 and is_lost(*self.internals.cloud())

    def _finite(self, y: np.ndarray) -> np.ndarray:
        reach = self.model.laser.max_range
        far = y[(y > _FAR_BEYOND * reach) & (y < np.inf)]
        if far.size > y.size / 2 and len(np.unique(far)) > _MOST_CODES:
            message = f"Most ranges are far beyond max_range, {reach:g}, and count as no return; give them in metres."
            warnings.warn(message, DataWarning, stacklevel=outside())
        return y.clip(0.0, reach)

    def _scene(self, means: np.ndarray) -> MapScene:
        particles, ends = self.particles, np.zeros((0, 2))
        if not self.n_steps:
            return MapScene("before the first row", means[:, :2], some_of(particles), ends)
        trail = means if len(means) else self.clusters()[0].mean[None]
        fields, row = self.internals.recent[-1]
        if (situation := Situation(*fields)).y_shape is not None:
            laser = self.model.laser
            ends = laser.ends(np.array(row[situation.y_start :][: len(laser.angles)]), trail[-1])
        # A leap from one cluster to another is no part of the robot's way.
        leaps = np.flatnonzero(np.hypot(*np.diff(trail[:, :2], axis=0).T) > _LEAP * self.model.matcher.sd)
        title = f"row {self.n_steps - 1:,}, {len(particles):,} particles" + ", lost" * self.lost
        return MapScene(title, np.insert(trail[:, :2], leaps + 1, np.nan, 0), some_of(particles), ends)


@smooth_with.register
def _smooth(robot: Localiser, y: object, options: Options, **record: object) -> SmoothedResult:
    return smooth_with.dispatch(object)(robot, robot._readable(y), options, **record)
