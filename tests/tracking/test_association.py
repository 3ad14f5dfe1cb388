"""Associations and existence, online and with hindsight, against enumeration."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import smc
from smc.tracking import MultiTargetTracker, gospa
from smc.tracking.targets import links
from smc.tracking.targets.association import Pairings, marginals
from smc.tracking.targets.core import TrackerCore
from smc.tracking.targets.hindsight import LinkSampler
from smc.tracking.targets.history import Recollection
from smc.tracking.targets.paths import Linearisation
from smc.tracking.targets.surrogate import Surrogate

pytestmark = pytest.mark.slow


def enumerated(odds):
    n, m = odds.shape
    table, total = np.zeros((n, m + 1)), 0.0
    for picks in itertools.product(range(-1, m), repeat=n):
        if len(set(picks) - {-1}) == n - picks.count(-1):
            weight = np.prod([odds[i, j] for i, j in enumerate(picks) if j >= 0])
            table[range(n), picks] += weight
            total += weight
    return table[:, :m] / total, np.log(total)


def computed(odds, most_exact):
    tracks, returns = np.nonzero(odds)
    pairs = Pairings(tracks.searchsorted(np.arange(len(odds) + 1)), returns.copy(), odds[tracks, returns])
    found, table = marginals(pairs, odds.shape[1], most_exact), np.zeros(odds.shape)
    table[tracks, returns] = found.paired
    np.testing.assert_allclose(table.sum(1) + found.undetected, 1)
    np.testing.assert_allclose(np.bincount(tracks, found.blend, len(odds)), table.sum(1))
    return table, found.log_total


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(1, 4), st.integers(1, 5), st.sampled_from([1, 10, 30]), st.integers(0, 2**32))
def test_small_clusters_are_exact_at_any_scale(n, m, spread, seed):
    rng = np.random.default_rng(seed)
    odds = np.exp(spread * rng.uniform(-1, 1, (n, m))) * (rng.random((n, m)) < 0.7)
    for found, wanted in zip(computed(odds, 7), enumerated(odds), strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-9)


def test_belief_propagation_is_exact_on_a_chain_and_near_on_loops():
    chain = 5 * np.eye(3, 4) + 2 * np.eye(3, 4, 1)
    for found, wanted in zip(computed(chain, 0), enumerated(chain), strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-4)
    odds = np.random.default_rng(0).exponential(5, (4, 8))
    assert 1e-4 < abs(computed(odds, 7)[0] - enumerated(odds)[0]).max() < 0.03


# A tiny scene of random walks, small enough to list every way of sharing its returns among targets.
SCANS = [[0.0, 1.5], [0.6, 1.1, 3.0], [], [0.2, 2.2]]
SETTINGS = {"detection": 0.7, "clutter": 12.0, "births": 4.0, "initial_targets": 20.0, "survival": 0.8}
WIDTH, NOISES, SWITCH = 60.0, (0.1, 1.5), np.array([[0.8, 0.2], [0.2, 0.8]])


def walk(noise):
    return smc.LinearGaussian(F=1, Q=noise, H=1, R=0.25, initial_mean=0, initial_cov=100)


def tiny_tracker(pf):
    return MultiTargetTracker(pf, region=[(-WIDTH / 2, WIDTH / 2)], **SETTINGS, seed=0)


def chain_weight(chain, n_scans, noises):
    """Of (scan, value) pairs as one target's returns; and the share of that in which it is there at the last scan."""
    detection, clutter, births, unseen, survival = SETTINGS.values()
    scans, values = np.array([k for k, _ in chain]), [value for _, value in chain]
    for _ in range(scans[0]):
        unseen = unseen * (1 - detection) * survival + births
    missed, after, gaps, fit = survival * (1 - detection), n_scans - 1 - scans[-1], np.diff(scans), 0.0
    for modes in itertools.product(range(len(noises)), repeat=len(chain)):
        switches = [
            np.linalg.matrix_power(SWITCH, gap)[pair] for gap, pair in zip(gaps, itertools.pairwise(modes), strict=True)
        ]
        spread = 100 + np.cumsum([0, *(gaps * np.take(noises, modes[1:]))])
        law = stats.multivariate_normal(cov=np.minimum.outer(spread, spread) + 0.25 * np.eye(len(chain)))
        fit += law.pdf(values) * (np.prod(switches) / 2 if len(noises) > 1 else 1)
    weight = detection * unseen / WIDTH * fit / stats.norm(0, 100.25**0.5).pdf(values[0])
    weight *= np.prod(missed ** (gaps - 1) * survival * detection)
    whole = weight * (missed**after + (1 - survival) * sum(missed**k for k in range(after)))
    whole += clutter / WIDTH * (len(chain) == 1)
    return whole, weight * missed**after / whole


def posterior(scans, noises):
    """The chance of each link; that each return began a target that is still there; and the total weight."""
    returns = [(k, value) for k, scan in enumerate(scans) for value in scan]
    ways = [[]]
    for j, (k, _) in enumerate(returns):
        longer = [
            [*way[:c], (*one, j), *way[c + 1 :]] for way in ways for c, one in enumerate(way) if returns[one[-1]][0] < k
        ]
        ways = longer + [[*way, (j,)] for way in ways]
    weights = {one: chain_weight([returns[j] for j in one], len(scans), noises) for one in set(itertools.chain(*ways))}
    linked, alive, total = np.zeros((len(returns),) * 2), np.zeros(len(returns)), 0.0
    for way in ways:
        total += (weight := np.prod([weights[one][0] for one in way]))
        for one in way:
            linked[one[:-1], one[1:]] += weight
            alive[one[0]] += weight * weights[one][1]
    return linked / total, alive / total, total


def existence_by_first_return(tracker, count):
    state, found = tracker.internals.state(), np.zeros(count)
    found[state.ledger.marks[:, 0]] = np.add.reduceat(
        state.cloud.table[0, : state.cloud.starts[-1]], state.cloud.starts[:-1]
    )
    return found


@pytest.mark.parametrize(
    ("make", "tolerance"),
    [
        (lambda: smc.KalmanFilter(walk(0.1)), 1e-3),
        (lambda: smc.RaoBlackwellFilter(smc.SwitchingLinear([walk(q) for q in NOISES], SWITCH)), 1e-3),
        (lambda: smc.ParticleFilter(walk(0.1), 20_000), 0.015),
    ],
)
def test_two_scans_equal_enumeration(make, tolerance):
    tracker = tiny_tracker(make())
    linked, alive, total = posterior(SCANS[:2], NOISES if tracker.model.internals.mode_names else NOISES[:1])
    now = tracker.run(SCANS[:2])[1]
    np.testing.assert_allclose(existence_by_first_return(tracker, 5), alive, atol=tolerance)
    np.testing.assert_allclose(now.association, linked[:2, 2:][alive[:2] > 0.5], atol=tolerance)
    expected_returns = 2 * 12 + 0.7 * (20 + 20 * 0.3 * 0.8 + 4)
    assert tracker.log_likelihood == pytest.approx(np.log(total) - expected_returns, abs=3 * tolerance)


def test_later_scans_are_within_the_stated_bound():
    tracker = tiny_tracker(smc.KalmanFilter(walk(0.1)))
    tracker.run(SCANS)
    assert abs(existence_by_first_return(tracker, 7) - posterior(SCANS, NOISES[:1])[1]).max() < 0.03


@pytest.mark.parametrize("noises", [NOISES[:1], NOISES])
def test_hindsight_draws_links_from_their_posterior(noises):
    model = smc.SwitchingLinear([walk(q) for q in noises], SWITCH) if len(noises) > 1 else walk(*noises)
    own = tiny_tracker(smc.RaoBlackwellFilter(model)).internals
    core = TrackerCore(own.pf, own.scene, 0, is_thorough=True)
    history = Recollection(core, (core.advance(scan, None, None, None) for scan in SCANS))
    record, candidates = (
        Linearisation(history, Surrogate(core.gaussians, "extended", history.rows)),
        history.candidates(),
    )
    sampler, batches = LinkSampler(record, candidates, np.random.default_rng(0)), np.zeros((20, 7, 7))
    for sweep in range(6000):
        sampler.run([1.0])
        chosen = (into := sampler.chains.state[:, links.INTO])[into >= 0]
        batches[sweep // 300, candidates.sources[chosen], candidates.targets[chosen]] += 1 / 300
    errors = batches.mean(0) - posterior(SCANS, noises)[0]
    assert (abs(errors) < 4 * batches.std(0) / np.sqrt(19) + 0.002).all(), errors.round(3)


def test_gospa():
    assert gospa([[0, 0], [10, 0]], [[0, 3], [50, 50], [60, 60]], 5) == pytest.approx(np.sqrt(9 + 3 * 12.5))
    assert gospa([], [[1, 2]], 4, order=1) == 2
    assert gospa([], [], 4) == 0
    with pytest.raises(smc.ArgumentError, match="same columns"):
        gospa([[0, 0]], [[0, 0, 1, 1]], 5)
