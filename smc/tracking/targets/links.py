"""Markov chain Monte Carlo over which returns follow which, in the manner of Oh, Russell and Sastry (2009).

Each return has at most one link in and one out. A chain of links is a target; a lone return is clutter, or a target
seen once. With the states integrated out, a chain's weight is

    arrivals(first) p(the later returns | the first) (the links' survival, misses and detections) never_again(last).

A sweep first sends each chain's likelihood backward. Then it goes through the scans, and at each tries Metropolis
moves that cut two chains there and join them otherwise. With the beliefs before the cut and the messages after it,
each move costs the same however long the chains are.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from smc.compiler.runtime import native
from smc.tracking.targets.messages import N_SCRATCH, add_later, combine, predict

UNLINKING = 0.3  # how often no link is proposed, on the scale of the links' `appeal`
NONE, ABSENT = -1, -2  # no link; and one that is wanted but is no candidate
SOURCE, TARGET, MOVE, ONWARD = range(4)  # of a link; ONWARD lists the links by their sources
SCAN, FIRST_IN, FIRST_OUT = range(3)  # of a return
LOG_OWN, LOG_START, LOG_END, LOG_ALONE, DOUBT = range(5)  # of a return
INTO, OUT, MODE = range(3)  # of a return: its links, and the mode of the move into it


class LinkGraph(NamedTuple):
    """N returns in the order of their scans, and E candidate links in the order of their targets."""

    returns: np.ndarray  # (N + 1, 3); the last row closes the ranges of links
    # The logs of the factor of `own`, of arrivals, of never_again and of a lone return's weight; how often it is tried.
    weights: np.ndarray  # (N, 5)
    own: np.ndarray  # (N, d, d + 1), the message of the return alone
    centres: np.ndarray  # (N, d)
    priors: np.ndarray  # (scans, d, d + 1)
    links: np.ndarray  # (E, 4)
    log_odds: np.ndarray  # (E,), of the survival, the misses and the detection
    appeal: np.ndarray  # (E,), how often it is proposed
    moves: np.ndarray  # (K, modes, d, 2d + 2)
    log_switches: np.ndarray  # (K + 1, modes, modes); the last has the first modes' chances in each row
    angles: np.ndarray


class Linkage(NamedTuple):
    """The sampler's state, and its working memory."""

    state: np.ndarray  # (N, 3)
    beliefs: np.ndarray  # (N, d, d + 1)
    messages: np.ndarray  # (N, d, d + 1), of the return and those after it
    constants: np.ndarray  # (N,), the logs of the messages' factors
    spare: np.ndarray

    @classmethod
    def of(cls, graph: LinkGraph, state: np.ndarray) -> Linkage:
        spare = np.zeros((N_SCRATCH + 2, *graph.own.shape[1:]))
        return cls(state, np.zeros_like(graph.own), np.zeros_like(graph.own), np.zeros(len(state)), spare)


@native.jit(inner=True, allocates=False)
def _link(returns: np.ndarray, links: np.ndarray, head: int, tail: int) -> int:
    if head < 0 or tail < 0:
        return NONE
    for e in range(returns[tail, FIRST_IN], returns[tail + 1, FIRST_IN]):
        if links[e, SOURCE] == head:
            return e
    return ABSENT


@native.jit(inner=True, allocates=False)
def _end_of(links: np.ndarray, e: int, end: int) -> int:
    return NONE if e < 0 else links[e, end]


@native.jit(inner=True, allocates=False)
def _log_onward(graph: LinkGraph, state: np.ndarray, j: int) -> float:
    """The switch out of a return is kept out of its message, which so holds whatever the return's own mode."""
    e = state[j, OUT]
    if e < 0:
        return 0.0
    return graph.log_switches[graph.links[e, MOVE], state[j, MODE], state[graph.links[e, TARGET], MODE]]  # type: ignore[no-any-return]


@native.jit(inner=True, allocates=False)
def _send(graph: LinkGraph, chains: Linkage, j: int) -> None:
    """Make a return's message, from that of the return after it."""
    message, e = chains.messages[j], chains.state[j, OUT]
    for a in range(message.shape[0]):
        for b in range(message.shape[1]):
            message[a, b] = graph.own[j, a, b]
    constant = graph.weights[j, LOG_END]
    if e >= 0:
        n = graph.links[e, TARGET]
        move = graph.moves[graph.links[e, MOVE], chains.state[n, MODE]]
        constant = chains.constants[n] + graph.log_odds[e] + _log_onward(graph, chains.state, n)
        constant += add_later(
            message, graph.centres[j], move, chains.messages[n], graph.centres[n], graph.angles, chains.spare
        )
    chains.constants[j] = graph.weights[j, LOG_OWN] + constant


@native.jit(inner=True, allocates=False)
def _meet(
    graph: LinkGraph, chains: Linkage, j: int, e: int, message: np.ndarray, out: np.ndarray, whole: bool
) -> float:
    """`combine` a message at return j with the belief that comes by link `e`, or with the prior."""
    ahead = graph.priors[graph.returns[j, SCAN]]
    if e >= 0:
        ahead, move = chains.spare[N_SCRATCH], graph.moves[graph.links[e, MOVE], chains.state[j, MODE]]
        predict(chains.beliefs[graph.links[e, SOURCE]], move, graph.angles, ahead, chains.spare[0])
    return combine(ahead, message, graph.centres[j], graph.angles, out, whole, chains.spare)  # type: ignore[no-any-return]


@native.jit(inner=True, allocates=False)
def _join(graph: LinkGraph, chains: Linkage, head: int, middle: int, tail: int, weigh: bool) -> float:
    """Make a chain of a `head` before the cut, a return at it, and a `tail` from it on; any may be absent.

    If asked to `weigh`, it gives the log of the chain's weight, but for a constant that belongs to the head.
    """
    state, spare = chains.state, chains.spare[N_SCRATCH + 1]
    if middle >= 0:
        state[middle, OUT] = _link(graph.returns, graph.links, middle, tail)
        if tail >= 0:
            state[tail, INTO] = state[middle, OUT]
        _send(graph, chains, middle)
        tail = middle
    e = _link(graph.returns, graph.links, head, tail)
    if head >= 0:
        state[head, OUT] = e
    if tail >= 0:
        state[tail, INTO] = e
    if not weigh or (head < 0 and tail < 0):
        return 0.0
    if tail < 0:
        if state[head, INTO] >= 0:
            return graph.weights[head, LOG_END]  # type: ignore[no-any-return]
        return graph.weights[head, LOG_ALONE] - graph.weights[head, LOG_START]  # type: ignore[no-any-return]
    if head >= 0:
        total = graph.log_odds[e] + graph.log_switches[graph.links[e, MOVE], state[head, MODE], state[tail, MODE]]
    else:
        total = graph.log_switches[-1, 0, state[tail, MODE]]
        if state[tail, OUT] < 0:
            return total + graph.weights[tail, LOG_ALONE]  # type: ignore[no-any-return]
        total += graph.weights[tail, LOG_START] - graph.weights[tail, LOG_OWN]
        total -= _meet(graph, chains, tail, e, graph.own[tail], spare, False)
    total += chains.constants[tail] + _log_onward(graph, state, tail)
    return total + _meet(graph, chains, tail, e, chains.messages[tail], spare, False)  # type: ignore[no-any-return]


@native.jit(inner=True, allocates=False)
def _pick(graph: LinkGraph, j: int, column: int, uniform: float) -> tuple[int, float]:
    """One of a return's links in or out, or none, by their appeal; and the total appeal."""
    first, last, total = graph.returns[j, column], graph.returns[j + 1, column], UNLINKING
    for k in range(first, last):
        total += graph.appeal[k if column == FIRST_IN else graph.links[k, ONWARD]]
    left = uniform * total
    for k in range(first, last):
        e = k if column == FIRST_IN else graph.links[k, ONWARD]
        left -= graph.appeal[e]
        if left < 0.0:
            return e, total
    return NONE, total


@native.jit(inner=True, allocates=False)
def _appeal(appeal: np.ndarray, e: int) -> float:
    return UNLINKING if e < 0 else appeal[e]


@native.jit(inner=True, allocates=False)
def _propose(graph: LinkGraph, state: np.ndarray, kind: int, j: int, uniform: float, plan: np.ndarray) -> float:
    """Fill `plan`, `(3, 2, 3)`, with two chains as they are and as they might be, each a head, a middle and a tail.

    Gives the ratio of the reverse move's chance to this one's; 0 if there is no move.

    0. Return j, which is at the cut, picks a head, and the two chains swap their tails.
    1. It picks a head, and swaps places with whatever that head's chain has at the cut.
    2. Return j, which is just before the cut, picks a tail that has no head.
    """
    links, cut = graph.links, graph.returns[j, SCAN]
    picked, total = _pick(graph, j, FIRST_OUT if kind == 2 else FIRST_IN, uniform)
    held = state[j, OUT if kind == 2 else INTO]
    ratio = _appeal(graph.appeal, held) / _appeal(graph.appeal, picked)
    head, tail = (j, _end_of(links, picked, TARGET)) if kind == 2 else (_end_of(links, picked, SOURCE), j)
    its_head = NONE if tail < 0 else _end_of(links, state[tail, INTO], SOURCE)
    its_tail = NONE if head < 0 else _end_of(links, state[head, OUT], TARGET)
    middle = its_middle = NONE
    if picked == held:
        if kind or graph.log_switches.shape[1] == 1:
            return 0.0
        head = its_tail = NONE  # only the mode changes
    elif kind == 2:
        if its_head >= 0:
            return 0.0
    elif its_tail >= 0 and graph.returns[its_tail, SCAN] < cut:
        return 0.0
    elif kind == 0:
        if its_head < 0 and its_tail >= 0:  # the way back is a move of the last kind
            return 0.0
    else:
        middle, tail = j, _end_of(links, state[j, OUT], TARGET)
        if its_tail >= 0 and graph.returns[its_tail, SCAN] == cut:
            its_middle, its_tail = its_tail, _end_of(links, state[its_tail, OUT], TARGET)
        if its_head < 0 and its_middle >= 0:  # the way back is for the other return to pick this head
            its_total = _pick(graph, its_middle, FIRST_IN, 0.0)[1]
            ratio = graph.appeal[state[head, OUT]] / its_total * total / graph.appeal[picked]
            ratio *= graph.weights[its_middle, DOUBT] / graph.weights[j, DOUBT]
        elif its_head < 0 and tail >= 0:
            return 0.0

    for new in range(2):
        plan[new, 0, 0], plan[new, 0, 1], plan[new, 0, 2] = head, its_middle, its_tail
        plan[new, 1, 0], plan[new, 1, 1], plan[new, 1, 2] = its_head, middle, tail
    if picked != held:
        part = 1 if kind == 1 else 2
        plan[1, 0, part], plan[1, 1, part] = plan[0, 1, part], plan[0, 0, part]
    for side in range(2):
        head, middle, tail = plan[1, side, 0], plan[1, side, 1], plan[1, side, 2]
        first = _link(graph.returns, links, head, tail if middle < 0 else middle)
        if first == ABSENT or _link(graph.returns, links, middle, tail) == ABSENT:
            return 0.0
    return ratio  # type: ignore[no-any-return]


@native.jit(inner=True, allocates=False)
def _try(graph: LinkGraph, chains: Linkage, plan: np.ndarray, bar: float, uniform: float) -> None:
    """Weigh the new chains, then the old, and take the new if they gain over `bar`. The first return from the cut on
    in each new chain is offered a mode drawn evenly, half of the time."""
    n_modes, gain = graph.log_switches.shape[1], 0.0
    draw = int(uniform * 4 * n_modes * n_modes)
    for side in range(2):
        first = plan[1, side, 2] if plan[1, side, 1] < 0 else plan[1, side, 1]
        plan[2, side, 0] = first
        if first >= 0:
            offered = draw % (2 * n_modes) if side else draw // (2 * n_modes)
            plan[2, side, 1] = chains.state[first, MODE]
            plan[2, side, 2] = offered if offered < n_modes else plan[2, side, 1]
    for turn in range(3):
        new = 1 - turn % 2
        for side in range(2):
            if plan[2, side, 0] >= 0:
                chains.state[plan[2, side, 0], MODE] = plan[2, side, 1 + new]
        for side in range(2):
            weight = _join(graph, chains, plan[new, side, 0], plan[new, side, 1], plan[new, side, 2], turn < 2)
            gain += weight if new else -weight
        if turn == 1 and not gain > bar:
            return


class Turns(NamedTuple):
    """The moves of a sweep. Those at the cut before scan k are from `starts[k]` to `starts[k + 1]`."""

    starts: np.ndarray
    kinds: np.ndarray
    returns: np.ndarray
    uniforms: np.ndarray  # (moves, 3)

    @classmethod
    def none(cls, n_cuts: int) -> Turns:
        return cls(np.zeros(n_cuts + 1, np.int64), *np.zeros((2, 0), np.int64), np.zeros((0, 3)))  # type: ignore[call-arg]

    @classmethod
    def drawn(cls, graph: LinkGraph, starts: np.ndarray, rng: np.random.Generator) -> Turns:
        """Each kind of move takes a scan's returns in proportion to their doubt, and that many in all."""
        ends = np.append(0.0, graph.weights[:, DOUBT].cumsum())
        totals = np.diff(ends[starts])
        counts = np.floor(totals + rng.random(len(totals))).astype(np.int64)
        scans = np.tile(np.arange(len(counts)).repeat(counts), 3)
        kinds = np.arange(3).repeat(counts.sum())
        returns = ends.searchsorted(ends[starts[scans]] + totals[scans] * rng.random(len(scans)), "right") - 1
        cuts = scans + (kinds == 2)
        order = np.argsort(cuts + rng.random(len(cuts)) / 2)
        returns = returns.clip(starts[scans], starts[scans + 1] - 1)
        bounds = cuts[order].searchsorted(np.arange(len(starts)))
        return cls(bounds, kinds[order], returns[order], rng.random((len(order), 3)))


@native.jit
def sweep(graph: LinkGraph, chains: Linkage, starts: np.ndarray, turns: Turns, temperature: float,
          smoothed: np.ndarray) -> None:  # fmt: skip
    """Scan k's returns are those from `starts[k]`.

    Unless it is empty, `smoothed` gets the belief at each return, given all of its chain as it then is.
    """
    state, plan = chains.state, np.empty((3, 2, 3), np.int64)
    for j in range(len(state) - 1, -1, -1):
        _send(graph, chains, j)
    for k in range(len(starts) - 1):
        for turn in range(turns.starts[k], turns.starts[k + 1]):
            uniforms = turns.uniforms[turn]
            ratio = _propose(graph, state, turns.kinds[turn], turns.returns[turn], uniforms[0], plan)
            if ratio > 0.0:
                _try(graph, chains, plan, temperature * math.log(uniforms[1] / ratio), uniforms[2])
        for j in range(starts[k], starts[k + 1]):
            if graph.returns[j + 1, FIRST_OUT] > graph.returns[j, FIRST_OUT]:
                _meet(graph, chains, j, state[j, INTO], graph.own[j], chains.beliefs[j], True)
            if len(smoothed):
                _meet(graph, chains, j, state[j, INTO], chains.messages[j], smoothed[j], True)


@native.jit
def weigh(graph: LinkGraph, chains: Linkage) -> np.ndarray:
    """The log of each chain's weight, at its first return; 0 at the others."""
    weights = np.zeros(len(chains.state))
    for j in range(len(weights) - 1, -1, -1):
        _send(graph, chains, j)
        if chains.state[j, INTO] < 0:
            weights[j] = _join(graph, chains, NONE, NONE, j, True)
    return weights


def first_returns(graph: LinkGraph, state: np.ndarray) -> np.ndarray:
    """That of each return's chain."""
    firsts, linked = np.arange(len(state)), state[:, INTO] >= 0
    firsts[linked] = graph.links[state[linked, INTO], SOURCE]
    while (firsts != (further := firsts[firsts])).any():
        firsts = further
    return firsts
