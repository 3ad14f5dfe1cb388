"""The columns that no role has taken, with the values that they hold."""

from __future__ import annotations

import re
from collections.abc import Container, Sequence

import pandas as pd

from smc.io.options import ReadOptions
from smc.io.records import LineError
from smc.io.table.cells import is_missing, number_reader, unguarded
from smc.io.table.sheet import Sheet

# With a leading zero or a plus, or more digits than a float holds, a cell is a code and not a quantity.
_QUANTITY = re.compile(r"\s*-?(?:(?!0\d)(?!\d{16})\d[\d.,]*(?:e[+-]\d+)?|\.\d+)\s*", re.IGNORECASE)


def other_columns(sheet: Sheet, used: Container[int], lines: Sequence[int], options: ReadOptions) -> pd.DataFrame:
    """Their values on these lines. Numbers become numbers, text stays text, and a DataFrame's keep their types."""
    kept = [k for k in range(len(sheet.names)) if k not in used]
    if sheet.frame is not None:
        others = sheet.frame.iloc[[line - 1 for line in lines], kept].reset_index(drop=True)
        return others.set_axis([sheet.names[k] for k in kept], axis=1)
    by_line = dict(sheet.rows) if kept else {}
    columns = [pd.Series(index=range(len(lines)), dtype=object)]
    for k in kept:
        cells = [row[k] if k < len(row) else "" for row in map(by_line.__getitem__, lines)]
        if sheet.names[k] or any(cell.strip() for cell in cells):
            name = sheet.names[k] if sheet.names[k] and sheet.headed else f"column_{k + 1}"
            columns.append(_typed(sheet, k, cells, options).rename(name))
    return pd.concat(columns, axis=1).iloc[:, 1:]


def _typed(sheet: Sheet, column: int, cells: list[str], options: ReadOptions) -> pd.Series:
    distinct = [cell for cell in set(cells) if not is_missing(cell)]
    if distinct and sheet.names[column] not in sheet.texts and all(map(_QUANTITY.fullmatch, distinct)):
        try:
            numbers = dict(zip(distinct, map(number_reader(sheet.mark(column, options)), distinct), strict=True))
        except LineError:
            pass  # such as the date 14.03.2024
        else:
            whole = all(cell.strip(" -").isdecimal() for cell in distinct)
            return pd.Series(list(map(numbers.get, cells)), dtype=float).astype("Int64" if whole else float)
    return pd.Series([unguarded(cell.strip()) or None for cell in cells], dtype=object)
