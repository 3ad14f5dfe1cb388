"""`SMC2`: the verbs."""

from __future__ import annotations

import contextlib
import operator
import os
import threading
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from smc import arguments
from smc.checkpoint import protocol
from smc.checkpoint.protocol import Content
from smc.compiler import ops
from smc.distributions import Distribution
from smc.engine.recipe import BackwardPass, Columns, Layout, weighted_quantiles
from smc.engine.runner import PastRow
from smc.errors import ArgumentError, CheckpointError, DegeneracyWarning, SMCWarning
from smc.filters.base import Filter, checked_filter, fresh
from smc.filters.core import outside, past_row
from smc.filters.internals import read_step
from smc.filters.results import ResultInternals
from smc.learning.likelihood import key_of, require_unbiased
from smc.learning.nested import storage
from smc.learning.nested.algorithm import Advanced, Algorithm
from smc.learning.nested.population import Population
from smc.learning.nested.results import SMC2Estimate, SMC2Result, WeightedPosterior
from smc.learning.space import Build, Prior
from smc.mcmc.chains import components
from smc.progress import Progress
from smc.timeline import START, Position, Rows, read_rows
from smc.timeline.clock import shown

_GAUSSIAN = BackwardPass.KALMAN, BackwardPass.ENSEMBLE  # such filters define a model of their own, if not the user's
_FEWEST_SETS = 10
_MOST_GROWTH = 32  # of the filters, unless `max_particles` is given
_FEWEST_EFFECTIVE = 0.05  # as a share of the sets
_STICKY = 2.0  # the noise of a log-likelihood at which moves are seldom accepted


class SMC2:
    """The posterior of the parameters, and the evidence, as the rows arrive (Chopin, Jacob and Papaspiliopoulos, 2013).

    It keeps `n_parameters` weighted sets of parameters, each with a filter like `pf`. `prior` maps names to
    distributions; they are fields of the filter's model or, with `build`, the arguments of that function, which returns
    a model. When the weights grow uneven, the sets are resampled and moved, which runs filters over all rows so far.
    Filters that have grown too noisy get more particles, up to `max_particles`. A step that fails changes nothing.
    """

    def __init__(self, pf: Filter, prior: Mapping[str, Distribution], n_parameters: int = 1000, seed: Any = None, *,
                 build: Build | None = None, max_particles: int | None = None) -> None:  # fmt: skip
        gaussian = checked_filter(pf, "SMC2").internals.recipe.backward_pass in _GAUSSIAN
        if not isinstance(pf.internals.options.get("n_particles", 1), int):
            raise ArgumentError("SMC2 adapts the number of particles itself; give the filter one number to start from.")
        if not gaussian:
            require_unbiased(pf, "SMC2")
        n_sets, n = arguments.whole(n_parameters, "n_parameters", _FEWEST_SETS), pf.n_particles
        arguments.require_memory(n_sets * (4000 + 64 * n), f"{n_sets:,} filters", "lower n_parameters")
        most = _MOST_GROWTH * n if max_particles is None else arguments.whole(max_particles, "max_particles", n)
        most = most if "n_particles" in pf.internals.options else n
        read = Prior(prior, pf.model, build, None, needs_start=False)
        self.internals = _Internals(fresh(pf, quiet=True), read, n_sets, most, key_of(pf, seed))

    def step(self, y: Any, *, time: Any = None, u: Any = None, sensor: Any = None) -> SMC2Estimate:
        """Take one row, whose observation is None or NaN where missing."""
        with self.internals.lock:
            return self.internals.advance(*read_step(self.internals.position, y, time, u, sensor))

    def run(self, y: Any, *, times: Any = None, u: Any = None, sensors: Any = None) -> SMC2Result:
        """Many steps, going on from where it stands, with the numbers that they give one by one.

        If one fails, those before it are kept. Ctrl-C gives the result of the rows that were finished.
        """
        own = self.internals
        with own.lock:
            rows, estimates = read_rows(y, times, u, sensors, after=own.position), list[SMC2Estimate]()
            with contextlib.suppress(KeyboardInterrupt), Progress(len(rows), "SMC2") as progress:
                for k in range(len(rows)):
                    estimates.append(own.advance(rows.position(k), past_row(rows, k)))
                    progress.advance()
            if interrupted := len(estimates) < len(rows):
                message = f"SMC2 was interrupted after {self.n_steps:,} rows in all; it can go on from there."
                warnings.warn(message, SMCWarning, stacklevel=2)
            return own.result(rows[: len(estimates)], estimates, interrupted)

    @property
    def posterior(self) -> WeightedPosterior:
        """Given the rows so far; before the first, draws of the prior."""
        return self.internals.posterior()

    @property
    def log_evidence(self) -> float:
        """The log density of all observations so far, with the parameters integrated out."""
        return self.internals.population.log_evidence

    @property
    def n_steps(self) -> int:
        """The number of rows so far."""
        return self.internals.position.index + 1

    @property
    def n_particles(self) -> int:
        """The present size of each filter."""
        return self.internals.population.n_particles

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all state, the rows so far included, to an `.npz` checkpoint, atomically."""
        with self.internals.lock:
            protocol.save(self.internals, path)

    def restore(self, path: str | os.PathLike[str]) -> None:
        """Replace all state with that of a checkpoint of the same kind of filter, model, prior and `n_parameters`."""
        with self.internals.lock:
            protocol.restore(self.internals, path)

    def __repr__(self) -> str:
        model, names = type(self.internals.pf.model).__name__, ", ".join(self.internals.prior.space.shapes)
        return f"<SMC2 of {model} ({names}) after {self.n_steps:,} steps, log evidence {self.log_evidence:.3f}>"


class _Internals:
    """The population and the rows. Random numbers depend on the key and the row's number alone."""

    kind = "SMC2"

    def __init__(self, pf: Filter, prior: Prior, n_sets: int, most_particles: int, key: int) -> None:
        self.pf, self.prior, self._most_particles, self._key = pf, prior, most_particles, key
        self._rows: list[storage.Placed] = []
        self._notes: dict[str, str] = {}  # by their cause, each of which is warned of once
        if bias := pf.internals.bias:
            self._notes["bias"] = f"The filter's likelihood is not the model's: {bias.rstrip('.')}."
        self._layout: Layout | None = None
        self._prepare()
        population = self._algorithm.begin(n_sets, np.random.default_rng(arguments.key_from(key, 0)))
        if not any(member.state for member in population.members):
            raise ArgumentError("Every draw of the prior has zero density, through round-off; give a narrower one.")
        self._now = population, START  # set as one, so that Ctrl-C cannot part them

    def _prepare(self) -> None:
        self.lock = threading.RLock()
        self._algorithm = Algorithm(self.pf, self.prior, self._most_particles, storage.joined([]))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"lock": None, "_algorithm": None, "_layout": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._prepare()

    @property
    def population(self) -> Population:
        return self._now[0]

    @property
    def position(self) -> Position:
        return self._now[1]

    def posterior(self) -> WeightedPosterior:
        population = self.population
        return WeightedPosterior(self.prior.space, population.points, population.weights, list(self._notes.values()))

    def advance(self, position: Position, row: PastRow) -> SMC2Estimate:
        self._rows[position.index :] = [(position, row)]  # in place of any row that failed
        rng = np.random.default_rng(arguments.key_from(self._key, 1, position.index))
        outcome = self._algorithm.advance(self.population, position, row, lambda: storage.joined(self._rows), rng)
        estimate = self._estimate(outcome, position)
        self._look(outcome, position.index)
        self._now = outcome.population, position
        return estimate

    def _estimate(self, outcome: Advanced, position: Position) -> SMC2Estimate:
        population, space = outcome.population, self.prior.space
        weights = population.weights
        members = [member for member, weight in zip(population.members, weights, strict=True) if weight > 0]
        weights, points = weights[weights > 0], np.array([member.point for member in members])
        columns, self._layout = self._algorithm.filters.describe(members)
        state, mean = _mixed(columns, weights, self._layout), weights @ points
        return SMC2Estimate(
            index=position.index,
            time=shown(*position[1:]),
            mean=state["mean"],
            cov=state["cov"],
            parameter_mean=space.named(mean),
            parameter_std=space.named(np.sqrt(weights @ (points - mean) ** 2)),
            log_evidence=population.log_evidence,
            log_evidence_increment=population.log_evidence - self.population.log_evidence,
            ess=outcome.ess,
            resampled=outcome.renewed,
            n_particles=population.n_particles,
            mode_probabilities=state.get("mode_probabilities"),
            _interval=weighted_quantiles(points.T, weights, np.array([0.025, 0.975]), [False] * len(space)),
        )

    def _look(self, outcome: Advanced, index: int) -> None:
        """Warn of whatever makes the answer doubtful."""
        population, likelihood = outcome.population, self._algorithm.filters.likelihood
        if likelihood.n_failures:
            self._note("failure", SMCWarning, "The model fails at some values that the prior allows. They count as"
                       f" having no likelihood, which lowers the evidence. One was {likelihood.failure}.")  # fmt: skip
        if outcome.noise > _STICKY:
            self._note("noise", DegeneracyWarning, f"At step {index} the log-likelihood's standard deviation was"
                       f" {outcome.noise:.1f} with {population.n_particles:,} particles, so moves are seldom accepted;"
                       " raise max_particles, or give the observation heavier tails.")  # fmt: skip
        if outcome.renewed:
            distinct = len(np.unique(population.points[:, 0]))
            if (few := min(outcome.ess, distinct)) < _FEWEST_EFFECTIVE * len(population.members):
                self._note("collapse", DegeneracyWarning, f"At step {index} only about {few:.0f} sets of parameters"
                           " were left, so the posterior and the evidence are unreliable; look for an outlier there,"
                           " or raise n_parameters and the number of particles.")  # fmt: skip

    def _note(self, cause: str, category: type[Warning], message: str) -> None:
        if cause not in self._notes:
            self._notes[cause] = message
            warnings.warn(message, category, stacklevel=outside())

    def result(self, rows: Rows, estimates: list[SMC2Estimate], interrupted: bool) -> SMC2Result:
        layout, space = self._layout or self.pf.internals.cloud()[1], self.prior.space

        def column(name: str, *shape: int) -> np.ndarray:
            return np.reshape([getattr(estimate, name) for estimate in estimates], (len(estimates), *shape))

        def by_name(name: str) -> dict[str, np.ndarray]:
            return {
                key: np.reshape([getattr(estimate, name)[key] for estimate in estimates], (len(estimates), *shape))
                for key, shape in space.shapes.items()
            }

        means, stds = by_name("parameter_mean"), by_name("parameter_std")
        moments = zip(space.labels, components(means, 1).values(), components(stds, 1).values(), strict=True)
        title = f"SMC2 on {type(self.pf.model).__name__}"
        return SMC2Result(
            column("mean", layout.size),
            column("cov", layout.size, layout.size),
            times=rows.times,
            state_names=layout.names,
            angles=tuple(name for name, flag in zip(layout.names, layout.angles, strict=True) if flag),
            ess=column("ess"),
            resampled=column("resampled").astype(bool),
            log_likelihood=self.population.log_evidence,
            log_likelihood_increments=column("log_evidence_increment"),
            n_particles=len(self.population.members),
            mode_probabilities=column("mode_probabilities", len(layout.mode_names)) if layout.mode_names else None,
            mode_names=layout.mode_names,
            diagnostics={key: v for name, mean, sd in moments for key, v in ((name, mean), (f"{name}_sd", sd))},
            truth=rows.truth,
            internals=ResultInternals(title, rows.labels, list(self._notes.values())),
            parameter_mean=means,
            parameter_std=stds,
            inner_particles=column("n_particles").astype(int),
            posterior=self.posterior(),
            interrupted=interrupted,
            _intervals=column("_interval", 2, len(space)),
        )

    def state_dict(self) -> Content:
        return {
            "random_key": self._key,
            "rows": storage.pack_rows(self._rows[: self.position.index + 1]),
            "population": storage.pack_population(self.population, self.pf, self.prior),
            "notes": self._notes,
        }

    def load_state(self, content: Content) -> None:
        key, rows, notes = operator.index(content["random_key"]), storage.unpack_rows(content["rows"]), content["notes"]
        population = storage.unpack_population(content["population"], self.pf, self.prior, len(self.population.members))
        position = rows[-1][0] if rows else START
        if key < 0 or any(member.state.position != position for member in population.members if member.state):
            raise CheckpointError("its filters do not stand at its last row")
        self._key, self._rows, self._notes, self._now = key, rows, dict(notes), (population, position)


def _mixed(columns: Columns, weights: np.ndarray, layout: Layout) -> Columns:
    """The moments of a mixture, from those of its parts."""
    means, angles = columns["mean"], np.array(layout.angles)
    mean = np.where(angles, np.angle(weights @ np.exp(1j * means)), weights @ means)
    gaps = np.where(angles, ops.wrap(means - mean), means - mean)
    mixed = {"mean": mean, "cov": np.tensordot(weights, columns["cov"], 1) + (weights * gaps.T) @ gaps}
    return mixed | ({"mode_probabilities": weights @ columns["mode_probabilities"]} if layout.mode_names else {})
