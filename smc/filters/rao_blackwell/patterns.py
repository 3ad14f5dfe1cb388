"""Kernels for constant matrices, traced once for each pattern of their entries and then only given new numbers.

Tracing the Kalman step costs more than a short run does, and fitting builds a filter for every set of values.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable, Iterator
from typing import cast

import numpy as np

from smc.compiler.ops import Value
from smc.compiler.runtime.kernel import Kernel, compile_kernel
from smc.compiler.runtime.lanes import Lane
from smc.model.linear import LinearGaussian, SwitchingLinear
from smc.model.linear.affine import Affine, is_regular
from smc.model.step import Step
from smc.timeline import FIRST, MOVE, Situation

_ZERO, _ONE, _AS_BEFORE, _FREE = range(4)  # _AS_BEFORE: as in the mode before


@functools.lru_cache(256)
def _compiled(key: Hashable) -> list[Kernel]:
    """The kernel of that key, once there is one."""
    return []


class Pattern:
    """Stands in for a model whose maps and switch, at rows of one situation, do not depend on the step."""

    def __init__(self, maps: dict[str, list[Affine]], shares: np.ndarray | None, given_rows: int) -> None:
        self.given_rows = given_rows
        self._given = maps
        stacks = {(which, k): np.array([one[k] for one in modes]) for which, modes in maps.items() for k in range(3)}
        stacks.update({} if shares is None else {("shares", 1): np.atleast_2d(shares)})
        self._kinds = {place: _kinds(stack, place[1]) for place, stack in stacks.items()}
        self._values = np.concatenate([[], *(stack[self._kinds[place] == _FREE] for place, stack in stacks.items())])
        self.regular = "sensor" not in maps or is_regular(stacks["sensor", 2])
        self._traced: dict[tuple[str, int], np.ndarray] = {}

    def kernel(self, body: Callable[[Lane, Pattern, Step], None], situation: Situation, purpose: Hashable) -> Kernel:
        """The kernel of `body`. All else that it depends on must be in `purpose`."""
        words = tuple(one[3:] for modes in self._given.values() for one in modes)
        kinds = tuple((kinds.shape, kinds.tobytes()) for kinds in self._kinds.values())
        key = purpose, situation._replace(sensor=None), self.given_rows, self.regular, words, kinds

        def traced(lane: Lane) -> None:
            symbols = iter([lane.lift(value) for value in self._values.tolist()])  # so they are the first constants
            self._traced = {place: _filled(kinds, place[1], symbols) for place, kinds in self._kinds.items()}
            body(lane, self, Step(lane, situation))

        kept = _compiled(key)
        if not kept:
            kept.append(compile_kernel(traced))
        known = kept[0]
        constants = np.concatenate([self._values, known.constants[len(self._values) :]])
        return Kernel(known.words[0], constants, known.checks)

    @property
    def internals(self) -> Pattern:
        return self

    def maps(self, which: str, step: Step, size: int) -> list[Affine]:
        parts = zip(*(self._traced[which, k] for k in range(3)), self._given[which], strict=True)
        return [Affine(matrix, offset, cov, given.label, given.angles) for matrix, offset, cov, given in parts]

    def switch(self, step: Step) -> np.ndarray:
        return self._traced["shares", 1]

    def first_shares(self, step: Step) -> np.ndarray:
        return self._traced["shares", 1][0]  # type: ignore[no-any-return]


def pattern_of(model: LinearGaussian | SwitchingLinear, situation: Situation, size: int) -> Pattern | None:
    """None if anything that rows of this situation need depends on the step."""
    kind, internals = situation.kind, model.internals
    needed = ["start"] * (kind == FIRST) + ["move"] * (kind == MOVE) + ["sensor"] * (situation.y_shape is not None)
    if not all(map(internals.is_constant, needed)):
        return None
    shares = None
    if isinstance(model, SwitchingLinear) and len(internals.modes) > 1 and kind in (FIRST, MOVE):
        shares = model.internals.constant_start if kind == FIRST else model.internals.constant_switch
        if shares is None:
            return None
    no_step = cast(Step, None)  # constant maps never read it
    return Pattern({which: internals.maps(which, no_step, size) for which in needed}, shares, internals.given_rows)


def _kinds(stack: np.ndarray, part: int) -> np.ndarray:
    """What each entry is, of the modes' matrices (`part` 0), offsets (1) or covariances (2: the lower triangle's)."""
    kinds = np.full(stack.shape, _FREE, np.int8)
    kinds[1:][stack[1:] == stack[:-1]] = _AS_BEFORE
    if part == 0:
        kinds[stack == 1] = _ONE
    kinds[stack == 0] = _ZERO
    return kinds * np.tri(stack.shape[1], dtype=np.int8) if part == 2 else kinds


def _filled(kinds: np.ndarray, part: int, symbols: Iterator[Value]) -> np.ndarray:
    stack = np.empty(kinds.shape, object)
    for place, kind in np.ndenumerate(kinds):
        before = stack[place[0] - 1, *place[1:]]
        stack[place] = next(symbols) if kind == _FREE else before if kind == _AS_BEFORE else float(kind == _ONE)
    return np.where(np.tri(kinds.shape[1], dtype=bool), stack, stack.transpose(0, 2, 1)) if part == 2 else stack
