"""The marginal smoother (FFBSm): each row's particles, with new weights for p(x_t | y_0:T).

From the filter's weights w and the transition's density f, going back from W_T = w_T, at a cost of N^2 a row:

    p_j   = sum over i of w_t^i f(x_t+1^j | x_t^i)
    W_t^i = w_t^i  sum over j of W_t+1^j f(x_t+1^j | x_t^i) / p_j

(Huerzeler and Kuensch, 1998; Doucet, Godsill and Andrieu, 2000). Both sums are taken on the log scale.
"""

from __future__ import annotations

import math

import numpy as np

from smc.compiler import ops
from smc.compiler.ops import Value
from smc.compiler.runtime.lanes import Lane
from smc.engine.recipe import Columns, Layout
from smc.errors import ArgumentError, spell
from smc.filters.base import normalised
from smc.filters.internals import FilterInternals
from smc.model.base import BaseModel
from smc.model.step import Step
from smc.smoothing.densities import with_atoms
from smc.smoothing.options import Options
from smc.smoothing.pairs import EARLIER, LATER, OUT, Pairs, transition_law
from smc.smoothing.results import Smoothed
from smc.timeline import MOVE, Rows


def smooth(core: FilterInternals, rows: Rows, options: Options) -> Smoothed:
    if options.keep_paths:
        raise ArgumentError(f"{spell(method='marginal')} makes no paths to keep; use {spell(method='backward')}.")
    return Marginal.smooth(core, rows, options)


def _add(term: Value, top: Value, total: Value) -> list[Value]:
    """A running `log(sum(exp(terms)))`, which is `top + log(total)`."""
    share = np.exp(np.maximum(-abs(term - top), -700.0))
    return [np.maximum(top, term), ops.where(term > top, total * share + 1.0, total + share)]


_NOTHING = [-1e300, 0.0]


def _log_sum(top: Value, total: Value) -> Value:
    return ops.where(top > _NOTHING[0], top + np.log(total), -math.inf)


class Marginal(Pairs):
    """The values of `later` are log smoothing weights."""

    def columns(self) -> Columns:
        found = []
        for t, cloud in self.clouds():
            if t == len(self.rows) - 1:
                self.take(cloud, cloud[-1, : self.n])
            elif self.rows.situation(t + 1).kind == MOVE:
                self._reweigh(t, cloud)
            found.append(_moments(self.later[:-1, : self.n], normalised(self.later[-1, : self.n]), self.layout))
        return {name: np.array([row[name] for row in found[::-1]]) for name in found[0]}

    def _reweigh(self, t: int, cloud: np.ndarray) -> None:
        log_weights = self.later[-1, : self.n]
        live, (predicted, flat, _) = log_weights > -np.inf, self.run(self._predict, t + 1, cloud)
        if (predicted[live] == -np.inf).any():
            raise self.orphaned(t + 1, "marginal")
        self.singular[t] = normalised(log_weights) @ (flat > 0)
        log_weights[live] -= predicted[live] + log_weights.max()
        self.take(cloud, self.run(self._share_out, t + 1, cloud)[0])

    def _predict(self, lane: Lane, model: BaseModel, step: Step) -> None:
        """For each later particle, the filter's predictive density there, and how flat its likeliest move is."""
        new, log_weight = self.own(lane, LATER)

        def fold(_: Value, x: list[Value], value: Value, state: list[Value]) -> list[Value]:
            law = transition_law(model, x, step)
            flat = law.distribution.flat_directions(new, law.angles)
            term = with_atoms(law.log_density(new), flat) + value
            return [*_add(term, *state[:2]), ops.where(term > state[0], flat, state[2])]

        top, total, flat = self.over(lane, EARLIER, log_weight > -math.inf, [*_NOTHING, 0.0], fold)
        lane.write(OUT, 0, _log_sum(top, total))
        lane.write(OUT, 1, flat)

    def _share_out(self, lane: Lane, model: BaseModel, step: Step) -> None:
        x, log_weight = self.own(lane, EARLIER)

        def total() -> list[Value]:
            law = transition_law(model, x, step)

            def fold(_: Value, new: list[Value], value: Value, state: list[Value]) -> list[Value]:
                flat = law.distribution.flat_directions(new, law.angles)
                return _add(with_atoms(law.log_density(new), flat) + value, *state)

            return [_log_sum(*self.over(lane, LATER, True, _NOTHING, fold)) + log_weight]

        lane.write(OUT, 0, *lane.guard(log_weight > -math.inf, total, [-math.inf]))


def _moments(x: np.ndarray, weights: np.ndarray, layout: Layout) -> Columns:
    state, angles = x[: layout.size], np.flatnonzero(layout.angles)
    mean = (state * weights).sum(1)
    mean[angles] = ops.wrap(np.angle((np.exp(1j * state[angles]) * weights).sum(1)))
    gaps = state - mean[:, None]
    gaps[angles] = ops.wrap(gaps[angles])
    gaps *= np.sqrt(weights)
    found = {"mean": mean, "cov": np.einsum("in,jn->ij", gaps, gaps), "ess": 1 / (weights**2).sum()}
    if layout.mode_names:
        found["mode_probabilities"] = np.bincount(x[-1].astype(int), weights, len(layout.mode_names))
    return found
