"""Particle Gibbs with ancestor sampling."""

from __future__ import annotations

import contextlib
import math
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from smc import arguments, mcmc
from smc.distributions import Distribution
from smc.errors import ArgumentError, ImpossibleObservationError, ModelError, SMCWarning, UnsupportedError
from smc.filters.base import Filter, checked_filter
from smc.filters.core import past_row
from smc.filters.particle import ParticleFilter
from smc.learning.chain import Chain, Kept, sample
from smc.learning.csmc import ConditionalRecipe, JointRecipe, lineage, on_path
from smc.learning.likelihood import Likelihood, key_of, new_seed, read_record
from smc.learning.posterior import Posterior
from smc.learning.space import Build, Prior
from smc.mcmc.tuning import WalkTuner

_PASSES = 2  # over the parameters, for each path
_NUDGES = (1e-7, 1e-5, 1e-4)  # relative; the larger ones pass the round-off that a singular density forgives
_CREEPING = 0.02  # an iteration's move, as a share of the posterior's rough standard deviation
_HARMLESS = {  # the default of each option, and the value that the conditional filter has
    "proposal": ("bootstrap",),
    "auxiliary": (False,),
    "move": (None,),
    "resampling": ("systematic", "multinomial"),
    "ess_threshold": (0.5, 1),
}


def particle_gibbs(pf: Filter, y: Any, *, prior: Mapping[str, Distribution], n_draws: int = 2000, n_chains: int = 4,
                   n_warmup: int | None = None, build: Build | None = None, start: Mapping[str, Any] | None = None,
                   keep_paths: bool = False, times: Any = None, u: Any = None, sensors: Any = None,
                   executor: Any = None, seed: Any = None) -> Posterior:  # fmt: skip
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
    plain.internals.reset(key_of(pf, seed))
    return sample(GibbsChain, plain, read_record(y, times, u, sensors), Prior(prior, pf.model, build, start),
                  n_draws=n_draws, n_chains=n_chains, n_warmup=n_warmup, keep_paths=keep_paths, executor=executor,
                  seed=None, check=_check_density)  # fmt: skip


def _drawn_path(likelihood: Likelihood, pf: Filter, rng: np.random.Generator) -> np.ndarray:
    runner, length = pf.internals.start(past_row(likelihood.rows, 0)), len(likelihood.rows)
    what = f"The history of {length:,} steps of {pf.n_particles:,} particles"
    arguments.require_memory(runner.record_bytes(length), what, "use fewer particles; a few dozen are enough")
    likelihood.run(pf, record := runner.new_record(length))
    return lineage(record, pf.n_particles, runner.layout.n_rows, rng)


def _log_joint(likelihood: Likelihood, point: np.ndarray, path: np.ndarray) -> float:
    model, compile = likelihood.space.model_at(point), likelihood.pf.internals.options["compile"]
    return likelihood.run(on_path(JointRecipe, model, 1, path, 0, compile))


def _check_density(likelihood: Likelihood, start: np.ndarray) -> None:
    pinned = []
    try:
        with contextlib.suppress(ImpossibleObservationError):
            path = _drawn_path(likelihood, likelihood.filter_at(start, 0), np.random.default_rng(0))
            _log_joint(likelihood, start, path)
            pinned = [
                label for k, label in enumerate(likelihood.space.labels) if _is_pinned(likelihood, start, k, path)
            ]
    except UnsupportedError as error:
        raise UnsupportedError(f"particle_gibbs needs the density of a path. {error} Or use pmmh.") from None
    if pinned:
        raise UnsupportedError(
            f"particle_gibbs cannot move {', '.join(pinned)}: a parameter that enters a part of the model with no noise"
            " is fixed exactly by a path of the states. Use pmmh, or give that part some noise."
        )


def _is_pinned(likelihood: Likelihood, point: np.ndarray, k: int, path: np.ndarray) -> bool:
    """Whether the path rules out a change, either way, in parameter k that is too small for the data to notice."""
    support = likelihood.space.support
    free = support.to_line(point)

    def is_ruled_out(other: np.ndarray) -> bool:
        return likelihood.guarded(lambda: _log_joint(likelihood, other, path), other) == -math.inf

    for nudge in _NUDGES:
        step = nudge * max(abs(free[k]), 1.0) * np.eye(len(free))[k]
        sides = support.from_line(np.array([free - step, free + step]))
        if all(map(is_ruled_out, sides)):
            return any(abs(likelihood(side, 0) - likelihood(point, 0)) < 0.01 for side in sides)
    return False


class GibbsChain(Chain):
    """A path given the parameters, then each parameter given the path and the others."""

    method = "particle_gibbs"
    statistics = ("accepted", "lp", "renewed")

    def begin(self, starts: Iterator[np.ndarray], spread: np.ndarray, n_warmup: int) -> None:
        self._spread = spread
        self._tuners = [WalkTuner(one, 1, _PASSES * n_warmup) for one in spread[:, None]]
        for start in starts:
            self._free = self.support.to_line(start)
            if self.prior.log_density(point := self.support.from_line(self._free)) > -math.inf:
                with contextlib.suppress(ImpossibleObservationError, ModelError):
                    pf = self.likelihood.filter_at(point, new_seed(self.rng))
                    self._path = _drawn_path(self.likelihood, pf, self.rng)
                    return

    def step(self, keep: bool) -> Kept:
        old, pf = self._path, self.likelihood.pf
        model = self.prior.space.model_at(self.support.from_line(self._free))
        conditional = on_path(
            ConditionalRecipe, model, pf.n_particles, old, new_seed(self.rng), pf.internals.options["compile"]
        )
        self._path = _drawn_path(self.likelihood, conditional, self.rng)
        self._height = self._log_density(self._free)
        taken = [self._update(k) for _ in range(_PASSES) for k in range(len(self._free))]
        draw = {
            "point": self.support.from_line(self._free),
            "accepted": np.mean(taken),
            "lp": self._height - float(self.support.log_jacobian(self._free)),
            "renewed": (self._path != old).any(1).mean(),
        }
        if not (keep and self.keep_paths):
            return draw
        layout = conditional.internals.start(past_row(self.likelihood.rows, 0)).layout
        modes = {"modes": self._path[:, layout.mode_row].astype(int)} if layout.mode_names else {}
        return draw | {"path": self._path[:, : layout.size]} | modes

    def remedy(self, points: np.ndarray) -> str | None:
        jumps = np.diff(self.support.to_line(points), axis=1)
        creeping = np.sqrt((jumps**2).sum(axis=(0, 1))) < _CREEPING * self._spread * math.sqrt(jumps[..., 0].size)
        if not creeping.any():
            return None
        return (
            f"A path of the states all but fixes {', '.join(np.array(self.prior.space.labels)[creeping])}, as when a"
            " parameter enters a part of the model with little or no noise; use pmmh."
        )

    def _log_density(self, free: np.ndarray) -> float:
        point = self.support.from_line(free)
        if (log_prior := self.prior.log_density(point)) == -math.inf:
            return log_prior
        log_joint = self.likelihood.guarded(lambda: _log_joint(self.likelihood, point, self._path), point)
        return log_prior + float(self.support.log_jacobian(free)) + log_joint

    def _update(self, k: int) -> bool:
        tuner, free = self._tuners[k], self._free.copy()
        free[k] += tuner.steps(self.rng.standard_normal((1, 1))).item()
        height = self._log_density(free)
        # The steps must suit the narrow law given the path, not the spread of the draws, so the tuner is shown none.
        tuner.learn(np.zeros(1), log_ratio := height - self._height)
        if accepted := bool(mcmc.accepts(log_ratio, self.rng.random())):
            self._free, self._height = free, height
        return accepted
