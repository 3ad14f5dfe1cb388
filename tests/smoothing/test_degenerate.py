"""Random degenerate linear models, filtered and smoothed, against exact rational arithmetic.

`python -m tests.smoothing.test_degenerate FIRST STOP` tries more seeds, and lists those that fail.
"""

import sys

import numpy as np
import pytest

import smc
from tests.smoothing.rational import Problem, Singular, posterior

KINDS = ("singular", "noiseless", "vague", "scaled", "infinite")
PROPOSALS = ("optimal", "prior", "enumerate")
ACCURACY = 1e-4  # of a standard deviation
DIGITS = 1e-12  # of the largest value or spread in play, below which a double cannot be expected to see


def random_problem(seed):
    """Numbers have few bits, so that a matrix of low rank has that rank as a float too."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    d, p, length = rng.integers(1, 5), rng.integers(1, 4), rng.integers(2, 9)

    def matrix(*shape):
        return rng.integers(-12, 13, shape) / 8 * (rng.random(shape) < rng.choice([0.5, 1]))

    def covariance(size, least_rank=0):
        root = matrix(size, rng.integers(0, size + 1))
        return root @ root.T + np.diag(rng.integers(1, 9, size) / 8) * (least_rank > 0)

    F = [matrix(d, d), np.eye(d) + np.triu(matrix(d, d), 1), matrix(d, d) / 16 + np.diag(np.arange(d) == 0)]
    F, H, Q, start = F[rng.integers(3)], matrix(p, d), covariance(d), covariance(d, rng.integers(2))
    R = covariance(p, kind != "noiseless" and (kind != "infinite" or rng.integers(3)))
    if kind == "singular" and rng.random() < 0.3:
        length, Q = 25, Q * rng.integers(2)
    if kind == "vague":
        wide = rng.integers(0, 67)  # the variances span up to 2^66, or twenty orders
        tight = rng.integers(0, 67 - wide, 2)
        start, Q, R = np.diag(2.0 ** (wide * (rng.random(d) < 0.8))), Q / 2.0 ** tight[0], R / 2.0 ** tight[1]
    if kind == "scaled":
        units, y_units = 2.0 ** rng.integers(-16, 18, d), 2.0 ** rng.integers(-16, 18, p)
        F, H = F * units[:, None] / units, H * y_units[:, None] / units
        Q, start, R = Q * np.outer(units, units), start * np.outer(units, units), R * np.outer(y_units, y_units)

    x, y, moves = draw(rng, np.minimum(start, 100) if kind == "vague" else start), [], rng.random(length) < 0.9
    for t in range(length):
        x = F @ x + draw(rng, Q) if t and moves[t] else x
        y.append(H @ x + draw(rng, R))
    y = np.where((rng.random((length, p)) < 0.15) | (rng.random((length, 1)) < 0.2), np.nan, y)
    if kind == "infinite":
        for cov, chance in ((start, 0.7), (Q, 0.1), (R, 0.1)):
            chosen = rng.random(len(cov)) < chance
            cov[chosen] = cov[:, chosen] = 0.0
            cov[chosen, chosen] = np.inf
    return Problem(F, Q, H, R, start, y, np.cumsum(moves) * 1.0)


def draw(rng, cov):
    sd = np.sqrt(np.diag(cov)) + (np.diag(cov) == 0)
    values, vectors = np.linalg.eigh(cov / np.outer(sd, sd))
    return sd * (vectors @ (np.sqrt(values * (values > 1e-12)) * rng.normal(size=len(cov))))


def assert_right(name, means, covs, right, spread):
    """Errors count in standard deviations. A state that is known exactly is judged by the `spread` that it had."""
    right_means, right_covs = right
    sd = np.sqrt(np.einsum("tii->ti", right_covs))
    finite = np.isfinite(sd)
    assert (np.isfinite(np.einsum("tii->ti", covs)) == finite).all(), f"{name}: which variances are infinite"
    sd = np.where(finite, sd, 1.0)
    slack = ACCURACY * sd + DIGITS * (spread + abs(right_means).max(0)) + 1e-300
    assert (worst := (abs(means - right_means) / slack)[finite].max(initial=0)) <= 1, f"{name}: means, {worst:.2g}"
    both = finite[:, :, None] & finite[:, None, :]
    allowed = slack[:, :, None] * (sd + slack)[:, None, :] + 1e-300
    errors = abs(np.where(both, covs, 0) - np.where(both, right_covs, 0)) / (allowed + allowed.transpose(0, 2, 1))
    assert errors.max() <= 1, f"{name}: covariances, {errors.max():.2g}"


def assert_paths_follow(name, paths, right, spread):
    """Each state's mean and variance over the paths, within six standard errors."""
    sd, error = np.sqrt(np.einsum("tii->ti", right[1])), 6 / np.sqrt(len(paths))
    slack = 1e3 * DIGITS * (spread + abs(right[0]).max(0))
    assert (abs(paths.mean(0) - right[0]) <= error * sd + slack).all(), f"{name}: means of paths"
    assert (abs(paths.std(0) - sd) <= error * sd / np.sqrt(2) + slack).all(), f"{name}: spreads of paths"


def check(seed, compile=False):
    """Gives False if the observations have no density, so that there is nothing to compare."""
    try:
        compare(random_problem(seed), KINDS[seed % len(KINDS)], seed, compile)
    except Singular:
        return False
    return True


def compare(problem, kind, seed=0, compile=False):
    given = posterior(problem)
    F, Q, H, R, start, y, times = problem
    model = smc.LinearGaussian(F=F, Q=Q, H=H, R=R, initial_mean=np.zeros(len(F)), initial_cov=start)
    twice = smc.SwitchingLinear([model, model], [[0.5, 0.5], [0.5, 0.5]])  # alike, so that the answer is the same
    last, lag = len(y) - 1, 1 + seed % 3

    def right(delay):
        return tuple(map(np.array, zip(*(given[min(t + delay, last)][t] for t in range(len(y))), strict=True)))

    variances = np.vstack([np.einsum("tii->ti", right(0)[1]), np.diag(Q), np.diag(start)])
    spread = np.sqrt(np.where(np.isfinite(variances), variances, 1.0).max(0))
    if kind == "vague":
        spread = np.minimum(spread, 1.0)  # a vague prior is no excuse
    elif kind != "scaled":
        spread = spread.max() + abs(np.where(np.isfinite(variances[: len(y)]), right(0)[0], 0)).max()
    proper = bool(np.isfinite(right(last)[1]).all())
    for name, filter in (
        ("Kalman", smc.KalmanFilter(model, compile=compile, seed=seed)),
        (
            "Rao-Blackwell",
            smc.RaoBlackwellFilter(twice, 2, proposal=PROPOSALS[seed // 3 % 3], compile=compile, seed=seed),
        ),
    ):
        whole = smc.smooth(filter, y, times=times, n_paths=200, keep_paths=proper)
        assert_right(f"{name} filter", whole.filtered.mean, whole.filtered.cov, right(0), spread)
        assert_right(f"{name} smoother", whole.mean, whole.cov, right(last), spread)
        if proper:
            assert_paths_follow(name, whole.paths, right(last), spread)
        if name == "Kalman" or seed % 4 == 0:
            lagged = smc.FixedLagSmoother(filter, lag)
            found = [lagged.step(row, time=time) for row, time in zip(y, times, strict=True)][lag:] + lagged.flush()
            means, covs = np.array([one.mean for one in found]), np.array([one.cov for one in found])
            assert_right(f"{name} at a lag", means, covs, right(lag), spread)


@pytest.mark.slow
@pytest.mark.parametrize("F, Q, R, start, y", [
    ([[0.8, 0.2], [0.2, 0.8]], np.full((2, 2), 0.01), 0.25, 4, 5 + 5 * 0.6 ** np.arange(50)),
    ([[0.9, 0.1], [0.1, 0.5]], np.zeros((2, 2)), 1, 1, np.zeros(30)),
    ([[1, 1], [0, 1]], 1e-4 * np.eye(2), 0.01, 1e12, [0.3, np.nan, 2.1, 2.9, 4.0]),
    ([[3, 0.5], [0.25, 0.5]], np.zeros((2, 2)), 1, 1, np.cos(np.arange(45))),
], ids=["one shared shock", "no process noise", "a vague prior and a gap", "noiseless growth"])  # fmt: skip
def test_models_that_defeat_the_usual_recursions(F, Q, R, start, y):
    y, H = np.reshape(y, (-1, 1)), np.array([[1.0, 0]])
    problem = Problem(np.array(F), Q, H, np.array([[R]]), start * np.eye(2), y, np.arange(len(y)) * 1.0)
    compare(problem, "vague")


@pytest.mark.parametrize("compile", [False, True])
def test_a_row_with_no_move_and_no_observation_changes_no_mode(compile):
    modes = [smc.LinearGaussian(F=1, Q=q, H=1, R=1, initial_mean=5, initial_cov=1) for q in (0.1, 3)]
    pf = smc.RaoBlackwellFilter(smc.SwitchingLinear(modes, np.full((2, 2), 0.5)), 20, compile=compile, seed=0)
    found = pf.run([4.0, 6.0, np.nan], times=[0, 1, 1])
    np.testing.assert_allclose(found.mean[2], found.mean[1])
    np.testing.assert_allclose(found.cov[2], found.cov[1])


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_filters_and_smoothers_match_rational_arithmetic(kind):
    seeds = range(KINDS.index(kind), 150, len(KINDS))
    assert sum(map(check, seeds)) >= 8


@pytest.mark.parametrize("seed", [2829, 3854, 4439])
def test_round_off_makes_no_new_infinite_direction(seed):
    assert check(seed)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_so_do_their_compiled_kernels(kind):
    small = (seed for seed in range(KINDS.index(kind), 500, len(KINDS)) if random_problem(seed).H.shape == (2, 2))
    assert any(check(seed, compile=True) for seed in small)


if __name__ == "__main__":
    compared = 0
    for seed in range(*map(int, sys.argv[1:])):
        try:
            compared += check(seed)
        except (AssertionError, smc.SMCError) as error:
            print(seed, KINDS[seed % len(KINDS)], f"{error!s:.150}", flush=True)
    print(compared, "agreed")
