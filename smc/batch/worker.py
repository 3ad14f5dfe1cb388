"""What happens where a job runs: its value, its error and its warnings are gathered, to be sent to the caller."""

from __future__ import annotations

import functools
import pickle
import threading
import traceback
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import cloudpickle

from smc.batch.listening import Heard, listening
from smc.errors import SMCError, UnsupportedError
from smc.progress import Progress


class Outcome(NamedTuple):
    value: Any = None
    error: BaseException | None = None
    warnings: Sequence[Heard] = ()


def run_batch(
    function: Callable[[Any], Any], jobs: Sequence[Any], stop: threading.Event | None = None
) -> list[Outcome]:
    """Run jobs one after another. Once `stop` is set, the running one ends at its next report of progress."""
    outcomes = []
    with Progress(0, "") as mute:  # within a bar, the jobs' own bars do not show
        mute.stop = stop or mute.stop
        for job in jobs:
            if stop is not None and stop.is_set():
                break
            with listening() as heard:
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
