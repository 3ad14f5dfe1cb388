"""The end of a scan, whatever the densities: naming the tracks, and picking out those to show."""

from __future__ import annotations

import math

import numpy as np

from smc.compiler.runtime import native
from smc.tracking.targets.densities import Ledger, Look, Workings


@native.jit
def settle(ledger: Ledger, look: Look, workings: Workings) -> tuple[Ledger, float, np.ndarray, np.ndarray, np.ndarray]:
    """The first fields of an `Advance`. A track gets its id when it is first likelier than not."""
    foresight, found, summary = workings
    pairs, n, (count, d) = foresight.pairs, len(ledger.marks), summary.means.shape
    log_density, n_ids, n_shown, n_shares = found.log_total, ledger.n_ids, 0, 0
    for chance in foresight.missed:
        log_density += math.log(chance)
    for intensity in look.background:
        log_density += math.log(intensity)

    marks = np.empty((count, 2), np.int64)
    for k in range(count):
        source = summary.sources[k]
        marks[k, 0] = ledger.marks[source, 0] if source < n else ledger.n_returns + source - n
        marks[k, 1] = ledger.marks[source, 1] if source < n else -1
        if summary.existence[k] > 0.5:
            n_shown += 1
            n_shares += pairs.starts[source + 1] - pairs.starts[source] if source < n else 1
            if marks[k, 1] < 0:
                marks[k, 1], n_ids = n_ids, n_ids + 1

    ids, targets, shares = np.empty(n_shown, np.int64), np.empty((n_shown, 1 + d + d * d)), np.empty((n_shares, 3))
    place = share = 0
    for k in range(count):
        if not summary.existence[k] > 0.5:
            continue
        source, ids[place], targets[place, 0] = summary.sources[k], marks[k, 1], summary.existence[k]
        for a in range(d):
            targets[place, 1 + a] = summary.means[k, a]
            for b in range(d):
                targets[place, 1 + d + a * d + b] = summary.covs[k, a, b]
        if source >= n:  # a new track has its return, as surely as it exists
            shares[share, 0], shares[share, 1], shares[share, 2] = place, source - n, summary.existence[k]
            share += 1
        else:
            for e in range(pairs.starts[source], pairs.starts[source + 1]):
                shares[share, 0], shares[share, 1], shares[share, 2] = place, pairs.returns[e], found.paired[e]
                share += 1
        place += 1
    return Ledger(marks, ledger.n_returns + len(look.background), n_ids), log_density, ids, targets, shares
