"""Late readings end in the very numbers of a run in order."""

import datetime
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import smc

pytestmark = pytest.mark.slow

MODEL = smc.models.LocalLevel()


def particle_filter():
    return smc.ParticleFilter(MODEL, 200, seed=0)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 2**32))
def test_any_order_within_the_window(seed):
    rng = np.random.default_rng(seed)
    times, y = np.cumsum(rng.exponential(size=20)), rng.normal(1000, 100, 20)
    late, seen = smc.OutOfSequence(particle_filter(), window=4), []
    for k in np.argsort(times + rng.uniform(0, 4, 20)):
        now = late.step(y[k], time=times[k])
        seen = sorted([*seen, k])
        assert now.time == times[seen[-1]]
    in_order = particle_filter()
    np.testing.assert_array_equal(now.mean, in_order.run(y, times=times).mean[-1])
    np.testing.assert_array_equal(late.filter.particles, in_order.particles)
    assert late.log_likelihood == in_order.log_likelihood


def test_refusals_change_nothing_and_memory_is_bounded():
    late = smc.OutOfSequence(particle_filter(), window=0.3)
    for k in range(50):
        late.step(1000.0, time=0.1 * k)
    late.step(990.0, time=0.1 * 46)
    before = late.filter.particles
    for y, time, words in ((1.0, 4.5, "window is 0.3"), ([1.0, 2.0], 4.7, "size"), (1.0, "2020-01-01", "not both")):
        with pytest.raises(smc.DataError, match=words):
            late.step(y, time=time)
        np.testing.assert_array_equal(late.filter.particles, before)
    assert len(late.internals.state_dict()["readings"]) == 5


def test_dates_checkpoints_and_pickles(tmp_path):
    def make():
        return smc.OutOfSequence(particle_filter(), datetime.timedelta(minutes=1))

    late, again = make(), make()
    for y, time in ((1000.0, "00:00:30"), (None, "00:02:00"), (1100.0, "00:01:50")):
        late.step(y, time=f"2024-01-01T{time}")
    late.save(tmp_path / "late.npz")
    again.restore(tmp_path / "late.npz")
    copies = again, pickle.loads(pickle.dumps(late)), late
    assert len({one.step(900.0, time="2024-01-01T00:01:00").mean[0] for one in copies}) == 1
