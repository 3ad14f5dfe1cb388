import numpy as np
import pytest

import smc
from smc.distributions import Normal
from tests.learning.problems import (
    NILE,
    NILE_PRIOR,
    SHIFTED,
    Level,
    Shifted,
    assert_nile_posterior,
    assert_shifted_posterior,
    linear_level,
    two_means,
)

pytestmark = pytest.mark.filterwarnings("ignore::smc.errors.ConvergenceWarning")

BRIEF = {"n_draws": 6, "n_warmup": 6, "n_chains": 1}


def test_three_particles_give_the_exact_joint_law_of_parameters_and_paths():
    pf = smc.ParticleFilter(Shifted(), 3, seed=0)
    posterior = smc.particle_gibbs(pf, SHIFTED, prior={"shift": Normal(0, 1)}, n_draws=1000, n_warmup=40, n_chains=1,
                                   keep_paths=True)  # fmt: skip
    assert_shifted_posterior(posterior, 0.11)


def test_the_nile_posterior_matches_quadrature():
    pf, y = smc.ParticleFilter(Level(), 50, seed=0), NILE[15:40]
    posterior = smc.particle_gibbs(pf, y, prior=NILE_PRIOR, n_draws=1000, n_warmup=90, n_chains=1)
    assert_nile_posterior(posterior, y, 0.27)


def test_ancestor_sampling_renews_the_whole_of_a_long_path():
    y = Level(first_variance=1e3).simulate(500, seed=0).observations
    pf = smc.ParticleFilter(Level(first_variance=1e3), 10, seed=0)
    assert smc.particle_gibbs(pf, y, prior=NILE_PRIOR, **BRIEF).stats["renewed"].mean() > 0.6


class Boxed(smc.BatchModel):
    shift: float = 0.0

    def sample_initial(self, n, step, rng):
        return rng.normal(self.shift, 1, (n, 1))

    def sample_transition(self, x, step, rng):
        return rng.normal(x)

    def log_observation(self, y, x, step):
        return -0.5 * (y - x[:, 0]) ** 2


def test_plain_python_gives_the_same_draws():
    a, b = (smc.particle_gibbs(smc.ParticleFilter(Shifted(), 4, seed=0, compile=compile), SHIFTED, keep_paths=True,
                               prior={"shift": Normal(0, 1)}, **BRIEF) for compile in (True, False))  # fmt: skip
    assert a.paths == pytest.approx(b.paths) and a.samples["shift"] == pytest.approx(b.samples["shift"])


def test_a_switching_model_keeps_its_modes():
    pf = smc.ParticleFilter(two_means(-5, 5), 100, seed=0)
    posterior = smc.particle_gibbs(pf, [-5, -5, 5, 5], prior={"low": Normal(-5, 0.3), "high": Normal(5, 0.3)},
                                   build=two_means, keep_paths=True, **BRIEF)  # fmt: skip
    assert posterior.paths.shape == (1, 6, 4, 1) and (posterior.modes == [0, 0, 1, 1]).all()


@pytest.mark.parametrize(
    ("pf", "name", "message"),
    [
        (smc.ParticleFilter(smc.models.Epidemic(substeps=1), 100), "infection_rate", "no density.*use pmmh"),
        (smc.KalmanFilter(linear_level(1, 1)), "Q", "takes a ParticleFilter"),
        (smc.ParticleFilter(Level(), 1), "q", "at least 2 particles"),
    ],
)
def test_what_cannot_work_is_refused(pf, name, message):
    with pytest.raises(smc.SMCError, match=message):
        smc.particle_gibbs(pf, np.array([3.0, 8.0]), prior={name: Normal(1, 1)})
