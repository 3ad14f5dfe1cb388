"""Messages for the person at the terminal. They go to standard error, and leave standard output to the table."""

from __future__ import annotations

import contextlib
import re
import sys
import sysconfig
import traceback
from collections.abc import Iterable
from pathlib import Path

_NOT_THE_USERS = (str(Path(__file__).parents[1]), sysconfig.get_path("stdlib"), sysconfig.get_path("purelib"), "<")
_FLAGS = {
    r"\bproposal=[\"'](\w+)[\"']": r"--proposal \1",
    r"\bmethod=[\"'](\w+)[\"']": r"--method \1",
    r"\bess_threshold=([\d.]+)": r"--ess-threshold \1",
    r"^ess_threshold\b": "--ess-threshold",
    r"^n_particles\b": "-n",
    r"^n_(paths|steps|draws|chains)\b": r"--\1",
    r"\bn_particles=(\d+)": r"-n \1",
    r"^(resampling|method|proposal|threads)(?= (cannot|must) )": r"--\1",
    r"^max_evaluations\b": "--max-evaluations",
    r"\b(?:the filter )?(diagnostics|auxiliary)=True": r"--\1",
    r"\bsmc\.FixedLagSmoother\b": "--lag",
    r"\bpass over it with y = None\b": "leave its cell empty",
    r"\bgive build=, a function": "make MODEL a function",
    r"\bgive start=(\{name: value\})?": "give a start with --set",
    r"\bgive sensors=": "give --sensor (to simulate, --like)",
    r"\bmcmc_steps\b": "--mcmc-steps",
    r"\bgive u=": "give --input",
    r"\buse smc\.ParticleFilter\b": "use --filter particle",
    r"\buse smc\.RaoBlackwellFilter\b": "use --filter rao-blackwell",
}


def say(text: object) -> None:
    with contextlib.suppress(OSError, ValueError):  # with standard error closed, there is nobody to tell
        if sys.stderr is not None:
            print(text, file=sys.stderr, flush=True)


def notes(lines: Iterable[str]) -> None:
    for line in lines:
        say(f"note: {line}")


def in_flags(message: str) -> str:
    """A message of the library's, with the arguments that it names spelled as flags."""
    for argument, flag in _FLAGS.items():
        message = re.sub(argument, flag, message)
    return message


def describe(error: BaseException) -> str:
    """An exception in one line, with the last place in the user's own code that it passed through."""
    if isinstance(error, SyntaxError) and error.lineno:
        return f"{type(error).__name__} in {error.filename}, line {error.lineno}: {error.msg}"
    own = [at for at in traceback.extract_tb(error.__traceback__) if not at.filename.startswith(_NOT_THE_USERS)]
    place = f" in {own[-1].filename}, line {own[-1].lineno}" if own else ""
    return f"{type(error).__name__}{place}: {' '.join(str(error).split())}".rstrip(": .")


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"
