"""Simulated scenes of several targets, their scores, and a plain NumPy tracker to measure against."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from scipy.special import ndtr

import smc
from smc.tracking import ConstantVelocity, MultiTargetTracker, Position, compose, gospa

SD, NOISE, SPEED, SURVIVAL, CUTOFF = 5.0, 0.5, 5.0, 0.99, 25.0
F, Q = (np.array(part, float) for part in ConstantVelocity(NOISE).matrices(1.0))


class Field(NamedTuple):
    """A square with targets at nearly constant velocity. If they `meet`, the first pass its centre at half time."""

    initial_targets: int
    births: float
    detection: float
    clutter: float
    meet: bool = False
    side: float = 1000.0
    n_scans: int = 100

    def model(self, sensors=None):
        centre, sensors = [self.side / 2] * 2 + [0, 0], sensors or Position(SD)
        return compose(ConstantVelocity(NOISE), sensors, initial_mean=centre, initial_sd=[self.side] * 2 + [SPEED] * 2)

    def tracker(self, pf=None, **changes):
        settings = dict(zip(self._fields[:4], self, strict=False)) | {"region": [(0, self.side)] * 2} | changes
        return MultiTargetTracker(pf or smc.KalmanFilter(self.model()), survival=SURVIVAL, seed=0, **settings)

    def _life(self, rng, born, meets):
        """One target's positions, from the scan of its birth."""
        length = self.n_scans - born if meets else min(rng.geometric(1 - SURVIVAL), self.n_scans - born)
        kicks = rng.multivariate_normal(np.zeros(4), Q, length)
        velocities = kicks[:, 2:].cumsum(0)
        velocities += rng.normal(0, SPEED / 2, 2) - velocities[length // 2] if meets else rng.normal(0, SPEED, 2)
        places = (velocities - kicks[:, 2:] + kicks[:, :2]).cumsum(0)
        places += (
            rng.normal(self.side / 2, SD, 2) - places[length // 2]
            if meets
            else rng.uniform(0, self.side, 2) - places[0]
        )
        return places[: np.append(((places < 0) | (places > self.side)).any(1), True).argmax()]

    def simulate(self, seed):
        """For each scan, the true positions by id; and the returns."""
        rng = np.random.default_rng(seed)
        counts = np.append(self.initial_targets, rng.poisson(self.births, self.n_scans - 1))
        truth = [{} for _ in counts]
        for number, born in enumerate(np.arange(self.n_scans).repeat(counts)):
            for k, place in enumerate(self._life(rng, born, self.meet and born == 0), born):
                truth[k][number] = place
        scans = []
        for now in truth:
            seen = places_of(now)[rng.random(len(now)) < self.detection]
            false = rng.uniform(0, self.side, (rng.poisson(self.clutter), 2))
            scans.append(rng.permutation(np.vstack([rng.normal(seen, SD), false])))
        return truth, scans


FIELDS = {
    "easy": Field(10, 0.22, 0.9, 10),
    "crossing": Field(6, 0.02, 0.75, 30, True),
    "dense": Field(60, 1.3, 0.9, 50),
}


def places_of(targets):
    return np.reshape(list(targets.values()), (-1, 2))


def by_id(tracks):
    return [dict(zip(now.ids, now.mean[:, :2], strict=True)) for now in tracks]


def score(truth, found):
    """The root mean square of GOSPA, and the identity switches as in CLEAR MOT (Bernardin and Stiefelhagen, 2008)."""
    squares, switches, partner = [], 0, {}
    for true, now in zip(truth, found, strict=True):
        squares.append(gospa(places_of(true), places_of(now), CUTOFF) ** 2)
        distances = cdist(places_of(true), places_of(now))
        kept = np.equal.outer([partner.get(target, -1) for target in true], list(now))
        costs = np.where(distances < CUTOFF, distances - 1e4 * kept - 1e3, 0.0)
        for i, j in zip(*linear_sum_assignment(costs), strict=True):
            if costs[i, j] < 0:
                target, track = list(true)[i], list(now)[j]
                switches += partner.get(target, track) != track
                partner[target] = track
    return np.sqrt(np.mean(squares)), switches


def numpy_tracker(field, scans):
    """The filter of Williams (2015) in plain NumPy: a Gaussian for each track, and dense association."""
    means, covs, existence, ids = np.zeros((0, 4)), np.zeros((0, 4, 4)), np.zeros(0), np.zeros(0, int)
    unseen, first_cov, found, count = field.initial_targets, np.diag([SD, SD, SPEED, SPEED]) ** 2, [], 0
    for scan in scans:
        means, covs = means @ F.T, F @ covs @ F.T + Q
        sds = np.sqrt(covs.diagonal(0, 1, 2)[:, :2])
        existence = SURVIVAL * existence * (ndtr((field.side - means[:, :2]) / sds) - ndtr(-means[:, :2] / sds)).prod(1)
        spreads, errors = covs[:, :2, :2] + SD**2 * np.eye(2), scan - means[:, None, :2]
        inverses, fresh, missed = np.linalg.inv(spreads), field.detection * unseen, 1 - field.detection * existence
        peaks = (1 / missed - 1) * field.side**2 / (field.clutter + fresh) / (2 * np.pi * np.linalg.det(spreads) ** 0.5)
        odds = offered = peaks[:, None] * np.exp(-0.5 * np.einsum("nmi,nmi->nm", errors @ inverses, errors))
        to_track, change = 1.0, 1.0
        while change > 1e-4:
            to_return = odds / (1 + offered.sum(1)[:, None] - offered)
            before, to_track = to_track, 1 / (1 + to_return.sum(0) - to_return)
            offered, change = odds * to_track, abs(to_track - before).max(initial=0)
        undetected = 1 / (1 + offered.sum(1))
        existence = 1 - undetected * (1 - existence) / missed
        shares = offered * (undetected / np.maximum(existence, 1e-300))[:, None]
        pull, gains = np.einsum("nm,nmi->ni", shares, errors), covs[:, :, :2] @ inverses
        scatter = (errors * shares[:, :, None]).swapaxes(1, 2) @ errors - pull[:, None] * pull[:, :, None]
        covs = covs + gains @ (scatter - shares.sum(1)[:, None, None] * spreads) @ gains.swapaxes(1, 2)
        means = np.vstack([means + np.einsum("nij,nj->ni", gains, pull), np.hstack([scan, 0 * scan])])
        covs = np.vstack([covs, np.broadcast_to(first_cov, (len(scan), 4, 4))])
        existence = np.append(existence, fresh / (field.clutter + fresh) / (1 + to_return.sum(0)))
        ids, count = np.append(ids, count + np.arange(len(scan))), count + len(scan)
        kept, unseen = existence > 1e-4, SURVIVAL * (unseen - fresh) + field.births
        means, covs, existence, ids = means[kept], covs[kept], existence[kept], ids[kept]
        found.append((ids[existence > 0.5], means[existence > 0.5, :2]))
    return found
