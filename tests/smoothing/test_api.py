"""What `smooth` promises whatever the method: the same numbers, an untouched filter, and clear refusals."""

import pickle

import numpy as np
import pytest

import smc
from smc.smoothing import METHODS
from smc.smoothing.passes import draw_path
from smc.smoothing.replay import Replay
from smc.timeline import read_rows
from tests.smoothing import exact, problems
from tests.smoothing.problems import DATA, Drifting

STEPS = 90
TIMES = np.cumsum(np.arange(STEPS) % 4 > 0) * 0.5
LONG = Drifting().simulate(STEPS, times=TIMES, u=np.sin(TIMES), seed=1)


def assert_same(a, b):
    for name in ("mean", "cov", "ess", "paths", "mode_probabilities", "log_likelihood"):
        np.testing.assert_array_equal(getattr(a, name), getattr(b, name))


@pytest.mark.filterwarnings("ignore::smc.DegeneracyWarning")
@pytest.mark.parametrize("make, method", [
    *[(lambda: smc.ParticleFilter(Drifting(), 300, seed=1), method) for method in METHODS],
    (lambda: smc.ParticleFilter(Drifting(), 300, seed=1, move=smc.Metropolis(steps=4, lag=3)), "backward"),
    (lambda: smc.ParticleFilter(Drifting(), 300, seed=1, auxiliary=True), "backward"),
    (lambda: smc.ParticleFilter(problems.DriftingBatchWithDensities(), 300, seed=1), "backward"),
    (lambda: smc.RaoBlackwellFilter(problems.switching_model(), 100, proposal="enumerate", seed=1), "backward"),
])  # fmt: skip
def test_memory_never_changes_the_numbers(make, method):
    options, rows = {"method": method, "keep_paths": method != "marginal"}, read_rows(LONG, None, None, None)
    whole, depths = smc.smooth(make(), LONG, **options), []
    for clouds in (40, 19):
        memory = clouds * (Replay(make().internals, rows)._runner.record_bytes(1) + 1000)
        depths.append(Replay(make().internals, rows, memory).depth)
        assert_same(smc.smooth(make(), LONG, memory=memory, **options), whole)
    assert depths == [1, 2]


@pytest.mark.parametrize("method, n", [("backward", 6000), ("marginal", 600), ("map", 600)])
def test_threads_never_change_the_numbers(method, n):
    data = LONG if method == "backward" else DATA
    assert_same(
        *(smc.smooth(smc.ParticleFilter(Drifting(), n, seed=1, threads=k), data, method=method) for k in (1, 3))
    )


@pytest.mark.parametrize("method", METHODS)
def test_plain_python_gives_the_compiled_numbers(method):
    a, b = (
        smc.smooth(smc.ParticleFilter(Drifting(), 12, seed=1, compile=flag), DATA, method=method)
        for flag in (True, False)
    )
    np.testing.assert_allclose(a.mean, b.mean, atol=1e-10)


def test_the_filter_is_a_recipe_and_is_left_alone():
    pf = smc.ParticleFilter(Drifting(), 200, seed=1)
    fresh = smc.smooth(pf, DATA)
    assert pf.n_steps == 0
    np.testing.assert_array_equal(fresh.filtered.mean, pf.run(DATA).mean)
    assert_same(smc.smooth(pf, DATA), fresh)
    assert (pf.n_steps, pf.log_likelihood) == (len(DATA), fresh.log_likelihood)
    assert not np.array_equal(smc.smooth(pf, DATA, seed=2).mean, fresh.mean)


def test_the_result_shows_and_pickles():
    found = smc.smooth(smc.ParticleFilter(Drifting(), 200, seed=1), LONG, n_paths=70, keep_paths=True)
    assert found.paths.shape == (70, STEPS, 1)
    np.testing.assert_allclose(found.paths.mean(0), found.mean)
    assert found.rmse() < found.filtered.rmse()
    assert list(found.to_dataframe())[:3] == ["x", "x_sd", "ess"]
    assert "smoothed (backward)" in found.summary()
    assert_same(pickle.loads(pickle.dumps(found)), found)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("steps", [0, 1])
def test_the_shortest_records(method, steps):
    found = smc.smooth(smc.ParticleFilter(Drifting(), 2000, seed=1), DATA[:steps], method=method)
    assert found.mean.shape == (steps, 1)
    np.testing.assert_allclose(found.mean, found.filtered.mean, atol=0.05)


def test_single_paths_are_fair_draws():
    rows, pf = read_rows(DATA, None, None, None), smc.ParticleFilter(Drifting(), 200)
    mean, cov = problems.drifting()
    drawn = [draw_path(pf.internals.fresh(seed=seed), rows)[0][:, 0] for seed in range(100)]
    first = [smc.smooth(pf, DATA, keep_paths=True, seed=seed).paths[0, :, 0] for seed in range(100)]
    for paths in (np.array(drawn), np.array(first)):
        exact.assert_within_error(paths, mean)
        exact.assert_within_error((paths - mean) ** 2, cov.diagonal())


@pytest.mark.parametrize("options, error, message", [
    ({"method": "backwards"}, smc.ArgumentError, "Did you mean 'backward'"),
    ({"n_paths": 0}, smc.ArgumentError, "n_paths"),
    ({"keep_paths": 10}, smc.ArgumentError, "n_paths says how many"),
    ({"mcmc_steps": 0}, smc.ArgumentError, "mcmc_steps"),
    ({"mcmc_steps": 10**9}, smc.ArgumentError, "mcmc_steps"),
    ({"mcmc_steps": 2, "method": "map"}, smc.ArgumentError, "mcmc_steps"),
    ({"method": "marginal", "keep_paths": True}, smc.ArgumentError, "no paths"),
    ({"memory": "1GB"}, smc.ArgumentError, "bytes"),
    ({"memory": 1000}, smc.MemoryLimitError, "at least"),
    ({"n_paths": 10**13}, smc.MemoryLimitError, "n_paths"),
])  # fmt: skip
def test_bad_options(options, error, message):
    with pytest.raises(error, match=message):
        smc.smooth(smc.ParticleFilter(Drifting(), 100), DATA, **options)


def test_a_model_is_not_a_filter():
    with pytest.raises(smc.UnsupportedError, match="takes a filter"):
        smc.smooth(Drifting(), DATA)


def test_too_many_kept_paths_are_refused_before_filtering():
    with pytest.raises(smc.MemoryLimitError, match="keep_paths"):
        smc.smooth(smc.ParticleFilter(Drifting(), 10**6), np.zeros(10**6), u=np.zeros(10**6), keep_paths=True)


def test_a_model_with_its_own_generator_cannot_be_run_again():
    own = np.random.default_rng(1)

    class Unrepeatable(problems.DriftingBatchWithDensities):
        def sample_transition(self, x, step, rng):
            return super().sample_transition(x, step, own)

    with pytest.raises(smc.ModelError, match="run again"):
        smc.smooth(smc.ParticleFilter(Unrepeatable(), 100), LONG, memory=100_000)


def test_nan_from_a_density_names_the_step():
    class Broken(problems.DriftingBatchWithDensities):
        def log_transition(self, new, x, step):
            return super().log_transition(new, x, step) + (np.nan if step.index == 4 else 0)

    with pytest.raises(smc.ModelError, match=r"At step 4.*nan"):
        smc.smooth(smc.ParticleFilter(Broken(), 100), DATA)
