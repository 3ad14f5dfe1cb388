"""Gathers the warnings of a job in its own thread, which `warnings.catch_warnings` cannot.

Python's warning machinery is global, so while any job runs it is given one hook and one filter. Both do nothing in a
thread that is not listening, and the hook never changes. So other code may wrap, save or put back either of them, in
any order, and a warning outside a job still goes where it would have gone.
"""

from __future__ import annotations

import contextlib
import os
import threading
import warnings
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, NamedTuple

from smc.errors import SMCWarning

Heard = tuple[type[Warning], str]

_heard: ContextVar[list[Heard] | None] = ContextVar("heard", default=None)
_listeners: list[int] = []  # the threads that are listening
_lock = threading.Lock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release)


class _InJob(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return _heard.get() is not None and issubclass(category, SMCWarning)


class _JobWarning(Warning, metaclass=_InJob):
    """As a filter's category, it matches our warnings in a thread that is listening, and nothing else."""


_FILTER = ("always", None, _JobWarning, None, 0)


class _Hook(NamedTuple):
    usual: Callable[..., None]

    def __call__(self, message: Warning | str, category: type[Warning], *place: Any, **options: Any) -> None:
        heard = _heard.get()
        if heard is None:
            self.usual(message, category, *place, **options)
        elif (category, str(message)) not in heard:
            heard.append((category, str(message)))


@contextlib.contextmanager
def listening() -> Iterator[list[Heard]]:
    """Within it, this thread's warnings are put in the list, once each, instead of being shown."""
    heard: list[Heard] = []
    token = _heard.set(heard)
    with _lock:
        _listeners.append(threading.get_ident())
        if not isinstance(warnings.showwarning, _Hook):
            warnings.showwarning = _Hook(warnings.showwarning)  # type: ignore[assignment]
        if warnings.filters[:1] != [_FILTER]:
            warnings.simplefilter("always", _JobWarning)
    try:
        yield heard
    finally:
        _heard.reset(token)
        with _lock:
            _listeners.remove(threading.get_ident())
            if not _listeners and isinstance(warnings.showwarning, _Hook):
                warnings.showwarning = warnings.showwarning.usual
            if not _listeners and _FILTER in warnings.filters:
                warnings.filters.remove(_FILTER)  # type: ignore[attr-defined]
