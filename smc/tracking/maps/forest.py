"""The maps and paths of all FastSLAM's particles, as trees that share their nodes (Montemerlo and others, 2002).

A map is a quadtree with a landmark in each leaf, so those in sight are found in logarithmic time. A path is a chain
of poses, from the latest back. A particle holds only the numbers of two nodes, its map's root and its path's end, and
so resampling copies no landmark.

Nodes are the rows of one array, and row 0 stands for none. A node is never changed after the step that made it: a new
value of a landmark comes with new copies of the branches above it. So an earlier state of the filter stays whole. When
the array is full, the nodes that are still in use are copied to another (Cheney, 1970).
"""

from __future__ import annotations

import numpy as np

from smc import arguments
from smc.compiler.runtime import native
from smc.errors import CheckpointError

# A node's columns. Checkpoints store nodes, so these never change.
KIND, X, Y, WIDTH = 0, 1, 2, 8
BRANCH, LANDMARK, POSE = 1.0, 2.0, 3.0
HALF, CHILDREN = 3, 4  # a branch is a square about (X, Y); its quarters go west to east, then south to north
XX, XY, YY, SUPPORT = range(3, 7)  # a landmark is a Gaussian, with the evidence that it exists
HEADING, INDEX, EARLIER = range(3, 6)  # a pose has its row's number, and the pose before

FARTHEST = 2.0**40  # from the origin, for a landmark
_FINEST = 2.0**-10  # half the side of a square that is not split; a second landmark within it is dropped
_DEEPEST = 64  # levels that those two allow, with some to spare
NODES_A_CHANGE = 4 * _DEEPEST  # the most that taking a landmark out and putting it back can use
STACK = 4 * _DEEPEST

_inner = native.jit(inner=True, allocates=False)


class Forest:
    """`nodes[:used]` are in use. One that is given its nodes never writes to them, as it begins full."""

    def __init__(self, nodes: np.ndarray | None = None) -> None:
        self.nodes = np.zeros((1, WIDTH)) if nodes is None else nodes
        self.used = len(self.nodes)

    def snapshot(self) -> np.ndarray:
        """The nodes as they are. It is no copy, but nothing will change it."""
        return self.nodes[: self.used]

    def make_room(self, roots: np.ndarray, room: int) -> None:
        """Drop the nodes that `roots`, `(k, N)`, do not lead to, and renumber `roots` in place."""
        kept, renumbered = compacted(self.snapshot(), roots)
        size = 3 * len(kept) + room  # so that copying costs a fixed share of the work
        arguments.require_memory(8 * WIDTH * size, "The maps", "use fewer particles")
        nodes = np.empty((size, WIDTH))
        nodes[: len(kept)] = kept
        self.nodes, self.used, roots[:] = nodes, len(kept), renumbered


def compacted(nodes: np.ndarray, roots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nodes that `roots` lead to, and the new numbers of `roots`."""
    kept, renumbered = np.empty_like(nodes), np.array(roots, order="C")
    return kept[: _copy_reached(nodes, renumbered.reshape(-1), kept, np.zeros(len(nodes), np.int32))], renumbered


@_inner
def _carry(nodes: np.ndarray, node: int, kept: np.ndarray, places: np.ndarray, used: int) -> int:
    if node and not places[node]:
        for column in range(WIDTH):
            kept[used, column] = nodes[node, column]
        places[node] = used
        return used + 1
    return used


@native.jit(allocates=False)
def _copy_reached(nodes: np.ndarray, roots: np.ndarray, kept: np.ndarray, places: np.ndarray) -> int:
    for column in range(WIDTH):
        kept[0, column] = 0.0
    used = done = 1
    for k in range(len(roots)):
        used = _carry(nodes, int(roots[k]), kept, places, used)
        roots[k] = places[int(roots[k])]
    while done < used:
        if kept[done, KIND] != LANDMARK:
            first, stop = (CHILDREN, WIDTH) if kept[done, KIND] == BRANCH else (EARLIER, EARLIER + 1)
            for column in range(first, stop):
                child = int(kept[done, column])
                used = _carry(nodes, child, kept, places, used)
                kept[done, column] = places[child]
        done += 1
    return used


@_inner
def _new_branch(nodes: np.ndarray, node: int, x: float, y: float, half: float) -> None:
    nodes[node, KIND], nodes[node, X], nodes[node, Y], nodes[node, HALF] = BRANCH, x, y, half
    for column in range(CHILDREN, WIDTH):
        nodes[node, column] = 0.0


@_inner
def quarter(nodes: np.ndarray, branch: int, x: float, y: float) -> int:
    """The column of the branch's child in whose square a point lies."""
    return CHILDREN + (x >= nodes[branch, X]) + 2 * (y >= nodes[branch, Y])


@_inner
def _owned(nodes: np.ndarray, node: int, own: int, used: int) -> tuple[int, int]:
    """A node that may be changed: itself if its number is `own` or more, and otherwise a copy."""
    if node >= own:
        return node, used
    for column in range(WIDTH):
        nodes[used, column] = nodes[node, column]
    return used, used + 1


@_inner
def insert(nodes: np.ndarray, root: int, leaf: int, own: int, used: int) -> tuple[int, int]:
    """Put a landmark in a map. Nodes from `own` on belong to this map alone. Gives the new root and `used`."""
    x, y = nodes[leaf, X], nodes[leaf, Y]
    if not abs(x) + abs(y) < FARTHEST:
        return root, used
    if not root:
        root, used = used, used + 1
        _new_branch(nodes, root, np.floor(x), np.floor(y), 1.0)
    while True:  # the root doubles towards the point until it holds it
        half, east, north = nodes[root, HALF], x - nodes[root, X], y - nodes[root, Y]
        if -half <= east < half and -half <= north < half:
            break
        _new_branch(nodes, used, nodes[root, X] + np.copysign(half, east), nodes[root, Y] + np.copysign(half, north),
                    2 * half)  # fmt: skip
        nodes[used, quarter(nodes, used, nodes[root, X], nodes[root, Y])] = root
        root, used = used, used + 1
    root, used = _owned(nodes, root, own, used)
    branch = root
    while True:
        column = quarter(nodes, branch, x, y)
        child, half = int(nodes[branch, column]), 0.5 * nodes[branch, HALF]
        if not child:
            nodes[branch, column] = leaf
            return root, used
        if nodes[child, KIND] == BRANCH:
            below, used = _owned(nodes, child, own, used)
        elif half < _FINEST:
            return root, used
        else:
            below, used = used, used + 1
            middle_x = nodes[branch, X] + (half if x >= nodes[branch, X] else -half)
            middle_y = nodes[branch, Y] + (half if y >= nodes[branch, Y] else -half)
            _new_branch(nodes, below, middle_x, middle_y, half)
            nodes[below, quarter(nodes, below, nodes[child, X], nodes[child, Y])] = child
        nodes[branch, column] = below
        branch = below


@_inner
def exchange(nodes: np.ndarray, root: int, old: int, new: int, own: int, used: int) -> tuple[int, int]:
    """Put the landmark `new`, or none if it is 0, in place of `old`. Otherwise as `insert`."""
    x, y = nodes[old, X], nodes[old, Y]
    root, used = _owned(nodes, root, own, used)
    branch = fork = root  # `fork` is the lowest branch that leads to anything else
    column = fork_column = quarter(nodes, root, x, y)
    while nodes[int(nodes[branch, column]), KIND] == BRANCH:
        below, used = _owned(nodes, int(nodes[branch, column]), own, used)
        nodes[branch, column] = below
        branch, column = below, quarter(nodes, below, x, y)
        if nodes[branch, 4] + nodes[branch, 5] + nodes[branch, 6] + nodes[branch, 7] > nodes[branch, column]:
            fork, fork_column = branch, column
    if new:
        reach = nodes[branch, HALF]
        inside = abs(nodes[new, X] - nodes[branch, X]) < reach and abs(nodes[new, Y] - nodes[branch, Y]) < reach
        if inside and quarter(nodes, branch, nodes[new, X], nodes[new, Y]) == column:
            nodes[branch, column] = new
            return root, used
    nodes[fork, fork_column] = 0.0
    return insert(nodes, root, new, own, used) if new else (root, used)


@native.jit(allocates=False)
def within(nodes: np.ndarray, root: int, x: float, y: float, radius: float, stack: np.ndarray,
           found: np.ndarray) -> int:  # fmt: skip
    """How many of a map's landmarks are within `radius` of a point. As many as fit are listed in `found`."""
    count, depth, stack[0] = 0, 1 if root else 0, root
    while depth:
        depth -= 1
        node = stack[depth]
        east, north = x - nodes[node, X], y - nodes[node, Y]
        if nodes[node, KIND] == LANDMARK:
            if east * east + north * north <= radius * radius:
                if count < len(found):
                    found[count] = node
                count += 1
            continue
        half = 0.5 * nodes[node, HALF]
        for k in range(4):
            gap_x = max(abs(east - (half if k & 1 else -half)) - half, 0.0)
            gap_y = max(abs(north - (half if k & 2 else -half)) - half, 0.0)
            stack[depth] = child = int(nodes[node, CHILDREN + k])
            depth += (child != 0) & (gap_x * gap_x + gap_y * gap_y <= radius * radius)
    return count


def landmarks_of(nodes: np.ndarray, root: int) -> np.ndarray:
    """The nodes of a map's landmarks, `(n, WIDTH)`."""
    found = np.empty(len(nodes), np.int64)
    return nodes[found[: within(nodes, root, 0.0, 0.0, np.inf, np.empty(STACK, np.int64), found)]]


def path_of(nodes: np.ndarray, end: int) -> np.ndarray:
    """The poses of a path, `(T, 3)`, from the first."""
    chain = []
    while end:
        chain.append(end)
        end = int(nodes[end, EARLIER])
    return nodes[chain[::-1], X : HEADING + 1]


def check_stored(nodes: np.ndarray, roots: np.ndarray, ends: np.ndarray) -> None:
    """Raise `CheckpointError` unless the compiled code can safely follow these maps and paths."""

    def are(links: np.ndarray, *kinds: float) -> bool:
        in_range = (links == np.floor(links)) & (links >= 0) & (links < len(nodes))
        return bool(in_range.all() and np.isin(nodes[links[links > 0].astype(int), KIND], kinds).all())

    sound = nodes.ndim == 2 and nodes.shape[1] == WIDTH and len(nodes) > 0 and np.isfinite(nodes).all()
    if sound:
        branches, poses = nodes[nodes[:, KIND] == BRANCH], nodes[nodes[:, KIND] == POSE]
        sound = are(roots, BRANCH) and are(branches[:, CHILDREN:], BRANCH, LANDMARK) and not nodes[0].any()
        sound = sound and are(ends, POSE) and are(poses[:, EARLIER], POSE)
    if sound:  # squares shrink and rows fall, so that nothing leads back to itself
        children, halves = nodes[branches[:, CHILDREN:].astype(int)], branches[:, HALF, None]
        shrink = (children[..., KIND] != BRANCH) | (2 * children[..., HALF] == halves)
        fall = (poses[:, EARLIER] == 0) | (nodes[poses[:, EARLIER].astype(int), INDEX] < poses[:, INDEX])
        sound = shrink.all() and fall.all() and ((halves >= _FINEST) & (halves <= 8 * FARTHEST)).all()
    if not sound:
        raise CheckpointError("its content is not a filter's state: the maps are damaged")
