"""From chains of returns to targets' paths: a smoothed state at every scan of each one's life."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from smc.compiler import ops
from smc.tracking.targets import links
from smc.tracking.targets.history import Candidates, Recollection
from smc.tracking.targets.links import Linkage, LinkGraph, Turns
from smc.tracking.targets.surrogate import Surrogate

_RELINEARISATIONS = 3
_TURNS = 3.0


class Nodes(NamedTuple):
    """States at scans, with the beliefs about which the model is linearised there."""

    scans: np.ndarray
    returns: np.ndarray  # the number of the return that each made, or -1
    means: np.ndarray
    covs: np.ndarray


class Lives(NamedTuple):
    """Target t's nodes are those from `starts[t]` to `starts[t + 1]`, one for each scan."""

    starts: np.ndarray
    nodes: Nodes
    presence: np.ndarray  # the chance that the target was there, which is below 1 before and after its returns
    node_of: np.ndarray  # each return's, or -1

    @property
    def targets(self) -> np.ndarray:
        return np.arange(len(self.starts) - 1).repeat(np.diff(self.starts))


class Linearisation:
    """A record's returns and its model, from which graphs are made."""

    def __init__(self, history: Recollection, model: Surrogate) -> None:
        self.history = history
        self.model = model
        width = max(scan.shape[1] for scan in history.scans)
        self._values = np.full((len(history.scan_of), width), np.nan)
        for start, scan in zip(history.starts, history.scans, strict=False):
            self._values[start : start + len(scan), : scan.shape[1]] = scan
        self.linearise(Nodes(history.scan_of, np.arange(len(history.scan_of)), *history.returns[-2:]))

    def linearise(self, returns: Nodes) -> None:
        self.returns = returns
        self._own, self._log_own = self._messages(returns)

    def _messages(self, nodes: Nodes) -> tuple[np.ndarray, np.ndarray]:
        return self.model.messages(nodes.scans, self._values[nodes.returns], nodes.means, nodes.covs)

    def graph(self, candidates: Candidates) -> LinkGraph:
        known, never = self.history.returns, self.history.never_again
        weights = np.log([known.arrivals, never, known.arrivals * never + known.clutter]).T
        # A return is tried the more often, the more plausible links it has beside its best.
        rivals, best = np.bincount(candidates.targets, candidates.plausibility**0.5, len(never)), np.zeros(len(never))
        np.maximum.at(best, candidates.targets, candidates.plausibility**0.5)
        doubts = np.minimum(_TURNS * (rivals - 0.8 * best + 0.05), 30.0)
        return self._graph(self.returns, self._own, np.column_stack([self._log_own, weights, doubts]), candidates)

    def _graph(self, nodes: Nodes, own: np.ndarray, weights: np.ndarray, candidates: Candidates) -> LinkGraph:
        sources, targets, model = candidates.sources, candidates.targets, self.model
        gaps = nodes.scans[targets] - nodes.scans[sources]
        numbers, moves, switches = model.moves(sources, gaps, nodes.scans, nodes.means, nodes.covs)
        first = np.broadcast_to(model.first_shares, (1, *switches.shape[1:]))
        onward, every = sources.argsort(kind="stable"), np.arange(len(nodes.scans) + 1)
        ranges = np.append(nodes.scans, 0), targets.searchsorted(every), sources[onward].searchsorted(every)
        parts = (
            np.column_stack(ranges), weights, own, nodes.means, model.priors,
            np.column_stack([sources, targets, numbers, onward]), candidates.log_odds, candidates.plausibility**0.4,
            moves, np.log(np.maximum(np.concatenate([switches, first]), 1e-300)), model.angles,
        )  # fmt: skip
        return LinkGraph(*(np.array(part, order="C") for part in parts))

    def paths(self, graph: LinkGraph, state: np.ndarray, *, thorough: bool = False) -> Lives:
        """Those of the sampler's `state`. If `thorough`, a model that is not linear is linearised about them anew."""
        paths, modes = self._laid_out(graph, state)
        nodes, size = paths.nodes, self.model.size
        (later,) = np.isin(np.arange(len(modes)), paths.starts, invert=True).nonzero()
        steps = Candidates(later - 1, later, *np.zeros((2, len(later))))
        chain = np.column_stack([np.full((len(modes), 2), links.NONE), modes])
        chain[later, links.INTO] = chain[later - 1, links.OUT] = np.arange(len(later))
        seen, own = nodes.returns >= 0, np.zeros((len(modes), size, size + 1))
        own[seen] = self._own[nodes.returns[seen]]
        for turn in range(_RELINEARISATIONS if thorough and not self.model.is_linear and len(modes) else 1):
            if turn:
                own[seen] = self._messages(Nodes(*(part[seen] for part in nodes)))[0]
            graph, smoothed = self._graph(nodes, own, np.zeros((len(modes), 5)), steps), np.zeros_like(own)
            links.sweep(graph, Linkage.of(graph, chain), paths.starts, Turns.none(len(paths.starts) - 1), 1.0, smoothed)
            means, covs = smoothed[:, :, size], smoothed[:, :, :size]
            means = np.where(self.model.angles, ops.wrap(means), means)
            nodes = nodes._replace(means=means, covs=(covs + covs.swapaxes(1, 2)) / 2)
        return paths._replace(nodes=nodes)

    def _laid_out(self, graph: LinkGraph, state: np.ndarray) -> tuple[Lives, np.ndarray]:
        """The paths with rough beliefs, and the mode of the move into each node."""
        history, scan_of = self.history, self.history.scan_of
        into, out, first_of = state[:, links.INTO], state[:, links.OUT], links.first_returns(graph, state)
        alone_is_target = history.returns.arrivals * history.never_again > history.returns.clutter
        (members,) = ((into >= 0) | (out >= 0) | alone_is_target).nonzero()
        firsts, target = np.unique(first_of[members], return_inverse=True)
        lasts = np.empty_like(firsts)
        lasts[target] = members

        before, after = history.foregoing(firsts), history.lingering(lasts)
        n_before, n_after = (sum((chances > 0.5 for chances in side), 0 * firsts) for side in (before, after))
        begins = scan_of[firsts] - n_before
        lengths = scan_of[lasts] + n_after + 1 - begins
        starts = np.concatenate([[0], lengths.cumsum()])
        scans = np.arange(starts[-1]) + (begins - starts[:-1]).repeat(lengths)
        node_of, returns, presence = np.full(len(state), -1), np.full(len(scans), -1), np.ones(len(scans))
        node_of[members] = (starts[:-1] - begins)[target] + scan_of[members]
        returns[node_of[members]] = members
        for ends, side, direction in ((firsts, before, -1), (lasts, after, 1)):
            for apart, chances in enumerate(side, 1):
                presence[node_of[ends[chances > 0.5]] + direction * apart] = chances[chances > 0.5]

        latest, upcoming = neighbours(returns, starts)
        latest, upcoming = returns[latest], returns[upcoming]
        means, covs = self.returns.means[latest], self.returns.covs[latest]
        (coasting,) = (scans > scan_of[latest]).nonzero()
        if len(coasting) and not self.model.is_linear:
            sources = latest[coasting]
            numbers, moves, _ = self.model.moves(
                sources, scans[coasting] - scan_of[sources], scan_of, *self.returns[2:]
            )
            means[coasting] = moves[numbers, 0, :, -2]
        return Lives(starts, Nodes(scans, returns, means, covs), presence, node_of), state[upcoming, links.MODE]


def neighbours(returns: np.ndarray, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each node, the latest of its target's nodes with a return, and the next.

    A node that has a return is both of its own. Where a target has no more, its first or its last serves.
    """
    (seen,) = (returns >= 0).nonzero()
    bounds, lengths, every = seen.searchsorted(starts), np.diff(starts), np.arange(len(returns))
    low, high = bounds[:-1].repeat(lengths), (bounds[1:] - 1).repeat(lengths)
    latest, upcoming = seen.searchsorted(every, "right") - 1, seen.searchsorted(every)
    return seen[latest.clip(low, high)], seen[upcoming.clip(low, high)]
