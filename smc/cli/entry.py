"""Running a command, and turning every way in which it can end into an exit status and at most one message."""

from __future__ import annotations

import contextlib
import gc
import os
import sys
import traceback
import warnings
from collections.abc import Sequence
from typing import Any

import typer

from smc.cli import console
from smc.cli.commands import app
from smc.errors import SMCError, spelling

BAD_INPUT, INTERRUPTED = 2, 130
_OBJECTS_BETWEEN_COLLECTIONS = 100_000


def as_process() -> int:
    """`main`, in a process of its own. There the garbage collector is spared the many objects that last to the end."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    try:
        return main()
    finally:
        gc.freeze()


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, by default this process's, and give its exit status."""
    arguments = list(sys.argv[1:] if arguments is None else arguments) or ["--help"]
    command = typer.main.get_command(app)
    try:
        with warnings.catch_warnings(), spelling(console.as_flag):
            warnings.showwarning = _show_warning
            # Typer's own runner would end a broken pipe silently, with status 1.
            with command.make_context("smc", arguments) as context:
                command.invoke(context)
    except typer.Exit as stop:
        return stop.exit_code
    except KeyboardInterrupt:
        console.say("interrupted")
        return INTERRUPTED
    except (Exception, SystemExit) as error:
        if os.environ.get("SMC_TRACEBACK"):
            traceback.print_exc()
        console.say(f"error: {_explain(error)}")
        _abandon_output()
        return BAD_INPUT
    return 0


def _explain(error: BaseException) -> str:
    if hasattr(error, "format_message"):
        message = error.format_message()
        path = getattr(getattr(error, "ctx", None), "command_path", "smc")
        return f"{message}{'.' * (message[-1:] not in '.?)')} See `{path} --help`."
    if isinstance(error, SMCError):
        return str(error)
    if isinstance(error, BrokenPipeError):
        return "The output was closed before all of it was written (broken pipe)."
    if isinstance(error, OSError):
        return f"{error.filename or 'Reading or writing failed'}: {error.strerror or error}."
    if isinstance(error, MemoryError):
        return "There is not enough memory. Use fewer particles or rows."
    return f"{console.describe(error)}. Set SMC_TRACEBACK=1 to see how it came about."


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    console.say(f"warning: {' '.join(str(message).split())}")


def _abandon_output() -> None:
    """Python flushes standard output as it exits, and would complain a second time if that is what failed."""
    try:
        sys.stdout.flush()
    except (OSError, AttributeError, ValueError):
        with contextlib.suppress(OSError, AttributeError, ValueError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
