"""The fixed-lag smoother."""

import gc
import pickle
import tracemalloc
from types import SimpleNamespace

import numpy as np
import pytest

import smc
from tests.smoothing import exact, problems
from tests.smoothing.problems import DATA, Drifting, assert_matches

LAG = 2


def feed(smoother, data):
    return [smoother.step(y, time=time, u=u) for y, time, u in zip(data.y, data.times, data.u, strict=True)]


def whole_run(filter, data, **options):
    smoother = smc.FixedLagSmoother(filter, LAG, **options)
    found = feed(smoother, data)
    assert found[:LAG] == [None] * LAG
    found = found[LAG:] + smoother.flush()
    assert [(one.index, one.time) for one in found] == list(enumerate(data.times))
    names = ("mean", "cov", "mode_probabilities")
    return SimpleNamespace(**{name: np.array([getattr(one, name) for one in found]) for name in names})


def lagged(answer, steps):
    """Each row's entries of `answer(stop)`, where the record stops `LAG` rows later."""
    return map(
        np.array, zip(*([part[t] for part in answer(min(t + LAG + 1, steps))] for t in range(steps)), strict=True)
    )


@pytest.mark.parametrize("model, options", [
    (Drifting(), {}), (problems.Simulating(), {}), (problems.DriftingBatch(), {}), (Drifting(), {"auxiliary": True}),
    (Drifting(), {"move": "metropolis", "ess_threshold": 1}),
])  # fmt: skip
def test_particles_match_the_exact_lagged_answer(model, options):
    options = options | ({"move": smc.Metropolis(steps=4, lag=3)} if "move" in options else {})
    results = [whole_run(smc.ParticleFilter(model, 4000, **options), DATA, seed=seed) for seed in range(16)]
    assert_matches(results, *lagged(lambda n: (problems.drifting(n)[0], problems.drifting(n)[1].diagonal()), len(DATA)))


def test_kalman_is_exact():
    def answer(stop):
        mean, cov, _ = exact.joint_gaussian([problems.mode_row(t, 1) for t in range(stop)], DATA.y[:stop])
        return mean, exact.marginals(cov)

    found, (mean, cov) = whole_run(smc.KalmanFilter(problems.mode_model(1)), DATA), lagged(answer, len(DATA))
    np.testing.assert_allclose(found.mean, mean, atol=1e-8)
    np.testing.assert_allclose(found.cov, cov, atol=1e-8)


def test_switching_matches_enumeration():
    filter = smc.RaoBlackwellFilter(problems.switching_model(), 3000)
    results = [whole_run(filter, problems.SHORT, seed=seed) for seed in range(12)]
    assert_matches(results, *lagged(lambda stop: problems.switching(True, stop), len(problems.SHORT)))


def test_a_lag_of_zero_is_the_filter():
    pf = smc.ParticleFilter(Drifting(), 100, seed=1)
    smoother = smc.FixedLagSmoother(pf, lag=0)
    np.testing.assert_array_equal([one.mean for one in feed(smoother, DATA)], pf.run(DATA).mean)
    assert (smoother.flush(), smoother.log_likelihood) == ([], pf.log_likelihood)


def test_steps_go_on_after_a_flush_and_each_row_comes_once():
    smoother = smc.FixedLagSmoother(smc.ParticleFilter(Drifting(), 100, seed=1), LAG)
    found = smoother.flush() + feed(smoother, DATA[:1]) + smoother.flush() + smoother.flush()
    found += feed(smoother, DATA[1:]) + smoother.flush()
    assert [one.index for one in found if one is not None] == list(range(len(DATA)))


def rest_of(smoother, start):
    return [one.mean for one in feed(smoother, DATA[start:]) + smoother.flush() if one is not None]


class Fragile(problems.DriftingBatchWithDensities):
    """An input of 99 breaks the forward pass, and one of 77 only the backward pass."""

    def log_observation(self, y, x, step):
        return super().log_observation(y, x, step) - (np.inf if step.u == 99 else 0)

    def log_transition(self, new, x, step):
        if step.u == 77:
            raise KeyboardInterrupt
        return super().log_transition(new, x, step)


@pytest.mark.filterwarnings("ignore::smc.DegeneracyWarning")
def test_a_failed_step_changes_nothing():
    broken, clean = (
        smc.FixedLagSmoother(smc.ParticleFilter(Fragile(), 200, ess_threshold=1), LAG, seed=1) for _ in "ab"
    )
    with pytest.raises(smc.ImpossibleObservationError):
        broken.step(1.0, time=0.0, u=99.0)
    feed(broken, DATA[:4]), feed(clean, DATA[:4])
    for options, error in [
        ({"time": 2.0, "u": 99.0}, smc.ImpossibleObservationError),
        ({"time": 2.0, "u": 77.0}, KeyboardInterrupt),
        ({"time": 0.5, "u": 0.0}, smc.DataError),
    ]:
        with pytest.raises(error):
            broken.step(1.0, **options)
    np.testing.assert_array_equal(rest_of(broken, 4), rest_of(clean, 4))


@pytest.mark.parametrize("start", [0, 1, 5])
@pytest.mark.parametrize("make", [
    lambda: smc.ParticleFilter(Drifting(), 100, ess_threshold=1, move=smc.Metropolis(steps=4, lag=3)),
    lambda: smc.RaoBlackwellFilter(problems.switching_model(), 30, proposal="enumerate"),
    lambda: smc.KalmanFilter(problems.mode_model(1)),
])  # fmt: skip
def test_pickles_and_checkpoints_go_on_with_the_same_numbers(make, start, tmp_path):
    smoother, restored = smc.FixedLagSmoother(make(), LAG, seed=1), smc.FixedLagSmoother(make(), LAG, seed=2)
    feed(smoother, DATA[:start]), feed(restored, DATA)
    smoother.save(tmp_path / "state.npz")
    restored.restore(tmp_path / "state.npz")
    copied = pickle.loads(pickle.dumps(smoother))
    wanted = rest_of(smoother, start)
    np.testing.assert_array_equal(rest_of(restored, start), wanted)
    np.testing.assert_array_equal(rest_of(copied, start), wanted)


def test_checkpoints_that_do_not_fit_are_refused(tmp_path):
    pf = smc.ParticleFilter(Drifting(), 100, seed=1)
    smoother = smc.FixedLagSmoother(pf, LAG)
    feed(smoother, DATA)
    smoother.save(tmp_path / "state.npz")
    with pytest.raises(smc.CheckpointError, match="lag=2"):
        smc.FixedLagSmoother(pf, 3).restore(tmp_path / "state.npz")
    smoother.internals._ring.ancestors[:] = 100
    smoother.save(tmp_path / "state.npz")
    with pytest.raises(smc.CheckpointError, match="do not fit"):
        smc.FixedLagSmoother(pf, LAG).restore(tmp_path / "state.npz")


def test_memory_is_flat():
    smoother, sizes = smc.FixedLagSmoother(smc.ParticleFilter(Drifting(), 50, seed=1), LAG), []
    smoother.step(0.0, u=0.0)
    tracemalloc.start()
    for _ in range(3):
        for _ in range(300):
            smoother.step(0.0, u=0.0)
        gc.collect()  # which empties Python's free lists; they fill for thousands of steps
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[2] - sizes[1] < 5000


def test_a_lag_too_long_for_the_ancestors_warns_once():
    smoother = smc.FixedLagSmoother(smc.ParticleFilter(problems.Simulating(), 200, seed=1), lag=250)
    with pytest.warns(smc.DegeneracyWarning, match="shorter lag") as caught:
        for t in range(260):
            smoother.step(np.sin(t), u=0.0)
    assert len(caught) == 1


@pytest.mark.parametrize("lag, error", [(-1, smc.ArgumentError), (1.5, smc.ArgumentError), (10**12, MemoryError)])
def test_bad_lags(lag, error):
    with pytest.raises(error, match="lag"):
        smc.FixedLagSmoother(smc.ParticleFilter(Drifting(), 100), lag)
