"""A record of observations, with its times, inputs and sensors."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np

from smc.errors import DataError

_PER_ROW = ("y", "times", "u", "sensors", "truth", "groups")


@dataclass(frozen=True, eq=False, repr=False)
class Data:
    """A record that serves wherever `y` does. Every part but `name` has one entry for each row.

    `truth` holds the true states, `(T, d)` or their leading columns, with NaN where unknown. `groups` says
    which track each row belongs to, when a record holds several.
    """

    y: Any
    times: Any = None
    u: Any = None
    sensors: Any = None
    truth: Any = None
    _: KW_ONLY
    groups: Any = None
    name: str | None = None

    def __post_init__(self) -> None:
        for part in _PER_ROW:
            values = getattr(self, part)
            if values is None and part != "y":
                continue
            if isinstance(values, str) or not hasattr(values, "__len__") or getattr(values, "ndim", 1) == 0:
                raise DataError(f"{part} needs one entry for each row, such as a list or an array; got {values!r}.")
            if len(values) != len(self.y):
                raise DataError(f"y has {len(self.y)} rows but {part} has {len(values)}; give one entry for each row.")

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: Any) -> Data:
        """The rows picked by a slice, an array of positions or a mask."""
        positions = np.atleast_1d(np.arange(len(self))[rows])
        return replace(self, **{part: _take(getattr(self, part), positions) for part in _PER_ROW})

    def split(self) -> dict[Any, Data]:
        """One record for each of `groups`, by name, in order of first appearance."""
        if self.groups is None:
            raise DataError("This record has no groups to split by; give Data(..., groups=).")
        positions: dict[Any, list[int]] = {}
        for position, group in enumerate(np.asarray(self.groups).tolist()):
            positions.setdefault(group, []).append(position)
        return {group: replace(self[rows], groups=None, name=str(group)) for group, rows in positions.items()}

    def __repr__(self) -> str:
        parts = ", ".join(part for part in _PER_ROW if getattr(self, part) is not None)
        return f"<Data{f' {self.name!r}' if self.name else ''}: {len(self)} rows of {parts}>"


def _take(values: Any, positions: np.ndarray) -> Any:
    if values is None:
        return None
    if hasattr(values, "iloc"):
        return values.iloc[positions]
    return values[positions] if hasattr(values, "dtype") else [values[k] for k in positions]
