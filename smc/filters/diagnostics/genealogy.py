"""Standard errors from one run, out of how unevenly families of particles fare.

A *family* is the descendants of one earlier particle. The variance of a weighted mean is the sum of the squares of
each family's part in it (Chan and Lai, 2013), and that of the log-likelihood is what the weighings have added to the
chance that two particles share a family (Lee and Whiteley, 2018). Families die out, so they are founded afresh
(Olsson and Douc, 2019): the *young* ones replace the *old* once they are few and the state has forgotten them.
Resampling keeps children in the order of their parents, so a family lies together in the cloud.

These sums read 0 just where the particles can tell nothing: when one family or one value is left, or when they all
missed the same thing. Such a row is given a wide error instead, and counts as having one family.

`discount` and `assess` are hooks that take as constants the first cloud row, a scratch row, and the first report
column. `assess` also takes the first column of the predictive checks and their number, and as `rival` the scratch
row of the log-weights that a bootstrap filter would have had.
"""

from __future__ import annotations

import math

import numpy as np

from smc.compiler.runtime import native
from smc.compiler.runtime.frame import BLOCK
from smc.compiler.runtime.native import floats, words
from smc.engine import moments
from smc.engine import registers as at

# Cloud rows: the number of the ancestor in the first row, and those of the two families; then, the same for every
# particle, the log-likelihood's variance less the old families' kinship, and the most components that have had spread.
ORIGIN, OLD, YOUNG, BALANCE, MOST_SPREAD, N_ROWS = range(6)
VARIANCE, N_ANCESTORS, N_FAMILIES, MEAN_VARIANCES = range(4)  # report columns

_FORGOTTEN = 0.3  # the share of a state's variance that may lie between the young families
_MOST_KINSHIP = 0.9
_FLAT = 1e-6  # the relative variance below which weights count as equal
_ALARM = 5.0  # standard errors by which the bootstrap's likelihood must exceed the proposal's

_inner = native.jit(inner=True, allocates=False)


@_inner
def _row(machine: int, cloud: int, row: int) -> int:
    return words(machine)[cloud] + 8 * row * words(machine)[at.STRIDE]


@_inner
def _fill(row: int, count: int, value: float) -> None:
    for i in range(count):
        floats(row)[i] = value


@_inner
def _weights(machine: int, scratch: int) -> None:
    """Those of the latest weighing, summing to 1."""
    m, out = words(machine), floats(_row(machine, at.SCRATCH_AT, scratch))
    for start in range(0, m[at.COUNT], BLOCK):
        scale = floats(moments.block_row(machine, start // BLOCK))[at.SCALE]
        for i in range(start, min(start + BLOCK, m[at.COUNT])):
            out[i] = floats(m[at.WEIGHTS_AT])[i] * scale


@_inner
def _squares(machine: int, scratch: int, old_at: int, state: int) -> tuple[float, float]:
    """For the old families and for the young, the sum of the squares of their weights or, unless `state` is -1, of
    their parts in the error of its mean."""
    m, k = words(machine), max(state, 0)
    old, young, w = floats(old_at), floats(old_at + 8 * m[at.STRIDE]), floats(_row(machine, at.SCRATCH_AT, scratch))
    x, mean = floats(_row(machine, at.LIVE, k)), floats(m[at.REPORT_AT])[at.MEANS + k]
    turn = math.tau * words(m[at.IS_ANGLE])[k]
    in_old = in_young = old_sum = young_sum = 0.0
    for i in range(m[at.COUNT]):
        part = w[i] * ((x[i] - mean) - turn * np.rint((x[i] - mean) * (1 / math.tau))) if state >= 0 else w[i]
        before = max(i - 1, 0)
        old_sum, young_sum = old_sum * (old[i] == old[before]), young_sum * (young[i] == young[before])
        in_old += part * (2 * old_sum + part)
        in_young += part * (2 * young_sum + part)
        old_sum, young_sum = old_sum + part, young_sum + part
    return max(in_old, 0.0), max(in_young, 0.0)


@_inner
def _kinship(shared: float) -> float:
    """From the chance that two particles, drawn by weight, are of one family."""
    return -math.log1p(-min(shared, _MOST_KINSHIP))


@_inner
def _count_families(families: int, count: int) -> int:
    total = 1
    for i in range(1, count):
        total += floats(families)[i] != floats(families)[i - 1]
    return total


@_inner
def _missed_by_proposal(machine: int, row: int) -> float:
    """The log of the factor by which draws from the transition find the row likelier than the filter did; or 0."""
    count, report = words(machine)[at.COUNT], floats(words(machine)[at.REPORT_AT])
    log_weights, top = floats(_row(machine, at.SCRATCH_AT, row)), report[at.INCREMENT]
    for i in range(count):
        top = max(top, log_weights[i])
    mean = square = 0.0
    for i in range(count):
        weight = math.exp(log_weights[i] - top)
        mean += weight / count
        square += weight * weight / count
    own = math.exp(report[at.INCREMENT] - top)
    variance = (square - mean * mean) / count + own * own / report[at.ESS]
    return math.log(mean) + top - report[at.INCREMENT] if mean - own > _ALARM * math.sqrt(variance) else 0.0


@_inner
def _is_blind(machine: int, first_check: int, n_checks: int) -> bool:
    """Whether the row changed no weight, although its observation lies beyond all those simulated."""
    m, report = words(machine), floats(words(machine)[at.REPORT_AT])
    beyond = False
    for column in range(first_check, first_check + n_checks):
        beyond = beyond or report[column] == 1.0 or report[column] == 2.0
    new = floats(_row(machine, at.LIVE, m[at.N_ROWS]))
    old = floats(_row(machine, at.PREVIOUS, m[at.N_ROWS]))
    least, most = math.inf, -math.inf
    for i in range(m[at.COUNT] if beyond else 0):
        if old[i] > -math.inf:
            least, most = min(least, new[i] - old[i]), max(most, new[i] - old[i])
    return beyond and (most - least) ** 2 < _FLAT


@_inner
def _reach(machine: int, state: int) -> float:
    """The particles' mean square distance from a component's mean, whatever their weights."""
    m = words(machine)
    x, mean = floats(_row(machine, at.LIVE, state)), floats(m[at.REPORT_AT])[at.MEANS + state]
    turn, total = math.tau * words(m[at.IS_ANGLE])[state], 0.0
    for i in range(m[at.COUNT]):
        total += ((x[i] - mean) - turn * np.rint((x[i] - mean) * (1 / math.tau))) ** 2 / m[at.COUNT]
    return total


@_inner
def _has_spread(variance: float, mean: float) -> bool:
    return variance > (1e-13 * mean) ** 2


def discount(machine: int, constants: int, _: int, __: int) -> int:
    """After a resampling: the kinship that it added is no error of the likelihood's."""
    count, first, scratch = words(machine)[at.COUNT], int(floats(constants)[0]), int(floats(constants)[1])
    _weights(machine, scratch)
    before = _kinship(_squares(machine, scratch, _row(machine, at.PREVIOUS, first + OLD), -1)[0])
    _fill(_row(machine, at.SCRATCH_AT, scratch), count, 1 / count)
    after = _kinship(_squares(machine, scratch, _row(machine, at.LIVE, first + OLD), -1)[0])
    balance = _row(machine, at.LIVE, first + BALANCE)
    _fill(balance, count, floats(balance)[0] + before - after)
    return 0


@_inner
def _ties(machine: int, scratch: int, state: int) -> float:
    """The chance that two particles, drawn by weight, are copies that hold the same value of a component."""
    x, w = floats(_row(machine, at.LIVE, state)), floats(_row(machine, at.SCRATCH_AT, scratch))
    run = total = 0.0
    for i in range(words(machine)[at.COUNT]):
        run *= x[i] == x[max(i - 1, 0)]
        total += w[i] * (2 * run + w[i])
        run += w[i]
    return total


def assess(machine: int, constants: int, cov_column: int, rival: int) -> int:
    """After a report: write its notes, and found new families if it is time. `rival` is -1 if there is none."""
    m, c = words(machine), floats(constants)
    count, report = m[at.COUNT], floats(m[at.REPORT_AT])
    first, scratch, notes = int(c[0]), int(c[1]), floats(m[at.REPORT_AT] + 8 * int(c[2]))
    old, young = _row(machine, at.LIVE, first + OLD), _row(machine, at.LIVE, first + YOUNG)
    balance, most = _row(machine, at.LIVE, first + BALANCE), _row(machine, at.LIVE, first + MOST_SPREAD)
    _weights(machine, scratch)
    in_old, in_young = _squares(machine, scratch, old, -1)

    enough = 2 * math.sqrt(count)
    due = in_young * enough > 1 or in_old * enough > 3
    n_spread = 0
    for k in range(m[at.SIZE]):
        variance, between_young = _squares(machine, scratch, old, k)
        notes[MEAN_VARIANCES + k] = variance / (1 - min(in_old, _MOST_KINSHIP))
        spread = report[cov_column + k * (k + 3) // 2]
        if _has_spread(spread, report[at.MEANS + k]):
            n_spread += 1
            due = due and between_young < _FORGOTTEN * in_young * spread
    shrunk = n_spread < floats(most)[0]  # a component that had a spread has become a point

    missed = _missed_by_proposal(machine, rival) if rival >= 0 else 0.0
    blind = missed > 0 or (n_spread > 0 and _is_blind(machine, int(c[3]), int(c[4])))
    if blind:
        _fill(balance, count, floats(balance)[0] + (missed**2 if missed > 0 else _kinship(1.0)))
    variance = floats(balance)[0] + _kinship(in_old)
    notes[VARIANCE] = max(variance, 1 / report[at.ESS] - 1 / count, 1 / count**2)  # the estimate can be negative
    notes[N_ANCESTORS] = _count_families(_row(machine, at.LIVE, first + ORIGIN), count)
    notes[N_FAMILIES] = 1.0 if blind or shrunk else 1 / in_old

    for k in range(m[at.SIZE]):
        if blind or in_old > 0.5 or _ties(machine, scratch, k) > 0.5:
            reach = _reach(machine, k)
            if _has_spread(reach, report[at.MEANS + k]):
                notes[MEAN_VARIANCES + k] = max(notes[MEAN_VARIANCES + k], reach)
                notes[N_FAMILIES] = 1.0
                n_spread += not _has_spread(report[cov_column + k * (k + 3) // 2], report[at.MEANS + k])
            elif shrunk or count == 1:  # else the component is known, and always was
                notes[MEAN_VARIANCES + k] = math.inf
    _fill(most, count, max(floats(most)[0], n_spread))

    if due or in_young > 1 / 3:
        _fill(balance, count, variance - _kinship(in_young))
        for i in range(count):
            floats(old)[i], floats(young)[i] = floats(young)[i], i
    return 0


def choose(machine: int, _: int, scratch: int, __: int) -> int:
    """Fill a scratch row with particles' numbers, each as often as the row after it says, to the nearest whole."""
    count, first = words(machine)[at.COUNT], _row(machine, at.SCRATCH_AT, scratch)
    out, shares, mass, chosen = floats(first), floats(_row(machine, at.SCRATCH_AT, scratch + 1)), 0.5, 0.0
    _fill(first, count, 0.0)
    for i in range(count):
        place = int(mass) if mass < count else count  # rows are padded, so there is room for one more
        out[place] = i  # a particle that is not chosen is overwritten by the next
        mass += shares[i]
    for i in range(count):
        chosen = out[i] = max(chosen, out[i])
    return 0
