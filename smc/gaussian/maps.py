"""The linear maps of many rows at once, as the Kalman smoother takes them."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Protocol

import numpy as np

from smc.compiler import ops
from smc.compiler.runtime.frame import allocate
from smc.compiler.runtime.kernel import Kernel
from smc.compiler.runtime.lanes import Lane
from smc.engine.registers import SOURCE, TARGET
from smc.gaussian.approximate import Lineariser, Local
from smc.gaussian.storage import Slots
from smc.gaussian.two_filter import Beliefs, Maps, factorise_each
from smc.model.building import KernelBuilder
from smc.model.laws import DirectLane
from smc.model.linear.affine import FINITE_BELOW, Affine
from smc.model.linear.gaussian import LinearGaussian
from smc.model.step import Step
from smc.timeline import MOVE, Rows, Situation

_MOST_TRACED = 12  # states, or observed components


class Linearised(Protocol):
    """A recipe whose one particle is a Gaussian."""

    slots: Slots
    diffuse: bool  # whether it has met an infinite variance

    def linearisation(self) -> Callable[[Rows, Beliefs], tuple[Maps, Maps]]:
        """Gives the moves into some rows, and the errors of their observations, as the filter took them.

        It is told the filter's beliefs from the row before those on, about which an extended filter linearised.
        """


def _side_by_side(affine: Affine) -> np.ndarray:
    """`(p, d + 2 + p)`: the matrix, the offset, the flags of angles and the covariance."""
    return np.column_stack([affine.matrix, affine.offset, np.array(affine.angles, float), affine.cov])


def _outputs(rows: Rows, size: int) -> tuple[list[int], list[int], np.ndarray]:
    """The outputs of the move and of the sensor in each situation; and the observations, `(T, p)`, padded with NaN."""
    counts = [0 if one.y_shape is None else math.prod(one.y_shape) for one in rows.situations]
    y = np.full((len(rows), max(counts)), np.nan)
    for kind, (situation, count) in enumerate(zip(rows.situations, counts, strict=True)):
        chosen = rows.kinds == kind
        y[chosen, :count] = rows.table[chosen, situation.y_start : situation.y_start + count]
    return [size * (situation.kind == MOVE) for situation in rows.situations], counts, y


def _errors(maps: Local, fresh: np.ndarray, used: np.ndarray, y: np.ndarray, *, is_sensor: bool) -> Maps:
    """Maps about 0, less `y`. There is one for each row that is `fresh`, and it serves until the next.

    An output that `y` lacks becomes a standard normal, seen at 0.
    """
    numbers, kept = np.cumsum(fresh) - 1, (y == y)[fresh]
    if is_sensor:
        kept &= maps.covs.diagonal(0, 1, 2) < FINITE_BELOW
    mixings, variances = factorise_each(np.where(kept[:, :, None] & kept[:, None, :], maps.covs, np.eye(y.shape[1])))
    return Maps(
        np.where(used, numbers, -1),
        np.where(kept[numbers], maps.values[numbers] - y, 0.0),
        np.where(kept[:, :, None], maps.slopes, 0.0),
        mixings,
        variances,
        maps.angles,
    )


class ApproximateMaps:
    """The maps that an extended or unscented filter took: each move about the belief before it, and each sensor about
    the prediction. Going back over these is the extended or the unscented smoother (Sarkka, 2008).
    """

    def __init__(self, moves: Lineariser, sensors: Lineariser) -> None:
        self._moves = moves
        self._sensors = sensors

    def __call__(self, rows: Rows, filtered: Beliefs) -> tuple[Maps, Maps]:
        means = filtered.means[:-1].copy()
        size, fresh = means.shape[1], np.ones(len(rows), bool)
        lower, scales = Slots(size).factors(np.hstack([means, filtered.factors[:-1]]).T)
        sizes, counts, y = _outputs(rows, size)
        moved, observed = (np.array(outputs)[rows.kinds] > 0 for outputs in (sizes, counts))

        moves = Local.zeros(len(rows), size, size)
        moves.put(slice(None), self._moves.on_rows(rows, sizes, means, lower, scales))
        about_zero = moves._replace(values=moves.offsets(means))
        means[moved] = np.where(moves.angles, ops.wrap(moves.values), moves.values)[moved]
        spread = moves.slopes @ lower
        covs = (spread * scales[:, None]) @ spread.swapaxes(1, 2) + moves.covs
        lower[moved], scales[moved] = factorise_each(covs[moved])

        sensors = self._sensors.on_rows(rows, counts, means, lower, scales)
        return (
            _errors(about_zero, fresh, moved, np.zeros(means.shape), is_sensor=False),
            _errors(sensors._replace(values=sensors.offsets(means)), fresh, observed, y, is_sensor=True),
        )


class ModelMaps:
    """The maps of a `LinearGaussian`, which do not depend on what the filter believed."""

    def __init__(self, model: LinearGaussian, size: int, *, compile: bool) -> None:
        self._model = model
        self._size = size
        self._builder = KernelBuilder(model, compile=compile, warn=False)
        self._kernel = functools.lru_cache(64)(self._build)

    def __call__(self, rows: Rows, filtered: Beliefs) -> tuple[Maps, Maps]:
        sizes, counts, y = _outputs(rows, self._size)
        moves = self._maps("move", rows, sizes, np.zeros((len(rows), self._size)))
        return moves, self._maps("sensor", rows, counts, y)

    def _maps(self, which: str, rows: Rows, counts: list[int], y: np.ndarray) -> Maps:
        d, p, seen = self._size, y.shape[1], y == y
        fresh = np.ones(len(rows), bool)
        if (constant := self._model.internals.constant_maps.get(which)) is not None and len(constant.cov) == p:
            fresh[1:] = (seen[1:] != seen[:-1]).any(1)
            table = np.tile(_side_by_side(constant), (int(fresh.sum()), 1, 1))
        else:
            table = np.zeros((len(rows), p, d + 2 + p))
            for kind in np.unique(rows.kinds):
                if count := counts[kind]:
                    chosen = rows.kinds == kind
                    found = self._evaluate(which, rows.table[chosen], rows.situations[kind], count)
                    table[chosen, :count, : d + 2 + count] = found
        maps = Local(table[:, :, d], table[:, :, :d], table[:, :, d + 2 :], table[:, :, d + 1] > 0)
        return _errors(maps, fresh, np.array(counts)[rows.kinds] > 0, y, is_sensor=which == "sensor")

    def _evaluate(self, which: str, table: np.ndarray, situation: Situation, count: int) -> np.ndarray:
        """One situation's maps: by a kernel whose lanes are rows, or else one by one."""
        n, width = len(table), self._size + 2 + count
        if max(self._size, count) > _MOST_TRACED or (kernel := self._kernel(which, situation)).is_python:
            steps = (DirectLane(None, row).step(situation) for row in table)  # type: ignore[arg-type]
            return np.array(
                [_side_by_side(self._model.internals.mode_map(0, which, step, self._size)) for step in steps]
            )
        source, target = allocate(table.shape[1], n), allocate(count * width, n)
        source[:, :n] = table.T
        kernel.run(n, {SOURCE: source, TARGET: target})
        return target[:, :n].T.reshape(n, count, width)

    def _build(self, which: str, situation: Situation) -> Kernel:
        def write_map(lane: Lane, model: LinearGaussian, _: Step) -> None:
            affine = model.internals.mode_map(0, which, Step(lane, situation, lane.read, SOURCE), self._size)
            for row, entry in enumerate(_side_by_side(affine).flat):
                lane.write(TARGET, row, entry)

        return self._builder.build(write_map, situation)
