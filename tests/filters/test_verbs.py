"""One seed gives the same numbers however a filter is driven."""

import concurrent.futures
import copy
import multiprocessing
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import smc
from tests.exact import Pair, Walk

Y = Walk().simulate(20, seed=1).observations[:, 0]
TIMES = np.cumsum(np.arange(20) % 3 * 0.7)


def new(n=300, model=None, **options):
    return smc.ParticleFilter(model or Walk(), n, **{"seed": 5, **options})


@settings(derandomize=True, deadline=None, max_examples=25)
@given(
    st.integers(0, 20), st.sampled_from(["systematic", "stratified", "residual", "multinomial"]), st.integers(1, 1100)
)
@pytest.mark.filterwarnings("ignore::smc.DegeneracyWarning")
def test_online_chunked_and_whole_runs_agree_exactly(cut, scheme, n):
    whole, chunked, online, halves = (new(n, resampling=scheme) for _ in range(4))
    result = whole.run(Y, times=TIMES, u=Y / 9)
    parts = [chunked.run(Y[part], times=TIMES[part], u=Y[part] / 9) for part in (slice(cut), slice(cut, None))]
    assert np.array_equal(np.vstack([part.mean for part in parts]), result.mean)
    for t, y in enumerate(Y):
        halves.predict(time=TIMES[t], u=y / 9)
        for estimate in (online.step(y, time=TIMES[t], u=y / 9), halves.update(y)):
            assert (estimate.mean, estimate.cov, estimate.ess) == (result.mean[t], result.cov[t], result.ess[t])
    for pf in (chunked, online, halves):
        assert pf.log_likelihood == result.log_likelihood == pytest.approx(result.log_likelihood_increments.sum())
        assert np.array_equal(pf.particles, whole.particles)
        assert pf.weights.sum() == pytest.approx(1)


@pytest.mark.parametrize("scheme", ["systematic", "stratified", "multinomial"])
def test_threads_do_not_change_the_numbers(scheme):
    y = Pair().simulate(30, seed=0).observations
    first, *others = (new(30_011, Pair(), threads=k, resampling=scheme).run(y) for k in (1, 2, 5))
    assert all(
        np.array_equal(first.cov, other.cov) and first.log_likelihood == other.log_likelihood for other in others
    )


def test_plain_python_gives_the_compiled_numbers():
    y = Pair().simulate(6, seed=0).observations
    y[2, 0] = np.nan
    plain, fast = (new(40, Pair(), compile=flag).run(y) for flag in (False, True))
    assert np.allclose(plain.mean, fast.mean)


def test_repeated_updates_are_rows_at_one_time():
    pf, other = new(ess_threshold=0), new(ess_threshold=0)
    pf.predict()
    pf.update(1.0)
    pf.update(0.5, sensor="rough")
    other.run([1.0, 0.5], times=[0, 0], sensors=[None, "rough"])
    assert (pf.log_likelihood, pf.n_steps) == (other.log_likelihood, 1)


def test_seeds():
    totals = [new(seed=seed).run(Y).log_likelihood for seed in (1, 1, 2, None, None, np.random.default_rng(1))]
    assert totals[0] == totals[1]
    assert len(set(totals)) == 5


def test_a_forecast_and_a_look_at_the_prior_leave_no_trace():
    pf = new(ess_threshold=1)
    assert pf.particles.shape == (300, 1)
    assert pf.forecast(2).mean.shape == (2, 1)
    pf.run(Y[:10])
    assert pf.forecast(3, times=[11, 15, 40]).times.tolist() == [11, 15, 40]
    assert pf.run(Y[10:]).log_likelihood == new(ess_threshold=1).run(Y).log_likelihood


def test_pandas_in_and_out():
    dates = pd.Timestamp("2024-03-31", tz="Europe/Paris") + pd.to_timedelta(np.arange(20) ** 2 * 250, "ms")
    dated = new().run(pd.Series(Y, dates))
    assert dated.log_likelihood == new().run(Y, times=np.arange(20) ** 2 / 4).log_likelihood
    assert dated.to_dataframe().index.equals(dates)
    labelled = new().run(pd.DataFrame({"flow": Y}, index=range(1900, 1980, 4)), quantiles=[0.05])
    assert labelled.log_likelihood == new().run(Y).log_likelihood
    assert labelled.to_dataframe().loc[1904, "x_sd"] == labelled.std[1, 0]
    assert list(labelled.to_dataframe())[:4] == ["x", "x_sd", "x_q5", "ess"]
    assert "log-likelihood" in labelled._repr_html_()


def test_a_simulation_brings_its_truth():
    path = Pair().simulate(40, seed=0)
    result = new(2000, Pair()).run(path)
    assert result.rmse() == pytest.approx(np.sqrt(((result.mean - path.states) ** 2).sum(1).mean()))
    assert result.rmse(states="speed") < result.rmse() < 1.2
    assert "RMSE" in result.summary()


def finish(pf):
    return pf.run(Y[10:]).log_likelihood


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning", "ignore:.*fork.*:RuntimeWarning")
def test_filters_cross_threads_forks_and_pickles():
    class Local(Walk):
        pass

    pf = new(50_000, Local(), threads=2)
    estimate = pf.run(Y[:9]) and pf.step(Y[9])
    expected = finish(copy.deepcopy(pf))
    with concurrent.futures.ThreadPoolExecutor(3) as pool:
        assert list(pool.map(finish, [copy.copy(pf) for _ in range(3)])) == [expected] * 3
    if "fork" in multiprocessing.get_all_start_methods():
        with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
            assert pool.submit(finish, pf).result(60) == expected
    assert pickle.loads(pickle.dumps(estimate)).cov == estimate.cov


def test_one_filter_shared_by_two_threads_takes_every_step():
    pf = new()
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda _: [pf.step(0.1) for _ in range(300)], range(2)))
    assert pf.log_likelihood == new().run([0.1] * 600).log_likelihood


def test_online_memory_is_flat():
    pf = new(32)
    pf.run([0.0, None, 0.0])
    tracemalloc.start()
    for t in range(5000):
        pf.step(None if t % 7 == 0 else 0.1, time=3 + t * 1.01)
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held < 20_000
