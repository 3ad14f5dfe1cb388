"""What the filters on maps share: they take infinite ranges, lose no odometry, and draw themselves."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from smc import arguments
from smc.data import Data
from smc.engine.extension import MachineView, python_hook
from smc.engine.stages import Plan
from smc.errors import ArgumentError, DataError
from smc.filters.base import Filter
from smc.filters.results import Estimate, Result
from smc.model.step import ROW
from smc.plot.animation import animated, check_gif, thinned
from smc.plot.figures import PathLike, finish
from smc.timeline import HEADER, REPEAT, STAY, Situation, read_rows
from smc.timeline.values import is_pandas, read_column, read_value
from smc.tracking.maps.drawing import MapScene, stage
from smc.tracking.maps.increments import Increments
from smc.tracking.motion import Motion

if TYPE_CHECKING:
    from matplotlib.animation import FuncAnimation
    from matplotlib.figure import Figure


def losing_no_move(plan: Plan, motion: Motion, situation: Situation) -> Plan:
    """A row whose time has not changed makes no move, so one whose `Increments` report a move is refused."""

    def check(machine: MachineView) -> None:
        row = machine.values(ROW, situation.y_start)
        if row[HEADER:].any() and not row[REPEAT]:  # a further update of a row carries that row's u
            raise DataError(
                "this row has the time of the one before, but its odometry u is a move; give rising times or none, or"
                " zeros in u if it is a second reading from the same place"
            )

    if situation.kind != STAY or not isinstance(motion, Increments):
        return plan
    return replace(plan, stages=[python_hook(check), *plan.stages])


class MapFilter(Filter):
    """A filter of poses. A subclass writes `_finite` and `_scene`."""

    def step(self, y: Any, *, time: Any = None, u: Any = None, sensor: Any = None) -> Estimate:
        """Move by the odometry `u`, and weigh what was seen, `y`, which is None if the sensor did not look."""
        return super().step(self._readable_row(y), time=time, u=u, sensor=sensor)

    def update(self, y: Any, *, sensor: Any = None) -> Estimate:
        """Weigh what was seen within the latest row."""
        return super().update(self._readable_row(y), sensor=sensor)

    def run(self, y: Any, *, times: Any = None, u: Any = None, sensors: Any = None, quantiles: Any = None,
            history: bool = False) -> Result:  # fmt: skip
        """Many steps: `y` has what was seen, or None, for each row. See `Filter.run`."""
        return super().run(self._readable(y), times=times, u=u, sensors=sensors, quantiles=quantiles, history=history)

    def plot(self, path: PathLike | None = None, *, truth: ArrayLike | None = None,
             figure: Figure | None = None) -> Figure:  # fmt: skip
        """The map and the cloud as they are now. `truth` adds the true poses, `(T, 3)`; `path` saves the picture."""
        with self.internals.lock:
            scene = self._scene(np.zeros((0, 3)))
        return finish(stage([scene], getattr(self.model, "grid", None), truth, figure)[0], path)

    def animate(self, y: Any, path: PathLike | None = None, *, times: Any = None, u: Any = None,
                truth: ArrayLike | None = None, max_frames: int = 100, fps: int = 10,
                figure: Figure | None = None) -> FuncAnimation:  # fmt: skip
        """What `run` would do with a record, as an animation. The filter is left as it was, and no history is kept.

        It shows in Jupyter as it is; `path` writes a GIF.
        """
        check_gif(path)
        max_frames, fps = arguments.whole(max_frames, "max_frames"), arguments.whole(fps, "fps")
        twin = self.clone()
        rows = read_rows(self._readable(y), times, u, after=twin.internals.position)
        if not len(rows):
            raise ArgumentError("There are no rows to animate.")
        scenes, means = [], np.zeros((0, 3))
        for last in thinned(len(rows), max_frames).tolist():
            means = np.concatenate([means, twin.internals.run(rows[len(means) : last + 1]).mean])
            scenes.append(twin._scene(means))
        figure, draw = stage(scenes, getattr(self.model, "grid", None), rows.truth if truth is None else truth, figure)
        return animated(figure, draw, np.arange(len(scenes)), fps, path, "The robot on its map, row by row")

    def _readable_row(self, y: Any) -> np.ndarray | None:
        return None if (values := read_value(y, "y")) is None else self._finite(values)

    def _readable(self, y: Any) -> Any:
        """A record, as `read_rows` can take it."""
        if isinstance(y, Data):
            return replace(y, y=self._readable(y.y))
        if not (isinstance(y, np.ndarray | Sequence | Iterator) or (is_pandas(y) and y.ndim == 2)):
            return y
        rows = read_column(y, "y", self.n_steps)
        finite = [self._readable_row(row) for row in rows] if isinstance(rows, list) else self._finite(rows)
        return type(y)(finite, y.index, y.columns) if is_pandas(y) else finite

    def _finite(self, y: np.ndarray) -> np.ndarray:
        """The same, without infinities. Sensors send +inf for no return and -inf for too near; rows hold neither."""
        raise NotImplementedError

    def _scene(self, means: np.ndarray) -> MapScene:
        """The present moment. `means` are the estimates that led to it, if they are known."""
        raise NotImplementedError
