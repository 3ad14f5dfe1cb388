"""Finding a robot on its map, and noticing when it is lost.

Each scan is laid on the map from the likeliest particle. Its *misfit* is the share of its returns that pass through a
wall, plus a third of the share that end in the open, as they would on a person. Page's cumulative sum,

    doubt = max(0, doubt + misfit - tolerance),

tells a run of bad scans from a stray one. When it passes a limit the robot is lost, and nearly all particles are
scattered over the free cells again.

Scattered particles are too sparse to land on the narrow peak of a scan's likelihood. So until they have gathered, each
climbs towards the nearest peak by a few Metropolis steps after every scan that had to be tempered.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import cast

import numpy as np

from smc.compiler import ops
from smc.compiler.frontend import arrays
from smc.compiler.ops import Value
from smc.compiler.runtime.kernel import Kernel
from smc.compiler.runtime.lanes import Lane
from smc.engine import registers as at
from smc.engine.extension import MachineView, around_report, copying, on_resampling, python_hook
from smc.engine.recipe import Columns, Extension, Layout, Recipe, triangle
from smc.engine.stages import Plan, Resample, Stage
from smc.filters.clusters import clusters_of
from smc.filters.internals import normalised
from smc.model.step import ROW, Step
from smc.timeline import FIRST, Situation
from smc.tracking.maps.base import losing_no_move
from smc.tracking.maps.robot import RobotOnGrid

_SHORT = 1 / 3  # the weight in the misfit of a return that ends in the open
_TOLERANCE, _LIMIT, _MOST_DOUBT = 0.17, 0.3, 0.45
_SEARCH_SCANS = 10  # the most that a search lasts
_UNSEEN = _SEARCH_SCANS + 1  # in place of the scans left, for a robot with no start and no scan yet
_SEARCH_ESS = 0.2  # the share that tempering keeps meanwhile, lest luck decide between places that look alike
_WITH_RIVALS = 0.1  # the least share of the most particles that a cloud keeps until it has gathered
_KEPT = 0.01  # the share of particles that a scattering leaves, in case the robot was right after all
_POSES = 100_000  # that a scattering tries, however few the particles
_CLIMBS = 4  # Metropolis steps after a scan, or more for a small cloud
_CLUSTERED = 1000  # particles of a larger cloud that are used to find its heaviest cluster

# What is noted of a row: whether the robot is lost, the misfit, and what to do after the resampling.
_LOST, _MISFIT, _SCATTER, _CLIMB = range(4)


class MapSearch(Extension):
    """Reports the heaviest cluster and `lost`, and searches. It follows `Tempering` and any `AdaptiveCount`.

    Two rows of the cloud, alike for all particles, hold the doubt and the number of scans that the search has left.
    `bin_size` is the finest detail of a pose that matters.
    """

    def __init__(self, bin_size: np.ndarray, recover: bool) -> None:
        self.bin_size, self.recover = bin_size, recover

    def bias(self, recipe: Recipe) -> str | None:
        return "it scatters its particles when it is lost" if self.recover else None

    def widen(self, recipe: Recipe, layout: Layout) -> Layout:
        return layout.reserve("search", rows=2, notes=4)

    def extend(self, recipe: Recipe, situation: Situation, layout: Layout, plan: Plan) -> Plan:
        row, _, note = layout.reserved["search"]
        plan = around_report(plan, before=[copying(((row, row), (row + 1, row + 1)))])
        model = cast(RobotOnGrid, recipe.model)
        judge = python_hook(functools.partial(self._judge, model, situation, layout))
        stages: list[Stage] = []
        for stage in plan.stages:
            stages += [judge, stage] if isinstance(stage, Resample) else [stage]
        plan = losing_no_move(replace(plan, stages=stages), model.motion, situation)
        if situation.y_shape is None:
            return plan
        body = functools.partial(_explore, note, math.ceil(_POSES / max(layout.capacity, 1000)))
        # Built when a search first needs it, which on most runs is never.
        kernel = functools.cache(lambda: recipe.builder.build(body, situation))
        return on_resampling(plan, [python_hook(functools.partial(_explore_if_asked, kernel, note))])

    def _judge(self, model: RobotOnGrid, situation: Situation, layout: Layout, machine: MachineView) -> None:
        """Just before the resampling: amend the report, and bring the doubt up to date."""
        row, _, note = layout.reserved["search"]
        share_row, _, power_note = layout.reserved["tempering"]
        cloud, report = machine.rows(at.TARGET, layout.n_rows + 1), machine.values(at.REPORT, note + 4)
        notes = report[note:]
        gathered = self._report_heaviest(cloud, layout, report)
        if not gathered and layout.fewest:  # KLD sampling would leave each of a few sharp rivals too few to last
            machine.words[at.N_CHILDREN] = max(machine.words[at.N_CHILDREN], math.ceil(_WITH_RIVALS * layout.capacity))
        doubt, scans_left = cloud[row : row + 2, 0].tolist()
        if situation.kind == FIRST:
            scans_left = _UNSEEN if model.start is None else 0 if gathered else _SEARCH_SCANS
        notes[_MISFIT] = math.nan
        if situation.y_shape is not None:
            scan = machine.values(ROW, situation.y_start + len(model.laser.angles))[situation.y_start :]
            if (shares := model.matcher.mismatch(scan, cloud[:3, cloud[-1].argmax()].tolist())) is not None:
                notes[_MISFIT] = misfit = _SHORT * shares[0] + shares[1]
                doubt = min(max(doubt + misfit - _TOLERANCE, 0.0), _MOST_DOUBT)
                tempered = report[power_note] < 1
                too_few = scans_left == _UNSEEN and tempered and layout.capacity < _POSES / 5
                scans_left = 0 if gathered else max(scans_left - 1, 0)
                if too_few or (self.recover and doubt > _LIMIT and misfit > _TOLERANCE and not scans_left):
                    notes[_SCATTER], scans_left = 1, _SEARCH_SCANS
                    machine.words[at.N_CHILDREN] = layout.capacity
                notes[_CLIMB] = notes[_SCATTER] or (scans_left > 0 and tempered)
                if notes[_CLIMB] or not scans_left:
                    cloud[share_row] = _SEARCH_ESS * notes[_CLIMB]
        cloud[row], cloud[row + 1] = doubt, scans_left
        notes[_LOST] = doubt > _LIMIT

    def _report_heaviest(self, cloud: np.ndarray, layout: Layout, report: np.ndarray) -> bool:
        """Put the heaviest cluster's moments in place of the cloud's. Says whether the cloud is one small spot."""
        cov = layout.cov_column + triangle(3)
        if (report[cov.diagonal()] < self.bin_size**2).all():
            return True
        poses, weights = cloud[:3], normalised(cloud[-1])
        if len(weights) > _CLUSTERED:
            picks = np.searchsorted(np.cumsum(weights), (np.arange(_CLUSTERED) + 0.5) / _CLUSTERED)
            poses, weights = poses[:, picks], np.ones(_CLUSTERED)
        heaviest, *others = clusters_of(poses, weights, layout.angles, resolution=self.bin_size)
        if others:
            report[at.MEANS : at.MEANS + 3], report[cov] = heaviest.mean, heaviest.cov
        return False

    def describe(self, reports: np.ndarray, layout: Layout) -> Columns:
        note = layout.reserved["search"][2]
        return {"lost": reports[:, note + _LOST] > 0, "misfit": reports[:, note + _MISFIT].copy()}

    def remarks(self, columns: Columns) -> list[str]:
        lost = np.flatnonzero(columns["lost"])
        if not len(lost) and np.isnan(columns["misfit"]).all():
            return ["no scan had a return, so it cannot tell whether it was lost"]
        return [f"lost at {len(lost):,} steps, first at row {lost[0]}" if len(lost) else "never lost"]


def is_lost(cloud: np.ndarray, layout: Layout) -> bool:
    return bool(cloud[layout.reserved["search"][0], 0] > _LIMIT)


def _explore_if_asked(kernel: Callable[[], Kernel], note: int, machine: MachineView) -> None:
    if machine.values(at.REPORT, note + 4)[note + _CLIMB]:
        kernel().run_frame(machine.frame, 0, machine.count)


def _explore(note: int, n_tries: int, lane: Lane, model: RobotOnGrid, step: Step) -> None:
    """Metropolis steps on the scan's fit: to `n_tries` poses anywhere, if the particle is scattered, then nearby."""
    sd = model.matcher.sd
    is_scattering = lane.shared(at.REPORT, note + _SCATTER) > 0
    n_leaps = ops.where(is_scattering & (lane.uniform() > _KEPT), float(n_tries), 0.0)
    n_steps = n_leaps + max(_CLIMBS, 2 * math.sqrt(n_tries))

    def move(number: Value, state: list[Value]) -> tuple[list[Value], Value]:
        """The first pass is always taken: it is a leap, or else stays where it is, to learn the fit there."""
        x, y, heading, fit = state
        stride = ops.where(number > 0, np.exp(-2.5 * lane.uniform()), 0.0)  # peaks are both near and far
        near = [x + 3 * sd * stride * lane.normal(), y + 3 * sd * stride * lane.normal()]
        near.append(ops.wrap(heading + 0.2 * stride * lane.normal()))
        far = model.anywhere(*[lane.uniform() for _ in range(4)])
        trial = arrays.vector([ops.where(number < n_leaps, a, b) for a, b in zip(far, near, strict=True)])
        trial_fit = model.log_fit(trial, step)
        taken = (number == 0) | ((np.log(lane.uniform()) < trial_fit - fit) & model.is_free(trial))
        return [ops.where(taken, a, b) for a, b in zip([*trial, trial_fit], state, strict=True)], number < n_steps

    for k, value in enumerate(lane.loop(move, [*(lane.read(at.TARGET, k) for k in range(3)), 0.0])[:3]):
        lane.write(at.TARGET, k, value)
