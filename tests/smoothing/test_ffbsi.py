"""Smoothers of a ParticleFilter, against exact answers."""

import itertools

import numpy as np
import pytest
from scipy.stats import norm

import smc
from smc.distributions import Dirac, Independent, Mixture, Normal
from smc.smoothing import METHODS
from tests.smoothing import exact, problems
from tests.smoothing.problems import DATA, Drifting, assert_matches, repeated


def assert_drifting(results):
    mean, cov = problems.drifting()
    assert_matches(results, mean, cov.diagonal())
    if results[0].paths is not None:
        gaps = [one.paths[..., 0] - mean for one in results]
        exact.assert_within_error([gap.T @ gap / len(gap) for gap in gaps], cov, slack=2e-3)


@pytest.mark.parametrize("method", ["backward", "genealogy", "marginal"])
def test_moments_and_paths_are_exact_with_inputs_gaps_and_uneven_times(method):
    pf = smc.ParticleFilter(Drifting(), 1000 if method == "marginal" else 5000)
    assert_drifting(repeated(pf, DATA, method=method, keep_paths=method != "marginal"))


@pytest.mark.parametrize("options", [
    {"auxiliary": True}, {"proposal": "extended"}, {"ess_threshold": 0}, {"resampling": "multinomial"},
], ids=str)  # fmt: skip
def test_other_forward_filters(options):
    assert_drifting(repeated(smc.ParticleFilter(Drifting(), 5000, **options), DATA, keep_paths=True))


@pytest.mark.parametrize(("lag", "method"), [(1, "backward"), (3, "backward"), (3, "genealogy"), (3, "marginal")])
def test_moves_that_rewrite_ancestors_leave_no_bias(lag, method):
    move, paths = smc.Metropolis(steps=4, lag=lag), method != "marginal"
    pf = smc.ParticleFilter(Drifting(), 5000 if paths else 600, ess_threshold=1, move=move)
    assert_drifting(repeated(pf, DATA, method=method, keep_paths=paths))


@pytest.mark.parametrize("model, method", [
    (problems.DriftingBatchWithDensities(), "backward"), (problems.DriftingBatch(), "genealogy"),
    (problems.Simulating(), "genealogy"),
])  # fmt: skip
def test_black_boxes_and_simulators(model, method):
    assert_drifting(repeated(smc.ParticleFilter(model, 4000), DATA, method=method, keep_paths=True))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["backward", "marginal"])
def test_switching_model_with_zeros_in_the_switch(method):
    pf = smc.ParticleFilter(problems.switching_model(singular=False), 5000 if method == "backward" else 500)
    results = repeated(pf, problems.SHORT, method=method)
    assert_matches(results, *problems.switching(singular=False), slack=5e-3)
    assert all(one.mode_probabilities[0, 2] == 0 for one in results)


GRID = np.linspace(-7, 7, 1401)


class Volatility(Drifting):
    def transition(self, x, step):
        return Normal(0.9 * x, 0.4)

    def observation(self, x, step):
        return Normal(0, np.exp(x / 2))


def test_nonlinear_model_matches_quadrature_where_the_ancestors_have_coalesced():
    y = Volatility().simulate(120, seed=1).observations
    kernel, likelihoods = norm.pdf(GRID, 0.9 * GRID[:, None], 0.4), norm.pdf(y, 0, np.exp(GRID / 2))
    pf = smc.ParticleFilter(Volatility(), 2000, ess_threshold=1, resampling="multinomial")
    results = repeated(pf, y)
    assert_matches(results, *exact.on_grid(GRID, norm.pdf(GRID), kernel, likelihoods), slack=0.01)
    with pytest.warns(smc.DegeneracyWarning):
        assert results[0].ess[0] > 10 * smc.smooth(pf, y, method="genealogy", seed=0).ess[0]


class Jumping(Drifting):
    def transition(self, x, step):
        return Mixture([0.5, 0.5], [Dirac(x), Normal(x, 0.3)])


@pytest.mark.parametrize("method", ["backward", "marginal"])
def test_a_state_that_stayed_put_keeps_its_ancestor(method):
    y = np.array([1.5, -1.0, -0.5, 1.0, 2.0])
    kernel = 0.5 * np.eye(len(GRID)) + 0.5 * norm.pdf(GRID, GRID[:, None], 0.3) * 0.01
    options = {"mcmc_steps": 5, "keep_paths": True} if method == "backward" else {}
    results = repeated(smc.ParticleFilter(Jumping(), 4000 if options else 600), y, method=method, **options)
    assert_matches(results, *exact.on_grid(GRID, norm.pdf(GRID), kernel, norm.pdf(y[:, None], GRID, 0.8)))
    if options:
        assert np.mean([np.diff(one.paths, axis=1) == 0 for one in results]) > 0.4


class Pausing(Drifting):
    def transition(self, x, step):
        return Dirac(x) if step.sensor == "still" else Normal(x, 0.5 * step.u)


@pytest.mark.parametrize("method", ["backward", "marginal"])
def test_point_masses_on_some_rows(method):
    y, u, sensors = (
        np.array([0.5, 1.0, 0.0, 2.0, 1.0, 0.5]),
        [1, 1, 1, 0, 1, 1],
        [None, None, "still", None, None, None],
    )
    rows = [{"F": [[1]], "Q": [[q]], "H": [[1]], "R": [[0.64]]} for q in (1, 0.25, 0, 0, 0.25, 0.25)]
    mean, cov, _ = exact.joint_gaussian(rows, y)
    results = repeated(smc.ParticleFilter(Pausing(), 1000), y, method=method, u=u, sensors=sensors)
    assert_matches(results, mean, exact.marginals(cov))


class Heading(smc.Model):
    states = angles = ("heading",)
    centre: float = np.pi

    def initial(self, step):
        return Normal(self.centre, 0.1)

    def transition(self, x, step):
        return Normal(x, 0.05)

    def observation(self, x, step):
        return smc.distributions.WrappedNormal(x, 0.05)


@pytest.mark.parametrize("method", METHODS)
def test_angles_across_the_cut_smooth_as_they_do_away_from_it(method):
    wobble = np.array([0.02, -0.02, 0.05, -0.04, 0.0, 0.01])
    near, away = (
        smc.smooth(smc.ParticleFilter(Heading(centre=centre), 400, seed=1), np.angle(np.exp(1j * (centre + wobble))),
                   method=method)
        for centre in (np.pi, 0.0)
    )  # fmt: skip
    assert abs(near.mean).max() <= np.pi
    np.testing.assert_allclose(np.angle(-np.exp(1j * near.mean)), away.mean, atol=1e-9)
    np.testing.assert_allclose(near.std, away.std, atol=1e-9)


@pytest.mark.parametrize("model", [Drifting(), problems.DriftingBatchWithDensities()])
def test_map_is_the_best_of_all_paths_through_the_particles(model):
    data, pf = DATA[:5], smc.ParticleFilter(model, 6, seed=3)
    found = smc.smooth(pf, data, method="map", keep_paths=True)
    clouds = pf.run(data, history=True).history.particles[..., 0]
    paths = np.array(list(itertools.product(*clouds[[0, 2, 3, 4]])))[:, [0, 1, 1, 2, 3]]
    mean, cov = problems.drifting(5)
    best = paths[np.einsum("pi,ij,pj->p", paths - mean, np.linalg.pinv(cov), paths - mean).argmin()]
    np.testing.assert_array_equal(found.mean[:, 0], best)
    np.testing.assert_array_equal(found.paths, found.mean[None])


class Static(smc.Model):
    def initial(self, step):
        return Normal([0.0, 0.0], 1.0)

    def transition(self, x, step):
        return Independent(Normal(0.5 * x[0] + x[1], 0.5), Dirac(x[1]))

    def observation(self, x, step):
        return Normal(x[0], 0.5)


def test_singular_noise_is_right_while_enough_lines_survive():
    y = np.array([0.5, 1.0, 1.2, 0.4])
    rows = [{"F": [[0.5, 1], [0, 1]], "Q": np.diag([0.25, 0]), "H": [[1, 0]], "R": [[0.25]]} for _ in y]
    rows[0]["Q"] = np.eye(2)
    mean, cov, _ = exact.joint_gaussian(rows, y)
    assert_matches(repeated(smc.ParticleFilter(Static(), 5000), y), mean, exact.marginals(cov))


@pytest.mark.parametrize("method", ["backward", "marginal", "map"])
def test_singular_noise_that_collapses_names_a_method_that_works(method):
    model, u = problems.mode_model(1), np.zeros(80)
    y = model.simulate(80, u=u, seed=1)
    with pytest.raises(smc.UnsupportedError, match=r"singular.*KalmanFilter.*FixedLagSmoother"):
        smc.smooth(smc.ParticleFilter(model, 300, seed=1), y, method=method)


def test_genealogy_warns_once_the_paths_have_coalesced():
    y = Volatility().simulate(600, seed=1)
    with pytest.warns(smc.DegeneracyWarning, match=r'coalesced.*method="backward"'):
        found = smc.smooth(smc.ParticleFilter(Volatility(), 200, seed=1), y, method="genealogy")
    assert found.ess[0] < 3
    assert "coalesced" in found.summary()


@pytest.mark.parametrize("method", ["backward", "marginal", "map"])
@pytest.mark.parametrize("model", [problems.Simulating(), problems.DriftingBatch()])
def test_no_density_names_genealogy(model, method):
    with pytest.raises(smc.UnsupportedError, match=r'density.*method="genealogy"'):
        smc.smooth(smc.ParticleFilter(model, 100), DATA, method=method)


def test_marginal_refuses_particles_that_a_move_left_without_ancestors():
    pf = smc.ParticleFilter(Pausing(), 200, ess_threshold=1, move=smc.Metropolis(), seed=1)
    with pytest.raises(smc.UnsupportedError, match=r'no possible ancestor.*method="backward"'):
        smc.smooth(pf, [0.5, 1.0, 0.0], u=[1, 1, 0], method="marginal")


@pytest.mark.slow
def test_robot_in_the_plaza():
    pf = smc.ParticleFilter(smc.models.RangeRobot(), 5000, seed=1)
    found = smc.smooth(pf, smc.datasets.load("plaza"), n_paths=200)
    assert found.rmse() < 0.31 < found.filtered.rmse()
