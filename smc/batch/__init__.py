"""Many independent runs, on threads, processes or a Dask cluster. `run_jobs` and `connect` serve the layers above."""

from smc.batch.executors import Executor, connect
from smc.batch.jobs import BatchError, run_jobs
from smc.batch.records import run_many

__all__ = ["BatchError", "Executor", "connect", "run_jobs", "run_many"]
