"""Gibbs sweeps over recent modes, against the enumeration of every sequence of modes."""

import functools

import numpy as np
import pytest

import smc
from smc.filters.moves import gibbs
from tests.model.linear.exact import over_all_paths, switching

TIMES = [0, 0, 1, 2, 2, 3, 4, 5, 6]
Y = [0.5, 1.0, 3.0, 2.0, 2.4, np.nan, -1.5, -1.0, 2.0]
MODES = [
    {name: np.full((1, 1), value) for name, value in {"F": F, "Q": Q, "H": 1, "R": R, "initial_cov": 1}.items()}
    | {"transition_offset": np.full(1, b), "initial_mean": np.full(1, m)}
    for F, Q, R, b, m in ((0.8, 0.1, 0.4, 0, 1), (-0.5, 1, 1, 0, 1), (0.8, 0.5, 0.4, 2, 0))
]
SWITCH, START = [[0.7, 0.3, 0.0], [0.1, 0.5, 0.4], [0.3, 0.2, 0.5]], [0.4, 0.3, 0.3]
MODEL = switching(MODES, SWITCH, START)


@functools.cache
def exact():
    return over_all_paths(MODES, SWITCH, START, np.reshape(Y, (-1, 1)), TIMES)


def worst_error(lag, **options):
    n, move = 20_000, smc.Gibbs(2, lag)
    rb = smc.RaoBlackwellFilter(MODEL, n, ess_threshold=1, move=move, diagnostics=True, seed=0, **options)
    result = rb.run(Y, times=TIMES)
    assert 0.02 < result.acceptance_rate.mean() < 0.7
    shares = np.vstack([result.mode_probabilities, np.bincount(rb.modes, minlength=3) / n])
    return max(
        abs((result.mean - exact().mean) / np.maximum(result.mean_se, np.sqrt(exact().cov[:, 0] / n))).max(),
        abs(shares - exact().mode_probabilities[[*range(9), 8]]).max() * np.sqrt(n),  # as if a quarter were independent
        abs(result.log_likelihood - exact().log_likelihood) / result.log_likelihood_se[-1],
    )


@pytest.mark.parametrize(("lag", "proposal"), [(1, "optimal"), (5, "optimal"), (5, "prior")])
def test_it_matches_enumeration(lag, proposal):
    assert worst_error(lag, proposal=proposal) < 4.5


def test_ignoring_the_switch_would_be_caught(monkeypatch):
    monkeypatch.setattr(gibbs, "mode_shares", lambda *_: [1.0] * 3)
    assert worst_error(5) > 10


def test_online_and_looped_steps_give_the_numbers_of_one_run():
    whole, online = (
        smc.RaoBlackwellFilter(MODEL, 40, ess_threshold=1, move=smc.Gibbs(1, 5), seed=0, compile=flag)
        for flag in (True, False)
    )
    means = [online.step(y, time=time).mean for y, time in zip(Y, TIMES, strict=True)]
    np.testing.assert_allclose(means, whole.run(Y, times=TIMES).mean, atol=1e-9)


def test_enumeration_has_no_use_for_it():
    with pytest.raises(smc.UnsupportedError, match="no particle twice"):
        smc.RaoBlackwellFilter(MODEL, proposal="enumerate", move=smc.Gibbs())
