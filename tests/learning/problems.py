"""Small problems whose likelihoods are known exactly."""

import numpy as np
from scipy import stats

import smc
from smc.distributions import LogNormal, Normal

NILE = np.asarray(smc.datasets.load("nile").y, float).ravel()
NILE_PRIOR = {"q": LogNormal(7.0, 1.0), "r": LogNormal(9.0, 1.0)}


class Level(smc.Model):
    q: float = 1469.1
    r: float = 15099.0
    first_variance: float = 1e7

    def initial(self, step):
        return Normal(0, np.sqrt(self.first_variance))

    def transition(self, x, step):
        return Normal(x, np.sqrt(self.q))

    def observation(self, x, step):
        return Normal(x, np.sqrt(self.r))


def linear_level(q, r):
    return smc.LinearGaussian(F=1, Q=q, H=1, R=r, initial_mean=0, initial_cov=1e7)


def level_log_likelihood(y, q, r, first_variance=1e7):
    """By the scalar Kalman recursion, for whole grids of q and r."""
    mean, variance, total = 0.0, first_variance, 0.0
    for value in y:
        spread = variance + r
        total = total - 0.5 * (np.log(2 * np.pi * spread) + (value - mean) ** 2 / spread)
        mean, variance = mean + variance / spread * (value - mean), variance * r / spread + q
    return total


def nile_posterior(y):
    """The posterior means and variances of log q and log r, by quadrature."""
    a, b = np.meshgrid(np.linspace(1, 13, 200), np.linspace(4, 14, 200), indexing="ij")
    log = level_log_likelihood(y, np.exp(a), np.exp(b)) + stats.norm.logpdf(a, 7, 1) + stats.norm.logpdf(b, 9, 1)
    weights = np.exp(log - log.max()) / np.exp(log - log.max()).sum()
    return {name: ((weights * x).sum(), (weights * x * x).sum() - (weights * x).sum() ** 2)
            for name, x in (("q", a), ("r", b))}  # fmt: skip


def nile_interval(name):
    """The 95 % profile interval of q or r, from a fine grid."""
    q, r = np.geomspace(20, 30_000, 600), np.geomspace(3000, 50_000, 600)
    heights = level_log_likelihood(NILE, q[:, None], r).max(axis=int(name == "q"))
    return (q if name == "q" else r)[heights > heights.max() - 1.92073][[0, -1]]


def nile_log_evidence(y):
    a, b = np.meshgrid(np.linspace(1, 13, 201), np.linspace(4, 14, 201), indexing="ij")
    log = level_log_likelihood(y, np.exp(a), np.exp(b)) + stats.norm.logpdf(a, 7, 1) + stats.norm.logpdf(b, 9, 1)
    return log.max() + np.log(np.exp(log - log.max()).sum() * 0.06 * 0.05)


def assert_mean(draws, expected, largest_error):
    """Within four standard errors, which must be small enough for that to say something."""
    error = smc.sampling.standard_error(draws)
    assert np.all(error < largest_error)
    assert np.all(abs(draws.mean(axis=(0, 1)) - expected) < 4 * error)


def assert_nile_posterior(posterior, y, largest_error):
    for name, (mean, variance) in nile_posterior(y).items():
        draws = np.log(posterior.samples[name])
        assert_mean(draws, mean, largest_error * variance**0.5)
        assert_mean((draws - mean) ** 2, variance, 2 * largest_error * variance)


class Shifted(smc.Model):
    """With a normal prior on `shift`, the shift, states and observations are jointly normal."""

    shift: float = 0.0

    def initial(self, step):
        return Normal(self.shift, 1)

    def transition(self, x, step):
        return Normal(0.8 * x + step.u, np.sqrt(step.dt))

    def observation(self, x, step):
        return Normal(x, 0.7)


# Uneven times, an equal time, inputs and a missing value.
SHIFTED = smc.Data([1.5, 0.2, 0.9, np.nan, -1.0, 2.0], times=[0, 0.5, 0.5, 2, 2.3, 4], u=[0, 0.5, 0, -1, 0.3, 1])


def shifted_posterior(prior_sd):
    """The mean and covariance of (shift, states) given SHIFTED."""
    loads, means = [np.eye(7)[0] * prior_sd], [0.0, 0.0]
    loads.append(loads[0] + np.eye(7)[1])
    for t, dt in enumerate(np.diff(SHIFTED.times), 1):
        loads.append(0.8 * loads[-1] + np.sqrt(dt) * np.eye(7)[t + 1] if dt else loads[-1])
        means.append(0.8 * means[-1] + SHIFTED.u[t] if dt else means[-1])
    y, means, cov = np.array([np.nan, *SHIFTED.y]), np.array(means), np.array(loads) @ np.array(loads).T
    seen = ~np.isnan(y)
    gain = cov[:, seen] @ np.linalg.inv(cov[seen][:, seen] + 0.49 * np.eye(seen.sum()))
    return means + gain @ (y - means)[seen], cov - gain @ cov[seen]


def assert_shifted_posterior(posterior, largest_error):
    mean, cov = shifted_posterior(1.0)
    gaps = np.concatenate([posterior.samples["shift"][..., None], posterior.paths[..., 0]], -1) - mean
    assert_mean(gaps, 0, largest_error)
    assert_mean(gaps**2, np.diag(cov), largest_error)
    assert_mean(gaps[..., 1:] * gaps[..., :-1], np.diag(cov, 1), largest_error)


def two_means(low, high, stay=0.9):
    """A hidden Markov model, as a switching linear one whose state is idle."""
    modes = [smc.LinearGaussian(F=0, Q=0.5, H=1, R=0.5, initial_mean=0, initial_cov=0.5, observation_offset=mean)
             for mean in (low, high)]  # fmt: skip
    return smc.SwitchingLinear(modes, [[stay, 1 - stay], [1 - stay, stay]])


def two_means_log_likelihood(y, low, high, stay=0.9):
    shares, total = np.full(2, 0.5), 0.0
    for densities in stats.norm.pdf(np.reshape(y, (-1, 1)), [low, high]):
        total += np.log(shares @ densities)
        shares = shares * densities / (shares @ densities) @ [[stay, 1 - stay], [1 - stay, stay]]
    return total
