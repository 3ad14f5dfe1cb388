"""A table as named columns of text, whatever it came from."""

from __future__ import annotations

import difflib
import functools
import json
from collections.abc import Container, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from smc.errors import DataError
from smc.io.options import MAX_COLUMNS, ReadOptions, flag
from smc.io.records import LineError, quote
from smc.io.table import headers
from smc.io.table.cells import column_mark, read_label

if TYPE_CHECKING:
    import pandas as pd

Cells = Sequence[str]
_SAMPLE = 2000  # rows, by which columns are judged


class Sheet:
    """Column names, and rows of cells with their line numbers: a whole file's, or the first of a stream.

    `place` is what a message calls a row. `headed` is false where the columns have only their positions for names.
    Where the source has types, `texts` names the columns that are text, or `frame` is the source itself.
    """

    def __init__(
        self,
        names: Sequence[str],
        rows: list[tuple[int, Cells]],
        *,
        units: Sequence[str] = (),
        separator: str | None = None,
        place: str = "line",
        headed: bool = True,
        texts: Container[str] = (),
        frame: pd.DataFrame | None = None,
    ) -> None:
        check_width(len(names))
        self.names = [read_label(name) or "" for name in names]
        self.rows, self.separator, self.place, self.headed = rows, separator, place, headed
        self.texts, self.frame = texts, frame
        split = [headers.split_unit(name) for name in self.names]
        self.keys = [key for key, _ in split]
        below = [unit.strip(" ()[]").lower() for unit in units] + [""] * len(names)
        self.units = [unit or other for (_, unit), other in zip(split, below, strict=False)]

    def column(self, position: int) -> Iterator[str]:
        return (cells[position] for _, cells in self.rows if position < len(cells))

    @functools.cached_property
    def sample(self) -> list[Cells]:
        """Rows from all over the table, in their order. A regular choice could fall in step with a fleet's turns."""
        if len(self.rows) <= _SAMPLE:
            return [cells for _, cells in self.rows]
        return [self.rows[k][1] for k in np.sort(np.random.default_rng(0).choice(len(self.rows), _SAMPLE, False))]

    def sampled(self, position: int, about: int = _SAMPLE) -> list[str]:
        """A column's cells in the sample, or in `about` so many of its rows."""
        rows = self.sample[:: max(len(self.sample) // about, 1)]
        return [cells[position].strip() if position < len(cells) else "" for cells in rows]

    def is_constant(self, position: int) -> bool:
        """Whether a column has one value throughout, in enough rows to tell."""
        cells = filter(None, map(str.strip, self.column(position)))
        first = next(cells, "")
        return len(self.rows) > 2 and all(cell == first for cell in cells)

    def label(self, position: int) -> str:
        """What a flag would call a column: its name if that is enough, and else its position."""
        name = self.names[position]
        return name if name and self.names.count(name) == 1 else str(position + 1)

    def named(self, keys: Container[str]) -> list[int]:
        """The positions of the columns whose keys are among `keys`."""
        return [k for k, key in enumerate(self.keys) if key in keys]

    def mark(self, position: int, options: ReadOptions) -> str | None:
        """A column's decimal mark, where it is known."""
        return options.decimal or column_mark(self.column(position), self.separator)

    def find(self, wanted: str | Sequence[str] | None, field: str) -> list[int]:
        """The positions of the columns that an option's value names; none for None or "none"."""
        if wanted is None or (wanted == "none" and "none" not in self.names):
            return []
        if not isinstance(wanted, list | tuple):
            wanted = [str(wanted)] if str(wanted) in self.names else str(wanted).split(",")
        return [self._position(str(name).strip(), field) for name in wanted]

    def listing(self, positions: Iterable[int] | None = None) -> str:
        """Some columns' names, or all, for a message."""
        names = [quote(self.names[k]) for k in (range(len(self.names)) if positions is None else positions)]
        return ", ".join(names[:20]) + (f" and {len(names) - 20} more" if len(names) > 20 else "")

    def _position(self, name: str, field: str) -> int:
        folded = headers.fold(name)
        for wanted, among in ((name, self.names), (folded, list(map(headers.fold, self.names))), (folded, self.keys)):
            found = [k for k, other in enumerate(among) if wanted and other == wanted]
            if len(found) > 1:
                places = flag(field, *(k + 1 for k in found))
                raise DataError(f"{len(found)} columns are called {quote(name)}. Give one by its position: {places}.")
            if found:
                return found[0]
        if name.isdecimal() and len(name) < 9 and 1 <= int(name) <= len(self.names):
            return int(name) - 1
        close = difflib.get_close_matches(folded, self.keys, n=1)
        guess = f" Did you mean {quote(self.names[self.keys.index(close[0])])}?" if close else ""
        raise DataError(f"{flag(field)} names no column: {quote(name)}.{guess} The columns are {self.listing()}.")


def check_width(width: int) -> None:
    if width > MAX_COLUMNS:
        raise DataError(f"It has {width:,} columns and the limit is {MAX_COLUMNS:,}. Put one step on each row.")


def json_value(text: str) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        raise LineError(f"{quote(text)} is not valid JSON") from None


def json_cells(value: Any) -> dict[str, str]:
    """One JSON record as cells by name. A bare number or list is `y`; an inner object's fields count as outer ones."""
    if not isinstance(value, dict):
        return {"y": _json_cell(value)}
    cells = {}
    for name, item in value.items():
        if isinstance(item, dict):
            cells.update({inner: _json_cell(part) for inner, part in item.items() if inner not in value})
        else:
            cells[name] = _json_cell(item)
    return cells


def _json_cell(value: Any) -> str:
    return "" if value is None else json.dumps(value) if isinstance(value, list) else str(value)
