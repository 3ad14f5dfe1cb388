"""One function on many jobs: batching, progress, and the report of what failed or warned."""

from __future__ import annotations

import contextlib
import queue
import re
import time
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Future
from typing import Any

from smc.batch.executors import Executor, Threads, workers
from smc.batch.worker import Outcome
from smc.errors import SMCError, SMCWarning
from smc.filters.core import outside
from smc.progress import Progress

_BATCHES_PER_WORKER = 32  # enough to even out the load, and few enough that handing them over costs little
_MOST_NAMED = 10
_PATIENCE = 30.0  # seconds with nothing finished, after which the workers are asked why


class BatchError(SMCError):
    """Some jobs failed, and the others were finished.

    `errors` holds each failure's exception, by name or position. `results` is what would have been returned: a list
    has None in the failed places, and a dict lacks the failed names.
    """

    def __init__(self, message: str, results: Any = None, errors: dict[Any, BaseException] | None = None) -> None:
        super().__init__(message)
        self.results, self.errors = results, errors or {}


def run_jobs(function: Callable[[Any], Any], jobs: Mapping[Any, Any] | Iterable[Any], executor: Executor = None, *,
             label: str = "running", unit: str = "job") -> Any:  # fmt: skip
    """`function(job)` for each of a list or a dict, and the same out. `executor` is as for `run_many`.

    `function` may be called from several threads at once, and again for a job whose worker was lost, so a job must
    carry its own seed. `label` and `unit` are for the progress bar and the messages.
    """
    named = dict(jobs) if isinstance(jobs, Mapping) else dict(enumerate(jobs))
    with Progress(len(named), label, unit) as progress, workers(function, executor) as team:
        outcomes = dict(zip(named, _gather(team, list(named.values()), progress.advance), strict=True))
        for name in [name for name, outcome in outcomes.items() if team.may_be_blameless(outcome.error)]:
            (outcomes[name],) = _gather(team, [named[name]], lambda count: None)  # alone, so that only it is to blame
    errors = {name: outcome.error for name, outcome in outcomes.items() if outcome.error is not None}
    results: Any = [outcome.value for outcome in outcomes.values()]
    if isinstance(jobs, Mapping):
        results = {name: outcome.value for name, outcome in outcomes.items() if name not in errors}
    try:
        _repeat_warnings(outcomes, unit)
    finally:  # where warnings are errors, they must not hide the failures
        if errors:
            raise BatchError(_report(errors, len(named), unit), results, errors) from next(iter(errors.values()))
    return results


def _gather(team: Threads, jobs: Sequence[Any], advance: Callable[[int], None]) -> list[Outcome]:
    outcomes = [Outcome()] * len(jobs)
    pending: dict[Future[Any], range] = {}
    finished: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()

    def submit(batch: range) -> None:
        try:
            future = team.submit([jobs[k] for k in batch])
        except Exception as error:
            future = Future()
            future.set_exception(error)
        pending[future] = batch
        future.add_done_callback(finished.put)

    try:
        count = min(len(jobs), _BATCHES_PER_WORKER * team.n_workers)
        for k in range(count):
            submit(range(k * len(jobs) // count, (k + 1) * len(jobs) // count))
        while pending:
            batch = pending.pop(future := _next(finished, team))
            try:
                found = team.outcomes(future)
            except Exception as error:
                found = [Outcome(error=error)]
            if len(found) == len(batch):
                outcomes[batch.start : batch.stop] = found
                advance(len(batch))
            else:  # the batch failed as a whole, as when a job kills its worker: the others deserve their own try
                for k in batch:
                    submit(range(k, k + 1))
    finally:
        team.cancel(list(pending))
    return outcomes


def _next(finished: queue.SimpleQueue[Future[Any]], team: Threads) -> Future[Any]:
    deadline = time.monotonic() + _PATIENCE
    while True:
        if time.monotonic() > deadline:
            deadline += _PATIENCE
            if trouble := team.trouble():
                warnings.warn(trouble, SMCWarning, stacklevel=outside())
        with contextlib.suppress(queue.Empty):
            return finished.get(timeout=0.1)  # not every system lets Ctrl-C end a wait


def _shown(names: Sequence[Any]) -> str:
    more = f" and {len(names) - _MOST_NAMED:,} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(f"{name!r:.80}" for name in names[:_MOST_NAMED]) + more


def _report(errors: Mapping[Any, BaseException], total: int, unit: str) -> str:
    causes: dict[str, list[Any]] = {}
    for name, error in errors.items():
        cause = str(error) if isinstance(error, SMCError) else f"{type(error).__name__}: {error}"
        causes.setdefault(cause, []).append(name)
    lines = [f"  {unit}{'s' * (len(names) > 1)} {_shown(names)}: {cause}" for cause, names in causes.items()]
    if len(lines) > _MOST_NAMED:
        lines[_MOST_NAMED:] = [f"  and {sum(map(len, list(causes.values())[_MOST_NAMED:])):,} more, in .errors"]
    kept = "; the others are in this error's .results" if len(errors) < total else ""
    return "\n".join([f"{len(errors):,} of {total:,} {unit}s failed{kept}.", *lines])


def _repeat_warnings(outcomes: Mapping[Any, Outcome], unit: str) -> None:
    """Give each warning once, with the names of its jobs. Those that differ only in their figures are one."""
    groups: dict[tuple[type[Warning], str], dict[Any, str]] = {}
    for name, outcome in outcomes.items():
        for category, message in outcome.warnings:
            groups.setdefault((category, re.sub(r"\d[\d,.]*", "", message)), {}).setdefault(name, message)
    for (category, _), messages in groups.items():
        names, first = list(messages), next(iter(messages.values()))
        which = f" (this is the first of {len(names):,})" if len(set(messages.values())) > 1 else ""
        text = f"In {unit}{'s' * (len(names) > 1)} {_shown(names)}{which}: {first}"
        try:
            warning = category(text)
        except TypeError:  # a class with arguments of its own
            warning = UserWarning(text)
        warnings.warn(warning, stacklevel=outside())
