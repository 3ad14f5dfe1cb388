"""Which column tells vehicles apart: the one that parts the rows into smooth paths."""

from __future__ import annotations

import functools
import re
from collections.abc import Callable, Container, Iterator
from typing import SupportsFloat

import numpy as np

from smc.io.gps.journeys import metres_between
from smc.io.options import flag
from smc.io.records import quote
from smc.io.table import headers
from smc.io.table.judging import Nominee, by_name
from smc.io.table.sheet import Sheet

_MEASURED = re.compile(r"[+-]?\d*[.,]\d*[1-9]\d*")
# The most that the mean step may keep of its length when the rows are parted, and the fewest rows to each part: for a
# column that is named like an identity, and for any other.
_IDENTITY, _OTHER = (0.7, 3), (0.25, 5)
_FEWEST = 5  # steps, from which a clock can be judged


class SampledFixes:
    """A sample of a log's fixes, in time order, to be parted in different ways.

    `seconds` and `accuracy` are `(n,)` and `places` `(n, 2)`, for the rows of `sheet.sample`; NaN where unknown.
    """

    def __init__(self, sheet: Sheet, seconds: np.ndarray, places: np.ndarray, accuracy: np.ndarray) -> None:
        known = np.flatnonzero(np.isfinite(seconds + places[:, 0]))
        self._sheet, self._rows = sheet, known[np.argsort(seconds[known], kind="stable")]
        self._seconds, self._places, self._accuracy = (part[self._rows] for part in (seconds, places, accuracy))

    def speed(self, group: int | None) -> float:
        """The median speed, in m/s, from one fix of a vehicle to its next; 0 if there are too few."""
        metres, seconds = self._steps(self._codes(group))
        return float(np.median(metres[seconds > 0] / seconds[seconds > 0])) if np.sum(seconds > 0) >= _FEWEST else 0.0

    def is_scrambled(self) -> bool:
        """Whether the rows make a smooth path as they stand, which putting them in time order would break up."""
        if len(self._rows) <= _FEWEST:
            return False
        places = self._places[np.argsort(self._rows)]
        return bool(abs(metres_between(places[:-1], places[1:])).mean() + 1.0 < 0.5 * self._whole.mean())

    def nominees(self, taken: Container[int]) -> list[Nominee[int]]:
        """Columns that are named as groups; and unless one of them has several values, any that parts the paths."""
        named = by_name(self._sheet, headers.GROUP)
        if several := [one for one in named if not self._sheet.is_constant(one.choice) or len(self._rows) < 3]:
            return several[:1]
        found: dict[bytes, Nominee[int]] = {}
        for k, codes, is_identity in self._partitions(taken):
            share, fewest = _IDENTITY if is_identity else _OTHER
            # One leap, which any column that changes there would explain, speaks only for an identity.
            kept = self._kept(codes, np.mean if is_identity else _usual)
            if len(codes) >= fewest * (codes.max() + 1) and kept < share:
                found.setdefault(codes.tobytes(), Nominee(k, self._sheet.label(k), kept - is_identity))
        return list(found.values()) or named

    def doubts(self, taken: Container[int]) -> list[str]:
        """For a log that is read as one track, a note on a column that may yet tell vehicles apart."""
        for k, codes, is_identity in self._partitions(taken):
            in_blocks = np.count_nonzero(np.diff(codes)) == codes.max()
            if (in_blocks and is_identity) or self._kept(codes, np.mean if in_blocks else _usual) < _OTHER[0]:
                name = quote(self._sheet.label(k))
                return [f"The column {name} may tell tracks apart. If it does, give {flag('group', name)}."]
        return []

    def _partitions(self, taken: Container[int]) -> Iterator[tuple[int, np.ndarray, bool]]:
        """Each column of labels that recur, with their codes, and whether it is named like an identity; those first."""
        words = [headers.words(name) for name in self._sheet.names]
        identities = [bool(some & headers.IDENTITY_WORDS) for some in words]
        for k in sorted(range(len(words)), key=lambda k: not identities[k]):
            if k in taken or words[k] & {*headers.QUALITY_WORDS, "segment"}:
                continue
            if identities[k] or not any(map(_MEASURED.fullmatch, self._sheet.sampled(k, 50))):
                codes = self._codes(k)
                if 0 < codes.max(initial=0) < len(codes) // 2:
                    yield k, codes, identities[k]

    def _codes(self, column: int | None) -> np.ndarray:
        if column is None:
            return np.zeros(len(self._rows), int)
        cells, codes = self._sheet.sampled(column), dict[str, int]()
        return np.array([codes.setdefault(cells[row], len(codes)) for row in self._rows], int)

    def _steps(self, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The metres, beyond what their accuracy explains, and the seconds between successive fixes with one code."""
        order = np.argsort(codes, kind="stable")
        same = np.diff(codes[order]) == 0
        a, b = order[:-1][same], order[1:][same]
        slack = np.nan_to_num(self._accuracy[a] + self._accuracy[b])
        metres = abs(metres_between(self._places[a], self._places[b]))
        return np.maximum(metres - slack, 0.0), self._seconds[b] - self._seconds[a]

    @functools.cached_property
    def _whole(self) -> np.ndarray:
        return self._steps(self._codes(None))[0]

    def _kept(self, codes: np.ndarray, average: Callable[[np.ndarray], SupportsFloat]) -> float:
        """The average step within the parts, as a share of that without them. A metre is added, for the noise."""
        return (float(average(self._steps(codes)[0])) + 1.0) / (float(average(self._whole)) + 1.0)


def _usual(steps: np.ndarray) -> float:
    """The mean of all but the longest tenth."""
    return float(np.sort(steps)[: max(int(0.9 * len(steps)), 1)].mean())
