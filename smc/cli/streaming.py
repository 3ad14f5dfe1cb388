"""Answering standard input line by line."""

from __future__ import annotations

import contextlib
import io
import itertools
import os
import select
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from smc.cli import console
from smc.cli.flags import StreamFlags
from smc.cli.output import Destination
from smc.cli.records import standard_input
from smc.errors import ArgumentError, CheckpointError, DataError, ModelError, counted
from smc.io.atomic import remove_leftovers
from smc.io.options import MAX_PREAMBLE
from smc.io.records import Fix, Problem, Row
from smc.io.stream import numbered_lines
from smc.online.answers import Answers, CheckpointedAnswers
from smc.online.resuming import CatchUp, Memory
from smc.online.steppers import Stepper


def is_live(data: str, flags: StreamFlags, hindrance: str | None) -> bool:
    """Whether DATA is to be answered line by line. `hindrance` names anything asked for that needs all of it first."""
    if flags.checkpoint is not None and data != "-":
        raise ArgumentError("--checkpoint is for streams. Give - for the data, and feed it to standard input.")
    if flags.checkpoint is not None and hindrance:
        raise ArgumentError(f"--checkpoint is for answering line by line, but {hindrance} needs the whole record.")
    if flags.resume_from is not None and flags.checkpoint is None:
        raise ArgumentError("--resume-from needs --checkpoint.")
    return data == "-" and not hindrance


def answer_stream(stepper: Stepper, flags: StreamFlags, destination: Destination) -> None:
    stream = _Stream(stepper, flags, destination)
    with contextlib.closing(stream.answers):
        stream.run()
    console.say("\n".join(stream.summary()))


class _Stream:
    def __init__(self, stepper: Stepper, flags: StreamFlags, destination: Destination) -> None:
        self._stepper, self._flags, self._memory = stepper, flags, Memory()
        self._taken = self._skipped = self._offset = 0
        self._head: list[str] | None = None  # the lines so far, until the first row is found
        self._resumed = False
        if flags.checkpoint is None:
            self.answers = Answers(destination.path, destination.stdout)
            return
        self.answers = answers = CheckpointedAnswers(destination.path, destination.stdout, flags.checkpoint, self._save)
        remove_leftovers(flags.checkpoint)
        if os.path.exists(flags.checkpoint):
            self._restore(flags.checkpoint, answers)
        elif flags.resume_from:
            raise CheckpointError(f"There is no checkpoint {flags.checkpoint} to resume from.")
        else:
            self._head = []

    def run(self) -> None:
        for item in self._new_items():
            if isinstance(item, Problem):
                self._skip(item.line, item.message)
            else:
                self._take(item)
        self.answers.settle()
        if self._skipped and not self._taken and not self._resumed:
            raise DataError("No line of standard input could be used.")
        if not self._taken and not self._resumed:
            raise DataError("Standard input had no rows of data.")
        self.answers.end(self._stepper.finish())

    def summary(self) -> list[str]:
        skipped = [f"Skipped {counted(self._skipped, 'line')}."] if self._skipped else []
        return self._stepper.summary() + skipped

    def _take(self, item: Row | Fix) -> None:
        if self._head is not None:
            self._memory.head, self._head = self._head, None
        if self._resumed and self._memory.is_late(item):
            self._skip(item.line, f"its time, {item.time}, is earlier than the checkpoint's")
            return
        answers = []
        try:
            answers = self._stepper.answer(item, lambda text: console.warn(f"line {item.line - self._offset} {text}"))
            self._taken += 1
        except (DataError, ModelError) as error:
            if isinstance(error, ModelError) and self._taken < 2 and not self._resumed and not _lacks_input(item):
                raise  # a model that cannot start, or cannot move, would fail on every line
            self._skip(item.line, str(error))
        if self._flags.checkpoint is not None:
            self._memory.note(item)
        self.answers.add(answers)

    def _skip(self, line: int, cause: str) -> None:
        if line > self._offset:
            self._skipped += 1
            console.warn(f"skipped line {line - self._offset}: {cause}")

    def _new_items(self) -> Iterator[Row | Fix | Problem]:
        head = self._memory.head
        items = self._stepper.parse(itertools.chain(head, self._read_lines()))
        if not self._memory.count or not isinstance(self.answers, CheckpointedAnswers):
            return items
        if head:
            self._offset = len(head)
            next((item for item in items if not isinstance(item, Problem)), None)
        catch_up = CatchUp(self._memory, items, self._flags.resume_from, console.warn)
        rest = catch_up.rest()
        if catch_up.passed:
            console.notes([f"Passed over {counted(catch_up.passed, 'row')} that the checkpoint already covers."])
        self.answers.resend(catch_up.passed)
        return rest

    def _read_lines(self) -> Iterator[str]:
        self._stepper.primed()
        source = io.BufferedReader(_Input(standard_input(), self.answers.settle))
        for _, text in numbered_lines(source, self._stepper.options.encoding):
            if self._head is not None:
                self._head = [*self._head, text] if len(self._head) < 2 * MAX_PREAMBLE else None
            yield text

    def _save(self, output: dict[str, Any]) -> None:
        extras = {"input": self._memory.state_dict(), "output": output, "reading": self._reading()}
        self._stepper.save(self._flags.checkpoint or "", extras)

    def _reading(self) -> dict[str, str]:
        """The flags that say how to read a line."""
        return {name: str(value) for name, value in vars(self._stepper.options).items() if value is not None}

    def _restore(self, path: str, answers: CheckpointedAnswers) -> None:
        try:
            extras = self._stepper.restore(path)
        except CheckpointError as error:
            mend = "Resume with the model and flags of the run that wrote it, or give --checkpoint a new name."
            raise CheckpointError(f"{str(error).rstrip('.')}. {mend}") from error
        self._resumed = True
        if "input" not in extras:  # saved from Python: nothing is known of the input, so all of it is new
            console.notes([f"Resuming from {path}."])
            self._head = []
            return
        if changed := sorted(extras["reading"].items() ^ self._reading().items()):
            flag = changed[0][0].replace("_", "-")
            raise CheckpointError(f"{path} was written with another --{flag}. Resume with the flags of that run.")
        self._memory = Memory(extras["input"])
        console.notes([f"Resuming from {path}, after {counted(self._memory.count, 'row')}."])
        answers.resume(extras["output"])


def _lacks_input(item: Row | Fix) -> bool:
    return isinstance(item, Row) and item.u is not None and bool(np.isnan(item.u).any())


class _Input(io.RawIOBase):
    """A binary stream that calls `before_waiting` whenever it may have to wait for more."""

    def __init__(self, source: Any, before_waiting: Callable[[], None]) -> None:
        self._source, self._before_waiting = source, before_waiting

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        try:
            ready = bool(select.select([self._source], [], [], 0)[0])
        except (OSError, ValueError):  # not a real file, or Windows
            ready = False
        if not ready:
            self._before_waiting()
        chunk = self._source.read1(len(buffer))
        buffer[: len(chunk)] = chunk
        return len(chunk)
