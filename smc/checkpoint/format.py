"""The checkpoint file: a tree of plain values and arrays, in a versioned and checksummed `.npz`. Nothing is pickled.

`docs/checkpoints.md` describes the format. Every later release must go on reading what this one writes.
"""

from __future__ import annotations

import contextlib
import hashlib
import io
import json
import math
import os
import stat
import zipfile
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from smc import arguments
from smc._version import __version__
from smc.checkpoint import values
from smc.errors import CheckpointError, MemoryLimitError, SMCError
from smc.io.atomic import atomic_write

__all__ = ["VERSION", "reading", "write"]

VERSION = 1
_FORMAT = "smctrack checkpoint"
_MOST_HEADER_BYTES = 2**26
_MOST_ARRAYS = 50_000
_FOREIGN = "it is not a smctrack checkpoint"
_MEND = "Use another copy, or start afresh"


def write(path: str | os.PathLike[str], kind: str, content: dict[str, Any]) -> None:
    """Put `content` at `path`, whole or not at all. `kind` says what it is the state of, such as "ParticleFilter"."""
    _check_path(path)
    arrays: dict[str, np.ndarray] = {}
    try:
        tree = values.encode(content, arrays)
        listed = {name: _digest(array) for name, array in arrays.items()}
        header = {"format": _FORMAT, "version": VERSION, "written_by": __version__, "kind": kind}
        text = json.dumps(header | {"arrays": listed, "content": tree}, allow_nan=False).encode()
        if len(text) > _MOST_HEADER_BYTES or len(arrays) > _MOST_ARRAYS:
            raise CheckpointError(f"a checkpoint holds at most {_MOST_ARRAYS:,} arrays and 64 MB of other values")
    except CheckpointError as error:
        raise CheckpointError(f"Cannot save {os.fspath(path)}: {error}.") from None
    members = {"header": np.frombuffer(text, np.uint8), "checksum": _checksum(text), **arrays}
    with atomic_write(path, "wb") as file, zipfile.ZipFile(file, "w") as archive:
        for name, array in members.items():
            # ZipInfo's fixed date makes the same state give the same bytes.
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=array.nbytes > 2**30) as member:
                np.lib.format.write_array(member, array, (1, 0), allow_pickle=False)


@contextlib.contextmanager
def reading(path: str | os.PathLike[str], kind: str) -> Iterator[dict[str, Any]]:
    """The content of a checkpoint of that `kind`, checked.

    Within the block, a `CheckpointError` gets the path put before its cause, and an entry that is absent or of the
    wrong type becomes one, so that the content can be taken apart with plain indexing.
    """
    _check_path(path)
    try:
        found, content = _read(path)
        if found != kind:
            raise CheckpointError(f"it holds the state of {_a(found):.80}, and this is {_a(kind)}")
        yield content
    except MemoryLimitError:
        raise
    except SMCError as error:
        refusal = _AbsentError if isinstance(error, _AbsentError) else CheckpointError
        raise refusal(f"Cannot restore {os.fspath(path)}: {str(error).rstrip('.')}.") from None
    except (LookupError, TypeError, ValueError, AttributeError, OverflowError, RecursionError) as error:
        cause = f"it has no entry {error}" if isinstance(error, KeyError) else f"an entry is malformed ({error!s:.200})"
        raise CheckpointError(f"Cannot restore {os.fspath(path)}: {cause}. {_MEND}.") from error


class _AbsentError(CheckpointError, FileNotFoundError):
    """Also a `FileNotFoundError`, as a program that resumes if it can will expect."""


def _check_path(path: Any) -> None:
    if not isinstance(path, str | os.PathLike):
        raise CheckpointError(f"A checkpoint's path must be a string or a Path; got {path!r:.80}.")


def _digest(array: np.ndarray) -> dict[str, Any]:
    return {"dtype": array.dtype.str, "shape": list(array.shape), "sha256": values.sha256(array)}


def _checksum(text: bytes) -> np.ndarray:
    return np.frombuffer(hashlib.sha256(text).digest(), np.uint8)


def _damaged(cause: str) -> CheckpointError:
    return CheckpointError(f"it is damaged ({cause}). {_MEND}")


def _read(path: str | os.PathLike[str]) -> tuple[str, dict[str, Any]]:
    try:
        status = os.stat(path)
        if not stat.S_ISREG(status.st_mode):  # opening a pipe would wait for ever
            raise CheckpointError(f"it is {'a folder' if stat.S_ISDIR(status.st_mode) else 'not a regular file'}")
        with open(path, "rb") as file:
            header, arrays = _read_archive(file, os.fstat(file.fileno()).st_size)
    except FileNotFoundError:
        raise _AbsentError("there is no such file") from None
    except OSError as error:
        raise CheckpointError(error.strerror or str(error)) from None
    return header["kind"], values.decode(header["content"], arrays)


def _read_archive(file: IO[bytes], size: int) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    start = file.read(4)
    if not start:
        raise CheckpointError(f"it is empty. {_MEND}")
    if not b"PK\x03\x04".startswith(start):
        raise CheckpointError(f"{_FOREIGN}, or its start is damaged")
    try:
        with zipfile.ZipFile(file) as archive:
            if not {"header.npy", "checksum.npy"} & set(archive.namelist()):
                raise CheckpointError(_FOREIGN)
            header = _read_header(archive, size)
            arguments.require_memory(3 * size, "This checkpoint", "restore it on a larger machine")
            if sum(entry.file_size for entry in archive.infolist()) > size:
                raise _damaged(f"it claims to hold more than its {size:,} bytes")
            arrays = {name: _read_array(archive, name, size) for name in header["arrays"]}
    except SMCError:
        raise
    except zipfile.BadZipFile as error:
        raise _damaged("cut short: its end is missing" if "not a zip" in str(error) else f"{error!s:.200}") from None
    except Exception as error:  # zipfile and NumPy's parser answer broken bytes with errors of many classes
        raise _damaged(f"{error!s:.200}" or "cut short") from None
    for name, array in arrays.items():
        if _digest(array) != header["arrays"][name]:
            raise _damaged(f"{name} does not match its checksum")
    return header, arrays


def _read_header(archive: zipfile.ZipFile, size: int) -> dict[str, Any]:
    text = _read_array(archive, "header", min(size, _MOST_HEADER_BYTES + 128)).tobytes()
    try:
        header = json.loads(text)
    except ValueError:
        header = None
    if not isinstance(header, dict) or header.get("format") != _FORMAT:
        raise CheckpointError(_FOREIGN)
    # The version comes before the checksum, which a later format may work out in another way.
    if header["version"] > VERSION:
        raise CheckpointError(
            f"it is in version {header['version']} of the format, which is newer than smctrack {__version__} reads"
            f" (version {VERSION}). Upgrade smctrack"
        )
    if not np.array_equal(_read_array(archive, "checksum", size), _checksum(text)):
        raise _damaged("its header does not match its checksum")
    return header


def _read_array(archive: zipfile.ZipFile, name: str, most_bytes: int) -> np.ndarray:
    """One member. Every size that it claims is checked against the file's before anything is allocated."""
    entry = archive.getinfo(f"{name}.npy")
    if entry.compress_type != zipfile.ZIP_STORED:
        raise CheckpointError(f"{_FOREIGN} as saved: its members are compressed. Use the file that save wrote")
    if max(entry.file_size, entry.compress_size) > most_bytes:
        raise _damaged(f"{name} claims {entry.file_size:,} bytes, more than it can have")
    member = io.BytesIO(data := archive.read(entry))
    if np.lib.format.read_magic(member) != (1, 0):
        raise _damaged(f"{name} is not a plain array")
    shape, transposed, dtype = np.lib.format.read_array_header_1_0(member)
    if dtype.kind not in values.ARRAY_KINDS or transposed:
        raise CheckpointError(f"{_FOREIGN}: {name} is not a plain array, and pickled objects are never loaded")
    if math.prod(shape) * dtype.itemsize != len(data) - member.tell():
        raise _damaged(f"{name} claims the shape {shape}, but has {len(data) - member.tell():,} bytes")
    return np.frombuffer(data, dtype, offset=member.tell()).reshape(shape).copy()


def _a(noun: object) -> str:
    return f"{'an' if str(noun)[:1] in 'AEIOU' else 'a'} {noun}"
