"""Sequential quasi-Monte Carlo: unbiased against exact answers, and far less noisy than independent draws."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import smc
from smc.compiler.runtime import native
from smc.compiler.runtime.frame import address
from smc.distributions import Bernoulli, Gamma, Normal
from smc.filters.quasi import ordering, points

pytestmark = pytest.mark.filterwarnings("ignore::smc.DegeneracyWarning", "error::smc.SlowModelWarning")


def linear(d):
    F = 0.7 * np.eye(d) + 0.2 * np.eye(d, k=1)
    return smc.LinearGaussian(F=F, Q=np.eye(d), H=np.eye(d)[:2], R=np.eye(min(d, 2)), initial_mean=np.zeros(d),
                              initial_cov=np.eye(d))  # fmt: skip


def likelihoods(model, n, y, count, **options):
    pf = smc.ParticleFilter(model, n, **options)
    return np.array([pf.reset(seed=seed).run(y).log_likelihood for seed in range(count)])


def assert_unbiased(logs, exact, most=0.1):
    ratios = np.exp(logs - exact)
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios) < most


@pytest.mark.slow
@pytest.mark.parametrize(
    ("d", "n", "gain", "options"),
    [(1, 7, 1, {}), (1, 1000, 100, {}), (2, 777, 8, {}), (5, 300, 1, {}), (1, 300, 10, {"proposal": "extended"})],
)
def test_the_likelihood_is_unbiased_and_less_noisy(d, n, gain, options):
    y = linear(d).simulate(6, seed=2).observations
    y[2] = np.nan
    plain, even = (likelihoods(linear(d), n, y, 3000 if n < 10 else 300, quasi=q, **options) for q in (False, True))
    assert_unbiased(even, smc.KalmanFilter(linear(d)).run(y).log_likelihood)
    assert plain.var() > gain * even.var()


class Summed(smc.Model):
    """Its noise is a standard normal, made from more draws than are spread evenly."""

    def initial(self, step):
        return Normal(0, 1)

    def transition(self, x, step):
        return 0.7 * x + sum(step.draw(Normal(0, 1)) for _ in range(36)) / 6

    def observation(self, x, step):
        return Normal(x, 1)


class Rejected(Summed):
    """The same, by a rejection sampler."""

    def transition(self, x, step):
        return 0.7 * x + np.sqrt(step.draw(Gamma(0.5, 0.5))) * (2 * step.draw(Bernoulli(0.5)) - 1)


class Looping(Summed):
    """The same, by a loop of the model's own."""

    def transition(self, x, step):
        total, count = step.draw(Normal(0, 1)), 1
        while step.draw(Bernoulli(0.5)) > 0:
            total, count = total + step.draw(Normal(0, 1)), count + 1
        return 0.7 * x + total / np.sqrt(count)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [Summed, Rejected, Looping])
def test_draws_in_loops_and_beyond_the_even_ones_are_right(kind):
    y = [0.3, 2.0, -0.5]
    exact = smc.KalmanFilter(linear(1)).run(y).log_likelihood
    assert_unbiased(likelihoods(kind(), 1000, y, 200, quasi=True), exact, 0.02)
    compiled, plain = (smc.ParticleFilter(kind(), 40, quasi=True, seed=1, compile=c).run(y) for c in (True, False))
    assert np.allclose(compiled.mean, plain.mean, atol=1e-9)


@pytest.mark.slow
def test_modes_are_ordered_too():
    modes = [linear(1), linear(1).replace(F=-0.5, Q=4.0)]
    model, y = smc.SwitchingLinear(modes, [[0.8, 0.2], [0.3, 0.7]]), [0.3, 2.0, -2.5, 0.1]
    plain, even = (likelihoods(model, 500, y, 200, quasi=q) for q in (False, True))
    assert_unbiased(even, smc.RaoBlackwellFilter(model, 16, proposal="enumerate").run(y).log_likelihood)
    assert plain.var() > 5 * even.var()


def test_predictions_stay_even_and_all_ways_of_running_agree(tmp_path):
    model, y = linear(1), [0.3, 2.0, -0.5, 1.0]
    pf, kf = smc.ParticleFilter(model, 5000, quasi=True, seed=0, threads=1), smc.KalmanFilter(model)
    pf.step(y[0])
    kf.step(y[0])
    assert np.allclose(pf.forecast(5).std, kf.forecast(5).std, atol=0.005)
    pf.save(tmp_path / "pf.npz")
    (restored := smc.ParticleFilter(model, 5000, quasi=True)).restore(tmp_path / "pf.npz")
    whole = smc.ParticleFilter(model, 5000, quasi=True, seed=0, threads=2).run(y)
    assert np.array_equal(restored.run(y[1:]).mean, whole.mean[1:])
    assert smc.ParticleFilter(model, 1, quasi=True, seed=0).run(y).ess.tolist() == [1] * 4


@pytest.mark.slow
def test_it_serves_smoothers_moves_and_a_count_that_adapts():
    model = linear(1)
    y = model.simulate(20, seed=0).observations
    exact = smc.smooth(smc.KalmanFilter(model), y)
    for options in ({}, {"move": smc.Metropolis()}, {"n_particles": (2000, 8000)}):
        found = smc.smooth(smc.ParticleFilter(model, **{"n_particles": 2000, **options}, quasi=True, seed=0), y)
        assert abs((found.mean - exact.mean) / exact.std).max() < 0.15


def test_the_normal_quantile_is_right_far_into_the_tails():
    v = np.r_[2.0 ** -np.linspace(1, 53, 2000), np.linspace(0.001, 0.999, 2000), 1 - 2.0 ** -np.arange(1, 54)]
    assert abs(points.normal_quantile(v) - special.ndtri(v)).max() < 1e-9


@native.jit
def call_hilbert(cells, line, size, n_bits, count, keys):
    ordering.hilbert_keys(cells, line, size, n_bits, count, keys)


@native.jit
def call_sort(keys, order, count, moved, ends, waiting):
    ordering.sort(keys, order, count, moved, ends, waiting)


@pytest.mark.parametrize(("size", "n_bits"), [(1, 4), (2, 1), (2, 5), (3, 3), (5, 2)])
def test_the_curve_visits_every_cell_by_single_steps(size, n_bits):
    grid = np.array(list(itertools.product(range(2**n_bits), repeat=size)))
    cells, keys = np.array(grid.T, np.uint32, order="C"), np.empty(len(grid), np.int64)
    call_hilbert(address(cells), cells.strides[0], size, n_bits, len(grid), address(keys))
    assert sorted(keys) == list(range(len(grid)))
    assert (abs(np.diff(grid[keys.argsort()], axis=0)).sum(1) == 1).all()


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 2**32), st.integers(1, 3000), st.sampled_from([0, 1, 100]))
def test_the_sort_leaves_only_near_neighbours_out_of_order_whatever_the_tails(seed, n, spread):
    rng = np.random.default_rng(seed)
    keys = np.exp(spread * rng.normal(size=n)) * rng.choice([-1, 1], n)
    order, *room = (np.arange(n + 2, dtype=np.uint32) for _ in range(4))
    call_sort(address(keys), address(order), n, *map(address, room))
    assert sorted(order[:n]) == list(range(n))
    found = keys[order[:n]]
    assert (np.maximum.accumulate(found)[:-24] <= found[24:]).all()


class Boxed(smc.BatchModel):
    def sample_initial(self, n, step, rng):
        return rng.normal(size=n)

    def sample_transition(self, x, step, rng):
        return rng.normal(x)

    def log_observation(self, y, x, step):
        return -((y - x[:, 0]) ** 2)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"model": Boxed()}, "generator of its own"),
        ({"resampling": "residual"}, "systematically"),
        ({"ess_threshold": 0}, "every row"),
        ({"auxiliary": True}, "other weights"),
        ({"diagnostics": True}, "independent draws"),
        ({"quasi": "yes"}, "True or False"),
    ],
)
def test_what_it_cannot_serve_is_refused_with_the_reason(options, words):
    with pytest.raises(smc.SMCError, match=words):
        smc.ParticleFilter(**{"model": linear(1), "quasi": True, **options})
