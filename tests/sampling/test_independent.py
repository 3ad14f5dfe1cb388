import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from smc import sampling
from smc.distributions import Beta, Exponential, Gamma, Normal, StudentT, Uniform
from smc.errors import DegeneracyWarning, SMCError
from tests.sampling.checks import assert_calibrated, assert_estimates, assert_near

pytestmark = pytest.mark.filterwarnings("error")


def gamma_three(x):
    """Integrates to 2."""
    return 2 * np.log(x) - x


def assert_follows(sample, law):
    assert stats.kstest(sample.samples, law.cdf).pvalue > 1e-3


def test_integrals():
    assert_estimates(sampling.integrate(np.sin, 0, np.pi, seed=0), 2, 0.004)
    assert_estimates(sampling.integrate(lambda x: x @ x < 1, [-1, -1], [1, 1], seed=0), np.pi, 0.006)


def test_expectations_have_the_exact_standard_error():
    moments = sampling.expectation(lambda x: [x, x * x], stats.norm(), n=200_000, seed=0)
    assert_estimates(moments, [0, 1], 0.004)
    np.testing.assert_allclose(moments.standard_error, np.sqrt([1 / 200_000, 2 / 200_000]), rtol=0.02)
    np.testing.assert_allclose(moments.interval()[1] - moments.value, 1.96 * moments.standard_error, rtol=1e-4)


def test_an_estimate_prints_to_the_place_of_its_error():
    assert repr(sampling.Estimate(3.14159265, 0.0052)) == "3.1416 +/- 0.0052"
    assert repr(sampling.Estimate(np.array([1234.5, 0]), np.array([20, 0]))) == "[1234 +/- 20, 0 +/- 0]"


def test_inversion():
    assert_follows(sampling.inverse_transform(lambda u: -np.log1p(-u) / 2, seed=0), stats.expon(scale=0.5))
    for law, bounds in [(stats.cauchy(50), (None, None)), (stats.beta(0.5, 2), (0, 1)), (stats.poisson(2), (0, None))]:
        found = sampling.inverse_transform(cdf=law.cdf, bounds=bounds, n=200, seed=1).samples
        np.testing.assert_allclose(found, sampling.inverse_transform(law.ppf, n=200, seed=1).samples, rtol=1e-8)


def test_sample_sizes():
    assert sampling.hoeffding_sample_size(0.01, 0.05) == sampling.hoeffding_sample_size(0.02, 0.05, low=-1) == 18445
    assert sampling.chernoff_sample_size(0.1, 0.05, 0.01) == 110_667


@settings(derandomize=True, max_examples=40, deadline=None)
@given(st.floats(0.01, 0.99), st.floats(0.01, 0.9), st.floats(1e-6, 0.5))
def test_sample_sizes_keep_their_promise(p, error, delta):
    sizes = sampling.hoeffding_sample_size(error, delta), sampling.chernoff_sample_size(error, delta, p)
    for n, miss in zip(sizes, (error, error * p), strict=True):
        assert stats.binom.cdf(n * (p - miss), n, p) + stats.binom.sf(n * (p + miss), n, p) <= delta


def test_rejection():
    sample = sampling.rejection(gamma_three, Exponential(1 / 3), math.log(27) - 2, n=20_000, seed=0)
    assert sample.samples.shape == (20_000,)
    assert_follows(sample, stats.gamma(3))
    assert_estimates(sample.log_evidence, math.log(2), 0.005)


@pytest.mark.parametrize(
    ("log_density", "options", "law"),
    [
        (gamma_three, {"bounds": (0, None)}, stats.gamma(3)),
        (lambda x: 2 * math.log(x) - x if x > 0 else -math.inf, {"start": 0.01}, stats.gamma(3)),
        (Beta(2, 5).logpdf, {"bounds": (0, 1)}, stats.beta(2, 5)),
        (lambda x: -abs(x - 0.3), {}, stats.laplace(0.3)),
        (lambda x: x, {"bounds": (None, 0)}, stats.weibull_max(1)),
        (lambda x: 0.0, {"bounds": (2, 5)}, stats.uniform(2, 3)),
        (Normal(1e4, 1e-3).logpdf, {}, stats.norm(1e4, 1e-3)),
        (Normal(0, 1e6).logpdf, {}, stats.norm(0, 1e6)),
    ],
)
def test_adaptive_rejection(log_density, options, law):
    sample = sampling.adaptive_rejection(log_density, n=20_000, seed=0, **options)
    assert_follows(sample, law)
    assert sample.acceptance_rate > 0.95


def test_adaptive_rejection_is_exact_from_the_first_draw():
    firsts = [sampling.adaptive_rejection(lambda x: -x * x / 2, 2.0, n=1, seed=s).samples[0] for s in range(400)]
    assert stats.kstest(firsts, "norm").pvalue > 1e-3


def test_importance():
    sample = sampling.importance(lambda x: -x * x / 2 - 1000, Normal(0, 2), seed=0)
    assert_estimates(sample.log_evidence, math.log(math.tau) / 2 - 1000, 0.003)
    assert_estimates(sample.expectation(lambda x: [x, x * x]), [0, 1], 0.005)
    assert sample.ess / 100_000 == pytest.approx(math.sqrt(7) / 4, rel=0.01)


def test_plain_importance_is_not_normalised():
    sample = sampling.importance(lambda x: np.where(x > 0, gamma_three(x), -np.inf), StudentT(3, 3, 2), seed=0)
    assert_estimates(sample.expectation(np.sqrt, self_normalised=False), math.gamma(3.5), 0.01)


def test_heavy_tailed_weights_warn():
    with pytest.warns(DegeneracyWarning, match="heavy-tailed"):
        sample = sampling.importance(Exponential(0.2).logpdf, Exponential(1), seed=0)
    assert_near(sample.pareto_k, 1.8 / math.sqrt(949), 0.8, 0.06)  # these weights are exactly Pareto


def test_weighted_and_resampled_errors_are_calibrated():
    weighted = [sampling.importance(gamma_three, Gamma(1, 0.2), n=1000, seed=s) for s in range(150)]
    assert_calibrated([(s.mean, s.standard_error) for s in weighted], 3)
    assert_calibrated([(s.log_evidence.value, s.log_evidence.standard_error) for s in weighted], math.log(2))
    again = [s.resample(10_000, seed=k) for k, s in enumerate(weighted)]
    assert_calibrated([(s.mean, s.standard_error) for s in again], 3)


def test_importance_resampling():
    sample = sampling.importance_resampling(gamma_three, Exponential(0.3), n=3000, seed=0)
    assert sample.samples.shape == (3000,) and sample.ess == pytest.approx(3000)
    assert_follows(sample, stats.gamma(3))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sampling.integrate(np.exp, 0, np.inf), "finite limits"),
        (lambda: sampling.integrate(np.exp, 1, 0), "below its upper"),
        (lambda: sampling.integrate(np.log, -1, 1, seed=0), "is nan at"),
        (lambda: sampling.expectation(np.exp, "normal"), "must be a distribution"),
        (lambda: sampling.expectation(np.exp, stats.norm([0, 0])), "scalar parameters"),
        (lambda: sampling.inverse_transform(), "either"),
        (lambda: sampling.inverse_transform(cdf=lambda x: 0.25 + np.tanh(x) / 4, seed=0), "from 0 to 1"),
        (lambda: sampling.hoeffding_sample_size(0, 0.05), "error must be"),
        (lambda: sampling.chernoff_sample_size(0.1, 5, 0.1), "delta must be"),
        (lambda: sampling.rejection(Beta(2, 5).logpdf, Uniform(0, 1), 0.5, seed=0), "at least 0.899"),
        (lambda: sampling.rejection(Beta(2, 5).logpdf, Uniform(0, 1), 60.0, seed=0), "too long"),
        (lambda: sampling.adaptive_rejection(StudentT(2, 0, 1).logpdf, seed=0), "not concave"),
        (lambda: sampling.adaptive_rejection(lambda x: x), "integral is infinite"),
        (lambda: sampling.adaptive_rejection(Beta(2, 2).logpdf, 3.0), "zero density"),
        (lambda: sampling.importance(Uniform(5, 6).logpdf, Uniform(0, 1)), "zero density at all"),
        (lambda: sampling.importance(gamma_three, Exponential(1), n=1e14), "of memory"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(SMCError, match=message):
        call()
