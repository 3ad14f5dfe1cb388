"""Counts, and the densities that share their arithmetic, from the smallest sizes up to 2^53 and beyond."""

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mpmath import log, loggamma, mpf
from scipy import stats

import smc
import smc.distributions as d
from smc.compiler.frontend.derivatives import jacobian
from tests.support import compiled, draws_of, run_body

TOP = 2.0**53
EXACT = {
    d.Poisson: lambda k, rate: k * log(rate) - rate - loggamma(k + 1),
    d.Binomial: lambda k, n, p: log(mpmath.binomial(n, k)) + k * log(p) + (n - k) * log(1 - p),
    d.NegativeBinomial: lambda k, m, r: (
        loggamma(k + r) - loggamma(r) - loggamma(k + 1) + k * log(m / (m + r)) + r * log(r / (m + r))
    ),
    d.Gamma: lambda x, a, rate: a * log(rate) + (a - 1) * log(x) - rate * x - loggamma(a),
    d.Beta: lambda x, a, b: (a - 1) * log(x) + (b - 1) * log(1 - x) + loggamma(a + b) - loggamma(a) - loggamma(b),
    d.StudentT: lambda x, df, loc, scale: (
        loggamma((df + 1) / 2) - loggamma(df / 2) - log(mpmath.pi * df * scale**2) / 2
    ) - (df + 1) / 2 * log(1 + ((x - loc) / scale) ** 2 / df),
}  # fmt: skip
HUGE = [
    *[(d.Poisson, (rate,)) for rate in (1e9, 1e15, TOP - 1e9)],
    *[(d.Binomial, values) for values in ((1e15, 0.3), (TOP, 0.5), (TOP, 1 - 2.0**-20), (TOP, 1e-6))],
    *[(d.NegativeBinomial, values) for values in ((1e15, 1e15), (1e15, 1e9), (1e15, 1e40))],
    *[(d.Gamma, values) for values in ((1e15, 1), (TOP, 3e10), (1e18, 1))],
    *[(d.Beta, values) for values in ((1e15, 3e15), (1e9, TOP))],
    (d.StudentT, (TOP, 2, 3)),
]


def mean_and_sd(kind, values):
    (mean,), ((variance,),) = kind(*values).internals.moments()
    return mean, np.sqrt(variance)


def check_log_density(kind, values, z):
    """At `z` standard deviations from the mean, on arrays and compiled, against 90 digits."""
    mean, sd = mean_and_sd(kind, values)
    law = kind(*values)
    ((low, high),) = law.internals.support
    x = mean + sd * np.array(z)
    x = np.clip(np.rint(x), low, high) if law.internals.discrete[0] else x[(low < x) & (x < high)]
    with mpmath.workdps(90):
        exact = [float(EXACT[kind](mpf(one), *map(mpf, values))) for one in x]
    columns = [np.full(len(x), float(value)) for value in values]
    # The last bit of a parameter alone moves the answer by about 1e-16 z mean / sd.
    slack = 1e-10 + 1e-15 * np.max(np.abs(z)) * min(mean / sd, 1e9)
    for found in (law.logpdf(x), compiled(lambda one, *each: kind(*each).logpdf(one), x, *columns)):
        np.testing.assert_allclose(found, exact, rtol=1e-10, atol=slack)


@pytest.mark.parametrize(("kind", "values"), HUGE)
def test_huge_sizes_have_the_right_log_density(kind, values):
    check_log_density(kind, values, [-6, -1, 0, 0.3, 2, 6])
    check_log_density(kind, values, [-1e6, 0, 1e5, 1e7])


sizes = st.floats(-3, 15.9).map(lambda power: 10**power)
chances = st.floats(-35, 35).map(lambda logit: 1 / (1 + np.exp(-logit)))
laws = st.one_of(
    st.tuples(st.just(d.Poisson), st.tuples(sizes)),
    st.tuples(st.just(d.Binomial), st.tuples(sizes.map(np.ceil), chances)),
    st.tuples(st.sampled_from([d.NegativeBinomial, d.Gamma]), st.tuples(sizes, sizes)),
    st.tuples(st.just(d.Beta), st.tuples(sizes, sizes).map(sorted)),
    st.tuples(st.just(d.StudentT), st.tuples(sizes, st.just(0), sizes)),
)


@pytest.mark.slow
@settings(derandomize=True, deadline=None, max_examples=300)
@given(laws, st.floats(-30, 30))
def test_any_size_has_the_right_log_density(law, z):
    check_log_density(*law, [0, 1, z])


@pytest.mark.parametrize(("kind", "values"), HUGE)
def test_huge_sizes_draw_what_is_all_but_a_normal(kind, values):
    mean, sd = mean_and_sd(kind, values)
    for draws in (kind(*values).sample(0, 40_000), draws_of(lambda lane: kind(*values), 40_000)[0]):
        assert stats.kstest((draws - mean) / sd, "norm").pvalue > 1e-4
        assert abs((draws - mean).std() / sd - 1) < 4 / np.sqrt(2 * len(draws))
        if kind in (d.Poisson, d.Binomial):
            assert abs(np.mean(draws % 2) - 0.5) < 4 * 0.5 / np.sqrt(len(draws))


def test_few_hits_in_very_many_trials_are_poisson():
    for mean in (3, 40):
        law, k = d.Binomial(TOP, mean / TOP), np.arange(100)
        np.testing.assert_allclose(law.logpdf(k), stats.poisson.logpmf(k, mean), rtol=1e-10)
        assert abs(law.sample(0, 40_000).mean() - mean) < 4 * np.sqrt(mean / 40_000)


def test_a_count_that_is_not_quite_whole_is_shown_in_full():
    class Herd(smc.Model):
        def initial(self, step):
            return d.Dirac(0.07 * 100)

        def transition(self, x, step):
            return step.draw(d.Binomial(x, 0.9))

        def observation(self, x, step):
            return d.Normal(x, 1)

    for compile in (True, False):
        with pytest.raises(smc.SMCError, match=r"7\.000000000000001"):
            smc.ParticleFilter(Herd(), 100, seed=0, compile=compile).run([7, 6])
    with pytest.raises(smc.SMCError, match=r"1\.0000000000000002"):
        d.Bernoulli(np.nextafter(1, 2))


@pytest.mark.parametrize(
    ("build", "at", "slope"),
    [
        (d.Poisson, 5.0, lambda k: k / 5 - 1),
        (lambda p: d.Binomial(10, p), 0.5, lambda k: 2 * k - 2 * (10 - k)),
        (lambda mean: d.NegativeBinomial(mean, 2), 5.0, lambda k: k / 5 - (k + 2) / 7),
    ],
)
def test_derivatives_hold_at_the_ends_and_the_mean(build, at, slope):
    def body(lane):
        _, ((found,),) = jacobian(lane, lambda x: [build(x[0]).logpdf(lane.read(0, 0))], [lane.read(0, 1)])
        lane.write(1, 0, found)

    k = np.arange(11.0)
    np.testing.assert_allclose(run_body(body, [k, np.full(11, at)])[0], slope(k), atol=1e-9)
