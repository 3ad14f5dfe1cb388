"""Whole tables from text, JSON and DataFrames."""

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
from smc.io.records import LineError, Problem
from smc.io.table.layout import TextLayout, find_layout, is_comment, split_cells
from smc.io.table.sheet import Cells, Sheet, check_width, json_cells, json_value
from smc.io.table.text import check_rows

_SUMMARY = re.compile(r"(?:grand )?totals?|sum|summe|gesamt|mean|average", re.IGNORECASE)


def split_lines(text: str) -> list[str]:
    check_rows(text.count("\n") - 1)
    return text.split("\n")


def text_sheet(text: str, options: ReadOptions, notes: list[str]) -> Sheet:
    """The table in delimited text, without its titles, comments, repeated headers and totals."""
    lines = split_lines(text)
    if (longest := max(map(len, lines))) > MAX_LINE:
        raise DataError(f"It has a line of {longest:,} characters and the limit is {MAX_LINE:,}. Is it a table?")
    layout = find_layout(lines[: MAX_PREAMBLE + 50], options)
    if layout.start >= MAX_PREAMBLE + 50:
        raise DataError(f"No table starts within its first {MAX_PREAMBLE} lines. Remove what stands above the data.")
    header = layout.names if layout.headed else None
    rows = [row for row in _split_rows(lines, layout) if row[1] != header]
    while rows and not "".join(rows[-1][1]).strip() and len(layout.names) > 1:
        rows.pop()
    if rows and _SUMMARY.fullmatch(next((cell.strip(" :") for cell in rows[-1][1] if cell.strip()), "")):
        notes.append(f"Left out the summary row on line {rows.pop()[0]}.")
    if rows and len(layout.names) == 1:
        blanks = sum(not line.strip() for line in lines[rows[0][0] : rows[-1][0]])
        if blanks:
            notes.append(f"Skipped {counted(blanks, 'empty line')}. Write NaN for a missing observation.")
    return layout.sheet(rows)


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


def json_sheet(text: str) -> tuple[Sheet, list[Problem]]:
    """The records of JSON Lines, or of one JSON list, and the lines that are not JSON."""
    lines = [(k, line) for k, line in enumerate(split_lines(text), 1) if line.strip() and not is_comment(line)]
    records, problems, place = [], [], "line"
    try:
        whole = json_value("\n".join(line for _, line in lines))
    except LineError:
        for number, line in lines:
            try:
                records.append((number, json_cells(json_value(line))))
            except LineError as error:
                problems.append(error.at(number))
    else:
        if isinstance(whole, dict) and (len(lines) > 1 or "features" in whole):
            raise DataError("It is one JSON object. Give a list of records, one record a line, CSV or GPX.") from None
        items = whole if isinstance(whole, list) else [whole]
        check_rows(len(items))
        records, place = [(k, json_cells(item)) for k, item in enumerate(items, 1)], "record"
    if problems and not records:
        raise DataError(f"On {problems[0]}.")
    names = list(dict.fromkeys(name for _, record in records for name in record))
    check_width(len(names))
    check_rows(len(records) * len(names) // 50)
    rows: list[tuple[int, Cells]] = [(k, [record.get(name, "") for name in names]) for k, record in records]
    return Sheet(names, rows, place=place), problems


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
    return Sheet([str(name) for name in frame.columns], list(enumerate(zip(*columns, strict=True), 1)), place="row")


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
    return [str(value.tolist() if isinstance(value, np.ndarray) else value) for value in column.tolist()]
