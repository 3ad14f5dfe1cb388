"""Checks of the options that many functions take."""

from __future__ import annotations

import numbers
import os
import secrets
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from smc.errors import ArgumentError, MemoryLimitError, spell, suggestion

_ALWAYS_FITS = 2**26  # bytes; not worth asking the system about


def whole(value: Any, name: str, least: int = 1) -> int:
    """`value` as an int; `1e5` serves as well as `100_000`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or value % 1 != 0 or value < least:
        raise ArgumentError(f"{spell(name)} must be a whole number, at least {least}; got {value!r}.")
    return int(value)  # type: ignore[call-overload]


def fraction(value: Any, name: str) -> float:
    if not isinstance(value, numbers.Real) or not 0 <= float(value) <= 1:
        raise ArgumentError(f"{spell(name)} must be a number from 0 to 1; got {value!r}.")
    return float(value)


def choice(value: Any, name: str, known: Collection[str]) -> str:
    if not isinstance(value, str) or value not in known:
        raise ArgumentError(
            f"{spell(name)} cannot be {value!r}; it is one of {', '.join(known)}. {_nearest(value, known)}".strip()
        )
    return value


def _nearest(value: Any, known: Collection[str]) -> str:
    sentence = suggestion(value, known)
    return sentence if sentence.endswith("?") else ""


def key_from(seed: Any, *path: int) -> int:
    """A 63-bit key from None (fresh entropy), an integer, a SeedSequence or a Generator. Each `path` gives another."""
    if seed is None:
        return secrets.randbits(63)
    if isinstance(seed, np.random.Generator):
        seed = int(seed.integers(2**63))
    try:
        root = seed if isinstance(seed, np.random.SeedSequence) else np.random.SeedSequence(seed)
    except (TypeError, ValueError):
        raise ArgumentError(f"seed must be None, an integer from 0 up, or a NumPy Generator; got {seed!r}.") from None
    if path:
        root = np.random.SeedSequence(root.entropy, spawn_key=(*root.spawn_key, *path))
    return int(root.generate_state(1, np.uint64)[0]) >> 1


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def available_memory() -> int:
    """Bytes that can still be had, within any limit on this process or its container."""
    import psutil

    free, process = psutil.virtual_memory().available, psutil.Process()
    if hasattr(psutil, "RLIMIT_AS") and (limit := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        free = min(free, limit - process.memory_info().vms)
    try:
        return int(min(free, int(Path("/sys/fs/cgroup/memory.max").read_text()) - process.memory_info().rss))
    except (OSError, ValueError):
        return int(free)


def require_memory(n_bytes: float, what: str, mend: str) -> None:
    """Refuse, before anything is allocated, what would not fit."""
    if n_bytes > _ALWAYS_FITS and n_bytes > (free := available_memory()):
        raise MemoryLimitError(f"{what} would need {_size(n_bytes)} of memory, and {_size(free)} is free; {mend}.")


def _size(n_bytes: float) -> str:
    return f"{n_bytes / 1e9:,.1f} GB" if n_bytes >= 1e9 else f"{n_bytes / 1e6:.0f} MB"
