"""Smoothers of the Kalman and Rao-Blackwellised filters, against exact answers."""

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm

import smc
from smc.distributions import Independent, MultivariateNormal, Normal
from tests.smoothing import exact, problems
from tests.smoothing.problems import DATA, SHORT, assert_matches, repeated


def assert_exact(result, mean, cov, tolerance=1e-8):
    np.testing.assert_allclose(result.mean, mean, atol=tolerance)
    np.testing.assert_allclose(result.cov, exact.marginals(cov), atol=tolerance)


def assert_paths_follow(paths, mean, cov):
    gaps = (paths - mean).reshape(len(paths), -1)
    exact.assert_within_error(gaps, 0.0)
    exact.assert_within_error(gaps[:, :, None] * gaps[:, None, :], cov.reshape(gaps.shape[1], -1))


def twice(model):
    """A switching model whose modes are alike, so that its smoother must be exact."""
    return smc.SwitchingLinear([model, model], [[0.5, 0.5], [0.5, 0.5]])


def test_kalman_smoother_is_filterpys():
    F, Q, H = np.array([[1, 1], [0, 1.0]]), np.array([[0.3, 0.1], [0.1, 0.2]]), np.array([[1.0, 0]])
    kf = KalmanFilter(2, 1)
    kf.F, kf.Q, kf.H, kf.x = F, Q, H, np.zeros(2)
    model = smc.LinearGaussian(F=F, Q=Q, H=H, R=1, initial_mean=[0, 0], initial_cov=F @ F.T + Q)
    y = model.simulate(50, seed=1).observations
    mean, cov, *_ = kf.rts_smoother(*kf.batch_filter(y)[:2])
    found = smc.smooth(smc.KalmanFilter(model), y)
    np.testing.assert_allclose(found.mean, mean, atol=1e-9)
    np.testing.assert_allclose(found.cov, cov, atol=1e-9)


@pytest.mark.parametrize("compile", [True, False])
@pytest.mark.parametrize("kind", ["kalman", "switching"])
def test_one_mode_is_exact_with_singular_noise_inputs_and_uneven_times(kind, compile):
    model = problems.mode_model(1)
    filter = smc.KalmanFilter(model, compile=compile)
    if kind == "switching":
        filter = smc.RaoBlackwellFilter(twice(model), 20, compile=compile)
    found = smc.smooth(filter, DATA, n_paths=4000, keep_paths=True, seed=1)
    mean, cov, _ = exact.joint_gaussian([problems.mode_row(t, 1) for t in range(len(DATA))], DATA.y)
    assert_exact(found, mean, cov)
    assert_paths_follow(found.paths, mean, cov)


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.integers(1, 4), st.integers(0, 3), st.integers(0, 3))
def test_any_ranks_of_noise_and_any_missing_components(seed, size, rank, first_rank):
    rng = np.random.default_rng(seed)
    Q, start, R = ((root := rng.normal(size=shape)) @ root.T for shape in ((size, rank), (size, first_rank), (2, 4)))
    parts = {"F": 0.6 * rng.normal(size=(size, size)), "Q": Q, "H": rng.normal(size=(2, size)), "R": R}
    model = smc.LinearGaussian(**parts, initial_mean=np.ones(size), initial_cov=start)
    y = np.where(rng.random((5, 2)) < 0.3, np.nan, rng.normal(size=(5, 2)))
    y[-1] = 1.0
    mean, cov, _ = exact.joint_gaussian([parts | {"c": 1.0, "Q": start}, *[parts] * 4], y)
    assert_exact(smc.smooth(smc.KalmanFilter(model, compile=False), y), mean, cov, 1e-6)
    assert_exact(smc.smooth(smc.RaoBlackwellFilter(twice(model), 3, compile=False), y), mean, cov, 1e-6)


def test_states_that_are_observed_without_error_and_then_kept():
    parts = {"F": [[0.5, 0.3, 0], [0.2, 0.6, -0.3], [0, 1, 0]], "Q": np.diag([1, 0.5, 0]), "H": [[0, 1, 0]], "R": [[0]]}
    model = smc.LinearGaussian(**parts, initial_mean=np.zeros(3), initial_cov=np.eye(3))
    y = model.simulate(12, seed=1).observations
    mean, cov, _ = exact.joint_gaussian([parts | {"Q": np.eye(3)}, *[parts] * 11], y)
    assert_exact(smc.smooth(smc.KalmanFilter(model), y), mean, cov)
    assert_exact(smc.smooth(smc.RaoBlackwellFilter(twice(model), 10), y), mean, cov)


def test_a_long_record_with_a_vague_start_and_tiny_noise_is_a_line_fit():
    model = smc.LinearGaussian(F=[[1, 1], [0, 1]], Q=1e-30 * np.eye(2), H=[1, 0], R=1, initial_mean=[0, 0],
                               initial_cov=1e8 * np.eye(2))  # fmt: skip
    t = np.arange(60_000.0)
    y = 5 + 0.1 * t + np.random.default_rng(1).normal(size=len(t))
    found, (line, spread) = smc.smooth(smc.KalmanFilter(model), y), np.polyfit(t, y, 1, cov="unscaled")
    np.testing.assert_allclose(found.mean[:, 0], np.polyval(line, t), atol=1e-5)
    np.testing.assert_allclose(found.cov[0], spread[::-1, ::-1], rtol=1e-4)


def test_matrices_that_cannot_be_traced():
    A = np.array([[0, 1], [-1, -0.2]])
    sensor = {"H": [[1, 0]], "R": [[0.5]]}
    model = smc.LinearGaussian(F=lambda step: expm(A * step.dt), Q=lambda step: step.dt * np.eye(2), **sensor,
                               initial_mean=[0, 0], initial_cov=np.eye(2))  # fmt: skip
    rows = [{"F": expm(A * dt), "Q": np.eye(2) * (dt if t else 1), **sensor} for t, dt in enumerate(problems.DT)]
    for filter in (smc.KalmanFilter(model), smc.RaoBlackwellFilter(twice(model), 10)):
        assert_exact(smc.smooth(filter, DATA), *exact.joint_gaussian(rows, DATA.y)[:2])


def test_angles_across_the_cut():
    parts = {"F": [[1, 1], [0, 1]], "Q": 1e-3 * np.eye(2), "H": [[1, 0]], "R": [[0.01]]}
    model = smc.LinearGaussian(**parts, initial_mean=[2.5, 0.3], initial_cov=0.01 * np.eye(2), states=("a", "rate"),
                               angles=("a",))  # fmt: skip
    turned = 2.5 + 0.3 * np.arange(30) + 0.1 * np.random.default_rng(1).normal(size=30)
    mean, cov, _ = exact.joint_gaussian([parts | {"c": [2.5, 0.3], "Q": 0.01 * np.eye(2)}, *[parts] * 29], turned)
    mean[:, 0] = np.angle(np.exp(1j * mean[:, 0]))
    for filter in (smc.KalmanFilter(model), smc.RaoBlackwellFilter(twice(model), 10)):
        found = smc.smooth(filter, np.angle(np.exp(1j * turned)), keep_paths=True, seed=1)
        assert_exact(found, mean, cov)
        assert abs(found.paths[..., 0]).max() <= np.pi
        assert np.cos(found.paths[..., 0] - mean[:, 0]).min() > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("options", [
    {"proposal": "optimal"}, {"proposal": "prior"}, {"proposal": "enumerate", "n_particles": 60},
    {"move": 3, "ess_threshold": 1},
], ids=str)  # fmt: skip
def test_switching_matches_enumeration(options):
    options = {"n_particles": 3000} | options | ({"move": smc.Gibbs(lag=3)} if "move" in options else {})
    filter = smc.RaoBlackwellFilter(problems.switching_model(), **options)
    results = repeated(filter, SHORT, 16, n_paths=3000, keep_paths=True)
    mean, cov, modes = problems.switching()
    assert_matches(results, mean, cov, modes)
    exact.assert_within_error([((one.paths - mean) ** 2).mean(0) for one in results], np.einsum("tii->ti", cov))
    for one in results:
        assert one.mode_probabilities[0, 2] == 0
        assert (problems.SWITCH[one.mode_paths[:, :-1], one.mode_paths[:, 1:]] > 0).all()
        np.testing.assert_array_equal(one.mode_paths[:, 1], one.mode_paths[:, 2])


def test_long_chains_leave_the_switching_posterior_as_it_is():
    filter = smc.RaoBlackwellFilter(problems.switching_model(), 3000)
    assert_matches(repeated(filter, SHORT, 12, mcmc_steps=10), *problems.switching())


def test_hamiltons_recessions_match_the_exact_smoother():
    model, y = smc.models.BusinessCycle(), np.ravel(smc.datasets.load("gnp").y)
    histories = (np.arange(32)[:, None] >> np.arange(5)) & 1  # the latest five modes, the latest first
    switch, means = np.array(model.switch), np.array([model.recession_mean, model.expansion_mean])
    follows = (histories[:, None, :4] == histories[None, :, 1:]).all(2)
    kernel = follows * switch[histories[:, None, 0], histories[None, :, 0]]
    lags = np.array([1, -model.ar1, -model.ar2, -model.ar3, -model.ar4])
    errors = np.array([(y[t - 4 : t + 1][::-1] - means[histories]) @ lags for t in range(4, len(y))])
    first, likelihoods = np.linalg.matrix_power(kernel, 500)[0], np.exp(-0.5 * (errors / model.sigma) ** 2)
    expansion = exact.on_grid(histories[:, 0], first, kernel, likelihoods)[0]
    found = smc.smooth(smc.RaoBlackwellFilter(model, 5000, seed=1), y)
    assert abs(found.mode_probabilities[4:, 1] - expansion).mean() < 0.008
    earliest = exact.on_grid(histories[:, 4], first, kernel, likelihoods)[0][0]
    assert found.mode_probabilities[0, 1] == pytest.approx(earliest, abs=0.03)


@pytest.mark.parametrize("compile", [True, False])
def test_an_observation_without_any_noise_of_its_own(compile):
    model = smc.LinearGaussian(F=[[1, 1], [0, 1]], Q=np.diag([0, 1]), H=[1, 0], R=0, initial_mean=[0, 0],
                               initial_cov=np.eye(2))  # fmt: skip
    for filter in (smc.RaoBlackwellFilter(twice(model), 10, compile=compile), smc.KalmanFilter(model)):
        found = smc.smooth(filter, [0.0, 1.0, 3.0], keep_paths=True, seed=1)
        np.testing.assert_allclose(found.mean[:, 1], [1, 2, 2], atol=1e-8)
        np.testing.assert_allclose(found.paths[0, :2], [[0, 1], [1, 2]], atol=1e-8)


@pytest.mark.parametrize("method", ["marginal", "map"])
def test_pairwise_methods_are_refused_for_gaussian_particles(method):
    with pytest.raises(smc.UnsupportedError, match='method="backward"'):
        smc.smooth(smc.RaoBlackwellFilter(problems.switching_model(), 10), SHORT, method=method)


def test_modes_without_matrices_are_refused():
    fading = KalmanFilter(1, 1)
    fading.alpha, fading.H = 1.1, np.eye(1)
    with pytest.raises(smc.UnsupportedError, match="ParticleFilter"):
        smc.smooth(smc.RaoBlackwellFilter(twice(fading), 10), [1.0, 2.0])


class Mixed(smc.ConditionallyLinear):
    """Linear throughout, so that the answer is known. The first of z follows x, and shares its noise."""

    gust: float = 0.5

    def initial(self, step):
        return Normal([0.0, 0.0], 1.0)

    def transition(self, z, step):
        return Independent(MultivariateNormal([0.9 * z[0]], [[self.gust * step.dt]]), Normal(0.5 * z[1], 0.7))

    def coupling(self, z, step):
        return [[step.dt], [0]]

    def cross_covariance(self, z, step):
        return [[0.4 * self.gust * step.dt, 0]]

    def linear(self, z, step):
        return smc.LinearGaussian(F=0.8, Q=0.3 * step.dt, transition_offset=0.2 * z[1], H=0.5, R=0.5,
                                  observation_offset=z[0] + 0.3 * z[1], initial_mean=0, initial_cov=1)  # fmt: skip


def mixed_row(t, dt):
    sensor, lead = {"H": [[1, 0.3, 0.5]], "R": [[0.5]]}, np.array([[1, 0, 0], [0, 1, 0], [0, 0.2, 1]])
    if dt == 0:
        return sensor | {"F": np.eye(3), "Q": np.eye(3) * (t == 0)}
    noise = np.array([[0.5 * dt, 0, 0.2 * dt], [0, 0.49, 0], [0.2 * dt, 0, 0.3 * dt]])
    return sensor | {"F": lead @ [[0.9, 0, dt], [0, 0.5, 0], [0, 0, 0.8]], "Q": lead @ noise @ lead.T}


@pytest.mark.parametrize("kind", [smc.RaoBlackwellFilter, smc.ParticleFilter])
def test_marginalised_filter_with_coupling_and_shared_noise(kind):
    mean, cov, _ = exact.joint_gaussian([mixed_row(t, dt) for t, dt in enumerate(problems.DT)], DATA.y)
    results = repeated(kind(Mixed(), 4000), DATA, 16, keep_paths=True, mcmc_steps=3)
    assert_matches(results, mean, exact.marginals(cov), slack=4e-3)
    gaps = [(one.paths - mean).reshape(4000, -1) for one in results]
    exact.assert_within_error([gap.T @ gap / 4000 for gap in gaps], cov.reshape(24, 24), 5.5, slack=4e-3)


class Rigid(smc.ConditionallyLinear):
    """A place `z` that follows its speed with no noise of its own."""

    q: float = 0.3

    def initial(self, step):
        return Normal(0.0, 1.0)

    def transition(self, z, step):
        return Normal(z, 0.0)

    def coupling(self, z, step):
        return [[1.0]]

    def linear(self, z, step):
        return smc.LinearGaussian(F=0.8, Q=self.q, H=0, R=1, observation_offset=z, initial_mean=0, initial_cov=1)


def test_sampled_states_that_follow_the_linear_ones_exactly():
    y, sensor = np.array([0.3, 1.0, 1.2, 2.5, 2.0]), {"H": [[1, 0]], "R": [[1.0]], "F": [[1, 1], [0, 0.8]]}
    mean, cov, _ = exact.joint_gaussian([sensor | {"Q": np.eye(2)}, *[sensor | {"Q": np.diag([0, 0.3])}] * 4], y)
    results = repeated(smc.RaoBlackwellFilter(Rigid(), 3000), y, 16, keep_paths=True, mcmc_steps=3)
    assert_matches(results, mean, exact.marginals(cov), slack=4e-3)
    paths = results[0].paths
    np.testing.assert_allclose(np.diff(paths[:, :, 0]), paths[:, :-1, 1], atol=1e-9)


def test_sampled_states_that_no_noise_reaches_are_refused():
    with pytest.raises(smc.UnsupportedError, match="no noise in some direction"):
        smc.smooth(smc.RaoBlackwellFilter(Rigid(q=0.0), 10, compile=False), [0.0, 1.0, 2.0])
