"""From bytes to text: encodings, and what kind of text it is."""

from __future__ import annotations

import codecs
import re

from smc.errors import DataError
from smc.io.options import MAX_ROWS, flag

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_BINARY = {
    rb"\xd0\xcf\x11\xe0": "an old Excel workbook (.xls), or one with a password",
    rb"\x93NUMPY": "a NumPy file",
    rb"%PDF": "a PDF",
    rb"SQLite format 3": "an SQLite database or a GeoPackage",
    rb"BZh\d1AY|\xfd7zXZ|7z\xbc\xaf|Rar!\x1a": "an archive other than zip or gzip",
}
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp932", "gb18030", "cp949", "big5"]
_STRAY = re.compile("[\udc80-\udcff]")
_NOISE = re.compile(r"\x1b\[[0-9;]*m|[\x00\x1a\ufeff\u200b]")
SENTENCE = re.compile(r"\$[A-Z]{2}(?:RMC|GGA|GLL|ZDA|GSA|GSV|VTG|TXT|GNS),")


def as_text(raw: bytes, encoding: str | None, notes: list[str]) -> str:
    """A file's text, with plain line ends and no padding."""
    for magic, kind in _BINARY.items():
        if re.match(magic, raw):
            raise DataError(f"This is {kind}, which is not read. Save or export it as CSV, .xlsx or GPX.")
    text = _decode(raw, encoding, notes)
    head = text[:4096]
    if len(re.findall(r"[\x01-\x08\x0e-\x19]", head)) > 0.03 * len(head) and not SENTENCE.search(head):
        raise DataError("This is a binary file, not text. Save or export it as CSV or GPX.")
    text = tidy(text).replace("\r\n", "\n").replace("\r", "\n")
    if not text or text.isspace():
        raise DataError("The file is empty.")
    return text


def tidy(text: str) -> str:
    """`text` without NUL padding, byte-order marks and terminal colours."""
    if text.isascii() and "\0" not in text and "\x1b" not in text and "\x1a" not in text:
        return text
    return _NOISE.sub("", text)


def check_rows(count: int) -> None:
    if count > MAX_ROWS:
        raise DataError(f"It has {count:,} rows and the limit is {MAX_ROWS:,}. Split it, or stream it through '-'.")


def split_lines(text: str) -> list[str]:
    check_rows(text.count("\n") - 1)
    return text.split("\n")


def detect_format(text: str) -> str:
    """Whether `text` starts as "xml", "json", "nmea" or a "table"."""
    head = text[:20_000]
    start = re.sub(r"\A(?:\s*(?:#|//|```).*\n)*\s*", "", head)
    if re.match(r"<[?!\w]", start) and not re.match(r"<\w+>[,;\t]", start):
        return "xml"
    if re.match(r"\{\s*[\"}]|\[\s*(?:[-\d{\[\]]|null|NaN)", start):
        return "json"
    return "nmea" if SENTENCE.search(head) else "table"


def marked_encoding(head: bytes) -> str | None:
    """The encoding that the first bytes give away, by a byte-order mark or by UTF-16's alternate zeros."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[0:64:2], head[1:64:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if len(high) > 1 and high.count(0) > 0.7 * len(high) and 0 not in low:
            return encoding
    return None


def _decode(raw: bytes, encoding: str | None, notes: list[str]) -> str:
    if encoding := encoding or marked_encoding(raw[:64]):
        try:
            return raw.decode(encoding)
        except UnicodeError as error:
            raise DataError(
                f"It is not valid {encoding} ({error}). Give its encoding with {flag('encoding')}."
            ) from None
    if declared := re.match(rb"\s*<\?xml[^>]{0,80}encoding=[\"']([\w-]+)", raw):
        try:
            return raw.decode(declared[1].decode())
        except (LookupError, UnicodeError):
            pass  # devices do declare one encoding and write another
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return _guess(raw, notes)


def _guess(raw: bytes, notes: list[str]) -> str:
    """Decode what is not UTF-8. Numbers come out the same in every code page, so only names are at stake."""
    sample = b"\n".join(re.findall(rb"[\x80-\xff][^\n,;\t]{0,80}", raw[: 2**20])[:500])
    loose = sample.decode(errors="surrogateescape")
    strays = len(_STRAY.findall(loose))
    # Western text has accented letters one or two at a time, and UTF-8 with a stray byte is mostly valid.
    if not re.search(rb"[\x80-\xff]{3}", sample) or strays < len(re.findall(r"[^\x00-\x7f]", loose)) / 2:
        text = _STRAY.sub(_western, raw.decode(errors="surrogateescape"))
        encoding = "cp1252"
    else:
        import charset_normalizer

        best = charset_normalizer.from_bytes(sample, cp_isolation=_CODE_PAGES).best()
        encoding = best.encoding if best else "cp1252"
        text = raw.decode(encoding, errors="replace")
    notes.append(f"The file is not UTF-8, so it was read as {encoding}. If names look wrong, give {flag('encoding')}.")
    return text


def _western(stray: re.Match[str]) -> str:
    return bytes([ord(stray[0]) - 0xDC00]).decode("cp1252", errors="replace")
