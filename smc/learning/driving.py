"""Running chains, searches and other jobs that share one model, on any executor."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable
from typing import TypeVar

import numpy as np

from smc.batch import BatchError, Executor, run_jobs
from smc.learning.likelihood import Likelihood
from smc.mcmc.driver import AnySampler, Driver

_ROUND_SECONDS, _REMOTE_ROUND_SECONDS = 0.3, 1.5  # Ctrl-C loses the round that is under way
_FEWEST_JOBS = 4  # that runs are shared among; each traces the model for itself

Job = TypeVar("Job")
Done = TypeVar("Done")


def each(executor: Executor, unit: str, function: Callable[[Job], Done], jobs: Iterable[Job]) -> list[Done]:
    """Like `map`. `unit` names a job in messages."""
    try:
        return list(run_jobs(function, jobs, executor, unit=unit))
    except BatchError as error:
        failure = next(iter(error.errors.values()))
    raise failure  # the jobs share one model, so one's own error says all


def driver_on(executor: Executor, samplers: list[AnySampler], label: str, unit: str = "chain",
              step: str = "draw") -> Driver[AnySampler]:  # fmt: skip
    """`unit` names a sampler, and `step` what it makes."""
    seconds = _ROUND_SECONDS if executor is None else _REMOTE_ROUND_SECONDS
    return Driver(samplers, label, functools.partial(each, executor, unit), seconds, step)


def repeated_runs(
    likelihood: Likelihood, free: np.ndarray, count: int, executor: Executor, rng: np.random.Generator
) -> np.ndarray:
    """`(len(free), count)` log-likelihoods, at free points `(n, d)`."""
    points = likelihood.space.support.from_line(free).repeat(count, axis=0)
    runs = list(zip(points, rng.integers(2**63, size=len(points)).tolist(), strict=True))
    size = -(-len(runs) // max(len(free), _FEWEST_JOBS))
    jobs = [(likelihood.another(), runs[first : first + size]) for first in range(0, len(runs), size)]
    return np.concatenate(each(executor, "batch", _log_likelihoods, jobs)).reshape(len(free), count)


def _log_likelihoods(job: tuple[Likelihood, list[tuple[np.ndarray, int]]]) -> list[float]:
    likelihood, runs = job
    return [likelihood(point, seed) for point, seed in runs]
