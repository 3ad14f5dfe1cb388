"""Tracks that are clouds of particles, each track with as many as the filter that is its recipe.

A column is a particle: its weight, then its state. All tracks move in one kernel. The sensor's own density then weighs
the particles of each pair of a track and a return near it, so neither the noise nor the track need be Gaussian.
"""

from __future__ import annotations

import functools
import math

import numpy as np

from smc.compiler import ops
from smc.compiler.runtime.frame import allocate
from smc.compiler.runtime.kernel import Kernel
from smc.compiler.runtime.lanes import Lane
from smc.engine.recipe import triangle
from smc.engine.registers import SOURCE, TARGET
from smc.errors import UnsupportedError
from smc.model.base import BaseModel
from smc.model.step import ROW, Step
from smc.timeline import MOVE, Situation
from smc.tracking.targets.association import MOST_EXACT, Marginals, Pairings, marginals
from smc.tracking.targets.densities import (
    LEAST_MISS,
    WEIGHT,
    Advance,
    Cloud,
    Foresight,
    Ledger,
    Look,
    Moment,
    Summary,
    Workings,
    too_crowded,
)
from smc.tracking.targets.gaussians import Gaussians, check_width
from smc.tracking.targets.ledger import settle
from smc.tracking.targets.mixtures import MEAN

_GATE = 8.0  # standard deviations, on each component of a return
_MOST_WEIGHED = 2**25  # particles, over all pairs
_POOL = 16  # draws from the prior, for each particle of a new target
_WIDENING = 1.5  # of the normal that proposes a new target's particles


def _systematic(weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """`(n, count)` places in the rows of `weights`, `(n, N)`, each of which has a positive sum."""
    n, size = weights.shape
    ends = weights.cumsum(1)
    marks = np.floor(ends / ends[:, -1:] * count + rng.random((n, 1))).astype(int).clip(max=count)
    copies = np.diff(marks, axis=1, prepend=0)
    return np.tile(np.arange(size), n).repeat(copies.ravel()).reshape(n, count)


def _ess(weights: np.ndarray) -> np.ndarray:
    return weights.sum(1) ** 2 / np.maximum((weights**2).sum(1), 1e-300)  # type: ignore[no-any-return]


def moments(x: np.ndarray, weights: np.ndarray, angles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`(n, d)` and `(n, d, d)`, of values `(d, n, N)` whose `weights`, `(n, N)`, sum to 1 for each track."""
    means = np.einsum("dnk,nk->nd", x, weights)
    means[:, angles] = np.angle(np.einsum("dnk,nk->nd", np.exp(1j * x[angles]), weights))
    apart = x.transpose(1, 0, 2) - means[:, :, None]
    apart[:, angles] = ops.wrap(apart[:, angles])
    return means, (apart * weights[:, None]) @ apart.swapaxes(1, 2)


class Particles:
    """The `Densities` of a particle filter. `gaussians`, of the same model, helps to place new targets."""

    def __init__(self, gaussians: Gaussians, n_particles: int) -> None:
        self.gaussians = gaussians
        self.n_particles = n_particles
        self.size = gaussians.size
        self.n_rows = 1 + self.size
        self._sensing = functools.lru_cache(64)(functools.partial(_Sensing, self))

    def advance(self, cloud: Cloud, ledger: Ledger, row: Moment, look: Look, explain: bool) -> Advance:
        update = _Update(self._sensing(row.situation), cloud, row, look)
        found = marginals(update.foresight.pairs, len(look.returns), MOST_EXACT)
        cloud, summary = update.finish(found, found.unclaimed * look.arrivals / look.background)
        workings = Workings(update.foresight, found, Summary(*map(np.ascontiguousarray, summary)))
        return Advance(*settle(ledger, look, workings), cloud, update.born, workings)  # type: ignore[call-arg]

    def first_beliefs(self, born: np.ndarray, n_returns: int) -> tuple[np.ndarray, np.ndarray]:
        return moments(born, np.full(born.shape[1:], 1 / self.n_particles), self.gaussians.angles)

    def first_means(self, born: np.ndarray, n_returns: int) -> np.ndarray:
        return self.first_beliefs(born, n_returns)[0]


class _Sensing:
    """The kernels of one situation. Each reads states from SOURCE, from its second row on."""

    def __init__(self, owner: Particles, situation: Situation) -> None:
        self.owner = owner
        self.situation = situation
        self.width = situation.y_shape[0] if situation.y_shape else 0
        self.circular = np.zeros(self.width, bool)
        self.has_normal_guide = True
        self._kernel = functools.cache(lambda name: owner.gaussians.builder.build(getattr(self, name), situation))

    def _run(self, name: str, row: Moment, source: np.ndarray, height: int, count: int, purpose: int = 0) -> np.ndarray:
        target = allocate(height, count)
        if count:
            kernel: Kernel = self._kernel(name)
            ports = {SOURCE: source, TARGET: target, ROW: row.floats}
            kernel.run(count, ports, key=row.key ^ purpose, step=int(row.floats[0]))
        return target[:, :count]

    def _move(self, lane: Lane, model: BaseModel, step: Step) -> None:
        x = [lane.read(SOURCE, 1 + k) for k in range(self.owner.size)]
        entries = model.internals.transition(x, step).draw() if self.situation.kind == MOVE else x
        if self.width:
            law = model.internals.observation(entries, step)
            with lane.within(law.context):
                report, noise = law.distribution.moments()
            check_width(len(report), self.situation)
            self.circular[:] = law.circular
            entries = [*entries, *report, *(noise[k][k] for k in range(self.width))]
        for row, value in enumerate(entries):
            lane.write(TARGET, row, value)

    def _weigh(self, lane: Lane, model: BaseModel, step: Step) -> None:
        column = [lane.read(SOURCE, 1 + k) for k in range(self.owner.size + self.width)]
        law = model.internals.observation(column[: self.owner.size], step)
        check_width(law.distribution.size, self.situation)
        lane.write(TARGET, 0, np.exp(law.log_density(column[self.owner.size :])))

    def _weigh_new(self, lane: Lane, model: BaseModel, step: Step) -> None:
        column = [lane.read(SOURCE, 1 + k) for k in range(self.owner.size + self.width)]
        x, seen = column[: self.owner.size], column[self.owner.size :]
        prior = model.internals.initial(step).log_density(x)
        (fit,) = lane.guard(prior > -math.inf, lambda: [model.internals.observation(x, step).log_density(seen)], [0.0])
        lane.write(TARGET, 0, prior + fit)

    def _draw(self, lane: Lane, model: BaseModel, step: Step) -> None:
        for row, value in enumerate(model.internals.initial(step).draw()):
            lane.write(TARGET, row, value)

    def moved(self, row: Moment, cloud: Cloud) -> list[np.ndarray]:
        """The new states, `(d, n, N)`; then the mean and the variances of each one's return, `(p, n, N)`."""
        size, n, count = self.owner.size, len(cloud.starts) - 1, self.owner.n_particles
        table = self._run("_move", row, cloud.table, size + 2 * self.width, n * count)
        return np.split(table.reshape(len(table), n, count), [size, size + self.width])

    def weighed(self, row: Moment, x: np.ndarray, returns: np.ndarray, name: str = "_weigh") -> np.ndarray:
        """`(n, N)`: the density of each of `returns`, `(n, p)`, at its own states, `(d, n, N)`."""
        size, n, count = x.shape
        source = allocate(1 + size + self.width, n * count)
        source[1 : 1 + size, : n * count] = x.reshape(size, n * count)
        source[1 + size :, : n * count] = returns.T.repeat(count, 1)
        return self._run(name, row, source, 1, n * count).reshape(n, count)

    def born(self, row: Moment, look: Look, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The particles, `(d, m, N)`, of the target that each return would be; and whether it can be one.

        They are resampled from draws of the prior, which suits a vague sensor. For a sharp one few of those fit, and
        draws from a normal near the posterior are weighed instead, if that leaves more that count.
        """
        size, count, m = self.owner.size, self.owner.n_particles, len(look.returns)
        x, best = np.zeros((size, m, count)), np.zeros(m)
        pool = self._run("_draw", row, x, size, _POOL * count * bool(m), purpose=1)
        for j in range(m):
            weights = self.weighed(row, pool[:, None], look.returns[j, None])
            if weights.any():
                weights /= weights.max()
                best[j], x[:, j] = _ess(weights)[0], pool[:, _systematic(weights, count, rng)[0]]
        if self.has_normal_guide and len(sharp := np.flatnonzero(best < count)):
            try:
                drawn, weights = self._guided(row, look._replace(returns=look.returns[sharp]), rng)
            except UnsupportedError:  # the prior has no density or no moments
                self.has_normal_guide = False
                return x, best > 0
            better = _ess(weights) > best[sharp]
            x[:, sharp[better]] = np.take_along_axis(
                drawn[:, better], _systematic(weights[better], count, rng)[None], 2
            )
            best[sharp[better]] = 1.0
        return x, best > 0

    def _guided(self, row: Moment, look: Look, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        gaussians, size, m = self.owner.gaussians, self.owner.size, len(look.returns)
        born = gaussians.sensing(self.situation).born(row, look)[:, :m].T
        covs = born[:, MEAN + size + triangle(size)]
        sds = np.sqrt(covs.diagonal(0, 1, 2))
        units = np.where(sds > 0, sds, 1.0)
        roots = sds[:, :, None] * np.linalg.cholesky(covs / units[:, :, None] / units[:, None] + 1e-10 * np.eye(size))
        noise = rng.standard_normal((m, size, 4 * self.owner.n_particles)) * (sds > 0)[:, :, None]
        drawn = (born[:, MEAN : MEAN + size, None] + _WIDENING * roots @ noise).transpose(1, 0, 2)
        drawn[gaussians.angles] = ops.wrap(drawn[gaussians.angles])
        logs = self.weighed(row, drawn, look.returns, "_weigh_new") + 0.5 * (noise**2).sum(1)
        weights = np.exp(logs - np.maximum(logs.max(1, keepdims=True), -1e300))
        return drawn, weights * born[:, WEIGHT, None]


class _Update:
    def __init__(self, sensing: _Sensing, cloud: Cloud, row: Moment, look: Look) -> None:
        self._owner, self._look = sensing.owner, look
        self._rng = np.random.default_rng([row.key, int(row.floats[0])])
        self._x, reports, noises = sensing.moved(row, cloud)
        n, count = self._x.shape[1:]
        weights = look.survival * cloud.table[WEIGHT, : n * count].reshape(n, count)
        shares = weights / np.maximum(weights.sum(1, keepdims=True), 1e-300)
        within = np.ones((n, count), bool)
        for report, (low, high), is_angle in zip(reports, look.region, sensing.circular, strict=True):
            off = report - (low + high) / 2
            within &= abs(ops.wrap(off) if is_angle else off) <= (high - low) / 2
        detected = weights * within * look.detection * (look.visible[:, None] if len(look.visible) else 1.0)
        self._unseen = weights * np.maximum(within, look.elsewhere[:, None]) - detected
        missed = np.maximum(1.0 - detected.sum(1), LEAST_MISS)

        centres, spreads = moments(reports, shares, sensing.circular)
        reaches = _GATE * np.sqrt(spreads.diagonal(0, 1, 2) + np.einsum("pnk,nk->np", noises, shares))
        tracks, returns = self._near(centres, reaches, sensing.circular)
        hits = sensing.weighed(row, self._x[:, tracks], look.returns[returns]) * detected[tracks]
        odds = hits.sum(1) / (missed[tracks] * look.background[returns])
        likely = odds > look.least
        self._tracks, self._hits = tracks[likely], hits[likely]
        pairs = Pairings(np.searchsorted(self._tracks, np.arange(n + 1)), returns[likely], odds[likely])
        self.foresight = Foresight(pairs, missed, (shares * within).sum(1))
        self.born, self._possible = sensing.born(row, look, self._rng)

    def _near(self, centres: np.ndarray, reaches: np.ndarray, circular: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        near = np.ones((len(centres), len(self._look.returns)), bool)
        for k, is_angle in enumerate(circular):
            apart = self._look.returns[:, k] - centres[:, k, None]
            near &= abs(ops.wrap(apart) if is_angle else apart) <= reaches[:, k, None]
        if np.count_nonzero(near) * self._owner.n_particles > _MOST_WEIGHED:
            raise too_crowded(_MOST_WEIGHED // self._owner.n_particles)
        tracks, returns = np.nonzero(near)
        return tracks, np.ascontiguousarray(returns)

    def finish(self, found: Marginals, newborn: np.ndarray) -> tuple[Cloud, Summary]:
        count, angles = self._owner.n_particles, self._owner.gaussians.angles
        weights = self._unseen * (found.undetected / self.foresight.missed)[:, None]
        np.add.at(weights, self._tracks, self._hits * (found.blend / self._hits.sum(1))[:, None])
        weights = np.vstack([weights, np.outer(newborn * self._possible, np.full(count, 1 / count))])
        sources = np.flatnonzero(weights.sum(1) > self._look.least)
        x, weights = np.concatenate([self._x, self.born], 1)[:, sources], weights[sources]
        existence = weights.sum(1)
        summary = Summary(sources, existence.clip(max=1.0), *moments(x, weights / existence[:, None], angles))

        thin = _ess(weights) < 0.5 * count
        x[:, thin] = np.take_along_axis(x[:, thin], _systematic(weights[thin], count, self._rng)[None], 2)
        weights[thin] = existence[thin, None] / count
        table = allocate(1 + len(x), weights.size)
        table[WEIGHT, : weights.size], table[1:, : weights.size] = weights.ravel(), x.reshape(len(x), weights.size)
        return Cloud(table, count * np.arange(len(sources) + 1)), summary
