"""`smc simulate`."""

from __future__ import annotations

import json
import math
from typing import Any

import numpy as np
import pandas as pd

import smc
from smc import arguments
from smc.cli import console
from smc.cli.flags import ModelFlags
from smc.cli.models import find_source, model_file
from smc.cli.output import Destination
from smc.cli.records import load_record
from smc.data import Data
from smc.errors import ArgumentError, counted
from smc.io.options import ReadOptions
from smc.model.simulation import Simulation, simulate
from smc.online import tables


def run_simulation(flags: ModelFlags, steps: int | None, dt: float | None, like: str | None, reading: ReadOptions,
                   seed: int | None, destination: Destination) -> None:  # fmt: skip
    destination.require_csv()
    destination.check(like, model_file(flags.name))
    steps = None if steps is None else arguments.whole(steps, "--steps")
    model = find_source(flags).build()
    if like is None:
        if reading != ReadOptions():
            raise ArgumentError("The flags for reading data are for the record after --like, and there is none.")
        simulation = _at_even_times(model, steps or 100, dt, seed)
    elif dt is not None:
        raise ArgumentError("--like gives the times. Leave out --dt.")
    else:
        simulation = _like(model, load_record(like, reading, model), steps, seed)
    destination.deliver_table(_table(simulation), lambda: smc.plot.plot_simulation(simulation, angles=model.angles))
    console.say(f"Simulated {counted(len(simulation), 'step')} of {type(model).__name__}")


def _at_even_times(model: Any, steps: int, dt: float | None, seed: int | None) -> Simulation:
    if dt is not None and not 0 < dt < math.inf:
        raise ArgumentError(f"--dt must be a number above 0; got {dt}.")
    arguments.require_memory(512 * steps, f"{steps:,} steps", "ask for fewer")
    return model.simulate(steps, times=None if dt is None else dt * np.arange(steps), seed=seed)


def _like(model: Any, record: Data, steps: int | None, seed: int | None) -> Simulation:
    """A simulation on a record's times, inputs and sensors, observed only where the record is."""
    if record.groups is not None:
        raise ArgumentError("--like takes a single record, and this one has groups.")
    if steps is not None and steps > len(record):
        raise ArgumentError(f"--steps is {steps:,}, but the record after --like has only {len(record):,} rows.")
    record = record[:steps]
    seen = [
        row is not None and (not np.size(row) or not np.isnan(row).all())
        for row in getattr(record.y, "values", record.y)
    ]
    return simulate(model.internals, len(record), record.times, record.u, record.sensors, seed, observed=seen)


def _table(simulation: Simulation) -> pd.DataFrame:
    times = np.arange(len(simulation)) if simulation.times is None else simulation.times
    columns = {"time": tables.time_column(times)}
    columns |= {f"true_{name}": simulation.states[:, k] for k, name in enumerate(simulation.state_names)}
    if simulation.modes is not None:
        columns["true_mode"] = simulation.modes
    columns |= _spread("y", simulation.y)
    if simulation.u is not None:
        columns |= _spread("u", simulation.u)
    if simulation.sensors is not None:
        columns["sensor"] = list(simulation.sensors)
    return pd.DataFrame(columns)


def _spread(name: str, rows: Any) -> dict[str, Any]:
    """A column for each component or, where the rows differ in size, one column of JSON lists."""
    shapes = {np.shape(row) for row in rows if row is not None} or {()}
    if len(shapes) > 1 or len(shape := shapes.pop()) > 1 or shape == (0,):
        return {name: [None if row is None else json.dumps(np.asarray(row).tolist()) for row in rows]}
    block = np.array([np.full(shape, np.nan) if row is None else row for row in rows], float).reshape(len(rows), -1)
    return {name: block[:, 0]} if block.shape[1] == 1 else {f"{name}{k}": part for k, part in enumerate(block.T)}
