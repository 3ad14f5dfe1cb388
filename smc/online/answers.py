"""Writing a stream's answers: at once or, with a checkpoint, as soon as the checkpoint holds their rows."""

from __future__ import annotations

import contextlib
import io
import json
import os
import stat
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

from smc.errors import CheckpointError, DataWarning
from smc.io.atomic import atomic_write, remove_leftovers
from smc.io.write import csv_line
from smc.online.steppers import Answer

_MOST_HELD, _LONGEST_HELD = 1000, 0.25  # answers and seconds, while more input is waiting


class Answers:
    """Writes each answer at once. A file is opened only for the first, so a failure before that leaves it alone."""

    def __init__(self, path: str | None, stdout: IO[str]) -> None:
        self._path = path
        self._stdout = stdout
        self._file: IO[str] | None = None
        self._header = ""
        self._names: tuple[str, ...] = ()

    def add(self, answers: list[Answer]) -> None:
        """The answers to one row."""
        self.end(answers)

    def end(self, answers: list[Answer]) -> None:
        """Answers that no checkpoint covers, since more input would change them."""
        if answers:
            self._send([self._line(answer) for answer in answers])

    def settle(self) -> None:
        """Called when the input makes the stream wait, and at its end."""

    def close(self) -> None:
        if self._file is not None and self._path is not None:
            self._file.close()

    def _line(self, answer: Answer) -> str:
        names, values = zip(*answer, strict=True)
        if names != self._names:
            if self._header not in ("", csv_line(names)):
                raise CheckpointError(
                    f"The run began with other columns: {self._header.strip()}. Resume with its flags."
                )
            self._names, self._header = names, csv_line(names)
        return csv_line(values)

    def _send(self, lines: list[str]) -> None:
        if self._file is None:
            self._file, lines = self._open("w"), [self._header, *lines]
        self._file.write("".join(lines))
        self._file.flush()

    def _open(self, mode: str) -> IO[str]:
        return self._stdout if self._path is None else open(self._path, mode, encoding="utf-8", newline="")


class CheckpointedAnswers(Answers):
    """No answer is written before the checkpoint holds its row, so whoever has seen one need not send that row again.

    Between the two, answers wait in a file beside the checkpoint, so that a kill or a power cut then loses none.
    """

    def __init__(
        self, path: str | None, stdout: IO[str], checkpoint: str, save: Callable[[dict[str, Any]], None]
    ) -> None:
        super().__init__(path, stdout)
        self._save = save
        self._unsent_path = Path(f"{checkpoint}.unsent")
        remove_leftovers(self._unsent_path)
        self._held: list[str] = []
        self._since: float | None = None  # when the first row came that is not in the checkpoint
        self._unsent: list[str] = []
        self._saves = 0
        self._written = 0, ""  # the output's length in bytes, and its last line

    def add(self, answers: list[Answer]) -> None:
        self._held += map(self._line, answers)
        self._since = self._since or time.monotonic()
        if len(self._held) >= _MOST_HELD or time.monotonic() - self._since > _LONGEST_HELD:
            self.settle()

    def settle(self) -> None:
        if self._since is None:
            return
        held, self._held = self._held, []
        self._since = None
        self._saves += 1
        with atomic_write(self._unsent_path) as file:
            json.dump({"saves": self._saves, "lines": held}, file)
        written = {"before": self._written, "after": self._after(held)} if self._is_file() else None
        self._save({"saves": self._saves, "header": self._header, "written": written})
        if held:
            self._send(held)
        self._forget_unsent()

    def resume(self, saved: dict[str, Any]) -> None:
        """Go on from a checkpoint. An output file is brought to where the checkpoint stands, and continued."""
        self._saves, self._header = saved["saves"], saved["header"]
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError):  # no such file, or one cut short
            found = json.loads(self._unsent_path.read_text(encoding="utf-8"))
            self._unsent = found["lines"] if found["saves"] == self._saves else []
        if self._is_file():
            self._continue_file(Path(self._path or ""), saved["written"])

    def resend(self, rows: int) -> None:
        """The input repeated its last `rows` rows: answer those whose answers may never have come out."""
        if rows and self._unsent:
            self._send(self._unsent[-rows:])
        self._forget_unsent()

    def _forget_unsent(self) -> None:
        self._unsent = []
        # On Windows a file that another program has open cannot be deleted. Left behind, it does no harm.
        with contextlib.suppress(FileNotFoundError, PermissionError):
            self._unsent_path.unlink()

    def _is_file(self) -> bool:
        return self._path is not None and (os.path.isfile(self._path) or not os.path.exists(self._path))

    def _continue_file(self, path: Path, written: dict[str, Any] | None) -> None:
        size = path.stat().st_size if path.exists() else 0
        kept = written and written["before" if self._unsent else "after"]
        if written is not None and kept and not kept[0]:  # nothing had been written: begin the file again
            self.resend(len(self._unsent))
            return
        if not path.exists() or (size == 0 and not kept):
            if kept:
                message = f"{path} does not exist, so it will lack the answers from before the checkpoint."
                warnings.warn(message, DataWarning, stacklevel=1)
            return
        length, last_line = kept or (size + 1, "")
        with open(path, "r+b") as file:
            file.seek(length - len(ending := last_line.encode()))
            if size < length or file.read(len(ending)) != ending:
                raise CheckpointError(
                    f"{path} has lost answers, or is not the output that goes with this checkpoint. For the later"
                    " answers alone, write to a new file; for all, delete the checkpoint and feed the input again."
                )
            file.truncate(length)
        self._file, self._written = self._open("a"), (length, last_line)
        self.resend(len(self._unsent))

    def _send(self, lines: list[str]) -> None:
        """The lines are on disk before their spare copy goes, and before any later checkpoint counts them."""
        if self._file is None and self._path is not None and not os.path.exists(self._path):
            with atomic_write(self._path):  # which puts its name on disk too
                pass
        self._written = self._after(lines)
        super()._send(lines)
        with contextlib.suppress(io.UnsupportedOperation):  # standard output may be no real file
            if self._file and stat.S_ISREG(os.fstat(self._file.fileno()).st_mode):
                os.fsync(self._file.fileno())

    def _after(self, lines: list[str]) -> tuple[int, str]:
        """What `_written` will be once these lines are."""
        if not lines:
            return self._written
        header = self._header if self._file is None else ""
        return self._written[0] + len("".join([header, *lines]).encode()), lines[-1]
