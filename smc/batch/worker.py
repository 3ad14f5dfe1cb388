"""What happens where a job runs: its value, its error and its warnings are gathered, to be sent to the caller."""

from __future__ import annotations

import contextlib
import functools
import os
import pickle
import threading
import traceback
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import cloudpickle

from smc.errors import SMCError, SMCWarning, UnsupportedError
from smc.progress import Progress

Heard = tuple[type[Warning], str]


class Outcome(NamedTuple):
    value: Any = None
    error: BaseException | None = None
    warnings: Sequence[Heard] = ()


def run_batch(
    function: Callable[[Any], Any], jobs: Sequence[Any], stop: threading.Event | None = None
) -> list[Outcome]:
    """Run jobs one after another. Once `stop` is set, the running one ends at its next report of progress."""
    outcomes = []
    with _listener.installed(), Progress(0, "") as mute:  # within a bar, the jobs' own bars do not show
        mute.stop = stop or mute.stop
        for job in jobs:
            if stop is not None and stop.is_set():
                break
            with _listener.listening() as heard:
                try:
                    outcomes.append(Outcome(function(job), None, heard))
                except Exception as error:
                    outcomes.append(Outcome(None, error, heard))
    return outcomes


def run_sent(function: bytes, jobs: Sequence[bytes]) -> list[bytes]:
    """`run_batch` in another process. Each job travels alone, so that one that cannot travel fails alone."""
    return [_packed(outcome) for outcome in run_batch(lambda job: _loaded(function)(_load(job)), jobs)]


def _load(sent: bytes) -> Any:
    try:
        return pickle.loads(sent)
    except (ImportError, AttributeError) as error:
        raise UnsupportedError(
            f"A worker cannot load the job ({error}). Install the same code on every worker, or have the module sent"
            " along with cloudpickle.register_pickle_by_value(module)."
        ) from error


_loaded = functools.lru_cache(maxsize=2)(_load)


def _packed(outcome: Outcome) -> bytes:
    if (error := outcome.error) is not None:
        trace = "".join(traceback.format_exception(error))
        try:
            error = pickle.loads(cloudpickle.dumps(error))
        except Exception:
            error = SMCError(f"{type(error).__name__}: {error}")
        error.add_note(f"In the worker:\n{trace.rstrip()}")
    try:
        return cloudpickle.dumps(outcome._replace(error=error))  # type: ignore[no-any-return]
    except Exception as cause:
        message = f"The job's result cannot be sent back ({cause}). Return plain data, or use threads."
        return pickle.dumps(Outcome(error=UnsupportedError(message)))


class _InJob(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return _listener.heard is not None and issubclass(category, SMCWarning)


class _JobWarning(Warning, metaclass=_InJob):
    """As a filter's category, it matches our warnings in a thread that is running a job, and nothing else."""


class _Listener:
    """Gathers warnings thread by thread, which `warnings.catch_warnings` cannot. Other threads' are left alone."""

    def __init__(self) -> None:
        self._lock, self._local, self._users = threading.Lock(), threading.local(), 0
        self._usual = warnings.showwarning

    @property
    def heard(self) -> list[Heard] | None:
        return getattr(self._local, "heard", None)

    @contextlib.contextmanager
    def listening(self) -> Iterator[list[Heard]]:
        outer, self._local.heard = self.heard, []
        try:
            yield self._local.heard
        finally:
            self._local.heard = outer

    @contextlib.contextmanager
    def installed(self) -> Iterator[None]:
        with self._lock:
            self._users += 1
            if warnings.showwarning != self._show:
                self._usual, warnings.showwarning = warnings.showwarning, self._show
            warnings.simplefilter("always", _JobWarning)
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._remove()

    def _remove(self) -> None:
        if warnings.showwarning == self._show:
            warnings.showwarning = self._usual
        with contextlib.suppress(ValueError):
            warnings.filters.remove(("always", None, _JobWarning, None, 0))  # type: ignore[attr-defined]

    def _show(self, message: Any, category: Any, *place: Any, **options: Any) -> None:
        if (heard := self.heard) is None:
            self._usual(message, category, *place, **options)
        elif (category, str(message)) not in heard:
            heard.append((category, str(message)))


_listener = _Listener()
if hasattr(os, "register_at_fork"):
    _lock = _listener._lock
    os.register_at_fork(before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release)
