import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import smc.distributions as d
from smc.compiler.backend import jit
from smc.compiler.runtime.interpreter import interpret
from smc.errors import ArgumentError, DataError, ParameterError
from tests.support import compiled, draws_of, run_body

N = 40_000


class Wrapped:
    def __init__(self, law):
        self.law, self.turns = law, 2 * np.pi * np.arange(-30, 31)[:, None]

    def logpdf(self, x):
        return np.logaddexp.reduce(self.law.logpdf(x + self.turns), axis=0)

    def cdf(self, x):
        return (self.law.cdf(x + self.turns) - self.law.cdf(-np.pi + self.turns)).sum(0)


CASES = [
    (d.Normal, (1.5, 0.3), stats.norm(1.5, 0.3)),
    (d.StudentT, (0.7, 1, 2), stats.t(0.7, 1, 2)),
    (d.StudentT, (30, -1, 0.1), stats.t(30, -1, 0.1)),
    (d.StudentT, (1e18, -1, 0.1), stats.norm(-1, 0.1)),
    (d.Laplace, (1, 2), stats.laplace(1, 2)),
    (d.Uniform, (-1, 3), stats.uniform(-1, 4)),
    (d.WrappedNormal, (3, 0.2), Wrapped(stats.norm(3, 0.2))),
    (d.WrappedNormal, (-1, 2.5), Wrapped(stats.norm(-1, 2.5))),
    (d.WrappedNormal, (0, 12), Wrapped(stats.norm(0, 12))),
    *[(d.VonMises, (0, kappa), stats.vonmises(kappa)) for kappa in (1e-12, 0.4, 3, 19, 21, 1e9)],
    (d.LogNormal, (0.5, 0.8), stats.lognorm(0.8, scale=np.exp(0.5))),
    (d.Exponential, (3,), stats.expon(scale=1 / 3)),
    *[(d.Gamma, (shape, 2), stats.gamma(shape, scale=0.5)) for shape in (0.05, 1, 2.5, 1e4)],
    *[(d.Beta, ab, stats.beta(*ab)) for ab in ((0.3, 0.6), (1, 1), (20, 3))],
    (d.Bernoulli, (0.3,), stats.bernoulli(0.3)),
    *[(d.Binomial, np_, stats.binom(*np_)) for np_ in ((5, 0.3), (20, 0.5), (763, 0.99), (763, 0.2), (10**6, 0.7))],
    *[(d.Poisson, (rate,), stats.poisson(rate)) for rate in (0.1, 9.9, 10, 47.5, 1e5)],
    (d.NegativeBinomial, (12, 3e17), stats.poisson(12)),
    (d.NegativeBinomial, (12, 2e4), stats.nbinom(2e4, 2e4 / 20_012)),
    (d.NegativeBinomial, (12, 0.7), stats.nbinom(0.7, 0.7 / 12.7)),
]
each_case = pytest.mark.parametrize(("kind", "values", "law"), CASES, ids=[f"{k.__name__}{v}" for k, v, _ in CASES])


def fit(draws, law):
    """The p-value of a Kolmogorov-Smirnov test, on counts spread uniformly over their steps."""
    levels = law.cdf(draws)
    if hasattr(law, "pmf"):
        levels = levels - law.pmf(draws) * np.random.default_rng(5).random(len(draws))
    return stats.kstest(levels, "uniform").pvalue


@each_case
def test_draws_fit_compiled_and_not(kind, values, law):
    assert fit(kind(*values).sample(np.random.default_rng(0), N), law) > 1e-4
    draws = draws_of(lambda lane: kind(*(lane.read(0, 0) + value for value in values)))[0]
    assert fit(draws, law) > 1e-4
    assert np.allclose(draws_of(lambda lane: kind(*values), 40, make=interpret)[0], draws[:40], rtol=1e-9, atol=1e-12)


@each_case
def test_densities_match_compiled_and_not(kind, values, law):
    x = np.append(kind(*values).sample(1, 200), [-3.1, -1, 0, 0.5, 1, 2, 3.1])
    exact = law.logpmf(x) if hasattr(law, "pmf") else law.logpdf(x)
    columns = [np.full(len(x), float(value)) for value in values]
    for found in (
        kind(*values).logpdf(x),
        [kind(*values).logpdf(one) for one in x],
        compiled(kind(*values).logpdf, x),
        compiled(lambda one, *each: kind(*each).logpdf(one), x, *columns),
    ):
        np.testing.assert_allclose(found, exact, rtol=1e-10, atol=1e-8)


@each_case
def test_moments_match(kind, values, law):
    (mean,), ((variance,),) = kind(*values).internals.moments()
    if kind._is_angle or not np.isfinite(law.var()):
        assert variance > 0
    else:
        assert (mean, variance) == pytest.approx(law.stats())


def test_the_fit_test_can_fail():
    assert fit(d.Poisson(47.5).sample(0, N), stats.poisson(47.9)) < 1e-4


@pytest.mark.parametrize("kind", [d.Poisson, d.Gamma, d.Binomial, d.VonMises, d.WrappedNormal, d.StudentT, d.Beta])
def test_new_values_do_not_recompile(kind):
    def body(lane):
        law = kind(*values)
        lane.write(1, 0, law.internals.log_density(law.internals.draw(lane)))

    known = []
    for values in [values for case, values, _ in CASES if case is kind]:  # noqa: B007
        run_body(body, [np.zeros(4)])
        known.append(jit.counts.total())
    assert len(set(known)) == 1


@pytest.mark.parametrize("law", [d.Poisson(0), d.Binomial(0, 0.3), d.Binomial(7, 0), d.NegativeBinomial(0, 2),
                                 d.Normal(0, 0), d.Dirac(0), d.Categorical([1, 0]), d.Bernoulli(0)])  # fmt: skip
def test_edges_of_the_domain_are_point_masses(law):
    assert not law.sample(0, 50).any()
    assert not draws_of(lambda lane: law, 50).any()
    for found in (law.logpdf([0, 1]), compiled(law.logpdf, [0.0, 1.0])):
        np.testing.assert_allclose(found, [0, -np.inf], atol=1e-14)


COV = np.array([[2, 0.6, -0.3], [0.6, 1, 0.2], [-0.3, 0.2, 0.5]])
LOW_RANK = np.array([[1, 2, 0.5], [0.3, -1, 1]]).T @ np.array([[1, 2, 0.5], [0.3, -1, 1]])


@pytest.mark.parametrize("cov", [COV, LOW_RANK])
def test_multivariate_normal(cov):
    law, exact = d.MultivariateNormal([1, 2, 3], cov), stats.multivariate_normal([1, 2, 3], cov, allow_singular=True)
    for draws in (law.sample(0, N), draws_of(lambda lane: law, size=3).T):
        for direction in ([1, 0, 0], [0.3, -1, 2]):
            assert (
                fit(draws @ direction, stats.norm(exact.mean @ direction, np.sqrt(direction @ cov @ direction))) > 1e-4
            )
    x = np.vstack([draws[:50], [9, 0, 0]])
    traced = compiled(lambda s, *one: d.MultivariateNormal([1, 2, 3], cov * s).logpdf(one), np.ones(51), *x.T)
    for found in (law.logpdf(x), traced):
        np.testing.assert_allclose(found, exact.logpdf(x), rtol=1e-8)


def test_missing_components_are_integrated_out():
    law = d.Independent(d.MultivariateNormal([1, 2, 3], COV), d.Poisson(2))
    found = compiled(lambda *y: law.internals.log_density(y, [v == v for v in y]), [0.5], [np.nan], [2.0], [np.nan])
    assert found[0] == pytest.approx(stats.multivariate_normal([1, 3], COV[::2, ::2]).logpdf([0.5, 2]))


def test_categorical_mixture_and_independent():
    p = [0, 0.2, 0, 0.8, 0]
    mixture = d.Mixture([0.3, 0.7], [d.Normal(-2, 1), d.Laplace(3, 0.5)])
    law = d.Independent(d.Categorical(p), mixture)
    exact = type("Law", (), {"cdf": lambda x: 0.3 * stats.norm.cdf(x, -2) + 0.7 * stats.laplace.cdf(x, 3, 0.5)})
    for k, x in (law.sample(0, N).T, draws_of(lambda lane: law, size=2)):
        assert set(k) == {1, 3}
        assert fit(k, stats.rv_discrete(values=(range(5), p))) > 1e-4
        assert fit(x, exact) > 1e-4
    density = np.log(np.take(p, k.astype(int)) * (0.3 * stats.norm.pdf(x, -2) + 0.7 * stats.laplace.pdf(x, 3, 0.5)))
    assert np.allclose(law.logpdf(np.c_[k, x]), density)
    assert np.allclose(compiled(lambda *v: law.logpdf(v), k, x), density)
    assert mixture.internals.moments()[1][0][0] == pytest.approx(x.var(), rel=0.03)


def test_a_point_mass_in_a_mixture_outranks_a_density():
    assert d.Mixture([0.2, 0.8], [d.Dirac(0), d.Normal(0, 1)]).logpdf(0) == pytest.approx(np.log(0.2))
    assert d.Mixture([0.2, 0.8], [d.Dirac(0), d.Poisson(1)]).logpdf(0) == pytest.approx(np.log(0.2 + 0.8 / np.e))


@settings(derandomize=True, deadline=None, max_examples=30)
@given(st.lists(st.floats(0.1, 50), min_size=1, max_size=4), st.sampled_from([d.Normal, d.Gamma, d.Beta, d.Laplace]))
def test_a_vector_is_its_components(values, kind):
    draws = kind(values, 2).sample(0, 5)
    assert draws.shape == (5, len(values))
    assert np.allclose(kind(values, 2).logpdf(draws), sum(kind(v, 2).logpdf(draws[:, k]) for k, v in enumerate(values)))


def test_shapes():
    assert isinstance(d.Normal(0, 1).sample(0), float)
    assert d.Normal(0, 1).sample(0, 3).shape == d.Normal([0, 0, 0], 1).sample(0).shape == (3,)
    assert d.Dirac([1, 2]).sample(0, 3).shape == (3, 2)
    with pytest.raises(DataError, match=r"3 components.*2"):
        d.Normal([0, 0], 1).logpdf([1, 2, 3])
    with pytest.raises(ArgumentError):
        d.Normal(0, 1).sample("seed")


@pytest.mark.parametrize(("build", "cause"), [
    (lambda z: d.Normal(0, z - 1), "sd must be finite and not negative; got -1"),
    (lambda z: d.Normal([z, z], [1, 1, 1]), "differ in size"),
    (lambda z: d.Normal(z, np.eye(2)), "MultivariateNormal"),
    (lambda z: d.Normal(z, "1"), "must be a number"),
    (lambda z: d.Normal(np.nan, z + 1), "mean must be finite"),
    (lambda z: d.Uniform(1, z), "high - low"),
    (lambda z: d.Gamma(z, 1), "shape"),
    (lambda z: d.Poisson(z * np.nan), "rate"),
    (lambda z: d.Binomial(z + 2.5, 0.5), "whole number"),
    (lambda z: d.Bernoulli(z + 1.1), "between 0 and 1"),
    (lambda z: d.Categorical([z, 0.9]), "sum is 0.9"),
    (lambda z: d.Mixture([z, 1], [d.Normal(0, 1)]), "2 weights but 1 parts"),
    (lambda z: d.MultivariateNormal([0, 0], [[1, 2], [2, z + 1]]), "not positive semi-definite"),
    (lambda z: d.MultivariateNormal([0, 0], [[1, z], [0.5, 1]]), "not symmetric"),
    (lambda z: d.MultivariateNormal([0, 0], [1, z]), "square"),
])  # fmt: skip
def test_bad_parameters_are_named_compiled_and_not(build, cause):
    with pytest.raises(ParameterError, match=cause):
        build(0.0)
    with pytest.raises(ParameterError, match=cause):
        draws_of(lambda lane: build(lane.read(0, 0)), 4, size=2)
