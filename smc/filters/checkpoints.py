"""A filter's state as a checkpoint's content, and back.

Rows and clouds are stored by the names of their parts, so that a file does not depend on how they lie in memory.
"""

from __future__ import annotations

import itertools
import math
import operator
import weakref
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from smc.checkpoint.fingerprint import Description
from smc.checkpoint.protocol import Content
from smc.engine.recipe import Layout, Recipe, triangle
from smc.engine.runner import PastRow
from smc.errors import CheckpointError
from smc.filters.core import FilterCore, FilterState
from smc.model.base import BaseModel
from smc.timeline import DT, FIRST, HEADER, INDEX, MOVE, REPEAT, START, STAY, TIME, Position, Situation

_KINDS = {"first": FIRST, "move": MOVE, "stay": STAY}
_HEADER = {"index": INDEX, "time": TIME, "dt": DT, "earlier_updates": REPEAT}
_EARLIER = "earlier_"
_descriptions: weakref.WeakKeyDictionary[Recipe, tuple[BaseModel, Description]] = weakref.WeakKeyDictionary()


def description(recipe: Recipe) -> Description:
    """That of its model. It is kept, because a stream saves often and a model may hold a large map."""
    if recipe not in _descriptions or _descriptions[recipe][0] is not recipe.model:
        _descriptions[recipe] = recipe.model, Description(recipe.model)
    return _descriptions[recipe][1]


def pack_row(row: PastRow) -> Content:
    situation, floats = Situation(*row[0]), row[1]

    def block(start: int, shape: tuple[int, ...] | None) -> np.ndarray | None:
        return None if shape is None else np.array(floats[start : start + math.prod(shape)], float).reshape(shape)

    return {
        "kind": next(name for name, kind in _KINDS.items() if kind == situation.kind),
        **{name: float(floats[place]) for name, place in _HEADER.items()},
        "sensor": situation.sensor,
        "u": block(HEADER, situation.u_shape),
        "y": block(situation.y_start, situation.y_shape),
    }


def unpack_row(content: Content) -> PastRow:
    floats, u, y = [0.0] * HEADER, content["u"], content["y"]
    for name, place in _HEADER.items():
        floats[place] = float(content[name])
    floats += [float(value) for part in (u, y) if part is not None for value in part.ravel()]
    u_shape, y_shape = (None if part is None else part.shape for part in (u, y))
    partial = y is not None and bool(np.isnan(y).any())
    return tuple(Situation(_KINDS[content["kind"]], content["sensor"], u_shape, y_shape, partial)), floats


def pack_position(position: Position) -> Content | None:
    if position.index < 0:
        return None
    time = {"nanoseconds": int(position.stamp)} if position.dated else {"time": float(position.stamp)}
    return {"index": int(position.index), **time}


def unpack_position(content: Content | None) -> Position:
    if content is None:
        return START
    dated = "nanoseconds" in content
    stamp = operator.index(content["nanoseconds"]) if dated else float(content["time"])
    return Position(operator.index(content["index"]), stamp, dated)


def pack_cloud(cloud: np.ndarray, layout: Layout) -> Content:
    """A cloud, `(..., rows + 1, N)`, as named blocks of rows. It may be a stack of clouds."""
    blocks = {name: cloud[..., rows, :] for name, rows in _blocks(layout).items()}
    return {"states": list(layout.names), "modes": list(layout.mode_names), "blocks": blocks}


def unpack_cloud(content: Content, layout: Layout) -> np.ndarray:
    """The cloud that `pack_cloud` stored, laid out as `layout` says."""
    for what, names in (("states", layout.names), ("modes", layout.mode_names)):
        if content[what] != list(names):
            raise CheckpointError(f"its {what} are {content[what]}, and this model's are {list(names)}")
    blocks, wanted = dict(content["blocks"]), _blocks(layout)
    # Whether a covariance is kept beside its factors is a matter of speed, and no reason to refuse a file.
    for prefix in ("", _EARLIER):
        cov, factors = f"{prefix}kalman_covariance", blocks.get(f"{prefix}kalman_factors")
        if cov not in wanted:
            blocks.pop(cov, None)
        elif cov not in blocks and factors is not None:
            each = np.split(factors, factors.shape[-2] // len(wanted["kalman_factors"]), -2)
            blocks[cov] = np.concatenate([_expanded(part) for part in each], -2)
    sizes = {name: block.shape[-2] for name, block in blocks.items()}
    if sizes != (needed := {name: len(rows) for name, rows in wanted.items()}):
        raise CheckpointError(
            f"its particles hold {_listing(sizes)}, and this filter's hold {_listing(needed)}."
            " Give the filter the move, auxiliary and diagnostics that it had"
        )
    *stack, _, n = blocks["log_weight"].shape
    cloud = np.empty((*stack, layout.n_rows + 1, n))
    for name, rows in wanted.items():
        cloud[..., rows, :] = blocks[name]
    return cloud


def _blocks(layout: Layout) -> dict[str, list[int]]:
    """The rows of a cloud, by what they hold."""
    names = ["state"] * layout.size + ["other"] * (layout.n_rows - layout.size) + ["log_weight"]
    if packed := layout.n_averaged - layout.size:  # each particle is a Gaussian
        held = ["kalman_covariance"] * (0 if layout.derived else packed) + ["kalman_factors"] * packed
        names[layout.size : layout.size + len(held)] = held
    if layout.mode_names and layout.mode_row >= layout.size:
        names[layout.mode_row] = "mode"
    reserved = layout.reserved_rows()
    for name, rows in reserved.items():
        # A move's window is made of earlier copies of the rows that come before all that is reserved.
        first = min(one.start for one in reserved.values())
        held = [_EARLIER + own for own in names[:first]] if name == "window" else [name]
        names[rows.start : rows.stop] = itertools.islice(itertools.cycle(held), len(rows))
    return {name: [row for row, own in enumerate(names) if own == name] for name in dict.fromkeys(names)}


def _expanded(factors: np.ndarray) -> np.ndarray:
    """L D L' from L with D on its diagonal. Both are lower triangles, packed row by row along the last axis but one."""
    size = math.isqrt(2 * factors.shape[-2])
    full, unit = np.moveaxis(factors, -2, -1)[..., triangle(size)], np.eye(size)
    lower = np.tril(full, -1) + unit
    cov = lower @ (full * unit) @ lower.swapaxes(-1, -2)
    return np.moveaxis(cov[..., *np.tril_indices(size)], -1, -2)


def _listing(sizes: Mapping[str, int]) -> str:
    return ", ".join(f"{name} ({size})" for name, size in sizes.items() if name != "log_weight")


def pack_state(state: FilterState, layout: Layout | None) -> Content:
    content = {"random_key": state.key, "warned": state.warned, "position": pack_position(state.position)}
    if state.cloud is None or state.first is None or layout is None:
        return content
    return content | {
        "cloud": pack_cloud(state.cloud, layout),
        "log_total_weight": state.level,
        "log_likelihood": state.log_likelihood,
        "first_row": pack_row(state.first),
        "recent_rows": [pack_row(row) for row in state.recent],
        "updates": state.updates,
        "before_predict": state.before_predict and pack_state(state.before_predict, layout),
    }


def unpack_state(content: Content, spare: FilterCore) -> FilterState:
    """The state that `pack_state` stored. It is tried on a `spare` filter."""
    key, position = operator.index(content["random_key"]), unpack_position(content["position"])
    _require(0 <= key < 2**63, "the random key is out of range")
    state = FilterState(key, warned=bool(content["warned"]))
    if position.index < 0:
        return state
    first, before = unpack_row(content["first_row"]), content["before_predict"]
    layout = spare.start(first).layout
    state = replace(
        state,
        position=position,
        cloud=(cloud := unpack_cloud(content["cloud"], layout)),
        level=float(content["log_total_weight"]),
        log_likelihood=float(content["log_likelihood"]),
        first=first,
        recent=tuple(unpack_row(row) for row in content["recent_rows"]),
        updates=operator.index(content["updates"]),
        before_predict=before and unpack_state(before, spare),
    )
    _require(math.isfinite(cloud[-1].max() + state.level), "the weights are not finite")
    _require(bool(state.recent), "the latest row is missing")
    if layout.mode_names:
        _require(np.isin(cloud[layout.mode_row], range(len(layout.mode_names))).all(), "a mode is out of range")
    spare.set_state(state)
    return state


def _require(holds: bool | np.bool_, cause: str) -> None:
    if not holds:
        raise CheckpointError(f"its content is not a filter's state: {cause}")
