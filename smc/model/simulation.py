"""One path of a model, with its observations."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from smc import arguments
from smc.compiler import ops
from smc.data import Data
from smc.errors import ModelError, SMCError, at_step
from smc.model.internals import ModelInternals
from smc.model.laws import DirectLane, Law
from smc.timeline import blank_rows


@dataclass(frozen=True, eq=False, repr=False)
class Simulation(Data):
    """A simulated record. A switching model's also has `modes`, `(T,)`."""

    state_names: tuple[str, ...] = field(default=(), kw_only=True)
    modes: Any = field(default=None, kw_only=True)

    @property
    def states(self) -> np.ndarray:
        """The true states, `(T, d)`."""
        return self.truth

    @property
    def observations(self) -> Any:
        """`(T, p)`, or a list where the rows differ in size."""
        return self.y


def simulate(
    model: ModelInternals[Any], n_steps: int, times: Any, u: Any, sensors: Any, seed: Any, observed: Any = None
) -> Simulation:
    """`observed`, if given, flags the rows that have an observation; the others get None."""
    model.check_methods()
    rows = blank_rows(arguments.whole(n_steps, "n_steps"), times, u, sensors)
    lane = DirectLane(np.random.default_rng(arguments.key_from(seed)), (), 1 if model.batched else None)
    states: list[Any] = [()]
    observations: list[Any] = []
    with np.errstate(all="ignore"):
        for index, lane.row in enumerate(rows.table):
            step = lane.step(rows.situation(index))
            try:
                states.append(model.next_state(states[-1], step))
                seen = observed is None or observed[index]
                observations.append(_observe(model.observation(states[-1], step), lane) if seen else None)
            except SMCError as error:
                raise at_step(error, index) from error.__cause__
    path = np.array(states[1:], float).reshape(len(rows), -1)
    shapes = {None if one is None else one.shape for one in observations}
    y = np.array(observations) if len(shapes) == 1 and None not in shapes else observations
    sensors = [sensors] * len(rows) if isinstance(sensors, str) else sensors
    names = model.state_names(path.shape[1])
    modes = path[:, -1].astype(int) if model.mode_names else None
    return Simulation(y, times, u, sensors, path[:, : len(names)], state_names=names, modes=modes)


def _observe(law: Law, lane: DirectLane) -> np.ndarray:
    with law.lane.within(law.context):
        y = law.distribution.simulate(lane)
        ops.require(np.isfinite(y), y, ModelError, "an observation came out as {value}; check the arithmetic")
    return y
