"""`values[mask]`, for a mask that differs between particles."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from smc.compiler.ir.symbol import Symbol, Untraceable


def through_numpy(name: str) -> Callable[..., Any]:
    """A method that calls NumPy's function of that name."""
    return lambda self, *args, **options: getattr(np, name)(self, *args, **options)


def _node(entry: Any) -> object:
    return ("node", entry.id) if type(entry) is Symbol else entry


class Picked(NDArrayOperatorsMixin):
    """Its length is not known, so it keeps the entries that were not picked as well."""

    def __init__(self, values: np.ndarray, mask: np.ndarray) -> None:
        self.values, self.mask = values, mask

    def spread_for(self, mask: Any) -> np.ndarray:
        pairs = zip(self.mask.flat, np.asarray(mask).flat, strict=False)
        if np.shape(mask) != self.mask.shape or any(_node(a) != _node(b) for a, b in pairs):
            raise Untraceable("it pairs entries that different masks picked; use np.where(mask, a, b)")
        return self.values

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, out: Any = None) -> Picked:
        if method != "__call__" or ufunc is np.matmul or any(type(v) is not Picked and np.ndim(v) for v in inputs):
            raise Untraceable("it picks entries with a mask; use np.where(mask, a, b)")
        return Picked(ufunc(*(v.spread_for(self.mask) if type(v) is Picked else v for v in inputs)), self.mask)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        neutral = {np.sum: False, np.any: False, np.prod: True, np.all: True}
        if function is np.mean and len(args) == 1 and not options:
            return self.sum() / self.size
        if function not in neutral or len(args) > 1 or options:
            raise Untraceable("it picks entries with a mask; use np.where(mask, a, b)")
        return function(np.where(self.mask, self.values, neutral[function]))

    sum, any, prod, all, mean = map(through_numpy, ("sum", "any", "prod", "all", "mean"))

    @property
    def size(self) -> Symbol:
        return np.sum(self.mask).item()
