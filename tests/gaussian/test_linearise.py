"""Linearisations of an ordinary model, against derivatives and moments worked out by hand."""

import numpy as np
import pytest

import smc
from smc.compiler.runtime.interpreter import interpret
from smc.compiler.runtime.kernel import compile_kernel
from smc.distributions import Independent, MultivariateNormal, Normal, WrappedNormal
from smc.gaussian import linearise
from smc.model.step import Step
from smc.timeline import MOVE, Situation
from tests.support import run_body

F, Q = np.array([[1.0, 0.5], [-0.2, 0.9]]), np.array([[0.3, 0.1], [0.1, 0.2]])
ROOT = np.array([[0.5, 0.0], [0.2, 0.4]])


class Radar(smc.Model):
    def transition(self, x, step):
        return MultivariateNormal(F @ x + [1, 2], Q)

    def observation(self, x, step):
        return Independent(Normal(np.hypot(*x), 0.5), WrappedNormal(np.arctan2(x[1], x[0]), 0.1))


class Square(smc.Model):
    def observation(self, x, step):
        return Normal([x[0] ** 2, x[1]], 0.5)


def linearised(method, how, point, make=compile_kernel):
    """A, b and C, about `point`; sigma points are those of N(point, ROOT ROOT')."""

    def body(lane):
        step, x = Step(lane, Situation(MOVE)), np.array([lane.read(0, 0), lane.read(0, 1)], object)
        if how == "extended":
            found = linearise.extended(lambda x: method(x, step), list(x), lane)
        else:
            found = linearise.unscented(lambda z: method(list(x + ROOT @ z), step), 2)
        for k, value in enumerate([*found.matrix.flat, *found.offset, *found.cov.flat]):
            lane.write(1, k, value)

    flat = run_body(body, np.reshape(point, (2, 1)), 10, make=make)[:, 0]
    return flat[:4].reshape(2, 2), flat[4:6], flat[6:].reshape(2, 2)


@pytest.mark.parametrize("make", [compile_kernel, interpret])
def test_both_are_exact_on_a_linear_transition(make):
    A, b, C = linearised(Radar().internals.transition, "extended", [3.0, -1.0], make)
    np.testing.assert_allclose(np.c_[A, b, C], np.c_[F, [1, 2], Q], atol=1e-8)
    A, b, C = linearised(Radar().internals.transition, "unscented", [3.0, -1.0], make)
    np.testing.assert_allclose(np.c_[A, b, C], np.c_[F @ ROOT, F @ [3, -1] + [1, 2], Q], atol=1e-12)


def test_the_extended_one_has_the_radars_jacobian():
    A, b, C = linearised(Radar().internals.observation, "extended", [3.0, 4.0])
    np.testing.assert_allclose(A, [[3 / 5, 4 / 5], [-4 / 25, 3 / 25]], atol=1e-14)
    np.testing.assert_allclose(A @ [3, 4] + b, [5, np.arctan2(4, 3)])
    np.testing.assert_allclose(C, np.diag([0.25, 0.01]))


def test_the_unscented_one_has_the_exact_moments_of_a_square():
    A, b, C = linearised(Square().internals.observation, "unscented", [2.0, 0.0])
    assert b[0] == pytest.approx(4 + 0.25)
    assert (A @ A.T + C)[0, 0] == pytest.approx(4 * 4 * 0.25 + 2 * 0.25**2 + 0.25)


def test_sigma_points_either_side_of_the_cut_are_near_each_other():
    behind, ahead = (linearised(Radar().internals.observation, "unscented", [x, 0.0]) for x in (-20.0, 20.0))
    np.testing.assert_allclose(behind[0], -ahead[0], atol=1e-12)
    np.testing.assert_allclose(behind[2], ahead[2], atol=1e-12)
