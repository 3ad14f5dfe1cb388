"""Observations and inputs as floats, with NaN for every way of saying that one is missing."""

from __future__ import annotations

import numbers
import sys
from typing import Any

import numpy as np

from smc.errors import DataError, at_step

_PLAIN = {float, int, np.float64, list, tuple, np.ndarray}


def is_pandas(value: Any) -> bool:
    return hasattr(value, "iloc")


def is_missing(value: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return value is None or (pandas is not None and (value is pandas.NA or value is pandas.NaT))


def _numeric(value: Any) -> np.ndarray | None:
    """`value` as floats, if it is a plain block of numbers."""
    if is_pandas(value):
        kinds = {dtype.kind for dtype in (value.dtypes if value.ndim > 1 else [value.dtype])}
        return value.to_numpy(dtype=float, na_value=np.nan) if kinds <= set("biuf") else None
    if isinstance(value, list | tuple) and not _PLAIN.issuperset(map(type, value)):
        return None
    try:
        array = np.asanyarray(value)
    except ValueError:
        return None
    if array.dtype.kind not in "biuf":
        return None
    return np.asarray(array.astype(float).filled(np.nan) if hasattr(array, "mask") else array, float)


def read_value(value: Any, name: str) -> np.ndarray | None:
    """One row's observation or input."""
    if is_missing(value):
        return None
    if (array := _numeric(value)) is not None:
        return array
    if isinstance(value, numbers.Number) and not isinstance(value, complex):
        return np.array(float(value))  # type: ignore[arg-type]
    if is_pandas(value) or isinstance(value, np.ndarray):
        return read_value(np.asanyarray(value, object).tolist(), name)
    if isinstance(value, list | tuple):
        parts = [read_value(part, name) for part in value]
        shapes = {part.shape for part in parts if part is not None} or {()}
        if len(shapes) == 1:
            gap = np.full(shapes.pop(), np.nan)
            return np.array([gap if part is None else part for part in parts])
    raise DataError(f"{name} must be a number or an array of numbers, with None or NaN for missing; got {value!r:.80}")


def read_column(values: Any, name: str, first: int) -> np.ndarray | list[np.ndarray | None]:
    """Many rows: one array with time first or, where they differ in shape, a list."""
    if (array := _numeric(values)) is not None:
        return array
    if not hasattr(values, "__iter__"):
        raise DataError(f"{name} must be a sequence with an entry for each row; got {values!r:.80}.")
    parts: list[np.ndarray | None] = []
    try:
        for value in values.to_numpy(dtype=object) if is_pandas(values) else values:
            parts.append(read_value(value, name))
    except DataError as error:
        raise at_step(error, first + len(parts)) from None
    return parts


def read_sensor(sensor: Any) -> Any:
    """A sensor's name as a plain value."""
    if type(sensor) is str:
        return sensor
    sensor = sensor.item() if isinstance(sensor, np.generic) else sensor
    try:
        hash(sensor)
    except TypeError:
        raise DataError(f"a sensor is a name or a number; got {sensor!r:.80}") from None
    return None if is_missing(sensor) or sensor != sensor else sensor
