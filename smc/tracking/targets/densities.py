"""What the tracker asks of the densities of its tracks, be they mixtures of Gaussians or particles."""

from __future__ import annotations

import math
from typing import NamedTuple, Protocol

import numpy as np

from smc.compiler.runtime import native
from smc.errors import DataError
from smc.timeline import Situation
from smc.tracking.targets.association import Marginals, Pairings

WEIGHT = 0  # the row of a cloud that holds the weights
MOST_PAIRS = 2_000_000  # of a track, or one of its components, and a return that may be its own
LEAST_MISS = 1e-12  # nothing is quite sure to be detected


class Cloud(NamedTuple):
    """Track i is the columns from `starts[i]` to `starts[i + 1]`. Their weights sum to its chance of existing."""

    table: np.ndarray
    starts: np.ndarray


class Look(NamedTuple):
    """One scan, as the compiled loops take it."""

    returns: np.ndarray  # (m, p)
    background: np.ndarray  # (m,), the intensity of clutter and of new targets at each
    arrivals: float  # that of new targets alone
    region: np.ndarray  # (p, 2)
    detection: float
    visible: np.ndarray  # (n,), each track's chance of not being hidden; empty if none can be
    survival: float  # since the scan before
    elsewhere: np.ndarray  # (n,), each track's chance of lasting if it is outside this region
    least: float  # a track that is less likely to exist is dropped


class Moment(NamedTuple):
    """What the model's methods are told."""

    situation: Situation
    floats: np.ndarray
    key: int


class Foresight(NamedTuple):
    pairs: Pairings
    missed: np.ndarray  # (n,), each track's chance of giving no return
    inside: np.ndarray  # (n,), its chance of lying in the region, if it exists


class Summary(NamedTuple):
    """The tracks after a scan. Each comes from one before it, or from return j as number n + j."""

    sources: np.ndarray
    existence: np.ndarray
    means: np.ndarray
    covs: np.ndarray


class Workings(NamedTuple):
    """How a scan was taken."""

    foresight: Foresight
    found: Marginals
    summary: Summary


class Ledger(NamedTuple):
    """Who the tracks are."""

    marks: np.ndarray  # (n, 2): the number of the return that began each track, and its id, which is -1 until shown
    n_returns: int
    n_ids: int


class Advance(NamedTuple):
    """What a scan gives. The first five are those of `ledger.settle`."""

    ledger: Ledger
    log_density: float  # of the returns, but for the chance of there being no more from the background
    ids: np.ndarray  # of the targets that are likelier than not
    targets: np.ndarray  # a row for each: its existence, its mean and its covariance
    shares: np.ndarray  # a row for each of their pairs: the target's place, the return, and the probability
    cloud: Cloud
    born: np.ndarray  # for `Densities.first_beliefs`
    workings: Workings | None


class Densities(Protocol):
    n_rows: int

    def advance(self, cloud: Cloud, ledger: Ledger, row: Moment, look: Look, explain: bool) -> Advance:
        """Take a scan, whose situation has no `y_shape` if it was not made. To `explain` is to give the workings."""

    def first_beliefs(self, born: np.ndarray, n_returns: int) -> tuple[np.ndarray, np.ndarray]:
        """The means and covariances of the targets that the returns would be, if they were new."""

    def first_means(self, born: np.ndarray, n_returns: int) -> np.ndarray:
        """Those means alone, by which a picture places the returns."""


def too_crowded(most: int = MOST_PAIRS) -> DataError:
    return DataError(
        f"over {most:,} pairs of a track and a return are plausible, which is the limit; look for repeated"
        " returns, or for noise in the model that is as wide as the region"
    )


@native.jit(inner=True, allocates=False)
def wrap(angle: float) -> float:
    return angle - math.tau * math.floor(angle / math.tau + 0.5)


@native.jit(allocates=False)
def chance_within(value: float, variance: float, low: float, high: float, is_angle: bool) -> float:
    """That a normal lies between two bounds."""
    half, off = 0.5 * (high - low), value - 0.5 * (high + low)
    if is_angle and half > 0.999 * math.pi:
        return 1.0
    off = abs(wrap(off) if is_angle else off)
    scale = math.sqrt(2.0 * max(variance, 0.0))
    if abs(half - off) >= 4.5 * scale and half + off >= 4.5 * scale:
        return 1.0 if off <= half else 0.0
    return 0.5 * (math.erf((half - off) / scale) + math.erf((half + off) / scale))
