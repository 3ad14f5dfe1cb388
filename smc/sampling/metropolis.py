"""Metropolis-Hastings, by a random walk or by a proposal of the user's."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from smc.arguments import whole
from smc.compiler.runtime.interpreter import naming
from smc.errors import ArgumentError
from smc.mcmc.chains import Chains
from smc.mcmc.random_walk import RandomWalk, metropolis_hastings, random_walk_step
from smc.sampling.functions import AnyDistribution, generator
from smc.sampling.target import ChainTarget, PointFunction

Update = Callable[[], np.ndarray]  # moves the chains, and gives which of them accepted


def metropolis(log_density: PointFunction, start: ArrayLike, n_draws: int = 5000, n_chains: int = 4,
               seed: Any = None, *, n_warmup: int | None = None, bounds: Any = None, step_size: ArrayLike | None = None,
               proposal: Any = None, names: Sequence[str] | None = None, compile: bool = True) -> Chains:  # fmt: skip
    """Metropolis-Hastings (Hastings, 1970). The result's `.samples` are `(chains, draws, d)`, after the warm-up.

    From x it proposes x' ~ q(. | x), and moves there with probability min(1, p(x') q(x | x') / (p(x) q(x' | x))).

    `start` is a number, a vector, or a row for each chain. The proposal is a normal random walk whose covariance is
    learnt in the warm-up, unless `step_size` fixes its standard deviations. Or else `proposal` is a distribution, or
    a function from the current point to one, and need not be symmetric.
    """
    if proposal is not None and (bounds is not None or step_size is not None):
        raise ArgumentError("bounds and step_size shape the random walk, which proposal replaces; give only one.")
    target = ChainTarget(log_density, start, n_chains, bounds=bounds, names=names, compile=compile)
    rng = generator(seed)
    n_warmup = warmup_length(n_warmup, target.d)
    if proposal is not None:
        update = _hastings(target, proposal, rng)
    elif step_size is not None:
        update = _fixed_walk(target, step_size, rng)
    else:
        walk = RandomWalk(np.ones(target.d), target.n_chains, n_warmup)
        update = functools.partial(walk.step, target.state, target.evaluate, rng)
    return target.sample(lambda warming: {"accepted": update()}, n_draws, n_warmup, "metropolis")


def warmup_length(n_warmup: int | None, d: int) -> int:
    """The user's, or else enough for a random walk to learn the covariance of `d` components."""
    return max(1000, min(250 * d, 25_000)) if n_warmup is None else whole(n_warmup, "n_warmup", 0)


def _fixed_walk(target: ChainTarget, step_size: ArrayLike, rng: np.random.Generator) -> Update:
    sizes, shape = np.asarray(step_size), target.state.points.shape
    if sizes.dtype.kind not in "iuf" or sizes.shape not in ((), shape[1:]) or not (sizes > 0).all():
        raise ArgumentError(f"step_size must be a positive number, or one for each component; got {sizes}.")
    return lambda: random_walk_step(target.state, target.evaluate, sizes * rng.standard_normal(shape), rng)[0]


def _hastings(target: ChainTarget, proposal: Any, rng: np.random.Generator) -> Update:
    state = target.state
    independent = hasattr(proposal, "rvs") or not callable(proposal)  # SciPy's distributions can be called

    def law_at(point: np.ndarray) -> AnyDistribution:
        with naming("proposal"):
            given = point[0] if target.scalar else point.copy()
            return AnyDistribution(proposal if independent else proposal(given), "the proposal")

    def update() -> np.ndarray:
        laws = [law_at(point) for point in state.points]
        drawn = [law.sample(rng, 1) for law in laws]
        if any(point.size != target.d for point in drawn):
            raise ArgumentError(f"The proposal has {drawn[0].size} components but start has {target.d}.")
        proposed = target.evaluate(np.reshape(drawn, state.points.shape))
        log_correction = np.zeros(len(laws))
        for k in np.flatnonzero(proposed.log_densities > -math.inf):
            back = law_at(proposed.points[k]).logpdf(state.points[k].reshape(drawn[k].shape))
            log_correction[k] = back[0] - laws[k].logpdf(drawn[k])[0]
        return metropolis_hastings(state, proposed, rng, log_correction)[0]

    return update
