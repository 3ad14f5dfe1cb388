"""The compiled loops over tracks that are mixtures of Gaussians. They know nothing of the model.

A cloud's column is a component: its weight, its mode, its mean and its covariance's lower triangle. A column of a
*foreseen* cloud goes on with what any return would do to the component; `Places` says where.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from smc.compiler.runtime import native
from smc.tracking.targets.association import Marginals, Pairings
from smc.tracking.targets.densities import LEAST_MISS, WEIGHT, Foresight, Look, Summary, chance_within, wrap

MODE, MEAN = 1, 2
MOST_COMPONENTS = 4  # of a track, in each mode
_NOT_WORTH_KEEPING = 0.02  # nats: a component joins another if no more than this is lost
_TAKEN_IN_ORDER = 24  # the heaviest components of a track; the order of the rest hardly matters


class Places(NamedTuple):
    """The first row of each part of a column, for `d` states and returns of `p` components."""

    cov: int
    report: int  # (p,), the mean of a return; this is also the height of a plain cloud
    signal: int  # (p,), its variances without the sensor's noise
    reach: int  # the variance of its first component, with that noise
    peak: int  # the highest value of its density
    whitening: int  # (p, p), which makes an innovation a standard normal
    gain: int  # (d, p)
    updated: int  # the covariance after a return
    height: int

    @classmethod
    def of(cls, d: int, p: int) -> Places:
        packed = d * (d + 1) // 2
        return cls(*np.cumsum([MEAN + d, packed, p, p, 1, 1, p * p, d * p, packed]).tolist())


class Hits(NamedTuple):
    """Each way that a component can have made a return. Track i's are those from `starts[i]` to `starts[i + 1]`."""

    starts: np.ndarray
    components: np.ndarray
    pairs: np.ndarray
    weights: np.ndarray  # those of one pair sum to the pair's


@native.jit(inner=True, allocates=False)
def _first_from(values: np.ndarray, bound: float) -> int:
    low, high = 0, len(values)
    while low < high:
        middle = (low + high) // 2
        if values[middle] < bound:
            low = middle + 1
        else:
            high = middle
    return low


@native.jit(inner=True, allocates=False)
def _innovation(foreseen: np.ndarray, c: int, at: Places, look: Look, j: int, circular: np.ndarray,
                errors: np.ndarray) -> float:  # fmt: skip
    """Write return j less component c's report into `errors`, and give their squared Mahalanobis distance."""
    p, distance = len(errors), 0.0
    for a in range(p):
        error = look.returns[j, a] - foreseen[at.report + a, c]
        errors[a] = wrap(error) if circular[a] else error
        white = 0.0
        for b in range(a + 1):
            white += foreseen[at.whitening + a * p + b, c] * errors[b]
        distance += white * white
    return distance


@native.jit(inner=True)
def gate(foreseen: np.ndarray, starts: np.ndarray, at: Places, look: Look, circular: np.ndarray, order: np.ndarray,
         room: int) -> tuple[Foresight, Hits, bool]:  # fmt: skip
    """Find the pairs whose odds are not negligible, and say whether there was `room` for them all.

    `order` sorts the returns by their first component. A component's weight becomes that of its giving no return.
    """
    n, m, p = len(starts) - 1, len(order), len(circular)
    pairs = Pairings(np.empty(n + 1, np.int64), np.empty(room, np.int64), np.empty(room))
    hits = Hits(np.empty(n + 1, np.int64), np.empty(room, np.int64), np.empty(room, np.int64), np.empty(room))
    missed, inside, detected = np.empty(n), np.empty(n), np.empty(starts[n])
    firsts, pair_of, errors, thinnest = np.empty(m), np.empty(m, np.int64), np.empty(p), math.inf
    for k in range(m):
        firsts[k], pair_of[k], thinnest = look.returns[order[k], 0], -1, min(thinnest, look.background[k])
    n_pairs = n_hits = 0
    for i in range(n):
        pairs.starts[i], hits.starts[i] = n_pairs, n_hits
        whole = within = 0.0
        detection = look.detection * (look.visible[i] if len(look.visible) else 1.0)
        for c in range(starts[i], starts[i + 1]):
            chance, weight = 1.0, foreseen[WEIGHT, c] * look.survival
            for a in range(p):
                report, variance = foreseen[at.report + a, c], foreseen[at.signal + a, c]
                chance *= chance_within(report, variance, look.region[a, 0], look.region[a, 1], circular[a])
            detected[c] = weight * chance * detection
            foreseen[WEIGHT, c] = weight * max(chance, look.elsewhere[i]) - detected[c]
            whole += weight
            within += weight * chance
        missed[i], inside[i] = max(1.0 - within * detection, LEAST_MISS), within / max(whole, 1e-300)

        for c in range(starts[i], starts[i + 1]):
            peak = detected[c] * foreseen[at.peak, c] / missed[i]
            limit = 2.0 * math.log(peak / (look.least * thinnest))
            if not limit > 0.0:
                continue
            centre, half = foreseen[at.report, c], math.sqrt(limit * foreseen[at.reach, c])
            half = math.inf if circular[0] else half
            for k in range(_first_from(firsts, centre - half), _first_from(firsts, centre + half)):
                j = order[k]
                distance = _innovation(foreseen, c, at, look, j, circular, errors)
                if distance > limit:
                    continue
                if n_hits == room:
                    return Foresight(pairs, missed, inside), hits, False
                if pair_of[j] < pairs.starts[i]:
                    pair_of[j], pairs.returns[n_pairs], pairs.weights[n_pairs] = n_pairs, j, 0.0
                    n_pairs += 1
                hits.components[n_hits], hits.pairs[n_hits] = c, pair_of[j]
                hits.weights[n_hits] = max(peak * math.exp(-0.5 * distance) / look.background[j], 1e-300)
                pairs.weights[pair_of[j]] += hits.weights[n_hits]
                n_hits += 1
    pairs.starts[n], hits.starts[n] = n_pairs, n_hits
    return (
        Foresight(Pairings(pairs.starts, pairs.returns[:n_pairs], pairs.weights[:n_pairs]), missed, inside),
        hits,
        True,
    )


@native.jit(inner=True, allocates=False)
def _merge(parts: np.ndarray, into: int, other: int, angles: np.ndarray) -> None:
    """Give row `into` of `parts` the weight, mean and covariance of the two together."""
    d, total = len(angles), parts[into, WEIGHT] + parts[other, WEIGHT]
    share, place = parts[other, WEIGHT] / total, MEAN + d
    for a in range(d):
        apart = parts[other, MEAN + a] - parts[into, MEAN + a]
        parts[other, MEAN + a] = apart = wrap(apart) if angles[a] else apart
        mean = parts[into, MEAN + a] + share * apart
        parts[into, MEAN + a] = wrap(mean) if angles[a] else mean
        for b in range(a + 1):
            spread = (1.0 - share) * apart * parts[other, MEAN + b]
            parts[into, place] += share * (parts[other, place] - parts[into, place] + spread)
            place += 1
    parts[into, WEIGHT] = total


@native.jit(inner=True, allocates=False)
def _loss(parts: np.ndarray, one: int, other: int, angles: np.ndarray) -> float:
    """Runnalls' (2007) bound on the divergence that merging two rows would add, from their variances alone."""
    d, first, second = len(angles), parts[one, WEIGHT], parts[other, WEIGHT]
    share, growth, ratio = second / (first + second), 1.0, 1.0
    for a in range(d):
        place = MEAN + d + a * (a + 3) // 2
        mine, theirs = parts[one, place] + 1e-200, parts[other, place] + 1e-200
        apart = parts[other, MEAN + a] - parts[one, MEAN + a]
        apart = wrap(apart) if angles[a] else apart
        merged = mine + share * (theirs - mine + (1.0 - share) * apart * apart)
        growth *= merged / mine
        ratio *= merged / theirs
    return 0.5 * (first * math.log(growth) + second * math.log(ratio))  # type: ignore[no-any-return]


@native.jit(inner=True, allocates=False)
def _absorb(parts: np.ndarray, count: int, existence: float, angles: np.ndarray) -> int:
    """Merge row `count` into the likest of those before it in its mode, or keep it. Gives the new count."""
    likest, least, peers = -1, math.inf, 0
    for k in range(count):
        if parts[k, MODE] == parts[count, MODE]:
            loss, peers = _loss(parts, k, count, angles), peers + 1
            if likest < 0 or loss < least:
                likest, least = k, loss
    if peers < MOST_COMPONENTS and not least <= _NOT_WORTH_KEEPING * max(existence, 0.05):
        return count + 1
    _merge(parts, likest, count, angles)
    return count


@native.jit(inner=True, allocates=False)
def _keep(parts: np.ndarray, count: int, source: int, angles: np.ndarray, table: np.ndarray, starts: np.ndarray,
          summary: Summary, n: int) -> None:  # fmt: skip
    """Make the first rows of `parts` track n, and sum them up."""
    starts[n + 1] = starts[n] + count
    for k in range(count):
        for row in range(parts.shape[1]):
            table[row, starts[n] + k] = parts[k, row]
    for k in range(1, count):
        _merge(parts, 0, k, angles)
    summary.sources[n], summary.existence[n] = source, min(parts[0, WEIGHT], 1.0)
    place = MEAN + len(angles)
    for a in range(len(angles)):
        summary.means[n, a] = parts[0, MEAN + a]
        for b in range(a + 1):
            summary.covs[n, a, b] = summary.covs[n, b, a] = parts[0, place]
            place += 1


@native.jit(inner=True)
def update(foreseen: np.ndarray, starts: np.ndarray, at: Places, look: Look, circular: np.ndarray, angles: np.ndarray,
           foresight: Foresight, hits: Hits, found: Marginals, born: np.ndarray, n_modes: int,
           table: np.ndarray) -> tuple[np.ndarray, Summary]:  # fmt: skip
    """Write the new cloud into `table`, and give its `starts`. Each component has a child for a miss, and for each hit.

    `born` has a column for each return and mode, whose weights sum to 1 for a return.
    """
    n, d, p, pairs = len(starts) - 1, len(angles), len(circular), foresight.pairs
    most = n + len(look.background)
    new_starts, kept = np.empty(most + 1, np.int64), 0
    summary = Summary(np.empty(most, np.int64), np.empty(most), np.empty((most, d)), np.empty((most, d, d)))
    parts, errors = np.empty((MOST_COMPONENTS * n_modes + 1, at.report)), np.empty(p)
    weights = np.empty(MOST_COMPONENTS * n_modes * n_modes + hits.starts[n])
    new_starts[0] = 0
    for i in range(n):
        n_misses, existence = starts[i + 1] - starts[i], 0.0
        n_children, first_hit = n_misses + hits.starts[i + 1] - hits.starts[i], hits.starts[i] - n_misses
        for k in range(n_children):
            if k < n_misses:
                weights[k] = foreseen[WEIGHT, starts[i] + k] * found.undetected[i] / foresight.missed[i]
            else:
                pair = hits.pairs[first_hit + k]
                weights[k] = found.blend[pair] * hits.weights[first_hit + k] / pairs.weights[pair]
            existence += weights[k]
        if not existence > look.least:
            continue
        count = rest = 0
        for turn in range(n_children + _TAKEN_IN_ORDER):
            if turn < _TAKEN_IN_ORDER:
                k = 0
                for other in range(1, n_children):
                    k = other if weights[other] > weights[k] else k
                if not weights[k] > 1e-7 * existence:
                    break
            else:
                k, rest = rest, rest + 1
                if not weights[k] > 1e-7 * existence:
                    continue
            c = starts[i] + k if k < n_misses else hits.components[first_hit + k]
            for row in range(at.report):
                parts[count, row] = foreseen[row if k < n_misses or row < at.cov else row - at.cov + at.updated, c]
            if k >= n_misses:
                _innovation(foreseen, c, at, look, pairs.returns[hits.pairs[first_hit + k]], circular, errors)
                for a in range(d):
                    mean = parts[count, MEAN + a]
                    for b in range(p):
                        mean += foreseen[at.gain + a * p + b, c] * errors[b]
                    parts[count, MEAN + a] = wrap(mean) if angles[a] else mean
            parts[count, WEIGHT], weights[k] = weights[k], 0.0
            count = _absorb(parts, count, existence, angles)
        _keep(parts, count, i, angles, table, new_starts, summary, kept)
        kept += 1

    for j in range(len(look.background)):
        count, newborn = 0, found.unclaimed[j] * look.arrivals / look.background[j]
        for c in range(j * n_modes, (j + 1) * n_modes):
            for row in range(at.report):
                parts[count, row] = born[row, c]
            parts[count, WEIGHT] *= newborn
            count += parts[count, WEIGHT] > 0.0
        if count and newborn > look.least:
            _keep(parts, count, n + j, angles, table, new_starts, summary, kept)
            kept += 1
    found_tracks = Summary(summary.sources[:kept], summary.existence[:kept], summary.means[:kept], summary.covs[:kept])
    return new_starts[: kept + 1], found_tracks
