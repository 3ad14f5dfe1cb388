"""Where an index that holds symbols points."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from smc.compiler import ops
from smc.compiler.frontend import kinds
from smc.compiler.ir.symbol import Symbol, Untraceable
from smc.compiler.ops import Value


def places(shape: tuple[int, ...], index: tuple[Any, ...]) -> tuple[Symbol, np.ndarray, list[range]]:
    """Where `index` lies in a flat array: at `start + offsets`. And the shares of `start` that each symbol can give."""
    if len(index) > len(shape):
        raise IndexError(f"too many indices for an array of shape {shape}")
    if any(part is None or part is Ellipsis for part in index):
        raise Untraceable("it indexes a table in an unusual way; give one index or slice for each axis")
    moving, offsets, shares = [], np.zeros((), int), []
    for axis, (part, size) in enumerate(zip([*index, *[slice(None)] * len(shape)], shape, strict=False)):
        step = math.prod(shape[axis + 1 :])
        if type(part) is Symbol:
            position = checked_index(part, size)
            moving.append(position if step == 1 else position * float(step))
            shares.append(range(0, size * step, step))
        else:
            offsets = np.add.outer(offsets, np.arange(size)[part] * step)
    return ops.total(moving), offsets, shares


def checked_index(index: Symbol, size: int) -> Symbol:
    """`index` as a position from 0, in something of that size."""
    if index.kind is np.bool_:
        raise Untraceable("it picks entries with a mask; use np.where(mask, a, b)")
    number, (low, high) = index.tape.number(index), (0, 1) if index.logical else index.bounds
    if low >= 0 and high < size:
        return number
    ok = (number >= -size) & (number < size)
    if not kinds.is_integer(index.kind):
        ok = ok & (np.floor(number) == number)
    message = f"index {{value}} is not a position in a table of {size}; hold it in range with np.clip and int()"
    ops.require(ok, number, IndexError, message)
    return number if low >= 0 else ops.where(number < 0, number + size, number)


def chosen(start: Symbol, starts: list[int], options: np.ndarray, kind: type) -> Value:
    """The option whose entry of `starts` equals `start`."""
    value = options[-1]
    for place, option in zip(starts[-2::-1], options[-2::-1], strict=True):
        value = kinds.select(start == start.tape.literal(float(place)), option, value, kind)
    return value
