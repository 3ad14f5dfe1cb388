import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import smc
from smc.resampling import multinomial, residual, stratified, systematic
from tests.exact import assert_close_on_average

each_scheme = pytest.mark.parametrize("scheme", [systematic, stratified, residual, multinomial])


class Stuck:
    """A generator whose every uniform is the same."""

    def __init__(self, value):
        self.value = value

    def random(self, size=None):
        return np.full(size or (), self.value)


@each_scheme
@pytest.mark.parametrize("weights", [np.array([0.1, 0.2, 0.3, 0.4]), np.random.default_rng(0).gamma(2, size=1100)])
def test_offspring_are_unbiased(scheme, weights):
    rng, n = np.random.default_rng(1), len(weights)
    counts = np.array([np.bincount(scheme(weights, rng), minlength=n) for _ in range(3000)])
    expected = n * weights / weights.sum()
    assert abs(counts.mean(0) - expected).max() < 5 * np.sqrt(expected.max() / 3000)
    assert_close_on_average(counts[:, : n // 2].sum(1), expected[: n // 2].sum())


def test_multinomial_counts_have_the_multinomial_variance():
    rng = np.random.default_rng(0)
    counts = np.array([np.bincount(multinomial([1, 2, 7], rng, 10), minlength=3) for _ in range(3000)])
    assert_close_on_average((counts - [1, 2, 7]) ** 2, [0.9, 1.6, 2.1])


@each_scheme
@pytest.mark.parametrize("uniform", [0.0, 1e-17, 0.5, 1 - 2.0**-53])
@pytest.mark.parametrize("zeros", [1, 511, 512, 1500])
def test_zero_weights_at_the_ends_are_never_chosen(scheme, uniform, zeros):
    weights = np.pad(np.full(10, 0.1 - 1e-16), zeros)
    parents = scheme(weights, Stuck(uniform))
    assert len(parents) == len(weights)
    assert weights[parents].all()


@each_scheme
@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.integers(1, 2000), st.integers(1, 2000), st.floats(0, 1), st.floats(0, 300), st.integers(0, 99))
def test_any_weights_give_valid_sorted_parents(scheme, size, n, zero_share, spread, seed):
    rng = np.random.default_rng(seed)
    weights = np.exp(-spread * rng.exponential(size=size)) * (rng.random(size) > zero_share)
    weights[rng.integers(size)] = 1e-3
    parents, expected = scheme(weights, rng, n), n * weights / weights.sum()
    counts = np.bincount(parents, minlength=size)
    assert len(parents) == n
    assert weights[parents].all()
    assert (np.diff(parents) >= 0).all()
    if scheme in (systematic, stratified):
        assert abs(counts - expected).max() < (1 if scheme is systematic else 2) + 1e-9
    if scheme is residual:
        assert (counts >= np.floor(expected - 1e-9)).all()


@pytest.mark.parametrize("weights", [[], [0, 0], [1, -1], [1, np.nan], [1, np.inf], [[1, 2]], "ab"])
def test_bad_weights(weights):
    with pytest.raises(smc.ArgumentError, match="weights"):
        systematic(weights, 0)
