"""Notices when the particles have all left a mode that they cannot return to, and the readings then speak for it.

Once no particle can reach a mode, no later reading can undo that, and the ESS shows nothing. So the filter notes, at
each row, the log density that the reading would have had in that mode, averaged over the particles; the note is -inf
while any particle can still reach it. Page's (1954) cumulative sum gathers its excess over the row's log-likelihood:

    S = max(0, S + note - log p(y_t | y_1, ..., y_t-1))

If the filter is right, the exponential of each term has a mean of at most 1, so that `S` passes `c` at a given row
with a chance of at most `exp(-c)`.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from smc.engine import registers as at
from smc.errors import spell
from smc.model.laws import DirectLane
from smc.model.linear.switching import SwitchingInternals, reachable
from smc.timeline import DT, INDEX, MOVE, Situation

_ALARM = 15.0  # c: at most one false alarm in three million rows


def losable_modes(model: SwitchingInternals, situation: Situation, row: Sequence[float]) -> dict[int, tuple[bool, ...]]:
    """The modes that can last, but that some other never leads back to; for each, which modes do lead to it.

    A `switch` that follows the step is judged by a move of one unit of time, with the first row's inputs.
    """
    probe = np.array(row, float)
    probe[INDEX] = probe[DT] = 1.0
    try:
        with np.errstate(all="ignore"):
            switch = model.switch(DirectLane(np.random.default_rng(0), probe).step(situation._replace(kind=MOVE)))
    except Exception:  # the user's function may need what only a later row has
        return {}
    leads = reachable(switch)
    if leads.all():
        return {}
    first = np.ones(len(leads), bool) if model.constant_start is None else model.constant_start > 0
    possible = first | first @ leads
    losable = possible & leads.diagonal() & ~leads[possible].all(0)
    return {int(k): tuple(leads[:, k].tolist()) for k in np.flatnonzero(losable)}


class LostModes:
    """The cumulative sums of one filter, for the modes of those `names`, whose notes start at `column`."""

    def __init__(self, names: Sequence[str], column: int) -> None:
        self._names = names
        self._column = column
        self._sums = np.zeros(len(names))

    def __call__(self, reports: np.ndarray, first: int) -> str | None:
        notes = reports[:, self._column : self._column + len(self._names)]
        if first == 0:
            self._sums[:] = 0.0
        # A note of 0 is from a row at which nothing was tried. No sum is large enough to outlast the floor.
        terms = np.where(notes == 0.0, 0.0, np.fmax(notes - reports[:, at.INCREMENT, None], -_ALARM))
        totals = self._sums + terms.cumsum(0)
        sums = totals - np.minimum(np.minimum.accumulate(totals), 0.0)
        self._sums = np.minimum(sums[-1], _ALARM)
        if not (sums > _ALARM).any():
            return None
        row, k = np.argwhere(sums > _ALARM)[0]
        return (
            f"By step {first + row} the readings speak strongly for mode {self._names[k]!r}, which every particle has"
            " left for good, as switch never leads back to it; so the estimates may be wrong from there on. Try"
            f" {spell(proposal='enumerate')} with more particles, a small chance of return in switch, or a mode for"
            " outliers."
        )
