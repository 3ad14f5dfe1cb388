"""One row of the Kalman filter, as every filter with Gaussians in its cloud takes it.

    predict:  m = F m + b,  P = F P F' + Q            if the row has a move; the first row starts from its own law
    update:   S = H P H' + R,  K = P H' / S           if it has an observation
              m += K (y - H m - c),  P -= K S K',  with the log density log N(y; H m + c, S)

A kernel's body gathers the row's `RowMaps`, builds a `KalmanStep` on them, and calls `read`, `advance` and `write`.
The step is `Unrolled` into the kernel if `unrolls` says so, and otherwise `Looped`; both run `factored`'s arithmetic.
The maps may differ between particles. A filter that linearises about the predicted belief takes two steps, one with
only a move and one with only a sensor.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Generic, NamedTuple, Protocol, TypeVar

from smc.compiler.ops import Value
from smc.errors import DataError, UnsupportedError
from smc.gaussian.storage import Slots
from smc.model.linear.affine import Affine
from smc.model.step import Observation, Step
from smc.timeline import FIRST, MOVE, STAY, Situation

_MOST_UNROLLED = 12_000  # operations; more take too long to compile, and spill from the registers

NOT_FINITE = "the Kalman mean or covariance came out as {value}; look for NaN in u or the matrices, or an unstable F"
MET_INFINITY = "a variance is infinite, which this algorithm cannot take; give a large finite one"

Beliefs = TypeVar("Beliefs")


class InfiniteVarianceError(UnsupportedError):
    """A step that is not `diffuse` met an infinite variance. Filters then take the row again, with one that is."""


class Evidence(NamedTuple):
    """An observation's density is `exp(log_density) / sqrt(2 pi kappa) ** n_infinite`, as `kappa` grows without end."""

    log_density: Value = 0.0
    n_infinite: Value = 0.0


class RowMaps(NamedTuple):
    """Each mode's move into a row (or first law), and its sensor. Either is empty where the row has none."""

    moves: Sequence[Affine] = ()
    sensors: Sequence[Affine] = ()


class HasMaps(Protocol):
    def maps(self, which: str, step: Step, size: int) -> list[Affine]:
        """Each mode's "start", "move" or "sensor"."""


def row_maps(model: HasMaps, step: Step, size: int) -> RowMaps:
    situation = step.internals.situation
    moves = [] if situation.kind == STAY else model.maps("move" if situation.kind == MOVE else "start", step, size)
    return RowMaps(moves, [] if situation.y_shape is None else model.maps("sensor", step, size))


def unrolls(size: int, situation: Situation | None = None, repeats: int = 1, *, diffuse: bool = False) -> bool:
    """Whether a step is worth unrolling, for `size` states and the situation's observation, weighed `repeats` times."""
    seen = 1 if situation is None else math.prod(situation.y_shape or ())
    operations = 5 * size**3 + repeats * (4 * seen * size**2 + 4 * seen**2 * size) + seen**3
    return operations * (3 * repeats if diffuse else 1) <= _MOST_UNROLLED


class KalmanStep(ABC, Generic[Beliefs]):
    """The step under each mode of `maps`, for beliefs that lie in `slots`. `angles` flags the states to wrap.

    Only a `diffuse` step can take infinite variances, whether in the maps or left in the beliefs by earlier rows.
    It also keeps a variance of 0 free of round-off, so that an observation with no density is seen to have none.
    """

    def __init__(self, step: Step, maps: RowMaps, slots: Slots, angles: Sequence[bool], diffuse: bool = False) -> None:
        self.step = step
        self.lane = step.internals.lane
        self.is_first = step.internals.situation.kind == FIRST and bool(maps.moves)
        self.maps = maps
        self.slots = slots
        self.angles = angles
        self.diffuse = diffuse

    @abstractmethod
    def read(self, port: int, parent: Value = None, count: int = 0) -> Beliefs:
        """The particle's own belief in the cloud at a port, or that of `parent` among `count`."""

    @abstractmethod
    def write(self, port: int, belief: Beliefs) -> None: ...

    @abstractmethod
    def advance(self, belief: Beliefs, mode: Value = 0.0, idle: Value = False) -> tuple[Beliefs, Evidence]:
        """The belief after the row, and its observation's density. An `idle` particle cannot fail."""

    def foresee(self, belief: Beliefs, mode: int, idle: Value = False) -> Evidence:
        """The evidence that `advance` would give."""
        return self.advance(belief, mode, idle)[1]


def singular(label: str) -> str:
    return (
        f"the innovation's covariance H P H' + R is singular, so y has no density; {label} must give variance to "
        "what the state leaves certain, or else leave that component of y out"
    )


def indefinite(label: str) -> str:
    return f"{label} is not positive semi-definite, or holds NaN"


def check_size(y: Observation, size: int) -> None:
    if y.size != size or y.size != max(y.shape, default=1):
        given = f"shape {y.shape}" if len(y.shape) > 1 else f"size {y.size}"
        raise DataError(f"y has {given} but the model's observation has size {size}")
