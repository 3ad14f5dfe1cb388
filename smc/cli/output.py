"""Where a command's table and picture go."""

from __future__ import annotations

import contextlib
import io
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

from smc.cli import console
from smc.cli.flags import OutputFlags
from smc.errors import ArgumentError
from smc.io.atomic import atomic_write, check_writable

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Destination:
    """`path` is None for standard output, which `forced` says was asked for by name."""

    path: str | None
    plot: str | None
    stdout: IO[str]
    forced: bool = False

    def check(self, *inputs: str | None, also: str | None = None, more: Iterable[str | None] = ()) -> None:
        """Refuse, before the work, outputs that cannot be written or that would replace an input or each other."""
        taken = {os.path.realpath(path) for path in inputs if path and os.path.isfile(path)}
        for path in (path for path in (self.path, self.plot, also, *more) if path is not None):
            check_writable(path)
            if (real := os.path.realpath(path)) in taken or ("-" in inputs and _is_standard_input(path)):
                raise ArgumentError(f"Writing {path} would replace another file of this command. Choose another name.")
            if os.path.isfile(real) or not os.path.exists(real):
                taken.add(real)
        if self.plot is not None:
            from smc.plot.figures import picture_format

            picture_format(self.plot)

    def require_csv(self) -> None:
        suffix = Path(self.path or "").suffix.lower()
        if suffix in (".gpx", ".geojson", ".json", ".xlsx", ".xls", ".parquet", ".gz", ".npz", ".png", ".svg", ".pdf"):
            raise ArgumentError(f"This command's table is CSV, not {suffix}. End the name after -o with .csv.")

    def deliver(self, write: Callable[[IO[str]], object], draw: Callable[[], Any] | None = None) -> None:
        """Write the table and the picture. If either fails, neither file is touched."""
        with contextlib.ExitStack() as files:
            if self.plot is not None and draw is not None:
                from smc.plot.figures import render

                render(draw(), files.enter_context(atomic_write(self.plot, "wb")), self.plot)
            if self.path is not None:
                write(files.enter_context(atomic_write(self.path)))
                return
        if self.forced or not self.stdout.isatty():
            write(self.stdout)
            self.stdout.flush()
        else:
            console.notes(["To keep the numbers, give -o FILE; to see them here, -o -."])

    def deliver_table(self, frame: pd.DataFrame, draw: Callable[[], Any] | None = None) -> None:
        from smc.io.write import write_csv

        self.deliver(lambda file: write_csv(frame, file), draw)


def _is_standard_input(path: str) -> bool:
    try:
        return os.path.isfile(path) and os.path.samestat(os.stat(path), os.fstat(sys.stdin.fileno()))
    except (OSError, ValueError, AttributeError):  # it is closed, or no real file
        return False


@contextlib.contextmanager
def opened(flags: OutputFlags) -> Iterator[Destination]:
    """Within, whatever a user's model prints goes to standard error, and so stays out of the table."""
    stdout = sys.stdout or io.StringIO()
    if isinstance(stdout, io.TextIOWrapper):
        stdout.reconfigure(encoding="utf-8", newline="")
    with contextlib.redirect_stdout(sys.stderr):
        yield Destination(None if flags.path == "-" else flags.path, flags.plot, stdout, flags.path == "-")
