"""Messages for the person at the terminal. They go to standard error, and leave standard output to the table."""

from __future__ import annotations

import contextlib
import shlex
import sys
import sysconfig
import traceback
from collections.abc import Iterable
from pathlib import Path

from smc.io.options import HELP

_NOT_THE_USERS = (str(Path(__file__).parents[1]), sysconfig.get_path("stdlib"), sysconfig.get_path("purelib"), "<")
_NAMED_ALIKE = {*HELP, "auxiliary", "diagnostics", "ess_threshold", "max_evaluations", "mcmc_steps", "method",
                "quasi"}  # fmt: skip
_NAMED_ALIKE |= {"proposal", "resampling", "resume_from", "threads"}
_FLAGS = {name: f"--{name.replace('_', '-')}" for name in _NAMED_ALIKE} | {
    "n_particles": "-n",
    "n_paths": "--paths",
    "n_steps": "--steps",
    "n_draws": "--draws",
    "n_chains": "--chains",
    "n_iterations": "--iterations",
    "starts": "--starts",
    "u": "--input",
    "sensors": "--sensor (to simulate, --like)",
    "start": "a start with --set",
    "build": "as MODEL",
    "smc.FixedLagSmoother": "--lag",
    "smc.ParticleFilter": "--filter particle",
    "smc.RaoBlackwellFilter": "--filter rao-blackwell",
}
_SETTINGS: dict[tuple[str, object], str] = {("y", None): "an empty cell", ("proposal", "walk"): "--move walk"}


def say(text: object) -> None:
    with contextlib.suppress(OSError, ValueError):  # with standard error closed, there is nobody to tell
        if sys.stderr is not None:
            print(text, file=sys.stderr, flush=True)


def warn(text: object) -> None:
    say(f"warning: {text}")


def notes(lines: Iterable[str]) -> None:
    for line in lines:
        say(f"note: {line}")


def as_flag(name: str, value: object) -> str | None:
    """An argument of the library's as it is given on the command line, if it can be: a `smc.errors.Speller`."""
    if (name, value) in _SETTINGS:
        return _SETTINGS[name, value]
    if name not in _FLAGS or value is ... or value is True:
        return _FLAGS.get(name)
    return f"{_FLAGS[name]} {shlex.quote(str(value))}"


def describe(error: BaseException) -> str:
    """An exception in one line, with the last place in the user's own code that it passed through."""
    if isinstance(error, SyntaxError) and error.lineno:
        return f"{type(error).__name__} in {error.filename}, line {error.lineno}: {error.msg}"
    own = [at for at in traceback.extract_tb(error.__traceback__) if not at.filename.startswith(_NOT_THE_USERS)]
    place = f" in {own[-1].filename}, line {own[-1].lineno}" if own else ""
    return f"{type(error).__name__}{place}: {' '.join(str(error).split())}".rstrip(": .")
