"""The places where jobs can run, behind one way of handing them a batch."""

from __future__ import annotations

import contextlib
import numbers
import pickle
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TYPE_CHECKING, Any, TypeAlias

import cloudpickle

from smc import arguments
from smc.batch.worker import Outcome, run_batch, run_sent
from smc.errors import ArgumentError, UnsupportedError

if TYPE_CHECKING:
    from distributed import Client

Executor: TypeAlias = "int | futures.Executor | Client | None"  # a number stands for threads

_LARGE = 2**20  # bytes of a function that a cluster is sent once, and not with each batch


class Threads:
    """Jobs in this process, which are not copied."""

    def __init__(self, function: Callable[[Any], Any], executor: Any, n_workers: int) -> None:
        self._function, self._executor, self.n_workers = function, executor, n_workers
        self._stop = threading.Event()

    def submit(self, jobs: Sequence[Any]) -> Future[Any]:
        return self._executor.submit(run_batch, self._function, jobs, self._stop)

    def outcomes(self, future: Future[Any]) -> list[Outcome]:
        return future.result()

    def cancel(self, pending: list[Future[Any]]) -> None:
        for future in pending:
            future.cancel()
        self._stop.set()

    def may_be_blameless(self, error: BaseException | None) -> bool:
        """Whether a job may have failed in this way through the fault of another that ran beside it."""
        return False

    def trouble(self) -> str | None:
        """Why nothing is finishing, if there is a reason."""
        return None


class Processes(Threads):
    """Jobs elsewhere. They go by cloudpickle, so that lambdas and a notebook's classes arrive."""

    def __init__(self, function: Callable[[Any], Any], executor: Any, n_workers: int) -> None:
        super().__init__(function, executor, n_workers)
        self._sent = _dumped(function, "The model or the task")

    def submit(self, jobs: Sequence[Any], **options: Any) -> Future[Any]:
        return self._executor.submit(run_sent, self._sent, [_dumped(job, "The job") for job in jobs], **options)

    def outcomes(self, future: Future[Any]) -> list[Outcome]:
        return [pickle.loads(outcome) for outcome in future.result()]


class DaskCluster(Processes):
    """Jobs on Dask, by its own futures: those of `get_executor` never finish if a lost result cannot be made again."""

    def __init__(self, function: Callable[[Any], Any], client: Any) -> None:
        if client.asynchronous or client.status != "running":
            state = "asynchronous" if client.status == "running" else client.status
            raise ArgumentError(f"The Dask client is {state}; give a plain Client that is running.")
        super().__init__(function, client, max(1, sum(client.nthreads().values())))
        self._remote: dict[Future[Any], Any] = {}  # Dask's future for each of ours
        if len(self._sent) > _LARGE:
            self._sent = client.submit(bytes, self._sent, pure=False)  # unlike scattered data, it outlives a worker

    def submit(self, jobs: Sequence[Any], **options: Any) -> Future[Any]:
        """The future is done once the result has arrived here. Until then it can be lost, and waited for again."""
        remote = super().submit(jobs, pure=False, **options)
        arrival: Future[Any] = Future()
        self._remote[arrival] = remote
        remote.add_done_callback(lambda _: threading.Thread(target=self._fetch, args=[arrival], daemon=True).start())
        return arrival

    def _fetch(self, arrival: Future[Any]) -> None:
        try:
            arrival.set_result(self._remote[arrival].result())
        except BaseException as error:
            arrival.set_exception(error)
        self._remote.pop(arrival, None)

    def may_be_blameless(self, error: BaseException | None) -> bool:
        """Dask blames a worker's death on every task that the worker held."""
        from distributed import KilledWorker

        return isinstance(error, KilledWorker)

    def cancel(self, pending: list[Future[Any]]) -> None:
        if pending and self._executor.status == "running":
            self._executor.cancel(list(self._remote.copy().values()))

    def trouble(self) -> str | None:
        if self._executor.status != "running" or self._executor.nthreads():
            return None
        return "The Dask cluster has no workers, so the jobs are waiting; start some, as with `dask worker ADDRESS`."


def _dumped(thing: Any, what: str) -> Any:
    try:
        return cloudpickle.dumps(thing)
    except Exception as error:
        raise UnsupportedError(
            f"{what} cannot be sent to another process ({error}). Keep open files, locks and the like out of it, or"
            " use threads (executor=None)."
        ) from error


@contextlib.contextmanager
def workers(function: Callable[[Any], Any], executor: Executor) -> Iterator[Threads]:
    """The workers that `executor` stands for. The user's own executor is left running."""
    with contextlib.ExitStack() as stack:
        if executor is None or isinstance(executor, numbers.Real):
            count = arguments.cores() if executor is None else arguments.whole(executor, "A number of threads")
            executor = pool = ThreadPoolExecutor(count, thread_name_prefix="smc")
            stack.push(lambda failure, *_: pool.shutdown(wait=failure is None))  # Ctrl-C waits for no one
        if isinstance(executor, futures.Executor):
            kind = Threads if isinstance(executor, ThreadPoolExecutor) else Processes
            yield kind(function, executor, getattr(executor, "_max_workers", None) or arguments.cores())
        elif isinstance(executor, getattr(sys.modules.get("distributed"), "Client", ())):
            yield DaskCluster(function, executor)
        else:
            raise ArgumentError(
                "executor must be None, a number of threads, a concurrent.futures.Executor such as"
                f" ProcessPoolExecutor(), or a Dask Client; got {executor!r:.80}."
            )


@contextlib.contextmanager
def connect(address: str, timeout: float = 10.0) -> Iterator[Client]:
    """A client of the Dask scheduler at `address`, such as "tcp://127.0.0.1:8786"."""
    try:
        from distributed import Client
    except ImportError:
        raise UnsupportedError("A cluster needs Dask; install it with: pip install 'smctrack[dask]'") from None
    try:
        client = Client(address, timeout=timeout, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise ArgumentError(
            f"No Dask scheduler answers at {address} ({error}). Give the address that `dask scheduler` prints."
        ) from None
    with client:
        yield client
