import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from smc.mcmc.driver import Driver, Sampler
from smc.mcmc.random_walk import ChainState, RandomWalk
from smc.mcmc.support import Support
from tests.sampling.checks import assert_moments

UNIT = Support(0, 1)


class NoisyBeta(Sampler):
    """Chains on an unbiased estimate of the Beta(2, 5) density. Step `stop` is interrupted."""

    def __init__(self, n_chains, n_warmup, seed=0, stop=None):
        self.rng, self.n_warmup, self.stop, self.n_calls = np.random.default_rng(seed), n_warmup, stop, 0
        self.state = self.evaluate(np.zeros((n_chains, 1)))
        self.walk = RandomWalk(np.ones(1), n_chains, n_warmup, noise=1.0)

    def evaluate(self, free):
        self.n_calls += 1
        x = UNIT.from_line(free)[:, 0]
        noise = 0.5 + x  # varies with the point, so that refreshing the current estimate would bias the chain
        estimate = np.log(x) + 4 * np.log1p(-x) + self.rng.normal(-(noise**2) / 2, noise)
        return ChainState(free, estimate + UNIT.log_jacobian(free), {"x": x})

    def step(self, warming):
        if self.n_done == self.stop:
            raise KeyboardInterrupt
        self.walk.step(self.state, self.evaluate, self.rng)
        return {"point": UNIT.from_line(self.state.points), **self.state.extras}


def test_a_noisy_walk_is_exact_and_never_asks_twice():
    sampler = NoisyBeta(4, 300)
    draws = Driver([sampler], "").run(3000)
    assert_moments(draws["point"], 2 / 7, 10 / 392)
    assert sampler.n_calls == 3301 and np.array_equal(draws["x"], draws["point"][..., 0])


def test_a_walk_adapts_only_in_the_warm_up():
    sampler = NoisyBeta(2, 100)
    first = sampler.walk.size * sampler.walk.factor
    driver = Driver([sampler], "")
    driver.run(1)
    learnt = sampler.walk.size * sampler.walk.factor
    assert driver.run(200)["x"].shape == (2, 200)
    assert (sampler.walk.size * sampler.walk.factor == learnt).all() and (learnt != first).all()


@settings(derandomize=True, max_examples=30, deadline=None)
@given(st.integers(0, 20), st.integers(1, 20), st.sampled_from([0.0, 1e-4, 9.0]), st.integers(0, 45))
def test_draws_depend_on_neither_the_rounds_nor_an_interruption(n_warmup, n_draws, seconds, stop):
    def by_hand(seed):
        sampler = NoisyBeta(2, n_warmup, seed)
        return np.stack([sampler.step(k < n_warmup)["x"].copy() for k in range(n_warmup + n_draws)][n_warmup:], 1)

    expected = np.concatenate([by_hand(0), by_hand(1)])
    driver = Driver([NoisyBeta(2, n_warmup, 0), NoisyBeta(2, n_warmup, 1, stop)], "", seconds=seconds)
    if stop >= n_warmup + n_draws:
        assert np.array_equal(driver.run(n_draws)["x"], expected)
        return
    with pytest.raises(KeyboardInterrupt):
        driver.run(n_draws)
    found = driver.draws().get("x", expected[:, :0])
    assert np.array_equal(found, expected[:, : found.shape[1]]) and bool(found.size) == (stop > n_warmup)
