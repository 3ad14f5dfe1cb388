import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from smc.filters.rao_blackwell import pruning
from smc.gaussian import factored
from smc.gaussian.entries import marked, plain
from smc.gaussian.unrolled import as_move
from smc.model.linear.affine import Affine
from tests.model.linear.exact import kalman_step, random_cov

SEEDS = st.integers(0, 2**32)
floats = np.vectorize(plain, otypes=[float])


@settings(derandomize=True, max_examples=80, deadline=None)
@given(SEEDS, st.integers(1, 5), st.integers(1, 4), st.integers(0, 5), st.integers(0, 5))
def test_any_pattern_of_zeros_and_ones_and_any_rank_give_the_textbook_step(seed, size, observed, noise_rank, rank):
    rng = np.random.default_rng(seed)
    F, H = (rng.choice([0, 0, 1, -1, 0.7, -0.4], shape) for shape in ((size, size), (observed, size)))
    Q, R, cov = random_cov(rng, size, noise_rank), random_cov(rng, observed), random_cov(rng, size, rank)
    mean, y = rng.normal(size=size), rng.normal(size=observed)
    with np.errstate(all="ignore"):
        belief = factored.Belief(marked(mean), *factored.factorise(marked(cov))[:2])
        move = as_move(Affine(F, np.zeros(size), Q, "Q", (False,) * size))
        sensor = factored.sensor_from(as_move(Affine(H, -y, R, "R", (False,) * observed)), observed)
        after, evidence, _ = factored.update(factored.predict(belief, move), sensor, move.angles)
        foreseen, _ = factored.foresee(belief, move, sensor)
    exact = kalman_step({"F": F, "Q": Q, "H": H, "R": R}, mean, cov, y)
    np.testing.assert_allclose(floats(after.mean), exact[0], atol=1e-8)
    np.testing.assert_allclose(floats(factored.expand(after.lower, after.scales)), exact[1], atol=1e-8)
    np.testing.assert_allclose([evidence, foreseen], exact[2], atol=1e-8)
    assert (floats(after.scales) >= 0).all()


@numba.njit
def _survivors(weights, n, uniform):
    parents = np.zeros(n, np.uint32)
    threshold, found = pruning._survivors(
        np.int64(weights.ctypes.data), len(weights), n, uniform, np.int64(parents.ctypes.data)
    )
    return threshold, parents[:found]


@settings(derandomize=True, max_examples=40, deadline=None)
@given(SEEDS, st.integers(1, 20), st.sampled_from([0, 1, 10, 100]))
def test_pruning_keeps_n_different_children_each_with_its_weight_on_average(seed, n, spread):
    rng = np.random.default_rng(seed)
    weights = np.exp(spread * rng.uniform(-3, 0, 30)) * (rng.random(30) < 0.7)
    weights /= weights.sum()
    average = np.zeros(30)
    for uniform in (np.arange(200) + 0.5) / 200:
        threshold, kept = _survivors(weights, n, uniform)
        assert len(kept) == len(set(kept)) == min(n, np.count_nonzero(weights))
        assert weights[kept].all()
        new = np.maximum(weights[kept], threshold)
        assert new.sum() == pytest.approx(1)
        average[kept] += new / 200
    np.testing.assert_allclose(average, weights, atol=threshold / 199 + 1e-13)
