"""Whole tracks: fitted, alone or with others like them, then smoothed."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from smc.tracking.gps.chart import Anchor
from smc.tracking.gps.filtering import PARTICLES, FixBelief, blended, smoothed, unseen_error
from smc.tracking.gps.fitting import Search, Share, assumed_noise
from smc.tracking.gps.legs import Leg, lay_out, relative_accuracy, segment_starts, usual_accuracy
from smc.tracking.gps.model import MODES, Levels

_WINDOW, _WINDOWS = 400, 4  # a long track is fitted on so many stretches of so many fixes
_FEWEST_ALIGNED = 20  # fixes with a clear course, below which there is no second pass
_HOPELESS = 6.0  # of log evidence: a candidate so far behind gets no second pass
_TEMPER = 2.5  # the evidence is noisy, and its models only roughly right
_LEAST_ODDS = 0.15  # against the best, of a candidate that is worth smoothing
_LEAST_MANOEUVRE = 0.05  # m/s in ten seconds or one step; a gentler one is fitted to rounding, and reported as steady
_GLARING = 8.0  # times the usual distance of a fix from the line through its neighbours
_TRIES = 2  # of the search, whose luck is averaged out where a track is short enough for that to be cheap
_PILOT_PATHS = 16  # for a pass over a long track that only finds its course
_ENOUGH_ALONE = 800  # fixes, with which a track is fitted on its own
_FLEET = 16  # tracks, from which fits are shared
_ALIKE = np.log([2.0, 2.0, 4.0, 4.0])  # how far tracks that share a fit may differ, in each part of their `_character`


class VehicleFixes(NamedTuple):
    """One vehicle's fixes, in time order. `breaks` flags those at which its file starts a segment.

    `alone` says that the file has no other vehicle.
    """

    seconds: np.ndarray
    latitude: np.ndarray
    longitude: np.ndarray
    accuracy: np.ndarray
    breaks: np.ndarray
    key: int
    alone: bool = True

    @property
    def thorough(self) -> bool:
        """Whether there is so little to do that more care costs little."""
        return self.alone and len(self.seconds) <= _WINDOW * _WINDOWS


class VehicleTrack(NamedTuple):
    columns: dict[str, np.ndarray]
    levels: Levels


class Rival(NamedTuple):
    """One candidate's levels, whether its axes follow the course, and its share of the estimate."""

    levels: Levels
    turning: bool
    weight: float


class FittedLevels(NamedTuple):
    """`pilot` finds the course. The first of `rivals` is the one that switches, which alone can tell the modes."""

    pilot: Levels
    rivals: list[Rival]
    shared: bool

    def scaled(self, factors: np.ndarray) -> FittedLevels:
        def scale(levels: Levels) -> Levels:
            return Levels(*(factors * levels).tolist())

        return FittedLevels(scale(self.pilot), [one._replace(levels=scale(one.levels)) for one in self.rivals], False)


def _laid_out(fixes: VehicleFixes) -> tuple[Anchor, Leg]:
    accuracy = relative_accuracy(fixes.accuracy, usual_accuracy(fixes.accuracy))
    fresh = segment_starts(fixes.seconds) | fixes.breaks
    return lay_out(fixes.seconds, fixes.latitude, fixes.longitude, accuracy, fresh)


def alike(fleet: Sequence[VehicleFixes]) -> list[list[int]]:
    """The vehicles' positions, in sets that can share one fit. Each set gathers round its longest track."""
    sets: list[list[int]] = []
    leaders, open_sets = np.zeros((0, len(_ALIKE))), list[list[int]]()
    for k in sorted(range(len(fleet)), key=lambda k: -len(fleet[k].seconds)):
        if len(fleet[k].seconds) >= _ENOUGH_ALONE or len(fleet) < _FLEET:
            sets.append([k])
            continue
        character = _character(fleet[k])
        distances = (abs(leaders - character) / _ALIKE).max(axis=1)
        if distances.min(initial=np.inf) <= 1:
            open_sets[distances.argmin()].append(k)
        else:
            leaders = np.vstack([leaders, character])
            open_sets.append([k])
    return sets + open_sets


def _character(fixes: VehicleFixes) -> np.ndarray:
    """The logarithms of a track's interval, its reported accuracy, and how far its calm and its lively fixes stray."""
    leg = _laid_out(fixes)[1]
    strays = np.quantile(leg.rows.stray / leg.rows.accuracy, [0.3, 0.85]) + 1.0
    return np.log([leg.interval, assumed_noise(usual_accuracy(fixes.accuracy)), *strays])


def fit_tracks(fleet: Sequence[VehicleFixes], threads: int = 1) -> FittedLevels:
    """The candidates that the tracks bear out, weighed by their evidence."""
    whole, shared = Leg.joined([_laid_out(fixes)[1] for fixes in fleet]), len(fleet) > 1
    leg, reported = whole.part(_sample(whole)), usual_accuracy(fleet[0].accuracy)
    tries = _TRIES if fleet[0].thorough else 1
    with ThreadPoolExecutor(2) as pool:
        share: Share = pool.map if threads > 1 and tries == 1 else map
        found = [_search(leg, fleet[0].key ^ (k << 20), reported, tries > 1 > k, share) for k in range(tries)]
    pilots, rivals = zip(*found, strict=True)
    return FittedLevels(
        pilots[0], [one._replace(weight=one.weight / tries) for one in itertools.chain(*rivals)], shared
    )


def _search(leg: Leg, key: int, reported: float, exact: bool, share: Share) -> tuple[Levels, list[Rival]]:
    """The first pass finds the course. The second fits again with the axes along it, as an iterated smoother would."""
    first = Search(leg, key, reported=reported, share=share).candidates()
    best = max(first, key=lambda one: one.evidence)
    axes, aligned = _courses(_smoothed(leg, best.levels, key))
    search = Search(leg.turned(axes, aligned), key, reported=reported, exact=exact, share=share)
    hopeful = aligned.sum() > _FEWEST_ALIGNED
    second = [search.realigned(one) if hopeful and one.evidence > best.evidence - _HOPELESS else None for one in first]
    candidates = {k: one for k, one in enumerate([*first, *second]) if one is not None}
    top = max(one.evidence for one in candidates.values())
    odds = {k: np.exp((one.evidence - top) / _TEMPER) for k, one in candidates.items()}
    kept = {k: value for k, value in odds.items() if value > _LEAST_ODDS}
    switching = max((k for k in (0, len(first)) if k in odds), key=lambda k: candidates[k].evidence)
    rivals = [
        Rival(candidates[k].levels, k >= len(first), kept.get(k, 0.0) / sum(kept.values()))
        for k in dict.fromkeys([switching, *kept])
    ]
    return best.levels, rivals


def smooth_track(job: VehicleFixes, fit: FittedLevels, threads: int = 1) -> VehicleTrack:
    """The rivals' beliefs, averaged; and the levels of the one that switches."""
    (anchors, leg), reported = _laid_out(job), usual_accuracy(job.accuracy)
    if fit.shared:
        fit = fit.scaled(Search(leg, job.key, reported=reported).adapted(fit.pilot))
    beliefs = _beliefs(leg, fit, job.key, PARTICLES * (4 if job.thorough else 2), threads)
    belief = blended(beliefs, np.array([one.weight for one in fit.rivals]))
    modes, levels, span = beliefs[0].modes, fit.rivals[0].levels, max(leg.interval, 10.0)
    if np.hypot(levels.acceleration * span, levels.rough * np.sqrt(span)) < _LEAST_MANOEUVRE:
        modes = modes @ np.eye(len(MODES))[[MODES.index(name.replace("manoeuvring", "steady")) for name in MODES]]
    drift = unseen_error(levels.noise, assumed_noise(reported)) * leg.rows.accuracy
    columns = belief._replace(modes=modes).columns(anchors.moved(belief.position), leg.y, drift)
    return VehicleTrack(columns | {"segment": np.cumsum(leg.rows.fresh > 0) - 1}, levels)


def _beliefs(leg: Leg, fit: FittedLevels, key: int, wary: int, threads: int) -> list[FixBelief]:
    """Each rival's, along the plane's own axes. Each has its own random numbers, so that their errors average out."""

    counted = [one.levels for one in fit.rivals if not one.turning]

    @functools.cache
    def fixed(levels: Levels) -> FixBelief:
        n_paths = PARTICLES if len(leg.y) <= _WINDOW * _WINDOWS or levels in counted else _PILOT_PATHS
        return _smoothed(
            leg,
            levels,
            key ^ (fixed.cache_info().currsize << 24),
            wary if levels in counted else PARTICLES,
            n_paths,
            threads,
        )

    def along_course(levels: Levels, key: int) -> FixBelief:
        axes, aligned = _courses(fixed(fit.pilot))
        found = _smoothed(leg.turned(axes, aligned), levels, key, wary, threads=threads)
        return found._replace(position=found.position * axes, velocity=found.velocity * axes)

    return [
        along_course(one.levels, key ^ (k << 28)) if one.turning else fixed(one.levels)
        for k, one in enumerate(fit.rivals)
    ]


def _smoothed(leg: Leg, levels: Levels, key: int, wary: int = PARTICLES, n_paths: int = PARTICLES,
              threads: int = 1) -> FixBelief:  # fmt: skip
    """The fit also takes sharp corners for wild fixes. Where none is glaring, few are wild, so corners are kept.

    Around those that are, the filter has `wary` particles, to hold on to more accounts of which fix is to blame.
    """
    strays = leg.rows.stray / leg.rows.accuracy
    glaring = strays > _GLARING * np.quantile(strays, 0.8)
    levels = levels._replace(outlier_odds=min(levels.outlier_odds, (3 * glaring.sum() + 0.5) / len(strays)))
    return smoothed(leg, levels, key, np.where(glaring, wary, PARTICLES), n_paths, threads)


def _sample(leg: Leg) -> np.ndarray:
    """The rows to fit on: all of a short track, or else stretches of it that range from calm to the liveliest."""
    n = len(leg.y)
    if n <= _WINDOW * _WINDOWS:
        return np.arange(n)
    stretches = np.array_split(np.arange(n), n // _WINDOW)
    order = np.argsort([np.quantile(leg.rows.stray[rows], 0.8) for rows in stretches], kind="stable")
    ranks = (np.linspace(0.2, 1, _WINDOWS) * (len(order) - 1)).round().astype(int)
    return np.concatenate([stretches[k] for k in np.unique(order[ranks])])


def _courses(belief: FixBelief) -> tuple[np.ndarray, np.ndarray]:
    """Unit vectors along the course in the middle of each step, and how sure each is. A stop keeps the last course."""
    velocity = (belief.velocity + np.append(belief.velocity[0], belief.velocity[:-1])) / 2
    clarity = abs(velocity) ** 2 / (belief.velocity_variance + 1e-6)
    latest = np.maximum.accumulate(np.where(clarity > 4, np.arange(len(velocity)), 0))
    # An axis serves as well backwards, so a vehicle that reverses does not turn it.
    return np.exp(1j * np.unwrap(np.angle(velocity[latest]), period=np.pi)), (clarity / (clarity + 10)) ** 2
