"""Smoothing of several targets, which revises the associations as well as the states.

1. The filter runs over the record, and shows which links between returns are plausible (`history`).
2. Sets of links are drawn from their posterior (`links`), and the sampler is then cooled, to the likeliest set near by.
3. That set gives the identities. Each target's state is its mean over the draws (`paths`), and its existence the share
   of the draws that have it.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from smc.compiler import ops
from smc.errors import ArgumentError, spell
from smc.progress import Progress
from smc.smoothing.options import Options
from smc.timeline import clock
from smc.tracking.targets import links
from smc.tracking.targets.core import Taken, TrackerCore
from smc.tracking.targets.history import Candidates, Recollection, greedy
from smc.tracking.targets.links import Linkage, LinkGraph, Turns
from smc.tracking.targets.paths import Linearisation, Lives, Nodes, neighbours
from smc.tracking.targets.records import Arrival
from smc.tracking.targets.results import Targets, Tracks
from smc.tracking.targets.surrogate import Surrogate

N_DRAWS, SWEEPS_A_DRAW = 24, 3
_WARM_UP, _COOLING = 8, (0.5, 0.25, 0.0, 0.0)  # sweeps; and the temperatures of the last ones
_MOST_COMPARED = 32
_ALIKE = 25.0  # the mean squared distance, in standard deviations, within which two states may be one target's


def effort(options: Options) -> tuple[int, int]:
    """The number of draws, and the sweeps between two."""
    if options.method != "backward" or options.keep_paths or options.memory is not None:
        raise ArgumentError(
            f"A tracker has one smoother, whose options are {spell('n_paths')}, the sets of tracks to draw, and"
            f" {spell('mcmc_steps')}, the sweeps between two; leave the others out."
        )
    return options.n_paths or N_DRAWS, options.mcmc_steps or SWEEPS_A_DRAW


def smooth(core: TrackerCore, readings: Sequence[Arrival], n_draws: int = N_DRAWS,
           spacing: int = SWEEPS_A_DRAW) -> Tracks:  # fmt: skip
    """`core` is a tracker that has seen no scan."""
    if not readings:
        return Tracks([], core.names, 0.0)
    with Progress(2 * len(readings), "smoothing", "scan") as progress:
        history = Recollection(core, _outcomes(core, readings, progress))
        rule = "extended" if core.n_particles else core.gaussians.rule
        record, candidates = Linearisation(history, Surrogate(core.gaussians, rule, history.rows)), history.candidates()
        sampler = LinkSampler(record, candidates, np.random.default_rng([core.state().key, 1]))
        sampler.run([1.0] * _WARM_UP)
        sampler.weed()
        if not record.model.is_linear:
            sampler.relinearise()
        draws = []
        for k in range(n_draws):
            sampler.run([1.0] * spacing)
            draws.append(sampler.chains.state.copy())
            progress.advance((k + 1) * len(readings) // n_draws - k * len(readings) // n_draws)
        sampler.chains.state[:] = _most_typical(sampler.graph, draws)
        sampler.run(_COOLING)
        average = _Average(record.paths(sampler.graph, sampler.chains.state, thorough=True), record.model.angles)
        for state in draws:
            average.add(record.paths(sampler.graph, state, thorough=True))
    return Tracks(average.each_scan(history), core.names, core.state().log_likelihood, history.places)


def _outcomes(core: TrackerCore, readings: Sequence[Arrival], progress: Progress) -> Iterator[Taken]:
    for reading in readings:
        yield core.advance(*reading)
        progress.advance()


class LinkSampler:
    """It starts from the links that the filter found likely."""

    def __init__(self, record: Linearisation, candidates: Candidates, rng: np.random.Generator) -> None:
        self._record, self._candidates, self._rng = record, candidates, rng
        self.graph: LinkGraph = record.graph(candidates)
        count, (sources, targets) = len(record.returns.scans), record.history.likely_links()
        likely = np.flatnonzero(np.isin(candidates.sources * count + candidates.targets, sources * count + targets))
        state = np.full((count, 3), links.NONE)
        state[candidates.targets[likely], links.INTO] = state[candidates.sources[likely], links.OUT] = likely
        # The widest mode breaks no link before the others have been tried.
        state[:, links.MODE] = self.graph.moves[..., record.model.size : -2].trace(0, 2, 3).sum(0).argmax()
        self.chains = Linkage.of(self.graph, state)

    def run(self, temperatures: Sequence[float]) -> None:
        starts, nothing = self._record.history.starts, self.graph.own[:0]
        for temperature in temperatures:
            turns = Turns.drawn(self.graph, starts, self._rng)
            links.sweep(self.graph, self.chains, starts, turns, temperature, nothing)

    def weed(self) -> None:
        """Undo the chains that are less likely than clutter, which single moves are slow to do."""
        state, firsts = self.chains.state, links.first_returns(self.graph, self.chains.state)
        gains = links.weigh(self.graph, self.chains) - self.graph.weights[:, links.LOG_ALONE]
        state[np.bincount(firsts, gains, len(state))[firsts] < 0, : links.MODE] = links.NONE

    def relinearise(self) -> None:
        """Take the model about the present paths, which are nearer the truth than the filter was."""
        paths, returns = self._record.paths(self.graph, self.chains.state, thorough=True), self._record.returns
        known = paths.node_of >= 0
        returns.means[known], returns.covs[known] = (part[paths.node_of[known]] for part in paths.nodes[2:])
        self._record.linearise(returns)
        self.graph = self._record.graph(self._candidates)


def _most_typical(graph: LinkGraph, draws: Sequence[np.ndarray]) -> np.ndarray:
    """The draw that least often differs from the others on whether two returns are one target's (Binder, 1978)."""
    draws = draws[:: -(-len(draws) // _MOST_COMPARED)]
    chains = [links.first_returns(graph, state) for state in draws]
    together = np.zeros((len(draws), len(draws)))
    for i, j in zip(*np.triu_indices(len(draws)), strict=True):
        counts = np.unique(chains[i] * len(chains[i]) + chains[j], return_counts=True)[1]
        together[i, j] = together[j, i] = counts @ counts
    return draws[(2 * together.mean(1) - together.diagonal()).argmax()]


class _Average:
    """Sums, at each node of the `likeliest` paths, the draws' nodes that answer to it.

    One answers if it is near and at the same scan: first, that of the target with the node's latest or next return.
    """

    def __init__(self, likeliest: Lives, angles: np.ndarray) -> None:
        self._paths, self._angles = likeliest, angles
        nodes = likeliest.nodes
        self._anchors = [nodes.returns[places] for places in neighbours(nodes.returns, likeliest.starts)]
        self._count, self._matches, self._presence = 0, np.zeros(len(nodes.scans)), np.zeros(len(nodes.scans))
        self._shifts, self._squares = np.zeros_like(nodes.means), np.zeros_like(nodes.covs)
        self._pairs: list[np.ndarray] = []

    def _apart(self, ours: np.ndarray, drawn: Nodes, theirs: np.ndarray) -> np.ndarray:
        nodes = self._paths.nodes
        shifts = drawn.means[theirs] - nodes.means[ours]
        variances = drawn.covs.diagonal(0, 1, 2)[theirs] + nodes.covs.diagonal(0, 1, 2)[ours]
        return (np.where(self._angles, ops.wrap(shifts), shifts) ** 2 / np.maximum(variances, 1e-200)).mean(1)  # type: ignore[no-any-return]

    def _answers(self, drawn: Lives) -> np.ndarray:
        """For each node, the drawn one that answers to it, or -1."""
        scans, targets = self._paths.nodes.scans, drawn.targets
        found, free = np.full(len(scans), -1), np.ones(len(targets), bool)

        def match(ours: np.ndarray, theirs: np.ndarray) -> None:
            apart = np.where(free[theirs], self._apart(ours, drawn.nodes, theirs), np.inf)
            near = np.argsort(apart)[: np.count_nonzero(apart < _ALIKE)]
            near = near[greedy(ours[near], theirs[near])]
            found[ours[near]], free[theirs[near]] = theirs[near], False

        for anchors in self._anchors:
            (ours,) = ((found < 0) & (drawn.node_of[anchors] >= 0)).nonzero()
            known = drawn.node_of[anchors[ours]]
            theirs = known + scans[ours] - drawn.nodes.scans[known]
            fits = (theirs >= drawn.starts[targets[known]]) & (theirs < drawn.starts[targets[known] + 1])
            match(ours[fits], theirs[fits])
        ours, theirs = np.flatnonzero(found < 0), np.flatnonzero(free)
        theirs = theirs[drawn.nodes.scans[theirs].argsort()]
        low, high = (drawn.nodes.scans[theirs].searchsorted(scans[ours] + k) for k in (0, 1))
        counts = high - low
        match(ours.repeat(counts), theirs[np.arange(counts.sum()) + (high - counts.cumsum()).repeat(counts)])
        return found

    def add(self, drawn: Lives) -> None:
        nodes, found = self._paths.nodes, self._answers(drawn)
        (matched,) = (found >= 0).nonzero()
        theirs = Nodes(*(part[found[matched]] for part in drawn.nodes))
        shifts = theirs.means - nodes.means[matched]
        shifts = np.where(self._angles, ops.wrap(shifts), shifts)
        self._count += 1
        self._matches[matched] += 1
        self._presence[matched] += drawn.presence[found[matched]]
        self._shifts[matched] += shifts
        self._squares[matched] += theirs.covs + shifts[:, :, None] * shifts[:, None]
        self._pairs.append((matched * len(drawn.node_of) + theirs.returns)[theirs.returns >= 0])

    def each_scan(self, history: Recollection) -> list[Targets]:
        nodes, existence, matches = self._paths.nodes, self._presence / self._count, np.maximum(self._matches, 1)
        shifts = self._shifts / matches[:, None]
        means = np.where(self._angles, ops.wrap(nodes.means + shifts), nodes.means + shifts)
        covs = self._squares / matches[:, None, None] - shifts[:, :, None] * shifts[:, None]
        (shown,) = (existence > 0.5).nonzero()
        ids = np.unique(self._paths.targets[shown], return_inverse=True)[1]
        order = nodes.scans[shown].argsort(kind="stable")
        shown, ids = shown[order], ids[order]
        starts = nodes.scans[shown].searchsorted(np.arange(len(history.scans) + 1))

        table = np.column_stack([existence, means, covs.reshape(len(covs), means.shape[1] ** 2)])[shown]
        places = np.full(len(existence), -1)
        places[shown] = np.arange(len(shown))
        codes, counts = np.unique(np.concatenate(self._pairs), return_counts=True)
        targets, returns = np.divmod(codes, max(len(history.scan_of), 1))
        order = returns.argsort()
        order = order[places[targets[order]] >= 0]
        targets, returns, chances = places[targets[order]], returns[order], counts[order] / self._count
        bounds, each = returns.searchsorted(history.starts), []
        for k, (row, scan, position) in enumerate(zip(history.rows, history.scans, history.positions, strict=True)):
            own, here = slice(*bounds[k : k + 2]), slice(*starts[k : k + 2])
            shares = np.column_stack([targets[own] - starts[k], returns[own] - history.starts[k], chances[own]])
            time, made = clock.shown(position.stamp, position.dated), row.situation.y_shape is not None
            each.append(Targets(ids[here], table[here], shares, time, scan if made else None))
        return each
