"""The exact posterior of a linear Gaussian model, by conditioning the joint law of all its states in fractions."""

from fractions import Fraction
from typing import NamedTuple

import numpy as np

_HUGE = Fraction(2**700)  # stands for infinity: what it leaves out is far below a double's last digit


class Problem(NamedTuple):
    """The first state has mean 0 and covariance `start`. A row at the time of the one before has no move."""

    F: np.ndarray
    Q: np.ndarray
    H: np.ndarray
    R: np.ndarray
    start: np.ndarray
    y: np.ndarray
    times: np.ndarray


class Singular(Exception):
    """The observations have no density."""


def _exact(array):
    return np.vectorize(lambda v: _HUGE if v == np.inf else Fraction(v), otypes=[object])(np.asarray(array, float))


def _rounded(array):
    return np.vectorize(lambda v: float(v) if abs(v) < 2**350 else np.inf, otypes=[float])(array)


def posterior(problem):
    """`found[s][t]` is the mean and covariance of the state at row t, given the rows up to s.

    Each earlier state keeps its covariance with the present one, so there is no backward pass to share a fault with.
    """
    F, Q, H, R, cov = map(_exact, problem[:5])
    d, p, found = len(F), len(H), []
    mean, earlier = _exact(np.zeros(d)), []  # of each earlier state: mean, covariance, and that with the present
    for t, y in enumerate(problem.y):
        if t and problem.times[t] > problem.times[t - 1]:
            mean, cov, earlier = F @ mean, F @ cov @ F.T + Q, [(m, P, C @ F.T) for m, P, C in earlier]
        # The observation's noise joins the present state, and is then observed with it, a component at a time.
        zeros = _exact(np.zeros((d, p)))
        mean, cov = np.append(mean, zeros[0]), np.block([[cov, zeros], [zeros.T, R]])
        earlier = [(m, P, np.hstack([C, zeros])) for m, P, C in earlier]
        for k in np.flatnonzero((y == y) & np.isfinite(np.diag(problem.R))):
            h = np.append(H[k], _exact(np.eye(p)[k]))
            own, error = cov @ h, Fraction(y[k]) - h @ mean
            if (variance := h @ own) == 0:
                raise Singular
            for j, (m, P, C) in enumerate(earlier):
                gain = (shared := C @ h) / variance
                earlier[j] = m + gain * error, P - np.outer(gain, shared), C - np.outer(gain, own)
            mean, cov = mean + own * (error / variance), cov - np.outer(own / variance, own)
        mean, cov = mean[:d], cov[:d, :d]
        earlier = [(m, P, C[:, :d]) for m, P, C in earlier] + [(mean, cov, cov)]
        found.append([(_rounded(m), _rounded(P)) for m, P, _ in earlier])
    return found
