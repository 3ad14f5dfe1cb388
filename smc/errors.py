"""The errors and warnings that smctrack raises."""

import difflib
from collections.abc import Iterable
from typing import TypeVar

_E = TypeVar("_E", bound=BaseException)


class SMCError(Exception):
    """The base of every error that smctrack raises."""


class ArgumentError(SMCError, ValueError):
    """An option has a value that cannot be used."""


class DataError(SMCError, ValueError):
    """Observations, times, inputs or a file cannot be read as they are."""


class ModelError(SMCError, ValueError):
    """A model's code failed, or gave something that cannot be used."""


class ParameterError(ModelError):
    """A distribution or a model was given a value outside its domain."""


class FieldError(ModelError, TypeError):
    """A model was given a field that it does not have, or a value of the wrong type."""


class UnsupportedError(SMCError, ValueError, TypeError):
    """An algorithm cannot work with this model or filter; the message says why, and what can."""


class ImpossibleObservationError(SMCError, ValueError):
    """Every particle gives an observation zero density."""


class MemoryLimitError(SMCError, MemoryError):
    """What was asked for would not fit in memory."""


class CheckpointError(SMCError, ValueError):
    """A checkpoint is damaged, or belongs to another filter."""


def suggestion(name: object, known: Iterable[str]) -> str:
    """A sentence that offers the nearest of the known names, or else lists them."""
    known = list(known)
    near = difflib.get_close_matches(str(name), known, 1)
    return f"Did you mean {near[0]!r}?" if near else f"The choices are: {', '.join(known) or 'none'}."


def at_step(error: _E, index: int) -> _E:
    """`error`, with the number of the row at which it arose put before its message."""
    if isinstance(error, SMCError) and not str(error).startswith("At step"):
        error.args = (f"At step {index}, {str(error).rstrip('.')}.",)
    return error


class SMCWarning(UserWarning):
    """The base of every warning that smctrack gives."""


class SlowModelWarning(SMCWarning):
    """A model cannot be compiled, and runs particle by particle."""


class DegeneracyWarning(SMCWarning):
    """The weights or the paths rest on so few particles that the results cannot be trusted."""


class ConvergenceWarning(SMCWarning):
    """Markov chains disagree, or have not run long enough to be trusted."""


class DataWarning(SMCWarning):
    """Rows of a file were dropped, merged or put in order."""
