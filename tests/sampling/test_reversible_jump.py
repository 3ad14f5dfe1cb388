import importlib
import itertools

import numpy as np
import pytest
from scipy import stats

from smc.distributions import Categorical, Gamma, Independent, Normal, Poisson, Uniform
from smc.errors import ArgumentError, ModelError, SMCWarning
from smc.sampling import reversible_jump
from tests.sampling.checks import assert_estimates, assert_near

pytestmark = pytest.mark.filterwarnings("error")
module = importlib.import_module("smc.sampling.reversible_jump")


def assert_counts(jumps, exact, largest_error=0.02):
    found, n = jumps.count_probabilities, len(exact)
    assert_near(found.value[:n], found.standard_error[:n], exact, largest_error)


def sum_of_normals(**options):
    """A vector is seen as the sum of the components, plus noise. Given k, it is normal."""
    y, k = np.array([3.0, -4.0]), np.arange(40)[:, None]
    weights = stats.poisson.pmf(k[:, 0], 2) * stats.norm.pdf(y, k * [0.5, 0], np.sqrt(1 + k * [1, 4])).prod(1)
    weights /= weights.sum()
    mean = weights @ (k * [0.5, 0] + k * [1, 4] / (1 + k * [1, 4]) * (y - k * [0.5, 0]))
    jumps = reversible_jump(lambda parts: -0.5 * np.sum((y - parts.sum(0)) ** 2), Poisson(2), Normal([0.5, 0], [1, 2]),
                            n_draws=5000, n_chains=2, seed=0, **options)  # fmt: skip
    assert_counts(jumps, np.where(weights > 1e-3, weights, 0)[:7])
    assert_estimates(jumps.expectation(lambda parts: parts.sum(0)), mean, 0.06)
    return jumps


@pytest.mark.slow
def test_it_matches_a_closed_form():
    jumps = sum_of_normals()
    assert [parts.shape for parts in jumps.parts] == [(k, 2) for k in jumps.counts]


@pytest.mark.slow
def test_a_split_without_its_jacobian_is_caught(monkeypatch):
    right = module._log_split_factor
    monkeypatch.setattr(module, "_log_split_factor", lambda gap, widths: right(gap, widths) - np.log(4))
    with pytest.raises(AssertionError):
        sum_of_normals()


@pytest.mark.slow
def test_whole_numbered_components_in_an_order_match_enumeration():
    def log_likelihood(parts):
        return -0.3 * (parts[:, 0] @ np.arange(1, len(parts) + 1) - 5) ** 2

    counts, chances = [0, 0.5, 0.3, 0.2], np.array([0.4, 0.3, 0.2, 0.1])
    exact = np.array([
        sum(p * chances[list(x)].prod() * np.exp(log_likelihood(np.reshape(x, (k, 1))))
            for x in itertools.product(range(4), repeat=k))
        for k, p in enumerate(counts)
    ])  # fmt: skip
    assert_counts(reversible_jump(log_likelihood, counts, Categorical(chances), 4000, 2, seed=0), exact / exact.sum())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("prior", "mean"), [(stats.gamma(2), [2]), (Independent(Uniform(0, 1), Poisson(3), Gamma(2, 1)), [0.5, 3, 2])]
)
def test_with_no_data_it_gives_the_prior(prior, mean):
    def log_likelihood(parts):
        assert (parts >= 0).all()
        return 0.0

    jumps = reversible_jump(log_likelihood, stats.binom(3, 0.4), prior, 2000, 2, seed=0, n_warmup=200)
    assert_counts(jumps, stats.binom.pmf(range(4), 3, 0.4), 0.03)
    assert_estimates(jumps.expectation(lambda parts: parts.sum(0)), 1.2 * np.array(mean), 0.3)


@pytest.mark.parametrize("after", [20, 1000])
def test_ctrl_c_gives_the_draws_so_far(after):
    calls = itertools.count()

    def log_likelihood(parts):
        if next(calls) == after:
            raise KeyboardInterrupt
        return 0.0

    with pytest.warns(SMCWarning, match="interrupted"):
        jumps = reversible_jump(log_likelihood, Poisson(2), Normal(0, 1), n_warmup=50, seed=0)
    assert jumps.interrupted and (len(jumps.counts) > 0) == (after > 20)
    assert "Jumps" in repr(jumps)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"count_prior": Normal(3, 1)}, ArgumentError, "whole numbers"),
        ({"count_prior": [0.5, 0, 0.5]}, ArgumentError, "rules out 1"),
        ({"component_prior": 3}, ArgumentError, "component_prior"),
        ({"log_likelihood": lambda parts: -np.inf}, ArgumentError, "zero likelihood"),
        ({"log_likelihood": lambda parts: np.nan}, ModelError, "finite or -inf"),
        ({"log_likelihood": lambda parts: parts.max()}, ModelError, "of 0 components"),
        ({"start": [[2.0]]}, ArgumentError, "zero density"),
        ({"start": [[0.1, 0.2]]}, ArgumentError, "shape"),
    ],
)
def test_bad_input(changes, error, message):
    given = {"log_likelihood": lambda parts: 0.0, "count_prior": Poisson(1), "component_prior": Uniform(0, 1)}
    with pytest.raises(error, match=message):
        reversible_jump(**given | changes, seed=0)
