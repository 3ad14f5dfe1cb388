"""A whole scan of tracks that are mixtures of Gaussians, in one compiled call, which runs the model's kernels."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from smc.compiler.runtime import native
from smc.compiler.runtime.frame import PAD, PORTS
from smc.engine.registers import SOURCE, TARGET
from smc.model.step import ROW
from smc.tracking.targets import mixtures
from smc.tracking.targets.association import MOST_EXACT, marginals
from smc.tracking.targets.densities import MOST_PAIRS, Advance, Cloud, Ledger, Look, Workings
from smc.tracking.targets.ledger import settle
from smc.tracking.targets.mixtures import Places

BEARING, FORESEEING = range(2)  # the kernels
TOO_CROWDED = -1  # a failure; the others are kernels' codes


class Setting(NamedTuple):
    """What the scans of one situation share."""

    kernels: np.ndarray  # (2, 2): the address of each, and of its constants; 0 if it is not to be run
    places: Places
    n_modes: int
    branches: int  # the children that a component has before any return: one, or one for each mode
    circular: np.ndarray  # (p,), the components of a return that are angles
    angles: np.ndarray  # (d,)


@native.jit(inner=True)
def _table(rows: int, count: int) -> np.ndarray:
    """As `frame.allocate`."""
    stride = -(-count // PAD) * PAD + 8
    raw = np.empty(rows * stride + 8)
    skip = -np.int64(raw.ctypes.data) % 64 // 8
    table = raw[skip : skip + rows * stride].reshape(rows, stride)
    for row in range(rows):
        for column in range(count, stride):
            table[row, column] = 0.0
    return table


@native.jit(inner=True, allocates=False)
def _run(kernel: np.ndarray, frame: np.ndarray, source: np.ndarray, target: np.ndarray, count: int) -> int:
    frame[PORTS + 2 * SOURCE], frame[PORTS + 2 * SOURCE + 1] = source.ctypes.data, source.shape[1]
    frame[PORTS + 2 * TARGET], frame[PORTS + 2 * TARGET + 1] = target.ctypes.data, target.shape[1]
    return native.call(kernel[0], frame.ctypes.data, kernel[1], 0, count) if count else 0  # type: ignore[no-any-return]


@native.jit(inner=True)
def _repeated(columns: np.ndarray, rows: int, count: int, times: int) -> np.ndarray:
    table = _table(rows, count * times)
    for row in range(rows * (count > 0)):
        for column in range(count * times):
            table[row, column] = columns[row, column // times]
    return table


@native.jit
def advance(setting: Setting, cloud: Cloud, ledger: Ledger, look: Look, row: np.ndarray, order: np.ndarray,
            born: np.ndarray, explain: bool, frame: np.ndarray) -> Advance | None:  # fmt: skip
    """On a failure it gives None, and the two words after the kernels' `frame` say which kernel failed, and its code.

    `order` sorts the returns by their first component. `born` serves unless there is a kernel to make it.
    """
    places, n_modes, (m, p) = setting.places, setting.n_modes, look.returns.shape
    frame[PORTS + 2 * ROW] = row.ctypes.data
    if setting.kernels[BEARING, 0]:
        born, returns = _table(places.report, m * n_modes), _table(p, m * n_modes)
        for column in range(m * n_modes):
            for a in range(p):
                returns[a, column] = look.returns[column // n_modes, a]
        code = _run(setting.kernels[BEARING], frame, returns, born, m * n_modes)
        if code != 0:
            frame[-2], frame[-1] = BEARING, code
            return None

    table, starts = cloud.table, np.empty(len(cloud.starts), np.int64)
    for i in range(len(starts)):
        starts[i] = cloud.starts[i] * setting.branches
    if setting.branches > 1:
        table = _repeated(table, places.report, cloud.starts[-1], setting.branches)
    count = starts[-1]
    foreseen, room = _table(places.height, count), min(2 * (count + m) + 64, MOST_PAIRS)
    while True:
        code = _run(setting.kernels[FORESEEING], frame, table, foreseen, count)
        if code != 0:
            frame[-2], frame[-1] = FORESEEING, code
            return None
        foresight, hits, fits = mixtures.gate(foreseen, starts, places, look, setting.circular, order, room)
        if fits:
            break
        if room == MOST_PAIRS:
            frame[-1] = TOO_CROWDED
            return None
        room = min(8 * room, MOST_PAIRS)

    found = marginals(foresight.pairs, m, MOST_EXACT)
    most = min(count + hits.starts[-1], len(starts) * n_modes * mixtures.MOST_COMPONENTS)
    table = _table(places.report, most + m * n_modes)
    starts, summary = mixtures.update(
        foreseen, starts, places, look, setting.circular, setting.angles, foresight, hits, found, born, n_modes, table
    )
    for k in range(len(table)):  # kernels work on whole vectors, so the last is filled out
        for column in range(starts[-1], min(starts[-1] + PAD, table.shape[1])):
            table[k, column] = 0.0
    workings = Workings(foresight, found, summary)
    after, log_density, ids, targets, shares = settle(ledger, look, workings)
    return Advance(after, log_density, ids, targets, shares, Cloud(table, starts), born, workings if explain else None)
