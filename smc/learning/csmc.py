"""Recipes that are given a path of the states: conditional SMC, and the path's joint density with the data."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from smc.compiler import ops
from smc.compiler.backend import philox
from smc.compiler.ops import Value
from smc.compiler.runtime import frame
from smc.compiler.runtime.lanes import Lane
from smc.compiler.runtime.native import floats, positions, words
from smc.engine import registers as at
from smc.engine.extension import native_kernel
from smc.engine.recipe import Layout, reweighed
from smc.engine.registers import ROW, SCRATCH, SOURCE, TARGET
from smc.engine.registry import GRAFTING, LOOK_AHEAD, PATH, SLOT
from smc.engine.runner import Record
from smc.engine.stages import Apply, Hook, Plan, Resample, Stage, Weigh
from smc.filters.internals import normalised
from smc.filters.particle import ParticleRecipe
from smc.model.base import BaseModel
from smc.model.step import Step
from smc.timeline import FIRST, INDEX, MOVE, Situation

# The port PATH holds the given path, `(d, T)`, and SLOT the particle that follows it.
_SLOT_AT = frame.PORTS + 2 * SLOT


class GivenPathRecipe(ParticleRecipe):
    """Its kernels can read `path`, `(T, d)`."""

    def __init__(self, model: BaseModel, n_particles: int, path: np.ndarray, *, compile: bool) -> None:
        super().__init__(model, n_particles, compile=compile)
        self.builder.warn = False
        self._path, self._slot = path.T.copy(), np.zeros(1)

    def follow(self, path: np.ndarray) -> None:
        """Take another path for the next run, in the same memory."""
        self._path[:], self._slot[:] = path.T, 0.0

    def ports(self, layout: Layout) -> dict[int, np.ndarray]:
        return {PATH: self._path, SLOT: self._slot}

    def _given(self, lane: Lane) -> list[Value]:
        """The path's state at the current row."""
        size, length = self._path.shape
        return [lane.gather(PATH, k, lane.shared(ROW, INDEX), lane.lift(float(length))) for k in range(size)]

    def _particle(self, lane: Lane) -> tuple[list[Value], Value]:
        *x, log_weight = (lane.read(SOURCE, k) for k in range(len(self._path) + 1))
        return x, log_weight


def _write(lane: Lane, values: list[Value]) -> None:
    for k, value in enumerate(values):
        lane.write(TARGET, k, value)


class JointRecipe(GivenPathRecipe):
    """One particle follows the path, and is weighed by its moves too: the "likelihood" is then

    p(x, y) = p(x_0) prod_t p(x_t | x_t-1) prod_t p(y_t | x_t).
    """

    def plan(self, situation: Situation, layout: Layout) -> Plan:
        def follow(lane: Lane, model: BaseModel, step: Step) -> None:
            (x, log_weight), new = self._particle(lane), self._given(lane)
            log_move = 0.0
            if situation.kind in (FIRST, MOVE):
                log_move = model.internals.prior(x, step).log_density(new)
            (seen,) = lane.guard(log_move > -math.inf, lambda: [model.internals.log_likelihood(new, step)], [0.0])
            _write(lane, [*new, reweighed(lane, log_weight, log_move + seen)])

        return Plan([Apply(self.builder.build(follow, situation)), Weigh()])


class ConditionalRecipe(GivenPathRecipe):
    """Conditional SMC with ancestor sampling (Lindsten, Jordan and Schoen, 2014).

    Before each move the cloud is resampled multinomially. One child, chosen evenly since parents come in order, then
    gives way to the path, x*. Its ancestor is particle i with probability in proportion to

        w_t-1[i] p(x*_t | x_t-1[i]).

    The other particles move and are weighed as in the bootstrap filter.
    """

    @property
    def n_clouds(self) -> int:  # type: ignore[override]
        return 3

    def layout(self, situation: Situation, row: Sequence[float]) -> Layout:
        return super().layout(situation, row).reserve("ancestry", scratch=1)

    def plan(self, situation: Situation, layout: Layout) -> Plan:
        def bid(lane: Lane, model: BaseModel, step: Step) -> None:
            x, log_weight = self._particle(lane)
            alive, transition = log_weight > -math.inf, model.internals.transition
            (log_move,) = lane.guard(alive, lambda: [transition(x, step).log_density(self._given(lane))], [0.0])
            # With Gumbel noise, the highest bid is a draw in proportion to the exponentials.
            lane.write(SCRATCH, 0, log_weight + log_move - np.log(-np.log(lane.uniform())))

        def advance(lane: Lane, model: BaseModel, step: Step) -> None:
            (x, log_weight), follows = self._particle(lane), lane.index == lane.shared(SLOT, 0)

            def move_and_weigh() -> list[Value]:
                pairs = zip(self._given(lane), model.internals.next_state(x, step), strict=True)
                new = [ops.where(follows, given, drawn) for given, drawn in pairs]
                return [*new, model.internals.log_likelihood(new, step)]

            *new, log_factor = lane.guard(log_weight > -math.inf, move_and_weigh, [*x, 0.0])
            _write(lane, [*new, reweighed(lane, log_weight, log_factor)])

        stages: list[Stage] = []
        if situation.kind == MOVE:
            bidding = Apply(self.builder.build(bid, situation), fresh=False, purpose=LOOK_AHEAD)
            stages = [bidding, Resample([Hook(native_kernel(_graft), purpose=GRAFTING)], always=True)]
        return Plan([*stages, Apply(self.builder.build(advance, situation)), Weigh()])


def _graft(machine: int, constants: int, a: int, b: int) -> int:
    """Give one child's place to the path, as a child of the highest bidder."""
    m = words(machine)
    bids, slot, n = floats(m[at.SCRATCH_AT]), floats(m[_SLOT_AT]), m[at.COUNT]
    parent = int(slot[0])
    highest = bids[parent]
    for i in range(n):
        if bids[i] > highest:
            parent, highest = i, bids[i]
    child = min(int(n * philox.uniform_at(m[frame.KEY], m[frame.STEP], 0)), n - 1)
    positions(m[at.PARENTS])[child], slot[0] = parent, child
    return 0


def lineage(record: Record, n_particles: int, size: int, rng: np.random.Generator) -> np.ndarray:
    """The states, `(T, size)`, of a last particle that is drawn by weight, and of its ancestors."""
    columns = [int(rng.choice(n_particles, p=normalised(record.clouds[-1, -1, :n_particles])))]
    for t in range(len(record.clouds) - 1, 0, -1):
        columns.append(record.ancestors.item(t, columns[-1]))
    return record.clouds[np.arange(len(columns)), :size, columns[::-1]]
