"""The filter of IF2, in which each particle has parameters theta of its own, on a logarithm or a logit. At each row:

    propose     x_t ~ f(. | x_{t-1}, theta)
    weigh       by g(y_t | x_t, theta)
    perturb     theta += a random step with mean 0
    resample    states and parameters together, if the effective sample size is low

The steps are uniform, which is cheaper than normal; only their variance matters.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from smc.compiler import ops
from smc.compiler.frontend import arrays
from smc.compiler.ops import Value
from smc.compiler.runtime.lanes import Lane
from smc.engine.recipe import Layout, reweighed
from smc.engine.registry import PARAMETERS, SOURCE, TARGET
from smc.engine.stages import Apply, Plan, Resample, Weigh
from smc.errors import ImpossibleObservationError, ModelError, SMCError, UnsupportedError, spell
from smc.filters.base import Filter
from smc.filters.core import FilterCore, FilterState, past_row
from smc.filters.internals import normalised
from smc.filters.particle import ParticleFilter, ParticleRecipe
from smc.filters.proposals.bootstrap import bootstrap_step
from smc.learning.iterated.probe import first_reaches
from smc.learning.iterated.varying import Varying
from smc.learning.likelihood import Likelihood
from smc.model.base import BaseModel
from smc.model.building import KernelBuilder
from smc.model.step import Step
from smc.progress import Progress
from smc.timeline import STAY, Rows, Situation

_TRIAL_ROWS, _TRIAL_PARTICLES = 4, 37  # the latter is unlike any other size, so that wrong shapes cannot broadcast


class SwarmRecipe(ParticleRecipe):
    """The free parameters follow the state in the cloud. A particle under which the model fails gets no weight."""

    def __init__(self, pf: Filter, varying: Varying, n_particles: int) -> None:
        own = pf.internals.recipe
        proposal = own.proposal if isinstance(own, ParticleRecipe) and own.proposal.is_parametric else None
        super().__init__(varying.space.model_at(varying.base), n_particles, proposal, compile=own.builder.compile)
        self.builder = KernelBuilder(varying.blank(), compile=own.builder.compile, warn=False)
        self.is_parametric, self._varying = False, varying
        self.widths = np.zeros((len(varying.space),) * 2)  # the steps are this times draws from -1/2 to 1/2

    def layout(self, situation: Situation, row: Sequence[float]) -> Layout:
        return super().layout(situation, row).reserve("parameters", rows=len(self.widths))

    def ports(self, layout: Layout) -> dict[int, np.ndarray]:
        return {PARAMETERS: self.widths.reshape(-1)}

    def plan(self, situation: Situation, layout: Layout) -> Plan:
        observed, moves = situation.y_shape is not None, situation.kind != STAY
        propose = (
            self.proposal.sampler(self.model, situation, self.state_size) if observed and moves else bootstrap_step
        )

        def propagate(lane: Lane, model: BaseModel, step: Step) -> None:
            *rows, log_weight = (lane.read(SOURCE, k) for k in range(layout.n_rows + 1))
            x, free = rows[: self.state_size], rows[self.state_size :]

            def child() -> list[Value]:
                new, log_increment = propose(self._varying.model_with(model, self._point(free)), x, step)
                return [*new, log_increment]

            ruled_out = [*x, -math.inf]
            *new, log_increment = lane.guard(log_weight > -math.inf, lambda: lane.attempt(child, ruled_out), ruled_out)
            if moves:
                free = _perturbed(lane, free)
            for k, value in enumerate([*new, *free, reweighed(lane, log_weight, log_increment)]):
                lane.write(TARGET, k, value)

        return Plan([Apply(self.builder.build(propagate, situation)), Weigh(report=False), Resample()])

    def _point(self, free: list[Value]) -> list[Value]:
        support = self._varying.space.support
        if self.model.internals.batched:
            return list(support.from_line(np.transpose(free)).T)
        return list(support.from_line(arrays.vector(free)))


def _perturbed(lane: Lane, free: list[Value]) -> list[Value]:
    draws, d = [lane.uniform() - 0.5 for _ in free], len(free)
    return [
        ops.total([z, *(lane.shared(PARAMETERS, d * i + j) * draw for j, draw in enumerate(draws))])
        for i, z in enumerate(free)
    ]


class Swarm:
    """Makes passes over the rows, each from a swarm of free points `(d, N)`. It serves one thread."""

    def __init__(self, pf: Filter, varying: Varying, n_particles: int) -> None:
        options = pf.internals.options
        self._recipe = SwarmRecipe(pf, varying, n_particles)
        self.core = FilterCore(self._recipe, resampling=options["resampling"], threads=options["threads"],
                               ess_threshold=options["ess_threshold"] or 0.5, seed=0)  # fmt: skip

    def run(self, rows: Rows, free: np.ndarray, steps: np.ndarray, key: int) -> tuple[np.ndarray, np.ndarray]:
        """The swarm after the last row, and its weights. Each row's steps have the covariance `steps @ steps.T`."""
        core, self._recipe.widths[:] = self.core, math.sqrt(12) * steps
        core.set_state(FilterState(key, warned=True))
        runner = core.start(past_row(rows, 0))
        own = slice(self._recipe.state_size, -1)
        runner.cloud[own] = free
        self.reports = core.new_reports(rows)
        with Progress(len(rows), "filtering") as progress:
            core.advance(rows, self.reports, progress=progress)
        return runner.cloud[own].copy(), normalised(runner.cloud[-1])


def checked_varying(likelihood: Likelihood, free: np.ndarray) -> Varying:
    """How the parameters can vary by particle, near this free point. Raises `UnsupportedError` if one cannot."""
    space = likelihood.space
    if not isinstance(likelihood.pf, ParticleFilter):
        raise UnsupportedError(
            f"Iterated filtering needs a {spell('smc.ParticleFilter')}; got {type(likelihood.pf).__name__}."
            f" Give it one, or use {spell(method='search')}."
        )
    trial, names = _Trial(likelihood, free), list(space.shapes)
    columns: set[str] = set()
    if likelihood.pf.model.internals.batched:
        columns = {name for name in names if trial.fault(trial.varying([name], ()))}
    if not (fault := trial.fault(varying := trial.varying(names, columns))):
        return varying
    faults = {name: found for name in names if (found := trial.fault(trial.varying([name], columns)))}
    raise UnsupportedError(
        f"{', '.join(faults or names)} cannot vary from particle to particle, as iterated filtering needs:"
        f" {next(iter(faults.values()), fault).rstrip('.')}. Use it in arithmetic alone, hold it fixed, or use"
        f" {spell(method='search')}."
    )


class _Trial:
    """Checks, on a few rows, that a swarm at some point gives just what the plain filter gives there."""

    def __init__(self, likelihood: Likelihood, free: np.ndarray) -> None:
        self._pf, self._space, self._free = likelihood.pf, likelihood.space, free
        first = next(k for k in range(len(likelihood.rows)) if likelihood.rows.situation(k).y_shape is not None)
        self._rows, self._situations = likelihood.rows[: first + _TRIAL_ROWS], likelihood.rows.situations
        self._base = self._space.support.from_line(free)

    def _nudged(self, names: Sequence[str]) -> np.ndarray:
        """A free point nearby, on whichever side the model allows."""
        space, nudge = self._space, np.zeros(len(self._free))
        for name in names:
            own = space.slices[name]
            for side in (1e-3, -1e-3):
                nudge[own] = side * first_reaches(space, self._free)[own]
                try:
                    space.model_at(space.support.from_line(self._free + nudge))
                    break
                except ModelError as error:
                    refusal = error
            else:
                raise UnsupportedError(f"{name} cannot vary, for the model refuses values near its start: {refusal}")
        return self._free + nudge

    def varying(self, names: Sequence[str], columns: Sequence[str] | set[str]) -> Varying:
        other = self._space.support.from_line(self._nudged(names))
        return replace(Varying.of(self._space, self._base, other, names), columns=frozenset(columns))

    def fault(self, varying: Varying) -> str | None:
        free = self._nudged(varying.names)
        swarm = Swarm(self._pf, varying, _TRIAL_PARTICLES)
        recipe = swarm.core.recipe
        assert isinstance(recipe, SwarmRecipe)
        model = self._space.model_at(self._space.support.from_line(free))
        plain = FilterCore(ParticleRecipe(model, _TRIAL_PARTICLES, recipe.proposal, compile=recipe.builder.compile),
                           resampling=self._pf.resampling, ess_threshold=self._pf.ess_threshold or 0.5)  # fmt: skip
        plain.recipe.builder.warn = False
        plain.set_state(FilterState(0, warned=True))
        expected = _log_likelihood(lambda: plain.advance(self._rows, plain.new_reports(self._rows)), plain)
        try:
            found = _log_likelihood(lambda: swarm.run(self._rows, free[:, None], np.diag(0 * free), 0), swarm.core)
        except SMCError as error:
            return str(error)
        if any(_in_python(swarm.core, one) and not _in_python(plain, one) for one in self._situations):
            return "the model needs it as a plain number"
        if not math.isclose(found, expected, rel_tol=1e-8, abs_tol=1e-8):
            return "the model then fails, or gives other numbers than it does with one value for all"
        return None


def _in_python(core: FilterCore, situation: Situation) -> bool:
    return core.runner is not None and core.runner.program(situation).in_python


def _log_likelihood(run: Callable[[], object], core: FilterCore) -> float:
    with np.errstate(all="ignore"), contextlib.suppress(ImpossibleObservationError):
        run()
    return core.log_likelihood
