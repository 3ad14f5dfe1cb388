"""A filter's state as a checkpoint's content, and back.

Rows and clouds are stored by the names of their parts, so that a file does not depend on how they lie in memory.
Whatever holds filters, such as a smoother, is saved by the same two functions if it has `_pack` and `_unpack`.
"""

from __future__ import annotations

import itertools
import math
import operator
import os
import weakref
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from smc.checkpoint import format as checkpoint
from smc.checkpoint.fingerprint import Description
from smc.engine.recipe import Layout, Recipe, triangle
from smc.engine.runner import PastRow
from smc.errors import CheckpointError, spell
from smc.filters.base import Filter, fresh
from smc.filters.core import FilterState
from smc.timeline import DT, FIRST, HEADER, INDEX, MOVE, REPEAT, START, STAY, TIME, Position, Situation

Content = dict[str, Any]

_KINDS = {"first": FIRST, "move": MOVE, "stay": STAY}
_HEADER = {"index": INDEX, "time": TIME, "dt": DT, "earlier_updates": REPEAT}
_EARLIER = "earlier_"
_descriptions: weakref.WeakKeyDictionary[Recipe, Description] = weakref.WeakKeyDictionary()


class Resumable(Protocol):
    def _pack(self) -> Content:
        """All state, as plain values and arrays."""

    def _unpack(self, content: Content) -> None:
        """Replace all state, or else raise `CheckpointError` with nothing changed."""


def save(thing: Filter | Resumable, path: str | os.PathLike[str], extras: Content | None = None) -> None:
    """Write all of `thing`'s state, and in the same atomic file any `extras` of the caller's."""
    content = pack(thing) if isinstance(thing, Filter) else thing._pack()
    checkpoint.write(path, _kind(thing), {**content, "extras": extras or {}})


def restore(thing: Filter | Resumable, path: str | os.PathLike[str],
            check_extras: Callable[[Content], object] | None = None) -> Content:  # fmt: skip
    """Replace all of `thing`'s state, and give the extras. `check_extras` may refuse them before anything changes."""
    with checkpoint.reading(path, _kind(thing)) as content:
        extras: Content = content.pop("extras")
        if check_extras is not None:
            check_extras(extras)
        if isinstance(thing, Filter):
            with thing.internals.lock:
                thing.internals.set_state(unpack(thing, content))
        else:
            thing._unpack(content)
    return extras


def pack(filter: Filter) -> Content:
    """What the filter is, and all that it has learnt."""
    with filter.internals.lock:
        state, layout = filter.internals.state(), filter.internals.runner.layout if filter.internals.runner else None
    return {
        "filter": _kind(filter),
        "n_particles": filter.internals.recipe.n_particles,
        "model": _description(filter).packed(),
        "state": _pack_state(state, layout),
    }


def unpack(filter: Filter, content: Content) -> FilterState:
    """The state that `pack` stored, for `filter.internals.set_state`, which will take it. The filter is not changed."""
    if content["filter"] != _kind(filter):
        raise CheckpointError(f"it holds the state of a {content['filter']}, and this is a {_kind(filter)}")
    _description(filter).check(content["model"])
    if content["n_particles"] != (n := filter.internals.recipe.n_particles):
        raise CheckpointError(f"it was saved with {spell(n_particles=content['n_particles'])}, and this filter has {n}")
    return _unpack_state(content["state"], fresh(filter, quiet=True))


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


def _kind(thing: object) -> str:
    """The name of the nearest class that is ours: a user's subclass keeps the same state."""
    kinds = type(thing).__mro__
    return next((kind for kind in kinds if kind.__module__.startswith("smc.")), kinds[0]).__name__


def _description(filter: Filter) -> Description:
    """Kept, because a stream saves often and a model may hold a large map."""
    if filter.internals.recipe not in _descriptions:
        _descriptions[filter.internals.recipe] = Description(filter.internals.recipe.model)
    return _descriptions[filter.internals.recipe]


def _blocks(layout: Layout) -> dict[str, list[int]]:
    """The rows of a cloud, by what they hold."""
    names = ["state"] * layout.size + ["other"] * (layout.n_rows - layout.size) + ["log_weight"]
    if packed := layout.n_averaged - layout.size:  # each particle is a Gaussian
        held = ["kalman_covariance"] * (0 if layout.derived else packed) + ["kalman_factors"] * packed
        names[layout.size : layout.size + len(held)] = held
    if layout.mode_names and layout.mode_row >= layout.size:
        names[layout.mode_row] = "mode"
    starts = [start for start, _, _ in layout.reserved.values()]
    for name, (start, stop) in zip(layout.reserved, itertools.pairwise([*starts, layout.n_rows]), strict=True):
        # A move's window is made of earlier copies of the rows that come before all that is reserved.
        held = [_EARLIER + own for own in names[: starts[0]]] if name == "window" else [name]
        names[start:stop] = itertools.islice(itertools.cycle(held), stop - start)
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


def _pack_state(state: FilterState, layout: Layout | None) -> Content:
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
        "before_predict": state.before_predict and _pack_state(state.before_predict, layout),
    }


def _unpack_state(content: Content, twin: Filter) -> FilterState:
    """`twin` is a spare filter, on which the state is tried."""
    key, position = operator.index(content["random_key"]), unpack_position(content["position"])
    _require(0 <= key < 2**63, "the random key is out of range")
    state = FilterState(key, warned=bool(content["warned"]))
    if position.index < 0:
        return state
    first, before = unpack_row(content["first_row"]), content["before_predict"]
    layout = twin.internals.start(first).layout
    state = replace(
        state,
        position=position,
        cloud=(cloud := unpack_cloud(content["cloud"], layout)),
        level=float(content["log_total_weight"]),
        log_likelihood=float(content["log_likelihood"]),
        first=first,
        recent=tuple(unpack_row(row) for row in content["recent_rows"]),
        updates=operator.index(content["updates"]),
        before_predict=before and _unpack_state(before, twin),
    )
    _require(math.isfinite(cloud[-1].max() + state.level), "the weights are not finite")
    _require(bool(state.recent), "the latest row is missing")
    if layout.mode_names:
        _require(np.isin(cloud[layout.mode_row], range(len(layout.mode_names))).all(), "a mode is out of range")
    twin.internals.set_state(state)
    return state


def _require(holds: Any, cause: str) -> None:
    if not holds:
        raise CheckpointError(f"its content is not a filter's state: {cause}")
