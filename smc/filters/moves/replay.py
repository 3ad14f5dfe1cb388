"""The hook that goes through earlier rows again, so that a move can weigh other states against them."""

from __future__ import annotations

from smc.compiler.backend import philox
from smc.compiler.runtime import frame, native
from smc.compiler.runtime.native import floats, words
from smc.engine import loop
from smc.engine import registers as at
from smc.engine.registry import BEFORE, HERE


@native.jit(inner=True, allocates=False)
def _extra(machine: int, back: int) -> int:
    m = words(machine)
    return words(m[at.PLANS])[m[at.ROW_NUMBER] - back] + 8 * at.STAGE_SIZE


def replay(machine: int, constants: int, n_states: int, _: int) -> int:
    """Run each plan's first extra, from the row that opened the `n_states`th latest state up to this row.

    Meanwhile the port HERE shows the scratch rows of the row's state, and BEFORE those of the state before it. The
    constants are the latest state's first scratch row, the rows for each state, and how many rows back may be reached;
    states opened before that are left out.
    """
    m, c = words(machine), floats(constants)
    here, key, state, oldest = m[at.ROW_AT], m[frame.KEY], 0, -1
    for back in range(min(m[at.ROW_NUMBER], int(c[2])) + 1):
        if state < n_states and words(_extra(machine, back))[at.OPENS_STATE]:
            state, oldest = state + 1, back
    for back in range(oldest, -1, -1):
        stage = _extra(machine, back)
        state -= words(stage)[at.OPENS_STATE]
        for older in range(2):
            port = frame.PORTS + 2 * (BEFORE if older else HERE)
            m[port], m[port + 1] = (
                m[at.SCRATCH_AT] + 8 * m[at.STRIDE] * int(c[0] + (state + older) * c[1]),
                m[at.STRIDE],
            )
        m[at.ROW_AT], m[frame.KEY] = here - 8 * back * m[at.TABLE_WIDTH], philox.subkey(key, back, 0)
        m[at.FAILED] = words(stage)[at.CONSTANTS]
        code = loop.apply(machine, stage, 0)
        if code:
            return code
    return 0
