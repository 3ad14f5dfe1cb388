"""Gibbs sampling, with random-walk steps for the blocks whose conditionals cannot be drawn from."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from smc.arguments import choice
from smc.compiler.runtime.interpreter import naming
from smc.errors import ArgumentError, ModelError, suggestion
from smc.mcmc.chains import Chains
from smc.mcmc.driver import Draws
from smc.mcmc.random_walk import RandomWalk
from smc.sampling.functions import generator
from smc.sampling.metropolis import warmup_length
from smc.sampling.target import ChainTarget, PointFunction


def gibbs(conditionals: Mapping[Any, Any], start: ArrayLike, n_draws: int = 5000, n_chains: int = 4, seed: Any = None,
          *, scan: str = "systematic", log_density: PointFunction | None = None, n_warmup: int | None = None,
          names: Sequence[str] | None = None, compile: bool = True) -> Chains:  # fmt: skip
    """Gibbs sampling (Geman and Geman, 1984). The result's `.samples` are `(chains, draws, d)`, a draw for each sweep.

    A sweep redraws each block b from p(x_b | the rest of x): in order or, with `scan="random"`, as many picked at
    random. `conditionals` maps a component (its index or name), or a tuple of them, to a function `(x, rng)` that
    makes that draw; or to `"metropolis"`, for an adaptive random-walk step on the joint `log_density`.
    """
    in_order = choice(scan, "scan", ("systematic", "random")) == "systematic"
    rng = generator(seed)
    joint = (lambda x: 0.0) if log_density is None else log_density  # only walks need it
    target = ChainTarget(joint, start, n_chains, names=names, compile=compile and log_density is not None)
    blocks = _blocks(conditionals, target)
    n_warmup = warmup_length(n_warmup, max(map(len, blocks)))
    walks = not all(map(callable, conditionals.values()))
    updates: list[Callable[[], np.ndarray | None]] = []  # a walk gives which chains accepted

    def redraw(key: object, block: list[int], draw: Callable[..., ArrayLike]) -> None:
        state = target.state
        with naming(f"the conditional of {key!r}"):
            drawn = np.array([draw(point[0] if target.scalar else point, rng) for point in state.points.copy()], float)
            if drawn.size != target.n_chains * len(block) or not np.isfinite(drawn).all():
                raise ModelError(f"the result must be {len(block)} finite number(s); the chains got {drawn.tolist()}")
        state.points[:, block] = drawn.reshape(target.n_chains, -1)
        if walks:
            state.log_densities = target.evaluate(state.points).log_densities
            if state.log_densities.min() == -math.inf:
                raise ModelError(f"The conditional of {key!r} drew a point where log_density is -inf; they must agree.")

    for block, (key, rule) in zip(blocks, conditionals.items(), strict=True):
        if callable(rule):
            updates.append(functools.partial(redraw, key, block, rule))
            continue
        choice(rule, "A conditional that is no function", ["metropolis"])
        if log_density is None:
            raise ArgumentError('A "metropolis" block needs the joint density; give log_density=.')
        walk = RandomWalk(np.ones(len(block)), target.n_chains, n_warmup, block)
        updates.append(functools.partial(walk.step, target.state, target.evaluate, rng))
    stats = {"accepted": np.zeros(target.n_chains)} if walks else {}

    def sweep(warming: bool) -> Draws:
        # The warm-up is always in order, so that each walk has all of it to learn from.
        order = range(len(updates)) if in_order or warming else rng.integers(len(updates), size=len(updates))
        outcomes = [accepted for k in order if (accepted := updates[k]()) is not None]
        if outcomes:  # a random sweep that picks no walk repeats the last rate
            stats["accepted"] = np.mean(outcomes, axis=0)
        return stats

    return target.sample(sweep, n_draws, n_warmup, "gibbs")


def _blocks(conditionals: Any, target: ChainTarget) -> list[list[int]]:
    if not isinstance(conditionals, Mapping):
        raise ArgumentError("conditionals must be a dict, such as {0: draw_first, (1, 2): draw_others}.")
    places: dict[object, int] = {k: k for k in range(target.d)}
    places.update(zip(target.names or (), range(target.d), strict=False))
    blocks = [key if isinstance(key, tuple | range) else [key] for key in conditionals]
    for block in blocks:
        for part in block or [()]:
            if part not in places:
                raise ArgumentError(f"start has no component {part!r}. {suggestion(part, map(str, places))}")
    indices = [[places[part] for part in block] for block in blocks]
    if missing := set(range(target.d)).difference(*indices):
        raise ArgumentError(f"No conditional updates component {min(missing)}; put every component in a block.")
    return indices
