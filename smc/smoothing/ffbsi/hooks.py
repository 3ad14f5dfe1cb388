"""What a backward pass does to its paths as a whole, before and after the kernel that moves each of them one row.

The paths are the cloud of an ordinary machine. Its `GUIDE` port holds a second machine, which weighs the recorded
clouds, followed by the words that are named here.
"""

from __future__ import annotations

import math

from smc.compiler.backend import philox
from smc.compiler.runtime import frame
from smc.compiler.runtime.frame import BLOCK
from smc.compiler.runtime.native import call, floats, positions, words
from smc.engine import moments, resampling
from smc.engine import registers as at
from smc.engine.registry import GUIDE, OFFERS, PACE, PAST

# PAST holds the recorded cloud of the row that the paths move to; OFFERS a row of its particles' numbers, each about
# as often as its weight says; and PACE these floats, which set the length of the chains.
STEPS, ADAPTS, TRIED, MOVED, PACE_SIZE = range(5)

# Row number t of the data is in slot `(t - FIRST_INDEX) % N_SLOTS` of the record. TALLIES is room for N uint32.
FIRST_INDEX, N_SLOTS, SLOT, TALLIES, GUIDE_SIZE = range(at.MACHINE_SIZE, at.MACHINE_SIZE + 5)

MOST_STEPS = 8
_WANTED = 0.15  # changes of line for each path and row, which a longer chain is spent on reaching
_MEMORY = 0.9


def open_row(machine: int, _: int, back: int, n_offers: int) -> int:
    """Point PAST at the cloud `back` rows before the machine's own row, and fill OFFERS by systematic resampling."""
    m = words(machine)
    guide = m[frame.PORTS + 2 * GUIDE]
    g = words(guide)
    g[SLOT] = (m[frame.STEP] - back - g[FIRST_INDEX]) % g[N_SLOTS]
    g[at.LIVE] = g[at.CLOUDS] + 8 * g[SLOT] * (g[at.N_ROWS] + 1) * g[at.STRIDE]
    m[frame.PORTS + 2 * PAST], m[frame.PORTS + 2 * PAST + 1] = g[at.LIVE], g[at.STRIDE]
    if n_offers == 0:
        return 0
    for start in range(0, g[at.COUNT], BLOCK):
        stop = min(start + BLOCK, g[at.COUNT])
        call(g[at.TOP_KERNEL], guide, g[at.TOP_CONSTANTS], start, stop)
        call(g[at.WEIGHTS_KERNEL], guide, g[at.WEIGHTS_CONSTANTS], start, stop)
    moments.merge_weights(guide, -(-g[at.COUNT] // BLOCK))
    uniform = philox.uniform_at(m[frame.KEY], m[frame.STEP], 0)
    resampling.parents_of(at.SYSTEMATIC, g[at.WEIGHTS_AT], g[at.COUNT], g[at.BLOCKS_AT], 0, uniform, n_offers,
                          g[at.PARENTS])  # fmt: skip
    chosen, offers = positions(g[at.PARENTS]), floats(m[frame.PORTS + 2 * OFFERS])
    for k in range(n_offers):
        offers[k] = chosen[k]
    return 0


def close_row(machine: int, _: int, place_row: int, moved_column: int) -> int:
    """Report how many particles the paths rest on, then replace each path's place by that of its ancestor.

    The report's `moved_column` holds the mean number of accepted offers, and the next the share of the paths whose
    move had no noise in some direction. With a `moved_column`, they set the length of the next chains.
    """
    m = words(machine)
    g, report = words(m[frame.PORTS + 2 * GUIDE]), floats(m[at.REPORT_AT])
    places, tallies = floats(m[at.LIVE] + 8 * place_row * m[at.STRIDE]), positions(g[TALLIES])
    ancestors, pairs = positions(g[at.ANCESTORS] + 4 * g[SLOT] * g[at.STRIDE]), 0
    for i in range(g[at.COUNT]):
        tallies[i] = 0
    for j in range(m[at.COUNT]):
        i = int(places[j])
        pairs += tallies[i]
        tallies[i] += 1
        places[j] = ancestors[i]
    report[at.ESS] = float(m[at.COUNT]) ** 2 / (2.0 * pairs + m[at.COUNT])
    pace = floats(m[frame.PORTS + 2 * PACE])
    if moved_column and pace[ADAPTS] and report[moved_column + 1] < 1 - 1e-9:
        pace[TRIED] = _MEMORY * pace[TRIED] + pace[STEPS]
        pace[MOVED] = _MEMORY * pace[MOVED] + report[moved_column]
        pace[STEPS] = math.ceil(min(_WANTED * pace[TRIED] / (pace[MOVED] + 1e-9), MOST_STEPS))
    return 0
