"""FastSLAM: a robot's path, and a map of landmarks that it has never seen before.

Given the path, the landmarks are independent. So each particle is a path, with a small Kalman filter for each of its
own landmarks. `sighting` has a row's arithmetic, and `forest` the trees in which particles share their maps.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from smc import arguments
from smc.checkpoint.protocol import Content
from smc.compiler.frontend import arrays
from smc.compiler.runtime.kernel import Kernel
from smc.compiler.runtime.lanes import Lane
from smc.distributions import Dirac, Distribution
from smc.engine import registers as at
from smc.engine.extension import MachineView, python_hook
from smc.engine.recipe import Layout, Recipe, reweighed
from smc.engine.stages import Apply, Plan, Resample, Weigh
from smc.errors import DataError, ParameterError, UnsupportedError, spell
from smc.filters.core import FilterState, checked_count
from smc.filters.internals import FilterInternals
from smc.model import Model, Step
from smc.model.step import ROW
from smc.smoothing.api import smooth_with
from smc.smoothing.options import Options
from smc.smoothing.results import SmoothedResult
from smc.timeline import FIRST, INDEX, STAY, Situation
from smc.tracking.maps import forest, sighting
from smc.tracking.maps.base import MapFilter, losing_no_move
from smc.tracking.maps.drawing import MapScene, some_of
from smc.tracking.maps.forest import Forest
from smc.tracking.maps.grid import checked_numbers
from smc.tracking.maps.robot import POSE, check_motion
from smc.tracking.maps.sighting import END, MERIT, N_ROWS, ROOT
from smc.tracking.motion import Motion
from smc.tracking.sensors import RangeBearing

_NO_RETURN = 1e9  # a range that stands for infinity, as some sensors' largest number does
_NEEDS_MAP = "A FastSLAM's particles each hold a map, and cannot be moved or weighed apart from it; read its path."
_WIDEST_BEARING = 7.0  # a whole turn, and some noise
_ROOM = 2**15  # nodes that are made between one clearing and the next, at the least


class RobotAmongLandmarks(Model):
    """The robot's part of the model. The landmarks, which its observations depend on, are the recipe's."""

    motion: Motion
    sensor: RangeBearing
    start: ArrayLike
    max_range: float | None
    field_of_view: float

    states = POSE
    angles = ("heading",)

    def __post_init__(self) -> None:
        check_motion(self.motion)
        if type(self.sensor) is not RangeBearing or self.sensor.df is not None:
            raise ParameterError(
                f"sensor must be a RangeBearing(range_sd, bearing_sd) with no df; got {self.sensor!r:.80}."
            )
        checked_numbers(self.start, (3,), "start", "(x, y, heading)")
        if self.max_range is not None and not (isinstance(self.max_range, float) and self.max_range > 0):
            raise ParameterError(f"max_range must be a positive number, or None; got {self.max_range!r:.80}.")
        if not 0 < self.field_of_view <= math.tau * (1 + 1e-6):
            raise ParameterError(f"field_of_view must be in radians, above 0 and up to 2 pi; got {self.field_of_view}.")

    def initial(self, step: Step) -> Distribution:
        return Dirac(self.start)

    def transition(self, x: np.ndarray, step: Step) -> Distribution:
        raise UnsupportedError(_NEEDS_MAP)

    def observation(self, x: np.ndarray, step: Step) -> Distribution:
        raise UnsupportedError(_NEEDS_MAP)


class SlamRecipe(Recipe):
    """A particle is a pose, and the nodes in `forest` of its map and its path."""

    model: RobotAmongLandmarks
    looks_ahead = True
    can_collapse = False  # closing a loop rightly leaves few particles
    bias = "it takes the likeliest match of each return, and linearises"

    def __init__(self, model: RobotAmongLandmarks, n_particles: int, power: float) -> None:
        super().__init__(model, n_particles)
        self._power = power
        self.forest = Forest()  # `SlamInternals` keeps it in step with the cloud
        self._work = sighting.worksheet(64)
        self._foreseeing: dict[tuple[object, ...], Kernel] = {}
        self._reach = min(model.max_range or math.inf, _NO_RETURN)
        # A landmark at the very edge of the view is not expected to show.
        half_view = math.pi if model.field_of_view >= math.tau else 0.95 * model.field_of_view / 2
        variances = model.sensor.range_sd**2, model.sensor.bearing_sd**2
        self._optics = sighting.Optics(*variances, self._reach if self._reach < _NO_RETURN else 0.0, half_view)

    def layout(self, situation: Situation, row: Sequence[float]) -> Layout:
        self.state_size = N_ROWS
        return Layout(POSE, (False, False, True), N_ROWS, 3, self.n_particles, n_scratch=sighting.N_SCRATCH)

    def plan(self, situation: Situation, layout: Layout) -> Plan:
        shape = situation.y_shape
        if shape is not None and 0 not in shape and (len(shape) > 2 or shape[-1:] != (2,)):
            raise DataError(f"y has shape {shape}, but must have shape (m, 2): a range and a bearing for each return")
        # One kernel serves any number of returns.
        key = situation.kind, situation.sensor, situation.u_shape, shape is None
        if key not in self._foreseeing:
            self._foreseeing[key] = self.builder.build(functools.partial(_foresee, shape is not None), situation)
        sight = python_hook(functools.partial(self._sight, situation))
        plan = Plan([Apply(self._foreseeing[key]), sight, Weigh(shape is not None), Resample()])
        return losing_no_move(plan, self.model.motion, situation)

    def _sight(self, situation: Situation, machine: MachineView) -> None:
        shape = situation.y_shape or (0,)
        row = machine.values(ROW, situation.y_start + math.prod(shape))
        returns = row[situation.y_start :].reshape(-1, 2)
        returns = returns[(returns[:, 0] > 0) & (returns[:, 0] < self._reach) & (returns[:, 1] == returns[:, 1])]
        if (widest := abs(returns[:, 1]).max(initial=0.0)) > _WIDEST_BEARING:
            raise DataError(f"a bearing is {widest:.4g}; each return must be a range and then a bearing in radians")
        returns = returns[returns[:, 0].argsort()]
        source, cloud = machine.rows(at.SOURCE, N_ROWS), machine.rows(at.TARGET, N_ROWS + 1)
        scratch, foreseen, room = machine.rows(at.SCRATCH, sighting.N_SCRATCH), cloud.copy(), _ROOM
        while True:
            used = sighting.advance(self.forest.nodes, self.forest.used, source, cloud, scratch, row[INDEX], returns,
                                    situation.y_shape is not None, self._optics, self._power, self._work)  # fmt: skip
            if used > 0:
                self.forest.used = used
                return
            cloud[:] = foreseen
            if used < 0:
                self._work = sighting.worksheet(2 * len(self._work.near))
            else:
                self.forest.make_room(source[ROOT : END + 1], room + 400 * self.n_particles)
                room *= 4


def _foresee(is_observed: bool, lane: Lane, model: RobotAmongLandmarks, step: Step) -> None:
    """The mean and covariance of the new pose, and the noise with which it will be drawn."""
    mean, cov = [lane.read(at.SOURCE, k) for k in range(3)], [[0.0] * 3] * 3
    if (kind := step.internals.situation.kind) != STAY:
        with lane.within(f"{type(model.motion).__name__}.transition"):
            law = model.initial(step) if kind == FIRST else model.motion.transition(arrays.vector(mean), step)
            mean, cov = law.internals.moments()
    triangle = [cov[i][j] for i in range(3) for j in range(i + 1)]
    for k, value in enumerate([*triangle, *(lane.normal() for _ in range(3))]):
        lane.write(at.SCRATCH, k, value)
    for k, value in enumerate(mean):
        lane.write(at.TARGET, k, value)
    log_weight = lane.read(at.SOURCE, N_ROWS)
    lane.write(at.TARGET, N_ROWS, reweighed(lane, log_weight, 0.0) if is_observed else log_weight)


@dataclass(frozen=True)
class SlamState(FilterState):
    """With the nodes that the cloud's maps and paths are made of."""

    nodes: np.ndarray | None = None


class SlamInternals(FilterInternals):
    """Carries the forest wherever the cloud goes: into clones, forecasts, pickles and checkpoints."""

    recipe: SlamRecipe

    def state(self) -> SlamState:
        return SlamState(**vars(super().state()), nodes=self.recipe.forest.snapshot())

    def set_state(self, state: FilterState) -> None:
        super().set_state(state)
        self.recipe.forest = Forest(state.nodes if isinstance(state, SlamState) else None)

    def set_recipe(self, recipe: Recipe, *, parametric: bool = True) -> None:
        held = self.recipe.forest
        super().set_recipe(recipe, parametric=parametric)
        self.recipe.forest = held

    def packed(self, state: FilterState) -> Content:
        if not isinstance(state, SlamState) or state.cloud is None or state.nodes is None:
            return super().packed(state)
        cloud = state.cloud.copy()
        nodes, cloud[ROOT : END + 1] = forest.compacted(state.nodes, cloud[ROOT : END + 1])
        earlier = {"before_predict": state.before_predict and self.packed(state.before_predict)}
        return super().packed(replace(state, cloud=cloud)) | earlier | {"nodes": nodes}

    def unpacked(self, content: Content) -> FilterState:
        if (state := super().unpacked(content)).cloud is None:
            return state
        nodes, before = np.array(content["nodes"], float, order="C"), content["before_predict"]
        forest.check_stored(nodes, state.cloud[ROOT], state.cloud[END])
        return replace(SlamState(**vars(state), nodes=nodes), before_predict=before and self.unpacked(before))


class _LandmarkFilter(MapFilter):
    """A `FastSLAM`, built from its model, as copies of a filter are."""

    internals: SlamInternals

    def __init__(self, model: RobotAmongLandmarks, *, n_particles: int, tempering: float, seed: Any = None) -> None:
        count, power = checked_count(n_particles), arguments.fraction(tempering, "tempering")
        options = {"n_particles": count, "tempering": power}
        super().__init__(SlamRecipe(model, count, power), options, seed=seed, internals=SlamInternals)


class FastSLAM(_LandmarkFilter):
    """FastSLAM 2.0 with unknown association. A row's `y` is `(m, 2)`: each return's range, and its bearing from ahead.

    `sensor` gives the errors of those, and `motion` takes the odometry `u`. The map's frame is set by `start`, the
    first pose. Returns from `max_range` on are left out, as are those with NaN or no positive range. A landmark is
    dropped if it is seldom seen while within `field_of_view` and well within `max_range`, or with no `max_range` well
    within the row's farthest return. So an empty `y` is evidence, and None is not.

    Each resampling loses paths, and with them the means to close a later loop. So the weights are raised to the power
    `tempering`, which makes resampling rare. With 1 they are those of the textbook's algorithm.
    """

    def __init__(self, motion: Motion, sensor: RangeBearing, *, start: ArrayLike = (0.0, 0.0, 0.0),
                 max_range: float | None = None, field_of_view: float = math.tau, n_particles: int = 100,
                 tempering: float = 0.05, seed: Any = None) -> None:  # fmt: skip
        model = RobotAmongLandmarks(motion, sensor, start, max_range, field_of_view)
        super().__init__(model, n_particles=n_particles, tempering=tempering, seed=seed)

    @property
    def landmarks(self) -> np.ndarray:
        """The likeliest particle's map, `(n, 2)`."""
        return self._map()[:, [forest.X, forest.Y]]

    @property
    def landmark_covs(self) -> np.ndarray:
        """The covariances of `landmarks`, `(n, 2, 2)`, given `path`. They leave out the path's own error."""
        return self._map()[:, [[forest.XX, forest.XY], [forest.XY, forest.YY]]]

    @property
    def path(self) -> np.ndarray:
        """The likeliest particle's pose at every row so far, `(T, 3)`: the path with hindsight."""
        return forest.path_of(*self._likeliest(END))

    def _finite(self, y: np.ndarray) -> np.ndarray:
        if y.shape[-1:] != (2,) or not (infinite := np.isinf(y)).any():
            return y
        return np.where(infinite.any(-1, keepdims=True), 0.0, y)

    def _scene(self, means: np.ndarray) -> MapScene:
        landmarks = self.landmarks
        title = f"row {self.n_steps - 1:,}, {len(landmarks):,} landmarks" if self.n_steps else "before the first row"
        return MapScene(title, self.path[:, :2], some_of(self.particles), landmarks)

    def _map(self) -> np.ndarray:
        return forest.landmarks_of(*self._likeliest(ROOT))

    def _likeliest(self, row: int) -> tuple[np.ndarray, int]:
        """The nodes, and the one that the likeliest particle has in a row of the cloud."""
        with self.internals.lock:
            nodes = self.internals.recipe.forest.snapshot()
            if not self.n_steps:
                return nodes, 0
            cloud = self.internals.cloud()[0]
            return nodes, int(cloud[row, cloud[MERIT].argmax()])


@smooth_with.register
def _smooth(slam: FastSLAM, y: object, options: Options, **record: object) -> SmoothedResult:
    """A particle's map depends on its whole past, so the only paths are the particles' own."""
    if options.method not in ("backward", "genealogy") or options.mcmc_steps is not None:
        raise UnsupportedError(
            f"A FastSLAM is smoothed along its particles' own paths: give {spell(method='genealogy')}, or run it and"
            " read its path."
        )
    return smooth_with.dispatch(object)(slam, slam._readable(y), replace(options, method="genealogy"), **record)
