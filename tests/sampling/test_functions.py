import math

import numpy as np
import pytest
from scipy import stats

from smc.distributions import Normal
from smc.errors import ModelError
from smc.sampling.functions import LogDensity, Vectorised

POINTS = np.random.default_rng(0).normal(size=(40, 2))


def fills_an_array(x):
    out = np.zeros(2)
    out[0] = max(x[0], x[1])
    return out


def swallows_errors(x):
    try:
        return math.exp(x[0])
    except Exception:
        return 0.0


def changes_its_argument(x):
    x -= 1
    return float(x[0])


@pytest.mark.parametrize(
    ("function", "compiles"),
    [
        (lambda x: -x @ x / 2, True),
        (lambda x: Normal(x[0], np.exp(x[1])).logpdf(0.3), True),
        (lambda x: x[0] > x[1], True),
        (lambda x: np.outer(x, x), True),
        (fills_an_array, True),
        (lambda x: x[0] if x[1] > 0 else -1.0, True),
        (stats.multivariate_normal([0, 1]).logpdf, True),
        (lambda x: stats.rice.logpdf(abs(x[0]), 1) + np.mean(x), False),  # takes whole arrays, with another answer
        (swallows_errors, True),
        (changes_its_argument, True),
    ],
)
def test_every_way_of_running_agrees_with_python(function, compiles):
    points = POINTS.copy()
    many = Vectorised(function, points, "f")
    assert (many.kernel is not None) == compiles
    np.testing.assert_allclose(many(points), np.array([function(x.copy()) for x in POINTS], float), atol=1e-12)
    np.testing.assert_array_equal(points, POINTS)


def test_a_function_that_takes_arrays_is_called_few_times():
    calls = []
    Vectorised(lambda x: calls.append(1) or stats.rice.cdf(x, 1), POINTS[:, 0], "f")(np.zeros(4000))
    assert len(calls) < 20


def test_noise_is_not_frozen():
    rng = np.random.default_rng(0)
    assert len(set(Vectorised(lambda x: x + rng.normal(), np.zeros(3), "f")(np.zeros(50)))) == 50


def test_a_discrete_draw_indexes_a_table():
    table = np.array([5.0, 7.0])
    assert Vectorised(lambda k: table[k], np.array([1.0, 0.0]), "f")(np.array([0.0, 1.0])).tolist() == [5, 7]


@pytest.mark.parametrize("compile", [True, False])
def test_a_parameter_outside_its_domain_has_zero_density(compile):
    density = LogDensity(lambda sd: Normal(0, sd).logpdf(1.0), np.ones(1), "f", compile)
    np.testing.assert_allclose(density(np.array([-1.0, 2.0])), [-np.inf, stats.norm(0, 2).logpdf(1)])


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x: np.log(x[0]), "is nan at"),
        (lambda x: x, "sum its terms"),
        (lambda x: None, "nothing was returned"),
        (lambda x: x[5], "IndexError"),
        (lambda x: math.log(x[0]), r"in f at \[-.*ValueError"),
    ],
)
def test_faults_name_the_function_and_the_point(function, message):
    with pytest.raises(ModelError, match=message):
        LogDensity(function, POINTS, "f")(POINTS)
