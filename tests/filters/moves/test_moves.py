"""Moves leave the exact posterior as it is, on every kind of model and row."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import smc
from smc import Hamiltonian, Jitter, Metropolis
from smc.distributions import Dirac, Gamma, Independent, Mixture, Normal, Uniform
from smc.filters.moves import hamiltonian, metropolis
from tests.filters.quadrature import (
    Bent,
    Boxed,
    Heading,
    Simulated,
    Switch,
    assert_exact,
    level,
    problem,
    singular,
    worst_error,
)


def lopsided(x, step):
    return Normal(0.8 * x + 0.3, 0.4)


MOVES = {
    "transition": lambda lag: Metropolis(6, lag),
    "walk": lambda lag: Metropolis(6, lag, proposal="walk"),
    "own": lambda lag: Metropolis(6, lag, proposal=lopsided),
    "hamiltonian": lambda lag: Hamiltonian(2, lag, step_size=0.9),
}


@pytest.mark.parametrize("lag", [1, 5])
@pytest.mark.parametrize("kind", MOVES)
def test_each_move_is_exact_over_inputs_sensors_gaps_and_equal_times(kind, lag):
    result = assert_exact("bent", move=MOVES[kind](lag))
    assert result.moved.all()
    assert (result.acceptance_rate > 0.02).all()  # rows at an unchanged time move their state too
    assert result.acceptance_rate.mean() < 0.97


@pytest.mark.parametrize("lag", [1, 5])
@pytest.mark.parametrize("name", ["heading", "switch", "singular", "simulated", "boxed"])
def test_the_default_suits_every_model(name, lag):
    assert 0.1 < assert_exact(name, move=Metropolis(4, lag)).acceptance_rate.mean() < 0.97


@pytest.mark.parametrize("name", ["heading", "rate", "pair", "boxed"])
@pytest.mark.parametrize("kind", ["walk", "hamiltonian"])
def test_small_steps_respect_angles_bounds_and_counts(kind, name):
    assert assert_exact(name, move=MOVES[kind](2)).acceptance_rate[1:].mean() > 0.15


class Drifting(Heading):
    def initial(self, step):
        return Uniform(-np.pi, np.pi)

    def transition(self, x, step):
        return Normal(x + 1, 0.001)


def test_steps_fit_a_slow_angle_whose_cloud_fills_the_circle():
    result = smc.ParticleFilter(Drifting(), 2000, ess_threshold=1, move=Hamiltonian(1, 2), seed=0).run([None] * 5)
    assert result.acceptance_rate[2:].min() > 0.8


def test_a_move_follows_the_auxiliary_filters_update():
    result = assert_exact("bent", move=Metropolis(6, 5), auxiliary=True)
    assert result.moved.tolist() == np.isfinite(problem("bent")[1].y).tolist()


def test_leaving_out_the_hastings_ratio_would_be_caught(monkeypatch):
    proposed = metropolis._UsersMove.proposed
    monkeypatch.setattr(metropolis._UsersMove, "proposed", lambda *args: (proposed(*args)[0], 0.0))
    assert worst_error("level", move=MOVES["own"](1))[0] > 10


def test_the_wrong_parent_would_be_caught(monkeypatch):
    monkeypatch.setattr(metropolis, "BEFORE", metropolis.HERE)
    assert worst_error("level", move=Metropolis(6))[0] > 10


def test_short_leaps_keep_the_energy_which_a_wrong_gradient_would_not(monkeypatch):
    def rate():
        return worst_error("level", 2000, move=Hamiltonian(1, 2, leaps=20, step_size=0.05))[1].acceptance_rate.min()

    assert rate() > 0.995
    jacobian = hamiltonian.jacobian
    monkeypatch.setattr(hamiltonian, "jacobian", lambda *a: (jacobian(*a)[0], [jacobian(*a)[1][0][::-1]]))
    assert rate() < 0.8


def test_the_likelihood_is_unbiased_with_three_particles():
    y, pf = [2.0, 0.3, 1.5], smc.ParticleFilter(level(), 3, ess_threshold=1, move=Metropolis(2, 2), seed=0)
    assert pf.internals.bias is None
    pf.step(None)
    start, exact, ratios = pf.internals.state(), smc.KalmanFilter(level()).run([None] * 9 + y).log_likelihood, []
    for key in range(2500):
        pf.internals.set_state(type(start)(**vars(start) | {"key": key}))
        ratios.append(np.exp(pf.run([None] * 8 + y).log_likelihood - exact))
    assert abs(np.mean(ratios) - 1) < 4 * np.std(ratios) / 50 + 0.02  # the first draw is shared, and all but forgotten


def test_moves_that_read_the_cloud_say_that_they_are_biased():
    def bias(move):
        return smc.ParticleFilter(level(), move=move).internals.bias

    assert "approximate" in bias(Jitter())
    assert "cloud" in bias(Metropolis(proposal="walk")) and "cloud" in bias(Hamiltonian())
    assert bias(Metropolis(proposal="walk", scale=0.5)) is None and bias(Hamiltonian(scale=1)) is None
    assert_exact("level", move=Metropolis(6, 2, proposal="walk", scale=0.5))


def test_a_move_spreads_the_copies():
    def distinct(move):
        pf = smc.ParticleFilter(level(R=0.01), 1000, move=move, seed=0)
        pf.run([1.0, 0.5])
        return len(np.unique(pf.particles))

    assert distinct(None) < 350 and min(distinct(Hamiltonian(2)), distinct(Jitter())) > 950


@settings(max_examples=6, deadline=None, derandomize=True)
@given(cuts=st.sets(st.integers(1, 11), max_size=3), kind=st.sampled_from(["transition", "walk"]))
def test_chunks_steps_and_pickles_give_the_numbers_of_one_run(cuts, kind):
    model, data, _ = problem("bent")
    whole, pf = (smc.ParticleFilter(model, 200, ess_threshold=0.9, move=MOVES[kind](5), seed=2) for _ in range(2))
    expected = whole.run(data)
    for start, stop in zip([0, *sorted(cuts)], [*sorted(cuts), 12], strict=True):
        estimate = pf.step(data.y[start], time=data.times[start], u=data.u[start], sensor=data.sensors[start])
        assert estimate.acceptance_rate == expected.acceptance_rate[start]
        rest = slice(start + 1, stop)
        if stop > start + 1:
            pf.run(data.y[rest], times=data.times[rest], u=data.u[rest], sensors=data.sensors[rest])
    assert np.array_equal(pickle.loads(pickle.dumps(pf)).particles, whole.particles)


def test_a_checkpoint_threads_and_a_forecast_change_nothing(tmp_path):
    y = problem("level")[1].y
    whole, first, second = (
        smc.ParticleFilter(level(), 40_000, move=Metropolis(1, 5), ess_threshold=1, diagnostics=True, seed=2, threads=k)
        for k in (2, 1, 1)
    )
    expected = whole.run(y)
    first.run(y[:5])
    assert not first.forecast(3).moved.any()
    first.save(tmp_path / "state.npz")
    second.restore(tmp_path / "state.npz")
    assert np.array_equal(second.run(y[5:]).log_likelihood_se, expected.log_likelihood_se[5:])
    assert np.array_equal(second.particles, whole.particles)


@pytest.mark.parametrize("lag", [1, 5])
def test_repeated_updates_are_exact(lag):
    pf, kf = (
        smc.ParticleFilter(level(), 40_000, ess_threshold=1, move=Metropolis(6, lag), seed=0),
        smc.KalmanFilter(level()),
    )
    for ys in [(0.5, 1.5), (), (2.0, 1.0, 1.8), (0.0,) * 7, (1.0,)]:
        pf.predict(), kf.predict()
        for y in ys:
            pf.update(y)
            exact = kf.update(y)
            assert abs(pf.particles.mean() - exact.mean[0]) < 0.04 * exact.std[0]  # 4.5 standard errors at a third of N
            assert abs(pf.particles.std() / exact.std[0] - 1) < 0.03


@pytest.mark.parametrize("kind", MOVES)
def test_plain_python_gives_the_compiled_numbers(kind):
    model, data, _ = problem("level")
    fast, slow = (
        smc.ParticleFilter(model, 12, ess_threshold=1, move=MOVES[kind](2), seed=0, compile=flag).run(data.y[:3])
        for flag in (True, False)
    )
    np.testing.assert_allclose(slow.mean, fast.mean, atol=1e-6)


class Constant(smc.Model):
    """An unknown sd that never changes, beside a count that does not either."""

    def initial(self, step):
        return Independent(Gamma(2, 2), Switch().initial(step))

    def transition(self, x, step):
        return x

    def observation(self, x, step):
        return Normal(0.01 * x[1], x[0])


def test_jitter_keeps_a_constant_alive_within_its_bounds():
    y = np.random.default_rng(0).normal(0, 0.3, 200)
    pf = smc.ParticleFilter(Constant(), 3000, move=Jitter(), seed=0)
    result, grid = pf.run(y), np.linspace(0.2, 0.4, 400)
    mass = np.exp(np.log(grid) * (1 - len(y)) - 2 * grid - 0.5 * (y @ y) / grid**2 - 100)
    mean = mass @ grid / mass.sum()
    sd = np.sqrt(mass @ (grid - mean) ** 2 / mass.sum())
    assert abs(result.mean[-1, 0] - mean) < 0.3 * sd and 0.85 < result.std[-1, 0] / sd < 1.15
    assert len(np.unique(pf.particles[:, 0])) > 2900 and set(pf.particles[:, 1]) == {0, 1}


@pytest.mark.parametrize("name", ["level", "heading"])
def test_jitter_keeps_the_mean_and_the_spread(name):
    assert_exact(name, move=Jitter())


class Spiked(Simulated):
    def transition(self, x, step):
        return Mixture([0.5, 0.5], [Dirac(x), Normal(x, 1)])


@pytest.mark.parametrize("move", [Metropolis(proposal="walk"), Hamiltonian()])
@pytest.mark.parametrize(
    ("model", "reason"),
    [(Simulated(), "has none"), (singular(), "singular"), (Spiked(), "singular"), (Switch(), "discrete")],
)
def test_a_pair_that_cannot_work_says_why(model, reason, move):
    with pytest.raises(smc.UnsupportedError, match=rf"{reason}.*smc\.Metropolis\(\)"):
        smc.ParticleFilter(model, 50, move=move, seed=0).run([0.0, 1.0])


@pytest.mark.parametrize(
    "make",
    [
        lambda: Metropolis(0),
        lambda: Metropolis(lag=10**9),
        lambda: Metropolis(proposal="wlak"),
        lambda: Metropolis(scale=1),
        lambda: Hamiltonian(scale=-1),
        lambda: Hamiltonian(step_size=float("nan")),
        lambda: Jitter(2),
        lambda: smc.ParticleFilter(level(), move=Hamiltonian(scale=[1, 2])).step(0.0),
    ],
)
def test_bad_options_are_refused(make):
    with pytest.raises(smc.ArgumentError):
        make()


def test_moves_are_refused_by_the_wrong_filter():
    with pytest.raises(smc.UnsupportedError, match="Gibbs"):
        smc.RaoBlackwellFilter(level(), move=Metropolis())
    with pytest.raises(smc.UnsupportedError, match="Metropolis"):
        smc.ParticleFilter(Bent(), move=smc.Gibbs())
    with pytest.raises(smc.UnsupportedError, match="walk"):
        smc.ParticleFilter(Boxed(), move=Metropolis(proposal=lopsided))


def test_a_failure_within_a_move_leaves_the_filter_as_it_was():
    def fragile(x, step):
        return Normal(x, 2.5 - step.index)

    pf = smc.ParticleFilter(level(), 50, ess_threshold=1, move=Metropolis(1, 2, proposal=fragile), seed=0)
    pf.run([0.0, 1.0, 0.5])
    before = pf.particles, pf.log_likelihood
    with pytest.raises(smc.ParameterError, match="step 3, in the move's proposal"):
        pf.step(0.0)
    assert np.array_equal(pf.particles, before[0]) and pf.log_likelihood == before[1]
