"""Hamiltonian Monte Carlo."""

from __future__ import annotations

import collections
import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from smc import mcmc
from smc.arguments import fraction, whole
from smc.compiler import ops
from smc.compiler.frontend import arrays
from smc.compiler.frontend.derivatives import jacobian
from smc.compiler.ops import Value
from smc.compiler.runtime.interpreter import GeneratorSource
from smc.compiler.runtime.lanes import Lane, Source
from smc.errors import ArgumentError, ConvergenceWarning, ModelError
from smc.mcmc.chains import Chains
from smc.mcmc.driver import Draws
from smc.mcmc.random_walk import ChainState, RandomWalk, metropolis_hastings
from smc.mcmc.tuning import Tuner
from smc.sampling.functions import Compiled, Vectorised, agree, generator
from smc.sampling.target import ChainTarget, PointFunction

_LARGEST_DENSE = 20  # beyond this many components the mass matrix is diagonal
_LARGEST_TAPE = 12_000  # a traced gradient saves so much that it is worth a longer wait for the compiler
_MOST_STEPS = 128
_DIVERGENCE = 1000.0
_NUDGE = 1e-4  # of a standard deviation, for central differences


def hamiltonian(log_density: PointFunction, start: ArrayLike, n_draws: int = 2000, n_chains: int = 4,
                seed: Any = None, *, gradient: PointFunction | None = None, n_warmup: int = 500,
                bounds: Any = None, n_steps: int | None = None, target_acceptance: float = 0.85,
                names: Sequence[str] | None = None, compile: bool = True) -> Chains:  # fmt: skip
    """Hamiltonian Monte Carlo (Neal, 2011). The result's `.samples` are `(chains, draws, d)`, after the warm-up.

    Each iteration draws a momentum m ~ N(0, I), follows the energy H = -log p(x) + |m|^2 / 2 by leapfrog steps, and
    accepts the end with probability min(1, exp(H before - H after)).

    The warm-up learns the step size and the mass matrix. A trajectory runs for a random time, about a quarter of an
    orbit, unless `n_steps` fixes its leapfrog steps. The gradient is `gradient(x)` if given, else the tracer's, else
    from central differences; an inexact one costs acceptance, never correctness.
    """
    if not 0 < fraction(target_acceptance, "target_acceptance") < 1:
        raise ArgumentError(f"target_acceptance must lie strictly between 0 and 1; got {target_acceptance!r}.")
    n_warmup = whole(n_warmup, "n_warmup", 0)
    n_steps = None if n_steps is None else whole(n_steps, "n_steps")
    target = ChainTarget(log_density, start, n_chains, bounds=bounds, names=names, compile=compile)
    rng = generator(seed)
    n, d = target.n_chains, target.d
    flow = _Flow(target, gradient, compile)
    spread = _scout(target, rng) if n_warmup else np.ones(d)
    tuner = Tuner(spread, n, n_warmup, acceptance=target_acceptance, ideal=d**-0.25, cost=1, dense=d <= _LARGEST_DENSE)
    flow.check_gradient(tuner.factor)
    diverged_lately: collections.deque[bool] = collections.deque(maxlen=n_warmup // 6)

    def trajectory(warming: bool) -> Draws:
        # Random sizes and durations keep trajectories from returning, time after time, to where they began.
        # Where the warm-up ended with divergences, the target has tight corners that only shorter steps can enter.
        size = tuner.size * (2 ** -rng.uniform(0.5, 3.0) if not warming and any(diverged_lately) else 1.0)
        sizes = size * rng.uniform(0.8, 1.2, n)
        momenta = rng.standard_normal((n, d))
        steps = n_steps or math.ceil(min(rng.uniform(0.5, 3.0) / size.mean(), _MOST_STEPS))
        ends, final_momenta, log_densities = flow(target.state.points, momenta, tuner.factor, sizes, steps)
        energy_spent = (mcmc.kinetic_energy([momenta]) - mcmc.kinetic_energy([final_momenta])).sum(1)
        energy_spent[~np.isfinite(log_densities)] = math.nan  # which is refused
        accepted, log_ratios = metropolis_hastings(target.state, ChainState(ends, log_densities), rng, energy_spent)
        diverging = ~(log_ratios >= -_DIVERGENCE)
        if warming:
            tuner.learn(target.state.points, log_ratios)
            diverged_lately.append((diverging & (log_densities != -math.inf)).any())
        return {"accepted": accepted, "diverging": diverging, "step_size": sizes}

    return target.sample(trajectory, n_draws, n_warmup, "hamiltonian")


def _scout(target: ChainTarget, rng: np.random.Generator) -> np.ndarray:
    """Each component's rough scale, from a short walk that also leaves a start where the slope is infinite."""
    n_moves = min(30 * target.d, 3000)
    walk = RandomWalk(np.ones(target.d), target.n_chains, n_moves, scouting=1.0)
    with np.errstate(all="ignore"):
        for _ in range(n_moves):
            walk.step(target.state, target.evaluate, rng)
    return np.diag(walk.factor)


def _trajectory(source: Source, force: mcmc.Force, momentum: list[Value], size: Value, n_steps: Value) -> list[Value]:
    """From position zero: the last position, momentum and gradient end to end, then the log density."""
    d, zeros = len(momentum), [0.0 * p for p in momentum]

    def step(number: Value, carried: list[Value]) -> tuple[list[Value], Value]:
        # A first step of no length finds the gradient at the start, without a second copy of the target's code.
        x, p, g = carried[:d], carried[d : 2 * d], carried[2 * d : -1]
        x, p, g, log_p = mcmc.leapfrog(force, x, p, g, size * (number > 0))
        return [*x, *p, *g, log_p], number < n_steps

    return source.loop(step, [*zeros, *momentum, *zeros, 0.0])


class _Flow:
    """Leapfrog trajectories in the coordinates `z` of `origin + factor @ z`, in which the mass is 1."""

    def __init__(self, target: ChainTarget, gradient: PointFunction | None, compile: bool) -> None:
        self._target = target
        self._gradient = None
        d = target.d
        if gradient is not None:
            self._gradient = Vectorised(gradient, target.as_given(target.state.points), "gradient", compile)
            if math.prod(self._gradient.shape) != d:
                raise ModelError(f"gradient must give {d} number(s), like start; got shape {self._gradient.shape}.")
        self._factor = np.zeros(d * d if d <= _LARGEST_DENSE else d)
        self.kernel = None
        if compile and (self._gradient is None or self._gradient.kernel):
            kernel = Compiled.attempt(self._body, 2 * d + 2, 2 * d + 1, self._factor, _LARGEST_TAPE)
            at_rest = np.pad(target.state.points, ((0, 0), (0, d + 2)))
            self.kernel = kernel if kernel and agree(kernel(at_rest)[:, -1], target.state.log_densities) else None

    def __call__(self, origins: np.ndarray, momenta: np.ndarray, factor: np.ndarray, sizes: np.ndarray,
                 n_steps: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:  # fmt: skip
        """The last points, momenta and log densities."""
        d = self._target.d
        if self.kernel:
            self._factor[:] = factor.ravel() if d <= _LARGEST_DENSE else np.diag(factor)
            ends = self.kernel(np.column_stack([origins, momenta, sizes, np.full_like(sizes, n_steps)]))
            return origins + ends[:, :d] @ factor.T, ends[:, d:-1], ends[:, -1]

        def force(z: list[Value]) -> tuple[Value, list[Value]]:
            log_p, slopes = self._force(origins + z[0] @ factor.T, factor, self._gradient)
            return log_p, [slopes]

        z, final, _, log_p = _trajectory(GeneratorSource(generator(0)), force, [momenta], sizes[:, None], n_steps)
        return origins + z @ factor.T, final, log_p

    def _force(
        self, free: np.ndarray, factor: np.ndarray, gradient: Vectorised | None
    ) -> tuple[np.ndarray, np.ndarray]:
        target, (n, d) = self._target, free.shape
        lost = ~np.isfinite(free).all(axis=1)  # the user's code is not shown the NaN of a trajectory that diverged
        free = np.where(lost[:, None], target.state.points, free)
        if gradient is None:
            nudges = _NUDGE * np.concatenate([np.zeros((1, d)), factor.T, -factor.T])
            around = target.evaluate((free[:, None] + nudges).reshape(-1, d), checked=False).log_densities.reshape(
                n, -1
            )
            log_p = around[:, 0]
            slopes = (around[:, 1 : d + 1] - around[:, d + 1 :]) / (2 * _NUDGE)
        else:
            log_p = target.evaluate(free, checked=False).log_densities
            slopes = np.zeros((n, d))
            live = np.isfinite(log_p)
            slopes[live] = gradient.unchecked(target.as_given(free[live])).reshape(-1, d)
            slopes = (target.support.pull_back(free, slopes) if target.support else slopes) @ factor
        return np.where(lost, math.nan, log_p), slopes

    def check_gradient(self, factor: np.ndarray) -> None:
        if self._gradient is not None:
            with np.errstate(all="ignore"):
                given, found = (self._force(self._target.state.points, factor, g)[1] for g in (self._gradient, None))
            if (abs(given - found) > 0.01 * (1 + abs(found))).any():
                message = "gradient is not the slope of log_density, so the chains will be slow; check it, or omit it."
                warnings.warn(message, ConvergenceWarning, stacklevel=3)

    def _body(self, lane: Lane) -> None:
        d = self._target.d
        inputs = [lane.read(0, k) for k in range(2 * d + 2)]
        if d <= _LARGEST_DENSE:
            factor = [{j: lane.shared(2, i * d + j) for j in range(i + 1)} for i in range(d)]
        else:
            factor = [{i: lane.shared(2, i)} for i in range(d)]

        def force(z: list[Value]) -> tuple[Value, list[Value]]:
            free = [inputs[i] + ops.total(entry * z[j] for j, entry in row.items()) for i, row in enumerate(factor)]
            log_p, slope = self._traced_force(lane, arrays.vector(free))
            return log_p, [ops.total(row[j] * slope[i] for i, row in enumerate(factor) if j in row) for j in range(d)]

        ends = _trajectory(lane, force, inputs[d : 2 * d], *inputs[2 * d :])
        for k, value in enumerate([*ends[: 2 * d], ends[-1]]):
            lane.write(1, k, value)

    def _traced_force(self, lane: Lane, free: np.ndarray) -> tuple[Value, Any]:
        density, support = self._target.density, self._target.support
        point = list(support.from_line(free) if support else free)
        if self._gradient is None:
            (log_p,), (slope,) = jacobian(lane, lambda x: density.traced(lane, x), point)
        else:
            gradient, (log_p,) = self._gradient, density.traced(lane, point)
            slope = lane.attempt(lambda: gradient.traced(lane, point), [0.0] * len(point))
        if support is None:
            return log_p, slope
        return log_p + support.log_jacobian(free), support.pull_back(free, arrays.vector(slope))
