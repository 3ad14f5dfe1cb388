"""`run_many` in one process: its forms of input, its seeds, its failures and its warnings."""

import pickle
import signal
import threading
import time
import warnings
from concurrent.futures import Executor, Future, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import smc
from smc import arguments
from smc.batch import run_jobs
from smc.distributions import Normal
from smc.filters.base import fresh
from smc.progress import Progress
from tests.fixtures.checkpoints import FILTERS


class Walk(smc.Model):
    sd: float = 1.0

    def initial(self, step):
        return Normal(0, 1)

    def transition(self, x, step):
        return Normal(x + (0 if step.u is None else np.sum(step.u)), self.sd * np.sqrt(step.dt))

    def observation(self, x, step):
        return Normal(x, 3.0 if step.sensor == "coarse" else 1.0)


class Elsewhere(Executor):
    """Runs at once, but is treated as another process: all goes through pickling."""

    def submit(self, function, *args):
        (future := Future()).set_result(function(*args))
        return future


LEVEL = {"F": 1, "Q": 1, "H": 1, "R": 1, "initial_mean": 0, "initial_cov": 1}
TRACKS = list(np.random.default_rng(0).normal(size=(12, 8)))


@pytest.fixture
def pf():
    return smc.ParticleFilter(Walk(), 100, seed=1)


def numbers(results):
    return [(r.mean.tolist(), r.cov.tolist(), r.ess.tolist(), r.log_likelihood) for r in results]


def test_each_record_gets_its_own_exact_answer():
    kf = smc.KalmanFilter(smc.LinearGaussian(**LEVEL))
    records = {f"ship {k}": track[: k % 8 + 1] for k, track in enumerate(TRACKS)}
    results = smc.run_many(kf, records)
    assert list(results) == list(records)
    assert numbers(results.values()) == numbers(smc.KalmanFilter(kf.model).run(y) for y in records.values())


def test_replicated_runs_are_independent_and_unbiased(pf):
    exact = smc.KalmanFilter(smc.LinearGaussian(**LEVEL)).run(TRACKS[0]).log_likelihood
    ratios = np.exp([result.log_likelihood - exact for result in smc.run_many(pf, [TRACKS[0]] * 500)])
    assert len(set(ratios)) == 500
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / np.sqrt(500)


@pytest.mark.filterwarnings("ignore::smc.DegeneracyWarning")
@pytest.mark.parametrize("name", FILTERS)
def test_numbers_depend_on_the_seed_and_the_position_alone(name):
    pf = FILTERS[name](64, 1)
    records = [*TRACKS[:4], [None, 1.0], [], *TRACKS[4:]]
    alone = numbers(fresh(pf, seed=arguments.key_from(pf.internals.key, k)).run(y) for k, y in enumerate(records))
    with ThreadPoolExecutor(3) as pool:
        for executor in (None, 1, pool, Elsewhere()):
            assert numbers(smc.run_many(pf, records, executor)) == alone
        assert pool.submit(int).result() == 0
    assert numbers(smc.run_many(pf, iter(records[:3]), seed=1)) == alone[:3]
    assert (numbers(smc.run_many(pf, records[:3], seed=2)) == alone[:3]) == (name == "kalman")


def test_the_filter_is_only_a_recipe(pf):
    fresh = numbers(smc.run_many(pf, TRACKS))
    pf.run(TRACKS[0])
    twin = pickle.loads(pickle.dumps(pf))
    assert numbers(smc.run_many(pf, TRACKS)) == fresh
    assert numbers([pf.run(TRACKS[1])]) == numbers([twin.run(TRACKS[1])])


def test_no_records_give_no_results(pf):
    assert smc.run_many(pf, []) == []
    assert smc.run_many(pf, {}) == {}


def test_times_inputs_and_sensors_are_shared_or_given_for_each(pf):
    times, u, sensors = np.arange(8) ** 2.0, np.full(8, 0.1), ["fine", "coarse"] * 4
    for records in (TRACKS[:3], TRACKS[:8]):  # with eight, there are as many records as rows
        expected = numbers(smc.run_many(pf, [smc.Data(y, times, u, sensors) for y in records]))
        assert numbers(smc.run_many(pf, records, times=times, u=u, sensors=sensors)) == expected
        own = [times * (k + 1) for k in range(len(records))]
        expected = numbers(smc.run_many(pf, [smc.Data(y, t) for y, t in zip(records, own, strict=True)]))
        assert numbers(smc.run_many(pf, records, times=own)) == expected
        assert numbers(smc.run_many(pf, np.array(records), times=np.array(own))) == expected
    named = smc.run_many(pf, {"a": TRACKS[0], "b": TRACKS[1]}, times={"b": times, "a": None}, sensors="coarse")
    assert [named[name].times[-1] for name in "ab"] == [7, 49]
    with pytest.raises(smc.DataError, match="no entry for the record 'b'"):
        smc.run_many(pf, {"a": TRACKS[0], "b": TRACKS[1]}, times={"a": times})
    with pytest.raises(smc.DataError, match="could be shared"):
        smc.run_many(pf, TRACKS[:8], u=np.zeros((8, 8)))


def test_groups_give_a_dict(pf):
    data, times = smc.Data(TRACKS[0], groups=list("babababb")), np.arange(8.0)
    results = smc.run_many(pf, data, times=times)
    assert list(results) == ["b", "a"]
    rows = [[0, 2, 4, 6, 7], [1, 3, 5]]
    assert numbers(results.values()) == numbers(smc.run_many(pf, [smc.Data(TRACKS[0][k], times[k]) for k in rows]))


def test_options_and_tasks(pf):
    results = smc.run_many(pf, TRACKS, 1, quantiles=(0.1, 0.9), history=True)
    assert results[0].quantiles.shape == (8, 2, 1)
    for result in results:  # no later record writes over an earlier one's history
        assert np.allclose((result.history.weights * result.history.particles[..., 0]).sum(1), result.mean[:, 0])

    def ahead(filter, y, n_steps):
        return filter.run(y), filter.forecast(n_steps), filter

    found = smc.run_many(pf, TRACKS, task=ahead, n_steps=3)
    assert numbers(run for run, _, _ in found) == numbers(results)
    assert [filter.log_likelihood for _, _, filter in found] == [result.log_likelihood for result in results]


def test_many_tracks_are_smoothed():
    kf, times = smc.KalmanFilter(smc.LinearGaussian(**LEVEL | {"Q": lambda step: step.dt})), np.arange(8) ** 2
    expected = numbers(smc.smooth(kf, y, times=times) for y in TRACKS)
    assert numbers(smc.run_many(kf, TRACKS, task=smc.smooth, times=times)) == expected


@pytest.mark.parametrize(("records", "options", "message"), [
    (TRACKS[0], {}, "this is one record"),
    (smc.Data(TRACKS[0]), {}, "this is one record"),
    (pd.DataFrame({"y": TRACKS[0]}), {}, "this is one record"),
    (pd.Series(TRACKS[0]).groupby(np.arange(8) % 2), {}, "pandas groups"),
    ("tracks.csv", {}, "list or a dict"),
    (TRACKS, {"executor": "dask"}, "executor must be"),
    (TRACKS, {"executor": ThreadPoolExecutor}, "executor must be"),
    (TRACKS, {"executor": 0}, "number of threads"),
    (TRACKS, {"task": "smooth"}, "task must be"),
    (TRACKS, {"quantile": 0.5}, "unexpected keyword argument 'quantile'"),
    (TRACKS, {"seed": -1}, "seed must be"),
])  # fmt: skip
def test_misuse_is_refused_before_any_work(pf, records, options, message):
    with pytest.raises(smc.SMCError, match=message) as caught:
        smc.run_many(pf, records, **options)
    assert not isinstance(caught.value, smc.BatchError)


@pytest.mark.parametrize("executor", [1, None, Elsewhere()])
def test_failures_are_named_and_lose_nothing(pf, executor):
    good = numbers(smc.run_many(pf, TRACKS[:4]))
    records = {"ada": TRACKS[0], "bea": [0.0, 1.0, [1.0, 2.0]], "cy": TRACKS[2], "di": [np.inf]}
    with pytest.raises(smc.BatchError, match=r"(?s)2 of 4 .*'bea': At step 2.*size 2.*'di': .*infinite") as caught:
        smc.run_many(pf, records, executor)
    error = pickle.loads(pickle.dumps(caught.value))
    assert list(error.results) == ["ada", "cy"]
    assert numbers(error.results.values()) == good[::2]
    assert {name: type(cause) for name, cause in error.errors.items()} == {"bea": smc.DataError, "di": smc.DataError}
    with pytest.raises(smc.BatchError, match="record 1: ") as caught:
        smc.run_many(pf, list(records.values()), executor)
    assert caught.value.results[1::2] == [None, None]


def test_a_thousand_failures_make_a_short_message():
    with pytest.raises(smc.BatchError, match="and 990 more") as caught:
        run_jobs({}.__getitem__, range(1000))
    assert len(str(caught.value)) < 500
    assert len(caught.value.errors) == 1000


def test_what_cannot_travel_fails_alone():
    class OddError(Exception):
        def __init__(self, a, b):
            super().__init__(a + b)

    def work(job):
        if job == 2:
            raise OddError("no ", "way")
        return threading.Lock() if job == 1 else job

    with pytest.raises(smc.BatchError, match=r"(?s)1: .*sent back.*2: OddError: no way.*3: .*cannot be sent") as caught:
        run_jobs(work, [0, 1, 2, threading.Lock(), *range(4, 1000)], Elsewhere())
    assert caught.value.results == [0, None, None, None, *range(4, 1000)]
    assert "in work" in caught.value.errors[2].__notes__[0]
    with pytest.raises(smc.UnsupportedError, match="use threads"):
        run_jobs(threading.Lock().acquire, [0], Elsewhere())


@pytest.mark.parametrize("executor", [1, 3, Elsewhere()])
def test_warnings_come_once_with_the_names(pf, executor):
    records = {"ada": [0.0, 30.0], "bea": [0.0], "cy": [0.0, 30.0], "di": [0.0, 0.0, 40.0]}
    with warnings.catch_warnings(record=True, action="default") as heard:
        filters, show = list(warnings.filters), warnings.showwarning
        smc.run_many(pf, records, executor)
        assert (warnings.filters, warnings.showwarning) == (filters, show)
    assert [(warning.category, warning.filename) for warning in heard] == [(smc.DegeneracyWarning, __file__)]
    assert str(heard[0].message).startswith("In records 'ada', 'cy', 'di' (this is the first of 3): At step 1")
    with warnings.catch_warnings(action="error"), pytest.raises(smc.DegeneracyWarning, match="'ada', 'cy', 'di'"):
        smc.run_many(pf, records, executor)


def test_other_threads_keep_their_warning_filters():
    def outside():
        with pytest.raises(smc.DataWarning):
            warnings.warn("not from a job", smc.DataWarning, stacklevel=1)

    with ThreadPoolExecutor(1) as other, warnings.catch_warnings(action="error"):
        assert run_jobs(lambda _: other.submit(outside).result(), [0]) == [None]


def test_a_model_is_traced_once_for_all_records():
    calls = []

    class Counted(Walk):
        def transition(self, x, step):
            calls.append(1)
            return Normal(x, 1)

    smc.run_many(smc.ParticleFilter(Counted(), 50, seed=1), TRACKS * 10, 1)
    assert 1 <= len(calls) <= 2


@pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="needs POSIX signals")
def test_ctrl_c_ends_the_running_job_and_starts_no_other():
    started, finished = [], []

    def work(job):
        started.append(job)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        with Progress(1000, "working") as progress:
            for _ in range(1000):
                time.sleep(0.01)
                progress.advance()
        finished.append(job)

    with ThreadPoolExecutor(1) as pool:
        pool.submit(time.sleep, 0.05)
        with pytest.raises(KeyboardInterrupt):
            run_jobs(work, range(100), pool)
    assert (started, finished) == ([0], [])
