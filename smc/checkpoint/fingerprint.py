"""What a checkpoint remembers of a model: its class's name and its parameters' values, and never its code."""

from __future__ import annotations

import dataclasses
import enum
import functools
import inspect
import numbers
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from smc.checkpoint.values import sha256
from smc.errors import CheckpointError
from smc.model.fields import Parameters
from smc.model.linear import SwitchingLinear
from smc.model.linear.filterpy import CalledMode

_MOST_LISTED = 256  # entries of an array that is kept by value; a larger one is known by its hash alone
_ROUND_OFF = 1e-12  # a matrix that was worked out, as by expm, differs by less than this between processors
_DEEPEST = 3  # levels of foreign objects and closures that are looked into
_FILTERPY = ("x", "P", "F", "Q", "H", "R", "B", "alpha", "_dt", "fx", "hx", "points_fn")


class Description:
    """A model's values by path, such as `modes['turn'].Q`.

    `parameters` are the model's own. `captured` are those found inside functions and foreign objects; as their names
    belong to code, they count only where both sides have them.
    """

    def __init__(self, model: Any) -> None:
        self.name = type(model).__name__
        self.parameters: dict[str, Any] = {}
        self.captured: dict[str, Any] = {}
        self._defaults: set[str] = set()
        self._open: set[int] = set()
        self._add_fields("", model, 0)

    def packed(self) -> dict[str, Any]:
        return {"class": self.name, "parameters": self.parameters, "captured": self.captured}

    def check(self, saved: Mapping[str, Any]) -> None:
        """Raise `CheckpointError`, naming the first difference, unless `saved` was packed from such a model."""
        if saved["class"] != self.name:
            raise CheckpointError(f"it was saved with the model {saved['class']}, and this model is {self.name}")
        theirs, ours = saved["captured"] | saved["parameters"], self.captured | self.parameters
        # A field that a model has gained since does not count while it keeps its default.
        required = saved["parameters"].keys() | (self.parameters.keys() - self._defaults)
        for path in ours | theirs:
            if not _same(theirs[path], ours[path]) if path in theirs and path in ours else path in required:
                raise CheckpointError(
                    f"it was saved with other parameters: {self.name}'s {path} {_contrast(path, theirs, ours)}."
                    " Build the model as it was, or start afresh"
                )

    def _add_fields(self, prefix: str, model: Any, depth: int) -> None:
        for name, value in model.parameters.items():
            if name == "modes" and isinstance(model, SwitchingLinear):
                value = (
                    model.internals.named_modes
                )  # the copies that are run: the user's own filterpy objects may have moved on
            default = getattr(type(model), name, ...)
            if isinstance(value, str | float | int | None) and type(default) is type(value) and default == value:
                self._defaults.add(prefix + name)
            self._add(prefix + name, value, depth)

    def _add(self, path: str, value: Any, depth: int) -> None:
        found = self.captured if depth else self.parameters
        if (plain := _plain(value)) is not NotImplemented:
            found[path] = plain
        elif id(value) not in self._open:
            self._open.add(id(value))
            found[path] = {"type": self._add_parts(path, value, depth)}
            self._open.remove(id(value))

    def _add_parts(self, path: str, value: Any, depth: int) -> str:
        """Add what `value` holds, and say what it is."""
        if isinstance(value, Parameters):
            self._add_fields(f"{path}.", value, depth)
            return type(value).__name__
        if isinstance(value, set | frozenset):
            return f"set of {sorted(map(_key, value))}"
        if isinstance(value, Mapping | list | tuple | np.ndarray):
            listed = value if isinstance(value, Mapping) else dict(enumerate(_listed(value)))
            for key, part in listed.items():
                self._add(f"{path}[{_key(key)}]", part, depth)
            return f"collection of {len(listed)}"
        name, parts = _inside(value)
        for label, part in parts.items() if depth < _DEEPEST else ():
            self._add(f"{path}.{label}", part, depth + 1)
        return name


def _listed(value: Any) -> list[Any]:
    return np.atleast_1d(value).tolist() if isinstance(value, np.ndarray) else list(value)


def _key(key: Any) -> str:
    """A dictionary's key as text, with no address in it."""
    if isinstance(key, tuple):
        return f"({', '.join(map(_key, key))})"
    plain = _plain(key)
    return type(key).__name__ if plain is NotImplemented else repr(plain)


def _plain(value: Any) -> Any:
    """A number, a text or an array of numbers, as it is stored; for anything else, `NotImplemented`."""
    if isinstance(value, enum.Enum):
        return f"{type(value).__name__}.{value.name}"
    if value is None or isinstance(value, bool):
        return value
    if isinstance(value, str | bytes | os.PathLike | np.datetime64 | np.timedelta64 | complex | range):
        return str(value)
    if isinstance(value, numbers.Real):
        return int(value) if isinstance(value, numbers.Integral) else float(value)
    if hasattr(value, "isoformat") or hasattr(value, "total_seconds"):
        return NotImplemented if isinstance(value, type) else str(value)
    if not isinstance(value, list | tuple) and (isinstance(value, type) or not hasattr(value, "__array__")):
        return NotImplemented
    try:
        array = np.asarray(value)
    except (TypeError, ValueError):
        return NotImplemented
    if array.dtype.kind not in "biuf":
        return NotImplemented
    if not array.ndim:
        return array.item()
    array = np.where(np.isnan(array), np.nan, array + 0.0).astype("<f8")  # one NaN, and one zero
    listed = {"values": array.ravel().tolist()} if array.size <= _MOST_LISTED else {}
    return {"shape": list(array.shape), "sha256": sha256(array), **listed}


def _inside(value: Any) -> tuple[str, dict[str, Any]]:
    """What a function or a foreign object is, and the values in it that act as parameters."""
    if isinstance(value, functools.partial):
        return "function", {f"argument{k}": part for k, part in enumerate(value.args)} | value.keywords
    if inspect.ismethod(value):
        return "function", {"self": value.__self__}
    if inspect.isfunction(value := getattr(value, "py_func", value)):
        return "function", _closed_over(value)
    if inspect.isroutine(value) or isinstance(value, np.ufunc):
        return "function", {}
    if isinstance(value, type) or inspect.ismodule(value):
        return value.__name__, {}
    if hasattr(value, "iloc"):
        return type(value).__name__, {"values": value.to_numpy()}
    held = value.filter if isinstance(value, CalledMode) else value
    if all(hasattr(held, name) for name in ("x", "P", "predict", "update")):
        return type(held).__name__, {name.lstrip("_"): getattr(held, name) for name in _FILTERPY if hasattr(held, name)}
    fields = [field.name for field in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
    names = [*fields, *getattr(value, "__dict__", {})]
    return type(value).__name__, {name: getattr(value, name, None) for name in names if not name.startswith("_")}


def _closed_over(function: Any) -> dict[str, Any]:
    """A function's defaults, and its closure's numbers, arrays and models. Lists and the like may be mere logs."""
    found = {name: part.default for name, part in inspect.signature(function).parameters.items()}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            found[name] = cell.cell_contents
        except ValueError:  # not yet assigned
            continue
    fixed = numbers.Real | str | tuple | np.ndarray | Parameters
    return {name: part for name, part in found.items() if isinstance(part, fixed)}


def _same(saved: Any, value: Any) -> bool:
    if not (isinstance(saved, dict) and isinstance(value, dict) and "shape" in saved and "shape" in value):
        return bool(saved == value or (saved != saved and value != value))
    if saved["shape"] != value["shape"] or "values" not in saved or "values" not in value:
        return (saved["shape"], saved["sha256"]) == (value["shape"], value["sha256"])
    return np.allclose(saved["values"], value["values"], rtol=_ROUND_OFF, atol=0, equal_nan=True)


def _contrast(path: str, theirs: Mapping[str, Any], ours: Mapping[str, Any]) -> str:
    pair = theirs.get(path), ours.get(path)
    if all(isinstance(side, dict) and "shape" in side for side in pair):
        saved, value = theirs[path], ours[path]
        if saved["shape"] == value["shape"]:
            if "values" not in saved or "values" not in value:
                return "had other values"
            k = int(np.isclose(saved["values"], value["values"], rtol=_ROUND_OFF, atol=0, equal_nan=True).argmin())
            place = [int(i) for i in np.unravel_index(k, value["shape"])]
            return f"had {saved['values'][k]!r} at {place}, and here has {value['values'][k]!r}"
    was, now = (_shown(side[path]) if path in side else "absent" for side in (theirs, ours))
    return f"was {was}, and here is {now}"


def _shown(value: Any) -> str:
    if not isinstance(value, dict):
        return f"{value!r:.80}"
    return f"an array of shape {tuple(value['shape'])}" if "shape" in value else f"a {value['type']:.80}"
