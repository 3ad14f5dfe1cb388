"""Users' own distributions, `log_observation`, SciPy's laws in models, and branches that return different laws."""

import math
import warnings

import numpy as np
import pytest
from scipy import stats

import smc
from smc.distributions import Distribution, Independent, Mixture, Normal, StudentT, Uniform

pytestmark = pytest.mark.filterwarnings("error::smc.SlowModelWarning")

Y = np.array([0.5, np.nan, -0.3, 1.2, 0.8])
EXACT = smc.LinearGaussian(F=0.9, Q=0.25, H=1, R=1, initial_mean=0, initial_cov=1)


class Bell(Distribution):
    """A normal, the long way round. Its `size` is its own business."""

    def __init__(self, centre, size):
        self.centre, self.size = centre, size

    def logpdf(self, value):
        return -0.5 * ((value - self.centre) / self.size) ** 2 - math.log(self.size * math.sqrt(math.tau))

    def sample(self, rng, size=None):
        if size is not None:
            return rng.normal(self.centre, self.size, size)
        while True:  # Marsaglia's polar method
            u, v = rng.uniform(-1, 1, 2)
            if (square := u * u + v * v) < 1:
                return self.centre + self.size * u * math.sqrt(-2 * math.log(square) / square)


class Plain(smc.Model):
    def initial(self, step):
        return Normal(0, 1)

    def transition(self, x, step):
        return Normal(0.9 * x, 0.5)

    def observation(self, x, step):
        return Normal(x, 1)


class Doubled(Normal):
    def logpdf(self, value):
        return super().logpdf(value / 2) - math.log(2)


METHODS = {
    "own": {"transition": lambda self, x, step: Bell(0.9 * x, 0.5), "observation": lambda self, x, step: Bell(x, 1)},
    "own in others": {"transition": lambda self, x, step: Mixture([0.5, 0.5], [Bell(0.9 * x, 0.5)] * 2),
                      "observation": lambda self, x, step: Independent(Bell(x, 1))},
    "drawn": {"transition": lambda self, x, step: 0.9 * x + step.draw(Bell(0, 0.3)) + step.draw(stats.norm(0, 0.4))},
    "subclass": {"observation": lambda self, x, step: Doubled(x / 2, 0.5)},
    "log_observation": {"log_observation": lambda self, y, x, step: stats.norm.logpdf(y, loc=x)},
    "frozen": {"initial": lambda self, step: stats.multivariate_normal([0], 1),
               "transition": lambda self, x, step: stats.norm(0.9 * x, scale=0.5)},
    "branches": {"transition": lambda self, x, step: Normal(0.9 * x, 0.5) if x > 0 else StudentT(1e12, 0.9 * x, 0.5),
                 "observation": lambda self, x, step: Bell(x, 1) if x > 0.5 else Normal(x, 1)},
}  # fmt: skip


def model(name):
    return type("Trial", (Plain,), METHODS[name])()


@pytest.mark.parametrize("name", METHODS)
def test_each_way_to_write_one_model_gives_the_kalman_answer(name):
    pf = smc.ParticleFilter(model(name), 2000)
    runs = [pf.reset(seed=seed).run(Y).log_likelihood for seed in range(20)]
    ratios = np.exp(np.array(runs) - smc.KalmanFilter(EXACT).run(Y).log_likelihood)
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios) < 0.03
    compiled, plain = (smc.ParticleFilter(model(name), 20, seed=0, compile=way).run(Y) for way in (True, False))
    np.testing.assert_allclose(compiled.mean, plain.mean, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["own", "branches"])
def test_moves_and_smoothers_use_their_densities(name):
    exact = smc.smooth(smc.KalmanFilter(EXACT), Y)
    found = smc.smooth(smc.ParticleFilter(model(name), 4000, seed=0, move=smc.Metropolis()), Y)
    assert (abs(found.mean - exact.mean) < 4 * exact.std / np.sqrt(500)).all()
    assert np.isfinite(model(name).simulate(4, seed=0).observations).all()


def test_derivatives_pass_through_branches_and_loops():
    def transition(self, x, step):
        for _ in range(500):
            x = x * 0.9 ** (1 / 500) if x > 0 else x - x * (1 - 0.9 ** (1 / 500))
        return Normal(x, 0.5)

    found = smc.ExtendedKalmanFilter(type("Looped", (Plain,), {"transition": transition})()).run(Y)
    np.testing.assert_allclose(found.cov, smc.KalmanFilter(EXACT).run(Y).cov, rtol=1e-6)


def test_a_missing_method_is_named():
    class Dense(Distribution):
        def logpdf(self, value):
            return 0.0

    class Drawn(Distribution):
        def sample(self, rng, size=None):
            return rng.random(size)

    for method, law, message in (("transition", Dense, "method sample"), ("observation", Drawn, "method logpdf")):
        with pytest.raises(smc.UnsupportedError, match=message):
            smc.ParticleFilter(type("Lacking", (Plain,), {method: lambda *_, law=law: law()})(), 9).run(Y)


def test_a_frozen_law_serves_as_a_prior():
    kf, options = smc.KalmanFilter(smc.models.LocalLevel(level_variance=2)), {"n_draws": 40, "n_chains": 1, "seed": 0}
    with warnings.catch_warnings(action="ignore", category=smc.ConvergenceWarning):
        ours, theirs = (
            smc.pmmh(kf, Y, prior={"level_variance": prior}, **options)
            for prior in (Uniform(1, 9), stats.uniform(1, 8))
        )
    assert ours.mean == theirs.mean
