"""From DATA and the reading flags to a record."""

from __future__ import annotations

import contextlib
import os
import sys
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import IO

import numpy as np
import pandas as pd

from smc import datasets
from smc.cli import console
from smc.cli.models import observation_size
from smc.data import Data
from smc.errors import ArgumentError, DataError, suggestion
from smc.io.options import MAX_BYTES, ReadOptions
from smc.io.read import read_table
from smc.io.records import FileError
from smc.model.base import BaseModel
from smc.online.tables import truth_order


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
        except FileError as error:
            raise FileError("standard input", error.cause) from None


def load_record(name: str, options: ReadOptions, model: BaseModel) -> Data:
    """The record, with any truth put in the order of the model's states."""
    if is_dataset(name):
        data = _dataset(name, options)
        return data if data.truth is None else _with_truth(data, list(datasets.table(name, "truth"))[1:], model)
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
    own = {"observe": ",".join(y.columns) if isinstance(y, pd.DataFrame) else getattr(y, "name", None)}
    own["time"] = "time" if data.times is not None else getattr(getattr(y, "index", None), "name", None)
    if data.groups is not None and "group" in given:
        own["group"] = next(key for key, column in datasets.table(name).items() if np.array_equal(column, data.groups))
    if other := [field for field, value in given.items() if str(value).lower() != str(own.get(field)).lower()]:
        raise ArgumentError(
            f"The data set {name} is already laid out, so it has no use for --{other[0].replace('_', '-')}. "
            f"To read its file another way, give the path, {datasets.path(name)}."
        )
    return data


def _with_truth(data: Data, columns: Sequence[str], model: BaseModel) -> Data:
    if data.truth is None:
        return data
    if order := truth_order(columns, model):
        return replace(data, truth=np.reshape(data.truth, (len(data), -1))[:, order])
    console.notes([f"The truth is not used: it is of {', '.join(columns)}, and the model's first state is another."])
    return replace(data, truth=None)
