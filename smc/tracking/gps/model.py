"""The tracker's switching model. Every number reaches it as an input, so one kernel serves all tracks and all fits.

The state is a position, a velocity and an acceleration in the plane. The position is counted from each row's own
reference point, so that it stays small however far the track goes. The axes may turn from row to row: with x along
the course, an acceleration turns with the vehicle, and a change of speed need not be as likely as a turn.
"""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import numpy as np

from smc.compiler import ops
from smc.compiler.ops import Value
from smc.model import Step
from smc.model.linear import LinearGaussian, SwitchingLinear
from smc.model.linear.affine import weighted_sum
from smc.tracking.motion import Matrix, as_array, integrator, on_each_axis


class FixInputs(NamedTuple):
    """What the model is told of each fix: numbers, or columns of them. Metres and seconds."""

    dt: Any
    x: Any  # how far the reference point has moved, along this row's axes
    y: Any
    fresh: Any  # 1 where the track starts afresh
    accuracy: Any  # the fix's noise, as a multiple of `Levels.noise`
    stray: Any  # how far the fix lies from where its neighbours put it
    corner: Any  # how far the path may have swerved here; offline, the same as `stray`
    pace: Any  # the spread of a velocity of which nothing is known
    turn: Any = 0.0  # of the axes since the row before, anticlockwise
    aligned: Any = 0.0  # from 0 to 1: how surely the x axis lies along the course


class Levels(NamedTuple):
    """The noise levels and time scales that are fitted to a track. All are positive."""

    noise: Any  # of a fix, along each axis
    drift: Any  # of the position while stopped, in m / sqrt(s)
    steady: Any  # of the velocity while steady, in m/s / sqrt(s)
    rough: Any  # what a manoeuvre adds to `steady`
    acceleration: Any  # of a manoeuvre
    persistence: Any  # how long an acceleration lasts
    kick: Any  # of the velocity in an abrupt change
    kick_rate: Any  # such changes a second
    dwell: Any  # how long a mode lasts
    stop_odds: Any  # against steady motion
    manoeuvre_odds: Any
    outlier_odds: Any
    along: Any = 1.0  # a manoeuvre's noises along the course, as a multiple of those across it
    steady_along: Any = 1.0  # the same for `steady`


KINDS = ("stopped", "steady", "manoeuvring")
# A wild fix leaves the motion as it was, so each kind of motion has a second mode for it.
MODES = (*KINDS, *(f"{kind}, wild fix" for kind in KINDS), "kicked", "displaced")
KIND_OF_MODE = np.eye(3)[[0, 1, 2, 0, 1, 2, 2, 1]]
IS_WILD = np.array([0.0, 0, 0, 1, 1, 1, 0, 0])
IS_SURPRISE = np.array([0.0, 0, 0, 1, 1, 1, 1, 1])

_DISPLACED = 1e-12  # the chance, at each fix, that the track goes on from somewhere else
_STILL = 1e-4  # m/s: the spread of the velocity at rest
_WILD = 10.0  # times the noise: the least spread of a wild fix


def inputs(rows: FixInputs, levels: Levels) -> np.ndarray:
    """The filter's `u`, `(T, k)`."""
    table = np.empty((len(rows.dt), len(rows) + len(levels)))
    for k, column in enumerate((*rows, *levels)):
        table[:, k] = column
    return table


def read_inputs(step: Step) -> tuple[FixInputs, Levels]:
    u = step.u.tolist()
    return FixInputs(*u[: len(FixInputs._fields)]), Levels(*u[len(FixInputs._fields) :])


def _wild_variance(row: FixInputs, levels: Levels) -> Value:
    """A wild fix may lie at any distance, so the spread follows the fix itself, as a heavy tail would."""
    return (_WILD * levels.noise * row.accuracy) ** 2 + 4.0 * row.stray**2


def _diagonal(*entries: Value) -> Matrix:
    return [[entry if i == j else 0.0 for j in range(3)] for i, entry in enumerate(entries)]


def _unknown(row: FixInputs, levels: Levels) -> Matrix:
    return _diagonal(_wild_variance(row, levels) + row.x**2 + row.y**2, row.pace**2, levels.acceleration**2)


def _coasting(dt: Value, intensity: Value, levels: Levels) -> tuple[Matrix, Matrix]:
    """Constant velocity. The acceleration acts on nothing, and is drawn anew for a manoeuvre that may begin."""
    F, Q = ([[*row, 0.0] for row in block] for block in integrator(1, dt, intensity))
    return [*F, [0.0] * 3], [*Q, [0.0, 0.0, levels.acceleration**2]]


def _singer(dt: Value, sd: Value, tau: Value) -> tuple[Matrix, Matrix]:
    """An acceleration of spread `sd` that is forgotten in the time `tau` (Singer, 1970)."""
    x = dt / tau
    e, lost, lost_twice = np.exp(-x), -np.expm1(-x), -np.expm1(-2.0 * x)
    F = [[1.0, dt, tau * tau * (x - lost)], [0.0, 1.0, tau * lost], [0.0, 0.0, e]]
    pp = lost_twice + 2.0 * x * (1.0 - x + x * x / 3.0 - 2.0 * e)
    pv, pa, vv, va = (x - lost) ** 2, lost_twice - 2.0 * x * e, 2.0 * (x - lost) - lost * lost, lost * lost
    exact, units = [[pp, pv, pa], [pv, vv, va], [pa, va, lost_twice]], [sd * tau * tau, sd * tau, sd]
    limit = integrator(2, dt, 2.0 * sd * sd / tau)[1]  # for short steps, where the exact forms cancel
    span = range(3)
    return F, [[ops.where(x < 0.02, limit[i][j], exact[i][j] * (units[i] * units[j])) for j in span] for i in span]


def _motion(name: str, row: FixInputs, levels: Levels) -> tuple[Matrix, Matrix]:
    """`F` and `Q` along one axis."""
    dt, steady = row.dt, levels.steady**2
    if name == "stopped":
        return _diagonal(1.0, 0.0, 0.0), _diagonal(levels.drift**2 * dt, _STILL**2, levels.acceleration**2)
    if name == "steady":
        return _coasting(dt, steady, levels)
    if name == "kicked":
        # As for a wild fix, the spread follows the data, so that no corner is too sharp to follow.
        corner = 2.0 * np.maximum(row.corner - 4.0 * levels.noise * row.accuracy, 0.0) / dt
        return _coasting(dt, steady + (levels.kick**2 + corner**2) / dt, levels)
    if name == "displaced":
        return _diagonal(0.0, 0.0, 0.0), _unknown(row, levels)
    F, Q = _singer(dt, levels.acceleration, levels.persistence)
    white = integrator(1, dt, steady + levels.rough**2)[1]
    return F, [[Q[i][j] + white[i][j] if i < 2 > j else Q[i][j] for j in range(3)] for i in range(3)]


def _unless_fresh(row: FixInputs, usual: Matrix, fresh: Matrix) -> Matrix:
    def pick(a: Value, b: Value) -> Value:
        return a if type(a) is type(b) is float and a == b else ops.where(row.fresh > 0.0, b, a)

    return [[pick(a, b) for a, b in zip(*pair, strict=True)] for pair in zip(usual, fresh, strict=True)]


def along_course(row: FixInputs, levels: Levels) -> Levels:
    a, b = (np.sqrt(1.0 + row.aligned * (ratio**2 - 1.0)) for ratio in (levels.along, levels.steady_along))
    return levels._replace(rough=a * levels.rough, acceleration=a * levels.acceleration, steady=b * levels.steady)


def _on_axes(along: Matrix, across: Matrix) -> np.ndarray:
    span = range(6)
    return as_array([[(along, across)[i % 2][i // 2][j // 2] if i % 2 == j % 2 else 0.0 for j in span] for i in span])


def first_cov(mode: str, row: FixInputs, levels: Levels) -> Matrix:
    """Along one axis, where a track starts."""
    return _unknown(row._replace(pace=_STILL) if mode.startswith("stopped") else row, levels)


def axis_move(mode: str, row: FixInputs, levels: Levels) -> tuple[Matrix, Matrix]:
    """`F` and `Q` along one axis, before the axes turn and the reference point moves."""
    F, Q = _motion(mode.partition(",")[0], row, levels)
    return _unless_fresh(row, F, _diagonal(0.0, 0.0, 0.0)), _unless_fresh(row, Q, first_cov(mode, row, levels))


def shift(mode: str, row: FixInputs) -> list[Value]:
    """What the move of the reference point adds to the position."""
    return [0.0, 0.0] if mode == "displaced" else [-row.x, -row.y]


def fix_variance(mode: str, row: FixInputs, levels: Levels) -> Value:
    return _wild_variance(row, levels) if "wild" in mode else (levels.noise * row.accuracy) ** 2


class _Mode(LinearGaussian):
    mode: str
    states = ("x", "y", "vx", "vy", "ax", "ay")
    H, initial_mean = np.eye(2, 6), np.zeros(6)

    def initial_cov(self, step: Step) -> np.ndarray:
        return on_each_axis(first_cov(self.mode, *read_inputs(step)), 2)

    def F(self, step: Step) -> np.ndarray:
        row, levels = read_inputs(step)
        block = axis_move(self.mode, row, levels)[0]
        cos, sin = np.cos(row.turn), np.sin(row.turn)
        turns = [[[cos, sin], [-sin, cos]]] * 2 + [[[1.0, 0.0], [0.0, 1.0]]]  # the acceleration turns with the axes
        span = range(6)
        return as_array([[weighted_sum([block[i // 2][j // 2]], [turns[j // 2][i % 2][j % 2]])
                          if j < 4 or i % 2 == j % 2 else 0.0 for j in span] for i in span])  # fmt: skip

    def Q(self, step: Step) -> np.ndarray:
        row, levels = read_inputs(step)
        return _on_axes(*(axis_move(self.mode, row, own)[1] for own in (along_course(row, levels), levels)))

    def transition_offset(self, step: Step) -> list[Value]:
        return [*shift(self.mode, read_inputs(step)[0]), 0.0, 0.0, 0.0, 0.0]

    def R(self, step: Step) -> np.ndarray:
        return on_each_axis([[fix_variance(self.mode, *read_inputs(step))]], 2)


def _shares(levels: Levels) -> list[Value]:
    whole = levels.stop_odds + 1.0 + levels.manoeuvre_odds
    return [levels.stop_odds / whole, 1.0 / whole, levels.manoeuvre_odds / whole]


def _with_events(kinds: list[Value], kicked: Value, levels: Levels) -> list[Value]:
    """The chances of all the modes, from those of the kinds of motion."""
    sound = (1.0 - kicked - _DISPLACED) / (1.0 + levels.outlier_odds)
    return [*(k * sound for k in kinds), *(k * (sound * levels.outlier_odds) for k in kinds), kicked, _DISPLACED]


def _first_shares(step: Step) -> list[Value]:
    _, levels = read_inputs(step)
    return _with_events(_shares(levels), 0.0, levels)


def _switch(step: Step) -> list[list[Value]]:
    """A chain in continuous time: the kind of motion is drawn anew about once in each `dwell`."""
    row, levels = read_inputs(step)
    shares, going_on = _shares(levels), 1.0 - row.fresh
    kept, expected = going_on * np.exp(-row.dt / levels.dwell), going_on * levels.kick_rate * row.dt
    kicked = expected / (1.0 + 2.0 * expected)
    kinds = [[(1.0 - kept) * share + (kept if i == j else 0.0) for j, share in enumerate(shares)] for i in range(3)]
    usual = [_with_events(chances, kicked, levels) for chances in kinds]
    return [*usual, *usual, *[_with_events(shares, kicked, levels)] * 2]


@functools.cache
def switching_model() -> SwitchingLinear:
    return SwitchingLinear({name: _Mode(mode=name) for name in MODES}, _switch, _first_shares)
