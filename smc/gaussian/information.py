"""The backward information filter of the Rao-Blackwellised smoother, made of the Kalman step's own pieces.

Given a path's later modes, all later observations tell of a state as much as one observation with unit noise does.
That square-root form inverts neither Q nor R, only H Q H' + R (Lindsten, Bunch, Sarkka, Schoen and Godsill, 2016).
Entries are symbols, floats or arrays over the paths, or the marks of `kalman_entries`.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from smc.compiler import ops
from smc.compiler.ops import Value
from smc.gaussian import factored
from smc.gaussian.entries import ONE, ZERO, plain
from smc.gaussian.factored import Belief, Measurement, NoisyMap
from smc.gaussian.unrolled import NOTHING, may_be_singular


class Future(NamedTuple):
    """A likelihood of `x`: `matrix @ (x - centre) + errors` was standard normal. `matrix` is upper triangular."""

    centre: np.ndarray
    matrix: np.ndarray
    errors: np.ndarray

    def entries(self) -> list[Value]:
        return [plain(entry) for entry in (*self.centre, *self.errors, *self.matrix[np.triu_indices(len(self.errors))])]


def future_size(size: int) -> int:
    return 2 * size + size * (size + 1) // 2


def future_from(entries: Sequence[Value], size: int) -> Future:
    matrix = _zeros(size, size)
    matrix[np.triu_indices(size)] = vector(entries[2 * size :])
    return Future(vector(entries[:size]), matrix, vector(entries[size : 2 * size]))


def vector(values: Iterable[Value]) -> np.ndarray:
    return np.fromiter(values, object)


def _zeros(*shape: int) -> np.ndarray:
    return factored._new(shape)


def _identity(size: int) -> np.ndarray:
    matrix = _zeros(size, size)
    matrix[np.diag_indices(size)] = vector([ONE] * size)
    return matrix


def no_move(size: int) -> NoisyMap:
    return NoisyMap(_identity(size), _zeros(size), _zeros(size, 0), _zeros(0), [False] * size)


def _errors_at(future: Future, x: np.ndarray, angles: Sequence[bool]) -> np.ndarray:
    gaps = [ops.wrap(plain(gap)) if angle else gap for gap, angle in zip(x - future.centre, angles, strict=True)]
    return future.matrix @ vector(gaps) + future.errors  # type: ignore[no-any-return]


def combined(belief: Belief, future: Future, angles: Sequence[bool]) -> tuple[Belief, Value]:
    """The belief given the future too, and the future's log density but for a constant."""
    size = len(angles)
    error = NoisyMap(future.matrix, future.errors, _identity(size), vector([ONE] * size), [False] * size)
    errors = _errors_at(future, belief.mean, angles)
    after, gaps, spreads = factored.condition(belief, Measurement(error, future.matrix, 0.0), errors, angles)
    return after, factored.log_density(gaps, spreads, 0.0)


def look_back(future: Future, move: NoisyMap, sensor: Measurement | None, tied: NoisyMap | None, centre: np.ndarray,
              angles: Sequence[bool], refuse: Callable[[Value, bool], None]) -> tuple[Future, Value]:  # fmt: skip
    """The future of the state before `move`, about `centre`; and the log of the factor that its likelihood leaves out.

    `sensor` observes the state after the move, and `tied`, an error that came out as 0, the state before it.
    `refuse(flat, is_tied)` is told where one of them has no noise, so that there is no such likelihood.
    """
    size, ahead = len(centre), factored.mean_of(move, centre)
    parts = [NoisyMap(future.matrix, _errors_at(future, ahead, angles), _identity(size), vector([ONE] * size), ())]
    if sensor is not None:
        parts.insert(0, sensor.error._replace(offset=factored.mean_of(sensor.error, ahead)))
    seen, errors = np.vstack([part.matrix for part in parts]), np.hstack([part.offset for part in parts])
    own = _zeros(len(errors), len(errors))
    own[-size:, -size:], own[: len(parts[0].offset), : len(parts[0].offset)] = parts[-1].mixing, parts[0].mixing
    mixing = np.hstack([own, seen @ move.mixing]) if len(move.variances) else own
    lower, spreads = _factors(mixing, np.hstack([*(part.variances for part in parts), move.variances]))
    if sensor is not None and may_be_singular(sensor):
        refuse(_is_flat(sensor.error, move, spreads), False)
    columns = [factored.whiten(lower, column) for column in (*(seen @ move.matrix).T, errors)]
    if tied is not None:
        refuse(functools.reduce(operator.or_, [plain(variance) <= 0.0 for variance in tied.variances]), True)
        more = [factored.whiten(tied.mixing, column) for column in (*tied.matrix.T, factored.mean_of(tied, centre))]
        columns, spreads = [np.hstack(pair) for pair in zip(columns, more, strict=True)], [*spreads, *tied.variances]
    # Gram-Schmidt on the columns leaves as many rows as there are states, and a last one that x cannot explain.
    lower, scales = _factors(np.array(columns), vector(factored._inverse(spread, 0.0) for spread in spreads))
    rows = lower.T[:size] * vector(ZERO if s is ZERO else np.sqrt(plain(s)) for s in scales[:size])[:, None]
    left_out = factored.log_density(_zeros(len(spreads)), spreads, 0.0) - 0.5 * plain(scales[size])
    return Future(centre, rows[:, :size], rows[:, size]), left_out


def _factors(mixing: np.ndarray, variances: np.ndarray) -> tuple[Any, Any]:
    """`lower` and `scales` of the covariance of `mixing @ w`, for independent noises `w`."""
    rows = len(mixing)
    return factored.predict(NOTHING, NoisyMap(_zeros(rows, 0), _zeros(rows), mixing, variances, [False] * rows))[1:]


def _is_flat(error: NoisyMap, move: NoisyMap, spreads: np.ndarray) -> Value:
    noise = Belief(None, move.mixing, move.variances)
    floors = [factored.round_off(noise, h) if len(move.variances) else 0.0 for h in error.matrix]
    rows = zip(error.variances, spreads, floors, strict=False)
    return functools.reduce(operator.or_, [(plain(r) <= 0.0) & (plain(s) <= floor) for r, s, floor in rows])
