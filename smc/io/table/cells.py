"""Numbers, coordinates and names, as people write them in one cell."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Callable, Iterable

from smc.io.options import flag
from smc.io.records import LineError, quote

NAN = math.nan
MISSING = frozenset({"", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "none", "-", "--", "\u2014", "?", "."})

_DASHES = str.maketrans(dict.fromkeys("\u2212\u2013\u2010\u2011", "-"))
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+") for mark in ",."}
_SPACED = re.compile(r"[+-]?\d{1,3}(?:[ '\u2019]\d{3})+(?:[.,]\d+)?")
_PLAIN = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?")
_ANGLE = re.compile(r"([NSEW]?)\s*([+-]?\d[\d.,\s°o:'\"\u2032\u2019\u201d]*|)([NSEW]?)")
_VALUE = re.compile(
    r"[\s(\[+\-\u2212]*[NSEW]?\s?\.?\d[\d\s.,:/+\-eETZNSW°'\"()\[\]]*$|.*\d:\d\d|\d+[ -]\w{3,9}\.?[ -]\d\d"
    r"|\w{3,9}\.? \d\d?, \d{4}|\s*\d{8}_\d{6}"
)
_NAME = re.compile(r"\s*(?:[NSEW]\d\s*$|(?i:(?:local ?|gps ?)?(?:time|date|zeit)[a-z ,_(\[]*(?:utc|gmt)))")


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in MISSING


def is_value(cell: str) -> bool:
    """Whether a cell looks like a number, a coordinate or a time, and so not like a column's name."""
    return bool(_VALUE.match(cell[:100])) and not _NAME.match(cell)


def is_number(cell: str) -> bool:
    """Whether a cell holds a number, with either decimal mark, or a JSON list."""
    try:
        return not math.isnan(read_number(cell, "."))
    except LineError:
        return cell.lstrip().startswith("[")


def read_number(cell: str, decimal: str | None = None) -> float:
    """A finite number, or NaN for a missing one. Where `decimal` is None, "1,234" is refused as ambiguous."""
    try:
        value = float(cell if decimal != "," or "." not in cell else "")
        if value - value == 0 and "_" not in cell:
            return value
    except ValueError:
        pass
    return NAN if is_missing(cell) else _spelled_number(cell, decimal)


def _spelled_number(cell: str, decimal: str | None) -> float:
    text = unicodedata.normalize("NFKC", cell).translate(_DASHES).strip()
    if text.lower() in ("true", "false"):
        return float(text.lower() == "true")
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    elif text.endswith("-"):
        text = "-" + text[:-1]
    if _SPACED.fullmatch(text):
        text = re.sub(r"[ '\u2019]", "", text)
    mark = decimal_mark(text) or decimal
    if mark is None and _GROUPED[","].fullmatch(text):
        raise LineError(
            f"the comma in {quote(cell)} may mark decimals or thousands; give {flag('decimal', *map(repr, ',.'))}",
            option="decimal",
        )
    thousands = "." if mark == "," else ","
    whole, point, fraction = text.partition(mark or ".")
    if _GROUPED[thousands].fullmatch(whole):
        whole = whole.replace(thousands, "")
    text = whole + "." * len(point) + fraction
    if not _PLAIN.fullmatch(text) or not math.isfinite(value := float(text)):
        raise LineError(
            f"{quote(cell)} is not a {'finite ' * ('inf' in text.lower())}number; mend it, or leave it empty"
        )
    return value


def decimal_mark(cell: str) -> str | None:
    """The decimal mark that one number proves; None if it has none or, as in 1,234, it may be grouping thousands."""
    text = cell.strip()
    mark = "," if text.rfind(",") > text.rfind(".") else "."
    if mark not in text:
        return None
    if text.count(mark) > 1:
        return "." if mark == "," else ","
    return None if _GROUPED[mark].fullmatch(text) else mark


def column_mark(cells: Iterable[str], separator: str | None) -> str | None:
    """The decimal mark of a column: the first that a cell proves, else what its commas mean between semicolons."""
    commas = False
    for cell in cells:
        if "," in cell or "." in cell:
            if is_value(cell) and (mark := decimal_mark(cell)):
                return mark
            commas = commas or "," in cell
    return "," if commas and separator == ";" else None


def may_group_thousands(cells: Iterable[str]) -> bool:
    """Whether a column has numbers such as 1.250, and no point that must be a decimal one."""
    pointed = [cell.strip() for cell in cells if "." in cell and not is_missing(cell)]
    return bool(pointed) and all(map(_GROUPED["."].fullmatch, pointed))


def number_reader(decimal: str | None) -> Callable[[str], float]:
    """`read_number` for one column, with a short cut for the usual decimal comma."""
    if decimal != ",":
        return lambda cell: read_number(cell, decimal)
    return lambda cell: (
        read_number(cell, ",") if "." in cell or cell.count(",") > 1 or not cell.isascii() else _comma_number(cell)
    )


def _comma_number(cell: str) -> float:
    try:
        return read_number(cell.replace(",", "."), ".")
    except LineError:
        return read_number(cell, ",")  # for a message that quotes the cell as it was written


def read_coordinate(cell: str, hemispheres: str) -> float:
    """Degrees from 49.07, 49,07, 49.07N, S 49 04.2, 49°04'12"N or NMEA's 4904.2N. `hemispheres` is "NS" or "EW"."""
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        if is_missing(cell):
            return NAN
    match = _ANGLE.fullmatch(unicodedata.normalize("NFKC", cell).translate(_DASHES).strip().upper().replace("O", "o"))
    parts = re.findall(r"[\d.,]+", match[2]) if match else []
    if not match or not parts:
        return read_number(cell.replace(",", "."))
    letter = match[1] + match[3]
    values = [read_number(part.replace(",", ".")) for part in parts]
    if letter and re.match(r"\d{4,5}[.,]", parts[0]):
        values = list(divmod(values[0], 100))
    if letter not in ("", *hemispheres) or len(values) > 3 or max(values[1:2], default=0) >= 60 or values[2:] > [60]:
        raise LineError(f"{quote(cell)} is not a {'latitude' if hemispheres == 'NS' else 'longitude'}")
    degrees = sum(value / 60**k for k, value in enumerate(values))
    return -degrees if letter in ("S", "W") or "-" in match[2] else degrees


def read_label(cell: str) -> str | None:
    """A sensor's or a group's name, without the apostrophe that kept a spreadsheet from running it."""
    text = cell.strip()
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text)
    return unguarded(text) or None


def unguarded(text: str) -> str:
    return text[1:] if text[:2] in ("'=", "'+", "'-", "'@") else text
