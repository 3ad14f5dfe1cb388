"""A density over an angle is the sum of the density over all turns of the circle."""

import itertools

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

import smc.distributions as d
from smc.errors import ParameterError
from tests.support import compiled

GRID = np.linspace(-np.pi, np.pi, 41)[1:] - 1e-4


@pytest.mark.parametrize(
    ("law", "exact", "tolerance"),
    [
        *[(d.Normal(3, sd), stats.norm(3, sd), 1e-9) for sd in (0.3, 2, 7)],
        *[(d.Laplace(3, scale), stats.laplace(3, scale), 1e-9) for scale in (0.02, 3, 40)],
        *[(d.Uniform(2, 2 + width), stats.uniform(2, width), 1e-9) for width in (3, 2 * np.pi, 50)],
        (d.Gamma(2, 0.5), stats.gamma(2, scale=2), 1e-5),
        (d.StudentT(4, 3, 0.1), stats.t(4, 3, 0.1), 2e-3),
        *[(d.StudentT(df, 3, s), stats.t(df, 3, s), 0.04) for df in (1, 3, 100) for s in (0.05, 1, 3, 30)],
    ],
)
def test_one_angle(law, exact, tolerance):
    summed = logsumexp(exact.logpdf(GRID + 2 * np.pi * np.arange(-3000, 3001)[:, None]), axis=0)
    with np.errstate(all="ignore"):
        plain = law.internals.log_density([GRID], angles=[True])
    for found in (plain, compiled(lambda x: law.internals.log_density([x], angles=[True]), GRID)):
        np.testing.assert_allclose(found, summed, atol=tolerance)


def test_a_skewed_distribution_too_wide_to_sum_is_refused():
    with pytest.raises(ParameterError, match="as an angle"):
        d.Exponential(0.1).internals.log_density([0.5], angles=[True])


@pytest.mark.parametrize(
    ("cov", "angles", "tolerance"),
    [
        ([[4, 3], [3, 6]], [False, True], 1e-9),
        ([[9, 2.99], [2.99, 1]], [True, False], 1e-9),
        ([[4, 0, 0], [0, 0, 0], [0, 0, 3]], [True, False, False], 1e-9),
        ([[1, 1], [1, 1]], [False, True], 1e-9),
        ([[0.5, 0.49], [0.49, 0.5]], [True, True], 1e-6),
    ],
)
def test_angles_within_a_multivariate_normal(cov, angles, tolerance):
    law = d.MultivariateNormal(np.full(len(cov), 3.0), cov)
    x = law.sample(0, 40)
    x[:, angles] = np.angle(np.exp(1j * x[:, angles]))
    turns = itertools.product(*(range(-6, 7) if angle else [0] for angle in angles))
    summed = logsumexp([law.logpdf(x + 2 * np.pi * np.array(turn)) for turn in turns], axis=0)

    def log_density(*values):
        return law.internals.log_density(values, angles=angles)

    def traced_cov(one, *values):
        return d.MultivariateNormal(law.mean, np.array(cov) * one).internals.log_density(values, angles=angles)

    with np.errstate(all="ignore"):
        plain = log_density(*x.T)
    for found in (plain, compiled(log_density, *x.T), compiled(traced_cov, np.ones(len(x)), *x.T)):
        np.testing.assert_allclose(found, summed, atol=tolerance)


def test_a_missing_angle_is_integrated_out():
    law = d.MultivariateNormal([0, 0], [[4, 3], [3, 6]]).internals
    found = compiled(lambda *y: law.log_density(y, [v == v for v in y], [False, True]), [1.0], [np.nan])
    assert found[0] == pytest.approx(stats.norm(0, 2).logpdf(1))
