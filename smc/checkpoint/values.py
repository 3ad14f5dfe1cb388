"""Python values as strict JSON, with their arrays set aside. What JSON lacks is an object with one key, `$type`."""

from __future__ import annotations

import datetime
import enum
import hashlib
import math
import sys
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from smc.errors import CheckpointError

ARRAY_KINDS = "biufMm"

_READERS: dict[str, Callable[[Any], Any]] = {
    "$float": float,
    "$tuple": tuple,
    "$frozenset": frozenset,
    "$dict": dict,
    "$bytes": bytes.fromhex,
    "$date": datetime.date.fromisoformat,
    "$datetime": datetime.datetime.fromisoformat,
    "$scalar": lambda array: array[()],
}


def sha256(array: np.ndarray) -> str:
    """Of the array's bytes, in C order."""
    return hashlib.sha256(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data).hexdigest()


def encode(value: Any, arrays: dict[str, np.ndarray], name: str = "") -> Any:
    """`value` as JSON can hold it. Its arrays join `arrays`, each named after the nearest key above it."""
    kind = type(value)
    if value is None or kind in (str, int, bool):
        return value
    if kind is float:
        return value if math.isfinite(value) else {"$float": repr(value)}
    if isinstance(value, enum.Enum):
        return {"$enum": [kind.__module__, kind.__qualname__, value.name]}
    if isinstance(value, np.datetime64 | np.timedelta64):
        return {"$scalar": encode(np.asarray(value), arrays, name)}
    if isinstance(value, np.generic) and value.dtype.kind in "biufUS" and value.dtype.char != "g":
        return encode(value.item(), arrays, name)
    if isinstance(value, np.ndarray) and value.dtype.kind in ARRAY_KINDS:
        label = f"{name if name.isascii() and name.isidentifier() else 'array':.40}_{len(arrays)}"
        arrays[label] = np.asarray(value, value.dtype.newbyteorder("<"), order="C")
        return {"$array": label}
    if isinstance(value, Mapping):
        if all(type(key) is str and not key.startswith("$") for key in value):
            return {key: encode(part, arrays, key) for key, part in value.items()}
        return {"$dict": encode([list(pair) for pair in value.items()], arrays, name)}
    if kind in (list, tuple, frozenset):
        parts = [encode(part, arrays, name) for part in value]
        return parts if kind is list else {f"${kind.__name__}": parts}
    if kind in (bytes, datetime.date, datetime.datetime):
        return {f"${kind.__name__}": value.hex() if kind is bytes else value.isoformat()}
    raise CheckpointError(
        f"{name or 'a value'} is {value!r:.80}, and a checkpoint cannot hold a {kind.__name__}. Use a string, a number,"
        " an Enum's member or a tuple of these"
    )


def decode(tree: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    """The value that `encode` was given."""
    if isinstance(tree, list):
        return [decode(part, arrays) for part in tree]
    if not isinstance(tree, dict):
        return tree
    parts = {key: decode(part, arrays) for key, part in tree.items()}
    tag = next(iter(parts), "")
    if tag == "$array":
        return arrays[parts[tag]]
    if tag == "$enum":
        return _member(*parts[tag])
    return _READERS[tag](parts[tag]) if tag.startswith("$") else parts


def _member(module: str, qualified: str, name: str) -> enum.Enum:
    """The member of an Enum that this program has already defined: a file never causes an import."""
    known = [kind for kind in _descendants(enum.Enum) if kind.__qualname__ == qualified and name in kind.__members__]
    if not known:
        raise CheckpointError(f"it names {qualified}.{name}, which this program has not defined. Import it first")
    current = getattr(sys.modules.get(module), "__dict__", {}).get(qualified)
    # A script may since have become a module, and a notebook may have defined the class several times.
    return max(reversed(known), key=lambda kind: (kind is current, kind.__module__ == module))[name]


def _descendants(kind: type[enum.Enum]) -> Iterator[type[enum.Enum]]:
    for child in kind.__subclasses__():
        yield child
        yield from _descendants(child)
