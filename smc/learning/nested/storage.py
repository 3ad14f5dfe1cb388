"""The rows that SMC^2 must keep, and its state as a checkpoint's content.

Rows and members are stored as stacks, so that the number of arrays does not grow with them.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from smc.checkpoint.fingerprint import Description
from smc.checkpoint.protocol import Content
from smc.engine.runner import PastRow
from smc.errors import CheckpointError
from smc.filters import checkpoints
from smc.filters.base import Filter, fresh
from smc.filters.core import FilterState
from smc.filters.internals import FilterInternals
from smc.learning.free_prior import FreePrior
from smc.learning.nested.population import Member, Population
from smc.learning.space import Prior
from smc.timeline import DT, HEADER, INDEX, TIME, Position, Rows, Situation

Placed = tuple[Position, PastRow]


def joined(rows: Sequence[Placed]) -> Rows:
    """Rows that came one by one, as a record."""
    table = np.zeros((len(rows), max((len(floats) for _, (_, floats) in rows), default=HEADER)))
    kinds: dict[Situation, int] = {}
    codes = np.zeros(len(rows), np.int64)
    for k, (_, (fields, floats)) in enumerate(rows):
        table[k, : len(floats)] = floats
        codes[k] = kinds.setdefault(Situation(*fields), len(kinds))
    stamps = np.array([position.stamp for position, _ in rows])
    return Rows(table, codes, list(kinds), stamps, bool(rows) and rows[0][0].dated)


def pack_rows(placed: Sequence[Placed]) -> Content:
    """An example of each situation, and for each row its example's number, its time, and its inputs and observation."""
    rows = joined(placed)
    firsts = np.unique(rows.kinds, return_index=True)[1]
    return {
        "examples": [checkpoints.pack_row(placed[k][1]) for k in firsts],
        "example": rows.kinds,
        "nanoseconds": rows.stamps.tolist() if rows.dated else None,
        "time": rows.table[:, TIME].copy(),
        "dt": rows.table[:, DT].copy(),
        "u_then_y": rows.table[:, HEADER:].copy(),
    }


def unpack_rows(content: Content) -> list[Placed]:
    situations = [checkpoints.unpack_row(example) for example in content["examples"]]
    table = np.zeros((len(content["example"]), HEADER + content["u_then_y"].shape[1]))
    table[:, INDEX], table[:, TIME], table[:, DT] = range(len(table)), content["time"], content["dt"]
    table[:, HEADER:] = content["u_then_y"]
    if any(len(floats) > table.shape[1] for _, floats in situations):
        raise CheckpointError("its rows are shorter than their examples")
    dated = content["nanoseconds"] is not None
    stamps = map(operator.index, content["nanoseconds"]) if dated else table[:, TIME].tolist()
    return [
        (Position(k, stamp, dated), (situations[kind][0], floats))
        for k, (stamp, kind, floats) in enumerate(zip(stamps, content["example"], table.tolist(), strict=True))
    ]


def pack_population(population: Population, pf: Filter, prior: Prior) -> Content:
    """The members' filters stand at one row, so the first one's state is stored whole, and the rest as they differ."""
    members = population.members
    alive = np.array([member.state is not None for member in members])
    states = [member.state for member in members if member.state is not None]
    spare = _spare(pf, prior, members[int(alive.argmax())].point, population.n_particles)
    layout = states[0].first and spare.start(states[0].first).layout
    return {
        "filter": pf.internals.kind,
        "model": Description(spare.recipe.model).packed(),
        "parameters": prior.space.labels,
        "n_particles": population.n_particles,
        "log_evidence": population.log_evidence,
        "free_points": np.array([member.free for member in members]),
        "log_priors": np.array([member.log_prior for member in members]),
        "log_weights": population.log_weights,
        "alive": alive,
        "first_state": checkpoints.pack_state(states[0], layout or None),
        "random_keys": np.array([state.key for state in states]),
        "log_total_weights": np.array([state.level for state in states]),
        "log_likelihoods": np.array([state.log_likelihood for state in states]),
        "clouds": checkpoints.pack_cloud(np.array([state.cloud for state in states]), layout) if layout else None,
    }


def unpack_population(content: Content, pf: Filter, prior: Prior, n_members: int) -> Population:
    free, alive, log_weights = content["free_points"], content["alive"], np.array(content["log_weights"], float)
    for what, saved, ours in [
        ("filter", content["filter"], pf.internals.kind),
        ("parameters", content["parameters"], prior.space.labels),
        ("n_parameters", len(free), n_members),
    ]:
        if saved != ours:
            raise CheckpointError(f"it was saved with the {what} {saved}, and this has {ours}")
    free_prior = FreePrior(prior)
    placed = [free_prior(point) for point in free]
    members = [Member(z, point, log + jacobian, None) for z, (point, log, jacobian) in zip(free, placed, strict=True)]
    if not np.allclose([member.log_prior for member in members], content["log_priors"], 1e-9, 1e-9):
        raise CheckpointError("it was saved with another prior")
    if log_weights.shape != (n_members,) or not math.isfinite(log_weights.max()):
        raise CheckpointError("its weights are not finite")
    n_particles = operator.index(content["n_particles"])
    spare = _spare(pf, prior, members[alive.argmax()].point, n_particles)
    Description(spare.recipe.model).check(content["model"])
    for k, state in zip(np.flatnonzero(alive), _states(content, spare), strict=True):
        members[k] = members[k]._replace(state=state)
    return Population(members, log_weights, n_particles, float(content["log_evidence"]))


def _states(content: Content, spare: FilterInternals) -> list[FilterState]:
    first = checkpoints.unpack_state(content["first_state"], spare)
    columns = [content[name].tolist() for name in ("random_keys", "log_total_weights", "log_likelihoods")]
    clouds = [None] * len(columns[0])
    if first.first is not None:
        clouds = list(checkpoints.unpack_cloud(content["clouds"], spare.start(first.first).layout))
    return [
        replace(first, key=key, level=level, log_likelihood=log_likelihood, cloud=cloud)
        for key, level, log_likelihood, cloud in zip(*columns, clouds, strict=True)
    ]


def _spare(pf: Filter, prior: Prior, point: np.ndarray, n_particles: int) -> FilterInternals:
    changes = {} if n_particles == pf.n_particles else {"n_particles": n_particles}
    return fresh(pf, prior.space.model_at(point), quiet=True, **changes).internals
