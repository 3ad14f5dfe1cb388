"""One filter on many records."""

from __future__ import annotations

import inspect
import numbers
from collections.abc import Callable, Iterable, Mapping, Sized
from dataclasses import replace
from typing import Any

from smc import arguments
from smc.batch.executors import Executor
from smc.batch.jobs import run_jobs
from smc.data import Data
from smc.errors import ArgumentError, DataError
from smc.filters.base import Filter, checked_filter, fresh
from smc.timeline.values import is_pandas

Job = tuple[int, Any, dict[str, Any]]  # its position, its record, and its times, inputs and sensors

_FORMS = "records must be a list or a dict of records, or a Data with groups"


def run_many(pf: Filter, records: Any, executor: Executor = None, *, task: Callable[..., Any] | None = None,
             times: Any = None, u: Any = None, sensors: Any = None, seed: Any = None,
             **options: Any) -> Any:  # fmt: skip
    """Run a filter on each of many records, each from the prior. The filter itself is left untouched.

    A list of records gives a list of results; a dict, or a `Data` with groups, gives a dict by name. `times`, `u` and
    `sensors` are shared by all records, or else hold an entry for each, as `records` does.

    `executor` is None for a thread on each core, a number of threads, any `concurrent.futures.Executor`, or a Dask
    client. Each record's seed comes from `seed`, by default the filter's, and its position, so the numbers do not
    depend on the executor, and `[y] * 100` gives independent runs of one record.

    `task(pf, record, **options)`, such as `smc.smooth`, takes the place of `pf.run(record, **options)`.
    If some records fail, the others are finished, and a `BatchError` names the failures and carries the `.results`.
    """
    checked_filter(pf, "run_many")
    given = {name: part for name, part in (("times", times), ("u", u), ("sensors", sensors)) if part is not None}
    if isinstance(records, Data) and records.groups is not None:
        by_row = {name: part for name, part in given.items() if not isinstance(part, Mapping | str)}
        records = replace(records, **by_row).split()
        given = {name: part for name, part in given.items() if name not in by_row}
    named = _named(records)
    _check_task(task or type(pf).run, [*given, *options])
    parts = {name: _for_each(name, part, named) for name, part in given.items()}
    jobs = {
        name: (k, record, {part: values[k] for part, values in parts.items()})
        for k, (name, record) in enumerate(named.items())
    }
    # When the records keep every core busy, threads within a filter would only get in each other's way.
    crowded = pf.internals.options.get("threads", 1) is None and len(jobs) >= arguments.cores()
    template = fresh(pf, seed=seed, threads=1) if crowded else fresh(pf, seed=seed)
    work = _Work(template, task or type(pf).run, options)
    return run_jobs(work, jobs if isinstance(records, Mapping) else list(jobs.values()), executor, unit="record")


class _Work:
    """The task, as a function of one job."""

    def __init__(self, template: Filter, task: Callable[..., Any], options: dict[str, Any]) -> None:
        self._template, self._task, self._options = template, task, options
        self._idle: list[Filter] = []  # filters that have run a record; tracing anew costs more than a short track

    def __call__(self, job: Job) -> Any:
        position, record, parts = job
        key = arguments.key_from(self._template.internals.key, position)
        if self._task is not Filter.run:
            return self._task(fresh(self._template, seed=key), record, **parts, **self._options)
        try:
            pf = self._idle.pop()
        except IndexError:
            pf = fresh(self._template)
        pf.internals.reset(arguments.key_from(key))
        result = pf.run(record, **parts, **self._options)
        self._idle.append(pf)
        return result


def _named(records: Any) -> dict[Any, Any]:
    if isinstance(records, Mapping):
        return dict(records)
    if isinstance(records, Data) or is_pandas(records):
        mend = "give Data(..., groups=) to say which track each row belongs to, or [record] * n for replicated runs"
        raise DataError(f"{_FORMS}, and this is one record; {mend}.")
    if hasattr(records, "ngroups"):
        raise DataError(f"{_FORMS}; for pandas groups, write dict(list(groups)).")
    if isinstance(records, str | bytes | set) or not isinstance(records, Iterable):
        raise DataError(f"{_FORMS}; got {records!r:.80}.")
    named = dict(enumerate(records))
    if named and all(isinstance(record, numbers.Number | None) for record in named.values()):
        raise DataError(f"{_FORMS}, and this is one record; write pf.run(y), or [y] * n for replicated runs.")
    return named


def _check_task(task: Any, names: list[str]) -> None:
    """Refuse once what would fail for every record."""
    if not callable(task):
        raise ArgumentError(f"task must be a function of a filter and a record, such as smc.smooth; got {task!r:.80}.")
    try:
        inspect.signature(task).bind(None, None, **dict.fromkeys(names))
    except TypeError as error:
        called = ", ".join(["filter", "record", *(f"{name}=..." for name in names)])
        raise ArgumentError(f"Cannot call {getattr(task, '__name__', 'task')}({called}): {error}.") from None
    except ValueError:  # it has no signature to check
        return


def _for_each(name: str, part: Any, records: dict[Any, Any]) -> list[Any]:
    """Each record's times, inputs or sensors, from those that are shared or those that are given one by one."""
    if isinstance(part, Mapping):
        if absent := [key for key in records if key not in part]:
            raise DataError(f"{name} has no entry for the record {absent[0]!r}; give one for each, or None.")
        return [part[key] for key in records]
    part = list(part) if isinstance(part, Iterable) and not isinstance(part, Sized) else part
    if _length(part) != len(records) or is_pandas(part):
        return [part] * len(records)
    entries, lengths = list(part), [_length(record) for record in records.values()]
    could_be_shared = all(length == len(entries) for length in lengths)
    fitting = [_length(entry) == length for entry, length in zip(entries, lengths, strict=True) if entry is not None]
    if could_be_shared and not (fitting and all(fitting)):
        return [part] * len(records)
    if could_be_shared and name == "u":
        raise DataError(
            f"There are {len(records)} records of {len(records)} rows, so u could be shared or have an entry for each;"
            " give each record as smc.Data(y, u=...)."
        )
    return entries


def _length(value: Any) -> int | None:
    is_single = isinstance(value, str) or getattr(value, "ndim", None) == 0
    return len(value) if isinstance(value, Sized) and not is_single else None
