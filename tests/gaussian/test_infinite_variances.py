"""The limits are checked against the textbook filter in rational arithmetic, with 1e120 for an infinite variance."""

import math
import pickle
from fractions import Fraction

import numpy as np
import pytest
from filterpy.kalman import ExtendedKalmanFilter
from filterpy.kalman import KalmanFilter as Filterpy

import smc
from smc.distributions import Normal

pytestmark = pytest.mark.filterwarnings("error::smc.SlowModelWarning", "ignore::smc.DegeneracyWarning")

BOTH_PATHS = pytest.mark.parametrize("compile", [True, False], ids=["unrolled", "looped"])
PROPOSALS = pytest.mark.parametrize("proposal", ["prior", "optimal", "enumerate"])
LEVEL = {"F": 1, "Q": 1, "H": 1, "R": 1, "initial_mean": 0, "initial_cov": 1}
KAPPA = 10**120
rational = np.vectorize(lambda v: Fraction(KAPPA if v == np.inf else repr(float(v))), otypes=[object])


def level(**changes):
    return smc.LinearGaussian(**LEVEL | changes)


def limit(F, Q, H, R, P, y):
    """Means, covariances and log-likelihood, from a prior mean of 0. `R` is diagonal. None if y has no density."""
    F, Q, H, P = (part if part.dtype == object else rational(part) for part in (F, Q, H, P))
    mean, means, covs, total = rational(np.zeros(len(F))), [], [], 0.0
    for t, row in enumerate(y):
        if t:
            mean, P = F @ mean, F @ P @ F.T + Q
        for h, noise, value in zip(H, R.diagonal(), row, strict=True):
            if np.isnan(value) or noise == np.inf:
                continue
            spread, gap = h @ P @ h + rational(noise).item(), rational(value).item() - h @ mean
            if spread < 1e-60:
                return None
            total -= 0.5 * (
                math.log(spread / KAPPA) if spread > 1e60 else math.log(math.tau * spread) + gap**2 / spread
            )
            mean, P = mean + P @ h * gap / spread, P - np.outer(P @ h, P @ h) / spread
        means.append(mean.astype(float))
        covs.append(P.astype(float))
    return np.array(means), np.array(covs), total


def assert_limit(result, exact, tolerance=1e-7):
    means, covs, total = exact
    variances = covs.diagonal(0, 1, 2)
    finite = variances < 1e60
    np.testing.assert_array_equal(np.isfinite(result.std), finite)
    sds = np.sqrt(variances) + 1e-6 * np.sqrt(variances[finite].min(initial=1, where=variances[finite] > 1e-60))
    assert (abs(result.mean - means) <= tolerance * sds + 1e-9 * abs(means[finite]).max(initial=0))[finite].all()
    both = finite[:, None] & finite[:, :, None]
    assert (abs(result.cov - covs) <= tolerance * sds[:, None] * sds[:, :, None])[both].all()
    assert result.log_likelihood == pytest.approx(total, rel=tolerance, abs=tolerance)


def degenerate(seed):
    rng = np.random.default_rng(seed)
    size, observed = rng.integers(1, 5), rng.integers(1, 4)
    F, H = (rng.choice([0, 0, 1, 1, -1, 0.7, 0.3, -0.4], shape) for shape in ((size, size), (observed, size)))
    root = rng.choice([0, 1, 2, -1], (size, rng.integers(size + 1)))
    Q, P = (root @ root.T).astype(float), np.diag(rng.choice([np.inf, np.inf, 1, 0, 1e6], size))
    if rng.random() < 0.2:
        Q[0, 0] = np.inf
    R = np.diag(rng.choice([1, 1, 0.01, 1e-6, 0, np.inf], observed))
    y = np.where(rng.random((7, observed)) < 0.2, np.nan, rng.normal(size=(7, observed)).round(2))
    return F, Q, H, R, P, y


def check_degenerate(seed, compile):
    F, Q, H, R, P, y = parts = degenerate(seed)
    kf = smc.KalmanFilter(smc.LinearGaussian(F, Q, H, R, np.zeros(len(F)), P), compile=compile)
    if (exact := limit(*parts)) is None:
        with pytest.raises(smc.ParameterError, match="singular"):
            kf.run(y)
    else:
        assert_limit(kf.run(y), exact, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("compile", "count"), [(False, 150), (True, 6)], ids=["looped", "unrolled"])
def test_random_degenerate_models(compile, count):
    for seed in range(count):
        check_degenerate(seed, compile)


def test_the_likelihood_of_a_diffuse_level_is_that_of_the_later_readings():
    flow = smc.datasets.load("nile")
    result = smc.KalmanFilter(level(Q=1469.1, R=15099, initial_cov=np.inf)).run(flow)
    assert result.log_likelihood == pytest.approx(-632.5456, abs=1e-4)
    assert result.log_likelihood_increments[0] == pytest.approx(0, abs=1e-12)


@BOTH_PATHS
@pytest.mark.parametrize(
    ("name", "y", "u", "means"),
    [
        ("R", [1, 5, 2], [1, np.inf, 4], [0.5, 0.5, 14 / 13]),
        ("initial_cov", [7, 5, 2], [np.inf, 1, 1], [7, 17 / 3, 3.375]),
        ("Q", [2, 5, 2], [1, np.inf, 1], [1, 5, 3]),
    ],
)
def test_from_a_function_of_the_step(compile, name, y, u, means):
    model = level(**{name: lambda step: step.u})
    result = smc.KalmanFilter(model, compile=compile).run(y, u=u, history=True)
    np.testing.assert_allclose([result.mean[:, 0], result.history.particles[:, 0, 0]], [means] * 2)
    kf = smc.KalmanFilter(model, compile=compile)
    np.testing.assert_allclose([kf.step(a, u=b).mean[0] for a, b in zip(y, u, strict=True)], means)
    assert kf.log_likelihood == pytest.approx(result.log_likelihood)


def test_an_infinite_component_of_correlated_noise_is_a_missing_one():
    parts = {"H": [[1], [2], [1]], "R": [[1, 0.5, 0.2], [0.5, 2, 0.3], [0.2, 0.3, 1]]}
    missing = smc.KalmanFilter(level(**parts), compile=False).run([[1, np.nan, 2]] * 2)
    parts["R"][1][1] = np.inf
    for compile in (True, False):
        result = smc.KalmanFilter(level(**parts), compile=compile).run([[1, 9, 2]] * 2)
        assert_limit(result, (missing.mean, missing.cov, missing.log_likelihood))


def test_a_state_that_is_never_seen_stays_unknown_and_survives_a_copy():
    with np.errstate(invalid="ignore"):
        unknown = np.inf * np.eye(2)
    model = smc.LinearGaussian(np.diag([1, 0.1]), np.eye(2), [1, 0], 1, [0, 0], lambda step: unknown)
    kf = smc.KalmanFilter(model)
    kf.run([None] * 500)
    kf = pickle.loads(pickle.dumps(kf))
    assert (kf.cov.diagonal() == np.inf).all()
    result = kf.run([3.0], quantiles=[0.1, 0.9])
    np.testing.assert_allclose(result.std, [[1, np.inf]])
    np.testing.assert_allclose(result.quantiles[0], [[3 - 1.281552, -np.inf], [3 + 1.281552, np.inf]], 1e-6)
    assert result.log_likelihood == pytest.approx(0, abs=1e-12)


@BOTH_PATHS
def test_a_filterpy_filter_with_an_unknown_state(compile):
    kf, y = Filterpy(3, 1), np.array([[1.0], [3], [2], [4]])
    kf.F, kf.H = np.array([[1, 2, 0], [0, 0.7, 1], [0.3, 0, 0.5]]), np.eye(1, 3)
    kf.P = np.diag([np.inf, np.inf, 2])
    first = rational(kf.F) @ rational(kf.P) @ rational(kf.F).T + rational(kf.Q)
    result = smc.RaoBlackwellFilter(smc.SwitchingLinear([kf], [[1]]), 1, compile=compile).run(y)
    assert_limit(result, limit(kf.F, kf.Q, kf.H, kf.R, first, y))


def test_a_filter_that_is_called_takes_infinite_R_alone():
    kf = ExtendedKalmanFilter(1, 2)
    kf.HJacobian, kf.Hx, kf.R = lambda x: np.ones((2, 1)), lambda x: np.vstack([x, x]), np.diag([2, np.inf])
    result = smc.RaoBlackwellFilter(smc.SwitchingLinear([kf], [[1]]), 1).run([[4, 100]])
    np.testing.assert_allclose([result.mean[0, 0], result.log_likelihood], [2, Normal(0, 2).logpdf(4)])
    kf.P = np.full((1, 1), np.inf)
    with pytest.raises(smc.ParameterError, match="infinite variance"):
        smc.SwitchingLinear([kf], [[1]])


@PROPOSALS
@BOTH_PATHS
def test_modes_that_share_a_diffuse_start(proposal, compile):
    def run(variance):
        modes = [level(initial_cov=variance), level(initial_cov=variance, Q=9, H=2)]
        model = smc.SwitchingLinear(modes, [[0.7, 0.3], [0.4, 0.6]])
        return smc.RaoBlackwellFilter(model, 16, proposal=proposal, seed=0, compile=compile).run([1, 2, 7, 6])

    diffuse, vague = run(np.inf), run(1e14)
    assert_limit(diffuse, (vague.mean, vague.cov, vague.log_likelihood + 0.5 * math.log(math.tau * 1e14)))
    np.testing.assert_allclose(diffuse.mode_probabilities, vague.mode_probabilities, atol=1e-9)


@pytest.mark.parametrize(
    "options", [{"proposal": "prior"}, {"proposal": "enumerate"}, {"move": smc.Gibbs(), "ess_threshold": 1}]
)
@pytest.mark.parametrize("name", ["Q", "R"])
def test_a_mode_that_alone_is_infinite_has_no_chance_however_wild_the_reading(options, name):
    model = smc.SwitchingLinear([level(), level(**{name: np.inf})], [[0.9, 0.1], [0.9, 0.1]], [1, 0])
    result = smc.RaoBlackwellFilter(model, 500, seed=0, compile=False, **options).run([0, 100, 1])
    exact = smc.KalmanFilter(level()).run([0, 100, 1])
    assert not result.mode_probabilities[:, 1].any()
    np.testing.assert_allclose(result.mean, exact.mean)
    assert result.log_likelihood == pytest.approx(exact.log_likelihood + 2 * math.log(0.9), abs=0.1)


class Offset(smc.ConditionallyLinear):
    """y = z + x[0], where z is a random walk."""

    variance: float = np.inf
    size: int = 1
    pull: float = 0.0

    def initial(self, step):
        return Normal(0, 1)

    def transition(self, z, step):
        return Normal(z, 0.5)

    def coupling(self, z, step):
        return self.pull * np.eye(1, self.size) if self.pull else None

    def linear(self, z, step):
        same, prior = np.eye(self.size), np.diag([self.variance] + [1.0] * (self.size - 1))
        return smc.LinearGaussian(same, 0.1 * same, same[0], step.u, np.zeros(self.size), prior, observation_offset=z)


@pytest.mark.parametrize("size", [1, pytest.param(14, marks=pytest.mark.slow)])
def test_conditionally_linear(size):
    diffuse = smc.RaoBlackwellFilter(Offset(size=size), 50, seed=0).run([1, 9, 2, 3], u=[1, np.inf, 1, 1])
    vague = smc.RaoBlackwellFilter(Offset(1e14, size), 50, seed=0).run([1, None, 2, 3], u=[1, 1, 1, 1])
    assert_limit(diffuse, (vague.mean, vague.cov, vague.log_likelihood + 0.5 * math.log(math.tau * 1e14)))
    with pytest.raises(smc.UnsupportedError, match="z follows a linear state whose variance is infinite"):
        smc.RaoBlackwellFilter(Offset(size=size, pull=0.1), 50).run([None, 1], u=[1, 1])


def test_a_plain_particle_filter_passes_over_infinite_noise_and_cannot_draw_it():
    model = level(R=lambda step: step.u)
    ignored = smc.ParticleFilter(model, 100, seed=0).run([1, 5, 2], u=[1, np.inf, 4])
    missing = smc.ParticleFilter(model, 100, seed=0).run([1, None, 2], u=[1, 1, 4])
    assert_limit(ignored, (missing.mean, missing.cov, missing.log_likelihood))
    for name in ("initial_cov", "Q"):
        with pytest.raises(smc.ParameterError, match=f"{name} of LinearGaussian has an infinite variance"):
            smc.ParticleFilter(level(**{name: lambda step: step.u}), 10).run([1, 2], u=[np.inf] * 2)
    with pytest.raises(smc.ParameterError, match="R of LinearGaussian has an infinite variance"):
        level(R=np.inf).simulate(2)


@pytest.mark.parametrize(
    ("Q", "cause"), [(np.full((2, 2), np.inf), "infinite covariance"), (np.diag([-np.inf, 1]), "finite|definite")]
)
def test_what_has_no_limit_is_refused(Q, cause):
    parts = {"F": np.eye(2), "H": [1, 0], "initial_mean": [0, 0], "initial_cov": np.eye(2)}
    with pytest.raises(smc.ParameterError, match=cause):
        level(**parts, Q=Q)
    with pytest.raises(smc.ParameterError):
        smc.KalmanFilter(level(**parts, Q=lambda step: step.u)).run([1, 2], u=[Q, Q])
