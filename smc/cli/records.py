"""From DATA and the reading flags to a record."""

from __future__ import annotations

import contextlib
import os
import sys
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import IO, Any

import numpy as np

from smc import datasets
from smc.cli import console
from smc.cli.models import observation_size
from smc.data import Data
from smc.errors import ArgumentError, DataError, suggestion
from smc.io.options import MAX_BYTES, ReadOptions
from smc.io.read import read_table

_TRUTH = {"plaza": ("x", "y", "heading")}


def standard_input() -> IO[bytes]:
    if sys.stdin is None:
        raise DataError("Standard input is closed, so - cannot be read.")
    return sys.stdin.buffer


def is_dataset(name: str) -> bool:
    """Whether DATA names a bundled data set. A file of the same name comes first."""
    return name in datasets.names() and not os.path.isfile(name)


@contextlib.contextmanager
def as_file(name: str) -> Iterator[str]:
    """The path that DATA names. For `-`, a copy of all of standard input."""
    if name != "-":
        if not os.path.exists(os.path.expanduser(name)) and name.replace("-", "_").isidentifier():
            raise DataError(f"There is no file or data set {name!r}. {suggestion(name, datasets.names())}")
        yield name
        return
    with tempfile.TemporaryDirectory() as folder:
        with open(path := os.path.join(folder, "input"), "wb") as copy:
            copy.write(standard_input().read(MAX_BYTES + 1))
        try:
            yield path
        except DataError as error:
            raise DataError(str(error).replace(path, "standard input")) from None


def load_record(name: str, options: ReadOptions, model: Any) -> Data:
    """The record, with any truth put in the order of the model's states."""
    if is_dataset(name):
        return _with_truth(_dataset(name, options), _TRUTH.get(name, ()), model)
    with as_file(name) as path:
        table = read_table(path, options, size=observation_size(model, options.input), warn=False)
    console.notes(table.notes)
    return _with_truth(table.data, table.truth, model)


def _dataset(name: str, options: ReadOptions) -> Data:
    given = {field: value for field, value in vars(options).items() if value is not None}
    data = datasets.load(name, **({"currency": given.pop("observe")} if name == "eur_usd" and options.observe else {}))
    if given.get("time") == "none":
        data = replace(data, times=given.pop("time") and None)
    y = data.y
    own = {"observe": getattr(y, "name", None), "time": getattr(getattr(y, "index", None), "name", None)}
    own |= {"time": "time", "group": "mmsi", "observe": "latitude,longitude"} if name == "harbor" else {}
    if other := [field for field, value in given.items() if str(value).lower() != str(own.get(field)).lower()]:
        raise ArgumentError(
            f"The data set {name} is already laid out, so it has no use for --{other[0].replace('_', '-')}. "
            f"To read its file another way, give the path, {datasets.path(name)}."
        )
    return data


def truth_order(columns: Sequence[str], model: Any) -> list[int]:
    """Which of the truth's columns hold the model's first state, its second and so on, as far as they go."""
    named = {name.casefold(): k for k, name in enumerate(columns)}
    unnamed = ["x"] if "x" in named and "y" not in named else [f"x{k}" for k in range(len(named))]
    states = [model.states] if isinstance(model.states, str) else model.states or unnamed
    places = [columns.index(state) if state in columns else named.get(state.casefold(), -1) for state in states]
    return places[: [*places, -1].index(-1)]


def _with_truth(data: Data, columns: Sequence[str], model: Any) -> Data:
    if data.truth is None:
        return data
    if order := truth_order(columns, model):
        return replace(data, truth=np.reshape(data.truth, (len(data), -1))[:, order])
    console.notes([f"The truth is not used: it is of {', '.join(columns)}, and the model's first state is another."])
    return replace(data, truth=None)
