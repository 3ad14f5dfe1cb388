"""A target's model as hindsight's sampler takes it: linear and Gaussian in each mode, about given beliefs.

For a linear model this is the model itself, but that a switching one keeps its mode from one return to the next, and
has the sensor and the first law of its likeliest first mode.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from smc.compiler import ops
from smc.compiler.ops import Value
from smc.errors import UnsupportedError
from smc.gaussian.approximate import LawOf, Lineariser, Local, Rule, observation_of, transition_of
from smc.gaussian.two_filter import factorise_each
from smc.model.base import BaseModel
from smc.model.laws import DirectLane, Law
from smc.model.linear.laws import Gaussian
from smc.model.step import Step
from smc.timeline import MOVE, Rows
from smc.tracking.targets.densities import Moment
from smc.tracking.targets.gaussians import Gaussians


def _initial_of(model: BaseModel, x: list[Value], step: Step) -> Law:
    return model.internals.initial(step)


def _in_mode(mode: int, which: str, model: Any, x: list[Value], step: Step) -> Law:
    law = Gaussian(model.internals.mode_map(mode, which, step, len(x)), () if which == "start" else x)
    return Law(law, step.internals.lane, model.internals.name)


def _as_rows(rows: Sequence[Moment]) -> Rows:
    table = np.zeros((len(rows), max(len(row.floats) for row in rows)))
    for line, row in zip(table, rows, strict=True):
        line[: len(row.floats)] = row.floats
    numbers = {situation: k for k, situation in enumerate(dict.fromkeys(row.situation for row in rows))}
    return Rows(table, np.array([numbers[row.situation] for row in rows]), list(numbers), np.zeros(len(rows)), False)


class Surrogate:
    def __init__(self, gaussians: Gaussians, rule: Rule, rows: Sequence[Moment]) -> None:
        self.size = size = gaussians.size
        self.angles = gaussians.angles
        self.is_linear = gaussians.is_linear
        self._rows = _as_rows(rows)
        self._sizes = [size * (situation.kind == MOVE) for situation in self._rows.situations]
        self._moved = np.array(self._sizes)[self._rows.kinds] > 0
        self.first_shares, self._switches = self._modes(gaussians.builder.model, rows)

        laws: list[LawOf] = [_initial_of, observation_of, transition_of]
        if gaussians.n_modes > 1:
            usual = int(self.first_shares.argmax())
            parts = [(usual, "start"), (usual, "sensor"), *((mode, "move") for mode in range(gaussians.n_modes))]
            laws = [functools.partial(_in_mode, *part) for part in parts]
        rule = "extended" if self.is_linear else rule
        start, self._sensor, *self._movers = (Lineariser(gaussians.builder, rule, law, size) for law in laws)
        every, origin = np.arange(len(rows)), (np.zeros((len(rows), size)), np.zeros((len(rows), size, size)))
        first = self._local(start, every, [size] * len(self._sizes), *origin)
        self.priors = np.concatenate([first.covs, first.values[:, :, None]], 2)
        self._each_scan = self._stepped(every, *origin) if self.is_linear else None

    def _modes(self, model: Any, rows: Sequence[Moment]) -> tuple[np.ndarray, np.ndarray]:
        """The chances of the first mode, and the switch into each scan."""
        if not (n_modes := len(model.internals.mode_names)):
            return np.ones(1), np.ones((len(rows), 1, 1))
        steps = [DirectLane(None, row.floats).step(row.situation) for row in rows]  # type: ignore[arg-type]
        switches = np.tile(np.eye(n_modes), (len(rows), 1, 1))
        for k in np.flatnonzero(self._moved):
            switches[k] = model.internals.switch(steps[k])
        return np.array(model.internals.first_shares(steps[0]), float), switches

    def _local(self, lineariser: Lineariser, scans: np.ndarray, counts: Sequence[int], means: np.ndarray,
               covs: np.ndarray) -> Local:  # fmt: skip
        rows = self._rows[scans]  # type: ignore[index]
        return lineariser.on_rows(rows, counts, means, *factorise_each(np.ascontiguousarray(covs)))

    def _stepped(self, scans: np.ndarray, means: np.ndarray, covs: np.ndarray) -> list[np.ndarray]:
        """The values, slopes and noises of the moves into some scans, each with an axis of modes after the first."""
        each = []
        for mover in self._movers:
            found = Local.zeros(len(scans), self.size, self.size)
            found.put(slice(None), self._local(mover, scans, self._sizes, means, covs))
            still = ~self._moved[scans]
            found.values[still], found.slopes[still] = means[still], np.eye(self.size)
            each.append(found[:3])
        return [np.stack(parts, 1) for parts in zip(*each, strict=True)]

    def messages(self, scans: np.ndarray, returns: np.ndarray, means: np.ndarray,
                 covs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
        """Each return's message about its mean, and the log of its factor. `returns` is padded with NaN."""
        counts = [math.prod(one.y_shape or (0,)) for one in self._rows.situations]
        sensor = self._local(self._sensor, scans, counts, means, covs)
        seen, errors = returns == returns, returns - sensor.values
        errors = np.where(seen, np.where(sensor.angles, ops.wrap(errors), errors), 0.0)
        noise = np.where(seen[:, :, None] & seen[:, None], sensor.covs, np.eye(seen.shape[1]))
        try:
            roots = np.linalg.cholesky(noise)
        except np.linalg.LinAlgError:
            raise UnsupportedError("Smoothing several targets needs noise in each component of a return.") from None
        white = np.linalg.solve(roots, np.concatenate([sensor.slopes, errors[:, :, None]], 2))
        log_factors = -0.5 * ((white[:, :, -1] ** 2).sum(1) + seen.sum(1) * math.log(math.tau))
        return white[:, :, :-1].swapaxes(1, 2) @ white, log_factors - np.log(roots.diagonal(0, 1, 2)).sum(1)

    def moves(self, sources: np.ndarray, gaps: np.ndarray, scans: np.ndarray, means: np.ndarray,
              covs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:  # fmt: skip
        """The moves over `gaps` scans from some `sources`, which index the `scans` and beliefs of returns.

        Gives the number of each one's move; the moves, `(K, modes, d, 2d + 2)`; and their switches.
        """
        size, n_modes = self.size, len(self._movers)
        if self._each_scan is not None:  # the returns of a scan share their moves
            sources, scans = scans[sources], np.arange(len(self._rows))
            means, covs = np.zeros((len(scans), size)), np.zeros((len(scans), size, size))
        codes, numbers = np.unique(gaps * len(scans) + sources, return_inverse=True)
        gaps, sources = np.divmod(codes, len(scans))
        furthest = np.zeros(len(scans), np.int64)
        furthest[sources] = gaps
        order = np.argsort(-furthest, kind="stable")[: np.count_nonzero(furthest)]
        place = np.empty(len(scans), np.int64)
        place[order] = np.arange(len(order))

        moves, switches = np.empty((len(codes), n_modes, size, 2 * size + 2)), np.empty((len(codes), n_modes, n_modes))
        moves[..., -1] = means[sources, None]
        F = np.tile(np.eye(size), (len(order), n_modes, 1, 1))
        Q, ahead, switch = np.zeros_like(F), means[order, None], np.tile(np.eye(n_modes), (len(order), 1, 1))
        for gap in range(1, furthest.max(initial=0) + 1):
            going = order[: np.count_nonzero(furthest >= gap)]
            F, Q, ahead, switch, into = *(part[: len(going)] for part in (F, Q, ahead, switch)), scans[going] + gap
            if self._each_scan is None:
                spread = F[:, 0] @ covs[going] @ F[:, 0].swapaxes(1, 2) + Q[:, 0]
                ahead, slopes, noise = self._stepped(into, ahead[:, 0], spread)
            else:
                offsets, slopes, noise = (part[into] for part in self._each_scan)
                ahead = offsets + (slopes @ ahead[..., None])[..., 0]
            F, Q, switch = slopes @ F, slopes @ Q @ slopes.swapaxes(2, 3) + noise, switch @ self._switches[into]
            here = slice(*np.searchsorted(gaps, [gap, gap + 1]))
            chosen = place[sources[here]]
            moves[here, ..., :-1] = np.concatenate([F[chosen], Q[chosen], ahead[chosen, ..., None]], 3)
            switches[here] = switch[chosen]
        return numbers, moves, switches
