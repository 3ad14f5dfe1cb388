"""Small models with exact answers, which owe nothing to the library's own Kalman step."""

from types import SimpleNamespace

import numpy as np
from scipy import stats

import smc
from smc.distributions import MultivariateNormal, Normal


class Walk(smc.Model):
    """A scalar autoregression with inputs, in continuous time."""

    rho: float = 0.9
    q: float = 0.5
    r: float = 0.8

    def initial(self, step):
        return Normal(0, 2)

    def transition(self, x, step):
        return Normal(self.rho**step.dt * x + (0 if step.u is None else step.u), self.q * np.sqrt(step.dt))

    def observation(self, x, step):
        return Normal(x, self.r * (3 if step.sensor == "rough" else 1))


def walk_exact(model, y, times=None, u=None, sensors=None):
    dt = np.diff(np.arange(len(y)) if times is None else times, prepend=np.nan)
    mean, variance, rows = 0.0, 4.0, []
    for t, value in enumerate(np.ravel(y)):
        if dt[t] > 0:
            mean = model.rho ** dt[t] * mean + (0 if u is None else u[t])
            variance = model.rho ** (2 * dt[t]) * variance + model.q**2 * dt[t]
        total, increment = variance + (model.r * (3 if sensors and sensors[t] == "rough" else 1)) ** 2, 0.0
        if not np.isnan(value):
            increment = stats.norm.logpdf(value, mean, np.sqrt(total))
            mean, variance = mean + variance / total * (value - mean), variance * (1 - variance / total)
        rows.append((mean, variance, increment))
    mean, variance, increments = np.transpose(rows)
    return SimpleNamespace(mean=mean[:, None], cov=variance[:, None, None], log_likelihood=increments.sum())


F, Q, R = np.array([[1, 0.5], [0, 0.9]]), np.array([[0.3, 0.1], [0.1, 0.2]]), np.array([[1, 0.6], [0.6, 0.8]])


class Pair(smc.Model):
    """Two states, both observed, with correlated noise."""

    states = ("position", "speed")

    def initial(self, step):
        return Normal([0, 1], 1)

    def transition(self, x, step):
        return MultivariateNormal(F @ x, Q)

    def observation(self, x, step):
        return MultivariateNormal(x, R)


def pair_exact(y):
    mean, cov, means, covs, total = np.array([0.0, 1]), np.eye(2), [], [], 0.0
    for t, row in enumerate(y):
        if t:
            mean, cov = F @ mean, F @ cov @ F.T + Q
        if (seen := ~np.isnan(row)).any():
            spread = (cov + R)[seen][:, seen]
            total += stats.multivariate_normal.logpdf(row[seen], mean[seen], spread)
            gain = cov[:, seen] @ np.linalg.inv(spread)
            mean, cov = mean + gain @ (row - mean)[seen], cov - gain @ cov[seen]
        means.append(mean)
        covs.append(cov)
    return SimpleNamespace(mean=np.array(means), cov=np.array(covs), log_likelihood=total)


def assert_close_on_average(samples, exact, n_errors=5):
    """The mean over independent runs is within a few of its standard errors of `exact`."""
    samples = np.asarray(samples)
    error = samples.std(0, ddof=1) / np.sqrt(len(samples))
    assert (abs(samples.mean(0) - exact) <= n_errors * error + 1e-12).all(), (samples.mean(0) - exact) / error


def assert_matches(results, exact):
    assert_close_on_average([r.mean for r in results], exact.mean)
    assert_close_on_average([r.cov for r in results], exact.cov)
    assert_close_on_average([np.exp(r.log_likelihood - exact.log_likelihood) for r in results], 1)
