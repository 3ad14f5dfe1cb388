"""What hindsight keeps of the filter's pass over a record, and the links between returns that it finds plausible."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple, cast

import numpy as np

from smc.tracking.targets.core import Taken, TrackerCore
from smc.tracking.targets.densities import LEAST_MISS, Workings

_MOST_LINKS = 32  # into a return
_FURTHEST = 400  # of a track's plausible returns, that a link may pass over
_DOUBT = 0.03  # the least chance that hindsight is allowed of undoing what the filter was sure of
_IMPLAUSIBLE = 1e-7


class _Stays(NamedTuple):
    """One for each track after each scan, scan by scan. The chances are of that scan, if the track was there before."""

    earlier: np.ndarray  # the same track's stay before this one, or -1
    log_detected: np.ndarray
    log_missed: np.ndarray  # that it lasted and gave no return, summed over the track's stays so far
    log_open: np.ndarray  # the like sum for the filter's belief that it gave none
    began: np.ndarray  # the number of the track's first return
    existence: np.ndarray


class _Claims(NamedTuple):
    """One for each return that a track may have made."""

    stays: np.ndarray
    returns: np.ndarray
    chances: np.ndarray  # if the track exists
    plausibility: np.ndarray


class _Returns(NamedTuple):
    arrivals: np.ndarray
    clutter: np.ndarray
    stays: np.ndarray  # of the likeliest track to have made it, or -1
    means: np.ndarray  # of that track's state
    covs: np.ndarray


class Candidates(NamedTuple):
    """Links, in the order of their targets."""

    sources: np.ndarray
    targets: np.ndarray
    log_odds: np.ndarray  # of lasting, being missed between the two, and being detected at the second
    plausibility: np.ndarray


def _log(chance: np.ndarray | float) -> np.ndarray:
    return np.log(np.maximum(chance, LEAST_MISS))


class Recollection:
    """The returns are numbered through the record, and scan k's are those from `starts[k]`."""

    def __init__(self, core: TrackerCore, outcomes: Iterable[Taken]) -> None:
        self._parts: tuple[list[_Stays], list[_Claims], list[_Returns]] = [], [], []
        self._stay_starts = [0]
        self.rows, self.scans, self.positions, self.places = [], [], [], []
        chances = []
        for outcome in outcomes:
            means, covs = core.first_beliefs(outcome)
            self._note(outcome, means.copy(), covs)
            self.rows.append(outcome.row)
            self.scans.append(outcome.look.returns)
            self.positions.append(outcome.after.position)
            self.places.append(means)
            chances.append((outcome.look.survival, outcome.look.detection, outcome.share_older))
        self._survival, self._detection, self.share_older = np.array(chances).T
        stays, claims, returns = ([np.concatenate(part) for part in zip(*each, strict=True)] for each in self._parts)
        self._stays, self._claims, self.returns = _Stays(*stays), _Claims(*claims), _Returns(*returns)
        del self._parts
        counts = [len(scan) for scan in self.scans]
        self.starts, self.scan_of = np.cumsum([0, *counts]), np.arange(len(counts)).repeat(counts)
        self._look_ahead()

    def _note(self, outcome: Taken, means: np.ndarray, covs: np.ndarray) -> None:
        """`means` and `covs` are those of the returns as new targets."""
        look, (foresight, found, summary) = outcome.look, cast("Workings", outcome.done.workings)
        pairs, n, m = foresight.pairs, len(foresight.missed), len(look.returns)
        first, count, sources = self._stay_starts[-1], len(summary.sources), summary.sources
        before = self._parts[0][-1] if self._parts[0] else _Stays(*np.zeros((6, 0)))
        stay_of, existence = np.full(n + m, -1), np.ones(n + m)
        stay_of[sources], existence[sources] = first + np.arange(count), summary.existence
        tracks = np.arange(n).repeat(np.diff(pairs.starts))
        chances = found.paired / existence[tracks]

        detected = look.survival * look.detection * foresight.inside * (look.visible if len(look.visible) else 1.0)
        missed = look.survival * np.maximum(foresight.inside, look.elsewhere) - detected
        still_open = np.maximum(1.0 - np.bincount(tracks, chances, n), _DOUBT)
        sums = _log(detected), before.log_missed + _log(missed), before.log_open + np.log(still_open)
        log_detected, log_missed, log_open = (np.concatenate([part, np.zeros(m)])[sources] for part in sums)
        earlier, began = np.where(sources < n, first - n + sources, -1), outcome.after.ledger.marks[:, 0]
        self._parts[0].append(_Stays(earlier, log_detected, log_missed, log_open, began, summary.existence))
        self._stay_starts.append(first + count)

        stays, returns = np.concatenate([stay_of[tracks], stay_of[n:]]), np.concatenate([pairs.returns, np.arange(m)])
        plausibility = np.maximum(np.sqrt(chances * found.paired), _DOUBT * np.minimum(pairs.weights, 1.0))
        weights = (np.concatenate([part, np.ones(m)]) for part in (chances, plausibility))
        claims = stays, outcome.before.ledger.n_returns + returns, *weights
        self._parts[1].append(_Claims(*(part[stays >= 0] for part in claims)))

        likeliest, order = np.empty(m, np.int64), np.concatenate([found.paired, found.unclaimed]).argsort()
        likeliest[returns[order]] = stays[order]
        known = likeliest >= 0
        means[known], covs[known] = summary.means[likeliest[known] - first], summary.covs[likeliest[known] - first]
        clutter = np.maximum(look.background - look.arrivals, 0.0)
        arrivals = np.maximum(look.arrivals, 1e-30 * look.background)
        self._parts[2].append(_Returns(arrivals, clutter, likeliest, means, covs))

    def _look_ahead(self) -> None:
        """The chance that a target is never detected again: after each stay, and then after each scan for a target
        of which nothing more is known. `_later` leads from each such place to the next."""
        stays, starts, n_scans = self._stays, self._stay_starts, len(self.scans)
        total = starts[-1]
        scans = np.concatenate([np.arange(n_scans).repeat(np.diff(starts)), np.arange(n_scans)])
        self._later = later = np.where(scans + 1 < n_scans, total + scans + 1, -1)
        (continued,) = (stays.earlier >= 0).nonzero()
        later[stays.earlier[continued]] = continued
        log_missed = stays.log_missed - stays.log_missed[stays.earlier]
        self._missed = np.concatenate([np.exp(np.minimum(log_missed, 0.0)), self._survival * (1 - self._detection)])
        detected = np.concatenate([np.exp(stays.log_detected), self._survival * self._detection])
        ended = np.maximum(1.0 - detected - self._missed, LEAST_MISS)
        self._never = never = np.ones(len(later))
        for k in range(n_scans - 2, -1, -1):
            here = np.append(np.arange(starts[k], starts[k + 1]), total + k)
            never[here] = ended[later[here]] + self._missed[later[here]] * never[later[here]]
        self._place_of = np.where(self.returns.stays >= 0, self.returns.stays, total + self.scan_of)
        self.never_again = never[self._place_of]

    def lingering(self, last: np.ndarray) -> list[np.ndarray]:
        """For targets whose `last` returns these are, the chances that they are still there 1, 2, ... scans later, for
        as long as any is likelier than not."""
        place, chances, found = self._place_of[last], np.ones(len(last)), list[np.ndarray]()
        while True:
            later = self._later[place]
            chances = np.where(later >= 0, chances * self._missed[later] * self._never[later] / self._never[place], 0)
            if not (chances > 0.5).any():
                return found
            found.append(chances)
            place = later

    def foregoing(self, first: np.ndarray) -> list[np.ndarray]:
        """Likewise, that those whose `first` returns these are were already there 1, 2, ... scans earlier."""
        scans, chances, found = self.scan_of[first], np.ones(len(first)), list[np.ndarray]()
        while ((chances := chances * self.share_older[np.maximum(scans - len(found), 0)]) > 0.5).any():
            found.append(chances)
        return found

    def likely_links(self) -> tuple[np.ndarray, np.ndarray]:
        """The sources and targets that string together the filter's own tracks, each with its likeliest returns."""
        stays, claims = self._stays, self._claims
        chances = claims.chances * stays.existence[claims.stays]
        is_first, began = stays.earlier[claims.stays] < 0, stays.began[claims.stays]
        (kept,) = (np.isin(began, stays.began[stays.existence > 0.5]) & (is_first | (chances > 0.02))).nonzero()
        kept = kept[np.argsort(-chances[kept])]
        kept = kept[greedy(claims.stays[kept], claims.returns[kept])]
        kept = kept[np.lexsort((claims.returns[kept], began[kept]))]
        same = began[kept[1:]] == began[kept[:-1]]
        return claims.returns[kept[:-1][same]], claims.returns[kept[1:][same]]

    def candidates(self) -> Candidates:
        """A link is plausible if one track may have made both its returns, and none between them."""
        stays = self._stays
        order = np.lexsort((self._claims.returns, stays.began[self._claims.stays]))
        claims = _Claims(*(part[order] for part in self._claims))
        second, found = np.flatnonzero(stays.earlier[claims.stays] >= 0), [Candidates(*np.zeros((4, 0), np.int64))]
        bars = np.zeros(len(self.scan_of))  # what a link into each return must beat, to be among its best
        for apart in range(1, _FURTHEST):
            second = second[second >= apart]
            then, now = claims.stays[second - apart], claims.stays[second]
            between = np.exp(np.minimum(stays.log_open[stays.earlier[now]] - stays.log_open[then], 0.0))
            going = (stays.began[then] == stays.began[now]) & (between > 0.5 * _DOUBT**3)
            going &= claims.plausibility[second] * between > np.maximum(bars[claims.returns[second]], _IMPLAUSIBLE)
            if not going.any():
                break
            second, then, now, between = second[going], then[going], now[going], between[going]
            log_odds = stays.log_missed[stays.earlier[now]] - stays.log_missed[then] + stays.log_detected[now]
            plausibility = claims.plausibility[second - apart] * claims.plausibility[second] * between
            links = Candidates(claims.returns[second - apart], claims.returns[second], log_odds, plausibility)
            found.append(_chosen(links, (then != now) & (plausibility > np.maximum(bars[links.targets], _IMPLAUSIBLE))))
            if apart % 16 == 0:
                found = [best := _best(found, len(bars))]
                last = best.targets.searchsorted(best.targets) + _MOST_LINKS - 1 == np.arange(len(best.targets))
                bars[best.targets[last]] = best.plausibility[last]
        return _best(found, len(bars))


def _best(parts: Iterable[Candidates], n_returns: int) -> Candidates:
    """The most plausible links into each return, each once."""
    links = Candidates(*map(np.concatenate, zip(*parts, strict=True)))
    links = _chosen(links, np.lexsort((-links.plausibility, links.targets)))
    firsts = np.unique(links.targets * n_returns + links.sources, return_index=True)[1]
    links = _chosen(links, np.sort(firsts))
    return _chosen(links, np.arange(len(firsts)) - np.searchsorted(links.targets, links.targets) < _MOST_LINKS)


def _chosen(links: Candidates, which: np.ndarray) -> Candidates:
    return Candidates(*(part[which] for part in links))


def greedy(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The places of the pairs that are kept, if each in turn is unless it shares an end with one that was."""
    kept, waiting = [np.zeros(0, np.int64)], np.arange(len(left))
    while len(waiting):
        firsts = [np.unique(ends[waiting], return_index=True)[1] for ends in (left, right)]
        kept.append(taken := waiting[np.intersect1d(firsts[0], firsts[1], assume_unique=True)])
        waiting = waiting[~(np.isin(left[waiting], left[taken]) | np.isin(right[waiting], right[taken]))]
    return np.concatenate(kept)
