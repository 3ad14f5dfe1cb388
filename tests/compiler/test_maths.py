import itertools

import numpy as np
import pytest
from scipy import special

from tests.support import compiled

SPECIAL = [0.0, -0.0, np.inf, -np.inf, np.nan, 1.0, -1.0, 0.5, 2.0, 5e-324, -5e-324, 2e-308, 1.7e308, -1.7e308]
EDGES = [709.78, 709.79, -745.1, -745.2, -708.4, np.pi, np.pi / 2, 1e11, 1e22, 1 - 2**-53, 1 + 2**-52, 0.7]


def spread(seed, n=40_000):
    rng = np.random.default_rng(seed)
    every_exponent = rng.integers(0, 2**64, n, dtype=np.uint64).view(float)
    ordinary = rng.normal(size=n) * 10 ** rng.uniform(-3, 3, n)
    near_axes = rng.integers(-(10**9), 10**9, n // 10) * (np.pi / 2)
    values = np.concatenate([every_exponent, ordinary, rng.uniform(-2, 2, n), rng.uniform(-750, 750, n), near_axes])
    return np.where(np.isnan(values), np.nan, values)


def assert_close_in_ulps(got, expected, ulps):
    finite = np.isfinite(expected)
    np.testing.assert_array_equal(got[~finite], expected[~finite])
    error = abs(got[finite] - expected[finite]) / np.spacing(np.minimum(abs(expected[finite]), 1e308))
    assert error.max() <= ulps
    zero = (expected == 0) & (got == 0)
    np.testing.assert_array_equal(np.signbit(got[zero]), np.signbit(expected[zero]))


UNARY = """exp expm1 log log1p log2 log10 exp2 sqrt cbrt sin cos tan arcsin arccos arctan sinh cosh tanh arcsinh arccosh
    arctanh floor ceil rint trunc sign square reciprocal absolute deg2rad rad2deg"""


@pytest.mark.parametrize("name", UNARY.split())
def test_a_function_of_one_number_is_within_four_ulp_everywhere(name):
    x = np.concatenate([SPECIAL, EDGES, spread(0)])
    with np.errstate(all="ignore"):
        assert_close_in_ulps(compiled(getattr(np, name), x), getattr(np, name)(x), 4)


@pytest.mark.parametrize(("name", "ulps"), [("arctan2", 4), ("hypot", 2), ("power", 2), ("remainder", 0), ("fmod", 0)])
def test_a_function_of_two_numbers_is_within_a_few_ulp_everywhere(name, ulps):
    a, b = np.array(list(itertools.product(SPECIAL + EDGES, repeat=2))).T
    a, b = np.concatenate([a, spread(1), np.arange(99) / 10]), np.concatenate([b, spread(2), np.full(99, 0.1)])
    with np.errstate(all="ignore"):
        assert_close_in_ulps(compiled(getattr(np, name), a, b), getattr(np, name)(a, b), ulps)


@pytest.mark.parametrize("name", ["minimum", "maximum", "fmin", "fmax", "logaddexp", "heaviside", "floor_divide"])
def test_special_values_follow_numpy(name):
    a, b = np.array(list(itertools.product([0.0, np.inf, -np.inf, np.nan, 1.0, -2.5, 0.1], repeat=2))).T
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(compiled(getattr(np, name), a, b), getattr(np, name)(a, b), rtol=1e-15)


@pytest.mark.parametrize("name", ["expit", "logit", "erf", "erfc", "ndtr", "gammaln", "gamma"])
def test_scipy_special_functions_trace(name):
    x = np.linspace(0.01, 0.99, 200) * (1 if name == "logit" else 9)
    np.testing.assert_allclose(compiled(getattr(special, name), x), getattr(special, name)(x), rtol=1e-12, atol=1e-15)
