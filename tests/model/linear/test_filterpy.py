import copy

import numpy as np
import pytest
from filterpy.kalman import (
    ExtendedKalmanFilter,
    IMMEstimator,
    KalmanFilter,
    MerweScaledSigmaPoints,
    UnscentedKalmanFilter,
)

import smc
from tests.model.linear.exact import assert_exact, random_parts

pytestmark = pytest.mark.filterwarnings("ignore::smc.DegeneracyWarning", "error::smc.SlowModelWarning")

SWITCH = np.array([[0.8, 0.2], [0.4, 0.6]])
Y = np.random.default_rng(0).normal(size=(5, 2))


def filled(kf, seed, column=False):
    parts = random_parts(np.random.default_rng(seed))
    kf.x, kf.P, kf.F, kf.Q, kf.H, kf.R = (parts[name] for name in ("initial_mean", "initial_cov", *"FQHR"))
    kf.x = kf.x[:, None] if column else kf.x
    return kf


def extended(seed):
    kf = filled(ExtendedKalmanFilter(3, 2), seed, column=True)
    kf.HJacobian, kf.Hx = lambda x: kf.H, lambda x: kf.H @ x
    return kf


class Redrawing(UnscentedKalmanFilter):
    """Exact on a linear model. That of filterpy 1.4.5 is not, as it updates with sigma points that lack Q."""

    def predict(self):
        super().predict()
        self.sigmas_f = self.points_fn.sigma_points(self.x, self.P)


def unscented(seed):
    points = MerweScaledSigmaPoints(3, 0.5, 2, 0)
    kf = Redrawing(3, 2, 1.0, lambda x: kf.H @ x, lambda x, dt: kf.F @ x, points)
    return filled(kf, seed)


class Pendulum(ExtendedKalmanFilter):
    def __init__(self):
        super().__init__(2, 1)
        self.x, self.Q = np.array([0.5, 0.0]), 0.01 * np.eye(2)

    def predict_x(self, u=0):
        self.F = np.array([[1, 0.1], [-0.1 * np.cos(self.x[0]), 1]])
        self.x = self.x + 0.1 * np.array([self.x[1], u - np.sin(self.x[0])])

    def update(self, z):
        super().update(z, lambda x: np.array([[np.cos(x[0]), 0]]), lambda x: np.sin(x[:1]))


def own_loop(kf, y, u=None):
    means, total = [], 0.0
    for t, row in enumerate(y):
        kf.predict(**({} if u is None else {"u": u[t]}))
        kf.update(row)
        means.append(kf.x.ravel().copy())
        total += kf.log_likelihood
    return np.array(means), total


def swinging():
    points = MerweScaledSigmaPoints(2, 0.5, 2, 1)
    return UnscentedKalmanFilter(2, 1, 0.1, lambda x: np.sin(x[:1]), lambda x, dt: x + dt * np.cos(x[::-1]), points)


def with_inputs():
    kf = filled(KalmanFilter(3, 2), 1)
    kf.B = np.arange(6.0).reshape(3, 2)
    return kf


def fading():
    kf = filled(KalmanFilter(3, 2), 1)
    kf.alpha = 1.1
    return kf


@pytest.mark.parametrize(
    ("make", "y", "u"),
    [
        (lambda: filled(KalmanFilter(3, 2), 1, column=True), Y, None),
        (with_inputs, Y, Y[::-1]),
        (with_inputs, Y, None),
        (fading, Y, None),
        (Pendulum, Y[:, :1], Y[:, 1]),
        (swinging, Y[:, :1], None),
    ],
)
def test_one_mode_equals_filterpys_own_loop_and_leaves_the_object_alone(make, y, u):
    kf = make()
    before = copy.deepcopy(vars(kf))
    result = smc.RaoBlackwellFilter(smc.SwitchingLinear([kf], [[1]]), 5).run(y, u=u)
    for name, value in before.items():
        if isinstance(value, np.ndarray):
            np.testing.assert_array_equal(getattr(kf, name), value)
    means, total = own_loop(kf, y, u)
    np.testing.assert_allclose(result.mean, means, atol=1e-9)
    assert result.log_likelihood == pytest.approx(total, abs=1e-9)


@pytest.mark.parametrize("proposal", ["prior", "optimal", "enumerate"])
@pytest.mark.parametrize("kinds", [(extended, unscented), (unscented, lambda seed: filled(KalmanFilter(3, 2), seed))])
def test_called_filters_give_the_numbers_of_the_compiled_step(proposal, kinds):
    y = Y.copy()
    y[1] = y[3, 0] = np.nan
    called, plain = [make(k) for k, make in enumerate(kinds)], [filled(KalmanFilter(3, 2), k) for k in range(2)]
    filters = [
        smc.RaoBlackwellFilter(smc.SwitchingLinear(m, SWITCH), 12, proposal=proposal, seed=0) for m in (called, plain)
    ]
    assert_exact(*(rb.run(y, times=[0, 1, 2, 2, 3]) for rb in filters))


def test_called_filters_simulate_as_their_matrices_do():
    called, plain = [extended(0), unscented(1)], [filled(KalmanFilter(3, 2), k) for k in range(2)]
    a, b = (smc.SwitchingLinear(modes, SWITCH) for modes in (called, plain))
    np.testing.assert_allclose(a.simulate(8, seed=0).observations, b.simulate(8, seed=0).observations, atol=1e-9)
    assert_exact(*(smc.ParticleFilter(model, 10, seed=0).run(Y) for model in (a, b)))


def test_an_imm_converts_in_one_call():
    filters = [filled(KalmanFilter(3, 2), k) for k in range(2)]
    filters[1].x, filters[1].P = filters[0].x, filters[0].P  # then the estimator's first step is exact
    imm = IMMEstimator(filters, [0.9, 0.1], SWITCH)
    assert smc.SwitchingLinear.from_imm(imm, names=["a", "b"]).mode_names == ("a", "b")
    estimate = smc.RaoBlackwellFilter(imm, 2, proposal="enumerate").step(Y[0])
    imm.predict()
    imm.update(Y[0])
    np.testing.assert_allclose(estimate.mode_probabilities, imm.mu)
    np.testing.assert_allclose(estimate.mean, imm.x)
    np.testing.assert_allclose(estimate.cov, imm.P)


def test_bad_filters_are_named():
    kf = KalmanFilter(2, 1)
    kf.Q = -np.eye(2)
    with pytest.raises(smc.ParameterError, match="Q of mode 'odd' is not positive semi-definite"):
        smc.SwitchingLinear({"odd": kf}, [[1]])
    with pytest.raises(smc.FieldError, match="update of mode 0 needs HJacobian and Hx"):
        smc.SwitchingLinear([ExtendedKalmanFilter(2, 1)], [[1]])
    kf = extended(0)
    kf.Hx = lambda x: x[5]
    with pytest.raises(smc.ModelError, match=r"At step 0.*mode 'odd', IndexError"):
        smc.RaoBlackwellFilter(smc.SwitchingLinear({"odd": kf}, [[1]]), 3).run(Y)
