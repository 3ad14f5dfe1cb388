"""The particle filter. At each row, for particles i = 1..N with normalised weights W:

    propose     x_t^i ~ q(. | x_{t-1}^i, y_t)
    weigh       w^i = W_{t-1}^i g(y_t | x_t^i) f(x_t^i | x_{t-1}^i) / q(x_t^i | x_{t-1}^i, y_t)
    normalise   p(y_t | y_0..y_{t-1}) ~ sum_i w^i,   W_t^i = w^i / sum_j w^j
    resample    if the effective sample size 1 / sum_i (W_t^i)^2 is low

The bootstrap filter has q = f; its step is `proposals.bootstrap.bootstrap_step`.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from smc.compiler.ops import Value
from smc.compiler.runtime.lanes import Lane
from smc.engine.recipe import Extends, Layout, Recipe, reweighed
from smc.engine.registers import SOURCE, TARGET
from smc.engine.remembering import remembered
from smc.engine.stages import Apply, Plan, Resample, Weigh
from smc.errors import ArgumentError, SMCError, UnsupportedError, spell
from smc.filters.adaptive_count import AdaptiveCount, checked_bin_size
from smc.filters.base import Filter
from smc.filters.core import checked_count, checked_model
from smc.filters.diagnostics.standard_errors import diagnostics_for
from smc.filters.proposals import Proposal, proposal_from
from smc.filters.proposals.auxiliary import Auxiliary
from smc.filters.proposals.base import BaseProposal
from smc.filters.proposals.bootstrap import Bootstrap, bootstrap_step
from smc.filters.quasi.plan import check_quasi, quasi_plan, scratch_rows
from smc.model.base import BaseModel
from smc.model.building import KernelBuilder
from smc.model.laws import DirectLane
from smc.model.step import Step
from smc.timeline import STAY, Situation


class ParticleRecipe(Recipe):
    """A particle is a state: the cloud's first `state_size` rows, a switching model's mode last among them."""

    def __init__(self, model: BaseModel, n_particles: int, proposal: BaseProposal | None = None, *,
                 quasi: bool = False, compile: bool = True) -> None:  # fmt: skip
        super().__init__(model, n_particles, compile=compile)
        self.quasi = quasi
        self.proposal = proposal or Bootstrap()
        self.proposal.check(model)
        self.looks_ahead = self.proposal.looks_ahead
        self.is_parametric = self.proposal.is_parametric
        could_steer = not self.looks_ahead and not model.internals.batched
        sharp = f", {spell(proposal='extended')} if the sensor is sharp" if could_steer else ""
        self.advice = f"more particles{sharp}, or heavier tails in the observation (StudentT) if it is an outlier"

    def layout(self, situation: Situation, row: Sequence[float]) -> Layout:
        model = self.model.internals
        self.state_size = size = model.state_size(situation, row, self.n_particles)
        names = model.state_names(size)
        angles = tuple(model.angle_flags(size)[: len(names)])
        n_scratch = scratch_rows(len(names)) if self.quasi else 0
        return Layout(names, angles, size, len(names), self.n_particles, size - 1, model.mode_names, n_scratch)

    def plan(self, situation: Situation, layout: Layout) -> Plan:
        plain = (type(self), type(self.builder), type(self.proposal)) == (ParticleRecipe, KernelBuilder, Bootstrap)
        if not plain or not self.builder.compile:
            return self._plan(situation, layout)
        purpose = situation, self.state_size, layout.n_rows, layout.own_rows, self.quasi and self.n_particles
        return remembered(self.model, purpose, lambda: self._plan(situation, layout))

    def _plan(self, situation: Situation, layout: Layout) -> Plan:
        observed = situation.y_shape is not None
        steers = observed and situation.kind != STAY
        propose = self.proposal.sampler(self.model, situation, self.state_size) if steers else bootstrap_step

        def propagate(lane: Lane, model: BaseModel, step: Step) -> None:
            x = [lane.read(SOURCE, k) for k in range(self.state_size)]
            log_weight = lane.read(SOURCE, layout.n_rows)

            def child() -> list[Value]:
                new, log_increment = propose(model, x, step)
                return [*new, log_increment]

            *new, log_increment = lane.guard(log_weight > -math.inf, child, [*x, 0.0])  # weight zero: left alone
            for k, value in enumerate(new):
                lane.write(TARGET, k, value)
            lane.write(TARGET, layout.n_rows, reweighed(lane, log_weight, log_increment) if observed else log_weight)

        if self.quasi:
            return quasi_plan(self, propagate, situation, layout)
        return Plan([Apply(self.builder.build(propagate, situation)), Weigh(observed), Resample()])

    def why_impossible(self, situation: Situation, row: Sequence[float], cloud: np.ndarray) -> str | None:
        """Looks for an observation with no noise, at a child of the heaviest particle."""
        model = self.model.internals
        if model.batched:
            return None
        step = DirectLane(np.random.default_rng(0), row).step(situation)
        heaviest = list(cloud[: self.state_size, cloud[-1].argmax()])
        try:
            with np.errstate(all="ignore"):
                law = model.observation(model.next_state(heaviest, step), step)
        except SMCError:
            return None
        if not law.distribution.singular:
            return None
        return (
            f"{law.context} has no noise here (an sd of 0), and no particle gives the observation exactly. Unless the"
            f" state is discrete, none ever will: give it a small sd, with {spell(proposal='extended')}, or use a"
            " KalmanFilter if the model is linear"
        )


class ParticleFilter(Filter):
    """Sequential importance resampling (Gordon, Salmond and Smith, 1993), for any model.

    It resamples, by the scheme `resampling`, when the effective sample size falls below `ess_threshold` times
    `n_particles`: never at 0, and at every step at 1.

    `proposal` says how states are drawn: "bootstrap", from the transition; "guided", from the model's own
    `proposal(self, x, y, step)` and, if it has one, `initial_proposal(self, y, step)`; "extended" or "unscented", from
    a Kalman update of the transition; or from a `Proposal` of your own. The weights are exact for each.

    `auxiliary` resamples once the next observation is seen, favouring the particles that foresee it; a model's
    `look_ahead(self, x, step)` may give the distribution to judge them by. `move`, such as `Metropolis()`, spreads the
    copies that resampling leaves. `diagnostics` adds standard errors and predictive checks to the results.

    `quasi` spreads the noise evenly over the particles (sequential quasi-Monte Carlo; Gerber and Chopin, 2015), and
    resamples at every row. With one or two states the error is then far smaller.

    With `n_particles=(low, high)` the count starts at `high` and follows the number of bins that the cloud fills
    (KLD sampling; Fox, 2003). `bin_size` gives their width, for all states or for each; by default it is measured from
    the transition's noise. `clusters` does not part particles that are closer than a given `bin_size`.

    `threads` is by default as many as repay their cost, and never changes the numbers. `compile=False` runs the model
    in plain Python, for debugging.
    """

    def __init__(self, model: BaseModel, n_particles: int | tuple[int, int] = 1000, *, resampling: str = "systematic",
                 ess_threshold: float = 0.5, proposal: str | Proposal | BaseProposal = "bootstrap",
                 auxiliary: bool = False, move: Extends | None = None, diagnostics: bool = False,
                 quasi: bool = False, bin_size: ArrayLike | None = None, seed: Any = None,
                 threads: int | None = None, compile: bool = True) -> None:  # fmt: skip
        low, high = checked_range(n_particles)
        for name, flag in (("auxiliary", auxiliary), ("quasi", quasi)):
            if flag not in (True, False):
                raise ArgumentError(f"{name} must be True or False; got {flag!r:.80}.")
        widths = None if bin_size is None else checked_bin_size(bin_size)
        recipe = ParticleRecipe(checked_model(model), high, proposal_from(proposal), quasi=quasi, compile=compile)
        if quasi:
            check_quasi(model, resampling=resampling, ess_threshold=ess_threshold, auxiliary=auxiliary,
                        diagnostics=diagnostics)  # fmt: skip
        extensions = [Auxiliary(recipe.proposal) if auxiliary else None, move, diagnostics_for(diagnostics)]
        if low < high:
            _check_adaptable(ess_threshold, diagnostics)
            extensions.append(AdaptiveCount(low, widths))
        shared: dict[str, Any] = {"resampling": resampling, "ess_threshold": ess_threshold, "threads": threads}
        options = {"n_particles": (low, high) if low < high else high, "proposal": proposal, "auxiliary": auxiliary,
                   "move": move, "diagnostics": diagnostics, "quasi": quasi, "bin_size": widths,
                   "compile": compile}  # fmt: skip
        super().__init__(recipe, options | shared, seed=seed, extensions=extensions, **shared)


def checked_range(n_particles: int | tuple[int, int]) -> tuple[int, int]:
    """The fewest particles and the most."""
    if not isinstance(n_particles, tuple | list):
        return (checked_count(n_particles),) * 2
    counts = [checked_count(n) for n in n_particles]
    if len(counts) != 2 or counts[0] > counts[1]:
        raise ArgumentError(
            f"{spell('n_particles')} must be a number, or the fewest and the most, as in (500, 50_000);"
            f" got {n_particles!r:.80}."
        )
    return counts[0], counts[1]


def _check_adaptable(ess_threshold: float, diagnostics: bool) -> None:
    if ess_threshold == 0:
        raise UnsupportedError(
            f"The number of particles changes by resampling, which {spell(ess_threshold=0)} forbids; give one number."
        )
    if diagnostics:
        raise UnsupportedError(
            f"The standard errors of {spell(diagnostics=True)} hold for a fixed number of particles; give one number."
        )
