"""The probability that each return is each track's, where each has at most one of the other.

A matching's weight is the product of the weights of its pairs. The pairs fall into clusters that share no track and no
return. A cluster with few returns is summed exactly, over the subsets of its returns. A larger one takes belief
propagation (Williams and Lau, 2014), which always converges and is exact where the pairs form no loop:

    to_return[i, j] = w[i, j] / (1 + sum over the other returns k of w[i, k] to_track[i, k])
    to_track[i, j]  = 1 / (1 + sum over the other tracks h of to_return[h, j])
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from smc.compiler.runtime import native

MOST_EXACT = 7  # returns in a cluster that is summed exactly
_LEANING = 0.3
_MOST_PASSES, _SETTLED = 1000, 1e-5


class Pairings(NamedTuple):
    """Track i's pairs are those from `starts[i]` to `starts[i + 1]`. A weight is the odds on the pair."""

    starts: np.ndarray  # (n + 1,)
    returns: np.ndarray  # (E,)
    weights: np.ndarray  # (E,)


class Marginals(NamedTuple):
    paired: np.ndarray  # (E,)
    undetected: np.ndarray  # (n,), that a track has no return
    unclaimed: np.ndarray  # (m,), that a return is no track's
    blend: np.ndarray  # (E,), the weights by which a track mixes its updates; see `_repel`
    log_total: float  # of the weights of all matchings


@native.jit(inner=True, allocates=False)
def _root(parents: np.ndarray, j: int) -> int:
    while parents[j] != j:
        parents[j] = parents[parents[j]]
        j = parents[j]
    return j


@native.jit(inner=True, allocates=False)
def _exact(pairs: Pairings, tracks: np.ndarray, bits: np.ndarray, size: int, sums: np.ndarray, paired: np.ndarray,
           undetected: np.ndarray) -> float:  # fmt: skip
    """A forward and a backward pass over the tracks, whose state is the set of returns taken, one of `size`.

    `bits` has each return's bit in such a set. Moment t of `sums` weighs the sets that the tracks before t can take.
    """
    count, log_total = len(tracks), 0.0
    for taken in range(size):
        sums[0, taken] = taken == 0
    for t in range(count):
        for taken in range(size):
            sums[t + 1, taken] = sums[t, taken]
        for e in range(pairs.starts[tracks[t]], pairs.starts[tracks[t] + 1]):
            bit = bits[pairs.returns[e]]
            for taken in range(size):
                if not taken & bit:
                    sums[t + 1, taken | bit] += sums[t, taken] * pairs.weights[e]
        total = 0.0
        for taken in range(size):
            total += sums[t + 1, taken]
        for taken in range(size):
            sums[t + 1, taken] /= total
        log_total += math.log(total)

    for taken in range(size):
        sums[count, taken] = 1.0
    for t in range(count - 1, -1, -1):  # row t + 1 now weighs what the later tracks can do, given the set
        first, last = pairs.starts[tracks[t]], pairs.starts[tracks[t] + 1]
        alone = 0.0
        for e in range(first, last):
            paired[e] = 0.0
        for taken in range(size):
            before, after = sums[t, taken], sums[t + 1, taken]
            alone += before * after
            for e in range(first, last):
                bit = bits[pairs.returns[e]]
                if not taken & bit:
                    term = pairs.weights[e] * sums[t + 1, taken | bit]
                    paired[e] += before * term
                    after += term
            sums[t, taken] = after
        total = alone
        for e in range(first, last):
            total += paired[e]
        for e in range(first, last):
            paired[e] /= total
        undetected[tracks[t]] = alone / total
        for taken in range(size - 1, -1, -1):
            sums[t, taken] /= sums[t, 0]
    return log_total


@native.jit(inner=True, allocates=False)
def _add(sums: np.ndarray, k: int, term: float) -> None:
    """A sum is kept as its largest term and the rest, so that any one term can be left out without cancellation."""
    sums[k, 1] += min(sums[k, 0], term)
    sums[k, 0] = max(sums[k, 0], term)


@native.jit(inner=True, allocates=False)
def _without(sums: np.ndarray, k: int, term: float) -> float:
    """One, plus the sum less a term."""
    return 1.0 + sums[k, 1] + (sums[k, 0] - term)  # type: ignore[no-any-return]


@native.jit(inner=True, allocates=False)
def _propagate(pairs: Pairings, tracks: np.ndarray, returns: np.ndarray, sums: np.ndarray, to_return: np.ndarray,
               offered: np.ndarray, undetected: np.ndarray) -> float:  # fmt: skip
    """Gives Bethe's estimate of the log total. `offered` holds w to_track, and in the end the probabilities.

    `sums` has a row for each return, and a last one for the track in hand.
    """
    own = len(sums) - 1
    for i in tracks:
        for e in range(pairs.starts[i], pairs.starts[i + 1]):
            offered[e] = pairs.weights[e]
    for _ in range(_MOST_PASSES):
        for j in returns:
            sums[j, 0] = sums[j, 1] = 0.0
        for i in tracks:
            sums[own, 0] = sums[own, 1] = 0.0
            for e in range(pairs.starts[i], pairs.starts[i + 1]):
                _add(sums, own, offered[e])
            for e in range(pairs.starts[i], pairs.starts[i + 1]):
                to_return[e] = pairs.weights[e] / _without(sums, own, offered[e])
                _add(sums, pairs.returns[e], to_return[e])
        change = 0.0
        for i in tracks:
            total, moved = 1.0, 0.0
            for e in range(pairs.starts[i], pairs.starts[i + 1]):
                new = pairs.weights[e] / _without(sums, pairs.returns[e], to_return[e])
                total += new
                moved += abs(new - offered[e])
                offered[e] = new
            undetected[i] = 1.0 / total
            change = max(change, moved / total)
        if change < _SETTLED:
            break

    log_total = 0.0
    for j in returns:
        log_total += math.log(_without(sums, j, 0.0))
    for i in tracks:
        log_total -= math.log(undetected[i])
        for e in range(pairs.starts[i], pairs.starts[i + 1]):
            log_total -= math.log1p(to_return[e] * offered[e] / pairs.weights[e])
            offered[e] *= undetected[i]
    return log_total


@native.jit(inner=True, allocates=False)
def _repel(pairs: Pairings, paired: np.ndarray, unclaimed: np.ndarray, blend: np.ndarray) -> None:
    """Turn belief propagation's probabilities, in `blend`, into the weights by which a track mixes its updates.

    Tracks are kept independent, which forgets that two of them cannot both have taken a return, and so draws close
    ones together. Against that, each leans to the returns that it has most claim to. Its chance of any is unchanged.
    """
    for i in range(len(pairs.starts) - 1):
        detected = total = 0.0
        for e in range(pairs.starts[i], pairs.starts[i + 1]):
            claim = paired[e] / max(1.0 - unclaimed[pairs.returns[e]], paired[e], 1e-300)
            blend[e] *= claim**_LEANING
            detected += paired[e]
            total += blend[e]
        for e in range(pairs.starts[i], pairs.starts[i + 1]):
            blend[e] = blend[e] / total * detected if total > 0.0 else paired[e]


@native.jit
def marginals(pairs: Pairings, n_returns: int, most_exact: int) -> Marginals:
    """The weights must be positive."""
    n, starts = len(pairs.starts) - 1, pairs.starts
    paired, blend, to_return = np.empty(starts[n]), np.empty(starts[n]), np.empty(starts[n])
    undetected, unclaimed = np.empty(n), np.empty(n_returns)
    # Each cluster is known by one of its returns, and lists its tracks and its returns, each linked to the next.
    words = np.empty((7, max(n, n_returns)), np.int64)
    parents, first_track, next_track, first_return, next_return = words[0], words[1], words[2], words[3], words[4]
    tracks, returns, bits = words[5], words[6], np.empty(n_returns, np.int64)
    for j in range(n_returns):
        parents[j], first_track[j], first_return[j], unclaimed[j] = j, -1, -1, 1.0
    for i in range(n):
        undetected[i] = 1.0
        for e in range(starts[i] + 1, starts[i + 1]):
            parents[_root(parents, pairs.returns[e])] = _root(parents, pairs.returns[e - 1])
    for i in range(n):
        if starts[i + 1] > starts[i]:
            cluster = _root(parents, pairs.returns[starts[i]])
            next_track[i], first_track[cluster] = first_track[cluster], i
    for j in range(n_returns):
        cluster = _root(parents, j)
        next_return[j], first_return[cluster] = first_return[cluster], j

    log_total, subsets, sums = 0.0, np.empty((n + 1, 1 << min(most_exact, n_returns))), np.empty((n_returns + 1, 2))
    for cluster in range(n_returns):
        count, i = 0, first_track[cluster]
        while i >= 0:
            tracks[count], count, i = i, count + 1, next_track[i]
        width, j = 0, first_return[cluster]
        while j >= 0:
            returns[width], bits[j], width, j = j, 1 << min(width, most_exact), width + 1, next_return[j]
        log_cluster = _propagate(pairs, tracks[:count], returns[:width], sums, to_return, blend, undetected)
        is_exact = count > 1 and 1 < width <= most_exact
        if is_exact:
            log_cluster = _exact(pairs, tracks[:count], bits, 1 << width, subsets, paired, undetected)
        log_total += log_cluster
        for i in tracks[: count * (not is_exact)]:
            for e in range(starts[i], starts[i + 1]):
                paired[e] = blend[e]
    for e in range(len(paired)):
        unclaimed[pairs.returns[e]] = max(0.0, unclaimed[pairs.returns[e]] - paired[e])
    _repel(pairs, paired, unclaimed, blend)
    return Marginals(paired, undetected, unclaimed, blend, log_total)
