"""Truncated, censored and multivariate distributions, and SciPy's frozen ones, against SciPy itself."""

import numpy as np
import pytest
from scipy import stats

import smc
from smc import distributions as d
from smc.distributions.base import as_distribution
from tests.compiler.programs import both_ways, defined
from tests.support import compiled, draws_of

N = 20_000
SHAPE = [[2.0, 0.6], [0.6, 1.0]]

FAMILIES = [
    (d.Normal(1, 2), stats.norm(1, 2), 0.5, 4),
    (d.Normal(0, 1), stats.norm(0, 1), 20, None),
    (d.Normal(0, 1), stats.norm(0, 1), -9.5, -9),
    (d.StudentT(3, 1, 2), stats.t(3, 1, 2), None, 0),
    (d.Laplace(1, 2), stats.laplace(1, 2), 0, 9),
    (d.LogNormal(0.5, 1), stats.lognorm(1, scale=np.exp(0.5)), -1, 3),
    (d.Uniform(0, 4), stats.uniform(0, 4), 1, 9),
    (d.Exponential(2), stats.expon(scale=0.5), 1, 2),
    (d.Weibull(1.5, 2), stats.weibull_min(1.5, scale=2), 1, None),
    (d.Gamma(2, 3), stats.gamma(2, scale=1 / 3), 0.2, 2),
    (d.Beta(2, 3), stats.beta(2, 3), 0.3, 0.9),
    (d.Poisson(3), stats.poisson(3), 1, None),
    (d.Binomial(20, 0.3), stats.binom(20, 0.3), 4, 9),
    (d.NegativeBinomial(6, 2), stats.nbinom(2, 0.25), 2, 30),
]


def log_density(law, x):
    return law.logpmf(x) if hasattr(law.dist, "logpmf") else law.logpdf(x)


def assert_follows(draws, cdf):
    """The Dvoretzky-Kiefer-Wolfowitz bound, which holds for atoms too, at a level of 1e-5."""
    points = np.unique(draws)
    shares = np.searchsorted(np.sort(draws), points, "right") / len(draws)
    assert abs(shares - cdf(points)).max() < np.sqrt(np.log(2e5) / (2 * len(draws)))


@pytest.mark.parametrize(("law", "twin", "low", "high"), FAMILIES, ids=lambda one: type(one).__name__)
def test_truncated_and_censored(law, twin, low, high):
    first, last = -np.inf if low is None else low, np.inf if high is None else high
    before = first - hasattr(twin.dist, "logpmf")
    tail = twin.sf if first > twin.median() else lambda x: -twin.cdf(x)
    mass = tail(before) - tail(last)
    truncated, censored = d.Truncated(law, low=low, high=high), d.Censored(law, low=low, high=high)
    draws = truncated.sample(0, N)
    assert_follows(draws, lambda x: (tail(before) - tail(x)) / mass)
    np.testing.assert_allclose(truncated.logpdf(draws[:50]), log_density(twin, draws[:50]) - np.log(mass), rtol=1e-8)
    assert truncated.logpdf(first - 1) == truncated.logpdf(last + 1) == -np.inf

    draws = censored.sample(1, N)
    assert_follows(draws, lambda x: np.where(x < last, twin.cdf(x), 1))
    at_last = twin.logsf(last - hasattr(twin.dist, "logpmf"))
    right = np.select([draws == first, draws == last], [twin.logcdf(first), at_last], log_density(twin, draws))
    np.testing.assert_allclose(censored.logpdf(draws), right, rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize(
    ("law", "twin", "low", "high"), [FAMILIES[k] for k in (1, 9, 11)], ids=lambda one: type(one).__name__
)
def test_compiled_truncation_is_the_same(law, twin, low, high):
    truncated = d.Truncated(law, low, high)
    draws = draws_of(lambda lane: truncated, N)[0]
    assert stats.ks_2samp(draws, truncated.sample(0, N)).pvalue > 1e-4
    np.testing.assert_allclose(compiled(truncated.logpdf, draws[:50]), truncated.logpdf(draws[:50]), rtol=1e-10)


@pytest.mark.parametrize("kind", [d.Truncated, d.Censored])
def test_a_limited_normal_knows_its_moments(kind):
    law = kind(d.Normal(1, 2), low=0, high=2.5)
    draws, ([mean], [[variance]]) = law.sample(0, 10 * N), law.internals.moments()
    assert abs(draws.mean() - mean) < 4 * stats.sem(draws)
    assert abs(draws.var() - variance) < 4 * stats.sem((draws - mean) ** 2)


def euler(counts):
    leaving = 1 - np.exp(-0.7 * 0.5)
    shares = [leaving * 2 / 7, 0, leaving * 5 / 7, 1 - leaving]
    return stats.multinomial(30, shares).logpmf(np.c_[counts, 30 - counts.sum(1)])


@pytest.mark.parametrize(("law", "right"), [
    (d.Multinomial(12, [0.2, 0, 0.5, 0.3]), stats.multinomial(12, [0.2, 0, 0.5, 0.3]).logpmf),
    (d.EulerMultinomial(30, [0.2, 0, 0.5], 0.5), euler),
    (d.Dirichlet([0.5, 2, 3]), lambda x: stats.dirichlet([0.5, 2, 3]).logpdf(x.T)),
    (d.MultivariateStudentT(9, [1, -1], SHAPE), stats.multivariate_t([1, -1], SHAPE, 9).logpdf),
    (d.BetaBinomial([20], 0.7, 3), lambda x: stats.betabinom(20, 0.7, 3).logpmf(x[:, 0])),
    (d.Weibull([1.5], 2), lambda x: stats.weibull_min(1.5, scale=2).logpdf(x[:, 0])),
], ids=lambda one: type(one).__name__)  # fmt: skip
def test_densities_and_the_moments_of_compiled_draws(law, right):
    draws = draws_of(lambda lane: law, N, law.size).T
    np.testing.assert_allclose(law.logpdf(draws[:99]), right(draws[:99]), rtol=1e-9)
    mean, cov = map(np.array, law.internals.moments())
    products = (draws - mean)[:, :, None] * (draws - mean)[:, None]
    assert (abs(draws.mean(0) - mean) <= 4 * stats.sem(draws)).all()
    assert (abs(products.mean(0) - cov) <= 4 * stats.sem(products)).all()


@pytest.mark.parametrize(("law", "value", "right"), [
    (d.Multinomial(12, [0.2, 0.5, 0.3]), [np.nan, 4, np.nan], stats.binom(12, 0.5).logpmf(4)),
    (d.Dirichlet([1, 2, 3]), [np.nan, 0.4, np.nan], stats.beta(2, 4).logpdf(0.4)),
    (d.MultivariateStudentT(4, [1, -1], SHAPE), [3, np.nan], stats.t(4, 1, 2**0.5).logpdf(3)),
])  # fmt: skip
def test_missing_components_are_summed_out(law, value, right):
    with np.errstate(all="ignore"):
        assert law.internals.log_density(list(np.float64(value)), list(~np.isnan(value))) == pytest.approx(right)


def test_degenerate_counts():
    assert d.EulerMultinomial(5, [0, 0], 1).sample(0).tolist() == [0, 0]
    assert d.EulerMultinomial(5, [1e9, 0], 1).logpdf([[5, 0], [4, 0], [6, 0]]).tolist() == [0, -np.inf, -np.inf]
    assert d.Multinomial(0, [0.5, 0.5]).logpdf([[0, 0], [1, 0]]).tolist() == [0, -np.inf]
    assert d.BetaBinomial(1e15, 1, 1).logpdf(3e14) == pytest.approx(-np.log(1e15), abs=1e-6)


@pytest.mark.parametrize(("make", "message"), [
    (lambda: d.Truncated(d.Normal(0, 1), 2, 1), "low must be below"),
    (lambda: d.Truncated(d.Gamma(1, 1), high=-1).sample(0), "no probability"),
    (lambda: d.Truncated(d.MultivariateNormal([0, 0], SHAPE), 0), "takes a distribution such as"),
    (lambda: d.Censored(d.VonMises(0, 1), 0), "no known tail probabilities"),
    (lambda: d.Multinomial(2.5, [0.5, 0.5]), "whole number"),
    (lambda: d.EulerMultinomial(3, [-1, 1], 1), "rates must be finite and not negative"),
    (lambda: d.Dirichlet([1, 0]), "positive"),
    (lambda: d.MultivariateStudentT(3, [0, 0], np.ones((2, 2))), "singular"),
])  # fmt: skip
def test_bad_parameters_are_named(make, message):
    with pytest.raises(smc.SMCError, match=message):
        make()


FROZEN = """norm(1,2) t(3,1,2) cauchy(1,2) laplace(1,2) uniform(1,2) expon(1,2) gamma(2,scale=3) chi2(3) beta(2,3,1,2)
lognorm(0.5,scale=2) weibull_min(2) rayleigh(scale=2) truncnorm(-1,2,1,2) halfnorm(scale=2) halfcauchy(1,2)
logistic(1,2) gumbel_r(1,2) pareto(3) invgamma(3,scale=2) skewnorm(4,1,2) poisson(3) binom(9,0.4) bernoulli(0.3)
nbinom(3,0.4) geom(0.3) betabinom(9,2,3) triang(0.3,1,2) randint(2,9)""".split()  # noqa: SIM905


@pytest.mark.parametrize("text", FROZEN)
def test_a_frozen_law_is_one_of_ours(text):
    twin = eval(text, vars(stats))
    law = as_distribution(twin)
    draws = law.sample(0, N)
    assert_follows(draws, twin.cdf)
    points = np.r_[draws[:50], -7]
    np.testing.assert_allclose(law.logpdf(points), log_density(twin, points), rtol=1e-9)


@pytest.mark.parametrize("text", [text for text in FROZEN[:-2] if not text.startswith(("skew", "betabinom"))])
def test_scipys_methods_are_compiled(text):
    density = "logpmf" if hasattr(eval(text, vars(stats)).dist, "logpmf") else "logpdf"
    source = f"def f(x, step):\n    return [LAW.{density}(x[0]), LAW.cdf(x[0]), LAW.logsf(x[0]), LAW.ppf(x[1])]\n"
    points = [[-1, 0, 1, 1.5, 2, 3, np.nan], [0, 0.1, 0.37, 0.55, 0.99, 1, 1.5]]
    found, right = both_ways(defined(source, LAW=eval(text, vars(stats))), points, 4)
    np.testing.assert_allclose(found, right, rtol=1e-8, atol=1e-14)
