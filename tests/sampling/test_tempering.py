import math

import numpy as np
import pytest
from scipy import special, stats

from smc.distributions import Mixture, Normal, Poisson, Uniform
from smc.errors import SMCError
from smc.sampling import anneal, tempered
from tests.sampling.checks import assert_calibrated, assert_estimates, assert_near

pytestmark = pytest.mark.filterwarnings("error")


def test_a_normal_posterior_and_its_evidence():
    y, variance = np.array([1.0, 2.0, 3.0]), 1 / (1 / 4 + 1 / 0.04)
    sample = tempered(lambda x: Normal(x, 0.2).logpdf(y), Normal(np.zeros(3), 2), seed=0)
    assert_estimates(sample.log_evidence, stats.norm(0, math.hypot(2, 0.2)).logpdf(y).sum(), 0.05)
    assert_near(sample.mean, sample.standard_error, y * variance / 0.04, 0.006)
    assert_estimates(sample.expectation(lambda x: (x - y * variance / 0.04) ** 2), variance, 0.002)
    assert sample.temperatures[[0, -1]].tolist() == [0, 1] and (np.diff(sample.temperatures) > 0).all()


def test_standard_errors_are_calibrated():
    runs = [tempered(Normal(1, 0.1).logpdf, Normal(0, 1), n_particles=600, seed=s) for s in range(50)]
    truth = stats.norm(0, math.hypot(1, 0.1)).logpdf(1)
    assert_calibrated([(run.log_evidence.value, run.log_evidence.standard_error) for run in runs], truth)
    assert_calibrated([(run.mean, run.standard_error) for run in runs], 1 / 1.01)


def test_far_modes_get_their_weights():
    modes = Mixture([0.3, 0.7], [Normal([-5, -5], 0.2), Normal([5, 5], 0.1)])
    sample = tempered(modes.logpdf, Uniform([-10, -10], [10, 10]), seed=0)
    assert_estimates(sample.expectation(lambda x: x[0] > 0), 0.7, 0.02)
    assert_estimates(sample.log_evidence, -math.log(400), 0.06)


def test_the_likelihood_is_not_asked_outside_the_prior():
    sample = tempered(lambda p: math.log(p) + 30 * math.log(1 - p), stats.uniform(), n_particles=1000, seed=0)
    assert_estimates(sample.log_evidence, special.betaln(2, 31), 0.1)


def test_a_likelihood_that_is_mostly_zero():
    sample = tempered(lambda x: np.where(x > 2, 0.0, -np.inf), Normal(0, 1), seed=0)
    assert_estimates(sample.log_evidence, stats.norm.logsf(2), 0.15)
    assert_near(sample.mean, sample.standard_error, stats.truncnorm(2, np.inf).mean(), 0.02)


@pytest.mark.parametrize(
    ("objective", "bounds", "point"),
    [
        (lambda x: np.sum(x * x - 10 * np.cos(2 * np.pi * x)), [(-4, 6)] * 4, [0] * 4),
        (lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, Normal([0, 0], 3), [1, 1]),
        (lambda x: 1e-12 * (x - 2) ** 2, (-5, 5), 2),
        (lambda x: np.where(x > 1, x, np.inf), (-5, 5), 1),
    ],
)
def test_annealing_finds_the_global_minimum(objective, bounds, point):
    found = anneal(objective, bounds, seed=0)
    np.testing.assert_allclose(found.point, point, atol=1e-4)
    assert found.value == pytest.approx(objective(found.point), abs=1e-12) and (np.diff(found.temperatures) < 0).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tempered(lambda x: -np.inf, Normal(0, 1)), "rules out all"),
        (lambda: tempered(np.log, Normal(0, 1), seed=0), "is nan at"),
        (lambda: tempered(lambda x: -x, Poisson(3)), "continuous"),
        (lambda: tempered(lambda x: -x, Normal(0, 1), ess_fraction=1), "ess_fraction"),
        (lambda: anneal(abs, (0, None)), "finite bounds"),
        (lambda: anneal(abs, [1, 2, 3]), "bounds must be"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(SMCError, match=message):
        call()
