"""`run_many` on process pools, and on a Dask cluster of worker processes on loopback."""

import multiprocessing
import os
import signal
import socket
import sys
import types
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest

import smc
from smc.batch import connect, run_jobs
from smc.distributions import Normal

pytestmark = pytest.mark.filterwarnings("ignore::smc.DegeneracyWarning")

TRACKS = {f"track {k}": y for k, y in enumerate(np.random.default_rng(0).normal(size=(1000, 20)))}
SOME = list(TRACKS.values())[:40]
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
LOOPBACK["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}


def notebook_filter(**fields):
    """Its class cannot be imported, and a field is a lambda, whose branch the workers need its source to compile."""

    class Pulled(smc.Model):
        pull: object = None
        terrain: object = None

        def initial(self, step):
            return Normal(0, 1)

        def transition(self, x, step):
            return Normal(self.pull(x), 1)

        def observation(self, x, step):
            return Normal(x, 1)

    return smc.ParticleFilter(Pulled(pull=lambda x: 0.9 * np.tanh(x) if x > 0 else x / 2, **fields), 200, seed=3)


def numbers(results):
    return [(result.mean.tobytes(), result.cov.tobytes(), result.log_likelihood) for result in results]


@pytest.fixture(scope="module")
def expected():
    return numbers(smc.run_many(notebook_filter(), TRACKS, 1).values())


@pytest.fixture(scope="module")
def client(expected):
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(n_workers=2, threads_per_worker=1, **LOOPBACK)
    with cluster, connect(cluster.scheduler_address) as client:
        yield client


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("method", [m for m in ("fork", "spawn") if m in multiprocessing.get_all_start_methods()])
@pytest.mark.slow
def test_a_process_pool_gives_the_same_numbers(expected, method):
    with ProcessPoolExecutor(2, multiprocessing.get_context(method)) as pool:
        assert numbers(smc.run_many(notebook_filter(), SOME, pool)) == expected[:40]
        smoothed = [smc.run_many(notebook_filter(), SOME[:3], where, task=smc.smooth) for where in (1, pool)]
        assert numbers(smoothed[0]) == numbers(smoothed[1])
        with pytest.warns(smc.DegeneracyWarning, match="In record 'wild'"), pytest.raises(smc.BatchError) as caught:
            smc.run_many(notebook_filter(), {"wild": [0.0, 50.0], "bad": [[1.0, 2.0]]}, pool)
        assert (list(caught.value.results), type(caught.value.errors["bad"])) == (["wild"], smc.DataError)


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.slow
def test_a_broken_pool_keeps_what_was_finished():
    with ProcessPoolExecutor(1) as pool, pytest.raises(smc.BatchError, match="BrokenProcessPool") as caught:
        run_jobs(lambda job: os._exit(1) if job == 50 else job, range(100), pool)
    assert caught.value.results[:45] == list(range(45))
    assert 50 in caught.value.errors


@pytest.mark.slow
def test_a_cluster_gives_the_same_numbers_and_each_worker_compiles_once(client, expected):
    def work(filter, y):
        from smc.compiler.backend import jit

        return filter.run(y), os.getpid(), jit.counts.total()

    results = smc.run_many(notebook_filter(), TRACKS, client)
    assert list(results) == list(TRACKS)
    assert numbers(results.values()) == expected
    found = smc.run_many(notebook_filter(), list(TRACKS.values())[:200], client, task=work)
    assert numbers(result for result, _, _ in found) == expected[:200]
    pids = {pid for _, pid, _ in found}
    assert os.getpid() not in pids
    assert len({(pid, kernels) for _, pid, kernels in found}) == len(pids)


@pytest.mark.slow
def test_a_module_that_the_workers_lack_is_named(client, monkeypatch):
    module = types.ModuleType("only_here")
    exec("def double(x): return 2 * x", vars(module))
    monkeypatch.setitem(sys.modules, "only_here", module)
    with pytest.raises(smc.BatchError, match=r"jobs 0, 1: .*only_here.*every worker"):
        run_jobs(module.double, [1, 2], client)


@pytest.mark.slow
def test_a_worker_killed_midway_changes_nothing(client, expected, tmp_path):
    marker, fatal = tmp_path / "killed", TRACKS["track 500"][0]

    def work(filter, y):
        if y[0] == fatal and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
        return filter.run(y)

    large = notebook_filter(terrain=np.ones(200_000))  # sent once, and so it must be sent again
    results = smc.run_many(large, TRACKS, client, task=work)
    assert marker.exists()
    assert numbers(results.values()) == expected


@pytest.mark.slow
def test_a_cluster_with_no_workers_is_reported_and_its_jobs_can_be_cancelled(monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr("smc.batch.jobs._PATIENCE", 0.1)
    with distributed.LocalCluster(n_workers=0, **LOOPBACK) as cluster, connect(cluster.scheduler_address) as client:
        with warnings.catch_warnings(action="error", category=smc.SMCWarning), pytest.raises(smc.SMCWarning) as caught:
            run_jobs(abs, range(5), client)
        assert "no workers" in str(caught.value)
        assert all(state.status == "cancelled" for state in client.futures.values())
    with pytest.raises(smc.ArgumentError, match="client is closed"):
        run_jobs(abs, range(5), client)


def test_a_scheduler_that_does_not_answer_is_named():
    pytest.importorskip("distributed")
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))  # held, and not listening
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        with pytest.raises(smc.ArgumentError, match="No Dask scheduler answers"), connect(address, timeout=0.2):
            pass


@pytest.mark.slow
def test_a_healthy_job_that_shares_a_worker_with_a_fatal_one_is_tried_again(tmp_path):
    distributed = pytest.importorskip("distributed")
    import dask

    def work(job):
        import time

        if job == "healthy" and not (tmp_path / "healthy").exists():
            (tmp_path / "healthy").touch()
            time.sleep(60)  # until the other kills the worker
        while job == "fatal":
            if (tmp_path / "healthy").exists():
                os._exit(1)
            time.sleep(0.01)
        return job

    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        distributed.LocalCluster(n_workers=1, threads_per_worker=2, **LOOPBACK) as cluster,
        connect(cluster.scheduler_address) as client,
        pytest.raises(smc.BatchError) as caught,
    ):
        run_jobs(work, ["fatal", "healthy"], client)
    assert caught.value.results == [None, "healthy"]
    assert isinstance(caught.value.errors[0], distributed.KilledWorker)


@pytest.mark.slow
def test_waiting_for_a_lost_result_warns_and_a_new_worker_makes_it_again(monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr("smc.batch.jobs._PATIENCE", 0.1)
    fetch, heard = distributed.Future.result, []

    def lose_and_fetch(future):
        cluster.sync(next(iter(cluster.workers.values())).close)
        return fetch(future, timeout=30)

    def start_a_worker(message, *_):
        if "no workers" in str(message) and not heard:
            heard.append(message)
            cluster.scale(2)

    monkeypatch.setattr(distributed.Future, "result", lose_and_fetch)
    cluster = distributed.LocalCluster(n_workers=1, processes=False, protocol="tcp", **LOOPBACK)
    with cluster, connect(cluster.scheduler_address) as client, warnings.catch_warnings(action="always"):
        warnings.showwarning = start_a_worker
        assert run_jobs(abs, [-1], client) == [1]
    assert len(heard) == 1
