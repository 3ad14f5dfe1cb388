"""Metropolis-Hastings and Gibbs sampling: sweeps of updates, each of a block of components."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from smc import mcmc
from smc.arguments import choice, whole
from smc.compiler.runtime.interpreter import naming
from smc.errors import ArgumentError, ModelError, suggestion
from smc.mcmc.chains import Chains
from smc.mcmc.tuning import WalkTuner
from smc.sampling.functions import Law, generator
from smc.sampling.target import Target

Update = Callable[[bool], Any]  # told if it is warm-up; gives which chains accepted, or None if all always do


def metropolis(log_density: Callable[[Any], Any], start: ArrayLike, n_draws: int = 5000, n_chains: int = 4,
               seed: Any = None, *, n_warmup: int | None = None, bounds: Any = None, step_size: ArrayLike | None = None,
               proposal: Any = None, names: Sequence[str] | None = None, compile: bool = True) -> Chains:  # fmt: skip
    """Metropolis-Hastings (Hastings, 1970). The result's `.samples` are `(chains, draws, d)`, after the warm-up.

    `start` is a number, a vector, or a row for each chain. The proposal is a normal random walk whose covariance is
    learnt in the warm-up, unless `step_size` fixes its standard deviations. Or else `proposal` is a distribution, or
    a function from the current point to one, and need not be symmetric.
    """
    if proposal is not None and (bounds is not None or step_size is not None):
        raise ArgumentError(
            "bounds and step_size shape the random walk, which proposal replaces; give one or the other."
        )
    if log_density is None:
        raise ArgumentError("log_density must be a function of one point; got None.")
    target, rng = Target(log_density, start, n_chains, bounds=bounds, names=names, compile=compile), generator(seed)
    n_warmup = _warmup(n_warmup, target.d)
    update = (
        walk(target, slice(None), rng, n_warmup, step_size) if proposal is None else _hastings(target, proposal, rng)
    )
    return target.run(lambda warming: {"accepted": update(warming)}, n_draws, n_warmup, "metropolis")


def _warmup(n_warmup: int | None, d: int) -> int:
    return max(1000, min(250 * d, 25_000)) if n_warmup is None else whole(n_warmup, "n_warmup", 0)


def walk(target: Target, block: Any, rng: np.random.Generator, n_warmup: int, step_size: Any = None,
         tuner: WalkTuner | None = None) -> Update:  # fmt: skip
    """A random-walk update of the components `block`."""
    state, shape = target.state, target.state.points[:, block].shape
    if step_size is not None:
        step_size = np.asarray(step_size)
        if step_size.dtype.kind not in "iuf" or step_size.shape not in ((), shape[1:]) or not (step_size > 0).all():
            raise ArgumentError(f"step_size must be a positive number, or one for each component; got {step_size}.")
    tuner = tuner or WalkTuner(np.ones(shape[1]), shape[0], n_warmup)

    def update(warming: bool) -> np.ndarray:
        proposed, normals = state.points.copy(), rng.standard_normal(shape)
        proposed[:, block] += tuner.steps(normals) if step_size is None else step_size * normals
        heights = target(proposed)
        log_ratios = heights - state.heights
        state.take(accepted := mcmc.accepts(log_ratios, rng.random(shape[0])), proposed, heights)
        if warming and step_size is None:
            tuner.learn(state.points[:, block], log_ratios)
        return accepted

    return update


def _hastings(target: Target, proposal: Any, rng: np.random.Generator) -> Update:
    state, fixed = target.state, hasattr(proposal, "rvs") or not callable(proposal)

    def law_at(point: np.ndarray) -> Law:
        with naming("proposal"):
            return Law(proposal if fixed else proposal(point[0] if target.scalar else point.copy()), "the proposal")

    def update(warming: bool) -> np.ndarray:
        laws = [law_at(point) for point in state.points]
        drawn = [law.sample(rng, 1) for law in laws]
        if any(point.size != target.d for point in drawn):
            raise ArgumentError(f"The proposal has {drawn[0].size} components but start has {target.d}.")
        proposed = np.reshape(drawn, state.points.shape)
        heights = target(proposed)
        log_ratios = heights - state.heights
        for k in np.flatnonzero(heights > -math.inf):
            back = law_at(proposed[k]).logpdf(state.points[k].reshape(drawn[k].shape))
            log_ratios[k] += back[0] - laws[k].logpdf(drawn[k])[0]
        state.take(accepted := mcmc.accepts(log_ratios, rng.random(len(laws))), proposed, heights)
        return accepted

    return update


def gibbs(conditionals: Mapping[Any, Any], start: ArrayLike, n_draws: int = 5000, n_chains: int = 4, seed: Any = None,
          *, scan: str = "systematic", log_density: Callable[[Any], Any] | None = None, n_warmup: int | None = None,
          names: Sequence[str] | None = None, compile: bool = True) -> Chains:  # fmt: skip
    """Gibbs sampling (Geman and Geman, 1984). The result's `.samples` are `(chains, draws, d)`, a draw for each sweep.

    `conditionals` maps a component (its index or name), or a tuple of them, to a function `(x, rng)` that draws it
    given the rest of the vector `x`; or to `"metropolis"`, for an adaptive random-walk step on the joint `log_density`.
    A sweep takes the blocks in order or, with `scan="random"`, picks as many at random.
    """
    in_order, rng = choice(scan, "scan", ("systematic", "random")) == "systematic", generator(seed)
    target = Target(log_density, start, n_chains, names=names, compile=compile)
    blocks = _blocks(conditionals, target)
    n_warmup = _warmup(n_warmup, max(map(len, blocks)))
    walks = [not callable(rule) and choice(rule, "A conditional that is no function", ["metropolis"])
             for rule in conditionals.values()]  # fmt: skip
    if any(walks) and log_density is None:
        raise ArgumentError('A "metropolis" block needs the joint density; give log_density=.')
    updates = [
        walk(target, block, rng, n_warmup) if walks[k] else _conditional(target, key, block, rule, rng, any(walks))
        for k, (block, (key, rule)) in enumerate(zip(blocks, conditionals.items(), strict=True))
    ]

    def sweep(warming: bool) -> dict[str, Any]:
        # The warm-up is always in order, so that each walk has all of it to learn from.
        order = range(len(updates)) if in_order or warming else rng.integers(len(updates), size=len(updates))
        taken = [accepted for k in order if (accepted := updates[k](warming)) is not None]
        latest[:] = taken or latest
        return {"accepted": np.mean(latest, axis=0)} if any(walks) else {}

    latest = [np.zeros(target.n_chains)]  # stands for a random sweep that picks no walk
    return target.run(sweep, n_draws, n_warmup, "gibbs")


def _blocks(conditionals: Any, target: Target) -> list[list[int]]:
    if not isinstance(conditionals, Mapping):
        raise ArgumentError("conditionals must be a dict, such as {0: draw_first, (1, 2): draw_others}.")
    places: dict[Any, int] = {
        name: k for known in (range(target.d), target.names or ()) for k, name in enumerate(known)
    }
    blocks = [key if isinstance(key, tuple | range) else [key] for key in conditionals]
    for block in blocks:
        for part in block or [()]:
            if part not in places:
                raise ArgumentError(f"start has no component {part!r}. {suggestion(part, map(str, places))}")
    indices = [[places[part] for part in block] for block in blocks]
    if missing := set(range(target.d)).difference(*indices):
        raise ArgumentError(f"No conditional updates component {min(missing)}; put every component in a block.")
    return indices


def _conditional(target: Target, key: Any, block: list[int], draw: Any, rng: Any, keep_heights: bool) -> Update:
    state = target.state

    def update(warming: bool) -> None:
        with naming(f"the conditional of {key!r}"):
            drawn = np.array([draw(point[0] if target.scalar else point, rng) for point in state.points.copy()], float)
            if drawn.size != target.n_chains * len(block) or not np.isfinite(drawn).all():
                raise ModelError(
                    f"the result must be {len(block)} finite number(s); got {drawn.tolist()} in the chains"
                )
        state.points[:, block] = drawn.reshape(target.n_chains, -1)
        if keep_heights:
            state.heights = target(state.points)
            if state.heights.min() == -math.inf:
                raise ModelError(f"The conditional of {key!r} drew a point where log_density is -inf; they must agree.")

    return update
