"""Small problems with exact answers: uneven and equal times, inputs and gaps throughout."""

import functools

import numpy as np

import smc
from smc.distributions import Normal
from tests.smoothing import exact

TIMES = np.array([0.0, 1.0, 1.0, 1.4, 3.0, 3.5, 3.5, 4.5])
STAYS = (2, 6)
DT = np.diff(TIMES, prepend=0.0)
U = np.array([0.0, 1.0, 9.0, -1.0, 0.5, 2.0, -9.0, -0.5])
Y = np.array([0.3, 1.4, 0.9, np.nan, 1.0, 2.9, 2.2, 1.1])
DATA = smc.Data(Y, times=TIMES, u=U)


class Drifting(smc.Model):
    def initial(self, step):
        return Normal(0.0, 1.0)

    def transition(self, x, step):
        return Normal(np.exp(-0.2 * step.dt) * x + step.u * step.dt, 0.5 * np.sqrt(step.dt))

    def observation(self, x, step):
        return Normal(x, 0.8)


class DriftingBatch(smc.BatchModel):
    def sample_initial(self, n, step, rng):
        return rng.normal(size=(n, 1))

    def sample_transition(self, x, step, rng):
        return rng.normal(np.exp(-0.2 * step.dt) * x + step.u * step.dt, 0.5 * np.sqrt(step.dt))

    def log_observation(self, y, x, step):
        return -0.5 * ((y - x[:, 0]) / 0.8) ** 2


class DriftingBatchWithDensities(DriftingBatch):
    def log_initial(self, x, step):
        return -0.5 * x[:, 0] ** 2

    def log_transition(self, new, x, step):
        return -2 * (new - np.exp(-0.2 * step.dt) * x - step.u * step.dt)[:, 0] ** 2 / step.dt


class Simulating(Drifting):
    def transition(self, x, step):
        return step.draw(super().transition(x, step))


@functools.cache
def drifting(stop=8):
    """The exact mean, `(T,)`, and covariance, `(T, T)`, given the first `stop` rows."""
    rows = [
        {"F": [[np.exp(-0.2 * dt)]], "c": u * dt, "Q": [[0.25 * dt if t else 1.0]], "H": [[1.0]], "R": [[0.64]]}
        for t, (dt, u) in enumerate(zip(DT[:stop], U, strict=False))
    ]
    mean, cov, _ = exact.joint_gaussian(rows, Y[:stop])
    return mean[:, 0], cov[:, 0, :, 0]


SWITCH, FIRST = np.array([[0.7, 0.3, 0.0], [0.2, 0.5, 0.3], [0.4, 0.0, 0.6]]), np.array([0.6, 0.4, 0.0])
_NOISES, _DAMPING, _ERRORS = (0.05, 1.0, 0.3), (1.0, 0.8, 0.0), (0.3, 0.6, 1.5)
SHORT = DATA[:6]


def mode_parts(mode, dt, u, singular):
    """Position and speed. If `singular`, one noise drives both."""
    push = np.array([0.5 * dt * dt, dt])
    return {
        "F": np.array([[1, dt], [0, _DAMPING[mode]]]),
        "Q": _NOISES[mode] * (np.outer(push, push) + (0 if singular else 0.5) * dt * np.eye(2)),
        "c": push * u,
    }


def mode_model(mode, singular=True):
    def part(name):
        return lambda step: mode_parts(mode, step.dt, step.u, singular)[name]

    start = {"initial_mean": [0.2 * mode, 0.0], "initial_cov": np.eye(2)}
    return smc.LinearGaussian(F=part("F"), Q=part("Q"), transition_offset=part("c"), H=[1, 0], R=_ERRORS[mode], **start)


def mode_row(t, mode, singular=True):
    move = {"F": np.eye(2), "Q": np.zeros((2, 2))} if t in STAYS else mode_parts(mode, DT[t], U[t], singular)
    return (move if t else {"c": [0.2 * mode, 0.0], "Q": np.eye(2)}) | {"H": [[1.0, 0.0]], "R": [[_ERRORS[mode]]]}


def switching_model(singular=True):
    return smc.SwitchingLinear([mode_model(mode, singular) for mode in range(3)], SWITCH, FIRST)


@functools.cache
def switching(singular=True, stop=6):
    """The exact means, covariances and mode probabilities."""
    return exact.enumerated(functools.partial(mode_row, singular=singular), SWITCH, FIRST, Y[:stop], STAYS)


def second_moments(mean, cov, centre):
    """About a fixed centre, so that independent estimates of them may be averaged."""
    return cov + (mean - centre)[..., None] * (mean - centre)[..., None, :]


def assert_matches(results, mean, cov, modes=None, slack=2e-3):
    """`slack` is for the bias of a finite cloud, which falls as 1 / N."""
    mean = np.reshape(mean, results[0].mean.shape)
    exact.assert_within_error([one.mean for one in results], mean, slack=slack)
    squares = [second_moments(one.mean, one.cov, mean) for one in results]
    exact.assert_within_error(squares, np.reshape(cov, results[0].cov.shape), slack=slack)
    if modes is not None:
        exact.assert_within_error([one.mode_probabilities for one in results], modes, slack=slack)


def repeated(filter, data, count=20, **options):
    return [smc.smooth(filter, data, seed=seed, **options) for seed in range(count)]
