"""What the readers give for one line."""

from __future__ import annotations

from typing import NamedTuple

from smc.errors import DataError
from smc.timeline.clock import Time

__all__ = ["Fix", "Problem", "Row", "Time"]

Value = float | list[float]


class Row(NamedTuple):
    """One step's data. `y` and `u` are a float for one column, else a list; NaN is missing. Datetimes are in UTC."""

    line: int
    y: Value
    time: Time | None = None
    u: Value | None = None
    sensor: str | int | None = None
    group: str | None = None
    truth: list[float] | None = None
    truth_names: tuple[str, ...] = ()  # of the columns of `truth`, without "true_"


class Fix(NamedTuple):
    """One position in degrees, at a UTC datetime or a number of seconds. Lengths are in metres, NaN if unknown."""

    line: int
    time: Time
    latitude: float
    longitude: float
    accuracy: float = float("nan")
    elevation: float = float("nan")
    group: str | None = None


class Problem(NamedTuple):
    """A line that was skipped, and why. `kind` is "bad", "late", "no time" or "no position"."""

    line: int
    message: str
    kind: str = "bad"

    def __str__(self) -> str:
        return f"line {self.line}: {self.message}"


class LineError(ValueError):
    """One line cannot be used, though the next may be. It never reaches a caller of the readers.

    `kind` is as for `Problem`. `option` is the field of `ReadOptions` that would settle it, if one would.
    """

    def __init__(self, message: str, kind: str = "bad", *, option: str | None = None) -> None:
        super().__init__(message)
        self.kind = kind
        self.option = option

    def at(self, line: int) -> Problem:
        return Problem(line, str(self), self.kind)


class NoPositionError(DataError):
    """No column holds a latitude, or none a longitude."""


class FileError(DataError):
    """The file at `path` cannot be read, because of `cause`."""

    def __init__(self, path: object, cause: DataError) -> None:
        super().__init__(path, cause)
        self.path, self.cause = path, cause

    def __str__(self) -> str:
        return f"{self.path}: {self.cause}"


def quote(text: str) -> str:
    """A user's text, made short and safe to show in a message."""
    text = text.strip()
    return repr(text if len(text) <= 40 else text[:37] + "...")
