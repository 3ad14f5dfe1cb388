"""The one atomic write, for users' files and for the cache alike."""

from __future__ import annotations

import contextlib
import os
import secrets
import time
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

# Windows refuses to replace a file that another program has open, as a reader or a virus scanner does for a moment.
_PAUSES = (0.01, 0.02, 0.05, 0.1, 0.2, 0.4, 0.8, 1.6) if os.name == "nt" else ()


@contextlib.contextmanager
def replacing(target: Path, mode: str, permissions: int | None = None, **options: Any) -> Iterator[IO[Any]]:
    """Open a scratch file beside `target`, which takes its place if the block finishes and is otherwise deleted."""
    scratch = target.with_name(f".{target.name[:40]}.{secrets.token_hex(6)}.tmp")
    try:
        with open(scratch, mode.replace("w", "x"), **options) as file:
            if permissions is not None:
                with contextlib.suppress(OSError):  # some file systems have none
                    scratch.chmod(permissions)
            yield file
        for pause in _PAUSES:
            with contextlib.suppress(PermissionError):
                os.replace(scratch, target)
                return
            time.sleep(pause)
        os.replace(scratch, target)
    finally:
        scratch.unlink(missing_ok=True)
