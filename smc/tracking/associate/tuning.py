"""Choosing a tracker's settings by the likelihood that its filter gives the scans."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from typing import TypeVar

import numpy as np

from smc.errors import DataError
from smc.tracking.targets.core import TrackerCore
from smc.tracking.targets.records import Arrival

Settings = TypeVar("Settings", bound=tuple[float, ...])  # a named tuple of positive numbers
Bounds = Mapping[str, tuple[float, float]]

_MOST_RETURNS, _MOST_SCANS, _FEWEST_SCANS = 4000, 800, 10  # that settings are tried on
_WORTHWHILE = 0.5  # a gain in log-likelihood


def likelihood(core: TrackerCore, scans: Iterable[Arrival]) -> float:
    """`core` starts afresh. Settings under which there are too many plausible pairs count as impossible."""
    core.set_state(core.blank(0))
    try:
        for scan in scans:
            core.advance(*scan)
    except DataError:
        return -math.inf
    return core.state().log_likelihood


def stretch(starts: np.ndarray, end: int, *, latest: bool, most: int = _MOST_SCANS) -> range:
    """The scans before `end` to learn from: the `latest`, or else those around the middle return."""
    length = min(max(_MOST_RETURNS * end // max(starts[end], 1), _FEWEST_SCANS), most, end)
    middle = int(starts.searchsorted(starts[end] / 2))
    first = end - length if latest else min(max(middle - length // 2, 0), end - length)
    return range(first, first + length)


def climb(height: Callable[[Settings], float], starts: Iterable[Settings], bounds: Bounds,
          n_rounds: int) -> tuple[Settings, float]:  # fmt: skip
    """The best settings near the best of `starts`, and their height. Those in `bounds` are scaled, one at a time.

    Each has its own factor, which keeps its direction while that helps, and otherwise shrinks.
    """
    top, best = max(((height(start), start) for start in starts), key=lambda pair: pair[0])
    factors = dict.fromkeys(bounds, 2.0)
    for _ in range(n_rounds):
        for name, (low, high) in bounds.items():
            if abs(math.log(factors[name])) < 0.1:
                continue
            gains = turns = 0
            while gains < 4 and turns < (1 if gains else 2):
                value = min(max(getattr(best, name) * factors[name], low), high)
                trial = best._replace(**{name: value})  # type: ignore[attr-defined]
                if trial != best and (found := height(trial)) > top + _WORTHWHILE:
                    top, best, gains, turns = found, trial, gains + 1, 0
                else:
                    factors[name], turns = 1 / factors[name], turns + 1
            factors[name] **= 1.0 if gains > 1 else 0.5
    return best, top
