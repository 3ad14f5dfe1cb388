"""Whole tables from delimited text and DataFrames."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from smc.data import Data
from smc.errors import DataError, counted
from smc.io.options import MAX_LINE, MAX_PREAMBLE, ReadOptions
from smc.io.table.cells import is_missing, is_value
from smc.io.table.layout import TextLayout, find_layout, is_comment, late_start, split_cells
from smc.io.table.sheet import Cells, Sheet, check_width
from smc.io.table.text import check_rows, split_lines

_SUMMARY = re.compile(r"(?:grand )?totals?|sum|summe|gesamt|mean|average", re.IGNORECASE)


def text_sheet(text: str, options: ReadOptions, notes: list[str]) -> Sheet:
    """The table in delimited text, without its titles, comments, repeated headers and totals."""
    lines = split_lines(text)
    if (longest := max(map(len, lines))) > MAX_LINE:
        raise DataError(f"It has a line of {longest:,} characters and the limit is {MAX_LINE:,}. Is it a table?")
    skipped = late_start(lines)
    layout = find_layout(lines[skipped : skipped + MAX_PREAMBLE + 50], options)
    if layout.start >= MAX_PREAMBLE + 50:
        raise DataError(f"No table starts within its first {MAX_PREAMBLE} lines. Remove what stands above the data.")
    layout = layout._replace(start=skipped + layout.start)
    header = layout.names if layout.headed else None
    rows = [row for row in _split_rows(lines, layout) if row[1] != header]
    while rows and not "".join(rows[-1][1]).strip() and len(layout.names) > 1:
        rows.pop()
    if rows and _SUMMARY.fullmatch(next((cell.strip(" :") for cell in rows[-1][1] if cell.strip()), "")):
        notes.append(f"Left out the summary row on line {rows.pop()[0]}.")
    if len(rows) > 2 and _is_ruling(rows[0][1], [cells for _, cells in rows[1:50]]):
        notes.append(f"Left out line {rows.pop(0)[0]}, which holds dashes where units would stand.")
    if rows and len(layout.names) == 1:
        blanks = sum(not line.strip() for line in lines[rows[0][0] : rows[-1][0]])
        if blanks:
            notes.append(f"Skipped {counted(blanks, 'empty line')}. Write NaN for a missing observation.")
    return layout.sheet(rows)


def _is_ruling(first: Cells, later: list[Cells]) -> bool:
    """Whether a first row of dashes is no row of missing values: its dashes are long, or it lacks even its label."""
    dashes = [cell.strip() for cell in first if re.fullmatch(r"\s*[-=]+\s*", cell)]
    if not dashes or any(map(is_value, first)):
        return False
    labels = [k for k in range(len(first)) if all(k < len(row) and row[k].strip()[:1].isalpha() for row in later)]
    return any(is_missing(first[k]) for k in labels) or max(map(len, dashes)) > 2


def _split_rows(lines: list[str], layout: TextLayout) -> Iterator[tuple[int, Cells]]:
    position, separator = layout.start, layout.separator
    while position < len(lines):
        line = lines[position]
        position += 1
        if not line[:1].isdigit() and (not line.strip(" ") or is_comment(line)):
            continue
        if line.count('"') % 2 and (joined := _quoted_lines(lines[position - 1 : position + 50], layout)):
            yield position, joined[0]
            position += joined[1] - 1
        elif cells := split_cells(line, separator):
            yield position, cells


def _quoted_lines(lines: list[str], layout: TextLayout) -> tuple[list[str], int] | None:
    """A row with line breaks inside quotes, and how many lines it takes. None if the quote is only a stray one."""
    reader = csv.reader((line + "\n" for line in lines), delimiter=layout.separator, skipinitialspace=True, strict=True)
    try:
        cells = next(reader)
    except csv.Error:
        return None
    return (cells, reader.line_num) if len(cells) == len(layout.names) else None


def as_frame(source: Any) -> pd.DataFrame:
    """A DataFrame, a Series or a record of positions as a DataFrame, with an index that means something as columns."""
    if isinstance(source, Data):
        parts = {"time": source.times, "group": source.groups}
        frame = source.y if isinstance(source.y, pd.DataFrame) else pd.DataFrame(source.y)
        source = frame.assign(**{name: np.asarray(part) for name, part in parts.items() if part is not None})
    if isinstance(source, pd.Series):
        source = source.to_frame("y" if source.name is None else source.name)
    if not isinstance(source, pd.DataFrame):
        raise DataError(f"Expected a path or a pandas DataFrame; got {type(source).__name__}.")
    check_rows(len(source))
    check_width(source.shape[1])
    index = source.index
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex | pd.PeriodIndex) and index.name is None:
        source = source.rename_axis("time")
    names = source.index.names
    return source.reset_index() if all(name is not None and name not in source for name in names) else source


def frame_sheet(frame: pd.DataFrame) -> Sheet:
    """A DataFrame's cells as text, which loses no precision and lets one reader serve every source."""
    columns = [_column_text(frame.iloc[:, k]) for k in range(frame.shape[1])]
    rows: list[tuple[int, Cells]] = list(enumerate(zip(*columns, strict=True), 1))
    return Sheet([str(name) for name in frame.columns], rows, place="row", frame=frame)


def _column_text(column: pd.Series) -> list[str]:
    if isinstance(column.dtype, pd.PeriodDtype) and column.array.freqstr.lstrip("0123456789")[0] not in "YA":
        column = column.dt.start_time  # but a year stays a number
    if column.dtype.kind == "M":
        zone = "Z" if column.dt.tz else ""
        moments = (column.dt.tz_convert(None) if zone else column).to_numpy("datetime64[us]")
        texts = np.datetime_as_string(moments).tolist()
        return ["" if text == "NaT" else text.removesuffix(".000000") + zone for text in texts]
    if column.dtype.kind == "m":
        column = column.dt.total_seconds()
    values = (value.tolist() if isinstance(value, np.ndarray) else value for value in column.tolist())
    return ["" if value is None else str(value) for value in values]
