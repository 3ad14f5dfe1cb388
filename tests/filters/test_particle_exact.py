import numpy as np
import pytest
from scipy import stats

import smc
from smc.distributions import Categorical, Normal, Poisson, Uniform, VonMises, WrappedNormal
from tests.exact import Pair, Walk, assert_close_on_average, assert_matches, pair_exact, walk_exact

pytestmark = pytest.mark.filterwarnings("ignore::smc.DegeneracyWarning")

Y = Walk().simulate(12, seed=1).observations[:, 0]


def runs(model, y, n=2000, repeats=30, options=None, **record):
    return [smc.ParticleFilter(model, n, seed=seed, **options or {}).run(y, **record) for seed in range(repeats)]


@pytest.mark.parametrize("threshold", [0, 0.1, 0.5, 1])
@pytest.mark.parametrize("scheme", ["systematic", "stratified", "residual", "multinomial"])
def test_the_likelihood_is_unbiased_even_with_few_particles(scheme, threshold):
    results = runs(Walk(), Y[:6], 16, 400, {"resampling": scheme, "ess_threshold": threshold})
    ratios = np.exp([r.log_likelihood - walk_exact(Walk(), Y[:6]).log_likelihood for r in results])
    assert_close_on_average(ratios, 1, 4)
    assert all(r.resampled.tolist() == ((r.ess < 16 * threshold) | (threshold == 1)).tolist() for r in results)


@pytest.mark.parametrize("scheme", ["systematic", "stratified", "residual", "multinomial"])
def test_moments_match_kalman_across_blocks(scheme):
    assert_matches(runs(Walk(), Y, 3001, options={"resampling": scheme}), walk_exact(Walk(), Y))


def test_a_slightly_wrong_model_would_be_caught():
    with pytest.raises(AssertionError):
        assert_matches(runs(Walk(q=0.52), Y), walk_exact(Walk(), Y))


def test_uneven_and_equal_times_inputs_sensors_and_gaps():
    times = np.array([5, 5, 5.3, 7, 7, 7.1, 9, 9.5, 9.5, 12, 13, 13.2])
    record = {"times": times, "u": np.sin(times), "sensors": ["fine", "rough", "rough"] * 4}
    y = np.where(np.isin(np.arange(12), [0, 1, 6]), np.nan, Y)
    results = runs(Walk(), y, **record)
    assert_matches(results, walk_exact(Walk(), y, **record))
    assert not results[0].log_likelihood_increments[[0, 1, 6]].any()


def test_partly_missing_vectors_with_correlated_noise():
    y = Pair().simulate(8, seed=2).observations
    y[[0, 3], 1] = y[5, 0] = y[6] = np.nan
    assert_matches(runs(Pair(), y, 4000), pair_exact(y))


def test_the_nile():
    class Level(smc.Model):
        def initial(self, step):
            return Normal(0, np.sqrt(1e7))

        def transition(self, x, step):
            return Normal(x, np.sqrt(1469.1))

        def observation(self, x, step):
            return Normal(x, np.sqrt(15099))

    results = runs(Level(), smc.datasets.load("nile"), 10_000, 20)
    assert_close_on_average([np.exp(r.log_likelihood + 641.5856) for r in results], 1, 4)


def test_a_nonlinear_model_matches_quadrature():
    def drift(x, index):
        return x / 2 + 25 * x / (1 + x**2) + 8 * np.cos(1.2 * index)

    class Growth(smc.Model):
        def initial(self, step):
            return Normal(0, 2)

        def transition(self, x, step):
            return Normal(drift(x, step.index), np.sqrt(10))

        def observation(self, x, step):
            return Normal(x**2 / 20, 1)

    y, grid = Growth().simulate(8, seed=3).observations[:, 0], np.linspace(-40, 40, 801)
    mass, means, total = stats.norm.pdf(grid, 0, 2) * 0.1, [], 0.0
    for t, value in enumerate(y):
        mass = stats.norm.pdf(grid[:, None], drift(grid, t), np.sqrt(10)) @ mass * 0.1 if t else mass
        mass = mass * stats.norm.pdf(value, grid**2 / 20)
        total, mass = total + np.log(mass.sum()), mass / mass.sum()
        means.append(grid @ mass)
    results = runs(Growth(), y, 10_000)
    assert_close_on_average([r.mean[:, 0] for r in results], means)
    assert_close_on_average([np.exp(r.log_likelihood - total) for r in results], 1)


SWITCH, RATES = np.array([[0.9, 0.1, 0], [0.2, 0.6, 0.2], [0, 0.5, 0.5]]), np.array([1, 6, 15])


class Hidden(smc.Model):
    def initial(self, step):
        return Categorical([0.5, 0.5, 0])

    def transition(self, x, step):
        return Categorical(SWITCH[x])

    def observation(self, x, step):
        return Poisson(RATES[x])


def test_a_hidden_markov_model_matches_enumeration():
    y, mass, total = [2, 5, 14, 9, 0], np.array([0.5, 0.5, 0]), 0.0
    for t, value in enumerate(y):
        mass = (mass @ SWITCH if t else mass) * stats.poisson.pmf(value, RATES)
        total, mass = total + np.log(mass.sum()), mass / mass.sum()
    results = runs(Hidden(), y)
    assert_close_on_average([np.exp(r.log_likelihood - total) for r in results], 1)
    assert_close_on_average([r.mean[-1, 0] for r in results], mass @ [0, 1, 2])
    plain, fast = (smc.ParticleFilter(Hidden(), 30, seed=0, compile=flag).run(y) for flag in (False, True))
    assert plain.log_likelihood == pytest.approx(fast.log_likelihood)


def test_headings_either_side_of_the_cut_average_to_it():
    class Heading(smc.Model):
        states = ("speed", "heading")
        angles = ("heading",)

        def initial(self, step):
            side = step.draw(Uniform(-1, 1))
            return [np.sign(side), np.sign(side) * np.radians(179)]

        def transition(self, x, step):
            return Normal(x, [0, np.radians(1)])

        def observation(self, x, step):
            return VonMises(x[1], 1)

    pf = smc.ParticleFilter(Heading(), 20_000, seed=0)
    result = pf.run([None, None], quantiles=(0.25, 0.75))
    assert np.degrees(abs(result.mean[:, 1])) == pytest.approx([180, 180], abs=0.05)
    assert np.degrees(result.std[:, 1]) == pytest.approx([1, np.sqrt(2)], abs=0.03)
    assert result.cov[0, 0, 1] == pytest.approx(-np.radians(1), rel=0.01)
    assert np.degrees(result.quantiles[0, :, 1]) == pytest.approx([179, -179])
    assert abs(pf.particles[:, 1]).max() <= np.pi


def test_an_angle_filtered_across_the_cut_matches_kalman():
    class Turning(Walk):
        angles = ("x",)

        def initial(self, step):
            return Normal(3.1, 0.02)

        def transition(self, x, step):
            return Normal(x, 0.005)

        def observation(self, x, step):
            return WrappedNormal(x, 0.008)

    y, scaled = (3.1 + 0.01 * (Y + 4) + np.pi) % (2 * np.pi) - np.pi, walk_exact(Walk(rho=1), Y + 4)
    results = runs(Turning(), y, 20_000, 10)
    assert_close_on_average([(r.mean % (2 * np.pi) - 3.1) * 100 for r in results], scaled.mean, 7)


def test_quantiles_history_and_forecast():
    exact, pf = walk_exact(Walk(), np.append(Y, [np.nan] * 3)), smc.ParticleFilter(Walk(), 40_000, seed=0)
    result = pf.run(Y, quantiles=(0.1, 0.5), history=True)
    expected = exact.mean[:12] + np.sqrt(exact.cov[:12, 0]) * stats.norm.ppf([0.1, 0.5])
    assert abs(result.quantiles[:, :, 0] - expected).max() < 5 * 1.8 / np.sqrt(result.ess.min())
    history = result.history
    assert np.allclose(np.einsum("tn,tnd->td", history.weights, history.particles), result.mean)
    noise = history.particles[1:, :, 0] - 0.9 * np.take_along_axis(
        history.particles[:-1, :, 0], history.ancestors[1:], 1
    )
    assert result.resampled.any()
    assert noise.std(1) == pytest.approx(0.5, abs=5 * 0.5 / np.sqrt(80_000))
    ahead = pf.forecast(3)
    assert abs(ahead.mean - exact.mean[12:]).max() < 5 / np.sqrt(ahead.ess.min())
    assert ahead.cov == pytest.approx(exact.cov[12:], rel=0.05)


def test_far_from_zero_the_spread_keeps_its_digits():
    class Far(Walk):
        def initial(self, step):
            return Normal(1e9, 1e-3)

    pf = smc.ParticleFilter(Far(), 5000, seed=0)
    assert pf.step(None).std[0] == pytest.approx(pf.particles.std(), rel=1e-4)
