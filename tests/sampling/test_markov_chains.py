import math
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from smc import ConvergenceWarning, sampling
from smc.distributions import Beta, Exponential, Gamma, Independent, LogNormal, MultivariateNormal, Normal
from smc.errors import SMCError
from smc.mcmc.support import Support
from smc.sampling import gibbs, hamiltonian, metropolis
from smc.sampling.hmc import _Flow
from smc.sampling.target import ChainTarget
from tests.sampling.checks import assert_calibrated, assert_moments

pytestmark = pytest.mark.filterwarnings("error")
both = pytest.mark.parametrize("sampler", [metropolis, hamiltonian])

MEAN, COV = np.array([1.0, -2.0]), np.array([[1.0, 1.6], [1.6, 4.0]])
PAIR, PRECISION = MultivariateNormal(MEAN, COV), np.linalg.inv(COV)
BOUNDED = Independent(Beta(2, 5), Gamma(3, 1))


def bounded_slope(x):
    return [1 / x[0] - 4 / (1 - x[0]), 2 / x[1] - 1]


def gamma_three(x):
    return 2 * math.log(x) - x if x > 0 else -math.inf


def first(x, rng):
    return rng.normal(1 + 0.4 * (x[1] + 2), 0.6)


def second(x, rng):
    return rng.normal(-2 + 1.6 * (x[0] - 1), 1.2)


@both
def test_a_correlated_normal(sampler):
    chains = sampler(PAIR.logpdf, [0, 0], n_draws=4000, n_chains=3, seed=0)
    assert chains.samples.shape == (3, 4000, 2) and chains.rhat.max() < 1.02
    assert_moments(chains.samples, MEAN, COV)


@both
def test_scales_a_million_apart_from_a_far_start(sampler):
    sd = np.array([1e3, 1e-3, 1])
    cov = np.array([[1, 0.99, 0], [0.99, 1, 0], [0, 0, 1]]) * np.outer(sd, sd)
    precision = np.linalg.inv(cov)
    assert_moments(sampler(lambda x: -x @ precision @ x / 2, [10, 1, 50], seed=0).samples, 0, cov)


@both
def test_bounds(sampler):
    chains = sampler(BOUNDED.logpdf, [0.5, 1], bounds=[(0, 1), (0, None)], names=["p", "rate"], seed=0)
    assert_moments(chains.samples, [2 / 7, 3], np.diag([10 / 392, 3]))
    assert list(chains.summary().index) == ["p", "rate"]


@both
def test_a_density_that_does_not_trace(sampler):
    chains = sampler(stats.multivariate_normal(MEAN, COV).logpdf, [0, 0], n_draws=1200, n_warmup=200, seed=0)
    assert_moments(chains.samples, MEAN, COV)


@both
def test_a_seed_fixes_the_draws(sampler):
    with pytest.warns(ConvergenceWarning):
        a, b, c = (sampler(PAIR.logpdf, [0, 0], n_draws=20, n_warmup=20, seed=s).samples for s in (1, 1, 2))
    assert (a == b).all() and (a != c).all() and (a[0] != a[1]).all()


@pytest.mark.slow
@both
def test_standard_errors_are_calibrated(sampler):
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        runs = [sampler(Normal(3, 2).logpdf, 0.0, n_draws=300, n_warmup=100, seed=s) for s in range(40)]
    assert_calibrated([(run.mean[0], run.standard_error[0]) for run in runs], 3)


@pytest.mark.parametrize("proposal", [lambda x: LogNormal(np.log(x), 1), Exponential(0.3)])
def test_hastings_corrects_an_asymmetric_proposal(proposal):
    assert_moments(metropolis(gamma_three, 1.0, n_draws=1500, n_warmup=50, proposal=proposal, seed=0).samples, 3, 3)


def test_a_fixed_step_has_its_exact_acceptance_rate():
    accepted = metropolis(Normal(0, 1).logpdf, 0.0, step_size=5.0, seed=0).stats["accepted"]
    assert abs(accepted.mean() - 2 / np.pi * np.arctan(2 / 5)) < 4 * sampling.standard_error(accepted)


def test_chains_in_separate_modes_warn():
    with pytest.warns(ConvergenceWarning, match="disagree"):
        metropolis(lambda x: -((abs(x[0]) - 20) ** 2), [[-20], [20]], n_draws=200, n_chains=2, step_size=1, seed=0)


@pytest.mark.parametrize("d", [2, 22])
def test_all_gradients_give_one_trajectory(d):
    def log_density(x):
        return BOUNDED.logpdf(x[:2]) - np.sum(x[2:] ** 2) / 2

    def gradient(x):
        return [*bounded_slope(x), *-x[2:]]

    rng, ends = np.random.default_rng(0), []
    momenta, factor = rng.normal(size=(4, d)), np.array([[0.9, 0], [0.4, 0.5]]) if d == 2 else np.diag(rng.random(d))
    for compile in (True, False):
        for given_gradient in (None, gradient):
            bounds = [(0, 1), (0, None), *[(None, None)] * (d - 2)]
            target = ChainTarget(log_density, np.full(d, 0.5), 4, bounds=bounds, compile=compile)
            flow = _Flow(target, given_gradient, compile)
            assert (flow.kernel is not None) == compile
            ends.append(np.column_stack(flow(target.state.points, momenta, factor, np.full(4, 0.2), 6)))
    np.testing.assert_allclose(ends[1:], [ends[0]] * 3, atol=1e-6)


def test_hamiltonian_adapts_its_step_and_then_holds_it():
    chains = hamiltonian(PAIR.logpdf, [0, 0], gradient=lambda x: PRECISION @ (MEAN - x), target_acceptance=0.7, seed=0)
    assert abs(chains.acceptance_rate.mean() - 0.7) < 0.07 and chains.ess.min() > 3000
    sizes = chains.stats["step_size"]
    assert (sizes.max(axis=1) / sizes.min(axis=1) <= 1.2 / 0.8).all()


def test_hamiltonian_is_right_at_a_wall_and_says_so():
    with pytest.warns(ConvergenceWarning, match="diverged; give bounds"):
        assert_moments(hamiltonian(Gamma(3, 1).logpdf, 1.0, n_draws=4000, seed=0).samples, 3, 3)


def test_hamiltonian_reaches_the_ends_of_a_banana():
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        chains = hamiltonian(lambda x: -(x[0] ** 2) / 2 - 2 * (x[1] - x[0] ** 2) ** 2, [0, 0], n_draws=4000, seed=0)
    assert_moments(chains.samples, [0, 1], np.diag([1, 2.25]))


def test_one_component_may_be_written_either_way():
    warnings.filterwarnings("ignore", "Conversion of an array with ndim > 0")  # older NumPy warns, and newer refuses
    forms = [(lambda x: -math.pow(x[0], 2), 0.0), (lambda x: -math.pow(x, 2), [0.0])]
    a, b = (metropolis(f, start, n_draws=500, n_warmup=50, seed=0).samples for f, start in forms)
    assert a.shape == (4, 500, 1) and (a == b).all()


def test_a_wrong_gradient_warns():
    with pytest.warns(ConvergenceWarning) as caught:
        hamiltonian(PAIR.logpdf, [0, 0], gradient=lambda x: PRECISION @ (x - MEAN), n_draws=10, n_warmup=5, seed=0)
    assert "not the slope" in str(caught[0].message)


@pytest.mark.parametrize("scan", ["systematic", "random"])
@pytest.mark.parametrize("conditionals", [{0: first, 1: second}, {"a": first, "b": "metropolis"}])
def test_gibbs(conditionals, scan):
    chains = gibbs(conditionals, [0, 0], scan=scan, log_density=PAIR.logpdf, names=["a", "b"], seed=0)
    assert_moments(chains.samples, MEAN, COV)
    stays = (np.diff(chains.samples[..., 0]) == 0).mean()
    assert abs(stays - (0.25 if scan == "random" else 0)) < 0.025


def test_gibbs_in_blocks():
    conditionals = {
        (2, 0): lambda x, rng: rng.normal([x[1] / 2, 0], [0.75**0.5, 1]),
        1: lambda x, rng: rng.normal(x[2] / 2, 0.75**0.5),
    }
    chains = gibbs(conditionals, np.zeros(3), n_draws=1000, n_warmup=20, seed=0)
    assert_moments(chains.samples, 0, [[1, 0, 0], [0, 1, 0.5], [0, 0.5, 1]])


@settings(derandomize=True, max_examples=40, deadline=None)
@given(st.lists(st.floats(-8, 8), min_size=4, max_size=4))
def test_support_maps_invert_and_have_their_jacobian(z):
    support, z = Support.from_bounds([(-1, 3), (2, None), (None, 5), (None, None)], 4), np.array(z)
    np.testing.assert_allclose(support.to_line(support.from_line(z)), z, atol=1e-9)
    slopes = (support.from_line(z + 1e-5) - support.from_line(z - 1e-5)) / 2e-5
    assert support.log_jacobian(z) == pytest.approx(np.log(abs(slopes)).sum(), abs=1e-5)
    assert support.contains(support.from_line(z * 1e3))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: metropolis(gamma_three, -1.0), "start -1 has zero density"),
        (lambda: hamiltonian(lambda x: Normal(0, x).logpdf(1.0), -1.0), "zero density.*sd must be"),
        (lambda: metropolis(lambda x: np.log(x) - x, 1.0, seed=0), "is nan at"),
        (lambda: metropolis(gamma_three, 0.0, bounds=(0, None)), "strictly within"),
        (lambda: metropolis(PAIR.logpdf, [0, 0], bounds=[(0, 1)] * 3), "bounds must be"),
        (lambda: metropolis(PAIR.logpdf, [0, np.nan]), "start must be"),
        (lambda: metropolis(PAIR.logpdf, np.zeros((3, 2))), "3 rows"),
        (lambda: metropolis(PAIR.logpdf, [0, 0], names=["a"]), "2 different names"),
        (lambda: metropolis(PAIR.logpdf, [0, 0], step_size=-1), "step_size"),
        (lambda: metropolis(PAIR.logpdf, [0, 0], proposal=Normal(0, 1)), "1 components"),
        (lambda: metropolis(PAIR.logpdf, [0, 0], n_draws=1e13), "of memory"),
        (lambda: metropolis(PAIR, [0, 0]), "must be a function"),
        (lambda: hamiltonian(PAIR.logpdf, [0, 0], gradient=lambda x: 1.0), "2 number"),
        (lambda: gibbs({0: first}, [0, 0]), "component 1"),
        (lambda: gibbs({0: first, 2: second}, [0, 0]), "no component 2"),
        (lambda: gibbs({0: first, 1: "metropolis"}, [0, 0]), "give log_density"),
        (lambda: gibbs({(0, 1): first}, [0, 0]), "2 finite"),
        (lambda: metropolis(None, [0, 0]), "must be a function"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(SMCError, match=message):
        call()
