"""KLD sampling: the count follows the cloud's spread, and the answers stay those of the Kalman filter."""

import pickle

import numpy as np
import pytest
from scipy import stats

import smc
from smc.distributions import Normal, Uniform

pytestmark = pytest.mark.filterwarnings("ignore::smc.DegeneracyWarning")


def level(scale=1.0):
    return smc.LinearGaussian(F=1, Q=0.01 * scale**2, H=1, R=scale**2, initial_mean=0, initial_cov=25 * scale**2)


Y = level().simulate(30, seed=1).observations.ravel()


class Box(smc.Model):
    def initial(self, step):
        return Uniform([0, 0], [10, 20])

    def transition(self, x, step):
        return x

    def observation(self, x, step):
        return Normal(0, 1)


def test_the_count_is_the_chi_squared_bound_for_the_bins_that_are_filled():
    pf = smc.ParticleFilter(Box(), (10, 50_000), bin_size=(1, 2), seed=0)
    assert pf.n_particles == 50_000
    assert pf.step(0.0).particle_count == pf.n_particles == len(pf.particles) == len(pf.weights)
    assert pf.n_particles == pytest.approx(stats.chi2.ppf(0.99, 99) / (2 * 0.05), rel=0.01)


def test_it_falls_as_the_cloud_gathers_and_rises_as_it_spreads_in_any_unit():
    y = np.r_[Y, np.full(300, np.nan)]
    counts, scaled = (smc.ParticleFilter(level(s), (50, 20_000), seed=0).run(y * s).particle_count for s in (1, 1024))
    assert counts[0] == 20_000 and 50 < counts[29] < 600 and counts[-1] > 1.9 * counts[29]
    assert np.array_equal(counts, scaled)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        *({"resampling": scheme} for scheme in ("systematic", "stratified", "residual", "multinomial")),
        {"auxiliary": True},
        {"move": smc.Metropolis(proposal="walk")},
    ],
    ids=str,
)
def test_the_likelihood_is_unbiased_while_the_count_rises_and_falls(options):
    y = np.r_[Y[:3], np.full(6, np.nan), Y[3:5]]
    model = level().replace(Q=1.0, R=0.3, initial_cov=4.0)
    exact, pf = smc.KalmanFilter(model).run(y), smc.ParticleFilter(model, (20, 1500), bin_size=0.15, **options)
    runs = [pf.reset(seed=seed).run(y) for seed in range(600)]
    changes = np.diff([run.particle_count for run in runs])
    assert (changes > 0).any() and (changes < 0).any()
    ratios = np.exp([run.log_likelihood - exact.log_likelihood for run in runs])
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios) < 0.05
    means = np.array([run.mean[-1, 0] for run in runs])
    assert abs(means.mean() - exact.mean[-1, 0]) < 4 * stats.sem(means)


def test_steps_threads_forecasts_and_checkpoints_give_the_numbers_of_one_run(tmp_path):
    def new(**options):
        return smc.ParticleFilter(level(), (50, 20_000), seed=0, **options)

    whole, pf = new(threads=2).run(Y), new(threads=1)
    for value in Y[:10]:
        pf.step(value)
    pf.forecast(3)
    pf.save(tmp_path / "pf.npz")
    (restored := new()).restore(tmp_path / "pf.npz")
    for other in (restored, pf.clone(), pickle.loads(pickle.dumps(pf)), pf):
        assert np.array_equal(other.run(Y[10:]).mean, whole.mean[10:])
    assert np.array_equal(pf.reset().run(Y).mean, whole.mean)
    with pytest.raises(smc.CheckpointError):
        smc.ParticleFilter(level(), 20_000).restore(tmp_path / "pf.npz")


@pytest.mark.slow
def test_histories_quantiles_and_smoothers_pass_over_the_places_that_are_not_in_use():
    pf, exact = smc.ParticleFilter(level(), (1000, 5000), seed=0), smc.smooth(smc.KalmanFilter(level()), Y)
    assert abs((smc.smooth(pf, Y).mean - exact.mean) / exact.std).max() < 0.35
    result = pf.run(Y, history=True, quantiles=[0.5])
    assert np.array_equal((result.history.weights[1:] > 0).sum(1), result.particle_count[:-1])
    assert np.allclose(np.einsum("tn,tnd->td", result.history.weights, result.history.particles), result.mean)
    assert abs((result.quantiles[:, 0] - result.mean) / result.std).max() < 0.2
    assert "particles in use" in result.summary()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"n_particles": (500, 50)}, "the fewest and the most"),
        ({"n_particles": (1, 2, 3)}, "the fewest and the most"),
        ({"n_particles": (0, 50)}, "at least 1"),
        ({"bin_size": 0}, "positive"),
        ({"bin_size": "wide"}, "positive"),
        ({"bin_size": (1, 2)}, "2 widths"),
        ({"ess_threshold": 0}, "by resampling"),
        ({"diagnostics": True}, "fixed number"),
    ],
)
def test_bad_options_are_named(options, words):
    with pytest.raises(smc.SMCError, match=words):
        smc.ParticleFilter(level(), **{"n_particles": (10, 100), **options}).run(Y)
