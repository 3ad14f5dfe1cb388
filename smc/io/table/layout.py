"""Finding the table in a text: its separator, its header and its first row."""

from __future__ import annotations

import csv
import math
import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from smc.io.options import MAX_PREAMBLE, ReadOptions
from smc.io.records import LineError
from smc.io.table import headers
from smc.io.table.cells import is_missing, is_value
from smc.io.table.sheet import Cells, Sheet, check_width

_ONE_COLUMN = "\x1f"  # a separator that no text holds
# But #N/A and #REF! are cells, and a # alone is a column's name.
_COMMENT = re.compile(r"\s*(?:#(?![A-Z/0]+[!?A](?:\W|$)|[,;]|\t.*\t)|//|%|```|\"?sep=.\"?\s*$)")
_UNIT = re.compile(r"[(\[].*[)\]]|.*[/°%].*|[hmsdy:.\- ]+|k?[gvawn]|k?pa|k?hz|units?|text|count|kt|knots|mph|[cfk]")


class TextLayout(NamedTuple):
    """How a table is written. `start` is the position of the first line after its header."""

    separator: str
    names: list[str]
    units: list[str]
    start: int
    headed: bool

    def sheet(self, rows: list[tuple[int, Cells]]) -> Sheet:
        return Sheet(self.names, rows, units=self.units, separator=self.separator, headed=self.headed)


def late_start(lines: Sequence[str]) -> int:
    """Where to look for a table that starts a long way down, as its last rows show; else 0."""
    tail = [line for line in lines[-20:] if line.strip()]
    for separator in "\t;|,":
        count, times = Counter(line.count(separator) for line in tail).most_common(1)[0] if tail else (0, 0)
        if count and 2 * times > len(tail):
            rows = (k for k, line in enumerate(lines) if line.count(separator) == count and not is_comment(line))
            first = next(
                (k for k in rows if all(separator in line or not line.strip() for line in lines[k : k + 4])), 0
            )
            others = sum(separator in line and not is_comment(line) for line in lines[:first])
            return first - 1 if first > MAX_PREAMBLE // 2 and others < first / 2 else 0
    return 0


def is_comment(line: str) -> bool:
    return bool(_COMMENT.match(line))


def split_cells(line: str, separator: str) -> list[str]:
    """The cells of one line. A space stands for any run of blanks."""
    if '"' not in line:
        return line.split(None if separator == " " else separator)
    if separator == " ":
        line = line.replace("\t", " ").strip()
    try:
        return next(csv.reader([line.replace("\r", " ")], delimiter=separator, skipinitialspace=True))
    except csv.Error as error:
        raise LineError(f"it cannot be split into cells ({error})") from None


def find_layout(lines: Sequence[str], options: ReadOptions) -> TextLayout:
    """The layout of a table that begins with `lines`."""
    content = [k for k, line in enumerate(lines) if line.strip() and not is_comment(line)]
    separator = options.separator or _find_separator(lines, content, options)
    rows = {k: split_cells(lines[k], separator) for k in content}
    data = [k for k in content if any(map(is_value, rows[k]))]
    widths = Counter(len(rows[k]) for k in reversed(data or content))
    width = widths.most_common(1)[0][0] if widths else 1
    check_width(width)
    # A line of details above the table, such as "Exported,2024-03-14,,", fills few of the columns.
    filled = Counter(_filled(rows[k]) for k in reversed(data)).most_common(1)[0][0] if data else 0
    first = next((k for k in data if _filled(rows[k]) >= min(filled, 3) and len(rows[k]) >= width), len(lines))
    header = _find_header(rows, width, first)
    if header is None:
        start = next((k for k in content if len(rows[k]) >= width), len(lines))
        if any(headers.split_unit(cell)[0] in (*headers.TIME, *headers.DATE) for cell in rows.get(start, ())):
            return TextLayout(
                separator, rows[start], [], start + 1, True
            )  # its other names are numbers, as of stations
        if width > 2 and start < first < len(lines) and _filled(rows[start]) == 1 and start not in data:
            start = first  # a spreadsheet has padded a title to the table's width
        names = _commented_header(lines[:start], separator, width)
        return TextLayout(separator, names or [str(k + 1) for k in range(width)], [], start, bool(names))
    below = next((k for k in content if k > header), None)
    # A sensor may be called "s" or "m", so a row that names one is data.
    if below is not None and is_units(rows[below]) and not _names_sensor(rows[header], rows[below]):
        return TextLayout(separator, rows[header], rows[below], below + 1, True)
    above = _commented_header(lines[:header], separator, len(rows[header])) or []
    units = [unit.split()[0] if unit.strip() else "" for unit in above]
    return TextLayout(separator, _stacked_names(rows, header), units if is_units(units) else [], header + 1, True)


def _stacked_names(rows: dict[int, list[str]], header: int) -> list[str]:
    """A header's names. Under columns with several levels, pandas writes a row that names only the index."""
    names = rows[header]
    levels = [cells for k, cells in rows.items() if k < header and len(cells) == len(names) <= _filled(cells) + 1]
    if len(names) < 2 or "".join(names[1:]).strip() or not levels:
        return names
    if len(set(levels[0][1:])) == len(names) - 1:
        levels = levels[:1]
    return [names[0], *(" ".join(parts) for parts in list(zip(*levels, strict=True))[1:])]


def is_units(cells: Cells) -> bool:
    """Whether a row gives the columns' units."""
    words = [cell.strip().lower() for cell in cells if not is_missing(cell)]
    units = sum(word in headers.UNITS or bool(_UNIT.fullmatch(word[:30])) for word in words)
    return bool(words) and 3 * units >= len(words) and not any(map(is_value, cells))


def count_known(cells: Cells) -> int:
    """How many cells are recognised column names."""
    return sum(headers.split_unit(cell)[0] in headers.KNOWN for cell in cells[:100])


def _find_separator(lines: Sequence[str], content: list[int], options: ReadOptions) -> str:
    for line in lines[:3]:
        if declared := re.fullmatch(r'"?sep=([^"])"?', line.strip(" "), re.IGNORECASE):
            return declared[1]
    sample = [lines[k] for k in content]
    lower = sample[len(sample) // 2 :]  # titles and details are at the top
    scores = {}
    for separator in "\t;|,":
        widths = [len(split_cells(line, separator)) for line in sample]
        if 2 * sum(width > 1 for width in widths[len(sample) // 2 :]) >= max(len(lower), 1):
            scores[separator] = Counter(width for width in widths if width > 1).most_common(1)[0][1]
    if list(scores) == [","] and _is_one_column_of_decimals(sample, options):
        return _ONE_COLUMN
    if scores:
        return max(scores, key=lambda separator: scores[separator])
    return " " if 2 * sum(len(split_cells(line, " ")) > 1 for line in lower) > len(lower) else _ONE_COLUMN


def _is_one_column_of_decimals(sample: list[str], options: ReadOptions) -> bool:
    body = [line for line in sample if is_value(line)]
    titles = [line for line in sample if not is_value(line) and not is_missing(line)]
    if not body or not all(re.fullmatch(r"\s*[+-]?\d+(,\d+([eE][+-]?\d+)?)?\s*", line) for line in body):
        return False
    return "," not in titles[-1] if titles else options.decimal == ","


def _find_header(rows: dict[int, list[str]], width: int, first: int) -> int | None:
    """The line with the most recognised names, or else the last full line of words above the data."""
    for k, cells in list(rows.items())[:1]:
        if len(cells) > 1 and cells == ["", *map(str, range(len(cells) - 1))]:  # pandas' names for unnamed columns
            return k
    wordy = [k for k, cells in rows.items() if _filled(cells) and not any(map(is_value, cells))]
    known = {k: count_known(rows[k]) for k in wordy}
    numbers = next((k for k, cells in rows.items() if k >= first and is_value(cells[0])), math.inf)
    likely = [k for k in wordy if known[k] > 1 or (known[k] and len(rows[k]) >= width - 1 and k < numbers)]
    if likely:
        return max(likely, key=lambda k: (known[k], _filled(rows[k])))
    full = [k for k in wordy if k < first and len(rows[k]) >= width - 1 and 2 * _filled(rows[k]) >= width]
    full = [k for k in full if len(rows[k]) >= width or _filled(rows[k]) > 1]
    if len(full) > 1 and is_units(rows[full[-1]]):
        full.pop()
    if width == 1 and full:  # a bad first value must not pass for the header; a title has a gap or spaces
        return next((k for k in full if k + 1 in rows and " " not in rows[k][0].strip()), full[-1])
    return max(reversed(full), key=lambda k: _filled(rows[k]), default=None)


def _commented_header(above: Sequence[str], separator: str, width: int) -> list[str] | None:
    """The cells of the last comment, if it has one for each column, as NumPy's savetxt writes a header."""
    comments = [line for line in above if line.lstrip().startswith(("#", "%"))]
    cells = split_cells(comments[-1].lstrip("#% \t"), separator) if comments else []
    return cells if len(cells) == width and not any(map(is_value, cells)) else None


def _names_sensor(header: Cells, cells: Cells) -> bool:
    pairs = zip(header, cells, strict=False)
    return any(headers.fold(name) == "sensor" and cell.strip().isalnum() for name, cell in pairs)


def _filled(cells: Cells) -> int:
    return sum(not is_missing(cell) for cell in cells)
