"""Draws from the predictive law: whole paths of the state, and the observations along them.

    x_t^i ~ the filter's belief,    x_{t+k}^i ~ f(. | x_{t+k-1}^i),    y_{t+k}^i ~ g(. | x_{t+k}^i)

The cloud is resampled first, so the draws are equally weighted.
"""

from __future__ import annotations

import functools

import numpy as np

from smc import arguments, resampling
from smc.compiler.runtime.frame import allocate
from smc.compiler.runtime.kernel import Kernel
from smc.compiler.runtime.lanes import Lane
from smc.engine.registry import FORECAST, SCRATCH, SOURCE, TARGET
from smc.errors import SMCError, UnsupportedError, at_step
from smc.filters.internals import FilterInternals, normalised
from smc.model.base import BaseModel
from smc.model.laws import DirectLane
from smc.model.step import ROW, Step
from smc.timeline import Rows, Situation

_FROM_A_GAUSSIAN = 1000  # draws, for a filter that has no particles


def draw_ahead(pf: FilterInternals, rows: Rows, *, observe: bool) -> tuple[np.ndarray, np.ndarray | None]:
    """Paths, `(N, n, d)`; and, with `observe`, observations, `(n, N, p)`. The filter must have been started."""
    assert pf.runner is not None
    recipe, layout, cloud = pf.recipe, pf.runner.layout, pf.runner.cloud
    rng = np.random.default_rng([pf.key, pf.position.index + 1, FORECAST])
    n = _FROM_A_GAUSSIAN if recipe.has_gaussians and "n_particles" not in pf.options else cloud.shape[1]
    size = layout.size + bool(layout.mode_names)
    arguments.require_memory(16 * n * size * len(rows), f"{n:,} paths of {len(rows):,} steps", "ask for fewer steps")

    def start(lane: Lane, model: BaseModel, _: Step) -> None:
        own = [lane.read(SOURCE, k) for k in range(layout.own_rows)]
        for k, value in enumerate(recipe.draw_state(lane, model, own)[:size]):
            lane.write(TARGET, k, value)

    def move(lane: Lane, model: BaseModel, step: Step) -> None:
        for k, value in enumerate(model.internals.next_state([lane.read(SOURCE, k) for k in range(size)], step)):
            lane.write(TARGET, k, value)

    def see(lane: Lane, model: BaseModel, step: Step) -> None:
        law = model.internals.observation([lane.read(TARGET, k) for k in range(size)], step)
        with lane.within(law.context):
            for k, value in enumerate(law.distribution.draw(lane)):
                lane.write(SCRATCH, k, value)

    @functools.cache
    def kernel(body: object, situation: Situation) -> Kernel:
        return recipe.builder.build(body, situation)  # type: ignore[arg-type]

    def run(body: object, k: int, ports: dict[int, np.ndarray]) -> None:
        kernel(body, rows.situation(k)).run(n, ports | {ROW: rows.table[k]}, key=int(rng.integers(2**63)))

    x, paths, seen = allocate(size, n), np.empty((n, len(rows), layout.size)), []
    if pf.position.index >= 0:
        parents = allocate(len(cloud), n)
        parents[:, :n] = cloud[:, rng.permutation(resampling.systematic(normalised(cloud[-1]), rng, n))]
        run(start, 0, {SOURCE: parents, TARGET: x})
    for k in range(len(rows)):
        try:
            run(move, k, {SOURCE: x, TARGET: (x := allocate(size, n))})
            paths[:, k] = x[: layout.size, :n].T
            if observe:
                y = allocate(_observation_size(recipe.model, x[:, :1], rows, k), n)
                run(see, k, {TARGET: x, SCRATCH: y})
                seen.append(y[:, :n].T)
        except SMCError as error:
            raise at_step(error, rows.position(k).index) from error.__cause__
    if len({y.shape for y in seen}) > 1:
        raise UnsupportedError(
            "The forecast's observations differ in size from row to row; forecast one sensor at a time."
        )
    return paths, np.array(seen) if observe else None


def _observation_size(model: BaseModel, state: np.ndarray, rows: Rows, k: int) -> int:
    """Found by drawing one, for a state `(d, 1)`."""
    is_batched = model.internals.batched
    lane = DirectLane(np.random.default_rng(0), rows.table[k], 1 if is_batched else None)
    with np.errstate(all="ignore"):
        law = model.internals.observation(list(state if is_batched else state[:, 0]), lane.step(rows.situation(k)))
        with lane.within(law.context):
            size = law.distribution.simulate(lane).size
    if not law.distribution.has_fixed_size:
        raise UnsupportedError(f"{law.context} has no fixed size, so it cannot be forecast; use keep_paths=True.")
    return size
