"""Many independent runs, on threads, processes or a Dask cluster. `run_jobs` and `connect` serve the layers above."""

from smc.batch.executors import connect as connect
from smc.batch.jobs import BatchError
from smc.batch.jobs import run_jobs as run_jobs
from smc.batch.records import run_many

__all__ = ["BatchError", "run_many"]
