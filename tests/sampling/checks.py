"""Comparisons with exact answers, in units of standard errors."""

import numpy as np

from smc.sampling import standard_error


def assert_near(value, error, truth, largest_error):
    """Within four standard errors, which must themselves be small enough for that to mean something."""
    assert np.all(np.abs(np.subtract(value, truth)) <= 4 * np.asarray(error)), (value, error, truth)
    assert np.all(np.asarray(error) <= largest_error), error


def assert_estimates(estimate, truth, largest_error):
    assert_near(estimate.value, estimate.standard_error, truth, largest_error)


def assert_moments(draws, mean, cov):
    """The first and second moments of chains `(chains, draws, d)`, each to a tenth of its natural scale."""
    cov = np.atleast_2d(cov)
    sd = np.sqrt(np.diag(cov))
    z = (draws - mean) / sd
    assert_near(z.mean(axis=(0, 1)), standard_error(z), 0, 0.1)
    products = z[..., :, None] * z[..., None, :]
    assert_near(products.mean(axis=(0, 1)), standard_error(products), cov / np.outer(sd, sd), 0.1)


def assert_calibrated(values_and_errors, truth):
    """Over many seeds, errors divided by their standard errors have mean 0 and spread 1."""
    values, errors = np.transpose(values_and_errors)
    z = (values - truth) / errors
    assert abs(z.mean()) < 4 / np.sqrt(len(z))
    assert abs(np.log(z.std())) < 4 / np.sqrt(2 * len(z))
