"""The likelihood of a track's levels, from a filter that is cut down to give nothing else.

It is the mixture Kalman filter of `filtering`, with every mode enumerated and the children pruned. But the model's two
axes do not act on each other, so a particle holds a Kalman filter of three states for each, in place of one of six.
Where the axes stay fixed, the two even share their covariance, and the likelihood is that of the full filter. Where
they turn, the covariance between them is dropped, which is small while they turn little from one fix to the next.
"""

from __future__ import annotations

import functools
import math
import threading
from collections.abc import Sequence

import numpy as np

from smc.compiler import ops
from smc.compiler.ops import Value
from smc.compiler.runtime.kernel import Kernel
from smc.compiler.runtime.lanes import Lane
from smc.engine.extension import native_kernel
from smc.engine.recipe import Layout, Recipe, reweighed
from smc.engine.registers import SOURCE, TARGET
from smc.engine.registry import RESAMPLING
from smc.engine.stages import Apply, Hook, Plan, Weigh
from smc.filters.base import Filter
from smc.filters.rao_blackwell.pruning import prune
from smc.filters.rao_blackwell.switching import mode_shares
from smc.model import Step
from smc.model.building import KernelBuilder
from smc.model.linear import SwitchingLinear
from smc.model.linear.affine import weighted_sum
from smc.model.linear.laws import pick
from smc.timeline import FIRST, Situation
from smc.tracking.gps import model as gps
from smc.tracking.gps.model import MODES
from smc.tracking.motion import Matrix

_tracing = threading.Lock()
_SPAN = range(3)
_TRIANGLE = [(i, j) for i in _SPAN for j in range(i + 1)]


class LikelihoodFilter(Filter):
    """Only its `log_likelihood` means anything. `turning` is for rows whose axes follow the course."""

    def __init__(self, n_particles: int, turning: bool) -> None:
        super().__init__(_AxesRecipe(n_particles, turning), {"n_particles": n_particles}, threads=1, seed=0)


class _AxesRecipe(Recipe):
    """The cloud's rows are the mode, each axis's mean, and one packed covariance or one for each axis."""

    looks_ahead, can_collapse = True, False

    def __init__(self, n_particles: int, turning: bool) -> None:
        super().__init__(gps.switching_model(), n_particles)
        self._turning = turning

    def layout(self, situation: Situation, row: Sequence[float]) -> Layout:
        return Layout(("mode",), (False,), _n_rows(self._turning), 1, self.n_particles * len(MODES))

    def plan(self, situation: Situation, layout: Layout) -> Plan:
        children = Apply(_kernel(self.n_particles, self._turning, situation), count=layout.capacity)
        return Plan([children, Weigh(), Hook(native_kernel(prune), purpose=RESAMPLING)])


def _n_rows(turning: bool) -> int:
    return 1 + 2 * len(_SPAN) + len(_TRIANGLE) * (1 + turning)


def _kernel(n_particles: int, turning: bool, situation: Situation) -> Kernel:
    with _tracing:  # so that threads which start together do not each trace it
        return _traced(n_particles, turning, situation)


@functools.cache
def _traced(n_particles: int, turning: bool, situation: Situation) -> Kernel:
    return KernelBuilder(gps.switching_model()).build(functools.partial(_branch, n_particles, turning), situation)


def _branch(n_particles: int, turning: bool, lane: Lane, model: SwitchingLinear, step: Step) -> None:
    """Child c has parent c % N and mode c // N. The first row starts afresh, from one parent."""
    n = float(n_particles)
    mode = np.floor((lane.index + 0.5) / n)
    parent = lane.index - mode * n
    before, *state, log_weight = (lane.gather(SOURCE, k, parent, lane.lift(n)) for k in range(_n_rows(turning) + 1))
    if step.internals.situation.kind == FIRST:
        log_weight = ops.where(parent == 0, math.log(n), -math.inf)

    row, levels = gps.read_inputs(step)
    means, covs = [state[:3], state[3:6]], [_unpacked(state[k : k + 6]) for k in range(6, len(state), 6)]
    if turning:
        means, covs = _turned(means, covs, row.turn)
    moves = [_move(mode, row, own) for own in ([gps.along_course(row, levels), levels] if turning else [levels])]
    noise = pick(mode, [gps.fix_variance(name, row, levels) for name in MODES])
    steps = [_covariance_step(cov, F, Q, noise) for cov, (F, Q) in zip(covs, moves, strict=True)]

    written: list[Value] = [mode]
    squares, scale = 0.0, pick(mode, mode_shares(model, step, before)) / math.tau
    for axis, (mean, y) in enumerate(zip(means, step.internals.y.values, strict=True)):
        _, gain, precision = steps[axis * turning]
        ahead = [weighted_sum(line, mean) for line in moves[0][0]]
        ahead[0] = ahead[0] + pick(mode, [gps.shift(name, row)[axis] for name in MODES])
        innovation = y - ahead[0]
        written += [value + k * innovation for value, k in zip(ahead, gain, strict=True)]
        squares = squares + innovation * innovation * precision
    scale = scale * (np.sqrt(steps[0][2] * steps[1][2]) if turning else steps[0][2])
    written += [entry for packed, _, _ in steps for entry in packed]
    for k, value in enumerate([*written, reweighed(lane, log_weight, np.log(scale) - 0.5 * squares)]):
        lane.write(TARGET, k, value)


def _unpacked(packed: Sequence[Value]) -> Matrix:
    return [[packed[_TRIANGLE.index((max(i, j), min(i, j)))] for j in _SPAN] for i in _SPAN]


def _move(mode: Value, row: gps.FixInputs, levels: gps.Levels) -> list[Matrix]:
    """`F` and `Q` of each child's mode."""
    by_motion = {name: gps.axis_move(name, row, levels) for name in MODES if "," not in name}
    moves = [by_motion[name.partition(",")[0]] for name in MODES]
    return [[[pick(mode, [move[k][i][j] for move in moves]) for j in _SPAN] for i in _SPAN] for k in (0, 1)]


def _turned(means: Matrix, covs: list[Matrix], turn: Value) -> tuple[Matrix, list[Matrix]]:
    """The position and the velocity along the new axes. The acceleration turns with them."""
    cos, sin = np.cos(turn), np.sin(turn)
    (x, y), kept, swapped = means, [cos, cos, 1.0], [sin, sin, 0.0]
    turned = [[weighted_sum([kept[i], sign * swapped[i]], [own[i], other[i]]) for i in _SPAN]
              for own, other, sign in ((x, y, 1.0), (y, x, -1.0))]  # fmt: skip

    def mixed(own: Matrix, other: Matrix) -> Matrix:
        return _unpacked([weighted_sum([kept[i] * kept[j], swapped[i] * swapped[j]], [own[i][j], other[i][j]])
                          for i, j in _TRIANGLE])  # fmt: skip

    return turned, [mixed(*covs), mixed(*covs[::-1])]


def _covariance_step(cov: Matrix, F: Matrix, Q: Matrix, noise: Value) -> tuple[list[Value], list[Value], Value]:
    """P = F cov F' + Q, then a fix of the position: the packed P - K S K', the gain K and 1 / S."""
    half = [[weighted_sum(line, column) for column in cov] for line in F]
    P = _unpacked([weighted_sum(F[j], half[i]) + Q[i][j] for i, j in _TRIANGLE])
    precision = 1.0 / (abs(P[0][0]) + noise)  # round-off may leave a tiny variance below zero
    gain = [entry * precision for entry in P[0]]
    return [P[i][j] - gain[i] * P[0][j] if j else gain[i] * noise for i, j in _TRIANGLE], gain, precision
