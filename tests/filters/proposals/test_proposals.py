"""Proposals and the auxiliary filter change the variance, and never the answer."""

import numpy as np
import pytest

import smc
from smc.distributions import Dirac, Normal, Uniform
from smc.filters.proposals import linearised
from tests.filters.quadrature import Bent, Boxed, Simulated, Switch, assert_exact, level, problem, worst_error

GAUSSIAN = ["extended", "unscented"]


@pytest.mark.parametrize(
    ("proposal", "auxiliary"),
    [("guided", False), ("extended", False), ("unscented", False), ("bootstrap", True), ("unscented", True)],
)
def test_each_is_exact_over_inputs_sensors_gaps_and_equal_times(proposal, auxiliary):
    assert_exact("bent", proposal=proposal, auxiliary=auxiliary, ess_threshold=0.8)


@pytest.mark.parametrize("name", ["heading", "rate", "pair", "singular"])
@pytest.mark.parametrize("proposal", GAUSSIAN)
def test_gaussian_proposals_are_exact_on_angles_bounds_counts_and_singular_noise(proposal, name):
    result = assert_exact(name, proposal=proposal)
    assert result.ess.mean() > worst_error(name)[1].ess.mean()


@pytest.mark.parametrize("name", ["rate", "switch", "simulated", "boxed"])
def test_the_auxiliary_filter_suits_every_model(name):
    assert assert_exact(name, auxiliary=True).resampled[1:].all()


def test_wrong_weights_would_be_caught(monkeypatch):
    weighted = linearised.weighted
    monkeypatch.setattr(linearised, "weighted", lambda model, new, _, step: weighted(model, new, 0.0, step))
    assert worst_error("level", proposal="extended")[0] > 10


@pytest.mark.parametrize("proposal", GAUSSIAN)
def test_on_a_linear_model_the_first_row_is_exact_even_when_partly_missing(proposal):
    model = smc.LinearGaussian(np.eye(2), np.eye(2), [[1, 0], [1, 1]], [[0.3, 0.1], [0.1, 0.2]], [0, 1], np.eye(2))
    for y in ([40.0, -3.0], [np.nan, 2.0]):
        found = smc.ParticleFilter(model, 50, proposal=proposal, seed=0).step(y)
        assert found.ess == pytest.approx(50)
        assert found.log_likelihood_increment == pytest.approx(smc.KalmanFilter(model).step(y).log_likelihood_increment)


def test_a_switching_model_is_steered_within_the_mode_drawn():
    model = smc.SwitchingLinear([level(Q=0.1, R=0.01), level(Q=2.0, R=0.01)], [[0.8, 0.2], [0.3, 0.7]])
    y = model.simulate(8, seed=0).observations
    exact = smc.RaoBlackwellFilter(model, 256, proposal="enumerate").run(y)
    found = smc.ParticleFilter(model, 20_000, proposal="extended", diagnostics=True, seed=0).run(y)
    assert abs(found.log_likelihood - exact.log_likelihood) < 4 * found.log_likelihood_se[-1] < 0.1


@pytest.mark.filterwarnings("ignore::smc.DegeneracyWarning")
def test_a_sensor_ten_times_sharper_gains_tenfold():
    model = level(Q=1.0, R=0.01)
    y = model.simulate(50, seed=0).observations
    exact = smc.KalmanFilter(model).run(y).log_likelihood

    def rmse(proposal):
        runs = [smc.ParticleFilter(model, 500, proposal=proposal, seed=seed).run(y) for seed in range(20)]
        return np.sqrt(np.mean([(run.log_likelihood - exact) ** 2 for run in runs]))

    assert rmse("bootstrap") > 10 * max(map(rmse, GAUSSIAN))


def test_with_both_the_filter_is_nearly_fully_adapted():
    assert worst_error("level", proposal="extended", auxiliary=True)[1].ess.min() > 0.95 * 30_000


@pytest.mark.parametrize("proposal", GAUSSIAN)
def test_on_volatility_they_are_the_transition(proposal):
    model = smc.models.StochasticVolatility()
    y = model.simulate(20, seed=0).observations
    plain, found = (smc.ParticleFilter(model, 200, proposal=name, seed=0).run(y) for name in ("bootstrap", proposal))
    np.testing.assert_allclose(found.mean, plain.mean, atol=1e-9)


class Mirror(Simulated):
    def initial(self, step):
        return Normal(1.0, 3.0)

    def observation(self, x, step):
        return Normal(x**2, 0.1)


def test_a_peak_that_the_linearisation_misses_is_still_found():
    found = smc.ParticleFilter(Mirror(), 100_000, proposal="extended", diagnostics=True, seed=0).step(1.0)
    assert abs(found.mean[0] - np.tanh(1 / 9)) < 4 * found.mean_se[0] < 0.3


class Fenced(Simulated):
    """Most parents' scores are zero, although their children may fit."""

    def observation(self, x, step):
        return Uniform(x - 1, x + 1)

    def look_ahead(self, x, step):
        return Uniform(x - 0.01, x + 0.01)


def test_a_poor_look_ahead_costs_nothing_but_variance():
    plain, found = (
        smc.ParticleFilter(Fenced(), 100_000, auxiliary=flag, diagnostics=True, seed=0).run([1.0, 1.5, -0.5])
        for flag in (False, True)
    )
    assert abs(found.log_likelihood - plain.log_likelihood) < 4.5 * found.log_likelihood_se[-1] < 0.2


@pytest.mark.parametrize("options", [{"proposal": "guided"}, {"proposal": "extended", "auxiliary": True}])
def test_predict_then_update_and_plain_python_give_the_numbers_of_one_run(options):
    model, data, _ = problem("bent")
    expected = smc.ParticleFilter(model, 20, seed=0, **options).run(data)
    pf = smc.ParticleFilter(model, 20, seed=0, compile=False, **options)
    for t in range(7):
        pf.predict(time=data.times[t], u=data.u[t])
        assert pf.update(data.y[t], sensor=data.sensors[t]).mean == pytest.approx(expected.mean[t], abs=1e-6)


class Stuck(Bent):
    def proposal(self, x, y, step):
        return Dirac(y)


@pytest.mark.parametrize(
    ("model", "proposal", "reason"),
    [
        (level(), "guided", "needs the method proposal"),
        (Boxed(), "extended", "black boxes"),
        (Simulated(), "unscented", "step.draw"),
        (Switch(), "extended", "discrete"),
        (Stuck(), "guided", "weights would be wrong"),
    ],
)
def test_a_model_that_cannot_take_one_says_why(model, proposal, reason):
    with pytest.raises(smc.SMCError, match=reason):
        smc.ParticleFilter(model, 20, proposal=proposal).run([0.0, 1.0], u=[0.0, 0.0])
