"""Tables in Excel workbooks and Parquet files."""

from __future__ import annotations

import csv
import io
import re
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from datetime import date, datetime, time, timedelta
from typing import NamedTuple

import pandas as pd

from smc.errors import DataError
from smc.io.containers import check_size, extra, member_bytes, opened_zip
from smc.io.options import ReadOptions, flag
from smc.io.records import quote
from smc.io.table.sheet import Sheet, check_width
from smc.io.table.sources import text_sheet
from smc.io.table.text import check_rows

_BATCH = 256  # rows of Parquet, between two looks at what they have expanded to


class _SheetText(NamedTuple):
    csv: str
    worded: set[int]  # the columns whose last cell is text, however much it looks like a number


def workbook_sheet(raw: bytes, options: ReadOptions, notes: list[str]) -> Sheet:
    """The table on one of a workbook's sheets: the one that `options` names, or else the one with the most rows."""
    with opened_zip(raw) as archive:
        if "xl/workbook.bin" in archive.namelist():
            raise DataError("This is a binary workbook (.xlsb). Save it as .xlsx or CSV.")
        for name in archive.namelist():
            if re.search(rb"<!(?:DOCTYPE|ENTITY)", member_bytes(archive, name).replace(b"\0", b"")):
                raise DataError(
                    "The workbook has a DOCTYPE or declares XML entities. Save it again from a spreadsheet."
                )
    texts = _sheet_texts(raw, options.sheet)
    if not texts:
        raise DataError("The workbook is empty.")
    name = max(texts, key=lambda name: texts[name].csv.count("\n"))
    if len(texts) > 1:
        others = ", ".join(quote(other) for other in texts if other != name)
        notes.append(f"Read the sheet {quote(name)}, and not {others}. To read another, give {flag('sheet')}.")
    # As text, a sheet's titles, units and totals are passed over as any table's are.
    sheet = text_sheet(texts[name].csv, replace(options, separator=","), notes)
    sheet.place, sheet.texts = "row", [sheet.names[k] for k in texts[name].worded if k < len(sheet.names)]
    return sheet


def _sheet_texts(raw: bytes, wanted: str | int | None) -> dict[str, _SheetText]:
    """The CSV of each sheet that has any cells, or of the `wanted` one alone."""
    openpyxl = extra("openpyxl", "excel", "an Excel workbook")
    texts: dict[str, _SheetText] = {}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # they are about styles and extensions
            sheets = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True).worksheets
            names = [sheet.title for sheet in sheets]
            for sheet in sheets if wanted is None else [sheets[_position(names, str(wanted))]]:
                sheet.reset_dimensions()  # some programs state them wrongly
                texts[sheet.title] = _as_csv(sheet.iter_rows(values_only=True))
                check_size(sum(len(text.csv) for text in texts.values()))
    except DataError:
        raise
    except Exception as error:  # openpyxl lets through whatever a damaged part gives rise to
        raise DataError(f"The workbook is damaged ({quote(str(error))}). Save it again, or as CSV.") from None
    return {name: text for name, text in texts.items() if text.csv.strip()}


def _position(names: list[str], wanted: str) -> int:
    folded = [name.casefold() for name in names]
    if wanted.casefold() in folded:
        return folded.index(wanted.casefold())
    if wanted in map(str, range(1, len(names) + 1)):
        return int(wanted) - 1
    raise DataError(f"{flag('sheet')} names no sheet: {quote(wanted)}. The sheets are {', '.join(map(quote, names))}.")


def _as_csv(rows: Iterable[Sequence[object]]) -> _SheetText:
    table: list[list[str]] = []
    is_text: dict[int, bool] = {}
    size = width = 0
    for row in rows:
        cells = [_cell_text(value) for value in row]
        size += sum(map(len, cells)) + len(cells)
        while cells and not cells[-1]:
            cells.pop()
        table.append(cells)
        is_text.update((k, isinstance(row[k], str)) for k, cell in enumerate(cells) if cell)
        check_width(width := max(width, len(cells)))
        check_rows(len(table) - 1)
        check_size(size)
    check_size(size + width * len(table))
    csv.writer(text := io.StringIO(), lineterminator="\n").writerows(
        cells + [""] * (width - len(cells)) if cells else [] for cells in table
    )
    return _SheetText(text.getvalue(), {k for k, worded in is_text.items() if worded})


def _cell_text(value: object) -> str:
    if isinstance(value, datetime):
        return value.isoformat(" ")
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, timedelta):
        return str(value.total_seconds())
    return "" if value is None else str(value).replace("\r", "")


def parquet_frame(raw: bytes) -> pd.DataFrame:
    """It is read in small batches, since repeated values may expand far beyond the size that the file states."""
    parquet, arrow = (extra(module, "parquet", "a Parquet file") for module in ("pyarrow.parquet", "pyarrow"))
    try:
        file = parquet.ParquetFile(io.BytesIO(raw))
        details = file.metadata
        check_rows(details.num_rows)
        check_width(details.num_columns)
        check_size(sum(details.row_group(k).total_byte_size for k in range(details.num_row_groups)))
        batches, size = [], 0
        for batch in file.iter_batches(_BATCH):
            batches.append(batch)
            check_size(size := size + batch.nbytes)
        return arrow.Table.from_batches(batches, file.schema_arrow).to_pandas()
    except DataError:
        raise
    except (arrow.ArrowException, OSError, ValueError, KeyError) as error:
        raise DataError(f"The Parquet file is damaged ({quote(str(error))}). Write it again.") from None
