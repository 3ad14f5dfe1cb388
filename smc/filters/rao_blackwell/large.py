"""The marginalised filter's step where the linear states are too many to unroll.

A traced kernel draws `z` and writes out each particle's matrices; the looped Kalman step then reads them.
"""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np

from smc.compiler import ops
from smc.compiler.ops import Value
from smc.compiler.runtime.frame import BLOCK, PORTS, allocate, bind
from smc.compiler.runtime.interpreter import PythonKernel, PythonLane
from smc.compiler.runtime.kernel import Kernel
from smc.engine.recipe import Layout, reweighed
from smc.engine.registers import SCRATCH, SOURCE, TARGET
from smc.filters.rao_blackwell.recipe import KalmanRecipe
from smc.gaussian.looped import Columns, Factors, no_move, rows_at, step_columns
from smc.gaussian.unrolled import check_size
from smc.model.linear.affine import Affine, is_number, weighted_sum
from smc.model.linear.conditional import tied_noise
from smc.model.step import Step
from smc.timeline import FIRST, MOVE, Situation


def looped_kernel(recipe: KalmanRecipe, situation: Situation, layout: Layout) -> Kernel:
    slots, factors, angles = recipe.slots, Factors(), np.array(layout.angles[recipe.slots.sampled :])
    forms: dict[str, Affine] = {}  # the maps as they were last written out, for their shapes and labels

    def write_maps(lane: Any, model: Any, step: Step) -> None:
        z, maps = _draw_and_map(recipe, lane, model, step)
        for row, value in enumerate(z):
            lane.write(TARGET, row, value)
        for row, value in enumerate(itertools.chain(*(part.flat for one in maps.values() for part in one[:3]))):
            lane.write(SCRATCH, row, value)
        forms.clear()
        forms.update(maps)

    writer, observed = recipe.builder.build(write_maps, situation), int(np.prod(situation.y_shape or 0))
    entries = allocate(sum(n * (slots.size + 1 + n) for n in (slots.sampled, slots.size, observed)), BLOCK)

    def work(frame: np.ndarray, _: int, count: int) -> None:
        lane, evidence, parents = PythonLane(frame, count), np.zeros(count), np.arange(count)
        lane.move_to(slice(0, count))
        y, own, nothing = Step(lane, situation).internals.y, frame.copy(), no_move(slots.size)
        source, target = (rows_at(lane, port, slots.sampled, slots.mode_row) for port in (SOURCE, TARGET))
        for start in range(0, count, BLOCK):
            bind(own, SCRATCH, entries)
            own[PORTS + 2 * SCRATCH] -= 8 * start  # so that one block's worth of room serves every block
            writer.run_frame(own, start, stop := min(start + BLOCK, count))
            for place, column in zip(parents[start:stop, None], entries[:, : stop - start].T.copy(), strict=True):
                maps, beliefs = _read_maps(forms, column), Columns(source, parents)
                if (told := maps.get("told")) is not None:
                    step_columns(
                        beliefs, target, place, np.zeros(count), nothing, factors.move(told), angles, told.label
                    )
                    beliefs = Columns(target, parents)
                move, sensor = factors.move(maps["move"]) if "move" in maps else nothing, maps.get("sensor")
                error, label = (nothing, "") if sensor is None else (factors.error(sensor, y), sensor.label)
                step_columns(beliefs, target, place, evidence, move, error, angles, label)
        log_weight = lane.read(SOURCE, layout.n_rows)
        lane.write(TARGET, layout.n_rows, reweighed(lane, log_weight, evidence) if observed else log_weight)

    return PythonKernel(work)


def _draw_and_map(recipe: KalmanRecipe, lane: Any, model: Any, step: Step) -> tuple[list[Value], dict[str, Affine]]:
    """The new `z`, and the maps that the row has: what `z`'s move "told" of the linear states, "move" and "sensor"."""
    slots, kind, maps = recipe.slots, step.internals.situation.kind, {}
    z = [lane.read(SOURCE, row) for row in range(slots.sampled)]
    if kind == FIRST:
        z = model.internals.first(step).draw()
        maps["move"] = model.internals.linear(z, step, "start", slots.size)
    elif kind == MOVE:
        drift = model.internals.drift(z, step, slots.size)
        z = model.internals.state_law(drift.law, step, drift.context, None).draw()
        if drift.coupling is not None:
            x = recipe.draw_state(lane, model, [lane.read(SOURCE, row) for row in range(slots.n_rows)])[len(z) :]
            z = [weighted_sum(row, x, value) for row, value in zip(drift.coupling.tolist(), z, strict=True)]
            z = [
                ops.wrap(value) if angle else value
                for value, angle in zip(z, model.internals.layout.angles, strict=False)
            ]
            tied, told = tied_noise(drift, slots.size)
            errors = np.array([mean - z[k] for k, mean in zip(tied, told.offset, strict=True)], object)
            # A component that neither the linear states nor any noise can move tells nothing.
            rows = [k for k, row in enumerate(told.matrix) if not all(is_number(v, 0) for v in (*row, told.cov[k, k]))]
            angles = tuple(model.internals.layout.angles[tied[k]] for k in rows)
            maps["told"] = Affine(told.matrix[rows], errors[rows], told.cov[np.ix_(rows, rows)], told.label, angles)
        maps["move"] = model.internals.linear_move(drift, z, step, slots.size)
    if step.internals.situation.y_shape is not None:
        maps["sensor"] = model.internals.linear(z, step, "sensor", slots.size)
        check_size(step.internals.y, maps["sensor"])
    return z, maps


def _read_maps(forms: dict[str, Affine], entries: np.ndarray) -> dict[str, Affine]:
    maps, at = {}, 0
    for name, form in forms.items():
        parts = []
        for part in form[:3]:
            parts.append(entries[at : at + part.size].reshape(part.shape))
            at += part.size
        maps[name] = Affine._make([*parts, form.label, form.angles])
    return maps
