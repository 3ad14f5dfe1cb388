"""The disk cache of machine code: private to the user, safe under concurrent processes, and optional.

Each entry is one file, with a checksum, and there is no index. So a damaged entry is a miss, and is written again.
"""

from __future__ import annotations

import contextlib
import functools
import hashlib
import os
from pathlib import Path

import platformdirs

from smc._version import __version__
from smc.replacing import replacing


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
    return stored[32:] if _checksum(name, stored[32:]) == stored[:32] else None


def store(name: str, content: bytes) -> None:
    """`name` must be a hash of all that `content` depends on. Whatever had that name is replaced."""
    if (path := folder()) is not None:
        with contextlib.suppress(OSError), replacing(path / name, "wb", 0o600) as file:
            file.write(_checksum(name, content) + content)


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()
