"""Models with some sampled states, given which the others are linear and Gaussian."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from smc.compiler import ops
from smc.compiler.frontend import arrays, linalg
from smc.compiler.ops import Value
from smc.distributions.compound import IndependentInternals
from smc.distributions.internals import DistributionInternals
from smc.errors import ModelError, in_context, suggestion
from smc.model import Model, Step
from smc.model.hints import call_with_hints
from smc.model.internals import ParticleInternals, State, as_argument, as_names, unwritten
from smc.model.laws import DirectLane, Law
from smc.model.linear.affine import Affine, as_matrix, is_number, numbers, weighted_sum
from smc.model.linear.gaussian import LinearGaussian
from smc.model.linear.laws import Chained, Gaussian
from smc.timeline import Situation


class Partition(NamedTuple):
    """How many of the states are sampled; then the names of all, and which are angles."""

    sampled: int
    names: tuple[str, ...]
    angles: list[bool]


class Drift(NamedTuple):
    """The move of the sampled states: a draw from `law`, plus `coupling @ x`, where that is not None."""

    law: DistributionInternals
    coupling: np.ndarray | None
    cross_covariance: np.ndarray | None
    context: str


class ConditionallyLinear(Model):
    """The mixed linear and nonlinear model of Schoen, Gustafsson and Nordlund (2005).

    `initial` and `transition` give the sampled states `z`, and `linear(z, step)` the `LinearGaussian` of the other
    states `x` and of the observation, given the same row's `z`. Results list `z` first, then `x`. `states` names
    either `z` alone or all of them.
    """

    @property
    def internals(self) -> ConditionalInternals:
        return ConditionalInternals(self)

    @unwritten
    def linear(self, z: Any, step: Step) -> Any:
        """The `LinearGaussian` of `x` and the observation. Any of its parts may depend on this row's `z`."""

    def coupling(self, z: Any, step: Step) -> Any:
        """A matrix `A` that lets `z` follow `x`, as position follows velocity; None if it does not.

        The new `z` is a draw from `transition(z, step)` plus `A @ x`, with `z` and `x` from the row before. The
        components that `A` moves must have normal noise.
        """
        return None

    def cross_covariance(self, z: Any, step: Step) -> Any:
        """The covariance of the noise in `x`'s move (rows) with that in `z`'s (columns); None if there is none."""
        return None


class ConditionalInternals(ParticleInternals[ConditionallyLinear]):
    """How algorithms read a conditionally linear model, with a traced step or a plain one."""

    required_methods = ("initial", "transition", "linear")

    def linear(self, z: State, step: Step, which: str, size: int | None = None) -> Affine:
        """The "start", "move" or "sensor" of the linear states, given the row's `z`."""
        with step.internals.lane.within(f"{self.name}.linear"):
            model = self._linear_model(z, step)
            made = model._map(which, step, size or model._size, "the LinearGaussian")
            if which != "sensor" and size not in (None, len(made.cov)):
                raise ModelError(f"the linear states had size {size}, and now have {len(made.cov)}")
        if which != "sensor" and size is not None:
            return made._replace(angles=tuple(self.layout.angles[len(z) :]))
        if which == "sensor" and not model.angles:
            return made._replace(angles=model._observed_angles(made.matrix, self.layout.angles[len(z) :], "linear"))
        return made

    def _linear_model(self, z: State, step: Step) -> LinearGaussian:
        model = call_with_hints(self.model.linear, [as_argument(z)], step)
        if not isinstance(model, LinearGaussian):
            raise ModelError(f"{model!r:.80} was returned; return an smc.LinearGaussian")
        return model

    def drift(self, z: State, step: Step, size: int) -> Drift:
        """How the sampled states move on from `z`, beside `size` linear states."""
        law, context = self.call("transition", step, as_argument(z), may_draw=True)
        if law.size != len(z):
            raise in_context(ModelError(f"the new z has size {law.size} but z has size {len(z)}"), context)
        found = []
        for method, shape in (("coupling", (len(z), size)), ("cross_covariance", (size, len(z)))):
            with step.internals.lane.within(f"{self.name}.{method}"):
                value = getattr(self.model, method)(as_argument(z), step)
                reason = f"as z has size {len(z)} and x has size {size}"
                found.append(None if value is None else as_matrix(numbers(value, method), *shape, method, reason))
        return Drift(law, found[0], found[1], context)

    def linear_move(self, drift: Drift, z: State, step: Step, size: int) -> Affine:
        """The move of `x`, given also that the sampled states came to `z`, which tells of noise that they share."""
        move = self.linear(z, step, "move", size)
        if drift.cross_covariance is None:
            return move
        tied, noise = tied_noise(drift, size)
        cross, root = drift.cross_covariance[:, tied], linalg.cholesky(noise.cov.tolist())
        gaps = [
            ops.wrap(z[k] - m) if self.layout.angles[k] else z[k] - m for k, m in zip(tied, noise.offset, strict=True)
        ]
        shared, A = (np.array([_whiten(root, row) for row in part], object) for part in (cross, noise.matrix.T))
        cov = move.cov - shared @ shared.T
        # Noise that is shared entirely leaves round-off, of either sign.
        flat = [abs(cov[k, k]) <= 1e-12 * move.cov[k, k] for k in range(size)]
        cov = np.array(
            [[ops.where(a | b, 0.0, cov[i, j]) for j, b in enumerate(flat)] for i, a in enumerate(flat)], object
        )
        parts = move.matrix - shared @ A.T, move.offset + shared @ np.array(_whiten(root, gaps), object), cov
        matrix, offset, cov = (part if arrays.holds_symbols(part) else part.astype(float) for part in parts)
        return Affine(matrix, offset, cov, "Q, less what cross_covariance explains,", move.angles)

    @property
    def layout(self) -> Partition:
        if "_known_layout" not in vars(self.model):
            raise ModelError(f"{self.name} has not been given its first row")
        return vars(self.model)["_known_layout"]

    def _lay_out(self, first: DistributionInternals, step: Step) -> None:
        """Only the linear model can tell its size and names, so it is asked once, at a draw of the first `z`."""
        lane = step.internals.lane
        if "_known_layout" in vars(self.model) and not isinstance(lane, DirectLane):
            return
        z = first.draw(DirectLane(np.random.default_rng(0), ()) if isinstance(lane, DirectLane) else lane)
        with lane.within(f"{self.name}.linear"):
            model = self._linear_model(z, step)
            size = len(model.internals.mode_map(0, "start", step, None).cov)
        own = as_names(self.model.states)
        names = tuple(own or (["z"] if len(z) == 1 else [f"z{k}" for k in range(len(z))]))
        names += model.internals.state_names(size) if len(names) == len(z) else ()
        if not len(names) == len(set(names)) == len(z) + size:
            raise ModelError(
                f"{self.name} has {len(z)} sampled and {size} linear states, which need different names; got {names}"
            )
        angles = as_names(self.model.angles)
        if unknown := [angle for angle in angles if angle not in names]:
            owner = self.name
            raise ModelError(
                f"{owner}.angles has {unknown[0]!r}, which is not in states. {suggestion(unknown[0], names)}"
            )
        inner = [False] * len(z) + model.internals.angle_flags(size)
        vars(self.model)["_known_layout"] = Partition(
            len(z), names, [a or n in angles for a, n in zip(inner, names, strict=True)]
        )

    # To a plain particle filter, the state is z and x end to end.

    def state_size(self, situation: Situation, row: Any, n: int = 1) -> int:
        super().state_size(situation, row, n)
        return len(self.layout.names)

    def state_names(self, size: int) -> tuple[str, ...]:
        return self.layout.names

    def angle_flags(self, size: int) -> list[bool]:
        return self.layout.angles[:size]

    def first(self, step: Step) -> Law:
        """The law of the first `z`."""
        law, context = self.call("initial", step, may_draw=True)
        self._lay_out(law, step)
        return self.state_law(law, step, context, None)

    def initial(self, step: Step) -> Law:
        first = self.first(step)
        size, shift = len(self.layout.names), [0.0] * self.layout.sampled
        law = Chained(first.distribution, shift, lambda z: Gaussian(self.linear(z, step, "start"), ()), size)
        return self.state_law(law, step, first.context, None)

    def transition(self, x: State, step: Step) -> Law:
        n = self.layout.sampled
        rest, drift = x[n:], self.drift(x[:n], step, len(x) - n)
        shift = [0.0] * n if drift.coupling is None else [weighted_sum(row, rest) for row in drift.coupling.tolist()]
        law = Chained(drift.law, shift, lambda z: Gaussian(self.linear_move(drift, z, step, len(rest)), rest), len(x))
        return self.state_law(law, step, drift.context, x)

    def observation(self, x: State, step: Step) -> Law:
        n = self.layout.sampled
        law = Gaussian(self.linear(x[:n], step, "sensor", len(x) - n), x[n:])
        return Law(law, step.internals.lane, f"{self.name}.linear")


def tied_noise(drift: Drift, size: int) -> tuple[list[int], Affine]:
    """The positions of the normal components of `z`, and their move as an observation of the linear states."""
    parts = drift.law.independent_parts()
    normal = [part.is_normal for part in parts for _ in range(part.size)]
    coupling = np.zeros((len(normal), size)) if drift.coupling is None else drift.coupling
    links = coupling if drift.cross_covariance is None else np.hstack([coupling, drift.cross_covariance.T])
    for k, row in enumerate(links):
        if not any(normal) or not (normal[k] or all(is_number(entry, 0) for entry in row)):
            error = ModelError(
                "a component of z that is tied to the linear states must have normal noise; "
                "return Normal or MultivariateNormal for it, within Independent(...) if others differ"
            )
            raise in_context(error, drift.context)
    tied = [k for k, flag in enumerate(normal) if flag]
    mean, cov = IndependentInternals([part for part in parts if part.is_normal]).moments()
    label = f"the covariance from {drift.context}"
    return tied, Affine(coupling[tied], numbers(mean, "the mean"), numbers(cov, label), label, (False,) * len(tied))


def _whiten(root: linalg.Matrix, values: Sequence[Value]) -> list[Value]:
    """`root^-1 @ values`, with 0 in the directions that have no spread."""
    solved: list[Value] = []
    for k, value in enumerate(values):
        rest = value - weighted_sum(root[k][:k], solved)
        solved.append(ops.where(root[k][k] == 0, 0.0, rest * ops.reciprocal(root[k][k])))
    return solved
