"""1,000 tracks on two workers against one: threads, a process pool, and a Dask cluster on loopback."""

import contextlib
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor

from distributed import Client, LocalCluster

import smc
from benchmarks.timing import alone, table
from benchmarks.workloads import Volatility

N_TRACKS = 1000
SIZES = {"400 rows, 2,000 particles": (400, 2000), "50 rows, 500 particles": (50, 500)}


@contextlib.contextmanager
def dask_cluster(n_workers):
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=n_workers, scheduler_kwargs=scheduler, **options) as cluster, Client(cluster) as client:
        yield client


EXECUTORS = {
    "threads": contextlib.nullcontext,
    "process pool": lambda n_workers: ProcessPoolExecutor(n_workers, multiprocessing.get_context("spawn")),
    "Dask": dask_cluster,
}


def measure(executor, n_steps, n_particles):
    """The time of a run on warm workers, and its log-likelihoods."""
    pf = smc.ParticleFilter(Volatility(), n_particles, seed=0)
    tracks = pf.model.simulate(N_TRACKS * n_steps, seed=0).observations.reshape(N_TRACKS, n_steps)
    runs = alone(lambda: tuple(result.log_likelihood for result in smc.run_many(pf, tracks, executor)), rounds=3)
    return runs.seconds, runs.answers[-1]


def main():
    warnings.simplefilter("ignore", smc.DegeneracyWarning)
    seconds, answers = {}, {size: set() for size in SIZES}
    for name, start in EXECUTORS.items():
        for n_workers in (1, 2):
            with start(n_workers) as executor:
                for size, shape in SIZES.items():
                    seconds[size, name, n_workers], answer = measure(executor, *shape)
                    answers[size].add(answer)
    assert all(len(found) == 1 for found in answers.values()), "the executors gave different numbers"
    pairs = [(size, name, seconds[size, name, 1], seconds[size, name, 2]) for size in SIZES for name in EXECUTORS]
    rows = [(size, name, f"{one:.2f} s", f"{two:.2f} s", f"{one / two:.2f}x") for size, name, one, two in pairs]
    table([f"{N_TRACKS:,} tracks of", "executor", "one worker", "two workers", "speed-up"], rows)


if __name__ == "__main__":
    main()
