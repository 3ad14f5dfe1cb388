"""From a path to the bytes that it holds: unpacked, and within the size limit."""

from __future__ import annotations

import contextlib
import gzip
import importlib
import io
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from types import ModuleType

from smc.errors import DataError
from smc.io.options import MAX_BYTES
from smc.io.records import quote

ZIP = b"PK\x03\x04"
TOO_LARGE = f"It is over the limit of {MAX_BYTES // 2**20} MiB, unpacked. Split it, or stream it through '-'."
_MOST_LAYERS = 3
_MOST_LISTED = 5


def read_bytes(path: Path) -> bytes:
    """The content of a file, of a gzip or of a zip of one file. A workbook, though a zip, is left as it is."""
    try:
        check_size(path.stat().st_size)
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
        for _ in range(_MOST_LAYERS):
            check_size(len(raw))
            if raw.startswith(b"\x1f\x8b"):
                raw = gzip.GzipFile(fileobj=io.BytesIO(raw)).read(MAX_BYTES + 1)
            elif raw.startswith(ZIP):
                raw = _only_member(raw)
    except FileNotFoundError:
        raise DataError("There is no such file. Check its name and folder.") from None
    except IsADirectoryError:
        raise DataError("This is a folder. Give a file in it.") from None
    except (OSError, EOFError, zlib.error) as error:
        raise DataError(f"The file cannot be read: {getattr(error, 'strerror', None) or error}.") from None
    check_size(len(raw))
    return raw


def check_size(size: int) -> None:
    if size > MAX_BYTES:
        raise DataError(TOO_LARGE)


@contextlib.contextmanager
def opened_zip(raw: bytes) -> Iterator[zipfile.ZipFile]:
    """`zipfile` gives no more of a member than its stated size, so the stated sizes can be held to the limit."""
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            check_size(sum(member.file_size for member in archive.infolist()))
            if any(member.flag_bits & 1 for member in archive.infolist()):
                raise DataError("The zip archive has a password. Unpack it first.")
            # Other methods are unpacked a whole block at a time, however large that turns out to be.
            if {member.compress_type for member in archive.infolist()} - {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED}:
                raise DataError("The zip archive is packed by an unusual method. Unpack it first.")
            yield archive
    except DataError:
        raise
    except (zipfile.BadZipFile, NotImplementedError, ValueError, zlib.error, EOFError) as error:
        raise DataError(f"It is a damaged zip archive or workbook ({error}). Save or fetch it again.") from None


def member_bytes(archive: zipfile.ZipFile, name: str) -> bytes:
    with archive.open(name) as member:
        return member.read(archive.getinfo(name).file_size + 1)


def _only_member(raw: bytes) -> bytes:
    with opened_zip(raw) as archive:
        names = [name for name in archive.namelist() if not name.endswith("/") and not _is_litter(name)]
        if any(name.startswith("xl/workbook.") for name in names):
            return raw
        if "mimetype" in names and "content.xml" in names:
            raise DataError("This is an OpenDocument workbook or text. Save it as .xlsx or CSV.")
        names = [name for name in names if name.lower().endswith(".kml")] or names  # a KMZ also holds its icons
        if len(names) != 1:
            listed = ", ".join(map(quote, names[:_MOST_LISTED])) + ", ..." * (len(names) > _MOST_LISTED)
            raise DataError(f"The zip archive holds {len(names):,} files ({listed}). Unpack it, and give one of them.")
        return member_bytes(archive, names[0])


def _is_litter(name: str) -> bool:
    """Whether it is one of the files that operating systems add to an archive."""
    path = PurePosixPath(name)
    return "__MACOSX" in path.parts or path.name.startswith(".") or path.name.lower() in ("thumbs.db", "desktop.ini")


def extra(module: str, name: str, what: str) -> ModuleType:
    """The library, of the extra with this `name`, that reads `what`."""
    try:
        return importlib.import_module(module)
    except ImportError:
        library = module.partition(".")[0]
        raise DataError(f"Reading {what} needs {library}; install it with: pip install 'smctrack[{name}]'") from None
