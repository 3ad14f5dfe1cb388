"""Writing a file so that it is either whole or untouched."""

from __future__ import annotations

import contextlib
import errno
import glob
import os
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from smc.errors import ArgumentError, SMCError
from smc.replacing import replacing

__all__ = ["WriteError", "atomic_write", "check_writable", "remove_leftovers"]


class WriteError(ArgumentError, OSError):
    """A file cannot be written where it was asked for."""


@contextlib.contextmanager
def atomic_write(path: str | os.PathLike[str], mode: str = "w") -> Iterator[IO[Any]]:
    """Open a file that takes the place of `path` only once the block has finished and the bytes are on disk.

    `mode` is "w" (UTF-8, line ends as written) or "wb". A file that is replaced keeps its permissions, and a link is
    followed. A device or a named pipe cannot be replaced, so it is written to directly.
    """
    if mode not in ("w", "wb"):
        raise ArgumentError(f"mode must be 'w' or 'wb'; got {mode!r}.")
    text: dict[str, Any] = {"encoding": "utf-8", "newline": ""} if mode == "w" else {}
    check_writable(path)
    with _explained(path):
        if _is_special(path):
            with open(path, mode, **text) as file:
                yield file
            return
        target = Path(os.path.realpath(path))
        permissions = stat.S_IMODE(target.stat().st_mode) if target.exists() else None
        with replacing(target, mode, permissions, **text) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        _sync_folder(target.parent)


def check_writable(path: str | os.PathLike[str]) -> None:
    """Raise `WriteError` if `path` plainly cannot be written. Call it before long work whose result goes there."""
    target = Path(os.path.realpath(path))
    with _explained(path):
        if target.is_dir() or os.fspath(path).endswith(("/", os.sep)):
            cause = "it is a folder. Give a file name"
        elif _is_special(path):
            return
        elif not target.parent.is_dir():
            cause = f"the folder {target.parent} does not exist. Create it, or choose another"
        elif target.exists() and not os.access(target, os.W_OK):
            cause = "the file is read-only. Choose another name"
        elif not os.access(target.parent, os.W_OK | os.X_OK):
            cause = f"the folder {target.parent} is read-only. Choose another"
        else:
            return
    raise WriteError(f"Cannot write {os.fspath(path)}: {cause}.")


def remove_leftovers(path: str | os.PathLike[str]) -> None:
    """Delete the scratch files that killed writers of `path` left. Call it only when nobody else is writing there."""
    target = Path(os.path.realpath(path))
    if len(target.name) < 40:  # a longer name shares its scratch files' prefix with others
        for scratch in target.parent.glob(f".{glob.escape(target.name)}.{'[0-9a-f]' * 12}.tmp"):
            scratch.unlink(missing_ok=True)


def _is_special(path: str | os.PathLike[str]) -> bool:
    return os.path.exists(path) and not os.path.isfile(path)


@contextlib.contextmanager
def _explained(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except (SMCError, BrokenPipeError):
        raise
    except OSError as error:
        mend = "Free some space" if error.errno == errno.ENOSPC else "Choose another place"
        if getattr(error, "winerror", None) in (5, 32):  # access is denied; the file is in use
            mend = "Close it in any program that has it open, or choose another place"
        raise WriteError(f"Cannot write {os.fspath(path)}: {error.strerror or error}. {mend}.") from error


def _sync_folder(folder: Path) -> None:
    """Make the new name survive a power cut, on the systems that let a folder be synced."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
