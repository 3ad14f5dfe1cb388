"""How an algorithm plugs into the one filter loop.

A filter is a `Filter` (the verbs) with a `Recipe`, which says what a particle holds (`Layout`) and what to do at each
kind of row (a `Plan` of `stages`). An `Extension`, such as a move, widens the layout and adds stages to any recipe's
plans. Kernels come from `recipe.builder`, so that they are compiled where the model allows; `particle.py` is the
plainest example. All that changes from row to row lies in the cloud, which is why failed steps, forecasts and
checkpoints work for every recipe.
"""

from __future__ import annotations

import enum
import functools
import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol, Self

import numpy as np

from smc.compiler import ops
from smc.compiler.ops import Value
from smc.compiler.runtime.lanes import Lane
from smc.engine import registers as at
from smc.engine.stages import Plan
from smc.errors import SMCError
from smc.model.base import BaseModel
from smc.model.building import KernelBuilder
from smc.timeline import Situation

Columns = dict[str, np.ndarray]  # by name, each with time first
Derived = Callable[[Lane], Sequence[Value]]  # of a lane; the same object for the same code, as it keys a cache
Watch = Callable[[np.ndarray, int], str | None]  # from the reports of rows, and the first one's number, a warning


@dataclass(frozen=True)
class Layout:
    """A cloud has `n_rows` rows, then the log-weights. The reported state is in its first `len(names)` rows."""

    names: tuple[str, ...]
    angles: tuple[bool, ...]
    n_rows: int
    n_averaged: int  # the leading rows whose weighted means are reported: the state's, and any more
    capacity: int  # the most particles that a cloud ever holds
    mode_row: int = 0
    mode_names: tuple[str, ...] = ()
    n_scratch: int = 0  # rows at the SCRATCH port
    n_notes: int = 0  # further columns of each report, zero until a stage fills them
    derived: Derived | None = None  # if given, what is averaged beyond the state is computed from TARGET, not stored
    fewest: int | None = None  # if the number of particles adapts, the least that it may be
    reserved: Mapping[str, tuple[int, int, int]] = field(default_factory=dict)

    @property
    def size(self) -> int:
        return len(self.names)

    @property
    def own_rows(self) -> int:
        """The leading rows, which are the recipe's own and no extension's."""
        return min((starts[0] for starts in self.reserved.values()), default=self.n_rows)

    @property
    def cov_column(self) -> int:
        return at.MEANS + self.n_averaged + len(self.mode_names)

    @property
    def notes_column(self) -> int:
        return self.cov_column + self.size * (self.size + 1) // 2

    def reserved_rows(self) -> dict[str, range]:
        """The cloud rows of each reservation."""
        bounds = itertools.pairwise([*(start for start, _, _ in self.reserved.values()), self.n_rows])
        return dict(zip(self.reserved, itertools.starmap(range, bounds), strict=True))

    def reserve(self, name: str, *, rows: int = 0, scratch: int = 0, notes: int = 0) -> Layout:
        """A wider layout, whose `reserved[name]` holds the first new cloud row, scratch row and report column."""
        starts = {**self.reserved, name: (self.n_rows, self.n_scratch, self.notes_column + self.n_notes)}
        return replace(self, n_rows=self.n_rows + rows, n_scratch=self.n_scratch + scratch,
                       n_notes=self.n_notes + notes, reserved=starts)  # fmt: skip


@functools.cache
def triangle(size: int) -> np.ndarray:
    """`(size, size)` positions in a lower triangle that is packed row by row."""
    i, j = np.indices((size, size))
    return np.maximum(i, j) * (np.maximum(i, j) + 1) // 2 + np.minimum(i, j)


def reweighed(lane: Lane, log_weight: Value, log_factor: Value) -> Value:
    """The log-weight to write before a `Weigh` with evidence."""
    return (log_weight - lane.shared(at.STATE, at.LEVEL)) + log_factor


class BackwardPass(enum.Enum):
    """How a recipe's clouds are smoothed. `smoothing.passes` has the algorithms."""

    PARTICLES = enum.auto()  # points, weighed by the transition's density
    KALMAN = enum.auto()  # one Gaussian; the recipe is a `gaussian.maps.Linearised`
    ENSEMBLE = enum.auto()  # members of equal weight, each beside its forecast
    SWITCHING = enum.auto()  # Gaussians, each with a mode
    MARGINALISED = enum.auto()  # Gaussians, each with sampled states


class Recipe(ABC):
    """One algorithm on one model. It holds nothing that changes as the filter runs."""

    state_size: int  # the number of leading cloud rows that are the recipe's own; `layout` sets it
    lag = 0  # how many earlier rows hooks may reach
    n_clouds = 2  # 3 if a plan takes a second fresh cloud and can still fail after that
    looks_ahead = False  # whether the move depends on y, so that `update` must redo the row that `predict` opened
    can_collapse = True  # whether a tiny ESS means trouble
    has_gaussians = False  # whether a particle is a Gaussian, rather than a point
    is_exact = False  # whether it samples nothing, so that its answers have no Monte Carlo error
    is_parametric = False  # whether it reads the model's floats only within the bodies that it gives to `builder`
    backward_pass = BackwardPass.PARTICLES
    bias: str | None = None  # why the likelihood estimate is biased, if it is
    advice = "more particles"  # what to try when the weights collapse

    def __init__(self, model: BaseModel, n_particles: int, *, compile: bool = True) -> None:
        self.model, self.n_particles, self.builder = model, n_particles, KernelBuilder(model, compile=compile)

    def __copy__(self) -> Self:
        """Several times quicker than the default, which matters at each step of a chain over parameters."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    @abstractmethod
    def layout(self, situation: Situation, row: Sequence[float]) -> Layout:
        """Called with the first row, or after a restore with the first row again."""

    @abstractmethod
    def plan(self, situation: Situation, layout: Layout) -> Plan:
        """Called once for each situation. `layout` includes what extensions have reserved; they carry those rows.

        Before the first row, the cloud is all zeros. Particles of weight zero must not be able to fail a row.
        """

    def ports(self, layout: Layout) -> dict[int, np.ndarray]:
        """Working arrays of the recipe's own, by port, whose number is from `registry`."""
        return {}

    def draw_state(self, lane: Lane, model: BaseModel, rows: Sequence[Value]) -> list[Value]:
        """A state of the model, drawn from the particle whose own rows these are."""
        return list(rows)

    def why_impossible(self, situation: Situation, row: Sequence[float], cloud: np.ndarray) -> str | None:
        """A message for a row that left no particle any weight, if the model shows the cause."""
        return None

    def recover(self, error: SMCError) -> bool:
        """Whether plans made from now on will avoid this failure. If so the row is taken again, under new plans."""
        return False

    def watch(self, layout: Layout) -> Watch | None:
        """A new check on one filter's reports, if the recipe has any."""
        return None

    def describe(self, reports: np.ndarray, layout: Layout) -> Columns:
        """`mean`, `cov` and, with modes, `mode_probabilities`, from the reports. Other names become diagnostics."""
        found = {"mean": reports[:, at.MEANS : at.MEANS + layout.size].copy()}
        found["cov"] = reports[:, layout.cov_column + triangle(layout.size)]
        if layout.mode_names:
            shares = reports[:, at.MEANS + layout.n_averaged : layout.cov_column]
            found["mode_probabilities"] = shares / shares.sum(1, keepdims=True)
        return found

    def spreads(self, cloud: np.ndarray) -> np.ndarray | None:
        """Each particle's own covariance, `(N, d, d)`, if it is a Gaussian."""
        return None

    def quantiles(self, cloud: np.ndarray, weights: np.ndarray, levels: np.ndarray, layout: Layout) -> np.ndarray:
        """`(len(levels), d)`, from a cloud `(rows, N)`."""
        return weighted_quantiles(cloud[: layout.size], weights, levels, layout.angles)


def weighted_quantiles(x: np.ndarray, weights: np.ndarray, levels: np.ndarray, angles: Sequence[bool]) -> np.ndarray:
    """`(len(levels), d)` from `x`, `(d, N)`. An angle's are counted from the direction opposite to its mean."""
    found = np.empty((len(levels), len(x)))
    for k, values in enumerate(x):
        centre = np.angle(weights @ np.exp(1j * values)) if angles[k] else 0.0
        order = np.argsort(ops.wrap(values - centre) if angles[k] else values)
        mass = np.cumsum(weights[order])
        found[:, k] = values[order[np.searchsorted(mass, np.maximum(levels * mass[-1], 5e-324))]]
    return found


class Extends(Protocol):
    """What a filter takes as a move: an extension, or a public object that keeps one out of users' sight."""

    @property
    def internals(self) -> Extension: ...


class Extension:
    """Something added to a recipe, such as a move. Like a recipe, it holds nothing that changes."""

    rows_back = 0  # how many earlier rows its hooks may reach

    @property
    def internals(self) -> Extension:
        return self

    def bias(self, recipe: Recipe) -> str | None:
        """Why it biases the likelihood estimate, if it does."""
        return None

    def check(self, recipe: Recipe) -> None:
        """Raise `UnsupportedError` if it does not suit this filter."""

    def widen(self, recipe: Recipe, layout: Layout) -> Layout:
        return layout

    def extend(self, recipe: Recipe, situation: Situation, layout: Layout, plan: Plan) -> Plan:
        return plan

    def ports(self, recipe: Recipe, layout: Layout) -> dict[int, np.ndarray]:
        return {}

    def describe(self, reports: np.ndarray, layout: Layout) -> Columns:
        """Diagnostics, which become attributes of results and estimates."""
        return {}

    def remarks(self, columns: Columns) -> list[str]:
        """Lines for a result's summary."""
        return []
