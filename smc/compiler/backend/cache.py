"""The disk cache of machine code: private to the user, safe under concurrent processes, and optional."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import os
import tempfile
from pathlib import Path

import platformdirs

from smc._version import __version__


@functools.cache
def folder() -> Path | None:
    """Where to cache, or None if there is nowhere that only this user can write to."""
    try:
        root = Path(os.environ.get("SMC_CACHE_DIR") or platformdirs.user_cache_dir("smctrack")).absolute()
        path = root / __version__
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = path.stat()
    except (OSError, RuntimeError, KeyError):
        return None
    # What lies here is run as code, so a folder that someone else can write to is not used.
    if hasattr(os, "geteuid") and (status.st_uid != os.geteuid() or status.st_mode & 0o022):
        return None
    return path


def load(name: str) -> bytes | None:
    """What was stored under `name`, unless it is absent or damaged."""
    if (path := folder()) is None:
        return None
    try:
        stored = (path / name).read_bytes()
    except OSError:
        return None
    return stored[32:] if hashlib.sha256(stored[32:]).digest() == stored[:32] else None


def store(name: str, content: bytes) -> None:
    if (path := folder()) is None:
        return
    with contextlib.suppress(OSError):
        with tempfile.NamedTemporaryFile(dir=path, suffix=".part", delete=False) as file:
            file.write(hashlib.sha256(content).digest() + content)
        os.replace(file.name, path / name)


@functools.cache
def fingerprint(*sources: str) -> str:
    """A hash of source files, so that code made by another version of them is never served."""
    return hashlib.sha256(b"".join(Path(source).read_bytes() for source in sources)).hexdigest()
