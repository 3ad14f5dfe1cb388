"""A progress bar that appears only on a terminal or in a notebook, and only once a job has proved long.

Long work is done in chunks of a set duration, between which the bar and Ctrl-C get their turn.
"""

from __future__ import annotations

import sys
import threading
import time
import warnings
from typing import Any, Self

_DELAY = 1.5  # seconds
_open = threading.local()


def _watched() -> bool:
    return "ipykernel" in sys.modules or bool(sys.stderr and getattr(sys.stderr, "isatty", bool)())


def heed_stop() -> None:
    """For work too short to have a bar: stop, as `advance` would, if the bar that it runs within has been stopped."""
    bar = getattr(_open, "bar", None)
    if bar is not None and bar.stop is not None and bar.stop.is_set():
        raise KeyboardInterrupt


class Progress:
    """Use in a `with`, and call `advance`. Within another bar, or off the main thread, it shows nothing."""

    def __init__(self, total: int, label: str, unit: str = "step") -> None:
        self._total, self._label, self._unit = total, label, unit
        self._done, self._lock = 0, threading.Lock()
        self._bar: Any = None
        self.stop: threading.Event | None = None  # once set, `advance` interrupts this bar's work and any within it

    def __enter__(self) -> Self:
        self._outer = getattr(_open, "bar", None)
        self.stop = self.stop or getattr(self._outer, "stop", None)
        self._shown = self._outer is None and threading.current_thread() is threading.main_thread()
        self._began, _open.bar = time.monotonic(), self
        return self

    def advance(self, steps: int = 1) -> None:
        if self.stop is not None and self.stop.is_set():
            raise KeyboardInterrupt
        with self._lock:
            self._done += steps
            if self._bar is not None:
                self._bar.update(steps)
            elif self._shown and self._done < self._total and time.monotonic() - self._began > _DELAY:
                self._shown = False
                self._bar = self._start() if _watched() else None

    def _start(self) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # without ipywidgets, tqdm warns and then prints text, which is fine
            from tqdm.auto import tqdm

        return tqdm(total=self._total, initial=self._done, desc=self._label, unit=self._unit, leave=False)

    def __exit__(self, *_: object) -> None:
        _open.bar = self._outer
        if self._bar is not None:
            self._bar.close()


class Pace:
    """How much work to take on next, so that it lasts about `seconds`. Call `begin`, work, then `end`."""

    def __init__(self, seconds: float, first: int, growth: int = 4) -> None:
        self._seconds, self._size, self._growth = seconds, max(first, 1), growth

    def begin(self) -> int:
        """Starts the clock, and gives the size of the chunk: at least 1."""
        self._began = time.perf_counter()
        return self._size

    def end(self, done: int) -> None:
        """The next chunk is at most `growth` times the `done` of this one, whose speed may have been luck."""
        fitting = done * self._seconds / (time.perf_counter() - self._began + 1e-6)
        self._size = max(1, min(self._growth * done, int(fitting)))
