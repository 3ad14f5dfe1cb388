"""How anything is saved: its owner gives its state as plain values, and takes it back.

A public class has these hooks on its `internals`. An owner that holds others puts their `state_dict()` within its own,
and loads each into a spare part, so that nothing has changed if a later one is refused.
"""

from __future__ import annotations

import os
from typing import Any, Protocol

from smc.checkpoint.format import reading, write

Content = dict[str, Any]


class Stateful(Protocol):
    kind: str  # stored in the file, so it can never change: "ParticleFilter", say

    def state_dict(self) -> Content:
        """All state, as the values that `values.encode` takes."""

    def load_state(self, content: Content) -> None:
        """Replace all state, or else raise with nothing changed. Absent or malformed entries need no check."""


def save(owner: Stateful, path: str | os.PathLike[str], extras: Content | None = None) -> None:
    """Write the owner's state, and in the same atomic file any `extras` of the caller's."""
    write(path, owner.kind, owner.state_dict() | {"extras": extras or {}})


def restore(owner: Stateful, path: str | os.PathLike[str]) -> Content:
    """Replace the owner's state, and give the extras. Any fault of the file is a `CheckpointError`."""
    with reading(path, owner.kind) as content:
        extras: Content = content.pop("extras")
        owner.load_state(content)
    return extras
