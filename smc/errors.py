"""The errors and warnings that smctrack raises."""

import contextlib
import difflib
import json
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

_E = TypeVar("_E", bound=BaseException)


class SMCError(Exception):
    """The base of every error that smctrack raises.

    Where they are known, `step` is the number of the row at which it arose, and `context` the part of the model.
    """

    step: int | None = None
    context: str | None = None


class ArgumentError(SMCError, ValueError):
    """An option has a value that cannot be used."""


class DataError(SMCError, ValueError):
    """Observations, times, inputs or a file cannot be read as they are."""


class TimeOrderError(DataError):
    """A time cannot follow the one before: it is earlier (`late`), or one is a date and the other a number."""

    late = False


class ModelError(SMCError, ValueError):
    """A model's code failed, or gave something that cannot be used."""


class ParameterError(ModelError):
    """A distribution or a model was given a value outside its domain."""


class NotFiniteError(ParameterError):
    """That value is NaN or infinite."""


class FieldError(ModelError, TypeError):
    """A model was given a field that it does not have, or a value of the wrong type."""


class UnsupportedError(SMCError, ValueError, TypeError):
    """An algorithm cannot work with this model or filter; the message says why, and what can."""


class NoDensityError(UnsupportedError):
    """An algorithm needs the density of a transition that can only be simulated."""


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


def counted(number: int, noun: str) -> str:
    """As in "1 row", "2,000 rows" or "2 fixes"."""
    return f"{number:,} {noun}{'' if number == 1 else 'es' if noun.endswith('x') else 's'}"


def at_step(error: _E, index: int) -> _E:
    """`error`, with the number of the row at which it arose as its `step`, and before its message."""
    if isinstance(error, SMCError) and error.step is None:
        error.step = int(index)
        error.args = (f"At step {index}, {str(error).rstrip('.')}.",)
    return error


def in_context(error: _E, context: str) -> _E:
    """`error`, with the part of the model in which it arose as its `context`, and before its message."""
    if isinstance(error, SMCError) and error.context is None and context:
        error.context = context
        error.args = (f"in {context}, {error}",)
    return error


Speller = Callable[[str, object], str | None]
_spellers: list[Speller] = []  # shared by all threads, so that a batch's workers spell as their caller does


def spell(name: str = "", /, **setting: object) -> str:
    """An argument as the user would write it. Call it when the message is made, never at import.

    In Python, `spell("n_paths")` is `n_paths`, `spell(u=...)` is `u=` and `spell(method="map")` is `method="map"`.
    """
    ((name, value),) = setting.items() or [(name, ...)]
    if _spellers and (text := _spellers[-1](name, value)):
        return text
    if value is ...:
        return f"{name}=" if setting else name
    return f"{name}={json.dumps(value, ensure_ascii=False) if isinstance(value, str) else value}"


@contextlib.contextmanager
def spelling(speller: Speller) -> Iterator[None]:
    """Within, `spell` first asks `speller(name, value)`. So another interface has messages in its own terms."""
    _spellers.append(speller)
    try:
        yield
    finally:
        _spellers.pop()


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
