"""Particle Gibbs with ancestor sampling."""

from __future__ import annotations

import contextlib
import functools
import math
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np

from smc import arguments
from smc.batch import Executor
from smc.distributions import Distribution
from smc.engine.recipe import Layout
from smc.errors import ArgumentError, ImpossibleObservationError, ModelError, SMCWarning, UnsupportedError
from smc.filters.base import Filter, checked_filter
from smc.filters.core import FilterCore, FilterState, past_row
from smc.filters.particle import ParticleFilter
from smc.learning.csmc import ConditionalRecipe, GivenPathRecipe, JointRecipe, lineage
from smc.learning.likelihood import new_seed, read_record
from smc.learning.particle_mcmc import ParameterChain, sample
from smc.learning.results import Posterior
from smc.learning.space import Build, Prior
from smc.mcmc.driver import Draws
from smc.mcmc.random_walk import ChainState, RandomWalk

_PASSES = 2  # over the parameters, for each path
_NUDGES = np.logspace(-15, 0, 16)  # relative; a singular density forgives round-off, of a size that is not known here
_CREEPING = 0.02  # an iteration's move, as a share of the posterior's rough standard deviation
_HARMLESS = {  # the default of each option, and the value that the conditional filter has
    "proposal": ("bootstrap",),
    "auxiliary": (False,),
    "quasi": (False,),
    "move": (None,),
    "resampling": ("systematic", "multinomial"),
    "ess_threshold": (0.5, 1),
}


def particle_gibbs(pf: Filter, y: Any, *, prior: Mapping[str, Distribution], n_draws: int = 2000, n_chains: int = 4,
                   n_warmup: int | None = None, build: Build | None = None, start: Mapping[str, Any] | None = None,
                   keep_paths: bool = False, times: Any = None, u: Any = None, sensors: Any = None,
                   executor: Executor = None, seed: Any = None) -> Posterior:  # fmt: skip
    """The posterior of the parameters, by particle Gibbs with ancestor sampling (Lindsten, Jordan and Schoen, 2014).

    Each iteration draws a path of the states by conditional SMC, then each parameter given that path by Metropolis
    steps. A few dozen particles serve however long the record is, but the model's transition needs a density. Of the
    `ParticleFilter`, only the model, `n_particles`, `compile` and the seed are used. The rest is as for `pmmh`.
    """
    if not isinstance(checked_filter(pf, "particle_gibbs"), ParticleFilter):
        raise UnsupportedError(
            f"particle_gibbs samples every state, so it takes a ParticleFilter; for a {type(pf).__name__}, use pmmh."
        )
    if pf.n_particles < 2:
        raise ArgumentError("particle_gibbs needs at least 2 particles, since one of them follows the last path.")
    if unused := [f"{name}={getattr(pf, name)!r}" for name in _HARMLESS if getattr(pf, name) not in _HARMLESS[name]]:
        message = (
            f"particle_gibbs does not use this filter's {', '.join(unused)}: it runs a conditional bootstrap filter,"
            " whose draws are still exact. Give it a plain ParticleFilter, or use pmmh, which runs the filter as it is."
        )
        warnings.warn(message, SMCWarning, stacklevel=2)
    plain = ParticleFilter(pf.model, pf.n_particles, compile=pf.internals.options["compile"], threads=1)
    plain.internals.reset(pf.internals.key)
    return sample(ParticleGibbs, plain, read_record(y, times, u, sensors), Prior(prior, pf.model, build, start),
                  n_draws=n_draws, n_chains=n_chains, n_warmup=n_warmup, keep_paths=keep_paths, executor=executor,
                  seed=seed)  # fmt: skip


@dataclass
class ParticleGibbs(ParameterChain):
    """Andrieu, Doucet and Holenstein (2010), section 2.4.3. At theta and a path x of the states, `(T, d)`:

    1. run conditional SMC at theta, with one particle held to x, and draw a new x from its particles' lines;
    2. update each component of theta by random-walk steps on the density p(theta) p(x, y | theta).
    """

    method = "particle_gibbs"
    statistics = ("accepted", "lp", "renewed")

    _filters: dict[type, tuple[FilterCore, np.ndarray]] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_filters": {}}

    def begin(self, starts: Iterator[np.ndarray], n_warmup: int) -> None:
        d = len(self.spread)
        self.walks = [RandomWalk(self.spread[[k]], 1, _PASSES * n_warmup, [k], conditional=True) for k in range(d)]
        for free in starts:
            self.free = free
            theta = self.prior.space.support.from_line(free[0])
            if self.prior.log_density(theta) > -math.inf:
                with contextlib.suppress(ImpossibleObservationError, ModelError):
                    self._draw_path(self.likelihood.filter_at(theta, new_seed(self.rng)).internals, self.rng)
                    return

    def iterate(self, keep_path: bool) -> Draws:
        space, old = self.prior.space, self.path
        theta = space.support.from_line(self.free[0])
        conditional = self._along_path(ConditionalRecipe, self.likelihood.pf.n_particles, theta, new_seed(self.rng))
        layout = self._draw_path(conditional, self.rng)
        state = self._given_path(self.free)
        accepted = [walk.step(state, self._given_path, self.rng) for walk in self.walks * _PASSES]
        self.free = state.points
        draw = {
            "point": space.support.from_line(self.free),
            "accepted": np.mean(accepted, axis=0),
            "lp": state.log_densities - space.support.log_jacobian(self.free),
            "renewed": np.array([(self.path != old).any(1).mean()]),
        }
        if keep_path:
            draw["path"] = self.path[None, :, : layout.size]
            if layout.mode_names:
                draw["modes"] = self.path[None, :, layout.mode_row].astype(int)
        return draw

    def _draw_path(self, core: FilterCore, rng: np.random.Generator) -> Layout:
        """Run a filter from its prior, and take one line of its particles as `path`. Gives the states' layout."""
        length, n = len(self.likelihood.rows), core.recipe.n_particles
        runner = core.start(past_row(self.likelihood.rows, 0))
        what = f"The history of {length:,} steps of {n:,} particles"
        arguments.require_memory(runner.record_bytes(length), what, "use fewer particles; a few dozen are enough")
        record = runner.new_record(length)
        self.likelihood.run(core, record)
        self.path = lineage(record, n, runner.layout.n_rows, rng)
        return runner.layout

    def _given_path(self, free: np.ndarray) -> ChainState:
        return ChainState(free, np.array([self.free_prior.log_posterior(free[0], self._log_joint)]))

    def _log_joint(self, theta: np.ndarray) -> float:
        """log p(path, y | theta), or -inf."""
        return self.likelihood.guarded(lambda: self.likelihood.run(self._along_path(JointRecipe, 1, theta)), theta)

    def _along_path(self, kind: type[GivenPathRecipe], n: int, theta: np.ndarray, seed: int = 0) -> FilterCore:
        """A filter of `n` particles, at its prior. Each kind has one, which is traced again only where it must be."""
        core, bound_to = self._filters.get(kind, (None, None))
        if core is not None:
            core.set_state(FilterState(arguments.key_from(seed)))
        if core is None or bound_to is None or not np.array_equal(theta, bound_to):
            model = self.prior.space.model_at(theta)
            if core is None or not core.take_floats(model):
                recipe = kind(model, n, self.path, compile=self.likelihood.pf.internals.options["compile"])
                core = core or FilterCore(recipe, resampling="multinomial", seed=seed, threads=1)
                core.set_recipe(recipe)
        self._filters[kind] = core, theta
        cast(GivenPathRecipe, core.recipe).follow(self.path)
        return core

    def check(self) -> None:
        try:
            self._draw_path(self.likelihood.filter_at(self.start, 0).internals, np.random.default_rng(0))
            self.likelihood.run(self._along_path(JointRecipe, 1, self.start))
        except ImpossibleObservationError:
            return
        except UnsupportedError as error:
            raise UnsupportedError(f"particle_gibbs needs the density of a path. {error} Or use pmmh.") from None
        if pinned := [label for k, label in enumerate(self.prior.space.labels) if self._is_pinned(k)]:
            raise UnsupportedError(
                f"particle_gibbs cannot move {', '.join(pinned)}: a parameter that enters a part of the model with no"
                " noise is fixed exactly by a path of the states. Use pmmh, or give that part some noise."
            )

    def _is_pinned(self, k: int) -> bool:
        """Whether the path rules out a change, either way, in parameter k 100 times smaller than the data notice."""
        free = self.prior.space.support.to_line(self.start)
        either_way = np.outer([-1, 1], np.eye(len(free))[k]) * max(abs(free[k]), 1.0)
        log_posterior = self.free_prior.log_posterior
        marginal = functools.partial(log_posterior, log_likelihood=lambda theta: self.likelihood(theta, 0))
        for nudge in _NUDGES:
            if all(log_posterior(side, self._log_joint) == -math.inf for side in free + nudge * either_way):
                return all(abs(marginal(side) - marginal(free)) < 1 for side in free + 100 * nudge * either_way)
        return False

    def remedy(self, points: np.ndarray) -> str | None:
        jumps = np.diff(self.prior.space.support.to_line(points), axis=1)
        creeping = np.sqrt((jumps**2).sum(axis=(0, 1))) < _CREEPING * self.spread * math.sqrt(jumps[..., 0].size)
        if not (names := ", ".join(np.array(self.prior.space.labels)[creeping])):
            return None
        return f"A path of the states all but fixes {names}, as where the model has little or no noise; use pmmh."
