"""The backward information filter, in a square-root form that admits exact constraints.

All the observations after a row tell as much of its state `x`, `(d,)`, as `d` independent scalar observations do:

    a_i @ (x - centre) + b_i  ~  N(0, v_i),        i = 1 ... d.

These are the `Future`. An empty row has `a_i = 0`, and an exact constraint has `v_i = 0`, so neither ignorance nor
certainty needs an infinite number. Three operations serve every smoother:

    observe    adds an observation's rows, and rotates them back to `d` (Gentleman, 1973, without square roots);
    move_back  puts `F x + G w` in the place of the later state, and makes the rows independent again;
    combine    conditions the filter's belief on the rows, by the filter's own update.

That is the two-filter smoother (Mayne, 1966; Fraser and Potter, 1969). It inverts neither a covariance nor F, and
finds no variance by subtraction. The recursion of Rauch, Tung and Striebel inverts the predicted covariance, and with
Q = 0 runs the dynamics backward, which magnifies round-off. That of Bryson and Frazier subtracts from the filtered
covariance, which cancels under a vague prior. Rows may differ in weight by any factor, so both eliminations pivot
(Powell and Reid, 1969), by exchanges that unroll into selects.

As in `factored`, entries are floats under numba, and otherwise symbols, floats, arrays over paths, or marks; and
`diffuse` makes sums that cancel exactly 0.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from smc.compiler import ops
from smc.compiler.ops import Value
from smc.compiler.runtime.native import overload
from smc.gaussian import factored
from smc.gaussian.entries import plain
from smc.gaussian.factored import Angles, Belief, Measurement, NoisyMap
from smc.gaussian.scalars import _TINY, _dot, _inverse, _loops, _minus, _new, _one, _plus, _ratio, _wrap, _zero


class Future(NamedTuple):
    """The likelihood of a state: `centre` is `(d,)`, `rows` is `[a, b]` side by side, and `variances` is `v`.

    `rows` may have further columns after `b`, which undergo the same operations.
    """

    centre: np.ndarray
    rows: np.ndarray
    variances: np.ndarray


def _exceeds(a: Value, b: Value) -> Value:
    return plain(a) > plain(b)


def _choose(test: Value, a: Value, b: Value) -> Value:
    return a if a is b else ops.where(test, plain(a), plain(b))


def _root(x: Value) -> Value:
    return np.sqrt(plain(x))


overload(_exceeds)(lambda a, b: lambda a, b: a > b)
overload(_choose)(lambda test, a, b: lambda test, a, b: a if test else b)
overload(_root)(lambda x: lambda x: np.sqrt(x))


@_loops
def _exchange(test: Value, table: np.ndarray, i: int, j: int) -> None:
    for k in range(table.shape[1]):
        table[i, k], table[j, k] = _choose(test, table[j, k], table[i, k]), _choose(test, table[i, k], table[j, k])


@_loops
def corner(table: np.ndarray, height: int, width: int) -> np.ndarray:
    """`table[:height, :width].copy()`, which numba takes far longer to compile."""
    made = _new((height, width))
    for i in range(height):
        for k in range(width):
            made[i, k] = table[i, k]
    return made


@_loops
def _column(table: np.ndarray, k: int, start: int, stop: int) -> np.ndarray:
    made = _new(stop - start)
    for i in range(start, stop):
        made[i - start] = table[i, k]
    return made


@_loops
def recentred(future: Future, centre: np.ndarray, angles: Angles) -> Future:
    """The same likelihood about another centre. Angles go there the short way round."""
    size = len(centre)
    rows = corner(future.rows, size, future.rows.shape[1])
    for k in range(size):
        gap = centre[k] - future.centre[k]
        if angles[k]:
            gap = _wrap(gap)
        for i in range(size):
            rows[i, size] = rows[i, size] + rows[i, k] * gap
    return Future(centre, rows, future.variances)


@_loops
def sensor_rows(sensor: Measurement, centre: np.ndarray, n_columns: int) -> np.ndarray:
    """An observation as rows `[a, b]` about `centre`, whose variances are those of `sensor.error`."""
    size = len(centre)
    errors = factored.whiten(sensor.error.mixing, factored.mean_of(sensor.error, centre))
    rows = _new((len(errors), size + n_columns))
    for i in range(len(errors)):
        for k in range(size):
            rows[i, k] = sensor.white[i, k]
        rows[i, size] = errors[i]
    return rows


@_loops
def observe(future: Future, rows: np.ndarray, variances: np.ndarray,
            diffuse: bool) -> tuple[Future, np.ndarray, np.ndarray]:  # fmt: skip
    """The future with `p` more rows; then the `p` residuals that no state can explain, and their variances.

    Each of `d` rounds takes as its pivot the entry with the most information, a^2 / v, and clears that column from
    the rows below. With m the ratio of a row's entry to the pivot's:

        row   <- row - m pivot                          v       <- v + m^2 v_pivot
        pivot <- pivot + (m v_pivot / new v) row        v_pivot <- v_pivot (old v / new v)

    The two are then independent again, and the determinant is 1.
    """
    size, width = future.rows.shape
    count = size + len(rows)
    table = _new((count, width + 2))  # each row, then its variance, then its largest a^2
    for i in range(count):
        for k in range(width):
            table[i, k] = future.rows[i, k] if i < size else rows[i - size, k]
        table[i, width] = future.variances[i] if i < size else variances[i - size]
    for j in range(size):
        column = _bring_up_most_informative(table, j, size)
        pivot = table[j]
        lead = _entry(pivot, column, size)
        inverse = lead * _inverse(lead * lead, _TINY)
        for i in range(j + 1, count):
            row = table[i]
            ratio = _entry(row, column, size) * inverse
            variance = row[width] + ratio * ratio * pivot[width]
            precision = _inverse(variance, _TINY)
            back = ratio * pivot[width] * precision
            pivot[width] = pivot[width] * _ratio(row[width], variance, precision)
            row[width] = variance
            for k in range(size):
                row[k] = _choose(column == k, _zero(), _minus(row[k], ratio * pivot[k], diffuse))
                pivot[k] = _plus(pivot[k], back * row[k], diffuse)
            for k in range(size, width):
                row[k] = row[k] - ratio * pivot[k]
                pivot[k] = pivot[k] + back * row[k]
    kept = Future(future.centre, corner(table, size, width), _column(table, width, 0, size))
    return kept, _column(table, size, size, count), _column(table, width, size, count)


@_loops
def _bring_up_most_informative(table: np.ndarray, j: int, size: int) -> Value:
    """Exchange rows from `j` on, so that the greatest a^2 / v is in row `j`, and give its column."""
    for i in range(j, len(table)):
        table[i, -1] = _largest_square(table[i], size)[0]
        if i > j:  # the least variance there is breaks ties between exact rows
            better = _exceeds(table[i, -1] * (table[j, -2] + _TINY), table[j, -1] * (table[i, -2] + _TINY))
            _exchange(better, table, i, j)
    return _largest_square(table[j], size)[1]


@_loops
def _largest_square(row: np.ndarray, size: int) -> tuple[Value, Value]:
    """Among the first `size` entries; and its column."""
    largest, column = row[0] * row[0], 0.0
    for k in range(1, size):
        square = row[k] * row[k]
        larger = _exceeds(square, largest)
        largest = _choose(larger, square, largest)
        column = _choose(larger, float(k), column)
    return largest, column


@_loops
def _entry(row: np.ndarray, column: Value, size: int) -> Value:
    entry = row[0]
    for k in range(1, size):
        entry = _choose(column == k, row[k], entry)
    return entry


@_loops
def move_back(future: Future, move: NoisyMap, centre: np.ndarray, diffuse: bool) -> tuple[Future, np.ndarray]:
    """The future of the state before `move`, about `centre`, which the move must take to `future.centre`.

    With `x' = F x + G w`, the rows become `A F`, and their noises get the covariance `V + A G Q G' A'`. Weighted
    Gram-Schmidt on `[I, A G]` makes them independent, taking first the row that is noisiest for its length, so that
    no row is swamped by a multiple of another. Lest they overflow, the rows are then scaled to `|a|^2 + v = 1`;
    the factors are given too.
    """
    size, width = future.rows.shape
    columns = size + len(move.variances)
    weights, weighted = _new(columns), _new(columns)
    table = _new((size, width + columns + 2))  # each row, its loadings on the noises, its variance, its |a|^2
    for k in range(columns):
        weights[k] = future.variances[k] if k < size else move.variances[k - size]
    for i in range(size):
        row, loadings = table[i], table[i, width:]
        loadings[i] = _one()
        for j in range(size):
            for k in range(size):
                row[k] = _plus(row[k], future.rows[i, j] * move.matrix[j, k], diffuse)
            for k in range(size, columns):
                loadings[k] = _plus(loadings[k], future.rows[i, j] * move.mixing[j, k - size], diffuse)
        for k in range(size, width):
            row[k] = future.rows[i, k]
    rows, variances, factors = _new((size, width)), _new(size), _new(size)
    for j in range(size):
        _bring_up_noisiest(table, j, weights, width)
        lead = table[j]
        precision = _inverse(lead[-2], _TINY)
        for k in range(columns):
            weighted[k] = lead[width + k] * weights[k]
        for i in range(j + 1, size):
            row = table[i]
            share = _dot(weighted, row[width:], columns, diffuse) * precision
            for k in range(width + columns):
                row[k] = _minus(row[k], share * lead[k], diffuse and not size <= k < width)
        scale = _inverse(lead[-2] + lead[-1], _TINY)
        factors[j], variances[j] = _root(scale), lead[-2] * scale
        for k in range(width):
            rows[j, k] = lead[k] * factors[j]
    return Future(centre, rows, variances), factors


@_loops
def _bring_up_noisiest(table: np.ndarray, j: int, weights: np.ndarray, width: int) -> None:
    """Exchange rows from `j` on, so that the greatest v / |a|^2 is in row `j`."""
    size = len(table)
    for i in range(j, size):
        row, variance = table[i], _zero()
        for k in range(len(weights)):
            variance = variance + row[width + k] * row[width + k] * weights[k]
        row[-2], row[-1] = variance, _dot(row, row, size)
        if i > j:
            _exchange(_exceeds(row[-2] * table[j, -1], table[j, -2] * row[-1]), table, i, j)


@_loops
def as_sensor(rows: np.ndarray, variances: np.ndarray, size: int) -> Measurement:
    """Independent rows `[a, b]`, as `factored.condition` takes them."""
    count = len(rows)
    mixing = _new((count, count))
    for i in range(count):
        mixing[i, i] = _one()
    matrix = corner(rows, count, size)
    error = NoisyMap(matrix, _column(rows, size, 0, count), mixing, variances, np.zeros(count, np.bool_))
    return Measurement(error, matrix, 0.0)


@_loops
def combine(belief: Belief, future: Future, angles: Angles, diffuse: bool) -> tuple[Belief, np.ndarray, np.ndarray]:
    """The belief given the future too; then the future's independent innovations, and their variances."""
    sensor = as_sensor(recentred(future, belief.mean, angles).rows, future.variances, len(belief.mean))
    return factored.condition(belief, sensor, sensor.error.offset, angles, diffuse)


def is_degenerate(belief: Belief, future: Future, spreads: np.ndarray, diffuse: bool) -> Value:
    """Whether the future constrains what the belief leaves certain. `spreads` are from `combine`. Not for numba."""
    size, found = len(belief.mean), False
    for row, variance, spread in zip(future.rows, future.variances, spreads, strict=True):
        found = found | (plain(variance) <= 0.0) & (plain(spread) <= factored.round_off(belief, row[:size], diffuse))
    return found
