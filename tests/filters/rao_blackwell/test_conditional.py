import numpy as np
import pytest

import smc
from smc.distributions import Categorical, Independent, Laplace, MultivariateNormal, Normal
from tests.model.linear.exact import assert_within_error, kalman, over_all_paths, random_cov, random_parts

pytestmark = pytest.mark.filterwarnings("ignore::smc.DegeneracyWarning", "error::smc.SlowModelWarning")

MOMENTS = ("log_likelihood", "mean", "cov")


class Joint(smc.ConditionallyLinear):
    """A linear model whose first two states are sampled. The others' move does not see them."""

    parts: dict

    def initial(self, step):
        return MultivariateNormal(self.parts["initial_mean"][:2], self.parts["initial_cov"][:2, :2])

    def transition(self, z, step):
        return MultivariateNormal(self.parts["F"][:2, :2] @ z, self.parts["Q"][:2, :2])

    def coupling(self, z, step):
        return self.parts["F"][:2, 2:] if self.parts["F"][:2, 2:].any() else None

    def cross_covariance(self, z, step):
        return self.parts["Q"][2:, :2] if self.parts["Q"][2:, :2].any() else None

    def linear(self, z, step):
        F, Q, H, R, mean, cov = (self.parts[name] for name in (*"FQHR", "initial_mean", "initial_cov"))
        return smc.LinearGaussian(F[2:, 2:], Q[2:, 2:], H[:, 2:], R, mean[2:], cov[2:, 2:], 0, H[:, :2] @ z)


def joint(size=4, coupled=True, shared=True, rank=None):
    rng = np.random.default_rng(0)
    parts = random_parts(rng, size, transition_offset=0, observation_offset=0, R=2 * np.eye(2) + 1)
    parts["F"][2:, :2] = parts["initial_cov"][2:, :2] = parts["initial_cov"][:2, 2:] = 0
    parts["Q"] = random_cov(rng, size, rank)
    parts["F"][:2, 2:] *= coupled
    parts["Q"][2:, :2] *= shared
    parts["Q"][:2, 2:] *= shared
    times = [0, 1, 2, 2, 3, 4]
    y = Joint(parts).simulate(6, times=times, seed=0).observations
    y[1] = y[4, 0] = np.nan
    return Joint(parts), smc.Data(y, times), kalman(parts, y, times)


@pytest.mark.parametrize(
    "options", [{}, {"shared": False}, {"coupled": False}, {"coupled": False, "shared": False}, {"rank": 2}], ids=str
)
def test_matches_kalman_on_a_jointly_linear_model(options):
    model, data, exact = joint(**options)
    assert_within_error([smc.RaoBlackwellFilter(model, 5000, seed=k).run(data) for k in range(16)], exact, MOMENTS)


@pytest.mark.slow
def test_a_large_linear_part_matches_kalman():
    model, data, exact = joint(16)
    results = [smc.RaoBlackwellFilter(model, 600, seed=k).run(data) for k in range(12)]
    assert_within_error(results, exact, MOMENTS[:2])


def test_a_plain_particle_filter_matches_too():
    model, data, exact = joint()
    assert_within_error([smc.ParticleFilter(model, 20_000, seed=k).run(data) for k in range(16)], exact, MOMENTS)


def test_plain_python_gives_the_same_numbers():
    model, data, _ = joint()
    a, b = (smc.RaoBlackwellFilter(model, 20, seed=1, compile=compile).run(data) for compile in (True, False))
    np.testing.assert_allclose(a.cov, b.cov)


class Gated(smc.ConditionallyLinear):
    """A switching model in disguise: z is the mode, and a position that the linear state moves without noise."""

    states = ("mode", "position")

    def initial(self, step):
        return Independent(Categorical([0.5, 0.5]), Normal(0, 1))

    def transition(self, z, step):
        return Independent(Categorical([0.8 - 0.5 * z[0], 0.2 + 0.5 * z[0]]), Normal(z[1], 0))

    def coupling(self, z, step):
        return [0, 1]

    def linear(self, z, step):
        return smc.LinearGaussian(1 - z[0] / 2, 0.1 + z[0], 0, 1, 0, 1, observation_offset=z[1], states=["speed"])


def test_matrices_that_depend_on_z_match_the_sum_over_all_paths():
    fixed = {"H": np.eye(1, 2), "R": np.eye(1), "initial_mean": np.zeros(2), "initial_cov": np.eye(2)}
    modes = [fixed | {"F": np.array([[1, 1], [0, 1 - k / 2]]), "Q": np.diag([0, 0.1 + k])} for k in (0, 1)]
    y = np.array([[0.0], [1], [3], [3], [2]])
    exact = over_all_paths(modes, [[0.8, 0.2], [0.3, 0.7]], [0.5, 0.5], y)
    exact = exact._replace(mean=np.column_stack([exact.mode_probabilities[:, 1], exact.mean]))
    results = [smc.RaoBlackwellFilter(Gated(), 5000, seed=k).run(y) for k in range(16)]
    assert results[0].state_names == ("mode", "position", "speed")
    assert_within_error(results, exact, MOMENTS[:2])


def test_covariances_and_quantiles_cover_all_states():
    model, data, exact = joint()
    rb = smc.RaoBlackwellFilter(model, 20_000, seed=0)
    result = rb.run(data, quantiles=[0.841345])
    assert rb.covariances.shape == (20_000, 4, 4)
    assert not rb.covariances[:, :2].any()
    np.testing.assert_allclose(result.quantiles[:, 0], exact.mean + np.sqrt(exact.cov.diagonal(0, 1, 2)), atol=0.1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"transition": lambda self, z, step: Laplace(z, 1)}, "must have normal noise"),
        ({"coupling": lambda self, z, step: np.eye(2)}, r"coupling has shape \(2, 2\) but must have shape \(2, 1\)"),
        ({"linear": lambda self, z, step: Normal(0, 1)}, r"Bad\.linear.*return an smc\.LinearGaussian"),
        ({"linear": lambda self, z, step: smc.LinearGaussian(1, z[1], 1, 1, 0, 1)}, "Q .* not positive semi-definite"),
        ({"states": ("a", "b", "c", "d")}, "2 sampled and 1 linear"),
        ({"angles": ("sped",)}, "Did you mean 'speed'"),
    ],
)
def test_bad_models(changes, message):
    with pytest.raises(smc.ModelError, match=message):
        smc.RaoBlackwellFilter(type("Bad", (Gated,), changes)(), 100, seed=0).run([0, 1])


def test_there_are_no_modes_to_enumerate():
    with pytest.raises(smc.UnsupportedError, match="needs modes"):
        smc.RaoBlackwellFilter(Gated(), proposal="enumerate")


class Heading(smc.ConditionallyLinear):
    """A heading that a linear turn rate carries across the cut, beside a sampled constant."""

    states, angles = ("heading", "constant", "rate"), ("heading",)

    def initial(self, step):
        return Normal([3.1, 7], [0.02, 0])

    def transition(self, z, step):
        return Normal(z, [0.02, 0])

    def coupling(self, z, step):
        return [1, 0]

    def linear(self, z, step):
        return smc.LinearGaussian(1, 1e-4, 0, 1e-3, 0.05, 1e-3, observation_offset=z[0], observed_angles=[0])


@pytest.mark.parametrize("small", [True, False], ids=["unrolled", "looped"])
def test_a_sampled_angle(small, monkeypatch):
    monkeypatch.setattr("smc.filters.rao_blackwell.conditional.unrolls", lambda *sizes, **_: small)
    parts = {"F": np.array([[1, 1], [0, 1]]), "Q": np.diag([4e-4, 1e-4]), "H": np.eye(1, 2), "R": np.array([[1e-3]])}
    y = np.array([[3.12], [3.17], [3.26]])
    exact = kalman(parts | {"initial_mean": np.array([3.1, 0.05]), "initial_cov": np.diag([4e-4, 1e-3])}, y)
    exact = exact._replace(mean=np.insert(exact.mean - [[0, 0], [2 * np.pi, 0], [2 * np.pi, 0]], 1, 7, axis=1))
    results = [smc.RaoBlackwellFilter(Heading(), 300, seed=k).run(y - 2 * np.pi * (y > np.pi)) for k in range(12)]
    assert_within_error(results, exact, MOMENTS[:2])
