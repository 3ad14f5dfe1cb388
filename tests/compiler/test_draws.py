"""The quality of the compiled draws, on samples large enough to show their tails."""

import numpy as np
import pytest
from scipy import special, stats

from tests.support import run_body

N = 2**22


@pytest.fixture(scope="module")
def normals():
    """Two draws of each particle, then the first again at the next step."""

    def body(lane):
        lane.write(1, 0, lane.normal())
        lane.write(1, 1, lane.normal())

    return np.vstack([run_body(body, [], 2, n=N, key=11), run_body(body, [], 2, n=N, key=11, step=1)[:1]])


def test_the_tails_hold_their_share(normals):
    edges = np.array([-np.inf, *np.arange(-4.5, 4.6, 0.25), np.inf])
    counts = np.histogram(normals, edges)[0]
    assert stats.chisquare(counts, normals.size * np.diff(special.ndtr(edges))).pvalue > 1e-3
    assert (
        stats.kstest(special.ndtr(-abs(far := normals[abs(normals) > 3.5])) / special.ndtr(-3.5), "uniform")[1] > 1e-3
    )
    assert len(far) > 5000


@pytest.mark.parametrize("partner", [1, 4, 8, 16, "draw", "step"])
def test_pairs_are_independent_in_their_tails_too(normals, partner):
    """Particles 4 apart share a block of bits, and those 8 apart a radius."""
    other = {"draw": normals[1], "step": normals[2]}.get(partner)
    pair = normals[0], np.roll(normals[0], partner) if other is None else other
    edges = np.array([-2.5, -1.5, -0.5, 0, 0.5, 1.5, 2.5])
    first, second = (np.searchsorted(edges, values) for values in pair)
    assert stats.chi2_contingency(np.bincount(8 * first + second).reshape(8, 8)).pvalue > 1e-3
