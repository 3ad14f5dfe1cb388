"""`clusters()`: mixtures come apart into their components, and a single mode stays whole."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import smc
from smc.distributions import Normal
from smc.filters.clusters import clusters_of


def of(x, weights=None, angles=None, **options):
    x = np.reshape(x, (len(x), -1)).astype(float)
    weights = np.ones(len(x)) if weights is None else weights
    return clusters_of(x.T, weights, angles or [False] * x.shape[1], **options)


class Squared(smc.Model):
    def initial(self, step):
        return Normal(0.3, 1)

    def transition(self, x, step):
        return Normal(x, 0.01)

    def observation(self, x, step):
        return Normal(x**2, 0.1)


def test_two_peaks_have_the_weights_and_moments_that_quadrature_gives():
    pf = smc.ParticleFilter(Squared(), 50_000, seed=0)
    assert len(pf.clusters()) == 1
    pf.step(1.0)
    x = np.linspace(-2, 2, 4001)
    density = np.exp(-0.5 * (x - 0.3) ** 2 - 50 * (x * x - 1) ** 2)
    for cluster, side in zip(pf.clusters(), (x > 0, x < 0), strict=True):
        assert cluster.weight == pytest.approx(density[side].sum() / density.sum(), abs=0.03)
        assert cluster.mean[0] == pytest.approx(np.average(x[side], weights=density[side]), abs=0.005)
        assert cluster.cov[0, 0] == pytest.approx(np.cov(x[side], aweights=density[side]), rel=0.15)


@pytest.mark.parametrize("n", [1, 2, 30, 1000, 20_000])
@pytest.mark.parametrize("d", [1, 3, 8])
def test_one_mode_stays_whole(n, d):
    rng = np.random.default_rng(n + d)
    normal = rng.normal(size=(n, d))
    banana = normal + np.roll(normal, 1, 1) ** 2 * (np.arange(d) == 1)
    copies = normal[np.sort(rng.integers(max(n // 20, 1), size=n))]
    shapes = normal, banana, copies, np.zeros((n, d)), normal[:, [0] * d], rng.random((n, d)), rng.poisson(4, (n, d))
    for x in (*shapes, rng.standard_t(3, (n, d))):
        for weights in (None, np.exp(2 * rng.normal(size=n))):
            assert [cluster.weight for cluster in of(x, weights)] == [pytest.approx(1)]


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(0, 2**32), st.integers(2, 12), st.integers(2, 5))
def test_far_modes_are_all_found_in_any_units(seed, k, d):
    rng = np.random.default_rng(seed)
    centres = 15.0 * np.transpose(np.unravel_index(rng.choice(6**d, k, replace=False), [6] * d))
    labels, units = rng.choice(k, 4000, p=rng.dirichlet([5] * k)), 10 ** rng.uniform(-6, 6, d)
    x = (centres[labels] + rng.normal(size=(4000, d))) * units
    assert [cluster.weight for cluster in of(x)] == pytest.approx(np.sort(np.bincount(labels))[::-1] / 4000, abs=0.002)


def test_modes_that_touch_or_lie_slantwise_or_are_light_are_parted():
    rng = np.random.default_rng(0)
    side, (a, b) = np.arange(5000) % 2, rng.normal(size=(2, 5000))
    assert len(of(a + 5 * side)) == 2
    assert len(of(np.c_[20 * a + b + 8 * side, 20 * a - b - 8 * side])) == 2
    assert of(a + 50 * side, np.where(side, 1e-4, 1))[1].weight == pytest.approx(1e-4, rel=0.01)
    assert [len(of(0.01 * a + side, resolution=np.array([width]))) for width in (0.1, 2)] == [2, 1]


def test_angles_join_across_the_cut():
    noise = 0.1 * np.random.default_rng(0).normal(size=3000)
    found = of(np.angle(np.exp(1j * (noise + np.pi * (np.arange(3000) < 2000)))), angles=[True])
    assert [abs(cluster.mean[0]) for cluster in found] == pytest.approx([np.pi, 0], abs=0.02)
    assert [cluster.std[0] for cluster in found] == pytest.approx([0.1, 0.1], rel=0.1)


def test_gaussian_particles_bring_their_own_spread():
    def mode(mean):
        return smc.LinearGaussian(F=1, Q=1, H=1, R=1, initial_mean=mean, initial_cov=1)

    (only,) = smc.KalmanFilter(mode(3)).clusters()
    assert (only.weight, only.mean[0], only.cov[0, 0]) == pytest.approx((1, 3, 1))
    for gap, count in ((1, 1), (20, 2)):
        model = smc.SwitchingLinear([mode(0), mode(gap)], np.eye(2) * 0.8 + 0.1)
        assert len(smc.RaoBlackwellFilter(model, 100, seed=0).clusters()) == count
