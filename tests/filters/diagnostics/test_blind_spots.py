"""Where the sums behind a standard error read 0 on a wrong answer, the error is wide and marked unreliable."""

import numpy as np
import pytest
from scipy import stats

import smc
from smc.distributions import Dirac, Independent, Normal
from tests.filters.quadrature import Simulated, level

pytestmark = pytest.mark.filterwarnings("ignore::smc.DegeneracyWarning")


def diagnosed(model, y, n=1000, seed=0, **options):
    return smc.ParticleFilter(model, n, diagnostics=True, seed=seed, **options).run(y)


@pytest.mark.parametrize("y", [[30.0], [1.0, 0.5, 30.0]])
@pytest.mark.parametrize("n", [1, 1000])
def test_one_surviving_particle(n, y):
    result = diagnosed(level(R=1e-4), y, n)
    assert result.ess[-1] == pytest.approx(1) and not result.se_reliable[-1]
    assert result.mean_se[-1, 0] > 1 and result.log_likelihood_se[-1] > 1


def test_a_constant_of_which_one_value_is_left():
    model = level(F=1, Q=0, R=1e-4)
    y = model.simulate(300, seed=0).observations
    exact, result = smc.KalmanFilter(model).run(y), diagnosed(model, y, 50)
    assert result.std[-1, 0] < 1e-12 and not result.se_reliable[3:].any()
    assert (abs(result.mean - exact.mean) < 10 * result.mean_se).all()


class Mirror(Simulated):
    """Its guide is the exact posterior on one side of the fold, so its weights are equal and it misses half."""

    def initial(self, step):
        return Normal(0, 2)

    def observation(self, x, step):
        return Normal(abs(x), 0.2)

    def initial_proposal(self, y, step):
        return Normal(y * 25 / 25.25, 25.25**-0.5)

    proposal = initial_proposal


def test_equal_weights_from_a_guide_that_misses_a_peak():
    result = diagnosed(Mirror(), [2.0], 5000, proposal="guided")
    error = result.log_likelihood - np.log(2 * stats.norm.pdf(2.0, 0, 4.04**0.5))
    assert result.ess[0] == pytest.approx(5000) and error == pytest.approx(-np.log(2))
    assert not result.se_reliable[0] and result.mean_se[0, 0] > 0.1
    assert result.log_likelihood_se[0] == pytest.approx(np.log(2), abs=0.15)


class Clipped(Simulated):
    def observation(self, x, step):
        return Normal(np.maximum(x, 6.0), 0.1)


@pytest.mark.parametrize("y", [[8.0], [6.0, 8.0]])
@pytest.mark.parametrize("auxiliary", [False, True])
def test_equal_weights_where_no_particle_reaches_the_sensors_range(auxiliary, y):
    result = diagnosed(Clipped(), y, auxiliary=auxiliary)
    assert result.ess[-1] == pytest.approx(1000)
    assert result.se_reliable.tolist() == [value == 6 for value in y]
    assert result.log_likelihood_se[-1] > 1 and result.mean_se[-1, 0] > 0.5


class Known(Simulated):
    def initial(self, step):
        return Independent(Dirac(0.0), Normal(0, 1))

    def observation(self, x, step):
        return Normal(x[0], 1)


def test_equal_weights_that_are_right_raise_no_alarm():
    assert diagnosed(Known(), [1.0]).se_reliable.all()
    y = level().simulate(300, seed=0).observations
    result = diagnosed(level(), y, 300, proposal="extended", auxiliary=True, ess_threshold=1)
    assert result.se_reliable.mean() > 0.97
    assert (result.log_likelihood_se > 0).all() and result.log_likelihood_se[-1] < 0.8


def test_a_constant_that_the_first_row_narrows_to_one_value():
    result = diagnosed(level(F=1, Q=0, R=1e-4), [30.0, 30.0, 30.0], 50)
    assert (result.mean_se > 1).all() and not result.se_reliable.any()
